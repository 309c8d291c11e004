"""Reads the design matrices of array models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .columns import read_numbers, unpad
from .messages import refuse_infinite
from .table import as_array, from_polars, is_polars


def as_matrix_input(value: Any, what: str) -> Any:
    """Return a 2-d array or a frame. A 1-d input is one column."""
    if isinstance(value, pd.Series):
        return value.to_frame()
    if isinstance(value, pd.DataFrame):
        return value
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif is_polars(value) and hasattr(value, "columns"):
        return from_polars(value)
    value = as_array(value, what)
    if value.ndim not in (1, 2):
        raise ValueError(f"{what} must be an array of rows by columns, not of shape {value.shape}.")
    return np.asarray(value)[:, None] if value.ndim == 1 else value


def column_names(value: Any) -> list[str] | None:
    """Return the names that the user gave to the columns, if any."""
    if hasattr(value, "design_info"):  # a matrix from patsy
        return list(value.design_info.column_names)
    if isinstance(value, pd.Series):
        return None if value.name is None else [unpad(str(value.name))]
    names = getattr(value, "columns", None)
    if names is None or isinstance(names, pd.RangeIndex):
        return None
    return [unpad(str(name)) for name in names]


def constant_column(matrix: np.ndarray) -> int | None:
    """Find the first constant column."""
    # A few rows rule out most columns without a pass over them.
    probe = matrix[:: len(matrix) // 16 + 1]
    for j in np.flatnonzero((probe == matrix[0]).all(axis=0)).tolist():
        if (matrix[:, j] == matrix[0, j]).all():
            return j
    return None


def default_names(matrix: np.ndarray) -> list[str]:
    """Name the columns as statsmodels does: "const" for the first constant one, "x1", ..."""
    names, j = [f"x{j + 1}" for j in range(matrix.shape[1])], constant_column(matrix)
    return names if j is None else [*names[:j], "const", *names[j:-1]]


def read_matrix(value: Any, what: str, index: pd.Index) -> np.ndarray:
    """Convert a 2-d array or frame to floats. A float array is not copied."""
    if isinstance(value, pd.DataFrame):
        if all(isinstance(t, np.dtype) and t.kind in "fiub" for t in value.dtypes):
            return value.to_numpy(dtype=np.float64)
        columns = list(value.items())
    elif value.dtype.kind in "fiub":
        return value.astype(np.float64, copy=False)
    else:
        columns = list(enumerate(value.T))
    matrix = np.empty(value.shape, order="F")
    for j, (name, column) in enumerate(columns):
        matrix[:, j] = read_numbers(column, f"Column {name!r} of {what}", index)
    return matrix


def surely_finite(matrix: np.ndarray) -> bool:
    """Rule out NaN and inf in one fast pass. Huge entries can give a false alarm."""
    with np.errstate(all="ignore"):
        if matrix.flags.forc:
            flat = matrix.ravel(order="K")
            return bool(np.isfinite(flat @ flat))
        return bool(np.isfinite(matrix.sum()))


def check_finite(matrix: np.ndarray, names: Sequence[str], what: str, index: pd.Index) -> None:
    """Refuse an infinite entry, by column and row."""
    infinite = np.isinf(matrix)
    for j in np.flatnonzero(infinite.any(axis=0)).tolist():
        refuse_infinite(infinite[:, j], index, f"Column {names[j]!r} of {what}")


def matrix_name(parameter: str, main: str) -> str:
    """Name the argument that holds a parameter's matrix."""
    return "exog" if parameter == main else f"exog_params[{parameter!r}]"
