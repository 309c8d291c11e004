"""The log-likelihood maximised over absorbed effects, and its adjustment for their number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._likelihood.estimate import COX_REID, Estimate
from dlreg._likelihood.grouped.absorbed import AbsorbedFactors
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.grouped.conditional import Conditional, RowScores
from dlreg._likelihood.grouped.effect_layout import EffectLayout
from dlreg._likelihood.grouped.effects import GroupEffects
from dlreg._likelihood.grouped.laplace import LaplaceLikelihood
from dlreg._likelihood.grouped.modal import ModalLikelihood, Modes
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.row_likelihood import BARRIERS, RowLikelihood
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import ascend

_ROWS_FOR_EACH_LEVEL = 20
# First effects are matched again until the last factor's change by less than this log time.
_NEAR, _MOST_SWEEPS = 3.0, 50
# An effect with less information than this, for each of its rows, is running to infinity.
_NO_INFORMATION = 1e-7
# So is a combination of effects whose rows have none, if Newton's next step is still this long.
_STILL_MOVING = 1e-3


class _Absorbing(ModalLikelihood):
    """The effects are free, and span the constant.

    The main basis keeps its constant, so that the coordinates can centre the predictor. Nothing
    depends on that coordinate, so it is read as zero and gets an arbitrary curvature.
    """

    _precision = 0.0

    def __init__(
        self,
        likelihood: RowLikelihood,
        blocks: Sequence[GroupedBlock],
        factors: AbsorbedFactors | None = None,
    ) -> None:
        self.factors = factors or AbsorbedFactors(blocks)
        if likelihood.coordinates.structure.family.has_joint_range and not likelihood.barrier:
            likelihood = likelihood.with_barrier(BARRIERS[-1])
        super().__init__(likelihood, blocks)
        self._level = self.coordinates.levels[self.coordinates.structure.main]

    @cached_property
    def layout(self) -> EffectLayout:
        return self.factors.layout

    @cached_property
    def _diagonal(self) -> Array:
        return self.factors.diagonal(self._is_iterative)

    def subsample(self, size: int) -> Objective:
        # A sample meets most levels of the smaller factors, and must have rows enough for them.
        size = max(size, _ROWS_FOR_EACH_LEVEL * self.layout.pattern.rest_size)
        return self if size > len(self.rows) / 2 else super().subsample(size)

    def _first_effects(self, point: Array) -> Array:
        """Match each level's mean time, one factor after another."""
        coordinates, main = self.coordinates, self.coordinates.structure.main
        unit, columns = coordinates.log_time_unit(point), self.bases[main].columns
        residuals = self.rows.typical_log_times() - self.rows.offsets.get(main, 0.0)
        residuals -= coordinates.log_time_origin
        if columns is not None:
            residuals -= unit * columns.times(point[coordinates.slices[main]])
        effects: list[Any] = [0.0] * len(self._columns)
        for _ in range(_MOST_SWEEPS):
            for c in self.layout.order:
                levels = self._columns[c].levels
                times = np.exp(np.clip(residuals, -300, 300))
                logs = np.log((levels.total(times) + 1e-300) / (levels.total(1.0) + 1e-300))
                residuals -= levels.spread(logs)
                effects[c] = effects[c] + logs / unit
            if np.abs(logs).max() < _NEAR or len(effects) == 1:
                break
        start = self.layout.join(effects)
        if coordinates.structure.family.has_joint_range:
            return self._inside_joint_range(point, start, unit)
        return start

    def _inside_joint_range(self, point: Array, effects: Array, unit: float) -> Array:
        """Shorten all lives until every row is inside the range, and lower the barrier in steps."""
        shorter = np.zeros(self.layout.size)
        shorter[self.layout.spans[0]] = -0.5 / unit
        for weight in (w for w in BARRIERS if w >= self.likelihood.barrier):
            conditional = Conditional(self.likelihood.with_barrier(weight), self._columns, point)
            trials = (effects + count * shorter for count in range(40))
            inside = next((x for x in trials if self._evaluated(conditional, x, False)), effects)
            modes = self._maximised(conditional, inside, False)
            effects = inside if modes is None else modes.effects
        return effects

    def _at_level_zero(self, point: Array) -> Array:
        return np.where(np.arange(len(point)) == self._level, 0.0, point)

    def modes(self, point: Array, order: int, held: Array | None = None) -> Modes:
        return super().modes(self._at_level_zero(point), order, held)

    def shifts(self, point: Array) -> dict[str, Array]:
        return {name: x - point[self._level] for name, x in super().shifts(point).items()}

    def _without_level(self, gradient: Any, hessian: Any) -> tuple[Any, Any]:
        if gradient is not None:
            gradient[self._level] = 0.0
        if hessian is not None:
            hessian[self._level] = hessian[:, self._level] = 0.0
            hessian[self._level, self._level] = -np.e * self.rows.nobs
        return gradient, hessian


