import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.design.helpers import base_matrix, build, build_arrays


@pytest.fixture
def design(df):
    return build("y ~ x + plant", df, {"alpha": "t"}).design


def test_terms_factors_and_contrasts(df):
    design = build("y ~ x * plant", df, {"alpha": "C(firm, Sum) + plant"}).design
    assert design.terms("alpha") == {
        "alpha_Intercept": slice(0, 1),
        "alpha_C(firm, Sum)": slice(1, 4),
        "alpha_plant": slice(4, 5),
    }
    assert design.term_factors("p")["x:plant"] == {"x", "plant"}
    parameter, levels, contrast = design.factor_contrast("alpha_C(firm, Sum)")
    assert (parameter, levels) == ("alpha", ("f1", "f2", "f3", "f4"))
    assert_array_equal(contrast, np.vstack([np.eye(3), -np.ones(3)]))
    assert_array_equal(design.factor_contrast("plant")[2], [[0], [1]])
    with pytest.raises(ValueError, match="'plant'"):
        design.factor_contrast("x")


def test_variables(df):
    formula = "y ~ x + C(plant, Treatment('b')) + C(w) + entry + C(entry) + I(t > 1) + ok"
    variables = build(formula, df.assign(ok=df.status == 1), {"alpha": "I(x**2)"}).design.variables
    assert {name: v.levels for name, v in variables.items()} == {
        "x": None,
        "plant": ("b", "a"),
        "w": (0, 1, 2, 3, 4),
        "entry": None,
        "t": None,
        "ok": (False, True),
    }
    assert variables["x"].parameters == ("p", "alpha")
    assert variables["x"].smooth and not variables["t"].smooth
    assert variables["plant"].label("a") == "plant[T.a]"


@pytest.mark.parametrize(
    "new",
    [
        {"x": 1, "plant": "b", "t": 2},
        {"x": [1], "plant": "b", "t": 2},
        [{"x": 1, "plant": "b", "t": 2}],
        pd.Series({"x": 1, "plant": "b", "t": 2}),
        pd.DataFrame({"x": 1, "plant": pd.Categorical(["b"]), "t": 2}),
    ],
)
def test_one_new_row_in_any_form(design, new):
    rows = design.code(new)
    assert_array_equal(rows.matrices["p"], [[1, 1, 1]])
    assert_array_equal(rows.matrices["alpha"], [[1, 2]])


def test_missing_rows_keep_their_place(df):
    design = build("y ~ np.log(x) + plant", df, exposure="t").design
    new = pd.DataFrame(
        {
            "x": [1, np.nan, -1, 1, 1, 1],
            "plant": [*"aaab", None, "b"],
            "t": [1, 2, 3, np.nan, 5, 6],
        },
        [7] * 6,
    )
    rows = design.code(new)
    assert rows.index.equals(new.index)
    assert_array_equal(rows.valid, [1, 0, 0, 0, 0, 1])
    assert_array_equal(rows.exposure, [1, 6])
    assert_array_equal(rows.matrices["p"], [[1, 0, 0], [1, 1, 0]])
    for empty in (new[:0], new[1:2], new[2:3], new[4:5]):
        assert design.code(empty).matrices["p"].shape == (0, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plant": "north"}, "'plant' has the unknown level 'north'"),
        ({"x": "high"}, "'x' must be numeric"),
        ({"x": np.inf}, "x is infinite"),
        ({"x": [1, 2], "t": [1, 2, 3]}, "equally long"),
    ],
)
def test_bad_new_rows(design, change, message):
    with pytest.raises(ValueError, match=message):
        design.code({"x": 1, "plant": "a", "t": 1, **change})


def test_every_column_is_required(df):
    design = build("y ~ x + t", df, eval_env={"x": np.ones(12)}).design
    with pytest.raises(ValueError, match="needs 'x'"):
        design.code(df.drop(columns="x"))


def test_a_step_past_the_knots_is_a_value_error(df):
    sample = build("y ~ bs(x, 4)", df)
    with pytest.raises(ValueError, match=r"bs\(x, 4\).*2\.800001.*boundary knots"):
        sample.design.code(sample.frame.assign(x=sample.frame.x + 1e-6 * (df.y == 4)).round(6))


def test_the_frame_can_be_coded_with_one_variable_changed(df):
    df["band"] = pd.cut(df.t, [0, 1, 5])
    sample = build("y ~ 0 + band + w + C(entry > 0)", df)
    level = sample.design.variables["band"].levels[1]
    matrix = sample.design.code(sample.frame.assign(band=level, w=df.w + 0.5)).matrices["p"]
    assert_array_equal(matrix, np.c_[np.zeros(12), np.ones(12), df.entry > 0, df.w + 0.5])


def test_row_options_of_new_rows(df):
    design = build("y ~ x", df, exposure="t", truncation=-1, offset=df.x.to_numpy()).design
    rows = design.code(df, offset=0)
    assert_array_equal(np.c_[rows.exposure, rows.truncation], np.c_[df.t, np.full(12, -1)])
    rows = design.code(df, exposure=2, offset="w", truncation=df.entry[::-1])
    assert_array_equal(
        np.c_[rows.exposure, rows.offset, rows.truncation], np.c_[np.full(12, 2), df.w, df.entry]
    )
    assert design.code(df[["x"]], needs=()).exposure is None
    with pytest.raises(ValueError, match="Pass offset="):
        design.code(df)
    with pytest.raises(ValueError, match="exposure=, or add the column 't'"):
        design.code(df[["x"]], offset=0)
    with pytest.raises(ValueError, match="exposure is invalid"):
        design.code(df, offset=0, exposure=0)


def test_new_rows_of_a_named_array_model(df):
    design = build_arrays(df.y, df[["x", "t"]], df.w).design
    arrays = design.code(df[["x", "t"]].to_numpy(), exog_params={"alpha": df.w.to_numpy()})
    aligned = design.code(df[["t", "x"]], exog_params={"alpha": df.w[::-1]})
    for rows in (design.code(df), arrays, aligned):
        assert_array_equal(np.c_[rows.matrices["p"], rows.matrices["alpha"]], df[["x", "t", "w"]])
    assert_array_equal(design.code(df.iloc[1]).matrices["p"], [[1.1, 2]])
    with pytest.raises(ValueError, match=r"exog_params\['alpha'\]"):
        design.code(df[["x", "t"]])
    with pytest.raises(ValueError, match="needs 't'"):
        design.code(df[["x", "w"]])


def test_new_rows_of_an_unnamed_array_model(df):
    design = build_arrays(df.y, base_matrix(df)).design
    assert_array_equal(design.code([1, 0, 2]).matrices["p"], [[1, 0, 2]])
    rows = design.code([[1, 0, np.nan], [1, 1, 3]])
    assert_array_equal(rows.valid, [False, True])
    assert rows.matrices["alpha"].shape == (1, 1)
    with pytest.raises(ValueError, match="has 2 columns, but the model has 3"):
        design.code(np.ones((4, 2)))


def test_new_rows_of_an_array_model_with_a_main_intercept(df):
    design = build_arrays(df.y, None, df.x.to_numpy()).design
    rows = design.code(None, exog_params={"alpha": [3, 4]})
    assert_array_equal(np.c_[rows.matrices["p"], rows.matrices["alpha"]], [[1, 3], [1, 4]])
    design = build_arrays(df.y).design
    assert design.code(np.ones((3, 1))).matrices["p"].shape == (3, 1)
    with pytest.raises(ValueError, match="intercept"):
        design.code(np.ones((3, 1)), exog_params={"alpha": [1, 2, 3]})
