import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dlreg
from dlreg._inference.comparison import lr

pytestmark = pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")

rng = np.random.default_rng(3)
DATA = pd.DataFrame({"x": rng.normal(size=120), "z": rng.normal(size=120)})
DATA["y"] = rng.negative_binomial(6, 6 / (6 + np.exp(1 + 0.3 * DATA.x)))
DATA["w"] = rng.integers(0, 3, 120)
DATA["seen"] = (rng.random(120) < 0.85) | (DATA.y == 0)


def fit(name, formula="y ~ x", data=DATA, **options):
    return getattr(dlreg, name).from_formula(formula, data, **options).fit()


@pytest.fixture(scope="module")
def pair():
    return fit("DW"), fit("DW", "y ~ x + z")


def test_montesinho():
    fires = dlreg.datasets.load("montesinho_fires")
    dw, edw = (fit(name, "fires ~ month", fires) for name in ("DW", "EDW"))
    test = dlreg.lr_test(dw, edw)
    assert (round(test.statistic, 4), test.df, test.method) == (0.1936, 1, "chi2")
    assert test.pvalue == pytest.approx(stats.chi2.sf(0.1936, 1), abs=1e-4)
    assert dlreg.lr_test(edw, dw) == test
    assert edw.compare_lr_test(dw) == (test.statistic, test.pvalue, 1)
    assert "DW(fires ~ month)" in str(test)
    assert "0.1936 on 1 df" in str(test)
    with pytest.raises(ValueError, match="Swap"):
        dw.compare_lr_test(edw)


@pytest.mark.parametrize(("formula", "df"), [("y ~ x", 1), ("y ~ x + z", 2)])
def test_a_boundary_null_gets_the_mixture(formula, df):
    peer = smf.negativebinomial(formula, DATA).fit(disp=0, gtol=1e-8, maxiter=200)
    statistic = 2 * (peer.llf - smf.poisson("y ~ x", DATA).fit(disp=0).llf)
    fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0
    test = dlreg.lr_test(fit("Poisson"), fit("NB", formula))
    assert (test.df, test.method) == (df, "mixture")
    assert test.pvalue == pytest.approx((stats.chi2.sf(statistic, df) + fewer) / 2, rel=1e-5)


def test_a_fit_on_the_boundary_has_pvalue_one():
    narrow = pd.DataFrame({"y": np.tile([1, 2, 3, 2], 10)})
    small, large = fit("Poisson", "y ~ 1", narrow), fit("NB", "y ~ 1", narrow)
    test = dlreg.lr_test(small, large)
    assert (test.statistic, test.pvalue) == (0.0, 1.0)
    assert dlreg.lr_test(small, large, method="bootstrap", nrep=5, rng=0).pvalue == 1


def test_a_null_model_at_a_limit_warns():
    narrow = DATA.assign(y=np.tile([1, 2, 3, 2], 30))
    with pytest.warns(UserWarning, match="is at a limit"):
        dlreg.lr_test(fit("NB", "y ~ 1", narrow), fit("NB", "y ~ x", narrow))


def test_refusals(pair):
    small, large = pair
    with pytest.raises(ValueError, match="same model"):
        dlreg.lr_test(small, fit("DW", links={"p": "loglog"}))
    with pytest.raises(ValueError, match="same model"):
        dlreg.lr_test(small, fit("EDW", fixed={"gamma": 1}), check_nested=False)
    with pytest.raises(ValueError, match="not nested"):
        dlreg.lr_test(small, fit("DW", "y ~ z"))
    with pytest.raises(ValueError, match=r"not nested.*family"):
        dlreg.lr_test(fit("Poisson"), large)
    with pytest.raises(ValueError, match="bootstrap"):
        dlreg.lr_test(small, large, method="boot")
    with pytest.raises(ValueError, match="nrep"):
        dlreg.lr_test(small, large, nrep=0)
    with pytest.raises(TypeError, match="dlreg model"):
        dlreg.lr_test(small, large.model)
    unchecked = dlreg.lr_test(fit("Poisson", "y ~ 1"), large, check_nested=False)
    assert (unchecked.df, unchecked.method) == (3, "chi2")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"data": DATA.iloc[1:]}, "119 against 120"),
        ({"data": DATA.assign(y=DATA.y + (DATA.index == 7))}, r"responses.*\[7\]"),
        ({"status": "seen"}, "censoring"),
        ({"truncation_upper": 50}, "truncation"),
        ({"freq_weights": 2}, "weights"),
    ],
)
def test_different_rows_are_refused(pair, options, reason):
    with pytest.raises(ValueError, match=f"different rows.*{reason}"):
        dlreg.lr_test(fit("DW", **options), pair[1], check_nested=False)


@pytest.mark.parametrize("function", [dlreg.lr_test, dlreg.anova, dlreg.compare, dlreg.vuong_test])
def test_fits_by_moments_or_without_data_are_refused(pair, function):
    model = dlreg.DW.from_formula("y ~ 1", DATA)
    with pytest.raises(ValueError, match="method of moments"):
        function(model.fit_moments(), pair[0])
    stripped = model.fit()
    stripped.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        function(stripped, pair[0])


