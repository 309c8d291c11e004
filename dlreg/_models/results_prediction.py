"""Members of the results class. Predictions, fitted values and marginal effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._distribution.frozen import Distribution
from dlreg._inference import prediction
from dlreg._inference.fit import Fit
from dlreg._inference.targets import choose_target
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
