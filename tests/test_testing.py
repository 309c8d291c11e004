import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import dlreg
import dlreg.testing
from dlreg._numerics.jets import RULES, Jet, compose, value_of
from dlreg.families import Baseline, Discretized, Positive, ProportionalHazards, Real, Weibull
from dlreg.testing import check_family


def model_of(*pieces):
    return type("Own", (dlreg.DiscreteLifetimeModel,), {"family": Discretized(*pieces)})


def declare(second=Positive, **formulas):
    methods = {name: staticmethod(formula) for name, formula in formulas.items()}
    parameters = Positive("s"), second("c")
    return model_of(type("Piece", (Baseline,), {"parameters": parameters, **methods})())


def weibull(t, s, c):
    return np.exp(-((t / s) ** c))


def lomax(t, s, c):
    return c * np.log1p(t / s)


BROKEN = {
    "starts low": ({"survival": lambda *x: 0.9 * weibull(*x)}, "starts at 0.9, not 1"),
    "starts barely low": ({"cumhaz": lambda *x: lomax(*x) + 1e-6}, "starts at 0.999999, not 1"),
    "starts high": ({"survival": lambda *x: 1.1 * weibull(*x)}, "1.1 at t .* not a probability"),
    "ends high": ({"survival": lambda *x: 0.2 + 0.8 * weibull(*x)}, "falls to 0.2, not 0"),
    "ends above the median": ({"cdf": lambda *x: 0.3 * (1 - weibull(*x))}, "falls to 0.7, not 0"),
    "ends barely high": ({"cumhaz": lambda *x: np.minimum(lomax(*x), 16)}, "falls to 1.125.*e-07"),
    "waves": ({"cumhaz": lambda t, s, c: lomax(t + 1.5 * np.sin(t), s, c)}, "rises, from"),
    "is a cdf": ({"survival": lambda *x: 1 - weibull(*x)}, "rises.*swapped"),
    "has a negative hazard": ({"cumhaz": lambda *x: -lomax(*x)}, "not a probability"),
    "has too wide a range": ({"cumhaz": lomax, "second": Real}, "c=-.*parameter's type"),
    "is undefined late": ({"cumhaz": lambda t, s, c: -c * np.log(1 - t / s)}, "NaN at t ="),
    "cdf disagrees": (
        {"survival": weibull, "cdf": lambda t, s, c: 1 - weibull(t, 1.001 * s, c)},
        "survival and cdf disagree",
    ),
    "cumhaz disagrees": ({"survival": weibull, "cumhaz": lomax}, "cumhaz and survival disagree"),
    "casts to float": ({"cumhaz": lambda t, s, c: lomax(t, s, float(c))}, "through float"),
    "uses math": ({"cumhaz": lambda t, s, c: lomax(t, s, math.exp(c))}, "math.exp"),
    "ignores the shape": ({"cumhaz": lambda t, s, c: t / s}, "parameter c does not change"),
    "cancels the shape": ({"cumhaz": lambda t, s, c: c * t / s / c}, "parameter c does not change"),
    "ignores the scale": ({"cumhaz": lambda t, s, c: t**c}, "parameter s does not change"),
    "uses only a ratio": ({"cumhaz": lambda t, s, c: c * t / s}, "tell s and c apart"),
    "lacks an argument": ({"cumhaz": lambda t, s: t / s}, "In Piece.cumhaz.*positional"),
    "returns nothing": ({"cumhaz": lambda t, s, c: None}, "must return a function of t"),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_family_fails_with_its_fault_and_parameters(fault):
    formulas, message = BROKEN[fault]
    with pytest.raises(AssertionError, match=message) as failure:
        check_family(declare(**formulas))
    assert str(failure.value).startswith("Own(s=")


def test_the_formulas_that_were_broken_above_pass():
    check_family(declare(cumhaz=lomax))
    check_family(declare(survival=weibull, cdf=lambda *x: 1 - weibull(*x)))


def test_a_transform_that_repeats_a_parameter_fails():
    with pytest.raises(AssertionError, match="tell p and delta apart"):
        check_family(model_of(Weibull(), ProportionalHazards()))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda x: np.arcsinh(x.value), "parameter c does not|score for c_Intercept"),
        (lambda x: compose(x, *arcsinh_parts(x.value, slope=1.001)), "score for c_Intercept"),
        (lambda x: compose(x, *arcsinh_parts(x.value, bend=1.001)), "Hessian for c_Intercept"),
    ],
    ids=["lost", "wrong slope", "wrong curvature"],
)
def test_a_wrong_derivative_fails(monkeypatch, rule, message):
    cls = declare(survival=lambda t, s, c: weibull(t, s, np.arcsinh(c)))
    check_family(cls)
    monkeypatch.setitem(RULES, np.arcsinh, rule)
    with pytest.raises(AssertionError, match=message):
        check_family(cls)


