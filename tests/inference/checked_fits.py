"""Fits with each option, on which the checks of fit and the plots are tested."""

import functools
import warnings

import numpy as np
import pandas as pd

import dlreg


def frame(n=120):
    rng = np.random.default_rng(3)
    x, t = rng.normal(size=n), rng.uniform(0.5, 2, n)
    y = np.floor(5 * t * np.exp(0.4 * x) * rng.weibull(1.5, n))
    data = pd.DataFrame({"y": y, "x": x, "t": t, "g": rng.choice(list("abc"), n)})
    stop = rng.integers(2, 14, n)
    return data.assign(
        w=rng.integers(0, 4, n),
        entry=np.where((y > 2) & (x > 0), 1, -1),
        seen=np.minimum(y, stop),
        status=y < stop,
        low=y // 3 * 3,
        high=y // 3 * 3 + 2,
        sparse=y * (rng.random(n) < 0.7),
        separated=y * (data.g != "c"),
        gappy=np.where(np.arange(n) % 9, x, np.nan),
    ).set_axis(np.arange(n) // 2)


def _formula(formula, family=dlreg.DW, **options):
    return lambda: family.from_formula(formula, frame(), **options).fit()


def _arrays():
    data = frame()
    design = np.column_stack([np.ones(len(data)), data.x])
    return dlreg.DW(data.y.to_numpy(), design, exog_params={"alpha": design}).fit()


EXACT = {
    "plain": _formula("y ~ 1"),
    "covariates": _formula("y ~ x + g", formulas={"alpha": "~ x"}, links={"p": "logit"}),
    "arrays": _arrays,
    "exposure": _formula("y ~ x", dlreg.Poisson, exposure="t", offset="t"),
    "truncated": _formula("y ~ x", truncation="entry", truncation_upper=60),
    "weights": _formula("y ~ x", freq_weights="w"),
    "inflate": _formula("sparse ~ x", zero="inflate", fixed={"alpha": 1.5}),
    "hurdle": _formula("sparse ~ x", zero="hurdle", formulas={"hurdle": "~ x"}),
    "dropped rows": _formula("y ~ gappy"),
    "separated": _formula("separated ~ g", dlreg.Geometric),
    "integer": _formula("y ~ 1", dlreg.EDU),
    "no coefficients": _formula("y ~ 1", dlreg.DU),
}
CENSORED = {
    "right": _formula("seen ~ 1", status="status"),
    "late entry": _formula("seen ~ x", status="status", truncation="entry", freq_weights="w"),
    "intervals": _formula("low ~ x", endog_upper="high", truncation="entry"),
}


@functools.cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlreg.BoundaryWarning)
        return {**EXACT, **CENSORED}[name]()


@functools.cache
def warranty(family, inspected=False):
    """Fit units of shape 2.5, of which 98.6% still run. If `inspected`, that is twice a year."""
    rng = np.random.default_rng(0)
    life, age = np.floor(122 * rng.weibull(2.5, 10_000)), rng.integers(1, 37, 10_000)
    period = 6 if inspected else 1
    life, age = life // period * period, age // period * period
    table = pd.DataFrame(
        {"y": np.minimum(life, age), "high": np.where(life < age, life + period - 1, np.inf)}
    )
    table = table[age > 0].value_counts().sort_index().reset_index()
    options = {"endog_upper": "high", "freq_weights": "count"}
    return getattr(dlreg, family).from_formula("y ~ 1", table, **options).fit()


def expanded():
    """Fit the rows that the weights of the fit "weights" stand for."""
    data = frame().reset_index(drop=True)
    return dlreg.DW.from_formula("y ~ x", data.loc[data.index.repeat(data.w)]).fit()


def counts_and_weights(result):
    y, weights = np.asarray(result.model.endog), result.model.freq_weights
    return y, np.ones(len(y)) if weights is None else weights


def averaged(result, which, y_values):
    table = np.asarray(result.predict(which=which, y_values=y_values))
    return np.average(table, axis=0, weights=counts_and_weights(result)[1])
