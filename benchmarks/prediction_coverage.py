"""Measures how often the 95% intervals of contrasts, forecasts and B10 lives hold the truth.

python benchmarks/prediction_coverage.py [--replications 2000] [--designs forecast b10]
"""

from functools import partial

import numpy as np
import pandas as pd
import studies
from interval_coverage import coverage
from studies import ALPHA, FORMULA, N

import dlreg

FOLLOW_UP, HORIZON = 12, 12


def censored(rows, times, stops):
    lives = np.floor(times)
    return rows.assign(y=np.minimum(lives, stops), failed=lives < stops)


def holds(name, ends, truth):
    """Say whether an interval holds the truth, and if not, on which side that lies."""
    lower, upper = np.ravel(ends)
    if np.isnan(lower + upper):
        return {}
    sides = {"inside": lower <= truth <= upper, "below": truth < lower, "above": truth > upper}
    return {(name, side): float(hit) for side, hit in sides.items()}


def contrast(rng):
    """The effect of d on the mean life up to the end of the follow-up."""
    rows = studies.covariates(rng)
    times = studies.lifetime(rng.random(N), studies.scale_of(rows, 2.5))
    data = censored(rows, times, np.minimum(rng.integers(1, 25, N), FOLLOW_UP))
    result = dlreg.DW.from_formula(FORMULA, data, status="failed").fit()
    counts = np.arange(1, FOLLOW_UP + 1)[:, None]
    a, b = (
        np.exp(-((counts / studies.scale_of(rows.assign(d=d), 2.5)) ** ALPHA)).sum(axis=0).mean()
        for d in (1, 0)
    )
    hits = {}
    for kind, truth in (("difference", a - b), ("ratio", a / b)):
        found = result.contrast(
            {"d": 1}, {"d": 0}, "restricted-mean", y_values=FOLLOW_UP, kind=kind
        )
        hits |= holds(kind, found.conf_int(), truth)
    return hits


def forecast(rng, n, intercept, groups=None):
    """The failures in the next periods among the survivors of a fleet aged 1 to 24."""
    rows, formula = studies.covariates(rng, n), FORMULA
    scales = studies.scale_of(rows, intercept)
    if groups:
        rows["g"], formula = np.arange(n) % groups, FORMULA + " + (1 | g)"
        scales = scales * np.exp(rng.normal(0, 0.5, groups))[rows.g]
    times, ages = studies.lifetime(rng.random(n), scales), rng.integers(1, 25, n)
    data = censored(rows, times, ages)
    result = dlreg.DW.from_formula(formula, data, status="failed").fit()
    total = result.forecast(horizon=HORIZON, rng=rng).loc[HORIZON]
    truth = (~data.failed & (times < ages + HORIZON)).sum()
    return holds("total", total[["lower", "upper"]], truth)


def b10(rng, n):
    """The B10 life from a test of n units that stops in the period of the tenth failure."""
    times = studies.lifetime(rng.random(n), 1000.0)
    data = censored(pd.DataFrame(index=range(n)), times, np.floor(np.sort(times)[9]) + 1)
    result = dlreg.DW(data.y, status=data.failed).fit()
    life = result.get_prediction(np.ones((1, 1)), "latent-quantile", q=0.1)
    truth = studies.lifetime(0.1, 1000.0)
    wald, profile = life.conf_int(), life.conf_int(method="profile")
    return holds("Wald", wald, truth) | holds("profile", profile, truth)


DESIGNS = {
    "contrast": contrast,
    "forecast": partial(forecast, n=2000, intercept=4.0),
    "forecast-few": partial(forecast, n=2000, intercept=6.0),
    "forecast-groups": partial(forecast, n=500, intercept=3.3, groups=100),
    "b10": partial(b10, n=20),
    "b10-of-1000": partial(b10, n=1000),
}


def main():
    options = studies.parse_options(__doc__, DESIGNS)
    for name in options.designs:
        table = coverage(studies.replicate(name, DESIGNS[name], options))
        studies.show(table.rename(columns={"coverage %": "truth %"}))


if __name__ == "__main__":
    main()
