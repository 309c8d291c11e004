"""Users' text is printed as it is, and every plot is legible on any background."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.text import Text

import dlreg
from dlreg import plots
from tests.data.plants import table

# As maths, each of these fails to parse.
RESPONSE, COVARIATE, LEVELS = "$y_$", "$0_$10", {"a": "$1_$2", "b": r"_b \$ $^$"}
KEYS = ["_first", "$a_$b", r"\$"]


@pytest.fixture(scope="module")
def result():
    data = table()
    exog = data.assign(one=1.0)[["one", "x"]].rename(columns={"x": COVARIATE})
    return dlreg.DW(data.y.rename(RESPONSE), exog).fit()


def drawn_texts(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


@pytest.mark.parametrize("name", ["frequencies", "survival", "hazard", "ttt", "distribution"])
def test_keys_reach_the_legend(result, name):
    item = dlreg.DW.dist(p=0.8, alpha=1.2) if name == "distribution" else result
    figure = getattr(plots, name)(dict.fromkeys(KEYS, item))
    assert set(KEYS) <= set(drawn_texts(figure))
    ax = figure.axes[0]
    entries = len(ax.get_legend().get_texts())
    assert len(ax.legend().get_texts()) == entries
    figure.draw_without_rendering()


def test_names_reach_the_axes_and_the_title(result):
    assert {COVARIATE, f"Mean of {RESPONSE}"} <= set(drawn_texts(plots.effect(result, COVARIATE)))
    assert f"Observed {RESPONSE}" in drawn_texts(plots.qq(result, "count"))
    assert {f"DW fit of {RESPONSE}", RESPONSE} <= set(drawn_texts(plots.diagnostics(result)))
    figure = plots.profile_likelihood(result, COVARIATE, values=[0.5, 1])
    assert f"{COVARIATE} (scale link)" in drawn_texts(figure)


def test_levels_reach_the_ticks():
    data = table().assign(plant=lambda d: d.plant.map(LEVELS))
    figure = plots.effect(dlreg.DW.from_formula("y ~ plant", data).fit(), "plant")
    assert set(LEVELS.values()) <= set(drawn_texts(figure))


def test_the_users_own_maths_stays_maths(result):
    ax = plt.subplots()[1]
    ax.plot([0, 1], label=r"$\alpha$")
    plots.ttt({"$a_$b": result}, ax=ax)
    assert ax.get_legend().get_texts()[0].get_parse_math()
    assert ax.set_xlabel(r"$\beta$").get_parse_math()


def contrast(first, second):
    """Give the contrast ratio of the Web Content Accessibility Guidelines."""
    rgb = np.array([to_rgb(first), to_rgb(second)])
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    dark, light = np.sort(linear @ [0.2126, 0.7152, 0.0722])
    return (light + 0.05) / (dark + 0.05)


TRANSPARENT = {"axes.facecolor": "none", "figure.facecolor": "none"}


@pytest.mark.parametrize(
    ("style", "background"),
    [("default", "white"), ("dark_background", "black"), (["dark_background", TRANSPARENT], "k")],
    ids=["light", "dark", "transparent"],
)
def test_lines_and_legends_stand_out(result, style, background):
    with plt.style.context(style):
        axes = plt.subplots(5)[1]
    # The axes decide, though the style is no longer in force.
    for ax, name in zip(axes, ["frequencies", "survival", "hazard", "ttt", "worm"], strict=True):
        getattr(plots, name)(result, ax=ax)
        for artist in [*ax.lines, *ax.get_legend().get_texts()]:
            assert contrast(artist.get_color(), background) > 4.5
    (bar, *_), (curve,) = axes[0].patches, axes[0].lines
    assert contrast(bar.get_facecolor(), curve.get_color()) > 2.5
