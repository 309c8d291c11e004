"""Arrays that carry their first and second derivatives.

A jet differentiates with respect to a few numbered variables, the linear predictors. It stores
no derivative that is identically zero, and each part keeps the smallest shape that broadcasts
to the value, so a predictor without covariates costs next to nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, Union, final

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# The numerical code is written once for all of these.
Number: TypeAlias = Union[float, "np.floating[Any]", Array, "Jet"]
# What a function of numbers returns: a jet if it was given one, and else an array or a float. Only
# the caller knows which, and a union would make it narrow the type at every use.
Result: TypeAlias = Any
Gradient = dict[int, Any]
Hessian = dict[tuple[int, int], Any]

# Compared by identity, to skip multiplications by the derivative of a variable.
_ONE = 1.0

# How numpy's and scipy's functions act on jets. `dlreg._numerics.rules` fills it.
RULES: dict[Callable[..., Any], Callable[..., Any]] = {}


@final
class Jet:
    """A value with its gradient, and its Hessian's upper triangle unless that is None."""

    __slots__ = ("grad", "hess", "value")

    def __init__(self, value: Any, grad: Gradient, hess: Hessian | None) -> None:
        self.value = value
        self.grad = grad
        self.hess = hess

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        return np.ndim(self.value)

    def __add__(self, other: Number) -> Jet:
        if type(other) is not Jet:
            return Jet(self.value + other, self.grad, self.hess)
        hess = None if self.hess is None else _sum(self.hess, other.hess or {})
        return Jet(self.value + other.value, _sum(self.grad, other.grad), hess)

    __radd__ = __add__

    def __neg__(self) -> Jet:
        return self._map(lambda part: -part)

    def __pos__(self) -> Jet:
        return self

    def __sub__(self, other: Number) -> Jet:
        return self + (-other)

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def __mul__(self, other: Number) -> Jet:
        if type(other) is not Jet:
            return self._map(lambda part: other if part is _ONE else part * other)
        slopes = (other.value, self.value)
        return compose_many(self.value * other.value, (self, other), slopes, {(0, 1): _ONE})

    __rmul__ = __mul__

    def __truediv__(self, other: Number) -> Jet:
        return self * (np.reciprocal(other) if type(other) is Jet else np.divide(1.0, other))

    def __rtruediv__(self, other: Any) -> Jet:
        return RULES[np.reciprocal](self) * other

    def __pow__(self, other: Number) -> Jet:
        return RULES[np.power](self, other)

    def __rpow__(self, other: Any) -> Jet:
        return RULES[np.power](other, self)

    def __abs__(self) -> Jet:
        return self * np.sign(self.value)

    def __lt__(self, other: Number) -> Any:
        return self.value < value_of(other)

    def __le__(self, other: Number) -> Any:
        return self.value <= value_of(other)

    def __gt__(self, other: Number) -> Any:
        return self.value > value_of(other)

    def __ge__(self, other: Number) -> Any:
        return self.value >= value_of(other)

    def __eq__(self, other: Any) -> Any:
        return self.value == value_of(other)

    def __ne__(self, other: Any) -> Any:
        return self.value != value_of(other)

    __hash__ = object.__hash__

    def __getitem__(self, key: Any) -> Jet:
        return linear(lambda part: part[key], self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs or ufunc not in RULES:
            raise unsupported(ufunc.__name__)
        return RULES[ufunc](*inputs)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func not in RULES:
            raise unsupported(func.__name__)
        return RULES[func](*args, **kwargs)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise unsupported("asarray (which scipy.stats and many Python functions call)")

    def __float__(self) -> float:
        raise unsupported("float (which every function of the math module calls)")

    def _map(self, function: Callable[[Any], Any]) -> Jet:
        """Apply a linear function to every part, once for parts that are one object."""
        value = function(self.value)
        source = self.value
        grad = {i: value if g is source else function(g) for i, g in self.grad.items()}
        if self.hess is None:
            return Jet(value, grad, None)
        hess = {ij: value if h is source else function(h) for ij, h in self.hess.items()}
        return Jet(value, grad, hess)


def unsupported(name: str, rules: Iterable[Callable[..., Any]] = RULES) -> TypeError:
    """Word the refusal of a function that has no rule."""
    supported = ", ".join(sorted({function.__name__ for function in rules}))
    return TypeError(
        f"dlreg cannot differentiate through {name}. Write the function with arithmetic and these "
        f"functions of numpy and scipy.special: {supported}."
    )


def _sum(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    total = dict(first)
    for key, part in second.items():
        total[key] = total[key] + part if key in total else part
    return total


def variable(value: Any, index: int, order: int = 2) -> Result:
    """Make `value` the variable numbered `index`, with derivatives up to `order` (0, 1 or 2)."""
    if order == 0:
        return value
    return Jet(value, {index: _ONE}, {} if order == 2 else None)


def value_of(x: Number) -> Any:
    """Drop any derivatives."""
    return x.value if type(x) is Jet else x


def order_of(*xs: Number) -> int:
    """Give the highest order of derivative that any argument carries."""
    for x in xs:
        if type(x) is Jet:
            return 1 if x.hess is None else 2
    return 0


def compose(x: Jet, value: Any, slope: Any, curvature: Any) -> Jet:
    """Give f(x), from the value and two derivatives of f at x. None is a zero curvature."""
    grad = {i: slope if g is _ONE else slope * g for i, g in x.grad.items()}
    if x.hess is None:
        return Jet(value, grad, None)
    hess = {ij: slope * h for ij, h in x.hess.items()}
    if curvature is not None:
        for i, gi in x.grad.items():
            bent = curvature if gi is _ONE else curvature * gi
            for j, gj in x.grad.items():
                if j >= i:
                    term = bent if gj is _ONE else bent * gj
                    hess[i, j] = hess[i, j] + term if (i, j) in hess else term
    return Jet(value, grad, hess)


def compose_many(
    value: Any,
    args: Sequence[Number],
    slopes: Sequence[Any],
    curvatures: Mapping[tuple[int, int], Any],
) -> Result:
    """Give f(*args), from the value of f, its partials, and second partials keyed (a <= b).

    Arguments that are not jets are skipped, so their partials may be None.
    """
    live = {a: x for a, x in enumerate(args) if type(x) is Jet}
    if not live:
        return value
    grad: Gradient = {}
    for a in live:
        slope = slopes[a]
        for i, g in live[a].grad.items():
            term = slope if g is _ONE else slope * g
            grad[i] = grad[i] + term if i in grad else term
    if next(iter(live.values())).hess is None:
        return Jet(value, grad, None)
    hess: Hessian = {}
    for a in live:
        slope = slopes[a]
        for ij, h in (live[a].hess or {}).items():
            hess[ij] = hess[ij] + slope * h if ij in hess else slope * h
        # The gradient of this partial, times the gradient of its argument.
        bent: Gradient = {}
        for b in live:
            curvature = curvatures.get((a, b) if a <= b else (b, a))
            if curvature is not None:
                for i, g in live[b].grad.items():
                    term = g if curvature is _ONE else curvature if g is _ONE else curvature * g
                    bent[i] = bent[i] + term if i in bent else term
        for i, left in bent.items():
            for j, g in live[a].grad.items():
                if j >= i:
                    term = left if g is _ONE else g if left is _ONE else left * g
                    hess[i, j] = hess[i, j] + term if (i, j) in hess else term
    return Jet(value, grad, hess)


def primitive(function: Callable[[Any, bool], Any]) -> Callable[[Number], Result]:
    """Make a function of arrays or jets from `function(x, differentiate)`.

    That returns its value, or with `differentiate` its value, slope and curvature.
    """

    @functools.wraps(function)
    def apply(x: Number) -> Number:
        if type(x) is Jet:
            return compose(x, *function(x.value, True))
        return function(x, False)

    return apply


def linear(function: Callable[[Any], Any], x: Number, shape: Any = None) -> Result:
    """Apply a linear function of arrays, such as indexing or a sum, to `x` broadcast to `shape`."""
    shape = np.shape(value_of(x)) if shape is None else shape
    if type(x) is Jet:
        return x._map(lambda part: function(np.broadcast_to(part, shape)))
    return function(np.broadcast_to(x, shape))


def unstack(x: Number) -> list[Number]:
    """Split along the first axis, leaving alone the derivatives that do not span it."""
    if type(x) is not Jet:
        return list(np.asarray(x))
    ndim = x.value.ndim

    def layer(index: int) -> Jet:
        return x._map(lambda part: part[index] if getattr(part, "ndim", 0) == ndim else part)

    return [layer(index) for index in range(len(x.value))]


def where(condition: Any, a: Number, b: Number) -> Result:
    """Choose elementwise. What is not chosen may be NaN, in its derivatives too."""
    value = np.where(condition, value_of(a), value_of(b))
    order = order_of(a, b)
    if order == 0:
        return value

    def choose(name: str) -> dict[Any, Any]:
        left, right = getattr(a, name, {}), getattr(b, name, {})
        return {
            key: np.where(condition, left.get(key, 0.0), right.get(key, 0.0))
            for key in {**left, **right}
        }

    return Jet(value, choose("grad"), choose("hess") if order == 2 else None)


def safe_log(x: Number) -> Number:
    """Take a logarithm whose curvature does not overflow at a tiny x."""
    if type(x) is not Jet:
        return np.log(x)
    return compose(x._map(lambda part: np.divide(part, x.value)), np.log(x.value), 1.0, -1.0)


def gathered(x: Number, mask: Array) -> Result:
    """Give the elements that `mask` marks, flat. A scalar stays a scalar."""
    return linear(lambda part: part[mask], x, mask.shape) if np.ndim(value_of(x)) else x


def along_last_axis(index: Array, x: Number) -> Result:
    """Index the last axis. A part that only broadcasts along it stays as small as it is."""

    def taken(part: Any) -> Any:
        return part[..., index] if np.shape(part)[-1:] > (1,) else part

    return x._map(taken) if type(x) is Jet else taken(x)


def replaced(x: Number, mask: Array, new: Number) -> Result:
    """Give `x` with the flat `new` in the places that `mask` marks."""

    def merged(old: Any, part: Any) -> Array:
        full = np.array(np.broadcast_to(old, mask.shape), dtype=float)
        full[mask] = part
        return full

    def merge(name: str) -> dict[Any, Any]:
        old, parts = getattr(x, name, {}), getattr(new, name, {})
        return {key: merged(old.get(key, 0.0), parts.get(key, 0.0)) for key in {**old, **parts}}

    value, order = merged(value_of(x), value_of(new)), order_of(x, new)
    return Jet(value, merge("grad"), merge("hess") if order == 2 else None) if order else value


class Layout:
    """The parts of a jet as a list: its value, its gradient and its Hessian."""

    def __init__(self, variables: Sequence[int], order: int) -> None:
        self.variables, self.order = variables, order
        self.pairs = [(i, j) for i in variables for j in variables if i <= j and order == 2]
        self.count = 1 + len(variables) + len(self.pairs)

    @classmethod
    def of(cls, numbers: Sequence[Number]) -> Layout:
        """Give the layout of any function of these numbers."""
        variables = sorted({i for x in numbers if type(x) is Jet for i in x.grad})
        return cls(variables, order_of(*numbers))

    def split(self, x: Number) -> list[Any]:
        grad, hess = (x.grad, x.hess or {}) if type(x) is Jet else ({}, {})
        derivatives = [grad.get(i, 0.0) for i in self.variables]
        return [value_of(x), *derivatives, *(hess.get(pair, 0.0) for pair in self.pairs)]

    def join(self, parts: Array) -> Number:
        if self.order == 0:
            return parts[0]
        grad = dict(zip(self.variables, parts[1:], strict=False))
        hess = dict(zip(self.pairs, parts[1 + len(grad) :], strict=True))
        return Jet(parts[0], grad, hess if self.order == 2 else None)
