"""Parts of the delta method that predictions, margins and stress-strength share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from dlreg._design import Design, Rows
from dlreg._inference.fit import Fit, Input
from dlreg._inference.prediction import influence
from dlreg._numerics.jets import Array, Jet, Number, value_of

# Separated rows that make up less than this share of an average leave its error valid.
_NEGLIGIBLE_SHARE = 1e-4
# An eigenvalue of a correlation matrix below this share of the largest is rounding.
_DEPENDENT = 1e-10


class Gradient(NamedTuple):
    """The derivatives of some estimates, one to a line.

    They are by the `coefficients`, and by the `effects` of groups as a sparse matrix or None.
    """

    coefficients: Array
    effects: Any = None

    def times(self, factors: Any) -> Gradient:
        """Multiply each line by its factor."""
        factors = np.broadcast_to(np.ravel(factors).astype(float), len(self.coefficients))
        effects = None if self.effects is None else sparse.diags(factors) @ self.effects
        return Gradient(self.coefficients * factors[:, None], effects)

    def plus(self, other: Gradient) -> Gradient:
        effects = [x.effects for x in (self, other) if x.effects is not None]
        total = sum(effects[1:], effects[0]) if effects else None
        return Gradient(self.coefficients + other.coefficients, total)

    def take(self, lines: Array) -> Gradient:
        effects = None if self.effects is None else self.effects[lines]
        return Gradient(self.coefficients[lines], effects)

    @classmethod
    def stacked(cls, parts: Sequence[Gradient]) -> Gradient:
        coefficients = np.vstack([part.coefficients for part in parts])
        widths = [part.effects.shape[1] for part in parts if part.effects is not None]
        if not widths:
            return cls(coefficients)
        effects = [
            sparse.csr_matrix((len(own), widths[0])) if grouped is None else grouped
            for own, grouped in parts
        ]
        return cls(coefficients, sparse.vstack(effects, format="csr"))


def detached(fit: Fit) -> Fit:
    """Give a fit without its rows and formulas, so that an object that keeps it can be pickled."""
    design = fit.design
    groupings = {name: replace(grouping, parts=()) for name, grouping in design.groupings.items()}
    bare = Design(
        design.columns,
        design.sources,
        groupings=groupings,
        grouped_terms=design.grouped_terms,
        has_sampling_weights=design.has_sampling_weights,
    )
    return replace(fit.without_data(), design=bare)


def _slopes(quantity: Number) -> dict[int, Array]:
    """Give a jet's derivatives, each by point and row."""
    shape = np.shape(np.atleast_2d(value_of(quantity)))
    grad = quantity.grad if type(quantity) is Jet else {}
    return {index: np.broadcast_to(slope, shape) for index, slope in grad.items()}


def gradient(fit: Fit, quantity: Number, rows: Rows) -> Gradient:
    """Differentiate a jet whose last axis is the valid row. Each element gives a line."""
    lines = np.size(value_of(quantity))
    total = Gradient(fit.gradient(quantity, rows).reshape(lines, len(fit.estimate.params)))
    if fit.design.grouped_terms:
        slopes = _slopes(quantity)
        for index, term in fit.inputs(rows).items():
            if term.effects is not None and index in slopes:
                parts = [sparse.diags(slope) @ term.effects for slope in slopes[index]]
                part = sparse.vstack(parts, format="csr")
                total = total._replace(
                    effects=part if total.effects is None else total.effects + part
                )
    return total


def total_gradient(fit: Fit, quantity: Number, rows: Rows, weights: Array) -> Gradient:
    """Differentiate the weighted sum of a jet over its last axis, the valid rows."""
    lines = len(np.atleast_2d(value_of(quantity)))
    return chained(fit, fit.inputs(rows), _slopes(quantity), weights, lines)


def chained(
    fit: Fit, inputs: Mapping[int, Input], slopes: Mapping[int, Any], weights: Array, lines: int = 1
) -> Gradient:
    """Apply the chain rule to a weighted sum over rows, from its terms' `slopes` in the inputs."""
    coefficients, effects = np.zeros((lines, len(fit.estimate.params))), None
    for index, term in inputs.items():
        if index in slopes:
            # A row of weight zero may have no derivative.
            weighted = np.atleast_2d(np.where(weights != 0, weights * slopes[index], 0.0))
            coefficients[:, term.where] += weighted @ term.design
            if term.effects is not None:
                part = sparse.csr_matrix((term.effects.T @ weighted.T).T)
                effects = part if effects is None else effects + part
    return Gradient(coefficients, effects)


