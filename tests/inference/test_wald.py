import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.genmod.families import Poisson
from statsmodels.tools.sm_exceptions import ValueWarning

import dlreg
from tests.data.plants import BSE, LABELS, separated_table, table


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "g": rng.choice(list("abcd"), 200)})
    frame["y"] = rng.poisson(np.exp(1 + 0.3 * frame.x + 0.3 * (frame.g == "c")))
    return frame.assign(z=rng.normal(size=200), firm=np.arange(200) % 30)


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "clustered with t"])
def pair(data, request):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}, "use_t": True}
    options = options if request.param else {}
    formula = "y ~ g + x + z + x:z"
    peer = smf.glm(formula, data, family=Poisson())
    peer = peer.fit(tol=1e-12, **options)
    return dlreg.Poisson.from_formula(formula, data).fit(peer.params, **options), peer


@pytest.fixture(scope="module")
def base():
    return dlreg.DW.from_formula("y ~ x + plant", table()).fit()


@pytest.fixture(scope="module")
def separated():
    with pytest.warns(dlreg.BoundaryWarning):
        return dlreg.DW.from_formula("y ~ x + plant", separated_table()).fit()


@pytest.mark.parametrize(
    "given",
    ["x = 0.2", "x = z, g[T.b] + g[T.c] = 1", np.eye(7)[1:4], (np.eye(7)[4:6], [0.3, 0.1])],
)
def test_tests_agree_with_statsmodels(pair, given):
    ours, peer = pair
    pd.testing.assert_frame_equal(
        ours.t_test(given).summary_frame(), peer.t_test(given).summary_frame(), rtol=1e-6
    )
    assert ours.t_test(given).tvalue.shape == peer.t_test(given).tvalue.shape
    assert "Test for Constraints" in str(ours.t_test(given))
    for test, expected in [
        (ours.wald_test(given), peer.wald_test(given, scalar=True)),
        (ours.f_test(given), peer.f_test(given)),
    ]:
        assert isinstance(test.statistic, float)
        assert (test.distribution, test.df_denom) == (expected.distribution, expected.df_denom)
        assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue], 1e-6)
    assert ours.wald_test(given, scalar=False).statistic.shape == (1, 1)


def test_tables_agree_with_statsmodels(pair):
    ours, peer = pair
    options = {"combine_terms": ["z"], "extra_constraints": [("same", np.eye(7)[1:2])]}
    pd.testing.assert_frame_equal(
        ours.wald_test_terms(**options).summary_frame(),
        peer.wald_test_terms(scalar=True, **options).summary_frame(),
        rtol=1e-6,
        check_dtype=False,
    )
    assert list(ours.wald_test_terms(skip_single=True).table.index) == ["g"]
    options = {"method": ["hs", "bonferroni"], "factor_labels": list("ABCD")}
    pd.testing.assert_frame_equal(
        ours.t_test_pairwise("g", **options).result_frame,
        peer.t_test_pairwise("g", **options).result_frame,
        rtol=1e-6,
    )


def test_terms_and_pairs_cover_every_formula(data):
    def fit(term):
        return dlreg.DW.from_formula("y ~ x", data, formulas={"alpha": f"~ {term}"}).fit()

    treatment, summed = fit("g"), fit("C(g, Sum)")
    terms = treatment.wald_test_terms().table
    assert list(terms.index) == ["Intercept", "x", "alpha_Intercept", "alpha_g"]
    labels = [f"alpha_g[T.{level}]" for level in "bcd"]
    effects = treatment.params[labels]
    expected = effects @ np.linalg.solve(treatment.cov_params().loc[labels, labels], effects)
    assert terms.statistic["alpha_g"] == pytest.approx(expected)
    assert summed.wald_test_terms().statistic[-1] == pytest.approx(expected, rel=1e-4)
    pairs = treatment.t_test_pairwise("alpha_g").result_frame
    assert pairs.coef["d-b"] == pytest.approx(effects.iloc[2] - effects.iloc[0])
    assert_allclose(summed.t_test_pairwise("alpha_C(g, Sum)").result_frame.z, pairs.z, atol=1e-4)


