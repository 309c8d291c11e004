"""The rows' log-likelihood given the effects of their groups, and its derivatives.

The effects are standardised. Column c of them adds ``loading[c] * u[c][level]`` to a predictor,
and a loading is linear in the variance coordinates. Effects are a list by column, of arrays whose
last axis is the level. Axes before that are quadrature nodes, and then the members of a batch.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dlreg._likelihood.coordinates import Coordinates, coordinate_of
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array, Jet, Number

Effects = Sequence[Array] | Array
# Third derivatives are central differences of jets, over this share of a row's standard error.
_STEP = 2e-4


class Levels:
    """Sums over the rows of each level. Arrays with leading axes need the rows sorted by level."""

    def __init__(self, codes: Array, count: int, is_sorted: bool) -> None:
        self.codes, self.count = codes, count
        self._sizes = np.bincount(codes, minlength=count) if is_sorted else None
        self._starts = None if self._sizes is None else self._sizes.cumsum() - self._sizes

    def spread(self, values: Array) -> Array:
        """Give each row its level's value."""
        if self._sizes is None:
            return values.take(self.codes, axis=-1)
        return values.repeat(self._sizes, axis=-1)

    def total(self, values: Any) -> Array:
        if np.shape(values)[-1:] != self.codes.shape:
            values = values + np.zeros(len(self.codes))
        if self._starts is None:
            return np.bincount(self.codes, values, self.count)
        return np.add.reduceat(values, self._starts, axis=-1)

    def totals_times(self, values: Array, columns: Array) -> Array:
        """Sum `values` times each of the `columns`, which become the last axis."""
        if values.ndim == 1:
            return np.stack([self.total(values * column) for column in columns], axis=-1)
        layers, rows = values.size // len(self.codes), len(self.codes)
        places = self.codes[:, None] + self.count * np.arange(layers)
        entries = (
            values.reshape(layers, rows).T.ravel(),
            places.ravel(),
            np.arange(rows + 1) * layers,
        )
        totals = sparse.csc_matrix(entries, (layers * self.count, rows)) @ columns.T
        return totals.reshape(*values.shape[:-1], self.count, len(columns))


@dataclass(frozen=True, eq=False)
class EffectColumn:
    """Its loading is `constant`, plus each coordinate in `terms` times that one's row values."""

    block: int
    parameter: str
    variable: int
    levels: Levels
    constant: Any
    terms: Mapping[int, Any]


def effect_columns(
    coordinates: Coordinates, blocks: Sequence[GroupedBlock], is_sorted: bool = False
) -> list[EffectColumn]:
    """List the columns of all blocks."""
    columns = []
    levels = {b.group: Levels(b.codes, b.n_levels, is_sorted) for b in blocks}
    for number, block in enumerate(blocks):
        place = number, block.parameter, coordinates.effect_variables[block.parameter]
        if not block.is_random:
            columns.append(EffectColumn(*place, levels[block.group], 1.0, {}))
            continue
        variances, span = coordinates.variances[number], coordinates.variance_spans[number]
        whitened = (
            (block.matrix if block.matrix.strides[0] else block.matrix[0]) @ variances.mix
        ).T
        fixed = variances.factor(np.zeros(span.stop - span.start))
        for j in range(block.width):
            entries = enumerate(variances.entries, span.start)
            terms = {index: whitened[row] for index, (row, column) in entries if column == j}
            constant = fixed[j, j] * whitened[j] if fixed[j, j] else 0.0
            columns.append(EffectColumn(*place, levels[block.group], constant, terms))
    return columns


class RowScores(NamedTuple):
    """Each row's part of a gradient: by jet variable, and by variance coordinate."""

    slopes: dict[int, Any]
    variances: dict[int, Any]

    def plus(self, other: RowScores) -> RowScores:
        return RowScores(
            *(
                {k: a.get(k, 0.0) + b.get(k, 0.0) for k in {**a, **b}}
                for a, b in zip(self, other, strict=True)
            )
        )


def second(terms: Jet, i: int, j: int) -> Any:
    """Give a jet's second derivative by two of its variables."""
    return (terms.hess or {}).get((i, j) if i <= j else (j, i), 0.0)


def _same(values: Any) -> Any:
    return values


