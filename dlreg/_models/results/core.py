"""The results of a fit: estimates, criteria and summaries. Each other subject has a file."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base import wrapper
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import warn
from dlreg._inference import groups, smooths, validity
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import natural
from dlreg._likelihood.estimate import MOMENTS
from dlreg._models.results.checks import CheckMembers
from dlreg._models.results.comparison import ComparisonMembers
from dlreg._models.results.prediction import PredictionMembers
from dlreg._models.results.refits import RefitMembers
from dlreg._models.results.saving import StorageMembers
from dlreg._models.results.scores import ScoreMembers
from dlreg._models.results.wald import WaldMembers
from dlreg._models.results.wrapper import ResultsWrapper
from dlreg._models.statsmodels_private import ResultsHooks
from dlreg._models.summaries import summary
from dlreg._models.summaries.formats import Summary, Summary2
from dlreg._models.summaries.ratios import ratio_table
from dlreg._numerics.jets import Array
from dlreg._optimize import search


class DiscreteLifetimeResults(
    PredictionMembers,  # predictions, contrasts, margins, forecasts
    WaldMembers,  # Wald tests, covariances, ratios
    RefitMembers,  # profiles, the bootstrap
    CheckMembers,  # residuals, goodness of fit, influence
    ScoreMembers,  # scores on new rows
    ComparisonMembers,  # tests against other models
    StorageMembers,  # saving and copying
    ResultsHooks,
    GenericLikelihoodModelResults,
):
    """The results of a discrete lifetime regression, with statsmodels' usual members.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients, on the link scale, and their Wald inference.
    llf, aic, aicc, bic : float
        The log-likelihood, and criteria that count every estimated parameter.
    nobs, df_model, df_resid : float
        `nobs` is the sum of any frequency weights.
    converged : bool
        Whether the maximum, or the supremum at a limit, was reached.
    boundary : str or None
        If the likelihood is highest at a limit, which parameters run where.
    mle_retvals : dict
        ``converged``, ``iterations``, and in ``modes`` the log-likelihoods of the local maxima
        that the search met, best first.
    """

    def __init__(self, model: Any, fit: Fit, method: str) -> None:
        # The base class would refit nothing but also derive nothing right, so it is not called.
        estimate, covariance = fit.estimate, fit.covariance
        self.model, self._fit = model, fit
        self.endog, self.exog = model.endog, model.exog
        self.nobs = model.nobs
        self.df_model = max(model.df_model - fit.constraint_count - fit.shrinkage, 0.0)
        self.df_resid = float(model.nobs - fit.parameter_count)
        self.k_constant, self.scale = model.k_constant, 1.0
        self.params = estimate.params.copy()
        self.converged, self.boundary = estimate.converged, estimate.boundary
        self.cov_type, self.cov_kwds = covariance.kind, dict(covariance.details)
        self.df_resid_inference = fit.df_inference
        self.mle_settings = {"optimizer": method}
        self.mle_retvals = {
            "converged": estimate.converged,
            "iterations": estimate.iterations,
            "fopt": -estimate.llf / fit.nobs,
            "modes": list(estimate.modes),
        }

    @property
    def use_t(self) -> bool:
        """Whether inference uses the t and F laws. Choose it in `fit`, or set it here."""
        return self._fit.covariance.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, covariance=replace(self._fit.covariance, use_t=bool(value)))

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.estimate.llf

    @property
    def cov_params_default(self) -> Array:
        """The covariance that `cov_type` asks for."""
        return self._fit.cov_params.copy()

    @property
    def normalized_cov_params(self) -> Array:
        """The inverse of the observed information."""
        root = np.where(self._fit.estimate.runaway[:, None], np.nan, self._fit.estimate.cov_factor)
        return root @ root.T

    @property
    def bse(self) -> Array:
        """The standard errors."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self._fit.cov_params.diagonal())

    @property
    def df_modelwc(self) -> float:
        """The number of parameters, with an integer `a`, absorbed effects and the smooths' edf."""
        return self._fit.parameter_count

    @property
    def aic(self) -> float:
        """Akaike's information criterion. The criteria are NaN if `llf` is no true maximum."""
        return self._deviance + 2 * self.df_modelwc

    @property
    def _deviance(self) -> float:
        return -2 * self.llf if validity.allows("criteria", self._fit) else np.nan

    @property
    def aicc(self) -> float:
        """AIC with the small-sample correction. It is infinite if too few rows are left."""
        k, spare = self.df_modelwc, self.nobs - self.df_modelwc - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else np.inf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(self._deviance + np.log(self.nobs) * self.df_modelwc)

    @cached_property
    def _nests_null(self) -> bool:
        return all(basis.has_constant for basis in self._fit.problem.bases.values())

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with ``~ 1`` in every formula. Groups and other options are kept."""
        if self._fit.estimate.estimator == MOMENTS:
            return np.nan
        if (
            self._nests_null
            and self.model.df_model == 0
            and self.converged
            and not self._fit.constraint_count
        ):
            return self.llf
        null = search(self._fit.problem.without_covariates())
        if not null.converged:
            warn("The null model did not converge, so llnull may be too low.", ConvergenceWarning)
        return null.llf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the null model."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """Its p-value. It is NaN without covariates, or if a formula has no constant."""
        is_valid = self._nests_null and self.df_model > 0 and validity.allows("lr", self._fit)
        return float(stats.chi2.sf(self.llr, self.df_model)) if is_valid else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give Wald intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper in column 1.
        """
        half = self._fit.critical_value(alpha) * self.bse
        return np.column_stack([self.params - half, self.params + half])

    @cached_property
    def _mean_row(self) -> dict[str, Array]:
        return natural.mean_row(self._fit)

    def natural_params(
        self,
        at: Any = None,
        alpha: float = 0.05,
        *,
        offset: float | None = None,
        exog_params: Any = None,
    ) -> pd.DataFrame:
        """Give the family's parameters on their own scale, at one row of covariates.

        Parameters
        ----------
        at : dict, Series or DataFrame, optional
            One row of raw covariates. The default is the mean row of each design.
        alpha : float, default 0.05
            One minus the confidence level.
        offset, exog_params : optional
            That row's offset, and an array model's other designs, as in `predict`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` by parameter. The intervals stay
            inside each range. Under the ``scale`` link the row ``scale`` is the characteristic
            life. A parameter that is fixed, whole or running away has no error.
        """
        with np.errstate(all="ignore"):
            row = natural.one_row(self._fit, at, self._mean_row, offset, exog_params)
            return natural.natural_params(self._fit, row, alpha)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the standard deviations and correlations of the random effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` by group and term, on the link
            scale. A term such as ``Intercept`` gives a standard deviation, and ``corr(Intercept,
            x)`` a correlation. The intervals are Wald's for the logarithm and the atanh. An
            estimate on the edge of its range has none: use `conf_int_profile`.
        """
        with np.errstate(all="ignore"):
            return groups.variance_components(self._fit, alpha)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, the conditional modes of its effects: a frame of levels by terms."""
        return groups.random_effects(self._fit)

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The conditional standard deviations of `random_effects`, given `params`, as in lme4."""
        return groups.random_effects_se(self._fit)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed factor, the effects of its levels.

        The first factor's hold the intercept. Each later factor's first level is at zero.
        """
        return groups.fixed_effects(self._fit)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth, of which a straight line has 1."""
        return smooths.edf(self._fit)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool | str = False,
    ) -> Summary:
        """Summarise the fit, its coefficients and its natural parameters.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            A title for the first table.
        alpha : float, default 0.05
            One minus the confidence level.
        eform : bool or str, default False
            Add the table of `ratios`. A kind, such as ``"hazard"``, gives the ratios of that kind.

        Returns
        -------
        Summary
            It prints as text, and has ``as_latex``, ``as_html`` and ``as_csv``.
        """
        built = summary.summary(self, yname, xname, title, alpha)
        if eform:
            names = None if xname is None else list(map(str, xname))
            built.tables.insert(2, ratio_table(self._fit, eform, names, alpha))
        return built

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarise the fit in tables that are frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str, default "%.4f"
            The format of the coefficient table.

        Returns
        -------
        Summary
        """
        return summary.summary2(self, yname, xname, title, alpha, float_format)


class DiscreteLifetimeResultsWrapper(ResultsWrapper):
    """Adds pandas labels to the arrays of `DiscreteLifetimeResults`."""


wrapper.populate_wrapper(DiscreteLifetimeResultsWrapper, DiscreteLifetimeResults)
