"""Laws and arrays laid out as flat rows, and evaluated in blocks that stay in cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dlreg._numerics.jets import Array, Number, linear, value_of
from dlreg.families._law import Law

# A law, an array or a jet.
Operand = Any

BLOCK = 16384


def numbers_in(operands: Sequence[Operand]) -> list[Number]:
    return [x for item in operands for x in (item.arrays() if isinstance(item, Law) else [item])]


def common_shape(*operands: Operand) -> tuple[int, ...]:
    return np.broadcast_shapes(*(np.shape(value_of(x)) for x in numbers_in(operands)))


def is_missing(*operands: Operand) -> Any:
    """Mark the elements where a parameter or an argument is NaN."""
    missing: Any = np.False_
    for x in numbers_in(operands):
        missing = missing | np.isnan(value_of(x))
    return missing


def shared(x: Any) -> Any:
    """Give a scalar if all rows agree, so that they share their nodes."""
    x = np.asarray(x, dtype=float)
    return x.flat[0] if x.size and (x == x.flat[0]).all() else x


def _mapped(function: Callable[[Any], Number], operands: Sequence[Operand]) -> list[Operand]:
    def apply(x: Number) -> Number:
        return function(x) if np.ndim(value_of(x)) else x

    return [item.map(apply) if isinstance(item, Law) else apply(item) for item in operands]


def flattened(operands: Sequence[Operand], shape: tuple[int, ...]) -> list[Operand]:
    """Broadcast to `shape` and ravel. Scalars stay scalars."""
    return _mapped(lambda x: linear(lambda part: part.reshape(-1), x, shape), operands)


def taken(operands: Sequence[Operand], rows: Any) -> list[Operand]:
    """Select rows of flattened operands."""
    return _mapped(lambda x: x[rows], operands)


def blockwise(function: Callable[..., Any], law: Law, *arrays: Any, block: int = BLOCK) -> Array:
    """Apply ``function(law, *arrays)`` to flat blocks. Rows with a NaN are left out, and give NaN.

    The first of `arrays` arrives with one element for each row of the block.
    """
    shape = common_shape(law, *arrays)
    grid = shape or (1,)
    operands = flattened([law, np.broadcast_to(arrays[0], grid), *arrays[1:]], grid)
    result = np.full(len(operands[1]), np.nan)
    with np.errstate(all="ignore"):
        for start in range(0, len(result), block):
            rows: Any = slice(start, start + block)
            missing = is_missing(*taken(operands, rows))
            if missing.any():
                rows = start + np.flatnonzero(~missing)
            if not missing.all():
                result[rows] = function(*taken(operands, rows))
    return result.reshape(shape)
