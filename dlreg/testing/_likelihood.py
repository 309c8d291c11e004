"""Checks a member of a family as a regression: its derivatives, and what a fit recovers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from dlreg._models.options import make_structure
from dlreg._numerics.jets import Array
from dlreg.testing._members import Fault, Member
from dlreg.testing._probabilities import idle

_STENCIL = {-3: -1 / 60, -2: 3 / 20, -1: -3 / 4, 1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
# One step must do. Which one depends on how fast the likelihood bends, and on its rounding.
_STEPS = (2e-3, 2e-4, 2e-2, 2e-5, 2e-6)
_TOLERANCE = 1e-6
_NUDGE = -2e-3
_LEVELS = np.array([0.002, 0.02, 0.07, 0.15, 0.25, 0.36, 0.48, 0.6, 0.72, 0.84, 0.93, 0.98, 0.998])
_ROWS = 1000
_LARGEST_COUNT = 1e11


class _Regression:
    """A member as the row x = 0 of a regression, in which x = 1 has somewhat smaller counts."""

    def __init__(self, member: Member, x: Array | None) -> None:
        family, values = member.family, member.values
        self.cls = member.cls
        links = make_structure(family, None, member.held, None).links
        power = family.power(values)
        self.truth = np.array([link.from_working(values[n], power) for n, link in links.items()])
        self.exog, self.dist = None, member.dist
        link = links.get(family.main.name)
        if x is not None and link is not None:
            log_t = np.log(member.dist.median() + 1)
            here, there = (family.locate(log_t, np.float64(w), values) for w in (0.0, 1.0))
            slope = link.from_working(there, power) - link.from_working(here, power)
            slope = slope if np.isfinite(slope) else 0.0
            self.dist = member.with_main(link.to_working(self.truth[0] + slope * x, power)).dist
            self.truth = np.insert(self.truth, 1, slope)
            self.exog = np.column_stack([np.ones_like(x), x])

    def model(self, y: Array, upper: Array, fixed: dict[str, float]) -> Any:
        """Build the model. Counts beyond what a model takes are censored."""
        upper = np.where(upper > _LARGEST_COUNT, np.inf, upper)
        return self.cls(np.minimum(y, _LARGEST_COUNT), self.exog, endog_upper=upper, fixed=fixed)


def check_derivatives(member: Member) -> None:
    """Compare the score with differences of the log-likelihood, and the Hessian with its own."""
    regression = _Regression(member, np.arange(len(_LEVELS)) % 3 / 2)
    if not regression.truth.size:
        return
    y = regression.dist.ppf(_LEVELS)
    upper = y.copy()
    upper[4], upper[7], y[2] = np.inf, y[7] + 2, 0  # right, interval and left censoring
    model, point = regression.model(y, upper, member.held), regression.truth
    try:
        _compare_derivatives(model, point)
    except Fault as fault:
        # A formula with a kink has no derivative where that falls on a count, but has one nearby.
        try:
            _compare_derivatives(model, point + _NUDGE * np.sqrt(np.arange(2, len(point) + 2)))
        except Fault:
            raise fault from None


def _compare_derivatives(model: Any, point: Array) -> None:
    score, hessian = model.score(point), model.hessian(point)
    units = np.sqrt(np.sum(model.score_obs(point) ** 2, axis=0)) + 1e-2
    for j, label in enumerate(model.exog_names):
        for kind, exact, function, unit in (
            ("score", score[j], model.loglike, units[j]),
            ("Hessian", hessian[j], model.score, units[j] * units),
        ):
            nearest = _nearest_difference(function, point, j, exact, np.abs(exact) + unit)
            if nearest is not None:
                raise Fault(
                    f"the {kind} for {label} is {_shown(exact)}, but finite differences give "
                    f"{_shown(nearest)}. Check that the formula is smooth in its parameters, keeps "
                    "its digits, and never takes a number out of an argument."
                )


def _nearest_difference(
    function: Callable[[Array], Any], point: Array, j: int, exact: Any, size: Any
) -> Any:
    """Give None if differences in coordinate j agree with `exact`, or else the nearest of them."""
    misses = []
    for step in _STEPS:
        move = step * np.eye(len(point))[j]
        slope = sum(weight * function(point + i * move) for i, weight in _STENCIL.items()) / step
        error = np.max(np.abs(slope - exact) / size)
        if error < _TOLERANCE:
            return None
        misses.append((np.nan_to_num(error, nan=np.inf), slope))
    return min(misses, key=lambda miss: miss[0])[1]


def _shown(x: Any) -> str:
    return np.array2string(np.asarray(x), precision=8, max_line_width=1000)


def check_identification(member: Member) -> None:
    """Check that the parameters' scores, across the range of counts, are linearly independent."""
    names = [name for name in member.natural if name not in member.held]
    if not names:
        return
    regression = _Regression(member, None)
    y = regression.dist.ppf(np.r_[1e-6, _LEVELS, 1 - 1e-6])
    scores = regression.model(y, y, member.held).score_obs(regression.truth)
    sizes = np.linalg.norm(scores, axis=0)
    for name, size in zip(names, sizes, strict=True):
        if size <= 1e-12 * sizes.max():
            raise idle(name)
    _, singular, directions = np.linalg.svd(scores / sizes)
    if singular[-1] < 1e-11 and len(np.unique(y)) > len(names):
        tied = [n for n, share in zip(names, directions[-1], strict=True) if abs(share) > 1e-6]
        raise Fault(
            f"no data can tell {' and '.join(tied)} apart, because a change in one can be made up "
            "for exactly. Merge them into one parameter, or drop the transform that repeats one."
        )


def check_recovery(member: Member, rng: np.random.Generator) -> None:
    """Check that a fit to simulated rows is as likely as the truth, and not far more so."""
    regression = _Regression(member, np.arange(_ROWS) % 3 / 2)
    y = regression.dist.rvs(_ROWS, random_state=rng).astype(float)
    edges = {name: value for name, value in member.held.items() if np.isinf(member.values[name])}
    result = regression.model(y, y, edges).fit()
    beyond = regression.dist.logsf(_LARGEST_COUNT - 1)
    truth = np.where(y > _LARGEST_COUNT, beyond, regression.dist.logpmf(y)).sum()
    outcome = (
        f"a fit to {_ROWS} simulated rows has llf {result.llf:.4f} at the coefficients "
        f"{_shown(result.params)}, against {truth:.4f} at the true {_shown(regression.truth)}."
    )
    if not result.llf >= truth - 1e-6 or not (result.converged or result.boundary):
        raise Fault(
            f"{outcome} The search missed the maximum. List first a parameter that scales time, "
            "and declare shapes whose usual values are near 1."
        )
    count = len(regression.truth) + len(member.held) - len(edges)
    if 2 * (result.llf - truth) > stats.chi2.isf(1e-6, max(count, 1)):
        raise Fault(
            f"{outcome} That is too good for chance, so the formula is probably no distribution "
            "at the estimate, or has lost its digits there. Check it at those parameters."
        )
