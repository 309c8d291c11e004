"""The maximum of the likelihood of competing risks, by the EM algorithm.

When a unit fails of one cause, it is unknown whether each other cause would have come in that same
period or later. Given those ties the causes' likelihoods separate. So the M step is an ordinary
search for each cause, with its limits and separation, on rows that are split by the probability of
a tie. Louis's (1982) identity gives the observed information, and a Newton step that speeds the EM.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dlreg._design.causes import CENSORED
from dlreg._inference.competing.ties import Ties
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.evaluation import row_scores
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import search

# The iteration ends once the log-likelihood gains less than this.
_TOLERANCE = 1e-8
# Two searches that differ by less than this have found one maximum.
_TIED = 1e-4
# A tie that is less likely is left out. Otherwise a cause that never occurs in some group would
# keep a trace of a failure there, and its separation would go unnoticed.
_LEAST_TIE = 1e-7
# The least share of the complete information that identifies a direction.
_LEAST_INFORMATION = 1e-6


class Maximum(NamedTuple):
    """Each cause's estimate, and what they share.

    The estimates' `cov_factor` are rows of one joint factor, by which `scores` is whitened.
    """

    estimates: list[Estimate]
    llf: float
    converged: bool
    iterations: int
    scores: Array
    is_identified: bool


class _State(NamedTuple):
    """Estimates, with the log-likelihood and the ties that they give."""

    estimates: list[Estimate]
    llf: float
    ties: Ties


class CompetingLikelihood:
    """The likelihood of rows that each have a code: the number of their cause, or `CENSORED`.

    `problems` has each cause's structure and designs, on the same rows.
    """

    def __init__(self, problems: Sequence[Problem], codes: Array) -> None:
        self.problems, self.codes, self.rows = list(problems), codes, problems[0].observations
        self.weights = np.ones(len(codes)) if self.rows.weights is None else self.rows.weights
        self.failures = np.flatnonzero((codes != CENSORED) & (self.weights > 0))
        self.is_own = codes[self.failures] == np.arange(len(problems))[:, None]
        self._failed = [problem.take(self.failures) for problem in problems]

    def row_terms(self, estimates: Sequence[Estimate]) -> tuple[Array, Ties]:
        """Give each row's log-probability, unweighted, and the ties of the failures."""
        counts, terms, log_hazards = self.rows.lower, np.zeros(len(self.codes)), []
        for problem, failed, estimate in zip(self.problems, self._failed, estimates, strict=True):
            estimate = replace(estimate, power_tail=False)
            survival = problem.law(estimate).log_survival(counts)
            mass = failed.law(estimate).log_mass(counts[self.failures])
            terms += survival
            log_hazards.append(np.minimum(mass - survival[self.failures], 0.0))
        ties = Ties.given(np.where(self.is_own, 0.0, np.exp(log_hazards)))
        terms[self.failures] += (
            np.where(self.is_own, log_hazards, 0.0).sum(axis=0) + ties.log_chance
        )
        return np.where(np.isnan(terms), -np.inf, terms), ties

    def _state(self, estimates: list[Estimate]) -> _State:
        terms, ties = self.row_terms(estimates)
        used = self.weights > 0
        return _State(estimates, float(terms[used] @ self.weights[used]), ties)

    def completed(self, cause: int, tied: Array) -> Problem:
        """Give one cause's likelihood, if it `tied` with each failure with that probability.

        A failure of another cause at y says Y > y. A copy of it, after all rows, says Y = y.
        """
        count, is_other = len(self.codes), ~self.is_own[cause]
        others, tied = self.failures[is_other], tied[is_other]
        tied = np.where(tied < _LEAST_TIE, 0.0, np.where(tied > 1 - _LEAST_TIE, 1.0, tied))
        rows = np.r_[np.arange(count), others]
        lower, upper, weights = self.rows.lower[rows], self.rows.upper[rows], self.weights[rows]
        lower[others], upper[others] = upper[others], np.inf
        weights[others] *= 1 - tied
        weights[count:] *= tied
        problem = self.problems[cause].take(rows)
        unread = {"sampling_weights": None, "subjects": None}
        problem = problem.observing(lower=lower, upper=upper, weights=weights, **unread)
        return replace(problem, is_one_cause=True)

    @np.errstate(all="ignore")
    def maximize(self, maxiter: int) -> Maximum:
        """Start without ties, and also with them where they let a support end sooner."""
        counts, none = self.rows.lower[self.failures], np.zeros(len(self.failures))
        is_last = counts == self.rows.lower[self.weights > 0].max()
        choices = [
            [none, 1.0 * is_last]
            if problem.structure.integer and (is_last & ~own).any()
            else [none]
            for problem, own in zip(self.problems, self.is_own, strict=True)
        ]
        runs = [self._iterate(np.array(tied), maxiter) for tied in product(*choices)]
        state, problems, settled, iterations = max(runs, key=lambda run: run[0].llf)
        scores, information = self._derivatives(state, problems)
        values, vectors = np.linalg.eigh(information)
        is_identified = bool(np.all(values > _LEAST_INFORMATION))
        root = vectors / np.sqrt(values) if is_identified else np.full_like(vectors, np.nan)
        sizes = np.cumsum([_factor(estimate).shape[1] for estimate in state.estimates])
        estimates = [
            replace(
                estimate,
                llf=state.llf,
                cov_factor=_factor(estimate) @ own + (np.nan if _is_irregular(estimate) else 0.0),
            )
            for estimate, own in zip(state.estimates, np.split(root, sizes[:-1]), strict=True)
        ]
        converged = settled and all(estimate.converged for estimate in estimates)
        return Maximum(estimates, state.llf, converged, iterations, scores @ root, is_identified)

    def _iterate(self, tied: Array, maxiter: int) -> tuple[_State, list[Problem], bool, int]:
        """Run the EM algorithm. The first M step searches globally, and so does the last."""
        start: _State | None = None
        is_global = True
        for iteration in range(1, maxiter + 1):
            problems = [self.completed(cause, own) for cause, own in enumerate(tied)]
            starts = [None] * len(problems) if start is None else start.estimates
            state = self._state(list(map(partial(_maximized, is_global), problems, starts)))
            is_settled = start is not None and not state.llf - start.llf > _TOLERANCE
            if is_settled and is_global:
                return state, problems, True, iteration
            is_global = is_settled
            start = state if start is None or is_settled else self._faster(start, state, problems)
            tied = start.ties.means
        return state, problems, False, maxiter

    def _faster(self, old: _State, new: _State, problems: list[Problem]) -> _State:
        """Stretch an EM step into Newton's, if that is higher."""
        factor = linalg.block_diag(*map(_factor, new.estimates))
        before, after = (np.concatenate([e.params for e in x.estimates]) for x in (old, new))
        is_finite = ~np.concatenate([e.runaway for e in new.estimates])
        try:
            step = np.linalg.lstsq(factor[is_finite], (after - before)[is_finite], rcond=None)[0]
            longer = np.linalg.solve(self._derivatives(new, problems)[1], step)
        except np.linalg.LinAlgError:
            return new
        params = after + factor @ (longer - step)
        parts = np.split(params, np.cumsum([len(e.params) for e in new.estimates])[:-1])
        trial = self._state(
            [replace(e, params=x) for e, x in zip(new.estimates, parts, strict=True)]
        )
        return trial if trial.llf > new.llf else new

    def _derivatives(self, state: _State, problems: list[Problem]) -> tuple[Array, Array]:
        """Give the rows' scores and the information, whitened by the complete information."""
        count, scores, gaps = len(self.codes), [], []
        for cause, (problem, estimate) in enumerate(zip(problems, state.estimates, strict=True)):
            own = row_scores(problem, estimate.params, estimate.integer) @ _factor(estimate)
            is_other = ~self.is_own[cause]
            # What a tie adds to the score of a failure.
            gap = np.zeros((len(self.failures), own.shape[1]))
            gap[is_other] = own[count:] - own[self.failures[is_other]]
            own[self.failures] += state.ties.means[cause][:, None] * gap
            scores.append(own[:count])
            gaps.append(gap)
        spread = state.ties.covariances * self.weights[self.failures]
        missing = np.block(
            [[a.T * spread[j, k] @ b for k, b in enumerate(gaps)] for j, a in enumerate(gaps)]
        )
        return np.hstack(scores), np.eye(len(missing)) - np.nan_to_num(missing, nan=1.0)


def _maximized(is_global: bool, problem: Problem, start: Estimate | None) -> Estimate:
    """Search from an earlier maximum, and globally if asked or if that fails."""
    local = None
    if start is not None:
        with suppress(ValueError):
            local = search(problem, start.params)
    if local is not None and not is_global:
        return local
    # The global search describes a limit best, so it wins a tie, unless it did not converge.
    found = search(problem)
    margin = _TIED if found.converged else -_TIED
    return local if local is not None and local.llf > found.llf + margin else found


def _is_irregular(estimate: Estimate) -> bool:
    return bool(np.isnan(estimate.cov_factor).any())


def _factor(estimate: Estimate) -> Array:
    """Give the covariance factor. A cause that has no standard errors is held."""
    return estimate.cov_factor[:, :0] if _is_irregular(estimate) else estimate.cov_factor
