import numpy as np
import pandas as pd
import pytest

from dlreg._design import type2_censored


def test_survivors_outlive_the_last_failure():
    frame = type2_censored([7, 2.0, 7], 5)
    assert frame.to_dict("list") == {"y": [2, 7, 7, 8, 8], "status": [1, 1, 1, 0, 0]}
    assert type2_censored(pd.Series([3, 1]), 2).status.all()


@pytest.mark.parametrize(
    ("failures", "n", "message"),
    [
        ([], 3, "at least one"),
        ([1, 2], 1, "no smaller"),
        ([1], 2.5, "whole number"),
        ([1.5], 3, "not a whole"),
        ([-1], 3, "negative"),
        ([1, np.nan], 3, "missing"),
    ],
)
def test_bad_input(failures, n, message):
    with pytest.raises(ValueError, match=message):
        type2_censored(failures, n)
