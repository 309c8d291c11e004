"""What a result's `get_diagnostic` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dlreg import plots
from dlreg._inference.checks.diagnostics import DiagnosticTest, dispersion_test, zeros_test
from dlreg._models.results.diagnostic_counts import CountMembers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnostic(CountMembers):
    """Checks of a fit.

    The p-values come from a parametric bootstrap that refits every sample, so they allow for the
    estimated parameters. Both tests refuse censored rows. The plots do not.
    """

    def __init__(self, results: Any, y_max: int | None = None) -> None:
        self._results, self.y_max = results, y_max

    def __repr__(self) -> str:
        return f"<Diagnostic of {self._results._fit.name}: test_dispersion(), test_zeros(), plot()>"

    def test_dispersion(
        self,
        nrep: int = 999,
        *,
        alternative: str = "two-sided",
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> DiagnosticTest:
        """Test whether the counts vary as much as the fitted model says.

        Parameters
        ----------
        nrep : int, default 999
            The size of the bootstrap. With 0 the p-value is NaN.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" is overdispersion. A two-sided p-value is twice the smaller one-sided.
        rng, n_jobs, progress
            As in the result's `gof`.

        Returns
        -------
        DiagnosticTest
            It has ``statistic``, ``pvalue``, ``replicates`` and ``n_failed``. The statistic is the
            mean squared Pearson residual, which is near 1 if the model holds.

        Raises
        ------
        ValueError
            If a row is censored, or the fitted distribution has no finite variance.
        """
        fit = self._results._fit
        return dispersion_test(fit, alternative, nrep, rng=rng, n_jobs=n_jobs, progress=progress)

    def test_zeros(
        self,
        nrep: int = 999,
        *,
        alternative: str = "two-sided",
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> DiagnosticTest:
        """Test whether there are as many zeros as the fitted model says.

        Parameters
        ----------
        nrep : int, default 999
            The size of the bootstrap. With 0 the p-value is NaN.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" is an excess of zeros. A two-sided p-value is twice the smaller one-sided.
        rng, n_jobs, progress
            As in the result's `gof`.

        Returns
        -------
        DiagnosticTest
            It has ``statistic``, ``pvalue``, ``replicates`` and ``n_failed``. The statistic is the
            observed less the expected number of zeros, over the standard deviation of that number.
            If the fit reproduces the zeros exactly, as a hurdle does, or no row can be zero, the
            statistic is 0, the p-value is 1, and the printed result says why.

        Raises
        ------
        ValueError
            If a row is censored.
        """
        fit = self._results._fit
        return zeros_test(fit, alternative, nrep, rng=rng, n_jobs=n_jobs, progress=progress)

    def plot(self, *, alpha: float = 0.05, rng: Any = None) -> Figure:
        """Draw the panel of `dlreg.plots.diagnostics`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the bands.
        rng : int or Generator, optional
            A seed or a source of random numbers, for the residuals.

        Returns
        -------
        Figure
        """
        return plots.diagnostics(self._results, alpha=alpha, rng=rng)
