"""Whether one model lies inside another, and whether it lies on the edge.

Names of families, links and columns decide nothing. A few arbitrary members of the smaller model
are mapped to the larger one, row by row, and each must be a law that its designs can reach.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dlreg._inference.comparison.nested_effects import added_effects
from dlreg._inference.comparison.spans import TOLERANCE, Span, spans_of
from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.parts import CURE
from dlreg._likelihood.predictors import linear_predictors
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Number
from dlreg.families import _nesting
from dlreg.families._family import Family, NullKind, Values
from dlreg.families._law import Law
from dlreg.families._nesting import Route

_MEMBERS = 3
_BY_ADDED_EFFECTS: tuple[NullKind, ...] = ("interior", "boundary", "unidentified")
# How far a member's predictors stray from a centre. Links with a limited range need the later.
_SPREADS = (0.5, 0.05, 0.005)
# Laws that agree at these counts, for arbitrary parameters, are taken to be one.
_TEST_COUNTS = np.array([0.0, 1.0, 2.0, 5.0])[:, None]
# So late a log time that rounding to counts no longer shows in a family's location.
_LATE = np.float64(60.0)


@dataclass(frozen=True)
class Nesting:
    """How a smaller model relates to a larger one.

    `obstacle` says why it is not nested, or is None if it is. For a null that is not interior,
    `reason` says why not. Any null at which no chi-square mixture is known is "unidentified".
    `response` gives the change in the larger model's predictors for a step from the smaller fit.
    """

    kind: NullKind = "interior"
    reason: str | None = None
    obstacle: str | None = None
    response: Callable[[Estimate, str, Array], Mapping[str, Array]] | None = field(
        default=None, compare=False
    )


def nesting_of(small: Problem, large: Problem, estimate: Estimate | None = None) -> Nesting:
    """Relate two problems on the same rows, in the same order, none of weight zero.

    `estimate` is the smaller one's. It helps where a link has a limited range and no intercept.
    """
    with np.errstate(all="ignore"):
        down = _nesting.settled(small.structure.family, small.structure.fixed)
        core = _nesting.settled(large.structure.family, large.structure.fixed)
        target = down.bottom.signature
        paths = [r for r in _nesting.routes(core.bottom) if r.bottom.signature == target]
        added = max(_random_effects(large) - _random_effects(small), 0)
        if not paths:
            return Nesting(
                _BY_ADDED_EFFECTS[min(added, 2)],
                obstacle="its family is not a special case of the other's",
            )
        members, spans = _members(small, estimate), spans_of(large)
        is_unidentified = any(path.kind == "unidentified" for path in paths) or _is_one_of_many(
            small.structure, large.structure, down
        )
        attempts = [
            _Embedding(small, large, down, core.then(*path.steps), via_plain)
            for path in paths
            for via_plain in (False, True)[: 1 + (large.observations.exposure is not None)]
        ]
        failures = []
        for embedding in attempts:
            obstacles = (embedding.obstacle(member.working(small), spans) for member in members)
            outcome = next(filter(None, obstacles), None) or added_effects(
                small, large, partial(embedding.response, members[0])
            )
            if not isinstance(outcome, str):
                kind = embedding.kind(members[0].working(small), is_unidentified, outcome)
                return Nesting(*kind, response=embedding.response_at)
            failures.append(outcome)
        kind = attempts[0].kind(members[0].working(small), is_unidentified, added)
        return Nesting(*kind, obstacle=failures[0])


def _random_effects(problem: Problem) -> int:
    return sum(block.width for block in problem.grouped if block.is_random)


def _is_one_of_many(small: Structure, large: Structure, down: Route) -> bool:
    """Tell whether the smaller model's fixed values are not the only ones that give its laws."""
    if small.family.has_twin(small.fixed) and not large.family.has_twin(large.fixed):
        return True
    is_unpinned = all(map(large.is_part, large.fixed))
    steps = _nesting.matches(down, small.fixed)
    return is_unpinned and any(step.kind == "unidentified" for step in steps)


class _Member(NamedTuple):
    """One law for each row, of the kind that a model can give. Its random effects are zero."""

    predictors: Mapping[str, Number]
    integer: float | None

    def working(self, problem: Problem) -> Values:
        return problem.structure.working(self.predictors, self.integer)


def _members(problem: Problem, estimate: Estimate | None) -> list[_Member]:
    """Give a few arbitrary members of a model."""
    spans, generator = spans_of(problem), np.random.default_rng(0)

    def deviation(name: str) -> Number:
        move = spans[name].arbitrary(generator)
        return move * generator.uniform(0.5, 1.0) / (np.abs(move).max() or 1.0)

    least = problem.observations.lower.max() + _TEST_COUNTS.max() + 1
    for centre in _centres(problem, spans, estimate):
        for spread in _SPREADS:
            members = [
                _Member(
                    {name: centre[name] + spread * deviation(name) for name in spans}, least + i
                )
                for i in range(_MEMBERS)
            ]
            values = [member.working(problem) for member in members]
            if all(np.isfinite(found[name]).all() for found in values for name in spans):
                return members
    raise ValueError(
        "Nesting cannot be checked, because the smaller model's links leave its coefficients no "
        "room to move. Use its default links, or pass check_nested=False."
    )


def _centres(
    problem: Problem, spans: Mapping[str, Span], estimate: Estimate | None
) -> Iterator[dict[str, Array]]:
    """Yield predictors near the middle of every range. The estimate may be far out, at a limit."""
    rows, middle = problem.observations, {}
    for name, link in problem.structure.links.items():
        wanted = np.broadcast_to(link.from_working(np.float64(0.0), 1.0), len(rows))
        middle[name] = wanted - spans[name].residual(wanted - rows.offsets.get(name, 0.0))
    yield middle
    if estimate is not None:
        yield _fitted(problem, estimate)


