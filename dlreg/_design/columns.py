"""Reads a column of any pandas, Arrow or numpy type into one of a few plain kinds."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .messages import listing, name_rows

NUMERIC_KINDS = ("number", "integer", "boolean")
EXACT_INTEGERS = 2.0**53
_NUMBERS = (Real, Decimal, np.bool_)
_PADDING = re.compile(r"^[\s\ufeff\u200b]+|[\s\ufeff\u200b]+$")
READING_ADVICE = (
    "Convert it with pd.to_numeric, or read the file with decimal=, thousands= or na_values="
)


@dataclass(frozen=True)
class Column:
    """Plain values, and a mask of the missing ones (None if there are none).

    The kinds "number", "integer" and "boolean" hold a numpy array, "text" and "category" a
    ``Categorical``, and "date" a pandas array. `given` has the caller's own values where reading
    changed them: narrow floats, text before it was stripped, and integers too long for 64 bits.
    """

    values: Any
    kind: str
    missing: np.ndarray | None = None
    given: Any = None

    def take(self, rows: np.ndarray | None) -> Column:
        if rows is None:
            return self
        missing = None if self.missing is None else _if_any(self.missing[rows])
        given = None if self.given is None else self.given[rows]
        return Column(self.values[rows], self.kind, missing, given)

    @property
    def exact(self) -> Any:
        """The values as an array that keeps long integers apart, and marks the missing ones."""
        if self.kind == "number" and self.given is not None and self.given.dtype == object:
            return self.given
        if self.kind in ("integer", "boolean") and self.missing is not None:
            nullable = pd.array(self.values)
            nullable[self.missing] = pd.NA
            return nullable
        return self.values

    def floats(self) -> np.ndarray:
        """Copy a numeric column to floats, with NaN where it is missing."""
        values = self.values.astype(np.float64)
        if self.missing is not None:
            values[self.missing] = np.nan
        return values

    def categorical(self) -> pd.Categorical:
        if isinstance(self.values, pd.Categorical):
            return self.values
        values = self.exact if self.kind == "number" else self.values
        if self.missing is None:
            return pd.Categorical(values)
        codes = np.full(len(values), -1)
        codes[~self.missing], levels = pd.factorize(values[~self.missing], sort=True)
        return pd.Categorical.from_codes(codes, levels)


def _if_any(mask: np.ndarray) -> np.ndarray | None:
    return mask if mask.any() else None


def unpad(text: str) -> str:
    """Strip white space and byte order marks."""
    return _PADDING.sub("", text)


def read_column(values: Any, what: str) -> Column:
    """Read a Series or a 1-d array. The result may share memory with it."""
    if isinstance(values, (pd.Series, pd.Index)):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.Categorical):
        return _labels(values, "category")
    if not isinstance(values, np.ndarray):
        return _read_extension(values, what)
    kind = values.dtype.kind
    if kind == "f":
        wide, given = values.astype(np.float64, copy=False), values if values.itemsize < 8 else None
        return Column(wide, "number", _if_any(np.isnan(values)), given)
    if kind == "u" and values.max(initial=0) > np.iinfo(np.int64).max:
        return Column(values.astype(np.float64), "number", given=values.astype(object))
    if kind in "iu":
        return Column(values.astype(np.int64, copy=False), "integer")
    if kind == "b":
        return Column(values, "boolean")
    if kind in "mM":
        return Column(pd.Series(values).array, "date", _if_any(np.isnat(values)))
    if kind == "c":
        raise ValueError(f"{what} holds complex numbers. Take their real part or modulus.")
    return _read_objects(values.astype(object, copy=False), what)


def _read_extension(values: Any, what: str) -> Column:
    missing = np.asarray(values.isna())
    kind = values.dtype.kind
    if kind in "iubf":
        dtype = np.dtype({"i": "i8", "u": "u8", "b": "?", "f": "f8"}[kind])
        if kind == "f":
            dtype = getattr(values.dtype, "numpy_dtype", dtype)
        blank = np.nan if kind == "f" else dtype.type(0).item()
        column = read_column(values.to_numpy(dtype=dtype, na_value=blank), what)
        if kind == "u" and column.kind == "number":
            return _read_objects(values.to_numpy(dtype=object), what)
        return column if kind == "f" else replace(column, missing=_if_any(missing))
    if kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
        return Column(values, "date", _if_any(missing))
    if isinstance(values.dtype, pd.StringDtype):
        return _text(*pd.factorize(values))
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered"):  # an Arrow dictionary
        coded = values.__arrow_array__().to_pandas().array
        if not coded.ordered:
            coded = coded.reorder_categories(coded.categories.sort_values())
        return _labels(coded, "category")
    return _read_objects(values.to_numpy(dtype=object), what)


def _read_objects(values: np.ndarray, what: str) -> Column:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise ValueError(f"{what} must hold one number or label in each row.") from error
    missing = _if_any(codes < 0)
    inferred = pd.api.types.infer_dtype(distinct)
    if inferred == "empty":
        return Column(np.full(len(values), np.nan), "number", missing)
    if inferred in ("boolean", "integer"):
        plain = np.array(distinct.tolist())
        if plain.dtype.kind in "bi":
            return Column(plain[codes], inferred, missing)
    # Booleans may stand among numbers, and then pandas infers "mixed".
    if inferred in ("integer", "floating", "decimal") or (
        inferred.startswith("mixed") and all(isinstance(v, _NUMBERS) for v in distinct)
    ):
        return _numbers(codes, distinct)
    if inferred in ("date", "datetime", "datetime64", "timedelta"):
        convert: Any = pd.to_timedelta if inferred == "timedelta" else pd.to_datetime
        return Column(convert(values).array, "date", missing)
    return _text(codes, distinct)


def _numbers(codes: np.ndarray, distinct: np.ndarray) -> Column:
    """Read numbers that are Python objects. Whole ones that a float would round stay exact."""
    floats = np.append(distinct.astype(np.float64), np.nan)
    missing = _if_any(np.isnan(floats)[codes])
    is_long = np.isfinite(floats[:-1]).all() and np.abs(floats[:-1]).max() >= EXACT_INTEGERS
    if not (is_long and all(value == int(value) for value in distinct)):
        return Column(floats[codes], "number", missing)
    whole = [int(value) for value in distinct]
    if max(map(abs, whole)) < 2**63:
        return Column(np.array(whole, dtype=np.int64)[codes], "integer", missing)
    return Column(floats[codes], "number", missing, np.array([*whole, None], dtype=object)[codes])


def _text(codes: np.ndarray, distinct: Any) -> Column:
    given = list(distinct)
    names = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in given]
    names = [unpad(name) for name in names]
    coded = _merge(codes, names, sorted(set(names) - {""}), ordered=False)
    return Column(coded, "text", _if_any(coded.codes < 0), _as_given(codes, given, names))


def _labels(values: pd.Categorical, kind: str) -> Column:
    codes, given = values.codes, values.categories.tolist()
    names = [unpad(name) if isinstance(name, str) else name for name in given]
    levels = [name for name in dict.fromkeys(names) if name != ""]
    if levels != given:
        values = _merge(codes, names, levels, bool(values.ordered))
    return Column(values, kind, _if_any(values.codes < 0), _as_given(codes, given, names))


def _as_given(codes: np.ndarray, given: list, names: list) -> np.ndarray | None:
    """Give each row's label as it came, or None if all came as they are named."""
    if all(name in ("", label) for name, label in zip(names, given, strict=True)):
        return None
    labels = [np.nan if name == "" else label for name, label in zip(names, given, strict=True)]
    return np.fromiter([*labels, np.nan], dtype=object)[codes]


