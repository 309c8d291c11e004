"""Parameters on the scale that the literature prints, with Wald intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta, group_effects, influence
from dlreg._inference.prediction.points import check_takes, has_labels
from dlreg._numerics.jets import Array, Number, value_of, where
from dlreg.families._links import ForeignLink
from dlreg.families._parameters import Probability

COLUMNS = ["estimate", "se", "ci_lower", "ci_upper"]
# From here down, log(-log p) is log(1 - p), and a float keeps few digits of that gap in p.
_NEXT_TO_ONE = np.log(1e-12)


def mean_row(fit: Fit) -> dict[str, Array]:
    """Average each design, and the offset under the key "+", over the weighted rows.

    A subject counts by its first episode. An absorbed factor has its levels' shares, so the row has
    the mean of its effects.
    """
    observations = fit.problem.observations
    weights = observations.is_first * (
        1.0 if observations.weights is None else observations.weights
    )
    shares = weights / weights.sum()
    means = {name: shares @ matrix for name, matrix in fit.problem.matrices.items()}
    for offset in observations.offsets.values():
        means["+"] = np.array([shares @ offset])
    if fit.design.grouped_terms:
        rows = group_effects.with_random(fit.design, fit.sample.fitted_rows(), "zero")
        absorbed = group_effects.averaged_matrices(fit.design, rows, rows.matrices, shares)[0]
        means |= {key: matrix[0] for key, matrix in absorbed.items()}
    return means


def one_row(
    fit: Fit, at: Any, means: Mapping[str, Array], offset: Any = None, exog_params: Any = None
) -> Rows:
    """Code the row of covariates that the user gave, or else take the mean one.

    Random effects are zero. Absorbed effects are at their mean, unless the row names its levels.
    """
    check_takes(fit, {} if offset is None else {"offset": offset})
    design = fit.design
    absorbed = [term for term in design.grouped_terms if not term.is_random]
    shares = {term.key: means[term.key][None] for term in absorbed}
    if at is None and exog_params is None:
        matrices = {name: means[name][None] for name in fit.structure.links}
        offset = means.get("+") if offset is None else np.array([float(offset)])
        return Rows(pd.RangeIndex(1), np.ones(1, dtype=bool), matrices | shares, offset=offset)
    has_levels = any(has_labels(fit, term.group, at, None) for term in absorbed)
    options = {"exog_params": exog_params, "offset": offset, "needs_groups": has_levels}
    rows = design.code(at, needs=("offset",), **options)
    if len(rows.valid) != 1 or not rows.valid[0]:
        raise ValueError(
            "at must be one complete row of covariates. For several rows, use "
            "predict(rows, which='params')."
        )
    if not has_levels:
        rows = replace(rows, matrices=rows.matrices | shares, codes={})
    return group_effects.with_random(design, rows, "zero")


def natural_params(fit: Fit, row: Rows, alpha: float, *, legible: bool = False) -> pd.DataFrame:
    """Tabulate every parameter at one row. What is fixed or whole has no standard error.

    If `legible`, a p that is within rounding of 1 gives way to ``log10(1 - p)``.
    """
    structure, z = fit.structure, fit.critical_value(alpha)
    predictors, values = fit.predictors(row, 1), fit.working(row, 1)

    def line(x: Number, to_natural: Any) -> list[float]:
        """Give an estimate, its error, and the interval of x carried to the natural scale."""
        x = x + np.zeros(1)
        natural, slope = to_natural(x), delta.gradient(fit, x, row)
        estimate = float(value_of(natural)[0])
        is_constant = not slope.coefficients.any() and slope.effects is None
        lacks_error = slope.effects is not None and influence.factor_inside_clusters(fit)
        if is_constant or lacks_error or delta.runs_away(fit, slope.coefficients[0]):
            return [estimate, np.nan, np.nan, np.nan]
        ends = to_natural(value_of(x) + np.array([-z, z]) * delta.standard_errors(fit, slope))
        se = delta.standard_errors(fit, delta.gradient(fit, natural, row)).item()
        return [estimate, se, *np.sort(ends)]

    table = {}
    for parameter in structure.parameters:
        name, link = parameter.name, structure.links.get(parameter.name)
        if name in structure.fixed:
            table[name] = [structure.fixed[name], np.nan, np.nan, np.nan]
        elif link is not None and link.name in ("logit", "probit", "cloglog"):
            assert not isinstance(link, ForeignLink)
            table[name] = line(
                predictors[name], lambda eta, k=link: k.parameter.to_natural(k.to_working(eta))
            )
        else:
            table[name] = line(values[name], parameter.to_natural)
        is_estimated = isinstance(parameter, Probability) and not np.isnan(table[name][1])
        if legible and is_estimated and value_of(values[name]) < _NEXT_TO_ONE:
            del table[name]
            table[f"log10(1 - {name})"] = line(values[name], _log10_gap)
    main = structure.links.get(structure.main)
    if main is not None and main.name == "scale":
        table["scale"] = line(predictors[structure.main], np.exp)
    return pd.DataFrame(list(table.values()), index=list(table), columns=COLUMNS)


def _log10_gap(working: Number) -> Number:
    """Give log10(1 - p) from log(-log p)."""
    return where(working < _NEXT_TO_ONE, working, np.log(-np.expm1(-np.exp(working)))) / np.log(10)
