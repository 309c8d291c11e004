import mpmath as mp
import numpy as np
import pytest

from dlreg._numerics.roots import invert, invert_either_way
from tests.numerics.precise import assert_close, exact_parts, jet_parts


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("point", [(2.0, 0.5), (-300.0, 3.0), (1e6, 0.1)])
def test_a_root_has_exact_derivatives(point, sign):
    def root(y, a):
        return invert(lambda x, a: sign * (x + a * np.exp(x)), sign * y, [a], rising=sign > 0)

    expected = exact_parts(lambda y, a: y - mp.lambertw(a * mp.exp(y)).real, point)
    # The cross derivative may cancel, so it is measured against the other two.
    floor = np.full(6, 1e-15)
    floor[4] += np.sqrt(abs(expected[3] * expected[5]))
    assert_close(jet_parts(root, point), expected, 1e-9, floor)


def test_each_element_finds_its_own_root_from_a_poor_start():
    roots = np.array([-600.0, -3.0, 0.0, 1e-3, 40.0, 600.0])
    for function in (np.arcsinh, np.sinh, np.arctan):
        start = np.array([[0.0], [650.0], [np.nan]])
        assert_close(invert(function, function(roots), start=start), roots, 1e-10)


def test_roots_out_of_reach_are_infinite():
    target = np.array([-np.inf, -800.0, 800.0, np.inf, np.nan])
    expected = np.array([-np.inf, -np.inf, np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(invert(lambda x: x, target), expected)
    np.testing.assert_array_equal(invert(lambda x: -x, target, rising=False), -expected)


def test_the_direction_is_found_where_a_function_saturates_or_is_undefined():
    def function(x, sign, root):
        return np.where(np.abs(x) > 300, np.nan, np.clip(sign * (x - root), -1.0, 1.0))

    signs, roots = np.array([[1.0], [-1.0]]), np.array([-150.0, -22.0, 0.3, 40.0])
    with np.errstate(all="ignore"):
        found = invert_either_way(function, np.float64(0.5), [signs, roots])
    np.testing.assert_allclose(found, roots + 0.5 * signs)
