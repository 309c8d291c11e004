"""Members of the model class. The lasso and the elastic net."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._exceptions import UnknownKeywordError, unknown_name, warn
from dlreg._inference.fit import Covariance, Fit
from dlreg._inference.validation.folds import make_folds
from dlreg._likelihood.estimate import ELASTIC_NET, ElasticNet
from dlreg._models import subclasses
from dlreg._models.cautions import warn_of_estimate
from dlreg._models.held_out import Refit
from dlreg._models.regularization.options import checked_alphas, make_penalty
from dlreg._models.regularization.path import (
    COLLAPSE,
    RegularizationPath,
    cross_validated,
    default_alphas,
    traced,
)
from dlreg._models.results.core import DiscreteLifetimeResultsWrapper
from dlreg._optimize import PathSolver

_CV_KEYWORDS = ("cv", "cv_groups", "rng", "n_jobs", "progress")


class RegularizationMembers:
    """The lasso and the elastic net."""

    def fit_regularized(
        self: Any,
        alpha: Any,
        L1_wt: float = 1.0,
        standardize: bool = True,
        refit: bool = False,
        *,
        penalty_weights: Any = None,
        cv: Any = None,
        cv_groups: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> DiscreteLifetimeResultsWrapper:
        """Fit under the lasso or the elastic net, which shrink coefficients and set some to zero.

        It minimises ``-llf / n + alpha * (L1_wt * |b|_1 + (1 - L1_wt) * |b|^2 / 2)``, as glmnet and
        statsmodels' GLM do. b has the coefficients of the covariates in every formula. Intercepts,
        constant shapes, absorbed effects and the variances of random effects are free.

        Parameters
        ----------
        alpha : float, array_like, dict or "cv"
            The strength of the penalty, which is glmnet's lambda. It may be a value for each
            coefficient, in order or by name. ``"cv"`` takes the value with the best held-out log
            score along `regularization_path`.
        L1_wt : float, default 1
            1 is the lasso, and 0 ridge regression. It is glmnet's alpha.
        standardize : bool, default True
            Penalise each coefficient times its column's standard deviation, so that units do not
            matter. The results are on the original scale either way.
        refit : bool, default False
            Fit the selected columns again without the penalty.
        penalty_weights : dict or array_like, optional
            A multiple of `alpha` for some terms or coefficients, such as ``{"treated": 0}``. 0
            leaves one free, and ``inf`` leaves it out. They are not rescaled.
        cv, cv_groups, rng, n_jobs, progress
            For ``alpha="cv"``, as in `dlreg.cross_validate`. The default is 5 folds.

        Returns
        -------
        DiscreteLifetimeResults
            They predict, score and save, and add ``alpha``, ``L1_wt`` and ``selected``. Standard
            errors, tests and intervals raise ValueError, even with `refit`, because none of them
            allows for the selection.

        Warns
        -----
        BoundaryWarning
            If the free coefficients run to a limit at this penalty.
        ConvergenceWarning
            If the optimiser stopped before a minimum.

        Notes
        -----
        The minimum is the one that is reached from larger penalties, and the global search checks
        the shapes there. If the likelihood is not concave, a lower one may exist.
        """
        if unknown.get("method") == "elastic_net":  # statsmodels' GLM calls it so
            del unknown["method"]
        for name in unknown:
            valid = ("alpha", "L1_wt", "standardize", "refit", "penalty_weights", *_CV_KEYWORDS)
            raise UnknownKeywordError(unknown_name("keyword", name, valid))
        is_chosen = isinstance(alpha, str) and alpha == "cv"
        if not is_chosen and (cv is not None or cv_groups is not None):
            raise ValueError("cv and cv_groups choose the penalty, so they need alpha='cv'.")
        data, shape = self._data, (L1_wt, standardize, penalty_weights, refit)
        penalty = make_penalty(data, 1.0 if is_chosen else alpha, *shape)
        with np.errstate(all="ignore"):
            solver, alpha = self._solver(penalty), penalty.alpha
            if is_chosen:
                folds = make_folds(data, 5 if cv is None else cv, cv_groups, rng)
                path = self._path(solver, None, 100, None)
                how = {"n_jobs": n_jobs, "progress": progress}
                alpha = cross_validated(path, Refit(self, penalty=penalty), folds, **how).alpha_best
            estimate = solver.solve(alpha)
        name = type(self).__name__
        fit = Fit(name, self._structure, self._design, estimate, Covariance(), self.nobs, data)
        if not refit and solver.has_collapsed(estimate.params, estimate.llf):
            warn(f"At alpha = {alpha:.4g}, {COLLAPSE}")
        warn_of_estimate(
            data.problem,
            estimate,
            "The optimiser stopped before a minimum, so the estimates are not reliable. Raise "
            "alpha, or try a family with fewer shapes.",
        )
        return self._results_of(fit, ELASTIC_NET)

    def regularization_path(
        self: Any,
        L1_wt: float = 1.0,
        standardize: bool = True,
        *,
        alphas: Any = None,
        n_alphas: int = 100,
        alpha_min_ratio: float | None = None,
        penalty_weights: Any = None,
        cv: Any = None,
        cv_groups: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RegularizationPath:
        """Run `fit_regularized` for falling penalties, each from the solution before.

        Parameters
        ----------
        L1_wt, standardize, penalty_weights
            As in `fit_regularized`.
        alphas : array_like, optional
            The penalties. By default the first is the least that leaves no penalised covariate,
            and the path ends early once the log-likelihood has levelled off.
        n_alphas : int, default 100
            The most penalties, which are evenly spaced in their logarithm.
        alpha_min_ratio : float, optional
            The last penalty over the first. The default is 1e-4, or 0.01 if there are more
            coefficients than rows.
        cv : int, str, array_like or Series, optional
            Score each penalty on held-out rows, in these folds.
        cv_groups, rng, n_jobs, progress
            As in `dlreg.cross_validate`.

        Returns
        -------
        RegularizationPath
            It has ``alphas``, the frames ``params`` and ``table``, and ``plot()``. With `cv` it
            also has ``alpha_best``, ``alpha_1se`` and ``plot_cv()``.
        """
        if cv is None and cv_groups is not None:
            raise ValueError("cv_groups is for cross-validation, so it needs cv, such as cv=5.")
        penalty = make_penalty(self._data, 1.0, L1_wt, standardize, penalty_weights)
        folds = None if cv is None else make_folds(self._data, cv, cv_groups, rng)
        with np.errstate(all="ignore"):
            path = self._path(self._solver(penalty), alphas, n_alphas, alpha_min_ratio)
            if folds is None:
                return path
            how = {"n_jobs": n_jobs, "progress": progress}
            return cross_validated(path, Refit(self, penalty=penalty), folds, **how)

    def _solver(self: Any, penalty: ElasticNet) -> PathSolver:
        solver = PathSolver(self._data.problem, penalty)
        base = next(c for c in type(self).__mro__ if RegularizationMembers in c.__bases__)
        subclasses.refuse_other_likelihood(self, base, solver.null_params)
        return solver

    def _path(self: Any, solver: PathSolver, alphas: Any, *spacing: Any) -> RegularizationPath:
        problem = self._data.problem
        if alphas is not None:
            return traced(solver, problem.all_labels, checked_alphas(alphas), may_end=False)
        is_wide = problem.parameter_count > problem.observations.subject_count
        alphas = default_alphas(solver, spacing[0], spacing[1], is_wide)
        return traced(solver, problem.all_labels, alphas, may_end=True)
