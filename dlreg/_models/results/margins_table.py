"""Marginal effects as the user sees them, in statsmodels' layout."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import stats
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params
from statsmodels.stats.contrast import ContrastResults

from dlreg._inference.fit import Fit
from dlreg._inference.margins.request import METHODS, Effects
from dlreg._inference.prediction.delta import detached, wald_statistic
from dlreg._inference.prediction.group_effects import random_terms
from dlreg._models.results.nonlinear import separate_tests
from dlreg._models.summaries.summary import Summary
from dlreg._numerics.jets import Array


class MarginalEffects:
    """The effects of each variable on a quantity.

    There is a line for each effect. With several `y_values` or `q`, lists in `atexog`, or `by`,
    an effect has a line for each combination, in that order with the groups running fastest.

    Attributes
    ----------
    margeff : ndarray
        The effects. With ``at="all"`` it is rows by lines, and there is no inference.
    margeff_names : list of str
        Their labels, such as ``"age"`` or ``"age | sex=f"``.
    margeff_se, margeff_cov, tvalues, pvalues : ndarray
        Their inference, by the delta method.
    params, bse : Series
        The effects and their errors by label, as statsmodels' ``summary_col`` reads them.
    margeff_options : dict
        The arguments of ``get_margeff``.
    """

    def __init__(self, fit: Fit, effects: Effects, options: dict[str, Any]) -> None:
        labels, places, self._discrete, values, self._estimates, self._covariance = effects
        self.margeff, self.margeff_options = values.copy(), options
        self.margeff_names = [
            f"{label} | {', '.join(f'{name}={value}' for name, value in place)}" if place else label
            for label, place in zip(labels, places, strict=True)
        ]
        self._index = pd.Index(labels)
        if places[0]:
            lines = [
                (label, *(x for _, x in place)) for label, place in zip(labels, places, strict=True)
            ]
            names = ["variable", *(name for name, _ in places[0])]
            self._index = pd.MultiIndex.from_tuples(lines, names=names)
        self._fit, self._response, self.nobs = detached(fit), fit.sample.response_name, fit.nobs
        # What statsmodels' summary_col asks of a result's model.
        self.model = SimpleNamespace(endog_names=self._response, exog_names=self.margeff_names)

    def __repr__(self) -> str:
        if self._covariance is None:
            return repr(pd.DataFrame(self.margeff, columns=self.margeff_names))
        return repr(self.summary_frame())

    @property
    def margeff_cov(self) -> Array:
        """The covariance of the effects."""
        if self._covariance is None:
            raise ValueError(
                "With at='all' there are only the effects, in margeff. For standard errors use "
                "at='overall', or choose a row with atexog."
            )
        return self._covariance.copy()

    @property
    def margeff_se(self) -> Array:
        """The standard errors."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.margeff_cov.diagonal())

    @property
    def params(self) -> pd.Series:
        """The effects, by label."""
        return pd.Series(self.margeff, self.margeff_names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by label."""
        return pd.Series(self.margeff_se, self.margeff_names)

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        with np.errstate(all="ignore"):
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values, from the t law if the fit has `use_t`."""
        size = np.abs(self.tvalues)
        if self._fit.covariance.use_t:
            return 2 * stats.t.sf(size, self._fit.df_inference)
        return 2 * stats.norm.sf(size)

    def conf_int(
        self, alpha: float = 0.05, *, method: str = "delta", side: str = "both", **options: Any
    ) -> Array:
        """Give confidence intervals for the effects.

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
        self.margeff_cov  # noqa: B018  (raises for the effects of each row)
        assert self._estimates is not None
        return self._estimates.ends(alpha, method, side, options)[..., 0].T

    def _hypotheses(self, r_matrix: Any) -> tuple[Array, Array, Array]:
        """Give combinations of the effects, their values under the null, and their covariance."""
        covariance = self.margeff_cov
        try:
            parsed = DesignInfo(self.margeff_names).linear_constraint(r_matrix)
        except (PatsyError, ValueError) as error:
            raise ValueError(
                f"The hypothesis cannot be read: {getattr(error, 'message', error)}. Write it in "
                f"the labels {self.margeff_names[:12]}, or as a matrix with a column for each."
            ) from None
        # An effect without an error spoils only the combinations that use it.
        matrix, is_void = parsed.coefs, np.isnan(covariance.diagonal())
        spread = matrix @ np.nan_to_num(covariance) @ matrix.T
        spread[matrix[:, is_void].any(axis=1)] = np.nan
        effect = np.where(matrix != 0, matrix * self.margeff, 0.0).sum(axis=1)
        return effect, parsed.constants.ravel(), spread

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear combinations of the effects, each on its own.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Hypotheses in the labels, such as ``"age | sex=f = age | sex=m"``, or a matrix R with a
            column for each line, or a tuple (R, q).

        Returns
        -------
        ContrastResults
            As from a fit's ``t_test``.
        """
        effect, null, spread = self._hypotheses(r_matrix)
        with np.errstate(all="ignore"):
            return separate_tests(self._fit, effect, null, np.sqrt(spread.diagonal()))

    def wald_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear combinations of the effects jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        ContrastResults
            A chi-square test, or an F test if the fit has `use_t`. Its degrees of freedom count
            the independent hypotheses, since many effects may rest on a few coefficients.
        """
        effect, null, spread = self._hypotheses(r_matrix)
        statistic, rank = wald_statistic(effect - null, spread)
        if self._fit.covariance.use_t:
            return ContrastResults(F=statistic / rank, df_denom=self._fit.df_inference, df_num=rank)
        law = {"distribution": "chi2", "dist_args": (rank,)}
        return ContrastResults(chi2=statistic, statistic=statistic, df_denom=rank, **law)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Its columns are spelt as in statsmodels, even under `use_t`: the method, ``Std. Err.``,
            ``z``, ``Pr(>|z|)``, ``Conf. Int. Low`` and ``Cont. Int. Hi.``.
        """
        parts = self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        heading = METHODS[self.margeff_options["method"]]
        return pd.DataFrame(np.column_stack(parts), self._index, [heading, *columns])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Summary
            It prints as text, and has ``as_latex``, ``as_html`` and ``as_csv``.
        """
        frame, options = self.summary_frame(alpha), self.margeff_options
        facts = {
            "Dep. Variable:": self._response,
            "Method:": options["method"],
            "At:": options["at"],
            "Covariance Type:": self._fit.covariance.kind,
        }
        if options["which"] != "mean":
            points = np.ravel(options["q"] if options["y_values"] is None else options["y_values"])
            is_single = len(points) == 1 and points[0] is not None
            facts["Effect on:"] = options["which"] + f" at {points[0]}" * is_single
        if random_terms(self._fit.design):
            facts["Random Effects:"] = options["random"]
        title = f"{self._fit.title} Marginal Effects"
        law = "t" if self._fit.covariance.use_t else "z"
        headers = [frame.columns[0], "std err", law, f"P>|{law}|", f"[{alpha / 2:g}"]
        cells = [
            [f"{effect:#.4g}", f"{se:#.4g}", f"{z:.3f}", f"{p:.3f}", f"{low:#.4g}", f"{high:#.4g}"]
            for effect, se, z, p, low, high in frame.to_numpy()
        ]
        summary = Summary()
        summary.tables = [
            SimpleTable([[v] for v in facts.values()], None, list(facts), title, txt_fmt=fmt_2cols),
            SimpleTable(
                cells, [*headers, f"{1 - alpha / 2:g}]"], self.margeff_names, txt_fmt=fmt_params
            ),
        ]
        if self._discrete:
            summary.add_extra_txt([f"Discrete changes: {', '.join(self._discrete)}."])
        return summary
