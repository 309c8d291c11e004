"""A model without its data: family, links, fixed values and parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._likelihood.parts import CURE, ZERO_PARTS, Part
from dlreg._numerics.jets import Result
from dlreg.families._family import Family, Values
from dlreg.families._law import Law
from dlreg.families._links import Link
from dlreg.families._parameters import Integer, Parameter
from dlreg.families._wrappers import Truncated


def parameters_of(family: Family, parts: Sequence[Part]) -> tuple[Parameter, ...]:
    """List a family's parameters, then those of the parts."""
    return (*family.parameters, *(part.parameter for part in parts))


@dataclass(frozen=True, eq=False)
class Structure:
    """How linear predictors become a law.

    `links` has an entry for each parameter with coefficients, in their order. `fixed` has natural
    values. `parts` wrap the family's law, the innermost first.
    """

    family: Family
    links: Mapping[str, Link]
    fixed: Mapping[str, float]
    parts: tuple[Part, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return parameters_of(self.family, self.parts)

    @property
    def zero(self) -> str | None:
        """The option `zero`: the name of the part that acts on the zeros, if there is one."""
        return next((part.name for part in self.parts if part.name in ZERO_PARTS), None)

    @property
    def cure(self) -> bool:
        """The option `cure`: whether a share of the rows never fails."""
        return self.is_part(CURE.name)

    def is_part(self, name: str) -> bool:
        """Tell whether a parameter belongs to a part, and not to the family."""
        return any(part.name == name for part in self.parts)

    @property
    def shapes(self) -> list[str]:
        """The family's parameters with coefficients, apart from the main one."""
        return [name for name in self.links if name != self.main and not self.is_part(name)]

    @cached_property
    def main(self) -> str:
        return self.family.main.name

    @cached_property
    def integer(self) -> str | None:
        """The name of the integer parameter, if there is one that is not fixed."""
        free = (p.name for p in self.family.parameters if isinstance(p, Integer))
        return next((name for name in free if name not in self.fixed), None)

    @cached_property
    def fixed_working(self) -> dict[str, Any]:
        return {
            p.name: p.checked(self.fixed[p.name]) for p in self.parameters if p.name in self.fixed
        }

    @cached_property
    def is_constrained(self) -> bool:
        """Whether a joint range, or the range of a link, rules out some coefficients."""
        return self.family.has_joint_range or any(k.has_range for k in self.links.values())

    def holding(self, values: Mapping[str, float]) -> Structure:
        """Fix more parameters."""
        links = {name: link for name, link in self.links.items() if name not in values}
        return replace(self, links=links, fixed={**self.fixed, **values})

    def working(self, predictors: Values, integer: Any = None) -> dict[str, Result]:
        """Give every parameter's working value."""
        values = dict(self.fixed_working)
        if self.integer is not None:
            values[self.integer] = integer
        # The main link comes last, because it may read the power.
        for name, link in reversed(list(self.links.items())):
            power = self.family.power(values) if link.name == "scale" else None
            values[name] = link.to_working(predictors[name], power)
        return values

    def law(self, values: Values, exposure: Any = None, first: Any = None, end: Any = None) -> Law:
        """Give the law of a count that is seen only if first <= Y < end."""
        own = {p.name: values[p.name] for p in self.family.parameters} if self.parts else values
        law = self.family.bind(own, exposure)
        for part in self.parts:
            law = part.wrapper(law, values[part.name])
        if first is None and end is None:
            return law
        first = np.float64(0.0) if first is None else first
        return Truncated(law, first, np.float64(np.inf) if end is None else end)
