"""The faster paths that many rows take, against high precision and the paths of few rows."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from dlreg._inference.checks.frequencies import Marginal
from dlreg._numerics.jets import Layout, variable
from dlreg.families._law import Cells
from dlreg.families._wrappers import Truncated

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(1500), RNG.normal(size=1500)])
ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]


def log_prob(name, lower, upper, **working):
    values = {key: variable(x, i) for i, (key, x) in enumerate(working.items())}
    with np.errstate(all="ignore"):
        jet = getattr(dlreg, name).family.bind(values).log_prob(Cells(lower, upper))
    return np.array(np.broadcast_arrays(*Layout.of([jet]).split(jet)))


def exact_parts(probability, *point):
    with mp.workdps(90):
        return [float(mp.diff(lambda *x: mp.log(probability(*x)), point, n)) for n in ORDERS]


@pytest.mark.parametrize("log_alpha", [-30.0, -1.0, 6.0])
def test_negative_binomial_ranges(log_alpha):
    # Truncation, censoring near and far, an interval, a count, and a mean that overflows a sum.
    lower = np.array([0.0, 0, 4, 60, 3, 5, 1, 0])
    upper = np.array([201.0, 41, np.inf, np.inf, 30, 6, np.inf, 201])
    log_mean = np.array([2.0, 4, 1.5, 1, -8, 1, -20, 4.9])
    for outlier in (4.9, 12.0):
        log_mean[-1] = outlier
        found = log_prob("NB", lower, upper, mu=log_mean, alpha=np.float64(log_alpha))
        for row in range(len(lower)) if outlier < 5 else (0, 7):

            def probability(log_mu, log_a, low=int(lower[row]), high=upper[row]):
                mu, a = mp.exp(log_mu), mp.exp(log_a)
                masses = [mp.exp(-mp.log1p(a * mu) / a)]
                for j in range(low if high == np.inf else int(high)):
                    masses.append(masses[-1] * (1 + j * a) / (1 + j) * mu / (1 + a * mu))
                return 1 - sum(masses[:low]) if high == np.inf else sum(masses[low:-1])

            exact = exact_parts(probability, log_mean[row], log_alpha)
            # As in a mass, terms of the size of the mean cancel.
            assert_allclose(found[0, row], exact[0], rtol=1e-12, atol=1e-14 * np.exp(4.9))
            assert_allclose(found[1:, row], exact[1:], rtol=1e-9, atol=1e-10)


def test_a_batch_of_negative_binomials():
    lower, upper = np.array([0.0, 7, 2, 90]), np.array([9.0, np.inf, 3, np.inf])
    log_mean, log_alpha = RNG.normal(1, 1, (3, 4)), np.array([[-2.0], [0.0], [1.0]])
    size = np.exp(-log_alpha)
    law = stats.nbinom(size, size / (size + np.exp(log_mean)))
    found = log_prob("NB", lower, upper, mu=log_mean, alpha=log_alpha)
    assert_allclose(found[0], np.log(law.sf(lower - 1) - law.sf(upper - 1)), rtol=1e-11)


def test_lindley_derivatives():
    lower, upper = np.array([0.0, 3, 2, 5, 0]), np.array([1.0, 4, 9, np.inf, np.inf])
    found = log_prob("DL", lower, upper, p=np.float64(-0.5), theta=np.float64(0.3))
    for row, (low, high) in enumerate(zip(lower, upper, strict=True)):

        def probability(log_rate, log_theta, low=low, high=high):
            c, rate = 1 / (1 + mp.exp(-log_theta)), mp.exp(log_rate)
            tails = [(1 + c * y) * mp.exp(-rate * y) if y < np.inf else 0 for y in (low, high)]
            return tails[0] - tails[1]

        assert_allclose(found[:, row], exact_parts(probability, -0.5, 0.3), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("shape", [0.05, 2.0, 400.0])
def test_gamma_rows_that_share_a_shape(shape):
    log_rate = np.log(shape / 20) + X[:, 1]
    y = np.floor(RNG.gamma(shape, np.exp(-log_rate)))
    many = log_prob("DG", y, y + 1, beta=log_rate, alpha=np.log(shape))
    few = log_prob("DG", y[:200], y[:200] + 1, beta=log_rate[:200], alpha=np.log(shape))
    assert_allclose(many[0, :200], few[0], rtol=1e-11, atol=1e-11)
    assert_allclose(many[1:, :200], few[1:], rtol=1e-8, atol=1e-8)


def test_a_mixture_of_many_rows():
    mean, weights = 10_000 * np.exp(0.5 * X[:, 1]), RNG.integers(1, 4, len(X))
    law = dlreg.NB.family.bind({"mu": np.log(mean), "alpha": np.log(0.5)})
    mixture = Marginal(Truncated(law, np.float64(3.0), np.float64(np.inf)), weights)
    y, peer = np.array([0, 3, 50, 9_000, 400_000, np.inf]), stats.nbinom(2, 2 / (2 + mean))
    tails = np.minimum(peer.sf(y[:, None] - 1) / peer.sf(2), 1.0)
    with np.errstate(all="ignore"):
        assert_allclose(mixture.from_on(y), tails @ weights / weights.sum(), rtol=1e-10)
        assert_allclose(mixture.below(y), 1 - tails @ weights / weights.sum(), atol=1e-12)


def test_the_expected_information_of_many_rows():
    y = RNG.poisson(np.exp(X @ [1.5, 0.5]) * RNG.gamma(2, 0.5, len(X)))
    result = dlreg.NB(y, X).fit(cov_type="expected")
    mean, alpha = np.exp(X @ result.params.iloc[:2]), np.exp(result.params.iloc[2])
    # The coefficients are orthogonal to alpha, and have the information of a GLM.
    covariance = np.asarray(result.cov_params())
    information = (X.T * (mean / (1 + alpha * mean))) @ X
    assert_allclose(covariance[:2, :2], np.linalg.inv(information), rtol=1e-9)
    assert_allclose(covariance[2, :2], 0, atol=1e-12)
