import mpmath as mp
import numpy as np
import pytest
from scipy import special

from dlreg._numerics import rules
from dlreg._numerics.jets import variable
from tests.numerics.precise import assert_close, exact_parts, jet_parts, parts_of


def normal_quantile(log_p):
    start = special.ndtri_exp(float(log_p))
    return mp.findroot(lambda x: mp.log(mp.ncdf(x)) - log_p, start, tol=mp.eps * 1e10)


WIDE, POSITIVE, UNIT = (-30.0, -1e-9, 0.7, 30.0), (1e-12, 0.7, 1e9), (1e-12, 0.3, 1 - 1e-9)
UNARY = {
    np.exp: (mp.exp, (-600.0, 0.7, 600.0)),
    np.expm1: (mp.expm1, WIDE),
    np.exp2: (lambda x: 2**x, WIDE),
    np.log: (mp.log, POSITIVE),
    np.log2: (lambda x: mp.log(x, 2), POSITIVE),
    np.log10: (mp.log10, POSITIVE),
    np.log1p: (mp.log1p, (-0.999, *POSITIVE)),
    np.sqrt: (mp.sqrt, POSITIVE),
    np.cbrt: (mp.cbrt, POSITIVE),
    np.square: (lambda x: x * x, WIDE),
    np.sin: (mp.sin, WIDE),
    np.cos: (mp.cos, WIDE),
    np.tan: (mp.tan, WIDE),
    np.arcsin: (mp.asin, UNIT),
    np.arctan: (mp.atan, WIDE),
    np.sinh: (mp.sinh, WIDE),
    np.cosh: (mp.cosh, WIDE),
    np.tanh: (mp.tanh, WIDE),
    np.arcsinh: (mp.asinh, WIDE),
    special.expit: (lambda x: 1 / (1 + mp.exp(-x)), WIDE),
    special.log_expit: (lambda x: -mp.log1p(mp.exp(-x)), WIDE),
    special.logit: (lambda x: mp.log(x / (1 - x)), UNIT),
    special.erf: (mp.erf, (-6.0, 1e-9, 0.7)),
    special.erfc: (mp.erfc, (-6.0, 1e-9, 25.0)),
    special.erfcx: (lambda x: mp.exp(x * x) * mp.erfc(x), (-20.0, 0.7, 7.0, 30.0, 1e6)),
    special.ndtr: (mp.ncdf, (-30.0, 0.7, 6.0)),
    special.log_ndtr: (lambda x: mp.log(mp.ncdf(x)), (-1e6, -30.0, -9.0, 0.7, 9.0)),
    special.ndtri: (lambda p: normal_quantile(mp.log(p)), UNIT),
    special.ndtri_exp: (normal_quantile, (-1e6, -30.0, -0.5, -1e-9)),
    special.gammaln: (mp.loggamma, POSITIVE),
    special.digamma: (mp.digamma, POSITIVE),
    special.gamma: (mp.gamma, (1e-12, 0.7, 100.0)),
    np.reciprocal: (lambda x: 1 / x, WIDE),
    np.negative: (lambda x: -x, WIDE),
    np.absolute: (abs, WIDE),
    special.log1p: (mp.log1p, POSITIVE),
    special.expm1: (mp.expm1, WIDE),
}
ORDINARY = [(0.3, 2.5), (40.0, 1e-3)]
BINARY = {
    np.add: (lambda a, b: a + b, ORDINARY),
    np.subtract: (lambda a, b: a - b, ORDINARY),
    np.multiply: (lambda a, b: a * b, ORDINARY),
    np.true_divide: (lambda a, b: a / b, ORDINARY),
    np.power: (lambda a, b: a**b, ORDINARY),
    np.float_power: (lambda a, b: a**b, ORDINARY),
    np.logaddexp: (lambda a, b: mp.log(mp.exp(a) + mp.exp(b)), [(1.0, 1.0), (-1e6, -1e6 + 30)]),
    np.maximum: (max, ORDINARY),
    np.minimum: (min, ORDINARY),
    special.xlogy: (lambda a, b: a * mp.log(b), ORDINARY),
    special.betaln: (lambda a, b: mp.log(mp.beta(a, b)), ORDINARY),
}


def test_every_tabulated_rule_is_tested():
    assert set(rules._DERIVATIVES) <= set(UNARY)


@pytest.mark.parametrize("function", UNARY, ids=lambda f: f.__name__)
def test_unary_rules(function):
    exact, points = UNARY[function]
    for x in points:
        assert_close(jet_parts(function, [x]), exact_parts(exact, [x], 120), 1e-9, floor=1e-40)


@pytest.mark.parametrize("function", BINARY, ids=lambda f: f.__name__)
def test_binary_rules_with_a_jet_on_either_side(function):
    exact, points = BINARY[function]
    for a, b in points:
        expected = exact_parts(exact, (a, b))
        assert_close(jet_parts(function, (a, b)), expected, 1e-11, 1e-20)
        left, right = function(variable(a, 0), b), function(a, variable(b, 0))
        assert_close(parts_of(left, 1), expected[[0, 1, 3]], 1e-11, 1e-20)
        assert_close(parts_of(right, 1), expected[[0, 2, 5]], 1e-11, 1e-20)


def test_zeros_and_infinities_leave_no_nan():
    assert jet_parts(lambda x: 0.0**x, [2.0]).tolist() == [0, 0, 0]
    assert jet_parts(lambda x: x**1, [0.0]).tolist() == [0, 1, 0]
    assert jet_parts(lambda x: x**0, [0.0]).tolist() == [1, 0, 0]
    assert jet_parts(lambda x: x**2, [0.0]).tolist() == [0, 0, 2]
    assert jet_parts(lambda x: special.xlogy(0.0, x), [0.0]).tolist() == [0, 0, 0]
    assert jet_parts(lambda x: np.logaddexp(x, -np.inf), [2.0]).tolist() == [2, 1, 0]


def test_xlogy_keeps_its_slope_at_a_zero_factor():
    expected = exact_parts(lambda a, b: a * mp.log(b), (0.0, 3.0))
    assert_close(jet_parts(special.xlogy, (0.0, 3.0)), expected, 1e-14)


def test_clip_where_and_sum():
    x = variable(np.array([-1.0, 0.5, 3.0]), 0)
    assert parts_of(np.clip(x, 0, 1), 1).tolist() == [[0, 0.5, 1], [0, 1, 0], [0, 0, 0]]
    assert parts_of(np.where(x > 0, x * x, 7.0), 1).tolist() == [[7, 0.25, 9], [0, 1, 6], [0, 2, 2]]
    assert parts_of(np.sum(x * x), 1).tolist() == [10.25, 5, 6]


def test_questions_about_a_jet_are_about_its_value():
    plain = np.array([-1.0, 0.5, np.inf, np.nan])
    x = variable(plain, 0)
    for f in (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal):
        np.testing.assert_array_equal(f(x, 0.5), f(plain, 0.5))
    for f in (np.isfinite, np.isnan, np.isinf, np.sign, np.shape, np.ndim):
        np.testing.assert_array_equal(f(x), f(plain))
    assert np.zeros_like(x).tolist() == [0] * 4 and np.ones_like(x).tolist() == [1] * 4
