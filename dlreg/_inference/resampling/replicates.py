"""Seeded and parallel loops, whose results do not depend on the number of workers."""

from __future__ import annotations

import numbers
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def run(
    task: Callable[[np.random.Generator, int], T],
    nrep: int,
    *,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    description: str = "replicates",
    chunk_size: int = 50,
) -> list[T]:
    """Call the picklable ``task(generator, count)`` on chunks of `nrep` replicates.

    Gives the chunks' results in order. `chunk_size` decides which numbers a seed leads to, so it
    must not depend on `n_jobs`.
    """
    calls = chunks(nrep, rng, chunk_size)
    sizes = [count for _, count in calls]
    return call_all(task, calls, sizes, n_jobs=n_jobs, progress=progress, description=description)


def parallel_map(
    function: Callable[[Any], T],
    items: Iterable[Any],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    description: str = "fits",
) -> list[T]:
    """Give ``function(item)`` for each item, in order."""
    calls = [(item,) for item in items]
    sizes = [1] * len(calls)
    return call_all(
        function, calls, sizes, n_jobs=n_jobs, progress=progress, description=description
    )


def chunks(nrep: int, rng: Any, chunk_size: int) -> list[tuple[np.random.Generator, int]]:
    """Split `nrep` replicates into chunks, each with a random stream of its own."""
    nrep = whole_number(nrep, "nrep")
    sizes = [min(chunk_size, nrep - start) for start in range(0, nrep, chunk_size)]
    # Drawing the entropy makes the streams follow a generator's state, as other draws would.
    seeds = np.random.SeedSequence(as_generator(rng).integers(2**63, size=4).tolist())
    return list(zip(map(np.random.default_rng, seeds.spawn(len(sizes))), sizes, strict=True))


def tally(causes: Iterable[str]) -> str:
    """Word how many replicates failed for each cause, the commonest first. "" is no failure."""
    counts = Counter(filter(None, causes)).most_common()
    return " ".join(f"In {count}, {cause}" for cause, count in counts)


def as_generator(rng: Any) -> np.random.Generator:
    """Read a seed, a Generator, a RandomState or None."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31 - 1, size=8))
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a whole number from 0 up, a numpy Generator or None, not {rng!r}."
        ) from None


def whole_number(value: Any, what: str) -> int:
    """Refuse anything but a whole number from 1 up."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value >= 1 and float(value).is_integer()):
        raise ValueError(f"{what} must be a whole number, at least 1, not {value!r}.")
    return int(value)


def call_all(
    function: Callable[..., T],
    calls: Sequence[tuple[Any, ...]],
    sizes: Sequence[int],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
) -> list[T]:
    """Call a function on each tuple of arguments. Each call advances the bar by its size."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if not (_is_watched() if progress is None else progress):
        return list(_outcomes(function, calls, n_jobs))
    from tqdm.auto import tqdm

    results = []
    # A bar that nobody asked for appears only once the job proves long, and then clears itself.
    style = {"delay": 0.5, "leave": False} if progress is None else {}
    with tqdm(total=sum(sizes), desc=description, **style) as bar:
        for result, size in zip(_outcomes(function, calls, n_jobs), sizes, strict=True):
            results.append(result)
            bar.update(size)
    return results


def _outcomes(
    function: Callable[..., T], calls: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterable[T]:
    # If nobody has imported joblib, nobody has configured it, and its default is a plain loop.
    if n_jobs in (None, 1) and "joblib" not in sys.modules:
        return (function(*arguments) for arguments in calls)
    import joblib

    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    return parallel(joblib.delayed(function)(*arguments) for arguments in calls)


def _is_watched() -> bool:
    """Tell whether output goes to a terminal or a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())
