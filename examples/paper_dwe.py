"""Rasekhi, Chatrabgoun and Daneshkhah: the discrete weighted exponential (DWE).

Refits the red mites and the Greek fires, recomputes the table of moments, and runs a small version
of the simulation study. Columns named "published" are figures from the literature. All else is
computed here.
"""

import pandas as pd

import dlreg

PUBLISHED_MITES_AIC = {
    "DWE": 448.765,
    "DGE2": 448.882,
    "GG": 448.875,
    "TG": 448.876,
    "KG": 450.881,
}
PUBLISHED_MITES_BIC = {"DWE": 463.19}
PUBLISHED_FIRES_AIC = {"DWE": 683.024}
PUBLISHED_MOMENTS = pd.DataFrame(
    [
        (0.3, 0.5, 15.99, 473.63),
        (0.3, 2.0, 21.13, 432.40),
        (0.3, 6.0, 22.87, 406.46),
        (0.2, 0.7, 47.51, 2262.18),
        (0.6, 0.7, 2.96, 26.03),
        (3.0, 0.7, 0.05, 0.05),
    ],
    columns=["alpha", "beta", "published_mean", "published_var"],
)
# The paper has six settings, and draws 5,000 samples of each of the sizes 200, 500 and 1,000.
TRUE, SIZES, REPLICATIONS = {"alpha": 0.3, "beta": 0.7}, [200, 1000], 50


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='-')}\n")


mites = dlreg.datasets.load("red_mites")
fits = dlreg.fit_families("mites ~ 1", mites, [*PUBLISHED_MITES_AIC, "Geometric"])
fits["published_aic"] = pd.Series(PUBLISHED_MITES_AIC)
fits["published_bic"] = pd.Series(PUBLISHED_MITES_BIC)
show("Red mites", fits[["k", "llf", "aic", "published_aic", "bic", "published_bic"]])
print(f"KG: {fits.note['KG']}\n")

dwe = fits.result["DWE"]
show("Red mites: DWE estimates", dwe.natural_params())
print(dwe.gof(cell_starts=range(6), nrep=0), end="\n\n")
# The geometric is on DWE's edge, where the statistic nears its limiting law slowly.
print(dlreg.lr_test(fits.result["Geometric"], dwe, method="bootstrap", nrep=49, rng=1), end="\n\n")

fires = dlreg.datasets.load("greek_fires")
fits = dlreg.fit_families("fires ~ 1", fires, ["DWE", "NB", "Geometric"])
fits["published_aic"] = pd.Series(PUBLISHED_FIRES_AIC)
show("Greek fires", fits[["k", "llf", "aic", "published_aic"]])
show("Greek fires: DWE estimates", fits.result["DWE"].natural_params())

moments = PUBLISHED_MOMENTS.copy()
law = dlreg.DWE.dist(alpha=moments.alpha, beta=moments.beta)
moments.insert(2, "mean", law.mean())
moments.insert(4, "var", law.var())
show("Moments", moments)

index = dlreg.measures.dispersion_index(dlreg.DWE.dist(alpha=3, beta=100))
print(f"The paper says that DWE is always overdispersed. At (3, 100) the index is {index:.4f}.\n")

study = dlreg.monte_carlo(dlreg.DWE, TRUE, SIZES, REPLICATIONS, rng=1)
columns = ["true", "mean", "bias", "mse", "coverage", "width", "failed", "limit"]
show(f"Simulation, {REPLICATIONS} samples of each size", study[columns])
