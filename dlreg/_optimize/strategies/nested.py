"""Starts from a model that this one contains, or that contains it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.diagnosis import is_regular
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.profile import Profile, add_points, extend
from dlreg._optimize.start_values import GridSearch, base_model, first_start
from dlreg._optimize.strategies.state import SearchState, maximize_fully
from dlreg._optimize.tolerances import TOL
from dlreg.families._links import Link
from dlreg.families._parameters import Integer, Parameter


def from_constant_shapes(state: SearchState) -> list[Optimum]:
    """Start from the fit in which the profiled shapes and parts have no covariates.

    A profile holds only a shape's mean, and so can leave a group of rows at the wrong limit. For
    the parts alone, that costly fit is made only if the incumbent is no regular maximum.
    """
    maximizer = state.maximizer
    names = [name for name in maximizer.profiled if name in maximizer.coordinates.varying]
    if names and not maximizer.varying_shapes and is_regular(maximizer, state.incumbent):
        return []
    return from_constant(state, names)


def from_constant(state: SearchState, names: Collection[str]) -> list[Optimum]:
    """Start from the fit in which these parameters have no covariates."""
    if not names:
        return []
    problem, maximizer = state.problem, state.maximizer
    ones = np.broadcast_to(1.0, (len(problem.compact.observations), 1))
    nested = replace(
        problem.compact,
        matrices={**problem.compact.matrices, **dict.fromkeys(names, ones)},
        labels={**problem.labels, **{name: [name] for name in names}},
    )
    estimate = state.search(nested)
    blocks = [
        estimate.params[where] * (maximizer.bases[n].to_coefficients[:, 0] if n in names else 1.0)
        for n, where in nested.slices.items()
    ]
    blocks.append(estimate.params[sum(map(len, nested.labels.values())) :])  # variance parameters
    start = maximizer.coordinates.point(np.concatenate(blocks), estimate.integer)
    return [maximize_fully(maximizer, start)]


def from_freed_shapes(state: SearchState) -> list[Optimum]:
    """Reach each shape that is fixed far out by continuation, along its profile."""
    structure = state.problem.structure
    held, shapes = structure.fixed_working, structure.family.parameters[1:]
    if not any(shape.search_bounds.is_profiled for shape in shapes):
        return []
    starts = [
        _continued(state.problem.compact, parameter, state.maximizer)
        for parameter in shapes
        if np.isfinite(held.get(parameter.name, np.nan)) and not isinstance(parameter, Integer)
    ]
    return [maximize_fully(state.maximizer, start) for start in starts if start is not None]


def _continued(problem: Problem, parameter: Parameter, maximizer: Maximizer) -> Array | None:
    """Give the end of the continuation as a point of `maximizer`, unless the shape is near."""
    name, working = parameter.name, problem.structure.fixed_working[parameter.name]
    if not parameter.search_bounds.is_power and abs(working) < TOL.near_first_guess:
        return None
    link = Link(parameter.link, parameter)
    freed = _freed(problem, link)
    wider = Maximizer.of(freed).subsample(TOL.profile_rows)
    coordinates, origin = wider.coordinates, first_start(wider)
    coefficients, own = coordinates.coefficients(origin)[0], freed.slices[name]
    coefficients[own] = link.from_working(working)
    profile = Profile(wider, name, origin)
    target = coordinates.point(coefficients, coordinates.integer(origin))[profile.index]
    if not abs(target - origin[profile.index]) > TOL.near_first_guess:
        return None
    base = base_model(wider, origin)
    grids, side = GridSearch(wider, base), 1 if target > base[profile.index] else -1
    before = profile.grid[side * (target - profile.grid) > TOL.least_last_step]
    profile.grid = np.sort(np.r_[before, target])
    add_points([profile], [base], grids)
    extend([(profile, side)], lambda *_: True, grids)
    if not profile.points():
        return None
    end = profile.points(side)[-1].point
    return maximizer.coordinates.point(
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
