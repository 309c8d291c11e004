"""The results of a fit of competing risks."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from dlreg._distribution.frozen import Distribution
from dlreg._inference import ratios, validity, wald
from dlreg._inference.comparison import criteria
from dlreg._inference.competing import contrasts, incidence, prediction
from dlreg._inference.competing.fit import RisksFit
from dlreg._inference.prediction import natural
from dlreg._models.competing import summary as competing_summary
from dlreg._models.storage import states
from dlreg._models.summaries.formats import Summary


class UnavailableError(AttributeError, ValueError):
    """A member of a family's results that the results of competing risks lack."""


_UNAVAILABLE = (
    *("bootstrap", "conf_int_bootstrap", "conf_int_profile", "drop1", "test_submodels"),
    *("score_test", "llr_pvalue", "covjac", "gof", "get_diagnostic", "get_influence"),
    *("evaluate", "simulate", "get_margeff", "forecast", "resid_quantile"),
)


class CompetingRisksResults:
    """The results of `CompetingRisks.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Every cause's coefficients, on the link scale, and their Wald inference.
    llf, aic, aicc, bic : float
        The joint log-likelihood of the times and the causes, and criteria for all parameters.
    nobs, df_resid : float
    causes : list
    converged : bool
    boundary : str or None
        If the likelihood is highest at a limit, which causes' parameters run where.
    """

    def __init__(self, model: Any, risks: RisksFit, notes: list[str], kept: Any = None) -> None:
        self.model, self._risks, self._notes = model, risks, notes
        estimate, covariance = risks.estimate, risks.covariance
        self.causes, self.nobs, self.llf = list(risks.causes), risks.nobs, estimate.llf
        self.converged, self.boundary = estimate.converged, estimate.boundary
        self.cov_type, self.cov_kwds = covariance.kind, dict(covariance.details)
        self.use_t, self.df_modelwc = covariance.use_t, risks.parameter_count
        self.df_resid = float(self.nobs - self.df_modelwc)
        self.mle_retvals = {"converged": estimate.converged, "iterations": estimate.iterations}
        if kept is None:  # What the summary needs of the rows.
            frequencies = risks.problem.observations.frequencies
            events = np.bincount(risks.row_codes + 1, frequencies, len(self.causes) + 1)[1:]
            kept = [natural.mean_row(fit) for fit in risks.causes.values()], events
        self._mean_rows, self._events = kept

    def __getattr__(self, name: str) -> NoReturn:
        if name in _UNAVAILABLE:
            raise UnavailableError(validity.refusal("competing risks"))
        raise AttributeError(f"The results of competing risks have no attribute {name!r}.")

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._risks.estimate.params, self._risks.labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(self._risks.cov_params.diagonal()), self._risks.labels)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        law = stats.t(self._risks.df_inference) if self.use_t else stats.norm
        return pd.Series(2 * law.sf(self.tvalues.abs()), self._risks.labels)

    def info_criteria(self, crit: str, dk_params: float = 0) -> float:
        """Give ``"aic"``, ``"aicc"``, ``"bic"`` or ``"hqic"``, with `dk_params` more parameters."""
        return criteria.info_criteria(self._risks, crit, self.df_modelwc, dk_params)

    def _criterion(self, name: str) -> float:
        deviance = -2 * self.llf if validity.allows("criteria", self._risks) else np.nan
        return criteria.by_count(name, deviance, self.df_modelwc, self.nobs)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. The criteria are NaN under `prob_weights`."""
        return self._criterion("aic")

    @property
    def aicc(self) -> float:
        """AIC with the small-sample correction."""
        return self._criterion("aicc")

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._criterion("bic")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals at the level 1 - alpha, with their ends in columns 0 and 1."""
        half = self._risks.critical_value(alpha) * self.bse
        return pd.concat([self.params - half, self.params + half], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Give the joint covariance of all causes' coefficients."""
        labels = self._risks.labels
        return pd.DataFrame(self._risks.cov_params, labels, labels, copy=True)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """Test linear constraints one by one, such as ``"wear_load = shock_load"``."""
        return wald.t_test(self._risks, r_matrix, None, use_t)

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear constraints jointly, within or between causes."""
        return wald.wald_test(self._risks, r_matrix, use_f=use_f, scalar=scalar)

    def wald_test_terms(self, skip_single: bool = False) -> WaldTestResults:
        """Test each term of each cause's formulas. The result's ``table`` is a frame."""
        tests = {
            name: wald.wald_test_terms(fit, skip_single, [], [])
            for name, fit in self._risks.by_name.items()
        }
        table = _prefixed({name: test.table for name, test in tests.items()})
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def ratios(
        self, kind: str | None = None, alpha: float = 0.05, *, cause: Any = None
    ) -> pd.DataFrame:
        """Give the coefficients as ratios, as a family's results do.

        Parameters
        ----------
        kind : {"time", "hazard", "rate", "odds"}, optional
            ``"hazard"`` gives cause-specific hazard ratios. They are not ratios of incidence.
        alpha : float, default 0.05
            One minus the confidence level.
        cause : optional
            One cause. The default is all of them.

        Returns
        -------
        DataFrame
            ``ratio``, ``ci_lower``, ``ci_upper`` and ``kind`` by coefficient.
        """
        z, fits = self._risks.critical_value(alpha), self._risks.by_name
        names = list(fits) if cause is None else [list(fits)[self._risks.number_of(cause)]]
        # A cause without covariates has no ratios to refuse.
        names = [name for name in names if ratios.has_covariates(fits[name])] or names
        tables = {}
        for name in names:
            try:
                tables[name] = ratios.log_ratios(fits[name], kind).table(z)
            except ValueError as error:
                raise ValueError(f"For the cause {name}: {error} cause= chooses another.") from None
        return _prefixed(tables)

    def natural_params(
        self, at: Any = None, alpha: float = 0.05, *, offset: float | None = None
    ) -> pd.DataFrame:
        """Give each cause's parameters on their own scale, at one row of covariates.

        Parameters
        ----------
        at : dict, Series or DataFrame, optional
            One row of raw covariates. The default is the mean row of each design.
        alpha : float, default 0.05
            One minus the confidence level.
        offset : float, optional
            That row's offset.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` by cause and parameter.
        """
        tables = competing_summary.natural_tables(self, at, alpha, offset, legible=False)
        return pd.concat(tables, keys=self.causes, names=["cause", "parameter"])

    def predict(
        self,
        exog: Any = None,
        which: str = "incidence",
        *,
        cause: Any = None,
        y_values: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Predict the share that fails of a cause, or that survives them all.

        Parameters
        ----------
        exog : DataFrame, dict or Series, optional
            Raw columns. The default is the fitted rows. A row with a missing value gives NaN.
        which : str, default "incidence"
            ``"incidence"`` is P(Y <= y, with that cause). ``"sf"`` is P(Y > y), which sums to 1
            with the incidences, ``"cdf"`` P(Y <= y) and ``"reliability"`` P(Y >= y). ``"prob"`` is
            P(Y = y) and ``"hazard"`` P(Y = y | Y >= y), of one cause or of any. ``"net-sf"`` is
            P(Y > y) if only that cause acted, which rests on the causes' independence.
        cause : optional
            Its label. Without it, ``"incidence"`` and ``"net-sf"`` have columns by cause and y.
        y_values : int or list of int, optional
            The counts y. The default runs from 0 to the largest that was observed.
        **options
            ``exposure``, ``offset``, ``truncation`` and ``subject``, as in a family's ``predict``.
            A prediction is conditional on Y > truncation, so pass ``truncation=-1`` for a new unit.

        Returns
        -------
        DataFrame
            Rows by counts.
        """
        coded, _, request = self._request(exog, which, cause, y_values, options)
        return prediction.predict(self._risks, coded, request)

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "incidence",
        *,
        cause: Any = None,
        y_values: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        **options: Any,
    ) -> prediction.RisksPrediction:
        """Predict with standard errors and confidence intervals.

        Parameters
        ----------
        exog, which, cause, y_values, **options
            As in `predict`.
        average : bool, default False
            Predict the average over the rows. Its error takes their covariates as given.
        agg_weights : optional
            The weights of that average. The fitted rows' default is their own.

        Returns
        -------
        RisksPrediction
            It has ``predicted``, ``se``, ``conf_int()``, ``summary_frame()`` and ``cov()``.
        """
        if agg_weights is not None and not average:
            raise ValueError("agg_weights are the weights of an average, so pass average=True.")
        coded, table, request = self._request(exog, which, cause, y_values, options)
        shares = None
        if average:
            shares = prediction.average_shares(self._risks, coded[0], table, agg_weights)
        return prediction.RisksPrediction(self._risks, coded, request, shares)

    def contrast(
        self,
        a: Any,
        b: Any,
        which: str = "incidence",
        *,
        kind: str = "difference",
        exog: Any = None,
        cause: Any = None,
        y_values: Any = None,
        agg_weights: Any = None,
        **options: Any,
    ) -> prediction.RisksPrediction:
        """Compare the average of a quantity under two settings of the variables.

        Parameters
        ----------
        a, b : dict
            Values by variable, such as ``{"treated": 1}`` and ``{"treated": 0}``. Every row is
            predicted with each, and keeps its other variables.
        kind : {"difference", "ratio"}
            The average under `a` less that under `b`, or over it.
        which, exog, cause, y_values, agg_weights, **options
            As in `get_prediction`.

        Returns
        -------
        RisksPrediction
            Its errors take the rows as fixed. A ratio's interval is symmetric on the log scale.
        """
        settings, request = {"a": a, "b": b}, (which, cause, y_values)
        return contrasts.contrast(self._risks, settings, kind, exog, request, agg_weights, options)

    @np.errstate(all="ignore")
    def _request(self, exog: Any, which: Any, cause: Any, y_values: Any, options: Any) -> tuple:
        own = "which", "cause", "y_values"
        coded, table = incidence.rows_by_cause(self._risks, exog, options, own)
        request = incidence.Request.checked(self._risks, coded[0], which, cause, y_values)
        return coded, table, request

    @np.errstate(all="ignore")
    def get_distribution(self, exog: Any = None, **options: Any) -> Distribution:
        """Give each row's distribution of the time to failure of any cause.

        Parameters
        ----------
        exog, **options
            As in `predict`.

        Returns
        -------
        Distribution
            Its ``ppf(0.1)`` is the B10 life.
        """
        coded, _ = incidence.rows_by_cause(self._risks, exog, options)
        return Distribution(incidence.distribution_law(self._risks, coded), "of the first failure")

    def summary(
        self,
        yname: str | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool | str = False,
    ) -> Summary:
        """Summarise the fit, the causes, their coefficients and their natural parameters.

        Parameters
        ----------
        yname, title, alpha, eform
            As in a family's ``summary``.

        Returns
        -------
        Summary
            It prints as text, and has ``as_latex``, ``as_html`` and ``as_csv``.
        """
        return competing_summary.summary(self, yname, title, alpha, eform)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store the results at a path or in a binary file, with or without the fitted rows."""
        states.save(self._without_data() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: Any) -> CompetingRisksResults:
        """Read what `save` wrote. As with any pickle, load only what you trust."""
        return load_pickle(fname)

    def remove_data(self) -> None:
        """Drop the rows. The summary, Wald tests and predictions for new rows still work."""
        self.__dict__ = vars(self._without_data())

    def _without_data(self) -> CompetingRisksResults:
        model, kept = self.model._without_data(), (self._mean_rows, self._events)
        return type(self)(model, self._risks.without_data(), self._notes, kept)

    def __reduce__(self) -> tuple:
        return states.reduced(self.model, self)


def _prefixed(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack the causes' tables, with each cause's name before its labels."""
    return pd.concat([t.set_axis([f"{name}_{x}" for x in t.index]) for name, t in tables.items()])
