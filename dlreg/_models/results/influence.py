"""What a result's `get_influence` returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.outliers_influence import MLEInfluence

from dlreg._distribution import moments
from dlreg._inference import validity
from dlreg._inference.covariance import sandwich
from dlreg._inference.deletion import deletion
from dlreg._likelihood.evaluation import row_scores
from dlreg._numerics.jets import Array


class Influence(MLEInfluence):
    """How much each row moves the fit, by one Newton step toward the fit without it.

    It has the members of statsmodels' ``MLEInfluence``, among them ``summary_frame()``,
    ``plot_index()`` and ``plot_influence()``. Of a row with a frequency weight, one copy is
    deleted. A row that alone determines a coefficient has leverage 1, and NaN for the rest.

    Attributes
    ----------
    hat_matrix_diag : ndarray
        The leverages. For Poisson and NB they are statsmodels'. In any other model a leverage is
        the share of the information's determinant that goes with the row, and can be negative.
    d_params, dfbetas, params_one : ndarray
        By row, the coefficients less those without the row, the same in standard errors, and the
        coefficients without the row.
    cooks_distance : tuple of ndarray
        Cook's distances, and their tail probabilities under the F law.
    resid_studentized, d_fittedvalues, d_fittedvalues_scaled : ndarray
        Pearson residuals over sqrt(1 - leverage), and the change in the row's own mean, plain and
        in standard errors. They are NaN where the moments that they need are infinite.
    """

    def __init__(self, results: Any) -> None:
        # The base class would compute at once what may be slow, or not exist.
        self.results, self._fit = results, results._fit
        validity.check("influence", self._fit)
        if self._fit.estimate.boundary is not None or not self._fit.estimate.converged:
            raise ValueError(
                "Influence is measured from an ordinary maximum, and this fit is at a limit or did "
                "not converge. Fit the model that its boundary names, or a smaller one."
            )
        if not self._fit.estimate.cov_factor.size:
            raise ValueError("This fit estimates no coefficient, so no row can move one.")
        self._leverages, self._steps = deletion(self._fit)
        self.endog, self.exog, self.scale = results.endog, results.exog, 1.0
        (self.nobs, self.k_vars), self.k_params = self.exog.shape, self._steps.shape[1]
        self.cov_params, self.model_class = self._fit.cov_params.copy(), type(results.model)

    @cached_property
    def resid(self) -> Array:
        return self.results.resid_pearson

    @property
    def hat_matrix_diag(self) -> Array:
        return self._leverages

    @cached_property
    def d_params(self) -> Array:
        return self._steps @ self._fit.estimate.cov_factor.T

    @cached_property
    @np.errstate(all="ignore")
    def dfbetas(self) -> Array:
        return self.d_params / self.results.bse

    @cached_property
    def cooks_distance(self) -> tuple[Array, Array]:
        meat, steps = self._fit.covariance.meat, self._steps
        scaled = steps if meat is None else steps @ sandwich.inverse(meat)
        distances = (steps * scaled).sum(axis=1) / self.k_params
        return distances, stats.f.sf(distances, self.k_params, self.results.df_resid)

    @cached_property
    @np.errstate(all="ignore")
    def resid_studentized(self) -> Array:
        is_alone = np.isnan(self._steps[:, 0])
        return np.where(is_alone, np.nan, self.resid / np.sqrt(1 - self._leverages))

    @cached_property
    @np.errstate(all="ignore")
    def _mean_gradient(self) -> Array:
        rows = self._fit.sample.fitted_rows()
        mean = moments.mean(self._fit.law(rows, 1))
        is_finite = np.isfinite(self.results.fittedvalues)
        return np.where(is_finite[:, None], self._fit.gradient(mean, rows), np.nan)

    @cached_property
    def d_fittedvalues(self) -> Array:
        return (self._mean_gradient * self.d_params).sum(axis=1)

    @property
    @np.errstate(all="ignore")
    def d_fittedvalues_scaled(self) -> Array:
        return self.d_fittedvalues / self._fit.standard_errors(self._mean_gradient)

    @np.errstate(all="ignore")
    def resid_score(self, joint: bool = True, index: Any = None, studentize: bool = False) -> Array:
        """Give each row's score in the metric of the information, jointly or by coefficient."""
        estimate, chosen = self._fit.estimate, slice(None) if index is None else np.ravel(index)
        scores = row_scores(self._fit.problem, estimate.params, estimate.integer)[:, chosen]
        information = -self.results.hessv[chosen][:, chosen]
        room = np.sqrt(1 - self._leverages * studentize)
        if joint:
            return (scores * np.linalg.solve(information, scores.T).T).sum(axis=1) / room
        return scores / np.sqrt(information.diagonal()) / room[:, None]

    def resid_score_factor(self) -> Array:
        """Raise NotImplementedError. A row has a score for each of several predictors."""
        raise NotImplementedError("Use resid_score(joint=False) or resid_studentized.")
