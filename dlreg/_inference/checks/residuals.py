"""Randomised quantile residuals."""

from __future__ import annotations

import numpy as np
from scipy import special

from dlreg._distribution.blocks import BLOCK
from dlreg._inference.fit import Fit
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array


@np.errstate(all="ignore")
def log_tails_at_ends(fit: Fit, problem: Problem) -> Array:
    """Give log P(Y < y) and log P(Y >= y) at both ends of each row's interval.

    The axes are the end, the tail and the row.
    """
    tails = np.empty((2, 2, len(problem.observations)))
    for start in range(0, tails.shape[-1], BLOCK):
        rows = slice(start, start + BLOCK)
        part = problem.take(rows)
        law = part.law(fit.estimate)
        for end, y in enumerate((part.observations.lower, part.observations.upper)):
            tails[end, 0, rows], tails[end, 1, rows] = law.log_tails(y)
    return tails


@np.errstate(all="ignore")
def quantile_residuals(tails: Array, generator: np.random.Generator) -> Array:
    """Draw a normal score within each row's interval, working in the smaller of its tails."""
    share = generator.random(tails.shape[-1])
    below, above = np.logaddexp(tails[0] + np.log1p(-share), tails[1] + np.log(share))
    return np.where(below < above, 1.0, -1.0) * special.ndtri_exp(np.minimum(below, above))
