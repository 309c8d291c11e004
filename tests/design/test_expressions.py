import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.design.helpers import base_matrix, build, table


def test_formulas_see_the_callers_names_and_numpy(df):
    def double(x):
        return 2 * x

    assert_array_equal(build("y ~ double(x)", df).matrices["p"][:, 1], 2 * df.x)
    assert_array_equal(build("y ~ np.exp(x)", df, eval_env=-1).matrices["p"][:, 1], np.exp(df.x))
    assert_array_equal(build("y ~ f(x)", df, eval_env={"f": double}).matrices["p"][:, 1], 2 * df.x)
    assert (lambda: build("y ~ double(x)", df, eval_env=1))().design.labels("p")[1] == "double(x)"
    with pytest.raises(ValueError, match="unknown function 'double'"):
        build("y ~ double(x)", df, eval_env=-1)


def test_columns_and_variables_do_not_hide_patsys_functions(df):
    data = df.assign(C=df.x, Treatment=df.plant)
    sample = build("y ~ I(C) + C(Treatment, Treatment)", data, eval_env={"C": 1, "I": 2})
    assert_array_equal(sample.matrices["p"], base_matrix(df))


@pytest.mark.parametrize("term", ["z", "series", "other.z", "other['z']", "matrix[:, 0]"])
def test_a_callers_array_is_a_column(df, term):
    z = np.arange(12.0)
    names = {
        "z": z,
        "series": pd.Series(z)[::-1],
        "other": pd.DataFrame({"z": z}),
        "matrix": np.c_[z, z],
    }
    df.loc[2, "y"] = np.nan
    sample = build(f"y ~ {term}", df, subset=df.index < 6, eval_env=names)
    z += 1
    assert_array_equal(sample.matrices["p"][:, 1], [0, 1, 3, 4, 5])
    assert_array_equal(sample.frame.iloc[:, 0], [0, 1, 3, 4, 5])
    with pytest.raises(ValueError, match="not a column"):
        sample.design.code(df)


def test_an_array_of_another_length_is_refused(df):
    with pytest.raises(ValueError, match="has 5 rows and the data has 12"):
        build("y ~ z", df, eval_env={"z": np.ones(5)})


def test_constants_are_remembered(df):
    names = {"knots": np.linspace(0.5, 2.5, 12), "k": 2}
    sample = build("y ~ bs(x, knots=knots) + I(x ** k)", df, eval_env=names)
    names["knots"] += 0.1
    names["k"] = 3
    assert list(sample.design.variables) == ["x"]
    assert_array_equal(sample.design.code(df).matrices["p"], sample.matrices["p"])


def test_a_function_cannot_write_to_the_data(df):
    def spoil(x):
        x += 1
        return x

    sample = build("y ~ spoil(x) + x", df)
    assert_array_equal(sample.matrices["p"][:, 1:], np.c_[table().x + 1, table().x])
    pd.testing.assert_frame_equal(df, table())


def test_a_lambda_keeps_its_own_names(df):
    sample = build("y ~ x.apply(lambda t: t * k)", df, eval_env={"k": 3})
    assert_array_equal(sample.matrices["p"][:, 1], 3 * df.x)
    assert list(sample.design.variables) == ["x"]


def test_a_column_may_be_named_by_a_number(df):
    assert_array_equal(build("y ~ Q(1)", df.rename(columns={"x": 1})).matrices["p"][:, 1], df.x)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + w | entry", "zero= and formulas="),
        ("y ~ w | 1", "zero= and formulas="),
        ("y ~ factor(w)", r"Write C\("),
        ("y ~ x + offset(t)", "offset= or exposure="),
        ("y ~ x + strata(plant)", "formulas="),
        ("y ~ x + cluster(firm)", "cov_type='cluster'"),
        ("Surv(y, status) ~ x", "status="),
    ],
)
def test_habits_from_r_are_refused_with_their_translation(df, formula, remedy):
    with pytest.raises(ValueError, match=remedy):
        build(formula, df)


def test_a_logical_or_works_inside_i(df):
    sample = build("y ~ I((w > 2) | (x > 2))", df)
    assert_array_equal(sample.matrices["p"][:, 1], (df.w > 2) | (df.x > 2))


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("poly(x, 2)", r"x \+ I\(x\*\*2\)"),
        ("choose(x, 2)", "comb"),
        ("var(x)", "ddof=1"),
        ("identity(x)", r"I\(x\)"),
        ("matrix(x)", "Define or import"),
        ("log(x)", "Write np.log"),
    ],
)
def test_an_r_function_is_sent_to_numpy_only_if_it_means_the_same(df, term, hint):
    with pytest.raises(ValueError, match=hint):
        build(f"y ~ {term}", df, eval_env=-1)
