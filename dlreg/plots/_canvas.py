"""What all plots share: axes, styles and legends."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from dlreg._numerics.jets import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_MARKERS = "osD^vPX*"
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))
# A zero-width space. It begins a label that `label` has escaped.
_ESCAPED = "\u200b"
# Up to this many counts, each gets a bar or a marker of its own.
FEW_COUNTS = 60
MOST_POINTS = 2000


def pyplot() -> Any:
    """Import pyplot, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "dlreg.plots needs matplotlib, which comes with the 'plot' extra. In a clone of "
            'dlreg, run: pip install ".[plot]"'
        ) from error
    return plt


def axes(ax: Axes | None) -> Axes:
    """Give the caller's axes, or those of a new figure."""
    if ax is None:
        return pyplot().subplots(layout="constrained")[1]
    if not isinstance(ax, pyplot().Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


class Palette(NamedTuple):
    """The colours of a plot, which suit the background of its axes."""

    data: str
    faint: str
    bars: str
    shade: str
    background: str
    curves: tuple[str, ...]

    @property
    def observed(self) -> dict[str, Any]:
        return {"color": self.data, "linewidth": 0.9, "zorder": 3}

    @property
    def band(self) -> dict[str, Any]:
        return {"color": self.shade, "alpha": 0.3, "linewidth": 0}

    @property
    def reference(self) -> dict[str, Any]:
        return {"color": self.data, "alpha": 0.75, "linewidth": 0.9, "linestyle": "--"}

    def colour(self, index: int) -> str:
        return self.curves[index % len(self.curves)]

    def band_of(self, index: int) -> dict[str, Any]:
        """Style the band of one of several curves."""
        opacity = 0.3 if self.background == "black" else 0.18
        return {"color": self.colour(index), "alpha": opacity, "linewidth": 0}

    def marker(self, index: int) -> str:
        return _MARKERS[index % len(_MARKERS)]

    def curve(self, index: int, *, markers: bool = False) -> dict[str, Any]:
        """Style one of several curves, so that colour is not all that tells them apart."""
        line = {"color": self.colour(index), "linestyle": _DASHES[index % len(_DASHES)]}
        if not markers:
            return {**line, "linewidth": 1.7}
        marker = {"marker": self.marker(index), "markersize": 4.5}
        # Later markers are hollow, so that a curve that they cover still shows.
        return {**line, **marker, "linewidth": 0.9, "fillstyle": "none" if index else "full"}


_BLUE, *_OTHERS, _SKY_BLUE = _COLOURS
_LIGHT = Palette("#222222", "#999999", "#C8C8C8", "#999999", "white", (*_COLOURS, "#000000"))
_DARK = Palette(
    "#EEEEEE", "#999999", "#606060", "#CCCCCC", "black", (_SKY_BLUE, *_OTHERS, _BLUE, "#FFFFFF")
)


def palette(ax: Axes) -> Palette:
    """Choose colours by the background. If that is transparent, it is the opposite of the text."""
    from matplotlib.colors import to_rgba

    def is_dark(colour: Any) -> bool:
        return bool(np.dot(to_rgba(colour)[:3], (0.299, 0.587, 0.114)) < 0.5)  # Rec. 601 luma

    parent: Any = ax.figure
    for colour in (ax.get_facecolor(), parent.get_facecolor(), parent.figure.get_facecolor()):
        if to_rgba(colour)[3] >= 0.5:
            return _DARK if is_dark(colour) else _LIGHT
    return _LIGHT if is_dark(ax.xaxis.label.get_color()) else _DARK


def literal(*texts: str) -> dict[str, Any]:
    """Give the properties under which matplotlib prints these texts as they are.

    The properties outlast the text, so maths stays on for a later one unless it is in the way.
    """
    return {"usetex": False, "parse_math": not any("$" in text for text in texts)}


def label(text: str) -> str:
    """Escape a user's text for an artist's label, so that it survives a legend of the user's too.

    A legend reads $...$ as maths, and leaves out a label that is empty or begins with "_".
    """
    is_safe = "$" not in text and text[:1] not in ("", "_")
    return text if is_safe else _ESCAPED + text.replace("$", r"\$")


def name_ticks(axis: Any, places: Any, names: list[str], **properties: Any) -> None:
    """Put the user's names at these places."""
    axis.set_ticks(places, names, **literal(*names), **properties)


def level(alpha: float) -> str:
    """Write a confidence level, such as 95%."""
    return f"{100 * (1 - alpha):.6g}%"


def count_grid(first: float, last: float, size: int = 200) -> Array:
    """Give every count from first to last, or about `size` that are denser near the first."""
    if last - first <= 2 * size:
        return np.arange(first, last + 1)
    early = np.geomspace(1, last - first, size // 4)
    return first + np.unique(np.round(np.append(np.linspace(0, last - first, size), early)))


def thinned(size: int, most: int = MOST_POINTS) -> Array:
    """Pick up to `most` of the ranks from 0. Even steps in the normal score keep both tails."""
    if size <= most:
        return np.arange(size)
    reach = special.ndtri(0.5 / size)
    return np.unique((size * special.ndtr(np.linspace(reach, -reach, most))).astype(int))


def log_axis(ax: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers. Call it once the limits are set."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 1:
        axis.set_major_locator(pyplot().MaxNLocator(6 if which == "y" else 4, steps=[1, 2, 5, 10]))
    else:
        # Labels need more room side by side than above each other.
        room = decades / (1.4 if which == "y" else 1.0)
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if room < 2 else (1, 3) if room < 3 else (1,))
        )
    axis.set_major_formatter(lambda x, _: f"{x:,.10g}" if 1e-5 <= x < 1e7 else f"{x:.6g}")
    axis.set_minor_formatter(NullFormatter())


def whole_ticks(axis: Any) -> None:
    """Put ticks at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def finish(ax: Axes, xlabel: str, ylabel: str) -> Figure:
    """Label the axes, and put any legend above them, where it hides nothing."""
    ax.set_xlabel(xlabel, **literal(xlabel))
    ax.set_ylabel(ylabel, **literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    # Matplotlib's versions disagree on whether this can be None.
    parent: Any = ax.figure
    _move_multiplier(ax)
    if labels := ax.get_legend_handles_labels()[1]:
        width = ax.get_position().width * parent.bbox.width / parent.dpi
        columns = _legend_columns(labels, 1.15 * width)
        _keep_title_above(ax, rows=-(-len(labels) // columns))
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            columnspacing=1.2,
            labelcolor=ax.xaxis.label.get_color(),
        )
        for text in legend.get_texts():
            text.set_usetex(False)
            if (escaped := text.get_text()).startswith(_ESCAPED):
                text.set(text=escaped[1:].replace(r"\$", "$"), parse_math=False)
    return parent.figure


def _keep_title_above(ax: Axes, rows: int) -> None:
    """Put a blank inset over the legend, since a title clears insets but not legends."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.transforms import ScaledTranslation

    inches = (1.5 * rows + 0.5) * FontProperties(size="small").get_size_in_points() / 72
    parent: Any = ax.figure
    lifted = ax.transAxes + ScaledTranslation(0, inches, parent.dpi_scale_trans)
    ax.inset_axes((0, 0.999, 1, 0.001), transform=lifted).set_axis_off()


def _move_multiplier(ax: Axes) -> None:
    """Put the y axis's multiplier, such as 1e-6, over its ticks and out of the legend's way."""
    if ax.yaxis.get_ticks_position() != "right":
        ax.yaxis.get_offset_text().set(horizontalalignment="right", x=-0.015)
        ax.yaxis.OFFSETTEXTPAD = 7


def _legend_columns(labels: list[str], inches: float) -> int:
    """Give the number of columns that needs the fewest rows within a width."""
    # An inch holds about 14 characters, and a handle takes half of one.
    widths = np.array([len(text) / 14 + 0.5 for text in labels])
    for rows in range(1, len(labels)):
        columns = -(-len(labels) // rows)
        if sum(column.max() for column in np.array_split(widths, columns)) <= inches:
            return columns
    return 1
