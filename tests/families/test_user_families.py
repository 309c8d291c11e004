"""Families that a user declares, against the catalogue, scipy and high-precision arithmetic."""

import functools
import math
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import dlreg
from dlreg._numerics.jets import RULES, variable
from dlreg.families import (
    AlphaPower,
    Baseline,
    Discretized,
    Exponentiated,
    NonNegative,
    OddWeibull,
    Positive,
    Probability,
    Real,
)
from dlreg.families._userformula.functions import FUNCTIONS
from dlreg.families._userformula.logs import LogNumber, number_of
from dlreg.testing import check_family
from tests.numerics.precise import parts_of


class Lomax(Baseline):
    parameters = (Positive("sigma"), Positive("c"))

    def cumhaz(self, t, sigma, c):
        return c * np.log1p(t / sigma)


class DLomax(dlreg.DiscreteLifetimeModel):
    family = Discretized(Lomax())


class DAPTWLomax(dlreg.DiscreteLifetimeModel):
    family = Discretized(Lomax(), OddWeibull("theta"), AlphaPower("alpha"))


def declare(parameters, *transforms, **formulas):
    methods = {name: staticmethod(formula) for name, formula in formulas.items()}
    baseline = type("Piece", (Baseline,), {"parameters": parameters, **methods})()
    family = Discretized(baseline, *transforms)
    return type("Own", (dlreg.DiscreteLifetimeModel,), {"family": family})


SCALE = Positive("sigma"), Positive("c")
RATE = Positive("beta", "neglog"), Positive("alpha")
LOCATION = Real("mu"), Positive("sigma")


def z(t, mu, sigma):
    return (np.log(t) - mu) / sigma


# Each law, in the ways that users write it.
SPELLINGS = {
    "lomax": [
        DLomax,
        declare(SCALE, survival=lambda t, s, c: (1 + t / s) ** -c),
        declare(SCALE, survival=lambda t, s, c: (s / (s + t)) ** c),
        declare(SCALE, cdf=lambda t, s, c: special.betainc(1, c, t / (t + s))),
        declare(SCALE, cdf=lambda t, s, c: 1 - 1 / (1 + t / s) ** c),
    ],
    "lognormal": [
        declare(LOCATION, cumhaz=lambda *x: -special.log_ndtr(-z(*x))),
        declare(LOCATION, cdf=lambda *x: special.ndtr(z(*x))),
        declare(LOCATION, survival=lambda *x: 1 - special.ndtr(z(*x))),
        declare(LOCATION, cdf=lambda *x: 0.5 * (1 + special.erf(z(*x) / np.sqrt(2)))),
        declare(LOCATION, survival=lambda *x: special.erfc(z(*x) / math.sqrt(2)) / 2),
    ],
    "gamma": [
        declare(RATE, survival=lambda t, b, a: special.gammaincc(a, b * t)),
        declare(RATE, cdf=lambda t, b, a: special.gammainc(a, b * t)),
        declare(
            RATE,
            survival=lambda t, b, a: special.gammaincc(a, b * t),
            cdf=lambda t, b, a: special.gammainc(a, b * t),
        ),
    ],
    "loglogistic": [
        declare(SCALE, survival=lambda t, s, c: 1 / (1 + (t / s) ** c)),
        declare(SCALE, cdf=lambda t, s, c: t**c / (t**c + s**c)),
        declare(SCALE, cdf=lambda t, s, c: special.expit(c * np.log(t / s))),
    ],
    "gompertz": [
        declare(RATE, cumhaz=lambda t, b, a: b / a * np.expm1(a * t)),
        declare(RATE, cdf=lambda t, b, a: 1 - np.exp(-b / a * (np.exp(a * t) - 1))),
    ],
}
# The survival function in mpmath, and parameters at which plain arithmetic loses it.
EXACT = {
    "lomax": (lambda t, s, c: (1 + t / s) ** -c, (3e10, 1e10)),
    "lognormal": (lambda t, mu, s: mp.ncdf((mu - mp.log(t)) / s), (3.0, 0.1)),
    "gamma": (lambda t, b, a: mp.gammainc(a, b * t, mp.inf, regularized=True), (3.0, 60.0)),
    "loglogistic": (lambda t, s, c: 1 / (1 + (t / s) ** c), (20.0, 30.0)),
    "gompertz": (lambda t, b, a: mp.exp(-b / a * mp.expm1(a * t)), (1e-14, 0.08)),
}
# The peer in scipy, from the main predictor and the logarithm of the second parameter.
PEERS = {
    "lomax": lambda eta, w: stats.lomax(np.exp(w), scale=np.exp(eta)),
    "lognormal": lambda eta, w: stats.lognorm(np.exp(w), scale=np.exp(eta)),
    "gamma": lambda eta, w: stats.gamma(np.exp(w), scale=np.exp(eta)),
    "loglogistic": lambda eta, w: stats.fisk(np.exp(w), scale=np.exp(eta)),
    "gompertz": lambda eta, w: stats.gompertz(np.exp(-eta - w), scale=np.exp(-w)),
}
TRUTHS = {
    "lomax": (3.0, 0.5, 1.0),
    "lognormal": (2.0, 0.5, -0.4),
    "gamma": (1.0, 0.5, 1.0),
    "loglogistic": (2.0, 0.5, 1.2),
    "gompertz": (3.5, 0.5, -2.3),
}
EVERY_SPELLING = [
    pytest.param(law, cls, id=f"{law}{i}")
    for law, classes in SPELLINGS.items()
    for i, cls in enumerate(classes)
]


