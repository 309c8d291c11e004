"""What is to be maximised: a structure, its designs, and weighted intervals of counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dlreg._likelihood.basis import Basis, CollinearError, is_constant, whiten
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.observations import Observations, random_rows
from dlreg._likelihood.predictors import coefficient_slices, estimated_law, linear_predictors
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array
from dlreg.families._law import Law


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood. `matrices` and `labels` have an entry for each of the structure's links.

    Refits edit a problem, with the methods here or with `dataclasses.replace`.
    """

    structure: Structure
    matrices: Mapping[str, Array]
    labels: Mapping[str, list[str]]
    observations: Observations

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each parameter's coefficients lie among all."""
        return coefficient_slices(self.structure, self.labels)

    @property
    def all_labels(self) -> list[str]:
        return [label for name in self.structure.links for label in self.labels[name]]

    @property
    def parameter_count(self) -> int:
        """How many parameters are estimated, an integer included."""
        return len(self.all_labels) + (self.structure.integer is not None)

    @property
    def largest_count(self) -> float:
        """The largest count that the support must hold."""
        return float(self.compact.observations.lower.max())

    def predictors(self, params: Array) -> dict[str, Any]:
        """Give each linear predictor by row, or as one number if all rows share it."""
        etas = linear_predictors(self.slices, self.matrices, self.observations.offsets, params)
        return {name: np.ravel(eta)[0] if np.ptp(eta) == 0 else eta for name, eta in etas.items()}

    def law(self, estimate: Estimate) -> Law:
        """Give the law of each row. It is a single law if all rows share it."""
        structure, rows = self.structure, self.observations
        values = structure.working(self.predictors(estimate.params), estimate.integer)
        return estimated_law(structure, estimate, values, rows.exposure, rows.first, rows.end)

    def take(self, rows: Any) -> Problem:
        observations = self.observations.take(rows)
        matrices = {
            name: np.broadcast_to(matrix[:1], (len(observations), 1))
            if is_constant(matrix)
            else matrix[rows]
            for name, matrix in self.matrices.items()
        }
        return replace(self, matrices=matrices, observations=observations)

    def observing(self, **changes: Any) -> Problem:
        """Replace some of the observations' fields."""
        return replace(self, observations=replace(self.observations, **changes))

    def holding(self, coefficients: Mapping[int, float]) -> Problem:
        """Hold coefficients, given by position, at values. At zero that drops their columns."""
        matrices, labels = dict(self.matrices), dict(self.labels)
        offsets = dict(self.observations.offsets)
        for name, where in self.slices.items():
            indices = range(where.start, where.stop)
            values = np.array([coefficients.get(index, 0.0) for index in indices])
            free = [j for j, index in enumerate(indices) if index not in coefficients]
            if values.any():
                offsets[name] = offsets.get(name, 0.0) + matrices[name] @ values
            if len(free) < len(indices):
                matrices[name] = matrices[name][:, free]
                labels[name] = [labels[name][j] for j in free]
        return replace(self.observing(offsets=offsets), matrices=matrices, labels=labels)

    def without_covariates(self) -> Problem:
        """Give every parameter an intercept alone, and keep everything else."""
        ones = np.broadcast_to(1.0, (len(self.observations), 1))
        links, main = self.structure.links, self.structure.main
        labels = {name: ["Intercept" if name == main else f"{name}_Intercept"] for name in links}
        return replace(self, matrices=dict.fromkeys(links, ones), labels=labels)

    @property
    def compact(self) -> Problem:
        """The same likelihood without rows of weight zero, and with duplicates merged."""
        return self._compacted or self

    @cached_property
    def _compacted(self) -> Problem | None:
        weights = self.observations.weights
        problem = self if weights is None or weights.all() else self.take(np.flatnonzero(weights))
        problem = _merge_duplicates(problem)
        return None if problem is self else problem

    @cached_property
    def bases(self) -> dict[str, Basis]:
        """The whitened designs of the `compact` rows. Collinear columns raise ValueError."""
        compact, bases = self.compact, {}
        for name in self.structure.links:
            try:
                bases[name] = whiten(compact.matrices[name], compact.observations.weights)
            except CollinearError as error:
                raise ValueError(
                    _collinear([self.labels[name][j] for j in error.columns])
                ) from None
        return bases

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)}


def _collinear(labels: list[str]) -> str:
    if len(labels) == 1:
        return f"The column {labels[0]!r} is zero in every row that is used. Remove it."
    shown = ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "")
    return (
        f"The columns {shown} are collinear, so their coefficients cannot be told apart. Remove "
        "one of them, or centre a variable before taking its powers."
    )


@lru_cache(maxsize=64)
def _hash_weights(size: int) -> Array:
    return np.random.default_rng(size).uniform(1.0, 2.0, size)


def _merge_duplicates(problem: Problem) -> Problem:
    """Merge equal rows into weights, if a sample shows that this removes most of them."""
    observations, count = problem.observations, len(problem.observations)
    vectors = {**observations.arrays(), **{f"+{n}": o for n, o in observations.offsets.items()}}
    vectors.pop("weights", None)
    blocks = [m for m in problem.matrices.values() if m.shape[1] and not is_constant(m)]
    blocks += [vector[:, None] for vector in vectors.values()]
    # With a third of the rows distinct, a sample of this size holds about a dozen repeats.
    sample = random_rows(count, min(count, int(3 * np.sqrt(count))))
    probe = np.minimum(np.hstack([block[sample] for block in blocks]), 1e13)
    extent = np.abs(probe).max(axis=0)
    multipliers = _hash_weights(probe.shape[1]) / np.where(extent > 0, extent, 1.0)
    hashes = np.sort((probe * multipliers).sum(axis=1))
    if np.count_nonzero(hashes[1:] == hashes[:-1]) < min(6, len(sample) // 4 + 1):
        return problem
    keys, start = np.zeros(count), 0
    for block in blocks:
        weights = multipliers[start : (start := start + block.shape[1])]
        keys += block @ weights if len(weights) > 1 else np.minimum(block[:, 0], 1e13) * weights[0]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) > 0.7 * count:
        return problem
    # Different rows can share a hash. Those stand for themselves.
    leaders = firsts[groups]
    step = max(1, 2**18 // probe.shape[1])
    for start in range(0, count, step):
        part = slice(start, start + step)
        for block in blocks:
            differing = start + np.flatnonzero((block[part] != block[leaders[part]]).any(axis=1))
            leaders[differing] = differing
    totals = np.bincount(leaders, observations.weights, minlength=count)
    rows = np.flatnonzero(totals)
    return problem.take(rows).observing(weights=totals[rows].astype(float))
