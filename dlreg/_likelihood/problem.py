"""What is to be maximised: a structure, its designs, and weighted intervals of counts."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dlreg._likelihood.basis import (
    Basis,
    CollinearError,
    is_constant,
    whiten,
    whiten_beside_constant,
)
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.grouped.absorbed import AbsorbedFactors
from dlreg._likelihood.grouped.blocks import GroupedBlock, connected_sets
from dlreg._likelihood.observations import Observations, random_rows
from dlreg._likelihood.penalty import Roughness
from dlreg._likelihood.predictors import coefficient_slices, estimated_law, linear_predictors
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array
from dlreg.families._law import Law


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood. `matrices` and `labels` have an entry for each of the structure's links.

    `grouped` has the random effects, or else the absorbed ones. `n_quad` is the number of nodes for
    each random effect, or None for as many as are needed. With `is_adjusted`, the shapes maximise
    Cox and Reid's adjusted likelihood. `smooths` has the penalties of smooth terms. With
    `is_one_cause`, the censored rows include the failures of competing causes.

    Refits edit a problem, with the methods here or with `dataclasses.replace`.
    """

    structure: Structure
    matrices: Mapping[str, Array]
    labels: Mapping[str, list[str]]
    observations: Observations
    grouped: tuple[GroupedBlock, ...] = ()
    n_quad: int | None = None
    is_adjusted: bool = False
    smooths: tuple[Roughness, ...] = ()
    is_one_cause: bool = False

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each parameter's coefficients lie among all."""
        return coefficient_slices(self.structure, self.labels)

    @property
    def all_labels(self) -> list[str]:
        labels = [label for name in self.structure.links for label in self.labels[name]]
        return labels + [label for block in self.grouped for label in block.variance_labels]

    @property
    def parameter_count(self) -> int:
        """How many parameters are estimated, an integer and absorbed effects included."""
        absorbed = 0 if self.absorbed is None else self.absorbed.rank
        return len(self.all_labels) + (self.structure.integer is not None) + absorbed

    @cached_property
    def absorbed(self) -> AbsorbedFactors | None:
        """The absorbed factors of the `compact` rows, if there are any."""
        if not self.grouped or self.grouped[0].is_random:
            return None
        return AbsorbedFactors(self.grouped) if self.compact is self else self.compact.absorbed

    @property
    def has_random_effects(self) -> bool:
        return bool(self.grouped) and self.grouped[0].is_random

    @cached_property
    def units(self) -> Array | None:
        """Number the independent sets of rows, unless each row is one.

        Rows are in one unit if they are episodes of a subject, or share a random effect.
        """
        subjects = self.observations.subjects
        if not self.has_random_effects:
            return subjects
        first, links = self.grouped[0], list(self.grouped)
        if subjects is not None:
            links.append(replace(first, codes=subjects, n_levels=subjects.max() + 1))
        return np.unique(connected_sets(links)[0][first.codes], return_inverse=True)[1]

    @property
    def unit_copies(self) -> Array | None:
        """How many independent copies of its unit each row stands for, or None for one.

        Copies of a row share its random effects, so under those they lie within the one unit.
        """
        return None if self.has_random_effects else self.observations.frequencies

    @cached_property
    def changes_within_subjects(self) -> bool:
        """Whether anything on which a law depends differs between two episodes of a subject."""
        rows = self.observations
        if rows.subjects is None:
            return False
        used = np.arange(len(rows)) if rows.weights is None else np.flatnonzero(rows.weights)
        order = used[np.argsort(rows.subjects[used], kind="stable")]
        is_shared = np.diff(rows.subjects[order]) == 0
        earlier, later = order[:-1][is_shared], order[1:][is_shared]
        values = [*self.matrices.values(), *rows.offsets.values(), rows.exposure]
        values += [x for block in self.grouped for x in (block.codes, block.matrix)]
        return any(
            x is not None and not np.allclose(x[earlier], x[later], 1e-12, 0) for x in values
        )

    def positions(self, labels: Sequence[str]) -> Array:
        """Find the coefficients that have these labels, as far as the problem still has them."""
        return np.flatnonzero(np.isin(np.array(self.all_labels, dtype=str), labels))

    @cached_property
    def penalty(self) -> Array:
        """Each coefficient's smoothing parameter, or a first guess of it. Most are zero."""
        penalty = np.zeros(len(self.all_labels))
        for smooth in self.smooths:
            if len(own := self.positions(smooth.labels)):
                penalty[own] = smooth.weight or self._halving_weight(own)
        return penalty

    def gram(self, positions: Array) -> Array:
        """Give the mean products of some columns of one parameter's design."""
        name, span = next((n, s) for n, s in self.slices.items() if positions[0] < s.stop)
        rows, columns = self.observations, self.matrices[name][:, positions - span.start]
        weighted = columns.T if rows.weights is None else columns.T * rows.weights
        return weighted @ columns / rows.nobs

    def _halving_weight(self, positions: Array) -> float:
        """Give the weight that leaves half of a smooth, if each row has a unit of information."""
        squares = self.gram(positions).diagonal()
        return float(self.observations.nobs * (np.median(squares) + 1e-9 * squares.max())) or 1.0

    @property
    def unpenalised(self) -> Problem:
        """The likelihood alone, in the same bases."""
        if not self.smooths:
            return self
        other = replace(self, smooths=())
        bases = {name: replace(basis, penalty=None) for name, basis in self.bases.items()}
        vars(other).update(bases=bases, absorbed=self.absorbed)
        return other

    @property
    def largest_count(self) -> float:
        """The largest count that the support must hold."""
        return float(self.compact.observations.lower.max())

    def predictors(self, params: Array, effects: Sequence[Array] = ()) -> dict[str, Any]:
        """Give each linear predictor by row, or as one number if all rows share it.

        `effects` has each grouped block's, by level and column. The default is zero.
        """
        etas = linear_predictors(self.slices, self.matrices, self.observations.offsets, params)
        for block, values in zip(self.grouped, effects, strict=False):
            etas[block.parameter] = etas[block.parameter] + block.times(values)
        return {name: np.ravel(eta)[0] if np.ptp(eta) == 0 else eta for name, eta in etas.items()}

    def law(self, estimate: Estimate) -> Law:
        """Give the law of each row, given its effects. It is a single law if all rows share it."""
        structure, rows = self.structure, self.observations
        effects = () if estimate.effects is None else estimate.effects.values
        values = structure.working(self.predictors(estimate.params, effects), estimate.integer)
        return estimated_law(structure, estimate, values, rows.exposure, rows.first, rows.end)

    def take(self, rows: Any) -> Problem:
        observations = self.observations.take(rows)
        matrices = {
            name: np.broadcast_to(matrix[:1], (len(observations), 1))
            if is_constant(matrix)
            else matrix[rows]
            for name, matrix in self.matrices.items()
        }
        grouped = tuple(block.take(rows) for block in self.grouped)
        return replace(self, matrices=matrices, observations=observations, grouped=grouped)

    def estimating(self, n_quad: int | None, is_adjusted: bool) -> Problem:
        """Choose how group effects are taken out. The whitened designs are kept."""
        if (n_quad, is_adjusted) == (self.n_quad, self.is_adjusted):
            return self
        other = replace(self, n_quad=n_quad, is_adjusted=is_adjusted)
        vars(other).update(bases=self.bases, absorbed=self.absorbed)
        return other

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
        held = replace(self.observing(offsets=offsets), matrices=matrices, labels=labels)
        return replace(held, grouped=tuple(self._holding_variances(coefficients)))

    def _holding_variances(self, coefficients: Mapping[int, float]) -> Iterator[GroupedBlock]:
        start = sum(map(len, self.labels.values()))
        for block in self.grouped:
            indices = range(start, start := start + len(block.variance_labels))
            held = [(j, coefficients[k]) for j, k in enumerate(indices) if k in coefficients]
            if len(held) + (block.held is not None) > 1 or (held and held[0][0] >= block.width):
                raise ValueError("Of a random term, only one standard deviation can be held.")
            yield replace(block, held=held[0]) if held else block

    def without_covariates(self) -> Problem:
        """Give every parameter an intercept alone, and keep everything else."""
        ones = np.broadcast_to(1.0, (len(self.observations), 1))
        links, main = self.structure.links, self.structure.main
        labels = {name: ["Intercept" if name == main else f"{name}_Intercept"] for name in links}
        matrices = dict.fromkeys(links, ones)
        if self.absorbed is not None:
            matrices[main], labels[main] = ones[:, :0], []
        return replace(self, matrices=matrices, labels=labels)

    @property
    def compact(self) -> Problem:
        """The same likelihood without rows of weight zero. Independent duplicates are merged."""
        return self._compacted or self

    @cached_property
    def _compacted(self) -> Problem | None:
        weights = self.observations.weights
        problem = self if weights is None or weights.all() else self.take(np.flatnonzero(weights))
        problem = problem if self.grouped else _merge_duplicates(problem)
        return None if problem is self else problem

    @cached_property
    def bases(self) -> dict[str, Basis]:
        """The whitened designs of the `compact` rows. Collinear columns raise ValueError."""
        bases = {}
        for name in self.structure.links:
            try:
                bases[name] = self._basis(name)
            except CollinearError as error:
                labels = [self.labels[name][j] for j in error.columns]
                factors = [block.group for block in self.grouped if error.are_absorbed]
                if not factors and any(set(s.line) & set(labels) for s in self.smooths):
                    raise ValueError(_describe_repeated_line(labels)) from None
                raise ValueError(describe_collinear(labels, factors)) from None
        return bases

    def _basis(self, name: str) -> Basis:
        matrix, weights = self.compact.matrices[name], self.compact.observations.weights
        ridge = None
        if self.smooths and (penalty := self.penalty[self.slices[name]]).any():
            ridge = penalty / self.observations.nobs
        if self.absorbed is None or name != self.structure.main:
            return whiten(matrix, weights, ridge)
        basis = whiten_beside_constant(matrix, weights, ridge)
        if columns := self.absorbed.absorbed_columns(basis):
            raise CollinearError(columns, are_absorbed=True)
        return basis

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)}


