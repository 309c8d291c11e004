"""The global search and its diagnoses, against likelihoods written out here."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import dlreg
from dlreg._optimize import subsamples
from tests.reference.data import frame_for


def fit_at_limit(model):
    with pytest.warns(dlreg.BoundaryWarning) as caught:
        result = model.fit()
    assert [str(w.message) for w in caught] == [result.boundary]
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-6)
    return result


def quiet_fit(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlreg.BoundaryWarning)
        return model.fit()


def supremum(survival, y, start):
    def objective(x):
        with np.errstate(all="ignore"):
            mass = np.where(y > 0, survival(np.maximum(y, 1), *x), 1.0) - survival(y + 1, *x)
            return np.nan_to_num(-np.log(mass).sum(), nan=1e300)

    options = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 5000}
    return -optimize.minimize(objective, start, method="Nelder-Mead", options=options).fun


def regression(n, seed, draw):
    rng = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(n), rng.normal(size=n), rng.random(n) < 0.5])
    return np.floor(np.exp(exog @ [2.5, 0.3, -0.2]) * draw(rng, n)), exog


def test_frechet_limit_is_named_and_keeps_the_slopes_errors():
    y, exog = regression(300, 3, lambda rng, n: 1 + rng.pareto(3, n))
    result, limit = fit_at_limit(dlreg.EDW(y, exog)), dlreg.DIW(y, exog).fit()
    assert result.converged and "gamma -> inf" in result.boundary and "DIW" in result.boundary
    assert result.llf == pytest.approx(limit.llf, abs=1e-3)
    assert result.bse[["const", "alpha_Intercept", "gamma_Intercept"]].isna().all()
    np.testing.assert_allclose(result.bse[["x1", "x2"]], limit.bse[["x1", "x2"]], rtol=1e-3)
    np.testing.assert_allclose(result.predict(), limit.predict(), rtol=1e-3)
    assert "DIW" in str(result.summary()) and "DIW" in str(result.summary2())


def test_power_function_limit_has_no_errors():
    y = np.floor(40 * np.random.default_rng(0).random(200) ** 0.5)
    result = fit_at_limit(dlreg.EDW(y))
    expected = supremum(lambda t, s, c: 1 - np.minimum(t / s, 1) ** c, y, [40.5, 2.0])
    assert result.llf == pytest.approx(expected, abs=1e-3)
    assert "gamma -> 0" in result.boundary and result.bse.isna().all()


@pytest.mark.parametrize(
    ("shape", "name", "limit"),
    [(0.6, "Geometric", lambda t, s: np.exp(-t / s)), (5, "DG", stats.gamma(2).sf)],
)
def test_dwe_runs_to_either_end(shape, name, limit):
    y = np.floor(4 * np.random.default_rng(1).gamma(shape, size=200))
    survival = limit if name == "Geometric" else lambda t, s: limit(t / s)
    result = fit_at_limit(dlreg.DWE(y))
    assert name in result.boundary and np.isnan(result.bse["beta_Intercept"])
    assert result.llf == pytest.approx(supremum(survival, y, [5.0]), abs=1e-4)


@pytest.mark.parametrize("family", [dlreg.DW, dlreg.DIW, dlreg.EDW, dlreg.DG, dlreg.DPHN])
def test_two_adjacent_counts_are_a_limit_with_the_saturated_likelihood(family):
    result = fit_at_limit(family(np.repeat([3, 4], [10, 7])))
    assert result.llf == pytest.approx(10 * np.log(10 / 17) + 7 * np.log(7 / 17), abs=0.01)


def test_the_integer_is_the_best_of_all_fixed_values():
    y = dlreg.MOU.dist(theta=0.3, a=25).rvs(60, random_state=4)
    ends = np.arange(y.max() + 1, y.max() + 30)
    profile = [dlreg.MOU(y, fixed={"a": a}).fit().llf for a in ends]
    result = dlreg.MOU(y).fit()
    assert result.llf == pytest.approx(max(profile), abs=1e-8)
    assert result.natural_params().estimate["a"] == ends[np.argmax(profile)]


@pytest.mark.parametrize("seed", range(8))
def test_additive_weibull_reports_the_smaller_power_first(seed):
    rng = np.random.default_rng(seed)
    y = np.floor(np.minimum(30 * rng.weibull(0.6, 200), 20 * rng.weibull(3, 200)))
    params = quiet_fit(dlreg.DAW(y)).params
    assert params["alpha_Intercept"] <= params["alpha2_Intercept"]


def test_a_fit_is_deterministic_and_silent(capsys):
    frame = frame_for("hard/daptw_multimodal.csv")
    first, second = (quiet_fit(dlreg.DAPTWE(frame.y)) for _ in range(2))
    pd.testing.assert_series_equal(first.params, second.params, check_exact=True)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("family", [dlreg.DW, dlreg.DOWR, dlreg.DHN, dlreg.DWE])
def test_a_huge_outlier_leaves_a_start(family):
    result = quiet_fit(family(np.r_[np.random.default_rng(0).poisson(3, 40), 1e12]))
    assert result.converged and np.isfinite(result.llf)


DRAWS = {
    "weibull": lambda rng, n: rng.weibull(1.5, n),
    "pareto": lambda rng, n: 1 + rng.pareto(3, n),
    "uniform": lambda rng, n: 2 * rng.random(n),
}


@pytest.mark.parametrize(
    ("family", "draw"),
    [("EDW", "weibull"), ("EDW", "pareto"), ("DWE", "uniform"), ("DAPTWE", "weibull")],
)
def test_a_search_on_samples_ends_where_one_on_all_rows_does(family, draw, monkeypatch):
    model = getattr(dlreg, family)(*regression(7000, 0, DRAWS[draw]))
    sampled = quiet_fit(model)
    monkeypatch.setattr(subsamples, "TOL", subsamples.TOL._replace(many_rows=np.inf))
    whole = quiet_fit(model)
    assert sampled.llf == pytest.approx(whole.llf, abs=1e-3)
    assert (sampled.boundary is None) == (whole.boundary is None)


def test_many_rows_end_at_a_zero_score_with_the_information_there():
    model = dlreg.DW(*regression(120_000, 0, DRAWS["weibull"]))
    result = model.fit()
    information = -model.hessian(result.params)
    step = np.linalg.solve(information, model.score(result.params))
    assert np.abs(step / result.bse).max() < 1e-5
    np.testing.assert_allclose(result.bse**2, np.linalg.inv(information).diagonal(), rtol=1e-5)


@pytest.mark.parametrize("family", [dlreg.DW, dlreg.EDW])
def test_a_rare_separated_level_among_many_rows(family):
    y, exog = regression(30_000, 1, DRAWS["weibull"])
    rare = np.arange(len(y)) < 3
    result = fit_at_limit(family(np.where(rare, 0, y), np.column_stack([exog, rare])))
    rest = family(y[~rare], exog[~rare]).fit()
    assert "x3" in result.boundary and result.converged
    assert result.llf == pytest.approx(rest.llf, abs=1e-4)
    np.testing.assert_allclose(result.bse.drop("x3"), rest.bse, rtol=1e-3)


def test_a_wide_factor_gives_each_level_its_own_mean():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.arange(9000) % 150})
    frame["y"] = rng.geometric(1 / (4 + frame.g % 7)) - 1
    result = dlreg.Geometric.from_formula("y ~ C(g)", frame).fit()
    np.testing.assert_allclose(result.predict(), frame.groupby("g").y.transform("mean"), rtol=1e-7)


@pytest.mark.parametrize("zero", ["hurdle", "inflate"])
@pytest.mark.parametrize("count", [0, 3])
def test_separation_in_a_zero_part_names_its_term(zero, count):
    y = np.r_[0, 0, 0, 0, 3, 1, 7, 5, 4, 2, 9, 6]
    frame = pd.DataFrame({"y": np.r_[y, [count] * 9], "g": ["a"] * 12 + ["c"] * 9})
    model = dlreg.DW.from_formula("y ~ 1", frame, zero=zero, formulas={zero: "~ g"})
    result = fit_at_limit(model)
    assert f"{zero}_g[T.c]" in result.boundary and "separation" in result.boundary
    assert result.bse.index[result.bse.isna()].tolist() == [f"{zero}_g[T.c]"]
    if zero == "hurdle":
        assert result.bse["hurdle_Intercept"] == pytest.approx(np.sqrt(1 / 4 + 1 / 8))


def test_one_group_without_overdispersion_leaves_the_other_its_error():
    rng = np.random.default_rng(0)
    y = np.r_[rng.negative_binomial(2, 0.3, 100), rng.binomial(12, 0.5, 100)]
    frame = pd.DataFrame({"y": y, "g": np.repeat(["a", "b"], 100)})
    result = fit_at_limit(dlreg.NB.from_formula("y ~ g", frame, formulas={"alpha": "~ g"}))
    alone = dlreg.NB(y[:100]).fit()
    assert "alpha_g[T.b]" in result.boundary
    assert result.bse["alpha_Intercept"] == pytest.approx(alone.bse["alpha_Intercept"], rel=1e-5)


@pytest.mark.parametrize("gamma", [3e-3, 1e-3])
def test_a_shape_fixed_near_its_limit_reaches_that_limit(gamma):
    y = np.floor(300 * np.random.default_rng(0).weibull(5, 60))
    # There EGG is an exponential that falls to the left of some largest time.
    expected = supremum(lambda t, s, c: -np.expm1(np.minimum(t - s, 0) / c), y, [y.max() + 2, 90])
    assert dlreg.EGG(y, fixed={"gamma": gamma}).fit().llf == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", [dlreg.NB, dlreg.DAPTWL, dlreg.EDW])
def test_no_other_start_beats_the_search_under_an_upper_truncation(family, seed):
    y, exog = regression(40, seed, DRAWS["uniform"])
    last = np.quantile(y, 0.85) // 1
    model = family(y[y <= last], exog[y <= last], truncation_upper=last)
    result, rng = quiet_fit(model), np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for shapes in rng.normal(size=(3, len(result.params) - 3)):
            assert model.fit(np.r_[2.5, 0.3, -0.2, shapes]).llf < result.llf + 0.01


@pytest.mark.parametrize("seed", range(5))
def test_a_formula_for_a_shape_never_lowers_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"y": rng.poisson(6, 150), "g": rng.choice(list("abc"), 150)})
    result = quiet_fit(dlreg.DWE.from_formula("y ~ 1", frame, formulas={"beta": "~ g"}))
    assert result.llf > supremum(lambda t, s: stats.gamma(2).sf(t / s), frame.y, [3.0]) - 1e-3


@pytest.mark.parametrize("link", ["identity", "log", "neglog"])
def test_a_link_with_a_range_finds_a_start(link):
    y, exog = regression(80, 0, DRAWS["weibull"])
    exog[:, 1] = np.log(y + 1) + np.random.default_rng(0).normal(0, 0.5, 80)
    result = quiet_fit(dlreg.DAPE(y, exog, links={"p": link}))
    assert result.llf > quiet_fit(dlreg.DAPE(y)).llf


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("family", [dlreg.Poisson, dlreg.NB, dlreg.DW, dlreg.EDW])
def test_zeros_at_the_end_of_a_covariate_are_a_step_in_the_inflation(family, sign):
    rng = np.random.default_rng(4)
    x = np.sort(rng.normal(size=150))
    x[-2:] = x[-3] + np.array([0.01, 0.02])
    y = np.r_[rng.negative_binomial(8, 0.7, 147), 3, 0, 0]
    frame = pd.DataFrame({"y": y, "x": 1000 + sign * x})
    model = family.from_formula("y ~ 1", frame, zero="inflate", formulas={"inflate": "~ x"})
    result, rest = fit_at_limit(model), family(y[:-2]).fit()
    assert result.converged and "separation" in result.boundary
    assert result.llf == pytest.approx(rest.llf, abs=1e-4)
    np.testing.assert_allclose(result.bse.iloc[:-2], rest.bse, rtol=1e-3)


@pytest.mark.parametrize("family", [dlreg.NB, dlreg.DAPTWL, dlreg.DMWE])
@pytest.mark.parametrize("seed", range(3))
def test_a_hurdle_is_a_logit_beside_a_truncated_fit(family, seed):
    y, exog = regression(80, seed, lambda rng, n: rng.gamma(1.2, size=n) * (rng.random(n) < 0.7))
    zeros = (y == 0).sum()
    logit = stats.bernoulli.logpmf(y == 0, zeros / len(y)).sum()
    truncated = quiet_fit(family(y[y > 0], exog[y > 0], truncation=0))
    hurdle = quiet_fit(family(y, exog, zero="hurdle"))
    assert hurdle.llf == pytest.approx(truncated.llf + logit, abs=0.01)


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_rate_through_the_origin_finds_a_start(unit):
    rng = np.random.default_rng(0)
    service = unit * rng.uniform(0.5, 20, 50)
    y = rng.poisson(0.4 * service / unit)
    result = dlreg.Poisson(y, service, links={"mu": "identity"}).fit()
    assert result.params.item() == pytest.approx(y.sum() / service.sum(), rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_poisson_converges_on_overdispersed_counts_in_the_millions(seed):
    y, exog = regression(400, seed, lambda rng, n: 1e6 * rng.lognormal(0, 0.7, n))
    result = dlreg.Poisson(y, exog).fit()
    score = exog.T @ (y - np.exp(exog @ result.params))
    assert result.converged and score @ result.cov_params() @ score < 1e-4


@pytest.mark.parametrize("scale", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("family", [dlreg.EDW, dlreg.DZW])
def test_rounding_invents_no_likelihood_for_long_lives_at_a_limit(family, scale):
    y = np.floor(scale * (1 + np.random.default_rng(1).pareto(3, 200)))
    result = fit_at_limit(family(y))
    shape, _, size = stats.invweibull.fit(y / scale, floc=0)
    expected = stats.invweibull.logpdf(y + 0.5, shape, scale=size * scale).sum()
    assert result.converged and result.llf == pytest.approx(expected, abs=0.003)
