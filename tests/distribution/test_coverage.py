"""Sums find mass that lies in a narrow peak far from the median."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dlreg
from dlreg import measures
from dlreg._distribution import moments
from dlreg._distribution.frozen import Distribution
from dlreg._numerics.jets import variable
from dlreg.families._wrappers import Hurdle, Inflated, Truncated, Wrapper
from tests.distribution import cases


def zeros_and_poisson(kind, mu, log_odds):
    """Give the distribution, and the counts that matter with their masses from scipy."""
    inner = dlreg.Poisson.dist(mu)._law
    law = Hurdle(inner, log_odds) if kind == "hurdle" else Inflated(inner, -log_odds)
    y = np.arange(np.floor(mu - 14 * mu**0.5), mu + 14 * mu**0.5)
    log_f = stats.poisson.logpmf(y, mu) + special.log_expit(log_odds)
    return Distribution(law), np.append(0, y), np.append(special.log_expit(-log_odds), log_f)


@pytest.mark.parametrize("kind", ["hurdle", "inflated"])
@pytest.mark.parametrize(("mu", "log_odds"), [(1e3, -0.4), (3e5, -3.0), (1e4, -40.0)])
def test_a_narrow_part_behind_many_zeros(kind, mu, log_odds):
    d, y, log_f = zeros_and_poisson(kind, mu, log_odds)
    f, z = np.exp(log_f), -np.exp(-1 / mu)
    pairs = [
        (d.entropy(), -f @ log_f),
        (d.expect(), f @ y),
        (d.expect(np.sqrt), f @ np.sqrt(y)),
        (d.var(), f @ (y - f @ y) ** 2),
        (measures.renyi_entropy(d, 0.25), special.logsumexp(0.25 * log_f) / 0.75),
        (measures.incomplete_moment(d, 2, mu), f @ (y**2 * (y <= mu))),
        (measures.mgf(d, 1 / mu), f @ np.exp(y / mu)),
        (measures.pgf(d, z), f @ z**y),
        (measures.cumulative_reversed_hazard(d, 50 * mu), np.sum(f / f.cumsum())),
        (dlreg.stress_strength(d, d), f @ f.cumsum()),
        (dlreg.stress_strength(d, d, strict=True), f[1:] @ f.cumsum()[:-1]),
    ]
    assert_allclose(*zip(*pairs, strict=True), rtol=1e-7)


@pytest.mark.parametrize("scale", [3e4, 2e5])
@pytest.mark.parametrize("first", [0.0, 7.0])
def test_sudden_wear_out_after_early_failures(scale, first):
    law = cases.working_law("DAW", p=-1, alpha=-2, p2=-60 * np.log(scale), alpha2=np.log(60))
    t = np.arange(first, 1.1 * scale)
    survival = np.exp(-np.exp(-1) * t ** np.exp(-2) - (t / scale) ** 60)
    f = -np.diff(survival) / survival[0]
    d = Distribution(Truncated(law, first, np.inf))
    assert_allclose(d.entropy(), special.entr(f).sum(), rtol=1e-7)
    assert_allclose(d.expect(), f @ t[:-1], rtol=1e-7)
    assert_allclose(d.order_statistic(1, 2).expect(), first + np.sum(f[::-1].cumsum()[:-1] ** 2))


@pytest.mark.parametrize("rate", [2.0**-30, 2.0**-27, 2.0**-22])
def test_a_narrow_stress_against_a_wide_strength(rate):
    strength = dlreg.Geometric.dist(1 - rate)
    poisson = dlreg.stress_strength(dlreg.Poisson.dist(1e9), strength)
    assert_allclose(poisson, np.exp(-1e9 * rate), rtol=1e-7)
    # Flooring the gamma lifetime takes half a count off it.
    gamma = dlreg.stress_strength(dlreg.DG.dist(beta=1.3e-5, alpha=3200), strength)
    expected = (1 - np.log1p(-rate) / 1.3e-5) ** -3200 / np.sqrt(1 - rate)
    assert_allclose(gamma, expected, rtol=1e-7)


def test_rows_with_peaks_in_different_places():
    law = Hurdle(dlreg.Poisson.dist(np.geomspace(1, 1e9, 250))._law, np.array([[-1.0], [1.0]]))
    assert_allclose(measures.incomplete_moment(Distribution(law), 0, np.inf), 1, rtol=1e-8)


def test_derivatives_include_the_far_part():
    def entropy(order, log_mu, log_odds):
        inner = cases.working_law("Poisson", order, mu=log_mu)
        return moments.entropy(Hurdle(inner, variable(log_odds, 1, order)))

    # The Poisson's entropy grows as half the log of its mean.
    assert_allclose(entropy(1, np.log(1e5), -1.0).grad[0], 0.5 * special.expit(-1), rtol=1e-5)


def test_masses_that_do_not_add_up_warn():
    class Leaky(Wrapper):
        def log_tails(self, y):
            return self.inner.log_tails(y)

        def log_mass(self, y):
            return self.inner.log_mass(y) - 1e-3

    with pytest.warns(RuntimeWarning, match="may be off"):
        moments.entropy(Leaky(dlreg.Geometric.dist(0.99)._law))