@functools.cache
def censored_sample(law):
    rng, (level, slope, shape) = np.random.default_rng(3), TRUTHS[law]
    x = rng.integers(-2, 3, size=400) / 2
    y = np.floor(PEERS[law](level + slope * x, shape).rvs(random_state=rng))
    limit = rng.choice([12, 40, 1000], 400)
    return pd.DataFrame({"x": x, "y": np.minimum(y, limit), "status": y < limit})


@functools.cache
def fitted(law, cls):
    return cls.from_formula("y ~ x", censored_sample(law), status="status").fit()


@functools.cache
def fitted_by_scipy(law):
    x, y, status = (column.to_numpy() for _, column in censored_sample(law).items())

    def loss(b):
        peer = PEERS[law](b[0] + b[1] * x, b[2])
        return -np.log(peer.sf(y) - status * peer.sf(y + 1)).sum()

    options = {"xatol": 1e-7, "fatol": 1e-10}
    with np.errstate(all="ignore"):
        best = optimize.minimize(loss, TRUTHS[law], method="Nelder-Mead", options=options)
    return best.x, -best.fun, np.sqrt(np.diag(np.linalg.inv(approx_hess(best.x, loss))))


@pytest.mark.parametrize("cls", [DAPTWLomax, *(classes[-1] for classes in SPELLINGS.values())])
def test_it_passes_check_family(cls):
    check_family(cls)


@pytest.mark.parametrize(("law", "cls"), EVERY_SPELLING)
def test_a_censored_regression_is_scipys(law, cls):
    result, (params, llf, bse) = fitted(law, cls), fitted_by_scipy(law)
    assert result.converged and result.boundary is None
    assert_allclose(result.llf, llf, rtol=0, atol=1e-7)
    assert_allclose(result.params, params, rtol=0, atol=1e-5)
    assert_allclose(result.bse, bse, rtol=1e-4)


@pytest.mark.parametrize(("law", "cls"), EVERY_SPELLING)
def test_both_tails_keep_their_digits(law, cls):
    survival, params = EXACT[law]
    counts = [0, 1, 20, 400, 500]
    with mp.workdps(260):
        tail = [[survival(mp.mpf(y + i), *map(mp.mpf, params)) for i in (0, 1)] for y in counts[1:]]
        tail.insert(0, [1, tail[0][0]])
        expected = [float(mp.log(here - later)) for here, later in tail]
    assert_allclose(cls.dist(*params).logpmf(counts), expected, rtol=1e-10)


