"""Cure fractions, against a likelihood written with scipy and against identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dlreg
from tests.conformance import common
from tests.reference.data import frame_for, reference

pytestmark = pytest.mark.filterwarnings("error")
REFERENCES = [row for row in reference("extension_fits") if row["topic"] == "cure"]
CURE = {"status": "failed", "cure": True}


def study(n=400, cured=0.3, stop=40, seed=0):
    rng = np.random.default_rng(seed)
    x, ends = rng.normal(size=n), rng.integers(stop // 2, stop, n)
    y = np.floor(8 * np.exp(0.3 * x) * rng.weibull(1.5, n))
    y[rng.random(n) < cured] = np.inf
    return pd.DataFrame(
        {"x": x, "y": np.minimum(y, ends), "failed": y < ends, "g": np.arange(n) % 8}
    )


@pytest.fixture(scope="module")
def fitted():
    return dlreg.DW.from_formula("y ~ x", study(), formulas={"cure": "~ x"}, **CURE).fit()


@pytest.mark.parametrize("row", REFERENCES, ids=lambda row: row["family"])
def test_reference_fit(row):
    family, bse = getattr(dlreg, row["family"]), pd.Series(row["bse"])
    result = family.from_formula(row["formula"], frame_for(row["data"]), **row["options"]).fit()
    assert (result.llf, result.df_modelwc) == pytest.approx((row["llf"], row["k"]), abs=1e-4)
    assert ((result.params - pd.Series(row["params"])).abs() < 0.02 * bse).all()
    assert_allclose(result.bse, bse, rtol=0.01)


@common.with_covariates
@pytest.mark.parametrize("zero", [None, "inflate", "hurdle"])
def test_every_family_mixes_its_own_likelihood_with_the_cured(name, zero):
    data = common.sample(name, 40).assign(failed=np.arange(40) % 3 > 0)
    family, options = common.CATALOGUE[name], {"fixed": common.end_of(name), "zero": zero}
    point = np.r_[common.coefficients(name), [0.2] * bool(zero)]
    own = family.from_formula("y ~ x", data, status="failed", **options).loglikeobs(point)
    model, cured = family.from_formula("y ~ x", data, **options, **CURE), special.expit(-0.7)
    point = np.r_[point, -0.7]
    assert_allclose(
        np.exp(model.loglikeobs(point)), (1 - cured) * np.exp(own) + cured * ~data.failed
    )
    step = 1e-6 * np.random.default_rng(0).normal(size=len(point))
    change = model.loglike(point + step) - model.loglike(point - step)
    assert model.score(point) @ step == pytest.approx(change / 2, rel=1e-5, abs=1e-11)


def test_the_distribution_levels_off_at_the_cured_share(fitted):
    b, x = fitted.params, 0.5
    cured = special.expit(b.cure_Intercept + b.cure_x * x)
    life = stats.weibull_min(np.exp(b.alpha_Intercept), scale=np.exp(b.Intercept + b.x * x))
    law, y = fitted.get_distribution(pd.DataFrame({"x": [x]})), np.array([[0], [5], [30], [1e9]])
    assert_allclose(law.sf(y), cured + (1 - cured) * life.sf(y + 1))
    assert_allclose(law.hazard(y[:3]), law.pmf(y[:3]) / law.sf(y[:3] - 1))
    assert law.ppf(0.3) == np.floor(life.ppf(0.3 / (1 - cured)))
    assert law.ppf(1.001 - cured) == law.mean() == law.var() == law.mode() == np.inf
    draws = law.rvs((4000, 1), random_state=0)
    assert np.isinf(draws).mean() == pytest.approx(cured, abs=0.03)
    assert law.expect(ub=20) == pytest.approx(sum(k * law.pmf(k) for k in range(21)))
    for sum_over_all in (law.expect, law.entropy):
        with pytest.raises(ValueError, match="share of the counts is infinite"):
            sum_over_all()


def test_late_entry_conditions_on_survival_with_the_cured_included():
    data = study().query("y > 3")
    result = dlreg.DW.from_formula("y ~ 1", data, truncation=3, **CURE).fit()
    life = stats.weibull_min(np.exp(result.params.iloc[1]), scale=np.exp(result.params.iloc[0]))
    cured = special.expit(result.params.cure_Intercept)
    alive = [cured + (1 - cured) * life.sf(y) for y in (4, data.y, data.y + 1)]
    assert result.llf == pytest.approx(np.log((alive[1] - data.failed * alive[2]) / alive[0]).sum())


def test_no_cure_is_a_null_on_the_boundary(fitted):
    plain, constant = (
        dlreg.DW.from_formula("y ~ x", study(cured=0.01), status="failed", cure=cure).fit()
        for cure in (False, True)
    )
    test = dlreg.lr_test(plain, constant)
    assert test.pvalue == pytest.approx(0.5 * stats.chi2.sf(2 * (constant.llf - plain.llf), 1))
    smaller = dlreg.Geometric.from_formula("y ~ x", study(), **CURE).fit()
    assert dlreg.lr_test(smaller, fitted).df == 2
    hurdle = dlreg.DW.from_formula("y ~ 1", study(), zero="hurdle", **CURE).fit()
    assert dlreg.lr_test(dlreg.DW.from_formula("y ~ 1", study(), **CURE).fit(), hurdle).df == 1


def test_a_cure_that_runs_to_zero_predicts_as_the_plain_model():
    data = study(cured=0, stop=30, seed=1)
    with pytest.warns(dlreg.BoundaryWarning, match="Fit it without cure=True"):
        result = dlreg.DW.from_formula("y ~ x", data, **CURE).fit()
    plain = dlreg.DW.from_formula("y ~ x", data, status="failed").fit()
    assert_allclose(result.predict(), plain.predict(), rtol=1e-4)


def test_short_follow_up_warns():
    with pytest.warns(UserWarning, match="too short to tell a cure from a long tail"):
        result = dlreg.DW.from_formula("y ~ x", study(2000, stop=12), **CURE).fit()
    assert "Follow-up is too short" in str(result.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cure": True}, "needs right-censored rows"),
        ({"cure": "~ x", "status": "failed"}, "True or False"),
        ({"formulas": {"cure": "~ x"}, "status": "failed"}, "needs cure=True"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        dlreg.DW.from_formula("y ~ x", study(), **options)


def test_it_is_stored_resampled_and_ranked(fitted):
    loaded = pickle.loads(pickle.dumps(fitted))
    assert loaded.model.loglike(loaded.params) == pytest.approx(fitted.llf)
    assert "Cure DW Regression Results" in str(loaded.summary())
    assert_allclose(fitted.bootstrap(30, kind="parametric", rng=0).bse, fitted.bse, rtol=0.45)
    options = {"formulas": {"cure": "~ x"}, **CURE}
    table = dlreg.fit_families("y ~ x", study(), ["DW", "DR"], **options)
    assert table.loc["DW", "llf"] == pytest.approx(fitted.llf)


def test_absorbed_effects_equal_dummies_beside_a_cure():
    absorbed = dlreg.DW.from_formula("y ~ x", study(), absorb="g", **CURE).fit()
    dummies = dlreg.DW.from_formula("y ~ x + C(g)", study(), **CURE).fit()
    assert absorbed.llf == pytest.approx(dummies.llf, abs=1e-6)
    assert_allclose(absorbed.bse, dummies.bse[absorbed.bse.index], rtol=1e-3)
