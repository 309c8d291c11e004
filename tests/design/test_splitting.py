import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from dlreg import split_episodes


def spells():
    rows = {"id": ["a", "b", "c"], "y": [5, 5, 12], "failed": [1, 0, 1], "entry": [-1, -1, 6]}
    return pd.DataFrame(rows, index=[7, 7, 2])


def split(at, data=None):
    data = spells() if data is None else data
    return split_episodes(data, "y", at, status="failed", truncation="entry", subject="id")


def lines(episodes, *more):
    return episodes[["id", "start", "y", "failed", *more]].to_numpy().tolist()


def test_a_failure_at_a_start_belongs_to_the_new_episode():
    data = spells()
    episodes = split([10, 5, 0], data)
    assert lines(episodes, "entry", "episode") == [
        ["a", 0, 5, 0, -1, 1],
        ["a", 5, 5, 1, 4, 2],
        ["b", 0, 5, 0, -1, 1],
        ["c", 7, 10, 0, 6, 2],
        ["c", 10, 12, 1, 9, 3],
    ]
    assert_frame_equal(data, spells())


def test_two_splits_are_one():
    twice, once = split([3], split([9])), split([3, 9])
    assert_frame_equal(twice.drop(columns="episode"), once.drop(columns="episode"))


def test_each_row_may_have_its_own_start():
    episodes = split("repair", spells().assign(repair=[2, np.nan, 3]))
    assert lines(episodes, "episode") == [
        ["a", 0, 2, 0, 0],
        ["a", 2, 5, 1, 1],
        ["b", 0, 5, 0, 0],
        ["c", 7, 12, 1, 1],
    ]


def test_a_history_and_a_schedule_set_the_covariates():
    history = pd.DataFrame(
        {"id": ["c", "z", "a", "c"], "start": [9, 1, 4, 2], "dose": [3, 9, 1, 2]}
    )
    assert split(history, spells().assign(dose=0)).dose.tolist() == [0, 1, 0, 2, 3]
    schedule = {"start": [0, 8], "volts": ["low", "high"]}
    assert split(schedule).volts.tolist() == ["low", "low", "low", "high"]


def test_an_interval_is_split_only_before_it():
    inspected = {"low": [4, 4], "high": [7, np.inf]}
    episodes = split_episodes(inspected, "low", [4, 8], endog_upper="high")
    assert episodes[["start", "low", "high"]].to_numpy().tolist() == [
        [0, 4, np.inf],
        [4, 4, 7],
        [0, 4, np.inf],
    ]
    with pytest.raises(ValueError, match=r"inside the interval .* row 0"):
        split_episodes(inspected, "low", [7], endog_upper="high")


@pytest.mark.parametrize(
    ("at", "changes", "message"),
    [
        ([2.5], {}, "whole numbers"),
        ([np.nan], {}, "whole numbers"),
        ([2], {"start": 1}, "'start', which data already has"),
        ([2], {"y": [1, np.nan, 9]}, "is missing"),
        ([2], {"failed": 2}, "subtract 1"),
        ({"start": [3], "volts": [1]}, {}, "no 'volts' for the beginning"),
        ({"start": [0, 0], "volts": [1, 2]}, {}, "several lines"),
        ({"start": [0], "id": [1]}, {}, "No subject of at"),
        ({"start": [0], "y": [1]}, {}, "describes the episodes"),
    ],
)
def test_bad_input_is_refused(at, changes, message):
    with pytest.raises(ValueError, match=message):
        split(at, spells().assign(**changes))


@pytest.mark.parametrize("dtype", [None, "category"])
@pytest.mark.parametrize(
    ("labels", "censored"),
    [(["wear", "none", "shock"], "none"), ([1, 0, 2], 0), ([1, 3, 2], "none")],
)
def test_only_the_last_episode_keeps_the_cause(labels, censored, dtype):
    data = pd.DataFrame({"y": [5, 5, 12], "mode": pd.Series(labels, dtype=dtype)})
    episodes = split_episodes(data, "y", [3], cause="mode", censored=censored)
    assert episodes["mode"].tolist() == [x for label in labels for x in (censored, label)]
    assert "status" not in episodes and data["mode"].tolist() == labels


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cause": "mode", "status": "failed"}, "leave out status"),
        ({"cause": "mode", "censored": None}, "needs a label"),
        ({"cause": "mode"}, "cause is missing in row 2"),
        ({"censored": "alive"}, "name that in cause="),
    ],
)
def test_bad_causes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        split_episodes(spells().assign(mode=["a", "none", None]), "y", [3], **options)


def test_a_history_is_not_taken_for_a_schedule():
    history = {"id": ["a", "c"], "start": [3, 8], "dose": [1, 1]}
    data, layout = spells().assign(dose=0), {"status": "failed", "truncation": "entry"}
    for rows in (data, split([2], data)):
        with pytest.raises(ValueError, match="pass subject='id'"):
            split_episodes(rows, "y", history, **layout)
    schedule = {"start": [4], "dose": [1]}
    episodes = split_episodes(data.assign(dose=[0, 0, 1]), "y", schedule, **layout)
    assert episodes.dose.tolist() == [0, 1, 0, 1, 1]