@pytest.mark.parametrize("law", SPELLINGS)
def test_predictions_and_margins_are_scipys(law):
    result, x = fitted(law, SPELLINGS[law][-1]), np.array([-1.0, 0.0, 1.0])
    level, slope, shape = result.params
    new, peer = {"x": x}, PEERS[law](level + slope * x, shape)

    def mean(x):
        with np.errstate(all="ignore"):
            return PEERS[law](level + slope * x, shape).sf(np.arange(1, 3e5)[:, None]).sum(axis=0)

    assert_allclose(result.predict(new), mean(x), rtol=1e-5)
    assert_allclose(result.predict(new, "latent-quantile", q=0.1), peer.ppf(0.1), rtol=1e-9)
    assert_array_equal(result.predict(new, "median"), np.floor(peer.median()))
    frame = result.get_prediction(new, "latent-quantile", q=0.1).summary_frame()
    steps = 1e-6 * np.eye(3)
    ends = [
        [PEERS[law](b[0] + b[1] * x, b[2]).ppf(0.1) for b in result.params.to_numpy() + s * steps]
        for s in (1, -1)
    ]
    slopes = np.subtract(*ends) / 2e-6
    variances = np.diag(slopes.T @ result.cov_params().to_numpy() @ slopes)
    assert_allclose(frame["se"], np.sqrt(variances), rtol=1e-5)
    effect = np.diff(mean(np.array([-1e-4, 1e-4]))) / 2e-4
    assert effect > 0 and slope > 0
    assert_allclose(result.get_margeff(at="zero").margeff, effect, rtol=1e-5)


@pytest.mark.parametrize(
    ("own", "known", "options"),
    [
        (SPELLINGS["gamma"][1], dlreg.DG, {}),
        (
            declare((Probability("p"), Positive("alpha")), survival=lambda t, p, a: p**t**a),
            dlreg.DW,
            {"links": {"p": "loglog"}},
        ),
        (declare(SCALE[:1], cdf=lambda t, s: special.erf(t / s / np.sqrt(2))), dlreg.DHN, {}),
        (
            declare(RATE[:1], OddWeibull(), AlphaPower(), cdf=lambda t, b: 1 - np.exp(-b * t)),
            dlreg.DAPTWE,
            {},
        ),
    ],
    ids=["DG", "DW", "DHN", "DAPTWE"],
)
@pytest.mark.parametrize(
    ("data", "formula", "rows"),
    [
        ("aluminium_fatigue", "kilocycles ~ 1", {}),
        ("montesinho_fires", "fires ~ weekend", {"exposure": "days", "cov_type": "HC1"}),
    ],
    ids=["narrow", "exposure"],
)
def test_a_copy_of_a_known_family_fits_alike(own, known, options, data, formula, rows):
    rows = dict(rows)
    cov_type, data = rows.pop("cov_type", "nonrobust"), dlreg.datasets.load(data)
    ours, theirs = (
        cls.from_formula(formula, data, **rows, **options).fit(cov_type=cov_type)
        for cls in (own, known)
    )
    assert_allclose(ours.llf, theirs.llf, rtol=0, atol=1e-8)
    assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=1e-4)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert_allclose(ours.predict(), theirs.predict(), rtol=1e-5)


@pytest.mark.parametrize("cls", SPELLINGS["lomax"])
def test_a_limit_is_found_and_rounding_does_not_beat_it(cls):
    y = dlreg.datasets.load("aluminium_fatigue")["kilocycles"]
    with pytest.warns(dlreg.BoundaryWarning, match="c -> inf, sigma -> inf"):
        result = cls(y).fit()
    supremum = stats.geom(1 / (1 + y.mean()), loc=-1).logpmf(y).sum()
    assert result.converged and -1e-3 < result.llf - supremum < 1e-9


