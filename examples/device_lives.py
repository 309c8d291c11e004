"""Lives of 50 devices (Aarset 1987): a bathtub hazard, censoring, and the B10 life.

Usage: python device_lives.py [DIRECTORY]. The figures are saved if a directory is given.
"""

import argparse
from pathlib import Path

import pandas as pd

import dlreg

FAMILIES = ["DAPTWR", "DAW", "DW", "NB"]
PERIODS_ON_TEST = 80

parser = argparse.ArgumentParser(description="Model the lives of the Aarset devices.")
parser.add_argument("directory", nargs="?", type=Path, help="where to save the figures")
directory = parser.parse_args().directory


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4f}'.format)}\n")


def rank(title, lives, **options):
    """Fit each family, print the ranking, and return the fits by name."""
    fits = dlreg.fit_families("periods ~ 1", lives, FAMILIES, **options)
    fits["hazard"] = [
        dlreg.measures.hazard_shape(fit.get_distribution(lives.head(1)), lives.periods.max())[0]
        for fit in fits.result
    ]
    show(title, fits[["k", "llf", "aic", "hazard"]])
    return fits.result


# `periods` is the number of whole periods that a device survived.
devices = dlreg.datasets.load("aarset_devices")
complete = rank("Complete lives", devices)

# Had the test stopped early, a survivor would tell us only that Y >= PERIODS_ON_TEST.
stopped = pd.DataFrame(
    {
        "periods": devices.periods.clip(upper=PERIODS_ON_TEST),
        "failed": devices.periods < PERIODS_ON_TEST,
    }
)
title = f"Stopped after {PERIODS_ON_TEST} periods, with {(~stopped.failed).sum()} survivors"
censored = rank(title, stopped, status="failed")
show("DAPTWR estimates, censored", censored["DAPTWR"].natural_params())

# Without covariates, any one row stands for every device.
device = devices.head(1)
b10 = {
    f"{name}, {label}": fits[name].get_prediction(device, which="latent-quantile", q=0.1)
    for label, fits in [("complete", complete), ("censored", censored)]
    for name in ("DAPTWR", "DAW", "DW")
}
table = pd.DataFrame({label: life.summary_frame().iloc[0] for label, life in b10.items()})
show("B10 life, with its 95% interval", table.T)

reliability = censored["DAPTWR"].get_prediction(device, which="reliability", y_values=[10, 50])
show("Chance of surviving y periods, DAPTWR, censored", reliability.summary_frame().loc[0])

if directory:
    import matplotlib.pyplot as plt

    directory.mkdir(parents=True, exist_ok=True)
    for filename, fits, title in [
        (
            "aarset.png",
            complete,
            "50 devices: DAPTWR follows the bathtub, and negative binomial cannot",
        ),
        ("aarset_censored.png", censored, f"The same test, stopped at {PERIODS_ON_TEST} periods"),
    ]:
        curves = {f"{name}, AIC {fits[name].aic:.1f}": fits[name] for name in ("DAPTWR", "NB")}
        figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
        dlreg.plots.hazard(curves, ax=left)
        dlreg.plots.survival(fits[["DAPTWR", "NB"]], ax=right)
        for ax in (left, right):
            ax.set_xlabel("Periods survived, y")
        figure.suptitle(title)
        figure.savefig(directory / filename, dpi=90)
