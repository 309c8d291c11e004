import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dlreg
from dlreg._distribution.frozen import Distribution
from tests.distribution import cases
from tests.reference import oracle

AT_COUNTS = ["pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"]
HAZARDS = ["reliability", "hazard", "cumhazard", "reversed_hazard", "alternative_hazard"]


@pytest.mark.parametrize("name", cases.NAMES)
def test_every_family_against_the_oracle(name):
    y, f, s = (x[:60] for x in cases.exact(name))
    d = cases.member(name)
    assert_allclose(d.pmf(y), f, rtol=1e-9)
    assert_allclose(d.cdf(y), f.cumsum(), rtol=1e-10)
    assert_allclose(d.reliability(y), s, rtol=1e-10)
    assert_allclose(d.hazard(y), f / s, rtol=1e-9)
    assert_allclose(d.cumhazard(y), np.cumsum(f / s), rtol=1e-9)
    assert_allclose(d.reversed_hazard(y), f / f.cumsum(), rtol=1e-9)
    assert_allclose(d.alternative_hazard(y[:-1]), -np.diff(np.log(s)), rtol=1e-9)
    mass = cases.exact(name)[1]
    assert d.mode() == np.argmax(mass > mass.max() * (1 - 1e-13))
    assert pickle.loads(pickle.dumps(d)).pmf(2) == d.pmf(2)


@pytest.mark.parametrize(
    ("name", "args", "peer"),
    [
        ("Geometric", [0.7], stats.geom(0.3, loc=-1)),
        ("DU", [7], stats.randint(0, 7)),
        ("Poisson", [3.5], stats.poisson(3.5)),
    ],
)
def test_scipys_conventions(name, args, peer):
    d = getattr(dlreg, name).dist(*args)
    k = np.array([-np.inf, -3, -1, -0.5, 0, 0.5, 2, 6, 7, 9.5, np.nan])
    q = np.array([-0.1, 0, 0.2, 0.9, 1, 1.1, np.nan])
    with np.errstate(all="ignore"):
        expected = {method: getattr(peer, method)(k) for method in AT_COUNTS}
    for method in AT_COUNTS:
        assert_allclose(getattr(d, method)(k), expected[method], rtol=1e-12, err_msg=method)
    assert (d.pmf(np.inf), d.cdf(np.inf), d.sf(np.inf)) == (0, 1, 0)
    assert_array_equal(d.ppf(q), peer.ppf(q))
    assert_array_equal(d.isf([0, 0.2, 1, 2]), [peer.support()[1], peer.isf(0.2), -1, np.nan])
    assert d.support() == peer.support()
    assert d.interval(0.9) == peer.interval(0.9)
    assert_allclose(d.stats("kvms"), peer.stats("mvsk"), rtol=1e-9, atol=1e-12)
    assert all(isinstance(getattr(d, method)(2), float) for method in AT_COUNTS + HAZARDS)


def test_hazards_off_the_support():
    d, k = dlreg.DU.dist(4), [-1, 0.5, 3, 4]
    assert_allclose(d.hazard(k), [0, 0, 1, np.nan])
    assert_allclose(d.reversed_hazard(k), [np.nan, 0, 0.25, 0])
    assert_allclose(d.alternative_hazard(k), [0, 0, np.inf, np.nan])
    assert_allclose(d.cumhazard([*k, np.inf]), [0, 0.25, 25 / 12, 25 / 12, 25 / 12])
    assert_allclose(d.reliability(k), [1, 0.75, 0.25, 0])
    assert dlreg.Geometric.dist(0.5).cumhazard(np.inf) == np.inf


@pytest.mark.parametrize("k", [500, 10**4, 10**7, 10**12, 2**70])
@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("DW", {"p": 0.9, "alpha": 0.5}),
        ("EDW", {"p": 0.9, "alpha": 1.1, "gamma": 2}),
        ("DWE", {"alpha": 0.3, "beta": 0.5}),
        ("DIW", {"sigma": 4, "alpha": 0.5}),
        ("DL", {"p": 0.5, "theta": 1}),
    ],
)
def test_hazards_far_in_the_tail(name, params, k):
    with mp.workdps(90):
        ratio = oracle.reliability(name, k, **params) / oracle.reliability(name, k + 1, **params)
        expected = float(1 - 1 / ratio), float(mp.log(ratio))
    d = getattr(dlreg, name).dist(**params)
    assert_allclose((d.hazard(k), d.alternative_hazard(k)), expected, rtol=1e-9)


