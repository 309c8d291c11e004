"""Plots of fits and of distributions.

Each function returns a matplotlib figure, and all but `diagnostics` can draw on given axes. They
need the ``plot`` extra, and import matplotlib when first called. A row counts as often as its
frequency weight says. Bands are pointwise. Legends stand above the axes, where they hide no data,
so add a title with the figure's ``suptitle``, or with a `pad` in ``set_title``.

Under censoring, what is observed is a Kaplan-Meier or Turnbull estimate, which owes nothing to the
model.

Under `prob_weights` the rows count by those weights, and the bands around what is observed are left
out, since they would ignore the design. With random effects, the checks use each group's predicted
effect unless `random` says otherwise. Those effects have been fitted to the same rows, so small
groups then seem to fit too well, and ``random="average"`` is the sterner check.

Names, levels and the keys of a dict are printed as they are: ``$`` does not start maths. The
colours follow the background of the axes, so a dark style works.
"""

from dlreg.plots._distributions import distribution, measure
from dlreg.plots._effects import effect, profile_likelihood
from dlreg.plots._frequencies import frequencies, rootogram
from dlreg.plots._incidence import incidence
from dlreg.plots._life_stress import life_stress
from dlreg.plots._lifetimes import hazard, survival, ttt
from dlreg.plots._panel import diagnostics
from dlreg.plots._probability import probability
from dlreg.plots._random_effects import random_effects
from dlreg.plots._residuals import pit, pp, qq, worm
from dlreg.plots._smooths import smooths

__all__ = [
    "diagnostics",
    "distribution",
    "effect",
    "frequencies",
    "hazard",
    "incidence",
    "life_stress",
    "measure",
    "pit",
    "pp",
    "probability",
    "profile_likelihood",
    "qq",
    "random_effects",
    "rootogram",
    "smooths",
    "survival",
    "ttt",
    "worm",
]