def _fitted(problem: Problem, estimate: Estimate) -> dict[str, Array]:
    """Give a fit's predictors by row, with its absorbed effects and no random ones."""
    rows = problem.observations
    fitted = linear_predictors(problem.slices, problem.matrices, rows.offsets, estimate.params)
    values = () if estimate.effects is None else estimate.effects.values
    for block, effects in zip(problem.grouped, values, strict=False):
        if not block.is_random:
            fitted[block.parameter] = fitted[block.parameter] + block.times(effects)
    return {name: np.broadcast_to(eta, len(rows)) for name, eta in fitted.items()}


@dataclass(frozen=True, eq=False)
class _Embedding:
    """One way from the smaller model to the larger: `down` to its simplest family, and then `up`.

    With `via_plain` the law is mapped without exposure, for families that read it differently.
    """

    small: Problem
    large: Problem
    down: Route
    up: Route
    via_plain: bool

    def image(self, member: Values) -> dict[str, Number]:
        """Give the larger model's working values, whatever it holds fixed."""
        own, other = self.small.observations.exposure, self.large.observations.exposure
        between = None if self.via_plain else other
        working = self.down.lower([member[p.name] for p in self.down.top.slots])
        working = self.up.lift(_reexposed(self.down.bottom, list(working), own, between))
        working = _reexposed(self.up.top, list(working), between, other)
        values = _by_name(self.up.top, working)
        for part in self.large.structure.parts:
            if self.small.structure.is_part(part.name):
                values[part.name] = member[part.name]
            elif not part.truncates:
                values[part.name] = np.float64(part.idle_side * np.inf)
            else:
                # A hurdle that gives zero its old probability, which is that before any cure.
                uncured = {**member, CURE.name: -np.inf} if self.small.structure.cure else member
                below, above = _law(self.small, uncured).log_tails(np.float64(1.0))
                values[part.name] = above - below
        return values

    def obstacle(self, member: Values, spans: Mapping[str, Span]) -> str | None:
        """Say why the larger model does not contain a member of the smaller one."""
        structure = self.large.structure
        image = self.image(member)
        values = {**image, **structure.fixed_working}
        own, other = _law(self.small, member), _law(self.large, values)
        masses = own.log_mass(_TEST_COUNTS), other.log_mass(_TEST_COUNTS)
        if not np.allclose(*masses, rtol=TOLERANCE, atol=TOLERANCE):
            return self._difference(image)
        for name, predictor in self._predictors(values).items():
            link = structure.links[name]
            if np.isinf(values[name]).all() and spans[name].has_constant:
                continue
            if not spans[name].contains(predictor):
                return (
                    f"the larger model's terms and offset for {name}, under the {link.name} link, "
                    "cannot give every value that the smaller one needs"
                )
        return None

    def _predictors(self, values: Values) -> dict[str, Array]:
        """Give the larger model's linear predictors by row, less their offsets."""
        structure, rows, predictors = self.large.structure, self.large.observations, {}
        for name, link in structure.links.items():
            power = structure.family.power(values) if link.name == "scale" else None
            predictor = link.from_working(values[name], power) - rows.offsets.get(name, 0.0)
            predictors[name] = np.broadcast_to(predictor, len(rows))
        return predictors

    def response(self, member: _Member, name: str, step: Array) -> dict[str, Array]:
        """Give the change in the larger model's predictors for a step in one of the smaller's."""
        moved = {**member.predictors, name: member.predictors[name] + step}
        before, after = (
            self._predictors(self.image(side.working(self.small)))
            for side in (member, member._replace(predictors=moved))
        )
        # A predictor on the edge of its range is infinite in both.
        return {n: np.where(after[n] == before[n], 0.0, after[n] - before[n]) for n in before}

    def response_at(self, estimate: Estimate, name: str, step: Array) -> dict[str, Array]:
        return self.response(_Member(_fitted(self.small, estimate), estimate.integer), name, step)

    def _difference(self, image: Values) -> str:
        structure = self.large.structure
        for name, working in structure.fixed_working.items():
            if not np.allclose(image[name], working, rtol=0, atol=TOLERANCE):
                return f"the larger model holds {name} at {structure.fixed[name]:g}"
        for part in self.small.structure.parts:
            if not structure.is_part(part.name):
                return f"the larger model has no counterpart of {part.option}"
        if self.small.observations.exposure is None and self.large.observations.exposure is None:
            return "some of its laws are outside the larger model's range"
        return "exposure acts differently in the two"

    def kind(
        self, member: Values, is_unidentified: bool, added: int
    ) -> tuple[NullKind, str | None]:
        """Tell where in the larger model's range the smaller one lies.

        The larger has `added` random effects. For one, Stram and Lee (1994) give the 50:50 mixture,
        whether or not it may correlate with others.
        """
        structure, values = self.large.structure, self.image(member)
        if is_unidentified:
            return "unidentified", "the null leaves a parameter of the larger model unidentified"
        if structure.integer is not None and self.small.structure.integer is None:
            return "unidentified", f"the null holds the whole number {structure.integer}"
        edges = [name for name in structure.links if np.isinf(values[name]).all()]
        if added == 1 and not edges:
            return "boundary", "the null puts the variance of a random effect at zero"
        if added:
            others = "".join(f", and {name} on the edge of its range" for name in edges)
            effects = "a random effect" if added == 1 else f"{added} random effects"
            return "unidentified", f"the null puts the variance of {effects} at zero{others}"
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


def _reexposed(
    family: Family, working: list[Number], old: Number | None, new: Number | None
) -> list[Number]:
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
