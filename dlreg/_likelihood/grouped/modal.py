"""Objectives that are evaluated at the joint mode of all effects, by sparse linear algebra."""

from __future__ import annotations

import abc
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlreg._likelihood.grouped.base import GroupedLikelihood
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.grouped.conditional import Conditional, RowScores, effect_columns
from dlreg._likelihood.grouped.effect_layout import EffectLayout
from dlreg._likelihood.objective import batches, empty_derivatives
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array, Jet
from dlreg._numerics.schur import Factorisation

_MAX_ITERATIONS = 200
# The first trust radius of the effects, in units of a predictor.
_RADIUS = 2.0
# How many numbers are kept of earlier modes, from the nearest of which the next search starts.
_REMEMBERED = 2**21


@dataclass(eq=False)
class Modes:
    """The penalised log-likelihood at some effects, and the Newton `step` from there."""

    conditional: Conditional
    layout: EffectLayout
    effects: Array
    terms: Jet
    value: float
    gradient: Array
    solver: Factorisation
    is_concave: bool

    @cached_property
    def step(self) -> Array:
        return self.solver.solve(self.gradient)

    @property
    def columns(self) -> list[Array]:
        return self.layout.split(self.effects)

    @cached_property
    def mixed(self) -> Array:
        """The second derivatives by the effects and the coordinates."""
        mixed = np.empty((self.layout.size, len(self.conditional.point)))
        mixed[self.layout.by_column] = self.conditional.mixed_derivatives(self.terms, self.columns)
        return mixed

    @cached_property
    def sensitivity(self) -> Array:
        """The derivatives of the modes by the coordinates."""
        return self.solver.solve(self.mixed)

    def profiled_hessian(self) -> Array:
        """Give the Hessian with the effects maximised out: a Schur complement."""
        return self.conditional.hessian(self.terms, self.columns) + self.mixed.T @ self.sensitivity

    def half_log_determinant_scores(self) -> RowScores:
        """Differentiate minus half the log determinant of the effects' information."""
        layout = self.layout
        inverse = layout.by_row(self.solver.selected_inverse())
        return self.conditional.through_modes(
            self.terms,
            self.columns,
            {pair: -0.5 * entries for pair, entries in inverse.items()},
            [0.0] * len(layout.spans),
            lambda pulls: layout.split(self.solver.solve(layout.join(pulls))),
        )


class _Remembered(NamedTuple):
    point: Array
    effects: Array
    sensitivity: Array | None


