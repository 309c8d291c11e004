"""Members of the results class. Inference that refits the model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from dlreg._inference import profile
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.resampling.bootstrap import BootstrapResults, bootstrap
from dlreg._models.results.replicate_results import UserStatistic


class RefitMembers:
    """Inference that refits the model."""

    _fit: Fit

    def conf_int_profile(self, params: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give profile-likelihood intervals, which hold on a ridge where Wald intervals do not.

        An interval spans every value of the coefficient that a likelihood-ratio test accepts,
        against the chi-square law with one degree of freedom. If several local maxima split those
        values, it spans the gaps too.

        Parameters
        ----------
        params : str, int or list, optional
            Labels or positions of coefficients. The default is all of them, but for the
            correlations of random effects, which have no profile.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper in column 1, on the link scale. An end is
            infinite if the likelihood never falls far enough on that side, as for a coefficient
            at a limit or under separation.

        Warns
        -----
        UserWarning
            If the fit has a robust covariance, which a profile ignores. So it does `use_t`.
        ConvergenceWarning
            If the profile rises above the fit, or a refit at an end does not converge.
        """
        return profile.intervals(self._fit, params, alpha)

    def bootstrap(
        self,
        nrep: int = 999,
        *,
        kind: str = "rows",
        groups: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        statistic: Callable[[Any], Any] | None = None,
    ) -> BootstrapResults:
        """Refit the model to resampled data, each time to its global maximum.

        Parameters
        ----------
        nrep : int, default 999
            The number of replicates.
        kind : {"rows", "parametric"}, default "rows"
            ``"rows"`` draws rows with replacement. ``"parametric"`` keeps the covariates, exposure
            and truncation, and draws each count from the fit. Both treat frequency weights as
            repeated rows, so those must be whole, and for ``"parametric"`` sum to at most 1e7.
            With random effects, ``"rows"`` draws whole independent groups, and ``"parametric"`` new
            effects. With absorbed effects, ``"rows"`` draws whole levels of the factor that has
            most. A group or level that is drawn twice becomes two.
        groups : str, array_like or Series, optional
            Draw whole clusters in place of rows. It follows the dropped rows.
        rng : int or numpy.random.Generator, optional
            A seed gives the same draws for every `n_jobs`.
        n_jobs : int, optional
            The number of joblib workers, or -1 for all. By default it follows
            ``joblib.parallel_config``, so that with ``backend="dask"`` a cluster does the work.
        progress : bool, optional
            Show a bar. The default is to do so on a terminal or in a notebook.
        statistic : callable, optional
            A function of results that returns a number or an array. It is called on those of
            each replicate, which have its own rows, and ``statistics`` keeps the values. A
            covariance that takes `cov_kwds` gives way there to the default one. The calls run in
            this process, whatever `n_jobs` is.

        Returns
        -------
        BootstrapResults
            It has ``params`` (the draws), ``bse``, ``conf_int()``, ``n_failed`` and ``n_limit``.

        Warns
        -----
        ConvergenceWarning
            If replicates fail. They are rows of NaN, which ``bse`` and the intervals leave out.
        BoundaryWarning
            If replicates end at a limit. They count, with ``inf`` or ``-inf`` for a coefficient
            that runs away. Its ``bse`` is then infinite, and its interval is open if enough do.
            At a limit whose support ends at a parameter, the bootstrap is only a rough guide.

        Raises
        ------
        ValueError
            If hardly any resample of clusters could be fitted, as with a dummy for each cluster.

        Notes
        -----
        Under right censoring, ``"parametric"`` is the conditional bootstrap of Davison and
        Hinkley. A censored row keeps its censoring point, and any other row draws one beyond its
        count from the Kaplan-Meier estimate of the censoring law. So a Type-II test is repeated
        with its stopping time held. Left and interval censoring need ``kind="rows"``.
        """
        own = None if statistic is None else UserStatistic(self, statistic)
        return bootstrap(self._fit, nrep, kind, groups, rng, n_jobs, progress, own)

    def conf_int_bootstrap(
        self,
        alpha: float = 0.05,
        *,
        nrep: int = 999,
        kind: str = "rows",
        groups: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Give bootstrap percentile intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        nrep, kind, groups, rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper in column 1.
        """
        check_alpha(alpha)
        return bootstrap(self._fit, nrep, kind, groups, rng, n_jobs, progress).conf_int(alpha)
