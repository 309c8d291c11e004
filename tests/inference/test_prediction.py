import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dlreg
from tests.inference.prediction_cases import (
    CASES,
    FEATURES,
    counts,
    fitted,
    has_no_errors,
    numerical_se,
    plants,
    quiet_fit,
    stand_in,
    with_idle_plant,
)
from tests.reference.data import frame_for, reference

NEW = pd.DataFrame({"x": [0.8, np.nan, 2.5], "g": list("cab"), "t": [1, 1, 2.0]}, index=[7, 7, 3])
TABLES = ["prob", "cdf", "sf", "reliability", "hazard", "alternative_hazard"]
PREDICTED = [
    row
    for row in reference("regression_fits")
    if "predictions" in row and "fertility" not in row["data"]
]


@pytest.fixture(scope="module")
def base():
    return dlreg.DW.from_formula("y ~ x + plant", plants()).fit()


@pytest.mark.parametrize("row", PREDICTED, ids=lambda row: f"{row['family']}-{row['data']}")
def test_reference_predictions(row):
    data = frame_for(row["data"])
    results = (
        getattr(dlreg, row["family"]).from_formula(row["formula"], data, **row["options"]).fit()
    )
    expected = pd.DataFrame(row["predictions"])
    new = data.iloc[expected.row]
    for key, which in [("mean", "mean"), ("var", "var"), ("prob0", "prob-zero")]:
        assert_allclose(results.predict(new, which), expected[key], rtol=1e-3)
    assert_array_equal(results.predict(new, "median"), expected["median"])
    assert_array_equal(results.predict(new, "quantile", q=0.9), expected.q90)
    assert_allclose(results.fittedvalues.iloc[expected.row], expected["mean"], rtol=1e-3)


def test_every_which_follows_the_weibull_formulas():
    results = fitted("shape")
    b, new = results.params, NEW.dropna()
    eta = (b.Intercept + b.x * new.x + b[[f"g[T.{g}]" for g in new.g]].to_numpy()).to_numpy()
    alpha = np.exp(b.alpha_Intercept + b.alpha_x * new.x.to_numpy())
    life = stats.weibull_min(alpha, scale=new.t.to_numpy() * np.exp(eta))
    y = np.arange(3000)[:, None]
    at_least, above = life.sf(y), life.sf(y + 1)
    mass = at_least - above
    mean = (y * mass).sum(axis=0)
    single = {
        "mean": mean,
        "var": (y**2 * mass).sum(axis=0) - mean**2,
        "median": np.floor(life.median()),
        "prob-zero": mass[0],
        "linear": eta,
    }
    for which, expected in single.items():
        assert_allclose(results.predict(new, which), expected, rtol=1e-9)
    at_least, above, mass = at_least[:4], above[:4], mass[:4]
    tables = mass, 1 - above, above, at_least, mass / at_least, np.log(at_least / above)
    for which, expected in zip(TABLES, tables, strict=True):
        assert_allclose(results.predict(new, which, y_values=range(4)), expected.T, rtol=1e-9)
    q = [0, 0.1, 0.9, 1]
    times = life.ppf(np.array(q)[:, None]).T
    assert_allclose(results.predict(new, "latent-quantile", q=q), times)
    assert_array_equal(results.predict(new, "quantile", q=q), np.floor(times))
    params = results.predict(new, "params")
    assert_allclose(params[["p", "alpha"]].T, [np.exp(-np.exp(-alpha * eta)), alpha])


@pytest.mark.parametrize("case", CASES)
def test_errors_are_the_delta_method_and_intervals_stay_in_range(case):
    results = fitted(case)
    requests = {"mean": {}, "hazard": {"y_values": [0, 3]}}
    if case in FEATURES or case in ("EDW", "MOU", "DL", "DG"):
        requests |= {which: {"y_values": [-1, 0, 3, 61]} for which in TABLES}
        requests |= {"var": {}, "prob-zero": {}}
    if results._fit.law(results._fit.sample.fitted_rows()).has_lifetime:
        requests["latent-quantile"] = {"q": 0.6}
    for which, options in requests.items():
        frame = results.get_prediction(NEW, which, **options).summary_frame()
        assert_array_equal(frame.predicted, np.ravel(results.predict(NEW, which, **options)))
        if has_no_errors(case):
            assert frame.se.isna().all()
            continue
        expected = numerical_se(
            stand_in(case), lambda r, w=which, o=options: r.predict(NEW, w, **o)
        )
        assert_allclose(frame.se, expected, rtol=1e-3, atol=1e-9, err_msg=which)
        frame = frame[frame.se.notna()]
        assert (frame.ci_lower >= 0).all()
        assert frame.predicted.between(frame.ci_lower, frame.ci_upper).all()
        if which in TABLES[:-1]:
            assert (frame.ci_upper <= 1).all()
    median = results.get_prediction(NEW, "median").summary_frame().dropna()
    assert median.predicted.between(median.ci_lower, median.ci_upper).all()
    assert len(median) == (0 if has_no_errors(case) else 2)


