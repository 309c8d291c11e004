"""The lasso and the elastic net, against glmnet, statsmodels and the conditions for a minimum."""

import copy
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import dlreg
from dlreg._models.catalogue import CATALOGUE
from dlreg._optimize.elastic_net.quadratic import minimize_quadratic
from tests.conformance import common
from tests.reference.data import frame_for, reference

N = 240
rng = np.random.default_rng(5)
DATA = pd.DataFrame(rng.normal(size=(N, 4)) * [1, 30, 0.01, 1] + [0, 2000, 0, 0], columns=[*"abcd"])
DATA["g"], DATA["f"] = np.arange(N) % 12, rng.choice([*"uvw"], N)
DATA["t"], DATA["k"] = rng.uniform(0.5, 2, N), rng.integers(0, 4, N)
scale = np.exp(1.5 + 0.4 * DATA.a + 0.008 * (DATA.b - 2000) + 0.4 * np.sin(DATA.g))
DATA["y"] = np.floor(scale * rng.weibull(1.5, N)) * (rng.random(N) < 0.85)
DATA["seen"], DATA["status"] = np.minimum(DATA.y, 8), DATA.y < 8
FORMULA = "y ~ a + b + c + d"


def assert_minimum(result, alpha, l1_share=1.0, tolerance=1e-4):
    """Check the Karush-Kuhn-Tucker conditions with the model's own score."""
    model, problem = result.model, result._fit.problem
    sds, b = np.zeros(len(result.params)), result.params.to_numpy()
    for name, where in problem.slices.items():
        matrix, weights = problem.matrices[name], problem.observations.weights
        sds[where] = np.sqrt(np.diag(np.atleast_2d(np.cov(matrix.T, aweights=weights, ddof=0))))
    is_slope = sds > 1e-12
    units = np.where(is_slope, sds, 1.0)
    pull = model.score(b) / model.nobs / units - is_slope * alpha * (1 - l1_share) * b * units
    bound = is_slope * alpha * l1_share
    excess = np.where(b == 0, np.abs(pull) - bound, np.abs(pull - bound * np.sign(b)))
    assert result.converged and excess.max() < tolerance * alpha
    assert_allclose(result.llf, model.loglike(b), atol=1e-6)


@pytest.mark.parametrize("row", [r for r in reference("extension_fits") if r["topic"] == "lasso"])
def test_glmnet(row):
    model = getattr(dlreg, row["family"]).from_formula(row["formula"], frame_for(row["data"]))
    params, expected = model.fit_regularized(**row["fit"]).params, pd.Series(row["params"])
    assert_allclose(params[expected.index], expected, atol=1e-8)
    assert (params[expected.index] == 0).equals(expected == 0)


@pytest.mark.parametrize("l1_share", [0.0, 0.4, 1.0])
def test_raw_columns_and_a_penalty_for_each_agree_with_statsmodels(l1_share):
    # statsmodels never frees a coefficient that was once zero, so no column is far from centred.
    exog, alpha = (
        sm.add_constant(DATA[["a", "d", "t"]] - [0, 0, 1.25]),
        np.array([0, 0.3, 0.6, 0.02]),
    )
    peer = sm.GLM(DATA.y, exog, sm.families.Poisson())
    expected = peer.fit_regularized(alpha=alpha, L1_wt=l1_share, cnvrg_tol=1e-12, maxiter=500)
    result = dlreg.Poisson(DATA.y, exog).fit_regularized(alpha, l1_share, standardize=False)
    assert_allclose(result.params, expected.params, atol=2e-5)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name != "DU"])
def test_every_family_reaches_a_minimum(name):
    data = common.sample(name, 150).assign(noise=np.arange(150) % 2)
    model = CATALOGUE[name].from_formula("y ~ x + noise", data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlreg.BoundaryWarning)
        result = model.fit_regularized(0.04)
    if result.boundary is None:
        assert_minimum(result, 0.04)
    else:  # the free coefficients are at a limit, so compare the value with that of no slopes
        penalty = 0.04 * np.abs(result.params[["x", "noise"]]) @ data[["x", "noise"]].std(ddof=0)
        assert result.converged and result.llf - 150 * penalty > result.llnull - 0.01


