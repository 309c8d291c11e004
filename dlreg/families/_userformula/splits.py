"""Evaluates a user's formula where it cancels, by keeping small parts apart from large ones.

With G = 1 - 1e-40, ``(a ** G - 1) / (a - 1)`` is 1 in floating point. A split number carries the
1e-40 through every step beside the 1, so it is still there when the large parts cancel. That is
several times dearer than the terms of `logs`, and serves only where those lose digits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from dlreg._numerics.densities import log_rising_factorial
from dlreg._numerics.incomplete import beta_log_tails, gamma_log_tails
from dlreg._numerics.jets import Jet, Number, value_of, where
from dlreg.families._userformula.logs import LogNumber, number_of
from dlreg.families._userformula.wide import ZERO, Wide, cleared

# By function, as `functions` fills it in.
RULES: dict[Any, Callable[..., Any] | None] = {}

_EPSILON = float(np.finfo(float).eps)
# A part below this share of the head goes through a function by Taylor's series.
_SMALL = 1e-3
_LOG_SMALL = math.log(_SMALL)
# A head stays within e to this power of 1, so that products of heads are floats.
_LOG_MODERATE = 60.0
# What rounding leaves of first-order parts that cancel.
_CANCELLED = 1e-13
# The weights that take a function's values at the nodes to its Taylor coefficients.
_NODES = np.arange(-3.0, 4.0)
_TO_TAYLOR = np.linalg.inv(np.vander(_NODES, increasing=True))[1:5]


@dataclass(frozen=True, eq=False, repr=False)
class Split(NDArrayOperatorsMixin):
    """The number ``head + first + rest``, where `error` bounds the rounding in the head.

    `first` is linear in the formula's small quantities, and `rest` is of higher order. They are
    apart because the first order can cancel too, as it does in ``2 G - G^2``.
    """

    head: Number
    first: Wide = ZERO
    rest: Wide = ZERO
    error: Any = 0.0

    # The parameters stay terms, which leave any operation with a split number to it.
    is_split = True

    @functools.cached_property
    def tail(self) -> Wide:
        return self.first.plus(self.rest)

    @functools.cached_property
    def whole(self) -> Wide:
        return self.tail if _is_zero(self.head) else Wide(self.head).plus(self.tail)

    @property
    def number(self) -> Number:
        return self.head if self.tail is ZERO else self.head + self.tail.number

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.whole.log_size)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return self.__array_function__(ufunc, (), inputs, {})

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        rule = RULES.get(func)
        return _as_written(func, *args, **kwargs) if rule is None or kwargs else rule(*args)


def split_of(x: Any) -> Split:
    """Give a term, an array or a constant as a split number."""
    if type(x) is Split:
        return x
    if type(x) is not LogNumber or not x.is_log:
        head = number_of(x) + np.float64(0.0)
        return Split(head, error=_EPSILON * np.abs(value_of(head)))
    size = np.abs(value_of(x.core))
    # Away from 1 the plain sum is better than expm1: theta + (1 - theta) is then exactly 1.
    head = x.factor * np.exp(x.core) + x.offset
    if x.offset == -x.factor:
        head = where(size < 1, number_of(x), head)
    moderate = split_of(head)
    if np.all(size < _LOG_MODERATE):
        return moderate
    extreme = Split(np.float64(x.offset), Wide.exp(x.core).scaled(x.factor))
    return choose(size < _LOG_MODERATE, moderate, extreme)


def split_time(log_t: Number) -> Split:
    return _unsplit(Wide.exp(log_t))


def split_log(x: Split) -> Number:
    """Give the logarithm, which is NaN where the number is negative."""
    return x.whole.log()


def _is_zero(x: Number) -> bool:
    return isinstance(x, float) and x == 0


def _unsplit(x: Wide) -> Split:
    return Split(np.float64(0.0), x)


def _as_written(function: Any, *args: Any, **kwargs: Any) -> Any:
    def plain(x: Any) -> Number:
        return x.number if type(x) is Split else number_of(x)

    result = function(*map(plain, args), **{key: plain(x) for key, x in kwargs.items()})
    is_number = type(result) is Jet or getattr(result, "dtype", None) == np.float64
    return _unsplit(Wide(result)) if is_number else result


def choose(condition: Any, x: Any, y: Any) -> Split:
    a, b = split_of(x), split_of(y)
    return Split(
        where(condition, a.head, b.head),
        a.first.chosen(condition, b.first),
        a.rest.chosen(condition, b.rest),
        np.where(condition, a.error, b.error),
    )


def _either(condition: Any, yes: Callable[[], Split], no: Callable[[], Split]) -> Split:
    """Choose between two results, and compute only one that is needed."""
    if np.all(condition):
        return yes()
    return choose(condition, yes(), no()) if np.any(condition) else no()


def add(x: Any, y: Any) -> Split:
    a, b = split_of(x), split_of(y)
    head = a.head + b.head
    error = a.error + b.error + _EPSILON * np.abs(value_of(head))
    first, demoted = _leading(a.first, b.first)
    return Split(cleared(head, 4 * error), first, a.rest.plus(b.rest).plus(demoted), error)


def _leading(a: Wide, b: Wide) -> tuple[Wide, Wide]:
    """Add two first-order parts, but set aside one that is of a smaller order than the other."""
    total = a.plus(b, _CANCELLED)
    if a is ZERO or b is ZERO:
        return total, ZERO
    is_apart = np.abs(a.exponent - b.exponent) > -_LOG_SMALL
    if not np.any(is_apart):
        return total, ZERO
    is_larger = a.log_size > b.log_size
    larger, smaller = a.chosen(is_larger, b), b.chosen(is_larger, a)
    return larger.chosen(is_apart, total), smaller.chosen(is_apart, ZERO)


def _scaled(part: Wide, factor: Number) -> Wide:
    return ZERO if _is_zero(factor) else part.scaled(factor)


def multiply(x: Any, y: Any) -> Split:
    a, b = split_of(x), split_of(y)
    first = _scaled(a.first, b.head).plus(_scaled(b.first, a.head), _CANCELLED)
    rest = _scaled(a.rest, b.head).plus(_scaled(b.rest, a.head))
    product = a.tail.times(b.tail)
    if _is_zero(a.head) or _is_zero(b.head):
        if first is ZERO:
            return _unsplit(product)
        return Split(np.float64(0.0), first, rest.plus(product))
    sizes = np.abs(value_of(a.head)), np.abs(value_of(b.head))
    error = sizes[0] * (b.error + _EPSILON * sizes[1]) + sizes[1] * a.error
    return Split(a.head * b.head, first, rest.plus(product), error)


def _expanded(x: Split, value: Number, coefficients: Sequence[Number], factor: Number) -> Split:
    """Give ``value + factor * (c1 u + c2 u^2 + ...)``, where u is the tail of x."""
    slope, *higher = coefficients
    u = x.tail.number
    bend = functools.reduce(lambda total, c: total * u + c, reversed(higher))
    rest = x.rest.scaled(slope).plus(x.tail.times(x.tail).scaled(bend))
    error = np.abs(value_of(slope) * value_of(factor)) * x.error
    error = error + _EPSILON * np.abs(value_of(value))
    return Split(value, x.first.scaled(slope * factor), rest.scaled(factor), error)


def _is_near_head(x: Split) -> Any:
    return x.tail.log_size < _LOG_SMALL + np.log(np.abs(value_of(x.head)))


def _relative(x: Split) -> Split:
    inverse = np.divide(1.0, x.head)
    error = x.error * np.abs(value_of(inverse))
    return Split(1.0, x.first.scaled(inverse), x.rest.scaled(inverse), error)


def exp(x: Any) -> Split:
    x = split_of(x)

    def near() -> Split:
        value = np.exp(x.head)
        return _expanded(x, value, (1.0, 1 / 2, 1 / 6, 1 / 24, 1 / 120), value)

    is_near = (x.tail.log_size < _LOG_SMALL) & (np.abs(value_of(x.head)) < _LOG_MODERATE)
    return _either(is_near, near, lambda: _unsplit(Wide.exp(x.number)))


def log(x: Any) -> Split:
    x = split_of(x)
    return _either(
        _is_near_head(x),
        lambda: _expanded(_relative(x), np.log(x.head), (1.0, -1 / 2, 1 / 3, -1 / 4, 1 / 5), 1.0),
        lambda: _unsplit(Wide(x.whole.log())),
    )


def reciprocal(x: Split) -> Split:
    def near() -> Split:
        value = np.divide(1.0, x.head)
        return _expanded(_relative(x), value, (-1.0, 1.0, -1.0, 1.0, -1.0), value)

    return _either(_is_near_head(x), near, lambda: _unsplit(x.whole.inverse()))


def divide(x: Any, y: Any) -> Split:
    if type(y) is not Split:
        return multiply(x, np.divide(1.0, y))
    a, b = split_of(x), y

    def over_leading(z: Split) -> Split:
        unit = b.first.inverse()
        head = z.first.times(unit).number
        error = _EPSILON * np.abs(value_of(head))
        return Split(head, Wide(z.head).times(unit), z.rest.times(unit), error)

    # In t / (s + t) at a huge t, it is the heads that are small.
    others = np.maximum(np.log(np.abs(value_of(b.head))), b.rest.log_size)
    is_inverted = (others < b.first.log_size + _LOG_SMALL) & (others > -np.inf)
    is_inverted = is_inverted & (np.abs(a.first.exponent - b.first.exponent) < -_LOG_SMALL)
    return _either(
        is_inverted,
        lambda: multiply(over_leading(a), reciprocal(over_leading(b))),
        lambda: multiply(a, reciprocal(b)),
    )


def power(base: Any, exponent: Any) -> Split:
    if isinstance(exponent, Real) and exponent in (1, 2, 3, 4):
        return functools.reduce(multiply, [base] * int(float(exponent)))
    logged = multiply(np.log(base), exponent)
    if type(base) is not Split:
        return exp(logged)
    # A base that is 1 by chance, as t is at the first count, has no large part to keep apart.
    is_chance = (value_of(base.head) == 0) & (np.abs(base.whole.log_size) < _SMALL)
    return _either(is_chance, lambda: _unsplit(Wide.exp(logged.number)), lambda: exp(logged))


def by_taylor_series(function: Any, x: Split, far: Callable[[], Split] | None = None) -> Split:
    """Apply any function of one number, with Taylor coefficients from values around the head."""

    def near() -> Split:
        step = 4 * _SMALL
        values = [function(x.head + step * node) for node in _NODES]
        noise = 8 * _EPSILON * sum(np.abs(value_of(value)) for value in values)
        coefficients = [
            cleared(sum(value * w for value, w in zip(values, weights, strict=True)), noise)
            / step**order
            for order, weights in enumerate(_TO_TAYLOR, start=1)
        ]
        return _expanded(x, values[len(values) // 2], coefficients, 1.0)

    is_near = (x.tail.log_size < _LOG_SMALL) & (np.abs(value_of(x.head)) < 5)
    return _either(is_near, near, far or (lambda: _as_written(function, x)))


def _probability(log_p: Number, log_q: Number) -> Split:
    """Give a probability from its logarithm and that of its complement."""
    is_low = value_of(log_p) < value_of(log_q)
    smaller = Wide.exp(where(is_low, log_p, log_q))
    return Split(np.where(is_low, 0.0, 1.0), smaller.scaled(np.where(is_low, 1.0, -1.0)))


def _symmetric(cdf: Any, log_cdf: Any) -> Callable[[Split], Split]:
    return lambda x: by_taylor_series(
        cdf, x, lambda: _probability(log_cdf(x.number), log_cdf(-x.number))
    )


ndtr = _symmetric(special.ndtr, special.log_ndtr)
expit = _symmetric(special.expit, special.log_expit)


def arctan(x: Split) -> Split:
    is_large = value_of(x.number) > 1
    return _either(
        is_large,
        lambda: np.pi / 2 - by_taylor_series(np.arctan, reciprocal(x)),
        lambda: by_taylor_series(np.arctan, x),
    )


def gammainc(a: Any, x: Any) -> Split:
    log_a = split_log(split_of(a))
    return _probability(*gamma_log_tails(split_log(split_of(x)) - log_a, log_a))


def betainc(a: Any, b: Any, x: Any) -> Split:
    log_a, log_b, log_x, log_rest = (split_log(split_of(z)) for z in (a, b, x, 1 - x))
    return _probability(*beta_log_tails(log_x - log_rest - log_a + log_b, log_a, log_b))


def _is_below(a: Any, b: Any) -> Any:
    return value_of(add(b, -1.0 * a).whole.mantissa) > 0


def maximum(a: Any, b: Any) -> Split:
    return choose(_is_below(a, b), b, a)


def minimum(a: Any, b: Any) -> Split:
    return choose(_is_below(b, a), b, a)


def absolute(x: Split) -> Split:
    return multiply(x, np.sign(value_of(x.whole.mantissa)))


def gammaln(x: Any) -> Split:
    """Keep the log gamma of the larger part of x apart from what the smaller part adds.

    In a ratio such as Gamma(b + t) / Gamma(b) the large values then cancel exactly.
    """
    x = split_of(x)
    head, tail = x.head, x.tail.number
    is_head = value_of(head) > np.abs(value_of(tail))

    def around_head() -> Split:
        value = special.gammaln(head)
        error = np.abs(special.digamma(value_of(head))) * x.error
        error = error + _EPSILON * np.abs(value_of(value))
        return Split(value, Wide(log_rising_factorial(head, tail)), error=error)

    def around_tail() -> Split:
        rest = ZERO if _is_zero(head) else Wide(log_rising_factorial(tail, head))
        return Split(np.float64(0.0), Wide(special.gammaln(tail)), rest)

    return _either(is_head, around_head, around_tail)


def betaln(a: Any, b: Any) -> Split:
    a, b = split_of(a), split_of(b)
    return add(add(gammaln(a), gammaln(b)), -gammaln(add(a, b)))
