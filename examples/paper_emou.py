"""IJMER 7(8), 2017: the exponentiated Marshall-Olkin discrete uniform (EMOU).

Refits the red mites and the software failures, recomputes part of the tables of moments and
entropies, and compares the paper's two estimators by simulation. Columns named "published" are
figures from the literature. All else is computed here.
"""

import pandas as pd

import dlreg

PUBLISHED_MITES_AIC = {
    "EMOU": 442.8699,
    "EDW": 450.0777,
    "EGG": 450.7311,
    "DMW1": 450.8575,
    "DMW2": 449.7673,
    "DAW": 452.2295,
    "DMWE": 450.2584,
    "DBurr3": 458.9765,
}
PUBLISHED_SOFTWARE_AIC = {
    "EMOU": 246.0625,
    "EDW": 249.5729,
    "TG": 247.7325,
    "DMW1": 249.7851,
    "DMW2": 249.7851,
    "DMWE": 250.0594,
}
APPLICATIONS = [
    ("Red mites", "red_mites", "mites", PUBLISHED_MITES_AIC),
    ("Software failures", "software_failures", "failures", PUBLISHED_SOFTWARE_AIC),
]
PUBLISHED_MOMENTS = pd.DataFrame(
    [
        (0.5, 0.5, 100, 0.37642, 0.04772),
        (1.0, 1.0, 100, 0.30500, 0.04605),
        (2.0, 2.0, 100, 0.46801, 0.02949),
    ],
    columns=["theta", "gamma", "a", "published_mean", "published_entropy"],
)
# This design is not the paper's. It sets the two estimators side by side, with `a` known.
TRUE, FIXED, SIZES, REPLICATIONS = {"theta": 0.5, "gamma": 2}, {"a": 30}, [200], 30


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='-')}\n")


print("EMOU lives on 0..a-1. The paper fits a = max(y), where its pmf sums to more than 1.\n")
for title, name, response, published in APPLICATIONS:
    counts = dlreg.datasets.load(name)
    fits = dlreg.fit_families(f"{response} ~ 1", counts, [*published, "Geometric"])
    fits["published_aic"] = pd.Series(published)
    show(title, fits[["k", "llf", "aic", "published_aic"]])

    emou = fits.result["EMOU"]
    if emou.boundary:
        print(f"EMOU: {emou.boundary}\n")
    else:
        show(f"{title}: EMOU estimates", emou.natural_params())
    print(f"{title}: EMOU's Kolmogorov-Smirnov distance is {emou.gof(nrep=0).ks:.4f}.\n")

moments = PUBLISHED_MOMENTS.copy()
law = dlreg.EMOU.dist(theta=moments.theta, gamma=moments.gamma, a=moments.a)
moments.insert(3, "mean", law.mean())
moments.insert(5, "entropy", law.entropy())
show("Moments", moments)
print("Row 1 is uniform on 0..99, so its mean is 49.5 and its entropy log(100).\n")

columns = ["true", "mean", "bias", "mse", "coverage", "failed", "limit"]
for method in ("mle", "moments"):
    study = dlreg.monte_carlo(
        dlreg.EMOU, TRUE, SIZES, REPLICATIONS, method=method, fixed=FIXED, rng=1
    )
    show(f"Simulation, {REPLICATIONS} samples, method={method}", study[columns])
