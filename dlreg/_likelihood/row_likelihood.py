"""The log-likelihood of weighted intervals, with its exact score and Hessian."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dlreg._likelihood.basis import Basis, Columns, SparseColumns
from dlreg._likelihood.coordinates import Coordinates, JetVariable
from dlreg._likelihood.objective import Objective, batches, empty_derivatives
from dlreg._likelihood.observations import Observations, random_rows, weighted_sample
from dlreg._likelihood.threads import map_blocks
from dlreg._numerics.jets import Array, Jet, Number, value_of, variable
from dlreg.families._law import Cells, Law

# Rows, times members of a batch, whose intermediate arrays stay in the processor's cache.
BLOCK = 8192
# Up to this many rows, the logarithms of the counts are kept between evaluations.
_KEPT_ROWS = 2**18
# With more rows, blocks are long enough that threads gain. Their size never depends on the number
# of threads, so neither does the rounding.
_LARGE_BLOCK = 32768
# The weights, for each row, of the log barrier at the edge of a joint range, first to last.
BARRIERS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9)


class Block:
    """Some rows, ready to be evaluated."""

    def __init__(self, rows: Observations, columns: list[Any], where: slice) -> None:
        self.rows, self.cells = rows, Cells(rows.lower, rows.upper)
        self.columns, self.where = columns, where


class Predictors(NamedTuple):
    """A point, with each predictor's level and unit as jets of some order."""

    point: Array
    order: int
    integer: Any
    affine: Mapping[str, tuple[Number, Number | None]]


def _columns(columns: Any, centred: bool) -> Columns:
    if not centred:
        return columns
    if isinstance(columns, SparseColumns):
        return SparseColumns(columns.raw, columns.mix[:, 1:])
    return Columns(columns.array[1:])


