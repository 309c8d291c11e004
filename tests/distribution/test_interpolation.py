"""Moments of many rows, which are interpolated, against exact values and sums row by row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dlreg
from dlreg._distribution import moments, quantiles
from dlreg._numerics.chebyshev import interpolate
from dlreg._numerics.jets import Layout, variable
from dlreg.families._wrappers import Hurdle, Inflated, Truncated
from tests.distribution.cases import working_law

# Skewed, so that some rows lie far from all others.
X = np.random.default_rng(0).lognormal(0.0, 0.7, 3000)


def counting(function):
    def counted(*args):
        counted.points += np.size(getattr(args[0], "value", args[0]))
        return function(*args)

    counted.points = 0
    return counted


def assert_same_jets(found, expected, rtol):
    layout = Layout.of([expected])
    for part, exact in zip(layout.split(found), layout.split(expected), strict=True):
        assert_allclose(part, exact, rtol=rtol, atol=rtol)


def test_a_smooth_function_is_evaluated_at_few_points_in_each_group():
    def function(x, a):
        return special.gammaln(x + a) * a

    args = variable(X, 0), variable(np.resize([0.5, 1.5, 2.5], len(X)), 1)
    counted = counting(function)
    assert_same_jets(interpolate(counted, args, 1e-13), function(*args), 1e-11)
    assert counted.points < len(X) / 2


@pytest.mark.parametrize(
    "function",
    [np.floor, lambda x: np.abs(x - 1), lambda x: np.where(x > 2, np.inf, x), np.sqrt],
    ids=["steps", "kink", "infinite", "branch point"],
)
def test_a_rough_function_keeps_its_values(function):
    x = np.r_[X - X.min(), np.nan, np.inf]
    with np.errstate(all="ignore"):
        assert_allclose(interpolate(function, [x], 1e-13), function(x), rtol=1e-11, atol=1e-11)


def test_geometric_moments_and_their_derivatives():
    law = working_law("Geometric", 2, p=1 - X)
    mean = 1 / np.expm1(np.exp(law.values["p"]))
    assert_same_jets(moments.mean(law) / mean.value, mean / mean.value, 1e-10)
    assert_allclose(moments.variance(law).value, mean.value * (1 + mean.value), rtol=1e-10)


@pytest.mark.parametrize("power", [0.6, 40.0])
@pytest.mark.parametrize("wrapper", [Hurdle, Inflated])
def test_many_rows_agree_with_few(wrapper, power):
    inner = working_law("DW", 2, p=-power * np.log1p(5 * X), alpha=np.log(power))
    law = Truncated(inner, np.resize([0.0, 2.0], len(X)), np.float64(np.inf))
    law = wrapper(law, variable(np.cos(X), 2))
    with np.errstate(all="ignore"):
        few = moments.upper_moment(law.take(slice(40)), 1, 0.0)
    assert_same_jets(moments.mean(law)[:40], few, 1e-8)


def test_a_truncated_count_is_its_least_value_as_the_rate_vanishes():
    law = working_law("NB", 2, mu=[1.0, -40.0, -900.0, -1e5], alpha=-1.0)
    positive = Truncated(law, np.float64(1.0), np.float64(np.inf))
    size = np.exp(1.0)
    exact = np.exp(1.0) / stats.nbinom(size, 0.5).sf(0)
    mean = moments.mean(positive)
    assert_allclose(mean.value, [exact, 1, 1, 1], rtol=1e-10)
    assert (mean.value >= 1).all()
    assert_allclose(mean.grad[0][1:], 0, atol=1e-10)
    assert_allclose(moments.variance(positive).value[1:], 0, atol=1e-15)
    hurdle = Hurdle(law.plain(), np.float64(0.0))
    assert_allclose(moments.mean(hurdle)[1:], 0.5, rtol=1e-10)
    assert_allclose(moments.variance(hurdle)[1:], 0.25, rtol=1e-10)
    assert_allclose(moments.log_mean(Inflated(law.plain(), 0.0))[2], -900 - np.log(2))


@pytest.mark.parametrize("name", ["Geometric", "DOWE"])
def test_draws_from_a_range_that_has_next_to_no_mass(name):
    family = getattr(dlreg, name).family
    values = {p.name: np.float64(0.0) for p in family.parameters}
    law = family.bind(values | {family.main.name: np.array([30.0, 730.0])})
    between = Truncated(law, np.float64(3.0), np.float64(9.0))
    assert quantiles.sample(between, None, np.random.default_rng(0)).tolist() == [3, 3]
