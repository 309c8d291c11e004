import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from dlreg.families import Baseline, Discretized, Gamma, Positive
from tests.numerics import precise
from tests.numerics.precise import assert_close, exact_parts, jet_parts

DG = Discretized(Gamma())


@pytest.fixture(autouse=True)
def _quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def law(log_beta, log_alpha, family=DG):
    return family.bind({"beta": log_beta, "alpha": log_alpha})


def exact_log_mass(y, log_beta, log_alpha):
    beta, alpha = mp.exp(log_beta), mp.exp(log_alpha)
    end = precise.gamma_log_tails(alpha, beta * (y + 1))
    if y == 0:
        return end[0]
    start = precise.gamma_log_tails(alpha, beta * y)
    larger, smaller = (start[1], end[1]) if start[1] < end[0] else (end[0], start[0])
    return larger + mp.log1p(-mp.exp(smaller - larger))


@pytest.mark.parametrize(
    "y, point",
    [
        *((y, (-1.0, 0.7)) for y in (0, 1, 6, 900, 3e6)),
        *((y, (-3.0, -20.0)) for y in (0, 1, 500)),
        *((y, (2.0, 7.0)) for y in (0, 140, 160, 1e4)),
        *((y, (-26.0, 1.0)) for y in (3, 1e6, 1e12)),
        (1e12, (-27.0, -3.0)),
        (1e12, (-19.0, 8.6)),
    ],
)
def test_log_mass_and_its_derivatives(y, point):
    expected = exact_parts(lambda *x: exact_log_mass(y, *x), point)
    assert_close(law(*map(np.float64, point)).log_mass(y), expected[0], 1e-10)
    parts = jet_parts(lambda *x: law(*x).log_mass(y), point)
    assert_close(parts[0], expected[0], 1e-10)
    assert_close(parts, expected, 1e-7)


def test_quantiles_match_scipy():
    q, alpha = np.array([1e-12, 0.1, 0.5, 0.99])[:, None], np.array([0.1, 1.0, 7.0, 1e4])
    log_t = law(np.log(0.25), np.log(alpha)).log_time(special.logit(q))
    assert_close(log_t, np.log(stats.gamma.ppf(q, alpha, scale=4)), 1e-11)


def test_locate_keeps_the_median():
    log_alpha = np.linspace(-20, 20, 41)
    log_beta = DG.locate(np.log(30.0), 0.0, {"alpha": log_alpha})
    assert_close(np.exp(law(log_beta, log_alpha).log_cdf(30.0)), 0.5, 0.003)


def test_shape_one_is_the_geometric():
    (reduction,) = DG.reductions()
    y = np.array([0.0, 3.0, 200.0])
    assert reduction.held == {"alpha": 1.0}
    geometric = reduction.family.bind({"beta": -1.0})
    assert_close(law(-1.0, 0.0).log_mass(y), geometric.log_mass(y), 1e-13)


def test_a_gamma_written_with_scipy_is_the_same_family():
    class Own(Baseline):
        parameters = (Positive("beta", "neglog"), Positive("alpha"))

        def survival(self, t, beta, alpha):
            return special.gammaincc(alpha, beta * t)

        def cdf(self, t, beta, alpha):
            return special.gammainc(alpha, beta * t)

    y, point = np.array([0.0, 2.0, 9.0, 100.0]), (-1.0, 0.7)
    own = jet_parts(lambda *x: law(*x, Discretized(Own())).log_mass(y), point)
    assert_close(own, jet_parts(lambda *x: law(*x).log_mass(y), point), 1e-10)
