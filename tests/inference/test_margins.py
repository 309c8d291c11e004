import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from tests.inference.prediction_cases import (
    CASES,
    counts,
    fitted,
    has_no_errors,
    numerical_se,
    plants,
    quiet_fit,
    stand_in,
    with_idle_plant,
)
from tests.reference.data import frame_for


def slopes(results, data, name, step=1e-5):
    """Difference the predictions, which share no derivative with the margins."""
    up, down = (results.predict(data.assign(**{name: data[name] + s})) for s in (step, -step))
    return (up - down).to_numpy() / (2 * step)


def test_exposure_is_kept():
    results = dlreg.DW.from_formula("y ~ x + plant", plants(), exposure="t").fit()
    frame = results.get_margeff(dummy=True).summary_frame().loc[["x", "plant[T.b]"]]
    assert_allclose(frame.iloc[:, :2], [[3.00905, 1.37954], [4.06359, 1.58278]], rtol=1e-4)


def test_every_formula_counts():
    data = frame_for("regression/biochemists.csv")
    results = dlreg.DW.from_formula("art ~ fem + ment", data, formulas={"alpha": "~ ment"}).fit()
    frame = results.get_margeff().summary_frame()
    assert_allclose(frame.loc["ment"].iloc[:2], [0.053324, 0.007071], rtol=1e-4)


@pytest.fixture(scope="module", params=[("Poisson", smf.poisson), ("NB", smf.negativebinomial)])
def pair(request):
    (family, peer), formula = request.param, "y ~ x + d + k"
    ours = getattr(dlreg, family).from_formula(formula, counts()).fit()
    return ours, peer(formula, counts()).fit(method="newton", disp=0)


@pytest.mark.parametrize(
    "options",
    [
        *({"at": at, "method": m} for at in ("overall", "mean") for m in ("dydx", "eyex", "dyex")),
        {"method": "eydx"},
        {"at": "median"},
        {"at": "zero"},
        {"dummy": True, "count": True},
        {"at": "mean", "dummy": True, "count": True},
        {"at": "mean", "atexog": {1: 2.0}},
    ],
    ids=str,
)
def test_agrees_with_statsmodels(pair, options):
    found, expected = (results.get_margeff(**options) for results in pair)
    pd.testing.assert_frame_equal(found.summary_frame(0.1), expected.summary_frame(0.1), rtol=1e-4)
    assert_allclose(found.margeff_cov, expected.margeff_cov, rtol=1e-4)


def test_each_row_agrees_with_statsmodels(pair):
    found, expected = (results.get_margeff(at="all") for results in pair)
    assert_allclose(found.margeff, expected.margeff, rtol=1e-5)
    with pytest.raises(ValueError, match="at='all'"):
        found.summary()


@pytest.mark.parametrize("at", ["mean", "median", "zero"])
def test_factors_sit_where_statsmodels_puts_them(at):
    ours = dlreg.Poisson.from_formula("y ~ g + x", counts()).fit()
    peer = smf.poisson("y ~ g + x", counts()).fit(disp=0)
    found, expected = (results.get_margeff(at).summary_frame().loc["x"] for results in (ours, peer))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("case", [case for case in CASES if case != "DU"])
def test_effects_and_errors_match_differences(case):
    results, data = fitted(case), counts()
    weights = data.w if case == "hurdle" else None
    if np.isinf(results.fittedvalues).any():
        with pytest.warns(UserWarning, match="mean is infinite"):
            assert results.get_margeff().summary_frame().isna().all(axis=None)
        return
    effect, se = results.get_margeff().summary_frame().loc["x"].iloc[:2]
    assert_allclose(
        effect, np.average(slopes(stand_in(case), data, "x"), weights=weights), rtol=1e-5
    )
    expected = numerical_se(stand_in(case), lambda r: r.get_margeff("mean").margeff[-1])
    assert_allclose(results.get_margeff("mean").margeff_se[-1], expected, rtol=1e-3)
    assert np.isnan(se) == has_no_errors(case)


@pytest.mark.parametrize(
    "terms",
    ["x * g + I(x**2)", "cr(x, df=3, constraints='center'):d", "np.log(x):x + standardize(x * t)"],
)
def test_a_variable_acts_through_all_its_terms(terms):
    data = counts()
    results = dlreg.DW.from_formula(f"y ~ {terms}", data, formulas={"alpha": "~ np.sqrt(x)"}).fit()
    each = results.get_margeff("all")
    column = each.margeff_names.index("x")
    assert_allclose(each.margeff[:, column], slopes(results, data, "x"), atol=1e-6)
    expected = numerical_se(results, lambda r: slopes(r, data, "x", 1e-3).mean(), step=1e-3)
    assert_allclose(results.get_margeff().margeff_se[column], expected, rtol=1e-4)


