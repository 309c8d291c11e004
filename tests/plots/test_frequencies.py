import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from dlreg import plots
from tests.inference.checked_fits import averaged, counts_and_weights, fitted
from tests.plots.reading import bars, line


@pytest.mark.parametrize("name", ["weights", "truncated", "hurdle"])
def test_observed_and_expected(name):
    result = fitted(name)
    y, weights = counts_and_weights(result)
    observed = np.bincount(y[weights > 0].astype(int), weights[weights > 0])
    expected = weights.sum() * averaged(result, "prob", range(len(observed)))
    figure = plots.frequencies({"fit": result})
    assert_allclose(bars(figure)[2], observed)
    assert_allclose(line(figure, "fit"), [np.arange(len(observed)), expected])
    _, bottoms, heights = bars(plots.rootogram(result))
    assert_allclose([heights**2, (bottoms + heights) ** 2], [observed, expected], atol=1e-9)
    figure = plots.frequencies({"fit": result}, "cdf")
    x, cdf = line(figure, "fit")
    assert_allclose(cdf, averaged(result, "cdf", x))
    x, shares = line(figure, "Observed")
    assert_allclose(shares, (y <= x[:, None]) @ weights / weights.sum())


def test_wide_counts_are_binned_and_a_long_tail_is_collected():
    y = np.r_[np.random.default_rng(0).geometric(0.005, 300), 10**5]
    result = dlreg.Geometric(y).fit()
    figure = plots.frequencies(result, bin_width=100)
    centres, _, heights = bars(figure)
    edges = np.r_[centres - 49.5, np.inf].round()
    assert len(centres) < 25
    assert_allclose(heights, np.histogram(y, edges)[0])
    cdf = stats.geom.cdf(edges, 1 / (1 + y.mean()))
    assert_allclose(line(figure, "Geometric")[1], len(y) * np.diff(cdf), rtol=1e-5)
    assert f"bins of 100; last bar: {edges[-2]:.0f} or more" in figure.axes[0].get_xlabel()
    assert bars(plots.frequencies(result))[2].sum() == len(y)


def test_an_open_last_class_is_the_last_bar():
    result = dlreg.Poisson([0, 1, 2, 3], status=[1, 1, 1, 0], freq_weights=[5, 9, 7, 8]).fit()
    figure, mean = plots.frequencies(result), result.fittedvalues[0]
    assert_allclose(bars(figure)[2], [5, 9, 7, 8])
    expected = 29 * np.append(stats.poisson.pmf([0, 1, 2], mean), stats.poisson.sf(2, mean))
    assert_allclose(line(figure, "Poisson")[1], expected)
    assert "last bar: 3 or more" in figure.axes[0].get_xlabel()
    assert_allclose(
        line(plots.frequencies(result, "cdf"), "Observed")[1], np.array([5, 14, 21]) / 29
    )


def test_several_fits_differ_in_more_than_colour():
    lines = (
        plots.frequencies([fitted(n) for n in ("plain", "covariates", "exposure")]).axes[0].lines
    )
    assert [line.get_label() for line in lines] == ["DW (1)", "DW (2)", "Poisson"]
    assert len({line.get_marker() for line in lines}) == 3


def test_refusals():
    with pytest.raises(ValueError, match="different counts"):
        plots.frequencies([fitted("plain"), fitted("weights")])
    with pytest.raises(ValueError, match="censored"):
        plots.rootogram(fitted("right"))
    with pytest.raises(ValueError, match="pmf, cdf"):
        plots.frequencies(fitted("plain"), "pdf")
    with pytest.raises(TypeError, match="result of a dlreg model"):
        plots.frequencies(fitted("plain").model)
