import numpy as np
import pytest
from numpy.testing import assert_allclose

import dlreg
from dlreg import plots
from tests.plots.reading import line


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("pmf", lambda p, y: (1 - p) * p**y),
        ("cdf", lambda p, y: 1 - p ** (y + 1)),
        ("reliability", lambda p, y: p**y),
        ("hazard", lambda p, y: 1 - p),
        ("alternative_hazard", lambda p, y: -np.log(p)),
        ("latent_pdf", lambda p, t: -np.log(p) * p**t),
    ],
)
def test_overlaid_distributions(kind, formula):
    figure = plots.distribution([dlreg.Geometric.dist(p) for p in (0.5, 0.8)], kind)
    for p in (0.5, 0.8):
        x, y = line(figure, f"Geometric(p={p})")
        assert_allclose(y, formula(p, x if kind == "latent_pdf" else x.round()))
        assert x[-1] > 19


def test_arrays_of_parameters_and_huge_counts():
    figure = plots.distribution({"d": dlreg.DIW.dist(sigma=[1e10, 2e10], alpha=2)}, "cdf")
    x, y = line(figure, "d [1]")
    assert len(x) < 500
    assert_allclose(y, np.exp(-((2e10 / (x + 1)) ** 2)))


def test_measure():
    mu, params = np.linspace(1, 5, 9), {"alpha": [0.5, 2]}
    figure = plots.measure(dlreg.NB, "dispersion_index", "mu", {"mu": mu, **params})
    for alpha in params["alpha"]:
        assert_allclose(line(figure, f"NB(alpha={alpha})"), [mu, 1 + alpha * mu])
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("mu", "Dispersion index")
    figure = plots.measure(dlreg.Poisson, lambda d: d.pmf(0), "mu", {"mu": mu})
    assert_allclose(line(figure, "Poisson")[1], np.exp(-mu))


def test_refusals():
    with pytest.raises(ValueError, match="no latent density"):
        plots.distribution(dlreg.Poisson.dist(2), "latent_pdf")
    with pytest.raises(ValueError, match="more than 20 curves"):
        plots.distribution(dlreg.Poisson.dist(np.arange(1, 30)))
    with pytest.raises(ValueError, match="whole"):
        plots.distribution(dlreg.Poisson.dist(2), y_values=[0.5])
    with pytest.raises(ValueError, match="pass a function"):
        plots.measure(dlreg.Poisson, "lorenz", "mu", {"mu": [1, 2]})
    with pytest.raises(ValueError, match="array of values"):
        plots.measure(dlreg.Poisson, "mean", "mu", {"mu": 1})


def test_a_narrow_distribution_far_from_zero_fills_the_axes():
    x, pmf = line(plots.distribution({"d": dlreg.Poisson.dist(1e8)}), "d")
    assert np.ptp(x) < 1e5
    assert pmf.max() == pytest.approx(1 / np.sqrt(2 * np.pi * 1e8), rel=1e-3)


def test_a_fitted_distribution_is_named_after_its_family():
    d = dlreg.Geometric.from_formula("y ~ 1", {"y": [0, 1, 2]}).fit().get_distribution({"y": [0]})
    assert_allclose(line(plots.distribution(d, "hazard"), "Geometric fit")[1], 0.5)


def test_the_legend_clears_the_multiplier_of_the_axis():
    figure = plots.distribution(dlreg.Geometric.dist(1 - 1e-7))
    figure.canvas.draw()
    ax = figure.axes[0]
    multiplier = ax.yaxis.get_offset_text()
    assert multiplier.get_text()
    assert not multiplier.get_window_extent().overlaps(ax.get_legend().get_window_extent())
    assert figure.bbox.contains(*multiplier.get_window_extent().min)
