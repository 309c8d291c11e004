"""Predictions, contrasts and margins under a cure fraction."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import dlreg
from tests.inference.prediction_cases import counts, numerical_se

pytestmark = pytest.mark.filterwarnings("error")
NEW = pd.DataFrame({"x": [-1.5, 0.7]})


@functools.cache
def fitted(cure="~ x"):
    rng, n = np.random.default_rng(2), 240
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 20})
    life = np.floor(np.exp(2 + 0.2 * data.x) * rng.weibull(1.5, n))
    life[rng.random(n) < special.expit(-0.4 + data.x + 1.2 * rng.normal(size=20)[data.g])] = np.inf
    data = data.assign(y=np.minimum(life, 50), failed=life < 50)
    model = dlreg.DW.from_formula(
        "y ~ x", data, status="failed", cure=True, formulas={"cure": cure}
    )
    return model.fit()


def test_the_quantities_of_a_cure_model():
    results = fitted()
    b, x = results.params, NEW.x.to_numpy()
    cured = special.expit(b.cure_Intercept + b.cure_x * x)
    law = stats.weibull_min(np.exp(b.alpha_Intercept), scale=np.exp(b.Intercept + b.x * x))
    tails = law.sf(np.arange(1, 500)[:, None])
    assert_allclose(results.predict(NEW, "prob-cure"), cured)
    assert_allclose(results.predict(NEW, "mean-main"), tails.sum(axis=0))
    restricted = results.predict(NEW, "restricted-mean", y_values=30)[30]
    assert_allclose(restricted, 30 * cured + (1 - cured) * tails[:30].sum(axis=0))
    survivors = results.predict(NEW, "prob-cure", truncation=9)
    assert_allclose(survivors, cured / (cured + (1 - cured) * law.sf(10)))
    slope = results.get_margeff(which="prob-cure", atexog={"x": 0.7}).margeff
    assert_allclose(slope, b.cure_x * cured[1] * (1 - cured[1]))
    ends = results.get_prediction({"x": 0}, "prob-cure").conf_int(method="profile")
    assert_allclose(special.logit(ends), results.conf_int_profile("cure_Intercept"), rtol=1e-3)


@pytest.mark.parametrize(
    ("which", "points"),
    [("prob-cure", {}), ("mean-main", {}), ("restricted-mean", {"y_values": 30})],
)
def test_errors_match_differences(which, points):
    def contrast(results):
        return results.contrast({"x": 1}, {"x": 0}, which, **points)

    assert_allclose(
        contrast(fitted()).se, numerical_se(fitted(), lambda r: contrast(r).predicted), 1e-5
    )


def test_the_share_cured_is_averaged_over_groups():
    results, (u, w) = fitted("~ x + (1 | g)"), special.roots_hermitenorm(60)
    b = results.params
    odds = b.cure_Intercept + b.cure_x * NEW.x.to_numpy()[:, None] + np.exp(b.iloc[-1]) * u
    assert_allclose(
        results.predict(NEW, "prob-cure", random="average"), special.expit(odds) @ w / w.sum()
    )


def test_a_median_past_the_plateau_has_a_lower_bound():
    results, rows = fitted(), pd.DataFrame({"x": [-1.5, 1.0, 1.3, 3.0]})
    with pytest.warns(UserWarning, match="restricted-mean"):
        assert np.isinf(results.predict(NEW)).all()
    with pytest.warns(UserWarning, match="past the share"):
        median = results.get_prediction(rows, "median")
    band = results.get_prediction(rows, "sf", y_values=range(200)).conf_int().reshape(4, 200, 2)
    crossings = np.where((band <= 0.5).any(axis=1), (band <= 0.5).argmax(axis=1), np.inf)
    assert_array_equal(median.conf_int(), crossings)
    assert (np.isinf(median.predicted) & np.isfinite(crossings[:, 0])).any()
    with pytest.warns(UserWarning, match="of the lines are NaN"):
        assert np.isfinite(median.conf_int(method="profile")[0]).all()
    with pytest.raises(ValueError, match="cure=True"):
        dlreg.Poisson([0, 2]).fit().predict(which="prob-cure")


def test_an_average_of_quantiles_near_the_plateau_warns():
    results, request = fitted(), {"which": "latent-quantile", "q": 0.5}
    results.get_prediction({"x": -1.5}, average=True, **request)
    for call in (
        lambda: results.get_prediction({"x": 1.0}, average=True, **request),
        lambda: results.contrast({"x": 0}, {"x": 1.0}, **request),
        lambda: results.get_margeff(atexog={"x": 1.0}, **request),
    ):
        with pytest.warns(UserWarning, match="never reached"):
            call()
    with pytest.warns(UserWarning, match="resid_quantile"):
        assert not np.isfinite(results.resid_pearson).any()


def test_a_cure_at_its_limit_has_no_error():
    data = counts().assign(status=lambda d: d.y != 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = dlreg.DW.from_formula("y ~ x", data, status="status", cure=True).fit()
    for found in (
        results.get_prediction(NEW, "prob-cure"),
        results.get_prediction(NEW, "prob-cure", average=True),
        results.contrast({"x": 1}, {"x": 2}, "prob-cure"),
    ):
        assert (found.predicted == 0).all() and np.isnan(found.conf_int()).all()
    assert np.isfinite(results.get_prediction(NEW).se).all()
