"""Piecewise Chebyshev interpolation of a costly function that is needed at many points.

The rows of a regression usually differ in one argument only, the linear predictor. So the function
is evaluated at a few nodes that span them, and the rows are read off the polynomial. The error is
estimated from the last Chebyshev coefficients. A piece that fails is bisected, and the rows of a
piece that has become too small are left to the function itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from dlreg._numerics.jets import (
    Array,
    Jet,
    Layout,
    Number,
    compose_many,
    gathered,
    order_of,
    replaced,
    safe_log,
    value_of,
    variable,
)

_DEGREE = 32
# Chebyshev points of the second kind. They include both ends, so nothing is extrapolated.
_NODES = -np.cos(np.linspace(0.0, np.pi, _DEGREE + 1))
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_NODES, _DEGREE)).T
# This many of the last coefficients estimate the error.
_CHECKED = 4
# With fewer rows than this, a piece would save too little.
_LEAST_ROWS = 3 * len(_NODES)
# A round of bisection costs a call of the function, so many rows start in several pieces.
_ROWS_PER_FIRST_PIECE, _MOST_FIRST_PIECES = 1024, 4
_ROUNDS = 6
# Rows whose polynomials stay in the processor's cache.
_BLOCK = 1536
# A coefficient below this share of the largest is noise.
_ROUNDING = 1e-15
# Derivatives are held to this multiple of the value's tolerance, since they have fewer digits.
_DERIVATIVE_SLACK = 30.0

# From values by part, piece and node, the error that is allowed by part and piece.
Allowance = Callable[[Array], Any]


def tabulate(
    function: Callable[..., Array], args: Sequence[Any], allowance: Allowance, least_rows: int = 0
) -> tuple[Array, Array] | None:
    """Interpolate ``function(*args)``, which maps flat arrays to an array of parts by elements.

    The arguments broadcast. The one with the most distinct values is the variable, and the rows
    that agree in all others form a group. Whole numbers are never the variable.

    Returns the parts and the mask of the elements that are still to be computed, or None if that
    is all of them. Groups must average `least_rows`.
    """
    shape = np.broadcast_shapes(*map(np.shape, args))
    most_groups = math.prod(shape) // max(least_rows, _LEAST_ROWS)
    if not most_groups or (grouping := _grouped(args, shape, most_groups)) is None:
        return None
    axis, groups = grouping
    x = np.broadcast_to(args[axis], shape).reshape(-1)
    is_finite = np.isfinite(x)
    pieces = [piece for rows in groups for piece in _first_pieces(x, rows[is_finite[rows]])]
    result, pending = None, np.ones(len(x), dtype=bool)
    for _ in range(_ROUNDS):
        pieces = [rows for rows in pieces if len(rows) >= _LEAST_ROWS]
        if not pieces:
            break
        points = [x[rows] for rows in pieces]
        low, high = np.array([(p.min(), p.max()) for p in points]).T
        middle, radius = 0.5 * low + 0.5 * high, 0.5 * high - 0.5 * low
        examples = np.unravel_index(np.repeat([rows[0] for rows in pieces], len(_NODES)), shape)
        at_nodes = [np.broadcast_to(a, shape)[examples] if np.ndim(a) else a for a in args]
        at_nodes[axis] = (middle[:, None] + radius[:, None] * _NODES).reshape(-1)
        values = function(*at_nodes).reshape(-1, len(pieces), len(_NODES))
        # Without its level a function is small, so the sums round less.
        level = values[..., _DEGREE // 2]
        coefficients = (values - level[..., None]) @ _TO_COEFFICIENTS
        coefficients[..., 0] += level
        errors = np.abs(coefficients[..., -_CHECKED:]).max(axis=-1)
        is_accurate = (np.isfinite(errors) & (errors <= allowance(values))).all(axis=0)
        is_hopeless = ~np.isfinite(values).all(axis=0).any(axis=-1) | (radius == 0)
        halves = []
        for index, (rows, point) in enumerate(zip(pieces, points, strict=True)):
            if is_accurate[index]:
                result = np.zeros((len(values), len(x))) if result is None else result
                unit = (point - middle[index]) / (radius[index] or 1.0)
                for part, found in zip(result, _sums(coefficients[:, index], unit), strict=True):
                    part[rows] = found
                pending[rows] = False
            elif not is_hopeless[index]:
                halves += [rows[point <= middle[index]], rows[point > middle[index]]]
        pieces = halves
    return None if result is None else (result.reshape(-1, *shape), pending.reshape(shape))


def _grouped(
    args: Sequence[Any], shape: tuple[int, ...], most_groups: int
) -> tuple[int, list[Array]] | None:
    """Choose the variable, and list the flat positions of each group."""
    varying = [i for i, a in enumerate(args) if np.size(a) > 1 and (a != a.flat[0]).any()]
    # A few values tell which argument is the most varied, at a fraction of the cost of all.
    samples = {i: args[i].flat[:: -(-args[i].size // 256)] for i in varying}
    variety = {i: len(np.unique(x)) for i, x in samples.items() if (x != np.floor(x)).any()}
    if not variety:
        return None
    axis = max(variety, key=variety.__getitem__)
    codes: Any = 0
    count = 1
    for i in varying:
        if i != axis:
            distinct, inverse = np.unique(args[i], return_inverse=True)
            codes, count = (
                codes * len(distinct) + inverse.reshape(args[i].shape),
                count * len(distinct),
            )
            if count > most_groups:
                return None
    if count == 1:
        return axis, [np.arange(math.prod(shape))]
    codes = np.broadcast_to(codes, shape).reshape(-1)
    return axis, np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _first_pieces(x: Array, rows: Array) -> list[Array]:
    """Cut a group into pieces of one width, unless that would leave one too few rows."""
    count = min(len(rows) // _ROWS_PER_FIRST_PIECE, _MOST_FIRST_PIECES)
    if count < 2:
        return [rows]
    point, pieces = x[rows], []
    for cut in np.linspace(point.min(), point.max(), count + 1)[1:-1]:
        is_below = point <= cut
        if _LEAST_ROWS <= np.count_nonzero(is_below) <= len(rows) - _LEAST_ROWS:
            # On a mask without runs, compress is several times quicker than indexing.
            pieces.append(rows.compress(is_below))
            rows, point = rows.compress(~is_below), point.compress(~is_below)
    return [*pieces, rows]


def _sums(coefficients: Array, t: Array) -> Array:
    """Sum Chebyshev series, one for each row of coefficients, at points in [-1, 1]."""
    # The terms that rounding would swallow are left out.
    sizes = np.abs(coefficients)
    matters = (sizes > _ROUNDING * sizes.max(axis=1, keepdims=True)).any(axis=0)
    degree = int(np.flatnonzero(matters).max(initial=1))
    sums = np.empty((len(coefficients), len(t)))
    for start in range(0, len(t), _BLOCK):
        block = slice(start, start + _BLOCK)
        basis = np.empty((degree + 1, len(t[block])))
        basis[0], basis[1], k = 1.0, t[block], 1
        while k < degree:
            # T(k + j) = 2 T(k) T(j) - T(k - j), for j from 1 to k.
            more = min(k, degree - k)
            higher = np.multiply(basis[1 : more + 1], 2 * basis[k], out=basis[k + 1 : k + more + 1])
            higher -= basis[k - more : k][::-1]
            k += more
        sums[:, block] = coefficients[:, : degree + 1] @ basis
    return sums


def interpolate(
    function: Callable[..., Number],
    args: Sequence[Number],
    tolerance: float,
    *,
    in_logs: bool = False,
    least_rows: int = 0,
) -> Number:
    """Give the elementwise ``function(*args)`` of arrays or jets, interpolated where that pays.

    The error is within `tolerance` times 1 + |value|. With `in_logs` that holds of the logarithm
    of a positive function. Each derivative is interpolated, and checked, on its own.
    """
    order = order_of(*args)
    live = [i for i, x in enumerate(args) if type(x) is Jet]
    layout = Layout(live, order)

    def parts_at(*plain: Any) -> Array:
        y = function(*(variable(x, i, order * (i in live)) for i, x in enumerate(plain)))
        y = safe_log(y) if in_logs else y
        return np.array(np.broadcast_arrays(*layout.split(y), *plain)[: layout.count])

    def allowance(values: Array) -> Array:
        sizes = np.abs(values)
        allowed = tolerance * (1 + sizes.min(axis=-1))
        # A derivative that is small throughout, as near a limit, keeps its own digits.
        allowed[1:] = _DERIVATIVE_SLACK * np.minimum(allowed, tolerance * sizes.max(axis=-1))[1:]
        return allowed

    table = tabulate(parts_at, [value_of(x) for x in args], allowance, least_rows)
    if table is None:
        return function(*args)
    parts, pending = table
    slopes = dict(zip(live, parts[1:], strict=False))
    curvatures = dict(zip(layout.pairs, parts[1 + len(live) :], strict=True))
    result = compose_many(parts[0], args, [slopes.get(i) for i in range(len(args))], curvatures)
    result = np.exp(result) if in_logs else result
    if not pending.any():
        return result
    return replaced(result, pending, function(*(gathered(x, pending) for x in args)))