class ConcentratedLikelihood(_Absorbing):
    """The profile likelihood over the effects. Its Hessian is a Schur complement."""

    # The last Newton step of the effects is added to the value and gradient, so it may be longer.
    _tolerance = 1e-9

    @property
    def _is_iterative(self) -> bool:
        return self.factors.is_iterative

    def _scores(self, modes: Modes) -> RowScores:
        conditional = modes.conditional
        last_step = conditional.change_of_scores(modes.terms, self.layout.split(modes.step))
        return conditional.scores(modes.terms, modes.columns).plus(last_step)

    def _at_modes(self, modes: Modes, order: int) -> tuple[float, Any, Any]:
        gradient = modes.conditional.gradient(self._scores(modes)) if order else None
        hessian = modes.profiled_hessian() if order > 1 else None
        value = modes.value + 0.5 * float(modes.gradient @ modes.step)
        return value, *self._without_level(gradient, hessian)

    def row_scores(self, point: Array) -> Array:
        modes = self.modes(point, 2)
        scores = self._scores(modes)
        matrix, slope = modes.conditional.by_row(scores), scores.slopes[self._columns[0].variable]
        for block, moves in zip(self.blocks, self.layout.split(modes.sensitivity), strict=True):
            for k in range(len(point)):
                matrix[:, k] += slope * moves[:, k].take(block.codes)
        return matrix

    def completed(self, estimate: Estimate, point: Array, cov_factor: Array) -> Estimate:
        coordinates, point = self.coordinates, self._at_level_zero(point)
        kept = np.arange(cov_factor.shape[1]) != np.argmax(np.abs(cov_factor[self._level]))
        modes = self.modes(point, 2)
        effects = (modes.effects + modes.step)[self.layout.by_column]
        unit, of_unit = coordinates.effect_unit(point, coordinates.structure.main)
        values = unit * effects
        slopes = unit * modes.sensitivity[self.layout.by_column] + np.outer(effects, of_unit)
        intercept, of_intercept = coordinates.absorbed_intercept(point)
        values[: self.blocks[0].n_levels] += intercept
        slopes[: self.blocks[0].n_levels] += of_intercept
        ends = np.cumsum([block.n_levels for block in self.blocks])
        found = GroupEffects(
            tuple(np.split(values[:, None], ends[:-1])),
            slopes @ cov_factor[:, kept],
            (np.array([[unit]]),) * len(self.blocks),
            self.layout.by_column,
            modes.solver.matrix,
            self._is_iterative,
            self.factors.rank,
            tuple(self.factors.components),
        )
        infinite = self._describe_infinite(modes, is_regular=estimate.boundary is None)
        sentences = filter(None, [estimate.boundary, infinite])
        return replace(
            estimate,
            cov_factor=estimate.cov_factor[:, kept],
            effects=found,
            boundary=" ".join(sentences) or None,
        )

    def _describe_infinite(self, modes: Modes, is_regular: bool) -> str | None:
        """Count the levels that are separated, but whose rows could not be dropped."""
        weights = 1.0 if self.rows.weights is None else self.rows.weights
        counts = []
        for c, (block, column) in enumerate(zip(self.blocks, self._columns, strict=True)):
            information = column.levels.total(modes.conditional.row_information(modes.terms, c, c))
            is_flat = np.abs(information) < _NO_INFORMATION * column.levels.total(weights)
            if count := int(is_flat.sum()):
                counts.append(f"{count:,} level{'s' * (count > 1)} of {block.group}")
        if not counts:
            return self._describe_separated(modes) if is_regular else None
        return (
            f"The data put no finite bound on the effects of {' and '.join(counts)}, as when a "
            "level has only the least count that it could have, or only zeros behind a hurdle. "
            "The coefficients hold, but do not report those effects or their rows' predictions."
        )

    def _describe_separated(self, modes: Modes) -> str | None:
        """Count the rows that the effects of several factors separate together."""
        weights = 1.0 if self.rows.weights is None else self.rows.weights
        information = modes.conditional.row_information(modes.terms, 0, 0)
        (moves,) = modes.conditional.shifts(self.layout.split(modes.step)).values()
        runs = (np.abs(information) < _NO_INFORMATION * weights) & (np.abs(moves) > _STILL_MOVING)
        if not runs.any():
            return None
        names = " and ".join(block.group for block in self.blocks)
        return (
            f"The effects of {names} together separate "
            f"{runs.sum():,} rows, which have only zeros or are only censored. So some effects run "
            "to infinity. The coefficients hold, but do not report the effects."
        )


class AdjustedLikelihood(_Absorbing, LaplaceLikelihood):
    """The profile likelihood less half the log determinant of the effects' information.

    That is the adjustment of Cox and Reid (1987), and Laplace's approximation under a flat prior.
    The effects are on the scale of log time, where they are nearly orthogonal to the shapes.
    """

    def _at_modes(self, modes: Modes, order: int) -> tuple[float, Any, Any]:
        value, *derivatives = super()._at_modes(modes, order)
        return value, *self._without_level(*derivatives)

    def _hessian(self, modes: Modes, gradient: Array, indices: Any) -> Array:
        hessian = super()._hessian(modes, gradient, [k for k in indices if k != self._level])
        return self._without_level(None, hessian)[1]

    @cached_property
    def _plain(self) -> ConcentratedLikelihood:
        return ConcentratedLikelihood(self.likelihood, self.blocks, self.factors)

    def completed(self, estimate: Estimate, point: Array, cov_factor: Array) -> Estimate:
        """Keep the shapes, and maximise the likelihood itself over the main coefficients.

        On small counts the adjustment would bias those, which the effects alone hardly do.
        """
        coordinates, plain = self.coordinates, self._plain
        held = np.ones(len(point), dtype=bool)
        held[coordinates.slices[coordinates.structure.main]] = False
        plain.remember(self._at_level_zero(point), self.modes(point, 0).effects)
        end = ascend(lambda x, _: plain.derivatives(x, held=held), point[None], held=held[None])
        params, jacobian = coordinates.coefficients(end.point[0])
        estimate = replace(
            estimate,
            params=params,
            llf=float(end.value[0]),
            converged=estimate.converged and bool(end.gain[0] < 1e-6),
            modes=(float(end.value[0]),),
            cov_factor=np.where(np.isnan(estimate.cov_factor), np.nan, jacobian @ cov_factor),
            estimator=COX_REID,
        )
        return plain.completed(estimate, end.point[0], cov_factor)
