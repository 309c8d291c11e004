"""The caller's data, the rows selected from it, and the alignment of other input to them."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .columns import EXACT_INTEGERS, read_column, unpad
from .messages import listing, unknown_column

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def is_polars(value: Any) -> bool:
    """Tell a polars object without importing polars."""
    return type(value).__module__.partition(".")[0] == "polars"


def from_polars(value: Any) -> Any:
    """Convert a polars frame or Series, without the need for pyarrow."""
    if hasattr(value, "collect"):
        value = value.collect()
    if hasattr(value, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in value.get_columns()})
    if type(value.dtype).__name__ == "Enum":
        return pd.Categorical(value.to_list(), value.dtype.categories.to_list(), ordered=True)
    if value.dtype.is_integer() and value.null_count():
        return pd.array(
            value.to_list(), dtype="UInt64" if str(value.dtype) == "UInt64" else "Int64"
        )
    return value.to_numpy()


def as_array(value: Any, what: str) -> Any:
    """Convert a sequence to a numpy or pandas array, keeping its missing values."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data.astype(object))
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return value
    if is_polars(value):
        return as_array(from_polars(value), what)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} has rows of different lengths.") from error
    # numpy would spell a NaN among strings as "nan", and round long integers beside one.
    is_long = (
        isinstance(value, list) and array.dtype == float and (abs(array) > EXACT_INTEGERS).any()
    )
    return np.asarray(value, dtype=object) if array.dtype.kind in "US" or is_long else array


def part_name(name: str, position: int) -> str:
    """Name one column of a variable that is a matrix."""
    return f"{name}[{position}]"


