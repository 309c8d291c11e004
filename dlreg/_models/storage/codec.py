"""Turns values into builtins that any later version of dlreg and of its dependencies can read.

Builtins stand for themselves. Any other value becomes the pair (tag, content), whose tag is bytes.
To store a new type, add a branch to `_tagged` and its inverse to `_DECODERS`. A tag's content
never changes once it is released.
"""

from __future__ import annotations

import contextlib
import datetime
import importlib
import io
import reprlib
import sys
from collections.abc import Callable
from decimal import Decimal
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse, stats

from dlreg._design.columns import level_key

_PLAIN = frozenset({type(None), bool, int, float, str, bytes})
_CONTAINERS = (list, tuple, set, frozenset)


def encode(value: Any, objects: list | None = None, name: str = "") -> Any:
    """Copy a value as builtins.

    What has no such form is appended to `objects`, for a pickler that may know better: cloudpickle
    takes a local function by value. Without that list it raises ValueError, which calls it `name`.
    """
    kind = type(value)
    if kind in _PLAIN or (kind is list and _PLAIN.issuperset(map(type, value))):
        return value
    if isinstance(value, np.generic) and (value.dtype.kind in "biuU" or kind is np.float64):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        buffer = io.BytesIO()
        np.save(buffer, np.asarray(value), allow_pickle=False)
        return b"array", buffer.getvalue()
    if kind is dict:
        return {
            encode(key, objects, name): encode(item, objects, key if type(key) is str else name)
            for key, item in value.items()
        }
    if kind in _CONTAINERS and not _looks_tagged(value):
        if kind is tuple and len(value) == 2 and type(value[0]) is str:  # A name and its value.
            name = value[0]
        return kind(encode(item, objects, name) for item in value)
    if tagged := _tagged(value, objects is not None):
        return tagged[0], encode(tagged[1], objects, name)
    if objects is None:
        own_name = getattr(value, "__name__", "<")
        raise ValueError(
            f"The model cannot be saved, because it uses {name if '<' in own_name else own_name!r}"
            f" ({reprlib.repr(value)}), which a later process could not import. Define functions "
            "and classes at the top level of a module, or compute the term as a column of the data."
        )
    objects.append(value)
    return b"object", len(objects) - 1


def decode(value: Any, objects: Any = ()) -> Any:
    """Invert `encode`."""
    kind = type(value)
    if _looks_tagged(value):
        tag, content = value
        return objects[content] if tag == b"object" else _DECODERS[tag](decode(content, objects))
    if kind is dict:
        return {decode(key, objects): decode(item, objects) for key, item in value.items()}
    if kind in _CONTAINERS and not _PLAIN.issuperset(map(type, value)):
        return kind(decode(item, objects) for item in value)
    return value


def _looks_tagged(value: Any) -> bool:
    return type(value) is tuple and len(value) == 2 and type(value[0]) is bytes


def _tagged(value: Any, is_live: bool) -> tuple[bytes, Any] | None:
    """Give a value's tag and its content, which is yet to be encoded."""
    if _looks_tagged(value):
        return b"tuple", list(value)
    if isinstance(value, np.generic):
        return b"scalar", np.array(value)
    if isinstance(value, np.ndarray):
        return b"objects", value.tolist()
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return b"sparse", [rows.data, rows.indices, rows.indptr, rows.shape]
    if isinstance(value, range):
        return b"range", [value.start, value.stop, value.step]
    if isinstance(value, slice):
        return b"slice", [value.start, value.stop, value.step]
    if type(value) is Decimal:
        return b"decimal", str(value)
    if type(value) in (pd.Timestamp, pd.Timedelta, datetime.date):
        return type(value).__name__.lower().encode(), value.isoformat()
    if isinstance(value, pd.Index):
        return b"index", _index_content(value)
    if isinstance(value, pd.Series) and (column := _column_content(value)):
        return b"series", [column, value.index]
    if isinstance(value, pd.DataFrame):
        # The user's frame may hold anything in the columns that the model does not use.
        columns = [[level_key(name), _column_content(column)] for name, column in value.items()]
        return b"frame", [[pair for pair in columns if pair[1]], value.index]
    law = value.dist if isinstance(value, stats.distributions.rv_frozen) else value
    if isinstance(law, stats.rv_continuous) and type(_follow(stats, law.name)) is type(law):
        return b"scipy", [law.name, None if law is value else [value.args, value.kwds]]
    reference = _import_path(value)
    # A worker process has another __main__.
    if reference and not (is_live and reference[0] == "__main__"):
        return b"import", list(reference)
    return None


class Unavailable:
    """Stands for what cannot be imported here, so that only what needs it fails."""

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


def _import_path(value: Any) -> tuple[str, str] | None:
    """Find the shortest path to a module, function or class, the likeliest to be public."""
    if isinstance(value, ModuleType):
        return value.__name__, ""
    if isinstance(value, Unavailable):
        return value.reference
    path = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not callable(value) or not isinstance(path, str):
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


