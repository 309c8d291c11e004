import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dlreg
from dlreg._inference import profile
from dlreg._models.catalogue import CATALOGUE

DROP = stats.chi2.ppf(0.95, 1) / 2
pytestmark = pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")


def edw_sample(n, seed, gamma=2.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    times = (-np.log1p(-(rng.random(n) ** (1 / gamma)))) ** (1 / 1.2)
    return pd.DataFrame({"y": np.floor(np.exp(1.5 + 0.3 * x) * times), "x": x})


def edw_llf(params, data):
    scale, (alpha, gamma) = np.exp(params[0] + params[1] * data.x.to_numpy()), np.exp(params[2:])
    y = data.y.to_numpy()
    cdf = (-np.expm1(-((np.array([y, y + 1]) / scale) ** alpha))) ** gamma
    return np.log(np.maximum(cdf[1] - cdf[0], 1e-300)).sum()


@np.errstate(all="ignore")
def plain_profile(data, start, j, value):
    """Follow the maximum from the estimate to a value, with scipy on a plain likelihood."""
    free = np.delete(start, j)
    for held in np.linspace(start[j], value, 5)[1:]:
        found = optimize.minimize(lambda b, v: -edw_llf(np.insert(b, j, v), data), free, (held,))
        free = found.x
    return -found.fun


def test_poisson_ends_are_where_a_glm_with_an_offset_loses_the_critical_value():
    data = edw_sample(40, 0).assign(t=np.linspace(1, 2, 40), w=np.arange(40) % 3)
    fit = dlreg.Poisson.from_formula("y ~ x", data, exposure="t", freq_weights="w").fit()
    ends, exog = fit.conf_int_profile(alpha=0.1), sm.add_constant(data.x).to_numpy()
    for (j, side), end in np.ndenumerate(ends):
        options = {"offset": end * exog[:, j], "exposure": data.t, "freq_weights": data.w}
        held = sm.GLM(data.y, exog[:, 1 - j], sm.families.Poisson(), **options).fit()
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-6)
        assert (end > fit.params.iloc[j]) == side


def test_a_lone_coefficient():
    y = np.array([0, 1, 0, 3, 1])
    ends = dlreg.Poisson(y).fit().conf_int_profile().to_numpy()[0]
    np.testing.assert_allclose(5 * ends - 5 * np.exp(ends), -5 - DROP, atol=1e-6)


@pytest.mark.parametrize(("n", "seed"), [(300, 1), (100, 2)])
def test_edw_ends_agree_with_an_independent_profile(n, seed):
    data = edw_sample(n, seed)
    fit = dlreg.EDW.from_formula("y ~ x", data).fit()
    ends = fit.conf_int_profile()
    assert ends.index.equals(fit.params.index)
    for (j, _), end in np.ndenumerate(ends):
        lost = fit.llf - plain_profile(data, fit.params.to_numpy(), j, end)
        assert lost == pytest.approx(DROP, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_edw_is_open_exactly_if_its_limit_is_accepted(seed):
    data = edw_sample(50, seed, gamma=6.0)
    fit = dlreg.EDW.from_formula("y ~ x", data).fit()
    is_accepted = dlreg.DIW.from_formula("y ~ x", data).fit().llf > fit.llf - DROP
    ends = fit.conf_int_profile()
    running = [ends.loc["gamma_Intercept", 1], -ends.loc["alpha_Intercept", 0], -ends.iloc[0, 0]]
    assert [end == np.inf for end in running] == [is_accepted] * 3
    assert np.isfinite(ends.loc["x"]).all()


def test_a_limit_has_one_finite_end():
    y = np.tile([1, 2, 3, 4, 6], 8)
    fit = dlreg.NB(y).fit()
    assert fit.boundary
    low, high = fit.conf_int_profile("alpha_Intercept").iloc[0]
    size = np.exp(-high)
    assert low == -np.inf
    at_end = stats.nbinom.logpmf(y, size, size / (size + y.mean())).sum()
    assert stats.poisson.logpmf(y, y.mean()).sum() - at_end == pytest.approx(DROP, abs=1e-4)


def test_the_identity_link_stops_at_the_end_of_the_range():
    fit = dlreg.NB(np.tile([0, 2, 3, 5, 6], 4), links={"alpha": "identity"}).fit()
    assert fit.conf_int_profile("alpha_Intercept").iloc[0, 0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e4])
def test_a_separated_level_has_the_bound_of_a_poisson_zero(unit):
    level = np.arange(30) >= 24
    y, exog = np.where(level, 0, np.arange(30) % 5), np.column_stack([~level, level * unit])
    ends = dlreg.Poisson(y, exog).fit().conf_int_profile(1).iloc[0]
    np.testing.assert_allclose(ends * unit, [-np.inf, np.log(DROP / 6)], atol=1e-6)


def test_an_uncentred_covariate_does_not_open_the_intercept():
    data = edw_sample(200, 0)
    fit = dlreg.DW.from_formula("y ~ I(x + 2000)", data).fit()
    np.testing.assert_allclose(fit.conf_int_profile(), fit.conf_int(), rtol=0.03)


