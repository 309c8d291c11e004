"""The log-likelihood of weighted intervals, with its exact score and Hessian."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dlreg._estimation.basis import Basis, Columns, SparseColumns
from dlreg._estimation.chart import Chart
from dlreg._estimation.problem import Observations
from dlreg._numerics.jets import Array, Jet, Number, value_of, variable
from dlreg.families._law import Cells, Law

# Rows, times members of a batch, whose intermediate arrays stay in the processor's cache.
BLOCK = 8192
# Up to this many rows, the logarithms of the counts are kept between evaluations.
_KEPT_ROWS = 2**18


class Block:
    """Some rows, ready to be evaluated."""

    def __init__(self, chart: Chart, bases: Mapping[str, Basis], rows: Observations) -> None:
        self.rows, self.cells = rows, Cells(rows.lower, rows.upper)
        self.columns: list[Any] = [
            None if v.is_scalar else _columns(bases[v.name].columns, v.is_centred)
            for v in chart.variables
        ]


def _columns(columns: Any, centred: bool) -> Columns:
    if not centred:
        return columns
    if isinstance(columns, SparseColumns):
        return SparseColumns(columns.raw, columns.mix[:, 1:])
    return Columns(columns.array[1:])


class Likelihood:
    """A log-likelihood as a function of a chart's coordinates.

    Every method takes one point, or a batch of them as the rows of an array.
    """

    # Whether each member of a batch has counts or weights of its own.
    varies_by_member = False

    def __init__(self, chart: Chart, bases: Mapping[str, Basis], rows: Observations) -> None:
        self.chart, self.bases, self.rows = chart, bases, rows
        is_sparse = any(isinstance(basis.columns, SparseColumns) for basis in bases.values())
        # A sparse block pays for mixing its Hessian, so there are few of them.
        count = -(-len(rows) // (32 * BLOCK if is_sparse else BLOCK))
        self._step = -(-len(rows) // count)
        self._kept = list(self._make_blocks()) if len(rows) <= _KEPT_ROWS else None

    def _make_blocks(self) -> Iterator[Block]:
        if self._step == len(self.rows):
            yield Block(self.chart, self.bases, self.rows)
            return
        for start in range(0, len(self.rows), self._step):
            part = slice(start, start + self._step)
            bases = {name: basis.take(part) for name, basis in self.bases.items()}
            yield Block(self.chart, bases, self.rows.take(part))

    def blocks(self, members: Array | None = None) -> Iterator[Block]:
        """Yield the rows of these members of a batch, which here are the same for all."""
        return self._make_blocks() if self._kept is None else iter(self._kept)

    def laws(
        self, point: Array, order: int = 0, held: Array | None = None, members: Array | None = None
    ) -> Iterator[tuple[Block, dict[str, Number], Law]]:
        """Yield each block with its working values and law, as jets in the chart's variables."""
        chart, structure = self.chart, self.chart.structure
        integer = chart.integer(point)
        affine = chart.affine(chart.scalars(point, order, held), integer)
        for block in self.blocks(members):
            rows = block.rows
            predictors = {name: level for name, (level, _) in affine.items()}
            for index, (v, columns) in enumerate(zip(chart.variables, block.columns, strict=True)):
                if columns is not None:
                    eta = variable(columns.times(point[..., v.coordinates]), index, order)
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

    def value(self, point: Array) -> Any:
        """Give the log-likelihood, which is -inf where the data are impossible."""
        total = self.derivatives(point, order=0)[0]
        return np.where(np.isnan(total), -np.inf, total)[()]

    def derivatives(
        self,
        point: Array,
        *,
        order: int = 2,
        held: Array | None = None,
        members: Array | None = None,
        barrier: float = 0.0,
    ) -> tuple[Array, Array, Array]:
        """Give the log-likelihood, score and Hessian, the last two as far as `order` asks.

        Scalar variables that are `held` get no derivatives. A `barrier` adds the count zero to
        each row, with that weight.
        """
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
                if barrier:
                    edge = self.chart.structure.family._bind(values).log_mass(0.0)
                    terms = terms + edge * barrier
                self._accumulate(block, terms, *out)
        if order > 1:
            for v in self.chart.variables:
                stop = v.coordinates.stop
                upper = hessian[..., v.coordinates, stop:]
                hessian[..., stop:, v.coordinates] = upper.swapaxes(-1, -2)
        return value, score, hessian

    def _accumulate(
        self, block: Block, terms: Number, value: Array, score: Array, hessian: Array
    ) -> None:
        weights, variables, columns = block.rows.weights, self.chart.variables, block.columns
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
            score[..., variables[i].coordinates] += reduced(part, columns[i])
        for (i, j), part in (terms.hess or {}).items():
            target = hessian[..., variables[i].coordinates, variables[j].coordinates]
            if columns[j] is None:
                target[..., 0] += reduced(part, columns[i])
            elif columns[i] is None:
                target[..., 0, :] += reduced(part, columns[j])
            else:
                target += columns[i].gram(columns[j], weighted(part))
