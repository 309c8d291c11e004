"""Turns arrays, classes and links into builtins that any later version can read.

With `live`, what has no such form stays as it is, for a pickler that may know better: cloudpickle
takes a local class by value. Otherwise it raises ValueError.
"""

from __future__ import annotations

import importlib
import inspect
import io
import sys
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod.families import links as statsmodels_links

from dlreg.families._links import ForeignLink, Link

_PLAIN = frozenset({type(None), bool, int, float, str, bytes})
# An array is {_ARRAY: the bytes of a .npy file}. No other key in a state is bytes.
_ARRAY = b"npy"


def encode(value: Any, live: bool) -> Any:
    """Copy nested containers, with every numpy array and number as a builtin."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        return {_ARRAY: buffer.getvalue()}
    if type(value) is dict:
        return {encode(key, live): encode(item, live) for key, item in value.items()}
    if type(value) in (list, tuple, set, frozenset):
        return type(value)(encode(item, live) for item in value)
    if live:
        return value
    raise ValueError(
        f"The model cannot be saved, because it holds {value!r}, which a later session could not "
        "import. Define classes at the top level of a module, with plain values as settings."
    )


def decode(value: Any) -> Any:
    """Invert `encode`."""
    if type(value) is dict:
        if _ARRAY in value:
            return np.load(io.BytesIO(value[_ARRAY]), allow_pickle=False)
        return {key: decode(item) for key, item in value.items()}
    return type(value)(map(decode, value)) if type(value) in (list, tuple) else value


def _find(module: Any, path: str) -> Any:
    for name in path.split("."):
        module = getattr(module, name, None)
    return module


def store_class(cls: type, live: bool) -> Any:
    """Give a class's import path, such as ("dlreg", "DW"), or the class if it has none."""
    is_importable = _find(sys.modules.get(cls.__module__), cls.__qualname__) is cls
    # A worker process has another __main__.
    if is_importable and not (live and cls.__module__ == "__main__"):
        return cls.__module__, cls.__qualname__
    return cls


def restore_class(state: Any) -> Any:
    """Invert `store_class`."""
    if isinstance(state, type):
        return state
    module, path = state
    try:
        found = _find(importlib.import_module(module), path)
    except ImportError:
        found = None
    if not isinstance(found, type):
        raise ImportError(
            f"The stored model needs the class {module}.{path}, which cannot be found. Define or "
            "install it under that name, then load again."
        )
    return found


def store_link(link: Link, live: bool) -> Any:
    """Give a link's name, or the class and settings of a link object."""
    if not isinstance(link, ForeignLink):
        return link.name
    function, cls = link.function, type(link.function)
    if cls.__module__ != statsmodels_links.__name__:
        return {"class": store_class(cls, live), "attributes": _settings(vars(function))}
    # The lower-case spellings are subclasses, which statsmodels is removing.
    cls = cls.__mro__[1] if cls.__name__.islower() else cls
    names = inspect.signature(cls).parameters
    return {"name": cls.__name__, "settings": _settings({n: getattr(function, n) for n in names})}


def _settings(values: dict[str, Any]) -> dict[str, tuple]:
    """Tag each value, so that a scipy distribution can go by its name."""
    settings: dict[str, tuple] = {}
    for key, value in values.items():
        law = getattr(value, "dist", value)
        if isinstance(law, stats.rv_continuous) and type(_find(stats, law.name)) is type(law):
            frozen = None if law is value else (value.args, value.kwds)
            settings[key] = "scipy", (law.name, frozen)
        else:
            settings[key] = "plain", value
    return settings


def restore_link(state: Any) -> Any:
    """Invert `store_link`, to what the `links` option takes."""
    if isinstance(state, str):
        return state
    if "name" in state:
        return getattr(statsmodels_links, state["name"])(**_values(state["settings"]))
    link = object.__new__(restore_class(state["class"]))
    vars(link).update(_values(state["attributes"]))
    return link


def _values(settings: dict[str, tuple]) -> dict[str, Any]:
    values = {}
    for key, (kind, value) in settings.items():
        if kind == "scipy":
            law, frozen = getattr(stats, value[0]), value[1]
            value = law if frozen is None else law(*frozen[0], **frozen[1])
        values[key] = value
    return values
