"""The summary's table of ratios."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from dlreg._inference import ratios
from dlreg._inference.fit import Fit


def ratio_table(fit: Fit, eform: bool | str, xname: list[str] | None, alpha: float) -> SimpleTable:
    """Lay out each ratio with its p-value and interval. Baselines are not ratios, and are left."""
    found = ratios.log_ratios(fit, eform if isinstance(eform, str) else None)
    table = found.table(fit.critical_value(alpha))
    law = stats.t(fit.df_inference) if fit.covariance.use_t else stats.norm
    with np.errstate(all="ignore"):
        z = np.where(found.errors > 0, found.values / found.errors, np.nan)
    table = table.assign(p=2 * law.sf(np.abs(z)))
    if (table["kind"] != ratios.BASELINE).any():
        table = table[table["kind"] != ratios.BASELINE]
    names = pd.Series(xname or fit.labels, fit.labels)[table.index]
    cells = [
        [kind, f"{ratio:#.4g}", f"{p:.3f}", f"{lower:#.4g}", f"{upper:#.4g}"]
        for ratio, lower, upper, kind, p in table.to_numpy()
    ]
    letter = "t" if fit.covariance.use_t else "z"
    headings = ["kind", "ratio", f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    widths = {"colwidths": 12, "data_fmts": ["%s"], "colsep": " "}
    return SimpleTable(cells, headings, list(names), "Ratios", txt_fmt=fmt_params | widths)
