"""Plots of fits with random effects, absorbed effects and sampling weights."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg import plots
from tests.inference.checked_fits import frame
from tests.plots.reading import line, numbers


@functools.cache
def batches():
    rng = np.random.default_rng(5)
    batch, x = np.arange(150) // 25, rng.normal(size=150)
    y = np.floor(5 * np.exp(0.4 * x + 0.7 * rng.normal(size=6)[batch]) * rng.weibull(2, 150))
    return pd.DataFrame({"y": y, "x": x, "batch": batch, "seen": np.minimum(y, 9), "failed": y < 9})


@functools.cache
def frailty():
    return dlreg.DW.from_formula("y ~ x + (1 | batch)", batches()).fit()


@pytest.mark.parametrize("random", ["predicted", "average", "zero"])
def test_fitted_curves_follow_the_predictions(random):
    result = frailty()
    y, survival = line(plots.survival(result, random=random), "DW")
    expected = result.predict(which="reliability", y_values=y, random=random).mean()
    assert_allclose(survival, expected, rtol=1e-6)
    y, cdf = line(plots.frequencies(result, "cdf", random=random), "DW")
    assert_allclose(cdf, result.predict(which="cdf", y_values=y, random=random).mean(), rtol=1e-6)


def test_the_effect_is_for_the_population_unless_a_group_is_named():
    result = frailty()
    x, y = line(plots.effect(result, "x", values=[0, 1]), "Average over groups")
    assert_allclose(y, result.predict({"x": x}, random="average"))
    x, y = line(plots.effect(result, "x", values=[0, 1], at={"batch": 2}), "batch = 2")
    assert_allclose(y, result.predict({"x": x, "batch": [2, 2]}))


def test_absorbed_effects_draw_what_dummies_do():
    absorbed = dlreg.DW.from_formula("seen ~ x", batches(), status="failed", absorb="batch").fit()
    dummies = dlreg.DW.from_formula("seen ~ x + C(batch)", batches(), status="failed").fit()
    for plot in (
        lambda r: plots.diagnostics(r, rng=0),
        lambda r: plots.effect(r, "x", at={"batch": 2}),
    ):
        assert_allclose(numbers(plot(absorbed)), numbers(plot(dummies)), rtol=1e-4, atol=1e-5)


def test_sampling_weights_count_and_leave_out_the_bands():
    data = frame()
    result = dlreg.DW.from_formula("y ~ x", data, prob_weights="t").fit()
    figure = plots.survival(result)
    y, survival = line(figure, "Observed")
    assert_allclose(survival, (data.y.to_numpy() >= y[:, None]) @ data.t / data.t.sum())
    assert not figure.axes[0].collections
    assert not plots.qq(result).axes[0].collections


def test_episodes_draw_what_whole_lives_do():
    data = frame().reset_index(drop=True).rename_axis("unit").reset_index()
    whole = dlreg.DW.from_formula("seen ~ x", data, status="status").fit()
    is_long = data.seen > 3
    early = data[is_long].assign(seen=3, status=False, start=-1)
    episodes = pd.concat([early, data.assign(start=np.where(is_long, 2, -1))], ignore_index=True)
    options = {"status": "status", "truncation": "start", "subject": "unit"}
    split = dlreg.DW.from_formula("seen ~ x", episodes, **options).fit()
    for plot in (lambda r: plots.diagnostics(r, rng=0), plots.probability):
        assert_allclose(numbers(plot(split)), numbers(plot(whole)), rtol=1e-4, atol=1e-5)


def test_a_cured_share_levels_the_curves():
    data = frame().assign(never=lambda d: np.arange(120) % 3 == 0)
    data = data.assign(y=np.where(data.never, 40, data.y))
    result = dlreg.DW.from_formula("y ~ x", data, status=~data.never, cure=True).fit()
    assert np.isfinite(numbers(plots.diagnostics(result, rng=0))).all()
    assert line(plots.probability(result), "Cure DW")[1, -1] == pytest.approx(2 / 3, abs=0.005)
    assert result.gof(nrep=4, rng=0).table.observed.iloc[-1] >= 40
    with pytest.warns(UserWarning, match="not all units fail"):
        figure = plots.life_stress(result, "x", [0.5, 0.9])
    assert np.isfinite(line(figure, "50% failed")).all()
    assert np.isnan(line(figure, "90% failed")[1]).all()
    with pytest.warns(UserWarning, match="cure"), pytest.raises(ValueError, match="is infinite"):
        plots.effect(result, "x")
