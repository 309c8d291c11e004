import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from dlreg._inference.covariance import sandwich
from dlreg._models import base
from dlreg._models.catalogue import CATALOGUE
from tests.data.plants import separated_table, table
from tests.reference.data import frame_for, reference

FORMULA = "y ~ x + plant"
KINDS = [
    ("expected", None),
    ("HC0", None),
    ("HC1", None),
    ("cluster", {"groups": "firm"}),
    ("HAC", {"maxlags": 3, "use_correction": True}),
]


def fit(data, kind, options=None, formula=FORMULA, use_t=False, **model_options):
    model = dlreg.DW.from_formula(formula, data, **model_options)
    return model.fit(cov_type=kind, cov_kwds=options, use_t=use_t)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(3)
    firm, year = rng.integers(25, size=400), rng.integers(14, size=400)
    x = rng.normal(size=400) + rng.normal(size=25)[firm] + rng.normal(size=14)[year]
    noise = 0.4 * rng.normal(size=25)[firm] + 0.4 * rng.normal(size=14)[year]
    y = rng.poisson(np.exp(0.5 + 0.3 * x + noise))
    return pd.DataFrame(
        {"y": y, "x": x, "firm": firm, "year": year, "w": rng.integers(6, size=400)}
    )


ROBUST_REFERENCES = [
    (row, key)
    for row in reference("regression_fits")
    for key in ("bse_hc0", "bse_cluster_uncorrected")
    if key in row
]


@pytest.mark.parametrize(
    ("row", "key"), ROBUST_REFERENCES, ids=[row["id"] for row, _ in ROBUST_REFERENCES]
)
def test_agrees_with_r(row, key):
    model = CATALOGUE[row["family"]].from_formula(
        row["formula"], frame_for(row["data"]), **row["options"]
    )
    if key == "bse_hc0":
        result = model.fit(cov_type="HC0")
    else:
        options = {"groups": row["groups"], "use_correction": False}
        result = model.fit(cov_type="cluster", cov_kwds=options)
    # pscl differences its Hessian numerically, which costs a digit. The next test is exact.
    rtol = 1e-4 if "zero" in row["options"] else 1e-5
    assert_allclose(result.bse[list(row[key])], list(row[key].values()), rtol=rtol)


def test_hurdle_part_has_the_sandwich_of_a_logit():
    data = frame_for("regression/biochemists.csv").assign(any=lambda d: 1 * (d.art > 0))
    result = fit(data, "HC0", None, "art ~ ment", zero="hurdle", formulas={"hurdle": "~ ment"})
    peer = smf.logit("any ~ ment", data).fit(disp=0, cov_type="HC0")
    assert_allclose(result.bse.iloc[-2:], peer.bse, rtol=1e-5)


@pytest.mark.parametrize("form", ["name", "series", "array"])
def test_clusters_follow_dropped_rows(form):
    data = pd.concat([table().head(2).assign(x=np.nan, firm="f5"), table()])
    groups = {"name": "firm", "series": data.firm, "array": data.firm.to_numpy()}[form]
    result = fit(data, "cluster", {"groups": groups})
    assert result.nobs == 12
    assert_allclose(result.bse, [0.60724, 0.29046, 0.37072, 0.36620], atol=1e-5)
    assert result.cov_kwds["n_groups"] == 4


def test_weights_enter_the_sandwich_as_copies():
    data, hc0 = table(), np.array([0.42686, 0.40118, 0.25898, 0.14032])
    assert_allclose(fit(data, "HC0", freq_weights="w").bse, hc0, atol=1e-5)
    assert_allclose(fit(data, "HC1", freq_weights="w").bse, hc0 * np.sqrt(21 / 17), atol=2e-5)
    for frame in (data, data.assign(firm=data.firm.where(data.w > 0, "alone"))):
        result = fit(frame, "cluster", {"groups": "firm"}, freq_weights="w")
        assert_allclose(result.bse, [0.52787, 0.41339, 0.41083, 0.19590], atol=1e-5)