@pytest.fixture(scope="module")
def two_peaks():
    """A TG fit whose profile in delta leaves the 95% band between two stretches inside it."""
    counts = np.arange(60)
    y = np.repeat(counts, np.round(4000 * dlreg.TG.dist(p=0.8, delta=0.1).pmf(counts)).astype(int))
    return y, dlreg.TG(y).fit()


def test_the_interval_spans_every_peak(two_peaks):
    y, fit = two_peaks
    counts, times = np.unique(y, return_counts=True)
    grid = np.linspace(-3, 12, 301)

    def highest(delta):
        def loss(p):
            tails = (1 - delta) * p ** np.array([counts, counts + 1])
            tails += delta * p ** (2 * np.array([counts, counts + 1]))
            return -times @ np.log(tails[0] - tails[1])

        return -optimize.minimize_scalar(loss, bounds=(0.5, 0.99), options={"xatol": 1e-8}).fun

    inside = np.array([highest(delta) for delta in np.tanh(grid / 2)]) > fit.llf - DROP
    assert np.count_nonzero(np.diff(inside)) >= 3
    low, high = fit.conf_int_profile("delta_Intercept").iloc[0]
    assert low == pytest.approx(grid[inside][0], abs=0.05)
    assert high == (np.inf if inside[-1] else pytest.approx(grid[inside][-1], abs=0.05))


def test_a_lower_peak_is_reported(two_peaks):
    y, fit = two_peaks
    local = dlreg.TG(y).fit(start_params=[2.2, 9.0])
    assert local.llf < fit.llf - 0.05
    with pytest.warns(ConvergenceWarning, match="not the global maximum"):
        ends = local.conf_int_profile("delta_Intercept")
    np.testing.assert_allclose(ends, fit.conf_int_profile("delta_Intercept"), atol=1e-3)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name != "DU"])
def test_a_slopes_end_is_where_a_fit_with_an_offset_loses_the_critical_value(name):
    data = edw_sample(60, 3, gamma=1.0)
    data = data.assign(x=1.0 * (data.x > 0))
    fit = CATALOGUE[name].from_formula("y ~ x", data).fit()
    ends = fit.conf_int_profile("x").iloc[0]
    assert ends[0] < fit.params["x"] < ends[1]
    end = min(ends, key=abs)
    held = CATALOGUE[name].from_formula("y ~ 1", data, offset=end * data.x).fit()
    assert fit.llf - held.llf == pytest.approx(DROP, abs=0.01)


def test_censoring_truncation_and_a_zero_part():
    data = edw_sample(150, 4, gamma=1.0).query("y <= 12")
    options = {"status": data.y < 9, "truncation_upper": 12, "zero": "hurdle"}
    data = data.assign(y=np.minimum(data.y, 9))
    fit = dlreg.DW.from_formula("y ~ x", data, **options).fit()
    for end in fit.conf_int_profile("alpha_Intercept").iloc[0]:
        held = dlreg.DW.from_formula("y ~ x", data, fixed={"alpha": np.exp(end)}, **options).fit()
        assert fit.llf - held.llf == pytest.approx(DROP, abs=1e-5)


def test_the_curve():
    data = edw_sample(300, 1)
    fit = dlreg.EDW.from_formula("y ~ x", data).fit()
    values, llf = profile.curve(fit._fit, "gamma_Intercept", [2.0, -0.5, 1.0])
    expected = [plain_profile(data, fit.params.to_numpy(), 3, value) for value in values]
    np.testing.assert_allclose(llf, expected, atol=1e-4)
    fit = dlreg.DW.from_formula("y ~ x", data).fit()
    values, llf = profile.curve(fit._fit, "x")
    assert (np.diff(values) > 0).all()
    lost = [fit.llf - llf[0], fit.llf - llf.max(), fit.llf - llf[-1]]
    np.testing.assert_allclose(lost, stats.chi2.ppf([0.99, 0, 0.99], 1) / 2, atol=1e-6)


def test_warnings_and_refusals():
    model = dlreg.DW.from_formula("y ~ x", edw_sample(60, 0))
    fit = model.fit()
    with pytest.warns(UserWarning, match="ignores cov_type='HC0'"):
        ends = model.fit(cov_type="HC0").conf_int_profile([-1, "x"])
    pd.testing.assert_frame_equal(ends, fit.conf_int_profile().iloc[[2, 1]])
    for options, message in [({"params": "alpha"}, "alpha_Intercept"), ({"params": 3}, "position")]:
        with pytest.raises(ValueError, match=message):
            fit.conf_int_profile(**options)
    with pytest.raises(ValueError, match="alpha must"):
        fit.conf_int_profile(alpha=95)
    with pytest.warns(ConvergenceWarning), pytest.raises(ValueError, match="did not converge"):
        model.fit(start_params=[0, 0, 0], maxiter=0).conf_int_profile()
    assert dlreg.DU([0, 3, 4]).fit().conf_int_profile().shape == (0, 2)
