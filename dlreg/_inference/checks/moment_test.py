"""Andrews' (1988) chi-square test of the fitted probabilities, in its outer-product form."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from dlreg._exceptions import warn
from dlreg._inference import validity
from dlreg._inference.covariance import sandwich
from dlreg._inference.fit import Fit
from dlreg._numerics.jets import Array

_LEAST_EXPECTED = 5.0
_MOST_CELLS = 200


@dataclass(frozen=True, eq=False)
class ChisquareProbResult:
    """A chi-square test of the fitted probabilities. It unpacks into statistic and p-value.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
    diff1 : ndarray
        For each row and cell, whether the count is in it, less the probability of that.
    """

    statistic: float
    pvalue: float
    df: int
    diff1: Array = field(repr=False)
    distribution: str = "chi2"

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def __getitem__(self, index: Any) -> Any:
        return (self.statistic, self.pvalue)[index]


def exact_counts(fit: Fit, what: str) -> Array:
    """Give the counts, and refuse censored ones."""
    if fit.problem.compact.observations.is_censored:
        raise ValueError(f"{what} needs exact counts, and some rows are censored. Use gof().")
    return fit.problem.observations.lower


@np.errstate(all="ignore")
def chisquare_prob(fit: Fit, bin_edges: Any) -> ChisquareProbResult:
    """Regress 1 on the scores and on the cells' residuals. The statistic is what that explains."""
    validity.check("moment test", fit)
    counts, weights = exact_counts(fit, "test_chisquare_prob()"), sandwich.frequencies(fit.problem)
    starts = _starts(bin_edges, counts[weights > 0].max())
    tails = np.exp(fit.problem.law(fit.estimate).log_survival(starts[:, None]))
    # The last cell is left out of the test, and takes whatever lies above the others.
    masses = -np.diff(np.broadcast_to(tails, (len(starts), len(counts))), axis=0, append=0.0).T
    residuals = (
        np.searchsorted(starts, counts, "right")[:, None] - 1 == np.arange(len(starts))
    ) - masses
    scores = sandwich.scores(fit)
    if not np.isfinite(scores).all():
        raise ValueError("At this fit's limit the scores are not defined. Use gof().")
    explained, rank = _explained(np.column_stack([scores, residuals[:, :-1]]), weights)
    df = rank - _explained(scores, weights)[1]
    if df < 1:
        raise ValueError("The fit reproduces these cells exactly, so give more bin_edges.")
    expected = weights @ masses
    if few := np.count_nonzero((expected > 0) & (expected < _LEAST_EXPECTED)):
        warn(
            f"{few} of the {len(starts)} cells expect fewer than 5 rows, and then this test "
            "rejects true models far too often. Pool them with bin_edges, or use gof()."
        )
    return ChisquareProbResult(explained, float(stats.chi2.sf(explained, df)), df, residuals)


def _explained(columns: Array, weights: Array) -> tuple[float, int]:
    """Give the sum of squares of the constant 1 that the columns explain, and their rank."""
    roots = np.sqrt(weights)
    columns = columns * roots[:, None]
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns[:, sizes > 0] / sizes[sizes > 0]
    if not columns.size:
        return 0.0, 0
    slopes, _, rank, _ = np.linalg.lstsq(columns, roots, rcond=1e-10)
    return float(np.sum((columns @ slopes) ** 2)), int(rank)


def _starts(bin_edges: Any, largest: float) -> Array:
    if bin_edges is None:
        if largest >= _MOST_CELLS:
            raise ValueError(
                f"The counts reach {largest:.0f}, too far for a cell each. Give bin_edges, or use "
                "gof(), which chooses its cells."
            )
        return np.arange(largest + 1)
    usage = "bin_edges must be three or more whole numbers that rise, such as [0, 1, 2, 5, 10]"
    try:
        edges = np.array(bin_edges, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{usage}, not {bin_edges!r}.") from None
    is_rising = edges.ndim == 1 and len(edges) > 2 and (np.diff(edges) > 0).all()
    if not (is_rising and edges[0] >= 0 and (edges == np.floor(edges)).all()):
        raise ValueError(f"{usage}, not {bin_edges!r}.")
    return edges[:-1]
