"""The names of families, and which family contains which."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from dlreg._numerics.jets import Number
from dlreg.families._family import Family, NullKind, Reduction

_NAMED: dict[Hashable, tuple[str, Family]] = {}


def register(name: str, family: Family) -> None:
    """Name a family. The first name given to a declaration stays."""
    _NAMED.setdefault(family.signature, (name, family))


def named(family: Family) -> tuple[str, Family] | None:
    """Give the name and the registered declaration of a family, whose `slots` match its own."""
    return _NAMED.get(family.signature)


@dataclass(frozen=True)
class Route:
    """A chain of reductions, down from `top`. Working values go in the order of `slots`."""

    top: Family
    steps: tuple[Reduction, ...] = ()

    @property
    def bottom(self) -> Family:
        return self.steps[-1].family if self.steps else self.top

    @property
    def kind(self) -> NullKind:
        return worst(step.kind for step in self.steps)

    @property
    def sources(self) -> list[int]:
        """For each slot at the bottom, the slot at the top whose place it takes."""
        sources = list(range(len(self.top.slots)))
        for family, step in self._edges():
            sources = [sources[slot] for slot in _kept(family, step)]
        return sources

    def then(self, *steps: Reduction) -> Route:
        return Route(self.top, (*self.steps, *steps))

    def lift(self, working: Sequence[Number]) -> Sequence[Number]:
        """Give the working values under which the top is the same law as the bottom."""
        for family, step in reversed(self._edges()):
            if step.lift is not None:
                working = step.lift(*working)
                continue
            rest = iter(working)
            with np.errstate(divide="ignore"):
                working = [
                    p.to_working(np.float64(step.held[p.name]))
                    if p.name in step.held
                    else next(rest)
                    for p in family.slots
                ]
        return working

    def lower(self, working: Sequence[Number]) -> Sequence[Number]:
        """Invert `lift`, for a route that `settled` gave."""
        for family, step in self._edges():
            kept = [working[slot] for slot in _kept(family, step)]
            working = kept if step.lower is None else step.lower(*kept)
        return working

    def _edges(self) -> list[tuple[Family, Reduction]]:
        above = [self.top, *(step.family for step in self.steps)]
        return list(zip(above, self.steps, strict=False))


def _kept(family: Family, step: Reduction) -> list[int]:
    free = [slot for slot, p in enumerate(family.slots) if p.name not in step.held]
    return free[: len(step.family.slots)]


def worst(kinds: Iterable[NullKind]) -> NullKind:
    """Pick the kind of null that is furthest from regular."""
    return max(kinds, key=get_args(NullKind).index, default="interior")


def routes(family: Family) -> Iterator[Route]:
    """Yield every chain of reductions from a family, the empty one first."""
    yield Route(family)
    for step in family.reductions():
        for rest in routes(step.family):
            yield Route(family, (step, *rest.steps))


def submodels(family: Family) -> dict[str, list[Route]]:
    """Give the routes to each named family that this one contains, the largest families first."""
    found: dict[str, list[Route]] = {}
    for route in sorted(routes(family), key=lambda r: (-len(r.bottom.slots), len(r.steps))):
        entry = named(route.bottom)
        if entry is not None and len(route.bottom.slots) < len(family.slots):
            found.setdefault(entry[0], []).append(route)
    return found


def matches(route: Route, fixed: Mapping[str, float]) -> Iterator[Reduction]:
    """Yield the next reductions whose held values are among those `fixed` at the top."""
    with np.errstate(all="ignore"):
        # A free parameter is NaN, and so is whatever depends on one.
        top = [p.to_working(np.float64(fixed.get(p.name, np.nan))) for p in route.top.slots]
        bottom = zip(route.bottom.slots, route.lower(top), strict=True)
        values = {p.name: p.to_natural(working) for p, working in bottom}
    for step in route.bottom.reductions():
        if all(abs(values[name] - held) < 1e-14 for name, held in step.held.items()):
            yield step


def settled(family: Family, fixed: Mapping[str, float]) -> Route:
    """Reduce a family as far as its fixed values say, as EDW with gamma = 1 is DW."""
    route = Route(family)
    while True:
        for step in matches(route, fixed):
            is_onto = len(step.family.slots) + len(step.held) == len(route.bottom.slots)
            if is_onto and (step.lift is None or step.lower is not None):
                route = route.then(step)
                break
        else:
            return route
