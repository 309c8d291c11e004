"""The contrast of two settings of the variables under competing risks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlreg._design import Rows
from dlreg._design.options import PREDICTION_OPTIONS
from dlreg._exceptions import unknown_name
from dlreg._inference.competing.fit import RisksFit
from dlreg._inference.competing.incidence import Request, refuse_upper_truncation
from dlreg._inference.competing.prediction import RisksPrediction, average_shares
from dlreg._inference.fit import Fit
from dlreg._inference.margins.contrasts import new_rows
from dlreg._inference.margins.scenario import Scenario, as_setting, option_columns
from dlreg._inference.prediction import points
from dlreg._inference.prediction.estimands import KINDS

_OWN_KEYWORDS = ("which", "kind", "cause", "y_values", "agg_weights")


@np.errstate(all="ignore")
def contrast(
    risks: RisksFit,
    settings: Mapping[str, Any],
    kind: str,
    exog: Any,
    request: tuple[Any, Any, Any],
    weights: Any,
    options: Mapping[str, Any],
) -> RisksPrediction:
    """Contrast the two `settings`. The `request` is which, cause and y_values."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(unknown_name("kind", kind, KINDS))
    points.check_keywords(options, _OWN_KEYWORDS)
    fits, sides = list(risks.causes.values()), []
    known = dict.fromkeys(name for fit in fits for name in _settable(fit))
    for what, given in settings.items():
        values = as_setting(given, what)
        for name in values.keys() - known.keys():
            raise ValueError(unknown_name(f"variable in {what}", name, known))
        refuse_upper_truncation({**options, **values})
        sides.append([_rows(fit, exog, options, values, what) for fit in fits])
    # Both sides are averaged over the rows that are complete in both.
    valid = np.logical_and.reduce([rows.valid for side in sides for rows in side])
    first, second = ([points.only_rows(rows, valid) for rows in side] for side in sides)
    table = points.table_of(fits[0], exog, options, first[0])
    shares = average_shares(risks, first[0], table, weights)
    checked = Request.checked(risks, first[0], *request)
    averages = (RisksPrediction(risks, side, checked, shares) for side in (first, second))
    return next(averages)._against(next(averages), kind)


def _settable(fit: Fit) -> list[str]:
    return [*fit.design.variables, *option_columns(fit), *PREDICTION_OPTIONS]


def _rows(
    fit: Fit, exog: Any, options: Mapping[str, Any], values: Mapping[Any, Any], what: str
) -> Rows:
    """Code one cause's rows, with those of the values that it uses."""
    own = {name: value for name, value in values.items() if name in _settable(fit)}
    if not points.means_fitted_rows(exog, options):
        return new_rows(fit, exog, options, own, what)
    count = len(fit.sample.y)
    shared = {name: options[name] for name in PREDICTION_OPTIONS if options.get(name) is not None}
    root = Scenario(fit, np.arange(count), np.full(count, 1 / count), "predicted")
    rows = root.at("overall", shared | own, what).rows()
    dense = {n: m if isinstance(m, np.ndarray) else m.toarray() for n, m in rows.matrices.items()}
    return replace(rows, matrices=dense)
