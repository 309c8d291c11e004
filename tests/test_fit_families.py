import pickle

import numpy as np
import pandas as pd
import pytest

import dlreg
from dlreg._inference.resampling import replicates
from dlreg._models.catalogue import CATALOGUE
from dlreg.families import Baseline, Discretized, Positive, _nesting

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(6)
DATA = pd.DataFrame({"x": rng.normal(size=80), "z": rng.normal(size=80), "firm": np.arange(80) % 9})
DATA["y"] = rng.negative_binomial(3, 0.4, 80)


def test_all_families_are_ranked_on_the_greek_fires():
    table = dlreg.fit_families("fires ~ 1", dlreg.datasets.load("greek_fires"))
    assert sorted(table.index) == sorted(CATALOGUE)
    assert table["aic"].is_monotonic_increasing
    assert table.loc["EDW", "aic"] == pytest.approx(685.5859, abs=1e-4)
    for name, row in table.iterrows():
        assert type(row["result"].model) is CATALOGUE[name]
        assert row["note"] == (row["result"].boundary or "")
        for small in _nesting.submodels(CATALOGUE[name].family).keys() & CATALOGUE.keys():
            assert row["llf"] > table.loc[small, "llf"] - 1e-4


def test_results_equal_separate_fits_in_the_callers_namespace():
    def halved(values):
        return values / 2

    gaps = DATA.assign(z=DATA.z.mask(DATA.index < 5))
    inference = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    options = {"formulas": {"alpha": "~ z"}, "links": {"p": "logit"}}
    table = dlreg.fit_families(
        "y ~ halved(x)", gaps, ["DW", dlreg.Poisson], subset=gaps.firm > 0, **options, **inference
    )
    used = gaps[gaps.firm > 0].dropna()
    for cls, own in ((dlreg.DW, options), (dlreg.Poisson, {})):
        expected = cls.from_formula("y ~ halved(x)", used, **own).fit(**inference)
        result = table.loc[cls.__name__, "result"]
        assert result.nobs == len(used)
        pd.testing.assert_series_equal(result.params, expected.params)
        pd.testing.assert_series_equal(result.bse, expected.bse)
        assert result.model._design.variables == expected.model._design.variables
    np.testing.assert_allclose(result.get_margeff().margeff, expected.get_margeff().margeff)
    # Poisson has no alpha, so it does not ask for z.
    at = {"x": 1.0}
    pd.testing.assert_frame_equal(result.natural_params(at), expected.natural_params(at))


def test_a_failure_is_noted_and_the_rest_go_on():
    class Broken(Baseline):
        parameters = (Positive("sigma"),)

        def cumhaz(self, t, sigma):
            raise RuntimeError("out of order")

    class Faulty(dlreg.DiscreteLifetimeModel):
        family = Discretized(Broken())

    table = dlreg.fit_families("y ~ x", DATA, ["DU", Faulty, "DW"])
    assert list(table.index) == ["DW", "DU", "Faulty"]
    assert "takes no covariates" in table.loc["DU", "note"]
    assert "RuntimeError: out of order" in table.loc["Faulty", "note"]
    assert table.loc["DW", "weight"] == 1
    assert table.loc["DU", "result"] is None


def test_a_users_class_keeps_a_name_that_dlreg_has_too():
    class DLogNormal(dlreg.DiscreteLifetimeModel):
        family = dlreg.DHN.family

    table = dlreg.fit_families("y ~ x", DATA, ["DLogNormal", DLogNormal, "DW"])
    classes = {name: type(result.model) for name, result in table["result"].items()}
    assert classes == {
        "DLogNormal": DLogNormal,
        "dlreg.DLogNormal": dlreg.DLogNormal,
        "DW": dlreg.DW,
    }


def test_the_work_survives_the_trip_to_a_worker(monkeypatch):
    def sent(value):
        return pickle.loads(pickle.dumps(value))

    def remote_map(function, items, **options):
        return [sent(sent(function)(sent(item))) for item in items]

    tables = [dlreg.fit_families("y ~ x", DATA, ["DW", "NB"])]
    monkeypatch.setattr(replicates, "parallel_map", remote_map)
    tables.append(dlreg.fit_families("y ~ x", DATA, ["DW", "NB"]))
    pd.testing.assert_frame_equal(*(table.drop(columns="result") for table in tables))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": ["DWW"]}, "Did you mean 'DW'"),
        ({"families": []}, "empty"),
        ({"families": ["DW"], "fixed": {"gamma": 1}}, "Unknown parameter"),
        ({"link": {}}, "Did you mean 'links'"),
        ({"zero": "zip"}, "zero part"),
        ({"cov_type": "HC9"}, "No family could be fitted"),
        ({"exposure": -1}, "exposure"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dlreg.fit_families("y ~ x", DATA, **options)


def test_details_are_those_of_each_fit():
    mites = dlreg.datasets.load("red_mites")
    plain = dlreg.fit_families("mites ~ 1", mites, ["DW", "Poisson", "DU"])
    table = dlreg.fit_families("mites ~ 1", mites, ["DW", "Poisson", "DU"], details=True)
    pd.testing.assert_frame_equal(table[plain.columns[:-1]], plain.iloc[:, :-1], check_dtype=False)
    mean = mites["mites"].mean()
    assert table.loc["Poisson", "estimates"] == f"mu = {mean:.3f} ({np.sqrt(mean / 150):.4f})"
    assert table.loc["DU", "estimates"] == f"a = {mites['mites'].max() + 1}"
    for name in ("ks", "chi2", "chi2_df", "chi2_pvalue"):
        assert table[name].tolist() == [getattr(x.gof(nrep=0), name) for x in table["result"]]
    assert not set("".join(table["estimates"])) & set("_%&#$^{}\\")


def test_details_take_smooths_and_held_out_scores():
    data, options = DATA.assign(x=np.sqrt(DATA.y + 1) + DATA.z), {"cv": 2, "rng": 0}
    table = dlreg.fit_families("y ~ s(x, k=4)", data, ["NB"], details=True, **options)
    assert table[["chi2_df", "ks", "cv_log_score"]].notna().all(axis=None)


def test_details_keep_the_digits_of_a_long_life_and_say_what_they_lack():
    data = DATA.assign(y=1000 * DATA.y + 3000, w=1.0 + DATA.firm)
    options = {"fixed": {"alpha": 2}, "prob_weights": "w", "details": True}
    table = dlreg.fit_families("y ~ x", data, ["DW", "DU"], **options)
    p, alpha = table.loc["DW", "estimates"].split(", ")
    expected = table.loc["DW", "result"].natural_params().loc["p"]
    assert abs(float(p.split()[2]) - expected["estimate"]) < 0.1 * expected["se"] < 1e-8
    assert alpha == "alpha = 2 (fixed)" and table.loc["DU", "estimates"] == ""
    assert table["ks"].isna().all() and "prob_weights" in table.loc["DW", "note"]


def test_details_say_why_censored_rows_have_no_chi_square():
    data = DATA.assign(seen=np.arange(len(DATA)) % 3 > 0)
    line = dlreg.fit_families("y ~ 1", data, ["Poisson"], status="seen", details=True).iloc[0]
    assert line[["chi2", "chi2_df", "chi2_pvalue"]].isna().all() and line["ks"] > 0
    assert "censored rows do not fall into common cells" in line["note"]
