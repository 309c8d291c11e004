"""Harrell's concordance for weighted intervals of counts, in n log^2 n steps."""

from __future__ import annotations

import numpy as np

from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array

# Predictions that differ by less than this share are tied. Sums over a support are no finer.
_TIE = 1e-11


def ordered_pairs(predicted: Array, rows: Observations) -> tuple[float, float]:
    """Give the weight of the pairs that the predictions order rightly, and that of all pairs.

    A pair counts if one row is known to have ended first, while the other was under observation.
    A tie in the predictions counts as half right.
    """
    order = np.argsort(predicted)
    ranks = np.zeros(len(order), dtype=np.int64)
    ranks[order[1:]] = np.cumsum(predicted[order[1:]] > predicted[order[:-1]] * (1 + _TIE))
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    net, total = _later_pairs(rows.upper, rows.lower, ranks, weights)
    if rows.first is not None:
        unseen_net, unseen = _later_pairs(rows.upper, rows.first, ranks, weights)
        net, total = net - unseen_net, total - unseen
    return 0.5 * (total + net), total


def _later_pairs(ends: Array, starts: Array, ranks: Array, weights: Array) -> tuple[float, float]:
    """Sum w_i w_j sign(rank_j - rank_i), and w_i w_j, over the pairs with start_j >= end_i."""
    count = len(ranks)
    # From late to early, and at equal times each start before any end.
    order = np.argsort(-np.concatenate([starts, ends]), kind="stable")
    ranks, weights = ranks[order % count], weights[order % count]
    as_later, as_earlier = np.where(order < count, weights, 0), np.where(order < count, 0, weights)
    net, total = 0.0, float(as_earlier @ np.cumsum(as_later))
    # Two ranks are ordered by their highest bit that differs.
    for bit in range(int(ranks.max()).bit_length()):
        order = np.argsort(ranks >> (bit + 1), kind="stable")
        prefix, is_high = ranks[order] >> (bit + 1), (ranks[order] >> bit) & 1 == 1
        first = np.searchsorted(prefix, prefix)
        for sign, later in ((1, is_high), (-1, ~is_high)):
            before = np.concatenate([[0.0], np.cumsum(as_later[order] * later)])
            net += sign * (as_earlier[order] * ~later) @ (before[1:] - before[first])
    return net, total
