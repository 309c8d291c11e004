"""The degrees of freedom, tests and curves of smooth terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, stats

from dlreg._design.smooths import Smooth
from dlreg._inference.fit import Fit
from dlreg._numerics.jets import Array


def positions(fit: Fit, smooth: Smooth) -> Array:
    """Find a smooth's coefficients among all."""
    return np.arange(len(fit.labels))[fit.slices[smooth.parameter]][smooth.columns]


def is_smooth(fit: Fit) -> Array:
    """Flag the coefficients of smooths, which mean nothing one by one."""
    flags = np.zeros(len(fit.labels), dtype=bool)
    for smooth in fit.design.smooths:
        flags[positions(fit, smooth)] = True
    return flags


def edf(fit: Fit) -> pd.Series:
    """Give each smooth's effective degrees of freedom."""
    smooths, smoothing = fit.design.smooths, fit.estimate.smoothing
    values = [smoothing.edf[positions(fit, s)].sum() for s in smooths] if smoothing else []
    return pd.Series(values, [smooth.name for smooth in smooths], dtype=float, name="edf")


def penalty_information(fit: Fit) -> Array | float:
    """Give the penalty's share of the whitened information, which is the identity in all.

    Added to a sandwich's meat, it allows for the bias of smoothing, as the default covariance does.
    """
    if fit.estimate.smoothing is None:
        return 0.0
    factor = fit.estimate.cov_factor
    return (factor.T * fit.estimate.smoothing.penalty) @ factor


def curve(fit: Fit, smooth: Smooth, x: Array) -> tuple[Array, Array]:
    """Give a smooth's values, and their standard errors."""
    own, columns = positions(fit, smooth), smooth.at(x)
    variances = np.einsum("ij,jk,ik->i", columns, fit.cov_params[np.ix_(own, own)], columns)
    return columns @ fit.estimate.params[own], np.sqrt(variances)


@np.errstate(all="ignore")
def test(fit: Fit, smooths: Sequence[Smooth]) -> tuple[float, float, float]:
    """Test that some smooths are zero, by Wood (2013). Gives the statistic, df and p-value.

    It is Wald's statistic of the curve at the data, under a covariance cut down to the rank r =
    trace(2 F - F^2), where F takes the unpenalised coefficients to the penalised. A fraction of r
    is handled so that the statistic has the mean and variance of a chi-square on r df.
    """
    estimate, smoothing = fit.estimate, fit.estimate.smoothing
    assert smoothing is not None
    own = np.concatenate([positions(fit, smooth) for smooth in smooths])
    covariance = fit.cov_params[np.ix_(own, own)]
    if not np.isfinite(covariance).all():
        return np.nan, np.nan, np.nan
    roots = np.sqrt(smoothing.penalty)[:, None] * estimate.cov_factor
    rank = max(len(own) - float(((roots[own] @ roots.T) ** 2).sum()), 1.0)
    grams = dict(zip((s.name for s in fit.design.smooths), smoothing.grams, strict=True))
    sizes, axes = np.linalg.eigh(linalg.block_diag(*(grams[smooth.name] for smooth in smooths)))
    root = (axes * np.sqrt(sizes.clip(0))).T
    variances, axes = np.linalg.eigh(root @ covariance @ root.T)
    z = ((estimate.params[own] @ root.T @ axes) / np.sqrt(variances))[::-1]
    whole, fraction = int(rank), rank % 1
    statistic = cross = 0.0
    if fraction > 1e-6 and whole < len(z):
        statistic = fraction * z[whole] ** 2
        cross = np.sqrt(2 * fraction * (1 - fraction)) * z[whole] * z[whole - 1]
    statistic += z[:whole] @ z[:whole]
    # The sign of the cross term is arbitrary, so the two p-values are averaged.
    both = statistic + np.array([-cross, cross])
    if fit.covariance.use_t:
        return statistic / rank, rank, stats.f.sf(both / rank, rank, fit.df_inference).mean()
    return statistic, rank, stats.chi2.sf(both, rank).mean()


def table(fit: Fit) -> pd.DataFrame:
    """Give each smooth's degrees of freedom and test."""
    lines = [test(fit, [smooth]) for smooth in fit.design.smooths]
    name = "F" if fit.covariance.use_t else "chi2"
    frame = pd.DataFrame(lines, edf(fit).index, [name, "df", f"P>{name}"])
    return pd.concat([edf(fit), frame], axis=1)