def _merge(codes: np.ndarray, names: list, levels: list, ordered: bool) -> pd.Categorical:
    """Recode to `levels`, where several codes may bear one name."""
    position = {level: i for i, level in enumerate(levels)}
    recode = np.array([*(position.get(name, -1) for name in names), -1])
    return pd.Categorical.from_codes(recode[codes], categories=levels, ordered=ordered)


def as_numeric(column: Column, what: str, index: pd.Index) -> Column:
    """Return a column of a numeric kind, or raise and name the rows that are no numbers."""
    if column.kind in NUMERIC_KINDS:
        return column
    if column.kind == "date":
        raise ValueError(
            f"{what} holds dates or durations, not numbers. Convert it to a number of units, "
            "such as (end - start).dt.days."
        )
    values = np.asarray(column.values.astype(object))
    inferred = _read_objects(values, what)
    if inferred.kind in NUMERIC_KINDS:
        return inferred
    present = ~pd.isna(values)
    bad = present & pd.isna(pd.to_numeric(values, errors="coerce"))
    rows = name_rows(bad if bad.any() else present, index, values)
    raise ValueError(f"{what} must be numeric, but holds text in {rows}. {READING_ADVICE}.")


def read_numbers(values: Any, what: str, index: pd.Index) -> np.ndarray:
    """Copy a column to floats, with NaN where it is missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return values.astype(np.float64)
    return as_numeric(read_column(values, what), what, index).floats()


def level_key(level: Any) -> Any:
    """Return the builtin that stands for a level. Intervals, dates and the like become text."""
    if isinstance(level, (np.number, np.bool_, np.str_)):
        return level.item()
    return level if type(level) in (str, int, float, bool) else str(level)


def level_name(level: Any) -> str:
    """Spell a level as patsy does in a label."""
    if isinstance(level, np.generic):
        level = level.item()
    return level if isinstance(level, str) else repr(level)


def codes_in(values: pd.Categorical, levels: tuple) -> np.ndarray:
    """Position of each value among `levels`: -1 if it is missing, -2 if it is not there."""
    position = {level: i for i, level in enumerate(levels)}
    recode = [position.get(level_key(level), -2) for level in values.categories.tolist()]
    return np.array([*recode, -1])[values.codes]


def refuse_unseen(
    unseen: np.ndarray, values: pd.Categorical, levels: tuple, what: str, index: pd.Index
) -> None:
    """Raise if any row is flagged as holding an unknown level."""
    if unseen.any():
        raise ValueError(
            f"{what} has the unknown level {listing(values[unseen].unique().tolist())} in "
            f"{name_rows(unseen, index)}. Use one of the model's levels: {listing(levels, 20)}."
        )
