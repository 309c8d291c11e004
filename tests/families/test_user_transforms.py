"""Transforms that users write, against the built-in ones and mpmath."""

import pickle
from typing import ClassVar

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import dlreg
from dlreg.families import (
    Discretized,
    Exponentiated,
    LogLogistic,
    NonNegative,
    Positive,
    ScaledWeibull,
    Transform,
    Uniform,
    Weibull,
)
from dlreg.testing import check_family


class Kumaraswamy(Transform):
    parameters = (Positive("gamma"), Positive("delta"))
    neutral: ClassVar = {"gamma": 1, "delta": 1}

    def cdf(self, f, gamma, delta):
        return 1 - (1 - f**gamma) ** delta


class Tilt(Transform):
    parameters = (Positive("theta"),)
    neutral: ClassVar = {"theta": 1}

    def survival(self, s, theta):
        return theta * s / (1 - (1 - theta) * s)


class Frailty(Transform):
    parameters = (NonNegative("theta"),)

    def cumhaz(self, h, theta):
        return np.log1p(theta * h) / theta


class Beta(Transform):
    parameters = (Positive("a"), Positive("b"))

    def cdf(self, f, a, b):
        return special.betainc(a, b, f)


class Square(Transform):
    def cdf(self, f):
        return f**2


def model(*pieces):
    return type("Own", (dlreg.DiscreteLifetimeModel,), {"family": Discretized(*pieces)})


class OwnGG(dlreg.DiscreteLifetimeModel):
    family = Discretized(Weibull(alpha=1), Tilt())


@pytest.mark.parametrize(
    ("pieces", "twin", "values"),
    [
        ((Weibull(alpha=1), Kumaraswamy()), dlreg.KG, (0.8, 2.5, 0.4)),
        ((Weibull(), Tilt()), dlreg.DMOW, (0.9, 1.3, 3.0)),
        ((ScaledWeibull(), Frailty()), dlreg.DBurr12, (6.0, 2.0, 0.7)),
        ((Uniform(), Tilt(), Exponentiated()), dlreg.EMOU, (0.5, 2.0, 30)),
    ],
)
def test_it_is_the_built_in_family_into_the_tails(pieces, twin, values):
    own, built_in = model(*pieces).dist(*values), twin.dist(*values)
    counts = [0, 1, 7, 29, 300, 3000]
    assert_allclose(own.logpmf(counts), built_in.logpmf(counts), rtol=1e-10)
    assert_allclose(own.ppf([0.01, 0.5, 1 - 1e-9]), built_in.ppf([0.01, 0.5, 1 - 1e-9]))
    assert_allclose(own.moment([1, 2, 3]), built_in.moment([1, 2, 3]), rtol=1e-8)
    assert own.support() == built_in.support()


def test_the_beta_generator_against_mpmath():
    law, counts = model(LogLogistic(), Beta()).dist(5.0, 2.0, 3.0, 0.4), [0, 4, 10**6]
    with mp.workdps(50):
        cdf = lambda y: mp.betainc(3, 0.4, 0, y**2 / mp.mpf(25 + y**2), regularized=True)  # noqa: E731
        expected = [float(mp.log(cdf(y + 1) - cdf(y))) for y in counts]
    assert_allclose(law.logpmf(counts), expected, rtol=1e-9)
    assert law.mean() == np.inf  # the tail falls as y^-0.8


def test_a_transform_needs_no_parameter():
    own, twin = model(Weibull(), Square()).dist(0.9, 1.3), dlreg.EDW.dist(0.9, 1.3, 2)
    assert_allclose(own.pmf([0, 3, 20]), twin.pmf([0, 3, 20]), rtol=1e-12)


def test_it_fits_nests_and_is_stored():
    fires = dlreg.datasets.load("montesinho_fires")
    own, twin, small = (
        cls.from_formula("fires ~ weekend", fires).fit()
        for cls in (OwnGG, dlreg.GG, dlreg.Geometric)
    )
    assert_allclose([own.llf, *own.params, *own.bse], [twin.llf, *twin.params, *twin.bse], 1e-5)
    assert dlreg.lr_test(small, own).pvalue == pytest.approx(dlreg.lr_test(small, twin).pvalue)
    assert_allclose(pickle.loads(pickle.dumps(own)).predict(), twin.predict(), rtol=1e-5)


@pytest.mark.parametrize(
    ("baseline", "kind"), [(Weibull(), "unidentified"), (LogLogistic(), "interior")]
)
def test_a_power_of_the_weibulls_survival_is_no_regular_null(baseline, kind):
    assert next(Discretized(baseline, Kumaraswamy()).reductions()).kind == kind


def test_check_family_finds_a_false_neutral_value():
    class Mistaken(Tilt):
        neutral: ClassVar = {"theta": 2}

    with pytest.raises(AssertionError, match="Mistaken changes a survival"):
        check_family(model(Weibull(), Mistaken()), {"p": 0.9, "alpha": 1.3, "theta": 3.0})


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"neutral": 1.0}, "a dict with a value for each"),
        ({"neutral": {"theta": 0}}, "theta must be in"),
        ({"parameters": Positive("theta")}, "transform's parameters must be a tuple"),
        ({"survival": lambda self, s, theta: float(s)}, r"In Bad.survival, at `.*float\(s\)"),
    ],
)
def test_bad_declarations_are_refused(attributes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model(Weibull(), type("Bad", (Tilt,), attributes)()).dist(0.9, 1.3, 3.0).pmf(1)
