"""Converts values to and from states, which hold only builtins and plain numpy arrays."""

from __future__ import annotations

import contextlib
import importlib
import sys
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .columns import level_key, read_column

_SIMPLE = (type(None), bool, int, float, str, bytes)
_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


class _Unavailable:
    """Stands for what cannot be imported here, so that only coding new rows fails."""

    def __init__(self, module: str, path: str) -> None:
        self.reference = (module, path)

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        name = ".".join(filter(None, self.reference))
        raise ValueError(f"{name} cannot be imported. Define or install it, then load again")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self()


def _follow(owner: Any, path: str) -> Any:
    for part in filter(None, path.split(".")):
        owner = getattr(owner, part, None)
    return owner


def _reference(value: Any) -> tuple[str, str] | None:
    """Find the shortest import path of a function or class, the likeliest to be public."""
    path = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not isinstance(path, str):
        return None
    parts = (getattr(value, "__module__", None) or "").split(".")
    homes = [".".join(parts[: i + 1]) for i in range(len(parts))]
    # ufuncs do not know their module, and patsy's transforms bear the name of their class.
    for module in ("patsy.builtins", *homes, "numpy", "scipy.special"):
        if _follow(sys.modules.get(module), path) is value:
            return module, path
    for module in ("patsy.builtins", homes[-1]):
        for name, member in getattr(sys.modules.get(module), "__dict__", {}).items():
            if member is value:
                return module, name
    return None


def store(value: Any, name: str, live: bool) -> tuple:
    """Store what a formula knows as `name`.

    With `live`, what cannot be stored stays as it is, for a pickler that may know better.
    """
    if isinstance(value, (np.number, np.bool_, np.str_)):
        value = value.item()
    if type(value) in _SIMPLE:
        return "plain", value
    if isinstance(value, (np.ndarray, np.generic)) and not value.dtype.hasobject:
        return "plain", np.array(value)
    if isinstance(value, np.ndarray):
        return "objects", store(value.tolist(), name, live)
    if type(value) in _CONTAINERS.values():
        return type(value).__name__, [store(item, name, live) for item in value]
    if type(value) is dict:
        return "dict", store(list(value.items()), name, live)
    if isinstance(value, range):
        return "range", (value.start, value.stop, value.step)
    if isinstance(value, (pd.Timestamp, pd.Timedelta)):
        return type(value).__name__.lower(), value.isoformat()
    if isinstance(value, pd.Series) and (column := store_column(value)):
        return "series", (column, store_index(value.index))
    if isinstance(value, ModuleType):
        return "import", (value.__name__, "")
    if isinstance(value, _Unavailable):
        return "import", value.reference
    reference = _reference(value) if callable(value) else None
    # A worker process has another __main__.
    if reference and not (live and reference[0] == "__main__"):
        return "import", reference
    if live:
        return "plain", value
    raise ValueError(
        f"The model cannot be saved, because its formula uses {name!r}, a "
        f"{type(value).__name__} that cannot be stored or imported. Define functions at the top "
        "level of a module, or compute the term as a column of the data."
    )


def restore(state: tuple) -> Any:
    """Invert `store`."""
    kind, content = state
    if kind == "plain":
        return content
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](restore(item) for item in content)
    if kind == "import":
        try:
            found = _follow(importlib.import_module(content[0]), content[1])
        except ImportError:
            found = None
        return _Unavailable(*content) if found is None else found
    builders = {
        "objects": lambda: np.array(restore(content), dtype=object),
        "dict": lambda: dict(restore(content)),
        "range": lambda: range(*content),
        "timestamp": lambda: pd.Timestamp(content),
        "timedelta": lambda: pd.Timedelta(content),
        "series": lambda: pd.Series(restore_column(content[0]), restore_index(content[1])),
    }
    return builders[kind]()


def store_column(values: pd.Series | pd.Index) -> dict[str, Any] | None:
    """Store a column, or return None if it is not of a simple type."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return {"kind": "plain", "values": values.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "category",
            "values": np.array(values.array.codes),
            "levels": [level_key(level) for level in dtype.categories.tolist()],
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.PeriodDtype):
        starts = values.array.to_timestamp().to_numpy()
        return {"kind": "period", "values": starts, "frequency": values.array.freqstr}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = values.array.tz_convert(None).to_numpy()
        zone = str(dtype.tz)  # a dateutil zone has no portable name
        return {"kind": "zoned", "values": utc, "zone": "UTC" if "(" in zone else zone}
    if dtype.kind in "iubf":
        column = read_column(values, "A column")
        return {"kind": "nullable", "values": column.values, "missing": column.missing}
    objects = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(objects) in ("date", "datetime"):
        zoned = any(getattr(date, "tzinfo", None) for date in objects)
        dates = pd.to_datetime(objects, utc=zoned, errors="coerce")
        return store_column(dates)
    items = [None if gap else item for item, gap in zip(objects, pd.isna(objects), strict=True)]
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    simple = all(type(item) in _SIMPLE for item in items)
    return {"kind": "objects", "values": items} if simple else None


def restore_column(state: dict[str, Any]) -> Any:
    """Invert `store_column`, to an array."""
    kind, values = state["kind"], state["values"]
    if kind == "category":
        return pd.Categorical.from_codes(values, state["levels"], ordered=state["ordered"])
    if kind in ("period", "zoned"):
        dates = pd.DatetimeIndex(values, tz="UTC" if kind == "zoned" else None).array
        # Plain dates remain if this pandas does not know the name of the zone or frequency.
        with contextlib.suppress(KeyError, ValueError):
            if kind == "zoned":
                return dates.tz_convert(state["zone"])
            return dates.to_period(state["frequency"])
        return dates
    if kind == "nullable" and state["missing"] is not None:
        values = pd.array(values)
        values[state["missing"]] = pd.NA
    return np.array(values, dtype=object) if kind == "objects" else values


def store_index(index: pd.Index) -> dict[str, Any]:
    """Store row labels. Those that are not of a simple type become text."""
    names = [None if name is None else level_key(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": (index.start, index.stop, index.step)}
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    stored = [
        store_column(level) or store_column(level.map(str).astype(object)) for level in levels
    ]
    return {"names": names, "levels": stored}


def restore_index(state: dict[str, Any]) -> pd.Index:
    """Invert `store_index`."""
    if "range" in state:
        return pd.RangeIndex(*state["range"], name=state["names"][0])
    levels = [restore_column(level) for level in state["levels"]]
    if len(levels) == 1:
        return pd.Index(levels[0], name=state["names"][0])
    return pd.MultiIndex.from_arrays(levels, names=state["names"])


def store_frame(frame: pd.DataFrame | None) -> list[tuple] | None:
    """Store the columns that are of simple types, without the index."""
    if frame is None:
        return None
    stored = [(level_key(name), store_column(column)) for name, column in frame.items()]
    return [(name, column) for name, column in stored if column is not None]


def restore_frame(state: list[tuple] | None, index: pd.Index) -> pd.DataFrame | None:
    """Invert `store_frame`."""
    if state is None:
        return None
    columns = {i: restore_column(column) for i, (_, column) in enumerate(state)}
    return pd.DataFrame(columns, index=index).set_axis([name for name, _ in state], axis=1)
