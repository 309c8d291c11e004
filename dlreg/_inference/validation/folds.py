"""Which rows each fold of a cross-validation holds out."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dlreg._design import Sample
from dlreg._design.group_input import read_labels
from dlreg._design.messages import refuse_rows
from dlreg._inference.fit import FittedData
from dlreg._inference.resampling.replicates import as_generator
from dlreg._inference.units import crossed, is_nested, require_whole_units
from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class Folds:
    """Entries that each hold out some `frequency` of a row in one `fold`.

    A row that stands for several independent ones has an entry in several folds. `position` is its
    place in the caller's data, so that models which keep different rows can share the folds.
    `weight` includes the sampling weight, and `size` is that weight in a subject's first episode
    and otherwise 0. `unit` numbers the independent sets of entries, and each has some `copies`.
    """

    labels: pd.Index
    fold: Array
    position: Array
    frequency: Array
    weight: Array
    size: Array
    unit: Array
    copies: Array

    def rows_in(self, sample: Sample) -> Array:
        """Give each entry's row in a sample, or -1 if it has none."""
        return pd.Index(_positions(sample)).get_indexer(self.position)

    def mean_and_error(self, values: Array, is_used: Array) -> tuple[Array, Array]:
        """Average the last axis over the subjects of some entries, with a standard error.

        The error is that of the held-out units, and takes the folds' fits as given.
        """
        total = self.size[is_used].sum()
        terms = values[..., is_used] * (self.weight[is_used] / total)
        mean = terms.sum(axis=-1)
        terms -= mean[..., None] * (self.size[is_used] / total)
        _, firsts, units = np.unique(self.unit[is_used], return_index=True, return_inverse=True)
        sums = np.apply_along_axis(lambda x: np.bincount(units, x), -1, terms)
        copies = self.copies[is_used][firsts]
        factor = copies.sum() / (copies.sum() - 1) if copies.sum() > 1 else np.nan
        return mean, np.sqrt(factor * (sums * sums) @ (1 / copies))


def _positions(sample: Sample) -> Array:
    return np.arange(len(sample.y)) if sample.positions is None else sample.positions


def make_folds(data: FittedData, cv: Any, cv_groups: Any, rng: Any) -> Folds:
    """Deal the independent units to `cv` folds at random, or read each row's fold from `cv`."""
    sample, seen, generator = data.sample, data.problem.observations, as_generator(rng)
    rows = np.flatnonzero(sample.counted)
    frequency = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    is_dealt = isinstance(cv, numbers.Number)
    clusters = _clusters(data, cv_groups, is_dealt)
    subjects = rows if seen.subjects is None else seen.subjects[rows]
    unit = pd.factorize(subjects if clusters is None else clusters[rows])[0]
    if not is_dealt:
        fold, labels = _given_folds(sample, cv, rows)
        if not is_nested(subjects, fold):
            raise ValueError("cv splits the episodes of a subject. Give each subject one fold.")
    elif clusters is not None:
        labels = pd.RangeIndex(_checked_count(cv, unit.max() + 1))
        fold = _deal_clusters(np.bincount(unit, frequency), len(labels), generator)[unit]
    else:
        firsts = np.unique(unit, return_index=True)[1]
        labels = pd.RangeIndex(_checked_count(cv, np.ceil(frequency[firsts]).sum()))
        strata = max(sample.codes.values(), key=np.max, default=np.zeros(len(sample.y), dtype=int))
        held = _deal_subjects(frequency[firsts], strata[rows[firsts]], len(labels), generator)
        entries = held[unit].tocoo()
        rows, fold, frequency = rows[entries.row], entries.col, entries.data
        unit = unit[entries.row] * len(labels) + fold
    weight = frequency * (1.0 if seen.sampling_weights is None else seen.sampling_weights[rows])
    copies = frequency if clusters is None else np.ones(len(rows))
    position, size = _positions(sample)[rows], weight * seen.is_first[rows]
    return Folds(labels.rename("fold"), fold, position, frequency, weight, size, unit, copies)


def _checked_count(cv: Any, units: float) -> int:
    if isinstance(cv, bool) or not (cv >= 2 and float(cv).is_integer()):
        raise ValueError(
            f"cv must be a number of folds, at least 2, or each row's fold, not {cv!r}."
        )
    if cv > units:
        raise ValueError(
            f"cv={cv} needs as many independent rows or groups, but there are only {units:.0f}."
        )
    return int(cv)


def _clusters(data: FittedData, cv_groups: Any, is_dealt: bool) -> Array | None:
    """Number the sets of subjects that must stay together, if there are any."""
    sample, problem = data.sample, data.problem
    units = problem.units if problem.has_random_effects else None
    are_crossed = units is not None and np.ptp(units[sample.counted]) == 0
    if cv_groups is None:
        if are_crossed and is_dealt:
            names = " or ".join(map(repr, sample.design.groupings))
            raise ValueError(
                "These crossed random effects tie all the rows together, so no fold can hold out "
                f"an independent part. Name the groups to hold out, with cv_groups={names}."
            )
        return None if are_crossed else units
    try:
        variables = sample.clusters(cv_groups)
    except ValueError as error:
        raise ValueError(str(error).replace("groups", "cv_groups", 1)) from None
    clusters = variables[0]
    for other in variables[1:]:
        clusters = crossed(clusters, other)
    if are_crossed:  # only the subjects can stay whole
        data = replace(data, problem=replace(problem, grouped=()))
    require_whole_units(data, clusters, "cv_groups")
    return clusters


def _given_folds(sample: Sample, cv: Any, rows: Array) -> tuple[Array, pd.Index]:
    if not (isinstance(cv, str) or hasattr(cv, "__len__")):
        raise ValueError(f"cv must be a number of folds, or each row's fold, not {cv!r}.")
    column = read_labels(cv, sample.table, "cv")
    if column.missing is not None:
        refuse_rows(column.missing, sample.index, "cv is missing", "Give every row a fold.")
    fold, labels = pd.factorize(column.categorical()[rows], sort=True)
    if len(labels) < 2:
        raise ValueError("cv puts all the rows in one fold. It needs at least two.")
    return fold, pd.Index(np.asarray(labels))


def _deal_clusters(sizes: Array, count: int, generator: np.random.Generator) -> Array:
    """Give each cluster, in random order, to the fold that has the fewest rows so far."""
    folds, loads = np.empty(len(sizes), dtype=int), [0.0] * count
    for cluster in generator.permutation(len(sizes)).tolist():
        folds[cluster] = fold = loads.index(min(loads))
        loads[fold] += sizes[cluster]
    return folds


def _deal_subjects(
    frequency: Array, strata: Array, count: int, generator: np.random.Generator
) -> sparse.csr_matrix:
    """Give the frequency of each subject, which as a rule is one row, in each fold.

    Each stratum, which is a level of an absorbed factor, is spread evenly so that every fit has it.
    The further copies for which a subject stands go to folds at random.
    """
    size = len(frequency)
    order = np.lexsort((generator.permutation(size), strata))
    copies = np.ceil(frequency).astype(np.int64) - 1
    places = order, np.arange(size) % count
    held = sparse.csr_matrix(((frequency - copies)[order], places), shape=(size, count))
    if copies.any():
        held += sparse.csr_matrix(generator.multinomial(copies, np.full(count, 1 / count)))
    return held
