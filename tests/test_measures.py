import json
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import dlreg
from dlreg import measures
from dlreg._distribution.frozen import Distribution
from dlreg.families._wrappers import Truncated
from tests.distribution import cases
from tests.reference import oracle

REFERENCE = Path(__file__).parent / "reference"
QUANTITIES = {
    "mean": Distribution.mean,
    "variance": Distribution.var,
    "sd": Distribution.std,
    "median": Distribution.median,
    "entropy": Distribution.entropy,
    "dispersion": measures.dispersion_index,
    "skewness": measures.skewness,
    "kurtosis": measures.kurtosis,
}
# Arguments for every numeric measure of one distribution.
ARGUMENTS = {
    **dict.fromkeys(["availability", "cumulative_reversed_hazard", "mean_residual_life"], (3,)),
    **dict.fromkeys(["mtbf", "pmf_ratio", "central_moment", "renyi_entropy", "latent_pdf"], (3,)),
    **dict.fromkeys(["bonferroni", "lorenz", "pgf"], (0.6,)),
    **dict.fromkeys(["bowley_skewness", "moors_kurtosis", "skewness", "kurtosis", "mttf"], ()),
    **dict.fromkeys(["coefficient_of_variation", "dispersion_index", "mean_deviation"], ()),
    "cumulative_residual_entropy": (),
    "incomplete_moment": (2, 4),
    "mgf": (0.01,),
    "order_statistic_moment": (2, 3),
}


def frozen(row):
    return getattr(dlreg, row["family"]).dist(**row["params"])


def test_the_published_tables():
    for row in json.loads((REFERENCE / "properties.json").read_text()):
        value = QUANTITIES[row["quantity"]](frozen(row))
        assert_allclose(value, row["value"], rtol=1e-7, err_msg=str(row))


def test_the_reference_measures():
    for row in json.loads((REFERENCE / "measures.json").read_text()):
        owner, name = row["call"].split(".")
        function = getattr(Distribution if owner == "dist" else measures, name)
        args = [frozen(arg) if isinstance(arg, dict) else arg for arg in row["args"]]
        assert_allclose(function(frozen(row), *args), row["value"], rtol=1e-7, err_msg=str(row))


@pytest.mark.parametrize("name", cases.LIGHT_TAILED)
def test_every_family_against_the_oracle(name):
    y, f, s = cases.exact(name)
    d, cdf, mean = cases.member(name), f.cumsum(), f @ y
    lowest = np.diff(np.minimum(cdf, 0.7), prepend=0) @ y / mean
    median = np.argmax(cdf >= 0.5 - 1e-15)
    rising = np.inf if name == "DLogNormal" else f @ np.exp(0.01 * y)
    for measure, args, expected in [
        ("cumulative_reversed_hazard", [3], np.sum((f / cdf)[:4])),
        ("pmf_ratio", [1], f[2] / f[1]),
        ("mean_residual_life", [2], s[3:].sum() / s[2]),
        ("central_moment", [[0, 2, 4]], [f @ (y - mean) ** r for r in (0, 2, 4)]),
        ("mgf", [[-2, 0, 0.01]], [f @ np.exp(-2 * y), 1, rising]),
        ("pgf", [[-0.3, 0, 0.5]], [f @ z**y for z in (-0.3, 0, 0.5)]),
        ("incomplete_moment", [[0, 1.5], 2.5], [cdf[2], f[:3] @ y[:3] ** 1.5]),
        ("lorenz", [[0, 0.7, 1]], [0, lowest, 1]),
        ("mean_deviation", [], f @ np.abs(y - mean)),
        ("mean_deviation", ["median"], f @ np.abs(y - median)),
        ("renyi_entropy", [[0.6, 1.005]], [np.log(np.sum(f**r)) / (1 - r) for r in (0.6, 1.005)]),
        ("cumulative_residual_entropy", [], special.entr(s).sum()),
        ("availability", [2], mean * np.log(s[2]) / -2),
    ]:
        value = getattr(measures, measure)(d, *args)
        assert_allclose(value, expected, rtol=1e-8, err_msg=measure)


@pytest.mark.parametrize("name", cases.NAMES)
def test_latent_density(name):
    d, params, times = cases.member(name), cases.parameters(name), [0.01, 1.5, 3.0]
    if name in ("Poisson", "NB", "DL"):
        with pytest.raises(ValueError, match="no latent density"):
            measures.latent_pdf(d, times)
        return
    with mp.workdps(60):
        slopes = [mp.diff(lambda t: oracle.reliability(name, t, **params), t) for t in times]
    expected = -np.array(slopes, dtype=float)
    assert_allclose(measures.latent_pdf(d, times), expected, rtol=1e-9, atol=1e-50)


def test_latent_density_at_the_ends():
    assert_allclose(measures.latent_pdf(dlreg.DW.dist(0.5, [0.5, 1, 2]), 0), [np.inf, np.log(2), 0])
    times = [-1, 0, 3.9, 5, np.inf, np.nan]
    assert_allclose(measures.latent_pdf(dlreg.DU.dist(4), times), [0, 0.25, 0.25, 0, 0, np.nan])


