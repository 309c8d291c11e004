"""Turns a diagnosis into an estimate, with a record of which parameters diverge where."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.evaluation import log_likelihood
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import integer_end, joint_range
from dlreg._optimize.advice import Search, alternative, higher_limit
from dlreg._optimize.diagnosis import Diagnosis
from dlreg._optimize.local import Maximizer
from dlreg._optimize.separation import moved_rows
from dlreg._optimize.tolerances import TOL
from dlreg._optimize.wording import Boundary, describe
from dlreg.families._family import Limit


def estimate_from(
    problem: Problem,
    maximizer: Maximizer,
    diagnosis: Diagnosis,
    modes: Sequence[float],
    search: Search,
    checks_limits: bool = False,
) -> Estimate:
    """Express a diagnosis in coefficients.

    `modes` are the values of the other local maxima. `search` fits any model that is advised.
    With `checks_limits` it also fits the family's known limits, which the estimate must not trail.
    """
    optimum, coordinates = diagnosis.optimum, maximizer.coordinates
    params, jacobian = coordinates.coefficients(optimum.point)
    none = np.zeros(len(params), dtype=bool)
    estimate = Estimate(
        params,
        integer_end.value_at(coordinates, optimum.point),
        float(optimum.value),
        optimum.has_converged and diagnosis.is_concave,
        int(optimum.iterations),
        (),
        jacobian @ diagnosis.cov_factor,
        none,
        none,
        jacobian @ diagnosis.flat,
    )
    boundary = Boundary(converged=estimate.converged)
    if diagnosis.paths or diagnosis.flat.size or maximizer.structure.family.has_joint_range:
        estimate, boundary = _at_boundary(problem, maximizer, diagnosis, estimate)
        boundary = _with_advice(problem, maximizer, diagnosis, boundary, estimate.llf, search)
    if checks_limits and (higher := higher_limit(problem, estimate.llf, search)) is not None:
        shortfall = boundary.shortfall and higher.gain
        boundary = replace(boundary, converged=False, higher_limit=higher, shortfall=shortfall)
    factor = estimate.cov_factor
    if not (boundary.is_regular and diagnosis.is_concave):
        factor = np.full_like(factor, np.nan)
    estimate = replace(
        estimate,
        converged=boundary.converged,
        boundary=describe(boundary, problem),
        power_tail=boundary.limit is not None and boundary.limit.power_tail,
        modes=_distinct(estimate.llf, modes),
        cov_factor=factor,
        runaway=estimate.unbounded | np.isnan(factor).any(),
    )
    return maximizer.objective.completed(estimate, optimum.point, diagnosis.cov_factor)


def _distinct(llf: float, modes: Sequence[float]) -> tuple[float, ...]:
    distinct = [llf]
    for value in sorted(modes, reverse=True):
        if -np.inf < value < distinct[-1] - TOL.distinct_modes:
            distinct.append(float(value))
    return tuple(distinct)


def _at_boundary(
    problem: Problem, maximizer: Maximizer, diagnosis: Diagnosis, estimate: Estimate
) -> tuple[Estimate, Boundary]:
    """Find what diverges, and mark it in the estimate."""
    optimum, params = diagnosis.optimum, estimate.params
    # Far out, the coefficients can hold fewer digits than the coordinates do.
    llf = log_likelihood(problem, params, estimate.integer)
    if problem.grouped and llf == -np.inf:
        # Effects that are solved for afresh may not find their way inside a sharp edge.
        llf = estimate.llf
    elif problem.smooths:
        llf -= 0.5 * float(problem.penalty @ params**2)
    errors = np.sqrt(np.nansum(estimate.cov_factor**2, axis=1))
    flat = np.linalg.norm(estimate.open_directions, axis=1) > TOL.flat_share * errors
    directions = estimate.open_directions * flat[:, None]
    if diagnosis.paths:
        diverging, ends = _diverging(problem, maximizer, diagnosis, errors)
        limit, unbounded = _known_limit(problem, ends), diverging | flat
        converged = diagnosis.shortfall < TOL.reached and llf > optimum.value - TOL.reached
    else:
        # Toward a limit whose support ends at a parameter, a free optimisation can get onto a
        # ridge so narrow that no profile can be traced from there.
        ends = _far_ends(maximizer, diagnosis, only_flat=True)
        limit, unbounded = _known_limit(problem, ends), flat
        if limit is None or limit.regular:
            limit, ends = None, {}
        converged = estimate.converged or (directions.size > 0 and optimum.gain < TOL.tie)
    # Slopes that are flat because their parameter is at a limit separate no rows.
    for name in (diagnosis.paths.keys() & problem.slices.keys()) - set(diagnosis.partial):
        directions[problem.slices[name]] = 0.0
    ridges = [
        (maximizer.coordinates.coefficients(across)[0] - params) * unbounded
        for across in diagnosis.unidentified.values()
        if _laws_differ(maximizer, optimum.point, across)
    ]
    boundary = Boundary(
        ends=ends,
        limit=limit,
        partial=tuple(diagnosis.partial),
        unidentified=tuple(diagnosis.unidentified),
        moves_predictions=bool(ridges),
        flat=tuple(label for label, x in zip(problem.all_labels, flat, strict=True) if x),
        moved=moved_rows(maximizer, diagnosis),
        on_joint_edge=joint_range.is_on_edge(maximizer.objective, optimum.point),
        converged=bool(converged),
        shortfall=max(diagnosis.shortfall, TOL.reached) if diagnosis.paths else None,
    )
    estimate = replace(
        estimate,
        llf=llf,
        unbounded=unbounded,
        open_directions=np.column_stack([directions, *ridges]),
    )
    return estimate, boundary


def _with_advice(
    problem: Problem,
    maximizer: Maximizer,
    diagnosis: Diagnosis,
    boundary: Boundary,
    llf: float,
    search: Search,
) -> Boundary:
    """Fit the models that the message would name, and correct the record by what they show."""
    limit, structure = boundary.limit, problem.structure
    # A user cannot give a shape an offset. This is a refit, whose message no one reads.
    if problem.observations.offsets.keys() - {structure.main}:
        return boundary
    if boundary.on_joint_edge:
        others = (alternative(problem, model, llf, search) for model in joint_range.ALTERNATIVES)
        return replace(boundary, alternatives=tuple(other for other in others if other))
    if limit is None or limit.instead is None or boundary.partial or boundary.unidentified:
        return boundary
    other = alternative(problem, limit.instead, llf, search, limit.moves_zeros)
    if other is None:
        return boundary
    boundary = replace(boundary, alternatives=(other,))
    if not other.is_as_good:
        # A shape that a sharp edge pins far out has no profile to follow, but belongs to the path.
        ends = {**_far_ends(maximizer, diagnosis, only_flat=False), **boundary.ends}
        if (further := _known_limit(problem, ends)) is not None and further.instead is None:
            ends = {name: ends[name] for name in [*boundary.ends, *further.path]}
            return replace(boundary, ends=ends, limit=further, alternatives=())
    return boundary


def _laws_differ(maximizer: Maximizer, *points: Array) -> bool:
    """Tell whether equally likely points differ, up to ten times the largest count."""
    counts = np.unique(np.ceil(np.geomspace(1, 10 * (maximizer.rows.lower.max() + 1), 40)))
    laws = (next(maximizer.objective.row_likelihood(point).laws(point))[2] for point in points)
    first, second = (np.exp(law.log_survival(counts[:, None])) for law in laws)
    return bool((np.abs(first - second) > TOL.different_survival).any())


def _diverging(
    problem: Problem, maximizer: Maximizer, diagnosis: Diagnosis, errors: Array
) -> tuple[Array, dict[str, float]]:
    """Flag the coefficients that move at the ends of the profiles, and give the parameters' limits.

    A parameter is taken at the mean row of its design.
    """
    coordinates, structure = maximizer.coordinates, maximizer.structure
    rows = problem.compact.observations
    weights = np.full(len(rows), 1.0) if rows.weights is None else rows.weights
    centres = {n: weights @ problem.compact.matrices[n] / rows.nobs for n in problem.slices}

    def at(point: Array) -> tuple[Array, Mapping[str, float]]:
        params = coordinates.coefficients(point)[0]
        predictors = {
            name: centres[name] @ params[where] + coordinates.mean_offsets.get(name, 0.0)
            for name, where in problem.slices.items()
        }
        return params, structure.working(predictors, coordinates.integer(point))

    diverging = np.zeros(len(errors), dtype=bool)
    ends: dict[str, float] = {}
    for name, points in diagnosis.paths.items():
        (params_before, before), (params_after, after) = map(at, points)
        diverging |= np.abs(params_after - params_before) > TOL.diverging_share * errors + TOL.equal
        step = min(abs(points[1] - points[0])[coordinates.levels[name]], TOL.longest_step)
        for parameter in structure.parameters:
            change = after[parameter.name] - before[parameter.name]
            if abs(change) > TOL.diverging_rate * step or parameter.name == name:
                end = float(parameter.to_natural(np.copysign(np.inf, change)))
                # A parameter's own profile shows its direction best.
                ends[parameter.name] = (
                    end if parameter.name == name else ends.get(parameter.name, end)
                )
    for name in ends.keys() & problem.slices.keys():
        basis, link = maximizer.bases[name], structure.links[name]
        # Under the scale link p can diverge through the power, while the scale converges.
        if basis.has_constant and link.name != "scale":
            diverging[problem.slices[name]] |= basis.to_coefficients[:, 0] != 0
    return diverging, {name: ends[name] for name in [*diagnosis.paths, *ends]}


def _far_ends(maximizer: Maximizer, diagnosis: Diagnosis, only_flat: bool) -> dict[str, float]:
    """Give the limits of the shapes that are far out, or only of those along flat directions."""
    ends, is_any_far = {}, False
    # The outermost shape comes first, because it is the one that the message says to hold.
    for parameter in reversed(maximizer.structure.parameters):
        if parameter.name in maximizer.shapes:
            index = maximizer.coordinates.levels[parameter.name]
            position = diagnosis.optimum.point[index]
            is_flat = np.linalg.norm(diagnosis.flat[index]) > TOL.level_loading
            is_far = abs(position) > TOL.far and (is_flat or not only_flat)
            # On a flat ridge, one shape may lag behind another.
            if is_far or (only_flat and is_flat and abs(position) > TOL.vague):
                ends[parameter.name] = float(parameter.to_natural(np.copysign(np.inf, position)))
                is_any_far |= bool(is_far)
    return ends if is_any_far else {}


def _known_limit(problem: Problem, ends: Mapping[str, float]) -> Limit | None:
    """Find the most specific named limit whose path this is."""
    limits = [
        limit
        for limit in problem.structure.family.limits
        if all(ends.get(name) == end for name, end in limit.path.items())
    ]
    if not limits:
        parts = problem.structure.parts
        limits = [limit for part in parts for limit in part.limits if limit.path == ends]
    return max(limits, key=lambda limit: len(limit.path), default=None)
