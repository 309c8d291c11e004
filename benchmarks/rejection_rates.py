"""How often tests reject a true model at the 5% level.

Run ``python benchmarks/rejection_rates.py``. The data owe nothing to dlreg.
"""

from functools import partial

import numpy as np
import pandas as pd
import studies
from studies import FORMULA, N

import dlreg

LEVEL = 0.05
# Small counts, so that about a fifth are zero.
INTERCEPT = 1.2
GEOMETRIC_P = 0.7
# With this many replicates, a bootstrap p-value is 0.05 if none is as large as the statistic.
NREP = 19
TWO_SIDED = ("dispersion", "zeros")


def edw_against_dw(rng):
    rows = studies.with_counts(studies.covariates(rng), INTERCEPT, rng)
    null, alternative = (f.from_formula(FORMULA, rows).fit() for f in (dlreg.DW, dlreg.EDW))
    return {("LR, chi-square law", "rejects"): rejects(dlreg.lr_test(null, alternative).pvalue)}


def dwe_against_geometric(n, rng):
    y = rng.geometric(1 - GEOMETRIC_P, n) - 1
    fits = dlreg.Geometric(y).fit(), dlreg.DWE(y).fit()
    return {
        ("LR, bootstrap", "rejects"): bootstrap_rejects(fits, rng),
        ("LR, mixture", "rejects"): rejects(dlreg.lr_test(*fits).pvalue),
    }


def bootstrap_rejects(fits, rng):
    """Decide as ``lr_test(nrep=NREP)`` does, but stop at the first replicate that settles it."""
    for _ in range(NREP):
        pvalue = dlreg.lr_test(*fits, method="bootstrap", nrep=1, rng=rng, progress=False).pvalue
        if np.isnan(pvalue):
            return np.nan
        if pvalue == 1:
            return False
    return True


def rejects(pvalue):
    return np.where(np.isnan(pvalue), np.nan, pvalue <= LEVEL)[()]


def plain(rng):
    y = np.floor(studies.lifetime(rng.random(N), np.exp(INTERCEPT)))
    return dlreg.DW(y)


def regression(rng):
    rows = studies.with_counts(studies.covariates(rng), INTERCEPT, rng)
    return dlreg.DW.from_formula(FORMULA, rows)


def truncated_table(rng):
    """Let units enter late, and tally equal rows, so that the weights are true frequencies."""

    def population(rng):
        rows = studies.covariates(rng).round().assign(entry=rng.integers(-1, 2, N))
        return studies.with_counts(rows, INTERCEPT, rng)

    table = studies.seen_only_between(population, rng).value_counts().sort_index().reset_index()
    return dlreg.DW.from_formula(FORMULA, table, truncation="entry", freq_weights="count")


def checks_of_fit(draw_model, rng):
    """Give each statistic, and a single replicate of it from dlreg's bootstrap."""
    result = draw_model(rng).fit()
    once = {"nrep": 1, "rng": rng, "progress": False}
    gof, diagnostic = result.gof(**once), result.get_diagnostic()
    dispersion, zeros = diagnostic.test_dispersion(**once), diagnostic.test_zeros(**once)
    pairs = {
        "KS": (gof.ks, gof.replicates["ks"]),
        "chi-square": (gof.chi2, gof.replicates["chi2"]),
        "dispersion": (dispersion.statistic, dispersion.replicates),
        "zeros": (zeros.statistic, zeros.replicates),
    }
    row = {}
    for test, (statistic, replicates) in pairs.items():
        row[test, "statistic"], row[test, "replicate"] = statistic, next(iter(replicates), np.nan)
    if gof.chi2_method == "chi2":
        row["chi-square, by its law", "rejects"] = rejects(gof.chi2_pvalue)
    return row


DESIGNS = {
    "edw-dw": edw_against_dw,
    "dwe-geometric": partial(dwe_against_geometric, N),
    "dwe-geometric-30": partial(dwe_against_geometric, 30),
    "plain": partial(checks_of_fit, plain),
    "covariates": partial(checks_of_fit, regression),
    "truncated-weighted": partial(checks_of_fit, truncated_table),
}


def warp_speed_pvalues(statistics, replicates, two_sided):
    """Judge each statistic against the pooled replicates of all replications."""
    pool = np.sort(replicates[~np.isnan(replicates)])
    upper = (1 + len(pool) - np.searchsorted(pool, statistics, "left")) / (1 + len(pool))
    lower = (1 + np.searchsorted(pool, statistics, "right")) / (1 + len(pool))
    pvalues = np.minimum(2 * np.minimum(upper, lower), 1) if two_sided else upper
    return np.where(np.isnan(statistics), np.nan, pvalues)


def rejection_rate(test, outcomes):
    """Summarise all replications of one test. One that gave no answer counts as a rejection."""
    is_pooled = "replicate" in outcomes
    if is_pooled:
        pairs = outcomes.statistic.to_numpy(), outcomes.replicate.to_numpy()
        decisions = rejects(warp_speed_pvalues(*pairs, test in TWO_SIDED))
    else:
        decisions = outcomes.rejects.to_numpy()
    share = np.nan_to_num(decisions, nan=1.0).mean()
    # A critical value from the pool is as noisy as the count of rejections, doubling the variance.
    error = studies.monte_carlo_error(share, len(outcomes)) * np.sqrt(1 + is_pooled)
    return {"rejected %": share, "error": error, "failures": outcomes.isna().any(axis=1).sum()}


def main():
    options = studies.parse_options(__doc__, DESIGNS)
    for name in options.designs:
        outcomes = studies.replicate(name, DESIGNS[name], options)
        outcomes.columns = pd.MultiIndex.from_tuples(outcomes.columns)
        rates = {test: rejection_rate(test, outcomes[test]) for test in outcomes.columns.unique(0)}
        studies.show(pd.DataFrame.from_dict(rates, orient="index"))


if __name__ == "__main__":
    main()
