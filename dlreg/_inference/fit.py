"""The record of a finished fit, and the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from dlreg._design import Design, Rows, Sample
from dlreg._inference.covariance.squares import Squares
from dlreg._inference.prediction import group_effects
from dlreg._inference.prediction.mixture import NormalMixture
from dlreg._inference.prediction.piecewise import Piecewise
from dlreg._likelihood.estimate import ELASTIC_NET, MOMENTS, Estimate
from dlreg._likelihood.parts import ZERO_PARTS
from dlreg._likelihood.predictors import coefficient_slices, estimated_law, linear_predictors
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Jet, Number, value_of, variable, where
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
    # How the sandwich sums the rows' scores. It is kept only under absorbed effects, whose own
    # robust errors need it, and goes with the data.
    squares: tuple[Squares, ...] | None = None

    @property
    def is_robust(self) -> bool:
        return self.kind not in ("nonrobust", "expected")


@dataclass(frozen=True, eq=False)
class FittedData:
    """The rows of a fit, as the user gave them and as the likelihood sees them."""

    sample: Sample
    problem: Problem


class Input(NamedTuple):
    """A number for each row, on which its law depends: a linear predictor, or a variance of one.

    `design` has its derivatives by the coefficients at `where`, and `effects` those by the effects
    of groups, as a sparse matrix or None.
    """

    value: Array
    where: slice
    design: Any
    effects: Any = None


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

    # Whether the coefficients are those of several competing causes.
    has_causes = False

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

    def without_data(self) -> Fit:
        """Drop everything that grows with the rows."""
        return replace(self, data=None, covariance=replace(self.covariance, squares=None))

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
    def parameter_count(self) -> float:
        """How many parameters are estimated, with an integer, absorbed effects and smooths' edf."""
        absorbed = 0 if self.estimate.effects is None else self.estimate.effects.rank
        free = len(self.estimate.params) - self.constraint_count - self.shrinkage
        return free + (self.structure.integer is not None) + absorbed

    @property
    def constraint_count(self) -> int:
        return 0 if self.estimate.constraints is None else len(self.estimate.constraints)

    @property
    def shrinkage(self) -> float:
        """By how much the effective degrees of freedom of smooths fall short of their columns."""
        smoothing = self.estimate.smoothing
        return 0 if smoothing is None else float((1 - smoothing.edf).sum())

    @cached_property
    def variance_slice(self) -> slice:
        """Where the variance parameters of random effects lie among all."""
        return slice(sum(s.stop - s.start for s in self.slices.values()), len(self.estimate.params))

    @property
    def input_count(self) -> int:
        """How many numbers the `inputs` may use."""
        return 2 * len(self.slices)

    @property
    def df_inference(self) -> float:
        return (
            self.nobs - self.parameter_count if self.covariance.df is None else self.covariance.df
        )

    @property
    def is_maximum(self) -> bool:
        """Whether the estimate maximises the likelihood, as one by moments or a lasso does not."""
        return self.estimate.estimator not in (MOMENTS, ELASTIC_NET)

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

    def inputs(self, rows: Rows, slopes: Mapping[str, Any] | None = None) -> dict[int, Input]:
        """Give the inputs of the valid rows' law, by their numbers as variables of a jet.

        The predictors come first, in the links' order. Their variances over unseen groups follow
        in the same order, where there are any. Given the `slopes` of the rows' matrices in a
        covariate, give the inputs' derivatives in that. The predictors of a path's later episodes
        come last, each episode's `input_count` after those of the one before.
        """
        params, main, count = self.estimate.params, self.structure.main, int(rows.valid.sum())
        matrices = rows.matrices if slopes is None else slopes
        offsets = {} if rows.offset is None or slopes is not None else {main: rows.offset}
        slices = {name: at for name, at in self.slices.items() if name in matrices}
        etas = linear_predictors(slices, matrices, offsets, params)
        grouped = group_effects.effects_designs(self.design, rows, matrices)
        at = self.variance_slice
        variances = group_effects.unseen_variances(self.design, params[at], rows, slopes)
        inputs = {}
        for index, (name, span) in enumerate(self.slices.items()):
            if name in grouped:
                assert self.estimate.effects is not None
                effects = np.concatenate([block.ravel() for block in self.estimate.effects.values])
                etas[name] = etas[name] + grouped[name] @ effects
            if name in etas:
                eta = np.broadcast_to(etas[name], count) if name == main else etas[name]
                inputs[index] = Input(eta, span, matrices[name], grouped.get(name))
            if name in variances:
                inputs[len(self.slices) + index] = Input(variances[name][0], at, variances[name][1])
        for step, episode in enumerate(rows.later, start=1):
            own = self.inputs(episode)
            inputs |= {step * self.input_count + i: own[i] for i in range(len(self.slices))}
        return inputs

    def _jets(self, rows: Rows, order: int) -> dict[int, Number]:
        return {i: variable(x.value, i, order) for i, x in self.inputs(rows).items()}

    def _variables(self, rows: Rows, order: int) -> tuple[dict[str, Number], dict[str, Number]]:
        """Give the predictors, and the standard deviations of their unseen effects, as jets."""
        jets = self._jets(rows, order)
        names, sds = list(self.slices), {}
        for index, name in enumerate(names):
            if (variance := jets.get(len(names) + index)) is not None:
                sds[name] = where(value_of(variance) > 0, np.sqrt(variance), 0.0)
        return {name: jets[index] for index, name in enumerate(names)}, sds

    def predictors(self, rows: Rows, order: int = 0) -> dict[str, Number]:
        """Give the linear predictors of the valid rows. An unseen group's effects are zero."""
        return self._variables(rows, order)[0]

    def working(self, rows: Rows, order: int = 0) -> dict[str, Number]:
        """Give every parameter's working value for the valid rows."""
        return self.structure.working(self.predictors(rows, order), self.estimate.integer)

    def law(
        self,
        rows: Rows,
        order: int = 0,
        *,
        base: bool = False,
        variances: Mapping[str, Array] | None = None,
    ) -> Law:
        """Give the law of each valid row, with its zero part, exposure and truncation.

        It is conditional on the effects of fitted groups, and averaged over those of unseen ones.
        The `base` law is the family's own, without a zero part, a cure or a truncation.
        `variances` are those of further normal errors to average over, by predictor.
        """
        structure, (etas, sds) = self.structure, self._variables(rows, order)
        for name, variance in (variances or {}).items():
            total = variance + sds.get(name, 0.0) ** 2
            sds[name] = where(value_of(total) > 0, np.sqrt(total), 0.0)
        sds = {name: sds[name] for name in etas if name in sds}
        options: tuple = rows.exposure, *((None, None) if base else seen_range(rows))
        if base:
            etas = {name: eta for name, eta in etas.items() if not structure.is_part(name)}
            sds = {name: sd for name, sd in sds.items() if name in etas}
            structure = replace(structure, links={n: structure.links[n] for n in etas}, parts=())
        conditional = partial(_conditional_law, structure, replace(self.estimate, effects=None))
        if rows.later:
            conditional, options = partial(_path_law, conditional), self._episodes(rows, order)
        law = conditional(etas, *options)
        if sds:
            return NormalMixture(conditional, etas, sds, options, law.has_lifetime)
        if structure.main in structure.links:
            return law
        # The main parameter gives a law its length, even if no other differs between the rows.
        return conditional(etas, *options, shape=int(rows.valid.sum()))

    def _episodes(self, rows: Rows, order: int) -> tuple:
        """List each episode's start and exposure, and how far its predictors are from the first's.

        As differences, they follow any effect that is added to the first episode's predictors.
        """
        jets, found = self._jets(rows, order), []
        for step, episode in enumerate((rows, *rows.later)):
            found += [np.asarray(episode.truncation) + 1, episode.exposure]
            found += [jets[step * self.input_count + i] - jets[i] for i in range(len(self.slices))]
        return tuple(found)

    def gradient(self, quantity: Number, rows: Rows) -> Array:
        """Differentiate a jet, whose last axis is the valid row, by the coefficients.

        The effects of groups are held. `prediction.delta` has the errors that include theirs.
        """
        gradient = np.zeros((*np.shape(value_of(quantity)), len(self.estimate.params)))
        for index, term in self.inputs(rows).items():
            if type(quantity) is Jet and index in quantity.grad:
                slope = np.asarray(quantity.grad[index])
                gradient[..., term.where] += slope[..., None] * term.design
        return gradient

    def runs_along(self, name: str, matrix: Any) -> Array:
        """Flag the rows of a parameter's design that move along a direction of separation."""
        directions = self.estimate.open_directions[self.slices[name]]
        if not directions.any():
            return np.zeros(len(matrix), dtype=bool)
        return (np.abs(matrix @ directions) > 1e-5 * (abs(matrix) @ np.abs(directions))).any(axis=1)

    def is_separated(self, rows: Rows, spared: Any = None, among: Any = None) -> Array:
        """Flag the valid rows with a predictor that runs away, and so has no standard error.

        Only the parameters `among` some count, by default all. The zero part does not count in the
        `spared` rows, by default those without inflation.
        """
        separated = np.zeros(int(rows.valid.sum()), dtype=bool)
        if not self.estimate.open_directions.any():
            return separated
        if spared is None:
            spared = self.structure.zero == "inflate" and self.adds_no_zeros(rows)
        for name in self.slices:
            if name in rows.matrices and (among is None or name in among):
                moves = self.runs_along(name, rows.matrices[name])
                separated |= moves & ~np.logical_and(name == self.structure.zero, spared)
        for episode in rows.later:
            separated |= self.is_separated(episode, True, among)
        return separated

    def adds_no_zeros(self, rows: Rows) -> Any:
        """Flag the valid rows in which the zero part has run to the end where it has no effect."""
        if (name := self.structure.zero) is None:
            return False
        return ZERO_PARTS[name].idle_side * self.working(rows)[name] > _SATURATED