def test_array_model_has_a_term_for_each_column(data):
    result = dlreg.DW(data.y, data[["x"]].assign(const=1.0)).fit()
    assert_allclose(result.wald_test_terms().statistic, result.tvalues**2)
    with pytest.raises(ValueError, match="array model"):
        result.t_test_pairwise("x")


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e9), (0, 1e-9), (1.7e9, 86400), (1e6, 1)])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_units_do_not_matter(origin, unit, kind):
    plain, scaled = (
        dlreg.DW.from_formula("y ~ x + plant", frame).fit(cov_type=kind)
        for frame in (table(), table().assign(x=lambda d: origin + unit * d.x))
    )
    joint = scaled.wald_test(np.eye(4))
    assert joint.df_denom == 4
    assert joint.statistic == pytest.approx(plain.wald_test(np.eye(4)).statistic, rel=1e-6)
    assert_allclose(scaled.t_test([1, 0, origin, 0]).sd, plain.bse["Intercept"], rtol=1e-6)
    own = scaled.wald_test(np.eye(4)[1:], cov_p=2 * scaled.cov_params().iloc[::-1, ::-1])
    assert own.statistic == pytest.approx(plain.wald_test(np.eye(4)[1:]).statistic / 2, rel=1e-6)


def test_cov_params_in_every_form(base):
    full, rows = base.cov_params(), np.arange(16.0).reshape(4, 4)
    assert list(full) == LABELS
    assert_allclose(np.sqrt(np.diag(full)), BSE, atol=1e-5)
    assert type(base.cov_params(rows)) is np.ndarray
    assert_allclose(base.cov_params(rows), rows @ full.to_numpy() @ rows.T)
    assert_allclose(base.cov_params(rows[:1], other=rows), rows[:1] @ full.to_numpy() @ rows.T)
    assert base.cov_params(pd.Series({"x": 2.0})) == pytest.approx(4 * full.x["x"])
    assert base.cov_params(column="x") == base.cov_params(column=2) == pytest.approx(full.x["x"])
    pd.testing.assert_frame_equal(base.cov_params(column=[2, 0]), full.iloc[[2, 0], [2, 0]])
    pd.testing.assert_frame_equal(base.cov_params(scale=2), 2 * full)


