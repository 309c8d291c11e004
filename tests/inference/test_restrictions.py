import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dlreg
from dlreg._models.catalogue import CATALOGUE
from dlreg.families import Discretized, Exponentiated, MarshallOlkin, Weibull, _nesting

pytestmark = pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")

rng = np.random.default_rng(4)
DATA = pd.DataFrame(
    {
        "x": rng.normal(size=100),
        "z": rng.normal(size=100),
        "g": rng.choice(list("abc"), 100),
        "w": rng.integers(0, 3, 100),
        "e": rng.uniform(0.5, 2, 100),
        "y": rng.negative_binomial(2, 0.35, 100) * (rng.random(100) < 0.85),
    }
)
DATA["seen"] = (rng.random(100) < 0.9) | (DATA.y == 0)
ROWS = {"freq_weights": "w", "status": "seen", "exposure": "e", "truncation_upper": 60}


def fit(name, formula="y ~ x", data=DATA, **options):
    return CATALOGUE.get(name, name).from_formula(formula, data, **options).fit()


def assert_gain(row, large, small):
    assert row["statistic"] == pytest.approx(2 * (large.llf - small.llf), abs=1e-5)
    assert row["df"] == large.df_modelwc - small.df_modelwc


@pytest.mark.parametrize("name", [n for n, c in CATALOGUE.items() if _nesting.submodels(c.family)])
def test_submodels_equal_separate_fits(name):
    fires = dlreg.datasets.load("greek_fires")
    large = fit(name, "fires ~ 1", fires)
    for small, row in large.test_submodels().iterrows():
        if small in CATALOGUE:
            assert_gain(row, large, fit(small, "fires ~ 1", fires))
            assert np.isnan(row["pvalue"]) == ("unidentified" in row["note"])


def test_submodels_keep_formulas_links_and_row_options():
    options = {**ROWS, "links": {"p": "logit"}, "zero": "hurdle"}
    large = fit("EDW", formulas={"alpha": "~ g", "hurdle": "~ z"}, **options)
    table = large.test_submodels()
    dw = fit("DW", formulas={"alpha": "~ g", "hurdle": "~ z"}, **options)
    assert_gain(table.loc["DW"], large, dw)
    assert_gain(table.loc["DGE2"], large, fit("DGE2", formulas={"hurdle": "~ z"}, **options))


def test_a_new_main_parameter_gets_the_link_that_nests():
    large = fit("NB")
    table = large.test_submodels()
    assert_gain(table.loc["Geometric"], large, fit("NB", fixed={"alpha": 1}))
    assert table["method"].to_dict() == {"Poisson": "mixture", "Geometric": "chi2"}


def test_submodels_without_a_test_say_why():
    assert "not nested" in fit("DL").test_submodels().loc["DL1", "note"]
    table = fit("EDW", fixed={"gamma": 2}).test_submodels()
    assert "holds gamma at 2" in table.loc["DW", "note"]
    assert table["pvalue"].dropna().index.tolist() == ["DGE2", "GDR"]
    assert "already" in fit("DW", fixed={"alpha": 2}).test_submodels().loc["DR", "note"]


def test_a_fixed_value_follows_a_parameter_that_changes_type():
    large = fit("DG", "y ~ 1", fixed={"beta": 0.4})
    row = large.test_submodels().loc["Geometric"]
    null = np.sum(-0.4 * DATA.y + np.log1p(-np.exp(-0.4)))
    assert row["statistic"] == pytest.approx(2 * (large.llf - null))


def test_nrep_bootstraps_the_unidentified_nulls_alone():
    table = fit("KG", "y ~ 1").test_submodels(nrep=3, rng=0)
    assert table["method"].to_dict() == {"DGE2": "chi2", "Geometric": "bootstrap"}
    assert table["pvalue"].notna().all()


def test_submodels_of_an_own_family():
    class Own(dlreg.DiscreteLifetimeModel):
        family = Discretized(Weibull("q", "k"), Exponentiated("g"), MarshallOlkin("t"))

    large = fit(Own, "y ~ 1")
    assert_gain(large.test_submodels().loc["DMOGE"], large, fit("DMOGE", "y ~ 1"))