def test_long_cumulative_hazards():
    assert_allclose(dlreg.Geometric.dist(0.9).cumhazard(1e12 - 1), 1e11, rtol=1e-9)
    assert_allclose(dlreg.DU.dist(1e9).cumhazard(1e9), np.log(1e9) + np.euler_gamma, rtol=1e-9)


def test_the_mode_is_the_higher_of_two_peaks():
    grid = np.meshgrid([0.004, 0.02], np.linspace(0.2, 0.95, 12), np.geomspace(0.1, 200, 12))
    d = dlreg.DAPTWE.dist(*grid)
    mass = d.pmf(np.arange(3000).reshape(-1, 1, 1, 1))
    inner_peak = ((mass[1:-1] > mass[:-2]) & (mass[1:-1] > mass[2:])).any(axis=0)
    two_peaks = inner_peak & (mass[0] > mass[1])
    assert set(d.mode()[two_peaks] > 0) == {True, False}
    assert_array_equal(d.mode(), mass.argmax(axis=0))


def test_the_mode_at_ties_and_ends():
    assert_array_equal(dlreg.Poisson.dist([1, 3, 40, 1e6 + 0.5]).mode(), [0, 2, 39, 1e6])
    assert_array_equal(dlreg.DU.dist([1, 9, 1e12]).mode(), [0, 0, 0])
    assert_array_equal(dlreg.EDU.dist(2, [9, 1e12]).mode(), [8, 1e12 - 1])


def test_expect():
    d = dlreg.Geometric.dist([0.5, 0.999])
    p = np.array([0.5, 0.999])
    assert_allclose(d.expect(), p / (1 - p), rtol=1e-9)
    assert_allclose(d.expect(lambda k: k % 2), p / (1 + p), rtol=1e-8)
    assert_allclose(d.expect(lambda k: k == 301), d.pmf(301), rtol=1e-9)
    assert_allclose(d.expect(lambda k: 1, lb=2, ub=5.5), p**2 - p**6, rtol=1e-9)
    assert_allclose(d.expect(lb=5000, conditional=True), 5000 + p / (1 - p), rtol=1e-9)
    assert_array_equal(d.expect(lb=5, ub=4), [0, 0])
    assert_allclose(dlreg.Poisson.dist(2).expect(np.exp), np.exp(2 * np.expm1(1)), rtol=1e-9)
    heavy = dlreg.DIW.dist(4, [1, 1.5, 2.5])
    assert_allclose(heavy.expect(), heavy.mean(), rtol=1e-8)


def test_expect_does_not_truncate_a_divergent_sum():
    assert dlreg.DIW.dist(4, 1.5).expect(np.square) == np.inf
    assert dlreg.DIW.dist(4, 2).expect(np.square) == np.inf
    assert dlreg.DIW.dist(4, 3).expect(lambda k: k**3) == np.inf
    assert dlreg.Geometric.dist(0.5).expect(np.exp) == np.inf


def test_expect_continues_where_the_function_overflows():
    assert_allclose(dlreg.Geometric.dist(0.365).expect(np.exp), 0.635 / (1 - 0.365 * np.e), 1e-9)
    d = dlreg.DIW.dist(4, 2.01)
    assert_allclose(d.expect(np.square), d.moment(2), rtol=1e-8)


@pytest.mark.parametrize("name", ["EDW", "EMOU", "DAPTWL", "NB"])
def test_order_statistics(name):
    y, f, s = cases.exact(name)
    d = cases.member(name).order_statistic(2, 5)
    above = stats.binom.sf(3, 5, np.append(s, 0))
    assert_allclose(d.reliability(y), above[:-1], rtol=1e-9)
    assert_allclose(d.cdf(y[:5]), stats.binom.sf(1, 5, f.cumsum()[:5]), rtol=1e-9)
    assert_allclose(d.pmf(y[:-1]), -np.diff(above)[:-1], rtol=1e-8, atol=1e-15)
    assert_allclose(d.mean(), above[1:].sum(), rtol=1e-9)


