"""Turns a verdict into an estimate, and words the limit for the user."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.evaluation import log_likelihood
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.diagnosis import Verdict
from dlreg._optimize.local import CONVERGED, Maximizer
from dlreg._optimize.profile import FAR, LEVEL
from dlreg.families._family import Limit

# The supremum counts as reached if the log-likelihood may be short by less than this.
_REACHED = 0.01
# A working value that moves this far for each unit of the last rung is running away.
# Over a longer stride than this, a partner may run only as the logarithm of the level.
_RUNNING, _LONGEST_STRIDE = 0.02, 8.0
_SEPARATION = (
    "That happens under separation, as when a level of a factor has only zeros or only censored "
    "rows. Drop those rows, or merge that level with another."
)
_ENDLESS = "Do not report the lives predicted for a level without failures: they have no bound."
_OTHER_SEPARATION = (
    "That happens under separation, when {0} runs to an end of its range in some of the rows, as "
    "for one level of a factor or past some value of a covariate. Simplify the formula for {0}, or "
    "merge that level with another."
)
_BEYOND_TRUNCATION = (
    "That happens when counts are commonest at the upper truncation, which then hides their scale, "
    "or under separation, as when a level of a factor has only zeros. Drop those rows, or simplify "
    "the model."
)


def estimate_from(
    problem: Problem, surface: Maximizer, verdict: Verdict, modes: Sequence[float]
) -> Estimate:
    """Express a verdict in coefficients."""
    summit, coordinates = verdict.summit, surface.coordinates
    params, jacobian = coordinates.coefficients(summit.point)
    integer = coordinates.integer(summit.point)
    integer = None if integer is None else float(integer)
    root, directions = jacobian @ verdict.cov_factor, jacobian @ verdict.flat
    on_edge = _is_on_joint_edge(surface, summit.point)
    llf, converged = (
        float(summit.value),
        bool(summit.gain < CONVERGED + summit.rounding and verdict.is_concave),
    )
    runaway, sentences, limit = np.zeros(len(params), dtype=bool), [], None
    if verdict.paths or directions.size or surface.structure.family.has_joint_range:
        llf = log_likelihood(problem, params, integer)
        errors = np.sqrt(np.nansum(root * root, axis=1))
        if verdict.paths:
            running, ends = _running(problem, surface, verdict, errors)
            limit = _known_limit(problem, ends)
            runaway |= running
            converged = verdict.shortfall < _REACHED and llf > summit.value - _REACHED
            sentences += _describe_path(surface, verdict, ends, limit, converged)
        elif directions.size:
            # A free climb can get so far down a razor's edge that no rung can be climbed there.
            ends = _far_ends(surface, verdict)
            if (named := _known_limit(problem, ends)) is not None and not named.regular:
                limit = named
                sentences += _describe_path(surface, verdict, ends, limit, converged=True)
        if directions.size:
            flat = np.linalg.norm(directions, axis=1) > 1e-3 * errors
            directions = directions * flat[:, None]
            opening = _describe_flat(np.array(problem.all_labels)[flat])
            if (limit is None or limit.regular) and (cause := _cause_of_flat(surface, verdict)):
                sentences.append(f"{opening} {cause}")
            elif not sentences and not on_edge:
                sentences.append(f"{opening} Fit a smaller family.")
            runaway |= flat
            converged = converged or (not verdict.paths and summit.gain < LEVEL)
            # Slopes that are flat because their parameter is at a limit separate no rows.
            for name in (verdict.paths.keys() & problem.slices.keys()) - set(verdict.partial):
                directions[problem.slices[name]] = 0.0
        if ridges := [
            (coordinates.coefficients(across)[0] - params) * runaway
            for across in verdict.unidentified.values()
            if _laws_differ(surface, summit.point, across)
        ]:
            directions = np.column_stack([directions, *ridges])
            sentences.append("Predictions change along that ridge, so do not report them.")
        if on_edge:
            sentences.append(
                "The likelihood is highest at the edge of the parameters' joint range, where "
                "P(Y = 0) is zero for some row. A family that allows a later peak, such as DW or "
                "DG, will suit these data better."
            )
        if sentences and not verdict.paths and not converged:
            sentences.append("The climb stopped before the supremum, so llf may be short of it.")
        if on_edge or (limit is not None and not limit.regular):
            root = np.full_like(root, np.nan)
    if not verdict.is_concave:
        root = np.full_like(root, np.nan)
    distinct = [llf]
    for value in sorted(modes, reverse=True):
        if -np.inf < value < distinct[-1] - 1e-3:
            distinct.append(float(value))
    return Estimate(
        params,
        integer,
        llf,
        bool(converged),
        int(summit.iterations),
        tuple(distinct),
        root,
        runaway | np.isnan(root).any(),
        runaway,
        directions,
        " ".join(sentences) or None,
        limit is not None and limit.power_tail,
    )


def _is_on_joint_edge(surface: Maximizer, point: Array) -> bool:
    family = surface.structure.family
    if not family.has_joint_range:
        return False
    for _, values, _ in surface.objective.row_likelihood(point).laws(point):
        law = family.bind(values)
        median = np.ceil(np.exp(law.log_time(np.float64(0.0))))
        if np.any(law.log_mass(0.0) - law.log_mass(median) < np.log(1e-5)):
            return True
    return False


def _laws_differ(surface: Maximizer, *points: Array) -> bool:
    """Tell whether equally likely points differ where the data do not show it."""
    rows = surface.rows
    counts = np.unique(np.ceil(np.geomspace(1, 10 * (rows.lower.max() + 1), 40)))[:, None]
    laws = (next(surface.objective.row_likelihood(point).laws(point))[2] for point in points)
    first, second = (np.exp(law.log_survival(counts)) for law in laws)
    return bool((np.abs(first - second) > 1e-2).any())


def _cause_of_flat(surface: Maximizer, verdict: Verdict) -> str | None:
    """Explain flat directions that move some rows against others, if there are any."""
    structure = surface.structure
    for name, where in surface.coordinates.slices.items():
        flat = verdict.flat[where]
        slopes = flat[int(surface.bases[name].has_constant) :]
        if name in verdict.paths or len(flat) < 2 or not np.linalg.norm(slopes) > 0.01:
            continue
        if name != structure.main:
            return _OTHER_SEPARATION.format(name)
        if surface.rows.end is not None:
            return _BEYOND_TRUNCATION
        return f"{_SEPARATION} {_ENDLESS}" if (surface.rows.upper == np.inf).any() else _SEPARATION
    return None


def _running(
    problem: Problem, surface: Maximizer, verdict: Verdict, errors: Array
) -> tuple[Array, dict[str, float]]:
    """Give the coefficients that move over the last rungs, and where the parameters are bound."""
    coordinates, structure = surface.coordinates, surface.structure
    rows = problem.compact.observations
    weights = np.full(len(rows), 1.0) if rows.weights is None else rows.weights
    centres = {n: weights @ m / rows.nobs for n, m in problem.compact.matrices.items()}

    def at(point: Array) -> tuple[Array, Mapping[str, float]]:
        params = coordinates.coefficients(point)[0]
        predictors = {
            name: centres[name] @ params[where] + surface.mean_offsets.get(name, 0.0)
            for name, where in problem.slices.items()
        }
        return params, structure.working(predictors, coordinates.integer(point))

    running = np.zeros(len(errors), dtype=bool)
    ends: dict[str, float] = {}
    for name, points in verdict.paths.items():
        (params_before, before), (params_after, after) = map(at, points)
        running |= np.abs(params_after - params_before) > 0.05 * errors + 1e-9
        stride = min(abs(points[1] - points[0])[coordinates.levels[name]], _LONGEST_STRIDE)
        for parameter in structure.parameters:
            change = after[parameter.name] - before[parameter.name]
            if abs(change) > _RUNNING * stride or parameter.name == name:
                end = float(parameter.to_natural(np.copysign(np.inf, change)))
                ends.setdefault(parameter.name, end)
    for name in ends.keys() & problem.slices.keys():
        basis, link = surface.bases[name], structure.links[name]
        # Under the scale link p can run away through the power, while the scale settles.
        if basis.has_constant and link.name != "scale":
            running[problem.slices[name]] |= basis.to_coefficients[:, 0] != 0
    return running, {name: ends[name] for name in [*verdict.paths, *ends]}


def _far_ends(surface: Maximizer, verdict: Verdict) -> dict[str, float]:
    """Give the ends of the shapes that are far out along flat directions."""
    ends = {}
    # The outermost shape comes first, because it is the one that the message says to hold.
    for parameter in reversed(surface.structure.parameters):
        if parameter.name in surface.shapes:
            index = surface.coordinates.levels[parameter.name]
            position = verdict.summit.point[index]
            if abs(position) > FAR and np.linalg.norm(verdict.flat[index]) > 0.1:
                ends[parameter.name] = float(parameter.to_natural(np.copysign(np.inf, position)))
    return ends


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


def _describe_path(
    surface: Maximizer,
    verdict: Verdict,
    ends: Mapping[str, float],
    limit: Limit | None,
    converged: bool,
) -> list[str]:
    if verdict.unidentified:
        names = " and ".join(verdict.unidentified)
        return [
            f"The data do not identify {names}: the likelihood is the same along a whole ridge. "
            f"Hold {names} with fixed=, or fit a smaller family."
        ]
    path = ", ".join(f"{name} -> {end:g}" for name, end in ends.items())
    opening = f"The likelihood has no maximum: it is highest in the limit {path}"
    sentences = [f"{opening}." if limit is None else f"{opening}, which is {limit.becomes}."]
    if not converged:
        sentences.append(
            "Floating point ran out before that limit, and llf may be short of it by about "
            f"{max(verdict.shortfall, _REACHED):.2g}."
        )
    if verdict.partial:
        names = " and ".join(verdict.partial)
        sentences.append(f"That holds for some rows only, so simplify the formula for {names}.")
    elif limit is not None and limit.instead is not None:
        main = surface.bases.get(surface.structure.main)
        if limit.moves_zeros and main is not None and main.size > main.has_constant:
            sentences.append(
                f"There the covariates act on the extra zeros, so try {limit.instead} and a "
                "formula for 'inflate'. Its likelihood can differ."
            )
        else:
            sentences.append(f"Fit {limit.instead} instead.")
    elif ends.keys() == {"inflate"}:
        sentences.append("Fit it without zero='inflate' instead, or with zero='hurdle'.")
    else:
        sentences.append(
            f"Hold {next(iter(ends))} with fixed=, or fit another family, to get a finite estimate."
        )
    if limit is not None and not limit.regular:
        sentences.append("That limit's support ends at a parameter, so no standard error holds.")
    return sentences


def _describe_flat(labels: Array) -> str:
    shown = ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")
    return (
        f"The likelihood has no maximum in {shown}: it keeps rising, or stays level, as these "
        "coefficients run to infinity."
    )
