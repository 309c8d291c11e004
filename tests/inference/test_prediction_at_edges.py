"""Predictions beside a share of zeros, and at limits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from tests.inference.prediction_cases import quiet_fit

ONE = np.ones((1, 1))


def evenly(law, n):
    return np.floor(law.ppf((np.arange(n) + 0.5) / n))


@pytest.mark.parametrize("dead", [2, 9, 11])
@pytest.mark.parametrize("zero", ["hurdle", "inflate"])
def test_b10_beside_units_dead_on_arrival_agrees_with_the_cdfs_band(zero, dead):
    y = np.r_[np.zeros(dead), evenly(stats.weibull_min(3, scale=1000), 100 - dead)]
    result = dlreg.DW(y, zero=zero).fit()
    band = result.get_prediction(ONE, "cdf", y_values=range(1000)).conf_int()
    expected = (band[:, ::-1] < 0.1).sum(axis=0)
    assert_allclose(result.get_prediction(ONE, "quantile", q=0.1).conf_int()[0], expected)
    life = result.get_prediction(ONE, "latent-quantile", q=0.1).conf_int()[0]
    assert_allclose(np.floor(life), expected)


def censored_at(y, stop):
    return {"endog": np.minimum(y, stop), "status": y < stop}


@pytest.mark.parametrize("family", [dlreg.GG, dlreg.EGG, dlreg.MOU, dlreg.EMOU])
def test_a_limit_without_a_mean_predicts_none(family):
    result = quiet_fit(family(**censored_at(evenly(stats.lomax(0.5, scale=3000), 70), 1000)))
    assert "no mean" in result.boundary and result.predict(ONE).item() == np.inf


def test_the_log_logistic_limit_has_its_own_mean_and_tail():
    y = evenly(stats.burr12(1.5, 0.5, scale=2000), 70)
    result = quiet_fit(dlreg.DMOW(**censored_at(y, 1500)))
    assert "log-logistic" in result.boundary
    quartile, median = result.predict(ONE, "latent-quantile", q=[0.25, 0.5]).iloc[0]
    limit = stats.fisk(np.log(3) / np.log(median / quartile), scale=median)
    assert_allclose(result.predict(ONE), limit.mean() - 0.5, rtol=1e-3)
    far = result.predict(ONE, "prob", y_values=[10**12]).to_numpy()
    assert_allclose(far, limit.pdf(1e12), rtol=0.02)


def test_a_threshold_leaves_no_errors():
    y = np.floor(20 + np.random.default_rng(0).exponential(60, 30))
    result = quiet_fit(dlreg.KG(y))
    assert "shifted" in result.boundary
    assert np.isnan(result.get_prediction(ONE, "latent-quantile", q=0.1).se).all()


def test_the_warning_disowns_lives_of_a_level_without_failures():
    frame = pd.DataFrame({"y": [3, 8, 5, 12, 20, 20], "g": list("aaaabb")})
    result = quiet_fit(dlreg.DW.from_formula("y ~ g", frame, status=frame.y < 20))
    assert "Do not report the lives" in result.boundary


def test_a_limits_tail_is_decided_row_by_row():
    result = quiet_fit(dlreg.GG(**censored_at(evenly(stats.lomax(0.5, scale=3000), 70), 1000)))
    found = result.get_prediction(np.ones((2, 1)), truncation_upper=[np.inf, 100])
    masses = result.predict(ONE, "prob", y_values=range(101)).to_numpy()[0]
    assert_allclose(found.predicted, [np.inf, masses @ np.arange(101) / masses.sum()])
    assert np.isfinite(found.se).tolist() == [False, True]
    last = result.predict(np.ones((2, 1)), "quantile", q=1 - 1e-9, truncation_upper=[np.inf, 100])
    assert last[0] > 1e9 and last[1] == 100


def test_a_separated_part_leaves_the_errors_of_the_other():
    y = np.r_[evenly(stats.poisson(2), 60), [0, 1] * 10, np.arange(1, 11)]
    data = pd.DataFrame({"y": y, "g": np.repeat(list("abc"), [60, 20, 10])})
    options = {"zero": "hurdle", "formulas": {"hurdle": "~ g"}}
    results = quiet_fit(dlreg.Poisson.from_formula("y ~ g", data, **options))
    # All of b's positive counts are 1, and all of c's counts are positive.
    zeros = results.get_prediction({"g": ["b", "c"]}, "prob-zero")
    assert_allclose(zeros.se, [np.sqrt(0.25 / 20), np.nan], rtol=1e-6)
    alone = dlreg.Poisson(np.arange(1, 11), truncation=0).fit().get_prediction(ONE, "mean-main")
    means = results.get_prediction({"g": ["b", "c"]}, "mean-main")
    assert_allclose(means.se, [np.nan, *alone.se], rtol=1e-5)


@pytest.mark.parametrize("family", [dlreg.Poisson, dlreg.NB, dlreg.DW])
def test_a_truncated_count_is_sure_to_be_one_as_the_rate_vanishes(family):
    x = np.linspace(0, 2, 40)
    data = pd.DataFrame({"x": x, "y": 1 + np.floor(np.exp(x) * (np.arange(40) % 5))})
    results, far = family.from_formula("y ~ x", data, truncation=0).fit(), {"x": [-3000]}
    for which, points in [("mean", {}), ("median", {}), ("prob", {"y_values": 1})]:
        assert_allclose(
            results.get_prediction(far, which, **points).summary_frame(), [[1, 0, 1, 1]], atol=1e-12
        )
    assert_allclose(results.get_margeff(atexog={"x": -3000}).margeff, 0, atol=1e-12)
