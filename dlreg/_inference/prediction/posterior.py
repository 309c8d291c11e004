"""What the data leave unknown of the fitted groups' random effects, as a normal law.

A prediction at the conditional modes is a little off in each group, and always in the same
direction. A total over many small groups adds that up, so it must average over the effects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dlreg._design import Rows
from dlreg._inference.fit import DataRemovedError, Fit, row_weights
from dlreg._inference.prediction.group_effects import random_terms
from dlreg._inference.prediction.mixture import NormalMixture
from dlreg._numerics.jets import Array
from dlreg.families._law import Cells

# The step of a second difference of the scores, in conditional standard deviations.
_STEP = 0.01


def posterior_variances(fit: Fit, rows: Rows) -> dict[str, Array]:
    """Give the conditional variance that fitted random effects leave in each predictor, by row."""
    if not random_terms(fit.design) or (effects := fit.estimate.effects) is None:
        return {}
    inputs = fit.inputs(rows)
    return {
        name: effects.conditional_variance(inputs[index].effects)
        for index, name in enumerate(fit.slices)
        if inputs[index].effects is not None
    }


def posterior_means(fit: Fit) -> Fit:
    """Move the random effects from their conditional modes to their means, to second order.

    The shift is half the conditional covariance times the third derivatives of the rows'
    log-likelihood, each weighted by its predictor's variance (Tierney and Kadane, 1986).
    """
    if fit.data is None:
        raise DataRemovedError(
            "A forecast for fitted groups averages over their random effects given the data, which "
            "remove_data() has dropped. Use the results from before it, or random='average'."
        )
    rows, observations, effects = (
        fit.sample.fitted_rows(),
        fit.problem.observations,
        fit.estimate.effects,
    )
    law, inputs = fit.law(rows, 1, variances=posterior_variances(fit, rows)), fit.inputs(rows)
    assert isinstance(law, NormalMixture) and effects is not None
    cells, pull = Cells(observations.lower, observations.upper), np.zeros(len(effects.positions))
    for name, sd in law.sds.items():
        index, etas = list(fit.slices).index(name), law.predictors
        below, at, above = (
            law.conditional({**etas, name: etas[name] + step * sd}, *law.options)
            .log_prob(cells)
            .grad[index]
            for step in (-_STEP, 0.0, _STEP)
        )
        bends = np.where(fit.sample.counted, (below - 2 * at + above) / _STEP**2, 0.0)
        pull += inputs[index].effects.T @ (0.5 * row_weights(fit.sample) * bends)
    ends = np.cumsum([block.size for block in effects.values])[:-1]
    shifts = np.split(effects.solve(pull[None])[0], ends)
    values = tuple(x + d.reshape(x.shape) for x, d in zip(effects.values, shifts, strict=True))
    return replace(fit, estimate=replace(fit.estimate, effects=replace(effects, values=values)))
