import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.design.helpers import base_matrix, build


def test_one_mask_serves_every_formula_and_option(df):
    df.loc[1, "x"] = df.loc[2, "entry"] = df.loc[3, "t"] = np.nan
    df.index = [5, 5, 4, 3, 3, 2, 9, 9, 9, 1, 0, 0]
    before = df.copy()
    sample = build(
        "y ~ x",
        df,
        {"alpha": "entry"},
        subset=(df.y != 15).to_numpy(),
        exposure="t",
        offset=np.arange(12.0),
        freq_weights=df.w,
        truncation=-1,
    )
    rows = [0, 4, 5, 6, 7, 8, 9, 10]
    kept = df.iloc[rows]
    assert_array_equal(sample.positions, rows)
    assert_array_equal(sample.offset, rows)
    assert_array_equal(
        np.column_stack(
            [
                sample.y,
                sample.matrices["p"][:, 1],
                sample.matrices["alpha"][:, 1],
                sample.exposure,
                sample.weights,
            ]
        ),
        kept[["y", "x", "entry", "t", "w"]],
    )
    assert_array_equal(sample.truncation, np.full(8, -1))
    pd.testing.assert_frame_equal(sample.source_frame(), kept)
    pd.testing.assert_frame_equal(df, before)
    assert sample.design.formulas == {"p": "~ x", "alpha": "~ entry"}


@pytest.mark.parametrize("missing", ["raise", "none"])
def test_missing_values_can_be_refused(df, missing):
    with pytest.raises(ValueError, match=r"np.log\(x - 0.3\) is missing in row 0"):
        build("y ~ np.log(x - 0.3)", df, missing=missing)
    df.loc[3, "x"] = np.nan
    with pytest.raises(ValueError, match="'x' is missing in row 3"):
        build("y ~ x", df, missing=missing)


@pytest.mark.parametrize(
    "right", ["center(x)", "standardize(x)", "bs(x, 4)", "cr(x, 3)", "I(x > 1)"]
)
def test_transforms_never_see_dropped_rows(df, right):
    df.loc[1, "x"] = df.loc[9, "y"] = np.nan
    assert_allclose(
        build(f"y ~ {right}", df).matrices["p"], patsy.dmatrix(right, df.dropna()), atol=1e-13
    )


@pytest.mark.parametrize(
    "right",
    ["center(t) + np.log(x - 0.5)", "bs(np.log(x - 0.5), 4) + bs(t, 4)", "cr(np.log(x - 0.5), 3)"],
)
def test_rows_that_the_formula_makes_missing_are_dropped_and_not_learnt_from(df, right):
    df.loc[0, "t"] = 50
    sample = build(f"y ~ {right}", df)
    assert_allclose(sample.matrices["p"], patsy.dmatrix(right, df[df.x > 0.5]), atol=1e-13)
    assert_array_equal(sample.y, df.y[df.x > 0.5])


def test_a_lag_loses_one_row(df):
    assert_array_equal(build("y ~ x.shift(1)", df).matrices["p"][:, 1], df.x[:-1])


@pytest.mark.filterwarnings("error")
def test_terms_that_ignore_the_order_allow_dropped_rows(df):
    sample = build("I(y - y.min()) ~ I(x - x.mean())", df.assign(x=df.x.drop(4)))
    assert_allclose(sample.matrices["p"][:, 1], df.x.drop(4) - df.x.drop(4).mean())


@pytest.mark.parametrize("right", ["np.log(y)", "center(np.log(y))", "bs(np.log(y), 4)"])
def test_infinite_terms_are_refused(df, right):
    with pytest.raises(ValueError, match=r"np.log\(y\).* is infinite in rows 0, 10"):
        build(f"y ~ {right}", df)


@pytest.mark.parametrize("how", ["subset", "filter", "missing", "weight"])
@pytest.mark.parametrize("dtype", ["category", object])
def test_unused_levels_vanish(df, how, dtype):
    extra = df[:3].assign(plant="A", x=np.nan if how == "missing" else 1.0, w=0)
    both = pd.concat([extra, df.assign(w=1)], ignore_index=True).astype({"plant": dtype})
    wanted = both.plant != "A"
    options = {"subset": {"subset": wanted}, "weight": {"freq_weights": "w"}}.get(how, {})
    sample = build("y ~ x + plant", both[wanted] if how == "filter" else both, **options)
    assert_array_equal(sample.matrices["p"], base_matrix(df))
    assert list(sample.frame.plant.cat.categories) == ["a", "b"]


