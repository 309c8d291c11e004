import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dlreg
from dlreg._distribution import quantiles
from dlreg._distribution.frozen import Distribution
from dlreg.families._wrappers import Hurdle, Inflated, Truncated
from tests.distribution import cases


def assert_round_trips(d, k):
    for forward, backward in ((d.cdf, d.ppf), (d.sf, d.isf)):
        p = forward(k)
        moves = (p != forward(k - 1)) & (p > 0) & (p < 1)
        assert moves.any()
        assert_array_equal(backward(p[moves]), k[moves])


def assert_samples_invert(d):
    uniforms = np.random.default_rng(3).random(300)
    assert_array_equal(d.rvs(300, random_state=3), d.ppf(uniforms))


@pytest.mark.parametrize("name", cases.NAMES)
def test_every_family(name):
    y, _, survival = cases.exact(name)
    d = cases.member(name)
    assert_round_trips(d, y)
    assert_samples_invert(d)
    q = np.random.default_rng(0).uniform(survival[-1], 1, 50)
    expected = (survival[1:, None] > q).sum(axis=0)
    assert_array_equal(d.isf(q), expected)
    assert_array_equal(d.ppf(1 - q), expected)
    assert d.ppf(np.nextafter(d.cdf(1), 1)) == 2


@pytest.mark.parametrize("name", ["EDW", "NB"])
def test_wrapped_laws(name):
    law = cases.member(name)._law
    wrapped = Inflated(law, 0.3), Hurdle(law, 0.3), Truncated(law, 2.0, 9.0)
    for d in [*map(Distribution, wrapped), Distribution(law).order_statistic(2, 7)]:
        assert_round_trips(d, np.arange(60.0))
        assert_samples_invert(d)


def test_large_counts():
    k = np.floor(np.geomspace(1, 1e12, 500))
    assert_round_trips(dlreg.DW.dist(0.9, 0.1), k)
    assert_round_trips(dlreg.EMOU.dist(0.5, 2, 10**12), k[:-1])
    assert_allclose(dlreg.DIW.dist(1, 0.1).isf([1e-10, 1e-40]), [1e100, np.inf], rtol=1e-8)


@pytest.mark.parametrize(
    "d",
    [
        dlreg.Poisson.dist(500),
        dlreg.Poisson.dist(1e12),
        dlreg.NB.dist(50, 30),
        dlreg.DG.dist(1, 400),
        dlreg.DG.dist(0.001, 0.04),
        dlreg.DW.dist(0.999, 1).order_statistic(400, 900),
    ],
    ids=repr,
)
def test_tails_by_quadrature_round_trip_alone_and_in_arrays(d):
    k = np.unique(d.ppf(np.linspace(0.01, 0.999, 200)))
    assert_round_trips(d, k)
    assert_array_equal(d.ppf([d.cdf(count) for count in k]), k)


def test_exact_ties_go_to_the_lower_count():
    a = np.arange(2, 2001, 2)
    assert_array_equal(dlreg.DU.dist(a).median(), a / 2 - 1)
    assert_array_equal(dlreg.DU.dist(30).ppf([0.1, 1 / 3, 0.7, 0.9]), [2, 9, 20, 26])
    assert_array_equal(dlreg.Geometric.dist(0.5).ppf([0.5, 0.75, 0.875]), [0, 1, 2])
    assert_array_equal(dlreg.Geometric.dist(0.1).isf([0.1, 0.01, 0.001]), [0, 1, 2])


def test_a_useless_first_guess_only_costs_time(monkeypatch):
    law = dlreg.NB.dist(1e6, 0.5)._law
    q = np.array([1e-9, 0.3, 0.999])
    for guess in (np.nan, 200.0):
        monkeypatch.setattr(type(law), "log_time", lambda _, odds, guess=guess: guess + 0 * odds)
        assert_array_equal(quantiles.ppf(law, q), stats.nbinom.ppf(q, 2, 2 / (2 + 1e6)))


def test_sample_shapes_and_types():
    d = dlreg.DW.dist([0.5, 0.9, 0.99], 1.2)
    assert d.rvs().shape == (3,)
    assert d.rvs((4, 3), np.random.RandomState(0)).dtype == np.int64
    assert_array_equal(d.rvs(random_state=5), d.rvs(3, np.random.default_rng(5)))
    assert isinstance(dlreg.DW.dist(0.5, 1).rvs(), np.int64)
    assert dlreg.DW.dist(0.5, 1).rvs(0).shape == (0,)
    assert dlreg.DIW.dist(1, 0.05).rvs(100, 0).max() > 2.0**63
    with pytest.raises(ValueError, match="must end in the shape"):
        d.rvs(4)