@pytest.mark.parametrize("case", FEATURES)
def test_distribution_and_draws_agree_with_predict(case):
    results = fitted(case)
    mean, var = (results.predict(NEW, which).to_numpy() for which in ("mean", "var"))
    assert_allclose(results.get_distribution(NEW).mean(), mean)
    draws = results.simulate(2000, NEW, rng=1)
    assert draws.index.equals(NEW.index)
    assert draws.iloc[1].isna().all()
    assert np.nanmax(np.abs(draws.mean(axis=1).to_numpy() - mean) / np.sqrt(var / 2000)) < 4


def test_simulate_is_seeded_and_whole(base):
    draws = base.simulate(3, rng=5)
    assert draws.shape == (12, 3)
    assert (draws.dtypes == np.int64).all()
    assert draws.equals(base.simulate(3, rng=np.random.default_rng(5)))


def test_poisson_intervals_match_statsmodels():
    data = counts()
    ours = dlreg.Poisson.from_formula("y ~ x + g", data).fit(cov_type="HC0")
    peer = smf.poisson("y ~ x + g", data).fit(disp=0, cov_type="HC0")
    assert_allclose(ours.get_prediction().conf_int(0.1), peer.get_prediction().conf_int(alpha=0.1))
    for options in ({}, {"agg_weights": data.x.to_numpy() / data.x.mean()}):
        found, expected = (r.get_prediction(average=True, **options) for r in (ours, peer))
        assert_allclose(found.predicted, expected.predicted, rtol=1e-6)
        assert_allclose(found.se, expected.se, rtol=1e-5)
    assert_allclose(ours.resid_pearson, peer.resid_pearson, atol=1e-6)


def test_b10_life_has_the_interval_of_survival_analysis(base):
    row = {"x": 1.0, "plant": "b"}
    shift = np.log(-np.log(0.9)) * np.exp(-base.params.alpha_Intercept)
    slope = np.array([1, 1, 1, -shift])
    log_life, se = base.params.iloc[:3].sum() + shift, np.sqrt(slope @ base.cov_params() @ slope)
    ends = np.exp(log_life + stats.norm.ppf([0.025, 0.975]) * se)
    assert_allclose(base.get_prediction(row, "latent-quantile", q=0.1).conf_int()[0], ends)
    assert_array_equal(base.get_prediction(row, "quantile", q=0.1).conf_int()[0], np.floor(ends))


@pytest.mark.parametrize(
    ("case", "q"), [("NB", 0.9), ("DL", 0.5), ("hurdle", 0.42), ("inflate", 0.3)]
)
def test_without_a_moving_lifetime_the_quantile_inverts_the_cdf_band(case, q):
    results, row = fitted(case), {"x": 2.9}
    lower, upper = results.get_prediction(row, "cdf", y_values=range(60)).conf_int().T
    expected = [np.argmax(upper >= q), np.argmax(lower >= q)]
    assert expected[0] < expected[1]
    assert_array_equal(results.get_prediction(row, "quantile", q=q).conf_int()[0], expected)


def test_use_t_sets_the_critical_value():
    found = fitted("clusters").get_prediction({"x": 1, "t": 1}, "linear")
    assert_allclose(found.conf_int()[:, 1], found.predicted + stats.t.ppf(0.975, 8) * found.se)


@pytest.mark.parametrize("y", [1, 60])
def test_reliability_has_the_interval_of_survival_analysis(base, y):
    row, alpha = {"x": 1.0, "plant": "b"}, np.exp(base.params.alpha_Intercept)
    log_hazard = alpha * (np.log(y) - base.params.iloc[:3].sum())
    slope = np.array([-alpha, -alpha, -alpha, log_hazard])
    half = stats.norm.ppf([0.025, 0.975]) * np.sqrt(slope @ base.cov_params() @ slope)
    expected = np.exp(-np.exp(log_hazard + half))
    assert_allclose(
        base.get_prediction(row, "reliability", y_values=y).conf_int()[0], expected[::-1]
    )
    assert_allclose(base.get_prediction(row, "cdf", y_values=y - 1).conf_int()[0], 1 - expected)


