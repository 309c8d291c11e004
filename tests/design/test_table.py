import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.design.helpers import build


@pytest.mark.parametrize(
    "subset",
    [
        ["b", "d", "f"],
        pd.Index(["b", "d", "f"]),
        {"b", "d", "f"},
        slice("b", "f", 2),
        [i in (1, 3, 5) for i in range(12)],
        pd.Series([i in (1, 3, 5) or None for i in range(12)], list("abcdefghijkl"), "boolean")[
            ::-1
        ],
    ],
)
def test_subset_takes_masks_and_labels(df, subset):
    df.index = list("abcdefghijkl")
    assert_array_equal(build("y ~ x", df, subset=subset).y, [3, 7, 12])


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ([0, 1] * 6, r"astype\(bool\)"),
        ([1, 99], "99"),
        ([0, 1], "several rows"),
        ([True, False], "has 2 rows"),
        ("x > 1", "boolean mask"),
        ([False] * 12, "No rows"),
        ([], "No rows"),
    ],
)
def test_bad_subsets_are_refused(df, subset, message):
    df.index = [0, *range(11)]
    with pytest.raises(ValueError, match=message):
        build("y ~ x", df, subset=subset)


def test_series_are_aligned_by_label(df):
    assert_array_equal(build("y ~ x", df, exposure=df.t[::-1]).exposure, df.t)
    assert_array_equal(build("y ~ x", df[3:], exposure=df.t).exposure, df.t[3:])
    with pytest.raises(ValueError, match="lacks the data's labels 0"):
        build("y ~ x", df, exposure=df.t.set_axis(range(1, 13)))
    with pytest.raises(ValueError, match="duplicate labels"):
        build("y ~ x", df.set_axis([0, 1] * 6), exposure=df.t)


def test_duplicate_column_names_are_refused(df):
    with pytest.raises(ValueError, match="2 columns named 'x'"):
        build("y ~ x", df.rename(columns={"t": "x"}))
