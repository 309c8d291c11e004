"""Members of the results class. Residuals and checks of fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference.checks import goodness, residuals
from dlreg._inference.fit import Fit
from dlreg._inference.resampling.replicates import as_generator
from dlreg._models.results.diagnostic import Diagnostic
from dlreg._models.results.influence import Influence


class CheckMembers:
    """Residuals and checks of fit."""

    _fit: Fit

    def resid_quantile(self, rng: Any = None) -> pd.Series:
        """Draw randomised quantile residuals, which are standard normal if the model holds.

        Each is the normal quantile of a uniform draw from the stretch of the row's fitted cdf that
        its count covers, or its interval if it is censored. Truncation is allowed for. The cdf is
        that given the estimated effects of any groups, which makes small groups vary too little.

        A censored row's residual is thus drawn from the model itself, so under heavy censoring
        these look normal whatever the model. `gof` and `dlreg.plots` do not have that fault.

        Parameters
        ----------
        rng : int or Generator, optional
            A seed or a source of random numbers.

        Returns
        -------
        Series
            One residual for each row, whatever its frequency weight. The plots in `dlreg.plots`
            draw one for each row that the weight stands for.
        """
        problem = self._fit.problem
        with np.errstate(all="ignore"):
            law = problem.law(self._fit.estimate)
        tails = residuals.log_tails_at_ends(law, problem.observations)
        values = residuals.quantile_residuals(tails, as_generator(rng))
        return pd.Series(values, self._fit.sample.index, name="resid_quantile")

    def gof(
        self,
        cell_starts: Any = None,
        nrep: int = 999,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> goodness.GoodnessOfFit:
        """Test the fit by the Kolmogorov-Smirnov distance and by Pearson's chi-square.

        Both compare the counts with the fitted probabilities, averaged over the rows. So they test
        the shape of the distribution, and say little about a missing covariate.

        Under censoring the distance is that from the Kaplan-Meier or Turnbull estimate, and the
        bootstrap censors its samples as the data were. The chi-square then needs a table: classes
        of counts that do not overlap, of which the last may be open, as in "10 or more".

        Parameters
        ----------
        cell_starts : array_like, optional
            The least count of each chi-square cell. The last cell is open. By default there are at
            most 50 cells, and each expects 5 rows or more. Fewer than 10 rows make a single cell,
            and no chi-square test. No cell may start inside the interval of a censored row.
        nrep : int, default 999
            The size of the parametric bootstrap. Each sample is refitted, and tabulated in the same
            cells. With 0 the bootstrap p-values are NaN.
        rng : int or Generator, optional
            A seed or a source of random numbers.
        n_jobs : int, optional
            The number of workers, or -1 for all. It does not change the result.
        progress : bool, optional
            Whether to show a bar. By default it shows on a terminal or in a notebook.

        Returns
        -------
        GoodnessOfFit
            It has ``ks``, ``ks_pvalue``, ``chi2``, ``chi2_df``, ``chi2_pvalue`` and the ``table``
            of cells. ``chi2_pvalue`` comes from the chi-square law for a plain sample, and
            otherwise from the bootstrap, as ``chi2_method`` says. ``chi2_pvalue_bootstrap`` is the
            more accurate. ``replicates`` has the bootstrap's statistics, and ``n_failed`` counts
            the samples that could not be refitted.

        Raises
        ------
        ValueError
            If a bootstrap is asked of weights that are not whole, or under `prob_weights`.
        """
        return goodness.goodness_of_fit(
            self._fit, cell_starts, nrep, rng=rng, n_jobs=n_jobs, progress=progress
        )

    def get_influence(self) -> Influence:
        """Give each row's leverage, Cook's distance and effect on the coefficients.

        Returns
        -------
        Influence
            It has statsmodels' members, such as ``summary_frame()`` and ``plot_influence()``.
        """
        return Influence(self)

    def get_diagnostic(self, y_max: int | None = None) -> Diagnostic:
        """Give the tests of dispersion and of zeros, and the standard plots.

        Parameters
        ----------
        y_max : int, optional
            The largest count in ``plot_probs()``. The default is the largest observed.

        Returns
        -------
        Diagnostic
            It has ``test_dispersion()``, ``test_zeros()`` and ``plot()``, and statsmodels'
            ``test_chisquare_prob()`` and ``plot_probs()``.
        """
        self._fit.sample  # noqa: B018  (raises once the data is removed)
        return Diagnostic(self, y_max)