class ModalLikelihood(GroupedLikelihood):
    """Finds the effects that maximise the log-likelihood less ``precision * |u|^2 / 2``."""

    _precision = 1.0
    # The search for the modes ends when no effect's Newton step would gain half of this.
    _tolerance = 1e-14

    def __init__(self, likelihood: RowLikelihood, blocks: Sequence[GroupedBlock]) -> None:
        super().__init__(likelihood, blocks)
        self._columns = effect_columns(self.coordinates, blocks)
        count = _REMEMBERED // (self.layout.size * (self.coordinates.size + 1))
        self._memory: deque[_Remembered] = deque(maxlen=min(max(count, 2), 64))

    @cached_property
    def layout(self) -> EffectLayout:
        return EffectLayout(self.blocks)

    @cached_property
    def _diagonal(self) -> Array:
        """What is added to the diagonal of the effects' information."""
        return np.full(self.layout.size, self._precision)

    @property
    def _is_iterative(self) -> bool:
        return False

    def _first_effects(self, point: Array) -> Array:
        return np.zeros(self.layout.size)

    @abc.abstractmethod
    def _at_modes(self, modes: Modes, order: int) -> tuple[float, Any, Any]:
        """Give the objective's value, gradient and Hessian, the last two if `order` asks."""

    def derivatives(
        self,
        point: Array,
        *,
        order: int = 2,
        held: Array | None = None,
        members: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        totals = empty_derivatives(point, order)
        for index in batches(point, 1):
            try:
                found = self._at_modes(self.modes(point[index], order, held), order)
            except np.linalg.LinAlgError:
                found = np.nan, 0.0, 0.0
            for total, own in zip(totals[: order + 1], found, strict=False):
                total[index] = own
        return self._penalised(point, totals, order, held)

    def shifts(self, point: Array) -> dict[str, Array]:
        try:
            modes = self.modes(point, 0)
        except np.linalg.LinAlgError:
            return {}
        return modes.conditional.shifts(self.layout.split(modes.effects + modes.step))

    def remember(self, point: Array, effects: Array, sensitivity: Array | None = None) -> None:
        """Keep modes as a start for nearby points."""
        self._memory.appendleft(_Remembered(point.copy(), effects, sensitivity))

    def modes(self, point: Array, order: int, held: Array | None = None) -> Modes:
        """Find the modes, with jets in all variables if `order` is above 0.

        Raises LinAlgError if the data are impossible at this point, or there is no mode.
        """
        conditional = Conditional(self.likelihood, self._columns, point, held)
        found = None
        if self._memory:
            near = min(self._memory, key=lambda known: np.abs(known.point - point).max())
            start, distance = near.effects, np.abs(near.point - point).max()
            if near.sensitivity is not None and distance < 1:
                start = start + near.sensitivity @ (point - near.point)
            found = self._maximised(conditional, start, order > 0, is_near=distance < 1e-5)
        found = found or self._maximised(conditional, self._first_effects(point), order > 0)
        if found is None:
            raise np.linalg.LinAlgError(
                "The effects of the groups have no maximum at these coefficients. Leave out "
                "start_params, or try a simpler family."
            )
        self.remember(point, found.effects + found.step, found.sensitivity if order > 1 else None)
        return found

    def _evaluated(self, conditional: Conditional, effects: Array, is_whole: bool) -> Modes | None:
        layout = self.layout
        terms = conditional.terms(conditional.shifts(layout.split(effects)), 2, not is_whole)
        value = terms.value.sum() - 0.5 * self._precision * (effects @ effects)
        gradient = layout.join(conditional.effect_scores(terms)) - self._precision * effects
        if not np.isfinite(value + gradient.sum()):
            return None

        def observed(c: int, d: int) -> Any:
            return conditional.row_information(terms, c, d)

        def positive(c: int, d: int) -> Any:
            """Leave out what may be indefinite where the density is not log-concave."""
            own, other = self._columns[c].variable, self._columns[d].variable
            return observed(c, d) * -np.sign(terms.hess[own, own]) if own == other else 0.0

        for information in (observed, positive):
            try:
                solver = Factorisation(
                    layout.summed(information, self._diagonal), self._is_iterative
                )
                parts = effects, terms, value, gradient, solver, information is observed
                modes = Modes(conditional, layout, *parts)
                if np.isfinite(modes.step).all():
                    return modes
            except np.linalg.LinAlgError:
                continue
        return None

    def _maximised(
        self, conditional: Conditional, start: Array, wants_all: bool, is_near: bool = False
    ) -> Modes | None:
        """Run Newton's method on the effects. Only the last pass differentiates by the rest."""
        reaches = [
            np.full(s.stop - s.start, np.abs(x).max())
            for s, x in zip(self.layout.spans, conditional.loadings, strict=True)
        ]
        scale = self.layout.join(reaches) + 1e-300
        is_whole = wants_all and is_near
        modes, radius, stride = self._evaluated(conditional, start, is_whole), _RADIUS, 1.0
        for _ in range(_MAX_ITERATIONS):
            if modes is None:
                return None
            step, gradient = modes.step, modes.gradient
            gain = np.abs(gradient * step).max()
            if gain < self._tolerance + 1e-26 * modes.value**2 or radius < 1e-10:
                if not modes.is_concave or gain > 1e-6:
                    return None
                is_done = is_whole or not wants_all
                return modes if is_done else self._evaluated(conditional, modes.effects, True)
            move = np.clip(stride * step, -radius / scale, radius / scale)
            # Clipping each effect alone is faster than shortening the step, but may point downhill.
            shortened = step * radius / np.abs(step * scale).max(initial=radius)
            if not move @ gradient > 0.1 * (shortened @ gradient):
                move = shortened
            is_last = wants_all and gain < np.sqrt(self._tolerance)
            trial = self._evaluated(conditional, modes.effects + move, is_last)
            length = np.abs(move * scale).max()
            rise = -np.inf if trial is None else trial.value - modes.value
            # Next to the mode, rounding hides the rise.
            if trial is not None and (
                rise > 0 or (gain < 1e-6 and rise > -1e-6 - 1e-12 * abs(modes.value))
            ):
                # On the steep side of an exponential, Newton's steps are all too short.
                stride = 2 * stride if gain > 1 and rise > 0.57 * (step @ gradient) else 1.0
                modes, is_whole, radius = trial, is_last, max(radius, 2 * length)
            else:
                radius, stride = 0.25 * length, 1.0
        return None
