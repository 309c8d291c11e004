"""How often gof() rejects a true model of censored data at the 5% level, and a wrong one.

Run ``python benchmarks/censored_checks.py``. The data owe nothing to dlreg.
"""

from functools import partial

import numpy as np
import pandas as pd
import studies
from rejection_rates import rejection_rate, rejects
from studies import FORMULA, N

import dlreg

INTERCEPT = 2.0
# With this scale and shape, 1.4% of the units have failed.
UNITS, MONTHS, SCALE, SHAPE = 10_000, 36, 122.0, 2.5


def warranty(family, rng):
    """Sell units evenly over three years, and tally them by age and state."""
    life, age = np.floor(SCALE * rng.weibull(SHAPE, UNITS)), rng.integers(1, MONTHS + 1, UNITS)
    table = pd.DataFrame({"y": np.minimum(life, age), "failed": life < age}).value_counts()
    table = table.sort_index().reset_index()
    return family.from_formula("y ~ 1", table, status="failed", freq_weights="count")


def units(rng):
    return studies.with_counts(studies.covariates(rng), INTERCEPT, rng)


def late_units(rng):
    def population(rng):
        return units(rng).assign(entry=rng.integers(-1, 5, N))

    return studies.seen_only_between(population, rng)


def withdrawn(rng):
    """Follow the rows with d = 1 for half as long, so that censoring depends on a covariate."""
    rows = late_units(rng)
    stop = rows.entry + 1 + rng.integers(1, 21 - 10 * rows.d)
    rows = rows.assign(y=np.minimum(rows.y, stop), failed=rows.y < stop)
    return dlreg.DW.from_formula(FORMULA, rows, status="failed", truncation="entry")


def open_table(rng):
    y = np.floor(studies.lifetime(rng.random(N), np.exp(INTERCEPT)))
    return dlreg.DW(np.minimum(y, 10), status=y < 10)


def detection_limit(rng):
    rows = units(rng)
    rows = rows.assign(y=np.where(rows.y < 4, 0, rows.y), high=np.maximum(rows.y, 3))
    return dlreg.DW.from_formula(FORMULA, rows, endog_upper="high")


def inspected(rows, visits, family=dlreg.DW, **options):
    """Keep of each count the visits around it. `visits` has a line of rising times for each row."""
    edges = np.column_stack([np.zeros(len(rows)), visits, np.full(len(rows), np.inf)])
    passed = (visits <= rows.y.to_numpy()[:, None]).sum(axis=1)
    low, high = (edges[np.arange(len(rows)), passed + side] for side in (0, 1))
    rows = rows.assign(y=low, high=high - 1)
    return family.from_formula(FORMULA, rows, endog_upper="high", **options)


def two_schedules(rng):
    rows = units(rng)
    return inspected(rows, np.array([[4, 8, 12, 20], [1, 3, 5, 7]])[rows.d])


def own_visits(family, rng):
    return inspected(units(rng), rng.integers(2, 6, (N, 4)).cumsum(axis=1), family)


def one_visit(rng):
    return inspected(units(rng), rng.integers(1, 16, (N, 1)))


def late_visits(rng):
    rows = late_units(rng)
    visits = rows.entry.to_numpy()[:, None] + 1 + rng.integers(2, 6, (N, 4)).cumsum(axis=1)
    return inspected(rows, visits, truncation="entry")


def warp_speed(draw_model, rng):
    """Give each statistic, and a single replicate of it from dlreg's bootstrap."""
    gof, row = draw_model(rng).fit().gof(nrep=1, rng=rng, progress=False), {}
    for test, name in [("KS", "ks"), ("chi-square", "chi2")][: 1 + (len(gof.table) > 1)]:
        row[test, "statistic"] = getattr(gof, name)
        row[test, "replicate"] = next(iter(gof.replicates[name]), np.nan)
    if gof.chi2_method == "chi2":
        row["chi-square, by its law", "rejects"] = rejects(gof.chi2_pvalue)
    return row


DESIGNS = {
    "warranty": partial(warranty, dlreg.DW),
    "withdrawn": withdrawn,
    "open-table": open_table,
    "detection-limit": detection_limit,
    "two-schedules": two_schedules,
    "own-visits": partial(own_visits, dlreg.DW),
    "one-visit": one_visit,
    "late-visits": late_visits,
    "wrong-warranty": partial(warranty, dlreg.Geometric),
    "wrong-visits": partial(own_visits, dlreg.Geometric),
}


def main():
    options = studies.parse_options(__doc__, DESIGNS)
    for name in options.designs:
        outcomes = studies.replicate(name, partial(warp_speed, DESIGNS[name]), options)
        outcomes.columns = pd.MultiIndex.from_tuples(outcomes.columns)
        rates = {test: rejection_rate(test, outcomes[test]) for test in outcomes.columns.unique(0)}
        studies.show(pd.DataFrame.from_dict(rates, orient="index"))


if __name__ == "__main__":
    main()
