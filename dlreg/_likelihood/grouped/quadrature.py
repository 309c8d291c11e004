"""Adaptive Gauss-Hermite quadrature over the effects of one grouping.

Each group's nodes are centred at its conditional mode and scaled by the curvature there (Liu and
Pierce, 1994). The gradient is that of the quadrature sum itself, with its nodes moving. The Hessian
is Louis's identity: the posterior mean of the Hessian given the effects, plus the posterior
variance of the score.

Arrays by group have the effect first, then any node, then any member of a batch.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.grouped.base import GroupedLikelihood, differenced
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.grouped.conditional import Conditional, RowScores, effect_columns
from dlreg._likelihood.grouped.laplace import LaplaceLikelihood
from dlreg._likelihood.grouped.singular import with_singular_covariances
from dlreg._likelihood.objective import batches, empty_derivatives
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._likelihood.threads import map_blocks
from dlreg._numerics.jets import Array, Jet
from dlreg._numerics.schur import inverse_cholesky, sandwiched, times

# Nodes times rows times members of a batch that are evaluated at once, and the fewest rows.
_CELLS, _FEWEST_ROWS = 2**16, 512
_MAX_ITERATIONS = 100
# A mode is found when its Newton step would gain half of this. That step is then taken.
_TOLERANCE = 1e-8
# Where a group's posterior is flat or convex, its curvature counts as this.
_LEAST_CURVATURE = 0.05
# The first trust radius of an effect, in standard deviations.
_RADIUS = 3.0


@lru_cache(maxsize=32)
def _rule(count: int, width: int) -> tuple[Array, Array]:
    """Give a product rule's nodes, by effect, and log weights for a function with its density."""
    nodes, weights = special.roots_hermitenorm(count)
    indices = np.indices((count,) * width).reshape(width, -1)
    log_weights = np.log(weights / weights.sum()) + 0.5 * nodes**2
    return nodes[indices], log_weights[indices].sum(axis=0)


class _Groups:
    """Some whole groups, with their rows in order, and the modes that were found last."""

    def __init__(
        self, likelihood: RowLikelihood, blocks: Sequence[GroupedBlock], rows: Array
    ) -> None:
        weights = likelihood.rows.weights
        self.rows, self.likelihood = (
            rows,
            likelihood.take(rows, None if weights is None else weights[rows]),
        )
        self.codes, codes = np.unique(blocks[0].codes[rows], return_inverse=True)
        own = [replace(b.take(rows), codes=codes, n_levels=len(self.codes)) for b in blocks]
        self.columns = effect_columns(likelihood.coordinates, own, is_sorted=True)
        self.levels = self.columns[0].levels
        self.last_modes = np.zeros((len(self.columns), len(self.codes)))

    def posterior(
        self, conditional: Conditional, terms: Jet, u: Array
    ) -> tuple[Array, Array, Array]:
        """Give each group's log posterior, its gradient, and its inverse Cholesky factor."""
        information = np.empty((len(u), *u.shape))
        for c, d in itertools.combinations_with_replacement(range(len(u)), 2):
            entry = self.levels.total(conditional.row_information(terms, c, d)) + (c == d)
            information[c, d] = information[d, c] = entry
        gradient = np.array(conditional.effect_scores(terms)) - u
        value = self.levels.total(terms.value) - 0.5 * (u * u).sum(axis=0)
        is_sound = np.isfinite(value + gradient.sum(axis=0) + information.sum(axis=(0, 1)))
        return (
            np.where(is_sound, value, -np.inf),
            gradient,
            inverse_cholesky(information, _LEAST_CURVATURE),
        )

    def modes(self, conditional: Conditional) -> Array:
        """Run Newton's method in every group at once, each with a step length of its own."""

        def at(u: Array) -> tuple[Array, Array, Array]:
            terms = conditional.terms(conditional.shifts(u), 2, effects_only=True)
            value, gradient, whitening = self.posterior(conditional, terms, u)
            step = times(whitening.swapaxes(0, 1), times(whitening, gradient))
            is_sound = value > -np.inf
            return (
                value,
                np.where(is_sound, step, 0.0),
                np.where(is_sound, (step * gradient).sum(axis=0), 0.0),
            )

        batch = conditional.point.shape[:-1]
        u = self.last_modes.reshape(len(self.columns), *(1,) * len(batch), -1) + np.zeros(
            (*batch, 1)
        )
        value, step, gain = at(u)
        if not (value > -np.inf).all() and u.any():
            u = np.where(value > -np.inf, u, 0.0)
            value, step, gain = at(u)
        radius, stride = np.full(value.shape, _RADIUS), np.ones(value.shape)
        for _ in range(_MAX_ITERATIONS):
            is_open = (gain > _TOLERANCE + 1e-24 * value**2) & (radius > 1e-9)
            if not is_open.any():
                break
            length = np.abs(step).max(axis=0)
            share = np.minimum(stride, radius / (length + 1e-300))
            trial = u + share * step
            new = at(trial)
            rise = new[0] - value
            is_better = (rise > 0) | (~is_open & (new[0] > -np.inf))
            # On the steep side of an exponential, Newton's steps are all too short.
            stride = np.where(is_better & (gain > 1) & (rise > 0.57 * gain), 2 * stride, 1.0)
            radius = np.where(is_better, np.maximum(radius, 2 * share * length), share * length / 4)
            u = np.where(is_better, trial, u)
            value, step, gain = (
                np.where(is_better, a, b) for a, b in zip(new, (value, step, gain), strict=True)
            )
        u = np.where(gain < 1e-4, u + step, u)
        totals = value.sum(axis=-1)
        if (totals > -np.inf).any():
            self.last_modes = u[:, np.argmax(totals)] if batch else u
        return u


