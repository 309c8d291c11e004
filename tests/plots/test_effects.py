import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import dlreg
from dlreg import plots
from tests.inference.checked_fits import expanded, fitted, frame
from tests.plots.reading import band, line, numbers


def test_effects_agree_with_statsmodels():
    data = frame().reset_index(drop=True)
    result = dlreg.Poisson.from_formula("y ~ x + g", data, exposure="t").fit()
    peer = smf.poisson("y ~ x + g", data, exposure=data.t).fit(disp=0)
    middle = data[["x", "t"]].quantile(0.5, interpolation="lower")

    def expected(rows, exposure):
        found = peer.get_prediction(pd.DataFrame(rows), which="linear")
        return exposure * np.exp([found.predicted, *found.conf_int(alpha=0.1).T])

    figure = plots.effect(result, "x", alpha=0.1)
    x, y = line(figure, "Estimate")
    assert (x[0], x[-1]) == (data.x.min(), data.x.max())
    rows = {"x": x, "g": data.g.mode()[0]}
    assert_allclose([y, *band(figure, x)], expected(rows, middle.t), rtol=1e-5)

    figure = plots.effect(result, "g", at={"x": 1.0}, exposure=3, alpha=0.1)
    ends = np.array(figure.axes[0].collections[0].get_segments())[..., 1].T
    rows = {"x": 1.0, "g": list("abc")}
    assert_allclose([line(figure, "Estimate")[1], *ends], expected(rows, 3), rtol=1e-5)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == list("abc")


def test_a_quantile_of_the_untruncated_population():
    result = fitted("late entry")
    intercept, slope, log_power = result.params
    x, y = line(plots.effect(result, "x", "latent-quantile", q=0.1), "Estimate")
    assert_allclose(y, np.exp(intercept + slope * x) * (-np.log(0.9)) ** np.exp(-log_power))
    assert_allclose(line(plots.effect(result, "x", "quantile", q=0.1), "Estimate")[1], y // 1)


def test_a_column_of_an_array_model():
    result = fitted("arrays")
    a, b, c, d = result.params
    x, y = line(plots.effect(result, "x1", "latent-quantile", q=0.5), "Estimate")
    assert_allclose(y, np.exp(a + b * x) * np.log(2) ** np.exp(-c - d * x))


def test_columns_that_share_only_a_name_move_apart():
    data = frame()
    designs = [pd.DataFrame({"const": 1.0, "z": data[name].to_numpy()}) for name in "xt"]
    result = dlreg.DW(data.y.to_numpy(), designs[0], exog_params={"alpha": designs[1]}).fit()
    (a, b, c, d), held = result.params, data.x.quantile(0.5, interpolation="lower")
    t, y = line(plots.effect(result, "alpha_z", "latent-quantile", q=0.5), "Estimate")
    assert_allclose(y, np.exp(a + b * held) * np.log(2) ** np.exp(-c - d * t))


def test_weights_equal_the_expanded_data():
    assert_allclose(*(numbers(plots.effect(r, "x")) for r in (fitted("weights"), expanded())), 1e-6)


def test_any_quantity_by_a_second_variable():
    result = fitted("covariates")
    figure = plots.effect(result, "x", "reliability", y_values=[2, 6], by="g", values=[-1, 1])
    assert figure.axes[0].get_ylabel() == "P(y ≥ k)"
    for level in "abc":
        expected = result.predict({"x": [-1, 1], "g": [level] * 2}, "reliability", y_values=[2, 6])
        for y in (2, 6):
            assert_allclose(line(figure, f"g = {level}, k = {y}")[1], expected[y])
    figure = plots.effect(result, "g", "restricted-mean", y_values=5, by={"x": [0.5, 2]})
    expected = result.predict({"x": [2] * 3, "g": list("abc")}, "restricted-mean", y_values=5)
    assert_allclose(line(figure, "x = 2")[1], expected[5])
    middle = frame().x.quantile(0.5, interpolation="lower")
    assert line(plots.effect(result, "g", by="x"), f"x = {middle:.4g}").shape == (2, 3)
    with pytest.raises(ValueError, match="needs y_values"):
        plots.effect(result, "x", "hazard")
    with pytest.raises(ValueError, match="on the axis"):
        plots.effect(result, "x", by="x")


def test_profile_likelihood():
    data = frame()
    result = dlreg.Poisson.from_formula("y ~ x", data).fit()
    figure = plots.profile_likelihood(result, "x")
    slopes, llf = line(figure, "Profile")
    means = np.exp(np.outer(slopes, data.x))
    means *= data.y.sum() / means.sum(axis=1, keepdims=True)
    constant = data.y.sum() + special.gammaln(data.y + 1).sum()
    assert_allclose(llf, np.log(means) @ data.y.to_numpy() - constant, atol=1e-6)
    cutoff = line(figure, "95% cutoff")[1, 0]
    assert cutoff == pytest.approx(result.llf - 1.959964**2 / 2)
    assert max(llf[[0, -1]]) < cutoff


def test_unknown_names():
    result = fitted("covariates")
    with pytest.raises(ValueError, match="Unknown variable 'z'"):
        plots.effect(result, "x", at={"z": 1})
    with pytest.raises(ValueError, match="Unknown variable 'x'"):
        plots.effect(fitted("plain"), "x")
    with pytest.raises(ValueError, match="alpha_Intercept"):
        plots.profile_likelihood(result, "alpha")


@pytest.mark.parametrize("dtype", [int, float, "Int64"])
def test_a_dummy_gets_two_points_and_no_line_between(dtype):
    data = pd.DataFrame({"y": [1, 3, 4, 8], "d": pd.array([0, 0, 1, 1], dtype=dtype)})
    figure = plots.effect(dlreg.Poisson.from_formula("y ~ d", data).fit(), "d")
    assert_allclose(line(figure, "Estimate"), [[0, 1], [2, 6]])
    assert figure.axes[0].lines[0].get_linestyle() == "None"
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["0", "1"]


@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
def test_a_level_without_failures_is_marked_and_not_drawn():
    data = pd.DataFrame({"y": [3, 8, 5, 12, 20, 20], "g": list("aaaabb")})
    result = dlreg.DW.from_formula("y ~ g", data, status=data.y < 20).fit()
    figure = plots.effect(result, "g")
    assert_allclose(line(figure, "Estimate")[1], [result.fittedvalues[0], np.nan])
    assert list(line(figure, "No estimate: separation")[0]) == [1]


def test_a_title_clears_the_legend():
    figure = plots.effect(dlreg.Poisson.from_formula("y ~ x", frame()).fit(), "x")
    title = figure.axes[0].set_title("A title as wide as the whole of the figure is")
    figure.canvas.draw()
    assert not title.get_window_extent().overlaps(figure.axes[0].get_legend().get_window_extent())
