"""The coefficients of the elastic net as its penalty falls, and the choice among the penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import warn
from dlreg._inference.resampling.replicates import whole_number
from dlreg._inference.validation.folds import Folds
from dlreg._models.held_out import Refit, hold_out
from dlreg._numerics.jets import Array
from dlreg._optimize import PathSolver
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._paths import coefficient_paths, held_out_scores

# The least penalty as a share of the largest, as in glmnet: with more rows than columns, and else.
_LEAST_SHARE, _LEAST_SHARE_IF_WIDE = 1e-4, 1e-2

COLLAPSE = (
    "the fit has more than half as many columns as rows, and its free shape has let them fit the "
    "noise: a narrower law weakens the penalty. With so many columns, hold the shape with fixed=, "
    "as from a small model, or for DW use links={'p': 'loglog'}, which penalises log hazard ratios."
)


@dataclass(frozen=True, eq=False, repr=False)
class RegularizationPath:
    """The fits under falling penalties. Every table has a row for each of the `alphas`.

    Attributes
    ----------
    alphas : ndarray
        The penalties, the largest first.
    params : DataFrame
        The coefficients on their original scale, with exact zeros.
    standardized_params : DataFrame
        The penalised coefficients, each times its column's standard deviation.
    table : DataFrame
        ``n_selected``, the penalised coefficients that are not zero, ``llf`` and ``converged``.
        After cross-validation also ``cv_log_score``, its error ``cv_log_score_se``, and
        ``cv_difference_se``, the error of its difference from the best score.
    alpha_best, alpha_1se : float or None
        After cross-validation, the penalty with the best score, and the largest whose score is
        within one ``cv_difference_se`` of that.
    """

    alphas: Array
    params: pd.DataFrame
    standardized_params: pd.DataFrame
    table: pd.DataFrame
    alpha_best: float | None = None
    alpha_1se: float | None = None

    def __len__(self) -> int:
        return len(self.alphas)

    def __repr__(self) -> str:
        text = (
            f"A path of {len(self)} penalties, from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}"
        )
        if self.alpha_best is None:
            return text
        return f"{text}\n  alpha_best {self.alpha_best:.4g}, alpha_1se {self.alpha_1se:.4g}"

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the standardised coefficients against the penalty, and name the first to enter.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        return coefficient_paths(self.standardized_params, self._choices, ax)

    def plot_cv(self, *, ax: Axes | None = None) -> Figure:
        """Plot the held-out log score against the penalty, in a band of ``cv_difference_se``.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        if self.alpha_best is None:
            raise ValueError("This path has no held-out scores. Use regularization_path(cv=5).")
        table = self.table
        return held_out_scores(table["cv_log_score"], table["cv_difference_se"], self._choices, ax)

    @property
    def _choices(self) -> dict[str, float]:
        if self.alpha_best is None or self.alpha_1se is None:
            return {}
        return {"alpha_best": self.alpha_best, "alpha_1se": self.alpha_1se}


def default_alphas(solver: PathSolver, count: Any, least_share: Any, is_wide: bool) -> Array:
    """Space penalties evenly in their logarithm, from the least that leaves no covariate."""
    count = whole_number(count, "n_alphas")
    if least_share is None:
        least_share = _LEAST_SHARE_IF_WIDE if is_wide else _LEAST_SHARE
    if not (isinstance(least_share, float) and 0 < least_share < 1):
        raise ValueError(f"alpha_min_ratio must lie between 0 and 1, not {least_share!r}.")
    if not (largest := solver.largest_alpha()) > 0:
        raise ValueError(
            "No penalised coefficient can move from zero, so there is no path. Give a column that "
            "varies a positive, finite weight in penalty_weights."
        )
    return largest * np.geomspace(1.0, least_share, count)


def traced(
    solver: PathSolver, labels: list[str], alphas: Array, may_end: bool
) -> RegularizationPath:
    """Solve each penalty, and tabulate."""
    solutions = solver.path(alphas, may_end)
    index = pd.Index(alphas[: len(solutions)], name="alpha")
    params = pd.DataFrame(np.array([solver.coefficients(x)[0] for x in solutions]), index, labels)
    standardized = (params * solver.column_sds).loc[:, solver.penalty.weights > 0]
    table = {
        "n_selected": np.count_nonzero(standardized, axis=1),
        "llf": [x.llf for x in solutions],
        "converged": [x.converged for x in solutions],
    }
    fits = zip(params.to_numpy(), solutions, strict=True)
    if collapsed := [x.alpha for own, x in fits if solver.has_collapsed(own, x.llf)]:
        warn(f"From alpha = {collapsed[0]:.4g} down, {COLLAPSE}")
    elif stopped := [x.alpha for x in solutions if not x.converged]:
        warn(
            f"The optimiser stopped short at {len(stopped)} of {len(solutions)} penalties, the "
            f"largest of which is {stopped[0]:.4g}. The column 'converged' of the path's table "
            "marks them. Keep to larger penalties, or try a family with fewer shapes.",
            ConvergenceWarning,
        )
    return RegularizationPath(index.to_numpy(), params, standardized, pd.DataFrame(table, index))


def cross_validated(
    path: RegularizationPath, refit: Refit, folds: Folds, **how: Any
) -> RegularizationPath:
    """Add each penalty's held-out score, and choose."""
    (held,) = hold_out([refit._replace(alphas=path.alphas)], folds, **how)
    if held.failure is not None:
        raise ValueError(held.failure)
    for note in (*held.lacks(), *held.doubts()):
        warn(note)
    # A row that is impossible under every penalty cannot choose among them.
    log_probs = held.log_probs
    is_used = held.is_scored & (log_probs > -np.inf).any(axis=0)
    means, errors = folds.mean_and_error(log_probs, is_used)
    best = int(np.argmax(means))
    if not means[best] > -np.inf:
        raise ValueError(
            "Under every penalty some held-out row has no probability, so none can be chosen. Use "
            "a family whose support has no end, such as DW."
        )
    # A row's log-probability varies far more than the penalty moves it. By the error of the score
    # itself, even a model without covariates would often be near enough to the best.
    differences = folds.mean_and_error(log_probs - log_probs[best], is_used)[1]
    within = int(np.argmax(means >= means[best] - np.nan_to_num(differences)))
    scores = {"cv_log_score": means, "cv_log_score_se": errors, "cv_difference_se": differences}
    return replace(
        path,
        table=path.table.assign(**scores),
        alpha_best=float(path.alphas[best]),
        alpha_1se=float(path.alphas[within]),
    )
