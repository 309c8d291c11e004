"""Randomised quantile residuals, and the estimate of their distribution under censoring."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from dlreg._distribution.blocks import BLOCK
from dlreg._inference.checks.fitted_rows import FittedRows
from dlreg._inference.checks.frequencies import Tally, even_picks
from dlreg._inference.checks.nonparametric import Nonparametric
from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array
from dlreg._numerics.scales import log1mexp
from dlreg.families._law import Law

MOST_DRAWS = 2_000_000
_CELLS_PER_BIN, _EM_STEPS = 20, 1000
# A normal score beyond this stands for a probability of zero.
_LARGEST_SCORE = 1e150


@np.errstate(all="ignore")
def log_tails_at_ends(law: Law, rows: Observations) -> Array:
    """Give log P(Y < y) and log P(Y >= y) at both ends of each row's interval.

    The axes are the end, the tail and the row. An open interval includes those who never fail.
    """
    tails = np.empty((2, 2, len(rows)))
    for start in range(0, len(rows), BLOCK):
        part = slice(start, start + BLOCK)
        own = law.take(part, (len(rows),))
        for end, y in enumerate((rows.lower[part], rows.upper[part])):
            tails[end, 0, part], tails[end, 1, part] = own.log_tails(y)
    tails[1][:, rows.upper == np.inf] = [[0.0], [-np.inf]]
    return tails


class _Lives(NamedTuple):
    """The `log_tails_at_ends` of whole lives, how each ended, and weights that sum to `nobs`."""

    tails: Array
    is_exact: Array
    is_open: Array
    weights: Array

    @classmethod
    def of(cls, rows: FittedRows, nobs: float) -> _Lives:
        """Join each subject's episodes, in which the cumulative hazards add up."""
        seen = rows.observations
        tails, last = log_tails_at_ends(rows.law, seen), seen.is_last
        if seen.subjects is not None:
            earlier = np.bincount(seen.subjects, np.where(last, 0.0, tails[0, 1]))[seen.subjects]
            tails[:, 1] += earlier
            tails[:, 0] = np.where(earlier < 0, log1mexp(tails[:, 1]), tails[:, 0])
        weights = rows.weights[last] * (nobs / rows.weights[last].sum())
        return cls(tails[..., last], rows.is_exact[last], rows.is_open[last], weights)


def _normal_scores(below: Array, above: Array) -> Array:
    return np.where(below < above, 1.0, -1.0) * special.ndtri_exp(np.minimum(below, above))


@np.errstate(all="ignore")
def quantile_residuals(tails: Array, generator: np.random.Generator) -> Array:
    """Draw a normal score within each row's interval, working in the smaller of its tails."""
    share = generator.random(tails.shape[-1])
    return _normal_scores(*np.logaddexp(tails[0] + np.log1p(-share), tails[1] + np.log(share)))


def _tied(ends: Array) -> Array:
    """Round the ends of intervals, lest rounding errors make neighbours overlap."""
    fractions, exponents = np.frexp(ends)
    return np.ldexp(fractions.round(10), exponents)


@np.errstate(all="ignore")
def residual_estimate(
    rows: FittedRows, nobs: float, generator: np.random.Generator
) -> Nonparametric:
    """Estimate the distribution of the quantile residuals, which is normal if the model holds.

    An exact count gets a residual, drawn for each of the `nobs` rows that the weights stand for. A
    censored row keeps its interval, as normal scores, since a draw within it would only echo the
    model. Censoring may depend on the covariates, because a residual does not.
    """
    tails, is_exact, _, weights = _Lives.of(rows, nobs)
    lower, upper = (_tied(_normal_scores(*end[:, ~is_exact])) for end in tails)
    exact, kept = weights[is_exact], weights[~is_exact]
    if len(exact):
        size = min(max(round(exact.sum()), 1), max(MOST_DRAWS, len(exact)))
        scores = quantile_residuals(tails[..., is_exact][..., even_picks(exact, size)], generator)
        scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
        lower, upper = np.append(lower, scores), np.append(upper, scores)
        # The draws count once each, even if they are fewer than the rows that they stand for.
        kept = np.append(kept * (size / exact.sum()), np.ones(size))
    lower = np.clip(lower, -_LARGEST_SCORE, _LARGEST_SCORE)
    return Nonparametric.of(lower, np.maximum(upper, np.nextafter(lower, np.inf)), kept)


