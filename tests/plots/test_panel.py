import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dlreg import plots
from tests.inference.checked_fits import CENSORED, EXACT, expanded, fitted
from tests.plots.reading import numbers


@pytest.mark.parametrize("name", [*EXACT, *CENSORED])
def test_the_panel_draws_every_option(name):
    figure = fitted(name).get_diagnostic().plot(rng=0)
    assert len(figure.axes) == 6
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    assert np.isfinite(numbers(figure)).all()
    (x, residuals), (_, worm) = (ax.lines[0].get_data() for ax in figure.axes[-3:-1])
    assert_allclose(worm, residuals - x)


def test_weights_equal_the_expanded_data():
    for plot in (lambda r: plots.diagnostics(r, rng=0), plots.survival, plots.ttt):
        assert_allclose(numbers(plot(fitted("weights"))), numbers(plot(expanded())), atol=1e-5)


def test_legends_are_on_the_figure_and_off_the_data():
    figure = plots.diagnostics(fitted("late entry"), rng=0)
    figure.draw_without_rendering()
    for ax in figure.axes:
        box = ax.get_legend().get_window_extent()
        assert not any(box.overlaps(other.bbox) for other in figure.axes)
        assert figure.bbox.contains(*box.max)


def test_drawing_on_given_axes():
    figure, (left, right) = plt.subplots(1, 2)
    assert plots.worm(fitted("plain"), ax=right) is figure
    assert (left.has_data(), right.has_data(), len(plt.get_fignums())) == (False, True, 1)


def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys, dlreg; assert 'matplotlib' not in sys.modules;"
        "sys.modules['matplotlib'] = None; dlreg.plots.distribution(dlreg.Poisson.dist(1))"
    )
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "ImportError: dlreg.plots needs matplotlib" in error
    assert 'pip install ".[plot]"' in error


def test_a_legend_that_fits_takes_one_row():
    figure = plots.survival({"DAPTWR": fitted("right"), "NB": fitted("right")})
    figure.draw_without_rendering()
    legend = figure.axes[0].get_legend()
    assert np.ptp([text.get_window_extent().y0 for text in legend.get_texts()]) < 3
    assert figure.bbox.contains(*legend.get_window_extent().max)
