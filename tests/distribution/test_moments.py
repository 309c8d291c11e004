import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import dlreg
from dlreg._distribution import moments
from dlreg._distribution.order_statistics import OrderStatistic
from dlreg._numerics.jets import variable
from dlreg.families._wrappers import Hurdle, Inflated, PowerTailed, Truncated
from tests.distribution import cases
from tests.distribution.cases import working_law


def assert_moments(law, y, mass, rtol=1e-9):
    mean = mass @ y
    assert_allclose(moments.mean(law), mean, rtol=rtol)
    assert_allclose(moments.variance(law), mass @ (y - mean) ** 2, rtol=rtol)


@pytest.mark.parametrize("name", cases.LIGHT_TAILED)
def test_every_family_against_the_oracle(name):
    y, f, _ = cases.exact(name)
    d = cases.member(name)
    assert_moments(d._law, y, f)
    centred = (y - f @ y) / d.std()
    assert_allclose(d.stats("sk"), [f @ centred**3, f @ centred**4 - 3], rtol=1e-8, atol=1e-10)
    assert_allclose(d.moment([0, 0.5, 3]), [1, f @ y**0.5, f @ y**3], rtol=1e-9)
    assert_allclose(d.entropy(), special.entr(f).sum(), rtol=1e-9)


def test_geometric_from_tiny_to_huge():
    log_rate = np.log([600, 30, 1, 1e-3, 1e-7, 1e-12, 1e-40])
    mean = 1 / np.expm1(np.exp(log_rate))
    law = working_law("Geometric", p=log_rate)
    assert_allclose(moments.mean(law), mean, rtol=1e-9)
    assert_allclose(moments.variance(law), mean * (1 + mean), rtol=1e-9)


@pytest.mark.parametrize(("scale", "alpha"), [(1e6, 1e4), (1e10, 1e5), (1e12, 3), (1e20, 0.05)])
def test_large_counts_have_the_moments_of_their_lifetime(scale, alpha):
    law = working_law("DW", p=-alpha * np.log(scale), alpha=np.log(alpha))
    with mp.workdps(40):
        first, second = (mp.gamma(1 + r / mp.mpf(alpha)) * mp.mpf(scale) ** r for r in (1, 2))
        spread = float(second - first**2)
    assert_allclose(moments.mean(law), float(first) - 0.5, rtol=1e-10)
    assert_allclose(moments.variance(law), spread + 1 / 12, rtol=1e-8)


def frechet_sum(sigma, alpha, power):
    """Sum y^power P(Y >= y): some terms directly, and the rest as a series of zeta functions."""
    y = np.arange(1.0, 2000)
    head = np.sum(y**power * -np.expm1(-((y / sigma) ** -alpha)))
    k = np.arange(1, 12)
    rest = -((-(sigma**alpha)) ** k) / special.factorial(k) * special.zeta(alpha * k - power, 2000)
    return head + rest.sum()


@pytest.mark.parametrize("excess", [1e-5, 1e-3, 0.05, 0.5])
def test_power_tails_just_above_the_order(excess):
    mean = dlreg.DIW.dist(4, 1 + excess).mean()
    assert_allclose(mean, frechet_sum(4, 1 + excess, 0), rtol=1e-8)
    first, second = (frechet_sum(4, 2 + excess, power) for power in (0, 1))
    assert_allclose(dlreg.DIW.dist(4, 2 + excess).var(), 2 * second - first - first**2, rtol=1e-8)


@pytest.mark.parametrize("name", cases.POWER_TAILED)
def test_moments_from_the_tail_index_on_are_infinite(name):
    d = getattr(dlreg, name).dist(2.0, [0.5, 1, 2, 3, 4, 4.5])
    for order in (1, 2, 3, 4):
        endless = np.array([0.5, 1, 2, 3, 4, 4.5]) <= order
        assert (np.isposinf(d.moment(order)) == endless).all()
    assert np.isposinf(d.var()).tolist() == [True] * 3 + [False] * 3
    assert np.isposinf(d.stats("k")).tolist() == [False] * 3 + [True, True, False]


@pytest.mark.parametrize("a", [1, 2, 17, 1000, 2**30, 10**12])
def test_bounded_supports(a):
    d = dlreg.DU.dist(a)
    assert_allclose(d.stats(), [(a - 1) / 2, (a * a - 1) / 12], rtol=1e-9)
    assert_allclose(d.entropy(), np.log(a), rtol=1e-9, atol=1e-200)


