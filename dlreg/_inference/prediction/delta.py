"""Parts of the delta method that predictions, margins and stress-strength share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from dlreg._design import Design, Rows
from dlreg._inference.fit import Fit
from dlreg._numerics.jets import Array

# Separated rows that make up less than this share of an average leave its error valid.
_NEGLIGIBLE_SHARE = 1e-4


def detached(fit: Fit) -> Fit:
    """Give a fit without its rows and formulas, so that an object that keeps it can be pickled."""
    return replace(fit, data=None, design=Design(fit.design.columns, fit.design.sources))


def standard_errors(fit: Fit, gradient: Array) -> Array:
    """Apply the delta method, also to gradients whose squares would underflow or overflow."""
    if not gradient.shape[-1]:
        # With no coefficients, a quantity is either known or rests on the integer alone.
        return np.full(gradient.shape[:-1], np.nan if fit.structure.integer else 0.0)
    size = np.abs(gradient).max(axis=-1)
    size = np.where(size > 0, size, 1.0)
    return size * fit.standard_errors(gradient / size[..., None])


def runs_away(fit: Fit, gradient: Array) -> Any:
    """Flag the gradients of what is not estimated, under separation or at a limit of the family.

    Separated coefficients can run away together, so that their difference is still estimated.
    """
    runaway, directions = fit.estimate.runaway, fit.estimate.open_directions
    if (runaway & ~directions.any(axis=1)).any() or np.isnan(fit.estimate.cov_factor).any():
        return gradient[..., runaway].any(axis=-1)
    moves = np.abs(gradient @ directions) > 1e-5 * (np.abs(gradient) @ np.abs(directions))
    return moves.any(axis=-1)


def rests_on_separation(fit: Fit, rows: Rows, parts: Array) -> Array:
    """Tell whether separated rows matter to a sum of `parts`, whose last axis is the row."""
    sizes, separated = np.abs(parts), fit.is_separated(rows)
    if not separated.all():
        # Rows that are sure to pass a hurdle add a known amount to what the others estimate.
        separated = fit.is_separated(rows, fit.adds_no_zeros(rows))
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
