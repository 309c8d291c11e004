"""How often 95% intervals hold the true value, in samples of 500 rows.

Run ``python benchmarks/interval_coverage.py``. The data and the true values owe nothing to dlreg.
"""

from functools import partial

import numpy as np
import pandas as pd
import studies
from scipy import special
from studies import ALPHA, FORMULA, SLOPES, N

import dlreg

INTERCEPT = 2.0
COEFFICIENTS = {"Intercept": INTERCEPT, **SLOPES, "alpha_Intercept": np.log(ALPHA)}
GAMMA = 2.0
CORRELATION = 0.5
NEW_ROWS = pd.DataFrame({"x": [0.0, 1.5], "d": [0, 1]}, index=["central", "outlying"])
# Even at x = 5, larger counts have a probability below 1e-8.
COUNTS = np.arange(400)


def complete(rng):
    return studies.with_counts(studies.covariates(rng), INTERCEPT, rng), {}


def right_censored(rng):
    rows, _ = complete(rng)
    stop = rng.integers(1, 21, N)
    return rows.assign(y=np.minimum(rows.y, stop), status=rows.y < stop), {"status": "status"}


def interval_censored(rng):
    """Inspect each unit four times, at a spacing of its own."""
    rows, _ = complete(rng)
    spacing = rng.integers(2, 6, N)
    passed = np.minimum(rows.y // spacing, 4)
    upper = np.where(passed < 4, (passed + 1) * spacing - 1, np.inf)
    return rows.assign(y=passed * spacing, upper=upper), {"endog_upper": "upper"}


def truncated(rng):
    def population(rng):
        rows, _ = complete(rng)
        return rows.assign(entry=rng.integers(-1, 5, N), last=rng.integers(15, 41, N))

    options = {"truncation": "entry", "truncation_upper": "last"}
    return studies.seen_only_between(population, rng), options


def clustered(rng, clusters=100):
    """Join each cluster's lifetimes by a Gaussian copula, and give its rows one value of d."""
    cluster = np.arange(N) % clusters
    rows = studies.covariates(rng).assign(d=rng.integers(2, size=clusters)[cluster])
    shared, own = rng.normal(size=clusters)[cluster], rng.normal(size=N)
    level = special.ndtr(np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own)
    times = studies.lifetime(level, studies.scale_of(rows, INTERCEPT))
    return rows.assign(y=np.floor(times), cluster=cluster), {}


def true_means(rows):
    """Sum each row's DW law, within its truncation if it has one."""
    rate = studies.scale_of(rows, INTERCEPT)[:, None] ** -ALPHA
    if "entry" not in rows:
        return np.exp(-rate * COUNTS[1:] ** ALPHA).sum(axis=1)
    entry, last = rows.entry.to_numpy()[:, None], rows["last"].to_numpy()[:, None]
    y = COUNTS[: last.max() + 1]
    mass = np.exp(-rate * y**ALPHA) - np.exp(-rate * (y + 1) ** ALPHA)
    mass *= (entry < y) & (y <= last)
    return mass @ y / mass.sum(axis=1)


def true_margins(rows, step=1e-4):
    """Average the effects on the mean over the sample's own rows, as get_margeff does."""
    slope = true_means(rows.assign(x=rows.x + step)) - true_means(rows.assign(x=rows.x - step))
    change = true_means(rows.assign(d=1)) - true_means(rows.assign(d=0))
    return {"x": slope.mean() / (2 * step), "d": change.mean()}


def holds(intervals, truths, prefix=""):
    """Give 1 where an interval holds its true value, 0 where it misses, and NaN for no interval."""
    return {
        prefix + name: np.nan if np.isnan([lower, upper]).any() else lower <= truth <= upper
        for (name, truth), (lower, upper) in zip(truths.items(), np.asarray(intervals), strict=True)
    }


def dw_intervals(result, rows):
    population = {"truncation": -1, "truncation_upper": np.inf} if "entry" in rows else {}
    means = result.get_prediction(NEW_ROWS, **population)
    lives = result.get_prediction(NEW_ROWS, "latent-quantile", q=0.1, **population)
    true_lives = studies.lifetime(0.1, studies.scale_of(NEW_ROWS, INTERCEPT))
    margins = result.get_margeff(dummy=True)
    margin_ends = pd.DataFrame(margins.conf_int(), margins.margeff_names).loc[list(SLOPES)]
    return (
        holds(result.conf_int().loc[list(COEFFICIENTS)], COEFFICIENTS)
        | holds(means.conf_int(), pd.Series(true_means(NEW_ROWS), NEW_ROWS.index), "mean, ")
        | holds(lives.conf_int(), pd.Series(true_lives, NEW_ROWS.index), "B10 life, ")
        | holds(margin_ends, true_margins(rows), "margin of ")
    )


def dw_trial(observe, rng):
    rows, options = observe(rng)
    model = dlreg.DW.from_formula(FORMULA, rows, **options)
    fits = {"Wald": model.fit()}
    if "cluster" in rows:
        fits["cluster"] = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    return outcome(fits["Wald"], {kind: dw_intervals(fit, rows) for kind, fit in fits.items()})


def edw_trial(rng):
    """Compare two groups. Without x few rows are distinct, and profiles take half the time."""
    rows = studies.with_counts(studies.covariates(rng).assign(x=0.0), INTERCEPT, rng, GAMMA)
    result = dlreg.EDW.from_formula("y ~ d", rows).fit()
    truths = pd.Series(COEFFICIENTS | {"gamma_Intercept": np.log(GAMMA)}).drop("x")
    intervals = {"Wald": result.conf_int(), "profile": result.conf_int_profile()}
    return outcome(result, {k: holds(v.loc[truths.index], truths) for k, v in intervals.items()})


def outcome(result, hits):
    row = {(kind, name): hit for kind, some in hits.items() for name, hit in some.items()}
    return row | {"at a limit": result.boundary is not None, "not converged": not result.converged}


DESIGNS = {
    "complete": partial(dw_trial, complete),
    "right-censored": partial(dw_trial, right_censored),
    "interval-censored": partial(dw_trial, interval_censored),
    "truncated": partial(dw_trial, truncated),
    "clustered": partial(dw_trial, clustered),
    "clustered-250": partial(dw_trial, partial(clustered, clusters=250)),
    "edw": edw_trial,
}


def coverage(hits):
    """Tabulate over all replications. One that gave no interval counts as a miss."""
    share = hits.fillna(0).mean()
    error = studies.monte_carlo_error(share, len(hits))
    table = pd.DataFrame({"coverage %": share, "error": error, "no interval": hits.isna().sum()})
    return table.set_axis(pd.MultiIndex.from_tuples(table.index))


def main():
    options = studies.parse_options(__doc__, DESIGNS)
    for name in options.designs:
        outcomes = studies.replicate(name, DESIGNS[name], options)
        for state in ("at a limit", "not converged"):
            print(f"  {outcomes.pop(state).sum():.0f} {state}")
        studies.show(coverage(outcomes))


if __name__ == "__main__":
    main()
