"""The tail of a log-concave density by quadrature, with conditional moments as its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from dlreg._numerics.densities import Partials
from dlreg._numerics.jets import Array

_NODES, _WEIGHTS = special.roots_sh_legendre(28)
# The integral ends where the log density has fallen by this much.
_DROP = 38.0
# Beyond this deviance its differences are noise, and the tail is exponential.
_STEEP = 1e10


def column_sums(terms: Array) -> Array:
    """Add the rows in order, so that a column rounds alike in any company, for exact quantiles."""
    if terms.shape[1] < 200:
        return terms.cumsum(axis=0)[-1]
    total = terms[0].copy()
    for row in terms[1:]:
        total += row
    return total


def pairs_of(live: Sequence[int], order: int) -> list[tuple[int, int]]:
    """List the second partials that are needed."""
    return [(i, j) for i in live for j in live if i <= j] if order == 2 else []


def log_tail_integral(
    deviance: Callable[..., Partials],
    start: Array,
    shapes: Sequence[Array],
    side: Array,
    live: Sequence[int],
    order: int,
    cuts: Array | None = None,
) -> list[Array]:
    """Integrate exp(-deviance) from `start` upward (`side` 1) or downward (-1), on flat arrays.

    Returns the log of the integral, its partials in the `live` arguments, and then those of
    `pairs_of`. The density must not rise much on the way. Each column of `cuts` has offsets, in
    the order of travel, that part stretches on which the density varies on different scales.
    """
    origin, slopes, curvatures = deviance(2, start, *shapes)
    length = _length(deviance, start, shapes, side, origin, side * slopes[0], curvatures[0, 0])
    owner: Any = slice(None)
    near, width = np.zeros_like(length), length
    if cuts is not None:
        edges = np.vstack([near, np.clip(side * (cuts - start), 0.0, length), length])
        widths = np.diff(edges, axis=0)
        panel, owner = np.nonzero(widths > 0)
        near, width = edges[panel, owner], widths[panel, owner]
    nodes = start[owner] + side[owner] * (near + width * _NODES[:, None])
    value, gradient, hessian = deviance(order, nodes, *(shape[owner] for shape in shapes))
    density = np.exp(np.clip(origin[owner] - value, -2 * _DROP, 1.0))

    def integrate(integrand: Array) -> Array:
        panels = width * column_sums(_WEIGHTS[:, None] * integrand)
        return panels if cuts is None else np.bincount(owner, panels, len(start))

    total = integrate(density)
    # Measured from the start, so that a covariance is no difference of two large numbers.
    changes = {i: gradient[i] - slopes[i][owner] for i in live}
    means = {i: integrate(density * changes[i]) / total for i in live}
    parts = [np.log(total) - origin, *(-slopes[i] - means[i] for i in live)]
    for i, j in pairs_of(live, order):
        moment = integrate(density * (changes[i] * changes[j] - hessian[i, j])) / total
        parts.append(moment - means[i] * means[j])
    return parts


def _length(
    deviance: Callable[..., Partials],
    start: Array,
    shapes: Sequence[Array],
    side: Array,
    origin: Array,
    slope: Array,
    curvature: Array,
) -> Array:
    """Give a distance over which the deviance rises by `_DROP` or a little more."""
    # The curvature grows at most exponentially, so this guess is never far too long.
    room = _DROP / curvature
    bent = np.where(curvature > 1e-300, np.log1p(room + np.sqrt(2 * room)), np.abs(start) + 4.0)
    length = np.minimum(_DROP / np.maximum(slope, 0.0), bent)
    for _ in range(2):
        # By convexity a Newton step never falls short.
        value, slopes, _ = deviance(1, start + side * length, *shapes)
        step = (origin + _DROP - value) / (side * slopes[0])
        length = np.where(origin < _STEEP, length + step, _DROP / slope)
    return length
