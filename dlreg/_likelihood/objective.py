"""What the search knows of the function that it maximises."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dlreg._likelihood.basis import Basis
from dlreg._likelihood.coordinates import Coordinates
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.observations import Observations
from dlreg._likelihood.penalty import subtract_penalty
from dlreg._numerics.jets import Array

if TYPE_CHECKING:
    from dlreg._likelihood.row_likelihood import RowLikelihood


class Objective(abc.ABC):
    """A log-likelihood, less the penalty of any smooths, as a function of a few coordinates.

    `RowLikelihood` is the sum over independent rows. Other objectives wrap it, and integrate or
    maximise over the effects of groups, so that the search stays small and dense. A `point` is one
    vector of coordinates, or a batch of them as the rows of an array.
    """

    coordinates: Coordinates
    bases: Mapping[str, Basis]
    rows: Observations
    # Whether each member of a batch has counts or weights of its own.
    varies_by_member = False

    @abc.abstractmethod
    def derivatives(
        self,
        point: Array,
        *,
        order: int = 2,
        held: Array | None = None,
        members: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Give the value, gradient and Hessian, the last two as far as `order` asks.

        Coordinates that are `held` need no derivatives. `members` numbers the points of a batch.
        The value and gradient are exact, and the Hessian is good enough for Newton's method.
        """

    def value(self, point: Array) -> Any:
        """Give the value, which is -inf where the data are impossible."""
        total = self.derivatives(point, order=0)[0]
        return np.where(np.isnan(total), -np.inf, total)[()]

    def _penalised(
        self, point: Array, totals: tuple[Any, Any, Any], order: int, held: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Subtract the roughness of any smooths. A subsample gets its share of that penalty."""
        return subtract_penalty(self.coordinates, self.rows.nobs, point, totals, order, held)

    def exact_hessian(self, point: Array, hessian: Array) -> Array:
        """Improve the Hessian that `derivatives` gave, so that it serves for standard errors."""
        return hessian

    @abc.abstractmethod
    def row_likelihood(self, point: Array) -> RowLikelihood:
        """Give the likelihood of the rows, with any group effects held as they are at `point`."""

    @abc.abstractmethod
    def subsample(self, size: int) -> Objective:
        """Give the objective of a fixed random sample of whole units, with about `size` rows."""

    @abc.abstractmethod
    def reduced(self, point: Array) -> tuple[Objective, Array]:
        """Reduce each design to its constant and its linear predictor at `point`.

        Returns that objective, and the orthonormal matrix that maps its coordinates to these.
        """

    @abc.abstractmethod
    def with_barrier(self, weight: float) -> Objective:
        """Add weight * log P(Y = 0) to each row: a log barrier at the edge of a joint range."""

    def completed(self, estimate: Estimate, point: Array, cov_factor: Array) -> Estimate:
        """Add to an estimate what only this objective knows. `cov_factor` is in coordinates."""
        return estimate


def empty_derivatives(point: Array, order: int) -> tuple[Array, Array, Array]:
    """Give zeros for what `Objective.derivatives` returns."""
    batch, size = point.shape[:-1], point.shape[-1]
    hessian = np.zeros((*batch, size * (order > 1), size * (order > 1)))
    return np.zeros(batch), np.zeros((*batch, size * (order > 0))), hessian


def batches(point: Array, most: int, unwraps: bool = True) -> Iterator[Any]:
    """Yield indices of a few points at a time.

    With `unwraps`, a lone point loses its axis, because scalars cost far less than tiny arrays.
    """
    if point.ndim == 1:
        yield ...
        return
    for start in range(0, len(point), most):
        yield (
            start if unwraps and min(most, len(point) - start) == 1 else slice(start, start + most)
        )
