"""What the studies of coverage and of size share: the true model, the loop and the options."""

import argparse
import time
import warnings
import zlib
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

N = 500
FORMULA = "y ~ x + d"
SLOPES = {"x": 0.4, "d": -0.3}
ALPHA = 1.5


def covariates(rng, n=N):
    return pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(2, size=n)})


def scale_of(rows, intercept):
    return np.exp(intercept + sum(slope * rows[name].to_numpy() for name, slope in SLOPES.items()))


def lifetime(level, scale, gamma=1.0):
    """Give a quantile of the exponentiated Weibull law. At uniform levels these are draws."""
    return scale * (-np.log1p(-(level ** (1 / gamma)))) ** (1 / ALPHA)


def with_counts(rows, intercept, rng, gamma=1.0):
    times = lifetime(rng.random(len(rows)), scale_of(rows, intercept), gamma)
    return rows.assign(y=np.floor(times))


def seen_only_between(draw, rng):
    """Give the first N rows of `draw(rng)` with entry < y <= last, as a truncated study would."""
    parts = []
    while sum(map(len, parts)) < N:
        rows = draw(rng)
        parts.append(rows[(rows.entry < rows.y) & (rows.y <= rows.get("last", np.inf))])
    return pd.concat(parts, ignore_index=True).head(N)


def monte_carlo_error(share, replications):
    return np.sqrt(share * (1 - share) / replications)


def replicate(name, trial, options):
    """Give a frame with a row for every replication, which is all NaN if `trial` raised.

    A replication's seed depends on its number and the design's name, and on nothing else.
    """
    began = time.perf_counter()
    seeds = [[options.seed, zlib.crc32(name.encode()), i] for i in range(options.replications)]
    outcomes = Parallel(options.jobs)(delayed(_recorded)(trial, seed) for seed in seeds)
    print(f"\n{name}: {len(seeds)} replications in {time.perf_counter() - began:.0f} s")
    for event, count in Counter(e for _, events in outcomes for e in events).most_common():
        print(f"  {count} with {event}")
    return pd.DataFrame([row for row, _ in outcomes], dtype=float)


def _recorded(trial, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            row, errors = trial(np.random.default_rng(seed)), []
        except Exception as error:
            row, errors = {}, [f"the error {error!r}"]
    return row, errors + sorted({warning.category.__name__ for warning in caught})


def parse_options(description, designs):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--designs", nargs="+", choices=list(designs), default=list(designs))
    return parser.parse_args()


def show(table):
    """Print a table whose floats are shares, as percentages."""
    print(table.to_string(float_format=lambda share: f"{100 * share:.2f}"), flush=True)
