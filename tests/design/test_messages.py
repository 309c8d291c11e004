"""A message names the real cause, and its advice does no harm."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import dlreg
from dlreg._exceptions import misspelt
from tests.design.helpers import build

NAMES = ["mean", "cdf", "hazard", "loglog", "HC1", "x1", "g[T.b]", "DW", "height", "income_f"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("Mean", "mean"), ("maen", "mean"), ("hazrd", "hazard"), ("log-log", "loglog"), ("DWW", "DW")],
)
def test_a_slip_of_typing_gets_a_suggestion(typed, meant):
    assert misspelt(typed, NAMES) == meant


@pytest.mark.parametrize(
    "typed",
    ["median", "pdf", "cumhazard", "cloglog", "HC3", "x11", "g[T.c]", "DGW", "weight", "income_m"],
)
def test_another_quantity_is_never_suggested(typed):
    assert misspelt(typed, NAMES) is None


@pytest.mark.parametrize("keyword", ["weights", "sample_weight", "var_weights", "pweights"])
def test_weights_are_of_two_kinds(df, keyword):
    with pytest.raises(TypeError, match=r"freq_weights if .* prob_weights for") as caught:
        dlreg.DW.from_formula("y ~ x", df, **{keyword: "w"})
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [("fe", "absorb="), ("re_formula", "(1 | g)"), ("censored", "0 for a censored"),
     ("entry", "truncation=t"), ("exog_infl", "zero='inflate'")],
)  # fmt: skip
def test_another_tools_keyword_is_translated(df, keyword, advice):
    with pytest.raises(TypeError) as caught:
        dlreg.DW.from_formula("y ~ x", df, **{keyword: "w"})
    assert advice in str(caught.value)
    with pytest.raises(TypeError, match="cov_type='cluster'"):
        dlreg.DW.from_formula("y ~ x", df).fit(cluster="plant")


@pytest.mark.parametrize(("right", "advice"), [(".", "Join their names"), ("i.plant", "Stata")])
def test_another_tools_formula_is_translated(df, right, advice):
    with pytest.raises(ValueError, match=advice):
        build(f"y ~ {right}", df)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["Köln", "KÖLN", "Bonn", "Bonn"] * 5, "'KÖLN', 'Köln', which look alike"),
        (np.r_[0:17, 0:3] / 7, "seems to be a quantity"),
    ],
)
def test_doubtful_labels_of_groups(labels, words):
    data = pd.DataFrame({"y": 1 + np.arange(20) % 7, "g": labels})
    for use in (
        lambda: dlreg.Poisson.from_formula("y ~ (1 | g)", data),
        lambda: dlreg.Poisson.from_formula("y ~ 1", data, absorb="g"),
        lambda: dlreg.Poisson(data.y, groups=data.g),
        lambda: dlreg.Poisson(data.y).fit(cov_type="cluster", cov_kwds={"groups": data.g}),
    ):
        with pytest.warns(UserWarning, match=words):
            use()


@pytest.mark.filterwarnings("error")
def test_quarters_as_fractions_are_ordinary_groups():
    data = pd.DataFrame({"y": 1 + np.arange(24) % 5, "g": 2000 + np.arange(24) % 8 / 4})
    assert dlreg.Poisson.from_formula("y ~ 1", data, absorb="g").fit().nobs == 24


@pytest.mark.parametrize(
    ("response", "advice"),
    [
        ("y / 10", "finer unit: multiply by 10,.*GLM"),
        ("np.sqrt(y)", "finer unit: multiply until.*GLM"),
        ("y * 0.1 * 3 / 0.3", "floating-point error"),
    ],
)
def test_fractions_are_not_rounded_away(df, response, advice):
    with pytest.raises(ValueError, match=advice):
        build(f"I({response}) ~ x", df)


@pytest.mark.parametrize("name", ["ph.ecog", "x.new", "np.score", "a.b.c", "per-head", "class"])
def test_a_name_that_python_cannot_read_gets_the_hint(df, name):
    with pytest.raises(ValueError, match=r"Q\("):
        build(f"y ~ {name}", df.assign(**{name: df.w}))


def test_a_covariate_called_intercept(df):
    with pytest.raises(ValueError, match="'Intercept' would share its label"):
        build("y ~ Intercept + x", df.assign(Intercept=df.t))
    assert build("y ~ 0 + Intercept", df.assign(Intercept=1)).design.labels("p") == ["Intercept"]


@pytest.mark.parametrize("refused_too", [True, False])
def test_a_number_with_one_value_label_is_noticed(df, refused_too):
    file = io.BytesIO()
    data = df[["y"]].assign(age=[99, *range(30, 41)])
    data.to_stata(file, write_index=False, value_labels={"age": {99: "refused"}})
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(UserWarning, match="value labels 'refused'"):
        build("y ~ age", data if refused_too else data[1:])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%d.%m.%y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m",
        "%j kg",
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_dates_and_measurements_as_text_are_noticed(df, form, dtype):
    df["day"] = pd.date_range("2020-01-01", periods=12, freq="31D").strftime(form).astype(dtype)
    with pytest.warns(UserWarning, match=r"enters as a factor with 12 levels.*C\(day\)"):
        build("y ~ day", df)
    build("y ~ C(day) + (1 | day)", df)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "levels", [["6 months", "12 months"], ["2020Q1", "2020Q2"], range(12), ["1-2", "3-4", "5-9"]]
)
def test_ordinary_factors_pass_quietly(df, levels):
    build("y ~ f", df.assign(f=pd.Categorical(np.resize(levels, 12))))


def test_a_long_formula():
    data = pd.DataFrame(np.random.default_rng(0).random((3, 1200))).add_prefix("x")
    sample = build("y ~ 0 + " + " + ".join(data) + " - x7", data.assign(y=1))
    assert np.array_equal(sample.matrices["p"], data.drop(columns="x7"))
    with pytest.raises(ValueError, match="too many operations"):
        build(f"y ~ I({' + '.join(data)})", data.assign(y=1))


def test_a_tensor_product_is_refused_before_it_is_built():
    data = pd.DataFrame(np.random.default_rng(0).random((1000, 3)), columns=list("abc"))
    tracemalloc.start()
    with pytest.raises(ValueError, match="27,000 columns"):
        build("y ~ te(cr(a, 30), cr(b, 30), cr(c, 30), constraints='center')", data.assign(y=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 27_000 * 8 / 20