def describe_collinear(labels: list[str], factors: list[str]) -> str:
    """Word the refusal of columns that are collinear, with each other or with absorbed factors."""
    # The columns of a factor are one term, and must not crowd out the covariate that it explains.
    terms: dict[str, list[str]] = {}
    for label in labels:
        terms.setdefault(re.sub(r"\[[^]]*\]", "", label), []).append(label)
    names = [
        ", ".join(map(repr, own)) if len(own) <= 3 else f"{len(own)} columns of {term!r}"
        for term, own in terms.items()
    ]
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    if factors:
        what = shown if len(labels) == 1 else f"a combination of {shown}"
        return (
            f"The effects of {' and '.join(factors)} absorb {what}: it does not vary once they are "
            "taken out, as when it is constant within each level. So it has no coefficient of its "
            "own. Remove it from the formula, or absorb fewer factors."
        )
    if len(labels) == 1:
        return f"The column {shown} is zero in every row that is used. Remove it."
    return (
        f"The columns {shown} are collinear, so their coefficients cannot be told apart. Remove "
        "one of them. That happens when a covariate is constant within each level of a factor, or "
        "when powers of a variable are taken without centring it."
    )


def _describe_repeated_line(labels: list[str]) -> str:
    terms = dict.fromkeys(re.sub(r"\[\d+\]$", "", label) for label in labels)
    return (
        f"The terms {', '.join(terms)} are collinear. A smooth includes its straight line, and "
        "s(x, by=z) includes z itself, so leave the other term out. For a curve for each level of "
        "a numeric code g, write C(g) + s(x, by=C(g)), without another s(x)."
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
