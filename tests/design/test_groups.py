"""Random terms, absorbed factors and sampling weights, as the design sees them."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.design.helpers import build, build_arrays, round_trip


@pytest.fixture
def panel():
    rng, i = np.random.default_rng(0), np.arange(48)
    return pd.DataFrame(
        {
            "y": rng.poisson(3, 48),
            "x": rng.normal(size=48),
            "f": rng.choice(list("uvw"), 48),
            "a": np.array(list("dcba"))[i // 12],
            "b": i // 4 % 3 * 5,
            "g": 20 - i // 4,
            "my site": i % 2,
            "size": (i // 4) ** 2.0,
        },
        index=100 + i,
    )


def labels(sample, name, codes=None):
    return sample.design.groupings[name].levels[(codes or sample.codes)[name]].tolist()


ONE = ["Intercept"]


@pytest.mark.parametrize(
    ("right", "fixed", "terms"),
    [
        ("(1 | g)", ONE, [("g", ONE)]),
        ("(1 | g) + x - 1", ["x"], [("g", ONE)]),
        ("0 + (1|g) + x", ["x"], [("g", ONE)]),
        ("x + (1 + x | g)", [*ONE, "x"], [("g", [*ONE, "x"])]),
        ("(x | g)", ONE, [("g", [*ONE, "x"])]),
        ("(0 + x | g)", ONE, [("g", ["x"])]),
        ("(x - 1 | C(g))", ONE, [("g", ["x"])]),
        ("(x || g)", ONE, [("g", ONE), ("g", ["x"])]),
        ("(f || g)", ONE, [("g", ONE), ("g", ["f[T.v]"]), ("g", ["f[T.w]"])]),
        ("(0 + f | a)", ONE, [("a", ["f[u]", "f[v]", "f[w]"])]),
        ("(1 | a/b)", ONE, [("a", ONE), ("a:b", ONE)]),
        ("(1 | a:b)", ONE, [("a:b", ONE)]),
        ('((1 | a) + (1 | Q("my site")))', ONE, [("a", ONE), ("my site", ONE)]),
        ("I((x > 0) | (b > 0))", [*ONE, "I((x > 0) | (b > 0))[T.True]"], []),
    ],
)
def test_lme4_syntax(panel, right, fixed, terms):
    design = build(f"y ~ {right}", panel).design
    assert design.columns["p"] == fixed
    assert [(term.group, term.columns) for term in design.grouped_terms] == terms


@pytest.mark.parametrize("effects", ["x", "f * x", "C(f, Sum):bs(x, 3)", "0 + f"])
@pytest.mark.parametrize("bar", ["|", "||"])
def test_random_designs_are_patsys(panel, effects, bar):
    sample = round_trip(build(f"y ~ ({effects} {bar} a)", panel))
    expected, terms = patsy.dmatrix(effects, panel), sample.design.grouped_terms
    assert [c for term in terms for c in term.columns] == expected.design_info.column_names
    for source in (sample, sample.design.code(panel), sample.fitted_rows()):
        assert_allclose(np.hstack([source.matrices[t.key] for t in terms]), expected, atol=1e-13)
        assert labels(sample, "a", source.codes) == panel.a.tolist()


def test_labels_and_variables(panel):
    design = build("y ~ (x | g)", panel, {"alpha": "~ (1 | a:b)"}).design
    assert design.all_labels == [
        "Intercept",
        "alpha_Intercept",
        "log_sd(Intercept | g)",
        "log_sd(x | g)",
        "atanh_corr(Intercept, x | g)",
        "log_sd(alpha_Intercept | a:b)",
    ]
    assert list(design.variables) == ["x"]
    assert design.groupings["g"].levels.tolist() == list(range(9, 21))
    assert design.groupings["a:b"].levels[:4].tolist() == ["a:0", "a:5", "a:10", "b:0"]
    assert design.groupings["a:b"].variables == ("a", "b")


def test_a_colon_in_a_label_joins_no_groups(panel):
    first = panel.index % 2 == 0
    data = panel.assign(a=np.where(first, "u:v", "u"), b=np.where(first, "w", "v:w"))
    assert build("y ~ (1 | a:b)", data).design.groupings["a:b"].levels.nunique() == 2


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x | g", "absorb=.*zero= and formulas="),
        ("(x) | (g)", "absorb="),
        ("x:(1 | g)", "must be added"),
        ("x - (1 | g)", "must be added"),
        ("(0 | g)", "no effect"),
        ("(x | 1)", "no grouping"),
        ("(1 | nowhere)", "not a column"),
        ("(1 | I(0 * g))", "only one level"),
        ("(1 | g) + (1 | g)", "Intercept is repeated"),
        ("(1 | g) + (x | g)", "Intercept is repeated"),
        ("(1 | g) + (0 + f | g)", "Intercept is repeated"),
        ("(1 | g) + (1 | a:b)", "same groups"),
        ("(size | g)", "size is constant within every level of 'g'"),
        ("(x + I(2 * x + 1) | g)", "combination"),
    ],
)
def test_refusals(panel, right, message):
    with pytest.raises(ValueError, match=message):
        build(f"y ~ {right}", panel)


def test_a_slope_far_from_its_origin_is_no_intercept(panel):
    sample = build("y ~ (t || g)", panel.assign(t=1.7e9 + panel.x))
    assert len(sample.design.grouped_terms) == 2


def test_a_missing_label_drops_its_row(panel):
    data = panel.assign(g=panel.g.where(panel.index >= 105), x=panel.x.where(panel.index != 104))
    sample = build("y ~ x + (1 | g)", data)
    assert labels(sample, "g") == panel.g[5:].tolist()
    assert len(sample.design.groupings["g"].levels) == 11
    assert round_trip(sample).dropped.sentences() == [
        "5 rows were dropped for missing values in g (5), x (1)."
    ]
    with pytest.raises(ValueError, match="'g' is missing"):
        build("y ~ (1 | g)", data, missing="raise")


@pytest.mark.parametrize("ids", [[9, 99, None], [9.0, 9.5, np.nan], ["9", "99", None]])
def test_new_labels_of_any_type(panel, ids):
    design = build("y ~ (1 | g)", panel).design
    rows = design.code(pd.DataFrame({"g": ids}))
    assert (rows.codes["g"].tolist(), rows.valid.tolist()) == ([0, -1], [True, True, False])
    assert design.code({"z": [1, 2]}, needs_groups=False).codes["g"].tolist() == [-1, -1]


@pytest.mark.parametrize("right", ["f + x", "0 + f + x"])
def test_absorbed_effects_replace_the_intercept(panel, right):
    sample = build(f"y ~ {right}", panel, absorb=["g", "a:my site", panel.b, "g"])
    design = round_trip(sample).design
    assert design.all_labels == ["f[T.v]", "f[T.w]", "x", "alpha_Intercept"]
    assert [term.group for term in design.grouped_terms] == ["g", "a:my site", "b"]
    assert_array_equal(design.code(panel).matrices["p"], patsy.dmatrix("f + x", panel)[:, 1:])
    with pytest.raises(ValueError, match="'g' has the unknown level 21 in rows 100"):
        design.code(panel.assign(g=panel.g + 1))


def test_absorbed_arrays_are_not_taken_for_the_column_of_their_name(panel):
    sample = build("y ~ 1", panel, absorb=[panel.g // 2, panel.a.to_numpy()])
    assert sample.matrices["p"].shape == (48, 0)
    with pytest.raises(ValueError, match="need groups="):
        sample.design.code(panel)
    rows = sample.design.code(panel, groups={"g": panel.g // 2, "absorb": "c"})
    assert labels(sample, "g", rows.codes) == (panel.g // 2).tolist()
    assert set(labels(sample, "absorb", rows.codes)) == {"c"}


@pytest.mark.parametrize(
    ("absorb", "message"),
    [
        ("a^b", "'a:b'"),
        ("gg", "Did you mean 'g'"),
        ("g[x]", "Slopes"),
        (list("uv") * 9, "has 18 rows"),
        (3, "column name"),
    ],
)
def test_bad_absorb(panel, absorb, message):
    with pytest.raises(ValueError, match=message):
        build("y ~ x", panel, absorb=absorb)


def test_a_level_of_the_index_is_no_column(panel):
    for formula, absorb in (("y ~ (1 | g)", None), ("y ~ x", "g")):
        with pytest.raises(ValueError, match="reset_index"):
            build(formula, panel.set_index("g"), absorb=absorb)


def test_only_a_constant_is_left_out_of_new_rows(panel):
    design = build_arrays(panel.y, np.c_[np.ones(48), panel.x], absorb=panel.b).design
    for new, x in (([1, 0.5], [0.5]), (pd.Series([1, 0.5]), [0.5]), ([0.2, 0.5], [0.2, 0.5])):
        assert design.code(new, groups=5).matrices["p"][:, 0].tolist() == x
    with pytest.raises(ValueError, match="has 2 columns"):
        design.code([[1, 2], [3, 4]], groups=5)


def test_array_models(panel):
    exog = np.c_[panel.x, np.ones(48), panel.x**2]
    sample = round_trip(build_arrays(panel.y, exog, groups=panel.a.tolist(), absorb=panel.b))
    design = sample.design
    assert design.all_labels == ["x1", "x2", "alpha_Intercept", "log_sd(Intercept | groups)"]
    for new in (exog[:2], exog[:2, [0, 2]], pd.DataFrame(exog[:2])):
        rows = design.code(new, groups={"groups": ["a", "z"], "b": 5})
        assert_array_equal(rows.matrices["p"], exog[:2, [0, 2]])
        assert (rows.codes["groups"].tolist(), rows.codes["b"].tolist()) == ([0, -1], [1, 1])
    bare = build_arrays(panel.y, absorb=panel.b).design
    assert bare.code(None, groups=[0, 5, 5]).matrices["p"].shape == (3, 0)


def test_without(panel):
    sample = round_trip(build("y ~ x + (x | a)", panel, absorb="g", exposure=panel.g))
    left, rest = sample.without(panel.g.to_numpy() == 15, "only zeros"), panel[panel.g != 15]
    assert labels(left, "g") == rest.g.tolist() == left.exposure.tolist()
    assert len(left.design.groupings["g"].levels) == 11
    assert_array_equal(left.align("x", "x"), rest.x)
    assert_array_equal(left.matrices[left.design.grouped_terms[0].key][:, 1], rest.x)
    assert left.dropped.sentences() == ["4 rows were dropped for only zeros."]
    assert round_trip(left).dropped.levels == 1


@pytest.mark.parametrize("option", ["freq_weights", "prob_weights"])
def test_a_group_without_weight_is_no_level(panel, option):
    sample = build("y ~ (1 | g)", panel, **{option: 1.0 * (panel.index > 104)})
    assert labels(sample, "g") == panel.g[4:].tolist()
    assert sample.dropped.total == 4


def test_a_survey_keeps_all_rows(panel):
    sample = round_trip(build("y ~ x", panel, subset=panel.b > 0, prob_weights="g"))
    assert sample.weights is None
    assert sample.design.has_sampling_weights
    assert_array_equal(sample.sampling_weights, panel.g[panel.b > 0])
    assert_array_equal(sample.align_all("a", "strata"), panel.a)
    plain = round_trip(build("y ~ x", panel, subset=panel.b > 0))
    assert_array_equal(plain.align_all(panel.a[::-1], "strata"), panel.a)
    with pytest.raises(ValueError, match="Pass the column 'a' itself"):
        plain.align_all("a", "strata")
    with pytest.raises(ValueError, match=r"prob_weights .* is invalid"):
        build("y ~ x", panel, prob_weights="x")


def test_any_number_of_clusters(panel):
    codes = build("y ~ (1 | a:f)", panel).clusters(["a", "g", panel.b, "a:f"])
    assert [c.max() + 1 for c in codes] == [4, 12, 3, panel.groupby(["a", "f"]).ngroups]


def test_a_sample_serves_another_family(panel):
    sample = build("y ~ (x | g)", panel, {"alpha": "~ (1 | a)"}).for_parameters("q", ["b", "alpha"])
    assert [term.parameter for term in sample.design.grouped_terms] == ["q", "alpha"]
    assert sample.design.variables["x"].parameters == ("q",)
    assert list(sample.design.code(panel).matrices) == list(sample.matrices)
