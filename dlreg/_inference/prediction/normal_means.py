"""Expectations over a standard normal variable, for many integrands at once, on the log scale.

Most integrands are smooth, and Gauss-Hermite rules of growing size soon agree. One that is nearly
a step or a spike, as is a probability of a large count, gets adaptive Clenshaw-Curtis panels. The
nodes are chosen from values alone, and derivatives are then integrated on the same nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, hermite_e

from dlreg._distribution.blocks import (
    Operand,
    common_shape,
    flattened,
    is_missing,
    numbers_in,
    taken,
)
from dlreg._numerics.jets import Array, Jet, Number, linear, order_of, value_of, where
from dlreg.families._law import Law

# Even and odd sizes alternate, because two even rules would agree on any step near zero.
_HERMITE_SIZES = (12, 21, 44)
_PANEL_SIZE = 17
# The error allowed in the coarser of two rules, as a share of the integral. The finer is used.
_TOLERANCE = 1e-8
# The logarithm of a share of the integral that rounding would lose.
_LOG_NEGLIGIBLE = -38.0
_FIRST_EDGES = np.array([-9.0, -3.0, 0.0, 3.0, 9.0])
# Panels reach no farther than this, and are halved no more often.
_FARTHEST, _MAX_HALVINGS = 2000.0, 45
# More panels than this in one element mean that its integrand is noisy.
_MAX_PANELS = 64
_ELEMENTS_AT_ONCE = 4096

# Gives the log integrand at values of the variable, each for the element that is its owner.
_Integrand = Callable[[Array, Array], Array]


class _Nodes(NamedTuple):
    """Nodes, their elements, their log weights, and the log integrand there. All are flat."""

    u: Array
    owner: Array
    log_weight: Array
    log_value: Array

    @classmethod
    def of(cls, *fields: Any, kept: Any) -> _Nodes:
        """Keep some columns of fields that broadcast to nodes by elements, or by panels."""
        return cls(*(field[:, kept].ravel() for field in np.broadcast_arrays(*fields)))


@np.errstate(all="ignore")
def log_normal_mean(
    function: Callable[..., Number], operands: Sequence[Operand], is_constant: Any = False
) -> Number:
    """Give log E exp(function(U, *operands)), for a standard normal U.

    The operands are laws, arrays or jets, which broadcast. An element with a NaN operand gives
    NaN, and a NaN from the function counts as zero. Where the function `is_constant` in U, it is
    evaluated once.
    """
    shape = common_shape(*operands)
    flat, size = flattened(operands, shape), math.prod(shape)
    missing, constant = (
        np.broadcast_to(x, shape).ravel() for x in (is_missing(*operands), is_constant)
    )
    order, present = order_of(*numbers_in(operands)), np.flatnonzero(~missing)
    result: Any = np.full(size, np.nan)
    result = Jet(result, {}, {} if order == 2 else None) if order else result
    for start in range(0, len(present), _ELEMENTS_AT_ONCE):
        rows = present[start : start + _ELEMENTS_AT_ONCE]
        _store(result, rows, _block(function, taken(flat, rows), constant[rows], order))
    return linear(lambda part: part.reshape(shape), result)


def _store(result: Any, rows: Array, part: Number) -> None:
    value_of(result)[rows] = value_of(part)
    if type(part) is Jet:
        pairs: list[tuple[dict, dict]] = [(result.grad, part.grad), (result.hess, part.hess or {})]
        for stored, new in pairs:
            for key, values in new.items():
                if key not in stored:
                    stored[key] = np.zeros(result.shape)
                stored[key][rows] = values


def _block(
    function: Callable[..., Number], operands: list[Operand], is_constant: Array, order: int
) -> Number:
    plain, count = (
        [x.plain() if isinstance(x, Law) else value_of(x) for x in operands],
        len(is_constant),
    )

    def integrand(u: Array, owner: Array) -> Array:
        u, owner = np.broadcast_arrays(u, owner)
        values = np.broadcast_to(function(u.ravel(), *taken(plain, owner.ravel())), u.size)
        return np.where(np.isnan(values), -np.inf, values).reshape(u.shape)

    nodes = _chosen_nodes(integrand, is_constant)
    total = _log_sums(nodes.log_weight + nodes.log_value, nodes.owner, count)
    used = nodes.log_weight + nodes.log_value - total[nodes.owner] > _LOG_NEGLIGIBLE
    if not order or not used.any():
        return total
    owner = nodes.owner[used]
    terms = function(nodes.u[used], *taken(operands, owner))
    # The values are known already, and two evaluations of a huge logarithm may round apart.
    shares = np.exp(nodes.log_weight + nodes.log_value - total[nodes.owner])[used]
    terms = np.exp(terms - value_of(terms)) * shares
    sums = linear(lambda part: np.bincount(owner, part, count), terms)
    return where(np.isfinite(total), np.log(sums) - np.log(value_of(sums)) + total, total)


def _log_sums(terms: Array, owner: Array, count: int) -> Array:
    """Give the logarithm of each element's sum of exp(terms)."""
    top = np.full(count, -np.inf)
    np.maximum.at(top, owner, terms)
    top = np.where(np.isfinite(top), top, 0.0)
    return top + np.log(np.bincount(owner, np.exp(terms - top[owner]), count))


