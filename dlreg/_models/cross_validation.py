"""The cross-validation of one model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dlreg._exceptions import warn
from dlreg._inference import validity
from dlreg._inference.validation.folds import make_folds
from dlreg._inference.validation.scores import Totals
from dlreg._likelihood.estimate import COX_REID
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.held_out import HeldOut, Refit, hold_out
from dlreg._models.options import check_identified


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The scores of rows that were each predicted by a fit to the other folds.

    Attributes
    ----------
    log_score, rps, concordance : float
        As in the results' ``evaluate``. Pairs for the concordance are formed within a fold.
    log_score_se : float
        The standard error of `log_score` over the independent rows or groups. It takes the folds'
        fits as given.
    folds : DataFrame
        By fold: the weight `nobs` of its scored rows, its three scores, and whether its fit
        ``converged`` or ended ``at_limit``.
    rows : DataFrame
        The ``fold``, ``weight`` and ``log_score`` of each row, which is NaN if it could not be
        predicted. A row whose frequency is shared among folds has a line for each.
    notes : tuple of str
        The rows that could not be predicted and why, and any other doubt.
    """

    log_score: float
    log_score_se: float
    rps: float
    concordance: float
    folds: pd.DataFrame
    rows: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [
            f"Cross-validation in {len(self.folds)} folds",
            f"  log score    {self.log_score:.4f} (standard error {self.log_score_se:.4f})",
            f"  rps          {self.rps:.4f}",
            f"  concordance  {self.concordance:.4f}",
        ]
        return "\n".join([*lines, *self.notes])


def cross_validate(
    model: Any,
    cv: Any = 5,
    *,
    cv_groups: Any = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Score a model on rows that it has not seen, by fitting it again without each fold.

    Each fit learns knots, centring and smoothness from its training rows alone.

    Parameters
    ----------
    model : model or results
        Results are fitted again as they were: with their `n_quad`, bias correction or penalty.
    cv : int, str, array_like or Series, default 5
        The number of folds, or each row's fold. Random folds keep together the rows of a subject,
        and those that share a random effect, which are then predicted as those of a new group.
        They spread each absorbed level over the folds, and split a frequency weight among them.
    cv_groups : str, array_like or Series, optional
        Clusters of rows to keep within one fold.
    rng : int or Generator, optional
        A seed gives the same folds to every model of the same rows and groups.
    n_jobs : int, optional
        The number of joblib workers, or -1 for all. It does not change the result.
    progress : bool, optional
        Whether to show a bar. The default is to do so on a terminal or in a notebook.

    Returns
    -------
    CrossValidation
        It has ``log_score``, ``log_score_se``, ``rps``, ``concordance``, the tables ``folds`` and
        ``rows``, and ``notes``.

    Warns
    -----
    UserWarning
        If held-out rows cannot be predicted, as when their level of a factor is not among the
        training rows. The scores then leave them out. Also if a fold's fit does not converge.

    Raises
    ------
    ValueError
        If a fold cannot be fitted.

    Examples
    --------
    >>> model = dlreg.DW.from_formula("fires ~ 1", dlreg.datasets.load("greek_fires"))
    >>> dlreg.cross_validate(model, cv=5, rng=0).log_score
    """
    refit = _refit_of(model, warns=cv_groups is None and isinstance(cv, int))
    folds = make_folds(refit.model._data, cv, cv_groups, rng)
    (held,) = hold_out([refit], folds, all_scores=True, n_jobs=n_jobs, progress=progress)
    if held.failure is not None:
        raise ValueError(held.failure)
    with np.errstate(all="ignore"):
        result = _summarised(held)
    for note in result.notes:
        warn(note)
    return result


def _refit_of(given: Any, warns: bool) -> Refit:
    refit = Refit(given)
    if isinstance(getattr(given, "model", None), DiscreteLifetimeModel):
        fit = given._fit
        (validity.check if warns else validity.require)("cross-validation", fit)
        is_adjusted = fit.estimate.estimator == COX_REID
        refit = Refit(given.model, fit.problem.n_quad, is_adjusted, fit.estimate.elastic_net)
    elif not isinstance(given, DiscreteLifetimeModel):
        raise TypeError(
            "cross_validate takes a model of one family, such as dlreg.DW.from_formula(...), or "
            f"its results, not {type(given).__name__}."
        )
    if refit.penalty is None:
        with np.errstate(all="ignore"):
            check_identified(refit.model._data.problem)
    return refit


def _summarised(held: HeldOut) -> CrossValidation:
    folds, log_probs = held.folds, held.log_probs[0]
    totals = [fold.totals or Totals(0.0, 0.0, 0.0, 0.0, 0.0) for fold in held.by_fold]
    overall = Totals(*np.sum(totals, axis=0).tolist()).scores()
    by_fold = [
        {"nobs": own.weight, **own.scores(), "converged": x.converged, "at_limit": x.is_at_limit}
        for own, x in zip(totals, held.by_fold, strict=True)
    ]
    by_row = {"fold": folds.labels[folds.fold], "weight": folds.weight, "log_score": log_probs}
    return CrossValidation(
        overall["log_score"],
        float(folds.mean_and_error(log_probs, held.is_scored)[1]),
        overall["rps"],
        overall["concordance"],
        pd.DataFrame(by_fold, folds.labels),
        pd.DataFrame(by_row, held.sample.index[folds.rows_in(held.sample)]),
        (*held.lacks(), *held.doubts()),
    )
