"""Confidence bounds of an estimand that refit the model: by profile likelihood and bootstrap.

A profile bound is the least or greatest value of the estimand over the coefficients that a
likelihood-ratio test accepts (Meeker and Escobar, 1998, chapter 8). That is where the likelihood,
maximised with the estimand held, falls to the chi-square cut. It is found by sequential quadratic
programming, in coordinates whose observed information is the identity.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import warn
from dlreg._inference import validity
from dlreg._inference.fit import Fit
from dlreg._inference.prediction.estimands import Estimand
from dlreg._inference.resampling import bootstrap as resampling
from dlreg._likelihood import evaluation
from dlreg._numerics.jets import Array
from dlreg._optimize import LikelihoodRegion, Refits, likelihood_region

# Profiles of more cells than this would take minutes, and are rarely what was meant.
_MAX_CELLS = 1000
# The error allowed in a bound, in standard errors, and in the root of the LR statistic there.
_TOLERANCE, _ROOT_TOLERANCE = 1e-10, 1e-5
_MAX_ITERATIONS = 100
# A bound is open if the estimand can move this far: on the log or logit scale of its range, or
# without a range in standard errors.
_OPEN_ON_LOG_SCALE, _OPEN_IN_ERRORS = 200.0, 1e8
# What the optimiser is told of a point where the likelihood or the estimand does not exist.
_IMPOSSIBLE = 1e3


def _require_coefficients_only(fit: Fit, estimand: Estimand, method: str) -> None:
    """Refuse an estimand that uses the estimated effects of groups, which a refit would change."""
    terms = fit.design.grouped_terms
    if terms and next(estimand.strips(fit)).gradient.effects is not None:
        has_absorbed = not all(term.is_random for term in terms)
        other = "fit the factor as C(...)" if has_absorbed else "random='average' or random='zero'"
        raise ValueError(
            f"method={method!r} does not cover the estimated effects of groups, which this "
            f"quantity uses. Use method='delta', which does, or {other}, or take an average over "
            "each replicate's own rows with bootstrap(statistic=)."
        )


@np.errstate(all="ignore")
def _at_refits(fit: Fit, estimand: Estimand, refits: Refits, _: Any) -> Array:
    """Evaluate the estimand, whose rows stay fixed, at each refit that did not fail.

    At a limit the coefficients are the last finite ones.
    """
    values = []
    for i in np.flatnonzero(~refits.failed):
        estimate = replace(
            fit.estimate,
            params=refits.params[i],
            integer=None if np.isnan(refits.integer[i]) else refits.integer[i],
            boundary="a limit" if refits.at_limit[i] else None,
            power_tail=fit.estimate.power_tail and bool(refits.at_limit[i]),
            effects=None,
        )
        values.append(estimand.values(replace(fit, estimate=estimate)).ravel())
    return np.array(values)


def bootstrap(
    fit: Fit, estimand: Estimand, se: Array, share: float, options: Mapping[str, Any]
) -> Array:
    """Stack the order statistics of the replicates' values that leave `share` in each tail."""
    _require_coefficients_only(fit, estimand, "bootstrap")
    settings = {
        "nrep": 999,
        "kind": "rows",
        **dict.fromkeys(("groups", "rng", "n_jobs", "progress")),
    }
    statistic = partial(_at_refits, fit, estimand)
    draws = resampling.bootstrap(fit, **{**settings, **options}, statistic=statistic).statistics
    if len(draws) < 2:
        return np.full((2, *se.shape), np.nan)
    # A replicate that leaves a value undefined counts against both ends.
    lower = np.quantile(np.where(np.isnan(draws), -np.inf, draws), share, axis=0, method="lower")
    upper = np.quantile(
        np.where(np.isnan(draws), np.inf, draws), 1 - share, axis=0, method="higher"
    )
    ends = np.stack([lower, upper]).reshape(2, *se.shape)
    # Every resample of a separated level is separated, so its values say nothing.
    is_void = np.isnan(draws).all(axis=0).reshape(se.shape)
    return np.where(is_void | (np.isnan(se) & fit.estimate.open_directions.any()), np.nan, ends)


