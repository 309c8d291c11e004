"""Exact ties, limits at zero and infinity, and scipy's conventions."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dlreg
from dlreg import measures
from dlreg._distribution.frozen import Distribution
from dlreg.families._wrappers import Hurdle, Inflated, Truncated

LOG_TWO = np.log(2)


@pytest.mark.parametrize(
    ("d", "hazard", "rate"),
    [
        (dlreg.DMW1.dist(0.5, 0.96, 1), lambda k: k + k**0.96, LOG_TWO),
        (dlreg.DMW1.dist(0.5, 1 - 1e-9, 0.1), lambda k: 0.1 * k + k ** (1 - 1e-9), LOG_TWO / 10),
        (dlreg.DAW.dist(0.5, 0.99, 0.5, 1), lambda k: k + k**0.99, LOG_TWO),
        (
            dlreg.DMW1.dist(0.5, 0.96, 1).order_statistic(1, 3),
            lambda k: 3 * (k + k**0.96),
            3 * LOG_TWO,
        ),
    ],
)
def test_the_mgf_is_finite_up_to_the_linear_part_of_the_hazard(d, hazard, rate):
    k, t = np.arange(200.0), 0.9 * rate
    expected = -np.diff(0.5 ** hazard(np.arange(201.0))) @ np.exp(t * k)
    assert_allclose(measures.mgf(d, [t, 1.001 * rate]), [expected, np.inf], rtol=1e-10)
    assert_allclose(measures.pgf(d, np.exp(t)), expected, rtol=1e-10)


def test_the_mgf_at_its_radius():
    root = np.sqrt(np.arange(1e4))
    expected = (0.5 ** root[:-1] - 0.5 ** (root[1:] + 1)).sum()
    assert_allclose(measures.mgf(dlreg.DMW1.dist(0.5, 0.5, 1), LOG_TWO), expected, rtol=1e-10)
    assert measures.mgf(dlreg.Geometric.dist(0.5), LOG_TWO) == np.inf
    with pytest.warns(RuntimeWarning, match="radius of convergence"):
        measures.mgf(dlreg.DMW1.dist(0.5, 0.15, 1), LOG_TWO)


def test_mass_beyond_the_largest_float():
    d = dlreg.DAPW.dist(0.99, 0.007, 4.3)
    assert measures.mgf(d, 0) == measures.pgf(d, 1) == measures.pgf(d, [-0.5, 1])[1] == 1
    for quantity in (d.entropy, lambda: dlreg.stress_strength(d, d)):
        with pytest.warns(RuntimeWarning, match="beyond the largest float"):
            assert np.isnan(quantity())


@pytest.mark.parametrize(
    ("d", "expected"),
    [
        (dlreg.DMW1.dist(0.5, [1.01, 1.001, 1, 0.999], 1), [LOG_TWO, LOG_TWO, 2 * LOG_TWO, np.inf]),
        (dlreg.DAW.dist(0.5, [1, 1.01], 0.5, 1.05), [LOG_TWO, 0]),
        (dlreg.EDW.dist(0.25, 2, 0.5), np.sqrt(2 * LOG_TWO)),
        (dlreg.DMW1.dist(0.5, 1.01, 1).order_statistic([1, 2], 3), [3 * LOG_TWO, 0]),
        (dlreg.DW.dist(0.5, 0.5).order_statistic(2, 2), LOG_TWO**2),
        (Distribution(Inflated(dlreg.Geometric.dist(0.5)._law, 0.0)), LOG_TWO / 2),
        (Distribution(Hurdle(dlreg.Geometric.dist(0.25)._law, 0.0)), 2 * LOG_TWO * 0.5 / 0.75),
        (Distribution(Truncated(dlreg.Geometric.dist(0.5)._law, 1.0, np.inf)), 0),
    ],
)
def test_the_latent_density_at_zero(d, expected):
    assert_allclose(measures.latent_pdf(d, 0), expected, rtol=1e-10)


def test_every_fraction_of_a_uniform_is_a_tie():
    for a in (11, 13, 97, 1001, 999_983):
        k = np.unique(np.linspace(0, a - 2, 300).round())
        assert_array_equal(dlreg.DU.dist(a).ppf((k + 1) / a), k)
        assert_array_equal(dlreg.DU.dist(a).isf((a - k - 1) / a), k)


@pytest.mark.parametrize(("p", "count"), [("1/2", 1000), ("3/4", 15), ("1/10", 17), ("1/5", 15)])
def test_every_short_power_of_a_geometric_is_a_tie(p, count):
    d, k = dlreg.Geometric.dist(float(Fraction(p))), np.arange(count)
    assert_array_equal(d.isf([float(Fraction(p) ** (i + 1)) for i in range(count)]), k)
    assert_array_equal(d.ppf([float(1 - Fraction(p) ** (i + 1)) for i in range(6)]), k[:6])


def test_the_mode_of_a_very_flat_peak():
    # The density of T peaks at scale / sqrt(2), and the count's cell is the one centred nearest.
    scales = np.array([1e5, 1e6, 1e7, 1e8])
    assert_array_equal(dlreg.DW.dist(scale=scales, alpha=2).mode(), np.floor(scales / np.sqrt(2)))
    assert dlreg.Poisson.dist(1e11 + 0.25).mode() == 1e11


def test_draws_follow_the_global_seed():
    d, state = dlreg.DW.dist(0.9, 1.2), np.random.get_state()  # noqa: NPY002
    np.random.seed(4)  # noqa: NPY002
    drawn = d.rvs(20)
    np.random.set_state(state)  # noqa: NPY002
    assert_array_equal(drawn, d.ppf(np.random.RandomState(4).random(20)))


def test_expect_takes_scipys_keywords_and_functions():
    d, options = dlreg.Poisson.dist(3), {"maxcount": 10000, "tolerance": 1e-14, "chunksize": 64}
    assert_allclose(d.expect(np.square, **options), stats.poisson(3).expect(np.square, **options))
    assert_allclose(d.expect(lambda k: np.exp(1j * k)), np.exp(3 * (np.exp(1j) - 1)))
    assert_allclose(d.expect(lambda k: k & 1), (1 - np.exp(-6)) / 2)
    with pytest.raises(TypeError, match="complex at others"):
        d.expect(lambda k: np.emath.sqrt(2 - k))
