"""The columns that a paper prints beside each family's AIC: estimates and tests of fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference.checks.goodness import goodness_of_fit
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import natural

_STATISTICS = ["ks", "chi2", "chi2_df", "chi2_pvalue"]
_NO_CELLS = "There is no chi2, as the censored rows do not fall into common cells. Use ks."


def with_details(table: pd.DataFrame) -> pd.DataFrame:
    """Add the details to a table of families, whose column ``result`` has their fits."""
    lines = [_line(result) for result in table["result"]]
    details = pd.DataFrame(lines, table.index, ["estimates", *_STATISTICS, "note"])
    details = details.astype(dict.fromkeys(_STATISTICS, float))
    # Smooths make the degrees of freedom fractional.
    details["chi2_df"] = details["chi2_df"].convert_dtypes()
    details["note"] = (table["note"] + " " + details["note"]).str.strip()
    return pd.concat([table.drop(columns=["note", "result"]), details, table["result"]], axis=1)


def _line(result: Any) -> list[Any]:
    unknown = [np.nan] * len(_STATISTICS)
    if result is None:
        return ["", *unknown, ""]
    estimates = estimates_as_text(result._fit)
    try:
        test = goodness_of_fit(result._fit, None, 0, rng=None, n_jobs=None, progress=False)
    except ValueError as error:
        return [estimates, *unknown, str(error)]
    if test.table.empty:
        return [estimates, test.ks, *unknown[1:], _NO_CELLS]
    return [estimates, *(getattr(test, name) for name in _STATISTICS), ""]


@np.errstate(all="ignore")
def estimates_as_text(fit: Fit) -> str:
    """Write each natural parameter with its standard error, in text that LaTeX takes as it is."""
    row = natural.one_row(fit, None, natural.mean_row(fit))
    table = natural.natural_params(fit, row, 0.05, legible=True)
    if "scale" not in (parameter.name for parameter in fit.structure.parameters):
        table = table.drop(index="scale", errors="ignore")
    parts = []
    for name, (estimate, se, *_) in zip(table.index, table.to_numpy(), strict=True):
        if name in fit.structure.fixed:
            text = f"{estimate:.12g} (fixed)"
        elif name == fit.structure.integer:
            text = f"{estimate:.12g}"
        elif np.isfinite(se) and se > 0:
            text = f"{estimate:#.{_digits(estimate, se)}g} ({se:#.3g})"
        else:
            text = f"{estimate:.4g} ({'at a limit' if fit.estimate.boundary else 'no error'})"
        parts.append(f"{name} = {text}".replace(". ", " ").replace(".)", ")"))
    return ", ".join(parts)


def _digits(estimate: float, se: float) -> int:
    """Count the digits that reach the error's second, so that a p near 1 does not round to 1."""
    needed = np.floor(np.log10(abs(estimate))) - np.floor(np.log10(se)) + 2
    return int(np.clip(needed, 4, 16))