@pytest.mark.parametrize("argument", ["x", "np.log(x)", "x / t", "k"])
def test_steps_stay_inside_a_spline(argument):
    data, name = counts(), "k" if argument == "k" else "x"
    # Without inner knots, a spline is a cubic.
    spline = dlreg.Poisson.from_formula(f"y ~ bs({argument}, df=3)", data).fit()
    powers = " + ".join(f"I(({argument}) ** {power})" for power in (1, 2, 3))
    cubic = dlreg.Poisson.from_formula(f"y ~ {powers}", data).fit()
    assert_allclose(spline.get_margeff("all").margeff[:, 0], slopes(cubic, data, name), atol=1e-5)


def test_count_is_one_sided_at_the_end_of_a_spline():
    data = counts()
    results = dlreg.Poisson.from_formula("y ~ bs(k, df=3)", data).fit()
    by_count = np.gradient(results.predict({"k": range(5)}))
    assert_allclose(results.get_margeff(count=True).margeff, by_count[data.k].mean())


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e9), (0, 1e-9), (1.7e9, 86400), (1e9, 1)])
def test_unit_and_origin_do_not_matter(origin, unit):
    data, formula = counts(), "y ~ bs(x, df=4)"
    plain = dlreg.Poisson.from_formula(formula, data).fit().get_margeff()
    moved = dlreg.Poisson.from_formula(formula, data.assign(x=origin + unit * data.x)).fit()
    found = moved.get_margeff()
    assert_allclose(found.margeff * unit, plain.margeff, rtol=1e-5)
    assert_allclose(found.margeff_se * unit, plain.margeff_se, rtol=1e-5)


def test_elasticity_of_a_log_over_many_orders_of_magnitude():
    data = counts().assign(x=lambda d: 10 ** (6 * d.x - 10))
    results = dlreg.Poisson.from_formula("y ~ np.log(x)", data).fit()
    assert_allclose(results.get_margeff("all", "eyex").margeff, results.params.iloc[1], rtol=1e-7)


def test_factor_changes_from_its_reference():
    data = counts().assign(on=lambda d: d.d == 1)
    results = dlreg.DW.from_formula("y ~ C(g, Treatment('b')) * on + C(k)", data).fit()
    frame = results.get_margeff().summary_frame()
    assert frame.index.tolist()[:4] == ["g[T.a]", "g[T.c]", "on[T.True]", "k[T.1]"]
    for label, name, old, new in [("g[T.c]", "g", "b", "c"), ("on[T.True]", "on", False, True)]:

        def change(r, name=name, old=old, new=new):
            return (
                r.predict(data.assign(**{name: new})) - r.predict(data.assign(**{name: old}))
            ).mean()

        expected = [change(results), *numerical_se(results, change)]
        assert_allclose(frame.loc[label].iloc[:2], expected, rtol=1e-5)


@pytest.mark.parametrize("option", ["exposure", "offset"])
@pytest.mark.parametrize("family", ["DW", "NB"])
def test_a_variable_that_is_also_a_row_option_acts_through_both(family, option):
    data = counts()
    results = getattr(dlreg, family).from_formula("y ~ np.log(t)", data, **{option: "t"}).fit()
    found = results.get_margeff()
    assert_allclose(found.margeff, slopes(results, data, "t").mean(), rtol=1e-6)
    expected = numerical_se(results, lambda r: slopes(r, data, "t", 1e-3).mean(), step=1e-3)
    assert_allclose(found.margeff_se, expected, rtol=1e-4)


def test_atexog_sets_numbers_levels_and_options():
    results, row = fitted("shape"), pd.DataFrame({"x": [1.5], "g": "c", "t": 3.0})
    for atexog in (row.iloc[0], {"x": 1.5, "g": "c", "exposure": 3}):
        found = results.get_margeff(atexog=atexog).margeff[-1]
        assert_allclose(found, slopes(results, row, "x"), rtol=1e-6)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_weights_equal_expanded_rows(at):
    data, formula = plants().assign(w=lambda d: d.w + (d.y == 3)), "y ~ x + I(x**2) + plant"
    weighted = dlreg.DW.from_formula(formula, data, freq_weights="w", exposure="t").fit()
    expanded = dlreg.DW.from_formula(
        formula, data.loc[data.index.repeat(data.w)], exposure="t"
    ).fit()
    found, expected = (r.get_margeff(at).summary_frame() for r in (weighted, expanded))
    assert_allclose(found, expected, rtol=1e-4)


