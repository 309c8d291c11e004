"""Forecasts of the failures among units that still run."""

import functools
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import dlreg
from tests.inference.prediction_cases import CASES, counts, fitted, has_no_errors, quiet_fit

pytestmark = pytest.mark.filterwarnings("error")


def fleet(groups=40, size=5, sd=0.0, cured=0.0):
    rng, n = np.random.default_rng(5), groups * size
    data = pd.DataFrame(
        {"g": np.arange(n) // size, "x": rng.normal(size=n), "n": 1 + np.arange(n) % 3}
    )
    life = np.floor(
        np.exp(3 + 0.4 * data.x + rng.normal(0, sd, groups)[data.g]) * rng.weibull(1.5, n)
    )
    life, age = life.mask(rng.random(n) < cured, np.inf), rng.integers(1, 90 if cured else 20, n)
    return data.assign(y=np.minimum(life, age), failed=life < age)


@functools.cache
def weighted():
    return dlreg.DW.from_formula("y ~ x", fleet(), status="failed", freq_weights="n").fit()


def test_the_default_units_are_the_censored_rows_at_their_ages_with_their_weights():
    results, units = weighted(), fleet().query("~failed")
    scale = np.exp(results.params.Intercept + results.params.x * units.x.to_numpy())
    ages = units.y.to_numpy() + np.arange(7)[:, None]
    survival = stats.weibull_min(np.exp(results.params.alpha_Intercept), scale=scale).sf(ages)
    found = results.forecast(horizon=6, rng=0)
    assert_allclose(found.expected, -np.diff(survival / survival[0], axis=0) @ units.n)
    assert_allclose(found.cumulative, found.expected.cumsum())
    assert list(found) == ["expected", "cumulative", "lower", "upper"]
    assert found.index.tolist() == [1, 2, 3, 4, 5, 6]
    given = results.forecast(units, horizon=6, age="y", freq_weights="n", rng=0)
    pd.testing.assert_frame_equal(given, found)


@pytest.mark.parametrize("case", CASES)
def test_every_fit_forecasts_its_conditional_probabilities(case):
    results, units, ages = fitted(case), counts()[:3], np.array([0, 2, 3])
    at_least = results.predict(
        units, "reliability", y_values=range(6), **_unsampled(case)
    ).to_numpy()
    later = at_least[range(3), ages + 2] / at_least[range(3), ages]
    with pytest.warns(UserWarning, match="is NaN") if has_no_errors(case) else nullcontext():
        found = results.forecast(units, horizon=2, age=ages, freq_weights=40, rng=0).loc[2]
    assert_allclose(found.cumulative, 40 * (1 - later).sum())
    assert has_no_errors(case) or found.lower < found.cumulative < found.upper <= 120


def _unsampled(case):
    return {"truncation_upper": np.inf} if case == "truncated" else {}


def test_with_known_parameters_the_interval_is_that_of_the_exact_count():
    results = dlreg.DW.from_formula("y ~ x", fleet(), status="failed", freq_weights=1e8).fit()
    units = pd.DataFrame({"x": np.linspace(-5, 4, 300)})
    masses = [1.0]
    for chance in results.predict(units, "cdf", y_values=9)[9]:
        masses = np.convolve(masses, [1 - chance, chance])
    found = results.forecast(units, horizon=10, freq_weights=1, rng=0).loc[10]
    assert_allclose(found[2:], np.searchsorted(np.cumsum(masses), [0.025, 0.975]), atol=1)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}])
def test_a_huge_fleet_has_the_confidence_interval_of_its_share(options):
    results, unit = weighted().model.fit(**options), {"x": 1.0}
    found = results.forecast(unit, horizon=4, freq_weights=1e12, alpha=0.1, rng=0).loc[4]
    share = results.get_prediction(unit, "cdf", y_values=3).conf_int(0.1)[0]
    assert_allclose(found[2:] / 1e12, share, rtol=1e-3)


