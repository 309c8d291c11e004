import numpy as np
import pytest
from scipy import special, stats

import dlreg
from tests.inference.checked_fits import CENSORED, EXACT, fitted, frame


@pytest.mark.parametrize("name", [*EXACT, *CENSORED])
def test_residuals_are_spread_evenly_over_each_interval(name):
    result, data = fitted(name), frame()
    y = upper = np.asarray(result.model.endog)
    if name in CENSORED:
        upper = data.high.to_numpy() if name == "intervals" else np.where(data.status, y, np.inf)
    residuals, d = result.resid_quantile(rng=0), result.get_distribution()
    assert residuals.index.equals(result.predict().index)
    low, high = d.cdf(y - 1), d.cdf(upper)
    share = np.random.default_rng(0).random(len(y))
    np.testing.assert_allclose(special.ndtr(residuals), low + share * (high - low), atol=1e-12)


def test_both_tails_beyond_the_range_of_floats():
    result = dlreg.Poisson([0, 4000], fixed={"mu": 1000}).fit()
    low, high = result.resid_quantile(rng=1)
    share = np.random.default_rng(1).random(2)
    assert special.log_ndtr(low) == pytest.approx(np.log(share[0]) - 1000, rel=1e-12)
    masses = stats.poisson.logpmf(np.arange(4000, 4100), 1000)
    masses[0] += np.log1p(-share[1])
    assert special.log_ndtr(-high) == pytest.approx(special.logsumexp(masses), rel=1e-12)


def test_normal_under_censoring_and_late_entry():
    rng = np.random.default_rng(0)
    y, entry = np.floor(5 * rng.weibull(1.5, 30_000)), rng.integers(-1, 3, 30_000)
    y, entry = y[y > entry], entry[y > entry]
    stop = entry + rng.integers(2, 8, len(y))
    result = dlreg.DW(np.minimum(y, stop), status=y < stop, truncation=entry).fit()
    assert stats.kstest(result.resid_quantile(rng), "norm").statistic < 0.01
