"""Influence, score tests, constraints and criteria, against statsmodels and against refits."""

import functools
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dlreg

rng = np.random.default_rng(4)
DATA = pd.DataFrame(rng.normal(size=(240, 3)), columns=["x", "z", "u"])
DATA["g"], DATA["w"] = np.arange(240) // 10, rng.integers(0, 3, 240)
DATA["y"] = rng.negative_binomial(4, 4 / (4 + np.exp(1 + 0.4 * DATA.x + 0.3 * DATA.z)))
DATA["seen"], DATA["t"] = (DATA.y < 6).astype(int), DATA.y.clip(upper=6)
FORMULA = "y ~ x + z"


@functools.cache
def pair(family, formula=FORMULA):
    peer = smf.poisson if family == "Poisson" else negative_binomial
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = getattr(dlreg, family).from_formula(formula, DATA).fit()
        start = np.r_[ours.params[:-1], np.exp(ours.params.iloc[-1])] if family == "NB" else None
        return ours, peer(formula, DATA).fit(start, method="newton", disp=0, tol=1e-12)


def negative_binomial(formula, data):
    from statsmodels.discrete.discrete_model import NegativeBinomialP

    return NegativeBinomialP.from_formula(formula, data)


@pytest.mark.parametrize("family", ["Poisson", "NB"])
def test_influence_is_that_of_statsmodels(family):
    ours, theirs = (result.get_influence() for result in pair(family))
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-5, atol=1e-8)
    assert_allclose(ours.cooks_distance[1], theirs.cooks_distance[1], rtol=1e-5)
    assert_allclose(ours.resid_score(), theirs.resid_score(), rtol=1e-5)
    plt.close(ours.plot_influence())
    plt.close(ours.plot_index())


def test_influence_is_near_the_refit_of_a_censored_model():
    def fit(weights):
        options = {"status": "seen", "freq_weights": weights, "formulas": {"alpha": "~ z"}}
        return dlreg.DW.from_formula("t ~ x", DATA, **options).fit()

    result = fit(DATA.w)
    influence = result.get_influence()
    assert not influence.d_params[DATA.w == 0].any()
    for row in np.argsort(influence.cooks_distance[0])[-3:]:
        change = result.params - fit(DATA.w - (DATA.index == row)).params
        assert_allclose(influence.dfbetas[row], change / result.bse, atol=0.03)
        assert np.abs(influence.dfbetas[row]).max() > 0.2


def test_a_row_with_its_own_coefficient_has_leverage_one():
    data = DATA.assign(own=DATA.index == DATA.y.idxmax())
    frame = dlreg.Poisson.from_formula("y ~ x + own", data).fit().get_influence().summary_frame()
    assert frame["hat_diag"][data.own].item() == pytest.approx(1)
    assert frame["cooks_d"].isna().equals(data.own)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"hypothesis": "separate"}])
def test_a_score_test_is_that_of_statsmodels(options):
    extra = np.column_stack([DATA.u, DATA.x**2])
    ours, theirs = (result.score_test(extra, **options) for result in pair("Poisson"))
    for own, other in zip(ours, theirs, strict=True):
        assert_allclose(own, np.squeeze(other), rtol=1e-6, atol=1e-6)


def test_a_score_test_of_a_shape_and_of_constraints():
    model = dlreg.DW.from_formula("t ~ x + u", DATA, status="seen", formulas={"alpha": "~ z"})
    small = dlreg.DW.from_formula("t ~ x", DATA, status="seen").fit()
    held = model.fit_constrained("u = 0, alpha_z = 0")
    score = model.score(held.params)
    expected = score @ np.linalg.solve(-model.hessian(held.params), score)
    for test in (
        small.score_test({"p": "u", "alpha": DATA.z[::-1]}),
        small.score_test((1e8 * DATA[["u"]], ["z"])),
        held.score_test(),
        model.fit().score_test(params_constrained=held.params, k_constraints=2),
    ):
        assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-5), 2)


def test_a_score_test_takes_the_expected_information_and_clusters():
    ours = pair("Poisson")[0]
    assert ours.score_test("u", observed=False)[0] == pytest.approx(ours.score_test("u")[0])
    x, mean = ours.model.exog, ours.fittedvalues.to_numpy()
    own = DATA.u - x @ np.linalg.solve(x.T * mean @ x, x.T * mean @ DATA.u)
    totals = (own * (DATA.y - mean)).groupby(DATA.g).sum()
    clusters = {"groups": "g", "use_correction": False}
    clustered = ours.model.fit(cov_type="cluster", cov_kwds=clusters)
    found = clustered.score_test("u", cov_kwds=clusters).statistic
    assert found == pytest.approx(totals.sum() ** 2 / (totals**2).sum(), rel=1e-6)
    with pytest.raises(ValueError, match="same cov_kwds"):
        clustered.score_test("u")


