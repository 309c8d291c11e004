import math
import operator

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from dlreg._numerics.jets import linear, order_of, unstack, value_of, variable, where
from tests.numerics.precise import assert_close, exact_parts, jet_parts, parts_of


def formula(lib):
    def function(x, y, z):
        mixed = (2 - x * y) / (z + x * x) - 3 / y + (+z) ** 2.5 * 2**x
        return abs(-mixed) * lib.exp(x / 4) + y**z - (1 + x) * (z - 1)

    return function


@pytest.mark.parametrize("point", [(0.3, 1.7, 2.0), (-20.0, 1e-3, 5.0)])
def test_arithmetic_follows_the_chain_rule(point):
    expected = exact_parts(formula(mp), point)
    assert_close(jet_parts(formula(np), point), expected, 1e-12)
    first = formula(np)(*(variable(x, i, order=1) for i, x in enumerate(point)))
    assert first.hess is None
    assert_close(np.array([first.grad[i] for i in range(3)]), expected[1:4], 1e-12)


def test_orders():
    assert [order_of(1.0, variable(2.0, 0, order)) for order in (0, 1, 2)] == [0, 1, 2]
    assert value_of(variable(2.0, 0)) == value_of(2.0) == 2.0


def test_zero_derivatives_are_not_stored_and_scalars_stay_scalars():
    jet = np.arange(3.0) + 2 * variable(1.0, 1)
    assert (jet.shape, jet.ndim, jet.grad, jet.hess) == ((3,), 1, {1: 2.0}, {})


def test_indexing_and_sums_see_broadcast_derivatives():
    jet = np.arange(6.0).reshape(2, 3) + variable(3.0, 0) ** 2
    assert parts_of(jet[1, 2], 1).tolist() == [14, 6, 2]
    assert parts_of(linear(np.sum, jet), 1).tolist() == [69, 36, 12]
    assert parts_of(unstack(jet)[1], 1).tolist() == [[12, 13, 14], [6] * 3, [2] * 3]


def test_where_drops_the_nan_that_it_does_not_choose():
    x = variable(np.array([-1.0, 4.0]), 0)
    assert parts_of(where(x > 0, np.sqrt(x), x), 1).tolist() == [[-1, 2], [1, 0.25], [0, -1 / 32]]


@pytest.mark.parametrize("name", ["lt", "le", "gt", "ge", "eq", "ne"])
def test_comparisons_are_of_values(name):
    compare, plain = getattr(operator, name), np.array([1.0, 2.0, 3.0])
    for other in (2.0, variable(2.0, 1)):
        np.testing.assert_array_equal(compare(variable(plain, 0), other), compare(plain, 2.0))


@pytest.mark.parametrize(
    "function, name",
    [(special.j0, "j0"), (np.cumprod, "cumprod"), (math.exp, "float"), (np.asarray, "asarray")],
)
def test_an_unsupported_function_is_named(function, name):
    with pytest.raises(TypeError, match=f"cannot differentiate through {name}.*gammaincc.*log1p"):
        function(variable(1.0, 0))
