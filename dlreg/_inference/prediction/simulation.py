"""Counts drawn from a fit, with new random effects for the groups that have none of their own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.groups import UNSEEN
from dlreg._distribution import quantiles
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import group_effects
from dlreg._inference.prediction.arguments import check_size
from dlreg._inference.prediction.mixture import NormalMixture
from dlreg._inference.prediction.points import placed
from dlreg._numerics.jets import Array


def simulate(
    fit: Fit, rows: Rows, nsim: Any, rng: Any, members: Mapping[str, Array]
) -> pd.DataFrame:
    """Draw `nsim` counts for each row.

    `members` numbers the valid rows' groups, by grouping. Rows with one number share a new effect.
    Without an entry, each row is a group of its own.
    """
    if isinstance(nsim, bool) or not isinstance(nsim, int | np.integer) or nsim < 1:
        raise ValueError(f"nsim must be a whole number, at least 1, not {nsim!r}.")
    check_size(rows, int(nsim), "Lower nsim")
    if not isinstance(rng, np.random.RandomState):
        rng = np.random.default_rng(rng)
    law, shape = fit.law(rows), (int(nsim), int(rows.valid.sum()))
    if isinstance(law, NormalMixture):
        law = law.given(new_effects(fit, rows, shape, rng, members))
    draws = quantiles.sample(law, shape, rng)
    return pd.DataFrame(placed(draws, rows).T, rows.index, copy=False)


def new_effects(
    fit: Fit, rows: Rows, shape: tuple[int, int], rng: Any, members: Mapping[str, Array]
) -> dict[str, Array]:
    """Draw what the unseen groups add to each predictor, by replicate and row."""
    shifts: dict[str, Array] = {}
    params = fit.estimate.params[fit.variance_slice]
    for term, covariance in group_effects.term_covariances(fit.design, params):
        is_new = rows.codes[term.group] == UNSEEN
        numbers = members.get(term.group, np.arange(shape[1]))[is_new]
        found, numbers = np.unique(numbers, return_inverse=True)
        # A correlation of 1 has no Cholesky factor, and the columns' units may be far apart.
        sds = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
        loads = (rows.matrices[term.key][is_new] * sds) @ (vectors * np.sqrt(np.maximum(values, 0)))
        shift = shifts.setdefault(term.parameter, np.zeros(shape))
        for load in loads.T:
            shift[:, is_new] += rng.standard_normal((shape[0], len(found)))[:, numbers] * load
    return shifts
