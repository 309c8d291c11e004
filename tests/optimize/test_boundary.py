"""What a fit says of a limit or a ridge, and what it leaves without errors there."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import dlreg
from dlreg.families import Baseline, Discretized, Positive
from tests.optimize.test_search import fit_at_limit, quiet_fit

ONE_INSPECTION = pd.DataFrame(
    {
        "y": [0, 1000] * 3,
        "u": [999, np.inf] * 3,
        "w": [3, 47, 12, 38, 30, 20],
        "x": [0, 0, 1, 1, 2, 2],
    }
)


@pytest.mark.parametrize("family", [dlreg.DW, dlreg.DG, dlreg.DIW, dlreg.NB, dlreg.DAPTWE])
def test_one_inspection_leaves_a_life_without_an_interval(family):
    options = {"endog_upper": "u", "freq_weights": "w"}
    result = fit_at_limit(family.from_formula("y ~ 1", ONE_INSPECTION, **options))
    assert result.llf == pytest.approx(45 * np.log(0.3) + 105 * np.log(0.7), abs=1e-4)
    assert np.isnan(result.get_prediction(None, "quantile", q=0.1).se).all()


def test_one_inspection_leaves_margins_without_errors():
    model = dlreg.DW.from_formula("y ~ x", ONE_INSPECTION, endog_upper="u", freq_weights="w")
    result = fit_at_limit(model)
    assert "Predictions change along that ridge" in result.boundary
    assert np.isnan(result.get_margeff().margeff_se).all()


@pytest.mark.parametrize("mean", [3e4, 1e8])
def test_a_hurdle_beside_huge_counts_is_no_limit(mean):
    y = np.r_[np.zeros(30), np.random.default_rng(0).poisson(mean, 70)]
    result = dlreg.Poisson(y, zero="hurdle").fit()
    assert result.boundary is None
    assert result.bse["hurdle_Intercept"] == pytest.approx(np.sqrt(1 / 70 + 1 / 30))


@pytest.mark.parametrize("scale", [1e2, 1e5, 1e8])
def test_the_edge_of_a_joint_range_is_seen_at_any_scale(scale):
    x = np.repeat([0, 0.5, 1.0], 20)
    y = np.floor(scale * np.exp(-1.2 * x) * np.random.default_rng(1).weibull(2.2, 60))
    result = fit_at_limit(dlreg.DL.from_formula("y ~ x", pd.DataFrame({"y": y, "x": x})))
    assert "joint range" in result.boundary and result.bse.isna().all()
    with pytest.raises(ValueError, match="beyond the covariates that this DL fit can describe"):
        result.predict({"x": [-0.1]}, "quantile", q=0.1)


def test_slopes_that_act_on_the_extra_zeros_of_a_limit_keep_their_errors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    is_zero = rng.exponential(size=600) < np.exp(-0.5 - x)
    data = pd.DataFrame({"y": np.floor(6 * rng.weibull(2, 600)) * ~is_zero, "x": x})
    result = fit_at_limit(dlreg.DAW.from_formula("y ~ x", data))
    options = {"formulas": {"inflate": "~ x"}, "links": {"inflate": "cloglog"}}
    limit = dlreg.DW.from_formula("y ~ 1", data, zero="inflate", **options).fit()
    assert "a formula for 'inflate'" in result.boundary and "separation" not in result.boundary
    assert result.llf == pytest.approx(limit.llf, abs=1e-4)
    own, same = ["x", "alpha2_Intercept"], ["inflate_x", "alpha_Intercept"]
    assert_allclose(result.bse[own], limit.bse[same], rtol=1e-3)


DRAWS = {
    "peaked": lambda rng, n: rng.gamma(6, 1 / 6, n),
    "weibull": lambda rng, n: rng.weibull(0.9, n),
    "pareto": lambda rng, n: 0.5 + rng.pareto(3, n),
}


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("TG", "peaked"),
        ("DWE", "peaked"),
        ("DWE", "weibull"),
        ("DMW2", "pareto"),
        ("EDW", "pareto"),
    ],
)
def test_the_family_advised_at_a_limit_has_its_likelihood(name, draw):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = pd.DataFrame({"y": np.floor(12 * np.exp(0.3 * x) * DRAWS[draw](rng, 200)), "x": x})
    result = fit_at_limit(getattr(dlreg, name).from_formula("y ~ x", data))
    other, held, value = re.search(
        r"Fit (\w+)(?: with fixed=\{'(\w+)': (\d)\})? instead", result.boundary
    ).groups()
    fixed = {held: int(value)} if held else None
    advised = quiet_fit(getattr(dlreg, other).from_formula("y ~ x", data, fixed=fixed))
    assert advised.llf == pytest.approx(result.llf, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_on_the_edge_of_a_joint_range_is_reached(seed):
    rng = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(400), rng.normal(size=400), rng.random(400) < 0.3])
    y = rng.poisson(np.exp(exog @ [1.5, 0.3, 0.3]))
    result = fit_at_limit(dlreg.DL(y, exog))

    def parts(b):
        return np.exp(-exog @ b[:3]), special.expit(b[3])

    def objective(b):
        rate, c = parts(b)
        mass = 1 + c * y - (1 + c * (y + 1)) * np.exp(-rate)
        return -np.mean(np.log(np.maximum(mass, 1e-300)) - rate * y)

    edge = {"type": "ineq", "fun": lambda b: parts(b)[0] - np.log1p(parts(b)[1])}
    best = optimize.minimize(objective, [1, 0, 0, -2], constraints=edge, tol=1e-12)
    assert result.converged and result.llf == pytest.approx(-400 * best.fun, abs=0.01)


@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
def test_a_shape_with_a_formula_at_its_limit_leaves_the_limits_errors():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.binomial(8, 0.4, 300), "x": rng.normal(size=300)})
    frame["z"] = rng.uniform(0.5, 3, 300)
    result = dlreg.NB.from_formula("y ~ x", frame, formulas={"alpha": "~ z"}).fit()
    poisson = dlreg.Poisson.from_formula("y ~ x", frame).fit()
    assert result.converged is True and result.natural_params().loc["alpha"][1:].isna().all()
    np.testing.assert_allclose(result.get_prediction().se, poisson.get_prediction().se, rtol=1e-5)
    expected = [poisson.get_margeff().margeff_se[0], np.nan]
    np.testing.assert_allclose(result.get_margeff().margeff_se, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_level_of_zeros_with_a_power_of_its_own_has_a_mean_of_zero(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=300), "g": rng.choice(list("abc"), 300)})
    lives = np.exp(1.5 + 0.3 * frame.x) * rng.weibull(1.4, 300)
    frame["y"] = np.floor(lives) * (frame.g != "c")
    result = dlreg.DW.from_formula("y ~ x + g", frame, formulas={"alpha": "~ g"}).fit()
    assert result.fittedvalues[frame.g == "c"].max() < 1e-6


def test_a_gentle_peak_far_out_in_a_users_family_is_no_limit():
    class TiltedWeibull(Baseline):
        parameters = (Positive("s"), Positive("b"), Positive("tilt"))

        def cdf(self, t, s, b, tilt):
            weibull = 1 - np.exp(-((t / s) ** b))
            return weibull / (tilt + (1 - tilt) * weibull)

    class Tilted(dlreg.DiscreteLifetimeModel):
        family = Discretized(TiltedWeibull())

    y = dlreg.datasets.load("aluminium_fatigue").kilocycles
    result, peak = Tilted(y).fit(), dlreg.DMOW(y, fixed={"theta": 1e8}).fit().llf
    assert dlreg.DMOW(y, fixed={"theta": 1e12}).fit().llf < peak - 0.05
    assert result.boundary is None and result.llf == pytest.approx(peak, abs=1e-4)


def frechet_sample(seed):
    return np.floor(20 * np.random.default_rng(seed).exponential(size=150) ** -0.3)


@pytest.mark.parametrize("seed", range(10))
def test_alpha_power_weibull_beside_its_frechet_limit(seed):
    y = frechet_sample(seed)
    result, limit = quiet_fit(dlreg.DAPW(y)), dlreg.DIW(y).fit().llf
    if result.llf > limit + 0.001:
        assert result.boundary is None and np.isfinite(result.bse).all()
    elif result.llf < limit - 0.02:
        assert not result.converged and "Fit DIW instead" in result.boundary
        stated = float(re.search(r"by about ([\d.]+\d|\d)", result.boundary)[1])
        assert 0.5 < stated / (limit - result.llf) < 2
    else:
        assert result.llf == pytest.approx(limit, abs=0.02)


def test_a_shallow_peak_before_the_log_logistic_is_no_limit():
    rng = np.random.default_rng(3)
    noise, x = rng.logistic(size=200), rng.normal(size=200)
    data = np.floor(6 * np.exp(noise / 2.5 + 0.3 * x)), np.column_stack([np.ones(200), x])
    result = dlreg.DMOW(*data).fit()
    assert dlreg.DMOW(*data, fixed={"theta": 1e300}).fit().llf < result.llf - 0.002
    assert result.boundary is None
