"""Coverage and test size under random effects and smooths, and the bias of short panels."""

from functools import partial

import numpy as np
import pandas as pd
from studies import ALPHA, SLOPES, covariates, parse_options, replicate, scale_of

import dlreg

GROUPS, SIZE, SD, NB_ALPHA = 100, 5, 0.5, 0.5
MIXED = "y ~ x + d + (1 | g)"


def draw(rng, sd, groups=GROUPS, size=SIZE, family="DW"):
    rows = covariates(rng, groups * size).assign(g=np.arange(groups * size) // size)
    scale = scale_of(rows, 2.0 + sd * rng.normal(size=groups)[rows.g])
    if family == "NB":
        return rows.assign(y=rng.poisson(scale * rng.gamma(1 / NB_ALPHA, NB_ALPHA, len(rows))))
    return rows.assign(y=np.floor(scale * rng.weibull(ALPHA, len(rows))))


def censored(rng, rows, is_censored):
    """Give rows with a status. About 40% are censored, if any are."""
    stop = rng.integers(1, 18, len(rows)) if is_censored else np.inf
    return rows.assign(seen=rows.y < stop, y=np.minimum(rows.y, stop))


def covers(ends, truth):
    return ends.iloc[0] <= truth <= ends.iloc[1]


def coverage(is_censored, rng):
    result = dlreg.DW.from_formula(
        MIXED, censored(rng, draw(rng, SD), is_censored), status="seen"
    ).fit()
    row = {f"covers {x}": covers(result.conf_int().loc[x], slope) for x, slope in SLOPES.items()}
    ends = result.variance_components()[["ci_lower", "ci_upper"]].iloc[0]
    return row | {"covers the sd": covers(ends, SD)}


def size(is_censored, rng):
    rows = censored(rng, draw(rng, 0.0), is_censored)
    fits = (dlreg.DW.from_formula(f, rows, status="seen").fit() for f in ("y ~ x + d", MIXED))
    return {"rejects a true sd of 0": dlreg.lr_test(*fits).pvalue < 0.05}


def short_panel(family, size, is_censored, rng):
    rows, truth = draw(rng, SD, 200, size, family), ALPHA if family == "DW" else NB_ALPHA
    build = getattr(dlreg, family).from_formula
    model, row = build("y ~ x + d", censored(rng, rows, is_censored), absorb="g", status="seen"), {}
    for label, is_corrected in (("plain", False), ("corrected", True)):
        result = model.fit(bias_correction=is_corrected)
        row[f"{label}: bias of alpha"] = np.exp(result.params.alpha_Intercept) / truth - 1
        row[f"{label}: bias of x"] = result.params.x / SLOPES["x"] - 1
        row[f"{label}: covers x"] = covers(result.conf_int().loc["x"], SLOPES["x"])
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "g"}).conf_int().loc["x"]
    return row | {"plain, clustered: covers x": covers(clustered, SLOPES["x"])}


def smooth(rng):
    """Fit a sine wave, and beside it a covariate that has no effect."""
    rows = pd.DataFrame({"x": rng.uniform(0, 1, 500), "z": rng.normal(size=500)})
    truth = 2 + 0.5 * np.sin(2 * np.pi * rows.x)
    rows["y"] = np.floor(np.exp(truth) * rng.weibull(ALPHA, 500))
    linear = dlreg.DW.from_formula("y ~ s(x)", rows).fit().get_prediction(which="linear")
    low, high = np.asarray(linear.conf_int()).T
    test = dlreg.DW.from_formula("y ~ s(x) + s(z)", rows).fit().wald_test_terms().table
    return {
        "band covers, on average": ((low <= truth) & (truth <= high)).mean(),
        "rejects a true zero smooth": test.pvalue["s(z)"] < 0.05,
    }


DESIGNS = {
    "complete": partial(coverage, False),
    "censored": partial(coverage, True),
    "null-complete": partial(size, False),
    "null-censored": partial(size, True),
    "panel-DW-5": partial(short_panel, "DW", 5, False),
    "panel-NB-5": partial(short_panel, "NB", 5, False),
    "panel-DW-2": partial(short_panel, "DW", 2, False),
    "panel-DW-5-censored": partial(short_panel, "DW", 5, True),
    "smooth": smooth,
}


def main():
    options = parse_options(__doc__, DESIGNS)
    for name in options.designs:
        rows = replicate(name, DESIGNS[name], options)
        errors = rows.sem()
        table = pd.DataFrame(
            {"%": 100 * rows.mean(), "+-": 100 * errors, "failed": rows.isna().sum()}
        )
        print(table.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
