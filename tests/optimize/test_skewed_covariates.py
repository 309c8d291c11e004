"""Covariates so skewed that a predictor's mean is far out while most rows are ordinary."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import dlreg
from tests.optimize.test_search import fit_at_limit, quiet_fit

pytestmark = pytest.mark.filterwarnings("error::dlreg.BoundaryWarning")


def sizes(seed, spread=3.0, n=600):
    rng = np.random.default_rng(seed)
    return rng, np.round(np.exp(2 + spread * rng.normal(size=n))) + 1


def logit(y, x):
    with np.errstate(all="ignore"):
        return sm.Logit(1.0 * (y > 0), sm.add_constant(x)).fit(disp=False, maxiter=300)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", [dlreg.Poisson, dlreg.DW, dlreg.EDW])
def test_a_hurdle_on_firm_size_is_the_logit(family, seed):
    rng, size = sizes(seed)
    y = (rng.random(600) < special.expit(0.3 * size - 2)) * np.ceil(4 * rng.weibull(1.5, 600))
    model = family(y, zero="hurdle", exog_params={"hurdle": sm.add_constant(size)})
    result, expected = model.fit(), logit(y, size)
    assert result.converged
    np.testing.assert_allclose(result.params.iloc[-2:], expected.params, rtol=1e-4)
    np.testing.assert_allclose(result.bse.iloc[-2:], expected.bse, rtol=1e-4)
    assert model.fit(result.params).llf == pytest.approx(result.llf, abs=1e-8)


def test_the_bootstrap_follows_a_mean_that_is_far_out():
    rng, size = sizes(0)
    y = (rng.random(600) < special.expit(0.3 * size - 2)) * (1 + rng.poisson(3, 600))
    result = dlreg.Poisson(y, zero="hurdle", exog_params={"hurdle": sm.add_constant(size)}).fit()
    draws = result.bootstrap(60, rng=0)
    assert draws.bse.iloc[-1] == pytest.approx(logit(y, size).bse[1], rel=0.3)


@pytest.mark.parametrize("outlier", [1e4, 1e6])
def test_one_huge_value_is_no_separation(outlier):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = (rng.random(200) < special.expit(x)) * (1 + rng.poisson(2, 200))
    exog = sm.add_constant(np.r_[x, outlier])
    hurdle = dlreg.Poisson(np.r_[y, 3], zero="hurdle", exog_params={"hurdle": exog}).fit()
    np.testing.assert_allclose(hurdle.bse.iloc[-2:], logit(y, x).bse, rtol=1e-3)

    y = rng.poisson(np.exp(1 - 0.4 * x))
    main, expected = dlreg.Poisson(np.r_[y, 0], exog).fit(), sm.Poisson(y, exog[:-1]).fit(disp=0)
    np.testing.assert_allclose(main.params, expected.params, rtol=1e-4)
    np.testing.assert_allclose(main.bse, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("part", ["alpha", "inflate"])
def test_dispersion_or_inflation_that_fades_with_size(part, seed):
    rng, size = sizes(seed)

    def log_masses(y, intercept, *coefficients):
        mean, eta = np.exp(intercept), coefficients[0] + coefficients[1] * size
        if part == "alpha":
            n = np.exp(-np.maximum(eta, -18))
            return stats.nbinom.logpmf(y, n, n / (n + mean))
        share = special.expit(eta)
        return np.log(share * (y == 0) + (1 - share) * stats.poisson.pmf(y, mean))

    eta = np.maximum(1 - 0.15 * size, -20)
    mixing = rng.gamma(np.exp(-eta), np.exp(eta))
    y = rng.poisson(5 * (mixing if part == "alpha" else rng.random(600) > special.expit(eta)))
    best = optimize.minimize(
        lambda b: -log_masses(y, *b).sum(), [1.6, 1, -0.15], method="Nelder-Mead", tol=1e-7
    )
    family, zero = (dlreg.NB, None) if part == "alpha" else (dlreg.Poisson, "inflate")
    frame = pd.DataFrame({"y": y, "size": size})
    result = family.from_formula("y ~ 1", frame, zero=zero, formulas={part: "~ size"}).fit()
    assert result.converged and result.llf == pytest.approx(-best.fun, abs=1e-3)
    assert np.abs((result.params - best.x) / result.bse).max() < 0.05


@pytest.mark.parametrize("name", ["DL", "DL1", "DWE", "NB", "DG", "DHN", "DOWE", "DMW2"])
def test_a_row_that_is_surely_zero_changes_nothing(name):
    rng, family = np.random.default_rng(0), getattr(dlreg, name)
    x = rng.uniform(0, 3, 100)
    y = np.floor(np.exp(2 - 0.5 * x) * rng.gamma(1.4, size=100))
    result = quiet_fit(family(np.r_[y, 0], sm.add_constant(np.r_[x, 1e4])))
    assert result.llf == pytest.approx(quiet_fit(family(y, sm.add_constant(x))).llf, abs=1e-3)
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-6)


def test_a_limit_of_the_family_is_reached_beside_a_skewed_hurdle():
    rng, size = sizes(0)
    y = (rng.random(600) < special.expit(0.3 * size - 2)) * (1 + rng.binomial(8, 0.4, 600))
    options = {"zero": "hurdle", "exog_params": {"hurdle": sm.add_constant(size)}}
    result = fit_at_limit(dlreg.NB(y, **options))
    assert result.converged and result.boundary.endswith("Fit Poisson instead.")
    assert result.llf == pytest.approx(dlreg.Poisson(y, **options).fit().llf, abs=1e-5)


@pytest.mark.parametrize("largest", [60, 400, 5000])
@pytest.mark.parametrize("family", [dlreg.DW, dlreg.EDW, dlreg.DHN])
def test_a_row_that_surely_just_passes_a_hurdle_adds_only_its_share(family, largest):
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 5, 300)
    y = np.floor(np.cbrt(1 + np.exp(6 - 0.9 * x) * rng.exponential(size=300)))
    expected = quiet_fit(family(y, sm.add_constant(x), truncation=0))
    data = np.r_[1, y, np.zeros(301)], sm.add_constant(np.r_[largest, x, largest, x])
    result = quiet_fit(family(*data, zero="hurdle"))
    assert result.converged
    assert result.llf == pytest.approx(expected.llf + 602 * np.log(0.5), abs=1e-5)
    row = data[1][:1]
    np.testing.assert_allclose(result.predict(row, "prob", y_values=range(3)), [[0.5, 0.5, 0]])
    np.testing.assert_allclose(result.get_prediction(row).se, np.sqrt(0.25 / 602), rtol=1e-6)
    assert result.predict(row, "quantile", q=0.9).item() == 1


@pytest.mark.parametrize("family", [dlreg.DWE, dlreg.DL])
def test_the_geometric_is_reached_when_rates_span_many_orders(family):
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 2, 199), 60]
    y = np.floor(np.exp(1 + np.minimum(x, 9)) * rng.weibull(0.6, 200))
    data = y, sm.add_constant(x)
    nested = dlreg.Geometric(*data, links={"p": "loglog"}).fit()
    result = quiet_fit(family(*data))
    assert result.converged and result.llf > nested.llf - 1e-4
