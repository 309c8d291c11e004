import numpy as np
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg._distribution.stress import stress_strength, withstand_probability
from dlreg._numerics.jets import variable
from tests.distribution import cases


def test_two_geometrics():
    p, q = np.array([[0.01], [0.5], [1 - 1e-9]]), np.array([1e-6, 0.7, 1 - 1e-10])
    stress, strength = dlreg.Geometric.dist(p), dlreg.Geometric.dist(q)
    expected = (1 - p) / ((1 - p) + p * (1 - q))
    assert_allclose(stress_strength(stress, strength), expected, rtol=1e-9)
    assert_allclose(stress_strength(stress, strength, strict=True), q * expected, rtol=1e-9)


@pytest.mark.parametrize("name", cases.NAMES)
def test_swapping_gives_the_complement(name):
    first, second = cases.member(name), dlreg.DIW.dist(3, 0.3)
    total = stress_strength(first, second) + stress_strength(second, first, strict=True)
    assert_allclose(total, 1, rtol=1e-9)


def test_jets_of_both_laws():
    def probability(order, a, b, c):
        stress = cases.working_law("DW", order, p=a, alpha=b)
        values = {"sigma": variable(c, 2, order), "alpha": -1.0}
        return withstand_probability(stress, dlreg.DIW.family.bind(values))

    cases.assert_derivatives(probability, [-2, -0.5, 1])


def test_only_distributions_are_accepted():
    with pytest.raises(TypeError, match="strength must be a dlreg distribution"):
        stress_strength(dlreg.DU.dist(3), [1, 2])
