"""The likelihood maximised with one coefficient held, as intervals and as a curve."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import unknown_name, warn
from dlreg._inference import validity
from dlreg._inference.fit import Fit, check_alpha
from dlreg._likelihood import evaluation
from dlreg._numerics.jets import Array
from dlreg._optimize import LikelihoodRegion, coefficient_units, likelihood_region, search

# Log-likelihoods that differ by less are the same.
_TIE = 1e-4
# From this near the end, in standard errors, one more Newton step is as good as exact.
_NEAR = 1e-4
# A predictor that has moved this far from a plain guess is on its way to infinity ...
_RUNS_OFF = 6.0
# ... and so is one that is this large where the profile is level.
_FAR = 30.0
_MAX_STEPS, _MAX_MODES, _CURVE_POINTS = 200, 20, 41


@dataclass(frozen=True, eq=False)
class _Point:
    """A point of a profile. `slope` and `tangent` are the derivatives of `llf` and `params`."""

    value: float
    llf: float
    params: Array
    slope: float
    tangent: Array
    is_converged: bool = True


@np.errstate(all="ignore")
def intervals(fit: Fit, params: Any, alpha: float) -> pd.DataFrame:
    """Give the least and greatest value of each coefficient that an LR test would accept."""
    check_alpha(alpha)
    indices = _indices(fit, params)
    profiles = _profiles(fit, indices, alpha)
    ends = [[profile.end(-1), profile.end(1)] for profile in profiles]
    _report(fit, profiles)
    return pd.DataFrame(np.reshape(ends, (-1, 2)), index=[fit.labels[j] for j in indices])


@np.errstate(all="ignore")
def curve(fit: Fit, label: Any, values: Any = None) -> tuple[Array, Array]:
    """Give values of one coefficient, and the profile log-likelihood at each.

    The default values span the 99% interval, or a good stretch of a side on which that is open.
    """
    (profile,) = _profiles(fit, _indices(fit, [label]), 0.01)
    values = profile.default_values() if values is None else np.array(values, float, ndmin=1)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("values must be a sequence of finite numbers, on the link scale.")
    llf, start = np.empty(len(values)), profile.at_estimate()
    distances = np.abs(values - start.value)
    for on_side in (values < start.value, values >= start.value):
        near = start
        for i in np.flatnonzero(on_side)[np.argsort(distances[on_side])]:
            point = profile.confirmed(profile.continued(values[i], near))
            llf[i], near = point.llf, point if point.llf > -np.inf else near
    _report(fit, [profile])
    return values, llf


def _indices(fit: Fit, params: Any) -> list[int]:
    """Read labels or positions of coefficients."""
    count = len(fit.labels)
    if params is None:
        return [j for j, label in enumerate(fit.labels) if label not in _correlations(fit)]
    indices = []
    for name in [params] if isinstance(params, str | numbers.Integral) else params:
        if isinstance(name, numbers.Integral) and not isinstance(name, bool):
            if int(name) not in range(-count, count):
                raise ValueError(f"There are {count} coefficients, so none is at position {name}.")
            indices.append(int(name) % count)
        elif name in fit.labels:
            indices.append(fit.labels.index(name))
        else:
            raise ValueError(unknown_name("coefficient", name, fit.labels))
    return indices


def _correlations(fit: Fit) -> list[str]:
    """Give the labels of the correlations of random effects, which follow each term's spreads."""
    design = fit.design
    return [
        label
        for term in design.grouped_terms
        for label in design.variance_labels(term)[len(term.columns) :]
    ]


def _profiles(fit: Fit, indices: list[int], alpha: float) -> list[_Profile]:
    validity.check("profile", fit)
    problem, estimate = fit.problem, fit.estimate
    if not estimate.converged and estimate.boundary is None:
        raise ValueError(
            "A profile is measured from the maximum, and this fit did not converge. Fit again "
            "without maxiter and start_params."
        )
    if any(fit.labels[j] in _correlations(fit) for j in indices):
        validity.require("correlation profile", fit)
    if not indices:
        return []
    z = -special.ndtri(alpha / 2)
    region = likelihood_region(problem, estimate.llf, z * z / 2)
    return [_Profile(fit, index, region, z) for index in indices]


