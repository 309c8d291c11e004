"""The life tables of the groups of rows that `by` makes, and how their curves are told apart."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dlreg._inference.checks.lifetable import LifeTable
from dlreg._inference.checks.risk_sets import check_risk_sets
from dlreg._inference.fit import Fit
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes
from dlreg.plots._inputs import rows_of, subsets


class Stratum(NamedTuple):
    """Some rows, and their table under each fit. The label is "" if they are all the rows."""

    place: int
    label: str
    chosen: Any
    tables: dict[str, LifeTable]

    @property
    def data(self) -> LifeTable:
        """The table that stands for what is observed."""
        return next(iter(self.tables.values()))


def strata_of(
    fits: dict[str, Fit], by: Any, random: str, *, untruncates: bool = False, cumulates: bool = True
) -> list[Stratum]:
    """Tabulate the groups. Early risk sets affect the later counts only if the plot `cumulates`."""
    strata = []
    for place, (label, chosen) in enumerate(subsets(fits, by).items()):
        by_fit = rows_of(fits, random, chosen)
        entries = [np.unique(rows.first) for rows in by_fit.values()]
        if not all(np.array_equal(entry, entries[0]) for entry in entries):
            raise ValueError(
                "The fits differ in truncation, so they do not share the rows at risk. Plot each "
                "on its own axes."
            )
        tables = {name: LifeTable(rows, untruncates=untruncates) for name, rows in by_fit.items()}
        strata.append(Stratum(place, label, chosen, tables))
    check_risk_sets({x.label: x.data.rows.observations for x in strata}, late_entry=cumulates)
    return strata


class Styles:
    """Colours tell the fits apart, or else the strata, and then dashes tell the fits.

    With strata, the legend has an entry for each, and a neutral key for each kind of curve. An
    artist that it leaves out has a label such as "_Kaplan-Meier: dose = 2".
    """

    def __init__(self, ax: Axes, strata: list[Stratum]) -> None:
        self.ax, self.colours = ax, canvas.palette(ax)
        self.fits, self.is_split = list(strata[0].tables), bool(strata[0].label)
        self._band_label: str | None = None

    def observed(self, stratum: Stratum, name: str) -> dict[str, Any]:
        if not self.is_split:
            return {"color": self.colours.data, "label": name}
        return {"color": self.colours.colour(stratum.place), "label": f"_{name}: {stratum.label}"}

    def marker(self, stratum: Stratum) -> str:
        return self.colours.marker(stratum.place)

    def band(self, stratum: Stratum, alpha: float, whose: str = "") -> dict[str, Any]:
        label = f"{canvas.level(alpha)} band{whose}"
        if not self.is_split:
            return {**self.colours.band, "label": label}
        self._band_label = label
        return self.colours.band_of(stratum.place)

    def fitted(self, stratum: Stratum, fit: str) -> dict[str, Any]:
        index = self.fits.index(fit)
        if not self.is_split:
            return {**self.colours.curve(index), "label": canvas.label(fit)}
        style = self.colours.curve(index if len(self.fits) > 1 else stratum.place)
        label = f"_{fit}: {stratum.label}" if index else canvas.label(stratum.label)
        return {**style, "color": self.colours.colour(stratum.place), "label": label}

    def add_keys(self, observed: str, **style: Any) -> None:
        """Add the neutral keys, if there are strata. `style` is that of what is observed."""
        if not self.is_split:
            return
        neutral: dict[str, Any] = {"color": self.colours.data}
        self.ax.plot([], [], label=observed, **neutral, **style)
        for index, fit in enumerate(self.fits):
            self.ax.plot([], [], label=canvas.label(fit), **self.colours.curve(index) | neutral)
        if self._band_label:
            self.ax.fill_between([], [], [], label=self._band_label, **self.colours.band)
