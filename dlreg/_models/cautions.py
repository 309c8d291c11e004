"""What makes the numbers of a fit doubtful, though it is at its maximum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import BoundaryWarning, warn
from dlreg._inference.validity import SHORT_PANEL
from dlreg._likelihood.estimate import MOMENTS, Estimate
from dlreg._likelihood.observations import random_rows
from dlreg._likelihood.parts import CURE
from dlreg._likelihood.problem import Problem
from dlreg._models.grouped_options import check_correction

# With a larger share of censored rows, Cox and Reid's adjustment overshoots by more than about 4%.
_MOST_CENSORED = 0.2
# Follow-up is taken to end at this quantile of the censored times, so that a few rows reach it.
_END_OF_FOLLOW_UP = 0.95
# It is too short for a cure if more than this share of those who will fail outlive it.
_MOST_UNSEEN = 0.1
# That share is an average over at most this many rows.
_ROWS = 2000


@np.errstate(all="ignore")
def warn_of_estimate(problem: Problem, estimate: Estimate, if_unconverged: str) -> None:
    """Warn of each caution, and then of a limit or else of an optimiser that stopped short."""
    for caution in cautions(problem, estimate):
        warn(caution)
    if estimate.boundary is not None:
        warn(estimate.boundary, BoundaryWarning)
    elif not estimate.converged:
        warn(if_unconverged, ConvergenceWarning)


def cautions(problem: Problem, estimate: Estimate) -> list[str]:
    """Word each doubt, for a warning and for the summary."""
    if estimate.estimator == MOMENTS:
        return []
    checks = _unsettled_integral, _short_panel, _short_follow_up, _open_smoothness
    return [note for check in checks if (note := check(problem, estimate))]


def _unsettled_integral(problem: Problem, estimate: Estimate) -> str | None:
    effects = estimate.effects
    if effects is None or not effects.integration_error:
        return None
    if effects.n_quad == 1:
        return (
            "Some groups' effects have two modes, as when a group's zeros may be extra or due "
            "to its effect. Laplace's approximation takes one, and llf differs by "
            f"{effects.integration_error:.2g} between them, so these estimates are not reliable. "
            "Keep one grouping and leave n_quad out, which integrates over both."
        )
    return (
        f"The integral did not settle with {effects.n_quad} nodes, so llf may be off by "
        f"{effects.integration_error:.2g} or more. That happens when a group's likelihood has "
        "a sharp edge, as under a very large shape or standard deviation. Compare a simpler "
        "family, or hold the shape with fixed=."
    )


def _short_panel(problem: Problem, estimate: Estimate) -> str | None:
    shapes = problem.structure.shapes
    if problem.absorbed is None or not shapes:
        return None
    observations = problem.observations
    if (rows := observations.subject_count / problem.absorbed.rank) >= SHORT_PANEL:
        return None
    censored = observations.mean((observations.upper == np.inf).astype(float))
    instead = "A random effect, (1 | g), avoids the bias if it is unrelated to the covariates."
    overshoots = f"bias_correction=True overshoots when {censored:.0%} of the rows are censored"
    if problem.is_adjusted:
        if censored <= _MOST_CENSORED:
            return None
        return f"In so short a panel, {overshoots}, and it biases the slopes. Leave it out."
    try:
        check_correction(problem)
        remedy = "Use fit(bias_correction=True)."
        if censored > _MOST_CENSORED:
            remedy = f"Use clustered errors: {overshoots}. {instead}"
    except ValueError:
        remedy = f"bias_correction=True does not apply to this model. {instead}"
    # Rounded down, so that the number stays below the limit that it missed.
    rows = np.floor(10 * rows) / 10
    return (
        f"There are {rows:g} rows for each absorbed effect. So few bias the estimate of "
        f"{' and '.join(shapes)} toward too little spread, and make the default standard "
        f"errors too small. {remedy}"
    )


def _short_follow_up(problem: Problem, estimate: Estimate) -> str | None:
    """Ask whether the fitted survival curve has levelled off where the data end."""
    if CURE.name not in problem.structure.links:
        return None
    rows = problem.observations
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    is_censored = (rows.upper == np.inf) & rows.is_last
    exposure = np.ones(len(rows)) if rows.exposure is None else rows.exposure
    times = (rows.lower / exposure)[is_censored]
    order = np.argsort(times)
    shares = np.cumsum(weights[is_censored][order])
    end = times[order[np.searchsorted(shares, _END_OF_FOLLOW_UP * shares[-1])]]
    used = np.flatnonzero(rows.is_last)
    used = used[random_rows(len(used), min(len(used), _ROWS))]
    part = problem.take(used).observing(first=None, end=None)
    law = part.law(replace(estimate, boundary=None, power_tail=False))
    log_share, uncured = law.counted_part()  # type: ignore[attr-defined]
    unseen = np.exp(uncured.log_survival(np.maximum(np.round(end * exposure[used]), 1.0)))
    share = np.average(unseen, weights=weights[used] * np.exp(log_share) + 1e-300)
    if not share > _MOST_UNSEEN:
        return None
    return (
        f"Follow-up is too short to tell a cure from a long tail: of those whom this fit expects "
        f"to fail, {share:.0%} would do so after {end:.6g}, where the data end. So whether there "
        "is a cure rests on the family's tail. Report survival or 'restricted-mean' within the "
        "follow-up, and compare the cure fractions of several families."
    )


def _open_smoothness(problem: Problem, estimate: Estimate) -> str | None:
    if estimate.smoothing is None or estimate.smoothing.is_chosen:
        return None
    return (
        "The smoothness could not be estimated, because this fit has no valid information matrix. "
        "The smooths keep an arbitrary penalty, so their edf and the criteria are rough. Hold the "
        "shapes with fixed=, or use a simpler family."
    )
