import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.design.helpers import build

CODES = np.repeat(range(4), 3)


def test_clusters_follow_the_dropped_rows(df):
    data = pd.concat([df[:2].assign(x=np.nan, firm="f5"), df])
    sample = build("y ~ x", data)
    for groups in (
        "firm",
        ["firm"],
        data.firm,
        np.array(data.firm, str),
        list(data.firm),
        df.firm,
        -CODES,
    ):
        assert_array_equal(sample.clusters(groups), [CODES])
    pair = data[["firm", "plant"]]
    for groups in (["firm", "plant"], pair, pair.to_numpy(), (data.firm, "plant")):
        assert_array_equal(sample.clusters(groups), [CODES, df.plant == "b"])
    assert_array_equal(sample.align("firm", "groups"), df.firm)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a"] * 11 + [np.nan], "missing in row 11"),
        (np.arange(12) == 4, "only one group"),
        ([], "at least one"),
        ("frim", "Did you mean 'firm'"),
        (np.arange(5), "has 5 rows"),
    ],
)
def test_bad_clusters(df, groups, message):
    with pytest.raises(ValueError, match=message):
        build("y ~ x", df, freq_weights="w").clusters(groups)


def test_fitted_rows_take_other_options(df):
    sample = build("y ~ x", df, subset=df.y > 0, exposure="t", offset=1)
    assert_array_equal(sample.fitted_rows().exposure, df.t[df.y > 0])
    rows = sample.fitted_rows(exposure=2, truncation=df.entry.where(df.y != 3), offset=None)
    kept = df[(df.y > 0) & (df.y != 3)]
    assert_array_equal(rows.valid, np.arange(10) > 0)
    assert_array_equal(np.c_[rows.exposure, rows.offset], [[2, 1]] * 9)
    assert_array_equal(np.c_[rows.matrices["p"][:, 1], rows.truncation], kept[["x", "entry"]])
