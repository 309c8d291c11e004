import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.discrete.truncated_model import TruncatedLFPoisson

import dlreg

rng = np.random.default_rng(5)
DATA = pd.DataFrame({"x": rng.normal(size=90), "w": rng.integers(0, 4, 90)})
DATA["y"] = rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.4 * DATA.x)))


def fit(name, formula="y ~ x", data=DATA, **options):
    return getattr(dlreg, name).from_formula(formula, data, **options).fit()


def test_compare_sorts_by_aic_and_agrees_with_the_results():
    fits = {name: fit(name, freq_weights="w") for name in ("Poisson", "DW", "MOU")}
    table = dlreg.compare(*fits.values())
    assert table["aic"].is_monotonic_increasing
    for name, result in fits.items():
        own = [result.llf, result.df_modelwc, result.aic, result.aicc, result.bic]
        assert list(table.loc[name, ["llf", "k", "aic", "aicc", "bic"]]) == pytest.approx(own)
    odds = np.exp((fits["MOU"].aic - fits["DW"].aic) / 2)
    assert table.loc["DW", "weight"] / table.loc["MOU", "weight"] == pytest.approx(odds)
    assert table["weight"].sum() == pytest.approx(1)
    keyed = dlreg.compare({name.lower(): result for name, result in fits.items()})
    assert list(keyed.index) == list(table.index.str.lower())


def test_statsmodels_results_get_the_same_line_as_their_twins():
    exog, positive = sm.add_constant(DATA.x), DATA[DATA.y > 0]
    glm = smf.glm("y ~ x", DATA, family=sm.families.Poisson(), freq_weights=DATA.w)
    twins = [
        (fit("NB"), smf.negativebinomial("y ~ x", DATA).fit(disp=0)),
        (fit("Poisson"), sm.Poisson(DATA.y.to_numpy(), exog.to_numpy()).fit(disp=0)),
        (fit("Poisson", freq_weights="w"), glm.fit(scale="X2")),
        (fit("Poisson", zero="inflate"), sm.ZeroInflatedPoisson(DATA.y, exog).fit(disp=0)),
        (fit("Poisson", data=positive, truncation=0), TruncatedLFPoisson(DATA.y, exog).fit(disp=0)),
    ]
    for own, foreign in twins:
        table = dlreg.compare(own, foreign)
        assert table.index.is_unique
        np.testing.assert_allclose(table[["aic", "bic"]], [[own.aic, own.bic]] * 2, atol=1e-4)


def test_compare_names_fits_apart_and_notes_limits():
    narrow = DATA.assign(y=np.tile([1, 2, 3], 30))
    with pytest.warns(dlreg.BoundaryWarning):
        nb = fit("NB", data=narrow)
    poisson = fit("Poisson", data=narrow)
    table = dlreg.compare(nb, poisson, poisson)
    assert list(table.index) == ["Poisson(y ~ x) [2]", "Poisson(y ~ x) [3]", "NB"]
    assert list(table["note"]) == ["", "", nb.boundary]


def test_compare_refusals():
    dw = fit("DW")
    with pytest.raises(ValueError, match="different rows"):
        dlreg.compare(dw, smf.poisson("y ~ x", DATA.iloc[2:]).fit(disp=0))
    with pytest.raises(ValueError, match="different rows"):
        dlreg.compare(dw, fit("DW", freq_weights="w"))
    for other in (smf.ols("y ~ x", DATA).fit(), smf.glm("y ~ x", DATA).fit(), dw.model):
        with pytest.raises(TypeError, match="no likelihood of counts"):
            dlreg.compare(dw, other)
    with pytest.raises(ValueError, match="at least one"):
        dlreg.compare()


def test_vuong_is_the_t_statistic_of_the_log_ratios():
    geometric, peer = fit("Geometric"), smf.poisson("y ~ x", DATA).fit(disp=0)
    p = np.exp(-np.exp(-geometric.params["Intercept"] - geometric.params["x"] * DATA.x))
    ratios = stats.geom.logpmf(DATA.y + 1, 1 - p) - stats.poisson.logpmf(DATA.y, peer.predict())
    expected = stats.ttest_1samp(ratios, 0).statistic
    shuffled = fit("Poisson", data=DATA.sample(frac=1, random_state=0))
    for other in (peer, shuffled):
        test = dlreg.vuong_test(geometric, other)
        assert test.statistic == pytest.approx(expected, abs=1e-5)
        assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(expected)), abs=1e-5)
    assert dlreg.vuong_test(peer, geometric).statistic == pytest.approx(-expected, abs=1e-5)


