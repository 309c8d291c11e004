"""Evaluates blocks of rows in threads. numpy releases the interpreter's lock while it computes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import joblib
import numpy as np

_Result = TypeVar("_Result")
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def row_threads(n_jobs: int | None) -> Iterator[None]:
    """Let `map_blocks` use this many threads. A negative number counts back from all cores."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number, or -1 for all cores, not {n_jobs!r}.")
    count = 1 if n_jobs is None else n_jobs if n_jobs > 0 else joblib.cpu_count() + 1 + n_jobs
    if count <= 1:
        yield
        return
    with ThreadPoolExecutor(int(count)) as pool:
        token = _POOL.set(pool)
        try:
            yield
        finally:
            _POOL.reset(token)


def map_blocks(function: Callable[[Any], _Result], blocks: Sequence[Any]) -> Iterator[_Result]:
    """Apply a function to each block, and yield in their order, so that sums round alike."""
    pool = _POOL.get()
    if pool is None or len(blocks) < 2:
        return map(function, blocks)

    def quietly(block: Any) -> _Result:
        with np.errstate(all="ignore"):  # each thread has its own setting
            return function(block)

    return pool.map(quietly, blocks)
