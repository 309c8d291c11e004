"""Chooses the smoothing parameters by Laplace-approximate REML (Wood, Pya and Saefken, 2016).

With the log-likelihood replaced by its quadratic at the penalised maximum, the criterion needs no
pass over the rows, and is maximised exactly. Then the model is refitted, until the two agree. That
is the fixed point of the Fellner-Schall method (Wood and Fasiolo, 2017), in far fewer steps. The
likelihood may be far from a quadratic, so steps stay in a trust region, and are judged by the
criterion itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.penalty import Smoothing
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import ascend
from dlreg._optimize.multimodality import may_be_multimodal

# The most refits between global searches, and the most of those.
_MOST_REFITS, _MOST_SEARCHES = 20, 3
# The first and the least radius of the trust region, in the log smoothing parameters.
_FIRST_RADIUS, _LEAST_RADIUS = 4.0, 0.05
# The Fellner-Schall equations hold a little way from the criterion's maximum, by up to this loss.
_ALLOWED_LOSS = 0.2
# The parameters have settled when no smooth's degrees of freedom would change by more than this.
_SETTLED = 2e-3
# A global search that gains more than this has found another maximum.
_ANOTHER_MAXIMUM = 1e-4
# At this multiple of its total information, a smooth is a line to within 1e-5 degrees of freedom.
_MOST = 1e5
_GRID = np.linspace(0.0, 1.0, 30)


def has_open_smoothness(problem: Problem) -> bool:
    """Tell whether some smoothing parameter is yet to be chosen."""
    return any(s.weight is None for s in problem.smooths) and bool(problem.penalty.any())


class _Penalised(NamedTuple):
    """The maximum under some smoothing parameters. Its `llf` has the penalty taken off."""

    weights: Array
    problem: Problem
    estimate: Estimate


@np.errstate(all="ignore")
def search_smooths(
    search: Callable[..., Estimate], problem: Problem, start: Array | None, **limits: Any
) -> Estimate:
    """Run `search`, which maximises under given penalties, until those are the best."""
    selection = _Selection(search, problem, limits.get("maxiter"), start is None)
    weights = np.array([problem.penalty[block[0]] for block in selection.blocks])
    first = selection.under(weights)
    vars(first).update(bases=problem.bases)
    best = _Penalised(weights, first, search(first, start, **limits))
    for _ in range(_MOST_SEARCHES):
        before, best = best, selection.settled(best)
        # A fit at a limit has had the global search at every step.
        if best is before or not selection.is_global or best.estimate.boundary is not None:
            break
        if not may_be_multimodal(best.problem):
            break
        if not (again := search(best.problem)).llf > best.estimate.llf + _ANOTHER_MAXIMUM:
            break
        best = best._replace(estimate=again)
    return selection.completed(best)


class _Selection:
    """The refits of one problem under other smoothing parameters."""

    def __init__(
        self, search: Callable[..., Estimate], problem: Problem, maxiter: int | None, is_free: bool
    ) -> None:
        self.search, self.problem, self.maxiter = search, problem, maxiter
        self.is_global = is_free and maxiter is None
        self.smooths = [s for s in problem.smooths if len(problem.positions(s.labels))]
        self.blocks = [problem.positions(s.labels) for s in self.smooths]

    def under(self, weights: Array) -> Problem:
        chosen = (replace(s, weight=float(w)) for s, w in zip(self.smooths, weights, strict=True))
        penalised = replace(self.problem, smooths=tuple(chosen))
        vars(penalised).update(absorbed=self.problem.absorbed)
        return penalised

    def _refitted(self, near: _Penalised, weights: Array) -> _Penalised:
        problem = self.under(weights)
        # Coefficients on the way to a limit are a poor start.
        start = None if self.is_global and near.estimate.boundary else near.estimate.params
        estimate = self.search(problem, start, maxiter=self.maxiter)
        if self.is_global and start is not None and not _has_information(estimate):
            estimate = self.search(problem)
        return _Penalised(weights, problem, estimate)

    def settled(self, fit: _Penalised) -> _Penalised:
        """Alternate between the coefficients and the smoothing parameters."""
        if not _has_information(fit.estimate) and self.is_global:
            # A rough curve can take a fit to a limit that a straighter one stays clear of.
            straighter = self._refitted(fit, fit.weights * np.exp(2 * _FIRST_RADIUS))
            fit = straighter if _has_information(straighter.estimate) else fit
        if not _has_information(fit.estimate) or not (
            fit.estimate.converged or self.maxiter is None
        ):
            return fit
        best, radius, has_fallen = fit, _FIRST_RADIUS, False
        for _ in range(_MOST_REFITS):
            criterion = _Criterion(fit.estimate, self.blocks, fit.weights)
            step = criterion.maximum(radius) - criterion.current
            change = criterion.edf(criterion.current + step) - criterion.edf(criterion.current)
            if np.abs(change).max() < _SETTLED:
                return best if has_fallen and np.abs(step).max() > 0.9 * radius else fit
            # A step toward a line is safe at any length, until one has failed.
            step = np.minimum(step, radius) if has_fallen else step
            trial = self._refitted(fit, fit.weights * np.exp(step))
            now, then, top = map(self._restricted_likelihood, (trial, fit, best))
            if not now > then - 0.1 * _ALLOWED_LOSS:
                radius, has_fallen = 0.4 * min(np.abs(step).max(), 2 * radius), True
            if now > top - _ALLOWED_LOSS:
                fit, best = trial, trial if now > top else best
            if radius < _LEAST_RADIUS:
                break
        return best

    def _restricted_likelihood(self, fit: _Penalised) -> float:
        """Give Laplace's approximation to the integral over the penalised coefficients."""
        if not _has_information(fit.estimate):
            return -np.inf
        own = np.concatenate(self.blocks)
        factor = np.sqrt(fit.problem.penalty[own])[:, None] * fit.estimate.cov_factor[own]
        # The posterior is no wider than the prior, though an indefinite information may say so.
        shares = np.minimum(np.linalg.svd(factor, compute_uv=False), 1.0)
        return fit.estimate.llf + np.log(shares).sum()

    def completed(self, fit: _Penalised) -> Estimate:
        """Add the degrees of freedom, and take the penalty out of `llf`."""
        problem, estimate, penalty = self.problem, fit.estimate, fit.problem.penalty
        grams = tuple(problem.gram(problem.positions(s.labels + s.line)) for s in self.smooths)
        edf = np.maximum(1 - penalty * (estimate.cov_factor**2).sum(axis=1), 0.0)
        if not (is_chosen := _has_information(estimate)):
            edf = np.ones(len(penalty))
            for block in self.blocks:
                information = problem.observations.nobs * problem.gram(block).diagonal()
                edf[block] = information / (information + penalty[block])
        roughness = 0.5 * penalty @ estimate.params**2
        return replace(
            estimate,
            llf=float(estimate.llf + roughness),
            modes=tuple(float(value + roughness) for value in estimate.modes),
            smoothing=Smoothing(penalty, edf, grams, is_chosen),
        )