PANEL_KINDS = [
    *KINDS,
    ("cluster", {"groups": ["firm", "year"]}),
    ("HAC", {"maxlags": 30}),
    ("hac-panel", {"groups": "firm", "maxlags": 4}),
    ("hac-panel", {"groups": "firm", "time": "year", "maxlags": 2}),
    ("hac-groupsum", {"time": "year", "maxlags": 2}),
    ("survey", {"strata": "year"}),
    ("survey", {"psu": "firm"}),
]


@pytest.mark.parametrize(("kind", "options"), PANEL_KINDS)
def test_weighted_rows_in_small_blocks_equal_expanded_rows(panel, kind, options, monkeypatch):
    expanded = fit(panel.loc[panel.index.repeat(panel.w)], kind, options, "y ~ x")
    monkeypatch.setattr(sandwich, "_CELLS_AT_ONCE", 600 if kind == "expected" else 3 * 11)
    weighted = fit(panel, kind, options, "y ~ x", freq_weights="w")
    assert_allclose(weighted.cov_params(), expanded.cov_params(), rtol=1e-5)
    assert weighted.df_resid_inference == expanded.df_resid_inference


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("HC0", {}),
        ("cluster", {"groups": "firm"}),
        ("cluster", {"groups": ["firm", "year"]}),
        ("cluster", {"groups": ["firm", "year"], "use_correction": False}),
        ("cluster", {"groups": "firm", "df_correction": False}),
        ("HAC", {"maxlags": 0}),
        ("HAC", {"maxlags": 2, "weights_func": lambda lags: 0.7 ** np.arange(lags + 1)}),
        ("HAC", {"maxlags": 5, "use_correction": True}),
        ("HAC", {"maxlags": 2, "kernel": "uniform"}),
        ("HAC", {"maxlags": 3, "kernel": lambda lags: 0.5 ** np.arange(lags + 1)}),
    ],
)
def test_poisson_agrees_with_statsmodels(panel, kind, options):
    theirs = {k: panel[v].to_numpy() if k == "groups" else v for k, v in options.items()}
    theirs = {"cov_kwds": theirs} if theirs else {}
    peer = smf.poisson("y ~ x", panel).fit(disp=0, cov_type=kind, use_t=True, **theirs)
    model = dlreg.Poisson.from_formula("y ~ x", panel)
    result = model.fit(peer.params, cov_type=kind, cov_kwds=options, use_t=True)
    assert_allclose(result.cov_params(), peer.cov_params(), rtol=1e-6)
    assert_allclose(result.pvalues, peer.pvalues, rtol=1e-4)
    assert_allclose(result.conf_int(), peer.conf_int(), rtol=1e-6)
    assert result.cov_kwds["description"].split()[-1] in str(result.summary())


@pytest.mark.parametrize(("kind", "options"), KINDS)
@pytest.mark.parametrize(("origin", "unit"), [(0, 1e9), (0, 1e-9), (1.7e9, 86400)])
def test_units_do_not_matter(kind, options, origin, unit):
    plain = fit(table(), kind, options)
    scaled = fit(table().assign(x=lambda d: origin + unit * d.x), kind, options)
    assert_allclose((scaled.bse * [1, 1, unit, 1]).iloc[1:], plain.bse.iloc[1:], rtol=1e-6)


@pytest.mark.parametrize(("kind", "options"), [KINDS[0], KINDS[1], ("HAC", {"maxlags": 2})])
def test_separation_spares_the_other_coefficients(kind, options):
    with pytest.warns(dlreg.BoundaryWarning):
        result = fit(separated_table(), kind, options)
    assert np.isnan(result.bse["plant[T.c]"])
    assert_allclose(result.bse.drop("plant[T.c]"), fit(table(), kind, options).bse, rtol=1e-4)