def test_extreme_order_statistics():
    n, k = 10**6, np.array([0, 1, 1e3, 1e6, 1e9, 1e12])
    base = dlreg.EDW.dist(0.9, 0.2, 0.5)
    largest = dlreg.EDW.dist(0.9, 0.2, 0.5 * n)
    assert_allclose(base.order_statistic(n, n).logpmf(k), largest.logpmf(k), rtol=1e-9)
    smallest = dlreg.DW.dist(0.999, 0.1).order_statistic(1, 100)
    assert_allclose(smallest.logpmf(k), dlreg.DW.dist(0.999**100, 0.1).logpmf(k), rtol=1e-10)
    means = dlreg.DIW.dist(1, 0.5).order_statistic([1, 2, 3, 4], 4).mean()
    assert np.isinf(means).tolist() == [False, False, True, True]


@pytest.mark.parametrize("name", ["EDW", "EMOU", "NB", "DL", "DIW"])
def test_rows_with_missing_parameters_give_nan(name):
    alone = cases.member(name)
    main = getattr(dlreg, name).family.parameters[0].name
    values = {**alone._law.values, main: alone._law.values[main] + np.array([0, np.nan])}
    d = Distribution(alone._law.family.bind(values))
    calls = [(method, (k,)) for method in [*AT_COUNTS, *HAZARDS, "moment"] for k in (0, 2)]
    calls += [(method, (q,)) for method in ("ppf", "isf") for q in (0, 0.3, 1)]
    calls += [(method, ()) for method in ("mean", "std", "median", "mode", "entropy", "expect")]
    for method, args in [*calls, ("stats", "k")]:
        expected = [getattr(alone, method)(*args), np.nan]
        assert_allclose(getattr(d, method)(*args), expected, rtol=1e-12, err_msg=method)
    assert np.isnan(d.rvs(random_state=0)).tolist() == [False, True]


def test_parameters_broadcast_and_are_copied():
    p = np.array([[0.5], [0.9]])
    d = dlreg.DW.dist(p, alpha=[1, 2, 3])
    p[:] = 0.1
    assert d.sf(np.zeros((4, 1, 1))).shape == (4, 2, 3)
    assert_allclose(d.sf(1), np.array([[0.5], [0.9]]) ** [2, 4, 8])
    assert repr(d) == "<Distribution DW(p=[...], alpha=[1, 2, 3]) of shape (2, 3)>"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dlreg.DW.dist(0.5), TypeError, "is missing alpha"),
        (lambda: dlreg.DW.dist(0.5, 1, 2), TypeError, "got 3 values"),
        (lambda: dlreg.DW.dist(0.5, beta=1), TypeError, "has no beta"),
        (lambda: dlreg.DW.dist(0.5, 1, p=0.5), TypeError, "two values for p"),
        (lambda: dlreg.DW.dist(1, 1), ValueError, r"p must be in \(0, 1\)"),
        (lambda: dlreg.DW.dist([0.1, 0.2], [1, 2, 3]), ValueError, "do not broadcast"),
        (lambda: dlreg.DL.dist(0.9, 5), ValueError, "negative"),
        (lambda: dlreg.DU.dist(5).pmf("x"), ValueError, "k must be a real number"),
        (lambda: dlreg.DU.dist(5).moment(-1), ValueError, "order must be"),
        (lambda: dlreg.DU.dist(5).stats("x"), ValueError, "letters"),
        (lambda: dlreg.DU.dist(5).interval(95), ValueError, "between 0 and 1"),
        (lambda: dlreg.DU.dist(5).order_statistic(0, 3), ValueError, "i must be a whole"),
        (lambda: dlreg.DU.dist(5).order_statistic(4, 3), ValueError, "at most n"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_sums_reach_small_counts_from_a_huge_median():
    d = dlreg.DW.dist(0.995, 0.07)
    assert d.median() > 1e30
    assert_allclose(d.expect(lambda k: 1), 1, rtol=1e-8)
    assert_allclose(d.expect(lambda k: k < 10), d.cdf(9), rtol=1e-9)


def test_order_statistics_where_the_log_tail_nearly_overflows():
    d, k = dlreg.DOWE.dist(18, 1.1), np.arange(1, 40)
    assert_allclose(d.order_statistic(2, 3).logsf(k), 2 * d.logsf(k), rtol=1e-12)