def test_array_model_has_an_effect_for_each_column():
    data = counts()
    main, shape = sm.add_constant(data[["x", "d"]]), sm.add_constant(data[["x", "k"]])
    arrays = dlreg.DW(data.y, main, exog_params={"alpha": shape}).fit()
    formulas = dlreg.DW.from_formula("y ~ x + d", data, formulas={"alpha": "~ x + k"}).fit()
    found, expected = (r.get_margeff(dummy=True, count=True) for r in (arrays, formulas))
    assert found.margeff_names == ["x", "d", "alpha_k"]
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-5)


def test_separation_voids_only_the_errors_that_rest_on_it():
    base = dlreg.DW.from_formula("y ~ x + plant", plants()).fit().get_margeff()
    found = quiet_fit(dlreg.DW.from_formula("y ~ x + plant", with_idle_plant())).get_margeff()
    assert np.isnan(found.margeff_se).tolist() == [False, True, False]
    assert_allclose(found.margeff_se[-1], base.margeff_se[-1] * 12 / 15, rtol=1e-4)


def test_summary_follows_use_t():
    found = fitted("clusters").get_margeff()
    assert_allclose(found.pvalues, 2 * stats.t.sf(abs(found.tvalues), 8))
    text = str(found.summary())
    assert all(part in text for part in ("P>|t|", "cluster", f"{found.margeff[0]:#.4g}"))
    assert "g[T.b]" in fitted("shape").get_margeff().summary().as_latex()


def test_what_a_derivative_misses_is_reported():
    data = counts()
    with pytest.warns(UserWarning, match="jumps"):
        dlreg.Poisson.from_formula("y ~ x + I(x > 2)", data).fit().get_margeff()
    for term in ("np.sqrt(k)", "np.floor(k / 2)"):
        with pytest.warns(UserWarning, match="no derivative in 'k'"):
            found = dlreg.Poisson.from_formula(f"y ~ x + {term}", data).fit().get_margeff()
        assert np.isnan(found.margeff).tolist() == [False, True]
    with pytest.raises(ValueError, match="center"):
        dlreg.Poisson.from_formula("y ~ I(x - x.mean())", data).fit().get_margeff()


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("shape", {"at": "means"}, "overall, mean"),
        ("shape", {"method": "dxdy"}, "dydx, eyex"),
        ("shape", {"method": "eyex", "dummy": True}, "elasticity"),
        ("shape", {"atexog": {"z": 1}}, "valid ones are: g, x"),
        ("shape", {"atexog": {"g": "north"}}, "north"),
        ("shape", {"atexog": {"x": np.nan}}, "finite"),
        ("shape", {"atexog": {"t": 0}}, "positive"),
        ("shape", {"atexog": [1]}, "dict"),
        ("DU", {}, "no covariates"),
    ],
)
def test_refusals(case, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(case).get_margeff(**options)


def test_a_level_that_always_passes_the_hurdle_spares_the_other_errors():
    rng = np.random.default_rng(0)
    x, sure = rng.normal(size=300), np.arange(300) < 20
    y = (1 + rng.poisson(np.exp(1 + 0.3 * x))) * (sure | (rng.random(300) < 0.6))
    data = pd.DataFrame({"y": y, "x": x, "sure": sure})
    options = {"zero": "hurdle", "formulas": {"hurdle": "~ sure"}}
    results = quiet_fit(dlreg.Poisson.from_formula("y ~ x", data, **options))
    free = ["Intercept", "x", "hurdle_Intercept"]

    def effect(b):
        def mean(x):
            mu = np.exp(b[0] + b[1] * x)
            return np.where(sure, 1, stats.logistic.cdf(b[2])) * mu / -np.expm1(-mu)

        return (mean(x + 1e-4) - mean(x - 1e-4)).mean() / 2e-4

    b = results.params[free].to_numpy()
    slope = np.array([effect(b + h) - effect(b - h) for h in 1e-4 * np.eye(3)]) / 2e-4
    expected = np.sqrt(slope @ results.cov_params().loc[free, free].to_numpy() @ slope)
    errors = results.get_margeff().summary_frame()["Std. Err."]
    assert errors["x"] == pytest.approx(expected, rel=1e-5)
    assert errors.drop("x").isna().all()


def test_a_variable_of_a_vanished_zero_part_has_no_error():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=200), "z": rng.integers(2, size=200)})
    data["y"] = rng.binomial(4, stats.logistic.cdf(0.3 * data.x))
    options = {"zero": "inflate", "formulas": {"inflate": "~ z"}}
    results = quiet_fit(dlreg.Poisson.from_formula("y ~ x", data, **options))
    errors = results.get_margeff().summary_frame()["Std. Err."]
    plain = smf.poisson("y ~ x", data).fit(disp=False).get_margeff()
    assert errors["x"] == pytest.approx(plain.margeff_se[0], rel=1e-4)
    assert np.isnan(errors["z"])