def test_measures_broadcast_and_pass_nan_on():
    others = {"hazard_shape", "infinitely_divisible", "stress_strength"}
    assert set(ARGUMENTS) | others == set(measures.__all__)
    d = Distribution(cases.working_law("DW", p=[-2, np.nan, -4], alpha=0.2))
    for name, args in ARGUMENTS.items():
        function = getattr(measures, name)
        each = [Distribution(d._law.take(row)) for row in range(3)]
        expected = [function(one, *args) for one in each]
        assert all(isinstance(value, float) for value in expected), name
        assert np.isnan(expected).tolist() == [False, True, False], name
        columns = [np.full((2, 1), arg) for arg in args]
        shape = (2, 3) if args else (3,)
        assert_allclose(function(d, *columns), np.broadcast_to(expected, shape), rtol=1e-9)
        with pytest.raises(TypeError, match="must be a dlreg distribution"):
            function("DW", *args)
    assert measures.hazard_shape(d).tolist() == ["increasing", "nan", "increasing"]


def test_generating_functions_up_to_their_radius():
    alpha, c = 0.3, 0.3 * 0.5 / 0.8
    d, z = dlreg.DWE.dist(alpha, 0.5), np.exp(alpha - np.array([0.1, 1e-3, 1e-5]))
    x = z * np.exp(-alpha)
    expected = 1 + (1 - 1 / z) * (x / (1 - x) + c * x / (1 - x) ** 2)
    assert_allclose(measures.pgf(d, z), expected, rtol=1e-8)
    assert np.isposinf(measures.mgf(d, [alpha, alpha + 1e-9, 50, np.inf])).all()
    assert_allclose(measures.mgf(d, -np.inf), d.pmf(0))
    assert np.isnan(measures.pgf(d, -2))
    t = np.array([-3, 0.5, 2.5])
    assert_allclose(measures.mgf(dlreg.Poisson.dist(50), t), np.exp(50 * np.expm1(t)), rtol=1e-8)
    assert_allclose(measures.pgf(dlreg.DU.dist(2**40), 0.5), 2.0**-39, rtol=1e-9)
    assert_allclose(measures.pgf(dlreg.NB.dist(4, 0.5), [1.4, 1.5]), [25, np.inf], rtol=1e-9)


def test_sums_over_heavy_tails_diverge():
    for d in (dlreg.DW.dist(0.1, 0.999), dlreg.DIW.dist(1, 50), dlreg.DBurr3.dist(2, 3)):
        assert measures.mgf(d, 1e-9) == measures.pgf(d, 1.001) == np.inf
        assert_allclose(measures.mgf(d, 0), 1, rtol=1e-9)
    d = dlreg.DIW.dist(2, [0.5, 1, 1.5])
    for value in (
        measures.cumulative_residual_entropy(d),
        measures.renyi_entropy(d, 0.5),
        measures.mean_residual_life(d, 3),
        measures.mean_deviation(d),
        measures.mean_deviation(d, "median"),
        measures.incomplete_moment(d, 1, np.inf),
    ):
        assert np.isposinf(value).tolist() == [True, True, False]
        assert np.isfinite(value[2])


def test_sums_over_a_power_tail():
    # DBurr3 with gamma = c = 1 has P(Y >= y) = 1 / (1 + y).
    d = dlreg.DBurr3.dist(1, 1)
    assert_allclose(measures.renyi_entropy(d, 2), -np.log(np.pi**2 / 3 - 3), rtol=1e-9)
    assert_allclose(measures.pgf(d, -1), 2 * np.log(2) - 1, rtol=1e-9)
    assert_allclose(measures.incomplete_moment(d, 0, 1e6), 1 - 1 / (1e6 + 2), rtol=1e-9)
    assert_allclose(d.entropy(), 2.0462774528558786, rtol=1e-9)  # Luroth's constant
    total = np.pi / np.tanh(np.pi) / 2 - 0.5
    assert_allclose(measures.mean_residual_life(dlreg.DBurr3.dist(1, 2), 0), total, rtol=1e-9)


def test_renyi_entropy_at_special_orders():
    d, order = dlreg.Geometric.dist(0.9), np.array([0.01, 500])
    expected = (order * np.log(0.1) - np.log1p(-(0.9**order))) / (1 - order)
    assert_allclose(measures.renyi_entropy(d, order), expected, rtol=1e-9)
    assert_allclose(measures.renyi_entropy(d, [1 - 1e-12, 1, 1 + 1e-12]), d.entropy(), rtol=1e-9)
    assert_allclose(measures.renyi_entropy(d, np.inf), np.log(10))


def test_the_geometric_has_no_memory_however_far_out():
    d, k = dlreg.Geometric.dist(0.9), [0, 10, 1e4, 1e12]
    assert_allclose(measures.mean_residual_life(d, k), 9, rtol=1e-9)
    assert_allclose(measures.pmf_ratio(d, k), 0.9, rtol=1e-9)
    assert_allclose(measures.mtbf(d, k), [np.nan, *[-1 / np.log(0.9)] * 3], rtol=1e-9)