def test_only_what_touches_a_limit_is_nan(base, separated):
    test = separated.t_test("x, plant[T.c], plant[T.b]")
    assert_allclose(test.sd, [BSE[2], np.nan, BSE[1]], atol=1e-5)
    assert np.isnan(test.pvalue).tolist() == [False, True, False]
    expected = base.wald_test("x, plant[T.b]").statistic
    for cov_p in (None, separated.cov_params()):
        found = separated.wald_test("x, plant[T.b]", cov_p=cov_p).statistic
        assert found == pytest.approx(expected, rel=1e-4)
    assert np.isnan(separated.f_test("x, plant[T.c]").pvalue)
    assert np.isnan(separated.cov_params(np.eye(5)[1:3])).tolist() == [[False, True], [True, True]]
    assert separated.wald_test_terms().table.pvalue.isna().tolist() == [False, True, False, False]
    pairs = separated.t_test_pairwise("plant", method="bonferroni", alpha=0.1).result_frame
    assert pairs["pvalue-bonferroni"].isna().tolist() == [False, True, True]
    assert_allclose(separated.bsejac.drop("plant[T.c]"), base.bsejac, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_contrasts_hold_when_the_reference_level_is_separated(cov_type):
    data = separated_table().replace({"plant": {"c": "0"}})
    with pytest.warns(dlreg.BoundaryWarning):
        result = dlreg.DW.from_formula("y ~ x + plant", data).fit(cov_type=cov_type)
    without = dlreg.DW.from_formula("y ~ x + plant", table()).fit(cov_type=cov_type)
    contrasts, expected = "plant[T.b] - plant[T.a], Intercept + plant[T.a]", "plant[T.b], Intercept"
    found = result.t_test(contrasts).summary_frame()
    assert_allclose(found, without.t_test(expected).summary_frame(), rtol=1e-4)
    found = result.wald_test(contrasts).statistic
    assert found == pytest.approx(without.wald_test(expected).statistic, rel=1e-4)
    assert np.isnan(result.t_test("plant[T.b], plant[T.b] + plant[T.a], Intercept").sd).all()
    pairs = result.t_test_pairwise("plant").result_frame
    assert pairs["std err"].isna().tolist() == [True, True, False]
    row = {"x": 0.5, "plant": "b"}
    assert_allclose(result.natural_params(row), without.natural_params(row), rtol=1e-4)
    assert result.natural_params()["se"].isna().tolist() == [True, False, True]


def test_redundant_and_contradictory_constraints(base):
    with pytest.warns(ValueWarning, match="Only 1 of the 2"):
        test = base.wald_test("x = 1, 2 * x = 2")
    assert test.pvalue == pytest.approx(base.t_test("x = 1").pvalue)
    with pytest.raises(ValueError, match="contradict"):
        base.wald_test("x = 1, x = 2")


def test_more_constraints_than_clusters_allow():
    model = dlreg.DW.from_formula("y ~ x + plant", table())
    result = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    assert np.isfinite(result.wald_test(np.eye(4)[1:]).statistic)
    with pytest.warns(ValueWarning, match="too few clusters"):
        assert np.isnan(result.wald_test(np.eye(4)).pvalue)


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.t_test("plant = 0"),
        lambda r: r.wald_test(np.eye(3)),
        lambda r: r.t_test([np.nan, 1, 0, 0]),
        lambda r: r.t_test(pd.Series({"z": 1.0})),
        lambda r: r.t_test("x", cov_p=np.eye(3)),
        lambda r: r.cov_params(column="z"),
        lambda r: r.cov_params(other=np.eye(4)),
        lambda r: r.wald_test_terms(combine_terms=["z"]),
        lambda r: r.t_test_pairwise("x"),
        lambda r: r.t_test_pairwise("plant", factor_labels=["one"]),
    ],
)
def test_refusals(base, call):
    with pytest.raises(ValueError, match=r"must|need|are|none of"):
        call(base)


def test_outer_product_members_count_a_weighted_row_as_copies():
    data = table()
    weighted = dlreg.DW.from_formula("y ~ x + plant", data, freq_weights="w")
    expanded = dlreg.DW.from_formula("y ~ x + plant", data.loc[data.index.repeat(data.w)]).fit()
    weighted = weighted.fit(expanded.params)
    outer, bread = expanded.score_obsv.T @ expanded.score_obsv, np.linalg.inv(expanded.hessv)
    assert_allclose(weighted.covjac, np.linalg.inv(outer), rtol=1e-5)
    assert_allclose(weighted.covjhj, bread @ outer @ bread, rtol=1e-5)
    assert_allclose(weighted.bsejhj[LABELS], [0.42686, 0.40118, 0.25898, 0.14032], atol=1e-5)
    assert_allclose(weighted.model.nloglike(weighted.params), 48.87836, atol=1e-5)


def test_setting_use_t_takes_effect():
    model = dlreg.DW.from_formula("y ~ x + plant", table())
    result, expected = model.fit(), model.fit(use_t=True)
    before = result.pvalues
    result.use_t = True
    assert (result.pvalues > before).all()
    assert_allclose(result.conf_int(), expected.conf_int())
    assert result.wald_test("x").pvalue == expected.f_test("x").pvalue
    with pytest.raises(AttributeError, match="cannot be set"):
        result.cov_params_default = np.eye(4)


def test_no_inherited_member_goes_unexamined(base):
    def inherited(instance, parent):
        names = (name for name in dir(parent) if not name.startswith("_"))
        owners = {n: next(c for c in type(instance).__mro__ if n in vars(c)) for n in names}
        return {name for name, owner in owners.items() if not owner.__module__.startswith("dlreg")}

    assert inherited(base._results, GenericLikelihoodModelResults) == {"load"}
    expected = {"endog_names", "exog_names", "hessian_factor", "nloglike"}
    assert inherited(base.model, GenericLikelihoodModel) == expected
    for call in (base.initialize, base.model.hessian_factor):
        with pytest.raises(NotImplementedError):
            call(base.params)
