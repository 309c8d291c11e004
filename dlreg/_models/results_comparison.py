"""Members of the results class. Likelihood-ratio tests against smaller models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference.comparison import lr, restrictions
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
    """Likelihood-ratio tests against smaller models."""

    _fit: Fit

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
