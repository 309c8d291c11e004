"""Hegazy (2024): the discrete alpha power transformed Weibull-G (DAPTW) families.

Refits the Aarset and Lawless lives, recomputes part of the table of moments, and runs a small
version of the simulation study. Columns named "published" are the paper's. All else is computed
here.
"""

import pandas as pd

import dlreg

PUBLISHED_AIC = pd.DataFrame(
    {
        "aarset_devices": [488.747, 751.099, 956.230, 490.392, 788.908, 494.483, 618.456],
        "lawless_components": [148.904, 216.275, 239.571, 157.151, 184.250, 150.177, 175.050],
    },
    index=["DAPTWE", "DAPW", "DAPE", "DMOW", "DMOGE", "DZW", "DW"],
)
PUBLISHED_MOMENTS = pd.DataFrame(
    [
        (0.15, 0.8, 5.0, 5.0856, 12.9398),
        (0.20, 2.0, 1.3, 2.6162, 1.5513),
        (0.10, 0.5, 0.5, 5.1354, 48.3097),
    ],
    columns=["beta", "theta", "alpha", "published_mean", "published_var"],
)
# For censoring the paper has two settings, with 1,000 samples of each of the sizes 30, 60 and 100.
TRUE, SIZES, REPLICATIONS = {"beta": 0.3, "theta": 2, "alpha": 1.3}, [100], 20


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='-')}\n")


# The paper rounds the times up, so this does too. The model itself calls for rounding down.
for name, title in [("aarset_devices", "Aarset"), ("lawless_components", "Lawless")]:
    lives = dlreg.datasets.load(name)
    fits = dlreg.fit_families("np.ceil(time) ~ 1", lives, [*PUBLISHED_AIC.index, "DAPTWR"])
    fits["published_aic"] = PUBLISHED_AIC[name]
    show(title, fits[["k", "llf", "aic", "published_aic"]])
    show(f"{title}: DAPTWE estimates", fits.result["DAPTWE"].natural_params())

    shape = dlreg.measures.hazard_shape(fits.result["DAPTWE"].get_distribution(lives.head(1)))
    print(f"{title}: the shape of DAPTWE's hazard is {shape[0]}.\n")
print("Every published AIC is too large, because no published fit is a maximum.\n")

moments = PUBLISHED_MOMENTS.copy()
law = dlreg.DAPTWE.dist(beta=moments.beta, theta=moments.theta, alpha=moments.alpha)
moments.insert(3, "mean", law.mean())
moments.insert(5, "var", law.var())
show("Moments", moments)

columns = ["true", "mean", "rel_bias", "rel_rmse", "coverage", "failed", "limit"]
for censoring in (0, 0.3):
    study = dlreg.monte_carlo(
        dlreg.DAPTWE, TRUE, SIZES, REPLICATIONS, censoring=censoring, at=1, rng=1
    )
    show(f"Simulation, {REPLICATIONS} samples, {censoring:.0%} censored", study[columns])
print("The reliability and the hazards are at the count 1. They are far better known than alpha.")
print("Samples whose fit ends at a limit are left out of the other columns.")
