"""Data and fits for the tests of predictions and margins, and a numerical delta method."""

import copy
import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import dlreg
from dlreg._models.catalogue import CATALOGUE


def plants():
    return pd.DataFrame(
        {
            "y": [0, 3, 1, 7, 2, 12, 5, 1, 9, 4, 0, 15],
            "x": [0.2, 1.1, 0.7, 1.9, 0.4, 2.3, 0.9, 1.6, 1.4, 2.8, 1.2, 2.1],
            "plant": list("aabbabbaaabb"),
            "t": [1.0, 2.0, 0.5, 1.5, 3.0, 2.5, 1.0, 0.5, 4.0, 1.0, 2.0, 3.0],
            "w": [2, 1, 3, 1, 0, 2, 1, 4, 1, 2, 1, 3],
        }
    )


def with_idle_plant(name="c"):
    idle = pd.DataFrame({"y": 0, "x": [0.5, 1.5, 2.5], "plant": name, "t": 1.0, "w": 1})
    return pd.concat([plants(), idle], ignore_index=True)


def counts(n=121):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(
        {
            "x": rng.uniform(0.5, 3, n),
            "d": (rng.random(n) < 0.4) * 1,
            "k": rng.integers(0, 5, n),
            "g": rng.choice(list("abc"), n, p=[0.2, 0.6, 0.2]),
            "t": rng.uniform(0.5, 2, n),
            "w": rng.integers(0, 4, n),
            "firm": np.arange(n) % 9,
        }
    )
    scale = np.exp(0.7 + 0.4 * data.x - 0.3 * data.d + 0.1 * data.k)
    y = np.floor(data.t * scale * rng.weibull(1.5, n))
    return data.assign(y=y, zeroed=y * (rng.random(n) < 0.7), status=(y < 15) * 1)


def quiet_fit(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlreg.BoundaryWarning)
        return model.fit(**options)


# The arguments of from_formula and of fit, for each feature.
FEATURES = {
    "shape": ("DW", "y ~ x + g", {"formulas": {"alpha": "~ x"}, "exposure": "t"}, {}),
    "logit": ("DW", "y ~ x", {"links": {"p": "logit"}, "offset": "t"}, {"cov_type": "HC1"}),
    "foreign": ("NB", "y ~ x", {"links": {"mu": sm.families.links.Sqrt()}}, {}),
    "fixed": ("EDW", "y ~ x", {"fixed": {"gamma": 2}, "status": "status"}, {}),
    "main fixed": ("DW", "y ~ 1", {"fixed": {"p": 0.9}, "formulas": {"alpha": "~ x"}}, {}),
    "inflate": ("DW", "zeroed ~ x", {"zero": "inflate", "formulas": {"inflate": "~ x"}}, {}),
    "hurdle": ("NB", "zeroed ~ x", {"zero": "hurdle", "freq_weights": "w"}, {}),
    "truncated": ("DW", "I(y + 2) ~ x", {"truncation": 1, "truncation_upper": 60}, {}),
    "clusters": (
        "Poisson",
        "I(y + 1) ~ x",
        {"truncation": 0, "exposure": "t"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "use_t": True},
    ),
}
CASES = [*CATALOGUE, *FEATURES]


@functools.cache
def fitted(case):
    data = counts()
    if case in FEATURES:
        family, formula, options, fit_options = FEATURES[case]
        return CATALOGUE[family].from_formula(formula, data, **options).fit(**fit_options)
    formula = "y ~ 1" if case == "DU" else "y ~ x"
    return quiet_fit(CATALOGUE[case].from_formula(formula, data))


def has_no_errors(case):
    return case == "DU" or "no standard error holds" in (fitted(case).boundary or "")


def stand_in(case):
    """Give the fit to difference. Far out on the way to DW, coefficients are too large for that."""
    return fitted("DW" if "Fit DW instead" in (fitted(case).boundary or "") else case)


def numerical_se(results, function, step=1e-5):
    """Difference a function of the results along directions that span the covariance."""
    fit, slopes = results._fit, []
    for direction in fit.estimate.cov_factor.T:
        values = []
        for sign in (1, -1):
            moved = copy.copy(results._results)
            params = fit.estimate.params + sign * step * direction
            estimate = dataclasses.replace(fit.estimate, params=params)
            moved._fit = dataclasses.replace(fit, estimate=estimate)
            vars(moved).pop("_means", None)
            values.append(np.ravel(function(moved)))
        with np.errstate(invalid="ignore"):
            slopes.append((values[0] - values[1]) / (2 * step))
    slopes = np.array(slopes)
    middle = np.eye(len(slopes)) if fit.covariance.meat is None else fit.covariance.meat
    return np.sqrt(np.einsum("in,ij,jn->n", slopes, middle, slopes))
