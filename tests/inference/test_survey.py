"""Sampling weights and designs. The numbers written out are those of R's survey 4.5."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from tests.reference.data import frame_for, reference

FORMULA = "art ~ fem + ment"
DESIGN = {"strata": "stratum", "psu": "psu"}


@pytest.fixture(scope="module")
def data():
    frame = frame_for("regression/biochemists_survey.csv")
    size = np.array([25, 40, 200])[frame.stratum]
    return frame.assign(size=size, rows=20 * size, k=(frame.psu % 4).astype(str))


def fit(data, design=DESIGN, formula=FORMULA, family=dlreg.Poisson, **options):
    model = family.from_formula(formula, data, **{"prob_weights": "w", **options})
    return model.fit(cov_type="survey", cov_kwds=design)


def test_the_reference_fit(data):
    (row,) = [row for row in reference("extension_fits") if row["topic"] == "survey"]
    result = dlreg.Poisson.from_formula(row["formula"], data, **row["options"]).fit(**row["fit"])
    assert_allclose(result.bse[list(row["bse"])], list(row["bse"].values()), rtol=1e-5)
    assert (result.nobs, result.df_resid_inference) == (915, 57)
    assert_allclose(result.pvalues, 2 * stats.t.sf(np.abs(result.tvalues), 57))
    assert "60 sampling units in 3 strata" in result.cov_kwds["description"]


@pytest.mark.parametrize(
    ("design", "subset", "bse", "df"),
    [
        ({**DESIGN, "fpc": "size"}, None, [0.03282339095, 0.04763159599, 0.003133295598], 56),
        (
            {**DESIGN, "fpc": "size"},
            "psu > 10 and art < 5",
            [0.02898215197, 0.03350249752, 0.002284798268],
            46,
        ),
        (
            {"strata": "stratum", "fpc": "rows"},
            "fem == 'Women' or art > 0",
            [0.04215915262, 0.05755337746, 0.003329425003],
            763,
        ),
        ({"psu": "psu"}, None, [0.05725786702, 0.06608058335, 0.004884116030], 58),
        (None, None, [0.06539629040, 0.07781420657, 0.004384287877], 898),
    ],
)
def test_left_out_rows_keep_their_place_in_the_design(data, design, subset, bse, df):
    gaps = data.assign(ment=data.ment.mask(data.psu == 7))
    inside = gaps.eval(subset or "w > 0")
    by_subset = fit(gaps, design, subset=inside)
    by_weight = fit(gaps.assign(w=gaps.w * inside), design)
    stored = pickle.loads(pickle.dumps(by_subset)).model.fit(cov_type="survey", cov_kwds=design)
    for result in (by_subset, by_weight, stored):
        assert_allclose(result.bse, bse, rtol=1e-5)
        assert result.df_resid_inference == df


def test_units_are_numbered_within_strata_and_fpc_may_be_a_fraction(data):
    renamed = data.assign(psu=data.psu // 3, size=20 / data["size"])
    design = {**DESIGN, "fpc": "size"}
    assert_allclose(fit(renamed, design).bse, fit(data, design).bse)


def test_the_default_is_the_sandwich_of_the_weighted_scores(data):
    model = dlreg.DW.from_formula(FORMULA, data, prob_weights="w")
    result = model.fit(model.fit().params)
    scores = (
        dlreg.DW.from_formula(FORMULA, data).score_obs(result.params) * data.w.to_numpy()[:, None]
    )
    bread = np.linalg.inv(
        dlreg.DW.from_formula(FORMULA, data, freq_weights="w").hessian(result.params)
    )
    assert result.cov_type == "HC0"
    assert_allclose(result.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (None, None),
        ("HC1", None),
        ("cluster", {"groups": "psu"}),
        ("HAC", {"maxlags": 3}),
        ("hac-panel", {"groups": "psu", "maxlags": 2}),
        ("survey", {"strata": "stratum"}),
        ("survey", DESIGN),
    ],
)
def test_frequencies_are_copies_and_the_scale_of_weights_is_nothing(data, kind, options):
    table = data[::4].assign(n=np.arange(229) % 7 % 4)
    copies = table.loc[table.index.repeat(table.n)].assign(w=lambda d: 1234.5 * d.w)
    results = [
        dlreg.DW.from_formula(FORMULA, frame, prob_weights="w", **extra).fit(
            cov_type=kind, cov_kwds=options
        )
        for frame, extra in ((table, {"freq_weights": "n"}), (copies, {}))
    ]
    assert_allclose(*(result.cov_params() for result in results), rtol=1e-5)
    assert_allclose(*(result.df_resid_inference for result in results))


def test_the_bootstrap_draws_rows_and_keeps_their_weights(data):
    result = dlreg.Poisson.from_formula("art ~ fem", data, prob_weights=data.w**3).fit()
    assert_allclose(result.bootstrap(600, rng=0).bse, result.bse, rtol=0.1)


def test_a_lonely_unit_is_refused_by_name_unless_it_was_certain(data):
    lonely = data.assign(stratum=data.stratum.astype(str).mask(data.psu == 5, "capital"))
    with pytest.raises(ValueError, match=r"stratum 'capital' has only one.*merge.*fpc of 1"):
        fit(lonely)
    assert fit(lonely, subset=lonely.psu != 5).df_resid_inference == 56
    certain = lonely.assign(size=lonely["size"].mask(lonely.psu == 5, 1))
    assert np.isfinite(fit(certain, {**DESIGN, "fpc": "size"}).bse).all()


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({**DESIGN, "fpc": "w"}, {}, "fpc varies within"),
        ({**DESIGN, "fpc": 10}, {}, "below the number of sampled units"),
        ({**DESIGN, "fpc": 20}, {}, "whole population"),
        ({**DESIGN, "fpc": 0}, {}, "positive"),
        ({"psu": ["psu", "k"]}, {}, "give the first"),
        ({"psu": np.ones(915)}, {}, "only one sampling unit"),
        ({"strata": np.r_[np.nan, np.ones(914)]}, {}, "strata is missing"),
        ({"psu": np.arange(100)}, {"subset": np.arange(500, 600)}, "each row of the data"),
        ({}, {"subset": np.arange(900), "freq_weights": 2}, "Repeat the rows"),
        (DESIGN, {"subset": np.arange(915) % 60 < 3}, "no degrees of freedom"),
    ],
)
def test_a_bad_design_is_refused(data, design, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, design, **options)


def test_the_rao_scott_test(data):
    full = fit(data, formula="art ~ fem + ment + k")
    table = full.drop1()
    assert_allclose(table.statistic[["fem", "k"]], [10.25978944, 0.2895364526], rtol=1e-5)
    assert_allclose(table.pvalue[["fem", "k"]], [0.01637636349, 0.9431132368], rtol=1e-4)
    test = dlreg.lr_test(fit(data.assign(w=data.w / 7), formula="art ~ ment"), full)
    assert (test.method, test.pvalue) == ("rao-scott", pytest.approx(0.08103939054, rel=1e-4))
    assert_allclose(test.design_effects, [1.9781846, 1.3689646, 0.6704633, 0.5750183], rtol=1e-5)
    with pytest.raises(ValueError, match="same cov_type and cov_kwds"):
        dlreg.lr_test(fit(data, None), full)


def test_the_rao_scott_test_of_a_family(data):
    def design_effect(result):
        return result.bse.iloc[-1] ** 2 / np.asarray(result.normalized_cov_params)[-1, -1]

    dw, nb = fit(data, family=dlreg.DW), fit(data, family=dlreg.NB)
    test = dlreg.lr_test(fit(data, family=dlreg.Geometric), dw)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic / design_effect(dw), 1, 57))
    assert dw.test_submodels().pvalue["Geometric"] == pytest.approx(test.pvalue, rel=1e-4)
    test = dlreg.lr_test(fit(data), nb)
    assert 2 * test.pvalue / stats.f.sf(test.statistic / design_effect(nb), 1, 57) == pytest.approx(
        1
    )


def test_the_design_based_aic(data):
    formula = "art ~ fem + ment + k"
    options = {"prob_weights": "w", "cov_type": "survey", "cov_kwds": DESIGN}
    table = dlreg.fit_families(formula, data, ["Poisson", "NB"], **options)
    assert table.k_effective["Poisson"] == pytest.approx(12.54960743, rel=1e-5)
    pd.testing.assert_series_equal(
        table.aic, 2 * (table.k_effective - table.llf), check_names=False
    )
    assert table.bic.isna().all() and np.isnan(table.result["NB"].aic)