def _frame_from_mapping(data: Mapping, what: str) -> tuple[pd.DataFrame, bool]:
    columns = {}
    for name, value in data.items():
        if not isinstance(value, pd.Series):
            value = as_array(value, f"{what}[{name!r}]")
        if value.ndim == 2:
            columns.update({part_name(name, j): part for j, part in enumerate(value.T)})
        else:
            columns[name] = value[()] if value.ndim == 0 else value
    lengths = {name: len(value) for name, value in columns.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {what} must be equally long, but have {lengths} rows.")
    labelled = any(isinstance(value, pd.Series) for value in columns.values())
    return pd.DataFrame(columns, index=None if lengths else pd.RangeIndex(1)), labelled


def _tidy(name: Any) -> str:
    # Python reads the names in a formula in this normal form.
    return unicodedata.normalize("NFKC", unpad(str(name)))


@dataclass(frozen=True)
class Table:
    """Rows selected from the caller's data.

    `full_index` labels all the caller's rows, and `labelled` says whether the labels are the
    caller's own. `positions` is None when every row is selected. `frame` has all the rows, or
    only the selected ones if `trimmed`.
    """

    full_index: pd.Index
    labelled: bool
    frame: pd.DataFrame | None = None
    positions: np.ndarray | None = None
    trimmed: bool = False

    @classmethod
    def read(cls, data: Any, what: str, *, private: bool = False) -> Table:
        """Read a frame or a dict of columns. A `private` table ignores later edits to them."""
        if isinstance(data, pd.DataFrame):
            frame, labelled = data.copy(deep=not _COPY_ON_WRITE) if private else data, True
        elif isinstance(data, Mapping):
            frame, labelled = _frame_from_mapping(data, what)
        elif is_polars(data) and hasattr(data, "with_columns"):
            frame, labelled = from_polars(data), False
        elif isinstance(data, np.ndarray) and data.dtype.names:
            frame, labelled = pd.DataFrame(data, copy=True), False
        else:
            raise ValueError(
                f"{what} must be a pandas or polars frame or a dict of named columns, "
                f"not {type(data).__name__}."
            )
        return cls(frame.index, labelled, frame)

    @cached_property
    def index(self) -> pd.Index:
        """Labels of the selected rows."""
        return self.full_index if self.positions is None else self.full_index[self.positions]

    @cached_property
    def names(self) -> list:
        return [] if self.frame is None else self.frame.columns.tolist()

    def keep(self, rows: np.ndarray | None) -> Table:
        """Narrow the selection to these positions within it."""
        if rows is None:
            return self
        frame = self.frame.take(rows) if self.trimmed and self.frame is not None else self.frame
        positions = rows if self.positions is None else self.positions[rows]
        return replace(self, frame=frame, positions=positions)

    def whole(self) -> Table:
        """Select all the caller's rows. A trimmed table then has no columns."""
        if self.positions is None:
            return self
        return Table(self.full_index, self.labelled, None if self.trimmed else self.frame)

    def _matches(self, name: Any) -> list:
        if name in self.names:
            return [name] * self.names.count(name)
        return [column for column in self.names if _tidy(column) == _tidy(name)]

    def has(self, name: Any) -> bool:
        return bool(self._matches(name))

    def column(self, name: Any, what: str) -> pd.Series:
        """Return the selected rows of a column, whose name may have stray spaces in the data."""
        if self.frame is None:
            raise ValueError(
                f"{what} is the column name {name!r}, but arrays have no named columns. "
                "Pass the values themselves."
            )
        matches = self._matches(name)
        if not matches:
            raise self.lacks(str(name), what)
        if len(matches) > 1:
            raise ValueError(f"The data has {len(matches)} columns named {name!r}. Rename them.")
        column = self.frame[matches[0]]
        return column if self.positions is None or self.trimmed else column.take(self.positions)

    def lacks(self, name: str, what: str) -> ValueError:
        """Build the error for an absent column."""
        if name in self.full_index.names:
            return ValueError(
                f"{what} needs {name!r}, which is in the index of the data and not a column. "
                "Call reset_index() first."
            )
        return unknown_column(name, self.names, what)

    def selected_frame(self) -> pd.DataFrame | None:
        if self.frame is None:
            return None
        whole = self.positions is None or self.trimmed
        return self.frame.copy() if whole else self.frame.take(self.positions)

    def align_rows(self, value: Any, what: str) -> Any:
        """Return the selected rows of an array, or of a Series or frame by its labels."""
        if isinstance(value, (pd.Series, pd.DataFrame)):
            if self.labelled:
                return self._align_labels(value, what)
        else:
            value = as_array(value, what)
        if value.ndim and len(value) == len(self.full_index):
            return value if self.positions is None else value.take(self.positions, axis=0)
        if value.ndim and len(value) == len(self.index):
            return value
        raise ValueError(
            f"{what} has {len(value) if value.ndim else 'no'} rows, but the data has "
            f"{len(self.full_index)}. Give one value for each row of the data."
        )

    def _align_labels(self, value: Any, what: str) -> Any:
        if value.index.equals(self.full_index):
            return value if self.positions is None else value.take(self.positions)
        if value.index.equals(self.index):
            return value
        remedy = "Give it the index of the data, or pass .to_numpy() to match rows by position."
        if not (value.index.is_unique and self.full_index.is_unique):
            raise ValueError(
                f"{what} cannot be aligned with the data: their indexes differ and have "
                f"duplicate labels. {remedy}"
            )
        rows = _find(value.index, self.index)
        if (rows < 0).any():
            absent = listing(self.index[rows < 0])
            raise ValueError(f"The index of {what} lacks the data's labels {absent}. {remedy}")
        return value.take(rows)

    def align(self, value: Any, what: str) -> Any:
        """Resolve a column name, scalar, array or Series to one value for each selected row."""
        if isinstance(value, str):
            return self.column(value, what)
        if not isinstance(value, (pd.Series, pd.DataFrame)):
            value = as_array(value, what)
            if value.ndim == 0:
                return np.full(len(self.index), value)
        value = self.align_rows(value, what)
        if value.shape[1:] == (1,):
            return value.iloc[:, 0] if isinstance(value, pd.DataFrame) else value[:, 0]
        if value.ndim > 1:
            raise ValueError(f"{what} must be one column, but has the shape {value.shape}.")
        return value

    def subset(self, subset: Any) -> Table:
        """Select rows by a boolean mask, or by labels that each name one row."""
        if subset is None:
            return self
        if isinstance(subset, slice):
            rows = pd.Series(np.arange(len(self.index)), self.index)
            return self.keep(rows.loc[subset].to_numpy())
        if not pd.api.types.is_list_like(subset):
            raise ValueError("subset must be a boolean mask, such as df.x > 0, or row labels.")
        if isinstance(subset, tuple) and any(isinstance(part, np.ndarray) for part in subset):
            raise ValueError("subset takes the boolean mask itself, so leave out np.where.")
        if isinstance(subset, (set, frozenset)):
            subset = sorted(subset)
        if is_polars(subset):
            subset = from_polars(subset)
        if pd.api.types.infer_dtype(subset) == "boolean":
            mask = read_column(self.align(subset, "subset"), "subset").floats()
            return self.keep(np.flatnonzero(mask == 1))
        return self.keep(self._positions_of(pd.Index(subset)))

    def _positions_of(self, labels: pd.Index) -> np.ndarray:
        if labels.has_duplicates:
            raise ValueError(
                f"subset repeats the labels {listing(labels[labels.duplicated()].unique())}. "
                "Name each row once. If it is a mask of 0 and 1, convert it with .astype(bool)."
            )
        single = np.flatnonzero(~self.index.duplicated(keep=False))
        rows = _find(self.index[single], labels)
        if (rows < 0).any():
            raise ValueError(
                f"The labels {listing(labels[rows < 0])} in subset are absent from the data's "
                "index, or name several rows. Use a boolean mask."
            )
        return single[rows]


def _find(index: pd.Index, labels: pd.Index) -> np.ndarray:
    if index.nlevels != labels.nlevels:
        return np.full(len(labels), -1)
    return index.get_indexer(labels)
