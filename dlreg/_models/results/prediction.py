"""Members of the results class. Predictions, fitted values and marginal effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dlreg._distribution.frozen import Distribution
from dlreg._inference import validity
from dlreg._inference.fit import Fit
from dlreg._inference.margins import contrasts
from dlreg._inference.margins import request as margins
from dlreg._inference.prediction import forecast, future, group_effects, intervals, simulation
from dlreg._inference.prediction import points as prediction
from dlreg._inference.prediction.arguments import choose_target
from dlreg._inference.prediction.paths import rows_or_paths
from dlreg._models.results.margins_table import MarginalEffects
from dlreg._models.results.nonlinear import NonlinearFunction
from dlreg._numerics.jets import Array

_TARGET_KEYWORDS = ("which", "y_values", "y_per_row", "q")


class PredictionMembers:
    """Predictions, fitted values and marginal effects."""

    _fit: Fit

    @property
    def fittedvalues(self) -> Array:
        """The mean of each fitted row, with its zero part, exposure and truncation."""
        self._fit.sample  # noqa: B018  (raises once the data is removed)
        return self._means.copy()

    @cached_property
    def _means(self) -> Array:
        with np.errstate(all="ignore"):
            return prediction.fitted_means(self._fit)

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
        y_per_row: Any = None,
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
            - ``"restricted-mean"``: E min(Y, y), for each of `y_values`.
            - ``"mean-main"`` and ``"prob-base"``: the mean, and P(Y = y), of the family's own
              distribution, without the zero part, the cure and the truncation.
            - ``"prob-main"``: the probability of passing a hurdle, or of being no extra zero.
            - ``"prob-cure"``: the probability of never failing, under ``cure=True``.
            - ``"params"``: a column for each parameter, on its natural scale.
        y_values : int or sequence of int, optional
            The default runs from 0 to the largest fitted count. After ``remove_data`` it runs to
            the largest 99.9% quantile of the new rows. A table may have up to 1e9 cells.
        y_per_row : str, array_like or Series, optional
            In place of `y_values`, a count for each row, such as its age. It gives one value a row.
        q : float or sequence of float, optional
            The probabilities of the quantiles. A sequence gives a column each.
        **options
            ``exposure``, ``offset``, ``truncation`` and ``truncation_upper`` each take a column
            name, a scalar, an array or a Series. Without its keyword, an option comes from the
            column or scalar named at the fit, and if there is none new rows are refused.
            ``truncation=-1`` gives the untruncated population. ``exog_params`` has an array
            model's other designs, by parameter, and ``groups`` the labels of groupings that were
            given as arrays.

            ``random`` says what becomes of random effects. ``"predicted"``, the default, uses each
            group's own. ``"average"`` integrates over the population of groups, and is what an
            unseen level gets. ``"zero"`` is a typical group. The last two need no group column.

            ``subject`` joins the rows of `exog` into paths of time-varying covariates, and gives a
            line for each path. It takes a column name, labels, or one number for a single path.
            A row holds from the count ``truncation + 1`` until the path's next row, and the last
            one for ever.

        Returns
        -------
        Series or DataFrame
            On the index of the rows.

        See Also
        --------
        get_prediction : The same, with standard errors and intervals.
        """
        with np.errstate(all="ignore"):
            rows, table, *_ = rows_or_paths(self._fit, exog, options, _TARGET_KEYWORDS)
            rows, counts = prediction.with_counts(rows, table, y_per_row)
            target = choose_target(self._fit, rows, which, y_values, q, counts)
            return prediction.predict(self._fit, rows, target)

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        y_values: Any = None,
        y_per_row: Any = None,
        q: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        **options: Any,
    ) -> intervals.Prediction:
        """Predict with standard errors and confidence intervals, by the delta method.

        Parameters
        ----------
        exog, which, y_values, y_per_row, q, **options
            As in `predict`.
        average : bool, default False
            Predict the average over the complete rows. Whole-number quantiles refuse it.
        agg_weights : array_like or Series, optional
            The weights of that average. The default is the fitted rows' frequency and sampling
            weights, and equal weights for new rows.

        Returns
        -------
        Prediction
            It has ``predicted``, ``se``, ``cov()``, ``summary_frame(alpha)`` and
            ``conf_int(alpha, method=, side=)``, which also gives profile and bootstrap intervals.

        Notes
        -----
        The errors cover all coefficients and the effects of groups, under the fit's `cov_type` and
        `use_t`. They take an estimated integer `a` as known. They are NaN for a separated row, for
        an average in which such rows matter, for an infinite value, and for what rests on `a`
        alone.

        An interval is symmetric on a scale that keeps it in range: log(-log) for a probability, as
        is usual for survival curves, logit for anything else with two bounds, and log for what
        has one. It describes the quantity, and `prediction_interval` a future count.

        A whole-number quantile has the error of the lifetime's quantile, and that one's interval
        turned into counts. Poisson, NB and DL have no lifetime. Their error is that of the
        linearly interpolated quantile, and their interval ends where the confidence band of the
        cdf crosses `q`. So does any interval under a zero part, where a quantile leaps as the share
        of zeros passes `q`. Its error is then a poor guide, and is zero among the extra zeros.
        Under a cure the band is used too, so a quantile past the plateau still has a lower bound.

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
            rows, table, *_ = rows_or_paths(fit, exog, options, own)
            rows, counts = prediction.with_counts(rows, table, y_per_row)
            target = choose_target(fit, rows, which, y_values, q, counts)
            shares = prediction.row_shares(fit, rows, table, agg_weights) if average else None
            return intervals.get_prediction(fit, rows, target, shares)

    def prediction_interval(
        self, exog: Any = None, alpha: float = 0.05, *, side: str = "both", **options: Any
    ) -> pd.DataFrame:
        """Give an interval for each row's future count, which includes the estimates' error.

        Parameters
        ----------
        exog, **options
            As in `predict`.
        alpha : float, default 0.05
            One minus the probability of the interval. Counts are whole, so it tends to hold more.
        side : {"both", "lower", "upper"}
            A single bound has all of `alpha` beyond it, and an infinite other end.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, which both belong to the interval. They are NaN for a row
            whose predictions have no standard error.
        """
        with np.errstate(all="ignore"):
            rows = rows_or_paths(self._fit, exog, options, ("alpha", "side")).rows
            return future.prediction_interval(self._fit, rows, alpha, side)

    def forecast(
        self,
        exog: Any = None,
        *,
        horizon: int,
        age: Any = None,
        alpha: float = 0.05,
        rng: Any = None,
        freq_weights: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast the failures to come among units that still run, such as warranty returns.

        A unit of age a has Y >= a, and fails in period h if Y = a + h - 1. It is not replaced.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The units. The default is the fitted rows that are right-censored.
        horizon : int
            The number of periods.
        age : int, str, array_like or Series, optional
            The whole periods that each unit has survived. The default is the count at which a
            fitted row was censored, and 0 for `exog`.
        alpha : float, default 0.05
            One minus the probability of the interval. Counts are whole, so it tends to hold more.
        rng : int or Generator, optional
            A seed for the simulation behind the interval.
        freq_weights : float, str, array_like or Series, optional
            How many units each row stands for. The default is a fitted row's weights, and 1 for
            `exog`.
        **options
            As in `predict`, but that the rows of `exog` need no truncation.

        Returns
        -------
        DataFrame
            By period, from 1 to `horizon`: the ``expected`` failures in it, their ``cumulative``
            sum, and the ``lower`` and ``upper`` ends of a prediction interval for the cumulative
            count. The interval includes the error of the estimates, under the fit's `cov_type`.

        Notes
        -----
        A fitted group's random effects are averaged over what the data leave unknown of them. The
        units of a new group share one draw of its effects, which their ages do not inform. A row
        without a group column is a group of its own.

        Examples
        --------
        >>> results.forecast(horizon=12, rng=0)
        >>> results.forecast({"load": [1, 2]}, horizon=12, freq_weights=[5000, 800], rng=0)
        """
        with np.errstate(all="ignore"):
            return forecast.forecast(
                self._fit, exog, horizon, age, freq_weights, alpha, rng, options
            )

    def get_nlfun(self, fun: Callable[[Any], Any]) -> NonlinearFunction:
        """Estimate a function of the coefficients, with its error, as Stata's ``nlcom`` does.

        Parameters
        ----------
        fun : callable
            It takes the array of coefficients, which it may also index by label, and returns a
            number or an array.

        Returns
        -------
        NonlinearFunction
            It has the methods of statsmodels' ``NonlinearDeltaCov``: ``predicted()``,
            ``se_vectorized()``, ``cov()``, ``conf_int()``, ``wald_test()`` and ``summary()``.

        Examples
        --------
        The age at which a quadratic turns, with its profile-likelihood interval:

        >>> turn = results.get_nlfun(lambda b: -b["age"] / (2 * b["I(age ** 2)"]))
        >>> turn.conf_int(method="profile")
        """
        return NonlinearFunction(self._fit, fun)

    def contrast(
        self,
        a: Any,
        b: Any,
        which: str = "mean",
        *,
        kind: str = "difference",
        exog: Any = None,
        y_values: Any = None,
        y_per_row: Any = None,
        q: Any = None,
        agg_weights: Any = None,
        **options: Any,
    ) -> intervals.Prediction:
        """Compare the average of a quantity under two settings of the variables.

        Every row is predicted with the values in `a`, and again with those in `b`. Its other
        variables, and its groups, stay as they are.

        Parameters
        ----------
        a, b : dict
            Values by variable, such as ``{"treated": 1}`` and ``{"treated": 0}``. A number may be
            given for each row, as in ``{"age": df.age + 10}``, and ``{}`` leaves the rows as they
            are. ``exposure``, ``offset`` and the truncations can be set too.
        which, y_values, y_per_row, q, **options
            As in `predict`. Whole-number quantiles are refused.
        kind : {"difference", "ratio"}
            The average under `a` less that under `b`, or over it. A ratio's interval is symmetric
            on the log scale.
        exog : DataFrame, dict or array_like, optional
            The rows to average over, which need no column for what both settings give. The
            default is the fitted rows.
        agg_weights : str, array_like or Series, optional
            As in `get_prediction`.

        Returns
        -------
        Prediction
            It has a line for each of `y_values` or `q`. Its errors take the rows as fixed.

        Warns
        -----
        UserWarning
            If, under heavy censoring, the mean rests on the tail beyond the data.

        Examples
        --------
        The weeks that a treatment gains within a year, and its acceleration factor:

        >>> results.contrast({"treated": 1}, {"treated": 0}, "restricted-mean", y_values=52)
        >>> results.contrast({"treated": 1}, {"treated": 0}, "latent-quantile", q=0.5, kind="ratio")
        """
        request = which, y_values, q, y_per_row
        with np.errstate(all="ignore"):
            return contrasts.contrast(
                self._fit, {"a": a, "b": b}, kind, exog, request, agg_weights, options
            )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        which: str = "mean",
        y_values: Any = None,
        q: Any = None,
        variables: Any = None,
        by: Any = None,
        random: str = "predicted",
    ) -> MarginalEffects:
        """Give the effect of each variable on the mean or another quantity, with its error.

        A variable acts at once through its powers, splines and interactions, in every formula,
        and through the exposure or offset if it is their column. A factor gives the change from
        its reference level, whatever the `method`. An array model gives an effect for each column
        that varies, and a column that several designs share, by name and values, is one.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            - ``"overall"``: the average effect over the rows, with their weights.
            - ``"mean"``: at the mean of each number, so ``I(x**2)`` is the square of the mean,
              with each factor's levels in their observed shares.
            - ``"median"``: at the median of each number. A factor is at the level that more than
              half of the rows have, or else at its reference.
            - ``"zero"``: at zero, and at the reference levels.
            - ``"all"``: the effect in each row, without errors.

            For ``"mean"`` and ``"zero"`` the exposure and offset are at their means, and for
            ``"median"`` at their medians. All three take the median truncation.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative of the quantity (``dy``) or its logarithm (``ey``), in the variable
            (``dx``) or its logarithm (``ex``).
        atexog : dict, optional
            Values at which to hold variables, by name or by position in the main design. It also
            takes ``exposure``, ``offset``, ``truncation`` and ``truncation_upper``, so
            ``{"truncation": -1}`` gives the effects in the untruncated population. A list gives
            the effects at each of its values, unless it is as long as the data.
        dummy : bool, default False
            For a number that is always 0 or 1, give the change from 0 to 1. One that a term reads
            as labels, as ``I(b == 1)`` does, always gets that.
        count : bool, default False
            For any other whole number that is never negative, give half the change from x - 1 to
            x + 1. Where a term is undefined on one side, it is the change on the other.
        which, y_values, q
            The quantity, as in `predict`, but for ``"params"`` and whole-number quantiles.
        variables : str or list of str, optional
            The variables whose effects are wanted. The default is all.
        by : str, list of str, array_like or Series, optional
            Give the effects within each group of rows, in sorted order. A centre is the group's.
        random : {"predicted", "average", "zero"}
            What becomes of random effects, as in `predict`.

        Returns
        -------
        MarginalEffects
            It has ``margeff``, ``margeff_names``, ``margeff_se``, ``margeff_cov``, ``tvalues``,
            ``pvalues``, ``conf_int``, ``t_test``, ``wald_test``, ``summary`` and
            ``summary_frame``. The error of an effect that rests on separated rows is NaN.

        Warns
        -----
        UserWarning
            If, under heavy censoring, the mean rests on the tail beyond the data.
        """
        at, method = str(at).lower(), str(method).lower()
        request = margins.Request(
            at, method, atexog, dummy, count, which, y_values, q, variables, by, random
        )
        with np.errstate(all="ignore"):
            effects = margins.marginal_effects(self._fit, request)
        return MarginalEffects(self._fit, effects, dict(vars(request)))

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
            rows = rows_or_paths(self._fit, exog, options, ()).rows
            return prediction.distribution(self._fit, rows)

    def simulate(
        self,
        nsim: int = 1,
        exog: Any = None,
        rng: Any = None,
        *,
        random: str | None = None,
        **options: Any,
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
        random : {"average", "predicted", "zero"}, optional
            Under random effects the default, ``"average"``, draws new ones for each of the `nsim`
            columns, which the rows of a group share. Rows without a group column are each a group
            of their own. ``"predicted"`` keeps the fitted groups' own effects.

        Returns
        -------
        DataFrame
            Rows by `nsim`, of type int64, or float if a row is incomplete or a draw too large.
        """
        fit = self._fit
        if random is None and group_effects.random_terms(fit.design):
            random = "average"
        with np.errstate(all="ignore"):
            found = rows_or_paths(fit, exog, {**options, "random": random}, ("nsim", "rng"))
            if prediction.means_fitted_rows(exog, options):
                validity.require("simulation", fit)
            members = prediction.group_members(fit, exog, options, found.episodes)
            members = {name: numbers[found.firsts] for name, numbers in members.items()}
            return simulation.simulate(fit, found.rows, nsim, rng, members)