def imported(module: str, path: str) -> Any:
    """Import what a path names, or give an `Unavailable`."""
    try:
        found = _follow(importlib.import_module(module), path)
    except ImportError:
        found = None
    return Unavailable(module, path) if found is None else found


def required_class(value: Any) -> Any:
    """Refuse to go on without a class that was stored by its path."""
    if not isinstance(value, type):
        name = ".".join(value.reference) if isinstance(value, Unavailable) else repr(value)
        raise ImportError(
            f"The stored model needs the class {name}, which cannot be found. Define or install "
            "it under that name, then load again."
        )
    return value


def scipy_law(name: str, arguments: Any) -> Any:
    """Give a distribution of scipy's, frozen if it has (args, kwds)."""
    law = getattr(stats, name)
    return law if arguments is None else law(*arguments[0], **arguments[1])


def _column_content(values: pd.Series | pd.Index) -> dict[str, Any] | None:
    """Describe a column without pandas' types, or give None if it is not of a simple type."""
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
        zone = str(dtype.tz)  # A dateutil zone has no portable name.
        return {"kind": "zoned", "values": utc, "zone": "UTC" if "(" in zone else zone}
    if dtype.kind in "iubf":
        missing = np.asarray(pd.isna(values))
        plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", float))
        filled = pd.Series(values).fillna(False if dtype.kind == "b" else 0).to_numpy(dtype=plain)
        return {"kind": "nullable", "values": filled, "missing": missing if missing.any() else None}
    objects = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(objects) in ("date", "datetime"):
        zoned = any(getattr(date, "tzinfo", None) for date in objects)
        return _column_content(pd.to_datetime(objects, utc=zoned, errors="coerce"))
    items = [None if gap else item for item, gap in zip(objects, pd.isna(objects), strict=True)]
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    is_simple = (_PLAIN | {Decimal}).issuperset(map(type, items))
    return {"kind": "objects", "values": items} if is_simple else None


def column_from(content: dict[str, Any]) -> Any:
    """Invert `_column_content`, to an array."""
    kind, values = content["kind"], content["values"]
    if kind == "category":
        return pd.Categorical.from_codes(values, content["levels"], ordered=content["ordered"])
    if kind in ("period", "zoned"):
        dates = pd.DatetimeIndex(values, tz="UTC" if kind == "zoned" else None).array
        # Plain dates remain if this pandas does not know the name of the zone or frequency.
        with contextlib.suppress(KeyError, ValueError):
            if kind == "zoned":
                return dates.tz_convert(content["zone"])
            return dates.to_period(content["frequency"])
        return dates
    if kind == "nullable" and content["missing"] is not None:
        values = pd.array(values)
        values[content["missing"]] = pd.NA
    return np.array(values, dtype=object) if kind == "objects" else values


def _index_content(index: pd.Index) -> dict[str, Any]:
    """Describe row labels. Those that are not of a simple type become text."""
    names = [None if name is None else level_key(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": (index.start, index.stop, index.step)}
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    columns = [_column_content(x) or _column_content(x.map(str).astype(object)) for x in levels]
    return {"names": names, "levels": columns}


def index_from(content: dict[str, Any]) -> pd.Index:
    """Invert `_index_content`."""
    if "range" in content:
        return pd.RangeIndex(*content["range"], name=content["names"][0])
    levels = [column_from(level) for level in content["levels"]]
    if len(levels) == 1:
        return pd.Index(levels[0], name=content["names"][0])
    return pd.MultiIndex.from_arrays(levels, names=content["names"])


def frame_from(columns: list, index: pd.Index) -> pd.DataFrame:
    """Build a frame from (name, content) pairs. Names may repeat."""
    arrays = {i: column_from(column) for i, (_, column) in enumerate(columns)}
    return pd.DataFrame(arrays, index=index).set_axis([name for name, _ in columns], axis=1)


def array_from(content: bytes) -> np.ndarray:
    """Read the bytes of a .npy file."""
    return np.load(io.BytesIO(content), allow_pickle=False)


_DECODERS: dict[bytes, Callable[[Any], Any]] = {
    b"array": array_from,
    b"tuple": tuple,
    b"scalar": lambda array: array[()],
    b"objects": lambda items: np.array(items, dtype=object),
    b"sparse": lambda parts: sparse.csr_array(tuple(parts[:3]), shape=parts[3]),
    b"range": lambda ends: range(*ends),
    b"slice": lambda ends: slice(*ends),
    b"decimal": Decimal,
    b"timestamp": pd.Timestamp,
    b"timedelta": pd.Timedelta,
    b"date": datetime.date.fromisoformat,
    b"index": index_from,
    b"series": lambda parts: pd.Series(column_from(parts[0]), parts[1]),
    b"frame": lambda parts: frame_from(*parts),
    b"scipy": lambda parts: scipy_law(*parts),
    b"import": lambda parts: imported(*parts),
}
