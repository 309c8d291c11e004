"""Faults that users meet in similar libraries: a known fit for each, and then its whole kind.

Those of clusters, exposure, margins, storage and column types are tested with these features.
"""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg._models.catalogue import CATALOGUE
from tests.data.plants import BSE, LABELS, LLF, PARAMS, table
from tests.reference.data import frame_for

FORMULA = "y ~ x + plant"
REGRESSIONS = [name for name in CATALOGUE if name != "DU"]
UNITS = [(0, 1e9), (0, 1e-9), (1.7e9, 86400)]
OPTIONS = {
    "censored": {"status": "status"},
    "intervals": {"endog_upper": "upper"},
    "truncated": {"truncation": "entry", "truncation_upper": 60},
    "weighted": {"freq_weights": "w"},
    "exposure": {"exposure": "t", "offset": 0.2},
    "logit": {"links": {"p": "logit"}},
    "loglog": {"links": {"p": "loglog"}},
    "fixed": {"fixed": {"alpha": 1.2}},
    "shape": {"formulas": {"alpha": "~ x"}},
    "inflated": {"zero": "inflate", "formulas": {"inflate": "~ x"}},
    "hurdle": {"zero": "hurdle", "formulas": {"hurdle": "~ x"}},
}
# Every family as it comes, and DW with each option.
MODELS = [*REGRESSIONS, *OPTIONS]


def larger_table(n=120):
    """Give columns like those of the small table, with enough rows for any family."""
    rng = np.random.default_rng(0)
    x, plant = rng.uniform(0, 3, n), rng.choice(["a", "b"], n)
    y = np.floor(np.exp(0.8 + 0.5 * x + 0.2 * (plant == "b")) * rng.weibull(1.5, n))
    y[::8] = 0
    columns = {
        "t": rng.uniform(0.5, 2, n),
        "w": rng.integers(4, size=n),
        "status": (y == 0) | (rng.random(n) < 0.8),
        "entry": np.minimum(rng.integers(-1, 3, n), y - 1),
        "upper": y + rng.integers(3, size=n),
    }
    return pd.DataFrame({"y": y, "x": x, "plant": plant, **columns})


def fit(model, data, formula=FORMULA, *, cov_type="nonrobust", **options):
    """Fit one of MODELS, and check that it warns once if it ends at a limit, and else never."""
    family = CATALOGUE.get(model, dlreg.DW)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = OPTIONS.get(model, {}) | options
        result = family.from_formula(formula, data, **options).fit(cov_type=cov_type)
    assert [w.category for w in caught] == [dlreg.BoundaryWarning] * (result.boundary is not None)
    assert result.converged
    return result


@functools.cache
def base_fit(model):
    return fit(model, larger_table())


def assert_same_fit(found, expected, labels=None, multipliers=1.0):
    """Compare the likelihoods and, at an ordinary maximum, the estimates and their errors."""
    is_ordinary = expected.boundary is None
    assert found.llf == pytest.approx(expected.llf, abs=1e-4 if is_ordinary else 0.01)
    if is_ordinary:
        labels = expected.params.index if labels is None else labels
        errors = expected.bse[labels]
        gaps = found.params[labels] * multipliers - expected.params[labels]
        assert_allclose(gaps / errors, 0, atol=1e-3)
        assert_allclose(found.bse[labels] * multipliers, errors, rtol=1e-3, equal_nan=False)


def test_weights_give_the_likelihood_of_the_expanded_rows():
    result = fit("weighted", table())
    assert_allclose([result.nobs, result.llf, result.bic], [21, -48.87836, 109.93481], atol=1e-5)


@pytest.mark.parametrize("model", [name for name in MODELS if name != "weighted"])
def test_weights_are_copies_in_any_model(model):
    data = larger_table()
    weighted = fit(model, data, freq_weights="w", cov_type="HC1")
    expanded = fit(model, data.loc[data.index.repeat(data.w)], cov_type="HC1")
    assert weighted.nobs == expanded.nobs
    assert_same_fit(weighted, expanded)


def test_exposure_enters_the_likelihood():
    assert fit("DW", table(), exposure="t").llf == pytest.approx(-24.68725, abs=1e-5)


@pytest.mark.parametrize(("origin", "unit"), UNITS)
def test_units_change_only_the_slope(origin, unit):
    result = fit("DW", table().assign(x=lambda d: origin + unit * d.x))
    assert result.boundary is None
    assert result.llf == pytest.approx(LLF, abs=1e-5)
    assert_allclose(result.fittedvalues, fit("DW", table()).fittedvalues, rtol=1e-6)
    found = np.array([result.params, result.bse]) * [1, 1, unit, 1]
    assert_allclose(found[:, 1:], [PARAMS[1:], BSE[1:]], atol=1e-5)


