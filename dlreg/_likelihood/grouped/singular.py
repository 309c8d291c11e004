"""Reports a standard deviation of zero, or a correlation of 1."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.grouped.base import GroupedLikelihood
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._numerics.jets import Array

# A direction of the effects with a smaller standard deviation is tried at zero ...
_SMALL = 0.05
# ... and is zero if the log-likelihood then falls by less than this.
_TIE = 1e-7


def with_singular_covariances(
    objective: GroupedLikelihood, estimate: Estimate, point: Array
) -> Estimate:
    """Put each covariance that is singular at the maximum exactly on that edge, and say so.

    The likelihood is even in the direction that vanishes, so that direction shares no information
    with any other, and the other standard errors hold as they are.
    """
    coordinates = objective.coordinates
    params, runaway = estimate.params.copy(), np.zeros(len(estimate.params), dtype=bool)
    sentences, value = [], None
    start = len(params) - sum(len(block.variance_labels) for block in objective.blocks)
    for block, variances, span in zip(
        objective.blocks, coordinates.variances, coordinates.variance_spans, strict=True
    ):
        own = slice(start, start := start + len(block.variance_labels))
        vectors, spreads, _ = np.linalg.svd(variances.factor(point[span]))
        rank, trial = block.width, point.copy()
        while rank > (block.held is not None) and spreads[rank - 1] < _SMALL:
            value = objective.value(point) if value is None else value
            trial[span] = variances.coordinates_of(
                vectors * spreads * (np.arange(block.width) < rank - 1)
            )
            if not objective.value(trial) > value - _TIE - 1e-12 * abs(value):
                break
            rank, point = rank - 1, trial.copy()
        if rank < block.width:
            params[own] = coordinates.coefficients(point)[0][own]
            is_correlation = np.char.startswith(np.array(block.variance_labels, str), "atanh")
            runaway[own] = is_correlation | (rank == 0)
            sentences.append(_describe(block, rank, params[own]))
    if not sentences:
        return estimate
    return replace(
        estimate,
        params=params,
        cov_factor=np.where(runaway[:, None], 0.0, estimate.cov_factor),
        runaway=estimate.runaway | runaway,
        unbounded=estimate.unbounded | runaway,
        boundary=" ".join(filter(None, [estimate.boundary, *sentences])),
    )


def _describe(block: GroupedBlock, rank: int, params: Array) -> str:
    names, group = " and ".join(block.labels), block.group
    if rank == 0:
        subject = "deviation of {} is" if block.width == 1 else "deviations of {} are"
        return (
            f"The standard {subject.format(f'{names} by {group}')} estimated as zero: those groups "
            "differ no more than the rest of the model explains. The fit equals the one without "
            "that random term, and so do the other standard errors."
        )
    if block.width == 2:
        return (
            f"The correlation of {names} by {group} is estimated as {np.sign(params[-1]):+.0f}, so "
            "the data show only one of the two effects. The other standard errors take that "
            "correlation as known. Drop one effect, or write || to leave the correlation out."
        )
    return (
        f"The covariance of {names} by {group} is singular: the data show only {rank} of its "
        f"{block.width} dimensions, so the correlations have no standard errors. Drop an effect, "
        "or write || to leave the correlations out."
    )