@pytest.mark.parametrize("scale", [7.3, 150.4, 20000.5])
def test_the_sharp_edge_of_the_power_function_limit(scale):
    alpha, gamma = np.exp(17), np.exp(-16)
    law = working_law("EDW", p=-alpha * np.log(scale), alpha=17, gamma=-16)
    y = np.arange(np.ceil(scale) + 1)
    assert_moments(law, y[:-1], np.diff(np.minimum(y / scale, 1) ** (alpha * gamma)), rtol=1e-8)


def test_the_frechet_limit():
    log_gamma, alpha = 1e6, 4e-6
    log_rate = np.log(log_gamma) - alpha * np.log(5)
    law = working_law("EDW", p=log_rate, alpha=np.log(alpha), gamma=log_gamma)
    y = np.arange(1.0, 1e5)
    survival = -np.expm1(-np.exp(-log_gamma * np.expm1(alpha * np.log(y / 5))))
    assert_allclose(moments.mean(law), survival.sum(), rtol=1e-8)


def test_a_power_tail_continues_the_law():
    with np.errstate(all="ignore"):
        law = PowerTailed.continuing(working_law("Geometric", p=np.log(0.1)), 2.0)
    start = 10 * np.logaddexp(0, 9)
    body = np.exp(-0.1 * np.arange(1, np.ceil(start))).sum()
    tail = np.exp(-0.1 * start) * start**2 * special.zeta(2, np.ceil(start))
    assert_allclose(moments.mean(law), body + tail, rtol=1e-8)
    assert moments.variance(law) == np.inf


def test_wrapped_laws():
    y, f, _ = cases.exact("EDW")
    law, zero = cases.member("EDW")._law, 1.0 * (y == 0)
    assert_moments(Inflated(law, np.log(1 / 3)), y, 0.25 * zero + 0.75 * f)
    assert_moments(Hurdle(law, np.log(3)), y, 0.25 * zero + 0.75 * f * (y > 0) / (1 - f[0]))
    for first, end in [(1.0, np.inf), (3.0, 9.0), (0.0, 4.0), (5.0, 6.0)]:
        kept = f * (y >= first) * (y < end)
        assert_moments(Truncated(law, first, end), y, kept / kept.sum())


def test_truncation_restores_moments():
    y, f, _ = cases.exact("DIW")
    law = Truncated(cases.member("DIW")._law, 0.0, np.array([1500, np.inf]))
    assert_moments(law.take(0), y, f / f.sum())
    assert np.isposinf(moments.variance(law)).tolist() == [False, True]


def test_rows_are_independent_of_their_neighbours():
    rng = np.random.default_rng(1)
    p, alpha = rng.uniform(-12, 1, (9000, 1)), np.array([-1.0, 2.0])
    p[5] = np.nan
    for function in (moments.mean, moments.variance):
        together = function(working_law("DW", p=p, alpha=alpha))
        assert np.isnan(together).sum() == 2
        for row, column in [(0, 0), (5, 1), (77, 1), (8999, 0)]:
            alone = function(working_law("DW", p=p[row, 0], alpha=alpha[column]))
            assert_allclose(together[row, column], alone, rtol=1e-9)
    assert moments.variance(working_law("DW", p=np.empty(0), alpha=0.0)).shape == (0,)


LAWS = {
    "heavy": lambda n, a, b, c: working_law(
        "EDW", n, p=a + np.array([-2, 0]), alpha=b - 1, gamma=c
    ),
    "tight": lambda n, a, b, c: working_law("EDW", n, p=a - 60, alpha=b + 2.5, gamma=c),
    "power": lambda n, a, b, c: working_law("DIW", n, sigma=a, alpha=b + 0.7),
    "counts": lambda n, a, b, c: working_law("NB", n, mu=a + 2, alpha=b),
    "bounded": lambda n, a, b, c: dlreg.MOU.family.bind({"theta": variable(a, 0, n), "a": 500.0}),
    "hurdle": lambda n, a, b, c: Hurdle(working_law("DW", n, p=a - 3, alpha=b), variable(c, 2, n)),
    "inflated": lambda n, a, b, c: Inflated(working_law("DW", p=-3, alpha=0), variable(c, 2, n)),
    "truncated": lambda n, a, b, c: Truncated(working_law("DW", n, p=a - 5, alpha=b), 2.0, 90.0),
    "order": lambda n, a, b, c: OrderStatistic(working_law("DW", n, p=a - 3, alpha=b), 2.0, 4.0),
}


@pytest.mark.parametrize("kind", LAWS)
@pytest.mark.parametrize("function", [moments.mean, moments.variance])
def test_jets(kind, function):
    cases.assert_derivatives(lambda *args: function(LAWS[kind](*args)), [0.1, 0.2, 0.3], rtol=1e-4)