def test_drop1_agrees_with_statsmodels_on_the_rows_of_the_full_model():
    gaps = DATA.assign(z=DATA.z.mask(DATA.index < 9))
    table = fit("Poisson", "y ~ x * g + z", gaps).drop1()
    assert table["df"].to_dict() == {"x:g": 2, "z": 1}
    full, *reduced = (
        smf.poisson(f"y ~ {right}", gaps.dropna()).fit(disp=0).llf
        for right in ("x * g + z", "x + g + z", "x * g")
    )
    np.testing.assert_allclose(table["statistic"], 2 * (full - np.array(reduced)), atol=1e-6)


def test_drop1_covers_every_formula():
    def refit(main, alpha, hurdle):
        formulas = {"alpha": f"~ {alpha}", "hurdle": f"~ {hurdle}"}
        return fit("DW", f"y ~ {main}", formulas=formulas, zero="hurdle", **ROWS)

    large = refit("x", "g", "z")
    table = large.drop1()
    assert list(table.index) == ["x", "alpha_g", "hurdle_z"]
    assert_gain(table.loc["x"], large, refit("1", "g", "z"))
    assert_gain(table.loc["alpha_g"], large, refit("x", "1", "z"))
    assert_gain(table.loc["hurdle_z"], large, refit("x", "g", "1"))


def test_drop1_keeps_the_intercept_in_any_coding():
    expected = fit("DW", "y ~ g + x").drop1()
    pd.testing.assert_frame_equal(fit("DW", "y ~ 0 + g + x").drop1(), expected, atol=1e-6)
    arrays = dlreg.DW(DATA.y, DATA[["x"]].assign(one=1.0)).fit()
    assert list(arrays.drop1().index) == ["x"]
    assert fit("DU", "y ~ 1").drop1().empty
    large = fit("Poisson", "y ~ 0 + e")
    assert_gain(large.drop1().loc["e"], large, fit("Poisson", "y ~ 1", fixed={"mu": 1}))


def test_robust_errors_warn_once():
    result = dlreg.DW.from_formula("y ~ x + z", DATA).fit(cov_type="HC1")
    with pytest.warns(UserWarning, match="robust") as caught:
        result.drop1()
    assert len(caught) == 1


def test_a_submodel_that_is_not_the_plain_refit_says_so():
    table = dlreg.NB.from_formula("y ~ x", DATA).fit().test_submodels()
    assert "logit link for p" in table.note["Geometric"] and "link" not in table.note["Poisson"]
    table = dlreg.EMOU.from_formula("y ~ g", DATA).fit().test_submodels()
    assert "without the main formula's terms" in table.note["EDU"] and not table.note["MOU"]


def test_an_offset_that_rules_out_some_links_leaves_the_other_submodels():
    large = dlreg.DAW.from_formula("y ~ 1", DATA, offset="e").fit()
    small = dlreg.DW.from_formula("y ~ 1", DATA, offset="e", links={"p": "loglog"}).fit()
    assert large.test_submodels().statistic["DW"] == pytest.approx(2 * (large.llf - small.llf))


@pytest.mark.parametrize(
    "terms",
    [
        ["g", "g:x", "C(w)", "C(w):x"],
        ["C(w, Sum):x", "C(g, Helmert):x"],
        ["g:C(w)", "g:C(e > 1)"],
        ["g:C(e > 1):x", "C(w):g:x", "z"],
        ["g:bs(x, df=3)", "C(w):bs(x, df=3)"],
    ],
)
def test_overlapping_terms_are_tested_against_the_formula_without_them(terms):
    def peer(kept):
        return smf.poisson("y ~ " + " + ".join(kept), DATA).fit(disp=0, maxiter=100)

    forward, backward = (fit("Poisson", "y ~ " + " + ".join(t)) for t in (terms, terms[::-1]))
    table, wald = forward.drop1(), forward.wald_test_terms().table
    assert len(table) >= 2
    for term, row in table.iterrows():
        full, reduced = peer(terms), peer([t for t in terms if t != term])
        assert row["df"] == full.df_model - reduced.df_model == wald.df_constraint[term]
        assert row["statistic"] == pytest.approx(2 * (full.llf - reduced.llf), abs=1e-5)
    other = backward.wald_test_terms().table
    np.testing.assert_allclose(wald.statistic[table.index], other.statistic[table.index], 1e-5)


def test_drop1_holds_one_design_at_a_time():
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(2000, 30))).add_prefix("x")
    result = fit("Poisson", "y ~ " + " + ".join(wide), wide.assign(y=np.arange(2000) % 5))
    tracemalloc.start()
    result.drop1()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * wide.to_numpy().nbytes
