import itertools

import mpmath as mp
import numpy as np
import pytest

from dlreg._numerics import scales
from dlreg._numerics.scales import Scale
from tests.numerics.precise import assert_close, exact_parts, jet_parts

POINTS = (-1e6, -700.0, -41.0, -39.0, -12.0, -0.4, 0.0, 1.5, 3.6, 3.8, 7.0, 30.0, 200.0)


def log1mexp(x):
    if x < -1e7:
        return mp.mpf(0)
    return mp.log(-mp.expm1(x)) if x > -1 else mp.log1p(-mp.exp(x))


def log_tails(z, scale):
    if scale is Scale.LOGIT:
        return -mp.log1p(mp.exp(-z)), -mp.log1p(mp.exp(z))
    tails = log1mexp(-mp.exp(z)), -mp.exp(z)
    return tails if scale is Scale.CLOGLOG else tails[::-1]


def converted(z, source, target):
    below, above = log_tails(z, source)
    if target is Scale.LOGIT:
        return below - above
    own, other = (above, below) if target is Scale.CLOGLOG else (below, above)
    return mp.log(-own) if own else other


def between(low, high, scale):
    # V falls with F, so on it an interval has the probability that it has on U.
    scale = Scale.CLOGLOG if scale is Scale.LOGLOG else scale
    start, end = log_tails(low, scale), log_tails(high, scale)
    larger, smaller = (start[1], end[1]) if low > 0 else (end[0], start[0])
    return larger + log1mexp(smaller - larger)


def check(function, exact, point, tolerance=1e-12):
    expected = exact_parts(exact, point)
    assert_close(jet_parts(function, point), expected, tolerance)
    assert_close(function(*map(np.float64, point)), expected[0], tolerance)


@pytest.mark.parametrize("source, target", list(itertools.product(Scale, Scale)))
def test_conversions(source, target):
    for z in POINTS:
        check(
            lambda x: scales.convert(x, source, target), lambda x: converted(x, source, target), [z]
        )


@pytest.mark.parametrize("scale, side", list(itertools.product(Scale, (0, 1))))
def test_log_tails_keep_their_relative_accuracy(scale, side):
    function = (scales.log_cdf, scales.log_survival)[side]
    for z in POINTS:
        check(lambda x: function(x, scale), lambda x: log_tails(x, scale)[side], [z])
        expected = float(log_tails(mp.mpf(z), scale)[side])
        assert_close(function(np.float64(z), scale), expected, 1e-13, floor=1e-300)


def test_softplus_and_log1mexp():
    for x in POINTS:
        check(scales.softplus, lambda x: mp.log1p(mp.exp(x)), [x])
    for x in (-1e6, -50.0, -0.7, -1e-12):
        check(scales.log1mexp, log1mexp, [x])
    assert scales.log1mexp(np.array([0.0, -np.inf])).tolist() == [-np.inf, 0]
    assert_close(scales.log1mexp(np.float64(-1e-310)), np.log(1e-310), 1e-15)


@pytest.mark.parametrize("scale, width", list(itertools.product(Scale, (0.01, 3.0))))
def test_intervals(scale, width):
    for low in POINTS:
        check(
            lambda a, b: scales.log_between(a, b, scale, None, None),
            lambda a, b: between(a, b, scale),
            [low, low + width],
            1e-10,
        )


@pytest.mark.parametrize("scale", [Scale.CLOGLOG, Scale.LOGIT])
def test_intervals_with_an_open_end(scale):
    for z in POINTS:
        for side, ends in enumerate([(np.float64(1), None), (None, np.float64(1))]):
            check(
                lambda x, ends=ends: scales.log_between(x, x, scale, *ends),
                lambda x, side=side: log_tails(x, scale)[side],
                [z],
            )


@pytest.mark.parametrize("scale", Scale)
def test_narrow_intervals(scale):
    for low in POINTS[1:-1]:
        check(
            lambda a, log_width: scales.log_across(a, np.exp(log_width), scale),
            lambda a, log_width: between(a, a + mp.exp(log_width), scale),
            [low, -27.0],
        )


def test_a_jet_is_flat_where_its_exponential_would_overflow():
    assert jet_parts(scales.capped, [[1.0, 900.0]]).tolist() == [[1, 250], [1, 0], [0, 0]]
    assert scales.capped(900.0) == 900
