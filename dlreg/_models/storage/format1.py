"""Reads format 1, which dlreg 0.1 wrote. It has no checksum.

Its arrays are {b"npy": bytes}. Classes, links, frames and what a formula holds each have a form of
their own, which only their place in the state reveals.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._models.storage import codec

State = dict[str, Any]


def decode(value: Any) -> Any:
    """Read the arrays of a state."""
    if type(value) is dict:
        if b"npy" in value:
            return codec.array_from(value[b"npy"])
        return {key: decode(item) for key, item in value.items()}
    return type(value)(map(decode, value)) if type(value) in (list, tuple) else value


def migrate(state: State) -> State:
    """Turn a decoded state of format 1 into one of format 2, in place."""
    model, results = state["model"], state["results"]
    model["class"] = _class(model["class"])
    model["links"] = {name: _link(link) for name, link in model["links"].items()}
    if sample := model["sample"]:
        sample["full_index"] = codec.index_from(sample["full_index"])
        for key in ("frame", "source"):
            if sample[key] is not None:
                sample[key] = codec.frame_from(sample[key], pd.RangeIndex(len(sample["y"])))
    for factor in (sample or model)["design"].get("factors", {}).values():
        expression = factor["expression"]
        for key, (name, value) in expression["constants"].items():
            expression["constants"][key] = name, _value(value)
        for transform in expression["transforms"].values():
            transform.update({key: _value(transform[key]) for key in ("function", "learnt")})
    if results is not None:
        estimate, covariance = results["estimate"], results["covariance"]
        estimate["cov_factor"], covariance["meat"] = estimate.pop("root"), covariance.pop("middle")
        estimate["estimator"] = (
            "moments" if covariance["kind"] == "moments" else "maximum likelihood"
        )
    return state


def _class(state: Any) -> Any:
    return state if isinstance(state, type) else codec.imported(*state)


def _link(state: Any) -> Any:
    if isinstance(state, str):
        return state
    key = "settings" if "name" in state else "attributes"
    state[key] = {
        name: codec.scipy_law(*value) if kind == "scipy" else value
        for name, (kind, value) in state[key].items()
    }
    return state if "name" in state else {**state, "class": _class(state["class"])}


def _value(state: tuple) -> Any:
    """Read a constant or function of a formula, or what a transform has learnt."""
    kind, content = state
    containers = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
    if kind in containers:
        return containers[kind](map(_value, content))
    readers = {
        "plain": lambda: content,
        "import": lambda: codec.imported(*content),
        "objects": lambda: np.array(_value(content), dtype=object),
        "dict": lambda: dict(_value(content)),
        "range": lambda: range(*content),
        "timestamp": lambda: pd.Timestamp(content),
        "timedelta": lambda: pd.Timedelta(content),
        "series": lambda: pd.Series(codec.column_from(content[0]), codec.index_from(content[1])),
    }
    return readers[kind]()
