"""Tests of a fit against each smaller family, and against itself without each term."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dlreg._inference import validity
from dlreg._inference.comparison import lr
from dlreg._inference.comparison.nested import Nesting, nesting_of
from dlreg._inference.comparison.same_rows import Outcomes
from dlreg._inference.fit import Fit
from dlreg._inference.resampling import replicates
from dlreg._likelihood.basis import is_constant, whiten
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._optimize import search
from dlreg.families import _nesting
from dlreg.families._links import ForeignLink, Link, link_names
from dlreg.families._parameters import Integer, Parameter

_COLUMNS = {"statistic": float, "df": float, "pvalue": float, "method": object, "note": object}
# A smaller problem and how it lies in the fitted one, or the reason why there is no test.
_Restriction = tuple[Problem, Nesting] | str


def submodel_tests(fit: Fit, simulation: lr.Simulation, simulates: bool) -> pd.DataFrame:
    """Test against each named family inside the fitted one."""
    full = _candidate(fit)
    restrictions = {
        name: _submodel(full.problem, routes[0])
        for name, routes in _nesting.submodels(fit.structure.family).items()
    }
    table = _table(fit, full, restrictions, simulation, simulates).rename_axis("family")
    for name, restriction in restrictions.items():
        if not isinstance(restriction, str):
            notes = [*_differences(restriction[0], full.problem), table.note[name]]
            table.loc[name, "note"] = " ".join(notes).strip()
    return table


def drop1(fit: Fit, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
    """Test each term that no other term of its formula contains."""
    full = _candidate(fit)
    restrictions: dict[str, _Restriction] = {}
    for name in fit.structure.links:
        factors = fit.design.term_factors(name)
        for term, columns in fit.design.terms(name).items():
            is_marginal = any(factors[term] < other for other in factors.values())
            if not is_marginal and not is_constant(full.problem.matrices[name][:, columns]):
                restrictions[term] = _without(full.problem, name, columns), Nesting()
    simulation = lr.Simulation(n_jobs=n_jobs, progress=progress)
    return _table(fit, full, restrictions, simulation, simulates=False).rename_axis("term")


def _candidate(fit: Fit) -> lr.Candidate:
    validity.check("lr", fit)
    return lr.Candidate.of(fit, Outcomes.of_fit(fit).positions, lr.describe(fit))


def _without(problem: Problem, name: str, columns: slice) -> Problem:
    """Drop a term. The factor in ``0 + g`` carries the intercept, which stays."""
    positions = range(problem.slices[name].start, problem.slices[name].stop)[columns]
    smaller = problem.holding(dict.fromkeys(positions, 0.0))
    matrix = smaller.matrices[name]
    had_constant = problem.bases[name].has_constant
    if len(positions) == 1 or not had_constant or whiten(matrix, None).has_constant:
        return smaller
    return replace(
        smaller,
        matrices={**smaller.matrices, name: np.column_stack([np.ones(len(matrix)), matrix])},
        labels={**smaller.labels, name: [f"{name}_Intercept", *smaller.labels[name]]},
    )


def _submodel(problem: Problem, route: _nesting.Route) -> _Restriction:
    obstacles = []
    for smaller in _versions(problem, route):
        try:
            nesting = nesting_of(smaller, problem)
        except ValueError:  # this link has no room beside the offset
            continue
        if nesting.obstacle is None:
            is_same = smaller.parameter_count == problem.parameter_count
            return "The fixed values already give this family." if is_same else (smaller, nesting)
        obstacles.append(nesting.obstacle)
    return f"It is not nested: {obstacles[0]}." if obstacles else "Nesting cannot be checked."


def _differences(smaller: Problem, full: Problem) -> list[str]:
    """Say how a submodel differs from that family fitted with the same formula."""
    structure = smaller.structure
    main, old = structure.links.get(structure.main), full.structure.links.get(full.structure.main)
    if main is None or old is None or is_constant(full.matrices[full.structure.main]):
        return []
    if is_constant(smaller.matrices[structure.main]):
        return ["It is nested only without the main formula's terms, so they are tested too."]
    if main.name not in (main.parameter.link, old.name):
        return [f"It is nested under the {main.name} link for {structure.main}."]
    return []


def _versions(problem: Problem, route: _nesting.Route) -> Iterator[Problem]:
    """Yield the submodel with the designs that remain, under each link for its main parameter."""
    structure, rows, family = problem.structure, problem.observations, route.bottom
    slots = zip(family.slots, route.sources, strict=True)
    sources = {p.name: route.top.slots[source].name for p, source in slots}
    sources |= {part.name: part.name for part in structure.parts}

    def inherited(values: Mapping) -> dict:
        return {name: values[source] for name, source in sources.items() if source in values}

    old_links = inherited(structure.links)
    choices = {
        p.name: _links_like(old_links[p.name], p, p is family.main and family.has_scale_link)
        for p in Structure(family, {}, {}, structure.parts).parameters
        if p.name in old_links and not isinstance(p, Integer)
    }
    links = {name: options[0] for name, options in choices.items()}
    fixed = _inherited_values(structure, route, inherited(structure.fixed))
    main = family.main.name
    for change in [{main: link} for link in choices.get(main, [])] or [{}]:
        yield Problem(
            Structure(family, {**links, **change}, fixed, structure.parts),
            inherited(problem.matrices),
            inherited(problem.labels),
            replace(rows, offsets=inherited(rows.offsets)),
        )


def _links_like(old: Link, parameter: Parameter, takes_scale: bool) -> list[Link]:
    """List a parameter's links, those nearest to its counterpart's first."""
    names = link_names(parameter, takes_scale)
    names.sort(key=lambda name: (name != old.name, name != parameter.link))
    links = [Link(name, parameter) for name in names]
    if isinstance(old, ForeignLink):
        links.insert(0, replace(old, parameter=parameter))
    return links


def _inherited_values(
    structure: Structure, route: _nesting.Route, fixed: dict[str, float]
) -> dict[str, float]:
    """Restate a fixed value whose parameter changes type, as a rate does that becomes p."""
    working = route.lower([structure.fixed_working.get(p.name, 0.0) for p in route.top.slots])
    for p, source, value in zip(route.bottom.slots, route.sources, working, strict=True):
        if p.name in fixed and type(p) is not type(route.top.slots[source]):
            fixed[p.name] = float(p.to_natural(value))
    return fixed


def try_search(problem: Problem) -> Estimate | str:
    """Search, or give the reason why that failed, so that other searches can go on."""
    try:
        return search(problem)
    except Exception as error:  # a user's own family can raise anything
        return failure(error)


def failure(error: Exception) -> str:
    """Word an error as a note in a table."""
    kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
    return f"Failed: {kind}{error}"


def _table(
    fit: Fit,
    full: lr.Candidate,
    restrictions: Mapping[str, _Restriction],
    simulation: lr.Simulation,
    simulates: bool,
) -> pd.DataFrame:
    posed = {name: item for name, item in restrictions.items() if not isinstance(item, str)}
    estimates = replicates.parallel_map(
        try_search,
        [problem for problem, _ in posed.values()],
        n_jobs=simulation.n_jobs,
        progress=simulation.progress,
    )
    outcomes = {**restrictions, **dict(zip(posed, estimates, strict=True))}
    lines = []
    for name, outcome in outcomes.items():
        if not isinstance(outcome, Estimate):
            lines.append((np.nan, np.nan, np.nan, "none", str(outcome)))
            continue
        problem, nesting = posed[name]
        is_irregular = nesting.kind == "unidentified"
        null = lr.Candidate(f"refit for {name}", problem, outcome)
        test = lr.ratio_test(
            null, full, nesting, simulation if simulates and is_irregular else None
        )
        notes = [*test.notes, *["Pass nrep to run it."] * (is_irregular and not simulates)]
        lines.append((test.statistic, test.df, test.pvalue, test.method, " ".join(notes)))
    return pd.DataFrame(lines, index=list(outcomes), columns=list(_COLUMNS)).astype(_COLUMNS)