def summed_information(family, result, data, top, formula, **options):
    """Sum f s s' over every count up to `top`, with scores from a model of all those counts."""
    grid = data.loc[data.index.repeat(top)].assign(y=np.tile(np.arange(top), len(data)))
    grid = grid[(grid.y > grid.get("low", -1)) & (grid.y <= grid.get("high", np.inf))]
    model = family.from_formula(formula, grid, **options)
    mass, scores = np.exp(model.loglikeobs(result.params)), model.score_obs(result.params)
    assert mass.sum() == pytest.approx(len(data), rel=1e-9)
    return (scores[mass > 0].T * mass[mass > 0]) @ scores[mass > 0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zero": "inflate", "exposure": "t"},
        {"zero": "hurdle", "formulas": {"hurdle": "~ x", "alpha": "~ x"}},
        {"truncation": "low", "truncation_upper": "high", "offset": "t"},
        {"links": {"p": "logit"}},
        {"fixed": {"alpha": 1.5}},
    ],
)
def test_expected_information_is_the_sum_over_the_support(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=60), "t": rng.uniform(1, 2, 60)})
    data["y"] = np.floor(4 * data.t * np.exp(data.x) * rng.weibull(2, 60)) * (np.arange(60) % 4 > 0)
    if "truncation" in options:
        data = data.assign(low=np.arange(60) % 2, high=20).query("low < y <= high")
    result = fit(data, "expected", formula="y ~ x", **options)
    information = summed_information(dlreg.DW, result, data, 600, "y ~ x", **options)
    assert_allclose(result.cov_params(), np.linalg.inv(information), rtol=1e-6, atol=1e-12)


def test_expected_information_of_a_heavy_tail():
    # With a scale of 1e6 the counts are nearly continuous, where Weibull's information is known.
    rng = np.random.default_rng(1)
    result = dlreg.DW(np.floor(1e6 * rng.weibull(0.4, 200))).fit(cov_type="expected")
    alpha, c = np.exp(result.params.iloc[1]), 1 - np.euler_gamma
    continuous = [[alpha**2, -alpha * c], [-alpha * c, np.pi**2 / 6 + c**2]]
    assert_allclose(result.cov_params(), np.linalg.inv(continuous) / 200, rtol=1e-2)


def test_expected_information_without_a_mean():
    # The inverse Weibull's cdf is exp(-(y / s)^-b). Beyond 2000 the sum is an integral in log y.
    rng = np.random.default_rng(2)
    result = dlreg.DIW(np.floor(3 / rng.weibull(0.35, 100))).fit(cov_type="expected")
    log_s, b = result.params.iloc[0], np.exp(result.params.iloc[1])
    edges = np.r_[np.arange(1.0, 2000), 2000 * np.exp(np.arange(0, 100, 2e-3))]
    z = b * (np.log(edges) - log_s)
    survival, density = -np.expm1(-np.exp(-z)), np.exp(-z - np.exp(-z))
    slopes = np.diff(np.array([-b * density, z * density]), prepend=0, append=0)
    information = slopes / -np.diff(survival, prepend=1, append=0) @ slopes.T
    assert_allclose(result.cov_params(), np.linalg.inv(information) / 100, rtol=1e-6)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_family(name):
    family = CATALOGUE[name]
    data = pd.DataFrame({"y": np.arange(9), "w": [22, 30, 26, 17, 11, 7, 4, 2, 1]})
    model = family.from_formula("y ~ 1", data, freq_weights="w")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dlreg.BoundaryWarning)
        expected = model.fit(cov_type="expected")
    finite = np.isfinite(np.diag(expected.normalized_cov_params))
    assert (np.isfinite(expected.bse) == finite).all()
    assert (np.isfinite(expected.bsejhj) == finite).all()
    if expected.boundary is None and finite.any():
        integer = expected._fit.estimate.integer
        fixed, top = ({}, 3000) if integer is None else ({"a": integer}, int(integer))
        if name not in ("DIW", "DBurr3", "DLogLogistic"):
            information = summed_information(family, expected, data[:1], top, "y ~ 1", fixed=fixed)
            identity = 120 * information @ expected.cov_params()
            assert_allclose(identity, np.eye(len(identity)), atol=1e-6)


