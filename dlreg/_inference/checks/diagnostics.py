"""Tests of a fit's dispersion and of its number of zeros."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dlreg._distribution import moments
from dlreg._exceptions import unknown_name
from dlreg._inference import validity
from dlreg._inference.checks.frequencies import Marginal, refuse_censored, row_weights
from dlreg._inference.fit import Fit
from dlreg._inference.resampling.calibration import (
    Statistic,
    describe_bootstrap,
    null_draws,
    upper_pvalue,
)
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

_ALTERNATIVES = ("two-sided", "larger", "smaller")
# A score this near zero is zero, but for the error of the optimisation.
_EXACT_SCORE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class DiagnosticTest:
    """A test of one feature of a fit. It unpacks as ``statistic, pvalue``.

    Attributes
    ----------
    statistic, pvalue : float
    alternative : str
    replicates : ndarray
        The statistic of each bootstrap sample that could be refitted.
    nrep, n_failed : int
        How many samples were drawn, and how many of them are left out.
    """

    statistic: float
    pvalue: float
    alternative: str
    replicates: Array
    nrep: int
    n_failed: int
    _title: str
    _notes: list[str] = field(default_factory=list)

    def __iter__(self) -> Any:
        return iter((self.statistic, self.pvalue))

    def __repr__(self) -> str:
        outcome = f"statistic = {self.statistic:.4g}, p = {self.pvalue:.4g} ({self.alternative})"
        return "\n".join([f"{self._title}: {outcome}", *self._notes])


@np.errstate(all="ignore")
def dispersion_test(fit: Fit, alternative: str, nrep: int, **options: Any) -> DiagnosticTest:
    """Test the mean squared Pearson residual."""
    _check(fit, "test_dispersion()", alternative)
    tail_index = np.broadcast_to(fit.law(fit.sample.fitted_rows()).tail_index(), len(fit.sample.y))
    if (tail_index[row_weights(fit.problem.observations) > 0] <= 2).any():
        raise ValueError(
            "The fitted distribution has no finite variance, so its dispersion cannot be tested. "
            "Use gof() or dlreg.plots.worm()."
        )
    note = "It is the mean squared Pearson residual, which is large if the counts vary too much."
    return _calibrated(fit, _dispersion, "Dispersion", note, alternative, nrep, options)


@np.errstate(all="ignore")
def zeros_test(fit: Fit, alternative: str, nrep: int, **options: Any) -> DiagnosticTest:
    """Test the standardised excess of zeros."""
    _check(fit, "test_zeros()", alternative)
    point = fit.problem, fit.estimate
    observed, expected, _ = _zeros(*point)
    if Marginal.of(*point).least > 0:
        note = "No row could have been zero, so there is nothing to test."
    elif _excess_zeros(*point) == 0:
        note = f"The fit reproduces the {observed:.12g} zeros exactly, so there is nothing to test."
    else:
        note = f"There are {observed:.12g} zeros, and the model expects {expected:.2f}."
        return _calibrated(fit, _excess_zeros, "Zeros", note, alternative, nrep, options)
    return DiagnosticTest(0.0, 1.0, alternative, np.empty(0), 0, 0, "Zeros", [note])


def _check(fit: Fit, what: str, alternative: str) -> None:
    if alternative not in _ALTERNATIVES:
        raise ValueError(unknown_name("alternative", alternative, _ALTERNATIVES))
    validity.require("goodness", fit)
    refuse_censored(fit, what)


def _calibrated(
    fit: Fit,
    statistic: Statistic,
    title: str,
    note: str,
    alternative: str,
    nrep: int,
    options: dict[str, Any],
) -> DiagnosticTest:
    value = statistic(fit.problem, fit.estimate)
    draws = null_draws(fit, statistic, 1, nrep, title, **options)[:, 0]
    larger, smaller = upper_pvalue(value, draws), upper_pvalue(-value, -draws)
    both = float(np.minimum(2 * min(larger, smaller), 1.0))
    pvalue = {"larger": larger, "smaller": smaller}.get(alternative, both)
    n_failed = nrep - len(draws)
    notes = [note, describe_bootstrap(nrep, n_failed)]
    return DiagnosticTest(value, pvalue, alternative, draws, nrep, n_failed, title, notes)


def _dispersion(problem: Problem, estimate: Estimate) -> float:
    problem = problem.compact
    law = problem.law(estimate)
    mean, variance = moments.mean(law), moments.variance(law)
    squares = (problem.observations.lower - mean) ** 2 / variance
    # A residual tends to zero as its row becomes certain, or as its variance grows without end.
    vanishes = (variance == 0) | (variance == np.inf)
    return float(problem.observations.mean(np.where(vanishes, 0.0, squares)))


def _zeros(problem: Problem, estimate: Estimate) -> tuple[float, float, float]:
    """Give the number of zeros, and its mean and variance under the model."""
    rows, fitted = problem.observations, Marginal.of(problem, estimate)
    zero, positive = map(np.exp, fitted.law.log_tails(np.float64(1.0)))
    observed = row_weights(rows) @ (rows.lower == 0)
    return observed, (fitted.weights * zero).sum(), (fitted.weights * zero * positive).sum()


def _excess_zeros(problem: Problem, estimate: Estimate) -> float:
    observed, expected, variance = _zeros(problem, estimate)
    score = (observed - expected) / np.sqrt(variance)
    return 0.0 if observed == expected or abs(score) < _EXACT_SCORE else float(score)
