"""Fits the model that a message would advise, so that the advice is true of these data.

A family's limit is a statement about one law. In a regression the covariates, links and offsets
can act otherwise in the limit than in the model that bears its name.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.parts import INFLATE, Part
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure, parameters_of
from dlreg._optimize.tolerances import TOL
from dlreg.families import Discretized, Exponentiated, Gamma, InverseWeibull, LogLogistic, Weibull
from dlreg.families._counts import PoissonFamily
from dlreg.families._family import Family
from dlreg.families._links import Link, link_names

Search = Callable[[Problem], Estimate]


@dataclass(frozen=True)
class _Model:
    family: Family
    fixed: Mapping[str, float] = field(default_factory=dict)
    part: Part | None = None


_GEOMETRIC, _DW = Discretized(Weibull(alpha=1)), Discretized(Weibull())
# What each `Limit.instead` stands for. A test holds these to the model classes of the same names.
MODELS = {
    "Geometric": _Model(_GEOMETRIC),
    "Geometric with zero='inflate'": _Model(_GEOMETRIC, part=INFLATE),
    "DW": _Model(_DW),
    "DW with zero='inflate'": _Model(_DW, part=INFLATE),
    "DIW": _Model(Discretized(InverseWeibull())),
    "DIW with fixed={'alpha': 1}": _Model(Discretized(InverseWeibull()), {"alpha": 1.0}),
    "DLogLogistic": _Model(Discretized(LogLogistic())),
    "DLogLogistic with fixed={'alpha': 1}": _Model(Discretized(LogLogistic()), {"alpha": 1.0}),
    "DG": _Model(Discretized(Gamma())),
    "DG with fixed={'alpha': 2}": _Model(Discretized(Gamma()), {"alpha": 2.0}),
    "DGE2 with fixed={'gamma': 2}": _Model(
        Discretized(Weibull(alpha=1), Exponentiated()), {"gamma": 2.0}
    ),
    "EDW with fixed={'gamma': 2}": _Model(Discretized(Weibull(), Exponentiated()), {"gamma": 2.0}),
    "Poisson": _Model(PoissonFamily()),
}


@dataclass(frozen=True)
class Alternative:
    """Another model of the same rows, with the same main formula and options.

    Attributes
    ----------
    model : str
        Its name, with any options that belong to the name.
    gain : float
        Its log-likelihood less this fit's.
    links : mapping
        The links that are not its defaults.
    formulas : mapping
        For each of its further parameters that has covariates, whose formula it takes.
    """

    model: str
    gain: float
    links: Mapping[str, str]
    formulas: Mapping[str, str]

    @property
    def is_as_good(self) -> bool:
        return self.gain > -TOL.reached


def alternative(
    problem: Problem, model: str, llf: float, search: Search, moves_zeros: bool = False
) -> Alternative | None:
    """Fit a named model in the plainest way that gives `llf`, or else in the best way.

    With `moves_zeros`, its zero part takes the main covariates too. Gives None if it is not known
    here, or cannot be fitted.
    """
    tried: list[Alternative] = []
    for formulas, links in _variants(problem, model, moves_zeros):
        if (other := _fit(problem, model, formulas, links, llf, search)) is not None:
            if abs(other.gain) < TOL.reached:
                return other
            tried.append(other)
    best = max((some.gain for some in tried), default=0.0)
    return next((some for some in tried if some.gain > best - TOL.reached), None)


def higher_limit(problem: Problem, llf: float, search: Search) -> Alternative | None:
    """Give the best of the family's known limits, if it shows that `llf` is not the supremum."""
    structure = problem.structure
    own = [name for name in structure.links if not structure.is_part(name)]
    # Only then is each limit's regression sure to lie in the closure of this one.
    if (
        problem.observations.offsets
        or problem.grouped
        or not all(map(structure.is_part, structure.fixed))
        or any(structure.links[n].name != structure.links[n].parameter.link for n in own)
        or not all(problem.bases[name].has_constant for name in own)
    ):
        return None
    named = dict.fromkeys(limit.instead for limit in structure.family.limits)
    models = [name for name in named if name in MODELS and MODELS[name].part is None]
    fits = (_fit(problem, name, {}, {}, llf, search) for name in models if name)
    higher = [other for other in fits if other is not None and other.gain > TOL.reached]
    return max(higher, key=lambda other: other.gain, default=None)


def _variants(
    problem: Problem, name: str, moves_zeros: bool
) -> Iterator[tuple[dict[str, str], dict[str, str]]]:
    """Yield the formulas and links with which a user might write a model, the plainest first."""
    own = problem.structure
    if name not in MODELS or own.main not in own.links:
        return
    model, main = MODELS[name], MODELS[name].family.main
    varying = [n for n in own.links if not own.is_part(n) and not is_constant(problem.matrices[n])]
    formulas: list[dict[str, str]] = [{}]
    links: list[dict[str, str]] = [{}]
    takes_part = model.part is not None and own.zero is None and problem.absorbed is None
    if moves_zeros and takes_part and own.main in varying and model.part:
        # A hazard that acts at time zero alone gives extra zeros whose cloglog is linear.
        formulas, links = [{model.part.name: own.main}], [{}, {model.part.name: "cloglog"}]
    shapes = [p.name for p in model.family.parameters[1:] if p.name not in model.fixed]
    formulas += [formulas[0] | {shape: n} for shape in shapes for n in varying if n != own.main]
    # An intercept alone fits the same under any link.
    if own.main in varying or problem.observations.offsets or problem.grouped:
        valid = set(link_names(main, has_power=False)) - {main.link}
        candidates = [own.links[own.main].name, "loglog" if "loglog" in valid else "neglog"]
        links += [{main.name: link} for link in dict.fromkeys(candidates) if link in valid]
    yield from itertools.product(formulas, links)


def _fit(
    problem: Problem,
    name: str,
    formulas: Mapping[str, str],
    links: Mapping[str, str],
    llf: float,
    search: Search,
) -> Alternative | None:
    own, model = problem.structure, MODELS[name]
    family, parts = model.family, own.parts
    if model.part is not None and own.zero is None:
        parts = (model.part, *parts)
    fixed = {**model.fixed, **{n: value for n, value in own.fixed.items() if own.is_part(n)}}
    resolved = {
        p.name: own.links[p.name] if own.is_part(p.name) else Link(links.get(p.name, p.link), p)
        for p in parameters_of(family, parts)
        if p.name not in fixed
    }
    sources = {family.main.name: own.main, **{p.name: p.name for p in own.parts}, **formulas}
    try:
        estimate = search(_recast(problem, Structure(family, resolved, fixed, parts), sources))
    except ValueError:  # no coefficients make the data possible
        return None
    return Alternative(name, estimate.llf - llf, links, formulas)


def _recast(problem: Problem, structure: Structure, sources: Mapping[str, str]) -> Problem:
    """Give a problem another structure, whose parameters take their `sources`' designs."""
    problem = problem.compact
    ones = np.broadcast_to(1.0, (len(problem.observations), 1))
    matrices = {n: problem.matrices[sources[n]] if n in sources else ones for n in structure.links}
    labels = {n: problem.labels[sources[n]] if n in sources else [n] for n in structure.links}
    offsets = problem.observations.offsets
    offsets = {structure.main: offsets[problem.structure.main]} if offsets else {}
    grouped = tuple(
        replace(block, parameter=name)
        for block in problem.grouped
        for name, source in sources.items()
        if source == block.parameter and (block.is_random or name == structure.main)
    )
    changed = problem.observing(offsets=offsets)
    return replace(changed, structure=structure, matrices=matrices, labels=labels, grouped=grouped)