def profile(
    fit: Fit, estimand: Estimand, se: Array, share: float, wanted: tuple[bool, bool]
) -> Array:
    """Stack the profile-likelihood bounds that are `wanted`, each with `share` beyond it."""
    _require_coefficients_only(fit, estimand, "profile")
    validity.check("profile", fit)
    _check_profile(fit, se.size)
    smooth, back = estimand.continuous(fit)
    z = float(-special.ndtri(share))
    region = likelihood_region(fit.problem, fit.estimate.llf, z * z / 2)
    ends, unsure, stuck = np.full((2, *se.shape), np.nan), 0, 0
    with warnings.catch_warnings():
        # Trial points far outside the region may have sums that are hard to take.
        warnings.simplefilter("ignore", RuntimeWarning)
        for line, column in np.ndindex(*se.shape):
            search = _BoundSearch(fit, smooth.cell(line, column), region, z)
            if search.is_stuck():
                stuck += 1
                continue
            for end in np.flatnonzero(wanted):
                ends[end, line, column], is_sure = search.bound(2 * int(end) - 1)
                unsure += not is_sure
    if stuck:
        message = (
            "A profile cannot start from an estimate at an end of its range, as is an infinite "
            "mean, or a quantile among the extra zeros or the cured. Use method='delta' or "
            "'bootstrap', or profile which='cdf' or 'restricted-mean'."
        )
        if stuck == se.size:
            raise ValueError(message)
        warn(f"The bounds of {stuck} of the lines are NaN. {message}")
    if unsure:
        warn(
            f"The search for {unsure} of the profile bounds did not converge, so they may be too "
            "near the estimate. Compare them with method='bootstrap', or hold a shape with fixed=.",
            ConvergenceWarning,
        )
    return back(ends)


def _check_profile(fit: Fit, cells: int) -> None:
    estimate = fit.estimate
    if estimate.boundary is not None:
        raise ValueError(
            "The profile of a prediction starts from an ordinary maximum, and this fit is at a "
            "limit. Use method='bootstrap', or fit the model without what runs away."
        )
    if not estimate.converged:
        raise ValueError(
            "A profile is measured from the maximum, and this fit did not converge. Fit again "
            "without maxiter and start_params."
        )
    if (name := fit.structure.integer) is not None:
        raise ValueError(
            f"The likelihood ratio has no chi-square law in the end of the support, {name}. Use "
            f"method='bootstrap', or hold it with fixed={{{name!r}: {estimate.integer:g}}}."
        )
    if cells > _MAX_CELLS:
        raise ValueError(
            f"Profile bounds take two searches for each line, and {cells:,} lines are above the "
            f"limit of {_MAX_CELLS:,}. Predict fewer rows, or use method='delta' or 'bootstrap'."
        )


class _Point(NamedTuple):
    """The estimand, its `height` on an unbounded scale, and the `root` of the LR statistic."""

    value: float
    height: float
    height_slopes: Array
    root: float
    root_slopes: Array


class _OpenBoundError(Exception):
    """The estimand reaches the end of its range within the likelihood region."""


