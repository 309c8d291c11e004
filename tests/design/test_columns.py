from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from tests.design.helpers import CSV, base_matrix, build, table

LABELS = ["Intercept", "plant[T.b]", "x", "alpha_Intercept"]


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns_give_the_plain_sample(df, backend):
    data = pd.concat([df, df[:4]], ignore_index=True).assign(status=True)
    data = data.convert_dtypes(dtype_backend=backend)
    for row, name in enumerate(["y", "x", "plant", "status"], 12):
        data.loc[row, name] = pd.NA
    before = data.copy()
    sample = build("y ~ x + plant", data, status="status")
    assert sample.design.all_labels == LABELS
    assert sample.upper is None
    assert_array_equal(sample.matrices["p"], base_matrix(df))
    assert_array_equal(sample.design.code(data).valid, [True] * 13 + [False, False, True])
    assert build("x.round() ~ C(y) + status", data).design.labels("p")[1] == "C(y)[T.1]"
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype(object),
        lambda d: d.astype({"y": "category", "plant": "string"}),
        lambda d: d.astype({"y": "uint8"}).assign(x=[Decimal(str(x)) for x in d.x]),
        lambda d: d.astype({"plant": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pl.DataFrame(d.to_dict("list")).with_columns(
            pl.col("plant").cast(pl.Categorical)
        ),
        lambda d: pl.DataFrame(d.to_dict("list")).with_columns(
            pl.col("plant").cast(pl.Enum(["a", "b", "c"]))
        ),
    ],
)
def test_other_containers_give_the_plain_sample(df, convert):
    df = df[::-1].reset_index(drop=True)
    sample = build("y ~ x + plant", convert(df))
    assert sample.design.all_labels == LABELS
    assert_array_equal(sample.y, df.y)
    assert_array_equal(sample.matrices["p"], base_matrix(df))
    assert_array_equal(sample.design.code(convert(df)).matrices["p"], base_matrix(df))


@pytest.mark.parametrize(("value", "dtype"), [(100, "int8"), (10**10, "int64")])
def test_integers_do_not_wrap(df, value, dtype):
    sample = build("y ~ I(v ** 2)", df.assign(v=np.full(12, value, dtype)))
    assert sample.matrices["p"][0, 1] == float(value) ** 2


def test_a_boolean_response_is_one_column(df):
    assert_array_equal(build("y ~ x", df.assign(y=df.y > 2)).y, df.y > 2)


def test_dates_need_converting(df):
    df["day"] = pd.date_range("2020-01-30", periods=12)
    for data in (df, df.assign(day=df.day.dt.date)):
        with pytest.raises(ValueError, match="'day' holds dates"):
            build("y ~ day", data)
        assert_array_equal(build("y ~ day.dt.month", data).matrices["p"][:, 1], [1, 1] + [2] * 10)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff " + CSV,
        CSV.replace(",", ", "),
        CSV.replace(",a,", ",a\xa0,", 2),
        CSV + ",,,,,,,\n" * 2,
        CSV + "1,1, ,1,1,f1,1,0\n",
    ],
)
def test_untidy_files_give_the_clean_sample(df, text):
    sample = build("y ~ x + plant", table(text), exposure="t")
    assert sample.design.all_labels == LABELS
    assert_array_equal(sample.matrices["p"], base_matrix(df))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace(",", ";"), "sep=';'"),
        (CSV.replace(",", "\t"), r"sep='\\t'"),
        ("Failures,,,,,,,\n" + CSV, "skiprows"),
        (CSV + CSV, "'y' must be numeric.*row 12"),
        (CSV.replace("0.7", "-"), "'x' looks numeric.*row 2.*'-'"),
        (CSV.replace("0.7", '"0,7"'), "'x' looks numeric.*decimal="),
        (CSV.replace("\n12,", "\ntwelve,"), "'y' must be numeric.*row 5.*'twelve'"),
    ],
)
def test_misread_files_are_explained(text, message):
    with pytest.raises(ValueError, match=message):
        build("y ~ x + plant", table(text))


def test_bands_are_labels(df):
    bands = df.assign(age=["<25", "25-29", "30-35", ">35"] * 3)
    assert len(build("y ~ age", bands).design.labels("p")) == 4
    for stray in ("<0.1", "1-2"):
        with pytest.raises(ValueError, match="looks numeric"):
            build("y ~ x", table(CSV.replace("0.7", stray)))


def test_numbers_as_text(df):
    df["code"] = df.w.astype(str)
    assert len(build("y ~ code", df).design.labels("p")) == 5
    assert len(build("y ~ code", df.replace({"4": "4+"})).design.labels("p")) == 5
    assert len(build("y ~ C(code)", df.replace({"4": "n/a"})).design.labels("p")) == 5
    for right in ("code", "np.log(code)"):
        with pytest.raises(ValueError, match="looks numeric"):
            build(f"y ~ {right}", df.replace({"4": "n/a"}))
    with pytest.warns(UserWarning, match="factor with 12 levels"):
        build("y ~ code", df.assign(code=df.index.astype(str)))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "other", ["SAO TOMÉ", "Sao Tomé.", "Sao  Tomé", "Sao Tome\u0301", "\uff33ao Tomé", "Sao\0 Tomé"]
)
def test_levels_that_look_alike_are_named(df, other, dtype):
    df["site"] = pd.Series(np.resize(["Sao Tomé", "Lagos", other], len(df)).tolist(), dtype=dtype)
    with pytest.warns(UserWarning, match=r"'site' has the levels .*'Sao Tomé'.* write C\(site\)"):
        build("y ~ site", df)


@pytest.mark.filterwarnings("error")
def test_levels_that_differ_pass_quietly(df):
    df["grade"] = np.resize(["A+", "A", "A-", "a"], len(df))
    assert build("y ~ C(grade)", df).matrices["p"].shape[1] == 4
    assert build("y ~ grade", df, subset=df.grade != "a").matrices["p"].shape[1] == 3
