"""Whether two likelihoods are of the same rows, without which they cannot be compared."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference.fit import Fit
from dlreg._inference.units import is_nested
from dlreg._likelihood.grouped.separation import SEPARATED
from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array

# What each line of `Outcomes.facts` is called in a refusal.
_FACTS = ("responses", "censoring", "truncation", "upper truncation", "weights")
_SAME_SUBSET = (
    "Fit both to the same rows. If a covariate has missing values, drop those rows beforehand."
)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What a likelihood explains in its rows of positive weight, which lie at `positions`.

    The fit was given `given` rows, of which it dropped those of `separated_levels` absorbed levels.
    In the limit such rows have a probability of 1, so its log-likelihood is that of all.
    """

    index: pd.Index
    positions: Array
    facts: Array
    given: int
    separated_levels: int = 0
    # The rows' positions in the caller's data, and how many rows that has.
    origins: tuple[Array, int] | None = None
    # Each row's subject, if some have several episodes.
    subjects: Array | None = None

    @classmethod
    def of(cls, rows: Observations, index: pd.Index) -> Outcomes:
        defaults = (rows.first, 0.0), (rows.end, np.inf), (rows.weights, 1.0)
        options = [np.full(len(rows), usual) if own is None else own for own, usual in defaults]
        facts = np.array([rows.lower, rows.upper, *options], dtype=float)
        positions = np.flatnonzero(facts[-1] > 0)
        subjects = None if rows.subjects is None else rows.subjects[positions]
        return cls(index[positions], positions, facts[:, positions], len(rows), subjects=subjects)

    @classmethod
    def of_fit(cls, fit: Fit) -> Outcomes:
        sample, dropped = fit.sample, fit.design.dropped
        own = cls.of(fit.problem.observations, sample.index)
        separated = sum(n for reason, n in dropped.reasons.items() if reason.startswith(SEPARATED))
        origins = own.positions if sample.positions is None else sample.positions[own.positions]
        return replace(
            own,
            given=own.given + separated,
            separated_levels=dropped.levels,
            origins=(origins, len(sample.table.full_index)),
        )

    def keeping(self, kept: Array) -> Outcomes:
        index, positions, facts = self.index[kept], self.positions[kept], self.facts[:, kept]
        subjects = None if self.subjects is None else self.subjects[kept]
        return replace(
            self, index=index, positions=positions, facts=facts, origins=None, subjects=subjects
        )

    @property
    def weights(self) -> Array:
        return self.facts[-1]

    @property
    def is_numbered(self) -> bool:
        """Whether the index only counts the rows, and so does not tell which they are."""
        return self.index.equals(pd.Index(self.positions))


def matching_rows(a: Outcomes, b: Outcomes, names: tuple[str, str]) -> tuple[Array, Array]:
    """Pair the rows of two fits by their positions in each, or raise ValueError with the reason.

    A row that one fit dropped as separated has no partner.
    """
    if (a.separated_levels or b.separated_levels) and a.given == b.given:
        a, b = _shared_with(a, b), _shared_with(b, a)
    opening = f"{names[0]} and {names[1]} were fitted to different rows"
    if len(a.index) != len(b.index):
        raise ValueError(f"{opening}: {len(a.index)} against {len(b.index)}. {_SAME_SUBSET}")
    order = np.arange(len(a.index))
    if not a.index.equals(b.index):
        by_label = _order_by_label(a, b)
        is_unlabelled = a.is_numbered or b.is_numbered
        if by_label is None and not is_unlabelled:
            alone = a.index.difference(b.index, sort=False)[:5].tolist()
            which = f"only {names[0]} has the rows {alone}" if alone else "their indexes differ"
            raise ValueError(f"{opening}: {which}. {_SAME_SUBSET}")
        if by_label is not None and (
            not is_unlabelled or np.array_equal(a.facts, b.facts[:, by_label])
        ):
            order = by_label
    for what, own, other in zip(_FACTS, a.facts, b.facts[:, order], strict=True):
        # Sampling weights are rescaled, which rounds them.
        differs = ~np.isclose(own, other, rtol=1e-13 * (what == "weights"), atol=0)
        if differs.any():
            raise ValueError(
                f"{opening}: they differ in their {what}, first in the rows "
                f"{a.index[differs][:5].tolist()}. Fit both to the same rows and response, "
                "with the same censoring, truncation and weights."
            )
    if not _have_same_subjects(a.subjects, None if b.subjects is None else b.subjects[order]):
        raise ValueError(
            f"{names[0]} and {names[1]} differ in whose episodes their rows are, and so in the "
            "size of the sample. Fit both with the same subject=."
        )
    return a.positions, b.positions[order]