@pytest.mark.parametrize("case", ["logit", "fixed", "inflate", "MOU"])
def test_params_agree_with_natural_params(case):
    results, row = fitted(case), {"x": 1.0, "t": 1.0}
    found = results.get_prediction(row, "params").summary_frame().loc[0]
    expected = results.natural_params(row).loc[found.index]
    if case == "fixed":
        expected.loc["gamma"] = [2, 0, 2, 2]
    assert_allclose(found, expected, rtol=1e-9)


def test_tables_have_a_line_for_each_row_and_value(base):
    found = fitted("shape").get_prediction(NEW, "prob", y_values=[0, 2])
    assert found.summary_frame().index.tolist() == [(r, y) for r in (7, 7, 3) for y in (0, 2)]
    assert base.predict(which="prob").columns.tolist() == list(range(16))
    assert base.predict(which="quantile", q=[0.5]).shape == (12, 1)
    for new in (NEW.iloc[:0], NEW.iloc[[1]]):
        frame = fitted("shape").get_prediction(new, "quantile", q=[0.1, 0.5]).summary_frame()
        assert frame.shape == (2 * len(new), 4)
        assert frame.isna().all(axis=None)


def test_what_is_returned_can_be_pickled():
    results, row = dlreg.NB.from_formula("y ~ np.log(x)", plants()).fit(), {"x": 1}
    for found in (
        results.get_prediction(row, "median"),
        results.get_prediction(row, "params"),
        results.get_margeff(),
        dlreg.stress_strength(results, dlreg.Poisson.dist(3), stress_at=row),
    ):
        assert_array_equal(pickle.loads(pickle.dumps(found)).conf_int(), found.conf_int())


def test_weighted_average_equals_that_of_expanded_rows():
    data = plants()
    weighted = dlreg.DW.from_formula("y ~ x", data, freq_weights="w").fit()
    expanded = dlreg.DW.from_formula("y ~ x", data.loc[data.index.repeat(data.w)]).fit()
    for options in ({}, {"which": "sf", "y_values": [0, 4]}, {"which": "params"}):
        found, expected = (r.get_prediction(average=True, **options) for r in (weighted, expanded))
        assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-5)


def test_exposure_comes_from_keyword_or_column_and_is_never_assumed():
    results = dlreg.DW.from_formula("y ~ x + plant", plants(), exposure="t").fit()
    new = pd.DataFrame({"x": 1, "plant": ["a", "b"], "t": [1, 10]})
    assert_allclose(results.predict(new), [0.96757, 30.85223], rtol=1e-4)
    assert_allclose(results.predict(new, exposure=2), [2.43976, 5.77038], rtol=1e-4)
    with pytest.raises(ValueError, match="exposure"):
        results.predict(plants().drop(columns="t"))
    results.remove_data()
    assert_allclose(results.get_prediction(new).predicted, [0.96757, 30.85223], rtol=1e-4)
    assert (results.predict(new, "prob").sum(axis=1) >= 0.999).all()
    with pytest.raises(AttributeError, match="remove_data"):
        results.fittedvalues  # noqa: B018


def test_truncation_can_be_lifted():
    results, row = fitted("truncated"), {"x": 1.0}
    whole = results.predict(row, "prob", y_values=range(61), truncation=-1, truncation_upper=np.inf)
    seen = whole.iloc[0, 2:]
    assert_allclose(results.predict(row), seen @ seen.index / seen.sum())


def test_unused_levels_are_ignored_and_unseen_ones_named(base):
    data = with_idle_plant().astype({"plant": "category"})
    results = dlreg.DW.from_formula("y ~ x + plant", data, subset=data.plant != "c").fit()
    assert_allclose(results.predict(data.iloc[:12]), base.fittedvalues)
    assert results.get_margeff().margeff_names == ["plant[T.b]", "x"]
    for name in ("north", "c"):
        with pytest.raises(ValueError, match=f"'{name}'"):
            results.predict({"x": 1, "plant": name})


