"""Members of the results class. Wald tests and sandwich estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from dlreg._inference import ratios, validity, wald
from dlreg._inference.constraints import is_held
from dlreg._inference.covariance import sandwich
from dlreg._inference.fit import Fit
from dlreg._numerics.jets import Array


class WaldMembers:
    """Wald tests and sandwich estimates."""

    _fit: Fit
    model: Any

    @property
    @np.errstate(all="ignore")
    def tvalues(self) -> Array:
        """Each coefficient over its standard error."""
        estimate = self._fit.estimate
        values = estimate.params / np.sqrt(self._fit.cov_params.diagonal())
        return np.where(is_held(estimate, np.eye(len(values))), np.nan, values)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of `tvalues`."""
        if self._fit.covariance.use_t:
            return 2 * stats.t.sf(np.abs(self.tvalues), self._fit.df_inference)
        return 2 * stats.norm.sf(np.abs(self.tvalues))

    def ratios(self, kind: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give the coefficients as time, hazard, rate or odds ratios, with Wald intervals.

        Parameters
        ----------
        kind : {"time", "hazard", "rate", "odds"}, optional
            By default each ratio is exp(coefficient), for every formula whose link gives that a
            meaning. A kind gives the ratios of the main formula's covariates: of every quantile of
            the lifetime, of its hazard, of the mean count, or of the odds of survival. A hazard
            ratio has Cox's sign, so above 1 it means earlier failure.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``ratio``, ``ci_lower``, ``ci_upper`` and ``kind`` by coefficient. The kind of an
            intercept is ``"baseline"``. With random effects, ratios hold within a group.

        Raises
        ------
        ValueError
            If the family and link have no constant ratio of that kind.
        """
        z = self._fit.critical_value(alpha)
        return ratios.log_ratios(self._fit, kind).table(z)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Give the covariance of the coefficients, or of linear combinations of them.

        An entry is NaN only if its coefficient or combination runs to a limit.

        Parameters
        ----------
        r_matrix : array_like or str, optional
            A combination in each row. A frame's columns are matched by label.
        column : int, str or list, optional
            Some coefficients, by position or label.
        scale : float, optional
            Multiplies the result.
        cov_p : array_like, optional
            A covariance of the coefficients to use in place of the fit's.
        other : array_like, optional
            More combinations, for the covariance between `r_matrix` and these.

        Returns
        -------
        DataFrame, ndarray or float
            A frame for coefficients, and an array for combinations.
        """
        matrix = wald.cov_params(self._fit, r_matrix, column, cov_p, other)
        return matrix if scale is None else scale * matrix

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"x = 1, alpha_Intercept = 0"``, a matrix R for R params = 0, or the pair
            (R, q). A frame's columns are matched by label.
        cov_p : array_like, optional
            A covariance of the coefficients to use in place of the fit's.
        use_t : bool, optional
            Whether to use the t law. The default is that of the fit.

        Returns
        -------
        ContrastResults
            A combination that runs to a limit has NaN.
        """
        return wald.t_test(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        invcov : array_like, optional
            The inverse covariance of the constraints, in place of the computed one.
        use_f : bool, optional
            Whether to use the F law in place of chi-square. The default is `use_t`.
        df_constraints : int, optional
            The degrees of freedom. The default is the number of independent constraints.
        scalar : bool, default True
            If False, the statistic is a 1 by 1 array.

        Returns
        -------
        ContrastResults
            The statistic is NaN if one of the combinations runs to a limit. It is
            NaN with a warning if there are too few clusters for this many constraints.
        """
        return wald.wald_test(self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Give `wald_test` with the F law."""
        return wald.wald_test(self._fit, r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of every formula, such as ``month`` and ``alpha_sex``.

        The null is the formula without the term, as in `drop1`, so the order of the terms does not
        matter. For a term that an interaction contains, it is that its coefficients are zero.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, constraints), optional
            More tests, each with a name and constraints as in `t_test`.
        combine_terms : list of str, optional
            For each text, one test of all the terms whose names contain it.
        scalar : bool, default True
            Has no effect. The table always holds plain numbers.

        Returns
        -------
        WaldTestResults
            Its ``table`` is a frame.
        """
        return wald.wald_test_terms(
            self._fit, skip_single, extra_constraints or [], combine_terms or []
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a factor, on the link scale.

        Parameters
        ----------
        term_name : str
            A term made of one factor, in any formula, such as ``"plant"`` or ``"alpha_plant"``.
        method : str or list of str, default "hs"
            Corrections for multiple testing, as in statsmodels' ``multipletests``.
        alpha : float, default 0.05
            The level of the corrected tests, and of the uncorrected intervals.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        return wald.t_test_pairwise(self._fit, term_name, method, alpha, factor_labels)

    @property
    def score_obsv(self) -> Array:
        """Each row's part of the score at the estimates, its weight included."""
        return self.model.score_obs(self._fit.estimate.params)

    @property
    def hessv(self) -> Array:
        """The Hessian at the estimates."""
        return self.model.hessian(self._fit.estimate.params)

    @property
    @np.errstate(all="ignore")
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores. A weighted row counts as copies."""
        validity.require("outer product", self._fit)
        return self._covariance_with(sandwich.inverse(sandwich.unit_meat(self._fit)))

    @property
    @np.errstate(all="ignore")
    def covjhj(self) -> Array:
        """The HC0 covariance, whatever `cov_type` is."""
        validity.require("sandwich", self._fit)
        return self._covariance_with(sandwich.unit_meat(self._fit))

    def _covariance_with(self, meat: Array) -> Array:
        identity = np.eye(len(self._fit.labels))
        return wald.factored(self._fit)._replace(meat=meat).between(identity, identity)

    @property
    def bsejac(self) -> Array:
        """The standard errors from `covjac`."""
        return np.sqrt(self.covjac.diagonal())

    @property
    def bsejhj(self) -> Array:
        """The standard errors from `covjhj`."""
        return np.sqrt(self.covjhj.diagonal())

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise NotImplementedError. Results cannot be given other coefficients."""
        raise NotImplementedError(
            "Results cannot be changed. Use model.fit(start_params=params, maxiter=0)."
        )
