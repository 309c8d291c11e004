import numpy as np
import pytest
from scipy import stats

import dlreg
from tests.inference.checked_fits import CENSORED, EXACT, counts_and_weights, expanded, fitted


@pytest.mark.parametrize("name", EXACT)
def test_statistics_follow_the_predictions(name):
    result = fitted(name)
    diagnostic, (y, weights) = result.get_diagnostic(), counts_and_weights(result)
    mean, variance, zero = (
        np.asarray(result.predict(which=w)) for w in ("mean", "var", "prob-zero")
    )
    squares = np.divide((y - mean) ** 2, variance, out=np.zeros(len(y)), where=variance > 0)
    statistic, pvalue = diagnostic.test_dispersion(nrep=2, rng=0)
    assert statistic == pytest.approx(np.average(squares, weights=weights))
    assert pvalue in (2 / 3, 1)
    score = weights @ ((y == 0) - zero) / np.sqrt(weights @ (zero * (1 - zero)))
    assert diagnostic.test_zeros(nrep=2, rng=0).statistic == pytest.approx(score, abs=1e-5)


def test_poisson_dispersion_has_fishers_law():
    y = np.random.default_rng(2).poisson(6.0, 80)
    diagnostic = dlreg.Poisson(y).fit().get_diagnostic()
    found = diagnostic.test_dispersion(500, alternative="larger", rng=0)
    assert found.statistic == pytest.approx(y.var() / y.mean())
    assert stats.kstest(80 * found.replicates, stats.chi2(79).cdf).pvalue > 0.01
    assert found.pvalue == pytest.approx(stats.chi2.sf(80 * found.statistic, 79), abs=0.06)


def test_zeros_allow_for_the_estimate():
    y = np.random.default_rng(2).poisson(1.0, 300)
    found = dlreg.Poisson(y).fit().get_diagnostic().test_zeros(500, rng=0)
    # The variance in van den Broek's score test, over that with a known mean.
    zero = np.exp(-y.mean())
    assert found.replicates.var() == pytest.approx(1 - y.mean() * zero / (1 - zero), rel=0.2)


def test_directions():
    rng = np.random.default_rng(0)
    narrow = dlreg.Poisson(rng.binomial(4, 0.5, 300)).fit().get_diagnostic()
    for test in (narrow.test_dispersion, narrow.test_zeros):
        pvalues = [
            test(19, alternative=a, rng=0).pvalue for a in ("smaller", "two-sided", "larger")
        ]
        assert pvalues == [0.05, 0.1, 1]
    assert "p = 0.1 (two-sided)" in str(narrow.test_zeros(19, rng=0))
    with pytest.raises(ValueError, match="two-sided, larger, smaller"):
        narrow.test_zeros(alternative="greater")


def test_weights_equal_the_expanded_data():
    a, b = (r.get_diagnostic().test_zeros(5, rng=0) for r in (fitted("weights"), expanded()))
    np.testing.assert_allclose([*a, *a.replicates], [*b, *b.replicates], atol=1e-3)


def test_zeros_with_nothing_to_test():
    truncated = dlreg.Poisson([1, 2, 2, 5, 3], truncation=0).fit()
    for result, reason in ((fitted("hurdle"), "exactly"), (truncated, "No row could have been")):
        found = result.get_diagnostic().test_zeros()
        assert (found.statistic, found.pvalue, found.nrep) == (0, 1, 0)
        assert reason in str(found)


def test_dispersion_needs_a_variance():
    result = dlreg.DIW([0, 1, 1, 2, 7, 40], fixed={"alpha": 1.5}).fit()
    with pytest.raises(ValueError, match="no finite variance"):
        result.get_diagnostic().test_dispersion()


@pytest.mark.parametrize("name", CENSORED)
@pytest.mark.parametrize("test", ["test_dispersion", "test_zeros"])
def test_censoring_is_refused(name, test):
    with pytest.raises(ValueError, match="censored"):
        getattr(fitted(name).get_diagnostic(), test)()
