"""The record of a finished fit, and the delta method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from dlreg._design import Design, Rows, Sample
from dlreg._likelihood.estimate import MOMENTS, Estimate
from dlreg._likelihood.parts import ZERO_PARTS
from dlreg._likelihood.predictors import coefficient_slices, estimated_law, linear_predictors
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Jet, Number, value_of, variable
from dlreg.families._law import Law

# Log odds beyond which a probability that runs away has arrived.
_SATURATED = 10.0


class DataRemovedError(AttributeError, ValueError):
    """A member needs the rows that `remove_data` dropped."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """How standard errors are computed.

    The covariance of the coefficients is ``F @ meat @ F.T``, for the estimate's `cov_factor` F.
    `meat` is None for the observed information. `details` holds no row data.
    """

    kind: str = "nonrobust"
    meat: Array | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    use_t: bool = False
    # The degrees of freedom of t and F tests, if they are not those of the residuals.
    df: float | None = None

    @property
    def is_robust(self) -> bool:
        return self.kind not in ("nonrobust", "expected")


@dataclass(frozen=True, eq=False)
class FittedData:
    """The rows of a fit, as the user gave them and as the likelihood sees them."""

    sample: Sample
    problem: Problem


@dataclass(frozen=True, eq=False)
class Fit:
    """Everything known of a fitted model. `data` is None once it has been removed."""

    name: str
    structure: Structure
    design: Design
    estimate: Estimate
    covariance: Covariance
    nobs: float
    data: FittedData | None

    @property
    def title(self) -> str:
        """The family's name, after those of any parts."""
        return " ".join([*(part.title for part in self.structure.parts), self.name])

    @property
    def sample(self) -> Sample:
        return self._required_data.sample

    @property
    def problem(self) -> Problem:
        return self._required_data.problem

    @property
    def _required_data(self) -> FittedData:
        if self.data is None:
            raise DataRemovedError(
                "This needs the data, which remove_data() has dropped. New rows can still be "
                "predicted. For the rest, fit the model again."
            )
        return self.data

    @cached_property
    def labels(self) -> list[str]:
        design = self.design
        labels = [label for name in self.structure.links for label in design.labels(name)]
        return labels + [x for term in design.grouped_terms for x in design.variance_labels(term)]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each parameter's coefficients lie among all."""
        return coefficient_slices(self.structure, self.design.columns)

    @property
    def parameter_count(self) -> int:
        """How many parameters are estimated, an integer and absorbed effects included."""
        absorbed = 0 if self.estimate.effects is None else self.estimate.effects.rank
        return len(self.estimate.params) + (self.structure.integer is not None) + absorbed

    @property
    def df_inference(self) -> float:
        return (
            self.nobs - self.parameter_count if self.covariance.df is None else self.covariance.df
        )

    @property
    def is_maximum(self) -> bool:
        """Whether the estimate maximises the likelihood, as one by moments does not."""
        return self.estimate.estimator != MOMENTS

    def critical_value(self, alpha: float) -> float:
        """Give the multiple of a standard error that spans half of a 1 - alpha interval."""
        check_alpha(alpha)
        if self.covariance.use_t:
            return float(stats.t.isf(alpha / 2, self.df_inference))
        return float(stats.norm.isf(alpha / 2))

    def covariance_of(self, left: Array, right: Array | None = None) -> Array:
        """Give the covariance of linear combinations (rows), with whatever runs away held."""
        a = left @ self.estimate.cov_factor
        b = a if right is None else right @ self.estimate.cov_factor
        return (a if self.covariance.meat is None else a @ self.covariance.meat) @ b.T

    @cached_property
    def cov_params(self) -> Array:
        """The covariance of the coefficients, NaN for those that run away."""
        matrix = self.covariance_of(np.eye(len(self.estimate.params)))
        matrix[self.estimate.runaway] = matrix[:, self.estimate.runaway] = np.nan
        return matrix

    def standard_errors(self, gradient: Array) -> Array:
        """Apply the delta method to gradients, whose last axis is the coefficient."""
        a, meat = gradient @ self.estimate.cov_factor, self.covariance.meat
        return np.sqrt((a * (a if meat is None else a @ meat)).sum(axis=-1))

    def predictors(self, rows: Rows, order: int = 0) -> dict[str, Number]:
        """Give the linear predictors of the valid rows, each a jet variable in the links' order."""
        main = self.structure.main
        offsets = {} if rows.offset is None else {main: rows.offset}
        etas = linear_predictors(self.slices, rows.matrices, offsets, self.estimate.params)
        if main in etas:
            etas[main] = np.broadcast_to(etas[main], len(rows.matrices[main]))
        return {name: variable(eta, index, order) for index, (name, eta) in enumerate(etas.items())}

    def working(self, rows: Rows, order: int = 0) -> dict[str, Number]:
        """Give every parameter's working value for the valid rows."""
        return self.structure.working(self.predictors(rows, order), self.estimate.integer)

    def law(self, rows: Rows, order: int = 0) -> Law:
        """Give the law of each valid row, with its zero part, exposure and truncation."""
        count, values = int(rows.valid.sum()), self.working(rows, order)
        if self.structure.main not in self.structure.links:
            values[self.structure.main] = np.broadcast_to(values[self.structure.main], count)
        return estimated_law(
            self.structure, self.estimate, values, rows.exposure, *seen_range(rows)
        )

    def gradient(self, quantity: Number, rows: Rows) -> Array:
        """Differentiate a jet, whose last axis is the valid row, by the coefficients."""
        gradient = np.zeros((*np.shape(value_of(quantity)), len(self.estimate.params)))
        for index, (name, where) in enumerate(self.slices.items()):
            if type(quantity) is Jet and index in quantity.grad:
                slope = np.asarray(quantity.grad[index])
                gradient[..., where] = slope[..., None] * rows.matrices[name]
        return gradient

    def is_separated(self, rows: Rows, spared: Any = None) -> Array:
        """Flag the valid rows with a predictor that runs away, and so has no standard error.

        The zero part does not count in the `spared` rows, by default those without inflation.
        """
        separated = np.zeros(int(rows.valid.sum()), dtype=bool)
        if not self.estimate.open_directions.any():
            return separated
        if spared is None:
            spared = self.structure.zero == "inflate" and self.adds_no_zeros(rows)
        for name, where in self.slices.items():
            matrix, directions = rows.matrices[name], self.estimate.open_directions[where]
            moves = np.abs(matrix @ directions) > 1e-5 * (np.abs(matrix) @ np.abs(directions))
            separated |= moves.any(axis=1) & ~np.logical_and(name == self.structure.zero, spared)
        return separated

    def adds_no_zeros(self, rows: Rows) -> Any:
        """Flag the valid rows in which the zero part has run to the end where it has no effect."""
        if (name := self.structure.zero) is None:
            return False
        return ZERO_PARTS[name].idle_side * self.working(rows)[name] > _SATURATED


def seen_range(rows: Rows | Sample) -> tuple[Array | None, Array | None]:
    """Turn truncation < Y <= truncation_upper into first <= Y < end."""
    lower, upper = rows.truncation, rows.truncation_upper
    first = None if lower is None or (lower < 0).all() else np.maximum(lower + 1, 0.0)
    return first, None if upper is None or (upper == np.inf).all() else upper + 1


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
