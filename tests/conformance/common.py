"""Seeded samples and shared fits of every family, and a likelihood built from `dist` alone."""

import functools
import warnings
import zlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg._models.catalogue import CATALOGUE
from tests.distribution.cases import parameters

BOUNDED = ["EMOU", "MOU", "EDU", "DU"]
WITHOUT_EXPOSURE = [*BOUNDED, "DL"]
SLOPE = -0.4  # downward, which keeps DL inside its joint range

every_family = pytest.mark.parametrize("name", CATALOGUE)
with_covariates = pytest.mark.parametrize("name", [name for name in CATALOGUE if name != "DU"])


def generator(name, seed=0):
    return np.random.default_rng([zlib.crc32(name.encode()), seed, 1])


def estimated(name):
    """Give the parameters that have coefficients."""
    return [p for p in CATALOGUE[name].family.parameters if not (name in BOUNDED and p.name == "a")]


def end_of(name, seed=0):
    return {"a": parameters(name, seed)["a"]} if name in BOUNDED else {}


def formula_of(name):
    return "y ~ 1" if name == "DU" else "y ~ x"


def _power(name, values):
    return values.get("alpha", 2 if name in ("DR", "GDR") else 1)


def natural(name, predictors, exp=np.exp):
    """Undo the default links. With mpmath's `exp` it is exact."""
    values = {}
    for p in reversed(estimated(name)):
        eta = predictors[p.name]
        if p.link == "scale":
            values[p.name] = exp(-exp(-eta * _power(name, values)))
        else:
            values[p.name] = {
                "identity": lambda x: x,
                "log": lambda x: exp(x),
                "neglog": lambda x: exp(-x),
                "loglog": lambda x: exp(-exp(-x)),
                "logit": lambda x: 2 / (1 + exp(-x)) - 1,
            }[p.link](eta)
    return values


def intercepts(name, seed=0):
    """Give the predictors of the seeded member."""
    values = parameters(name, seed)
    links = {
        "identity": lambda x: x,
        "log": np.log,
        "neglog": lambda x: -np.log(x),
        "loglog": lambda x: -np.log(-np.log(x)),
        "scale": lambda x: -np.log(-np.log(x)) / _power(name, values),
        "logit": lambda x: np.log((1 + x) / (1 - x)),
    }
    return {p.name: links[p.link](values[p.name]) for p in estimated(name)}


def coefficients(name, seed=0):
    """Give the true coefficients of `formula_of`."""
    levels = list(intercepts(name, seed).values())
    return np.array([*levels[:1], SLOPE, *levels[1:]] if levels else [])


def true_law(name, x, **shifts):
    predictors = intercepts(name)
    for main in list(predictors)[:1]:
        predictors[main] = predictors[main] + SLOPE * np.asarray(x)
    predictors = {key: eta + np.asarray(shifts.get(key, 0.0)) for key, eta in predictors.items()}
    return CATALOGUE[name].dist(**natural(name, predictors), **end_of(name))


def sample(name, size=400):
    rng = generator(name)
    x = rng.integers(0, 3, size) / 2
    return pd.DataFrame({"y": true_law(name, x).rvs(size, rng), "x": x})


def fit(model, **options):
    """Fit, and allow no warning but the one that announces a limit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = model.fit(**options)
    assert [w.category for w in caught] == [dlreg.BoundaryWarning] * (result.boundary is not None)
    assert result.converged
    return result


@functools.cache
def plain_fit(name):
    return fit(CATALOGUE[name].from_formula(formula_of(name), sample(name)))


def llf_tolerance(*results):
    """A supremum at a limit is promised to 0.01."""
    return 0.01 if any(result.boundary for result in results) else 1e-6


def assert_same_likelihood(first, second, point):
    for method in ("loglike", "score", "hessian"):
        values = (getattr(model, method)(point) for model in (first, second))
        assert_allclose(*values, rtol=1e-9, atol=1e-9, err_msg=method)


def assert_derivatives(model, point, step=1e-4):
    """Compare the score and the Hessian with fourth-order differences along one direction."""
    direction = np.cos(np.arange(len(point)))

    def slope(function):
        near, far = (
            function(point + h * direction) - function(point - h * direction)
            for h in (step, 2 * step)
        )
        return (8 * near - far) / (12 * step)

    assert_allclose(model.score(point) @ direction, slope(model.loglike), rtol=1e-6, atol=1e-6)
    assert_allclose(model.hessian(point) @ direction, slope(model.score), rtol=1e-6, atol=1e-6)


def tail_of(law, zero=None, share=None):
    """Give the function P(Y >= y), under a zero part whose probability is `share`."""

    def tail(y):
        above = law.reliability(y)
        if zero is not None:
            above = above * (1 - share if zero == "inflate" else share / law.reliability(1))
        return np.where(y <= 0, 1.0, above)

    return tail


def log_probabilities(tail, y, upper=None, truncation=-1, truncation_upper=np.inf):
    """Give log P(y <= Y <= upper | truncation < Y <= truncation_upper)."""
    y, first, last = np.asarray(y), np.asarray(truncation) + 1, np.asarray(truncation_upper)
    upper = np.minimum(y if upper is None else np.asarray(upper), last)
    return np.log((tail(np.maximum(y, first)) - tail(upper + 1)) / (tail(first) - tail(last + 1)))