def arcsinh_parts(x, slope=1.0, bend=1.0):
    return np.arcsinh(x), slope * (1 + x * x) ** -0.5, -bend * x * (1 + x * x) ** -1.5


def test_a_wrong_quantile_fails():
    class Late(Weibull):
        def _log_time(self, z, *working):
            return super()._log_time(z, *working) + 1e-4

    with pytest.raises(AssertionError, match="does not invert the cdf"):
        check_family(model_of(Late()))


def test_a_baseline_that_drops_derivatives_in_its_main_parameter_fails():
    class Numb(Weibull):
        def _value(self, times, p, alpha):
            return super()._value(times, value_of(p) if type(p) is Jet else p, alpha)

    with pytest.raises(AssertionError, match=r"score for .* finite differences give"):
        check_family(model_of(Numb()))


def test_a_fit_that_misses_the_maximum_fails():
    class Lazy(dlreg.DW):
        def fit(self):
            return super().fit(start_params=[2.0, 0.0, 0.0], maxiter=0)

    with pytest.raises(AssertionError, match="missed the maximum"):
        check_family(Lazy)


def test_a_fit_that_is_too_good_fails():
    class Flattered(dlreg.DW):
        def fit(self):
            return dlreg.DW(self.endog // 2, self.exog).fit()

    with pytest.raises(AssertionError, match="too good for chance"):
        check_family(Flattered)


def test_given_parameters_find_a_fault_that_lies_elsewhere():
    # A transmuted law, whose weight c / 2 must stay below 1.
    cls = declare(
        survival=lambda t, s, c: (1 - c / 2) * np.exp(-t / s) + c / 2 * np.exp(-2 * t / s)
    )
    check_family(cls, params={"s": 9, "c": 1})
    with pytest.raises(AssertionError, match=r"Own\(s=9, c=3\).*not a probability"):
        check_family(cls, params=[{"s": 9, "c": 1}, {"s": 9, "c": 3}])


@pytest.mark.parametrize(
    ("cls", "params"),
    [
        (dlreg.DW, {"p": 1 - 1e-12, "alpha": 2}),
        (dlreg.DW, {"p": 0.05, "alpha": 0.7}),
        (dlreg.DW, {"p": 0.9, "alpha": 0.2}),
        (dlreg.DIW, {"sigma": 30, "alpha": 0.2}),
        (dlreg.DG, {"beta": 1, "alpha": 4000}),
        (dlreg.EDW, {"p": 0.9, "alpha": 1, "gamma": 1}),
        (dlreg.DWE, {"alpha": 0.2, "beta": 0}),
        (dlreg.TG, {"p": 0.8, "delta": -1}),
        (dlreg.EMOU, {"theta": 0.5, "gamma": 2, "a": 400}),
        (dlreg.DU, {"a": 3}),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_a_sound_family_passes_at_awkward_parameters(cls, params):
    check_family(cls, params)


def test_the_seed_decides_the_outcome():
    cls = declare(survival=lambda t, s, c: 0.5 * special.erfc(t / s) ** c)

    def message(**options):
        with pytest.raises(AssertionError) as failure:
            check_family(cls, **options)
        return str(failure.value)

    assert message() == message() == message(rng=np.random.default_rng(0)) != message(rng=1)


@pytest.mark.parametrize(
    ("args", "error", "message"),
    [
        ([dlreg.DW.family], TypeError, "subclass of dlreg.DiscreteLifetimeModel"),
        ([dlreg.DiscreteLifetimeModel], TypeError, "has no family"),
        ([dlreg.DW, {"p": 0.5}], TypeError, "is missing alpha"),
        ([dlreg.DW, {"p": 2, "alpha": 1}], ValueError, "p must be in"),
        ([dlreg.DW, {"p": [0.5, 0.6], "alpha": 1}], ValueError, "one number for each"),
        ([dlreg.DW, [0.5, 1]], ValueError, "must be a dict"),
        ([dlreg.DW, []], ValueError, "empty"),
    ],
)
def test_a_wrong_call_is_no_failed_check(args, error, message):
    with pytest.raises(error, match=message):
        check_family(*args)


def test_it_needs_no_test_tools():
    code = (
        "import sys, dlreg.testing; dlreg.testing.check_family(dlreg.DW); "
        "print({'pytest', 'mpmath', 'matplotlib'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (run.stdout.strip(), run.stderr) == ("set()", "")