class _Integral:
    """The integrals of some groups at one point or a batch, with derivatives up to an order."""

    def __init__(
        self, groups: _Groups, n_quad: int, point: Array, order: int, held: Array | None
    ) -> None:
        self.groups, levels = groups, groups.levels
        self.conditional = conditional = Conditional(groups.likelihood, groups.columns, point, held)
        self.modes = modes = groups.modes(conditional)
        self.at_modes = conditional.terms(conditional.shifts(modes), 2, effects_only=not order)
        self.whitening = groups.posterior(conditional, self.at_modes, modes)[2]
        nodes, log_weights = _rule(n_quad, len(modes))
        self.nodes = nodes.reshape(*nodes.shape, *(1,) * point.ndim)
        self.effects = modes[:, None] + times(self.whitening.swapaxes(0, 1), self.nodes)
        self.terms = conditional.terms(conditional.shifts(self.effects), order)
        logs = levels.total(self.terms.value if order else self.terms)
        logs += log_weights.reshape(self.nodes.shape[1:]) - 0.5 * (self.effects**2).sum(axis=0)
        logs[np.isnan(logs)] = -np.inf
        top = logs.max(axis=0)
        self.shares = np.exp(logs - top)
        total = self.shares.sum(axis=0)
        self.shares /= total
        self.value = (top + np.log(total * self.whitening.diagonal().prod(axis=-1))).sum(axis=-1)
        if order:
            self._row_shares = levels.spread(self.shares)
            # A node of no weight may have derivatives that overflow.
            if (is_idle := self.shares < 1e-100).any():
                is_idle = levels.spread(is_idle)
                self.terms = self.terms._map(lambda part: np.where(is_idle, 0.0, part))

    def _mean(self, values: Any) -> Array:
        """Average rows' values over the posterior of their groups' effects."""
        return np.einsum(
            "k...,k...->...", self._row_shares, np.broadcast_to(values, self._row_shares.shape)
        )

    def scores(self) -> RowScores:
        conditional, whitening, spread = self.conditional, self.whitening, self.groups.levels.spread
        # Both of these vanish as the rule becomes exact, and its nodes cease to matter.
        pulls = self.shares * (np.array(conditional.effect_scores(self.terms)) - self.effects)
        by_scale = np.einsum("ik...,jk...->ij...", times(whitening, pulls), self.nodes)
        for i, j in np.ndindex(by_scale.shape[:2]):
            by_scale[i, j] = by_scale[j, i] if j < i else by_scale[i, j] + (i == j)
        by_information = -0.5 * sandwiched(whitening, by_scale)
        pairs = itertools.combinations_with_replacement(range(len(whitening)), 2)
        moving = conditional.through_modes(
            self.at_modes,
            self.modes,
            {pair: spread(by_information[pair]) for pair in pairs},
            pulls.sum(axis=1),
            lambda x: times(whitening.swapaxes(0, 1), times(whitening, x)),
        )
        return conditional.scores(self.terms, self.effects, self._mean).plus(moving)

    def hessian(self) -> Array:
        conditional, terms, levels = self.conditional, self.terms, self.groups.levels
        scores = conditional.level_totals(levels, terms.grad, self._row_shares.shape)
        for column, values in zip(conditional.columns, self.effects, strict=True):
            for k, x in column.terms.items():
                scores[..., k] = values * levels.total(x * terms.grad[column.variable])
        scores -= np.einsum("k...,k...a->...a", self.shares, scores)
        scores *= np.sqrt(self.shares)[..., None]
        variance = (scores.swapaxes(-1, -2) @ scores).sum(axis=0)
        return conditional.hessian(terms, self.effects, self._mean) + variance


