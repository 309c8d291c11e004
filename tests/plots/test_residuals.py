import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from dlreg import plots
from tests.inference.checked_fits import averaged, fitted, frame
from tests.plots.reading import band, bars, line


@pytest.mark.parametrize("name", ["covariates", "intervals"])
def test_ordered_residuals_and_their_envelopes(name):
    result = fitted(name)
    residuals, ranks = np.sort(result.resid_quantile(rng=4)), np.arange(1, 121)
    uniform = stats.beta(ranks, 121 - ranks).ppf([[0.5], [0.05], [0.95]])
    normal = stats.norm.ppf(uniform)
    for plot, x, y, envelope in (
        (plots.pp, uniform[0], stats.norm.cdf(residuals), uniform[1:]),
        (plots.qq, normal[0], residuals, normal[1:]),
        (plots.worm, normal[0], residuals - normal[0], normal[1:] - normal[0]),
    ):
        figure = plot(result, alpha=0.1, rng=4)
        points = line(figure, "Observed")
        assert_allclose(points, [x, y], atol=1e-8)
        assert_allclose(band(figure, points[0]), envelope, atol=1e-8)


@pytest.mark.parametrize("name", ["plain", "covariates"])
def test_on_the_scale_of_the_counts(name):
    result, y = fitted(name), np.sort(frame().y)
    values, ranks = np.unique(y), np.arange(1, 121)
    expected = [averaged(result, "cdf", values), (y <= values[:, None]).mean(axis=1)]
    assert_allclose(line(plots.pp(result, "count"), "Observed"), expected)
    levels = stats.beta.median(ranks, 121 - ranks)
    quantiles = np.searchsorted(averaged(result, "cdf", range(200)), levels)
    assert_allclose(line(plots.qq(result, "count"), "Observed"), [quantiles, y])


def test_many_rows_are_thinned_but_keep_their_extremes():
    result = dlreg.Poisson(np.random.default_rng(0).poisson(3, 20_000)).fit()
    y = line(plots.qq(result, rng=0), "Observed")[1]
    assert len(y) <= 2000
    assert_allclose(y[[0, 1, -2, -1]], np.sort(result.resid_quantile(0))[[0, 1, -2, -1]])


def test_pit_spreads_each_row_over_its_interval():
    # The rows cover (0, 1/2) three times, (1/2, 3/4) once, and (1/2, 1) twice.
    model = dlreg.Geometric([0, 1, 1], status=[1, 1, 0], freq_weights=[3, 1, 2], fixed={"p": 0.5})
    assert_allclose(bars(plots.pit(model.fit(), bins=4))[2], np.array([1.5, 1.5, 2, 1]) * 4 / 6)


def test_huge_weights_are_never_expanded():
    result = dlreg.Geometric([0, 1, 4], freq_weights=1e12).fit()
    assert set(line(plots.qq(result, "count"), "Observed")[1]) == {0, 1, 4}
