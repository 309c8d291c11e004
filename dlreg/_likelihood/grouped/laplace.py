"""Laplace's approximation to the integral over the effects of any groupings.

It is h(u) - log det(H) / 2, where h is the rows' log-likelihood less |u|^2 / 2, u its mode, and H
minus its Hessian in u. The constants of the normal density and of the approximation cancel.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.grouped.base import differenced
from dlreg._likelihood.grouped.conditional import Conditional, RowScores
from dlreg._likelihood.grouped.effects import GroupEffects
from dlreg._likelihood.grouped.modal import ModalLikelihood, Modes
from dlreg._likelihood.grouped.singular import with_singular_covariances
from dlreg._numerics.jets import Array

# Other modes are sought from these standardised effects, and count if they change llf by this.
_STARTS, _SAME_MODE = (-2.0, 0.0, 2.0), 0.01


class LaplaceLikelihood(ModalLikelihood):
    """Its gradient is exact. The log determinant's curvature comes from differences of that."""

    def _scores(self, modes: Modes) -> RowScores:
        own = modes.conditional.scores(modes.terms, modes.columns)
        return own.plus(modes.half_log_determinant_scores())

    def _at_modes(self, modes: Modes, order: int) -> tuple[float, Any, Any]:
        value = modes.value - 0.5 * modes.solver.log_determinant
        if order == 0:
            return value, None, None
        gradient = modes.conditional.gradient(self._scores(modes))
        if order == 1:
            return value, gradient, None
        # The determinant hardly bends along the slopes, so only `exact_hessian` pays for those.
        coordinates, held = self.coordinates, modes.conditional.held
        spans = coordinates.variance_spans
        bent = [*coordinates.levels.values(), *(k for s in spans for k in range(s.start, s.stop))]
        return (
            value,
            gradient,
            self._hessian(modes, gradient, [k for k in bent if held is None or not held[k]]),
        )

    def _hessian(self, modes: Modes, gradient: Array, indices: Any) -> Array:
        """Give the Hessian, with the determinant's part in the rows and columns of `indices`."""
        point, held = modes.conditional.point, modes.conditional.held

        def gradient_near(moved: Array) -> Array:
            # The modes' first-order change is as accurate as the difference itself.
            conditional = Conditional(self.likelihood, self._columns, moved, held)
            effects = modes.effects + modes.sensitivity @ (moved - point)
            near = self._evaluated(conditional, effects, is_whole=True)
            return moved * np.nan if near is None else conditional.gradient(self._scores(near))

        return differenced(gradient_near, point, gradient, modes.profiled_hessian(), indices)

    def exact_hessian(self, point: Array, hessian: Array) -> Array:
        try:
            modes = self.modes(point, 2)
        except np.linalg.LinAlgError:
            return hessian
        gradient = modes.conditional.gradient(self._scores(modes))
        exact = self._hessian(modes, gradient, range(self.coordinates.continuous))
        exact = self._penalised(point, (0.0, gradient, exact), 2)[2]
        return exact if np.isfinite(exact).all() else hessian

    def row_scores(self, point: Array) -> Array:
        modes = self.modes(point, 1)
        return modes.conditional.by_row(self._scores(modes))

    def completed(self, estimate: Estimate, point: Array, cov_factor: Array) -> Estimate:
        effects = self.effects(point, cov_factor)
        if self.coordinates.structure.parts:
            effects = replace(effects, integration_error=self._spread_over_modes(point))
        return with_singular_covariances(self, replace(estimate, effects=effects), point)

    def _spread_over_modes(self, point: Array) -> float:
        """Give how far the value differs between the effects' modes, if there are several.

        A group of zeros may owe them to a zero part or to its own effect, and likewise for a cure.
        """
        own = self.modes(point, 0)
        starts = (np.full(self.layout.size, u) for u in _STARTS)
        found = [own, *(self._maximised(own.conditional, start, False) for start in starts)]
        spread = np.ptp([self._at_modes(modes, 0)[0] for modes in found if modes is not None])
        return float(spread) if spread > _SAME_MODE else 0.0

    def effects(self, point: Array, cov_factor: Array) -> GroupEffects:
        """Put the conditional modes, and their derivatives, on the link scale."""
        coordinates, modes = self.coordinates, self.modes(point, 2)
        places = iter(self.layout.split(np.arange(self.layout.size)))
        values, loadings, factors, positions = [], [], [], []
        for block, variances, span in zip(
            self.blocks, coordinates.variances, coordinates.variance_spans, strict=True
        ):
            own = np.column_stack([next(places) for _ in range(block.width)])
            unit, of_unit = coordinates.effect_unit(point, block.parameter)
            root = variances.mix @ variances.factor(point[span])
            standard, factor = modes.effects[own], unit * root
            slopes = factor @ modes.sensitivity[own] + (standard @ root.T)[..., None] * of_unit
            for k, (i, j) in enumerate(variances.entries, span.start):
                slopes[..., k] += unit * np.outer(standard[:, j], variances.mix[:, i])
            values.append(standard @ factor.T)
            loadings.append(slopes.reshape(own.size, -1) @ cov_factor)
            factors.append(factor)
            positions.append(own.ravel())
        parts = tuple(values), np.vstack(loadings), tuple(factors), np.concatenate(positions)
        return GroupEffects(*parts, modes.solver.matrix, n_quad=1)