def test_fitted_groups_are_averaged_over_their_effects_given_the_data():
    data = fleet(groups=60, size=4, sd=0.7)
    results = dlreg.DW.from_formula("y ~ x + (1 | g)", data, status="failed").fit()
    b, u, y = results.params, np.linspace(-6, 6, 201)[:, None], data.y.to_numpy()
    scale = np.exp(b.Intercept + b.x * data.x.to_numpy() + np.exp(b.iloc[-1]) * u)
    law = stats.weibull_min(np.exp(b.alpha_Intercept), scale=scale)
    by_row = law.logsf(y) + np.where(
        data.failed, np.log(-np.expm1(law.logsf(y + 1) - law.logsf(y))), 0
    )
    posterior = special.softmax(by_row.reshape(201, 60, 4).sum(axis=2) - u**2 / 2, axis=0)
    exact = (posterior[:, data.g] * -np.expm1(law.logsf(y + 2) - law.logsf(y)))[
        :, ~data.failed
    ].sum()
    assert_allclose(results.forecast(horizon=2, rng=0).cumulative[2], exact, rtol=0.01)
    running = data[~data.failed]
    at_modes = results.predict(running, "cdf", y_per_row=running.y + 1, truncation=running.y - 1)
    assert abs(at_modes.sum() / exact - 1) > 0.04

    # One new batch shares its effect, which then makes up nearly all of the interval.
    batch = pd.DataFrame({"x": np.zeros(40), "g": -1})
    shared, apart = (
        results.forecast(units, horizon=5, freq_weights=1000, rng=0).loc[5]
        for units in (batch, batch.assign(g=-1 - batch.index))
    )
    assert_allclose(shared.cumulative, apart.cumulative)
    assert shared.upper - shared.lower > 3 * (apart.upper - apart.lower)
    ends = np.exp(b.Intercept + np.exp(b.iloc[-1]) * np.array([1.96, -1.96]))
    assert_allclose(shared[2:] / 4e4, stats.weibull_min(law.args[0], scale=ends).cdf(5), rtol=0.15)


def test_a_cured_share_never_fails():
    results = dlreg.DW.from_formula("y ~ x", fleet(cured=0.4), status="failed", cure=True).fit()
    found = results.forecast({"x": -3.0}, horizon=40, freq_weights=1000, rng=0).loc[40]
    assert_allclose(
        found.cumulative, 1000 * special.expit(-results.params.cure_Intercept), rtol=1e-5
    )
    assert found.lower < found.cumulative < found.upper < 800


def test_what_a_forecast_leaves_out_is_reported():
    results, data = weighted(), fleet()
    with pytest.warns(UserWarning, match="leaves out 1 of the 2 rows"):
        found = results.forecast({"x": [0, np.nan]}, horizon=1, freq_weights=1, rng=0)
    assert_array_equal(found, results.forecast({"x": 0}, horizon=1, freq_weights=1, rng=0))
    with pytest.warns(UserWarning, match="Pass age='y'"):
        results.forecast(data, horizon=1, freq_weights="n")
    with pytest.warns(UserWarning, match="taken as one unit"):
        results.forecast(data, horizon=1, age="y")
    data["idle"] = ~data.failed & (data.index < 20)
    with pytest.warns(UserWarning, match="never failing"):
        quiet_fit(dlreg.DW.from_formula("y ~ idle", data, status="failed")).forecast(horizon=1)
    with pytest.warns(UserWarning, match="how many units still run"):
        dlreg.DW(data.y, status=data.failed, prob_weights=data.n).fit().forecast(horizon=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "whole number"),
        ({"horizon": 10**7}, "coarser unit"),
        ({"age": 1.5}, "whole periods"),
        ({"age": -1}, "whole periods"),
        ({"freq_weights": -1}, "not negative"),
        ({"freq_weights": 0}, "weights sum"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        weighted().forecast(**{"horizon": 2, **options})


def test_units_must_be_running():
    with pytest.raises(ValueError, match="No fitted row is right-censored"):
        fitted("DW").forecast(horizon=1)
    with pytest.raises(ValueError, match="no unit reaches its age"):
        dlreg.DU([0, 1, 4]).fit().forecast(np.ones((1, 1)), horizon=1, age=9)
