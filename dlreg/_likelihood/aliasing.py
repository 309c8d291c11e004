"""Finds the columns of a design that earlier ones explain, as R's lm does."""

from __future__ import annotations

import numpy as np

from dlreg._likelihood.basis import CollinearError, whiten
from dlreg._numerics.jets import Array


def aliased_columns(matrix: Array, weights: Array | None = None) -> Array:
    """Flag the columns without which the rest have full rank and the same span."""
    is_aliased = np.count_nonzero(matrix, axis=0) == 0
    while True:
        kept = np.flatnonzero(~is_aliased)
        try:
            whiten(matrix[:, kept], weights)
        except CollinearError as error:
            is_aliased[kept[max(error.columns)]] = True
        else:
            return is_aliased


def departures(matrix: Array, is_aliased: Array, new: Array) -> Array:
    """Flag, by new row and aliased column, where that column's dependence on the rest breaks.

    The predictor of such a row is not estimable from the rows of `matrix`.
    """
    units = np.abs(matrix[:, ~is_aliased]).max(axis=0)
    mix = np.linalg.lstsq(matrix[:, ~is_aliased] / units, matrix[:, is_aliased], rcond=None)[0]
    kept, own = new[:, ~is_aliased] / units, new[:, is_aliased]
    size = np.abs(kept) @ np.abs(mix) + np.abs(matrix[:, is_aliased]).max(axis=0)
    return np.abs(own - kept @ mix) > 1e-5 * size
