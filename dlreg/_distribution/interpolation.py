"""Costly functions of many rows' laws, read off a few laws where the rows differ in one array."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dlreg._numerics.chebyshev import Allowance, interpolate, tabulate
from dlreg._numerics.jets import Array, Number, gathered
from dlreg.families._law import Law

# Far below the error that is allowed in a sum over the support.
TOLERANCE = 1e-12
# Up to this many rows, the cost of a sum over the support is mostly overhead.
_LEAST_ROWS = 400


def interpolated(
    function: Callable[..., Number], law: Law, *operands: Number, in_logs: bool = False
) -> Number:
    """Give the elementwise ``function(law, *operands)``, with derivatives if these hold jets.

    The error is within `TOLERANCE` times 1 + |value|, or with `in_logs` that share of a positive
    value. Rows that cannot be interpolated so closely are computed one by one.
    """
    arrays = list(law.arrays())

    def of_arrays(*numbers: Number) -> Number:
        return function(law.with_arrays(numbers), *numbers[len(arrays) :])

    args = [*arrays, *operands]
    return interpolate(of_arrays, args, TOLERANCE, in_logs=in_logs, least_rows=_LEAST_ROWS)


def _near_each_value(values: Array) -> Array:
    return TOLERANCE * (1 + np.abs(values).min(axis=-1))


def tabulated(
    function: Callable[[Law], Array], law: Law, allowance: Allowance = _near_each_value
) -> Array | None:
    """Give ``function(law)``, several quantities by the rows of a flat law without derivatives.

    It is None if no row can be interpolated within the `allowance`, by default that of
    `interpolated`.
    """
    table = tabulate(lambda *arrays: function(law.with_arrays(arrays)), [*law.arrays()], allowance)
    if table is None:
        return None
    parts, pending = table
    if pending.any():
        parts[:, pending] = function(law.map(lambda x: gathered(x, pending)))
    return parts
