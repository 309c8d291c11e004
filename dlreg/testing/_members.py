"""The members of a family at which it is checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._distribution.frozen import Distribution
from dlreg.families._family import DataScale, Family, Values
from dlreg.families._law import Law
from dlreg.families._parameters import Integer

_LANDMARKS = DataScale(np.log(8.0), 0.0, np.log(30.0), np.log(10.0))
_END_OF_SUPPORT = 25.0


class Fault(Exception):
    """What is wrong with a member, and the likely remedy."""


@dataclass(frozen=True, eq=False)
class Member:
    """A model class, with a working value for each of its family's parameters."""

    cls: Any
    values: Values

    @property
    def family(self) -> Family:
        return self.cls._declared_family()

    @cached_property
    def natural(self) -> dict[str, float]:
        return {p.name: float(p.to_natural(self.values[p.name])) for p in self.family.parameters}

    @property
    def held(self) -> dict[str, float]:
        """The natural values that have no derivative: an integer, or one on its range's edge."""
        return {
            p.name: self.natural[p.name]
            for p in self.family.parameters
            if isinstance(p, Integer) or np.isinf(self.values[p.name])
        }

    @cached_property
    def law(self) -> Law:
        return self.family.bind(self.values)

    @cached_property
    def dist(self) -> Distribution:
        return Distribution(self.law)

    def with_main(self, working: Any) -> Member:
        return replace(self, values={**self.values, self.family.main.name: working})

    def __str__(self) -> str:
        settings = ", ".join(f"{name}={value:.8g}" for name, value in self.natural.items())
        return f"{self.cls.__name__}({settings})"


def given_member(cls: Any, params: Any) -> Member:
    """Read a user's natural values."""
    if not hasattr(params, "keys") or any(np.ndim(value) for value in dict(params).values()):
        raise ValueError(
            f"params must be a dict with one number for each parameter, or a list of such dicts, "
            f"not {params!r}."
        )
    cls.dist(**params)  # refuses wrong names and values
    return Member(cls, {p.name: p.checked(params[p.name]) for p in cls.family.parameters})


def plain_member(cls: Any) -> Member:
    """Give unremarkable values, without evaluating the family."""
    values = {
        p.name: np.float64(_END_OF_SUPPORT if isinstance(p, Integer) else 0.3 + 0.1 * index)
        for index, p in enumerate(cls._declared_family().parameters)
    }
    return Member(cls, values)


def typical_members(plain: Member, rng: np.random.Generator) -> list[Member]:
    """Give members with high, low and mixed shapes, and a median near 8."""
    count = len(plain.values)
    signs = np.ones(count), -np.ones(count), (-1.0) ** np.arange(count)
    # Zero is left out, because many formulas are 0 / 0 or lose a parameter there.
    return [_centred(plain, sign * rng.uniform(0.15, 0.6, count)) for sign in signs]


def _centred(plain: Member, positions: Any) -> Member:
    family, values = plain.family, dict(plain.values)
    if family.has_joint_range:
        positions = -np.abs(positions)  # the range reaches down from the origins
    for parameter, position in zip(family.parameters, positions, strict=True):
        if not isinstance(parameter, Integer):
            values[parameter.name] = position
    for name, origin in family.origins(_LANDMARKS, values).items():
        values[name] = values[name] + origin
    member = replace(plain, values=values)
    if isinstance(family.main, Integer):
        return member
    main = family.locate(np.float64(_LANDMARKS.log_centre), np.float64(0.0), values)
    # Where no value gives that median, the checks of the survival function will say why.
    return member.with_main(np.float64(main)) if np.abs(main) < 100 else member
