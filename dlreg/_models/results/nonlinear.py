"""What ``get_nlfun`` returns, with the methods of statsmodels' ``NonlinearDeltaCov``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.prediction.delta import wald_statistic
from dlreg._inference.prediction.functions import Function
from dlreg._inference.prediction.intervals import Estimates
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
    def grad(self) -> Array:
        """Give the derivatives of the values, which are rows, by the coefficients."""
        return self._function.jacobian(self._fit)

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
        self, alpha: float = 0.05, *, method: str = "delta", side: str = "both", **options: Any
    ) -> Array:
        """Give confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method, side, **options
            As in a prediction's ``conf_int``. The default is the two-sided Wald interval.

        Returns
        -------
        ndarray
            The lower ends in column 0, and the upper in column 1.
        """
        return self._estimates.ends(alpha, method, side, options)[..., 0].T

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
    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        """Tabulate the values, each with its test against zero.

        Parameters
        ----------
        xname : list of str, optional
            Their labels.
        alpha : float, default 0.05
            One minus the confidence level.
        title : str, optional

        Returns
        -------
        SimpleTable
            As from the summary of a fit's ``t_test``.
        """
        check_alpha(alpha)
        tests = separate_tests(self._fit, self.predicted(), 0.0, self.se_vectorized())
        return tests.summary(xname=xname, alpha=alpha, title=title)


@np.errstate(all="ignore")
def separate_tests(fit: Fit, effect: Array, null: Any, sd: Array) -> ContrastResults:
    """Test estimates one at a time, against the t law if the fit has `use_t`."""
    parts = {"effect": effect, "sd": sd, "df_denom": fit.df_inference}
    if fit.covariance.use_t:
        return ContrastResults(t=(effect - null) / sd, **parts)
    return ContrastResults(statistic=(effect - null) / sd, distribution="norm", **parts)
