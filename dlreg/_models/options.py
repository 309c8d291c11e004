"""Checks the options that shape a model: links, fixed values, parts and formulas."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod.families import links as statsmodels_links

from dlreg._design import Design, Sample
from dlreg._exceptions import unknown_name
from dlreg._inference.fit import seen_range
from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.observations import Observations
from dlreg._likelihood.parts import PARTS, parts_for
from dlreg._likelihood.penalty import Roughness
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure, parameters_of
from dlreg._models.by_scale import SCALE, takes_scale
from dlreg._models.grouped_options import grouped_blocks
from dlreg._numerics.jets import Array
from dlreg.families._family import Family
from dlreg.families._links import ForeignLink, Link, link_names
from dlreg.families._parameters import Integer, Parameter

# By exact type, since Probit, LogLog and CLogLog subclass Logit. statsmodels' own versions clip.
_OWN_VERSIONS = {
    getattr(statsmodels_links, spelling): name.lower()
    for name in ("Logit", "Probit", "LogLog", "CLogLog", "Log", "Identity")
    for spelling in (name, name.lower())
    if hasattr(statsmodels_links, spelling)
}


def make_structure(
    family: Family, links: Any, fixed: Any, zero: Any, cure: Any = False
) -> Structure:
    """Check the options, and give every estimated parameter its link."""
    parts = parts_for(zero, cure)
    parameters = {p.name: p for p in parameters_of(family, parts)}
    for part in parts:
        if any(p.name == part.name for p in family.parameters):
            raise ValueError(f"{part.option} needs the name {part.name!r}, which the family uses.")
    if hasattr(fixed, "items") and SCALE in fixed and takes_scale(family):
        main = family.main.name
        raise ValueError(
            f"fixed cannot hold scale, which stands for {main}. To fit at a known scale s, write "
            f"'y ~ 0', with offset=np.log(s) and links={{{main!r}: 'scale'}}."
        )
    fixed = by_parameter(fixed, "fixed", parameters)
    for name, value in fixed.items():
        if np.ndim(parameters[name].checked(value)):
            raise ValueError(f"fixed[{name!r}] must be one number. For values by row, use offset.")
    links = by_parameter(links, "links", parameters)
    estimated = [n for n, p in parameters.items() if n not in fixed and not isinstance(p, Integer)]
    for name in links.keys() - estimated:
        raise ValueError(f"{name} {_why_no_coefficient(name, fixed)}, so it takes no link.")
    resolved = {
        name: make_link(family, parameters[name], links[name])
        if name in links
        else default_link(family, parameters[name])
        for name in estimated
    }
    structure = Structure(family, resolved, {n: float(v) for n, v in fixed.items()}, parts)
    if all(p.name in fixed for p in family.parameters):
        with np.errstate(all="ignore"):
            family.check_joint_range(structure.fixed_working)
    return structure


def by_parameter(given: Any, option: str, valid: Mapping[str, Any]) -> dict[str, Any]:
    """Check that an option maps names of parameters to something."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise ValueError(f"{option} must be a dict with keys among {list(valid)}, not {given!r}.")
    for name in dict(given.items()):
        if name in PARTS and name not in valid:
            raise ValueError(f"{option} has the key {name!r}, which needs {PARTS[name].option}.")
        if name not in valid:
            raise ValueError(unknown_name(f"parameter in {option},", name, valid))
    return dict(given.items())


def _why_no_coefficient(name: str, fixed: Mapping[str, Any]) -> str:
    return "is fixed" if name in fixed else "is a whole number without a coefficient"


def default_link(family: Family, parameter: Parameter) -> Link:
    """Give a parameter's own link. `scale` is for a main parameter, and otherwise `loglog`."""
    if parameter.link == "scale":
        return Link("scale" if parameter is family.main else "loglog", parameter)
    return make_link(family, parameter, parameter.link)


def make_link(family: Family, parameter: Parameter, link: Any) -> Link:
    """Resolve a link's name, or a statsmodels link."""
    if isinstance(link, type) and issubclass(link, statsmodels_links.Link):
        link = link()
    if isinstance(link, statsmodels_links.Link) and type(link) not in _OWN_VERSIONS:
        return ForeignLink(type(link).__name__, parameter, link)
    name = link if isinstance(link, str) else _OWN_VERSIONS.get(type(link), link)
    valid = link_names(parameter, name == "scale" and _takes_scale(family, parameter))
    if not isinstance(name, str) or name not in valid:
        valid = link_names(parameter, _takes_scale(family, parameter))
        raise ValueError(unknown_name(f"link for {parameter.name},", name, valid))
    return Link(name, parameter)


def _takes_scale(family: Family, parameter: Parameter) -> bool:
    return parameter is family.main and family.has_scale_link


def other_designs(structure: Structure, given: Any, option: str, default: Any) -> dict[str, Any]:
    """Give a formula or a matrix for every estimated parameter but the main one."""
    given = by_parameter(given, option, {p.name: p for p in structure.parameters})
    for name in given:
        if name not in structure.links:
            why = _why_no_coefficient(name, structure.fixed)
            raise ValueError(f"{name} {why}, so it takes no entry in {option}.")
        if name == structure.main:
            place = "the right side of formula" if option == "formulas" else "exog"
            raise ValueError(f"{name} is the main parameter. Give its covariates as {place}.")
    return {name: given.get(name, default) for name in structure.links if name != structure.main}