def test_units_do_not_matter_on_a_ridge():
    data = frame_for("regression/biochemists.csv").assign(ment=lambda d: 1e8 * d.ment)
    result = fit("EDW", data, "art ~ fem + mar + kid5 + phd + ment")
    assert result.llf == pytest.approx(-1559.68729, abs=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_units_do_not_matter_in_any_model(model):
    base = base_fit(model)
    slopes = [label for label in base.params.index if not label.endswith("Intercept")]
    for origin, unit in UNITS:
        result = fit(model, larger_table().assign(x=lambda d: origin + unit * d.x))  # noqa: B023
        assert (result.boundary is None) == (base.boundary is None)
        assert_same_fit(result, base, slopes, [unit if s.endswith("x") else 1 for s in slopes])


def with_eventless_plant(data, kind, name="c"):
    """Add three rows of a plant with only zeros, or with only censored counts."""
    y, status = {"zeros": (0, 1), "censored": (6, 0)}[kind]
    extra = {"y": y, "x": [0.5, 1.5, 2.5], "plant": name, "status": status, "t": 1.0, "w": 2}
    extra |= {"entry": -1, "upper": y if status else np.inf}
    return pd.concat([data.astype({"status": int}), pd.DataFrame(extra)], ignore_index=True)


# The plant "D" sorts first, and so is the reference level.
@pytest.mark.parametrize("name", ["c", "D"])
@pytest.mark.parametrize("kind", ["zeros", "censored"])
def test_level_without_events_is_a_limit(kind, name):
    data = with_eventless_plant(table().assign(status=1), kind, name)
    result = fit("censored", data)
    assert "plant" in result.boundary
    runaway = ["plant[T.c]"] if name == "c" else ["Intercept", "plant[T.a]", "plant[T.b]"]
    assert result.bse.index[result.bse.isna()].tolist() == runaway
    assert result.llf == pytest.approx(LLF, abs=1e-4)
    kept = LABELS[2:]
    assert_allclose([result.params[kept], result.bse[kept]], [PARAMS[2:], BSE[2:]], atol=1e-4)


# A zero part would share the added zeros. In DAW and DL, the main parameter alone cannot make a
# long life certain.
LONG_LIVED = [name for name in REGRESSIONS if name not in ("DAW", "DL")]
EVENTLESS = [
    *((model, "zeros", "c") for model in MODELS if model not in ("inflated", "hurdle")),
    *((model, "censored", "D") for model in [*LONG_LIVED, "weighted", "exposure", "shape"]),
]


@pytest.mark.parametrize(("model", "kind", "name"), EVENTLESS)
def test_level_without_events_spares_the_rest_of_any_model(model, kind, name):
    base, data = base_fit(model), larger_table()
    if kind == "zeros":
        result = fit(model, with_eventless_plant(data, kind, name))
    else:
        data = with_eventless_plant(data.assign(status=1), kind, name)
        result = fit(model, data, status="status")
    assert "plant" in result.boundary
    assert np.isnan(result.bse["plant[T.c]" if name == "c" else "Intercept"])
    assert_same_fit(result, base, base.params.index.drop(["Intercept", "plant[T.b]"]))


@pytest.mark.parametrize("family", ["DW", "DG", "DIW", "Geometric", "NB"])
def test_level_with_only_the_least_counts_of_a_truncated_sample_is_a_limit(family):
    data = with_eventless_plant(larger_table(), "zeros").assign(y=lambda d: d.y + 1)
    result, base = (fit(family, rows, truncation=0) for rows in (data, data[data.plant != "c"]))
    assert "plant" in result.boundary
    assert np.isnan(result.bse["plant[T.c]"])
    # DIW's tail is a power law at any scale, so its added rows never become certain.
    if family != "DIW":
        assert_same_fit(result, base)


@pytest.mark.parametrize("removal", ["subset", "filter", "missing", "category"])
def test_unused_level_leaves_no_column(removal):
    data = with_eventless_plant(table(), "zeros", "D").astype({"plant": "category"})
    is_used = data.plant != "D"
    data, options = {
        "subset": (data, {"subset": is_used}),
        "filter": (data[is_used], {}),
        "missing": (data.assign(x=data.x.where(is_used)), {}),
        "category": (data.assign(plant=data.plant.where(is_used)), {}),
    }[removal]
    result = fit("DW", data, **options)
    assert result.params.index.tolist() == LABELS
    assert_allclose([result.params, result.bse], [PARAMS, BSE], atol=1e-5)


def test_late_entry_means_strictly_later():
    result = fit("DW", table(), "y ~ x", status="status", truncation="entry")
    assert result.llf == pytest.approx(-19.53870, abs=1e-5)
    assert_allclose(result.params, [-0.65302, 1.28988, -0.26013], atol=1e-4)


def test_geometric_forgets_its_entry():
    late = fit("Geometric", table(), "y ~ x", status="status", truncation="entry")
    restarted = table().assign(y=lambda d: d.y - d.entry - 1)
    assert late.llf == pytest.approx(-19.76650, abs=1e-5)
    assert_same_fit(late, fit("Geometric", restarted, "y ~ x", status="status"))


@pytest.mark.parametrize("model", REGRESSIONS)
def test_late_entry_conditions_the_likelihood_of_any_family(model):
    data = larger_table()
    result = fit(model, data, "y ~ x", status="status", truncation="entry")
    law = result.get_distribution(data, truncation=-1)
    y, entry = data.y.to_numpy(), data.entry.to_numpy()
    seen = np.where(data.status, law.logpmf(y), law.logsf(y - 1))
    assert result.llf == pytest.approx((seen - law.logsf(entry)).sum(), abs=1e-6)


@pytest.mark.parametrize("family", ["DW", "EDW", "EMOU", "NB"])
@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("died", lambda d: d.status + 1),
        ("died", lambda d: 2 * d.status - 1),
        ("died", lambda d: d.status.map({0: "alive", 1: "dead"})),
        ("joined", lambda d: d.entry.mask(d.index == 1, d.y)),
        ("joined", lambda d: d.entry.mask(d.index == 1, d.y + 1)),
    ],
    ids=["1 and 2", "-1 and 1", "words", "entry at y", "entry after y"],
)
def test_bad_codes_name_their_column(family, column, values):
    data = table().assign(died=lambda d: d.status, joined=lambda d: d.entry)
    data = data.assign(**{column: values})
    with pytest.raises(ValueError, match=column):
        CATALOGUE[family].from_formula("y ~ x", data, status="died", truncation="joined")
