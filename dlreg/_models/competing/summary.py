"""The printed tables of competing risks."""

from __future__ import annotations

import textwrap
import time
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference import ratios
from dlreg._inference.fit import check_alpha
from dlreg._inference.prediction import natural
from dlreg._models.summaries import summary as tables
from dlreg._models.summaries.formats import Summary
from dlreg._models.summaries.ratios import ratio_table

_TIES = "If several causes fall in one period, each is equally likely to be the one recorded."


@np.errstate(all="ignore")
def natural_tables(
    results: Any, at: Any, alpha: float, offset: Any, legible: bool
) -> list[pd.DataFrame]:
    """Tabulate each cause's parameters."""
    return [
        natural.natural_params(fit, natural.one_row(fit, at, means, offset), alpha, legible=legible)
        for fit, means in zip(results._risks.by_name.values(), results._mean_rows, strict=True)
    ]


def summary(
    results: Any, yname: str | None, title: str | None, alpha: float, eform: Any
) -> Summary:
    """Build the tables of `results.summary`."""
    check_alpha(alpha)
    fits, yname, built = results._risks.by_name, yname or results.model.endog_names, Summary()
    left = {
        "Dep. Variable:": yname,
        "Method:": "pseudo-MLE" if results._risks.design.has_sampling_weights else "MLE",
        "Date:": time.strftime("%a, %d %b %Y"),
        "No. Observations:": f"{results.nobs:.12g}",
        "Covariance Type:": results.cov_type,
    }
    right = {
        "Log-Likelihood:": f"{results.llf:.3f}",
        "AIC:": f"{results.aic:.3f}",
        "BIC:": f"{results.bic:.3f}",
        "Df Residuals:": f"{results.df_resid:.12g}",
        "converged:": str(results.converged),
    }
    names = {"yname": yname, "xname": results.model.exog_names}
    gleft, gright = ([(name, [value]) for name, value in x.items()] for x in (left, right))
    built.add_table_2cols(
        results, title or "Competing Risks Regression Results", gleft, gright, **names
    )
    causes = {"family": [fit.title for fit in fits.values()], "failures": results._events}
    built.tables.append(tables.simple_table(pd.DataFrame(causes, list(fits)), "Causes"))
    if results.model.exog_names:
        # statsmodels reads these by position.
        plain = SimpleNamespace(
            **{x: getattr(results, x).to_numpy() for x in ("params", "bse", "tvalues", "pvalues")},
            conf_int=lambda alpha: results.conf_int(alpha).to_numpy(),
        )
        built.add_table_params(plain, alpha=alpha, use_t=results.use_t, **names)
    for name, fit in fits.items() if eform else ():
        if ratios.has_covariates(fit):
            built.tables.append(ratio_table(fit, eform, [f"{name}_{x}" for x in fit.labels], alpha))
    parameters = natural_tables(results, None, alpha, None, legible=True)
    table = pd.concat(parameters, keys=fits).set_axis(tables.headings(alpha), axis=1)
    table = table.rename_axis([None, "parameter"]).reset_index("parameter")
    at_means = " at the mean covariates" * any(map(ratios.has_covariates, fits.values()))
    built.tables.append(tables.simple_table(table, f"Natural parameters{at_means}"))
    built.add_extra_txt(["\n\n".join(textwrap.fill(note, 78) for note in _remarks(results))])
    return built


def _remarks(results: Any) -> list[str]:
    notes = [_TIES, *results.model._notes, *results._notes]
    if results.boundary is not None:
        notes.append(f"Boundary: {results.boundary}")
    if not results.converged:
        notes.append("The optimiser stopped before a maximum. These estimates are not reliable.")
    if any(fit.structure.integer for fit in results._risks.causes.values()):
        notes.append("Standard errors treat the estimated end of a support as known.")
    if results.cov_type != "nonrobust":
        notes.append(results.cov_kwds["description"])
    return notes
