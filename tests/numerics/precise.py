"""Values and derivatives in high precision, to hold jets against."""

import itertools

import mpmath as mp
import numpy as np

from dlreg._numerics.jets import variable


def exact_parts(function, point, digits=80):
    """Give the value, the gradient and the Hessian's upper triangle, as one list."""
    with mp.workdps(digits):
        h, size = mp.mpf(10) ** -(digits // 4), len(point)

        def at(sign, *moved):
            return function(*(mp.mpf(x) + sign * h * (i in moved) for i, x in enumerate(point)))

        value = at(0)
        ups, downs = ([at(sign, i) for i in range(size)] for sign in (1, -1))
        bends = [up + down - 2 * value for up, down in zip(ups, downs, strict=True)]
        parts = [value, *((up - down) / (2 * h) for up, down in zip(ups, downs, strict=True))]
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            if i == j:
                parts.append(bends[i] / h**2)
            else:
                both = at(1, i, j) + at(-1, i, j) - 2 * value
                parts.append((both - bends[i] - bends[j]) / (2 * h**2))
        return np.array([float(part) for part in parts])


def parts_of(jet, size):
    """List a jet's parts in the order of `exact_parts`."""
    pairs = itertools.combinations_with_replacement(range(size), 2)
    parts = [jet.value, *(jet.grad.get(i, 0.0) for i in range(size))]
    return np.array(np.broadcast_arrays(*parts, *(jet.hess.get(ij, 0.0) for ij in pairs)))


def jet_parts(function, point):
    """Give the parts of a function of variables at a point."""
    jets = [variable(np.asarray(x, dtype=float)[()], i) for i, x in enumerate(point)]
    with np.errstate(all="ignore"):
        return parts_of(function(*jets), len(point))


def assert_close(actual, expected, tolerance, floor=1.0):
    """Compare relative to the expected size, or to `floor` where that is larger."""
    error = np.abs(actual - expected) / np.maximum(floor, np.abs(expected))
    assert np.all(error <= tolerance), f"{actual} is not {expected}: errors {error}"


def _fraction(numerator, denominator=lambda n: 1):
    """Give 1 / (d(0) + n(1) / (d(1) + n(2) / ...))."""
    total = c = mp.mpf(denominator(0))
    d, settled = 0, 0
    for n in itertools.count(1):
        top, bottom = numerator(n), denominator(n)
        c, d = bottom + top / c, 1 / (bottom + top * d)
        total *= c * d
        settled = settled + 1 if abs(c * d - 1) < 1e5 * mp.eps else 0
        if settled == 2:
            return 1 / total


def _with_complement(log_tail):
    return log_tail, mp.log1p(-mp.exp(log_tail))


def gamma_log_tails(a, x):
    """Give log P and log Q by continued fractions, which unlike mpmath's own take huge shapes."""
    lead = a * mp.log(x) - x - mp.loggamma(a)
    if x < a + 30:
        rest = _fraction(lambda n: -(a + n // 2) * x if n % 2 else n // 2 * x, lambda n: a + n)
        return _with_complement(lead + mp.log(rest))
    rest = _fraction(lambda n: n * (a - n), lambda n: x + 2 * n + 1 - a)
    return _with_complement(lead + mp.log(rest))[::-1]


def beta_log_tails(a, b, odds):
    """Give log I_x(a, b) and the log of its complement, at x / (1 - x) = odds."""
    if odds > (a + 1) / (b + 1):
        return _beta_lower(b, a, 1 / odds)[::-1]
    return _beta_lower(a, b, odds)


def _beta_lower(a, b, odds):
    x = odds / (1 + odds)

    def numerator(n):
        m = n // 2
        return x * (-(a + m) * (a + b + m) if n % 2 else m * (b - m)) / ((a + n - 1) * (a + n))

    lead = a * mp.log(odds) - (a + b) * mp.log1p(odds)
    lead += mp.loggamma(a + b) - mp.loggamma(a + 1) - mp.loggamma(b)
    return _with_complement(lead + mp.log(_fraction(numerator)))
