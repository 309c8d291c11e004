"""Expectations of functions that are not smooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg._distribution import expectation
from dlreg._distribution.frozen import Distribution
from dlreg.families._wrappers import Hurdle, Wrapper

RATE = 2.0**-27


@pytest.fixture
def wide(monkeypatch):
    """Give a distribution that is far too wide to sum term by term."""
    monkeypatch.setattr(expectation, "_MOST_TERMS", 2**12)
    return dlreg.Geometric.dist(1 - RATE)


def test_a_narrow_indicator():
    p = np.array([0.9, 0.9999])
    found = dlreg.Geometric.dist(p).expect(lambda y: (y >= 1200) & (y < 1210) | (y == 12000))
    assert_allclose(found, p**1200 - p**1210 + (1 - p) * p**12000, rtol=1e-9)


def test_even_counts():
    f = np.diff((np.arange(86477) / 86476) ** 0.18)
    found = dlreg.EDU.dist(gamma=0.18, a=86476).expect(lambda y: y % 2 == 0)
    assert_allclose(found, f[::2].sum(), rtol=1e-9)


def test_even_counts_far_behind_a_zero_part():
    d = Distribution(Hurdle(dlreg.Poisson.dist(1e7)._law, np.log(1 / 3)))
    assert_allclose(d.expect(lambda y: y % 2 == 0), 0.75 + 0.125, rtol=1e-9)


def test_a_point_mass_inside_a_smooth_stretch():
    class Spiked(Wrapper):
        def log_tails(self, y):
            above = np.log(0.9 * np.exp(self.inner.log_survival(y)) + 0.1 * (y <= 50500))
            return np.log1p(-np.exp(above)), above

        def log_time(self, log_odds):
            return self.inner.log_time(log_odds)

    p = 1 - 2.0**-12
    d = Distribution(Spiked(dlreg.Geometric.dist(p)._law))
    assert_allclose(d.expect(lambda y: y % 2 == 0), 0.1 + 0.9 / (1 + p), rtol=1e-9)


def test_ranges_at_the_edge_of_the_support():
    d = dlreg.DU.dist(10)
    lb, ub = [0, 0, 9, 20, np.inf, 0, np.nan, 0], [0, 1, 30, 30, np.inf, -3, 5, np.nan]
    expected = [0.1, 0.3, 1, 0, 0, 0, np.nan, np.nan]
    assert_allclose(d.expect(lambda y: y + 1, lb=lb, ub=ub), expected)
    assert_allclose(d.expect(np.sqrt, lb=[9, 20], conditional=True), [3, np.nan])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda y: y, 1 / RATE - 1),
        (lambda y: y >= 2e8, (1 - RATE) ** 2e8),
        (lambda y: np.minimum(y, 2e8), (1 / RATE - 1) * (1 - (1 - RATE) ** 2e8)),
        (lambda y: 1 - np.exp(-RATE * y), 1 - RATE / -np.expm1(np.log1p(-RATE) - RATE)),
    ],
)
def test_a_smooth_function_or_one_step_needs_no_warning(wide, function, expected):
    assert_allclose(wide.expect(function), expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:A sum over the support")
@pytest.mark.parametrize("function", [lambda y: y % 1000 == 1, lambda y: abs(y - 2e8) < 5e4])
def test_a_rough_function_beyond_the_terms_warns(wide, function):
    with pytest.warns(RuntimeWarning, match="func is not smooth.*lb and ub"):
        wide.expect(function)


def test_the_remedy_for_a_rough_function(wide):
    found = wide.expect(lambda y: y % 2, lb=2e8, ub=2e8 + 999)
    assert_allclose(found, np.sum(RATE * (1 - RATE) ** (2e8 + np.arange(1, 1000, 2))), rtol=1e-8)
