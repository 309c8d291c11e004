"""How often plain fit() reaches the supremum, judged by a slow independent search.

Run ``python benchmarks/success_rate.py``.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from brute_force import SHAPES, best_known
from joblib import Memory, Parallel, delayed

import dlreg

FAMILIES = list(SHAPES)
SIZES = (30, 60, 100, 300, 1000)


def own_counts(family, scale, rng):
    """Draw from the family itself, with random shapes, around the given scales."""

    def shape(spread):
        return np.exp(rng.normal(0, spread))

    if family == "EDW":
        alpha = 1.3 * shape(0.5)
        params = {"p": np.exp(-(scale**-alpha)), "alpha": alpha, "gamma": shape(1.0)}
    elif family == "DPHN":
        params = {"sigma": scale, "alpha": shape(1.2)}
    elif family == "DWE":
        params = {"alpha": 1 / scale, "beta": shape(1.5) / scale.mean()}
    elif family == "EMOU":
        a = int(scale.mean() * rng.uniform(2, 10)) + 2
        params = {"theta": scale / a, "gamma": shape(0.8), "a": a}
    else:
        rate = {"DAPTWE": 0.7 / scale, "DAPTWR": 1.4 / scale**2, "DAPTWL": 1.4 / scale}[family]
        params = {"a" if family == "DAPTWL" else "beta": rate, "theta": shape(0.6)}
        params["alpha"] = shape(2.5)
    return getattr(dlreg, family).dist(**params).rvs(len(scale), random_state=rng)


def foreign_counts(scale, rng):
    """Draw from something that is not a headline family."""
    n = len(scale)
    draws = [
        lambda: rng.poisson(scale),
        lambda: rng.poisson(scale * rng.gamma(0.7, 1 / 0.7, n)),
        lambda: scale * rng.lognormal(0, 0.9, n),
        lambda: scale * rng.uniform(0, 2, n),
        lambda: rng.poisson(scale) * (rng.random(n) < 0.7),
        lambda: scale * rng.pareto(2.5, n),
    ]
    return np.floor(draws[rng.integers(len(draws))]())


def data_set(seed):
    """Give a family, counts and a design. The seeds cycle through families and sizes."""
    rng = np.random.default_rng([2026, seed])
    family, n = FAMILIES[seed % len(FAMILIES)], SIZES[seed % len(SIZES)]
    while True:
        exog = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(n) < 0.5])
        exog = exog if rng.random() < 0.5 else exog[:, :1]
        coefficients = np.r_[rng.uniform(0.7, 4.0), rng.normal(0, 0.3, exog.shape[1] - 1)]
        scale = np.exp(exog @ coefficients)
        y = foreign_counts(scale, rng) if rng.random() < 0.35 else own_counts(family, scale, rng)
        if len(np.unique(y)) > 3:
            return family, y.astype(float), exog


def reference_value(seed, starts):
    return best_known(*data_set(seed), np.random.default_rng(seed), starts)


def trial(seed, starts, cache):
    family, y, exog = data_set(seed)
    row = {"seed": seed, "family": family, "n": len(y), "columns": exog.shape[1], "error": ""}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlreg.BoundaryWarning)
        try:
            began = time.process_time()
            result = getattr(dlreg, family)(y, exog).fit()
            row |= {"ms": 1e3 * (time.process_time() - began), "llf": result.llf}
            row |= {"limit": result.boundary is not None, "converged": result.converged}
        except Exception as error:
            row |= {"llf": -np.inf, "error": repr(error)}
    return row | {"brute_force": Memory(cache, verbose=0).cache(reference_value)(seed, starts)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=420)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--starts", type=int, default=24, help="random starts for each set")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cache", help="a folder that keeps the slow search's results")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.sets)
    table = pd.DataFrame(
        Parallel(args.jobs)(delayed(trial)(s, args.starts, args.cache) for s in seeds)
    )
    table["shortfall"] = table.brute_force - table.llf
    table["success"] = table.shortfall < 0.01
    table["brute_force_missed"] = table.shortfall < -0.01
    columns = ["success", "limit", "converged", "brute_force_missed"]
    counts = table.groupby("family")[columns].sum().astype(int)
    counts.insert(0, "sets", table.groupby("family").size())
    counts.loc["all"] = counts.sum()
    print(counts.to_string())
    print(f"Within 0.01 of the best known value: {table.success.mean():.2%}")
    print(f"Largest shortfall: {table.shortfall.max():.2g}. Crashes: {(table.error != '').sum()}")
    if not table.success.all():
        print(table[~table.success].to_string())


if __name__ == "__main__":
    main()