def test_the_ends_of_a_bounded_support():
    d = dlreg.DU.dist(4)
    assert_allclose(measures.mean_residual_life(d, [-1, 1.5, 3, 4]), [2.5, 1, 0, np.nan])
    assert_allclose(measures.pmf_ratio(d, [2, 3, 4]), [1, 0, np.nan])
    assert_allclose(measures.bonferroni(d, [0, 0.5, 1, 2]), [0, 1 / 3, 1, np.nan])
    point = dlreg.Geometric.dist(0.2)
    assert np.isnan([measures.bowley_skewness(point), measures.moors_kurtosis(point)]).all()


def test_hazard_shapes():
    d = dlreg.EDW.dist(*np.array([(0.9, 1.2, 2), (0.5, 0.7, 0.5), (0.99, 2, 0.3), (0.5, 0.7, 4)]).T)
    assert measures.hazard_shape(d).tolist() == ["increasing", "decreasing", "bathtub", "unimodal"]
    assert measures.hazard_shape(dlreg.DPHN.dist(3.25, 0.9)) == "increasing"
    assert measures.hazard_shape(dlreg.EMOU.dist(0.01, 3, 1000), 10**6) == "other"
    assert measures.hazard_shape(dlreg.DW.dist(0.9, 0.1)) == "decreasing"
    assert measures.hazard_shape(dlreg.DWE.dist(0.3, 0.5), 10**9) == "increasing"
    for kmax in (None, 10**12):
        shapes = measures.hazard_shape(dlreg.Geometric.dist([0.1, 0.9, 1 - 1e-9]), kmax)
        assert set(shapes) == {"constant"}


def test_infinite_divisibility():
    assert measures.infinitely_divisible(dlreg.EDW.dist(0.9, 3, 1)) is False
    assert measures.infinitely_divisible(dlreg.Geometric.dist([1e-30, 0.5, 0.999999])).all()
    assert measures.infinitely_divisible(dlreg.Poisson.dist([1e-6, 1, 30, 2000]), 200).all()
    assert measures.infinitely_divisible(dlreg.NB.dist([0.1, 50], [[0.01], [5]])).all()
    assert_array_equal(measures.infinitely_divisible(dlreg.DW.dist(0.5, [0.5, 2])), [True, False])
    assert_array_equal(measures.infinitely_divisible(dlreg.DU.dist([1, 100])), [True, False])
    positive = Truncated(dlreg.Geometric.dist(0.5)._law, 1.0, np.inf)
    assert not measures.infinitely_divisible(Distribution(positive))


def test_edw_is_unimodal_grows_with_gamma_and_mixes_dw():
    k = np.arange(80.0)[:, None]
    d = dlreg.EDW.dist(0.9, 1.2, [0.2, 0.5, 1, 2, 9])
    assert ((np.diff(d.pmf(k), axis=0) > 0) == (k[:-1] < d.mode())).all()
    assert (np.diff(d.sf(k), axis=1) > 0).all()
    j = np.arange(1, 400)
    mixture = dlreg.DW.dist(0.9**j, 1.2).sf(k) @ (-((-1.0) ** j) * special.binom(0.5, j))
    assert_allclose(d.sf(k)[:, 1], mixture, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "power"), [("EDW", "gamma"), ("EMOU", "gamma"), ("DPHN", "alpha")]
)
def test_the_maximum_adds_the_exponents(name, power):
    def member(value):
        return getattr(dlreg, name).dist(**{**cases.parameters(name), power: value})

    k = np.arange(15)
    assert_allclose(member(0.4).cdf(k) * member(2).cdf(k), member(2.4).cdf(k), rtol=1e-12)
    assert_allclose(member(0.8).order_statistic(3, 3).pmf(k), member(2.4).pmf(k), rtol=1e-10)


def test_dphn_keeps_its_form_in_coarser_units():
    coarse = dlreg.DPHN.dist(12, 0.65).pmf(np.arange(60)).reshape(-1, 3).sum(axis=1)
    assert_allclose(dlreg.DPHN.dist(4, 0.65).pmf(np.arange(20)), coarse, rtol=1e-11)


def test_dwe_is_a_log_concave_mixture():
    alpha, beta, k = 0.3, 0.5, np.arange(200.0)
    d, c, share = dlreg.DWE.dist(alpha, beta), alpha * beta / (alpha + beta), alpha / (alpha + beta)
    assert (np.diff(measures.pmf_ratio(d, k)) < 0).all()
    assert_allclose(d.hazard([0, 1e12]), 1 - np.array([1 + c, 1]) * np.exp(-alpha), rtol=1e-10)
    mixture = alpha * np.exp(-alpha * k) * (share + (1 - share) * alpha * k)
    assert_allclose(measures.latent_pdf(d, k), mixture, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "argument", "message"),
    [
        ("central_moment", 1.5, "r must be a whole number"),
        ("renyi_entropy", 0, "order must be positive"),
        ("mean_deviation", "mode", "about must be"),
        ("hazard_shape", -1, "kmax must be"),
        ("mgf", 1j, "t must be a real number"),
    ],
)
def test_refusals(name, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(measures, name)(dlreg.DU.dist(5), argument)
