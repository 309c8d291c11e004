"""Fits a model to the training rows of each fold, and scores the rows that were held out."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dlreg._design import Rows, Sample
from dlreg._design.design import FormulaDesign
from dlreg._design.groups import UNSEEN
from dlreg._design.messages import listing, name_rows
from dlreg._design.relearning import raw_columns, relearnt
from dlreg._inference.comparison.restrictions import failure
from dlreg._inference.fit import Covariance, Fit, FittedData
from dlreg._inference.prediction.points import some_rows
from dlreg._inference.resampling import replicates
from dlreg._inference.validation import scores
from dlreg._inference.validation.folds import Folds
from dlreg._likelihood.aliasing import aliased_columns, departures
from dlreg._likelihood.estimate import ElasticNet, Estimate
from dlreg._likelihood.problem import Problem
from dlreg._models.options import check_identified
from dlreg._models.storage.states import shallow_copy
from dlreg._numerics.jets import Array
from dlreg._optimize import PathSolver, search, with_held


class Refit(NamedTuple):
    """How each fold is fitted: by maximum likelihood, under a `penalty`, or along its `alphas`."""

    model: Any
    n_quad: int | None = None
    is_adjusted: bool = False
    penalty: ElasticNet | None = None
    alphas: Array | None = None

    def estimates(self, problem: Problem, is_aliased: Array) -> list[Estimate]:
        """Fit with the aliased coefficients held at zero."""
        if self.penalty is None:
            if is_aliased.any():
                problem = problem.holding(dict.fromkeys(np.flatnonzero(is_aliased).tolist(), 0.0))
            check_identified(problem)
            found = search(problem.estimating(self.n_quad, self.is_adjusted))
            return [with_held(found, np.zeros(len(is_aliased)), is_aliased)]
        weights = np.where(is_aliased, np.inf, self.penalty.weights)
        solver = PathSolver(problem, replace(self.penalty, weights=weights))
        if self.alphas is None:
            return [solver.solve(self.penalty.alpha)]
        return [solver.for_prediction(solution) for solution in solver.path(self.alphas)]


@dataclass
class FoldScores:
    """The log-probability of a fold's entries under each estimate, or NaN if there is none.

    `lacks` says which entries have none, and what the training rows lacked for them. `failure`
    says why the fold has no fit at all.
    """

    log_probs: Array
    totals: scores.Totals | None = None
    lacks: list[tuple[str, Any, Array]] = field(default_factory=list)
    failure: str | None = None
    converged: bool = True
    is_at_limit: bool = False


class HeldOut(NamedTuple):
    """The scores of one refit in all folds."""

    folds: Folds
    sample: Sample
    by_fold: list[FoldScores]

    @property
    def log_probs(self) -> Array:
        """Estimates by entries."""
        joined = np.empty((len(self.by_fold[0].log_probs), len(self.folds.fold)))
        for k, fold in enumerate(self.by_fold):
            joined[:, self.folds.fold == k] = fold.log_probs
        return joined

    @property
    def is_scored(self) -> Array:
        return np.isnan(self.log_probs).sum(axis=0) == 0

    @property
    def failure(self) -> str | None:
        """Say why there is no score, if a fold has no fit or no row has a prediction."""
        for label, fold in zip(self.folds.labels, self.by_fold, strict=True):
            if fold.failure is not None:
                return (
                    f"The fit without fold {label} failed. {fold.failure.removeprefix('Failed: ')}"
                )
        if not self.is_scored.any():
            return " ".join(["No held-out row can be predicted.", *self.lacks()])
        return None

    def name_entries(self, entries: Array) -> str:
        """Name the rows of some entries."""
        rows = np.zeros(len(self.sample.y), dtype=bool)
        rows[self.folds.rows_in(self.sample)[entries]] = True
        return name_rows(rows, self.sample.index)

    def lacks(self) -> list[str]:
        """Word which rows have no score, with one sentence for each cause."""
        things: dict[str, list] = defaultdict(list)
        entries: dict[str, list[int]] = defaultdict(list)
        for k, fold in enumerate(self.by_fold):
            for cause, lacking, mask in fold.lacks:
                things[cause] += lacking
                entries[cause] += np.flatnonzero(self.folds.fold == k)[mask].tolist()
        return [
            f"The held-out score leaves out {self.name_entries(np.array(entries[cause]))}, because "
            f"the training rows {cause.replace('{}', listing(list(dict.fromkeys(lacking))))}."
            for cause, lacking in things.items()
        ]

    def doubts(self) -> list[str]:
        """Word the folds whose fit did not converge, and the rows that a fit ruled out."""
        notes, count = [], len(self.by_fold)
        if stopped := sum(not fold.converged for fold in self.by_fold):
            notes.append(f"In {stopped} of {count} folds the fit did not converge.")
        if (is_impossible := (self.log_probs == -np.inf).all(axis=0)).any():
            notes.append(
                f"Once held out, {self.name_entries(is_impossible)} had no probability at all, as "
                "when a count or a covariate lies beyond the range of the fitted law."
            )
        return notes


def hold_out(
    refits: Sequence[Refit],
    folds: Folds,
    *,
    all_scores: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[HeldOut]:
    """Score every refit in every fold. Unless `all_scores`, only the log score is computed."""
    count, calls = len(folds.labels), []
    for refit in refits:
        rows = folds.rows_in(refit.model._data.sample)
        for own in (folds.fold == k for k in range(count)):
            calls.append((refit, rows[own], folds.frequency[own], folds.weight[own], all_scores))
    found = replicates.call_all(
        _score_fold, calls, [1] * len(calls), n_jobs=n_jobs, progress=progress, description="folds"
    )
    return [
        HeldOut(folds, refit.model._data.sample, found[i * count : (i + 1) * count])
        for i, refit in enumerate(refits)
    ]


def _score_fold(refit: Refit, rows: Array, *arguments: Any) -> FoldScores:
    shape = 1 if refit.alphas is None else len(refit.alphas), len(rows)
    result = FoldScores(np.full(shape, np.nan))
    # What a fold's own warnings would say is reported once for all folds.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            _fill(result, refit, rows, *arguments)
        except Exception as error:  # a user's own family can raise anything
            result.failure = failure(error)
    return result


def _fill(
    result: FoldScores, refit: Refit, rows: Array, frequency: Array, weight: Array, all_scores: bool
) -> None:
    model, entries = refit.model, np.flatnonzero(rows >= 0)
    whole, training = _training(model, rows[entries], frequency[entries])
    problem = training.problem
    is_free = (problem.penalty if refit.penalty is None else refit.penalty.weights) == 0
    held = _coded_as(training.sample, whole, rows[entries])
    is_aliased, unknown = _aliasing(problem, is_free, held)
    estimates = refit.estimates(problem, is_aliased)
    result.converged = all(estimate.converged for estimate in estimates)
    result.is_at_limit = estimates[-1].boundary is not None

    seen = replace(model._data.problem.observations.take(rows[entries]), weights=weight[entries])
    is_scored = np.ones(len(entries), dtype=bool)
    for cause, labels, mask in _lacks(whole, training, rows[entries], held, unknown, estimates[0]):
        if (mask := mask & is_scored).any():
            lacking = [] if labels is None else labels[mask].tolist()
            if seen.subjects is not None:  # a subject is scored whole or not at all
                mask = np.isin(seen.subjects, seen.subjects[mask])
            result.lacks.append((cause, lacking, entries[mask]))
            is_scored &= ~mask
    if not is_scored.any():
        return
    scored = np.flatnonzero(is_scored)
    held, seen, entries = some_rows(held, scored), seen.take(scored), entries[scored]
    design, nobs = training.sample.design, problem.observations.subject_count
    for k, estimate in enumerate(estimates):
        fit = Fit(
            type(model).__name__, problem.structure, design, estimate, Covariance(), nobs, None
        )
        result.log_probs[k, entries] = scores.log_probabilities(fit, held, seen)
    if all_scores:
        result.totals = scores.totals(fit, held, seen, result.log_probs[-1, entries])


def _training(model: Any, rows: Array, frequency: Array) -> tuple[Sample, FittedData]:
    """Give all the rows as the training rows would code them, and the training rows alone."""
    sample = model._data.sample
    given = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    weights = given * sample.counted
    weights[rows] -= frequency
    weights[weights < 1e-9 * given] = 0.0
    whole = relearnt(sample, weights)
    kept = whole if sample.weights is None else replace(whole, weights=weights)
    twin = shallow_copy(model)
    twin._checks_rank = False
    twin._set_up(model._structure, kept.without(weights == 0, "being held out"))
    return whole, twin._data


def _coded_as(training: Sample, whole: Sample, rows: Array) -> Rows:
    """Give some rows, with their groups numbered as the training rows' are."""
    held, groupings = some_rows(whole.fitted_rows(), rows), training.design.groupings
    codes = {
        name: groupings[name].levels.get_indexer(whole.design.groupings[name].levels)[own]
        for name, own in held.codes.items()
    }
    return replace(held, codes=codes)


