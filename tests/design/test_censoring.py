import numpy as np
import pandas as pd
import pytest

from dlreg import DW, type2_censored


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


def test_a_partly_watched_period_must_not_count_its_failures():
    """The recipe for continuous times in docs/observation.md, and the bias of the other."""
    rng, size = np.random.default_rng(1), 200_000
    t, c = 40 * rng.weibull(2, size) / 6, rng.uniform(0, 36, size) / 6

    def share_failed(status):
        result = DW(np.floor(np.minimum(t, c)), np.ones((size, 1)), status=status).fit()
        return np.asarray(result.predict(np.ones((1, 1)), "cdf", y_values=5)).item()

    assert share_failed(t < np.floor(c)) == pytest.approx(-np.expm1(-(0.9**2)), abs=0.01)
    assert share_failed(t < c) == pytest.approx(0.68, abs=0.01)