class QuadratureLikelihood(GroupedLikelihood):
    """The sum of the groups' log integrals, with `n_quad` nodes for each effect.

    Unless the rule `is_accurate`, Louis's identity is not that sum's own Hessian.
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        blocks: Sequence[GroupedBlock],
        n_quad: int,
        is_accurate: bool,
    ) -> None:
        super().__init__(likelihood, blocks)
        self.n_quad, self.is_accurate = n_quad, is_accurate
        self.width = sum(block.width for block in blocks)

    def _of(self, likelihood: RowLikelihood, blocks: Sequence[GroupedBlock]) -> GroupedLikelihood:
        return QuadratureLikelihood(likelihood, blocks, self.n_quad, self.is_accurate)

    @cached_property
    def _parts(self) -> list[_Groups]:
        codes = self.blocks[0].codes
        order, ends = np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()
        step = max(_CELLS // (2 * self.n_quad) ** self.width, _FEWEST_ROWS)
        cuts = np.unique(ends[np.searchsorted(ends, np.arange(step, len(codes) - step // 2, step))])
        parts = np.split(order, cuts[cuts < len(codes)])
        return [_Groups(self.likelihood, self.blocks, rows) for rows in parts]

    def with_nodes(self, n_quad: int) -> QuadratureLikelihood:
        """Give the objective with another rule. It shares the sorted rows and the last modes."""
        other = QuadratureLikelihood(self.likelihood, self.blocks, n_quad, self.is_accurate)
        other._parts = self._parts
        return other

    def derivatives(
        self,
        point: Array,
        *,
        order: int = 2,
        held: Array | None = None,
        members: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        totals = empty_derivatives(point, order)
        chunk = max(_CELLS // (len(self._parts[0].rows) * self.n_quad**self.width), 1)

        def sums(points: Array, groups: _Groups) -> list[Array]:
            integral = _Integral(groups, self.n_quad, points, order, held)
            gradient = [integral.conditional.gradient(integral.scores())] if order else []
            return [integral.value, *gradient, *([integral.hessian()] if order > 1 else [])]

        for part in batches(point, chunk):
            for found in map_blocks(partial(sums, point[part]), self._parts):
                for total, own in zip(totals, found, strict=False):
                    total[part] += own
        return self._penalised(point, totals, order, held)

    def exact_hessian(self, point: Array, hessian: Array) -> Array:
        if self.is_accurate:
            return hessian

        def gradient(x: Array) -> Array:
            return self.derivatives(x, order=1)[1]

        exact = differenced(gradient, point, gradient(point), hessian, range(len(point)))
        return exact if np.isfinite(exact).all() else hessian

    def shifts(self, point: Array) -> dict[str, Array]:
        shifts = {block.parameter: np.empty(len(self.rows)) for block in self.blocks}
        for groups in self._parts:
            conditional = Conditional(groups.likelihood, groups.columns, point)
            for name, values in conditional.shifts(groups.modes(conditional)).items():
                shifts[name][groups.rows] = values
        return shifts

    def row_scores(self, point: Array) -> Array:
        scores = np.empty((len(self.rows), len(point)))
        for groups in self._parts:
            integral = _Integral(groups, self.n_quad, point, 1, None)
            scores[groups.rows] = integral.conditional.by_row(integral.scores())
        return scores

    def completed(self, estimate: Estimate, point: Array, cov_factor: Array) -> Estimate:
        modes = np.zeros((self.width, self.blocks[0].n_levels))
        for groups in self._parts:
            modes[:, groups.codes] = groups.last_modes
        laplace = LaplaceLikelihood(self.likelihood, self.blocks)
        laplace.remember(point, laplace.layout.join(modes))
        effects = replace(laplace.effects(point, cov_factor), n_quad=self.n_quad)
        return with_singular_covariances(self, replace(estimate, effects=effects), point)