@pytest.mark.parametrize("cls", SPELLINGS["gompertz"])
def test_a_second_rate_is_searched_in_the_unit_of_the_data(cls):
    t = stats.gompertz(0.05, scale=1e7).rvs(300, random_state=0)
    small, large = (cls(np.floor(t / unit)).fit() for unit in (1e4, 1.0))
    assert_allclose(large.params - small.params, np.log([1e4, 1e-4]), atol=2e-3)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_main_parameter_whose_effect_is_bounded_reaches_the_maximum(unit):
    def truncated_normal(t, mu, s):
        return special.ndtr((mu - t) / s) / special.ndtr(mu / s)

    def linear_hazard(t, b, c):
        return b * t + c * t**2

    for cls, truth in [
        (declare(SCALE, survival=truncated_normal), (10 * unit, 3 * unit)),
        (declare(RATE, cumhaz=linear_hazard), (0.02 / unit, 0.01 / unit**2)),
    ]:
        y = cls.dist(*truth).rvs(500, random_state=0)
        result = cls(y).fit()
        gain = result.llf - cls.dist(*truth).logpmf(y).sum()
        assert result.converged and 0 < 2 * gain < stats.chi2.isf(1e-3, 2)


@pytest.mark.parametrize("cls", [*SPELLINGS["lomax"], *SPELLINGS["loglogistic"]])
def test_a_power_tail_has_no_higher_moments(cls):
    assert_array_equal(np.isinf(cls.dist(5.0, [0.8, 1.0, 1.5, 3.0]).mean()), [1, 1, 0, 0])
    assert_array_equal(np.isinf(cls.dist(5.0, [1.5, 2.0, 3.0]).var()), [1, 1, 0])


def test_a_power_tail_is_seen_in_a_cdf_that_rounds_to_one():
    cls = declare(SCALE, cdf=lambda t, s, c: np.tanh(np.log1p(t / s) * c / 2))
    assert_array_equal(np.isinf(cls.dist(5.0, [0.8, 1.0, 3.0]).mean()), [1, 1, 0])
    light = declare(SCALE, cdf=lambda t, s, c: np.tanh((t / s) ** c))
    assert np.isfinite(light.dist(5.0, [0.5, 2.0]).moment(4)).all()


@pytest.mark.parametrize(
    "formula",
    [
        {"cdf": lambda t, s, c: (c ** (1 - np.exp(-t / s)) - 1) / (c - 1)},
        {"survival": lambda t, s, c: (c - c ** (1 - np.exp(-t / s))) / (c - 1)},
        {"survival": lambda t, s, c: 1 - (c ** (1 - np.exp(-t / s)) - 1) / (c - 1)},
    ],
)
def test_what_rounding_leaves_of_a_tail_does_not_reach_the_moments(formula):
    c = np.geomspace(0.01, 90, 40)
    own, known = declare(SCALE, **formula).dist(5, c), dlreg.DAPE.dist(np.exp(-1 / 5), c)
    assert_allclose(own.stats("mv"), known.stats("mv"), rtol=1e-9)


def test_a_power_tail_is_seen_in_a_survival_that_cancels():
    cls = declare(SCALE, survival=lambda t, s, c: (3 - 3 ** (1 - (1 + t / s) ** -c)) / 2)
    assert_array_equal(np.isinf(cls.dist(5.0, [0.8, 1.0, 3.0]).mean()), [1, 1, 0])


def test_a_mixture_a_bounded_support_and_a_change_point_work():
    def mixture(t, s, c):
        return 0.3 * np.exp(-t / s) + 0.7 * np.exp(-((t / s) ** (2 + c)))

    def in_steps(t, s, c):
        hazard = t / s
        hazard *= np.where(t > 3, 1 + c * (1 - 3 / t), np.ones_like(t))
        return hazard

    def pareto(t, s, xi):
        return np.maximum(1 + xi * t / s, 0) ** (-1 / xi)

    check_family(declare(SCALE, survival=mixture))
    check_family(declare(SCALE, cumhaz=in_steps))
    bounded, counts = declare((Positive("s"), Real("xi")), survival=pareto), np.arange(40)
    peer = stats.genpareto(-0.3, scale=9)
    assert_allclose(bounded.dist(9, -0.3).pmf(counts), -np.diff(peer.sf(np.arange(41))), atol=1e-14)
    assert_allclose(bounded.dist(9, -0.3).mean(), peer.sf(counts + 1).sum())


