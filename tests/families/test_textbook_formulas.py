"""Formulas as papers print them, which cancel or saturate in floating point."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import dlreg
from dlreg import measures
from dlreg._numerics.jets import Jet, variable
from dlreg.families import (
    AlphaPower,
    Baseline,
    Between,
    Discretized,
    Exponentiated,
    Positive,
    Probability,
    Real,
    ScaledWeibull,
    Transmuted,
)
from dlreg.families._userformula.logs import LogNumber
from dlreg.families._userformula.splits import Split, split_time
from dlreg.testing import check_family
from tests.families.test_user_families import RATE, SCALE, Lomax, declare, random_formula
from tests.numerics.precise import parts_of

THREE = (*SCALE, Positive("a"))
WEIGHT = Between("w", low=-1, high=1)
FATIGUE = dlreg.datasets.load("aluminium_fatigue")["kilocycles"]


def from_pieces(*pieces):
    return type("Known", (dlreg.DiscreteLifetimeModel,), {"family": Discretized(*pieces)})


def transmuted_weibull(t, rate, power, w):
    g = 1 - np.exp(-rate * t**power)
    return 1 - (1 + w) * g + w * g**2


def alpha_power_lomax(t, s, c, a):
    return (a ** (1 - (1 + t / s) ** -c) - 1) / (a - 1)


@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
def test_a_rate_is_placed_where_the_formula_saturates_on_both_sides():
    own = declare((*RATE, WEIGHT), survival=transmuted_weibull)
    known = from_pieces(ScaledWeibull(), Transmuted())
    assert_allclose(own(FATIGUE).fit().llf, known(FATIGUE).fit().llf, rtol=0, atol=1e-8)


def test_a_huge_tilt_invents_no_likelihood():
    def cdf(t, s, c, theta):
        g = 1 - np.exp(-((t / s) ** c))
        return g / (theta + (1 - theta) * g)

    s, c, theta = 0.2, 0.5, np.exp(24)
    own = declare(THREE, cdf=cdf).dist(s, c, theta)
    known = dlreg.DMOW.dist(np.exp(-(s**-c)), c, theta)
    assert_allclose(own.logpmf(FATIGUE), known.logpmf(FATIGUE), rtol=1e-9)


def _lomax(t, s, c):
    return 1 - (1 + t / s) ** -c


# Each cdf takes the module that supplies its functions, so that mpmath can evaluate it too.
CDFS = {
    "alpha power": lambda m, t, s, c, a: alpha_power_lomax(t, s, c, a),
    "topp-leone": lambda m, t, s, c, a: (2 * _lomax(t, s, c) - _lomax(t, s, c) ** 2) ** a,
    "sine": lambda m, t, s, c, a: m.sin(m.pi / 2 * _lomax(t, s, c) ** a),
    "mixture": lambda m, t, s, c, a: (a * _lomax(t, s, c) + 1 - m.exp(-t / s)) / (1 + a),
    "logarithmic": lambda m, t, s, c, a: m.log(1 + a * _lomax(t, s, c)) / m.log(1 + a),
    "ratio": lambda m, t, s, c, a: (a ** (t**c / (s**c + t**c)) - 1) / (a - 1),
    "tanh": lambda m, t, s, c, a: m.tanh(c * m.log(1 + t / s)) ** a,
}


@pytest.mark.parametrize("name", CDFS)
@pytest.mark.parametrize("form", ["cdf", "survival"])
def test_both_tails_and_the_score_are_mpmaths(name, form):
    def formula(*args):
        return CDFS[name](np, *args) if form == "cdf" else 1 - CDFS[name](np, *args)

    cls, params = declare(THREE, **{form: formula}), (5e3, 4.2, 3.0)
    counts = np.array([1, 40, 9000, 1e5, 1e8, 1e11])

    def log_mass(y, *logs):
        ends = [CDFS[name](mp, mp.mpf(y) + i, *map(mp.exp, logs)) for i in (0, 1)]
        return mp.log(ends[1] - ends[0])

    with mp.workdps(150):
        logs = [mp.log(x) for x in params]
        masses = [float(log_mass(y, *logs)) for y in counts]
        scores = [
            [float(mp.diff(log_mass, (y, *logs), (0, *order))) for order in np.eye(3, dtype=int)]
            for y in counts
        ]
    assert_allclose(cls.dist(*params).logpmf(counts), masses, rtol=1e-8)
    assert_allclose(cls(counts).score_obs(np.log(params)), scores, rtol=1e-6, atol=1e-6)


def test_splitting_a_formula_changes_neither_its_value_nor_its_derivatives():
    rng, compared = np.random.default_rng(1), 0
    for _ in range(600):
        formula = random_formula(rng, rng.integers(1, 5))
        a, b, c = (variable(rng.uniform(-1, 1, 5), index) for index in (1, 2, 3))
        log_t = variable(rng.uniform(-9, 3, 5), 0)
        with np.errstate(all="ignore"):
            split = formula(
                [split_time(log_t), LogNumber(a, True), split_time(log_t * b), LogNumber(c)]
            )
            if type(split) is not Split or type(split.number) is not Jet:
                continue
            plain = parts_of(formula([np.exp(log_t), np.exp(a), np.exp(log_t * b), c]), 4)
            found = parts_of(split.number, 4)
        tame = (np.abs(plain) < 1e3).all(axis=0) & (np.abs(plain[0]) > 1e-3)
        # Where a split number is NaN, the term's value is used.
        tame &= ~np.isnan(found[0])
        assert_allclose(found[:, tame], plain[:, tame], rtol=1e-6, atol=1e-7)
        compared += tame.sum()
    assert compared > 1200


@pytest.mark.parametrize(
    ("c", "quantity"),
    [
        (1.1, lambda d: d.mean()),
        (2.2, lambda d: d.var()),
        (4.2, measures.kurtosis),
        (20, lambda d: d.moment(21)),
        (20, lambda d: measures.mgf(d, 0.01)),
        (20, lambda d: d.hazard(40)),
        (20, lambda d: measures.mean_residual_life(d, 40)),
    ],
)
def test_sums_reach_beyond_where_a_cdf_rounds_to_one(c, quantity):
    own, known = declare(THREE, cdf=alpha_power_lomax), from_pieces(Lomax(), AlphaPower())
    assert_allclose(quantity(own.dist(5, c, 3)), quantity(known.dist(5, c, 3)), rtol=1e-9)


# The Lomax cdf, by way of a function that cannot see how near 1 its argument is.
LOSSY = declare(
    SCALE, cdf=lambda t, s, c: special.erf(special.ndtri(1 - (1 + t / s) ** -c / 2) / 2**0.5)
)


@pytest.mark.parametrize(
    "quantity",
    [
        lambda d: d.moment(7),
        lambda d: d.hazard(900),
        lambda d: d.logsf(900),
        lambda d: d.expect(lambda k: k**7),
        lambda d: measures.mgf(d, 0.01),
        lambda d: measures.mean_residual_life(d, 200),
    ],
)
def test_a_tail_that_stays_lost_is_named(quantity):
    with pytest.warns(RuntimeWarning) as caught:
        quantity(LOSSY.dist(5, 8))
    assert any("rounds to a survival of 0" in str(w.message) for w in caught)


def test_a_lost_tail_that_does_not_matter_is_not_mentioned():
    d, peer = LOSSY.dist(5, 12), stats.lomax(12, scale=5)
    assert d.support()[1] == np.inf
    assert_allclose(d.mean(), peer.sf(np.arange(1, 1000)).sum(), rtol=1e-10)
    assert_allclose(d.hazard(3), 1 - peer.sf(4) / peer.sf(3), rtol=1e-10)


def test_a_bounded_formula_has_a_bounded_support():
    cls = declare(SCALE, survival=lambda t, s, c: np.maximum(1 - t / s, 0) ** c)
    assert_array_equal(
        cls.dist([20.5, 20, 0.4, 7e8], [2.5, 30, 1, 0.1]).support()[1], [20, 19, 0, 7e8 - 1]
    )
    d, survival = cls.dist(20.5, 2.5), np.maximum(1 - np.arange(22) / 20.5, 0) ** 2.5
    assert_allclose(d.cumhazard([20, 30, np.inf]), (1 - survival[1:] / survival[:-1]).sum())
    assert d.ppf(1) == 20 and np.isnan(d.hazard(21))
    assert_allclose(measures.mgf(d, 2), -np.diff(survival) @ np.exp(2 * np.arange(21)))


def test_a_support_may_be_bounded_at_some_parameters_only():
    def survival(t, s, xi):
        return np.maximum(1 + xi * t / s, 0) ** (-1 / xi)

    d = declare((Positive("s"), Real("xi")), survival=survival).dist(9, [-0.4, 0.4])
    assert_array_equal(d.support()[1], [22, np.inf])


def test_the_density_of_a_mixture_at_and_near_zero():
    cls = declare(
        (*SCALE, Probability("w")),
        survival=lambda t, a, b, w: w * np.exp(-t / a) + (1 - w) * np.exp(-t / b),
    )
    density = measures.latent_pdf(cls.dist(2, 20, 0.4), [0, 1e-300, 1e-20, 1e-12])
    assert_allclose(density, 0.4 / 2 + 0.6 / 20, rtol=1e-10)


def test_the_mgf_of_a_hazard_that_settles_slowly():
    d = declare(RATE, cumhaz=lambda t, b, a: b * t + t**a).dist(0.3, 0.99)
    survival = np.exp(-0.3 * np.arange(301) - np.arange(301) ** 0.99)
    expected = -np.diff(survival) @ np.exp(0.29 * np.arange(300))
    assert_allclose(measures.mgf(d, [0.29, 0.301]), [expected, np.inf], rtol=1e-10)


def test_a_kink_on_a_count_is_no_fault():
    def cdf(t, s, c):
        return np.where(t < s, 0.5 * (t / s) ** c, 1 - 0.5 * (s / t) ** c)

    check_family(declare(SCALE, cdf=cdf), params={"sigma": 8, "c": 1.311805})


def test_a_cdf_that_underflows_can_still_be_raised_to_a_small_power():
    cls = declare(SCALE, Exponentiated(), survival=lambda t, s, c: 1 / (1 + (t / s) ** c))
    counts = np.array([1.0, 5, 20, 40])
    assert_allclose(cls.dist(80, 1e3, 2e-3).cdf(counts - 1), (counts / 80) ** 2, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
def test_a_formula_that_is_zero_over_zero_at_one_has_its_limit_there():
    class AlphaPowerExponential(Baseline):
        parameters = (Positive("s"), Positive("a"))

        def cdf(self, t, s, a):
            return (a ** (1 - np.exp(-t / s)) - 1) / (a - 1)

    class Written(dlreg.DiscreteLifetimeModel):
        family = Discretized(AlphaPowerExponential())

    k = np.arange(5)
    expected = np.exp(-k / 5) - np.exp(-(k + 1) / 5)
    np.testing.assert_allclose(Written.dist(s=5, a=1).pmf(k), expected, rtol=1e-7)
    y = dlreg.datasets.load("montesinho_fires").fires
    found, built_in = (family(y, zero="hurdle").fit() for family in (Written, dlreg.DAPE))
    assert found.llf == pytest.approx(built_in.llf, abs=1e-3)
