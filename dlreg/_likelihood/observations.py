"""The rows as a likelihood sees them: weighted intervals of counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows that say lower <= Y < upper, of counts that are seen only if first <= Y < end.

    `offsets` adds to the linear predictors, by parameter. The last axis of each array is the row.

    `weights` multiplies a row's log-probability. It is the row's frequency, the number of rows that
    it stands for, times any `sampling_weights`. Those average 1, so `nobs` counts rows either way.

    `subjects` numbers the subjects if some have several rows, their episodes. A frequency then
    counts identical subjects. Without it each row is a subject.
    """

    lower: Array
    upper: Array
    first: Array | None = None
    end: Array | None = None
    weights: Array | None = None
    exposure: Array | None = None
    offsets: Mapping[str, Array] = field(default_factory=dict)
    sampling_weights: Array | None = None
    subjects: Array | None = None

    def __len__(self) -> int:
        return self.lower.shape[-1]

    @cached_property
    def nobs(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @property
    def frequencies(self) -> Array | None:
        """How many independent rows each row stands for, or None if that is 1 throughout."""
        if self.sampling_weights is None or self.weights is None:
            return self.weights
        return self.weights / np.where(self.sampling_weights > 0, self.sampling_weights, 1.0)

    @cached_property
    def subject_count(self) -> float:
        """The size of the sample. `nobs` is the total weight, which also counts episodes."""
        if self.subjects is None:
            return self.nobs
        counts = self.frequencies
        return float(self.is_first.sum() if counts is None else np.round(counts @ self.is_first, 9))

    @cached_property
    def is_first(self) -> Array:
        """Flag each subject's first episode of positive weight."""
        return self._outermost(1)

    @cached_property
    def is_last(self) -> Array:
        """Flag each subject's last episode of positive weight."""
        return self._outermost(-1)

    def _outermost(self, direction: int) -> Array:
        flags = np.ones(len(self), dtype=bool) if self.weights is None else self.weights > 0
        if self.subjects is None:
            return flags
        entry = np.zeros(len(self)) if self.first is None else self.first
        order = np.lexsort((self.upper < np.inf, self.lower, entry))[::direction]
        order = order[flags[order]]
        flags[:] = False
        flags[order[np.unique(self.subjects[order], return_index=True)[1]]] = True
        return flags

    @property
    def is_censored(self) -> bool:
        return bool((self.upper != self.lower + 1).any())

    @property
    def is_truncated(self) -> bool:
        return self.first is not None or self.end is not None

    def arrays(self) -> dict[str, Array]:
        """Give the arrays that are present, apart from the offsets."""
        present = ((name, getattr(self, name)) for name in _ARRAY_FIELDS)
        return {name: array for name, array in present if array is not None}

    def take(self, rows: Any) -> Observations:
        offsets = {name: offset[rows] for name, offset in self.offsets.items()}
        taken: dict[str, Any] = {name: a[..., rows] for name, a in self.arrays().items()}
        return Observations(**taken, offsets=offsets)

    def typical_log_times(self) -> Array:
        """Give a typical log time for each row, at an exposure of 1."""
        log_t = np.log(self.lower + 0.5)
        if self.is_censored:
            log_t = np.where(self.upper < np.inf, np.log(0.5 * (self.lower + self.upper)), log_t)
        return log_t if self.exposure is None else log_t - np.log(self.exposure)

    def mean(self, values: Array) -> Any:
        """Average over the rows, with their weights."""
        return (values.sum() if self.weights is None else values @ self.weights) / self.nobs


_ARRAY_FIELDS = [f.name for f in fields(Observations) if f.name != "offsets"]


@lru_cache(maxsize=64)
def random_rows(count: int, size: int) -> Array:
    """Pick `size` of `count` rows, in order, and the same ones every time."""
    return np.sort(np.random.default_rng(count).choice(count, size, replace=False))


def weighted_sample(weights: Array, size: int) -> tuple[Array, Array]:
    """Pick rows in proportion to their weights, and say how often each was picked."""
    cumulative = np.cumsum(weights)
    marks = (random_rows(1000 * size, size) + 0.5) * (cumulative[-1] / (1000 * size))
    rows, counts = np.unique(np.searchsorted(cumulative, marks), return_counts=True)
    return rows, counts.astype(float)
