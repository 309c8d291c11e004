"""Absorbed effects against R, and against the same model with dummies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dlreg
from tests.conformance import common
from tests.reference.data import frame_for, reference

pytestmark = pytest.mark.filterwarnings("error", "ignore:There are .* rows for each absorbed")
REFERENCES = [row for row in reference("extension_fits") if row["topic"] == "absorbed"]


def panel(seed=0, firms=15, years=8):
    rng, rows = np.random.default_rng(seed), firms * years
    data = pd.DataFrame({"firm": np.arange(rows) // years, "year": np.arange(rows) % years})
    effects = rng.normal(0, 0.4, firms)[data.firm]
    data["x"], data["t"] = rng.normal(size=rows) + effects, rng.uniform(0.5, 2, rows)
    scale = np.exp(1.8 + effects + 0.05 * data.year + 0.3 * data.x)
    return data.assign(y=np.floor(scale * rng.weibull(1.5, rows)), n=1 + data.index % 3)


def assert_equals_dummies(absorbed, dummies):
    labels = absorbed.params.index
    assert absorbed.llf == pytest.approx(dummies.llf, abs=1e-6)
    assert_allclose([absorbed.df_resid, absorbed.bic], [dummies.df_resid, dummies.bic])
    assert_allclose(absorbed.params, dummies.params[labels], atol=1e-5)
    assert_allclose(
        absorbed.cov_params(), dummies.cov_params().loc[labels, labels], rtol=1e-3, atol=1e-8
    )


@pytest.mark.parametrize("row", REFERENCES, ids=lambda row: row["family"])
def test_reference_fit(row):
    with pytest.warns(dlreg.BoundaryWarning, match="27 rows were dropped, because 3 levels of fi"):
        model = getattr(dlreg, row["family"]).from_formula(
            row["formula"], frame_for(row["data"]), **row["options"]
        )
    result, bse = model.fit(), pd.Series(row["bse"])
    assert result.llf == pytest.approx(row["llf"], abs=1e-4)
    assert ((result.params[bse.index] - pd.Series(row["params"])).abs() < 0.02 * bse).all()
    assert_allclose(result.bse[bse.index], bse, rtol=0.01)
    assert "Absorbed: fi, 178 levels" in str(result.summary())
    if "groups" in row:
        keywords = {"groups": row["groups"], "use_correction": False}
        robust = model.fit(cov_type="cluster", cov_kwds=keywords)
        assert robust.bse.to_dict() == pytest.approx(row["bse_cluster_uncorrected"], rel=0.01)


@common.with_covariates
def test_every_family_has_the_likelihood_of_its_dummies_at_their_best(name):
    data = common.sample(name, 90).assign(g=np.arange(90) % 2)
    family, options = common.CATALOGUE[name], {"fixed": common.end_of(name)}
    point = common.coefficients(name)
    dummies = family.from_formula("y ~ 0 + C(g) + x", data, **options)
    best = optimize.minimize(
        lambda effects: -max(dummies.loglike(np.r_[effects, point[1:]]), -1e9),
        point[[0, 0]],
        method="Nelder-Mead",
        options={"xatol": 1e-4, "fatol": 1e-7},
    )
    model = family.from_formula("y ~ x", data, absorb="g", **options)
    assert model.loglike(point[1:]) == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("Poisson", {"exposure": "t"}),
        ("NB", {"freq_weights": "n"}),
        ("DW", {"status": panel().y < 12, "offset": "t"}),
        ("DW", {"truncation": np.where(panel().y > 2, 1, -1), "links": {"p": "logit"}}),
        ("DW", {"formulas": {"alpha": "~ x"}, "prob_weights": "t"}),
        ("DW", {"zero": "hurdle"}),
        ("Poisson", {"zero": "inflate"}),
        ("DG", {}),
    ],
)
def test_the_fit_equals_the_one_with_dummies(family, options):
    data, build = panel(), getattr(dlreg, family).from_formula
    absorbed = build("y ~ x", data, absorb=["firm", "year"], **options).fit()
    dummies = build("y ~ 0 + C(firm) + C(year) + x", data, **options).fit()
    assert_equals_dummies(absorbed, dummies)
    assert_allclose(absorbed.fixed_effects["firm"], dummies.params[:15], atol=1e-4)
    assert_allclose(absorbed.fixed_effects["year"], np.r_[0, dummies.params[15:22]], atol=1e-4)


def test_redundant_effects_singletons_and_separate_sets_count_once():
    data = panel(firms=16).assign(
        year=lambda d: d.year + 8 * (d.firm >= 8), state=lambda d: d.firm // 4
    )
    data = data.drop(index=range(1, 8)).query("y > 0")
    result = dlreg.Poisson.from_formula("y ~ x", data, absorb=["firm", "year", "state:year"]).fit()
    design = np.hstack([pd.get_dummies(data.firm), pd.get_dummies(data.state * 100 + data.year)])
    rank = np.linalg.matrix_rank(design.astype(float))
    basis = np.linalg.svd(design.astype(float), full_matrices=False)[0][:, :rank]
    dummies = dlreg.Poisson(
        data.y, pd.DataFrame(basis, data.index).add_prefix("d").assign(x=data.x)
    )
    assert_equals_dummies(result, dummies.fit())
    assert result.nobs == len(data)
    two = dlreg.Poisson.from_formula("y ~ x", data, absorb=["firm", "year"]).fit()
    assert two.df_modelwc == 1 + 16 + 16 - 2


def test_large_factors_are_solved_iteratively_to_the_same_fit(monkeypatch):
    data = panel(firms=40).assign(city=lambda d: d.index * 7 % 11)
    exact = dlreg.DW.from_formula("y ~ x", data, absorb=["firm", "year", "city"]).fit()
    monkeypatch.setattr("dlreg._likelihood.grouped.absorbed._ITERATIVE_FROM", 0)
    iterative = dlreg.DW.from_formula("y ~ x", data, absorb=["firm", "year", "city"]).fit()
    assert iterative._fit.estimate.effects.is_iterative
    assert_equals_dummies(iterative, exact)


def test_separated_levels_are_dropped_until_none_is_left():
    data = panel().assign(seen=lambda d: d.firm != 1)
    # The last year's only positive count belongs to the firm that is censored throughout.
    data.loc[(data.firm == 0) | ((data.year == 7) & (data.firm != 1)), "y"] = 0
    data.loc[data.firm == 1, "y"] += 1
    with pytest.warns(
        dlreg.BoundaryWarning, match="2 levels of firm and 1 level of year"
    ) as caught:
        result = dlreg.DW.from_formula("y ~ x", data, absorb=["year", "firm"], status="seen").fit()
    assert sum(w.category is dlreg.BoundaryWarning for w in caught) == 1
    kept = data.query("firm > 1 and year < 7")
    assert_equals_dummies(result, dlreg.DW.from_formula("y ~ x + C(firm) + C(year)", kept).fit())
    assert "29 rows were dropped for separated levels" in str(result.summary())


def test_a_separated_level_whose_rows_must_stay_is_reported():
    data = panel().assign(y=lambda d: np.where(d.firm == 0, 1, d.y + 1))
    with pytest.warns(
        dlreg.BoundaryWarning, match="no finite bound on the effects of 1 level of firm"
    ):
        result = dlreg.Poisson.from_formula("y ~ x", data, absorb="firm", truncation=0).fit()
    others = dlreg.Poisson.from_formula(
        "y ~ x", data.query("firm > 0"), absorb="firm", truncation=0
    ).fit()
    assert_allclose([result.params, result.bse], [others.params, others.bse], atol=1e-6)


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("np.sqrt(firm)", r"absorb 'np.sqrt\(firm\)'"),
        ("I(firm + year**2)", r"absorb 'I\(firm"),
        ("I(x + year)", r"absorb a combination of 'x', 'I\(x"),
        ("I(0 * x + 1)", r"absorb 'I\(0"),
    ],
)
def test_a_covariate_that_the_effects_absorb_is_named(term, named):
    with pytest.raises(ValueError, match=named):
        dlreg.DW.from_formula(f"y ~ t + x + {term}", panel(), absorb=["firm", "year", "n"])


def test_collinearity_names_a_covariate_that_is_constant_within_a_factor():
    with pytest.raises(ValueError, match=r"14 columns of 'C\(firm\)', 'np.sqrt\(firm\)'"):
        dlreg.DW.from_formula("y ~ x + np.sqrt(firm) + C(firm)", panel())


def test_effects_alone_have_the_groups_means():
    data = panel()
    result = dlreg.Poisson.from_formula("y ~ 1", data, absorb="firm").fit()
    assert result.params.empty
    assert_allclose(np.exp(result.fixed_effects["firm"]), data.groupby("firm").y.mean())
    assert "Absorbed: firm, 15 levels" in str(result.summary())


def test_the_corrected_shape_maximises_cox_and_reids_likelihood():
    data = panel(firms=30, years=4)
    with pytest.warns(UserWarning, match="bias_correction=True"):
        dlreg.NB.from_formula("y ~ 1", data, absorb="firm").fit()
    means = data.groupby("firm").y.transform("mean")

    def loss(log_alpha):
        size = np.exp(-log_alpha)
        llf = stats.nbinom.logpmf(data.y, size, size / (size + means)).sum()
        return 0.5 * np.log((means * size / (size + means)).groupby(data.firm).sum()).sum() - llf

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = dlreg.NB.from_formula("y ~ 1", data, absorb="firm").fit(bias_correction=True)
    best = optimize.minimize_scalar(loss, (-2, 0))
    assert result.params.item() == pytest.approx(best.x, abs=1e-4)
    bend = (loss(best.x + 0.01) + loss(best.x - 0.01) - 2 * best.fun) / 1e-4
    assert result.bse.item() == pytest.approx(bend**-0.5, rel=1e-3)


def test_corrected_slopes_maximise_the_likelihood_at_the_corrected_shape():
    data = panel(firms=30, years=4)
    result = dlreg.DW.from_formula("y ~ x", data, absorb="firm").fit(bias_correction=True)
    fixed = {"alpha": np.exp(result.params.alpha_Intercept)}
    held = dlreg.DW.from_formula("y ~ x", data, absorb="firm", fixed=fixed).fit()
    assert (result.llf, result.params.x) == pytest.approx((held.llf, held.params.x), abs=1e-6)
    assert_allclose(result.fixed_effects["firm"], held.fixed_effects["firm"], atol=1e-5)


def test_effects_stay_inside_a_joint_range():
    data = panel(firms=4).assign(y=lambda d: d.y + 3)
    with pytest.warns(dlreg.BoundaryWarning, match="edge of the parameters' joint range"):
        dummies = dlreg.DL.from_formula("y ~ x + C(firm)", data).fit()
    absorbed = dlreg.DL.from_formula("y ~ x", data, absorb="firm")
    assert absorbed.loglike(dummies.params[-2:]) == pytest.approx(dummies.llf, abs=1e-5)


def test_the_correction_is_refused_or_doubted_where_it_overshoots():
    data = panel(firms=30, years=4).assign(seen=lambda d: d.year > 0, y=lambda d: d.y + 1)
    with pytest.raises(ValueError, match="does not hold under truncation"):
        dlreg.DW.from_formula("y ~ x", data, absorb="firm", truncation=0).fit(bias_correction=True)
    model = dlreg.DW.from_formula("y ~ x", data, absorb="firm", status="seen")
    for is_corrected in (False, True):
        with pytest.warns(UserWarning, match="overshoots when 25% of the rows are censored"):
            model.fit(bias_correction=is_corrected)


def test_separation_that_involves_the_effects_is_named():
    data = panel().assign(treated=lambda d: 1.0 * ((d.firm == 0) & (d.year > 2)))
    data.loc[:2, "y"] = 0
    shifted = "I(treated + firm % 5 + year % 3)"
    with pytest.warns(dlreg.BoundaryWarning, match="separation: they act on 3 rows with only zer"):
        result = dlreg.Poisson.from_formula(
            f"y ~ x + {shifted}", data, absorb=["firm", "year"]
        ).fit()
    others = dlreg.Poisson.from_formula("y ~ x", data[3:], absorb=["firm", "year"]).fit()
    assert result.llf == pytest.approx(others.llf, abs=1e-5)
    # Two panels that share no firm and no year are joined by one zero.
    apart = data[8:].assign(year=lambda d: d.year + 8 * (d.firm > 7))
    joined = pd.concat([apart, apart[:1].assign(year=9, y=0)], ignore_index=True)
    with pytest.warns(dlreg.BoundaryWarning, match="firm and year together separate 1 rows"):
        dlreg.Poisson.from_formula("y ~ x", joined, absorb=["firm", "year"]).fit()


def test_a_function_of_the_callers_does_not_hide_an_absorbed_column():
    model = dlreg.Poisson.from_formula("y ~ x", panel(), absorb="firm", eval_env={"Q": print})
    assert list(model.fit().fixed_effects) == ["firm"]