def test_two_way_matrix_that_is_not_semidefinite_is_repaired_aloud():
    options = {"groups": ["firm", "plant"]}
    with pytest.warns(UserWarning, match="not positive semidefinite.*Cluster one way"):
        result = fit(table(), "cluster", options)
    assert np.linalg.eigvalsh(result.cov_params())[0] > -1e-12
    assert "semidefinite" in str(result.summary())
    with pytest.warns(UserWarning, match="not positive semidefinite"):
        scaled = fit(table().assign(x=lambda d: 1e6 * d.x), "cluster", options)
    assert_allclose(scaled.tvalues, result.tvalues, rtol=1e-6)


def test_a_dummy_for_each_cluster_is_flagged():
    model = dlreg.Poisson.from_formula("y ~ firm", table())
    with pytest.warns(UserWarning, match=r"standard errors of Intercept, firm\[T.f2\].* are zero"):
        result = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    with pytest.warns(UserWarning, match="rank 0"):
        assert np.isnan(result.wald_test("Intercept").pvalue)


def test_t_law_has_one_degree_fewer_than_the_clusters():
    result = fit(table(), "cluster", {"groups": "firm"}, use_t=True)
    assert_allclose(result.pvalues, 2 * stats.t.sf(np.abs(result.tvalues), 3))
    assert result.df_resid == 8


