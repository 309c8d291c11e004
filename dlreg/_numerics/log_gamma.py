"""The standardised log-gamma variable W of Prentice (1974), Biometrika 61, 539-544.

With G a gamma variable of shape 1 / Q^2, W is log(Q^2 G) / Q. It is the standard normal at Q = 0,
and changes sign with Q. Probabilities are log odds, log(P(W < w) / P(W >= w)).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from dlreg._numerics.densities import Partials, stirling_series
from dlreg._numerics.gamma_quantiles import gamma_log_odds
from dlreg._numerics.jets import (
    Array,
    Jet,
    Layout,
    Number,
    Result,
    compose,
    compose_many,
    gathered,
    linear,
    order_of,
    primitive,
    replaced,
    value_of,
)
from dlreg._numerics.quadrature import log_tail_integral
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import log1mexp, softplus

_ROOT_HALF, _LOG_ROOT_TWO_PI = np.sqrt(0.5), 0.5 * np.log(2 * np.pi)
# Through the gamma's arguments, a second derivative in Q is a difference of terms of order 1 / Q^2.
# So where both |Q| and |Q w| are below these, W's own density is integrated.
_SMALL_Q, _SMALL_OFFSET = 0.1, 1.0
# The series of (e^x - 1 - x - x^2 / 2 - x^3 / 6) / x^4, long enough for |x| < 2.5.
_REMAINDER_TAYLOR = 1 / special.factorial(np.arange(4, 25))
# Elements in one pass, so that their nodes stay in the cache.
_BLOCK = 768


def _normal_log_odds(w: Any, differentiate: bool) -> Any:
    size = np.abs(w)
    scaled_tail = special.erfcx(_ROOT_HALF * size)
    log_tail = np.log(0.5 * scaled_tail) - 0.5 * size * size
    tail = np.exp(log_tail)
    rest = 1 - tail
    value = np.copysign(np.log(rest) - log_tail, w)
    if not differentiate:
        return value
    hazard = np.sqrt(2 / np.pi) / scaled_tail
    slope = hazard / rest
    # The hazard less |w| cancels far out, where it is 1 / (|w| + 2 / |w|).
    excess = hazard - size
    if np.fmax.reduce(size, axis=None, initial=0.0) > 300:
        excess = np.where(size > 300, 1 / (size + 2 / size), excess)
    return value, slope, np.sign(w) * slope * (excess - slope * tail)


normal_log_odds = primitive(_normal_log_odds)


def normal_quantile(log_odds: Number) -> Result:
    """Invert `normal_log_odds`."""
    plain = value_of(log_odds)
    root = np.copysign(special.ndtri_exp(-softplus(np.abs(plain))), plain)
    if type(log_odds) is not Jet:
        return root
    _, slope, curvature = _normal_log_odds(root, True)
    return compose(log_odds, root, 1 / slope, -curvature / slope**3)


def _deviance(order: int, w: Any, q: Any) -> Partials:
    """Give (e^(Q w) - 1 - Q w) / Q^2, by which the log density lies below its height."""
    x, square = q * w, w * w
    # r_k is the sum of x^n / (n + k)!, so r_k = 1 / k! + x r_(k+1) and r_k' = r_k - k r_(k+1).
    r4 = polyval(x, _REMAINDER_TAYLOR)
    r3 = 1 / 6 + x * r4
    r2 = 0.5 + x * r3
    if order == 0:
        return square * r2, (), {}
    r1 = 1 + x * r2
    slopes = w * r1, square * w * (r2 - 2 * r3)
    if order == 1:
        return square * r2, slopes, {}
    curvatures = {
        (0, 0): 1 + x * r1,
        (0, 1): square * (r1 - r2),
        (1, 1): square * square * (r2 - 4 * r3 + 6 * r4),
    }
    return square * r2, slopes, curvatures


def _near_normal(w: Number, q: Number) -> Number:
    """Give the log odds by quadrature of the smaller tail. `w` is flat, and `q` flat or scalar."""
    args = w, q
    start: Array = value_of(w)
    shape, side = np.broadcast_to(value_of(q), start.shape), np.where(start > 0, 1.0, -1.0)
    layout = Layout([i for i, x in enumerate(args) if type(x) is Jet], order_of(*args))
    live, blocks = layout.variables, [slice(i, i + _BLOCK) for i in range(0, len(start), _BLOCK)]
    value, *partials = np.hstack(
        [
            log_tail_integral(_deviance, start[b], [shape[b]], side[b], live, layout.order)
            for b in blocks
        ]
    )
    slopes = dict(zip(live, partials, strict=False))
    curvatures = dict(zip(layout.pairs, partials[len(live) :], strict=True))
    tail = compose_many(value, args, [slopes.get(0), slopes.get(1)], curvatures)
    tail = tail - (_LOG_ROOT_TWO_PI + stirling_series(q * q))
    return (log1mexp(tail) - tail) * side


def _by_gamma(w: Number, q: Number) -> Number:
    sign = np.sign(value_of(q))
    return gamma_log_odds(q * w, -2 * np.log(q * sign)) * sign


def log_gamma_log_odds(w: Number, q: Number) -> Result:
    """Give the log odds of W < w, with derivatives that are smooth through Q = 0."""
    plain, shape = value_of(w), value_of(q)
    near = np.asarray((np.abs(shape) < _SMALL_Q) & (np.abs(shape * plain) < _SMALL_OFFSET))
    if not near.any():
        return _by_gamma(w, q)
    flat = linear(lambda part: part[near], w, near.shape)
    result = replaced(0.0, near, _near_normal(flat, gathered(q, near)))
    if near.all():
        return result
    return replaced(result, ~near, _by_gamma(gathered(w, ~near), gathered(q, ~near)))


def rough_log_gamma_quantile(log_odds: Number, q: Number) -> Result:
    """Approximate a quantile smoothly, by that of a skew logistic.

    It tends to Q log F and Q log S as Q runs to inf and -inf, as the exact one does. The last term
    corrects the median at moderate Q.
    """
    root = np.sqrt(q * q + 1.5)
    lower, upper = (root + q) * softplus(-log_odds), (root - q) * softplus(log_odds)
    return 0.5 * (upper - lower) + 0.36 * q / (1 + q * q / 8)


def log_gamma_quantile(log_odds: Number, q: Number) -> Result:
    """Invert `log_gamma_log_odds`. The unknown is arcsinh w, since w can be of any size."""
    start = np.arcsinh(rough_log_gamma_quantile(value_of(log_odds), value_of(q)))
    root = invert(lambda x, q: log_gamma_log_odds(np.sinh(x), q), log_odds, [q], start=start)
    return np.sinh(root)
