"""Coverage of the 95% intervals of competing risks, when the lifetimes are continuous.

Two Weibull lifetimes compete, and only the period of the first is recorded. The true incidences are
integrals over continuous time, so the study also tests the rule for two causes in one period.

    python benchmarks/competing_coverage.py --replications 2000
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from interval_coverage import coverage
from scipy import integrate, stats
from studies import covariates, parse_options, replicate, show

import dlreg

# The periods in a unit of time.
DESIGNS = {"short-periods": 20, "long-periods": 2}
# The intercept, the slope in x and the shape.
CAUSES = {"wear": (0.0, -0.4, 2.0), "shock": (0.4, 0.3, 0.9)}
AT = pd.DataFrame({"x": [0.5]})


def law(cause, x):
    intercept, slope, shape = CAUSES[cause]
    return stats.weibull_min(shape, scale=np.exp(intercept + slope * x))


@cache
def true_incidence(cause):
    (other,) = CAUSES.keys() - {cause}
    own, rival = (law(name, AT.x[0]) for name in (cause, other))
    return integrate.quad(lambda t: own.pdf(t) * rival.sf(t), 0, 1)[0]


def trial(periods, rng):
    rows = covariates(rng)
    lives = np.array([law(cause, rows.x).ppf(rng.random(len(rows))) for cause in CAUSES])
    counts, stops = np.floor(periods * lives.min(axis=0)), rng.integers(1, 3 * periods, len(rows))
    rows["y"] = np.minimum(counts, stops)
    rows["mode"] = np.where(counts < stops, np.array(list(CAUSES))[lives.argmin(axis=0)], "none")
    result = dlreg.CompetingRisks.from_formula("y ~ x", rows, "mode").fit()
    hits = {}
    for cause, (_, slope, _) in CAUSES.items():
        low, high = result.conf_int().loc[f"{cause}_x"]
        hits["slope", cause] = low <= slope <= high
        low, high = result.get_prediction(AT, cause=cause, y_values=periods - 1).conf_int()[0]
        hits["incidence", cause] = low <= true_incidence(cause) <= high
    return hits


def main():
    options = parse_options(__doc__, DESIGNS)
    for name in options.designs:
        show(coverage(replicate(name, partial(trial, DESIGNS[name]), options)))


if __name__ == "__main__":
    main()