@pytest.mark.parametrize(
    ("kind", "options", "model_options", "message"),
    [
        ("HC3", None, {}, "leverages"),
        ("robust", None, {}, "valid ones are: nonrobust"),
        ("nonrobust", {"groups": "firm"}, {}, "needs cov_type='cluster'"),
        ("cluster", None, {}, "groups"),
        ("cluster", "firm", {}, "must be a dict"),
        ("cluster", {"group": "firm"}, {}, "Did you mean 'groups'"),
        ("cluster", {"groups": np.ones(12)}, {}, "only one group"),
        ("cluster", {"groups": [np.nan, *range(11)]}, {}, "missing"),
        ("cluster", {"groups": "firm", "use_correction": "no"}, {}, "True or False"),
        ("HAC", None, {}, "maxlags"),
        ("HAC", {"maxlags": -1}, {}, "maxlags"),
        ("HAC", {"maxlags": 12}, {}, "from 0 to 11"),
        ("HAC", {"maxlags": 1, "kernel": "box"}, {}, "bartlett"),
        ("HAC", {"maxlags": 1}, {"freq_weights": "t"}, "whole freq_weights"),
        ("hac-panel", {"maxlags": 1}, {}, "needs cov_kwds={'groups'"),
        ("hac-panel", {"maxlags": 1, "time": np.arange(12) // 3}, {}, "where each unit starts"),
        ("hac-panel", {"maxlags": 1, "groups": "firm", "use_correction": True}, {}, "'hac' for"),
        ("hac-groupsum", {"maxlags": 1}, {}, "needs cov_kwds={'time'"),
        ("hac-groupsum", {"maxlags": 1, "time": "firm"}, {}, "order in time is not known"),
        ("hac-groupsum", {"maxlags": 0, "time": np.ones(12)}, {}, "only one period"),
        ("expected", None, {"status": "status"}, "censor"),
        ("HC1", None, {"subset": [0, 1, 2, 3]}, "more rows than parameters"),
    ],
)
def test_refusals_come_before_the_fit(kind, options, model_options, message, monkeypatch):
    monkeypatch.setattr(base, "search", None)
    with pytest.raises(ValueError, match=message):
        fit(table(), kind, options, **model_options)


def test_a_multiindex_gives_two_way_clusters(panel):
    groups = pd.MultiIndex.from_frame(panel[["firm", "year"]])
    by_index = fit(panel, "cluster", {"groups": groups}, "y ~ x")
    assert_allclose(by_index.bse, fit(panel, "cluster", {"groups": ["firm", "year"]}, "y ~ x").bse)


def test_clusters_of_one_row_are_announced(panel):
    with pytest.warns(UserWarning, match="cluster of its own"):
        single = fit(panel, "cluster", {"groups": panel.index}, "y ~ x")
    assert_allclose(single.bse, fit(panel, "HC1", None, "y ~ x").bse)


def test_three_way_clusters_add_and_subtract_one_way_ones(panel):
    def one_way(*names):
        groups = panel.groupby(list(names)).ngroup().to_numpy()
        peer = smf.poisson("y ~ x", panel)
        return peer.fit(disp=0, cov_type="cluster", cov_kwds={"groups": groups}).cov_params()

    names = "firm", "year", "w"
    expected = sum(
        (-1) ** (ways + 1) * one_way(*chosen)
        for ways in (1, 2, 3)
        for chosen in itertools.combinations(names, ways)
    )
    model = dlreg.Poisson.from_formula("y ~ x", panel)
    start = smf.poisson("y ~ x", panel).fit(disp=0).params
    result = model.fit(start, cov_type="cluster", cov_kwds={"groups": list(names)})
    assert_allclose(result.cov_params(), expected, rtol=1e-6)
    assert (result.cov_kwds["n_groups"], result.df_resid_inference) == ((25, 14, 6), 5)


@pytest.fixture(scope="module")
def patents():
    return frame_for("regression/patents.csv").sort_values(["fi", "year"], ignore_index=True)


@pytest.mark.parametrize(
    "correction", [{}, *({"use_correction": c} for c in ("hac", "cluster", False))]
)
@pytest.mark.parametrize(
    ("kind", "columns"),
    [
        ("hac-panel", {"groups": "fi"}),
        ("hac-panel", {"time": "year"}),
        ("hac-panel", {"groups": "fi", "time": "year"}),
        ("hac-groupsum", {"time": "year"}),
    ],
)
def test_panel_covariances_agree_with_statsmodels(patents, kind, columns, correction):
    data = patents[patents.year <= 1987 + patents.fi % 5].assign(year=lambda d: d.year - 1983)
    shared = {"maxlags": 2, **correction}
    theirs = {key: data[name].to_numpy() for key, name in columns.items()} | shared
    peer = smf.poisson("patent ~ rdexp", data).fit(disp=0, cov_type=kind, cov_kwds=theirs)
    model = dlreg.Poisson.from_formula("patent ~ rdexp", data)
    result = model.fit(cov_type=kind, cov_kwds=columns | shared)
    assert_allclose(result.cov_params(), peer.cov_params(), rtol=1e-6)
    assert result.df_resid_inference == (180 if kind == "hac-panel" else 8)


def test_a_panel_may_be_unsorted_and_have_gaps(patents):
    data = patents.sample(frac=0.6, random_state=0)
    dates = pd.to_datetime(data.year, format="%Y")
    model = dlreg.Poisson.from_formula("patent ~ rdexp", data)
    options = {"groups": "fi", "time": dates, "maxlags": 2, "use_correction": False}
    result = model.fit(cov_type="hac-panel", cov_kwds=options)
    firm, year = data.fi.to_numpy(), data.year.to_numpy()
    pairs = (firm == firm[:, None]) * np.maximum(1 - np.abs(year - year[:, None]) / 3, 0)
    influence = np.asarray(result.score_obsv) @ np.asarray(result.normalized_cov_params)
    assert_allclose(result.cov_params(), influence.T @ pairs @ influence, rtol=1e-6)
