import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tests.design.helpers import base_matrix, build_arrays


def test_clean_arrays_share_exog_and_copy_the_rest(df):
    y, exog, t = np.array(df.y, float), base_matrix(df), np.array(df.t)
    sample = build_arrays(y, exog, exposure=t)
    y += 1
    t += 1
    assert sample.matrices["p"] is exog
    assert_array_equal(np.c_[sample.y, sample.exposure], df[["y", "t"]])
    assert sample.design.all_labels == ["const", "x1", "x2", "alpha_Intercept"]
    assert sample.frame is sample.positions is sample.design.formulas is None


def test_labels(df):
    sample = build_arrays(df.w, base_matrix(df)[:, [1, 0, 2]], df[["x", "t"]])
    assert sample.response_name == "w"
    assert sample.design.all_labels == ["x1", "const", "x2", "alpha_x", "alpha_t"]
    assert sample.design.terms("alpha") == {"alpha_x": slice(0, 1), "alpha_t": slice(1, 2)}
    assert build_arrays(list(df.y)).design.all_labels == ["Intercept", "alpha_Intercept"]
    assert build_arrays(*patsy.dmatrices("y ~ x", df)).design.labels("p") == ["Intercept", "x"]
    with pytest.raises(ValueError, match="labelled 'x'"):
        build_arrays(df.y, df[["x", "x"]])


def test_frames_are_aligned_and_converted(df):
    exog = pd.DataFrame({"one": 1, "b": df.plant == "b", "x": df.x})
    for given in (
        exog[::-1],
        exog.convert_dtypes(),
        exog.to_numpy(),
        pl.DataFrame(exog.to_dict("list")),
    ):
        assert_array_equal(build_arrays(df.y, given).matrices["p"], base_matrix(df))
    with pytest.raises(ValueError, match="'plant' of exog must be numeric"):
        build_arrays(df.y, df[["x", "plant"]])


def test_missing_rows(df):
    exog, t = base_matrix(df), np.ma.masked_array(df.t, df.index == 7)
    exog[2, 2] = np.nan
    with pytest.raises(ValueError, match="Column 2 of exog is missing in row 2"):
        build_arrays(df.y, exog)
    sample = build_arrays(df.y, exog, df.x, exposure=t, missing="drop")
    kept = df.drop([2, 7])
    assert_array_equal(sample.matrices["p"], base_matrix(kept))
    assert_array_equal(
        np.c_[sample.y, sample.matrices["alpha"], sample.exposure], kept[["y", "x", "t"]]
    )


def test_huge_entries_are_finite(df):
    assert build_arrays(df.y, np.full(12, 1e200)).matrices["p"].max() == 1e200


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        ([], None, "No rows"),
        ("y ~ x", None, "from_formula"),
        ([1, 2], np.ones(3), "exog has 3 rows"),
        (np.ones((2, 2)), None, "one column"),
        (["1", "2"], None, "must be numeric"),
        ([0, 0], None, "only zeros"),
    ],
)
def test_bad_arrays(endog, exog, message):
    with pytest.raises(ValueError, match=message):
        build_arrays(endog, exog)