def test_a_score_test_treats_absorbed_effects_as_dummies():
    absorbed = dlreg.NB.from_formula("y ~ x", DATA, absorb=DATA.g // 6).fit()
    dummies = dlreg.NB.from_formula("y ~ x + C(g // 6)", DATA).fit()
    for options in ({}, {"cov_type": "HC0"}):
        found, expected = (r.score_test("z", **options).statistic for r in (absorbed, dummies))
        assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (None, "nothing to test"),
        ("x", "collinear"),
        (DATA.u.shift(), "missing"),
        ({"a": "u"}, "mu"),
    ],
)
def test_a_score_test_refuses_bad_columns(extra, message):
    with pytest.raises(ValueError, match=message):
        pair("Poisson")[0].score_test(extra)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_constrained_fit_is_that_of_statsmodels(cov_type):
    ours, theirs = (r.model for r in pair("Poisson", "y ~ x + z + u"))
    ours = ours.fit_constrained("x = 2 * z - 0.1, u = 0.05", cov_type=cov_type)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = theirs.fit_constrained("x = 2 * z - 0.1, u = 0.05", cov_type=cov_type, disp=0)
    for name in ("params", "llf", "df_resid", "df_model", "aic"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-5, atol=1e-12)
    expected = np.squeeze(theirs.score_test(cov_type=cov_type)[0])
    assert ours.score_test()[0] == pytest.approx(expected, rel=1e-5)
    assert (
        ours.bse["u"] == 0 and np.isnan([ours.pvalues["u"], ours.wald_test("u = 1").pvalue]).all()
    )


@pytest.mark.parametrize("extra", ["", " + (1 | g)"])
@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
def test_a_constraint_is_the_formula_that_it_stands_for(extra):
    data = DATA.assign(y=DATA.y * (1 + DATA.g % 2))
    model = dlreg.DW.from_formula(FORMULA + extra, data)
    held = pickle.loads(pickle.dumps(model.fit_constrained("x = z, 2 * z = 2 * x")))
    same = dlreg.DW.from_formula("y ~ I(x + z)" + extra, data).fit()
    assert held.bic == pytest.approx(same.bic) and "z - x = 0" in str(held.summary())
    found, expected = (r.get_prediction(data[:3]).summary_frame() for r in (held, same))
    assert_allclose(found, expected, rtol=1e-4)
    free = model.fit()
    found, expected = (dlreg.lr_test(r, free) for r in (held, same))
    assert (found.df, found.pvalue) == (1, pytest.approx(expected.pvalue, rel=1e-4))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("x = 1, x = 2", "contradict"),
        ("x = alpha_Intercept", "one formula"),
        ("q", "cannot be read"),
    ],
)
def test_bad_constraints_are_refused(constraints, message):
    with pytest.raises(ValueError, match=message):
        pair("NB")[0].model.fit_constrained(constraints)


@pytest.mark.parametrize("name", ["aic", "bic", "tic", "gbic"])
def test_criteria_are_those_of_statsmodels(name):
    extra = 2 * (name in ("aic", "bic"))
    assert_allclose(*(r.info_criteria(name, extra) for r in pair("Poisson")), rtol=1e-9)
    ours, theirs = pair("NB")
    assert ours.info_criteria("aicc") == pytest.approx(ours.aicc)
    assert name == "gbic" or ours.info_criteria(name) == pytest.approx(theirs.info_criteria(name))


@pytest.mark.parametrize("family", ["Poisson", "NB"])
def test_the_chisquare_of_the_probabilities_is_that_of_statsmodels(family):
    ours, theirs = (
        r.get_diagnostic().test_chisquare_prob([0, 1, 2, 4, 7, 9]) for r in pair(family)
    )
    assert_allclose([*ours, ours.df], [theirs.statistic, theirs.pvalue, theirs.df], rtol=1e-6)
    with pytest.warns(UserWarning, match="fewer than 5"):
        assert pair(family)[0].get_diagnostic().test_chisquare_prob().df == DATA.y.max()


def test_frequency_weights_are_copies():
    weighted = dlreg.DW.from_formula(FORMULA, DATA, freq_weights="w").fit()
    copies = dlreg.DW.from_formula(FORMULA, DATA.loc[DATA.index.repeat(DATA.w)]).fit()

    def figures(result):
        figure = result.get_diagnostic(y_max=5).plot_probs()
        plt.close(figure)
        return np.r_[
            result.get_diagnostic().test_chisquare_prob([0, 1, 3, 6]).statistic,
            result.score_test("u", cov_type="HC0").statistic,
            result.info_criteria("tic"),
            result.get_influence().cooks_distance[0].max(),
            np.ravel([line.get_ydata() for line in figure.axes[0].lines]),
        ]

    assert_allclose(figures(weighted), figures(copies), rtol=1e-5)
    assert figures(copies)[4] == DATA.w[DATA.y == 0].sum()


def test_a_distribution_takes_scipys_name_for_the_count():
    law = dlreg.DW.dist(p=0.9, alpha=1.2)
    for method in (law.cdf, law.sf, law.logcdf, law.logsf):
        assert method(x=3) == method(k=3) == method(3)
        with pytest.raises(TypeError, match="once"):
            method(3, x=3)


def test_episodes_with_weights_give_the_tests_of_whole_spells():
    split = dlreg.split_episodes(DATA, "t", [2], status="seen")
    options = {"status": "seen", "freq_weights": "w"}
    whole = dlreg.DW.from_formula("t ~ x", DATA, **options).fit()
    options |= {"truncation": "truncation", "subject": "subject"}
    parts = dlreg.DW.from_formula("t ~ x", split, **options).fit()

    def figures(result):
        criteria = [result.info_criteria(name) for name in ("hqic", "tic")]
        return [result.score_test("z", cov_type="HC0").statistic, *criteria]

    assert_allclose(figures(parts), figures(whole), rtol=1e-6)


@pytest.mark.parametrize("name", ["tic", "gbic"])
def test_criteria_from_the_scores_refuse_absorbed_effects(name):
    data = {"y": [1, 4, 0, 2, 7, 3], "x": [0, 1, 2, 0, 1, 2], "g": [*"aaabbb"]}
    with pytest.raises(ValueError, match="scores of absorbed effects"):
        dlreg.Poisson.from_formula("y ~ x", data, absorb="g").fit().info_criteria(name)