class Histogram(NamedTuple):
    """The heights of bars, and the stacked ends of their envelope if the model holds."""

    edges: Array
    density: Array
    envelope: Array


@np.errstate(all="ignore")
def transform_histogram(rows: FittedRows, nobs: float, bins: int, alpha: float) -> Histogram:
    """Estimate the density of the probability integral transform, as far as the data reach."""
    tails, _, is_open, weights = _Lives.of(rows, nobs)
    low, high = np.exp(tails[:, 0])
    edges = np.linspace(0, np.where(is_open, low, high).max() if is_open.any() else 1.0, bins + 1)
    if rows.has_intervals:
        return _self_consistent(low, high, weights, edges, alpha)
    masses, sizes = _product_limit(low, high, weights, is_open, edges)
    return Histogram(edges, masses / edges[1], binomial_band(sizes, edges[1], alpha) / edges[1])


def binomial_band(nobs: Any, probability: Any, alpha: float) -> Array:
    """Stack the ends of the range in which a share of `nobs` rows is likely to lie."""
    size = np.maximum(np.round(nobs), 1)
    return np.array(stats.binom.interval(1 - alpha, size, probability)) / size


def _share_below(u: Any, low: Array, high: Array) -> Array:
    """Give the share of each stretch that lies below u. Rounding may have left one no width."""
    return np.where(
        (u >= high) & (u > 0), 1.0, np.maximum(u - low, 0) / np.maximum(high - low, 1e-300)
    )


def _product_limit(
    low: Array, high: Array, weights: Array, is_open: Array, edges: Array
) -> tuple[Array, Array]:
    """Give Kaplan and Meier's mass in each bin, and the size of the sample that is in view there.

    An exact count is spread evenly over its stretch of the cdf (Czado, Gneiting and Held 2009).
    """
    # Finer cells place the exact rows among the censored ones.
    bins, parts = len(edges) - 1, _CELLS_PER_BIN if is_open.any() else 1
    fine, nobs = np.linspace(0, edges[-1], bins * parts + 1), weights.sum()
    exact = low[~is_open], high[~is_open]
    totals = np.array([weights[~is_open] @ _share_below(u, *exact) for u in fine])
    spread = np.diff(totals)
    if not is_open.any():
        return spread / nobs, np.full(bins, nobs)
    centres = ((fine[1:] + fine[:-1]) / 2)[spread > 0]
    estimate = Nonparametric.of(
        np.append(centres, low[is_open]),
        np.append(np.nextafter(centres, 2), np.full(is_open.sum(), np.inf)),
        np.append(spread[spread > 0], weights[is_open]),
    )
    at_risk = nobs - totals - Tally.of(low, weights * is_open).below(fine)
    sizes = np.nan_to_num(at_risk / (1 - estimate.below(fine)), posinf=0.0)[:-1].clip(0, nobs)
    return np.diff(estimate.below(edges)), stats.hmean(sizes.reshape(bins, parts), axis=1)


def _self_consistent(
    low: Array, high: Array, weights: Array, edges: Array, alpha: float
) -> Histogram:
    """Run Turnbull's algorithm among histograms, since his estimate is too lumpy for a density.

    Each row is shared among the bins by the histogram, and not by the model. The envelope is from
    the outer product of the rows' scores at a flat histogram.
    """
    (low, high), which = np.unique([low, high], axis=1, return_inverse=True)
    weights, bins = np.bincount(which.ravel(), weights), len(edges) - 1
    # One more bin holds what lies beyond the data.
    cuts = np.union1d(edges, 1.0)
    widths = np.diff(cuts)
    shares = np.diff(_share_below(cuts, low[:, None], high[:, None]))
    density = np.ones(len(widths))
    for _ in range(_EM_STEPS):
        density = density * ((weights / (shares @ density)) @ shares) / (weights.sum() * widths)
    scores = shares - widths
    covariance = np.linalg.pinv((scores.T * weights) @ scores, 1e-10, hermitian=True)
    # The bars' area stays 1.
    level = np.eye(len(widths)) - widths
    half = special.ndtri(1 - alpha / 2) * np.sqrt(((level @ covariance) * level).sum(axis=1))
    return Histogram(edges, density[:bins], np.maximum([1 - half, 1 + half], 0.0)[:, :bins])
