"""Pallini: the discrete power half-normal (DPHN).

Refits the aluminium and Aarset lives, and runs a small version of the simulation study. Columns
named "published" are the paper's. All else is computed here.
"""

import pandas as pd

import dlreg

# Title, data set, response and the published AIC of DPHN.
APPLICATIONS = [
    ("Aluminium", "aluminium_fatigue", "kilocycles", 861.8349),
    ("Aarset devices", "aarset_devices", "periods", 436.4083),
]
# The paper crosses sigma = 3.25 or 5.77 with alpha = 0.65 or 7.8, and draws 10,000 samples of each
# of the sizes 15, 20, 50, 100 and 200.
TRUE, SIZES, REPLICATIONS = {"sigma": 3.25, "alpha": 0.65}, [20, 200], 50


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='-')}\n")


for title, name, response, published_aic in APPLICATIONS:
    lives, formula = dlreg.datasets.load(name), f"{response} ~ 1"
    fits = dlreg.fit_families(formula, lives, ["DPHN", "DHN"])
    fits["published_aic"] = pd.Series({"DPHN": published_aic})
    show(title, fits[["k", "llf", "aic", "published_aic"]])

    dphn = fits.result["DPHN"]
    print(f"The published AIC is close to -llf + 4n = {-dphn.llf + 4 * dphn.nobs:.4f}.\n")

    estimates = dphn.natural_params()
    fisher = dlreg.DPHN.from_formula(formula, lives).fit(cov_type="expected")
    estimates["expected_se"] = fisher.natural_params().se
    show(f"{title}: DPHN estimates", estimates)
    show(f"{title}: profile intervals of log sigma and log alpha", dphn.conf_int_profile())
    show(f"{title}: likelihood-ratio test of alpha = 1", dphn.test_submodels())

print("The paper says that the hazard is a bathtub whenever alpha < 1. For the count:")
for alpha in (0.3, 0.9):
    shape = dlreg.measures.hazard_shape(dlreg.DPHN.dist(sigma=3.25, alpha=alpha))
    print(f"sigma = 3.25, alpha = {alpha}: {shape}")
print()

study = dlreg.monte_carlo(dlreg.DPHN, TRUE, SIZES, REPLICATIONS, rng=1)
columns = ["true", "mean", "bias", "mse", "se", "coverage", "failed", "limit"]
show(f"Simulation, {REPLICATIONS} samples of each size", study[columns])
