"""The log-likelihood of weighted intervals, with its exact score and Hessian."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._likelihood.basis import Basis, Columns, SparseColumns
from dlreg._likelihood.coordinates import Coordinates
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.observations import Observations, random_rows, weighted_sample
from dlreg._numerics.jets import Array, Jet, Number, value_of, variable
from dlreg.families._law import Cells, Law

# Rows, times members of a batch, whose intermediate arrays stay in the processor's cache.
BLOCK = 8192
# Up to this many rows, the logarithms of the counts are kept between evaluations.
_KEPT_ROWS = 2**18


class Block:
    """Some rows, ready to be evaluated."""

    def __init__(
        self, coordinates: Coordinates, bases: Mapping[str, Basis], rows: Observations
    ) -> None:
        self.rows, self.cells = rows, Cells(rows.lower, rows.upper)
        self.columns: list[Any] = [
            None if v.is_scalar else _columns(bases[v.name].columns, v.is_centred)
            for v in coordinates.variables
        ]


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

    _barrier = 0.0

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
        count = -(-len(rows) // (32 * BLOCK if is_sparse else BLOCK))
        self._step = -(-len(rows) // count)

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
                columns = Columns(np.ascontiguousarray(basis.columns.times(mix.T)))
                basis = Basis(columns, basis.to_coefficients @ mix, basis.has_constant)
            bases[name], end = basis, where.stop
            lifts.append(identity[:, where] @ mix)
        is_same = all(basis is self.bases[name] for name, basis in bases.items())
        coordinates = self.coordinates if is_same else self.coordinates.over(bases)
        likelihood = RowLikelihood(coordinates, bases, self.rows, self.effects)
        return likelihood, np.hstack([*lifts, identity[:, end:]])

    def with_barrier(self, weight: float) -> RowLikelihood:
        self._kept  # noqa: B018  (so that the copies share the blocks)
        penalised = copy.copy(self)
        penalised._barrier = weight
        return penalised

    @cached_property
    def _kept(self) -> list[Block] | None:
        return list(self._make_blocks()) if len(self.rows) <= _KEPT_ROWS else None

    def _make_blocks(self) -> Iterator[Block]:
        if self._step == len(self.rows):
            yield Block(self.coordinates, self.bases, self.rows)
            return
        for start in range(0, len(self.rows), self._step):
            part = slice(start, start + self._step)
            bases = {name: basis.take(part) for name, basis in self.bases.items()}
            yield Block(self.coordinates, bases, self.rows.take(part))

    def blocks(self, members: Array | None = None) -> Iterator[Block]:
        """Yield the rows of these members of a batch, which here are the same for all."""
        return self._make_blocks() if self._kept is None else iter(self._kept)

    def laws(
        self, point: Array, order: int = 0, held: Array | None = None, members: Array | None = None
    ) -> Iterator[tuple[Block, dict[str, Number], Law]]:
        """Yield each block with its working values and law, as jets."""
        coordinates, structure = self.coordinates, self.coordinates.structure
        integer = coordinates.integer(point)
        affine = coordinates.affine(coordinates.scalars(point, order, held), integer)
        for block in self.blocks(members):
            rows = block.rows
            predictors = {name: level for name, (level, _) in affine.items()}
            for index, (v, columns) in enumerate(
                zip(coordinates.variables, block.columns, strict=True)
            ):
                if columns is not None:
                    eta = variable(columns.times(point[..., v.span]), index, order)
                    if v.name in affine:
                        level, factor = affine[v.name]
                        eta = (eta if factor is None else eta * factor) + level
                    predictors[v.name] = eta
            for name in structure.links:
                predictors.setdefault(name, np.float64(0.0))
            for name, offset in rows.offsets.items():
                predictors[name] = predictors[name] + offset
            values = structure.working(predictors, integer)
            yield block, values, structure.law(values, rows.exposure, rows.first, rows.end)

    def terms(self, point: Array, order: int = 0) -> Iterator[tuple[Block, Number]]:
        """Yield each block with its rows' log-probabilities, unweighted."""
        for block, _, law in self.laws(point, order):
            yield block, law.log_prob(block.cells)

    def derivatives(
        self,
        point: Array,
        *,
        order: int = 2,
        held: Array | None = None,
        members: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        batch, size = point.shape[:-1], point.shape[-1]
        value = np.zeros(batch)
        score = np.zeros((*batch, size * (order > 0)))
        hessian = np.zeros((*batch, size * (order > 1), size * (order > 1)))
        chunk = max(1, (BLOCK if order else 2 * BLOCK) // self._step)
        for start in range(0, len(point), chunk) if batch else [0]:
            # A lone point is evaluated with scalars, which cost far less than tiny arrays.
            part: Any = slice(start, start + chunk) if batch else ...
            if batch and members is None and min(chunk, len(point) - start) == 1:
                part = start
            out = value[part, ...] if batch else value, score[part], hessian[part]
            chosen = None if members is None else members[part]
            for block, values, law in self.laws(point[part], order, held, chosen):
                terms = law.log_prob(block.cells)
                if self._barrier:
                    edge = self.coordinates.structure.family.bind(values).log_mass(0.0)
                    terms = terms + edge * self._barrier
                self._accumulate(block, terms, *out)
        if order > 1:
            for v in self.coordinates.variables:
                stop = v.span.stop
                upper = hessian[..., v.span, stop:]
                hessian[..., stop:, v.span] = upper.swapaxes(-1, -2)
        return value, score, hessian

    def _accumulate(
        self, block: Block, terms: Number, value: Array, score: Array, hessian: Array
    ) -> None:
        weights, variables, columns = block.rows.weights, self.coordinates.variables, block.columns
        shape = (*value.shape, len(block.rows))

        def weighted(part: Any) -> Array:
            part = part if weights is None else part * weights
            return part if getattr(part, "shape", ()) == shape else np.broadcast_to(part, shape)

        def reduced(part: Any, against: Columns | None) -> Array:
            if against is None:
                return np.add.reduce(weighted(part), axis=-1, keepdims=True)
            return against.against(weighted(part))

        value += np.add.reduce(weighted(value_of(terms)), axis=-1)
        if type(terms) is not Jet:
            return
        for i, part in terms.grad.items():
            score[..., variables[i].span] += reduced(part, columns[i])
        for (i, j), part in (terms.hess or {}).items():
            target = hessian[..., variables[i].span, variables[j].span]
            if columns[j] is None:
                target[..., 0] += reduced(part, columns[i])
            elif columns[i] is None:
                target[..., 0, :] += reduced(part, columns[j])
            else:
                target += columns[i].gram(columns[j], weighted(part))
