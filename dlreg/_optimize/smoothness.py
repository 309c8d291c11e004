"""Chooses the smoothing parameters by Laplace-approximate REML (Wood, Pya and Saefken, 2016).

With the log-likelihood replaced by its quadratic at the penalised maximum, the criterion needs no
pass over the rows, and is maximised exactly. Then the model is refitted, until the two agree. That
is the fixed point of the Fellner-Schall method (Wood and Fasiolo, 2017), in far fewer steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.penalty import Smoothing
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import ascend
from dlreg._optimize.local import Maximizer

# The most refits between global searches, and the most of those.
_MOST_REFITS, _MOST_SEARCHES = 40, 3
# After this many refits the steps are shortened, because they may be going round in a cycle.
_UNDAMPED = 8
# The parameters have settled when no smooth's degrees of freedom would change by more than this.
_SETTLED = 2e-3
# A global search that gains more than this has found another maximum.
_ANOTHER_MAXIMUM = 1e-4
# A smoothing parameter stays between these multiples of its smooth's total information. At the
# second, the smooth is a line to within 1e-5 degrees of freedom.
_LEAST, _MOST = 1e-14, 1e5
_GRID = np.linspace(0.0, 1.0, 30)


def has_open_smoothness(problem: Problem) -> bool:
    """Tell whether some smoothing parameter is yet to be chosen."""
    return any(s.weight is None for s in problem.smooths) and bool(problem.penalty.any())


@np.errstate(all="ignore")
def search_smooths(
    search: Callable[..., Estimate], problem: Problem, start: Array | None, **limits: Any
) -> Estimate:
    """Run `search`, which maximises under given penalties, until those are the best."""
    smooths = [s for s in problem.smooths if len(problem.positions(s.labels))]
    blocks = [problem.positions(s.labels) for s in smooths]
    maxiter = limits.get("maxiter")
    is_global = start is None and maxiter is None

    def under(weights: Array) -> Problem:
        chosen = (replace(s, weight=float(w)) for s, w in zip(smooths, weights, strict=True))
        penalised = replace(problem, smooths=tuple(chosen))
        vars(penalised).update(absorbed=problem.absorbed)
        return penalised

    weights = np.array([problem.penalty[block[0]] for block in blocks])
    current = under(weights)
    vars(current).update(bases=problem.bases)
    estimate, is_settled = search(current, start, **limits), False
    for _ in range(_MOST_SEARCHES):
        for refits in range(_MOST_REFITS):
            if not _has_information(estimate) or not (estimate.converged or maxiter is None):
                break
            criterion = _Criterion(estimate, blocks, weights)
            best = criterion.maximum()
            gaps = criterion.edf(best) - criterion.edf(np.log(weights))
            if is_settled := bool(np.abs(gaps).max() < _SETTLED):
                break
            share = 1.0 if refits < _UNDAMPED else 0.5 ** (refits // _UNDAMPED)
            proposed = weights ** (1 - share) * np.exp(share * best)
            # Coefficients on the way to a limit are a poor start.
            near = None if is_global and estimate.boundary else estimate.params
            refitted = search(trial := under(proposed), near, maxiter=maxiter)
            if not _has_information(refitted) and near is not None and is_global:
                refitted = search(trial)
            estimate, current, weights = refitted, trial, proposed
        if not (is_global and is_settled and refits and estimate.boundary is None):
            break
        again = search(current) if _may_have_other_maxima(problem) else estimate
        if not again.llf > estimate.llf + _ANOTHER_MAXIMUM:
            break
        estimate, is_settled = again, False
    penalty = current.penalty
    grams = tuple(problem.gram(problem.positions(s.labels + s.line)) for s in smooths)
    edf = 1 - penalty * (estimate.cov_factor**2).sum(axis=1)
    if not (is_chosen := _has_information(estimate)):
        edf = np.ones(len(penalty))
        for block in blocks:
            information = problem.observations.nobs * problem.gram(block).diagonal()
            edf[block] = information / (information + penalty[block])
    roughness = 0.5 * penalty @ estimate.params**2
    return replace(
        estimate,
        llf=estimate.llf + roughness,
        modes=tuple(value + roughness for value in estimate.modes),
        converged=estimate.converged and (is_settled or not is_chosen),
        smoothing=Smoothing(penalty, edf, grams, is_chosen),
    )


def _has_information(estimate: Estimate) -> bool:
    return bool(np.isfinite(estimate.cov_factor).all())


def _may_have_other_maxima(problem: Problem) -> bool:
    """Tell whether the global search does more than the local one."""
    return Maximizer.of(problem).may_be_multimodal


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
        self.box = np.log(_LEAST * totals), np.log(_MOST * totals)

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

    def maximum(self) -> Array:
        """Scan each parameter's range, since there may be two peaks, then take Newton steps."""
        low, high = self.box
        logs = np.clip(self.current, low, high)
        for j in range(len(logs)):
            trials = np.tile(logs, (len(_GRID) + 1, 1))
            trials[1:, j] = low[j] + _GRID * (high - low)[j]
            values = self._solved(trials)[0]
            logs = trials[
                np.argmax(np.where(values > values[0] + _ANOTHER_MAXIMUM, values, values[0]))
            ]
        return ascend(self._derivatives, logs[None], box=self.box, tolerance=1e-7).point[0]