class Conditional:
    """The rows at one point, or a batch of points, as a function of the effects."""

    def __init__(
        self,
        likelihood: RowLikelihood,
        columns: Sequence[EffectColumn],
        point: Array,
        held: Array | None = None,
    ) -> None:
        self.likelihood, self.columns, self.point, self.held = likelihood, columns, point, held
        self.loadings = [
            sum((x * coordinate_of(point, k) for k, x in c.terms.items()), c.constant)
            for c in columns
        ]
        self._predictors: dict[int, Any] = {}

    def shifts(self, effects: Effects) -> dict[str, Array]:
        """Give what the effects add to each row, by parameter."""
        shifts: dict[str, Array] = {}
        for column, loading, values in zip(self.columns, self.loadings, effects, strict=True):
            if np.shape(loading)[-1:] in ((), (1,)):
                part = column.levels.spread(loading * values)
            else:
                part = loading * column.levels.spread(values)
            name = column.parameter
            shifts[name] = shifts[name] + part if name in shifts else part
        return shifts

    def terms(self, shifts: Mapping[str, Array], order: int, effects_only: bool = False) -> Any:
        """Give the rows' weighted log-probabilities, as a jet of this order."""
        own = 0 if effects_only else order
        if own not in self._predictors:
            self._predictors[own] = self.likelihood.predictors(self.point, own, self.held)
        return self.likelihood.row_terms(self._predictors[own], shifts, order)

    def effect_scores(self, terms: Jet) -> list[Array]:
        """Differentiate the sum of the terms by the effects."""
        return [
            column.levels.total(loading * terms.grad.get(column.variable, 0.0))
            for column, loading in zip(self.columns, self.loadings, strict=True)
        ]

    def row_information(self, terms: Jet, c: int, d: int) -> Any:
        """Give each row's information on its effects in two columns."""
        curvature = second(terms, self.columns[c].variable, self.columns[d].variable)
        return -self.loadings[c] * self.loadings[d] * curvature

    def scores(self, terms: Jet, effects: Effects, mean: Callable = _same) -> RowScores:
        """Give the score with the effects held, after taking the `mean` over any nodes."""
        variances: dict[int, Any] = {}
        for column, values in zip(self.columns, effects, strict=True):
            if column.terms:
                pull = mean(terms.grad.get(column.variable, 0.0) * column.levels.spread(values))
                variances |= {k: pull * x for k, x in column.terms.items()}
        return RowScores({j: mean(slope) for j, slope in terms.grad.items()}, variances)

    def gradient(self, scores: RowScores) -> Array:
        """Sum the rows' scores, in coordinates."""
        gradient = self.likelihood.summed_scores(scores.slopes, self.point.shape[:-1])
        for k, values in scores.variances.items():
            gradient[..., k] = values.sum(axis=-1)
        return gradient

    def by_row(self, scores: RowScores) -> Array:
        """Give the scores at one point as a matrix of rows by coordinates."""
        matrix = self.likelihood.score_matrix(scores.slopes)
        for k, values in scores.variances.items():
            matrix[:, k] = values
        return matrix

    def hessian(self, terms: Jet, effects: Effects, mean: Callable = _same) -> Array:
        """Give the Hessian with the effects held, after taking the `mean` over any nodes."""
        batch = self.point.shape[:-1]
        curvatures = {pair: mean(part) for pair, part in (terms.hess or {}).items()}
        hessian = self.likelihood.summed_curvatures(curvatures, batch)
        random = [
            (c, c.levels.spread(u)) for c, u in zip(self.columns, effects, strict=True) if c.terms
        ]
        for column, values in random:
            pulls = {j: mean(second(terms, column.variable, j) * values) for j in terms.grad}
            for k, x in column.terms.items():
                line = self.likelihood.summed_scores({j: x * p for j, p in pulls.items()}, batch)
                hessian[..., k, :] += line
                hessian[..., :, k] += line
        for (a, first), (b, other) in itertools.combinations_with_replacement(random, 2):
            both = mean(second(terms, a.variable, b.variable) * first * other)
            for (k, x), (m, y) in itertools.product(a.terms.items(), b.terms.items()):
                hessian[..., k, m] = hessian[..., m, k] = (both * x * y).sum(axis=-1)
        return hessian

    def level_totals(self, levels: Levels, slopes: Mapping[int, Any], shape: tuple) -> Array:
        """Sum slopes by jet variable over each level's rows. The last axis is the coordinate."""
        totals = np.zeros((*shape[:-1], levels.count, self.point.shape[-1]))
        for j, (variable, columns) in enumerate(self.likelihood.variable_columns):
            if j in slopes:
                values = np.broadcast_to(slopes[j], shape)
                if columns is None:
                    totals[..., variable.span.start] = levels.total(values)
                else:
                    totals[..., variable.span] = levels.totals_times(values, columns.dense())
        return totals

    def mixed_derivatives(self, terms: Jet, effects: Effects) -> Array:
        """Differentiate `effect_scores` by the coordinates, at one point. Effects are rows."""
        parts = []
        for column, loading in zip(self.columns, self.loadings, strict=True):
            slopes = {j: loading * second(terms, column.variable, j) for j in terms.grad}
            part = self.level_totals(column.levels, slopes, terms.shape)
            for other, values in zip(self.columns, effects, strict=True):
                for k, x in other.terms.items():
                    rows = slopes[other.variable] * other.levels.spread(values)
                    own = terms.grad[column.variable] if other is column else 0.0
                    part[:, k] = column.levels.total(x * (rows + own))
            parts.append(part)
        return np.vstack(parts)

    def through_modes(
        self,
        terms: Jet,
        modes: Effects,
        by_information: Mapping[tuple[int, int], Any],
        by_modes: Sequence[Any],
        solve: Callable[[list[Array]], Effects],
    ) -> RowScores:
        """Differentiate a function of the modes and of their information H by the coordinates.

        Its differential is ``by_modes . d(modes) + trace(B dH)``, and `by_information` has B's
        entries in each row, for columns c <= d. The modes move by the implicit function theorem,
        which takes one `solve` with H. `terms` is the jet at the modes.
        """
        columns, loadings, count = self.columns, self.loadings, len(self.columns)
        # Row by row, B times the loadings, summed over the columns that share a variable.
        pulled: list[dict[int, Any]] = [{} for _ in columns]
        weights: dict[tuple[int, int], Any] = {}
        for c, d in itertools.product(range(count), repeat=2):
            v, part = columns[d].variable, by_information[min(c, d), max(c, d)] * loadings[d]
            pulled[c][v] = pulled[c].get(v, 0.0) + part
        for column, loading, parts in zip(columns, loadings, pulled, strict=True):
            for v, part in parts.items():
                weights[column.variable, v] = (
                    weights.get((column.variable, v), 0.0) + loading * part
                )
        slopes = self._third_derivatives(terms, self.shifts(modes), weights)
        pulls = [
            pull + column.levels.total(loading * slopes[column.variable])
            for pull, column, loading in zip(by_modes, columns, loadings, strict=True)
        ]
        moves = solve(pulls)
        slopes = RowScores(slopes, {}).plus(self.change_of_scores(terms, moves)).slopes
        variances: dict[int, Any] = {}
        for column, mode, move, parts in zip(columns, modes, moves, pulled, strict=True):
            if column.terms:
                v, spread = column.variable, column.levels.spread
                rows = slopes[v] * spread(mode) + terms.grad[v] * spread(move)
                rows = rows - 2 * sum(second(terms, v, w) * part for w, part in parts.items())
                variances |= {k: rows * x for k, x in column.terms.items()}
        return RowScores(slopes, variances)

    def change_of_scores(self, terms: Jet, moves: Effects) -> RowScores:
        """Give the first-order change in the slopes when the effects move."""
        variables = self.likelihood.coordinates.effect_variables
        shifts = self.shifts(moves).items()
        slopes = {j: sum(x * second(terms, variables[n], j) for n, x in shifts) for j in terms.grad}
        return RowScores(slopes, {})

    def _third_derivatives(
        self, terms: Jet, shifts: Mapping[str, Array], weights: Mapping[tuple[int, int], Any]
    ) -> dict[int, Any]:
        """Differentiate minus the weighted sum of second derivatives by each jet variable."""
        slopes: dict[int, Number] = dict.fromkeys(terms.grad, 0.0)
        for name, shift in shifts.items():
            v = self.likelihood.coordinates.effect_variables[name]
            step = _STEP / np.sqrt(1 + np.abs(second(terms, v, v)))
            above, below = (self.terms({**shifts, name: shift + x}, 2) for x in (step, -step))
            for w in (w for first, w in weights if first == v):
                share = weights[v, w] / (2 * step)
                for j in slopes:
                    slopes[j] = slopes[j] - share * (second(above, w, j) - second(below, w, j))
        return slopes