def _has_information(estimate: Estimate) -> bool:
    return bool(np.isfinite(estimate.cov_factor).all())


class _Criterion:
    """The restricted likelihood of the log smoothing parameters, under a quadratic log-likelihood.

    With the unpenalised coefficients integrated out, that is z' b - b' H b / 2. Under the diagonal
    penalty S the criterion is (z' (H + S)^-1 z + log det S - log det (H + S)) / 2.
    """

    def __init__(self, estimate: Estimate, blocks: Sequence[Array], weights: Array) -> None:
        positions = np.concatenate(blocks)
        self.member = np.repeat(np.eye(len(blocks)), [len(block) for block in blocks], axis=1)
        self.current = np.log(weights)
        # Each coefficient is measured in its own standard errors, which keeps the digits.
        factor = estimate.cov_factor[positions]
        errors = np.linalg.norm(factor, axis=1)
        factor, self.variances = factor / errors[:, None], errors**2
        precision = np.linalg.pinv(factor @ factor.T, hermitian=True)
        coefficients = estimate.params[positions] / errors
        # The observed information need not be positive away from its own maximum.
        values, axes = np.linalg.eigh(precision - np.diag(self._penalty(self.current)))
        self.information = (axes * values.clip(0)) @ axes.T
        self.z = self.information @ coefficients + self._penalty(self.current) * coefficients
        totals = self.member @ (self.information.diagonal() / self.variances)
        # Under a large weight the information is known only to the rounding of that weight.
        totals = np.maximum(totals, 1e-9 * weights)
        self.highest = np.log(_MOST * totals)

    def _penalty(self, logs: Array) -> Array:
        return (np.exp(logs) @ self.member) * self.variances

    def _solved(self, logs: Array) -> tuple[Array, Array, Array]:
        """Give the value, S^1/2 (H + S)^-1 S^1/2, and S^1/2 times the coefficients."""
        root = np.sqrt(self._penalty(logs))
        scaled = self.information / (root[..., :, None] * root[..., None, :])
        values, axes = np.linalg.eigh(scaled)
        values = 1 + values.clip(0)
        inverse = (axes / values[..., None, :]) @ axes.swapaxes(-1, -2)
        b = (inverse @ (self.z / root)[..., None])[..., 0]
        return 0.5 * ((b * self.z / root).sum(-1) - np.log(values).sum(-1)), inverse, b

    def edf(self, logs: Array) -> Array:
        return self.member @ (1 - self._solved(logs)[1].diagonal())

    def _derivatives(self, logs: Array, _: Array) -> tuple[Array, Array, Array]:
        value, inverse, b = self._solved(logs)
        shrunk = (np.einsum("...ii->...i", inverse) + b * b) @ self.member.T
        pairs = inverse * (b[..., :, None] * b[..., None, :] + 0.5 * inverse)
        hessian = self.member @ pairs @ self.member.T - 0.5 * shrunk[..., None] * np.eye(
            len(self.member)
        )
        return value, 0.5 * (self.member.sum(axis=1) - shrunk), hessian

    def maximum(self, radius: float) -> Array:
        """Maximise, with no log parameter more than `radius` below its present value.

        Each range is scanned first, since there may be two peaks.
        """
        low, high = self.current - radius, np.maximum(self.highest, self.current)
        logs = self.current
        for j in range(len(logs)):
            trials = np.tile(logs, (len(_GRID) + 1, 1))
            trials[1:, j] = low[j] + _GRID * (high - low)[j]
            values = self._solved(trials)[0]
            logs = trials[
                np.argmax(np.where(values > values[0] + _ANOTHER_MAXIMUM, values, values[0]))
            ]
        return ascend(self._derivatives, logs[None], box=(low, high), tolerance=1e-7).point[0]
