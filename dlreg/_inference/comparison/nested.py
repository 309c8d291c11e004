"""Whether one model lies inside another, and whether it lies on the edge.

Names of families, links and columns decide nothing. A few arbitrary members of the smaller model
are carried to the larger one, row by row, and each must be a law that its designs can reach.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.basis import Basis, is_constant, whiten
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Number
from dlreg.families import _nesting
from dlreg.families._family import Family, NullKind, Values
from dlreg.families._law import Law
from dlreg.families._nesting import Route

_MEMBERS = 3
_TOLERANCE = 1e-7
# How far a member's predictors stray from a centre. Links with a limited range need the later.
_SPREADS = (0.5, 0.05, 0.005)
# Laws that agree at these counts, for arbitrary parameters, are taken to be one.
_PROBES = np.array([0.0, 1.0, 2.0, 5.0])[:, None]
# So late a log time that rounding to counts no longer shows in a family's location.
_LATE = np.float64(60.0)


@dataclass(frozen=True)
class Nesting:
    """How a smaller model relates to a larger one.

    `obstacle` says why it is not nested, or is None if it is. For a null that is not interior,
    `reason` says why not. Any null at which no chi-square mixture is known is "unidentified".
    """

    kind: NullKind = "interior"
    reason: str | None = None
    obstacle: str | None = None


def nesting_of(small: Problem, large: Problem, estimate: Estimate | None = None) -> Nesting:
    """Relate two problems on the same rows, in the same order, none of weight zero.

    `estimate` is the smaller one's. It helps where a link has a limited range and no intercept.
    """
    with np.errstate(all="ignore"):
        down = _nesting.settled(small.structure.family, small.structure.fixed)
        core = _nesting.settled(large.structure.family, large.structure.fixed)
        target = down.bottom.signature
        paths = [r for r in _nesting.routes(core.bottom) if r.bottom.signature == target]
        if not paths:
            return Nesting(obstacle="its family is not a special case of the other's")
        members, bases = _members(small, estimate), _bases(large)
        is_ridge = any(path.kind == "unidentified" for path in paths) or _fixes_a_ridge(
            small.structure, large.structure, down
        )
        attempts = [
            _Carrier(small, large, down, core.then(*path.steps), via_plain)
            for path in paths
            for via_plain in (False, True)[: 1 + (large.observations.exposure is not None)]
        ]
        failures = []
        for carrier in attempts:
            obstacles = (carrier.obstacle(member, bases) for member in members)
            failures.append(next(filter(None, obstacles), None))
            if failures[-1] is None:
                return Nesting(*carrier.kind(members[0], is_ridge))
        return Nesting(*attempts[0].kind(members[0], is_ridge), obstacle=failures[0])


def _fixes_a_ridge(small: Structure, large: Structure, down: Route) -> bool:
    """Tell whether the smaller model's fixed values are not the only ones that give its laws."""
    if small.family.has_twin(small.fixed) and not large.family.has_twin(large.fixed):
        return True
    is_unpinned = not large.fixed.keys() - {large.zero}
    steps = _nesting.matches(down, small.fixed)
    return is_unpinned and any(step.kind == "unidentified" for step in steps)


def _bases(problem: Problem) -> dict[str, Basis]:
    return {name: whiten(problem.matrices[name], None) for name in problem.structure.links}


def _combination(basis: Basis, coordinates: Array) -> Number:
    return coordinates.sum() if basis.columns is None else basis.columns.times(coordinates)


def _residual(basis: Basis, vector: Array) -> Array:
    if basis.columns is None:
        return vector - vector.mean() if basis.has_constant else vector
    # Nearly collinear columns are not quite orthogonal once whitened, so project again.
    for _ in range(4):
        vector = vector - basis.columns.times(basis.columns.against(vector) / len(vector))
    return vector


def _is_spanned(basis: Basis, vector: Array) -> bool:
    rounding = 1e-12 * np.abs(vector).max()
    return bool(np.abs(_residual(basis, vector)).max() <= _TOLERANCE + rounding)


def _members(problem: Problem, estimate: Estimate | None) -> list[Values]:
    """Give the working values, by row, of a few arbitrary members of a model."""
    structure, bases = problem.structure, _bases(problem)
    generator = np.random.default_rng(0)

    def stray(name: str) -> Number:
        move = _combination(bases[name], generator.normal(size=bases[name].size))
        return move * generator.uniform(0.5, 1.0) / (np.abs(move).max() or 1.0)

    for centre in _centres(problem, bases, estimate):
        for spread in _SPREADS:
            members: list[Values] = []
            for draw in range(_MEMBERS):
                predictors = {name: centre[name] + spread * stray(name) for name in bases}
                integer = problem.observations.lower.max() + _PROBES.max() + 1 + draw
                members.append(structure.working(predictors, integer))
            if all(np.isfinite(member[name]).all() for member in members for name in bases):
                return members
    raise ValueError(
        "Nesting cannot be checked, because the smaller model's links leave its coefficients no "
        "room to move. Use its default links, or pass check_nested=False."
    )