OPTIONS = {
    "censored": ("seen", {"status": "status"}),
    "intervals": ("y", {"endog_upper": DATA.y + DATA.k}),
    "truncated": ("y", {"subset": DATA.y > 0, "truncation": 0, "truncation_upper": 90}),
    "weights": ("y", {"freq_weights": "k", "prob_weights": "t", "exposure": "t"}),
    "shape": ("y", {"formulas": {"alpha": "~ a + f"}, "offset": "c"}),
    "inflate": ("y", {"zero": "inflate", "formulas": {"inflate": "~ a + b"}}),
    "hurdle": ("y", {"zero": "hurdle", "formulas": {"hurdle": "~ a + b"}}),
    "loglog": ("y", {"links": {"p": "loglog"}}),
    "absorbed": ("y", {"absorb": "g"}),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_every_option_reaches_a_minimum(name):
    response, options = OPTIONS[name]
    model = dlreg.DW.from_formula(f"{response} ~ a + b + c + d", DATA, **options)
    result = model.fit_regularized(0.14, 0.8)
    assert_minimum(result, 0.14, 0.8)
    assert {"a", "b"} <= set(result.selected) and (result.params == 0).any()


def test_a_cure_fraction_is_penalised_too():
    is_cured = (np.arange(N) % 3 == 0) | (DATA.d > 1)
    data = DATA.assign(y=np.where(is_cured, 99, DATA.y), status=~is_cured)
    options = {"status": "status", "cure": True, "formulas": {"cure": "~ c + d"}}
    result = dlreg.DW.from_formula(FORMULA, data, **options).fit_regularized(0.06)
    assert_minimum(result, 0.06)
    assert result.params["cure_c"] == 0 < result.params["cure_d"]


def test_random_effects_and_absorbed_ones_are_free():
    result = dlreg.Poisson.from_formula(FORMULA + " + (1 | g)", DATA).fit_regularized(0.4)
    assert_minimum(result, 0.4, tolerance=1e-3)
    assert result.selected == ["a", "b"] and result.random_effects["g"].std().iloc[0] > 0.1
    absorbed = dlreg.DW.from_formula(FORMULA, DATA, absorb="g").fit_regularized(0.1)
    dummies = dlreg.DW.from_formula(FORMULA + " + C(g)", DATA)
    expected = dummies.fit_regularized(0.1, penalty_weights={"C(g)": 0})
    assert_allclose(absorbed.params, expected.params[absorbed.params.index], atol=1e-6)
    assert_allclose(absorbed.predict(DATA[:9]), expected.predict(DATA[:9]), rtol=1e-5)


def test_a_formula_without_an_intercept_is_not_centred():
    assert_minimum(dlreg.NB.from_formula("y ~ 0 + f + a + t", DATA).fit_regularized(0.05), 0.05)


def test_weights_are_repeated_rows():
    weighted = dlreg.NB.from_formula(FORMULA, DATA, freq_weights="k").fit_regularized(0.05)
    repeated = dlreg.NB.from_formula(FORMULA, DATA.loc[DATA.index.repeat(DATA.k)])
    assert_allclose(weighted.params, repeated.fit_regularized(0.05).params, rtol=1e-6)


def test_no_penalty_and_a_refit_are_maximum_likelihood():
    model = dlreg.DW.from_formula(FORMULA, DATA)
    assert_allclose(model.fit_regularized(0).params, model.fit().params, rtol=1e-6)
    refit = model.fit_regularized(0.15, refit=True)
    expected = dlreg.DW.from_formula("y ~ a + b", DATA).fit()
    assert_allclose(refit.params, expected.params.reindex(refit.params.index, fill_value=0))
    assert (refit.df_model, refit.df_resid) == (expected.df_model, expected.df_resid)


def test_the_end_of_a_support_is_the_best_whole_number():
    def value(**fixed):
        data = common.sample("MOU", 150)
        result = dlreg.MOU.from_formula("y ~ x", data, fixed=fixed).fit_regularized(0.02)
        penalty = 0.02 * 150 * abs(result.params["x"]) * data.x.std(ddof=0)
        return penalty - result.llf, result.natural_params().estimate["a"]

    least, end = value()
    assert least == pytest.approx(value(a=end)[0]) and least < value(a=end + 1)[0]


@pytest.fixture(scope="module")
def wide():
    generator = np.random.default_rng(0)
    exog = generator.normal(size=(60, 400))
    exog[:, 0], exog[:, 5], exog[:, 6], exog[:, 7] = 1.0, exog[:, 1], 0.0, 3.0
    return generator.poisson(np.exp(1 + 0.6 * exog[:, 1] - 0.5 * exog[:, 399])), exog


@pytest.mark.parametrize("l1_share", [1.0, 0.05])
def test_more_columns_than_rows(wide, l1_share):
    model = dlreg.Poisson(*wide, check_rank=False)
    result = model.fit_regularized(0.1, l1_share)
    assert_minimum(result, 0.1, l1_share)
    assert result.params.iloc[-1] < 0 and not result.params.iloc[6:8].any()
    restored = pickle.loads(pickle.dumps(result))
    assert restored.predict(wide[1]).equals(result.predict(wide[1]))
    for refusing in (lambda: dlreg.Poisson(*wide), model.fit, restored.model.fit):
        with pytest.raises(ValueError, match="400 parameters but only 60 rows"):
            refusing()


def test_a_free_shape_on_wide_data_is_warned_of(wide):
    with pytest.warns(UserWarning, match="free shape has let them fit the noise"):
        dlreg.DW(*wide, check_rank=False).regularization_path(alphas=[0.25])
    remedies = {"fixed": {"alpha": 1.5}}, {"links": {"p": "loglog"}}
    for options in remedies:
        result = dlreg.DW(*wide, check_rank=False, **options).fit_regularized(0.25)
        assert_minimum(result, 0.25)
        assert 0 < len(result.selected) < 15


def test_collinear_columns_need_a_penalty():
    model = dlreg.DW.from_formula("y ~ a + I(2 * a) + b", DATA, check_rank=False)
    params = model.fit_regularized(0.1, 0.5).params
    assert params["a"] == pytest.approx(2 * params["I(2 * a)"])
    for refusing in (model.fit, lambda: model.fit_regularized(0.1, 0.5, refit=True)):
        with pytest.raises(ValueError, match="collinear"):
            refusing()


@pytest.fixture(scope="module")
def path():
    return dlreg.DW.from_formula(FORMULA, DATA).regularization_path(n_alphas=25, cv=DATA.g % 3)


def test_a_path_holds_the_single_fits(path):
    model = dlreg.DW.from_formula(FORMULA, DATA)
    assert path.table.converged.all() and 5 < len(path) <= 25
    assert path.table.n_selected.iloc[0] == 0 == len(model.fit_regularized(path.alphas[0]).selected)
    assert model.fit_regularized(0.999 * path.alphas[0]).selected == ["a"]
    single = model.fit_regularized(path.alphas[4])
    assert_allclose(path.params.iloc[4], single.params, rtol=1e-6)
    assert path.table.llf.iloc[4] == pytest.approx(single.llf)
    assert path.table.llf.iloc[-1] == pytest.approx(model.fit().llf, abs=0.01)


def test_a_path_whose_hessian_is_carried_along_is_as_accurate():
    generator = np.random.default_rng(1)
    exog = generator.normal(size=(4000, 80)) + generator.normal(size=(4000, 1))
    exog[:, 0] = 1.0
    y = generator.poisson(np.exp(exog[:, :6] @ [0.5, 0.4, -0.3, 0.2, 0.1, -0.1]))
    model = dlreg.Poisson(y, exog)
    found = model.regularization_path()
    for alpha in found.alphas[1::9]:
        b = found.params.loc[alpha].to_numpy()[1:]
        pull = model.score(found.params.loc[alpha])[1:] / 4000 / exog[:, 1:].std(axis=0)
        excess = np.where(b == 0, np.abs(pull) - alpha, np.abs(pull - alpha * np.sign(b)))
        assert excess.max() < 1e-6


def test_the_penalty_is_chosen_by_held_out_rows(path):
    alpha, total = path.alphas[3], 0.0
    for fold in range(3):
        is_held = DATA.g % 3 == fold
        fit = dlreg.DW.from_formula(FORMULA, DATA[~is_held]).fit_regularized(alpha)
        total += fit.evaluate(DATA[is_held]).log_score * is_held.mean()
    scores, error = path.table.cv_log_score, path.table.cv_difference_se
    assert scores[alpha] == pytest.approx(total) and path.alpha_best == scores.idxmax()
    assert path.alpha_1se == scores.index[scores >= scores.max() - error].max() > path.alpha_best
    model = dlreg.DW.from_formula(FORMULA, DATA)
    fits = (model.fit_regularized(a) for a in (alpha, path.alpha_best))
    rows, best = (dlreg.cross_validate(fit, DATA.g % 3).rows.log_score for fit in fits)
    assert (rows.sem(), (rows - best).sem()) == pytest.approx(
        path.table.loc[alpha].iloc[-2:].tolist()
    )
    model = dlreg.Poisson.from_formula(FORMULA, DATA)
    chosen = model.fit_regularized("cv", cv=2, rng=3)
    assert chosen.alpha == model.regularization_path(cv=2, rng=3).alpha_best


def test_the_plots_show_the_path(path):
    figure = path.plot()
    first = next(line for line in figure.axes[0].lines if line.get_label() == "a")
    assert_allclose(first.get_ydata(), path.params["a"] * DATA.a.std(ddof=0))
    assert_allclose(path.plot_cv().axes[0].lines[0].get_ydata(), path.table.cv_log_score)
    result = dlreg.DW.from_formula(FORMULA, DATA).fit_regularized(0.1)
    assert np.diff(dlreg.plots.effect(result, "a").axes[0].lines[0].get_ydata()).min() > 0
    dlreg.plots._canvas.pyplot().close("all")


def test_results_predict_and_save_but_have_no_errors():
    result = dlreg.DW.from_formula(FORMULA, DATA).fit_regularized(0.15)
    result.save(file := io.BytesIO(), remove_data=True)
    for twin in (result, pickle.loads(file.getvalue()), copy.deepcopy(result)):
        assert (twin.alpha, twin.L1_wt, twin.selected) == (0.15, 1, ["a", "b"])
        assert_allclose(twin.predict(DATA[:3]), result.model.predict(result.params)[:3])
        assert "lasso" in str(twin.summary()) and "2 of 4" in str(twin.summary2())
        for name in ("bse", "pvalues", "tvalues", "conf_int", "cov_params", "wald_test_terms"):
            with pytest.raises(ValueError, match="the same rows chose"):
                getattr(twin, name)()
    with pytest.warns(UserWarning, match="delta method does not hold"):
        effects = result.get_margeff()
    assert effects.margeff[0] > 0 and np.isnan(effects.margeff_se[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": "auto"}, "alpha must be"),
        ({"alpha": [1, 2]}, "must have 6 values"),
        ({"alpha": {"a": 1}}, "no value for 'b', 'c', 'd'"),
        ({"alpha": 1, "L1_wt": 2}, "L1_wt must be"),
        ({"alpha": 1, "l1_wt": 1}, "Did you mean 'L1_wt'"),
        ({"alpha": 1, "cv": 3}, "need alpha='cv'"),
        ({"alpha": 1, "penalty_weights": {"z": 0}}, "Unknown coefficient or term"),
        ({"alpha": 1, "penalty_weights": {"a": np.nan}}, "not be negative or NaN"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(ValueError, match=message):
        dlreg.DW.from_formula(FORMULA, DATA).fit_regularized(**arguments)


def test_smooths_are_refused():
    with pytest.raises(ValueError, match="takes no smooth"):
        dlreg.DW.from_formula("y ~ s(a) + b", DATA).regularization_path()


def test_an_intercept_is_never_penalised():
    model = dlreg.DW.from_formula(FORMULA, DATA)
    with pytest.warns(UserWarning, match="no effect on 'Intercept', 'alpha_Intercept'"):
        result = model.fit_regularized(np.full(6, 0.1))
    assert_allclose(result.params, model.fit_regularized(0.1).params)
    assert model.fit_regularized(0.1, penalty_weights={"a": np.inf}).selected[0] == "b"


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_programme_against_bounded_optimisation(seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(6 + 3 * seed, 12))
    hessian, ridge, l1 = root.T @ root, np.full(12, 1e-3), generator.uniform(0, 3, 12)
    start, gradient = generator.normal(size=(2, 12)) * [[1], [3]]

    def value(point):
        step = point - start
        return step @ (gradient + 0.5 * (hessian @ step + ridge * step)) + l1 @ np.abs(point)

    def split(parts):
        point = parts[:12] - parts[12:]
        slope = gradient + (hessian + np.diag(ridge)) @ (point - start)
        return value(point) + l1 @ (parts[:12] + parts[12:] - abs(point)), np.r_[
            l1 + slope, l1 - slope
        ]

    peer = optimize.minimize(split, np.zeros(24), jac=True, bounds=[(0, None)] * 24, tol=1e-14)
    found = value(minimize_quadratic(start, gradient, hessian, ridge, l1))
    assert found == pytest.approx(peer.fun, rel=1e-7)


def test_a_path_that_starts_at_a_limit():
    # Binomial counts have too few zeros for any inflation, until x says where the extra ones are.
    x = np.linspace(-1, 1, 120)
    y = np.where(x > 0.85, 0, np.resize([1, 2, 1, 0, 2, 1, 2, 1], 120))
    options = {"zero": "inflate", "formulas": {"inflate": "~ x"}}
    model = dlreg.Poisson.from_formula("y ~ 1", pd.DataFrame({"x": x, "y": y}), **options)
    null = stats.poisson.logpmf(y, y.mean()).sum()

    def loss(b):  # less the gain for each unit of the penalty
        share, mass = special.expit(b[1] + b[2] * x), stats.poisson.pmf(y, np.exp(b[0]))
        return (null - np.log(share * (y == 0) + (1 - share) * mass).sum()) / abs(b[2] * x.std())

    largest = -optimize.minimize(loss, [0.2, -8, 9], method="Nelder-Mead").fun / len(y)
    path = model.regularization_path(n_alphas=3, alpha_min_ratio=0.25)
    assert_allclose(path.alphas[0], largest, rtol=1e-3)
    assert path.table.n_selected.tolist() == [0, 1, 1]
    with pytest.warns(dlreg.BoundaryWarning, match="penalty alpha = 1, .* inflate -> 0") as w:
        model.fit_regularized(1.0)
    assert "no maximum" not in str(w[0].message) and "without zero" not in str(w[0].message)