@pytest.mark.parametrize("correction", ["aic", "bic"])
def test_vuong_with_weights_and_a_correction(correction):
    expanded = DATA.loc[DATA.index.repeat(DATA.w)]
    a, b = fit("DW", freq_weights="w"), fit("Poisson", freq_weights="w")
    plain = dlreg.vuong_test(fit("DW", data=expanded), fit("Poisson", data=expanded)).statistic
    share = (getattr(b, correction) - getattr(a, correction)) / (2 * (a.llf - b.llf))
    assert dlreg.vuong_test(a, b, correction=correction).statistic == pytest.approx(plain * share)


def test_vuong_refuses_nested_and_equal_models():
    with pytest.raises(ValueError, match="Use lr_test"):
        dlreg.vuong_test(fit("NB"), fit("Poisson"))
    with pytest.raises(ValueError, match="same probabilities"):
        dlreg.vuong_test(fit("DW"), fit("DW", links={"p": "loglog"}))


def test_held_coefficients_of_statsmodels_are_not_counted():
    poisson = smf.poisson("y ~ x + w", DATA)
    for foreign in (
        poisson.fit_constrained("w = 0", disp=0),
        smf.glm("y ~ x + w", DATA, family=sm.families.Poisson()).fit_constrained("w = 0"),
        poisson.fit_regularized(alpha=[0, 0, 500], disp=0),
    ):
        table = dlreg.compare(foreign, fit("Poisson"))
        assert list(table.k) == [2, 2] and not table.note.str.contains("converge").any()
        np.testing.assert_allclose(table.aic, foreign.aic, atol=1e-4)


@pytest.mark.parametrize(
    "second",
    [
        lambda data: fit("DW", data=data),
        lambda data: fit("DW", "y ~ 1", data),
        lambda data: dlreg.DW(data.y, sm.add_constant(data.x)).fit(),
        lambda data: smf.negativebinomial("y ~ x", data).fit(disp=0),
        lambda data: sm.ZeroInflatedPoisson(data.y, sm.add_constant(data.x)).fit(disp=0),
    ],
)
def test_vuong_refuses_frames_that_are_sorted_differently(second):
    one, other = DATA.sort_values(["y", "x"]), DATA.sort_values(["y", "w"])
    first = fit("Poisson", data=one.reset_index(drop=True))
    reordered = second(other.reset_index(drop=True))
    with pytest.raises(ValueError, match="'x' in another order"):
        dlreg.vuong_test(first, reordered)
    assert len(dlreg.compare(first, reordered)) == 2
    expected = dlreg.vuong_test(first, second(one.reset_index(drop=True))).statistic
    by_label = dlreg.vuong_test(fit("Poisson", data=one), second(other))
    assert by_label.statistic == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_a_peer_is_charged_for_its_free_parameters_alone():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(200, 2)) * [1e9, 1], columns=["big", "z"])
    data = data.assign(x=data.big / 1e9, y=generator.negative_binomial(2, 0.4, 200))

    def glm(formula):
        return smf.glm(formula, data, family=sm.families.Poisson())

    twice = sm.add_constant(data[["x", "x"]].to_numpy())
    peers = [
        (glm("y ~ x + I(2 * x)").fit(), 2),
        (glm("y ~ big + z").fit(), 3),
        (glm("y ~ x + z").fit_constrained("x = z"), 2),
        (glm("y ~ x + z + I(x + z)").fit_constrained("z = 0"), 3),
        (smf.poisson("y ~ x + z", data).fit_regularized(alpha=[0, 0, 1e3], disp=0), 2),
        (sm.NegativeBinomial(data.y, twice).fit([1, 0, 0, 1], disp=0), 3),
        (sm.ZeroInflatedPoisson(data.y, twice, twice).fit(np.zeros(6), disp=0), 4),
    ]
    assert [dlreg.compare(peer).k.iloc[0] for peer, _ in peers] == [k for _, k in peers]
