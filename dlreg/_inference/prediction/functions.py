"""A user's own function of the coefficients, with the intervals of any other estimand."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dlreg._exceptions import unknown_name
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta
from dlreg._inference.prediction.estimands import Estimand, Strip, unbounded_strip
from dlreg._numerics.jets import Array

# The step of a central difference, in standard errors, and its least share of the coefficient.
_STEP, _LEAST_STEP = 1e-5, 1e-8


class _Coefficients(np.ndarray):
    """An array, as statsmodels passes, whose elements can also be read by label."""

    labels: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and key and all(isinstance(part, str) for part in key):
            return np.array([self[part] for part in key])
        if isinstance(key, str):
            if key not in self.labels:
                raise ValueError(unknown_name("coefficient", key, self.labels))
            key = self.labels.index(key)
        return np.asarray(self)[key]


@dataclass(frozen=True, eq=False)
class Function(Estimand):
    """Some `lines` of a function's values, in a table of one column."""

    function: Callable[[Any], Any]
    lines: slice = field(default_factory=lambda: slice(None))

    def _at(self, fit: Fit, params: Array) -> Array:
        coefficients = params.copy().view(_Coefficients)
        coefficients.labels = tuple(fit.labels)
        return as_values(self.function(coefficients), "fun")[self.lines]

    def values(self, fit: Fit) -> Array:
        return self._at(fit, fit.estimate.params)[:, None]

    def jacobian(self, fit: Fit) -> Array:
        """Take central differences. A complex step would be silently wrong for ``abs``."""
        params = fit.estimate.params
        errors = np.nan_to_num(np.linalg.norm(fit.estimate.cov_factor, axis=1))
        scales = np.where(fit.estimate.runaway | (errors == 0), 1.0, errors)
        jacobian = np.zeros((len(self._at(fit, params)), len(params)))
        for j, step in enumerate(np.diag(np.maximum(_STEP * scales, _LEAST_STEP * np.abs(params)))):
            above, below = params + step, params - step
            jacobian[:, j] = (self._at(fit, above) - self._at(fit, below)) / (above - below)[j]
        return jacobian

    def strips(self, fit: Fit) -> Iterator[Strip]:
        jacobian = self.jacobian(fit)
        unknown = delta.runs_away(fit, jacobian)[:, None]
        yield unbounded_strip(self.values(fit), delta.Gradient(jacobian), unknown)

    def cell(self, line: int, column: int) -> Function:
        return replace(self, lines=slice(line, line + 1))


def as_values(returned: Any, name: str) -> Array:
    """Flatten what a user's function has returned."""
    try:
        if returned is not None:
            return np.array(returned, dtype=float).ravel()
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} must return a number or an array of numbers, not {type(returned).__name__}."
    )
