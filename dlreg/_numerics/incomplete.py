"""Both log tails of the gamma and the beta, with derivatives in every argument.

The arguments are the offset and the log shapes of `dlreg._numerics.densities`. One tail is
computed, a tail that is not near 1 unless its logarithm keeps all its digits, and the other is its
complement. The cost of an element is bounded, whatever its shapes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from dlreg._numerics.densities import (
    beta_deviance,
    beta_log_height,
    gamma_deviance,
    gamma_log_height,
    log_factorial,
)
from dlreg._numerics.jets import RULES, Array, Jet, Number, compose_many, order_of, value_of, where
from dlreg._numerics.quadrature import column_sums, log_tail_integral, pairs_of
from dlreg._numerics.scales import capped, log1mexp

# Elements in one pass, so that their nodes stay in the cache.
_BLOCK = 768
# Where scipy's functions keep about 13 digits in every supported version.
_SCIPY_SHAPES = (0.05, 300.0)
# By order of derivative, since a curvature made from a far tail's value cancels.
_SCIPY_LEAST_TAIL = (1e-100, 1e-100, 1e-12)
# Up to this x, scipy's upper gamma tail is ten times slower than its lower.
_SCIPY_SLOW_UP_TO = 1.1
# The gamma's power series serves up to this x.
_SERIES_UP_TO = 2.5
_TERMS = np.arange(1.0, 27.0)
# Distances from a knee of the beta's log density, which plunges on one side and straightens out
# on the other.
_KNEE_CUTS = np.array([-4.5, 2.0, 10.0, 36.0])[:, None]


class _Tail:
    """One log tail of each element and its partials, flat, as several methods fill them in."""

    def __init__(self, offset: Number, *log_shapes: Number) -> None:
        self.args = offset, *log_shapes
        self.order = order_of(*self.args)
        self.live = [i for i, x in enumerate(self.args) if type(x) is Jet]
        self.pairs = pairs_of(self.live, self.order)
        self.shape = np.broadcast_shapes(*(np.shape(value_of(x)) for x in self.args))
        self.offset = self.flat(offset)
        self.shapes = [self.flat(np.exp(value_of(x))) for x in log_shapes]
        self.side = np.where(self.offset > 0, 1.0, -1.0)
        self.parts = np.full((1 + len(self.live) + len(self.pairs), self.offset.size), np.nan)
        self.pending = np.isfinite(self.offset + sum(self.shapes))

    def flat(self, x: Number) -> Array:
        return np.broadcast_to(np.asarray(value_of(x), dtype=float), self.shape).ravel()

    def fill(self, chosen: Array, method: Callable[[Array], Sequence[Array]]) -> None:
        index = np.flatnonzero(chosen)
        for first in range(0, len(index), _BLOCK):
            block = index[first : first + _BLOCK]
            self.parts[:, block] = method(block)
        self.pending[index] = False

    def try_scipy(self, tail: Callable[..., Array], deviance: Any, height: Number) -> None:
        """Fill in the ordinary elements, if no derivative in a shape is needed."""
        if any(self.live):
            return
        ordinary = self.pending & (np.abs(self.offset) < 600)
        for shape in self.shapes:
            ordinary &= (shape >= _SCIPY_SHAPES[0]) & (shape <= _SCIPY_SHAPES[1])
        index = np.flatnonzero(ordinary)
        offset, shapes = self.offset[index], [shape[index] for shape in self.shapes]
        probability = tail(offset, self.side[index] > 0, *shapes)
        parts = [np.log(probability)]
        if self.order:
            drop, slopes, _ = deviance(1, offset, *shapes)
            slope = -self.side[index] * np.exp(self.flat(height)[index] - drop) / probability
            parts += [slope, -slope * (slopes[0] + slope)][: self.order]
        self.parts[:, index] = parts
        self.pending[index] = ~(probability > _SCIPY_LEAST_TAIL[self.order])

    def integrate(self, chosen: Array, deviance: Any, cuts: Any = None) -> None:
        """Fill in log tails that still lack the log height of the density."""

        def method(block: Array) -> Sequence[Array]:
            shapes, side = [shape[block] for shape in self.shapes], self.side[block]
            where_to_cut = None if cuts is None else cuts(side, *shapes)
            return log_tail_integral(
                deviance, self.offset[block], shapes, side, self.live, self.order, where_to_cut
            )

        self.fill(chosen, method)

    def both(self, *terms: tuple[Array, Number]) -> tuple[Number, Number]:
        """Give the lower and upper log tails, after adding each term where its mask holds."""
        value, *partials = self.parts.reshape(len(self.parts), *self.shape)
        slopes: list[Any] = [None] * len(self.args)
        for i in self.live:
            slopes[i] = partials.pop(0)
        tail = compose_many(value, self.args, slopes, dict(zip(self.pairs, partials, strict=True)))
        for mask, term in terms:
            if mask.any():
                tail = tail + term * mask.reshape(self.shape)
        other = log1mexp(tail)
        endless = np.isinf(self.offset).reshape(self.shape)
        if endless.any():
            tail, other = where(endless, -np.inf, tail), where(endless, 0.0, other)
        upper = self.side.reshape(self.shape) > 0
        return where(upper, other, tail), where(upper, tail, other)


def _scipy_gamma(offset: Array, upper: Array, a: Array) -> Array:
    x = a * np.exp(offset)
    tail = np.empty_like(x)
    tail[upper] = special.gammaincc(a[upper], x[upper])
    tail[~upper] = special.gammainc(a[~upper], x[~upper])
    return tail


def _gamma_series(tail: _Tail, block: Array) -> list[Array]:
    """Give log(P Gamma(1 + a)) and its partials. All are of the order of a when that is small."""
    a, n = tail.shapes[0][block], _TERMS[:, None]
    log_x = tail.offset[block] + np.log(a)
    share = a / (a + n)
    terms = np.cumprod(np.exp(log_x) / -n, axis=0) * share
    rest = column_sums(terms)
    lead = a * log_x
    value = lead + np.log1p(rest)
    if not tail.order:
        return [value]
    # With the offset held, x grows with a: so a term's log grows by n, and by 1 - share.
    growth = (n + 1) - share
    total, grown = 1 + rest, terms * growth
    by_offset, by_shape = _TERMS @ terms / total, grown.sum(axis=0) / total
    slopes = a + by_offset, lead + a + by_shape
    curvatures = {}
    if tail.order == 2:
        twice = (grown * growth - terms * share * (1 - share)).sum(axis=0)
        curvatures = {
            (0, 0): _TERMS**2 @ terms / total - by_offset**2,
            (0, 1): a + _TERMS @ grown / total - by_offset * by_shape,
            (1, 1): lead + 2 * a + twice / total - by_shape**2,
        }
    return [value, *(slopes[i] for i in tail.live), *(curvatures[ij] for ij in tail.pairs)]


def gamma_log_tails(offset: Number, log_a: Number) -> tuple[Number, Number]:
    """Give log P(a, x) and log Q(a, x), at x = a e^offset."""
    offset = capped(offset)
    overflows = value_of(offset) + np.maximum(value_of(log_a), 0.0) > 705
    if np.any(overflows):
        offset = where(overflows, np.inf, offset)
    tail, height = _Tail(offset, log_a), gamma_log_height(log_a)
    x = tail.shapes[0] * np.exp(tail.offset)
    tail.side[x <= _SCIPY_SLOW_UP_TO] = -1.0
    tail.try_scipy(_scipy_gamma, gamma_deviance, height)
    early = tail.pending & (x <= _SERIES_UP_TO)
    tail.side[early] = -1.0
    tail.fill(early, lambda block: _gamma_series(tail, block))
    late = tail.pending.copy()
    tail.integrate(late, gamma_deviance)
    return tail.both((early, -log_factorial(log_a) if early.any() else 0.0), (late, height))


def _scipy_beta(offset: Array, upper: Array, a: Array, b: Array) -> Array:
    first, second = np.where(upper, b, a), np.where(upper, a, b)
    odds = first * np.exp(-np.abs(offset))
    return special.betainc(first, second, odds / (odds + second))


def _beta_cuts(side: Array, a: Array, b: Array) -> Array:
    """Give offsets around the knees, the two logits at which the curvature is near 1."""
    outward = np.maximum(np.log1p(a + b) + _KNEE_CUTS, 0.0)
    return side * np.vstack([-outward[::-1], outward]) - np.log(a / b)


def beta_log_tails(offset: Number, log_a: Number, log_b: Number) -> tuple[Number, Number]:
    """Give log I_x(a, b) and the log of its complement, at x / (1 - x) = e^offset a / b."""
    tail, height = _Tail(offset, log_a, log_b), beta_log_height(log_a, log_b)
    tail.try_scipy(_scipy_beta, beta_deviance, height)
    rest = tail.pending.copy()
    tail.integrate(rest, beta_deviance, _beta_cuts)
    # Under a small shape nearly all the mass lies on one side of the mode.
    lopsided = rest & (tail.parts[0] + tail.flat(height) > -0.1)
    tail.side[lopsided] *= -1
    tail.integrate(lopsided, beta_deviance, _beta_cuts)
    return tail.both((rest, height))


def _gamma_rule(side: int) -> Callable[..., Number]:
    def rule(a: Number, x: Number) -> Number:
        log_a = np.log(a)
        return np.exp(gamma_log_tails(np.log(x) - log_a, log_a)[side])

    return rule


def _beta_rule(side: int) -> Callable[..., Number]:
    def rule(a: Number, b: Number, x: Number) -> Number:
        log_a, log_b = np.log(a), np.log(b)
        return np.exp(beta_log_tails(special.logit(x) - log_a + log_b, log_a, log_b)[side])

    return rule


RULES[special.gammainc], RULES[special.gammaincc] = _gamma_rule(0), _gamma_rule(1)
RULES[special.betainc] = _beta_rule(0)
if hasattr(special, "betaincc"):
    RULES[special.betaincc] = _beta_rule(1)
