import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from dlreg._distribution.panels import panel_rule
from dlreg._distribution.series import series


@pytest.mark.parametrize("level", [4, 5, 6, 9, 14])
def test_a_panel_sums_polynomials_exactly_from_whole_nodes(level):
    nodes, weights = panel_rule(level)
    assert (nodes == np.round(nodes)).all()
    every = np.arange(2.0**level)
    for degree in range(16):
        assert_allclose(weights[0] @ nodes**degree, np.sum(every**degree), rtol=1e-12)


def test_powers_sum_to_zeta():
    s = np.array([1.0001, 1.01, 1.5, 2, 7])
    assert_allclose(series(lambda y, s: y**-s, [s], 1.0, np.inf), special.zeta(s), rtol=1e-9)


def test_endless_and_finite_runs_share_a_block():
    s, count = np.array([1.5, 2, 3, 2]), np.array([np.inf, np.inf, 20, 1e9])
    expected = special.zeta(s) - np.r_[0, 0, special.zeta(s[2:], count[2:] + 1)]
    assert_allclose(series(lambda y, s: y**-s, [s], 1.0, count), expected, rtol=1e-9)


def test_a_power_that_is_cut_off_far_out_is_not_extrapolated():
    total = series(lambda y: np.exp(-y / 1e30) * y**-1.1, [], 1.0, np.inf)
    assert_allclose(total, special.zeta(1.1) + special.gamma(-0.1) * 1e-3, rtol=1e-9)


def test_a_faint_but_long_tail_counts():
    total = series(lambda y: 0.5**y + 1e-25 * np.exp(-y / 1e25), [], 0.0, np.inf)
    assert_allclose(total, 3, rtol=1e-9)


def test_a_divergent_sum_is_infinite():
    assert series(lambda y: y**-0.9, [], 1.0, np.inf) == np.inf


def test_finite_runs_in_both_directions():
    count = np.array([0, 1, 16, 17, 33, 1000, 2**40, 10**12 + 7], dtype=float)
    assert_allclose(series(lambda y: y, [], 1.0, count), count * (count + 1) / 2, rtol=1e-12)
    steep = series(lambda y: 0.5**y, [], count - 1, count, step=-1)
    assert_allclose(steep, 2 - 0.5 ** (count - 1), rtol=1e-9)


def test_rough_terms_warn():
    with pytest.warns(RuntimeWarning, match="too rough"):
        series(lambda y: y % 3, [], 0.0, 1e9)
