"""Data layouts of life tests."""

from __future__ import annotations

import numbers

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .columns import read_numbers
from .messages import refuse_rows
from .options import check_counts
from .table import as_array


def type2_censored(failures: ArrayLike, n: int) -> pd.DataFrame:
    """Lay out a life test of `n` units that stopped at the last of `failures`.

    Parameters
    ----------
    failures : array_like
        The r observed lifetimes, as counts, in any order. Units that fail at the same count as
        the last failure belong here too.
    n : int
        The number of units on test, at least r.

    Returns
    -------
    pandas.DataFrame
        `n` rows with the columns ``y`` and ``status``: the failures in increasing order with
        status 1, then the survivors with status 0. Fit it with ``status="status"``.

    Notes
    -----
    A survivor outlived the last failure y_r, so it enters as P(Y > y_r). Status 0 means
    Y >= y, and therefore its ``y`` is y_r + 1.

    Examples
    --------
    >>> type2_censored([5, 2], n=3)
       y  status
    0  2       1
    1  5       1
    2  6       0
    """
    values = as_array(failures, "failures")
    if values.ndim != 1 or not len(values):
        raise ValueError("failures must be a one-dimensional sequence of at least one count.")
    index = pd.RangeIndex(len(values))
    y = read_numbers(values, "failures", index)
    refuse_rows(np.isnan(y), index, "failures is missing", "List only the observed failures.")
    check_counts(y, "failures", index)
    if not (isinstance(n, numbers.Real) and float(n).is_integer() and n >= len(y)):
        raise ValueError(
            f"n is the number of units on test, so it must be a whole number no smaller than "
            f"the {len(y)} failures, not {n!r}."
        )
    counts = np.concatenate([np.sort(y), np.full(int(n) - len(y), y.max() + 1)])
    status = np.arange(int(n)) < len(y)
    return pd.DataFrame({"y": counts.astype(np.int64), "status": status.astype(np.int64)})
