"""Nekoukhou and Bidram (2015): the exponentiated discrete Weibull (EDW).

Refits the Greek forest fires, recomputes part of the table of moments, and runs a small version of
the simulation study. Columns named "published" are figures from the literature. All else is
computed here.
"""

import pandas as pd

import dlreg

PUBLISHED_AIC = {
    "EDW": 685.5859,
    "GDR": 694.6178,
    "DGE2": 683.7049,
    "NB": 683.2989,
    "DL": 685.8067,
    "DG": 749.7162,
}
PUBLISHED_MOMENTS = pd.DataFrame(
    [
        (0.50, 1.00, 3.0, 2.1428, 2.9251),
        (0.75, 0.75, 0.5, 3.2749, 44.2522),
        (0.75, 0.50, 0.5, 12.7288, 1517.5424),
        (0.75, 0.50, 3.0, 56.1430, 6147.2083),
    ],
    columns=["p", "alpha", "gamma", "published_mean", "published_var"],
)
# The paper has six settings, and sample sizes of 40, 100, 200, 500 and 1,000.
TRUE, SIZES, REPLICATIONS = {"p": 0.75, "alpha": 0.75, "gamma": 0.5}, [200, 1000], 40


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='-')}\n")


fires = dlreg.datasets.load("greek_fires")
fits = dlreg.fit_families("fires ~ 1", fires, list(PUBLISHED_AIC))
fits["published_aic"] = pd.Series(PUBLISHED_AIC)
show("Greek fires", fits[["k", "llf", "aic", "published_aic"]])
print("The published fits of DL and DG are not maxima.\n")

edw = fits.result["EDW"]
show("EDW estimates", edw.natural_params())
show("Likelihood-ratio tests of the families within EDW", edw.test_submodels())
print(edw.gof(nrep=49, rng=1), end="\n\n")

moments = PUBLISHED_MOMENTS.copy()
law = dlreg.EDW.dist(p=moments.p, alpha=moments.alpha, gamma=moments.gamma)
moments.insert(3, "mean", law.mean())
moments.insert(5, "var", law.var())
show("Moments", moments)
print("The published moments are too small where the tail is heavy.\n")

study = dlreg.monte_carlo(dlreg.EDW, TRUE, SIZES, REPLICATIONS, rng=1)
columns = ["true", "mean", "bias", "mse", "se", "coverage", "failed", "limit"]
show(f"Simulation, {REPLICATIONS} samples of each size", study[columns])
