"""Evaluates a user's formula so that it keeps its digits in both tails.

In floating point ``(1 + t / s) ** -c`` loses them as s and c grow, and the noise passes for
likelihood. So a formula receives log numbers, here called terms, which hold a positive quantity as
its logarithm and keep added constants apart until they cancel exactly. Inside is an array or a jet.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from dlreg._numerics.incomplete import beta_log_tails, gamma_log_tails
from dlreg._numerics.jets import Jet, Number, safe_log, unsupported, value_of, where
from dlreg._numerics.scales import log1mexp, softplus

# A probability may exceed 1 by this much through rounding alone.
_ROUNDING = 1e-12
# By function, as `functions` fills it in.
RULES: dict[Any, Callable[..., Any] | None] = {}
NO_BRANCHES = (
    "a formula receives whole arrays, so it cannot use if, and, or, min or max on them. Use "
    "np.where(t > 1, a, b), np.minimum and np.maximum."
)


@dataclass(frozen=True, eq=False, repr=False)
class LogNumber(NDArrayOperatorsMixin):
    """The number ``offset + factor * exp(core)``, or without the exp unless `is_log`.

    `sign` is that of `core` if the formula's form settles it, and otherwise 0. `complement` is
    log(1 - exp(core)), where that is known more precisely than it follows from `core`. If
    exp(core) is a sum, `summands` has the logarithms of its two parts.
    """

    core: Number
    is_log: bool = False
    sign: float = 0.0
    offset: float = 0.0
    factor: float = 1.0
    complement: Number | None = None
    summands: tuple[Number, Number] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(value_of(self.core))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(getattr(x, "is_split", False) for x in inputs):
            return NotImplemented
        # `x += y` asks to write into x. Terms never change, so it becomes `x = x + y`.
        if method != "__call__" or kwargs.keys() - {"out"}:
            raise unsupported(f"{ufunc.__name__} with a method or keywords", RULES)
        if any(type(target) is not LogNumber for target in kwargs.get("out", ())):
            raise TypeError("a formula cannot write into an array. Use x = x + y for x += y.")
        rule = RULES.get(ufunc)
        return _as_written(ufunc, *inputs) if rule is None else rule(*inputs)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if any(getattr(x, "is_split", False) for x in args):
            return NotImplemented
        return _as_written(func, *args, **kwargs)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise unsupported("asarray (which scipy.stats and many Python functions call)", RULES)

    def __float__(self) -> float:
        raise unsupported("float (which every function of the math module calls)", RULES)

    def __bool__(self) -> bool:
        raise TypeError(NO_BRANCHES)


def number_of(x: Any) -> Number:
    """Give the array or jet that a term stands for."""
    if type(x) is not LogNumber:
        return x
    if x.is_log and x.offset == -x.factor:
        return x.factor * np.expm1(x.core)
    number = np.exp(x.core) if x.is_log else x.core
    number = number if x.factor == 1 else x.factor * number
    return number + x.offset if x.offset else number


def log_of(x: Any) -> Number:
    """Give the logarithm of a term or a number, which is NaN where that is negative."""
    logged = _log_form(x)
    if logged is not None and logged.factor > 0:
        return _shifted(logged.core, logged.factor)
    if type(x) is not LogNumber or x.offset <= 0 or (x.is_log and x.factor > 0):
        return safe_log(number_of(x))
    ratio = x.factor / x.offset
    inner = log1mexp(_shifted(x.core, -ratio)) if x.is_log else np.log1p(ratio * x.core)
    return _shifted(inner, x.offset)


def log_odds_of(probability: Any, complement: Any = None) -> Number:
    """Give log(p / (1 - p)), from a formula for p and perhaps another for 1 - p."""
    tails = log_of(probability), log_of(1 - probability if complement is None else complement)
    odds = tails[0] - tails[1]
    lost = np.isnan(value_of(odds))
    if np.any(lost):
        for tail, end in zip(tails, (np.inf, -np.inf), strict=True):
            odds = where(lost & (np.abs(value_of(tail)) < _ROUNDING), end, odds)
    return odds


def _shifted(x: Number, factor: float) -> Number:
    return x if factor == 1 else x + math.log(factor)


def _is_constant(x: Any) -> bool:
    return isinstance(x, Real) and math.isfinite(x)


def _sign_of(x: Any) -> float:
    """Give the sign that a term has at all arguments, or 0 if its form does not tell."""
    if type(x) is not LogNumber:
        return float(np.sign(x)) if _is_constant(x) else 0.0
    if x.is_log and x.offset == -x.factor:
        return math.copysign(1.0, x.factor) * x.sign
    sign = math.copysign(1.0, x.factor) * (1.0 if x.is_log else x.sign)
    return sign if sign * x.offset >= 0 else 0.0


def _log_form(x: Any) -> LogNumber | None:
    """Rewrite a term as factor * exp(core), if it has a logarithm inside and one sign."""
    if type(x) is not LogNumber or not x.is_log or not _sign_of(x):
        return None
    if not x.offset:
        return x
    if x.offset != -x.factor:
        return LogNumber(
            softplus(_shifted(x.core, x.factor / x.offset)), True, 1.0, factor=x.offset
        )
    if x.sign > 0:
        return LogNumber(x.core + log1mexp(-x.core), True, factor=x.factor)
    core = log1mexp(x.core) if x.complement is None else x.complement
    return LogNumber(core, True, -1.0, factor=x.offset, complement=x.core)


def _as_written(function: Any, *args: Any, **kwargs: Any) -> Any:
    if function not in RULES:
        raise unsupported(function.__name__, RULES)
    result = function(*map(number_of, args), **{k: number_of(v) for k, v in kwargs.items()})
    is_number = type(result) is Jet or getattr(result, "dtype", None) == np.float64
    return LogNumber(result) if is_number else result


def add(a: Any, b: Any) -> LogNumber:
    a, b = (b, a) if _is_constant(a) else (a, b)
    if _is_constant(b):
        return replace(a, offset=a.offset + float(b))
    sign = _sign_of(a) if _sign_of(a) == _sign_of(b) else 0.0
    if sign and (first := _log_form(a)) is not None and (second := _log_form(b)) is not None:
        summands = first.core, _shifted(second.core, second.factor / first.factor)
        return LogNumber(np.logaddexp(*summands), True, factor=first.factor, summands=summands)
    return LogNumber(number_of(a) + number_of(b), sign=sign)


def multiply(a: Any, b: Any) -> LogNumber:
    a, b = (b, a) if _is_constant(a) else (a, b)
    if _is_constant(b) and b != 0:
        return replace(a, offset=a.offset * float(b), factor=a.factor * float(b))
    if (first := _log_form(a)) is not None and (second := _log_form(b)) is not None:
        sign = first.sign if first.sign == second.sign else 0.0
        return LogNumber(first.core + second.core, True, sign, factor=first.factor * second.factor)
    return LogNumber(number_of(a) * number_of(b), sign=_sign_of(a) * _sign_of(b))


def reciprocal(x: Any) -> Any:
    if type(x) is not LogNumber:
        return np.divide(1.0, x)
    logged = _log_form(x)
    if logged is None:
        return LogNumber(1.0 / number_of(x), sign=_sign_of(x))
    return LogNumber(-logged.core, True, -logged.sign, factor=1 / logged.factor)


def divide(a: Any, b: Any) -> LogNumber:
    top, bottom = _log_form(a), _log_form(b)
    if top is not None and bottom is not None:
        # Dividing each part of a sum lets the one in (s + t) / s cancel exactly.
        if top.summands is not None:
            core = np.logaddexp(top.summands[0] - bottom.core, top.summands[1] - bottom.core)
            return LogNumber(core, True, factor=top.factor / bottom.factor)
        if bottom.summands is not None:
            return reciprocal(divide(bottom, top))
    return multiply(a, reciprocal(b))


def exp(x: Any) -> LogNumber:
    return LogNumber(number_of(x), True, _sign_of(x))


def log(x: Any) -> LogNumber:
    if type(x) is LogNumber:
        return LogNumber(log_of(x), sign=_sign_of(x - 1) if _sign_of(x) > 0 else 0.0)
    return np.log(x)


def power(base: Any, exponent: Any) -> LogNumber:
    if _sign_of(base) > 0:
        return exp(log(base) * exponent)
    if type(exponent) is LogNumber and type(base) is LogNumber and base.offset > 0:
        return exp(log(base) * exponent)
    return _as_written(np.power, base, exponent)


def _probability(log_p: Number, complement: Number) -> LogNumber:
    return LogNumber(log_p, True, -1.0, complement=complement)


def _symmetric(log_cdf: Any) -> Callable[[Any], LogNumber]:
    def cdf(term: Any) -> LogNumber:
        x = number_of(term)
        return _probability(log_cdf(x), log_cdf(-x))

    return cdf


ndtr, expit = _symmetric(special.log_ndtr), _symmetric(special.log_expit)


def erf(term: LogNumber) -> LogNumber:
    if _sign_of(term) <= 0:
        return 2 * ndtr(math.sqrt(2) * term) - 1
    x = number_of(term)
    small, direct = value_of(x) < 0.5, special.erf(x)
    log_erfc = where(small, np.log1p(-direct), math.log(2) + special.log_ndtr(-math.sqrt(2) * x))
    return _probability(where(small, safe_log(direct), log1mexp(log_erfc)), log_erfc)


def gammainc(a: Any, x: Any) -> LogNumber:
    log_a = log_of(a)
    return _probability(*gamma_log_tails(log_of(x) - log_a, log_a))


def betainc(a: Any, b: Any, x: Any) -> LogNumber:
    log_a, log_b = log_of(a), log_of(b)
    return _probability(*beta_log_tails(log_odds_of(x) - log_a + log_b, log_a, log_b))
