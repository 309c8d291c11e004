"""What the deletion of one row would do to the coefficients, by one Newton step."""

from __future__ import annotations

import numpy as np
from scipy import special

from dlreg._inference.covariance.sandwich import row_blocks
from dlreg._inference.fit import Fit
from dlreg._likelihood.predictors import estimated_law
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array, Jet, value_of, variable
from dlreg.families._counts import NegativeBinomialFamily
from dlreg.families._law import Cells

# A row that holds all but this share of some information determines a coefficient alone. The
# margin is wide because the information is known only to the digits of the search.
_ALONE = 1e-4


@np.errstate(all="ignore")
def deletion(fit: Fit) -> tuple[Array, Array]:
    """Give each row's leverage, and the whitened fall in the coefficients if it is deleted.

    The step solves (I - I_i) d = s_i, for the information I and a row's own information and score.
    The leverage is 1 - det(I - I_i) / det(I). In a Poisson model these are Pregibon's (1981). A
    frequency weight stands for copies, of which one is deleted.
    """
    problem, factor = fit.problem, fit.estimate.cov_factor
    count = len(problem.observations)
    leverage, steps = np.zeros(count), np.zeros((count, factor.shape[1]))
    for block in row_blocks(count, len(factor) * len(problem.slices)):
        leverage[block], steps[block] = _of_rows(fit, problem.take(block))
    if (weights := problem.observations.weights) is not None:
        leverage[weights == 0], steps[weights == 0] = 0.0, 0.0
    return leverage, steps


def _of_rows(fit: Fit, problem: Problem) -> tuple[Array, Array]:
    rows, estimate = problem.observations, fit.estimate
    etas = problem.predictors(estimate.params)
    jets = {n: variable(eta + np.zeros(len(rows)), i, 2) for i, (n, eta) in enumerate(etas.items())}
    values = fit.structure.working(jets, estimate.integer)
    law = estimated_law(fit.structure, estimate, values, rows.exposure, rows.first, rows.end)
    terms = law.log_prob(Cells(rows.lower, rows.upper))
    terms = terms if rows.sampling_weights is None else terms * rows.sampling_weights
    score, information = np.zeros((len(rows), len(etas))), np.zeros((len(rows), *[len(etas)] * 2))
    if type(terms) is Jet:
        for i, part in terms.grad.items():
            score[:, i] = part
        for (i, j), part in (terms.hess or {}).items():
            information[:, i, j] = information[:, j, i] = -part
    # A row moves its few predictors only, so Woodbury's identity leaves a system of that size.
    moves = np.stack(
        [problem.matrices[n] @ estimate.cov_factor[where] for n, where in problem.slices.items()], 1
    )
    covariance = moves @ moves.swapaxes(1, 2)
    if _is_plain_negative_binomial(fit):
        leverage = _generalised_leverage(problem, values, covariance)
        kept = (1 - leverage)[:, None, None] * np.eye(len(etas))
    else:
        kept = np.eye(len(etas)) - information @ covariance
        leverage = 1 - np.linalg.det(kept)
    is_alone = ~(leverage < 1 - _ALONE)
    kept[is_alone] = np.eye(len(etas))
    steps = (np.linalg.solve(kept, score[..., None]) * moves).sum(axis=1)
    return np.where(is_alone, 1.0, leverage), np.where(is_alone[:, None], np.nan, steps)


def _is_plain_negative_binomial(fit: Fit) -> bool:
    structure, rows = fit.structure, fit.problem.observations
    return (
        isinstance(structure.family, NegativeBinomialFamily)
        and [link.name for link in structure.links.values()] == ["log", "log"]
        and not (structure.parts or rows.is_truncated or rows.is_censored)
    )


def _generalised_leverage(problem: Problem, values: dict, covariance: Array) -> Array:
    """Give the slope of a fitted mean in its own count (Wei, Hu and Fung, 1998).

    That is what statsmodels reports for NB. A censored row or a lifetime has no such slope.
    """
    rows = problem.observations
    mean, alpha = (np.exp(value_of(values[name])) for name in problem.structure.links)
    mean = mean if rows.exposure is None else mean * rows.exposure
    of_mean = 1 / (1 + alpha * mean)
    of_alpha = of_mean - special.polygamma(1, rows.lower + 1 / alpha) / alpha
    leverage = mean * (covariance[:, 0, 0] * of_mean + covariance[:, 0, 1] * of_alpha)
    return leverage if rows.sampling_weights is None else leverage * rows.sampling_weights
