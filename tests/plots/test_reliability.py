"""Probability paper and the life-stress plot."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg import plots
from tests.inference.checked_fits import fitted, frame
from tests.plots.reading import band, line


@functools.cache
def accelerated():
    rng, temp = np.random.default_rng(1), np.repeat([60, 90, 120], 12)
    y = np.floor(np.exp(-10 + 0.5 * 11605 / (temp + 273.15)) * rng.weibull(2, 36))
    data = pd.DataFrame({"y": np.minimum(y, 1500), "failed": y < 1500, "temp": temp})
    return dlreg.DW.from_formula("y ~ I(11605 / (temp + 273.15))", data, status="failed").fit()


def is_straight(figure, label):
    ax = figure.axes[0]
    x, y = ax.transData.transform(line(figure, label).T).T
    slopes = (np.diff(y) / np.diff(x))[y[1:] < ax.bbox.y1]
    return np.ptp(slopes) < 1e-4 * np.abs(slopes).max()


def test_points_lines_and_bands_by_stress():
    result = accelerated()
    figure = plots.probability(result, "temp", at={"temp": 40}, alpha=0.1)
    y = np.sort(result.model.endog[12:24])
    assert_allclose(line(figure, "_Observed: temp = 90"), [y + 1, (np.arange(1, 13) - 0.3) / 12.4])
    for temp in (40, 60):
        t, failed = line(figure, f"temp = {temp}")
        expected = result.get_prediction({"temp": [temp]}, "cdf", y_values=t - 1)
        assert_allclose(failed, expected.predicted)
    assert_allclose(band(figure, t), expected.conf_int(0.1).T)
    life = result.predict({"temp": [40]}, "latent-quantile", q=0.1).item()
    assert figure.axes[0].get_xlim()[1] > life


@pytest.mark.parametrize(
    ("family", "scale", "other"),
    [
        ("DW", "weibull", "frechet"),
        ("DLogNormal", "log-normal", "loglogistic"),
        ("DLogLogistic", "loglogistic", "weibull"),
        ("DIW", "frechet", "lognormal"),
    ],
)
def test_each_family_is_straight_on_its_own_paper(family, scale, other):
    result = getattr(dlreg, family).from_formula("seen ~ 1", frame(), status="status").fit()
    assert is_straight(plots.probability(result, scale=scale), family)
    assert not is_straight(plots.probability(result, scale=other), family)


def test_one_inspection_each_gives_the_isotonic_shares():
    # Of 10 units inspected at each of 2, 4, 6 and 9, these have failed: 1, 5, 3 and 8.
    times, failed = np.array([2, 4, 6, 9]), np.array([1, 5, 3, 8])
    options = {
        "endog_upper": [*(times - 1), *[np.inf] * 4],
        "freq_weights": [*failed, *(10 - failed)],
    }
    figure = plots.probability(dlreg.DW([0, 0, 0, 0, *times], **options).fit())
    assert_allclose(line(figure, "Turnbull"), [[2, 4, 9], [0.1, 0.4, 0.8]], rtol=1e-6)


@pytest.mark.parametrize("side", ["truncation", "truncation_upper"])
def test_truncated_points_lie_on_the_line_of_the_population(side):
    rng = np.random.default_rng(0)
    y, bound = np.floor(20 * rng.weibull(2, 20_000)), rng.choice([8, 16, 24], 20_000)
    is_seen = y > bound if side == "truncation" else y <= bound
    figure = plots.probability(dlreg.DW(y[is_seen], **{side: bound[is_seen]}).fit())
    t, failed = figure.axes[0].lines[0].get_xydata().T
    assert_allclose(failed, -np.expm1(-((t / 20) ** 2)), atol=0.02)
    assert is_straight(figure, "DW")


def test_a_changing_mix_gets_the_band_of_the_points():
    figure = plots.probability(fitted("late entry"))
    assert "95% band of the points" in figure.axes[0].get_legend_handles_labels()[1]
    t, failed = line(figure, "DW")
    y, survival = line(plots.survival(fitted("late entry")), "DW")
    assert_allclose(failed, 1 - survival[np.searchsorted(y, t)])


def test_life_against_stress():
    result = accelerated()
    figure = plots.life_stress(result, "temp", [0.1, 0.5], scale="arrhenius", use=40)
    x, life = line(figure, "10% failed")
    expected = result.get_prediction({"temp": x}, "latent-quantile", q=0.1)
    assert (x[0], x[-1]) == (40, 120)
    assert_allclose([life, *band(figure, x)], [expected.predicted, *expected.conf_int().T])
    assert is_straight(figure, "50% failed")
    assert not is_straight(plots.life_stress(result, "temp"), "50% failed")
    y = result.model.endog
    assert set(line(figure, "Failed")[1]) == set(y[y < 1500] + 0.5)
    assert_allclose(line(figure, "Still running").ravel(), [60, 1500])
    assert [text.get_text() for text in figure.axes[0].texts] == [str(np.sum(y == 1500))]


def test_refusals():
    with pytest.raises(ValueError, match="weibull, lognormal"):
        plots.probability(accelerated(), scale="gamma")
    with pytest.raises(ValueError, match="must be a number"):
        plots.life_stress(fitted("covariates"), "g")
    with pytest.raises(ValueError, match="above 0"):
        plots.life_stress(fitted("covariates"), "x", scale="log")
