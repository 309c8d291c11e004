"""Finds the rows that a flat direction moves, and what they have in common.

Under separation (Albert and Anderson 1984, Biometrika 71) a direction raises the probability of
some rows toward 1, and leaves the others alone. Flat directions have other causes too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize.diagnosis import Diagnosis
from dlreg._optimize.local import Maximizer
from dlreg._optimize.start_values import first_start
from dlreg._optimize.tolerances import TOL

# How many random mixtures of the flat directions are tried, and the length of the step along each.
_PROBES, _STEP = 3, 1e-3


@dataclass(frozen=True)
class MovedRows:
    """The rows in which a flat direction changes a parameter.

    Attributes
    ----------
    parameter : str
    count : float
        How many they are.
    is_all : bool
        Whether no other rows are left.
    cause : {"separation", "truncation", "end of range", None}
        They hold only the least count that could be seen or are right-censored; the truncation
        hides nearly all of their laws; the parameter is far out in some; or none of those.
    has_zeros, has_least, has_censored : bool
        Whether some are zeros, are at a least count above zero, and are right-censored.
    """

    parameter: str
    count: float
    is_all: bool
    cause: Literal["separation", "truncation", "end of range"] | None
    has_zeros: bool
    has_least: bool
    has_censored: bool


def moved_rows(maximizer: Maximizer, diagnosis: Diagnosis) -> MovedRows | None:
    """Describe the first parameter in which flat directions move some rows against others."""
    for name, where in maximizer.coordinates.slices.items():
        flat = diagnosis.flat[where]
        slopes = flat[int(maximizer.bases[name].has_constant) :]
        has_slopes = len(flat) > 1 and np.linalg.norm(slopes) > TOL.block_loading
        if has_slopes and name not in diagnosis.paths:
            return _describe(maximizer, name, diagnosis.optimum.point, flat)
    return None


def _describe(maximizer: Maximizer, name: str, point: Array, flat: Array) -> MovedRows:
    rows, structure = maximizer.rows, maximizer.structure
    values, changes = maximizer.row_values(point, name), np.zeros(len(rows))
    for mixture in np.random.default_rng(0).standard_normal((_PROBES, flat.shape[1])):
        ahead = point.copy()
        ahead[maximizer.coordinates.slices[name]] += _STEP * flat @ mixture
        changes = np.fmax(changes, np.abs(maximizer.row_values(ahead, name) - values))
    moved = changes > TOL.moved_share * changes.max()
    # Behind a hurdle, a count of 1 is the least that the family gives.
    least = np.maximum(
        0.0 if rows.first is None else rows.first, any(part.truncates for part in structure.parts)
    )
    is_censored = rows.upper >= (np.inf if rows.end is None else rows.end)
    is_censored &= rows.upper > rows.lower + 1
    is_least = (rows.lower <= least) & ~is_censored
    first_guess = maximizer.row_values(first_start(maximizer), name)
    cause: Literal["separation", "truncation", "end of range"] | None = None
    if name == structure.main and (is_least | is_censored)[moved].all():
        cause = "separation"
    elif name == structure.main and _is_hidden(maximizer, point)[moved].all():
        cause = "truncation"
    elif np.abs(values - first_guess)[moved].max(initial=0) > TOL.vague:
        cause = "end of range"
    frequencies = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    return MovedRows(
        name,
        float(frequencies[moved].sum()),
        bool(moved.all()),
        cause if moved.any() else None,
        has_zeros=bool((is_least & (rows.lower == 0))[moved].any()),
        has_least=bool((is_least & (rows.lower > 0))[moved].any()),
        has_censored=bool(is_censored[moved].any()),
    )


def _is_hidden(maximizer: Maximizer, point: Array) -> Array:
    """Flag the rows whose law lies almost wholly outside their truncation."""
    flags = []
    for block, values, _ in maximizer.objective.row_likelihood(point).laws(point):
        rows = block.rows
        law = maximizer.structure.law(values, rows.exposure)
        above_first = 1.0 if rows.first is None else np.exp(law.log_survival(rows.first))
        above_end = 0.0 if rows.end is None else np.exp(law.log_survival(rows.end))
        flags.append(np.broadcast_to(above_first - above_end < TOL.hidden_share, len(rows)))
    return np.concatenate(flags)
