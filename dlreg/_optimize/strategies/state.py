"""What the start strategies share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import integer_end
from dlreg._optimize.local import Maximizer, Optimum, highest
from dlreg._optimize.profile import Profile
from dlreg._optimize.tolerances import TOL


@dataclass(frozen=True, eq=False)
class SearchState:
    """A global search in progress.

    Attributes
    ----------
    problem : Problem
    maximizer : Maximizer
    origin : array
        The point from which the search began.
    search : callable
        The whole search, for a nested model.
    given_starts : sequence of array
        Further points that the caller wants tried.
    optima, profiles : list
        The local optima so far, and the profiles that were traced on the whole problem.
    """

    problem: Problem
    maximizer: Maximizer
    origin: Array
    search: Callable[[Problem], Estimate]
    given_starts: Sequence[Array] = ()
    optima: list[Optimum] = field(default_factory=list)
    profiles: list[Profile] = field(default_factory=list)

    @property
    def incumbent(self) -> Optimum:
        return highest(self.optima)


def maximize_fully(maximizer: Maximizer, start: Array) -> Optimum:
    """Maximise over all parameters, any integer among them."""
    return integer_end.refine(maximizer, maximizer.maximize_from(start))


def improvement(
    maximizer: Maximizer, starts: Sequence[Array] | Array, best: float
) -> list[Optimum]:
    """Maximise from each start, and give the highest optimum if it beats `best`."""
    if not len(starts):
        return []
    top = highest(maximizer.maximize(starts, None, TOL.trial, best))
    if not top.value > best + TOL.tie:
        return []
    top = maximize_fully(maximizer, top.point)
    return [] if top.exhausted and top.value < best + TOL.same_ridge else [top]


def screened_improvement(
    maximizer: Maximizer,
    starts: Sequence[Array] | Array,
    best: Optimum,
    rows: int = TOL.screening_rows,
) -> list[Optimum]:
    """Do as `improvement`, but go on to all rows only with a start that wins on this many."""
    if len(starts) and (sample := maximizer.subsample(rows)) is not maximizer:
        here = sample.maximize_from(best.point, best.held, TOL.nearby)
        starts = [optimum.point for optimum in improvement(sample, starts, here.value)]
    return improvement(maximizer, starts, best.value)
