"""The expectation of a user's function, which may be rough or overflow."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dlreg._distribution import lost_tails
from dlreg._distribution.blocks import BLOCK, Operand, common_shape, flattened, taken
from dlreg._distribution.moments import mass_sum
from dlreg._distribution.probabilities import HUGE_COUNT
from dlreg._distribution.roughness import is_rough
from dlreg._distribution.runs import run_log_masses
from dlreg._exceptions import warn
from dlreg._numerics.jets import Array
from dlreg.families._law import Cells, Law
from dlreg.families._wrappers import Truncated

# How many counts are summed one by one: for a row at most and at least, and for all rows.
_MOST_TERMS, _FEWEST_TERMS, _ALL_TERMS = 2**22, 2**11, 2**25
# The log odds of the quantiles that enclose the bulk of the mass, and all that floats can hold.
_BULK, _WHOLE = 28.0, 700.0
# The function's smoothness is examined between these quantiles of a few rows.
_KNOTS = np.linspace(-_BULK, _BULK, 57)[:, None]
_EXAMINED_ROWS = 16


def expectation(
    function: Callable[[Any], Any] | None, law: Law, lower: Any, upper: Any, conditional: bool
) -> Array:
    """Sum the function, by default the identity, times the mass from `lower` to `upper`."""
    if function is None:
        return _real_expectation(None, law, lower, upper, conditional)
    # Only counts in the range are tried, since the function need not be defined elsewhere.
    first = np.maximum(np.ceil(lower), law.support()[0])
    counts = np.array([np.min(first, initial=HUGE_COUNT, where=np.isfinite(first))])
    taking = _taking_floats(function, counts)
    if not np.iscomplexobj(taking(counts)):
        return _real_expectation(taking, law, lower, upper, conditional)
    real = _real_expectation(lambda y: np.real(taking(y)), law, lower, upper, conditional)
    total = np.array(real, dtype=complex)
    total.imag = _real_expectation(lambda y: np.imag(taking(y)), law, lower, upper, conditional)
    return total


def _taking_floats(function: Callable[[Any], Any], counts: Array) -> Callable[[Any], Any]:
    """Adapt a function that needs integers, such as ``k & 1``."""
    try:
        function(counts.copy())
    except (TypeError, IndexError):
        return lambda y: function(np.minimum(y, 2.0**62).astype(np.int64))
    return function


def _real_expectation(
    function: Callable[[Any], Any] | None, law: Law, lower: Any, upper: Any, conditional: bool
) -> Array:
    least, greatest = law.support()
    lower, upper = np.maximum(np.ceil(lower), least), np.minimum(np.floor(upper), greatest)
    log_total: Any = 0.0
    if conditional:
        log_total = law.log_prob(Cells(lower, upper + 1))
        log_total = np.where((lower <= upper) & (log_total > -np.inf), log_total, np.nan)

    def term(y: Any, log_f: Any, log_total: Any) -> Any:
        values = y if function is None else _elementwise(function, y)
        log_size, log_weight = np.log(np.abs(values)), log_f - log_total
        if function is not None and np.isinf(values).any():
            log_size = _past_overflow(function, y, log_size)
        # Where the mass has long vanished, a function that breaks down says nothing of the sum.
        broken = ~np.isfinite(log_size) & (np.exp(log_weight) == 0)
        return np.where(broken, 0.0, np.sign(values) * np.exp(log_size + log_weight))

    def sampled(lower: Any, upper: Any, **options: Any) -> Array:
        return mass_sum(
            term, law, log_total, lower=lower, upper=upper, log_unit=log_total, **options
        )

    if function is None:
        endless = (upper == np.inf) & (law.tail_index() <= 1)
        total = sampled(lower, upper, skip=endless) + np.where(endless, np.inf, 0.0)
        reaches = upper >= law.lost_from()
        lost_tails.check_moment(law, 1, np.where(reaches, total * np.exp(log_total), np.inf))
        return total

    shape = common_shape(law, lower, upper)
    # Zero is left out, because a zero part can lie far from the rest of the mass.
    positive = Truncated(law, np.maximum(lower, 1.0), upper + 1)
    first, count, partial = _window(positive, shape)
    if partial.any():
        _examine(function, *taken(flattened([positive, first, count], shape), _some(partial)))
    flat = flattened([first, law, log_total], shape)
    total, size = _term_by_term(term, flat, count.reshape(-1)).reshape(2, *shape)
    before = sampled(lower, np.minimum(first - 1, upper), beside=size)
    after = sampled(first + count, upper, beside=size)
    if np.any(reaches := (upper >= (lost := law.lost_from())) & (lost < np.inf)):
        last = np.abs(_elementwise(function, np.floor(np.where(reaches, lost, lower))))
        size = (size + np.abs(before) + np.abs(after)) * np.exp(log_total)
        lost_tails.check_moment(law, 0, np.where(reaches, size / last, np.inf))
    return total + before + after


def _quantile(law: Law, log_odds: Any) -> Array:
    return np.clip(np.floor(np.exp(law.log_time(log_odds))), *law.support())


def _window(law: Law, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Give the first and the number of the counts to sum one by one, and where more matter."""
    width = np.clip(_ALL_TERMS // max(math.prod(shape), 1), _FEWEST_TERMS, _MOST_TERMS)
    lowest, low, median, high, highest = (
        _quantile(law, np.full(shape, log_odds)) for log_odds in (-_WHOLE, -_BULK, 0, _BULK, _WHOLE)
    )
    least, greatest = law.support()
    # Rounding in a law's tails can spoil its extreme quantiles.
    low, high = np.fmax(low, least), np.fmin(high, greatest)
    lowest, highest = (
        np.fmin(np.fmax(lowest, least), low),
        np.fmax(np.fmin(highest, greatest), high),
    )
    spare = width - (high - low + 1)
    central = np.fmax(np.fmin(median - width // 2, high - width + 1), low)
    first = np.maximum(np.where(spare >= 0, low - spare // 2, central), lowest)
    possible = (least <= greatest) & ~np.isnan(median)
    usable = possible & (first + width < HUGE_COUNT)
    count = np.where(usable, np.minimum(highest - first + 1, width), 0.0)
    return np.where(usable, first, least), count, possible & ~(usable & (spare >= 0))


def _term_by_term(term: Callable[..., Array], flat: list[Operand], count: Array) -> Array:
    """Give each row's sum over `count` counts, and the sum of the terms' magnitudes."""
    sums = np.zeros((2, len(count)))
    for block in range(0, len(count), BLOCK):
        rows, done = np.arange(block, min(block + BLOCK, len(count))), 0
        while len(rows := rows[count[rows] > done]):
            length = int(min(2 * BLOCK // len(rows), count[rows].max() - done))
            offsets = np.arange(done, done + length, dtype=float)[:, None]
            first, law, log_total = taken(flat, rows)
            y = first + np.minimum(offsets, count[rows] - 1)
            log_f = run_log_masses(law, first + done, length)
            kept = (offsets < count[rows]) & (log_f > -np.inf)
            terms = np.where(kept, term(y, log_f, log_total), 0.0)
            sums[:, rows] += terms.sum(axis=0), np.abs(terms).sum(axis=0)
            done += length
    return sums


def _some(marked: Array) -> Array:
    rows = np.flatnonzero(marked)
    return rows[:: -(-len(rows) // _EXAMINED_ROWS)]


def _examine(function: Callable[[Any], Any], law: Law, first: Any, count: Any) -> None:
    """Warn if the function is rough where some row has mass outside its window."""
    knots = _quantile(law, _KNOTS + np.zeros(law.shape))
    knots = np.unique(knots[np.isfinite(knots)])
    start, end = np.max(first), np.min(first + count)
    sides = [knots]
    if start < end:
        sides = [np.append(knots[knots < start], start), np.append(end - 1, knots[knots >= end])]
    if any(is_rough(lambda y: _elementwise(function, y), side) for side in sides):
        warn(
            "expect may be wrong: func is not smooth, and the mass is spread over more than the "
            f"{np.max(count):,.0f} counts that were summed term by term. Add up calls with lb and "
            "ub around shorter ranges, or around ranges on which func is smooth, for one "
            "distribution at a time. For the probability of a range, use cdf or sf.",
            RuntimeWarning,
        )


def _elementwise(function: Callable[[Any], Any], y: Array) -> Array:
    values = function(y.flatten())
    if np.iscomplexobj(values):
        raise TypeError(
            "func is real at the first count and complex at others. Make it always return complex "
            "numbers, as by adding 0j."
        )
    return np.broadcast_to(np.asarray(values, dtype=float), y.size).reshape(y.shape)


def _past_overflow(function: Callable[[Any], Any], y: Array, log_size: Array) -> Array:
    """Continue the logarithm of a function that grows as a power or an exponential.

    Otherwise a sum that diverges, or converges slowly, would end where the function overflows.
    """
    overflowed = log_size == np.inf
    grid = 2.0 ** np.arange(np.log2(max(y[overflowed].min(), 1.0)))
    levels = np.log(np.abs(_elementwise(function, grid)))
    grid, levels = grid[np.isfinite(levels)][-3:], levels[np.isfinite(levels)][-3:]
    if len(grid) == 3:
        for scale in (np.log, np.asarray):
            earlier, slope = np.diff(levels) / np.diff(scale(grid))
            if abs(slope - earlier) < 1e-10 * slope:
                continued = levels[-1] + slope * (scale(y) - scale(grid[-1]))
                return np.where(overflowed, continued, log_size)
    return log_size