def test_a_parameter_may_be_held_at_zero():
    cls = declare((RATE[0], NonNegative("c")), cumhaz=lambda t, b, c: b * t + c * t**2)
    y = dlreg.datasets.load("aarset_devices")["periods"]
    held, free, geometric = cls(y, fixed={"c": 0}).fit(), cls(y).fit(), dlreg.Geometric(y).fit()
    assert_allclose(held.llf, geometric.llf)
    assert_allclose(held.model.hessian([3.0]), geometric.model.hessian([3.0]))
    test = dlreg.lr_test(held, free)
    assert_allclose(test.pvalue, stats.chi2.sf(2 * (free.llf - held.llf), 1) / 2)


def test_nesting_follows_from_transforms_and_fixed_values():
    class Larger(dlreg.DiscreteLifetimeModel):
        family = Discretized(Lomax(), Exponentiated())

    data, small = censored_sample("lomax"), fitted("lomax", DLomax)
    large = Larger.from_formula("y ~ x", data, status="status").fit()
    held = DLomax.from_formula("y ~ x", data, status="status", fixed={"c": 2}).fit()
    for null, alternative, df in [(small, large, 1), (held, small, 1), (held, large, 2)]:
        expected = stats.chi2.sf(2 * (alternative.llf - null.llf), df)
        assert_allclose(dlreg.lr_test(null, alternative).pvalue, expected)
    assert_allclose(large.test_submodels().loc["DLomax", "statistic"], 2 * (large.llf - small.llf))


def test_nesting_inside_a_formula_must_be_vouched_for():
    gamma = fitted("gamma", SPELLINGS["gamma"][0])
    geometric = fitted("gamma", dlreg.Geometric)
    with pytest.raises(ValueError, match="not nested"):
        dlreg.lr_test(geometric, gamma)
    expected = dlreg.lr_test(geometric, fitted("gamma", dlreg.DG)).pvalue
    assert_allclose(dlreg.lr_test(geometric, gamma, check_nested=False).pvalue, expected, rtol=1e-6)


def test_a_saved_result_predicts_in_a_new_process(tmp_path):
    result, path = fitted("lomax", DLomax), tmp_path / "fit.pickle"
    result.save(path)
    code = (
        "import pickle, sys; result = pickle.load(open(sys.argv[1], 'rb')); "
        "print(result.predict({'x': [0.7]}).iloc[0])"
    )
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", code, path], cwd=root, text=True)
    assert_allclose(float(printed), result.predict({"x": [0.7]}).iloc[0], rtol=1e-12)
    with pytest.raises(ValueError, match="top level of a module"):
        fitted("lomax", SPELLINGS["lomax"][1]).save(path)


def branching(t, s, c):
    if t > 1:
        return (t / s) ** c
    return t / s**c


@pytest.mark.parametrize(
    ("cumhaz", "message"),
    [
        (lambda t, s, c: special.iv(c, t / s), "through iv. .*gammainc"),
        (lambda t, s, c: np.interp(t / s, [0, 1], [0, 1]) * c, "through interp"),
        (lambda t, s, c: c * math.log(1 + t / s), r"math\.log.*math module"),
        (lambda t, s, c: (t / s * math.gamma(1 + 1 / c)) ** c, r"math\.gamma.*math module"),
        (lambda t, s, c: -stats.lomax.logsf(t / s, c), r"stats\.lomax\.logsf.*scipy\.stats"),
        (branching, r"`if t > 1:`.*np\.where"),
        (lambda t, s, c: max(t / s, c * t), r"max\(t.*np\.maximum"),
    ],
    ids=["ufunc", "numpy", "math", "math of a parameter", "scipy.stats", "if", "max"],
)
def test_what_cannot_be_differentiated_is_named(cumhaz, message):
    cls = declare(SCALE, cumhaz=cumhaz)
    for call in (lambda: cls([0, 1, 2, 5, 9]).fit(), lambda: cls.dist(2, 1).pmf([1, 2])):
        with pytest.raises(TypeError, match=f"In Piece.cumhaz.*{message}"):
            call()


UNARY = [
    *(np.exp, np.log, np.expm1, np.log1p, np.sqrt, np.square, np.reciprocal, np.negative, np.tanh),
    *(special.ndtr, special.erf, special.erfc, special.expit),
    *(lambda x: 1 - x, lambda x: x - 1, lambda x: 1 + x, lambda x: np.exp(-x), lambda x: x**3),
]
BINARY = [np.add, np.subtract, np.multiply, np.divide, np.power, special.gammaincc]