class RowLikelihood(Objective):
    """The sum of independent rows' weighted log-probabilities.

    `effects` has the effect of each row's groups, by parameter, if those are held at known values.
    """

    barrier = 0.0

    def __init__(
        self,
        coordinates: Coordinates,
        bases: Mapping[str, Basis],
        rows: Observations,
        effects: Mapping[str, Array] | None = None,
    ) -> None:
        self.coordinates, self.bases, self.rows = coordinates, bases, rows
        self.effects = effects or {}
        is_sparse = any(isinstance(basis.columns, SparseColumns) for basis in bases.values())
        # A sparse block pays for mixing its Hessian, so there are few of them.
        most = 32 * BLOCK if is_sparse else BLOCK if len(rows) <= _KEPT_ROWS else _LARGE_BLOCK
        self._step = -(-len(rows) // -(-len(rows) // most))
        self._starts = range(0, len(rows), self._step)

    def row_likelihood(self, point: Array) -> RowLikelihood:
        return self

    def take(self, rows: Any, weights: Array | None) -> RowLikelihood:
        """Give the likelihood of some rows with new weights, in the same coordinates."""
        bases = {name: basis.take(rows) for name, basis in self.bases.items()}
        taken = replace(self.rows.take(rows), weights=weights)
        effects = {name: effect[rows] for name, effect in self.effects.items()}
        return RowLikelihood(self.coordinates, bases, taken, effects)

    def subsample(self, size: int) -> RowLikelihood:
        if self.rows.weights is None:
            return self.take(random_rows(len(self.rows), size), None)
        return self.take(*weighted_sample(self.rows.weights, size))

    def reduced(self, point: Array) -> tuple[RowLikelihood, Array]:
        bases, lifts, end = {}, [], 0
        identity = np.eye(self.coordinates.size)
        for name, basis in self.bases.items():
            where = self.coordinates.slices[name]
            mix = np.eye(basis.size)
            if basis.columns is not None and basis.size > 2:
                first = int(basis.has_constant)
                slopes = point[where][first:] + 1e-100
                direction = np.r_[np.zeros(first), slopes / np.linalg.norm(slopes)]
                mix = np.column_stack([mix[:, :first], direction])
                basis = basis.mixed(mix)
            bases[name], end = basis, where.stop
            lifts.append(identity[:, where] @ mix)
        is_same = all(basis is self.bases[name] for name, basis in bases.items())
        coordinates = self.coordinates if is_same else self.coordinates.over(bases)
        likelihood = RowLikelihood(coordinates, bases, self.rows, self.effects)
        return likelihood, np.hstack([*lifts, identity[:, end:]])

    def with_barrier(self, weight: float) -> RowLikelihood:
        self._kept  # noqa: B018  (so that the copies share the blocks)
        penalised = copy.copy(self)
        penalised.barrier = weight
        return penalised

    @cached_property
    def variable_columns(self) -> list[tuple[JetVariable, Any]]:
        """Each jet variable with its design columns, or None if it is a scalar."""
        return [
            (v, None if v.is_scalar else _columns(self.bases[v.name].columns, v.is_centred))
            for v in self.coordinates.variables
        ]

    @cached_property
    def _kept(self) -> list[Block] | None:
        is_small = len(self.rows) <= _KEPT_ROWS
        return [self._make_block(start) for start in self._starts] if is_small else None

    def _make_block(self, start: int) -> Block:
        where, columns = slice(start, start + self._step), [c for _, c in self.variable_columns]
        if self._step == len(self.rows):
            return Block(self.rows, columns, where)
        return Block(self.rows.take(where), [c and c.take(where) for c in columns], where)

    def block(self, start: int, members: Array | None = None) -> Block:
        """Give some rows of these members of a batch, which here are the same for all."""
        return self._make_block(start) if self._kept is None else self._kept[start // self._step]

    def predictors(self, point: Array, order: int = 0, held: Array | None = None) -> Predictors:
        """Compute what all rows share. Scalar variables that are `held` get no derivatives."""
        coordinates, integer = self.coordinates, self.coordinates.integer(point)
        affine = coordinates.affine(coordinates.scalars(point, order, held), integer)
        return Predictors(point, order, integer, affine)

    def _law(
        self, block: Block, shared: Predictors, effects: Mapping[str, Array], effect_order: int
    ) -> tuple[dict[str, Number], Law]:
        """Give a block's working values and law. The effects are jets of `effect_order`."""
        coordinates, structure, rows = self.coordinates, self.coordinates.structure, block.rows
        shifts = {coordinates.effect_variables[n]: x[..., block.where] for n, x in effects.items()}
        predictors = {name: level for name, (level, _) in shared.affine.items()}

        def add(name: str, eta: Number, is_scaled: bool = True) -> None:
            factor = shared.affine[name][1] if is_scaled and name in shared.affine else None
            eta = eta if factor is None else eta * factor
            predictors[name] = eta + predictors[name] if name in predictors else eta

        for index, (v, columns) in enumerate(
            zip(coordinates.variables, block.columns, strict=True)
        ):
            if columns is not None:
                eta = columns.times(shared.point[..., v.span])
                if index in shifts:
                    add(v.name, variable(eta + shifts.pop(index), index, effect_order))
                else:
                    add(v.name, variable(eta, index, shared.order))
        for name in effects:
            if (index := coordinates.effect_variables[name]) in shifts:
                eta = variable(shifts[index], index, effect_order)
                add(name, eta, coordinates.scales_effects(name))
        for name in structure.links:
            predictors.setdefault(name, np.float64(0.0))
        for name, offset in rows.offsets.items():
            predictors[name] = predictors[name] + offset
        values = structure.working(predictors, shared.integer)
        return values, structure.law(values, rows.exposure, rows.first, rows.end)

    def laws(self, point: Array, order: int = 0) -> Iterator[tuple[Block, dict[str, Number], Law]]:
        """Yield each block with its working values and law, as jets."""
        shared = self.predictors(point, order)
        for block in map(self.block, self._starts):
            yield block, *self._law(block, shared, self.effects, order)

    def _terms(
        self, block: Block, shared: Predictors, effects: Mapping[str, Array], effect_order: int
    ) -> Number:
        values, law = self._law(block, shared, effects, effect_order)
        terms = law.log_prob(block.cells)
        if self.barrier:
            terms = (
                terms + self.coordinates.structure.family.bind(values).log_mass(0.0) * self.barrier
            )
        return terms

    def row_terms(
        self, shared: Predictors, effects: Mapping[str, Array], order: int, weighted: bool = True
    ) -> Any:
        """Give all rows' log-probabilities under some `effects`, as a jet of `order` in those."""

        def of_block(start: int) -> Number:
            block = self.block(start)
            terms = self._terms(block, shared, effects, order)
            if weighted and block.rows.weights is not None:
                return terms * block.rows.weights
            return terms

        if len(self._starts) == 1:
            return of_block(0)
        whole: dict[Any, Array] = {}
        for start, terms in zip(self._starts, map_blocks(of_block, self._starts), strict=True):
            parts: dict[Any, Any] = {None: value_of(terms)}
            if type(terms) is Jet:
                parts |= terms.grad | (terms.hess or {})
            for key, part in parts.items():
                if key not in whole:
                    whole[key] = np.zeros((*parts[None].shape[:-1], len(self.rows)))
                whole[key][..., start : start + self._step] = part
        if len(whole) == 1:
            return whole[None]
        grad = {key: x for key, x in whole.items() if isinstance(key, int)}
        hess = {key: x for key, x in whole.items() if isinstance(key, tuple)}
        return Jet(whole[None], grad, hess if order > 1 else None)

    def derivatives(
        self,
        point: Array,
        *,
        order: int = 2,
        held: Array | None = None,
        members: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        def sums(shared: Predictors, chosen: Array | None, start: int) -> tuple:
            block = self.block(start, chosen)
            terms, batch = self._terms(block, shared, self.effects, order), shared.point.shape[:-1]
            summing = _Sums(
                self.coordinates, block.columns, (*batch, len(block.rows)), block.rows.weights
            )
            grad, hess = (terms.grad, terms.hess or {}) if type(terms) is Jet else ({}, {})
            return (
                summing.total(value_of(terms)),
                summing.score(grad) if order else None,
                summing.hessian(hess) if order > 1 else None,
            )

        totals = empty_derivatives(point, order)
        for part in batches(
            point, max(1, (BLOCK if order else 2 * BLOCK) // self._step), members is None
        ):
            shared = self.predictors(point[part], order, held)
            of_block = partial(sums, shared, None if members is None else members[part])
            for found in map_blocks(of_block, self._starts):
                for total, own in zip(totals[: order + 1], found, strict=False):
                    total[part] += own
        return self._penalised(point, totals, order, held)

    def _sums(self, batch: tuple[int, ...], where: slice = slice(None)) -> _Sums:
        columns = [c and c.take(where) for _, c in self.variable_columns]
        return _Sums(self.coordinates, columns, (*batch, len(self.rows.lower[where])), None)

    def summed_scores(self, slopes: Mapping[int, Any], batch: tuple[int, ...]) -> Array:
        """Sum rows' weighted first derivatives by the jet variables, in coordinates."""
        return self._sums(batch).score(slopes)

    def summed_curvatures(self, parts: Mapping[tuple[int, int], Any], batch: tuple) -> Array:
        """Sum rows' weighted second derivatives by the jet variables, in coordinates."""
        if len(self._starts) == 1:
            return self._sums(batch).hessian(parts)

        def of_block(start: int) -> Array:
            where = slice(start, start + self._step)
            return self._sums(batch, where).hessian({k: x[..., where] for k, x in parts.items()})

        return np.sum(list(map_blocks(of_block, self._starts)), axis=0)

    def score_matrix(self, slopes: Mapping[int, Any]) -> Array:
        """Turn rows' derivatives by the jet variables into a matrix of rows by coordinates."""
        scores = np.zeros((len(self.rows), self.coordinates.size), order="F")
        for index, (v, columns) in enumerate(self.variable_columns):
            if index in slopes:
                scores.T[v.span] = (
                    slopes[index] if columns is None else columns.dense() * slopes[index]
                )
        return scores


class _Sums(NamedTuple):
    """Sums the derivatives of some rows against their design columns."""

    coordinates: Coordinates
    columns: list[Any]
    shape: tuple[int, ...]
    weights: Array | None

    def _weighted(self, part: Any) -> Array:
        part = part if self.weights is None else part * self.weights
        return (
            part if getattr(part, "shape", ()) == self.shape else np.broadcast_to(part, self.shape)
        )

    def total(self, part: Any) -> Array:
        return np.add.reduce(self._weighted(part), axis=-1)

    def _against(self, part: Any, columns: Columns | None) -> Array:
        return (
            self.total(part)[..., None]
            if columns is None
            else columns.against(self._weighted(part))
        )

    def score(self, slopes: Mapping[int, Any]) -> Array:
        score = np.zeros((*self.shape[:-1], self.coordinates.size))
        for i, part in slopes.items():
            if i < len(self.columns):  # any later variable is an effect, and has no coordinate
                score[..., self.coordinates.variables[i].span] = self._against(
                    part, self.columns[i]
                )
        return score

    def hessian(self, curvatures: Mapping[tuple[int, int], Any]) -> Array:
        variables, columns, size = self.coordinates.variables, self.columns, self.coordinates.size
        hessian = np.zeros((*self.shape[:-1], size, size))
        for (i, j), part in curvatures.items():
            if j >= len(columns):
                continue
            if columns[j] is None:
                entries = self._against(part, columns[i])[..., None]
            elif columns[i] is None:
                entries = self._against(part, columns[j])[..., None, :]
            else:
                entries = columns[i].gram(columns[j], self._weighted(part))
            hessian[..., variables[i].span, variables[j].span] = entries
            if i != j:
                hessian[..., variables[j].span, variables[i].span] = entries.swapaxes(-1, -2)
        return hessian
