"""Second ways up, from related models: one that frees a fixed shape, or has plainer shapes."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.exploration import refine_integer, simple_fit
from dlreg._optimize.local import Maximizer, Summit
from dlreg._optimize.profile import Ladder, climb_rungs
from dlreg._optimize.start_values import Anchor, first_start
from dlreg.families._links import Link
from dlreg.families._parameters import Integer, Parameter

# A start copes with a shape that is fixed within this distance of its own first guess.
_NEAR = 2.0
_SAMPLE_ROWS = 2000


def from_plain_shapes(
    problem: Problem,
    surface: Maximizer,
    names: Collection[str],
    search: Callable[[Problem], Estimate],
) -> list[Summit]:
    """Climb from the fit in which these shapes have no covariates, which this must not trail.

    A ladder holds only a shape's mean, and so can strand a group of rows at the wrong limit.
    """
    if not names:
        return []
    ones = np.broadcast_to(1.0, (len(problem.compact.observations), 1))
    plain = replace(
        problem.compact,
        matrices={**problem.compact.matrices, **dict.fromkeys(names, ones)},
        labels={**problem.labels, **{name: [name] for name in names}},
    )
    estimate = search(plain)
    parts = [
        estimate.params[where] * (surface.bases[n].to_coefficients[:, 0] if n in names else 1.0)
        for n, where in plain.slices.items()
    ]
    parts.append(estimate.params[sum(map(len, plain.labels.values())) :])  # variance parameters
    start = surface.coordinates.point(np.concatenate(parts), estimate.integer)
    return [refine_integer(surface, surface.climb([start])[0])]


def from_freed_shapes(problem: Problem, surface: Maximizer) -> list[Summit]:
    """Free each distant shape, walk it out to its value, and climb from where that ends."""
    held, shapes = problem.structure.fixed_working, problem.structure.family.parameters[1:]
    if not any(shape.search_bounds.walk for shape in shapes):
        return []
    starts = [
        _walked_to(problem.compact, parameter, surface)
        for parameter in shapes
        if np.isfinite(held.get(parameter.name, np.nan)) and not isinstance(parameter, Integer)
    ]
    return [refine_integer(surface, surface.climb([x])[0]) for x in starts if x is not None]


def _walked_to(problem: Problem, parameter: Parameter, surface: Maximizer) -> Array | None:
    """Give a point on `surface`, unless the shape is near."""
    name, working = parameter.name, problem.structure.fixed_working[parameter.name]
    if not parameter.search_bounds.is_power and abs(working) < _NEAR:
        return None
    link = Link(parameter.link, parameter)
    freed = _freed(problem, link)
    wide = Maximizer.of(freed).sample(_SAMPLE_ROWS)
    coordinates, origin = wide.coordinates, first_start(wide)
    coefficients, own = coordinates.coefficients(origin)[0], freed.slices[name]
    coefficients[own] = link.from_working(working)
    ladder = Ladder(wide, name, origin)
    target = coordinates.point(coefficients, coordinates.integer(origin))[ladder.index]
    if not abs(target - origin[ladder.index]) > _NEAR:
        return None
    base = simple_fit(wide, origin)
    anchor, side = Anchor(wide, base), 1 if target > base[ladder.index] else -1
    ladder.grid = np.sort(np.r_[ladder.grid[side * (target - ladder.grid) > 0.5], target])
    climb_rungs([ladder], [base], anchor, -np.inf)
    while ladder.profile() and ladder.next_position(side) is not None:
        climb_rungs([ladder], [ladder.next_start(side, anchor)], anchor, -np.inf)
    if not ladder.profile():
        return None
    end = ladder.profile(side)[-1].point
    return surface.coordinates.point(
        np.delete(coordinates.coefficients(end)[0], own), coordinates.integer(end)
    )


def _freed(problem: Problem, link: Link) -> Problem:
    """Give a fixed parameter an intercept."""
    structure, name = problem.structure, link.parameter.name
    links = {**structure.links, name: link}
    structure = replace(
        structure,
        links={p.name: links[p.name] for p in structure.parameters if p.name in links},
        fixed={other: value for other, value in structure.fixed.items() if other != name},
    )
    matrices = {**problem.matrices, name: np.broadcast_to(1.0, (len(problem.observations), 1))}
    labels = {**problem.labels, name: [name]}
    return replace(problem, structure=structure, matrices=matrices, labels=labels)
