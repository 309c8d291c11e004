"""What every family tells the rest of the library."""

from __future__ import annotations

import abc
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from dlreg._numerics.jets import Number
from dlreg.families._law import Law
from dlreg.families._parameters import Parameter

# Working values by parameter name.
Values = Mapping[str, Number]
NullKind = Literal["interior", "boundary", "unidentified"]


class DataScale(NamedTuple):
    """Where the data lie in time, so that the search does not depend on their unit."""

    log_centre: float  # a typical time ...
    log_odds: float  # ... and the log odds of a lifetime below it
    log_largest: float
    log_mean: float
    log_exposure: float = 0.0  # a typical exposure, by which those times are divided


@dataclass(frozen=True)
class Reduction:
    """A smaller family that results when some parameters are held.

    `held` has their natural values. `lift` takes the smaller family's working values, in the
    order of its `slots`, and gives all of the larger family's. It is None if the other parameters
    simply keep their order and working values. `lower` undoes a `lift`, from the working values
    that are not held. With it, a model that fixes `held` is known to be the smaller family.
    """

    family: Family
    held: Mapping[str, float]
    kind: NullKind = "interior"
    lift: Callable[..., Sequence[Number]] | None = None
    lower: Callable[..., Sequence[Number]] | None = None


@dataclass(frozen=True)
class Limit:
    """The name of what a family becomes as parameters run away.

    `path` gives the natural values that they run to. `instead` names a model class that fits the
    limit. If the limit's support ends at a parameter, it is not `regular`, and no standard error
    holds. With `power_tail` the limit may lack moments that every member of the family has,
    and `tail_index` is the order of the first, if that is the same for all data.
    With `moves_zeros` the main covariates act on its extra zeros, as those of `instead` do not.
    """

    path: Mapping[str, float]
    becomes: str
    instead: str | None = None
    regular: bool = field(default=True, kw_only=True)
    power_tail: bool = field(default=False, kw_only=True)
    tail_index: float | None = field(default=None, kw_only=True)
    moves_zeros: bool = field(default=False, kw_only=True)


class Family(abc.ABC):
    """A parametric family of counts. Declare one with `Discretized`.

    A family knows no data, links or coefficients. Its methods take working values: each parameter
    on the unbounded scale of its `Parameter`, by name. These are floats, arrays that broadcast, or
    jets, and a method that is given jets returns their exact first and second derivatives.

    A subclass must supply three things:

    - `parameters`, the main one first.
    - `bind`, which gives the `Law`. The likelihood, predictions and simulation use nothing else.
      It never raises at values out of range: the log-probabilities are NaN there.
    - `locate`, an approximate inverse of the cdf in the main parameter. The search uses it for
      start values, and to hold a quantile fixed while the shapes change.

    The rest has defaults. `origins` makes the search independent of the unit of time, and `power`
    offers the ``scale`` link. `reductions`, `signature`, `slots` and `has_twin` tell tests and
    start values which families are nested in this one. `limits` names the laws on its boundary.
    `relabelled` and `check_joint_range` serve parameters that are not identified or not free.
    """

    # In the order that users see, the main parameter first.
    parameters: tuple[Parameter, ...]
    limits: tuple[Limit, ...] = ()
    # Why the family takes no exposure, or None if it does.
    refuses_exposure: str | None = None
    # Whether an exposure multiplies the main parameter, a mean, and not a lifetime.
    exposure_scales_main = False
    # Whether the log-likelihood is concave in the main predictor, for any given shapes.
    is_concave_in_main = False
    # Whether the main parameter drives just one of two hazards that add up.
    has_competing_hazards = False
    # Whether parameters share a range that ends where P(Y = 0) reaches zero.
    has_joint_range = False

    @abc.abstractmethod
    def bind(self, values: Values, exposure: Any = None) -> Law:
        """Give the law at these working values."""

    @abc.abstractmethod
    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        """Give the main working value under which Y < t has about these log odds.

        It must be smooth in the other parameters' `values`, and need not be exact.
        """

    def origins(self, data_scale: DataScale, values: Values) -> Values:
        """Give the working values from which the search measures parameters that have a unit.

        It may read the `values` of those that have none, which are measured from zero.
        """
        return {}

    def power(self, values: Values) -> Number | None:
        """Give the power of time that the `scale` link uses, or None if there is no such link."""
        return None

    def relabelled(self, values: Values) -> Values:
        """Give the conventional one among parameter values that describe the same law."""
        return values

    def check_joint_range(self, values: Values) -> None:  # noqa: B027
        """Raise ValueError if values that are each in range do not go together."""

    def reductions(self) -> Iterator[Reduction]:
        """Yield the families that this one contains directly."""
        return iter(())

    def has_twin(self, fixed: Mapping[str, float]) -> bool:
        """Tell whether values on an edge give laws that the family also has inside its range."""
        return False

    @property
    def signature(self) -> Hashable:
        """What is equal between two declarations of one family, whatever their names."""
        return type(self)

    @property
    def slots(self) -> tuple[Parameter, ...]:
        """The parameters, in an order that all declarations with one signature share."""
        return self.parameters

    @property
    def main(self) -> Parameter:
        return self.parameters[0]

    @property
    def limit_tail_index(self) -> float | None:
        """The index of the limits' power tails, if they all have one that is known."""
        indices = {limit.tail_index for limit in self.limits if limit.power_tail}
        return indices.pop() if len(indices) == 1 else None

    @property
    def has_scale_link(self) -> bool:
        return self.power({p.name: np.float64(0.0) for p in self.parameters}) is not None


class FamilyLaw(Law):
    """A law that consists of a family's working values and an exposure."""

    def __init__(self, family: Any, values: Values, exposure: Any) -> None:
        self.family, self.values, self.exposure = family, values, exposure

    def arrays(self) -> Iterator[Number]:
        yield from self.values.values()
        if self.exposure is not None:
            yield self.exposure

    def map(self, function: Callable[[Number], Number]) -> Law:
        values = {name: function(value) for name, value in self.values.items()}
        exposure = None if self.exposure is None else function(self.exposure)
        return type(self)(self.family, values, exposure)
