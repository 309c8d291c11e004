"""Members of the diagnostic that statsmodels' ``CountDiagnostic`` has."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dlreg._exceptions import unknown_name
from dlreg._inference.checks import moment_test
from dlreg._numerics.jets import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The size of the largest table of rows by counts that is built without being asked for.
_MOST_CELLS = 5e7


class CountMembers:
    """The fitted probabilities of the counts, against their frequencies."""

    _results: Any
    y_max: int | None = None

    @property
    def probs_predicted(self) -> Array:
        """Each row's probability of every count up to `y_max`, by default the largest."""
        fit, largest = self._results._fit, self.y_max
        if largest is None:
            largest = int(fit.problem.largest_count)
            if largest * len(fit.sample.y) > _MOST_CELLS:
                raise ValueError(
                    f"The counts reach {largest}, too far for a table of every row's "
                    "probabilities. Use get_diagnostic(y_max=...), or dlreg.plots.rootogram."
                )
        elif not (isinstance(largest, int | np.integer) and largest >= 0):
            raise ValueError(f"y_max must be a whole number, at least 0, not {largest!r}.")
        return self._results.predict(which="prob", y_values=np.arange(largest + 1)).to_numpy()

    def test_chisquare_prob(
        self, bin_edges: Any = None, method: str | None = None
    ) -> moment_test.ChisquareProbResult:
        """Test the fitted probabilities by a chi-square that allows for the estimates.

        This is statsmodels' conditional moment test, from the outer product of the scores. It
        rejects true models too often in small samples, where the bootstrap of `gof` does not.

        Parameters
        ----------
        bin_edges : array_like, optional
            A cell runs from one edge up to just below the next, and the last cell is open. The
            default is a cell for each count up to the largest.
        method : {None, "opg"}
            There is one method.

        Returns
        -------
        ChisquareProbResult
            It has ``statistic``, ``pvalue`` and ``df``.

        Warns
        -----
        UserWarning
            If a cell expects fewer than 5 rows.
        """
        if method not in (None, "opg"):
            raise ValueError(unknown_name("method", method, ["opg"]))
        return moment_test.chisquare_prob(self._results._fit, bin_edges)

    def plot_probs(
        self, label: Any = "predicted", upp_xlim: float | None = None, fig: Figure | None = None
    ) -> Figure:
        """Draw statsmodels' three panels of observed and expected frequencies.

        Parameters
        ----------
        label : str or list of two str, default "predicted"
            The legend's name for the fit, or for the data and the fit.
        upp_xlim : float, optional
            The largest count on the axis.
        fig : Figure, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from statsmodels.discrete.diagnostic import plot_probs

        fit = self._results._fit
        counts, weights = (
            moment_test.exact_counts(fit, "plot_probs()"),
            fit.problem.observations.weights,
        )
        weights = np.ones(len(counts)) if weights is None else weights
        expected = weights @ self.probs_predicted
        shown = counts < len(expected)
        observed = np.bincount(counts[shown].astype(int), weights[shown], len(expected))
        fig = plot_probs(observed, expected, label=label, upp_xlim=upp_xlim, fig=fig)
        # statsmodels draws the diagonal from 0 to 1, on axes that count rows.
        diagonal: Any = fig.axes[-1].lines[-1]
        diagonal.set_data([0, weights.sum()], [0, weights.sum()])
        return fig
