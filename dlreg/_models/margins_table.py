"""Marginal effects as the user sees them, in statsmodels' layout."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from dlreg._inference.fit import Fit
from dlreg._inference.margins.effects import METHODS, Effects
from dlreg._inference.prediction.delta import detached
from dlreg._models.summary import Summary
from dlreg._numerics.jets import Array


class MarginalEffects:
    """The effects of each variable on the mean.

    Attributes
    ----------
    margeff : ndarray
        The effects. With ``at="all"`` it is rows by effects, and there is no inference.
    margeff_names : list of str
        Their labels.
    margeff_se, margeff_cov, tvalues, pvalues : ndarray
        Their inference, by the delta method.
    margeff_options : dict
        The arguments of ``get_margeff``.
    """

    def __init__(self, fit: Fit, effects: Effects, options: dict[str, Any]) -> None:
        self.margeff_names, self._discrete, self.margeff, self._covariance = effects
        self.margeff_options = options
        self._fit, self._response = detached(fit), fit.sample.response_name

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

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give Wald intervals for the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower ends in column 0, and the upper in column 1.
        """
        half = self._fit.critical_value(alpha) * self.margeff_se
        return np.column_stack([self.margeff - half, self.margeff + half])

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
        return pd.DataFrame(np.column_stack(parts), self.margeff_names, [heading, *columns])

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
                cells, [*headers, f"{1 - alpha / 2:g}]"], list(frame.index), txt_fmt=fmt_params
            ),
        ]
        if self._discrete:
            summary.add_extra_txt([f"Discrete changes: {', '.join(self._discrete)}."])
        return summary
