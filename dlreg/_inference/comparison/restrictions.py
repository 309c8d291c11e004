"""Tests of a fit against each smaller family, and against itself without each term."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlreg._inference import validity
from dlreg._inference.comparison import design_effects, lr
from dlreg._inference.comparison.nested import Nesting, nesting_of
from dlreg._inference.comparison.same_rows import Outcomes
from dlreg._inference.fit import Fit
from dlreg._inference.resampling import replicates
from dlreg._inference.terms import shared_directions
from dlreg._likelihood.basis import is_constant, whiten
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array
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
    posed = {name: item for name, item in restrictions.items() if not isinstance(item, str)}
    estimates = replicates.parallel_map(
        try_search,
        [problem for problem, _ in posed.values()],
        n_jobs=simulation.n_jobs,
        progress=simulation.progress,
    )
    tests: dict[str, lr.LRTestResult | str] = {
        name: item if isinstance(item, str) else "" for name, item in restrictions.items()
    }
    for (name, (problem, nesting)), estimate in zip(posed.items(), estimates, strict=True):
        if isinstance(estimate, str):
            tests[name] = estimate
            continue
        null = full.refitted(f"refit for {name}", problem, estimate)
        test = lr.ratio_test(null.maximum, full.maximum, nesting)
        if validity.is_survey(fit):
            test = lr.rao_scott(test, fit, nesting, lr.constraints_of(null, full, nesting))
        elif nesting.kind == "unidentified" and simulates:
            test = lr.bootstrapped(test, null, full, simulation)
        elif nesting.kind == "unidentified":
            test = replace(test, notes=(*test.notes, "Pass nrep to run it."))
        tests[name] = replace(test, notes=(*_differences(problem, full.problem), *test.notes))
    return _table(tests).rename_axis("family")


def drop1(fit: Fit, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
    """Test each term that no other term of its formula contains."""
    full, design, terms = _candidate(fit), fit.design, []
    for parameter in fit.structure.links:
        factors = design.term_factors(parameter)
        for name, columns in design.terms(parameter).items():
            is_marginal = any(factors[name] < other for other in factors.values())
            if not is_marginal and not is_constant(full.problem.matrices[parameter][:, columns]):
                shared = shared_directions(design, parameter, name)
                terms.append(_Dropped(name, parameter, columns, shared))
    # Each design is built where it is fitted and then let go, since each is as large as the fit's.
    refit = partial(_refit_without, full, validity.is_survey(fit))
    outcomes = replicates.parallel_map(refit, terms, n_jobs=n_jobs, progress=progress)
    tests: dict[str, lr.LRTestResult | str] = {}
    for term, outcome in zip(terms, outcomes, strict=True):
        if isinstance(outcome, str):
            tests[term.name] = outcome
            continue
        null, constraints = outcome
        test = lr.ratio_test(null, full.maximum, Nesting())
        if constraints is not None:
            test = lr.rao_scott(test, fit, Nesting(), constraints)
        tests[term.name] = test
    return _table(tests).rename_axis("term")


def _candidate(fit: Fit) -> lr.Candidate:
    validity.check("submodel tests", fit)
    return lr.Candidate.of(fit, Outcomes.of_fit(fit).positions, lr.describe(fit))


class _Dropped(NamedTuple):
    """A term, its columns, and the combinations of those that the other terms take over."""

    name: str
    parameter: str
    columns: slice
    shared: Array


@np.errstate(all="ignore")
def _refit_without(
    full: lr.Candidate, needs_constraints: bool, term: _Dropped
) -> tuple[lr.Maximum, Array | None] | str:
    smaller = _without(full.problem, term)
    if isinstance(estimate := try_search(smaller), str):
        return estimate
    null = full.refitted(f"refit for {term.name}", smaller, estimate).maximum
    return null, design_effects.constraints(smaller, full.problem) if needs_constraints else None


def _without(problem: Problem, term: _Dropped) -> Problem:
    """Drop a term. The factor in ``0 + g`` carries the intercept, which stays."""
    name, matrix = term.parameter, problem.matrices[term.parameter]
    others = np.delete(np.arange(matrix.shape[1]), term.columns)
    labels = [problem.labels[name][j] for j in others]
    labels += [f"{term.name}[{j}]" for j in range(term.shared.shape[1])]
    smaller = matrix[:, others]
    if term.shared.size:
        smaller = np.hstack([smaller, matrix[:, term.columns] @ term.shared])
    may_carry_constant = len(term.shared) > 1 and problem.bases[name].has_constant
    is_absorbed = name == problem.structure.main and problem.absorbed is not None
    if may_carry_constant and not is_absorbed and not whiten(smaller, None).has_constant:
        smaller = np.column_stack([np.ones(len(smaller)), smaller])
        labels = [f"{name}_Intercept", *labels]
    return replace(
        problem,
        matrices={**problem.matrices, name: smaller},
        labels={**problem.labels, name: labels},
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
    if main is None or old is None or not _has_main_terms(full):
        return []
    if not _has_main_terms(smaller):
        return ["It is nested only without the main formula's terms, so they are tested too."]
    if main.name not in (main.parameter.link, old.name):
        return [f"It is nested under the {main.name} link for {structure.main}."]
    return []


def _has_main_terms(problem: Problem) -> bool:
    main = problem.structure.main
    is_grouped = any(block.parameter == main for block in problem.grouped)
    return is_grouped or not is_constant(problem.matrices[main])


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
    main, heirs = family.main.name, {source: name for name, source in sources.items()}
    grouped = tuple(
        replace(block, parameter=heirs[block.parameter])
        for block in problem.grouped
        if heirs.get(block.parameter) in links
    )
    for change in [{main: link} for link in choices.get(main, [])] or [{}]:
        yield replace(
            problem,
            structure=Structure(family, {**links, **change}, fixed, structure.parts),
            matrices=inherited(problem.matrices),
            labels=inherited(problem.labels),
            observations=replace(rows, offsets=inherited(rows.offsets)),
            grouped=grouped,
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
    """Restate a fixed value whose parameter changes meaning, as a rate does that becomes p."""
    working = route.lower([structure.fixed_working.get(p.name, 0.0) for p in route.top.slots])
    for p, source, value in zip(route.bottom.slots, route.sources, working, strict=True):
        old = route.top.slots[source]
        if p.name in fixed and (type(p), value) != (type(old), structure.fixed_working[old.name]):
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


def _table(tests: Mapping[str, lr.LRTestResult | str]) -> pd.DataFrame:
    """Tabulate tests. A string says why there is none."""
    lines = [
        (np.nan, np.nan, np.nan, "none", test)
        if isinstance(test, str)
        else (test.statistic, test.df, test.pvalue, test.method, " ".join(test.notes))
        for test in tests.values()
    ]
    return pd.DataFrame(lines, index=list(tests), columns=list(_COLUMNS)).astype(_COLUMNS)
