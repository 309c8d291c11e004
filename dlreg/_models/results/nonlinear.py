"""What ``get_nlfun`` returns, with the methods of statsmodels' ``NonlinearDeltaCov``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.prediction.delta import wald_statistic
from dlreg._inference.prediction.functions import Function
from dlreg._inference.prediction.intervals import Estimates, opened, tail_share
from dlreg._numerics.jets import Array


class NonlinearFunction:
    """A function of the coefficients, with inference under the fit's `cov_type` and `use_t`.

    A value that depends on a coefficient which runs away has an error of NaN.
    """

    @np.errstate(all="ignore")
    def __init__(self, fit: Fit, fun: Callable[[Any], Any]) -> None:
        if not callable(fun):
            raise ValueError(
                "fun must be a function of the coefficients, such as lambda b: b[1] / b[2]."
            )
        self._fit, self._function = fit, Function(fun)
        self._estimates = Estimates(fit, self._function)

    def __repr__(self) -> str:
        return str(self.summary())

    def predicted(self) -> Array:
        """Give the function's values at the estimates, as a flat array."""
        return self._estimates.values[:, 0].copy()

    @np.errstate(all="ignore")
    def grad(self, params: Any = None) -> Array:
        """Give the derivatives of the values, which are rows, by the coefficients.

        Parameters
        ----------
        params : array_like, optional
            Where to take them, in the order of the fit's. The default is the estimates.
        """
        fit = self._fit
        if params is not None:
            params, count = np.asarray(params, dtype=float), len(fit.estimate.params)
            if params.shape != (count,):
                raise ValueError(f"params must be {count} numbers, not of shape {params.shape}.")
            fit = replace(fit, estimate=replace(fit.estimate, params=params))
        return self._function.jacobian(fit)

    @np.errstate(all="ignore")
    def cov(self) -> Array:
        """Give the covariance of the values, by the delta method."""
        return self._estimates.covariance()

    def var(self) -> Array:
        """Give the variance of each value."""
        return self.se_vectorized() ** 2

    def se_vectorized(self) -> Array:
        """Give the standard error of each value."""
        return self._estimates.se[:, 0].copy()

    def conf_int(
        self,
        alpha: float = 0.05,
        use_t: bool | None = None,
        df: float | None = None,
        var_extra: Any = None,
        predicted: Any = None,
        se: Any = None,
        *,
        method: str = "delta",
        side: str = "both",
        **options: Any,
    ) -> Array:
        """Give confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        use_t, df : optional
            Whether to use the t law, and its degrees of freedom. The defaults are the fit's.
        var_extra : float or array_like, optional
            A variance to add to that of each value.
        predicted, se : array_like, optional
            Values and standard errors to use in place of the function's own.
        method, side, **options
            As in a prediction's ``conf_int``. The default is the two-sided Wald interval.

        Returns
        -------
        ndarray
            The lower ends in column 0, and the upper in column 1.
        """
        if all(x is None for x in (use_t, df, var_extra, predicted, se)):
            return self._estimates.ends(alpha, method, side, options)[..., 0].T
        if method != "delta" or options:
            raise ValueError(
                "use_t, df, var_extra, predicted and se are for method='delta', which takes no "
                "other options."
            )
        if var_extra is not None and not np.all(np.asarray(var_extra) >= 0):
            raise ValueError("var_extra is a variance, so it must not be negative.")
        centre = self.predicted() if predicted is None else np.ravel(predicted)
        variance = self.var() if se is None else np.ravel(se) ** 2
        sd = np.sqrt(variance + (0.0 if var_extra is None else np.ravel(var_extra)))
        half = self._tested_by(use_t, df).critical_value(2 * tail_share(alpha, side)) * sd
        return opened(np.array([centre - half, centre + half]), side).T

    def _tested_by(self, use_t: bool | None, df: float | None) -> Fit:
        """Give the fit with another law for its tests. None keeps what the fit has."""
        own = self._fit.covariance
        use_t = own.use_t if use_t is None else use_t
        if df is not None and not (use_t and df > 0):
            raise ValueError("df is for the t law, so it must be positive and needs use_t=True.")
        covariance = replace(own, use_t=use_t, df=own.df if df is None else df)
        return replace(self._fit, covariance=covariance)

    def wald_test(self, value: Any = 0.0) -> tuple[float, float]:
        """Test jointly that the function has some values.

        Parameters
        ----------
        value : float or array_like, default 0
            The values under the null.

        Returns
        -------
        statistic, pvalue : float
            A chi-square test, or an F test if the fit has `use_t`.
        """
        found, null = self.predicted(), np.asarray(value, dtype=float).ravel()
        if len(null) not in (1, len(found)):
            raise ValueError(f"value must be one number or {len(found)}, not {len(null)}.")
        statistic, rank = wald_statistic(found - null, self.cov())
        if self._fit.covariance.use_t:
            statistic /= rank
            return statistic, float(stats.f.sf(statistic, rank, self._fit.df_inference))
        return statistic, float(stats.chi2.sf(statistic, rank))

    @np.errstate(all="ignore")
    def summary(
        self,
        xname: Any = None,
        alpha: float = 0.05,
        title: str | None = None,
        use_t: bool | None = None,
        df: float | None = None,
    ) -> Any:
        """Tabulate the values, each with its test against zero.

        Parameters
        ----------
        xname : list of str, optional
            Their labels.
        alpha : float, default 0.05
            One minus the confidence level.
        title : str, optional
        use_t, df : optional
            As in `conf_int`.

        Returns
        -------
        SimpleTable
            As from the summary of a fit's ``t_test``.
        """
        check_alpha(alpha)
        tests = separate_tests(
            self._tested_by(use_t, df), self.predicted(), 0.0, self.se_vectorized()
        )
        return tests.summary(xname=xname, alpha=alpha, title=title)


@np.errstate(all="ignore")
def separate_tests(fit: Fit, effect: Array, null: Any, sd: Array) -> ContrastResults:
    """Test estimates one at a time, against the t law if the fit has `use_t`."""
    parts = {"effect": effect, "sd": sd, "df_denom": fit.df_inference}
    if fit.covariance.use_t:
        return ContrastResults(t=(effect - null) / sd, **parts)
    return ContrastResults(statistic=(effect - null) / sd, distribution="norm", **parts)
