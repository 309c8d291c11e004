"""Profile, bootstrap and one-sided bounds, and intervals for a future count."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import dlreg
from tests.inference.prediction_cases import counts, fitted, quiet_fit, with_idle_plant

ONE = np.ones((1, 1))


@pytest.fixture(scope="module")
def few_failures():
    lives = np.floor(1000 * np.random.default_rng(3).weibull(1.5, 40))
    stop = np.sort(lives)[9] + 1
    return np.minimum(lives, stop), lives < stop


def weibull_profile(y, failed, time, share):
    """Maximise over the shape, among the Weibull laws that have `share` fail before `time`."""

    def loss(log_shape):
        at_least, above = ((1 - share) ** ((t / time) ** np.exp(log_shape)) for t in (y, y + 1))
        return -np.log(at_least - failed * above).sum()

    return -optimize.minimize_scalar(loss, bounds=(-2.5, 1.8), options={"xatol": 1e-9}).fun


def test_profile_bounds_of_b10_sit_on_the_cut_of_a_reparametrised_fit(few_failures):
    y, failed = few_failures
    results = dlreg.DW(y, status=failed).fit()
    life = results.get_prediction(ONE, "latent-quantile", q=0.1)
    ends = life.conf_int(method="profile")[0]
    drops = [2 * (results.llf - weibull_profile(y, failed, end, 0.1)) for end in ends]
    assert_allclose(drops, stats.chi2.ppf(0.95, 1), rtol=1e-5)
    assert ends[0] < life.predicted[0] < ends[1]
    whole = results.get_prediction(ONE, "quantile", q=0.1).conf_int(method="profile")
    assert_array_equal(whole[0], np.floor(ends))
    lower, upper = results.get_prediction(ONE, "reliability", y_values=900).conf_int(
        0.1, method="profile", side="lower"
    )[0]
    drop = 2 * (results.llf - weibull_profile(y, failed, 900, 1 - lower))
    assert drop == pytest.approx(stats.norm.ppf(0.9) ** 2, rel=1e-5) and upper == np.inf


def test_the_profile_of_a_ratio_or_an_elasticity_is_that_of_its_coefficient():
    results = dlreg.NB.from_formula("y ~ x + d", counts()).fit()
    expected = results.conf_int_profile(["x", "d"]).to_numpy()
    assert_allclose(
        results.get_margeff(method="eydx").conf_int(method="profile"), expected, atol=1e-5
    )
    ratio = results.contrast({"d": 1}, {"d": 0}, kind="ratio")
    assert_allclose(ratio.conf_int(method="profile")[0], np.exp(expected[1]), rtol=1e-5)


def test_the_profile_of_a_typical_groups_mean_is_that_of_the_intercept():
    results = dlreg.Poisson.from_formula("y ~ 1 + (1 | k)", counts()).fit()
    found = results.get_prediction({"k": 0}, random="zero").conf_int(method="profile")
    assert_allclose(found, np.exp(results.conf_int_profile("Intercept")), rtol=1e-4)
    with pytest.raises(ValueError, match="random='average' or random='zero'"):
        results.get_prediction({"k": 0}).conf_int(method="profile")


def test_a_profile_keeps_to_the_lines_and_to_what_is_certain():
    new = pd.DataFrame({"x": [1.0, np.nan, 2.0]})
    found = fitted("DW").get_prediction(new, "reliability", y_values=[0, 3])
    ends = found.conf_int(method="profile")
    assert_allclose(ends, found.conf_int(), atol=0.01)
    assert_array_equal(ends[0], [1, 1])


def test_a_profile_is_open_where_an_infinite_mean_is_plausible():
    results = dlreg.DIW(dlreg.DIW.dist(0.2, 1.1).rvs(40, random_state=2)).fit()
    assert results.conf_int_profile("alpha_Intercept").iloc[0, 0] < 0 < results.params.iloc[1]
    lower, upper = results.get_prediction(ONE).conf_int(method="profile")[0]
    assert 0 < lower < results.predict(ONE)[0] and upper == np.inf


def test_a_one_sided_bound_is_an_end_of_the_wider_interval():
    found = fitted("DW").get_prediction({"x": [1, np.nan]}, "latent-quantile", q=0.1)
    lower, upper = found.conf_int(0.1)[0]
    assert_array_equal(found.conf_int(side="lower"), [[lower, np.inf], [np.nan, np.nan]])
    assert_array_equal(found.summary_frame(side="upper").iloc[0, 2:], [-np.inf, upper])


def test_a_future_poisson_count_has_the_interval_of_the_exact_predictive_law():
    """Under Jeffreys' prior the predictive law is a negative binomial."""
    y = np.array([1040, 985, 1013])
    results, exact = dlreg.Poisson(y).fit(), stats.nbinom(y.sum() + 0.5, 3 / 4)
    found = results.prediction_interval(ONE, 0.1).iloc[0]
    assert_allclose(found, exact.ppf([0.05, 0.95]), atol=1)
    assert found.upper > results.predict(ONE, "quantile", q=0.95)[0] + 5
    bound = results.prediction_interval(ONE, side="upper").iloc[0]
    assert bound.tolist() == [-np.inf, found.upper]


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ (1 | g)", {}), ("y ~ 0 + C(g)", {}), ("y ~ x", {"absorb": "g"})]
)
def test_a_future_count_in_a_group_of_two_rows_is_averaged_over_its_effect(formula, options):
    rng, g = np.random.default_rng(0), np.arange(60) // 2
    y = np.ceil(np.exp(6 + 1.5 * rng.normal(size=30)[g]) * rng.exponential(size=60))
    data = pd.DataFrame({"y": y, "g": g, "x": np.arange(60) % 2})
    results = dlreg.Geometric.from_formula(formula, data, **options).fit()
    eta, se = results.get_prediction(data[:1], "linear").summary_frame().iloc[0, :2]
    upper, (u, w) = results.prediction_interval(data[:1]).upper[0], special.roots_hermitenorm(80)
    beyond = np.exp(-(upper + 1) / np.exp(eta + se * u)) @ w / w.sum()
    assert se > 0.5 and beyond == pytest.approx(0.025, rel=0.05)