def random_formula(rng, depth):
    if depth == 0:
        index = rng.integers(4)
        return lambda args: args[index]
    inner = random_formula(rng, depth - 1)
    if rng.random() < 0.5:
        unary = UNARY[rng.integers(len(UNARY))]
        return lambda args: unary(inner(args))
    binary, order = BINARY[rng.integers(len(BINARY))], rng.choice([1, -1])
    constant = rng.choice([-2.0, -1.0, 0.5, 1.0, 2.0]) if rng.random() < 0.4 else None
    other = random_formula(rng, rng.integers(depth)) if constant is None else lambda _: constant
    return lambda args: binary(*(inner(args), other(args))[::order])


def test_rewriting_a_formula_changes_neither_its_value_nor_its_derivatives():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(1500):
        formula = random_formula(rng, rng.integers(1, 5))
        a, b, c, d = (variable(rng.uniform(-1, 1, 5), index) for index in range(4))
        terms = (
            LogNumber(a, True),
            LogNumber(b, True),
            LogNumber(-np.exp(c), True, -1.0),
            LogNumber(d),
        )
        with np.errstate(all="ignore"):
            plain = parts_of(formula([np.exp(a), np.exp(b), np.exp(-np.exp(c)), d]), 4)
            rewritten = parts_of(number_of(formula(terms)), 4)
        # Elsewhere it is the plain arithmetic that loses digits.
        tame = (np.abs(plain) < 1e3).all(axis=0) & (np.abs(plain[0]) > 1e-3)
        assert_allclose(rewritten[:, tame], plain[:, tame], rtol=1e-6, atol=1e-7)
        compared += tame.sum()
    assert compared > 5000


BETA_GEOMETRIC = {
    "betaln": lambda t, b, a: np.exp(special.betaln(a, b + t) - special.betaln(a, b)),
    "gammaln": lambda t, b, a: np.exp(
        special.gammaln(b + t)
        + special.gammaln(a + b)
        - special.gammaln(b)
        - special.gammaln(a + b + t)
    ),
}
# Nothing keeps the digits of this one, as b grows.
NOISY_LOMAX = {"xlogy": lambda t, b, a: np.exp(special.xlogy(a, b) - special.xlogy(a, b + t))}


def with_survival(formula):
    class Declared(Baseline):
        parameters = (Positive("b"), Positive("a"))
        survival = staticmethod(formula)

    return type("Model", (dlreg.DiscreteLifetimeModel,), {"family": Discretized(Declared())})


@pytest.mark.parametrize("name", [*BETA_GEOMETRIC, *NOISY_LOMAX])
def test_rounding_error_does_not_pass_for_likelihood(name):
    y = dlreg.datasets.load("aarset_devices")["periods"]
    # The supremum is the geometric limit.
    supremum = stats.geom(1 / (1 + y.mean())).logpmf(y + 1).sum()
    with pytest.warns(dlreg.BoundaryWarning):
        result = with_survival((BETA_GEOMETRIC | NOISY_LOMAX)[name])(y, np.ones(len(y))).fit()
    assert supremum - 1e-3 < result.llf < supremum + 1e-8


@pytest.mark.parametrize("name", BETA_GEOMETRIC)
def test_a_ratio_of_gamma_functions_keeps_its_digits(name):
    model = with_survival(BETA_GEOMETRIC[name])
    for b, a, t in [(4e11, 1e10, 30), (3.0, 1.5, 1e13), (1e-4, 0.3, 2), (50.0, 2.0, 60)]:
        with mp.workdps(50):
            exact = mp.log(mp.beta(a, mp.mpf(b) + t) / mp.beta(a, b))
        assert model.dist(b=b, a=a).logsf(t - 1) == pytest.approx(float(exact), rel=1e-10)
    assert model.dist(b=3.0, a=1.5).mean() == pytest.approx(3 / 0.5, rel=1e-9)


def test_the_table_of_functions_lists_all_that_have_derivatives():
    assert FUNCTIONS.keys() - {np.positive} == RULES.keys()
