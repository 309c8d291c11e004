"""The covariance of a block of random effects, as the search moves it and as users read it.

Users read log standard deviations and the atanh of correlations. The search moves a Cholesky factor
without any constraint, as lme4 does (Bates, Maechler, Bolker and Walker, 2015). The likelihood is
even in that factor's diagonal, so a variance of zero is an ordinary stationary point, which
Newton's method reaches in a few steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._numerics.jets import Array

# A standard deviation of zero and a correlation of 1 are reported as these, which are finite.
_LEAST_SD, _LARGEST_CORRELATION = np.exp(-20.0), np.tanh(14.0)
# The first guess of a standard deviation, in log time or on a shape's link scale.
_START = 0.5


def covariance_root(params: Array, width: int) -> Array:
    """Give R with covariance R R', from variance parameters. It is NaN if there is none."""
    correlation = np.eye(width)
    correlation[np.tril_indices(width, -1)] = np.tanh(params[width:])
    if not np.isfinite(correlation).all():
        return np.full_like(correlation, np.nan)
    values, vectors = np.linalg.eigh(correlation)
    spreads = np.sqrt(np.maximum(values, 0.0)) if values[0] > -1e-9 else np.nan
    return np.exp(params[:width, None]) * vectors * spreads


@dataclass(frozen=True, eq=False)
class VarianceCoordinates:
    """Effects are ``mix @ L`` times standard normals, for a lower triangular L of coordinates.

    `mix` makes the block's columns orthonormal, so their units and origins do not matter. If a
    standard deviation is `held`, its column comes first and L's first entry is not a coordinate.
    """

    parameter: str
    mix: Array
    held: tuple[int, float] | None

    @classmethod
    def of(cls, block: GroupedBlock) -> VarianceCoordinates:
        order = np.arange(block.width)
        matrix = block.matrix[:1] if block.matrix.strides[0] == 0 else block.matrix
        if block.held is not None:
            order = np.r_[block.held[0], np.delete(order, block.held[0])]
            mix = np.diag(1 / np.sqrt((matrix**2).mean(axis=0)))[:, order]
        else:
            mix = np.linalg.inv(np.linalg.qr(matrix / np.sqrt(len(matrix)), mode="r"))
        return cls(block.parameter, mix, block.held)

    @property
    def entries(self) -> list[tuple[int, int]]:
        """The row and column of L for each coordinate."""
        return [(i, j) for i in range(len(self.mix)) for j in range(i + 1)][self.held is not None :]

    @property
    def start(self) -> Array:
        return np.array([_START * (i == j) for i, j in self.entries])

    def factor(self, coordinates: Array) -> Array:
        """Give L."""
        lower = np.zeros_like(self.mix)
        if self.held is not None:
            lower[0, 0] = np.exp(self.held[1]) / self.mix[self.held[0], 0]
        for entry, value in zip(self.entries, coordinates, strict=True):
            lower[entry] = value
        return lower

    def coordinates_of(self, root: Array) -> Array:
        """Give the coordinates at which L L' is ``root @ root.T``."""
        if not np.isfinite(root).all():
            return np.full(len(self.entries), np.nan)
        lower = np.linalg.qr(root.T)[1].T
        lower = lower * np.where(lower.diagonal() < 0, -1.0, 1.0)
        return np.array([lower[entry] for entry in self.entries])

    def params(self, coordinates: Array, unit: float) -> tuple[Array, Array, Array]:
        """Give the variance parameters of `unit` times the effects.

        With them come their derivatives by the coordinates, and by the logarithm of `unit`.
        """
        root, below = self.mix @ self.factor(coordinates), np.tril_indices(len(self.mix), -1)
        sds = np.maximum(np.linalg.norm(root, axis=1), _LEAST_SD * np.abs(self.mix).max(axis=1))
        scale = np.outer(sds, sds)
        correlations = np.clip(root @ root.T / scale, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        values = np.r_[np.log(sds * abs(unit)), np.arctanh(correlations[below])]
        slopes = np.empty((len(values), len(coordinates)))
        for k, (i, j) in enumerate(self.entries):
            half = np.outer(self.mix[:, i], root[:, j]) / scale
            of_sds = half.diagonal()
            change = half + half.T - correlations * (of_sds[:, None] + of_sds)
            slopes[:, k] = np.r_[of_sds, (change / (1 - correlations**2))[below]]
        free = np.delete(np.arange(len(values)), [] if self.held is None else self.held[0])
        return values[free], slopes[free], 1.0 * (free < len(sds))

    def point(self, params: Array, unit: float) -> Array:
        """Invert `params`."""
        params = params if self.held is None else np.insert(params, *self.held)
        root = covariance_root(params, len(self.mix)) / abs(unit)
        return self.coordinates_of(np.linalg.solve(self.mix, root))