@pytest.mark.parametrize("case", ["shape", "hurdle", "truncated", "clusters", "MOU"])
def test_a_future_count_has_a_wider_interval_than_known_coefficients_give(case):
    results, new = fitted(case), counts()[:4].assign(x=[1, np.nan, 3, 4])
    found = results.prediction_interval(new)
    known = results.predict(new, "quantile", q=[0.025, 0.975]).drop(1)
    assert found.loc[1].isna().all()
    assert (found.lower.drop(1) <= known[0.025]).all() and (
        found.upper.drop(1) >= known[0.975]
    ).all()
    assert (found.upper.drop(1) <= 2 * known[0.975]).all()


def test_a_separated_row_has_no_bounds():
    results = quiet_fit(dlreg.DW.from_formula("y ~ x + plant", with_idle_plant()))
    new = {"x": 1, "plant": ["a", "c"]}
    assert results.prediction_interval(new).upper.isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="method='bootstrap'"):
        results.get_prediction(new).conf_int(method="profile")


@pytest.mark.parametrize(
    ("case", "which", "options", "message"),
    [
        ("DW", "mean", {"method": "wald"}, "delta, profile, bootstrap"),
        ("DW", "mean", {"side": "left"}, "both, lower, upper"),
        ("DW", "mean", {"side": "lower", "alpha": 0.95}, "below 0.5"),
        ("DW", "mean", {"nrep": 99}, "for method='bootstrap'"),
        ("DW", "mean", {"metod": "profile"}, "Did you mean 'method'"),
        ("NB", "median", {"method": "profile"}, "method='bootstrap'"),
        ("MOU", "mean", {"method": "profile"}, "method='bootstrap'"),
    ],
)
def test_refusals(case, which, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(case).get_prediction({"x": 1}, which).conf_int(**options)


def test_a_pickled_prediction_has_no_data_to_refit():
    found = pickle.loads(pickle.dumps(fitted("DW").get_prediction({"x": 1})))
    with pytest.raises(ValueError, match="method='delta'"):
        found.conf_int(method="profile")


def test_bootstrap_bounds_are_order_statistics_of_the_replicates_predictions():
    results, options = dlreg.Poisson.from_formula("y ~ x", counts()).fit(), {"nrep": 39, "rng": 5}
    draws = results.bootstrap(**options).params
    means = np.sort(np.exp(draws.Intercept + 2 * draws.x))
    found = results.get_prediction({"x": [np.nan, 2]}).conf_int(0.1, method="bootstrap", **options)
    assert_allclose(found, [[np.nan, np.nan], means[[1, -2]]])
    slope = results.get_margeff(method="eydx").conf_int(method="bootstrap", side="upper", **options)
    assert_allclose(slope[0], [-np.inf, np.sort(draws.x)[-2]])
    ratio = results.contrast({"x": 1}, {"x": 0}, kind="ratio").conf_int(
        0.1, method="bootstrap", **options
    )
    assert_allclose(np.log(ratio[0]), np.sort(draws.x)[[1, -2]])


def test_a_function_of_the_coefficients_agrees_with_statsmodels():
    def fun(b):
        return np.array([b[1] / b[0], np.exp(b[1])])

    ours, theirs = fitted("Poisson").get_nlfun(fun), smf.poisson("y ~ x", counts()).fit(disp=0)
    theirs = theirs._results._get_wald_nonlinear(fun)
    for name in ("predicted", "grad", "cov", "var", "se_vectorized", "conf_int"):
        assert_allclose(getattr(ours, name)(), getattr(theirs, name)(), rtol=1e-6, atol=1e-12)
    assert_allclose(ours.wald_test([0.3, 1.5]), theirs.wald_test([0.3, 1.5]), rtol=1e-5)
    assert str(ours.summary(["a", "b"])) == str(theirs.summary(["a", "b"]))
    by_t = {"use_t": True, "df": 7}
    assert str(ours.summary(**by_t)) == str(theirs.summary(**by_t))
    given = {"predicted": np.ones(2), "se": np.array([2.0, 3.0])}
    for options in ({"use_t": False}, by_t, {"var_extra": 0.3}, given):
        assert_allclose(ours.conf_int(0.1, **options), theirs.conf_int(0.1, **options), rtol=1e-6)
    assert_allclose(ours.grad([2, 1]), [[-0.25, 0.5], [0, np.e]], rtol=1e-6, atol=1e-12)
    for options in ({"df": 7}, {"use_t": True, "method": "profile"}, {"var_extra": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ours.conf_int(**options)


def test_a_function_reads_labels_and_has_every_interval():
    results = fitted("DW")
    size = results.get_nlfun(lambda b: np.abs(-b["x"]))
    assert_allclose(size.se_vectorized(), results.bse.x)
    assert_allclose(size.conf_int(method="profile"), results.conf_int_profile("x"), rtol=1e-4)
    robust = fitted("clusters")
    assert_allclose(robust.get_nlfun(lambda b: b).conf_int(), robust.conf_int())
    assert_allclose(robust.get_nlfun(lambda b: b["x"]).wald_test(0)[1], robust.pvalues.x)
    separated = quiet_fit(dlreg.Poisson.from_formula("y ~ x + plant", with_idle_plant()))
    assert_allclose(separated.get_nlfun(lambda b: b).se_vectorized(), separated.bse)
    with pytest.raises(ValueError, match="must return a number"):
        results.get_nlfun(lambda b: None)