def test_equal_counts_from_other_rows_are_refused():
    data = DATA.assign(y=DATA.y.mask(DATA.index.isin([3, 4]), 2))
    with pytest.raises(ValueError, match=r"has the rows \[4\]"):
        dlreg.lr_test(fit("Geometric", data=data.drop(3)), fit("DW", data=data.drop(4)))


def test_the_same_rows_in_another_form_are_accepted(pair):
    shuffled = DATA.sample(frac=1, random_state=0)
    expected = pytest.approx(dlreg.lr_test(*pair).statistic, abs=1e-7)
    large = fit("DW", "y ~ x + z", shuffled)
    assert dlreg.lr_test(pair[0], large).statistic == expected
    arrays = dlreg.DW(shuffled.y.to_numpy(), np.c_[np.ones(120), shuffled.x]).fit()
    assert dlreg.lr_test(arrays, large).statistic == expected
    padded = pd.concat([DATA.assign(w=1), DATA.head(3).assign(w=0)])
    assert dlreg.lr_test(fit("DW", data=padded, freq_weights="w"), large).statistic == expected


def test_robust_errors_warn(pair):
    with pytest.warns(UserWarning, match="ignores the robust covariance"):
        test = dlreg.lr_test(pair[0], pair[1].model.fit(cov_type="HC0"))
    assert test == dlreg.lr_test(*pair)


def test_a_larger_model_that_scores_lower_has_no_pvalue(pair):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stopped = pair[1].model.fit(start_params=np.zeros(4), maxiter=0)
    with pytest.warns(ConvergenceWarning) as caught:
        test = dlreg.lr_test(pair[0], stopped)
    assert test.statistic < 0
    assert np.isnan(test.pvalue)
    assert ["did not converge" in str(w.message) for w in caught] == [True, False]


def test_the_bootstrap_agrees_with_the_chi_square_at_a_regular_null(pair):
    test = dlreg.lr_test(*pair, method="bootstrap", nrep=600, rng=1)
    assert (test.method, test.nrep, test.n_failed, test.n_limit) == ("bootstrap", 600, 0, 0)
    # Three binomial standard errors at most.
    assert test.pvalue == pytest.approx(dlreg.lr_test(*pair).pvalue, abs=3 * 0.5 / 600**0.5)


def test_the_bootstrap_of_weights_is_that_of_the_expanded_rows():
    expanded = DATA.loc[DATA.index.repeat(DATA.w)]
    tests = [
        dlreg.lr_test(
            *(fit("DW", f, status="seen", **options) for f in ("y ~ x", "y ~ x + z")),
            method="bootstrap",
            nrep=50,
            rng=2,
        )
        for options in ({"freq_weights": "w"}, {"data": expanded})
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, abs=1e-7)
    assert tests[0].pvalue == tests[1].pvalue


def test_the_bootstrap_does_not_depend_on_the_workers(pair):
    import joblib

    options = {"method": "bootstrap", "nrep": 60, "rng": 5}
    with joblib.parallel_config(backend="threading"):
        assert dlreg.lr_test(*pair, **options, n_jobs=2) == dlreg.lr_test(*pair, **options)


def test_an_unidentified_null_is_bootstrapped():
    test = dlreg.lr_test(fit("Geometric", "y ~ 1"), fit("KG", "y ~ 1"), nrep=4, rng=0)
    assert (test.method, test.df, test.pvalue) == ("bootstrap", 2, 1 / (5 - test.n_failed))
    assert "unidentified" in str(test)


def test_failed_replicates_are_counted_and_left_out(pair, monkeypatch):
    def flawed(*args, refit=lr.refit):
        refits = refit(*args)
        place = np.arange(len(refits.llf))
        return replace(refits, llf=np.where(place < 4, np.nan, refits.llf), at_limit=place < 7)

    monkeypatch.setattr(lr, "refit", flawed)
    with pytest.warns(ConvergenceWarning, match="4 failed"):
        test = dlreg.lr_test(fit("Geometric"), pair[0], method="bootstrap", nrep=20, rng=0)
    assert (test.n_failed, test.n_limit, test.pvalue) == (4, 3, 1 / 17)


def test_anova_tests_each_model_against_the_one_before(pair):
    fits = [fit("Geometric"), *pair]
    table = dlreg.anova(*fits)
    assert list(table.index) == ["Geometric", "DW(y ~ x)", "DW(y ~ x + z)"]
    statistics = 2 * np.diff([np.nan, *(result.llf for result in fits)])
    np.testing.assert_allclose(table["statistic"], statistics)
    np.testing.assert_allclose(table["pvalue"], stats.chi2.sf(statistics, 1))
    with pytest.raises(ValueError, match="drop1"):
        dlreg.anova(pair[0])
