"""The hooks of `to_state` and `from_state`. The values themselves are encoded by the caller."""

from __future__ import annotations

from typing import Any

import pandas as pd


def store(value: Any, name: str = "", live: bool = False) -> Any:
    """Give the value itself."""
    return value


restore = store_index = restore_index = store


def store_frame(frame: pd.DataFrame | None) -> pd.DataFrame | None:
    """Drop the index, which is stored once for all frames."""
    return None if frame is None else frame.reset_index(drop=True)


def restore_frame(frame: pd.DataFrame | None, index: pd.Index) -> pd.DataFrame | None:
    """Invert `store_frame`."""
    return None if frame is None else frame.set_axis(index)