def _aliasing(problem: Problem, is_free: Array, held: Rows) -> tuple[Array, Array]:
    """Flag the free coefficients that the training rows cannot tell from others.

    Also gives, for each held-out row, the label of one that it needs, or else "".
    """
    is_aliased, unknown = np.zeros(len(is_free), dtype=bool), np.full(len(held.valid), "", object)
    for name, where in problem.slices.items():
        free = np.flatnonzero(is_free[where])
        old, new = problem.compact.matrices[name][:, free], held.matrices[name][:, free]
        # Absorbed effects stand in for the constant.
        if lead := int(problem.absorbed is not None and name == problem.structure.main):
            old, new = (np.column_stack([np.ones(len(x)), x]) for x in (old, new))
        if (own := aliased_columns(old, problem.compact.observations.weights)).any():
            is_aliased[where.start + free[own[lead:]]] = True
            needs = departures(old, own, new)
            labels = np.array(problem.labels[name], dtype=object)[free[own[lead:]]]
            unknown = np.where(needs.any(axis=1), labels[needs.argmax(axis=1)], unknown)
    return is_aliased, unknown


def _lacks(
    whole: Sample, training: FittedData, rows: Array, held: Rows, unknown: Array, estimate: Estimate
) -> Iterator[tuple[str, Array | None, Array]]:
    """Yield what the training rows may lack, its name in each held-out row, and who needs it."""
    design = whole.design
    absorbed = [term.group for term in design.grouped_terms if not term.is_random]
    for name in absorbed:
        levels = design.groupings[name].levels.to_numpy()[whole.codes[name][rows]]
        cause = f"give no effect to the level {{}} of {name}, as it is absent or separated"
        yield cause, levels, held.codes[name] == UNSEEN
    if len(absorbed) > 1 and estimate.effects is not None:
        pairs = zip(absorbed, estimate.effects.components, strict=True)
        sets = np.array([component[held.codes[name]] for name, component in pairs])
        yield "do not connect their absorbed levels", None, (sets != sets[0]).any(axis=0)
    is_uncoded = np.any([np.isnan(matrix).any(axis=1) for matrix in held.matrices.values()], axis=0)
    if (is_unknown := (unknown != "") | is_uncoded).any() and isinstance(design, FormulaDesign):
        own, theirs = raw_columns(whole), raw_columns(training.sample)
        for name, factor in design.factors.items():
            if factor.levels and factor.row_wise and factor.expression.variables:
                codes = factor.code(own, whole.index)[0][rows]
                is_new = ~np.isin(codes, factor.code(theirs, training.sample.index)[0])
                levels = np.fromiter(factor.levels, dtype=object)[codes]
                yield f"lack the level {{}} of {name}", levels, is_new & is_unknown
    cause = "give a spline no basis there, as beyond the bounds of bs() or for a new level of by="
    yield cause, None, is_uncoded
    yield "say nothing of the coefficient {}", unknown, is_unknown
