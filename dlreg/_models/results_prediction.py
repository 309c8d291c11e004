"""Members of the results class. Predictions, fitted values and marginal effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._design.table import Table
from dlreg._distribution.frozen import Distribution
from dlreg._inference.fit import Fit
from dlreg._inference.margins import effects as margins
from dlreg._inference.prediction import intervals as prediction_intervals
from dlreg._inference.prediction import points as prediction
from dlreg._inference.prediction.quantities import choose_target
from dlreg._models.margins_table import MarginalEffects
from dlreg._numerics.jets import Array

_TARGET_KEYWORDS = ("which", "y_values", "q")


class PredictionMembers:
    """Predictions, fitted values and marginal effects."""

    _fit: Fit
    _cache: dict[str, Any]

    @property
    def fittedvalues(self) -> Array:
        """The mean of each fitted row, with its zero part, exposure and truncation."""
        self._fit.sample  # noqa: B018  (raises once the data is removed)
        if "fittedvalues" not in self._cache:
            with np.errstate(all="ignore"):
                self._cache["fittedvalues"] = prediction.fitted_means(self._fit)
        return self._cache["fittedvalues"].copy()

    @property
    def resid(self) -> Array:
        """The count less its mean.

        The count of a censored row is unknown, so its expectation within the row's interval
        stands in for it. Such a residual still has mean zero, but varies less than the others.
        """
        with np.errstate(all="ignore"):
            return prediction.response_residuals(self._fit, self.fittedvalues)

    @property
    def resid_response(self) -> Array:
        """The same as `resid`."""
        return self.resid

    @property
    def resid_pearson(self) -> Array:
        """`resid` over the row's standard deviation, or NaN if that is infinite."""
        with np.errstate(all="ignore"):
            return prediction.pearson_residuals(self._fit, self.resid)

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        y_values: Any = None,
        q: Any = None,
        **options: Any,
    ) -> pd.Series | pd.DataFrame:
        """Predict a quantity of the count Y, with its zero part and truncation.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array_like, optional
            Raw columns, or rows of the main design for an array model. The default is the fitted
            rows. A row with a missing value gives NaN.
        which : str, default "mean"
            - ``"mean"``, ``"var"``, ``"median"``, ``"prob-zero"``: one value a row. A moment that
              does not exist is ``inf``.
            - ``"linear"``: the main linear predictor, with the offset but not the exposure.
            - ``"quantile"``: the least k with P(Y <= k) >= `q`.
            - ``"latent-quantile"``: the quantile of the continuous lifetime, times any exposure.
              With ``q=0.1`` it is the B10 life. Poisson, NB and DL have none.
            - ``"prob"``, ``"cdf"``, ``"sf"`` (P(Y > y)), ``"reliability"`` (P(Y >= y)),
              ``"hazard"``, ``"alternative_hazard"``: a column for each of `y_values`.
            - ``"params"``: a column for each parameter, on its natural scale.
        y_values : int or sequence of int, optional
            The default runs from 0 to the largest fitted count. After ``remove_data`` it runs to
            the largest 99.9% quantile of the new rows. A table may have up to 1e9 cells.
        q : float or sequence of float, optional
            The probabilities of the quantiles. A sequence gives a column each.
        **options
            ``exposure``, ``offset``, ``truncation`` and ``truncation_upper`` each take a column
            name, a scalar, an array or a Series. Without its keyword, an option comes from the
            column or scalar named at the fit, and if there is none new rows are refused.
            ``truncation=-1`` gives the untruncated population. ``exog_params`` has an array
            model's other designs, by parameter.

        Returns
        -------
        Series or DataFrame
            On the index of the rows.

        See Also
        --------
        get_prediction : The same, with standard errors and intervals.
        """
        with np.errstate(all="ignore"):
            rows = prediction.rows_for(self._fit, exog, options, _TARGET_KEYWORDS)
            target = choose_target(self._fit, rows, which, y_values, q)
            return prediction.predict(self._fit, rows, target)

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        y_values: Any = None,
        q: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        **options: Any,
    ) -> prediction_intervals.Prediction:
        """Predict with standard errors and confidence intervals, by the delta method.

        Parameters
        ----------
        exog, which, y_values, q, **options
            As in `predict`.
        average : bool, default False
            Predict the average over the complete rows. Whole-number quantiles refuse it.
        agg_weights : array_like or Series, optional
            The weights of that average. The default is the fitted rows' frequency weights, and
            equal weights for new rows.

        Returns
        -------
        Prediction
            It has ``predicted``, ``se``, ``conf_int(alpha)`` and ``summary_frame(alpha)``.

        Notes
        -----
        The errors cover all coefficients, under the fit's `cov_type` and `use_t`. They take an
        estimated integer `a` as known. They are NaN for a separated row, for an average in which
        such rows matter, for an infinite value, and for what rests on `a` alone.

        An interval is symmetric on a scale that keeps it in range: log(-log) for a probability, as
        is usual for survival curves, logit for anything else with two bounds, and log for what
        has one. It describes the quantity, and not a future count.

        A whole-number quantile has the error of the lifetime's quantile, and that one's interval
        turned into counts. Poisson, NB and DL have no lifetime. Their error is that of the
        linearly interpolated quantile, and their interval ends where the confidence band of the
        cdf crosses `q`. So does any interval under a zero part, where a quantile leaps as the share
        of zeros passes `q`. Its error is then a poor guide, and is zero among the extra zeros.

        Examples
        --------
        The B10 life of the untruncated population, with its interval:

        >>> life = results.get_prediction(new, "latent-quantile", q=0.1, truncation=-1)
        >>> life.summary_frame()
        """
        fit = self._fit
        if agg_weights is not None and not average:
            raise ValueError("agg_weights weights an average, so it needs average=True.")
        with np.errstate(all="ignore"):
            own = (*_TARGET_KEYWORDS, "average", "agg_weights")
            rows = prediction.rows_for(fit, exog, options, own)
            target, shares = choose_target(fit, rows, which, y_values, q), None
            if average:
                sample = fit.sample if prediction.means_fitted_rows(exog, options) else None
                if sample is None and isinstance(agg_weights, str):
                    agg_weights = Table.read(exog, "exog").column(agg_weights, "agg_weights")
                shares = prediction_intervals.row_shares(rows, sample, agg_weights)
            return prediction_intervals.get_prediction(fit, rows, target, shares)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Give the effect of each variable on the mean, with delta-method errors.

        A variable acts at once through its powers, splines and interactions, in every formula,
        and through the exposure or offset if it is their column. A factor gives the change from
        its reference level, whatever the `method`. An array model gives an effect for each column
        that varies, and a column that several designs share, by name and values, is one.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            - ``"overall"``: the average effect over the rows, with their frequency weights.
            - ``"mean"``: at the mean of each number, so ``I(x**2)`` is the square of the mean,
              with each factor's levels in their observed shares.
            - ``"median"``: at the median of each number. A factor is at the level that more than
              half of the rows have, or else at its reference.
            - ``"zero"``: at zero, and at the reference levels.
            - ``"all"``: the effect in each row, without errors.

            For ``"mean"`` and ``"zero"`` the exposure and offset are at their means, and for
            ``"median"`` at their medians. All three take the median truncation.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative of the mean (``dy``) or its logarithm (``ey``), in the variable (``dx``)
            or its logarithm (``ex``).
        atexog : dict, optional
            Values at which to hold variables, by name or by position in the main design. It also
            takes ``exposure``, ``offset``, ``truncation`` and ``truncation_upper``, so
            ``{"truncation": -1}`` gives the effects in the untruncated population.
        dummy : bool, default False
            For a number that is always 0 or 1, give the change from 0 to 1. One that a term reads
            as labels, as ``I(b == 1)`` does, always gets that.
        count : bool, default False
            For any other whole number that is never negative, give half the change from x - 1 to
            x + 1. Where a term is undefined on one side, it is the change on the other.

        Returns
        -------
        MarginalEffects
            It has ``margeff``, ``margeff_names``, ``margeff_se``, ``margeff_cov``, ``tvalues``,
            ``pvalues``, ``conf_int(alpha)``, ``summary(alpha)`` and ``summary_frame(alpha)``.
            The error of an effect that rests on separated rows is NaN.
        """
        at, method = str(at).lower(), str(method).lower()
        with np.errstate(all="ignore"):
            effects = margins.marginal_effects(self._fit, at, method, atexog, dummy, count)
        options = {"at": at, "method": method, "atexog": atexog, "dummy": dummy, "count": count}
        return MarginalEffects(self._fit, effects, options)

    def get_distribution(self, exog: Any = None, **options: Any) -> Distribution:
        """Give the fitted distribution of each row, as one vectorised object.

        Parameters
        ----------
        exog, **options
            As in `predict`.

        Returns
        -------
        Distribution
            Its last axis is the row, so ``pmf(np.arange(5)[:, None])`` has a line for each count.
        """
        with np.errstate(all="ignore"):
            return prediction.distribution(self._fit, prediction.rows_for(self._fit, exog, options))

    def simulate(
        self, nsim: int = 1, exog: Any = None, rng: Any = None, **options: Any
    ) -> pd.DataFrame:
        """Draw counts at the estimates. They are truncated as the rows are, but never censored.

        Parameters
        ----------
        nsim : int, default 1
            The number of draws for each row, whatever its frequency weight.
        exog, **options
            As in `predict`.
        rng : int or Generator, optional
            A seed or a source of random numbers.

        Returns
        -------
        DataFrame
            Rows by `nsim`, of type int64, or float if a row is incomplete or a draw too large.
        """
        with np.errstate(all="ignore"):
            rows = prediction.rows_for(self._fit, exog, options, ("nsim", "rng"))
            return prediction.simulate(self._fit, rows, nsim, rng)
