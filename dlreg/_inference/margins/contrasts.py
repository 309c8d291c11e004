"""The contrast of two settings of the variables, each averaged over the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.columns import read_numbers
from dlreg._design.design import FormulaDesign
from dlreg._design.options import PREDICTION_OPTIONS
from dlreg._exceptions import unknown_name, warn
from dlreg._inference.fit import Fit
from dlreg._inference.margins.scenario import Scenario, as_setting, option_columns, variable_name
from dlreg._inference.margins.tail import warn_of_tail
from dlreg._inference.prediction import points
from dlreg._inference.prediction.arguments import choose_target, require_smooth
from dlreg._inference.prediction.estimands import KINDS, Average, Contrast
from dlreg._inference.prediction.intervals import Prediction, warn_of_plateau

_OWN_KEYWORDS = ("which", "kind", "y_values", "y_per_row", "q", "agg_weights")


def contrast(
    fit: Fit,
    settings: Mapping[str, Any],
    kind: str,
    exog: Any,
    request: tuple[Any, Any, Any, Any],
    weights: Any,
    options: Mapping[str, Any],
) -> Prediction:
    """Contrast the two `settings`. The `request` is which, y_values, q and y_per_row."""
    which, y_values, q, y_per_row = request
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(unknown_name("kind", kind, KINDS))
    if kind == "ratio" and isinstance(which, str) and which == "linear":
        raise ValueError("A linear predictor has no natural zero, so use kind='difference'.")
    points.check_keywords(options, _OWN_KEYWORDS)
    settings = {name: as_setting(values, name) for name, values in settings.items()}
    is_fitted = points.means_fitted_rows(exog, options)
    if is_fitted:
        sides = [points.rows_for(fit, None, options)]
    else:
        sides = [new_rows(fit, exog, options, values, name) for name, values in settings.items()]
    table = points.table_of(fit, exog, options, sides[0])
    # Both sides are averaged over the rows that are complete in both.
    rows = points.only_rows(sides[0], sides[0].valid & sides[-1].valid)
    rows, counts = points.with_counts(rows, table, y_per_row)
    shares = points.row_shares(fit, rows, table, weights)
    valid = rows.valid.copy()
    valid[valid] = is_used = shares > 0
    shares, counts = shares[is_used], None if counts is None else counts[is_used]
    if is_fitted:
        root = Scenario(fit, np.flatnonzero(valid), shares, options.get("random") or "predicted")
        shared = {n: options[n] for n in PREDICTION_OPTIONS if options.get(n) is not None}
        sides = [root.at("overall", shared | x, name).rows() for name, x in settings.items()]
    else:
        sides = [points.own_copy(fit, points.only_rows(side, valid)) for side in sides]
    target = choose_target(fit, rows if is_fitted else sides[0], which, y_values, q, counts)
    require_smooth(fit, sides[0], target, "A contrast")
    first, second = (Average(target, side, shares) for side in sides)
    found = Prediction(fit, Contrast(first, second, kind), target, None)
    if not np.isfinite(found.predicted).all():
        warn(
            f"The contrast is not finite, because which={which!r} is infinite or undefined in some "
            "rows, or zero below a ratio. An infinite mean has a finite which='restricted-mean'."
        )
    else:
        warn_of_tail(fit, target, sides[0])
        warn_of_plateau(fit, target, *sides)
    return found


def new_rows(
    fit: Fit, exog: Any, options: Mapping[str, Any], values: Mapping[Any, Any], what: str
) -> Rows:
    """Code new rows with some variables or options set. They need no column for those."""
    design, by_column = fit.design, option_columns(fit)
    values = {variable_name(fit, key): value for key, value in values.items()}
    is_formula = isinstance(design, FormulaDesign)
    columns = [name for p in design.parameters for name in (*design.columns[p], *design.labels(p))]
    variables = dict.fromkeys(design.variables if is_formula else columns)
    options, setting = dict(options), {}
    for name, value in values.items():
        if name in variables:
            setting[name] = value
        if name in by_column or (name in PREDICTION_OPTIONS and name not in variables):
            options[by_column.get(name, name)] = value
        elif name not in variables:
            valid = dict.fromkeys([*variables, *by_column, *PREDICTION_OPTIONS])
            raise ValueError(unknown_name(f"variable in {what}", name, valid))
    if is_formula:
        table = points.named_columns(exog)
        if table.frame is None:
            return points.rows_for(fit, exog, options)
        frame = table.frame.copy(deep=False)
        for name, value in setting.items():
            # Text is a level of a factor, and for a number the name of another column.
            if not (isinstance(value, str) and design.variables[name].levels is not None):
                value = table.align(value, f"{what}[{name!r}]")
            frame[name] = value.array if isinstance(value, pd.Series) else value
        return points.rows_for(fit, frame, options)
    rows = points.rows_for(fit, exog, options)
    table, matrices = points.table_of(fit, exog, options, rows), dict(rows.matrices)
    for parameter in design.parameters:
        matrices[parameter] = matrix = np.array(matrices[parameter])
        is_shared = parameter == design.parameters[0] or design.forms[parameter] == "named"  # type: ignore[attr-defined]
        for j, names in enumerate(
            zip(design.columns[parameter], design.labels(parameter), strict=True)
        ):
            for name in setting.keys() & set(names if is_shared else names[1:]):
                label = f"{what}[{name!r}]"
                numbers = read_numbers(table.align(setting[name], label), label, rows.index)
                matrix[:, j] = numbers[rows.valid]
    return replace(rows, matrices=matrices)
