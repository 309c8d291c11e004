"""Members of the results class. Tests against other models, and information criteria."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference.comparison import criteria, lr, restrictions, score
from dlreg._inference.fit import Fit
from dlreg._inference.resampling import replicates


def fit_of(result: Any) -> Fit:
    """Give the record inside dlreg's results, and refuse anything else."""
    fit = getattr(result, "_fit", None)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"This needs the results of a dlreg model's fit(), not {type(result).__name__}. For "
            "statsmodels' own models, fit dlreg.Poisson or dlreg.NB, or use compare."
        )
    return fit


class ComparisonMembers:
    """Tests against other models, and information criteria."""

    _fit: Fit
    model: Any
    df_modelwc: Any

    def info_criteria(self, crit: str, dk_params: float = 0) -> Any:
        """Give an information criterion by name.

        Parameters
        ----------
        crit : {"aic", "aicc", "bic", "hqic", "tic", "gbic"}
            Takeuchi's criterion and the generalised BIC of Lv and Liu (2014) allow for a wrong
            model. They use the fit's covariance if that is robust, and otherwise HC0. They need
            every parameter's score, so absorbed effects are refused.
        dk_params : float, default 0
            Added to the number of parameters, as for one that you chose by trying several values.

        Returns
        -------
        float or tuple
            As in statsmodels, ``"gbic"`` gives the pair of GBIC and GBICp.
        """
        return criteria.info_criteria(self._fit, crit, self.df_modelwc, dk_params)

    def score_test(
        self,
        exog_extra: Any = None,
        params_constrained: Any = None,
        hypothesis: str = "joint",
        cov_type: str | None = None,
        cov_kwds: Any = None,
        k_constraints: int | None = None,
        observed: bool = True,
        *,
        return_object: bool | None = None,
    ) -> score.ScoreTestResult:
        """Test for omitted columns, or test this fit's constraints, without another fit.

        This is Rao's score test, or the Lagrange multiplier test.

        Parameters
        ----------
        exog_extra : array_like, DataFrame, list of str, dict or tuple, optional
            Columns to add to the main formula, or their names. For other formulas, give a dict by
            parameter, or a tuple in the parameters' order. The results of ``fit_constrained``
            need none.
        params_constrained : array_like, optional
            The maximum under the null, if that is not this fit.
        hypothesis : {"joint", "separate"}, default "joint"
            ``"separate"`` divides each score by its own standard deviation, as statsmodels does.
            That ignores that the other coefficients are estimated, so its p-values are too large.
        cov_type, cov_kwds : optional
            As in ``fit``. The default is the fit's `cov_type`, but give its `cov_kwds` again.
        k_constraints : int, optional
            The degrees of freedom, if only `params_constrained` is given.
        observed : bool, default True
            If False, use the expected information.
        return_object : bool, optional
            statsmodels takes it. It has no effect.

        Returns
        -------
        ScoreTestResult
            It has ``statistic``, ``pvalue`` and ``df``.
        """
        params = params_constrained
        params = None if params is None else self.model._coefficients(params, "params_constrained")
        options = hypothesis, cov_type, cov_kwds, k_constraints, observed
        return score.score_test(self._fit, exog_extra, params, *options)

    def compare_lr_test(self, restricted: Any, **options: Any) -> tuple[float, float, int]:
        """Test a restricted model against this one.

        Parameters
        ----------
        restricted : DiscreteLifetimeResults
            A fit of a model that this one contains, to the same rows.
        **options
            The keywords of `dlreg.lr_test`.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        null = fit_of(restricted)
        if lr.full_count(null) > lr.full_count(self._fit):
            raise ValueError(
                "The restricted model has more parameters than this one. Swap the two, or use "
                "dlreg.lr_test, which takes either order."
            )
        test = lr.lr_test(null, self._fit, **options)
        return test.statistic, test.pvalue, test.df

    def test_submodels(
        self,
        *,
        nrep: int | None = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test each family that this one contains, directly or not.

        Each is fitted to the same rows. The parameters that remain keep their formulas, fixed
        values and links. If the main parameter changes its meaning, it gets the link under which
        the submodel is nested: inside NB, Geometric has ``logit``.

        Parameters
        ----------
        nrep : int, optional
            Bootstrap replicates for the nulls at which no chi-square law holds. Without it, those
            have no p-value.
        rng : int or Generator, optional
            The seed of the bootstrap.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a bar. The default is to do so on a terminal or in a notebook.

        Returns
        -------
        DataFrame
            ``statistic``, ``df``, ``pvalue``, ``method`` and ``note`` by family. A family that is
            not nested under these links and fixed values has NaN, and ``note`` says why.
        """
        count = lr.DEFAULT_NREP if nrep is None else replicates.whole_number(nrep, "nrep")
        simulation = lr.Simulation(count, rng, n_jobs, progress)
        with np.errstate(all="ignore"):
            return restrictions.submodel_tests(self._fit, simulation, nrep is not None)

    def drop1(self, *, n_jobs: int | None = None, progress: bool | None = None) -> pd.DataFrame:
        """Test each term of each formula, by refitting the same rows without it.

        Intercepts stay, and so does a term that an interaction in its formula contains. In an
        array model each column is a term. Random and absorbed effects stay in every refit. A fit to
        a survey gets Rao-Scott tests.

        Parameters
        ----------
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a bar. The default is to do so on a terminal or in a notebook.

        Returns
        -------
        DataFrame
            ``statistic``, ``df``, ``pvalue``, ``method`` and ``note`` by term. Terms have the
            prefixes of their coefficients, as in ``alpha_sex``.
        """
        with np.errstate(all="ignore"):
            return restrictions.drop1(self._fit, n_jobs, progress)