def make_problem(name: str, structure: Structure, sample: Sample) -> Problem:
    """Join a structure to its rows, and refuse those that do not go together."""
    _check_options(name, structure, sample)
    lower, upper = sample.y, (sample.y if sample.upper is None else sample.upper) + 1
    first, end = seen_range(sample)
    if sample.upper is not None:
        lower = lower if first is None else np.maximum(lower, first)
        upper = upper if end is None else np.minimum(upper, end)
    offsets = {} if sample.offset is None else {structure.main: sample.offset}
    rows = Observations(lower, upper, first, end, sample.weights, sample.exposure, offsets)
    rows = _with_sampling_weights(
        replace(rows, subjects=_subjects(sample)), sample.sampling_weights
    )
    problem = Problem(
        structure,
        {name: sample.matrices[name] for name in structure.links},
        {name: sample.design.labels(name) for name in structure.links},
        rows,
        grouped_blocks(name, structure, sample),
        smooths=tuple(_roughness(sample.design)),
    )
    _check_rows(problem, sample)
    return problem


def _roughness(design: Design) -> Iterator[Roughness]:
    for smooth in design.smooths:
        labels = tuple(design.labels(smooth.parameter))
        yield Roughness(
            labels[smooth.penalised], labels[smooth.penalised.stop : smooth.columns.stop]
        )


def _subjects(sample: Sample) -> Array | None:
    """Number the subjects from 0, unless each has one row."""
    if sample.subjects is None:
        return None
    found, codes = np.unique(sample.subjects, return_inverse=True)
    return None if len(found) == len(codes) else codes


def _with_sampling_weights(rows: Observations, sampling: Array | None) -> Observations:
    """Weight the rows, at a scale that averages 1 over the subjects that have any weight."""
    if sampling is None:
        return rows
    sampling = sampling / sampling.max()
    counts = np.ones(len(rows)) if rows.weights is None else rows.weights
    firsts = replace(rows, weights=counts * sampling).is_first
    sampling = sampling / np.average(sampling[firsts], weights=counts[firsts])
    return replace(rows, weights=counts * sampling, sampling_weights=sampling)


def _check_options(name: str, structure: Structure, sample: Sample) -> None:
    main, matrix = structure.main, sample.matrices[structure.main]
    if main not in structure.links:
        why = _why_no_coefficient(main, structure.fixed)
        if matrix.shape[1] and not is_constant(matrix):
            raise ValueError(
                f"{name} takes no covariates here, because its main parameter {main} {why}. "
                f"Use '{sample.response_name} ~ 1'."
            )
        if sample.offset is not None:
            raise ValueError(f"{name} takes no offset here, because {main} {why}. Remove it.")
    if sample.exposure is not None and structure.family.refuses_exposure:
        raise ValueError(
            f"{name} takes no exposure: {structure.family.refuses_exposure}. Use an offset, or "
            "the logarithm of the exposure as a covariate."
        )


def check_identified(problem: Problem) -> None:
    """Refuse more parameters than rows, and collinear columns. Only a penalty can fit those."""
    nobs = problem.observations.subject_count
    what = "rows" if problem.observations.subjects is None else "subjects"
    if problem.parameter_count > nobs * (1 + 1e-12):
        raise ValueError(
            f"The model has {problem.parameter_count} parameters but only {nobs:g} {what}. "
            "Remove terms, hold parameters with fixed=, or use check_rank=False and "
            "fit_regularized()."
        )
    problem.bases  # noqa: B018  (refuses collinear columns)


def _check_rows(problem: Problem, sample: Sample) -> None:
    structure, rows = problem.structure, problem.observations
    used = slice(None) if rows.weights is None else rows.weights > 0
    if structure.zero and rows.first is not None and (rows.first[used] > 0).all():
        raise ValueError(
            f"zero={structure.zero!r} needs rows that could have been zero, but truncation rules "
            "out zero in every row. Remove one of the two options."
        )
    if structure.cure and not ((rows.upper == np.inf) & (rows.lower > 0))[rows.is_last].any():
        raise ValueError(
            "cure=True needs right-censored rows, because a unit that never fails can be seen only "
            "as one. Give status=, with 0 for the rows that have not failed, or leave cure out."
        )
    # Each episode's own mixture would forget what the earlier ones say about being cured.
    if structure.cure and problem.changes_within_subjects:
        raise ValueError(
            "cure=True needs covariates that are constant within a subject: whether one is cured "
            "is settled once, and these episodes' likelihood would settle it anew at each change. "
            "Use each subject's first values, or leave cure out."
        )
    for parameter in structure.parameters:
        end = structure.fixed.get(parameter.name)
        if isinstance(parameter, Integer) and end is not None and rows.lower[used].max() >= end:
            beyond = np.flatnonzero(rows.lower >= end)[:5]
            raise ValueError(
                f"With {parameter.name} = {end:g} counts end at {end - 1:g}, but "
                f"{sample.response_name!r} is larger in rows {sample.index[beyond].tolist()}. "
                f"Fix {parameter.name} above {rows.lower[used].max():g}, or leave it free."
            )
