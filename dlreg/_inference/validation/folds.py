"""Which rows each fold of a cross-validation holds out."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Sample
from dlreg._design.group_input import read_labels
from dlreg._design.messages import refuse_rows
from dlreg._inference.fit import FittedData
from dlreg._inference.resampling.replicates import as_generator
from dlreg._inference.units import crossed, require_whole_units
from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class Folds:
    """Entries that each hold out some `frequency` of a row in one `fold`.

    A row that stands for several independent ones has an entry in several folds. `position` is its
    place in the caller's data, so that models which keep different rows can share the folds.
    `weight` includes the sampling weight, and `cluster` numbers any dependent sets of rows.
    """

    labels: pd.Index
    fold: Array
    position: Array
    frequency: Array
    weight: Array
    cluster: Array | None

    def rows_in(self, sample: Sample) -> Array:
        """Give each entry's row in a sample, or -1 if it has none."""
        return pd.Index(_positions(sample)).get_indexer(self.position)

    def mean_and_error(self, values: Array, is_used: Array) -> tuple[Array, Array]:
        """Average the last axis over some entries, with a standard error by independent unit.

        The error is that of the held-out rows, and takes the folds' fits as given.
        """
        values, weight = values[..., is_used], self.weight[is_used]
        mean = values @ weight / weight.sum()
        parts = (values - mean[..., None]) * (weight / weight.sum())
        if self.cluster is None:
            frequency = self.frequency[is_used]
            count, squares = frequency.sum(), (parts * parts) @ (1 / frequency)
        else:
            codes, units = pd.factorize(self.cluster[is_used])
            sums = np.apply_along_axis(lambda x: np.bincount(codes, x), -1, parts)
            count, squares = len(units), (sums * sums).sum(axis=-1)
        return mean, np.sqrt(squares * (count / (count - 1) if count > 1 else np.nan))


def _positions(sample: Sample) -> Array:
    return np.arange(len(sample.y)) if sample.positions is None else sample.positions


def make_folds(data: FittedData, cv: Any, cv_groups: Any, rng: Any) -> Folds:
    """Deal the independent units to `cv` folds at random, or read each row's fold from `cv`."""
    sample, generator = data.sample, as_generator(rng)
    rows = np.flatnonzero(sample.counted)
    frequency = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    is_number = isinstance(cv, numbers.Number)
    cluster = _clusters(data, cv_groups, is_dealt=is_number)
    cluster = None if cluster is None else pd.factorize(cluster[rows])[0]
    if not is_number:
        fold, labels = _given_folds(sample, cv, rows)
    else:
        count = _checked_count(
            cv, np.ceil(frequency).sum() if cluster is None else cluster.max() + 1
        )
        labels = pd.RangeIndex(count)
        if cluster is not None:
            fold = _deal_clusters(np.bincount(cluster, frequency), count, generator)[cluster]
        else:
            strata = max(sample.codes.values(), key=np.max, default=np.zeros(len(sample.y), int))
            entries, fold, frequency = _deal_rows(frequency, strata[rows], count, generator)
            rows = rows[entries]
    sampling = data.problem.observations.sampling_weights
    weight = frequency if sampling is None else frequency * sampling[rows]
    return Folds(labels.rename("fold"), fold, _positions(sample)[rows], frequency, weight, cluster)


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
    """Number the sets of rows that must stay together, if there are any."""
    sample, units = data.sample, data.problem.units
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
    if not are_crossed:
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


def _deal_rows(
    frequency: Array, strata: Array, count: int, generator: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Give the row, the fold and the frequency of each entry.

    Each stratum, which is a level of an absorbed factor, is spread evenly so that every fit has it.
    The further copies for which a row stands go to folds at random.
    """
    size = len(frequency)
    fold = np.empty(size, dtype=int)
    fold[np.lexsort((generator.permutation(size), strata))] = np.arange(size) % count
    copies = np.ceil(frequency).astype(np.int64) - 1
    if not copies.any():
        return np.arange(size), fold, frequency
    held = generator.multinomial(copies, np.full(count, 1 / count)).astype(float)
    held[np.arange(size), fold] += frequency - copies
    rows, fold = np.nonzero(held)
    return rows, fold, held[rows, fold]
