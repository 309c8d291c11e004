import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import dlreg
from dlreg import plots
from tests.inference.checked_fits import averaged, fitted, frame
from tests.plots.reading import band, line


def test_kaplan_meier_and_its_band_agree_with_scipy():
    data, result = frame(), fitted("right")
    # A row censored at y has outlived y - 1.
    times = np.where(data.status, data.seen, data.seen - 0.5)
    peer = stats.ecdf(stats.CensoredData.right_censored(times, ~data.status)).sf
    figure = plots.survival(result)
    y, survival = line(figure, "Kaplan-Meier")
    assert_allclose(survival, peer.evaluate(y - 1))
    low, high = peer.confidence_interval(method="log-log")
    # At a step the shaded area reaches from the later lower end to the earlier upper end.
    assert_allclose(band(figure, y[1:-1]), [low.evaluate(y[1:-1]), high.evaluate(y[1:-1] - 1)])
    y, survival = line(figure, "DW")
    assert_allclose(survival, averaged(result, "reliability", y))


def test_late_entry_with_weights_and_covariates():
    data, result = frame(), fitted("late entry")
    long = data.iloc[np.repeat(np.arange(len(data)), data.w)]
    times = np.where(long.status, long.seen, long.seen - 0.5)
    peer = SurvfuncRight(times, long.status.to_numpy(int), entry=long.entry.to_numpy() + 0.25)
    figure = plots.survival(result)
    y, survival = line(figure, "Kaplan-Meier")
    assert_allclose(survival, np.r_[1, peer.surv_prob][np.searchsorted(peer.surv_times, y)])

    counts = np.arange(y[-1])
    at_risk = (data.entry.to_numpy() < counts[:, None]) * data.w.to_numpy()
    at_risk *= (data.seen + data.status).to_numpy() > counts[:, None]
    hazards = result.predict(which="hazard", y_values=counts).to_numpy().T
    hazards = (at_risk * hazards).sum(axis=1) / at_risk.sum(axis=1)
    assert_allclose(line(figure, "DW")[1], np.r_[1, np.cumprod(1 - hazards)])
    figure = plots.hazard(result, bins=50)
    assert_allclose(line(figure, "DW"), [counts, hazards])
    failures = [(long.status & (long.seen == k)).sum() for k in counts]
    assert_allclose(
        figure.axes[0].lines[0].get_ydata().astype(float), failures / at_risk.sum(axis=1)
    )


def test_pooled_hazard():
    figure = plots.hazard(dlreg.Geometric([0, 1, 1, 4, 6, 9]).fit(), bins=2)
    # Counts 0 and 1 see 3 failures in 6 + 5 trials, and the rest 3 in 3 + 5 + 8.
    points = figure.axes[0].lines[0].get_xydata()
    assert_allclose(points, [[5 / 11, 3 / 11], [(9 + 20 + 44) / 16, 3 / 16]])
    assert_allclose(line(figure, "Geometric")[1], 6 / 27)
    interval = figure.axes[0].collections[1].get_segments()[0][:, 1]
    assert_allclose(interval, stats.binomtest(3, 11).proportion_ci())


def test_hazard_with_covariates_is_that_of_the_mixture():
    result = fitted("covariates")
    y, hazard = line(plots.hazard(result), "DW")
    assert_allclose(hazard, averaged(result, "prob", y) / averaged(result, "reliability", y))


def test_total_time_on_test():
    y, i = np.sort(frame().y), np.arange(1, 121)
    result = fitted("plain")
    figure = plots.ttt(result)
    assert_allclose(
        line(figure, "Observed")[:, 1:], [i / 120, (y.cumsum() + (120 - i) * y) / y.sum()]
    )
    counts = np.arange(y[-1] + 1)
    totals = np.r_[0, averaged(result, "reliability", counts[1:]).cumsum()]
    mean = averaged(result, "reliability", np.arange(1, 2000)).sum()
    assert_allclose(line(figure, "DW")[:, 1::2], [averaged(result, "cdf", counts), totals / mean])


@pytest.mark.parametrize("options", [{}, {"truncation": 0}])
def test_a_constant_hazard_lies_on_the_diagonal(options):
    # The fit puts much of its mass beyond the largest count.
    result = dlreg.Geometric([1, 7, 8, 8, 9, 9], **options).fit()
    x, y = line(plots.ttt(result), "Geometric")[:, ::2]
    assert_allclose(y, x)


