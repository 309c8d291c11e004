"""A term gives what it would as a column of the caller's data, in fitted rows and in new ones."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.design.helpers import build, round_trip

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def panel():
    rng, i = np.random.default_rng(0), np.arange(60)
    data = pd.DataFrame({"y": rng.poisson(3, 60), "x": rng.normal(size=60), "id": i % 6})
    data = data.assign(year=i // 6, b=rng.integers(0, 2, 60), g=rng.choice(list("abc"), 60))
    data["w"] = (data.x + 5).where((data.b == 1) & (i != 7))
    data["k"] = data.year.astype("Int64").where(data.b == 1)
    data["flag"] = data.k > 4
    return data.set_axis(100 - i)


def by_pandas(term, data, **names):
    values = eval(term, {"np": np, "pd": pd, "I": lambda x: x, **names, **dict(data.items())})
    return pd.Series(values, data.index).astype(float)


def column(source):
    return source.matrices["p"][:, -1]


def lag(values, units):
    return values.groupby(units).shift(1)


@pytest.mark.parametrize(
    "term",
    [
        "w.fillna(0)",
        "k.fillna(-1)",
        "w.isna()",
        "np.where(flag.isna(), 2, flag)",
        "np.nan_to_num(w)",
        "np.fmax(w, 5)",
        "np.where(b == 1, w, 0)",
        "np.where(b == 1, k, 0)",
        "np.where(w.isna(), 0, w > 5)",
        "np.log(w).where(b == 1, 0)",
        "w.mask(b == 0, x)",
        "I(w.notna() & (w > 5))",
        "I(w.fillna(9) > 5)",
    ],
)
def test_a_term_that_handles_missing_values_keeps_its_rows(panel, term):
    expected = by_pandas(term, panel).dropna()
    sample = round_trip(build(f"y ~ {term}", panel))
    assert len(expected) >= 59
    assert sample.index.equals(expected.index)
    for source in (sample, sample.design.code(panel), sample.design.code(sample.frame)):
        assert_allclose(column(source), expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(w > 5)",
        "np.where(w > 5, 1, 0)",
        "w.between(4, 5)",
        "I((w > 5) * x)",
        "(w > 5).fillna(False)",
        "w.fillna(2 * w) > 5",
        "I(x.fillna(0) * (w > 5))",
        "np.where(x > -9, w > 5, 0)",
    ],
)
def test_a_comparison_does_not_hide_a_missing_value(panel, term):
    sample = build(f"y ~ I({term})", panel)
    assert_allclose(column(sample), by_pandas(term, panel)[panel.w.notna()])
    assert_array_equal(sample.design.code(panel).valid, panel.w.notna())
    assert sample.dropped.missing == {"w": panel.w.isna().sum()}


def test_a_summary_of_a_column_never_sees_its_gaps(panel):
    sample = build("y ~ I(w > np.median(w))", panel)
    assert_array_equal(column(sample), panel.w.dropna() > panel.w.median())


def test_a_trial_on_rows_that_are_left_out_is_silent(panel):
    sample = build("y ~ np.nanmean([w, w], axis=0)", panel)
    assert_allclose(column(sample), panel.w.dropna())


def test_a_function_that_may_fill_gaps_is_told_of_the_dropped_rows(panel):
    def fill(values):
        return values.fillna(0)

    with pytest.warns(UserWarning, match="gives a value where 'w' is missing"):
        assert len(build("y ~ fill(w)", panel).y) == panel.w.count()
    build("y ~ w + fill(w)", panel)


@pytest.mark.parametrize(
    "term", ["x.shift(1)", "x.groupby(id).shift(1)", "lag(x, id)", "x.groupby(id).cumsum()"]
)
@pytest.mark.parametrize("how", ["subset", "one year", "labels", "y", "x"])
def test_a_lag_skips_no_row(panel, term, how):
    data = panel.assign(**{how: panel[how].where(panel.year != 3)}) if how in panel else panel
    subset = {"subset": data.year != 3, "one year": data.year == 3, "labels": data.index[::-2]}
    expected = build("y ~ v", data.assign(v=by_pandas(term, data, lag=lag)), subset=subset.get(how))
    sample = build(f"y ~ {term}", data, subset=subset.get(how), eval_env={"lag": lag})
    assert sample.index.equals(expected.index)
    assert_allclose(column(sample), column(expected))
    with pytest.warns(UserWarning, match="depends on other rows"):
        assert_allclose(column(sample.design.code(data)), by_pandas(term, data, lag=lag).dropna())


def test_a_missing_lag_that_is_compared_warns(panel):
    with pytest.warns(UserWarning, match="counts as False"):
        build("y ~ I(x.groupby(id).shift(1) > 0)", panel)
    build("y ~ I((x > 0).astype(float).shift(1))", panel)


def test_a_transform_of_a_lag_learns_from_the_fitted_rows(panel):
    sample = build("y ~ center(x.shift(1))", panel, subset=panel.year > 3)
    lagged = panel.x.shift(1)[panel.year > 3]
    assert_allclose(column(sample), lagged - lagged.mean())


def test_a_lag_that_fails_on_the_whole_data_warns(panel):
    with pytest.warns(UserWarning, match="skips over"):
        build("y ~ w.astype(int).shift(1)", panel)


def test_a_summary_that_the_other_rows_would_change_warns(panel):
    with pytest.warns(UserWarning, match="from the fitted rows alone"):
        sample = build("y ~ I(x - x.mean())", panel, subset=panel.b == 1)
    assert column(sample).mean() == pytest.approx(0)


def test_a_result_is_matched_by_its_labels(panel):
    expected = panel.x.groupby(panel.id).transform(lambda x: x.rolling(2).mean()).dropna()
    assert_allclose(column(build("y ~ x.groupby(id).rolling(2).mean()", panel)), expected)
    indexed = panel.set_index(["id", "year"])
    sample = build("y ~ x.groupby(level='id').transform('mean')", indexed)
    assert_allclose(column(sample), panel.x.groupby(panel.id).transform("mean"))


@pytest.mark.parametrize("dtype", ["float32", "float16", "Float32"])
@pytest.mark.parametrize(
    "term", ["I(t > 0.3)", "I(t == 0.1)", "np.floor(t * 10)", "I((t <= 0.6) * x)"]
)
def test_a_threshold_stays_put_on_narrow_floats(panel, dtype, term):
    data = panel.assign(t=(panel.year / 10).astype(dtype))
    expected = by_pandas(term, data.astype({"t": dtype.lower()}))
    sample = round_trip(build(f"y ~ {term}", data))
    for source in (sample, sample.design.code(data), sample.design.code(sample.frame)):
        assert_array_equal(column(source), expected)


def test_arithmetic_on_narrow_floats_is_done_in_wide_ones(panel):
    data = panel.assign(t=(300 + panel.x).astype("float16"))
    assert_array_equal(column(build("y ~ I(t ** 3)", data)), data.t.astype(float) ** 3)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("key", ["a ", "a"])
def test_a_lookup_finds_padded_labels(panel, dtype, key):
    data = panel.assign(g=panel.g.replace("a", "a ").astype(dtype))
    score = {key: 1.0, "b": 4.0, "c": 2.0}
    sample = round_trip(build("y ~ g.map(score).astype(float)", data, eval_env={"score": score}))
    for source in (sample, sample.design.code(data), sample.design.code(panel)):
        assert_array_equal(column(source), panel.g.map({"a": 1, "b": 4, "c": 2}))


def test_padding_that_changes_a_term_is_mentioned(panel):
    data = panel.assign(g=panel.g.replace("a", " a"))
    assert_array_equal(column(build("y ~ I(g == ' a')", data)), panel.g == "a")
    with pytest.warns(UserWarning, match="without their padding"):
        assert_array_equal(column(build("y ~ I(g == 'a')", data)), panel.g == "a")
    with pytest.warns(UserWarning, match="with their padding"):
        assert_array_equal(column(build("y ~ g.str.len()", data)), data.g.str.len())


@pytest.mark.parametrize(
    "make",
    [
        lambda ids: [Decimal(10**17 + i) for i in ids],
        lambda ids: [10**30 + i for i in ids],
        lambda ids: np.array([2**63 + i for i in ids], dtype=np.uint64),
        lambda ids: pd.array([2**63 + i for i in ids], dtype="UInt64"),
    ],
)
def test_long_identifiers_stay_distinct(panel, make):
    data = panel.assign(key=make(panel.id.tolist()))
    sample = round_trip(build("y ~ C(key)", data, {"alpha": "~ (1 | key)"}))
    assert_array_equal(sample.clusters("key")[0], panel.id)
    for source in (sample, sample.design.code(data)):
        assert_array_equal(source.codes["key"], panel.id)
        assert_array_equal(column(source), panel.id == 5)


def test_long_identifiers_beside_a_missing_one(panel):
    keys = [None, *(10**17 + i for i in panel.id[1:].tolist())]
    as_list = {"y": panel.y.tolist(), "key": [np.nan, *keys[1:]]}
    for data in (as_list, pl.DataFrame({**as_list, "key": keys})):
        assert_array_equal(build("y ~ (1 | key)", data).codes["key"], panel.id[1:])
    with pytest.warns(UserWarning, match="may have merged"):
        build("y ~ x", panel).clusters(1e17 + 8.0 * panel.id)


def test_a_column_does_not_hide_a_module(panel):
    assert_allclose(column(build("y ~ np.exp(np)", panel.assign(np=panel.x))), np.exp(panel.x))


@pytest.mark.parametrize(
    "formula", ["y ~ hinge(x)", "y ~ I(rule['f'](x))", "y ~ (1 | I(hinge(x) > 0))"]
)
def test_a_function_that_changed_after_the_fit_is_refused(panel, formula):
    def hinge(values):
        return np.maximum(values - knot, 0)

    knot = 1.0
    sample = build(formula, panel, eval_env={"hinge": hinge, "rule": {"f": hinge}})
    assert_array_equal(column(sample.design.code(panel)), column(sample))
    knot = 0.5
    with pytest.raises(ValueError, match="no longer gives"):
        sample.design.code(panel[:1])


SCORES = {"a": 1.0, "b": 4.0, "c": 2.0}


def score(labels):
    return labels.map(SCORES)


def test_a_function_that_changed_after_saving_is_refused(panel, monkeypatch):
    design = round_trip(build("y ~ score(g)", panel, eval_env={"score": score}).design)
    assert column(design.code({"g": "b"})) == 4
    monkeypatch.setitem(SCORES, "b", 5.0)
    with pytest.raises(ValueError, match="no longer gives"):
        design.code({"g": "a"})


@pytest.mark.parametrize(
    "term",
    [
        "w.fillna(w.mean())",
        "np.where(x > x.quantile(0.99), 0.1, year)",
        "np.column_stack([x, year - year.mean()])",
        "pd.qcut(year, 4, labels=False)",
        "pd.qcut(x, 2, labels=['low', 'high'])",
        "I(x / x.std())",
        "g.map(g.value_counts())",
        "(1 | pd.qcut(x, 3))",
    ],
)
def test_no_term_of_the_whole_sample_escapes(panel, term):
    design = build(f"y ~ {term}", panel).design
    with pytest.warns(UserWarning, match="depends on other rows"):
        design.code(panel)


@pytest.mark.parametrize(
    "term",
    [
        "np.max([x, year], axis=0)",
        "x.apply(lambda v: max(v, 0))",
        "pd.cut(x, [-9, 0, 9])",
        "g.str.upper()",
        "id.astype(str)",
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
    ],
)
def test_row_wise_terms_pass_quietly(panel, term):
    sample = build(f"y ~ {term}", panel, subset=panel.year > 0)
    assert_allclose(column(sample.design.code(panel[6:9])), column(sample)[:3])


def test_new_rows_of_another_type(panel):
    data = panel.assign(code=panel.id.astype(str), day=pd.to_datetime(panel.year, unit="D"))
    design = build("y ~ I(code == '1') + I(day > '1970-1-3')", data).design
    rows = design.code({"code": [1.0, 2.0], "day": ["1970-01-02", "1970-01-09"]})
    assert_array_equal(rows.matrices["p"], [[1, 1, 0], [1, 0, 1]])
