import mpmath as mp
import numpy as np
import pytest
from scipy import special

from dlreg._numerics.gamma_quantiles import gamma_log_odds, gamma_offset, rough_gamma_offset
from dlreg._numerics.incomplete import beta_log_tails, gamma_log_tails
from dlreg._numerics.jets import variable
from tests.numerics import precise
from tests.numerics.precise import assert_close, exact_parts, jet_parts, parts_of


def exact_gamma(offset, log_a):
    return precise.gamma_log_tails(mp.exp(log_a), mp.exp(log_a + offset))


def exact_beta(offset, log_a, log_b):
    return precise.beta_log_tails(mp.exp(log_a), mp.exp(log_b), mp.exp(offset + log_a - log_b))


def test_the_reference_agrees_with_mpmath():
    with mp.workdps(40):
        a, b = mp.mpf(3.5), mp.mpf(0.25)
        for x in map(mp.mpf, (0.125, 50)):
            upper = mp.gammainc(a, x, regularized=True)
            assert abs(precise.gamma_log_tails(a, x)[1] - mp.log(upper)) < 1e-30
            lower = mp.betainc(a, b, 0, x / (1 + x), regularized=True)
            assert abs(precise.beta_log_tails(a, b, x)[0] - mp.log(lower)) < 1e-30


GAMMA = [
    *((d, -24.0) for d in (-1e11, -300.0, 20.0, 24.9, 25.0, 38.0)),
    *((d, -1.0) for d in (-1e6, 0.0, 1.9, 2.0, 15.0)),
    *((d, 1.0) for d in (-0.1, -0.05, 0.0, 0.05, 100.0)),
    *((d, 5.0) for d in (-50.0, -0.1, 0.01, 2.0)),
    *((d, 27.6) for d in (-40.0, -1e-3, -8e-6, 8e-6, 1e-3)),
]
BETA = [
    *((d, 0.0, -24.0) for d in (-1e6, -25.0, 0.0, 1e3, 1e12)),
    *((d, 1.0, 24.0) for d in (-30.0, -0.5, 0.5, 13.0)),
    *((d, 2.2, -2.2) for d in (-8.0, -0.44, 3.0, 40.0)),
    *((d, 27.6, 24.0) for d in (-1e-2, 5e-5)),
    *((d, 27.6, -1.0) for d in (-15.0, 0.1)),
    (1.6e5, 22.0, -24.0),
    (3.0, -20.0, -12.0),
    (-2.0, -20.0, -20.0),
    (0.3, 2.0, 1.0),
    (-200.0, 2.0, 1.0),
]


@pytest.mark.parametrize("point", GAMMA + BETA, ids=str)
def test_the_smaller_tail_and_its_derivatives(point):
    tails, exact = (
        (gamma_log_tails, exact_gamma) if len(point) == 2 else (beta_log_tails, exact_beta)
    )
    plain = tails(*map(np.float64, point))
    side = int(plain[1] < plain[0])
    expected = exact_parts(lambda *x: exact(*x)[side], point)
    assert_close(plain[side], expected[0], 1e-12)
    assert_close(plain[1 - side], np.log1p(-np.exp(expected[0])), 1e-10, floor=1e-300)
    assert_close(jet_parts(lambda *x: tails(*x)[side], point), expected, 1e-9)
    # With the shapes plain, the ordinary points take another route.
    in_offset = jet_parts(lambda d: tails(d, *point[1:])[side], point[:1])
    assert_close(in_offset, expected[[0, 1, len(point) + 1]], 1e-9)
    first_order = tails(*(variable(np.float64(x), i, 1) for i, x in enumerate(point)))[side]
    assert first_order.hess is None
    slopes = [first_order.grad[i] for i in range(len(point))]
    assert_close(np.array(slopes), expected[1 : len(point) + 1], 1e-9)


@pytest.mark.parametrize("tails, points", [(gamma_log_tails, GAMMA), (beta_log_tails, BETA)])
def test_arrays_give_what_their_elements_give(tails, points):
    columns = np.array(points).T
    alone = np.array([jet_parts(lambda *x: tails(*x)[1], point) for point in points]).T
    together = jet_parts(lambda *x: tails(*x)[1], [np.tile(columns[0], (90, 1)), *columns[1:]])
    assert_close(together, alone[:, None, :], 1e-10)


def test_the_ends_are_exact_and_flat():
    offset = variable(np.array([-np.inf, np.nan]), 0)
    for below, above in (gamma_log_tails(offset, 0.5), beta_log_tails(offset, 0.5, 1.0)):
        assert parts_of(below, 1)[:, 0].tolist() == [-np.inf, 0, 0]
        assert parts_of(above, 1)[:, 0].tolist() == [0, 0, 0]
        assert np.isnan(below.value[1]) and np.isnan(above.value[1])
    assert gamma_log_tails(np.inf, 0.5) == beta_log_tails(np.inf, 0.5, 1.0) == (0, -np.inf)
    assert gamma_log_tails(800.0, 0.5) == (0, -np.inf)


SCIPY = {
    "gammainc": (lambda a, x: mp.gammainc(a, 0, x, regularized=True), (2.5, 1.25)),
    "gammaincc": (lambda a, x: mp.gammainc(a, x, regularized=True), (0.7, 60.0)),
    "betainc": (lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True), (2.5, 0.7, 0.2)),
    "betaincc": (lambda a, b, x: mp.betainc(b, a, 0, 1 - x, regularized=True), (2.5, 7.5, 0.9)),
}


@pytest.mark.parametrize("name", [name for name in SCIPY if hasattr(special, name)])
def test_scipy_functions_take_jets(name):
    exact, point = SCIPY[name]
    assert_close(jet_parts(getattr(special, name), point), exact_parts(exact, point), 1e-11, 0.0)


def test_quantiles_invert_the_tails():
    log_odds = np.array([-1e6, -700.0, -30.0, -1.0, 0.0, 2.0, 30.0, 700.0, 1e6])[:, None]
    log_a = np.array([-24.0, -6.0, -1.0, 0.0, 1.5, 6.0, 27.0])
    assert_close(gamma_log_odds(gamma_offset(log_odds, log_a), log_a), log_odds, 1e-10)
    assert gamma_offset(np.array([-np.inf, np.inf]), 1.0).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("point", [(0.5, -8.0), (-3.0, 0.5), (40.0, -2.0), (1.0, 9.0)])
def test_quantiles_have_exact_derivatives(point):
    back = jet_parts(lambda z, log_a: gamma_log_odds(gamma_offset(z, log_a), log_a), point)
    assert_close(back, np.array([point[0], 1, 0, 0, 0, 0]), 1e-9)


def test_the_rough_median_is_near_the_median():
    log_a = np.linspace(-24, 27, 103)
    assert np.abs(gamma_log_odds(rough_gamma_offset(0.0, log_a), log_a)).max() < 0.01
