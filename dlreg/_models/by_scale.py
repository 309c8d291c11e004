"""The characteristic life `scale` in place of a main p, which rounds to 1 when lives are long."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dlreg._distribution.frozen import Distribution, freeze
from dlreg._numerics.jets import Number, Result
from dlreg.families._family import Family, Values
from dlreg.families._law import Law
from dlreg.families._links import Link
from dlreg.families._parameters import Positive

SCALE = "scale"


def takes_scale(family: Family) -> bool:
    """Tell whether `scale` stands for the main p. A parameter of that name keeps its meaning."""
    return family.has_scale_link and all(p.name != SCALE for p in family.parameters)


def log_scale(family: Family, values: Values) -> Result:
    """Give log s at a family's working values."""
    main = family.main
    return Link(SCALE, main).from_working(values[main.name], family.power(values))


class ByScale(Family):
    """A family whose first parameter is s, where its p was exp(-s^-power)."""

    def __init__(self, family: Family) -> None:
        self.family, self.parameters = family, (Positive(SCALE), *family.parameters[1:])

    def original(self, values: Values) -> Values:
        """Give the working values of the family itself."""
        main, others = self.family.main, {n: v for n, v in values.items() if n != SCALE}
        power = self.family.power(others)
        return {main.name: Link(SCALE, main).to_working(values[SCALE], power), **others}

    def bind(self, values: Values, exposure: Any = None) -> Law:
        return self.family.bind(self.original(values), exposure)

    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        main = self.family.locate(log_t, log_odds, values)
        return log_scale(self.family, {**values, self.family.main.name: main})

    def check_joint_range(self, values: Values) -> None:
        self.family.check_joint_range(self.original(values))


def distribution(
    family: Family, name: str, args: tuple[Any, ...], params: Mapping[str, Any]
) -> Distribution:
    """Freeze a family at natural values, of which the first may be given as `scale`."""
    if not takes_scale(family):
        return freeze(family, name, *args, **params)
    main = family.main.name
    if SCALE in params:
        if args or main in params:
            raise TypeError(
                f"{name}.dist takes scale in place of {main}. Give one of the two, and with scale "
                "give every parameter by name."
            )
        return freeze(ByScale(family), name, **params)
    if np.any(np.asarray(args[0] if args else params.get(main)) == 1):
        raise ValueError(
            f"{main} must be in (0, 1), but is 1. The {main} of a long life rounds to 1. Give the "
            f"characteristic life as scale= in place of {main}, as in natural_params()."
        )
    return freeze(family, name, *args, **params)