class _BoundSearch:
    """The extremes of one cell over the likelihood region. Coordinates are zero at the fit."""

    def __init__(self, fit: Fit, cell: Estimand, region: LikelihoodRegion, z: float) -> None:
        self.fit, self.cell, self.region, self.z = fit, cell, region, z
        self.factor, self.points = fit.estimate.cov_factor, dict[bytes, _Point]()
        strip = next(cell.strips(fit))
        self.range = float(np.ravel(strip.low)[0]), float(np.ravel(strip.value + strip.room)[0])
        self.centre = self.at(np.zeros(self.factor.shape[1]))
        self.error = float(np.linalg.norm(self.centre.height_slopes))

    def at(self, u: Array) -> _Point:
        if (key := u.tobytes()) not in self.points:
            self.points[key] = self._evaluated(self.fit.estimate.params + self.factor @ u)
        return self.points[key]

    def _evaluated(self, params: Array) -> _Point:
        fit, nothing = self.fit, np.zeros(self.factor.shape[1])
        llf = evaluation.log_likelihood(fit.problem, params, None)
        root = float(np.sqrt(2 * np.maximum(self.region.top - llf, 0.0)))
        if not root < _IMPOSSIBLE:
            return _Point(np.nan, np.nan, nothing, _IMPOSSIBLE, nothing)
        score = evaluation.derivatives(fit.problem, params, None, 1)[0] @ self.factor
        strip = next(self.cell.strips(replace(fit, estimate=replace(fit.estimate, params=params))))
        value, low, room = (np.ravel(x)[0] for x in (strip.value, strip.low, strip.room))
        height, stretch = value, 1.0
        if np.isfinite(low):
            height, stretch = np.log(value - low), 1 / (value - low)
            if np.isfinite(self.range[1]):
                height, stretch = height - np.log(room), stretch + 1 / room
        slopes = stretch * strip.gradient.coefficients[0] @ self.factor
        return _Point(value, height, slopes, root, -score / root if root > 0 else nothing)

    def bound(self, side: int) -> tuple[float, bool]:
        """Give the least value for side -1 or the greatest for 1, and whether it is sure."""
        centre = self.centre
        if not 0 < self.error < np.inf:
            return centre.value, True
        try:
            found = [self._extreme(start, side) for start in self._starts(side)]
        except _OpenBoundError:
            return self.range[side > 0], True
        inside = [x for x in self.points.values() if x.root < self.z + _ROOT_TOLERANCE]
        best = max(
            inside, key=lambda x: np.nan_to_num(side * x.height, nan=-np.inf), default=centre
        )
        for point in sorted(filter(None, found), key=lambda x: -side * x.height):
            if side * (best.height - point.height) < 1e-3 * self.error:
                return point.value, True
        return best.value, False

    def is_stuck(self) -> bool:
        """Tell whether the estimand has no gradient, though the model does not make it known."""
        if 0 < self.error < np.inf or np.isnan(self.centre.value):
            return False
        steps = self.z * np.vstack([np.eye(self.factor.shape[1]), -np.eye(self.factor.shape[1])])
        value, others = self.centre.value, [self.at(step).value for step in steps]
        return not (np.isfinite(value) and all(x == value or np.isnan(x) for x in others))

    def _starts(self, side: int) -> list[Array]:
        """Give the Wald bound, drawn in until it is possible, and the best point of other peaks."""
        start = side * self.z * self.centre.height_slopes / self.error
        for _ in range(30):
            if self.at(start).root < 2 * self.z and self._loss(start, side)[0] < _IMPOSSIBLE:
                break
            start = 0.7 * start
        shifts = self.region.points - self.fit.estimate.params
        others = list(np.linalg.lstsq(self.factor, shifts.T, rcond=None)[0].T)
        others.sort(key=lambda u: self._loss(u, side)[0])
        return [start, *others[:1]]

    def _loss(self, u: Array, side: int) -> tuple[float, Array]:
        point = self.at(u)
        gain = side * (point.height - self.centre.height)
        far = _OPEN_ON_LOG_SCALE if np.isfinite(self.range[0]) else _OPEN_IN_ERRORS * self.error
        if gain > far and point.root < self.z + _ROOT_TOLERANCE:
            raise _OpenBoundError
        if not np.isfinite(gain) or not np.isfinite(point.height_slopes).all():
            return _IMPOSSIBLE, np.zeros(len(u))
        return -gain / self.error, -side * point.height_slopes / self.error

    def _extreme(self, start: Array, side: int) -> _Point | None:
        """Give the local extreme that is reached from a start, or None if the search fails."""
        inside = {
            "type": "ineq",
            "fun": lambda u: self.z - self.at(u).root,
            "jac": lambda u: -self.at(u).root_slopes,
        }
        options = {"ftol": _TOLERANCE, "maxiter": _MAX_ITERATIONS}
        end = optimize.minimize(
            self._loss, start, (side,), "SLSQP", jac=True, constraints=inside, options=options
        )
        point = self.at(end.x)
        # At the extreme the estimand's gradient is normal to the region's edge.
        normal, slopes = point.root_slopes, side * point.height_slopes
        cosine = normal @ slopes / (np.linalg.norm(normal) * np.linalg.norm(slopes))
        return point if abs(point.root - self.z) < _ROOT_TOLERANCE and cosine > 1 - 1e-5 else None
