import numpy as np
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg._numerics.jets import variable
from dlreg.families._law import Cells
from dlreg.families._wrappers import Hurdle, Inflated, PowerTailed, Truncated
from tests.distribution import cases


@pytest.fixture(autouse=True)
def _quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def _kept(y, f, first, end):
    kept = f * (y >= first) * (y < end)
    return kept / kept.sum()


def _with_zeros(y, f):
    return 0.25 * (y == 0) + 0.75 * f


# How to wrap a law, given the log odds of 3, and what that does to its masses.
WRAPPERS = {
    "inflated": (lambda law, w: Inflated(law, -w), _with_zeros),
    "hurdle": (Hurdle, lambda y, f: _with_zeros(y, _kept(y, f, 1, np.inf))),
    "from 2": (lambda law, w: Truncated(law, 2.0, np.inf), lambda y, f: _kept(y, f, 2, np.inf)),
    "below 5": (lambda law, w: Truncated(law, 0.0, 5.0), lambda y, f: _kept(y, f, 0, 5)),
    "2 to 4": (lambda law, w: Truncated(law, 2.0, 5.0), lambda y, f: _kept(y, f, 2, 5)),
    "inflated, then below 5": (
        lambda law, w: Truncated(Inflated(law, -w), 0.0, 5.0),
        lambda y, f: _kept(y, _with_zeros(y, f), 0, 5),
    ),
    "hurdle, then below 5": (
        lambda law, w: Truncated(Hurdle(law, w), 0.0, 5.0),
        lambda y, f: _kept(y, _with_zeros(y, _kept(y, f, 1, np.inf)), 0, 5),
    ),
    "power tailed": (lambda law, w: PowerTailed(law, 2.0, np.float64(np.inf)), lambda y, f: f),
}


@pytest.mark.parametrize("kind", WRAPPERS)
@pytest.mark.parametrize("name", ["EDW", "DPHN", "EMOU", "DAPTWE", "NB", "DL"])
def test_probabilities_against_the_oracle(name, kind):
    wrap, reweigh = WRAPPERS[kind]
    y, f, _ = cases.exact(name)
    law, f = wrap(cases.member(name)._law, np.log(3)), reweigh(y, f)
    below, above = np.append(0, f.cumsum()), np.append(f[::-1].cumsum()[::-1], 0)
    n = min(len(y) - 2, 25)
    k = y[:n]
    assert_allclose(np.exp(law.log_mass(k)), f[:n], rtol=1e-9)
    assert_allclose(np.exp(law.log_tails(k)), [below[:n], above[:n]], rtol=1e-9, atol=1e-24)
    assert_allclose(np.exp(law.log_survival(k)), above[:n], rtol=1e-9, atol=1e-24)
    assert_allclose(np.exp(law.log_tails(np.array([-1, np.inf]))), [[0, 1], [1, 0]])
    for lower, upper in [(0, 1), (0, 3), (1, 4), (3, 8), (0, np.inf), (3, np.inf), (6, 8)]:
        cells = Cells(np.array([float(lower)]), np.array([float(upper)]))
        expected = f[(y >= lower) & (y < upper)].sum()
        assert_allclose(np.exp(law.log_prob(cells)), expected, rtol=1e-9)
    if law.has_lifetime:
        q = np.linspace(0.01, 0.99, 40)
        counts = np.floor(np.exp(law.log_time(np.log(q / (1 - q)))))
        assert_allclose(counts, (below[1:, None] < q).sum(axis=0))


@pytest.mark.parametrize("kind", WRAPPERS)
@pytest.mark.parametrize("method", ["log_mass", "log_cdf", "log_survival", "log_time"])
def test_jets(kind, method):
    at = {"log_time": [0.5, 2.0], "log_mass": [0.0, 2.0, 4.0]}.get(method, [0.0, 1.0, 3.0, 7.0])

    def evaluate(order, p, alpha, w):
        law = WRAPPERS[kind][0](
            cases.working_law("DW", order, p=p, alpha=alpha), variable(w, 2, order)
        )
        return np.exp(getattr(law, method)(np.array(at)))

    cases.assert_derivatives(evaluate, [-2, 0.2, 1])


def test_truncation_far_in_the_tail():
    law = Truncated(cases.working_law("Geometric", p=0.0), 5000.0, np.array([[5003.0], [np.inf]]))
    weights = np.exp(-np.arange(3.0))
    expected = [weights / weights.sum(), weights * -np.expm1(-1)]
    assert_allclose(np.exp(law.log_mass(5000 + np.arange(3))), expected, rtol=1e-9)
    assert_allclose(np.exp(law.log_cdf(5001 + np.arange(3.0))), np.cumsum(expected, 1), rtol=1e-9)


def test_extra_zeros_remain_where_the_family_itself_has_none():
    y = np.r_[np.zeros(20), np.floor(800 + np.random.default_rng(0).gumbel(0, 1.2, 60))]
    result = dlreg.DIW(y, zero="inflate").fit()
    positive = dlreg.DIW(y[20:]).fit()
    assert result.llf == pytest.approx(positive.llf + 20 * np.log(0.25) + 60 * np.log(0.75))
    assert_allclose(result.get_distribution().pmf(0), 0.25, rtol=1e-6)