@cache
def _hermite_rule(size: int) -> tuple[Array, Array]:
    nodes, weights = hermite_e.hermegauss(size)
    return nodes[:, None], np.log(weights / weights.sum())[:, None]


@cache
def _panel_rule(size: int) -> tuple[Array, Array]:
    """Give the Clenshaw-Curtis rule on [0, 1], whose nodes include those of the rule before."""
    nodes, degrees = -np.cos(np.linspace(0.0, np.pi, size)), np.arange(size)
    integrals = np.zeros(size)
    integrals[::2] = 1 / (1 - degrees[::2] ** 2)
    return 0.5 * (nodes[:, None] + 1), np.linalg.solve(
        chebyshev.chebvander(nodes, size - 1).T, integrals
    )


def _allowed(log_total: Array) -> Array:
    """Give the tolerance, which cannot be less than the rounding of a huge logarithm."""
    return _TOLERANCE + 1e-13 * np.where(np.isfinite(log_total), np.abs(log_total), 0.0)


def _chosen_nodes(integrand: _Integrand, is_constant: Array) -> _Nodes:
    chosen, zero = [], np.zeros((1, 1))
    if len(rows := np.flatnonzero(is_constant)):
        chosen.append(_Nodes.of(zero, rows, zero, integrand(zero, rows), kept=slice(None)))
    rows = np.flatnonzero(~is_constant)
    earlier = np.full(len(rows), np.nan)
    for u, log_weight in map(_hermite_rule, _HERMITE_SIZES):
        if len(rows):
            values = integrand(u, rows)
            top = (values + log_weight).max(axis=0)
            top = np.where(np.isfinite(top), top, 0.0)
            total = top + np.log(np.exp(values + log_weight - top).sum(axis=0))
            agree = (total == earlier) | (np.abs(total - earlier) < _allowed(total))
            chosen.append(_Nodes.of(u, rows, log_weight, values, kept=agree))
            rows, earlier = rows[~agree], total[~agree]
    if len(rows):
        chosen += _panels(integrand, rows, len(is_constant))
    return _Nodes(*map(np.concatenate, zip(*chosen, strict=True)))


def _panels(integrand: _Integrand, rows: Array, count: int) -> list[_Nodes]:
    """Halve the panels whose error matters, and add outer ones while the integrand does.

    A spike cannot hide between the nodes. On the log scale the node nearest to it still dominates
    the estimate, so its panel is halved, and neighbouring panels share their ends.
    """
    (places, fine), coarse = _panel_rule(_PANEL_SIZE), _panel_rule(_PANEL_SIZE // 2 + 1)[1]
    owner = np.repeat(rows, len(_FIRST_EDGES) - 1)
    start, end = np.tile(_FIRST_EDGES[:-1], len(rows)), np.tile(_FIRST_EDGES[1:], len(rows))
    outer = np.where(start == _FIRST_EDGES[0], -1, end == _FIRST_EDGES[-1])
    settled, chosen = np.full(count, -np.inf), []
    for halvings in range(_MAX_HALVINGS + 1):
        u = start + (end - start) * places
        values, log_density = integrand(u, owner), -0.5 * (u * u + np.log(2 * np.pi))
        heights = values + log_density
        top = heights.max(axis=0)
        top = np.where(np.isfinite(top), top, 0.0)
        terms, log_unit = np.exp(heights - top), top + np.log(end - start)
        sums = fine @ terms
        log_sums = log_unit + np.log(sums)
        total = np.logaddexp(settled, _log_sums(log_sums, owner, count))[owner]
        errors = np.exp(log_unit + np.log(np.abs(sums - coarse @ terms[::2])) - total)
        has_room = (np.bincount(owner)[owner] <= _MAX_PANELS) & (halvings < _MAX_HALVINGS)
        rough = (errors > _allowed(total)) & has_room
        log_weight = log_density + np.log(fine[:, None] * (end - start))
        chosen.append(_Nodes.of(u, owner, log_weight, values, kept=~rough))
        settled = np.logaddexp(settled, _log_sums(log_sums[~rough], owner[~rough], count))

        edge, height = np.where(outer < 0, [start, heights[0]], [end, heights[-1]])
        grows = (outer != 0) & (height - total > _LOG_NEGLIGIBLE) & (np.abs(edge) < _FARTHEST)
        middle, edge = 0.5 * (start + end)[rough], edge[grows]
        start = np.r_[start[rough], middle, np.minimum(edge, 2 * edge)]
        end = np.r_[middle, end[rough], np.maximum(edge, 2 * edge)]
        owner = np.r_[owner[rough], owner[rough], owner[grows]]
        outer = np.r_[np.zeros(2 * len(middle), dtype=int), outer[grows]]
        if not len(owner):
            break
    return chosen
