"""Reading the numbers back from a figure."""

import numpy as np


def line(figure, label):
    (found,) = (line for line in figure.axes[0].lines if line.get_label() == label)
    return found.get_xydata().T


def bars(figure):
    """Give the centres, bottoms and heights."""
    patches = figure.axes[0].patches
    return np.transpose([(p.get_center()[0], p.get_y(), p.get_height()) for p in patches])


def band(figure, x):
    """Give the lower and upper edge of the shaded area at some of its own x."""
    corners = figure.axes[0].collections[0].get_paths()[0].vertices
    heights = [corners[corners[:, 0] == value, 1] for value in x]
    return np.transpose([(h.min(), h.max()) for h in heights])


def numbers(figure):
    """Give everything that is drawn, as one array."""
    parts = []
    for ax in figure.axes:
        parts += [line.get_xydata() for line in ax.lines]
        parts += [path.vertices for c in ax.collections for path in c.get_paths()]
        parts += [patch.get_bbox().get_points() for patch in ax.patches]
    return np.concatenate(parts)