def test_the_mean_row_under_separation_warns():
    results = quiet_fit(dlreg.DW.from_formula("y ~ x + plant", with_idle_plant("c")))
    with pytest.warns(UserWarning, match="depend on where the search stopped"):
        results.get_margeff("mean")


def with_codes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "b": rng.integers(2, size=200)})
    data["k"] = rng.integers(4, size=200)
    return data.assign(y=rng.poisson(np.exp(1 + 0.3 * data.x + 0.4 * data.b + 0.1 * data.k)))


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("term", ["np.where(b == 1, 1, 0)", "I(b == 1)", "I((b > 0) * 1.0)"])
def test_a_recoded_dummy_has_the_effects_of_the_dummy(term, at):
    data = with_codes()
    expected = dlreg.Poisson.from_formula("y ~ b + x", data).fit().get_margeff(at=at, dummy=True)
    found = dlreg.Poisson.from_formula(f"y ~ {term} + x", data).fit().get_margeff(at=at)
    assert_allclose(found.margeff, expected.margeff, rtol=1e-6)


@pytest.mark.parametrize("term", ["np.where(x > 0, 1, 0)", "np.floor(x)", "np.sign(x)"])
def test_steps_that_a_derivative_misses_are_warned_of(term):
    results = dlreg.Poisson.from_formula(f"y ~ {term}", with_codes()).fit()
    with pytest.warns(UserWarning, match="'x' enters a term as labels or steps"):
        results.get_margeff()


@pytest.mark.filterwarnings("error")
def test_a_count_that_is_also_a_factor_keeps_to_its_levels():
    data = with_codes()
    results = dlreg.DW.from_formula("y ~ k", data, formulas={"alpha": "~ C(k)"}).fit()
    low, high = np.maximum(data.k - 1, 0), np.minimum(data.k + 1, 3)
    changes = (results.predict({"k": high}) - results.predict({"k": low})) / (high - low)
    assert_allclose(results.get_margeff(count=True).margeff, changes.mean())


def with_a_level_of_zeros():
    return counts().assign(y=lambda d: d.y * (d.g != "c"))


@pytest.mark.parametrize("family", ["Poisson", "NB"])
@pytest.mark.parametrize("at", ["overall", "mean"])
def test_a_semi_elasticity_is_identified_beside_a_level_of_zeros(family, at):
    results = quiet_fit(
        getattr(dlreg, family).from_formula("y ~ x + d + g", with_a_level_of_zeros())
    )
    found, known = results.get_margeff(at, "eydx", dummy=True), ["g[T.b]", "x", "d"]
    assert_allclose(found.params[known], results.params[known], rtol=1e-7)
    assert_allclose(found.bse[known], results.bse[known], rtol=1e-6)
    assert np.isnan(found.bse["g[T.c]"])
    centre = results.get_margeff(at, "eyex").bse["x"]
    assert_allclose(centre, results.bse["x"] * counts().x.mean(), rtol=1e-6)


def test_a_semi_elasticity_that_runs_away_with_a_level_warns():
    results = quiet_fit(dlreg.DW.from_formula("y ~ x + g", with_a_level_of_zeros()))
    with pytest.warns(UserWarning, match="effects of x depend on where the search stopped"):
        assert np.isnan(results.get_margeff(method="eydx").bse["x"])


def test_a_semi_elasticity_survives_a_mean_that_underflows():
    results = fitted("NB")
    found = results.get_margeff(method="eydx", atexog={"x": -3000})
    assert_allclose([*found.margeff, *found.margeff_se], [results.params.x, results.bse.x])


def test_a_function_that_changed_after_the_fit_is_refused():
    knots = [1.0]

    def hinge(x):
        return np.maximum(x - knots[0], 0)

    results = dlreg.Poisson.from_formula("y ~ x + hinge(x)", counts()).fit()
    knots[0] = 2.0
    with pytest.raises(ValueError, match="hinge"):
        results.get_margeff()


@pytest.mark.parametrize("options", [{}, {"method": "eyex"}, {"count": True}, {"at": "median"}])
def test_a_missing_value_that_a_term_fills_in_has_no_effect(options):
    data = counts().assign(k=lambda d: (d.k + 1).where(d.d == 1))
    results = dlreg.Poisson.from_formula("y ~ x + np.where(d == 1, k, 0)", data).fit()
    found, b = results.get_margeff(variables="k", **options).margeff, results.params.iloc[-1]
    change = np.sinh(b) if "count" in options else b
    expected = (
        change * data.k.fillna(0) if "method" in options else change * data.d * results.predict()
    )
    assert_allclose(found, 0 if "at" in options else expected.mean(), rtol=1e-6, atol=1e-12)
