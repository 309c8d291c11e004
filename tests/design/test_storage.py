import copy
import pickle
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.special
from joblib import wrap_non_picklable_objects
from numpy.testing import assert_array_equal

from dlreg._design import Design
from dlreg._models.storage import codec
from tests.design.helpers import build, build_arrays, round_trip


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 27, 2),
        pd.Index(list("aabbccddeeff"), name="unit"),
        pd.MultiIndex.from_product([["a", "b"], range(6)], names=["g", None]),
        pd.date_range("2020-01-01", periods=12, tz="Europe/Lisbon"),
        pd.period_range("2020-01", periods=12, freq="M"),
    ],
)
def test_a_sample_survives_as_plain_values(df, index):
    df = df.assign(
        junk=[object()] * 12,
        count=df.w.astype("Int64").where(df.w > 0),
        band=pd.cut(df.t, 2),
        day=pd.date_range("2020-01-01", periods=12).date,
    ).set_axis(index)
    sample = build(
        "y ~ bs(x, 4) + plant + band", df, subset=df.y > 0, exposure="t", status="status"
    )
    loaded = round_trip(sample)
    assert loaded.index.equals(sample.index)
    assert loaded.index.names == sample.index.names
    assert_array_equal(
        np.c_[loaded.y, loaded.upper, loaded.exposure],
        np.c_[sample.y, sample.upper, sample.exposure],
    )
    assert_array_equal(loaded.matrices["p"], sample.matrices["p"])
    assert_array_equal(
        loaded.design.code(loaded.frame, needs=()).matrices["p"], sample.matrices["p"]
    )
    for groups in ("firm", df.firm):
        assert_array_equal(loaded.clusters(groups), sample.clusters("firm"))
    assert set(df) - set(loaded.source_frame()) == {"junk"}
    assert loaded.source_frame()["count"].equals(sample.source_frame()["count"])


def test_an_array_sample_survives(df):
    loaded = round_trip(build_arrays(df.y, df[["x", "t"]], exposure=2))
    assert loaded.matrices["alpha"].strides[0] == 0
    assert_array_equal(loaded.design.code(df).exposure, np.full(12, 2))
    assert_array_equal(loaded.matrices["p"], df[["x", "t"]])


def test_a_design_holds_no_rows(df):
    formula = "y ~ center(np.log(x)) + bs(t, 4) + plant"
    small, large = (
        pickle.dumps(codec.encode(build(formula, d, exposure="t").design.to_state()))
        for d in (df, pd.concat([df] * 1000))
    )
    assert len(large) == len(small)


def test_functions_and_constants_are_stored(df):
    names = {
        "ln": np.log,
        "expit": scipy.special.expit,
        "special": scipy.special,
        "k": np.float32(2),
        "size": pd.Series({"a": 1.0, "b": 4.0}),
        "chosen": {"f1"},
        "coding": patsy.Sum(),
    }
    formula = "y ~ ln(x) + expit(t * k) + special.erf(x)"
    formula += " + plant.map(size) + firm.isin(chosen) + C(w, coding)"
    sample = build(formula, df, eval_env=names)
    assert_array_equal(round_trip(sample).design.code(df).matrices["p"], sample.matrices["p"])


def test_a_local_function_can_be_copied_but_not_stored(df):
    def half(x):
        return x / 2

    sample = copy.deepcopy(build("y ~ half(np.abs(x))", df))
    assert_array_equal(sample.design.code({"x": 4}).matrices["p"], [[1, 2]])
    with pytest.raises(ValueError, match="uses 'half'"):
        codec.encode(sample.to_state())


def test_a_function_that_has_gone_fails_only_when_called(df, monkeypatch):
    state = codec.encode(build("y ~ f(x)", df, eval_env={"f": np.sinc}).design.to_state())
    monkeypatch.delattr(np, "sinc")
    design = Design.from_state(codec.decode(state))
    assert design.labels("p") == ["Intercept", "f(x)"]
    with pytest.raises(ValueError, match=r"numpy\.sinc cannot be imported"):
        design.code(df)


@pytest.mark.parametrize("home", ["local", "__main__"])
def test_a_live_state_carries_the_formulas_own_functions(df, home, monkeypatch):
    def half(x):
        return x / 2

    if home == "__main__":
        half.__module__, half.__qualname__ = home, "half"
        monkeypatch.setattr(sys.modules[home], "half", half, raising=False)
    sample = build("y ~ center(half(x))", df)
    objects = []
    state = codec.encode(sample.to_state(), objects)
    sent = pickle.dumps(wrap_non_picklable_objects(objects, keep_wrapper=False))
    monkeypatch.undo()  # as in a worker, which has another __main__
    loaded = type(sample).from_state(codec.decode(state, pickle.loads(sent)))
    assert_array_equal(loaded.design.code(df).matrices["p"], sample.matrices["p"])
