import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.design.helpers import build, round_trip


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    n = 60
    return pd.DataFrame(
        {
            "y": rng.poisson(3, n),
            "x": rng.random(n),
            "z": rng.normal(size=n),
            "g": rng.choice(list("abc"), n).astype(object),
            "h": rng.choice(list("uvwx"), n).astype(object),
            "v": rng.integers(1, 5, n),
            "b": rng.random(n) < 0.5,
            "odd name": rng.random(n),
            "o": pd.Categorical(
                rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], ordered=True
            ),
        }
    )


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "0 + g",
        "x + g + b",
        "g * h * x",
        "g:h",
        "0 + g:h + x:g",
        "x:z + z:g:h + o",
        "b:g - 1",
        "C(v) + C(g, Treatment('b')) * z",
        "C(g, Sum) * C(h, Helmert) + C(o, Poly):x",
        "C(h, Diff):g",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, [[1, 2], [3, 4], [0, 1]])",
        "C(v, Treatment(3))",
        "C(g, Treatment(1))",
        "C(v, Treatment(-1))",
        "bs(x, df=5):g",
        "bs(x, 3):cr(z, 3)",
        "cc(x, df=4) + cr(z, df=4, constraints='center')",
        "te(cr(x, 3), cr(z, 3), constraints='center')",
        "center(x) + standardize(z, ddof=1) + scale(x, rescale=False)",
        "bs(center(np.log(x)), 4)",
        "I(x > 0.5) + I(g == 'a') + I(o >= 'mid')",
        "Q('odd name') + np.log(Q('odd name'))",
        "I(v ** 2) + C(v * 2) + abs(z)",
        "pd.cut(x, [0, 0.5, 1])",
        "g.str.upper()",
        "g.map({'a': 1, 'b': 5, 'c': 2})",
        "np.column_stack([x, z])",
    ],
)
def test_labels_terms_and_values_are_those_of_patsy(data, right):
    expected = patsy.dmatrix(right, data)
    sample = build(f"y ~ {right}", data)
    assert sample.design.labels("p") == expected.design_info.column_names
    assert sample.design.terms("p") == dict(expected.design_info.term_name_slices)
    assert_allclose(sample.matrices["p"], expected, atol=1e-13)
    loaded = round_trip(sample.design)
    assert_allclose(loaded.code(data[7:9]).matrices["p"], expected[7:9], atol=1e-13)


def test_intercepts_take_no_memory_and_the_main_design_may_be_empty(df):
    sample = build("y ~ 0", df, offset="x")
    assert sample.matrices["p"].shape == (12, 0)
    assert sample.matrices["alpha"].strides[0] == 0
    assert_array_equal(sample.matrices["alpha"], np.ones((12, 1)))
    assert sample.design.all_labels == ["alpha_Intercept"]
    assert sample.design.code(df[:2]).matrices["p"].shape == (2, 0)


@pytest.mark.parametrize(
    "right", ["C(unit)", "name", "C(unit, Sum)", "C(a):C(b)", "bs(unit, df=6000)"]
)
def test_wide_terms_are_refused_before_memory_is_taken(right):
    unit = np.arange(6000)
    data = pd.DataFrame({"y": unit % 7, "unit": unit, "a": unit % 100, "b": unit // 100})
    data["name"] = [f"u{i}" for i in unit]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"expands to [56],\d+ columns.*5,000"):
            build(f"y ~ {right}", data)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_an_overflowing_interaction_is_refused(df):
    with pytest.raises(ValueError, match="x:t is infinite"):
        build("y ~ x:t", df.assign(x=1e200, t=1e200))