def standard_errors(fit: Fit, gradient: Gradient | Array) -> Array:
    """Apply the delta method, also to gradients whose squares would underflow or overflow.

    An array has derivatives by the coefficients alone, on its last axis.
    """
    if isinstance(gradient, Gradient):
        if gradient.effects is not None:
            size = np.abs(gradient.coefficients).max(axis=1, initial=0.0)
            size = np.maximum(size, abs(gradient.effects).max(axis=1).toarray().ravel())
            size = np.where(size > np.finfo(float).tiny, size, 1.0)
            return size * np.sqrt(influence.variances(fit, *gradient.times(1 / size)))
        gradient = gradient.coefficients
    if not gradient.shape[-1]:
        # With no coefficients, a quantity is either known or rests on the integer alone.
        return np.full(gradient.shape[:-1], np.nan if fit.structure.integer else 0.0)
    size = np.abs(gradient).max(axis=-1)
    size = np.where(size > 0, size, 1.0)
    return size * fit.standard_errors(gradient / size[..., None])


def covariance(fit: Fit, gradient: Gradient, unknown: Array) -> Array:
    """Give the covariance of the lines. It is NaN for those that are `unknown`."""
    known = np.flatnonzero(~unknown)
    matrix, (coefficients, effects) = np.full((len(unknown),) * 2, np.nan), gradient.take(known)
    if len(known):
        matrix[np.ix_(known, known)] = (
            fit.covariance_of(coefficients)
            if effects is None
            else influence.covariance(fit, coefficients, effects)
        )
    return matrix


def wald_statistic(gaps: Array, covariance: Array) -> tuple[float, int]:
    """Give the joint statistic of estimates less their null values, and its degrees of freedom.

    Those count the independent estimates, since many may rest on a few coefficients.
    """
    if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
        return np.nan, len(gaps)
    sd = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = values > _DEPENDENT * values[-1]
    scores = (gaps / sd) @ vectors[:, kept]
    return float(scores**2 @ (1 / values[kept])), int(kept.sum())


def runs_away(fit: Fit, gradient: Array) -> Any:
    """Flag the gradients of what is not estimated, under separation or at a limit of the family.

    Separated coefficients can run away together, so that their difference is still estimated.
    """
    runaway, directions = fit.estimate.runaway, fit.estimate.open_directions
    if (runaway & ~directions.any(axis=1)).any() or np.isnan(fit.estimate.cov_factor).any():
        return gradient[..., runaway].any(axis=-1)
    moves = np.abs(gradient @ directions) > 1e-5 * (np.abs(gradient) @ np.abs(directions))
    return moves.any(axis=-1)


def rests_on_separation(fit: Fit, rows: Rows, parts: Array, among: Any = None) -> Array:
    """Tell whether separated rows matter to a sum of `parts`, whose last axis is the row.

    Only the parameters `among` some count, by default all.
    """
    sizes, separated = np.abs(parts), fit.is_separated(rows, among=among)
    if separated.any() and not separated.all():
        # Rows that are sure to pass a hurdle add a known amount to what the others estimate.
        separated = fit.is_separated(rows, fit.adds_no_zeros(rows), among)
    negligible = sizes[..., separated].sum(axis=-1) < _NEGLIGIBLE_SHARE * sizes.sum(axis=-1)
    return separated.any() & ~negligible


def ends_in_range(value: Any, se: Any, low: Any, high: Any, room: Any, z: float) -> Array:
    """Stack the ends of an interval for a value between `low` and `high`.

    It is symmetric on the logit scale, the log scale or the value's own, as the range has two
    finite ends, one or none. `room` is ``high - value``, with the digits that this would lose.
    """
    gap = value - low
    signs = np.reshape([-z, z], (2,) + (1,) * np.ndim(gap))
    shift = signs * (se / gap + se / room)
    ends = np.select(
        [se == 0, np.isinf(low), np.isinf(high)],
        [value, value + signs * se, low + gap * np.exp(shift)],
        low + (high - low) * special.expit(np.log(gap) - np.log(room) + shift),
    )
    return around(value, ends)


def around(value: Any, ends: Array) -> Array:
    """Widen stacked ends where rounding has left the value outside."""
    return np.stack([np.minimum(ends[0], value), np.maximum(ends[1], value)])


def probability_ends(value: Array, se: Array, room: Array, is_tail: Any, z: float) -> Array:
    """Stack the ends of an interval for a probability, whose complement is `room`.

    It is symmetric in log(-log p), with p the value if that `is_tail`, and else its complement.
    On the logit scale the interval of a far tail would reach up to 1.
    """
    p, complement = np.where(is_tail, value, room), np.where(is_tail, room, value)
    hazard = np.where(p < 0.5, -np.log(p), -np.log1p(-complement))
    hazards = hazard * np.exp(np.multiply.outer([-z, z], se / p / hazard))
    ends = np.where(se == 0, value, np.where(is_tail, np.exp(-hazards[::-1]), -np.expm1(-hazards)))
    return around(value, ends)