def _report(fit: Fit, profiles: list[_Profile]) -> None:
    highest = max((profile.highest for profile in profiles), default=-np.inf)
    if fit.estimate.converged and highest > fit.estimate.llf + 0.05:
        warn(
            f"The profile reaches a log-likelihood of {highest:.4f}, above this fit's "
            f"{fit.estimate.llf:.4f}, so the fit is not the global maximum. Fit again without "
            "start_params.",
            ConvergenceWarning,
        )
    if unsure := [fit.labels[profile.index] for profile in profiles if profile.is_unsure]:
        warn(
            f"A refit did not converge at an end of the profile of {', '.join(unsure)}, so that "
            "interval may be too short. Compare it with a bootstrap, or hold a shape with fixed=.",
            ConvergenceWarning,
        )


class _Profile:
    """The profile of one coefficient, and where it falls z^2 / 2 below the maximum."""

    def __init__(self, fit: Fit, index: int, region: LikelihoodRegion, z: float) -> None:
        self.problem, self.estimate = fit.problem.compact, fit.estimate
        self.index, self.region, self.z = index, region, z
        self.others = np.arange(len(fit.labels)) != index
        self.cutoff = region.top - z * z / 2
        self.unit = coefficient_units(fit.problem)[index]
        error = np.linalg.norm(fit.estimate.cov_factor[index])
        self.error = np.nan if fit.estimate.runaway[index] else error
        self.highest, self.is_unsure = region.top, False

    def at_estimate(self) -> _Point:
        """Give the fit itself as a point of the profile."""
        estimate, j = self.estimate, self.index
        tangent = estimate.cov_factor @ estimate.cov_factor[j] / self.error**2
        tangent = tangent if np.isfinite(tangent).all() else 1.0 * ~self.others
        return _Point(estimate.params[j], estimate.llf, estimate.params, 0.0, tangent)

    def continued(self, value: float, near: _Point) -> _Point:
        """Maximise at a new value, starting from a nearby point of the profile."""
        ahead = near.params + near.tangent * (value - near.value)
        starts = [np.where(self.others, start, value) for start in (ahead, near.params)]
        llfs = [self._llf(start) for start in starts]
        return self._maximum(value, starts[np.argmax(llfs)] if max(llfs) > -np.inf else None)

    def confirmed(self, point: _Point) -> _Point:
        """Give the higher of a point and what the global search finds at its value."""
        if point.is_converged and not self.region.has_peaks and self.estimate.boundary is None:
            return point
        other = self._maximum(point.value, None)
        is_better = other.llf > point.llf + (_TIE if point.is_converged else -_TIE)
        return other if is_better else point

    def _llf(self, params: Array) -> float:
        integer = evaluation.best_integer(self.problem, params)
        return evaluation.log_likelihood(self.problem, params, integer)

    def _maximum(self, value: float, start: Array | None) -> _Point:
        params, tangent = np.full(len(self.others), value), 1.0 * ~self.others
        if len(params) == 1:
            integer = evaluation.best_integer(self.problem, params)
            score = evaluation.derivatives(self.problem, params, integer, 1)[0]
            return _Point(value, self._llf(params), params, score[0], tangent)
        try:
            held = search(
                self.problem.holding({self.index: value}),
                None if start is None else start[self.others],
            )
        except ValueError:  # the data are impossible here
            return _Point(value, -np.inf, params, np.nan, tangent)
        params[self.others] = held.params
        score, hessian = evaluation.derivatives(self.problem, params, held.integer)
        # The other scores stay zero along a profile, which gives its tangent and its slope.
        change = held.cov_factor @ (held.cov_factor.T @ hessian[self.others, self.index])
        tangent[self.others] = change if np.isfinite(change).all() else 0.0
        self.highest = max(self.highest, held.llf)
        return _Point(value, held.llf, params, score @ tangent, tangent, held.converged)

    def end(self, side: int) -> float:
        """Give the outermost crossing of the cutoff, downward for side -1 and upward for 1."""
        j, region, inside = self.index, self.region, self.at_estimate()
        ran = side * (inside.value - region.origin[j]) > _RUNS_OFF * self.unit
        if region.is_open[j, int(side > 0)] or (self.estimate.runaway[j] and ran):
            return side * np.inf
        known = max(region.points, key=lambda params: side * params[j], default=inside.params)
        if side * (known[j] - inside.value) > 0.01 * self.unit or inside.llf < self.cutoff:
            inside = self._maximum(known[j], known)
        for _ in range(_MAX_MODES):
            end, last = self._crossing(inside, side)
            if np.isinf(end):
                return end
            inside = self.confirmed(last)
            if inside is last or self._root(inside) > self.z - _NEAR:
                self.is_unsure |= not inside.is_converged
                return end
        self.is_unsure = True
        return inside.value

    def _root(self, point: _Point) -> float:
        """Give the root of the LR statistic, which is nearly linear in the coefficient."""
        return float(np.sqrt(max(2 * (self.region.top - point.llf), 0.0)))

    def _newton(self, point: _Point, side: int) -> float:
        """Give the outward step to the cutoff, or NaN if the profile is not falling."""
        root = self._root(point)
        is_falling = side * point.slope < 0 and root > 0.01
        return (self.z - root) * root / abs(point.slope) if is_falling else np.nan

    def _crossing(self, inside: _Point, side: int) -> tuple[float, _Point]:
        """Step outward until the cutoff is bracketed, and close in by safeguarded Newton steps.

        Gives the crossing, and the point beside it that another local maximum might exceed.
        """
        longest = np.fmin(self.z * self.error, 4 * self.unit)
        outside: _Point | None = None
        point, previous = inside, np.inf
        for _ in range(_MAX_STEPS):
            step, miss = self._newton(point, side), abs(self._root(point) - self.z)
            value = point.value + side * step
            if miss < _NEAR:
                return value if abs(step) < 1e-2 * longest else point.value, point
            if outside is None:
                value = inside.value + side * np.fmin(step, longest)
                longest *= 1 if step < longest else 2
            elif abs(outside.value - inside.value) < 1e-8 * min(
                longest, self.unit + abs(point.value)
            ):
                # The profile jumps, as where a parameter's range ends under the identity link.
                return inside.value, outside
            elif not ((value - inside.value) * (outside.value - value) > 0 and miss < previous / 2):
                value = 0.5 * (inside.value + outside.value)
            previous = miss
            is_nearer = point.llf > self.cutoff - 1 and abs(value - point.value) < abs(
                value - inside.value
            )
            point = self.continued(value, point if is_nearer else inside)
            if point.llf <= self.cutoff:
                outside = point
            elif outside is None and self._is_endless(inside, point, side):
                return side * np.inf, point
            else:
                inside = point
        self.is_unsure = True
        return inside.value, inside

    def _is_endless(self, before: _Point, point: _Point, side: int) -> bool:
        """Tell whether the profile has levelled off, far from zero and from the estimate."""
        distance = abs(point.value - self.estimate.params[self.index])
        return bool(
            side * point.value > _FAR * self.unit
            and not distance < 10 * min(self.error, 1e3 * self.unit)
            and abs(point.value - before.value) > 0.2 * distance
            and abs(point.llf - before.llf) < 1e-3 * (point.llf - self.cutoff)
        )

    def default_values(self) -> Array:
        """Span the interval evenly, and include the estimate if it is inside."""
        low, high, centre = self.end(-1), self.end(1), self.estimate.params[self.index]
        if self.estimate.runaway[self.index]:
            centre = self.region.origin[self.index]
        centre = np.clip(centre, low, high)
        widths = [abs(end - centre) for end in (low, high) if np.isfinite(end)]
        width = max(8 * self.unit, 2 * max(widths, default=0.0))
        low, high = (
            centre + side * width if np.isinf(x) else x for side, x in ((-1, low), (1, high))
        )
        values = np.linspace(low, high, _CURVE_POINTS)
        if low < (best := self.estimate.params[self.index]) < high:
            values[1 + np.abs(values[1:-1] - best).argmin()] = best
        return values