def _centres(
    problem: Problem, bases: Mapping[str, Basis], estimate: Estimate | None
) -> Iterator[dict[str, Array]]:
    """Yield predictors near the middle of every range. The estimate may be far out, at a limit."""
    rows, middle = problem.observations, {}
    for name, link in problem.structure.links.items():
        wanted = np.broadcast_to(link.from_working(np.float64(0.0), 1.0), len(rows))
        middle[name] = wanted - _residual(bases[name], wanted - rows.offsets.get(name, 0.0))
    yield middle
    if estimate is not None:
        yield {
            name: problem.matrices[name] @ estimate.params[where] + rows.offsets.get(name, 0.0)
            for name, where in problem.slices.items()
        }


@dataclass(frozen=True, eq=False)
class _Carrier:
    """One way from the smaller model to the larger: `down` to its simplest family, and then `up`.

    With `via_plain` the law travels without exposure, for families that read it differently.
    """

    small: Problem
    large: Problem
    down: Route
    up: Route
    via_plain: bool

    def carry(self, member: Values) -> dict[str, Number]:
        """Give the larger model's working values, whatever it holds fixed."""
        own, other = self.small.observations.exposure, self.large.observations.exposure
        between = None if self.via_plain else other
        working = self.down.lower([member[p.name] for p in self.down.top.slots])
        working = self.up.lift(_reexposed(self.down.bottom, list(working), own, between))
        working = _reexposed(self.up.top, list(working), between, other)
        values = _by_name(self.up.top, working)
        zero = self.large.structure.zero
        if zero is not None and zero == self.small.structure.zero:
            values[zero] = member[zero]
        elif zero == "inflate":
            values[zero] = np.float64(-np.inf)
        elif zero == "hurdle":
            below, above = _law(self.small, member).log_tails(np.float64(1.0))
            values[zero] = above - below
        return values

    def obstacle(self, member: Values, bases: Mapping[str, Basis]) -> str | None:
        """Say why the larger model does not contain a member of the smaller one."""
        structure, rows = self.large.structure, self.large.observations
        carried = self.carry(member)
        values = {**carried, **structure.fixed_working}
        own, other = _law(self.small, member), _law(self.large, values)
        masses = own.log_mass(_PROBES), other.log_mass(_PROBES)
        if not np.allclose(*masses, rtol=_TOLERANCE, atol=_TOLERANCE):
            return self._difference(carried)
        for name, link in structure.links.items():
            power = structure.family.power(values) if link.name == "scale" else None
            predictor = link.from_working(values[name], power) - rows.offsets.get(name, 0.0)
            predictor = np.broadcast_to(predictor, len(rows))
            if np.isinf(values[name]).all() and bases[name].has_constant:
                continue
            if not _is_spanned(bases[name], predictor):
                return (
                    f"the larger model's terms and offset for {name}, under the {link.name} link, "
                    "cannot give every value that the smaller one needs"
                )
        return None

    def _difference(self, carried: Values) -> str:
        structure = self.large.structure
        for name, working in structure.fixed_working.items():
            if not np.allclose(carried[name], working, rtol=0, atol=_TOLERANCE):
                return f"the larger model holds {name} at {structure.fixed[name]:g}"
        zero = self.small.structure.zero
        if zero not in (None, structure.zero):
            return f"the larger model has no counterpart of zero={zero!r}"
        if self.small.observations.exposure is None and self.large.observations.exposure is None:
            return "some of its laws are outside the larger model's range"
        return "exposure acts differently in the two"

    def kind(self, member: Values, is_ridge: bool) -> tuple[NullKind, str | None]:
        """Tell where in the larger model's range the smaller one lies."""
        structure, values = self.large.structure, self.carry(member)
        if is_ridge:
            return "unidentified", "the null leaves a parameter of the larger model unidentified"
        if structure.integer is not None and self.small.structure.integer is None:
            return "unidentified", f"the null holds the whole number {structure.integer}"
        edges = [name for name in structure.links if np.isinf(values[name]).all()]
        if not edges:
            return "interior", None
        on_edge = f"the null puts {' and '.join(edges)} on the edge of the range"
        if len(edges) > 1:
            return "unidentified", on_edge
        if not is_constant(self.large.matrices[edges[0]]):
            return "unidentified", f"{on_edge}, where its covariates have no effect"
        return "boundary", on_edge


def _by_name(family: Family, working: list[Number]) -> dict[str, Number]:
    return {p.name: np.asarray(x)[()] for p, x in zip(family.slots, working, strict=True)}


def _law(problem: Problem, values: Values) -> Law:
    return problem.structure.law(values, problem.observations.exposure)


def _reexposed(family: Family, working: list[Number], old: Number, new: Number) -> list[Number]:
    """Move the main parameter to make up for a change of exposure. It works if that is a scale."""
    log_ratio = np.log(1.0 if old is None else old) - np.log(1.0 if new is None else new)
    if not np.any(log_ratio):
        return working
    values = _by_name(family, working)
    power = family.power(values)
    if power is None:
        near, far = (family.locate(t, np.float64(0.0), values) for t in (_LATE, _LATE + 1))
        power = near - far
    values[family.main.name] = values[family.main.name] - power * log_ratio
    return [values[p.name] for p in family.slots]