def test_total_time_on_test_without_a_mean():
    result = dlreg.DIW([0, 1, 1, 2, 5, 40], fixed={"alpha": 0.8}).fit()
    assert line(plots.ttt(result), "DIW")[1, -1] == 1


def test_total_time_on_test_under_censoring():
    # The estimate of P(Y > y) is 3/4 from 1 and 3/8 from 4, so the areas are 1 and 1 + 9/4.
    result = dlreg.Geometric([1, 3, 4, 6], status=[1, 0, 1, 0]).fit()
    expected = [[0, 0, 1 / 4, 1 / 4, 5 / 8], [0, 4 / 13, 4 / 13, 1, 1]]
    assert_allclose(line(plots.ttt(result), "Observed"), expected)


@pytest.mark.parametrize("plot", [plots.survival, plots.hazard, plots.ttt])
def test_refusals(plot):
    with pytest.raises(ValueError, match="differ in truncation"):
        plot([fitted("plain"), fitted("truncated")])


def test_intervals_have_no_time_on_test():
    with pytest.raises(ValueError, match=r"interval-censored.*hazard"):
        plots.ttt(fitted("intervals"))


def test_turnbulls_curve_and_hazard_for_a_table_of_classes():
    low, counts = np.array([0, 2, 6, 10]), np.array([10, 30, 40, 20])
    result = dlreg.DW(low, endog_upper=[1, 5, 9, np.inf], freq_weights=counts).fit()
    figure = plots.survival(result)
    y, survival = line(figure, "Turnbull")
    assert_allclose([y, survival], [low, [1, 0.9, 0.6, 0.2]])
    error = 1.959964 * np.sqrt(0.4 / 0.6 / 100) / -np.log(0.6)
    assert_allclose(band(figure, [6]).ravel(), 0.6 ** np.exp([error, -error]), rtol=1e-6)
    rates = 1 - np.array([0.9, 0.6 / 0.9, 0.2 / 0.6]) ** (1 / np.diff(low))
    assert_allclose(plots.hazard(result).axes[0].lines[0].get_xydata().T, [[0.5, 3.5, 7.5], rates])


@pytest.mark.parametrize("plot", [plots.survival, plots.hazard])
def test_by_draws_what_separate_fits_do(plot):
    data, options = frame(), {"status": "status", "freq_weights": "w"}
    figure = plot(dlreg.Geometric.from_formula("seen ~ g", data, **options).fit(), by="g")
    drawn = [own.get_xydata() for own in figure.axes[0].lines]
    for level, part in data.groupby("g"):
        alone = plot(dlreg.Geometric.from_formula("seen ~ 1", part, **options).fit())
        assert_allclose(line(figure, f"g = {level}"), line(alone, "Geometric"), rtol=1e-6)
        observed = alone.axes[0].lines[0].get_xydata()
        assert any(np.array_equal(observed, own) for own in drawn)


@pytest.mark.filterwarnings("ignore:Censored rows share")
def test_the_forms_of_by():
    data, result = frame(), fitted("right")

    def labels(by):
        return plots.survival(result, by=by).axes[0].get_legend_handles_labels()[1]

    assert labels(["g", "entry"])[:3] == [
        "g = a, entry = -1",
        "g = a, entry = 1",
        "g = b, entry = -1",
    ]
    assert labels(data.x > 0)[:2] == ["x = False", "x = True"]
    assert labels(list(data.g))[:3] == ["a", "b", "c"]
    for by, message in [("x", "120 values"), ("gappy", "missing"), ("z", "'z'")]:
        with pytest.raises(ValueError, match=message):
            labels(by)


def test_the_survival_axis_fits_the_data():
    result = dlreg.DW([3, 7, 9, 12], status=[1, 1, 1, 0], freq_weights=[2, 5, 9, 5000]).fit()
    low, high = plots.survival(result).axes[0].get_ylim()
    assert 0.99 < low < 1 - 16 / 5016 < 1 < high < 1.001
    assert plots.survival(fitted("plain")).axes[0].get_ylim()[0] == 0


def test_lives_that_vary_little_fill_the_axes():
    y = np.random.default_rng(0).poisson(1e6, 50)
    figure = plots.survival(dlreg.Poisson(y).fit())
    x, survival = line(figure, "Poisson")
    assert np.count_nonzero(x > y.min()) > 50
    assert_allclose(survival, stats.poisson.sf(x - 1, y.mean()), atol=1e-6)
    assert figure.axes[0].get_xlim()[0] > 9e5
