"""Ratios, against the predictions that they describe and against a fit under another link."""

import functools

import numpy as np
import pandas as pd
import pytest

import dlreg
from dlreg._inference import ratios
from dlreg._models.catalogue import CATALOGUE
from dlreg._models.options import make_structure

rng = np.random.default_rng(3)
DATA = pd.DataFrame({"x": rng.normal(size=200), "z": rng.normal(size=200), "g": ["a", "b"] * 100})
DATA["y"] = np.floor(np.exp(2 + 0.4 * DATA.x) * rng.weibull(1.7, 200))
NEW = pd.DataFrame({"x": [0.3, 1.3], "z": 0.5})
ENDS = ["ratio", "ci_lower", "ci_upper"]


@functools.cache
def fit(family="DW", terms="x", link=None, alpha=None):
    cls = getattr(dlreg, family)
    options = {
        "links": link and {cls.family.main.name: link},
        "formulas": alpha and {"alpha": alpha},
    }
    return cls.from_formula(f"y ~ {terms}", DATA, **options).fit()


def measured(result, kind):
    if kind == "rate":
        values = result.predict(NEW)
    elif kind == "time":
        values = result.predict(NEW, "latent-quantile", q=[0.1, 0.8])
    else:
        survival = result.predict(NEW, "sf", y_values=[1, 11])
        values = -np.log(survival) if kind == "hazard" else survival / (1 - survival)
    return np.asarray(values.iloc[1] / values.iloc[0])


@pytest.mark.parametrize(
    ("family", "link", "kind", "default"),
    [
        ("DW", None, "time", "time ratio"),
        ("DW", None, "hazard", "time ratio"),
        ("DW", "loglog", "hazard", "inverse hazard ratio"),
        ("DW", "loglog", "time", "inverse hazard ratio"),
        ("DR", None, "hazard", "time ratio"),
        ("DG", None, "time", "time ratio"),
        ("DLogNormal", None, "time", "time ratio"),
        ("DLogLogistic", None, "odds", "time ratio"),
        ("DOWR", None, "time", "ratio of 1 / beta"),
        ("DMW2", None, "hazard", "inverse hazard ratio"),
        ("Geometric", "logit", "rate", "odds ratio"),
        ("NB", None, "rate", "rate ratio"),
        ("MOU", None, "odds", "odds ratio"),
    ],
)
@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
def test_a_ratio_is_that_of_the_predictions(family, link, kind, default):
    result = fit(family, link=link)
    table = result.ratios(kind)
    assert list(table.index) == ["x"] and table.loc["x", "kind"] == f"{kind} ratio"
    np.testing.assert_allclose(measured(result, kind), table.loc["x", "ratio"], rtol=1e-9)
    table = result.ratios(alpha=0.1)
    assert list(table["kind"][:2]) == ["baseline", default]
    expected = [result.params["x"], *result.conf_int(0.1).loc["x"]]
    np.testing.assert_allclose(table.loc["x", ENDS].astype(float), np.exp(expected))


def test_a_hazard_ratio_has_the_error_of_the_shape_too():
    other = fit(link="loglog")
    expected = np.exp(-np.r_[other.params["x"], other.conf_int().loc["x"][::-1]])
    for result in (fit(), other):
        np.testing.assert_allclose(result.ratios("hazard")[ENDS].iloc[0], expected, rtol=1e-6)
    assert expected[0] < 1 < fit().ratios().loc["x", "ratio"]


def test_the_families_with_proportional_hazards_are_those_of_the_form_p_to_a_power():
    def has_them(cls, **fixed):
        structure = make_structure(cls.family, None, fixed, None)
        with np.errstate(all="ignore"):
            slope = ratios._slope(structure, "hazard", ratios._arbitrary_shapes(structure))
        return np.isfinite(slope)

    found = {name for name, cls in CATALOGUE.items() if name != "DU" and has_them(cls)}
    assert found == {"Geometric", "DW", "DR", "DMW1", "DMW2"}
    assert has_them(dlreg.EDW, gamma=1)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"link": "cloglog"}, "hazard", "no hazard ratios under the cloglog"),
        ({"link": "logit"}, "hazard", "no hazard ratios"),
        ({"family": "NB"}, "time", "no time ratios"),
        ({}, "rate", "no rate ratios"),
        ({"alpha": "~ I(x > 0)"}, "time", "also drive alpha"),
        ({"alpha": "~ z"}, "hazard", "depends on alpha"),
        ({"terms": "0 + g"}, "hazard", "no coefficient that does"),
        ({"family": "Geometric", "link": "probit"}, None, "No coefficient"),
        ({}, "hazards", "Did you mean 'hazard'"),
    ],
)
def test_a_ratio_that_is_not_constant_is_refused(options, kind, message):
    with pytest.raises(ValueError, match=message):
        fit(**options).ratios(kind)


def test_covariates_of_a_shape():
    result = fit(link="loglog", alpha="~ z")
    np.testing.assert_allclose(measured(result, "hazard"), result.ratios("hazard")["ratio"]["x"])
    with pytest.warns(UserWarning, match="also drive alpha"):
        kinds = fit(terms="x + z", alpha="~ z").ratios()["kind"]
    assert list(kinds) == [
        "baseline",
        "time ratio",
        "ratio of scales",
        "baseline",
        "ratio of alpha",
    ]


def test_the_summary_prints_them_without_the_data():
    result = dlreg.DW.from_formula("y ~ x", DATA, zero="hurdle", formulas={"hurdle": "~ z"}).fit()
    expected = result.ratios("hazard").iloc[0]
    result.remove_data()
    line = result.summary(eform="hazard").tables[2].data[1]
    assert line[:3] == ["x", "hazard ratio, in the count part", f"{expected['ratio']:.4f}"]
    assert "odds ratio" in result.summary(eform=True).as_latex()