def _have_same_subjects(own: Array | None, other: Array | None) -> bool:
    if own is None or other is None:
        return own is other
    return is_nested(own, other) and is_nested(other, own)


def _shared_with(own: Outcomes, other: Outcomes) -> Outcomes:
    """Leave out the rows that the other fit lacks, if it can have dropped them as separated."""
    if not other.separated_levels:
        return own
    is_shared = own.index.isin(other.index)
    has_labels = own.index.is_unique and other.index.is_unique
    if not has_labels and own.origins and other.origins and own.origins[1] == other.origins[1]:
        is_shared = np.isin(own.origins[0], other.origins[0])
    lower, upper, first, end, _ = own.facts
    return own.keeping(is_shared | ((lower > first) & (upper < end)))


@dataclass(frozen=True, eq=False)
class RowCovariates:
    """Columns by name: those that a fit uses, and all that its data had."""

    used: Mapping[Hashable, Any]
    data: pd.DataFrame | None

    @classmethod
    def of_fit(cls, fit: Fit) -> RowCovariates:
        sample = fit.sample
        used: dict[Hashable, Any] = {}
        for name, columns in sample.design.columns.items():
            used.update(zip(columns, sample.matrices[name].T, strict=True))
        for name in ("exposure", "offset"):
            if getattr(sample, name) is not None:
                used[name] = getattr(sample, name)
        if sample.frame is not None:
            used.update(sample.frame.items())
        return cls(used, sample.source_frame())

    def get(self, name: Hashable) -> Array | None:
        """Give the one column of this name, if there is one."""
        column = self.used.get(name, None if self.data is None else self.data.get(name))
        return np.asarray(column) if np.ndim(column) == 1 else None


def check_same_order(
    a: RowCovariates, b: RowCovariates, rows: tuple[Array, Array], names: tuple[str, str]
) -> None:
    """Refuse to pair `rows` if a covariate shows that the two data are sorted differently."""
    for name in {**a.used, **b.used}:
        own, other = a.get(name), b.get(name)
        if own is not None and other is not None and _is_reordered(own[rows[0]], other[rows[1]]):
            raise ValueError(
                f"{names[0]} and {names[1]} have the same values of {name!r} in another order, so "
                "their rows cannot be paired. Fit both to one frame, or sort without resetting "
                "the index. If the two columns are different variables, rename one."
            )


def _is_reordered(own: Array, other: Array) -> bool:
    if own.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        both = np.array([own, other], dtype=float)
    else:
        labels = np.concatenate([own.astype(object), other.astype(object)])
        both = pd.factorize(labels)[0].reshape(2, -1).astype(float)
    # A centred column or a spline is rounded differently in another order.
    rounding = 1e-12 * np.abs(both).max(initial=0.0, where=np.isfinite(both))

    def agree(pair: Array) -> bool:
        return np.allclose(pair[0], pair[1], rtol=0, atol=rounding, equal_nan=True)

    return not agree(both) and agree(np.sort(both))


def _order_by_label(a: Outcomes, b: Outcomes) -> Array | None:
    """Pair the rows by label, and those that share a label by their facts."""
    labels = np.concatenate([side.index.to_flat_index().to_numpy(dtype=object) for side in (a, b)])
    own, other = np.split(pd.factorize(labels)[0], 2)
    own_rank, other_rank = np.lexsort([*a.facts, own]), np.lexsort([*b.facts, other])
    if not np.array_equal(own[own_rank], other[other_rank]):
        return None
    order = np.empty_like(own_rank)
    order[own_rank] = other_rank
    return order
