import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from dlreg import plots
from tests.inference.checked_fits import averaged, fitted, frame, warranty
from tests.plots.reading import band, bars, line


def test_ordered_residuals_and_their_envelopes():
    result = fitted("covariates")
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
    # The rows cover (0, 1/2) three times, and (1/2, 3/4) once.
    model = dlreg.Geometric([0, 1], freq_weights=[3, 1], fixed={"p": 0.5})
    assert_allclose(bars(plots.pit(model.fit(), bins=4))[2], [1.5, 1.5, 1, 0])


def test_pit_under_right_censoring_ends_with_the_data():
    # Of 8 rows, 3 fail in (0, 1/2), 1 leaves, and of the other 4, 1 fails in (1/2, 3/4).
    options = {"status": [1, 0, 1, 0], "freq_weights": [3, 1, 1, 3], "fixed": {"p": 0.5}}
    centres, _, heights = bars(plots.pit(dlreg.Geometric([0, 1, 1, 2], **options).fit(), bins=3))
    assert_allclose([centres, heights], [[1 / 8, 3 / 8, 5 / 8], [3 / 4, 3 / 4, 5 / 8]])


def test_pit_of_a_table_of_classes():
    # The classes cover (0, 3/4) and (3/4, 1), and hold half of the rows each.
    options = {"endog_upper": [1, 200], "freq_weights": 200, "fixed": {"p": 0.5}}
    assert_allclose(
        bars(plots.pit(dlreg.Geometric([0, 2], **options).fit(), bins=4))[2], [2 / 3] * 3 + [2]
    )


def test_a_test_that_stops_early_keeps_the_ranks_of_the_whole_sample():
    result = dlreg.DW.from_formula(
        "y ~ 1", dlreg.type2_censored([2, 5, 5, 9], 20), status="status"
    ).fit()
    ranks, figure = np.arange(1, 5), plots.pp(result, rng=0)
    x, y = line(figure, "Observed")
    assert_allclose(
        [x, *band(figure, x)], stats.beta(ranks, 21 - ranks).ppf([[0.5], [0.025], [0.975]])
    )
    assert (averaged(result, "cdf", [1, 4, 4, 8]) < y).all()
    assert (y < averaged(result, "cdf", [2, 5, 5, 9])).all()
    expected = [averaged(result, "cdf", [2, 5, 9]), [0.05, 0.15, 0.2]]
    assert_allclose(line(plots.pp(result, "count"), "Observed"), expected)


def share_outside(plot, result):
    figure = plot(result) if plot is plots.pit else plot(result, rng=0)
    x, y = bars(figure)[::2] if plot is plots.pit else line(figure, "Observed")
    if plot is plots.pit:
        corners = figure.axes[0].collections[0].get_paths()[0]
        return 1 - corners.contains_points(np.column_stack([x, y])).mean()
    low, high = band(figure, x)
    return np.mean((y < low) | (y > high))


@pytest.mark.parametrize("plot", [plots.pp, plots.qq, plots.worm, plots.pit])
@pytest.mark.parametrize("inspected", [False, True])
def test_under_heavy_censoring_only_a_wrong_model_looks_wrong(plot, inspected):
    assert share_outside(plot, warranty("DW", inspected)) <= 0.2
    assert share_outside(plot, warranty("Geometric", inspected)) >= 0.5


def test_huge_weights_are_never_expanded():
    result = dlreg.Geometric([0, 1, 4], freq_weights=1e12).fit()
    assert set(line(plots.qq(result, "count"), "Observed")[1]) == {0, 1, 4}