def test_array_model_takes_its_other_designs():
    data = counts()
    design = np.column_stack([np.ones(len(data)), data.x])
    results = dlreg.DW(data.y.to_numpy(), design, exog_params={"alpha": design}).fit()
    peer = dlreg.DW.from_formula("y ~ x", data, formulas={"alpha": "~ x"}).fit()
    found = results.get_prediction(design[:3], exog_params={"alpha": design[:3]})
    assert_allclose(found.summary_frame(), peer.get_prediction(data[:3]).summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("name", ["c", "D"])
def test_only_separated_rows_lose_their_errors(base, name):
    results = quiet_fit(dlreg.DW.from_formula("y ~ x + plant", with_idle_plant(name)))
    for which in ("mean", "linear", "median"):
        frame = results.get_prediction(which=which).summary_frame()
        assert frame.iloc[12:, 1:].isna().all(axis=None)
        assert_allclose(frame[:12], base.get_prediction(which=which).summary_frame(), rtol=1e-4)
    average = results.get_prediction(average=True).se
    assert_allclose(average, base.get_prediction(average=True).se * 12 / 15, rtol=1e-4)
    assert np.isnan(results.get_prediction(which="prob-zero", average=True).se)
    assert np.isfinite(results.resid_pearson).all()


def test_infinite_mean_has_no_error():
    y = dlreg.DIW.dist(0.4, 0.6).rvs(60, random_state=1)
    results = dlreg.DIW(y).fit()
    frame = results.get_prediction().summary_frame()
    assert (frame.predicted == np.inf).all()
    assert frame.iloc[:, 1:].isna().all(axis=None)
    assert results.resid_pearson.isna().all()


def test_censored_residual_uses_the_expected_count():
    data = plants().assign(status=lambda d: d.y < 7)
    results = dlreg.Geometric.from_formula("y ~ x", data, status="status").fit()
    # Without memory, E(Y | Y >= y) is y plus the mean.
    assert_allclose(results.resid, np.where(data.status, data.y - results.fittedvalues, data.y))
    assert_allclose(
        results.resid_pearson, results.resid_response / results.predict(which="var") ** 0.5
    )


def test_edits_do_not_reach_the_results(base):
    for name in ("fittedvalues", "resid", "resid_pearson"):
        before = getattr(base, name).copy()
        getattr(base._results, name)[:] = 0
        assert getattr(base, name).equals(before)


def test_huge_tables_are_refused_before_memory_is_taken(base):
    wide = dlreg.Geometric([1, 5, 10**11]).fit()
    tracemalloc.start()
    try:
        for call in (
            lambda: base.predict(which="prob", y_values=range(10**8)),
            lambda: base.get_prediction(which="cdf", y_values=range(10**8)),
            lambda: base.simulate(10**8),
            lambda: wide.predict(which="prob"),
        ):
            with pytest.raises(ValueError, match="1e9 cells"):
                call()
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("DW", {"which": "probs"}, "valid ones are: mean, var"),
        ("DW", {"exposre": 2}, "Did you mean 'exposure'"),
        ("DW", {"q": 0.1}, "takes no q"),
        ("DW", {"which": "quantile"}, "needs q"),
        ("DW", {"which": "quantile", "q": 10}, "between 0 and 1"),
        ("DW", {"which": "prob", "y_values": [0.5]}, "whole"),
        ("DW", {"which": "prob", "y_values": [[1]]}, "flat"),
        ("DW", {"which": "median", "average": True}, "average"),
        ("DW", {"agg_weights": 1}, "average=True"),
        ("DW", {"agg_weights": -1, "average": True}, "negative"),
        ("NB", {"which": "latent-quantile", "q": 0.1}, "no continuous lifetime"),
        ("MOU", {"exposure": 2}, "takes no exposure"),
        ("DU", {"which": "linear"}, "no linear predictor"),
        ("DU", {"offset": 1}, "takes no offset"),
    ],
)
def test_refusals(case, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(case).get_prediction(**options)


@pytest.mark.parametrize("fixed", [None, {"a": 7}])
def test_a_truncation_past_the_support_is_refused(fixed):
    data = pd.DataFrame({"y": [0, 1, 2, 3, 3, 4, 5, 6, 6, 6], "x": [0, 1] * 5})
    results = dlreg.MOU.from_formula("y ~ x", data, fixed=fixed).fit()
    assert results.predict({"x": 0}, truncation=5).tolist() == [6]
    for call in (
        lambda: results.predict({"x": [np.nan, 0]}, truncation=6),
        lambda: results.simulate(truncation=20),
        lambda: results.get_margeff(atexog={"truncation": 6}),
    ):
        with pytest.raises(ValueError, match="counts end at 6"):
            call()


@pytest.mark.parametrize("which", ["quantile", "latent-quantile"])
def test_a_quantile_among_the_extra_zeros_of_a_family_inverted_numerically(which):
    results = dlreg.DL1([0, 2, 5, 9], freq_weights=[60, 20, 20, 20], zero="inflate").fit()
    assert results.natural_params().loc["inflate", "ci_lower"] > 0.2
    assert (results.get_prediction(None, which, q=0.05).summary_frame() == 0).all(axis=None)


def test_new_rows_are_averaged_by_a_named_column():
    results = dlreg.DW.from_formula("y ~ x", plants()).fit()
    new = pd.DataFrame({"x": [0.0, 1.0], "n": [3, 1]})
    average = results.get_prediction(new, average=True, agg_weights="n").predicted
    assert_allclose(average, np.average(results.predict(new), weights=new.n))