@pytest.mark.parametrize(
    "right",
    [
        "center(x) + standardize(t, ddof=1)",
        "bs(x, 5)",
        "cr(x, 4, constraints='center')",
        "te(cr(x, 3), cr(t, 3), constraints='center')",
    ],
)
def test_weights_act_as_repeated_rows(df, right):
    sample = build(f"y ~ {right}", df, freq_weights="w")
    assert len(sample.y) == 12
    expanded = patsy.dmatrix(right, df.loc[df.index.repeat(df.w)])
    assert_allclose(np.repeat(sample.matrices["p"], df.w, axis=0), expanded, atol=1e-13)


@pytest.mark.parametrize("scale", [0.37, 1e12])
def test_weights_may_be_fractional_or_huge(df, scale):
    matrix = build("y ~ center(x) + bs(x, 4)", df, freq_weights=df.w * scale).matrices["p"]
    assert_allclose(matrix[:, 1], df.x - np.average(df.x, weights=df.w))
    assert_allclose(matrix[:, 2:], build("y ~ 0 + bs(x, 4)", df, freq_weights="w").matrices["p"])


@pytest.mark.parametrize("x", [99, np.inf])
def test_a_row_of_weight_zero_goes_if_it_cannot_be_coded(df, x):
    df.loc[4, "x"] = x
    assert list(build("y ~ bs(x, 4)", df, freq_weights="w").index) == [*range(4), *range(5, 12)]


def test_terms_that_depend_on_other_rows_warn(df):
    with pytest.warns(UserWarning, match="ignores freq_weights"):
        build("y ~ I(x - x.mean())", df, freq_weights="w")
    for term in ("I(x > x.median())", "pd.qcut(x, 2, labels=False)"):
        design = build(f"y ~ {term}", df).design
        with pytest.warns(UserWarning, match=r"center\(\)"):
            design.code(df[:3])


def test_later_edits_by_the_caller_change_nothing(df):
    offset = np.zeros(12)
    df["y"] = df.y.astype(float)
    before = df.copy()
    sample = build("y ~ x", df, exposure="t", offset=offset)
    df.loc[:, ["y", "x", "t"]] = 77.0
    df.loc[:, "firm"] = "z"
    offset += 1
    assert_array_equal(np.c_[sample.y, sample.frame.x, sample.exposure], before[["y", "x", "t"]])
    assert not sample.offset.any()
    pd.testing.assert_frame_equal(sample.source_frame(), before)


@pytest.mark.parametrize(
    ("formula", "formulas", "message"),
    [
        ("~ x", None, "no response"),
        ("y + t ~ x", None, "one response"),
        ("y - 1 ~ x", None, "one response"),
        ("C(y) ~ x", None, "not a factor"),
        ("y ~ x +", None, "cannot be read"),
        ("y ~ my x", None, "Q\\("),
        ("y ~ plnat", None, "Did you mean 'plant'"),
        ("y ~ type", None, "'type', which is not a column"),
        ("y ~ I(w ^ 2)", None, "not a power"),
        ("y ~ log(x)", None, "np.log"),
        ("y ~ bs(x)", None, "df or knots"),
        ("y ~ I(2)", None, "each of the 12"),
        ("y ~ C(plant, Treatment('q'))", None, "reference level 'q'"),
        ("y ~ C(w, Treatment(5))", None, "reference level 5"),
        ("y ~ C(plant, levels=['a'])", None, "unknown level 'b'"),
        ("y ~ C(plant, 'sum')", None, "contrast"),
        ("y ~ np.log(-x)", None, "No rows"),
        ("y ~ center(np.log(-x))", None, "No rows"),
        ("y ~ x", {"alpha": "y ~ x"}, "takes no response"),
        ("y ~ x", {"alpha": "~ 0"}, "no terms"),
        ("y ~ x", {"alpha": 1}, "must be a string"),
        ("y ~ alpha_Intercept", None, "labelled 'alpha_Intercept'"),
    ],
)
def test_bad_formulas_are_explained(df, formula, formulas, message):
    with pytest.raises(ValueError, match=message):
        build(formula, df.assign(alpha_Intercept=df.x), formulas)
