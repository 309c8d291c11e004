import math

import numpy as np
import pytest
from scipy import stats

import dlreg

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("scale", [2e5, 1e6, 1e10])
def test_a_long_weibull_life_is_exact(scale):
    d, k = dlreg.DW.dist(scale=scale, alpha=3), scale * np.array([0.001, 0.5, 2])
    np.testing.assert_allclose(d.cdf(k), stats.weibull_min(3, scale=scale).cdf(k + 1), rtol=1e-12)
    assert d.mean() == pytest.approx(scale * math.gamma(4 / 3) - 0.5, rel=1e-10)
    assert f"DW(scale={scale:.0f}, alpha=3)" in repr(d)


@pytest.mark.parametrize(
    ("family", "power", "others"),
    [
        (dlreg.Geometric, 1, {}),
        (dlreg.GDR, 2, {"gamma": 0.5}),
        (dlreg.DL, 1, {"theta": 0.05}),
        (dlreg.EDW, np.array([[0.7], [2]]), {"alpha": [[0.7], [2]], "gamma": 2}),
        (dlreg.DAW, 0.5, {"alpha": 0.5, "p2": 0.99, "alpha2": 2}),
    ],
)
def test_scale_and_p_give_one_law(family, power, others):
    scale = np.array([3.0, 8.0])
    expected = family.dist(p=np.exp(-(scale**-power)), **others).pmf(4)
    np.testing.assert_allclose(family.dist(scale=scale, **others).pmf(4), expected, rtol=1e-12)


def test_a_p_next_to_one_names_the_remedy():
    with pytest.raises(ValueError, match="scale= in place of p"):
        dlreg.DW.dist(1.0, 3)
    with pytest.raises(ValueError, match="scale= in place of p"):
        dlreg.monte_carlo(dlreg.DW, {"p": 1.0, "alpha": 3}, 30, 21, rng=0)


def test_bad_scales():
    with pytest.raises(TypeError, match="one of the two"):
        dlreg.DW.dist(p=0.5, scale=2, alpha=1)
    with pytest.raises(TypeError, match="has no scale"):
        dlreg.Poisson.dist(scale=2)
    with pytest.raises(TypeError, match="is missing alpha"):
        dlreg.DW.dist(scale=2)
    with pytest.raises(ValueError, match="scale must be in"):
        dlreg.DW.dist(scale=0, alpha=1)


def test_a_known_scale_is_an_offset():
    data = {"y": dlreg.DW.dist(scale=1e6, alpha=3).rvs(50, random_state=0)}
    with pytest.raises(ValueError, match=r"'y ~ 0', with offset=np.log\(s\)"):
        dlreg.DW.from_formula("y ~ 1", data, fixed={"scale": 1e6})
    fit = dlreg.DW.from_formula("y ~ 0", data, offset=np.log(1e6), links={"p": "scale"}).fit()
    shape = stats.weibull_min.fit(data["y"] + 0.5, floc=0, fscale=1e6)[0]
    assert np.exp(fit.params["alpha_Intercept"]) == pytest.approx(shape, rel=1e-4)