def _conditional_law(
    structure: Structure, estimate: Estimate, etas: Any, *options: Any, shape: int | None = None
) -> Law:
    values = structure.working(etas, estimate.integer)
    if shape is not None:
        values[structure.main] = np.broadcast_to(values[structure.main], shape)
    return estimated_law(structure, estimate, values, *options)


def _path_law(conditional: Callable[..., Law], etas: Any, *episodes: Any, **shape: Any) -> Law:
    """Join the laws of the episodes that `Fit._episodes` lists."""
    size, laws = 2 + len(etas), []
    for at in range(0, len(episodes), size):
        _, exposure, *moves = episodes[at : at + size]
        own = {name: eta + move for (name, eta), move in zip(etas.items(), moves, strict=True)}
        laws.append(conditional(own, exposure, **shape))
    return Piecewise.of(laws, episodes[::size])


def row_weights(sample: Sample) -> Array:
    """Give each fitted row's weight in an average: its frequency times its sampling weight."""
    weights = np.ones(len(sample.y))
    for factor in (sample.weights, sample.sampling_weights):
        weights = weights if factor is None else weights * factor
    return weights


def seen_range(rows: Rows | Sample) -> tuple[Array | None, Array | None]:
    """Turn truncation < Y <= truncation_upper into first <= Y < end."""
    lower, upper = rows.truncation, rows.truncation_upper
    first = None if lower is None or (lower < 0).all() else np.maximum(lower + 1, 0.0)
    return first, None if upper is None or (upper == np.inf).all() else upper + 1


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
