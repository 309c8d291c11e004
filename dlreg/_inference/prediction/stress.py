"""The probability that a strength withstands a stress, from distributions or from fits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dlreg._design import Rows
from dlreg._design.options import PREDICTION_OPTIONS
from dlreg._distribution import stress as exact
from dlreg._distribution.frozen import Distribution, law_of
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta
from dlreg._inference.prediction.points import ROW_KEYWORDS, rows_for, some_rows
from dlreg._numerics.jets import Array, Jet, Number, value_of
from dlreg.families._law import Law

# Nearer to 1 than this, the chance of failure is summed on its own, to keep its digits.
_NEARLY_SURE = 0.99


class StressStrength:
    """An estimate of the probability that the strength withstands the stress.

    Attributes
    ----------
    estimate, se : float
        The probability and its delta-method standard error.
    """

    def __init__(self, estimate: float, se: float, failure: float, fits: list[Fit]) -> None:
        self.estimate, self.se = estimate, se
        self._failure, self._fits = failure, [delta.detached(fit) for fit in fits]

    def __repr__(self) -> str:
        return f"StressStrength(estimate={self.estimate:.6g}, se={self.se:.4g})"

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give a confidence interval, which is symmetric on the logit scale.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level. If a fit has ``use_t``, the t law with the fewest
            degrees of freedom gives the critical value.

        Returns
        -------
        ndarray
            The lower and the upper end.
        """
        z = max(fit.critical_value(alpha) for fit in self._fits)
        estimate, se, failure = np.array([self.estimate, self.se, self._failure])
        with np.errstate(all="ignore"):
            return delta.ends_in_range(estimate, se, 0.0, 1.0, failure, z)


class _Side(NamedTuple):
    """One of the two counts. Its jets number their variables from `first`."""

    law: Law
    fit: Fit | None = None
    rows: Rows | None = None
    first: int = 0


def stress_strength(
    stress: Any,
    strength: Any,
    *,
    strict: bool = False,
    stress_at: Any = None,
    strength_at: Any = None,
) -> Any:
    """Give P(stress <= strength), for two independent counts.

    Parameters
    ----------
    stress, strength : Distribution or results
        Each is a distribution or the results of a fit, of any family. The parameters of two
        distributions broadcast. Two fits are taken to come from independent samples, unless they
        are the same object.
    strict : bool, default False
        Whether a tie is a failure, which gives P(stress < strength).
    stress_at, strength_at : dict, Series or DataFrame, optional
        One row of covariates, as for ``predict``, which a fit needs if its rows differ. A dict
        may also hold the keywords of ``predict``: ``{"x": 1, "exposure": 2, "truncation": -1}``.

    Returns
    -------
    float, ndarray or StressStrength
        The probability, for two distributions. With a fit, an object that has ``estimate``,
        ``se`` and ``conf_int(alpha)``.

    Examples
    --------
    >>> half = dlreg.Geometric.dist(p=0.5)
    >>> print(round(dlreg.stress_strength(half, half), 4))
    0.6667
    """
    with np.errstate(all="ignore"):
        weak = _side(stress, stress_at, "stress", 0)
        first = 0 if weak.fit is None else weak.fit.input_count
        strong = _side(strength, strength_at, "strength", first)
        if weak.fit is None and strong.fit is None:
            probability = exact.stress_strength(stress, strength, strict=strict)
            return probability if np.ndim(probability) else float(probability)
        return _estimated(weak, strong, strict)


def _side(given: Any, at: Any, name: str, first: int) -> _Side:
    if isinstance(given, Distribution):
        if at is not None:
            raise ValueError(f"{name}_at is for a fit, but {name} is a distribution.")
        return _Side(law_of(given))
    fit = getattr(given, "_fit", None)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{name} must be a dlreg distribution, such as DW.dist(p=0.9, alpha=1.2), or the "
            f"results of a dlreg fit, not {type(given).__name__}."
        )
    rows = _common_row(fit, name) if at is None else _given_row(fit, at, name)
    return _Side(fit.law(rows, 1).map(lambda x: _renumbered(x, first)), fit, rows, first)


def _given_row(fit: Fit, at: Any, name: str) -> Rows:
    options = {}
    if isinstance(at, Mapping):
        options = {k: at[k] for k in ROW_KEYWORDS if k in at and k not in fit.design.variables}
        at = {key: value for key, value in at.items() if key not in options}
    rows = rows_for(fit, at, options)
    if len(rows.valid) != 1 or not rows.valid[0]:
        raise ValueError(f"{name}_at must be one complete row of covariates.")
    return rows


def _common_row(fit: Fit, name: str) -> Rows:
    """Give the row that all fitted rows equal."""
    refusal = ValueError(
        f"The {name} fit has covariates, groups or row options, so its rows have different "
        f"distributions. Choose one with {name}_at=, such as {name}_at={{'x': 1.0}}."
    )
    if fit.data is None:
        try:
            return fit.design.code({})
        except ValueError as error:
            raise refusal from error
    rows = fit.sample.fitted_rows()
    options = [getattr(rows, n) for n in PREDICTION_OPTIONS if getattr(rows, n) is not None]
    if any((x != x[:1]).any() for x in (*rows.matrices.values(), *rows.codes.values(), *options)):
        raise refusal
    return some_rows(rows, np.zeros(1, dtype=int))


def _renumbered(x: Number, shift: int) -> Number:
    if type(x) is not Jet:
        return x
    return Jet(x.value, {index + shift: part for index, part in x.grad.items()}, None)


def _estimated(weak: _Side, strong: _Side, strict: bool) -> StressStrength:
    if any(np.prod(side.law.shape) != 1 for side in (weak, strong)):
        raise ValueError("Beside a fit, a distribution must have one value of each parameter.")
    jet = exact.withstand_probability(weak.law, strong.law, strict=strict)
    estimate = min(value_of(jet).item(), 1.0)
    failure = 1 - estimate
    if estimate > _NEARLY_SURE:
        jet = -exact.withstand_probability(strong.law, weak.law, strict=not strict)
        failure = -value_of(jet).item()
    fits, gradients = [], []
    for _, fit, rows, first in (weak, strong):
        if fit is not None and rows is not None:
            gradient = delta.gradient(fit, _renumbered(jet, -first), rows)
            gradients.append(gradient.times(np.nan if fit.is_separated(rows).any() else 1.0))
            fits.append(fit)
    if len(fits) == 2 and fits[0].estimate is fits[1].estimate:
        fits, gradients = fits[:1], [gradients[0].plus(gradients[1])]
    errors = [delta.standard_errors(*pair)[0] for pair in zip(fits, gradients, strict=True)]
    return StressStrength(estimate, float(np.hypot.reduce(errors)), failure, fits)
