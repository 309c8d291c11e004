"""The record of a fit that has no regular maximum, and the sentences that are made from it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg.families._family import Limit

_LABELS_SHOWN = 8


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """Where a likelihood is highest, if that is not at a regular maximum.

    Attributes
    ----------
    ends : mapping
        The natural value to which each diverging parameter tends. Holding the first stops them all.
    limit : Limit or None
        The named limit with that path.
    partial : tuple of str
        The parameters that diverge in some rows only.
    unidentified : tuple of str
        The parameters whose profile is constant.
    moves_predictions : bool
        Whether the fitted laws differ along that profile.
    flat : tuple of str
        The labels of the coefficients in which the likelihood is flat.
    separated : str or None
        The parameter in which a flat direction moves some rows against others.
    on_joint_edge : bool
    converged : bool
    shortfall : float or None
        How far llf may be below the supremum, if a profile tells that.
    """

    ends: Mapping[str, float]
    limit: Limit | None
    partial: tuple[str, ...]
    unidentified: tuple[str, ...]
    moves_predictions: bool
    flat: tuple[str, ...]
    separated: str | None
    on_joint_edge: bool
    converged: bool
    shortfall: float | None

    @property
    def is_regular(self) -> bool:
        """Whether the coefficients that stay finite have standard errors."""
        return not self.on_joint_edge and (self.limit is None or self.limit.regular)


def describe(boundary: Boundary, problem: Problem) -> str | None:
    """Word a boundary for the user. Gives None if there is nothing to say."""
    sentences = list(_limit(boundary, problem)) if boundary.ends else []
    if boundary.flat:
        if boundary.separated and (boundary.limit is None or boundary.limit.regular):
            sentences += [_flat(boundary), _separation(boundary.separated, problem)]
        elif not sentences and not boundary.on_joint_edge:
            sentences += [_flat(boundary), "Fit a smaller family."]
    if boundary.moves_predictions:
        sentences.append("Predictions change along that ridge, so do not report them.")
    if boundary.on_joint_edge:
        sentences.append(
            "The likelihood is highest at the edge of the parameters' joint range, where "
            "P(Y = 0) is zero for some row. A family that allows a later peak, such as DW or "
            "DG, will suit these data better."
        )
    if sentences and not boundary.converged and boundary.shortfall is None:
        sentences.append("The optimiser stopped before the supremum, so llf may be short of it.")
    return " ".join(sentences) or None


def _limit(boundary: Boundary, problem: Problem) -> Iterator[str]:
    if boundary.unidentified:
        names = " and ".join(boundary.unidentified)
        yield f"The data do not identify {names}: the likelihood is the same along a whole ridge."
        yield f"Hold {names} with fixed=, or fit a smaller family."
        return
    limit, path = boundary.limit, ", ".join(f"{n} -> {end:g}" for n, end in boundary.ends.items())
    opening = f"The likelihood has no maximum: it is highest in the limit {path}"
    yield f"{opening}." if limit is None else f"{opening}, which is {limit.becomes}."
    if not boundary.converged and boundary.shortfall is not None:
        yield (
            "Floating point ran out before that limit, and llf may be short of it by about "
            f"{boundary.shortfall:.2g}."
        )
    yield _remedy(boundary, problem)
    if limit is not None and not limit.regular:
        yield "That limit's support ends at a parameter, so no standard error holds."


def _remedy(boundary: Boundary, problem: Problem) -> str:
    limit = boundary.limit
    if boundary.partial:
        names = " and ".join(boundary.partial)
        return f"That holds for some rows only, so simplify the formula for {names}."
    if limit is not None and limit.instead is not None:
        main = problem.bases.get(problem.structure.main)
        if limit.moves_zeros and main is not None and main.size > main.has_constant:
            return (
                f"There the covariates act on the extra zeros, so try {limit.instead} and a "
                "formula for 'inflate'. Its likelihood can differ."
            )
        return f"Fit {limit.instead} instead."
    if boundary.ends.keys() == {"inflate"}:
        return "Fit it without zero='inflate' instead, or with zero='hurdle'."
    first = next(iter(boundary.ends))
    return f"Hold {first} with fixed=, or fit another family, to get a finite estimate."


def _flat(boundary: Boundary) -> str:
    shown, more = ", ".join(boundary.flat[:_LABELS_SHOWN]), len(boundary.flat) - _LABELS_SHOWN
    return (
        f"The likelihood has no maximum in {shown}{f' and {more} more' * (more > 0)}: it keeps "
        "rising, or stays level, as these coefficients run to infinity."
    )


def _separation(name: str, problem: Problem) -> str:
    rows = problem.observations
    if name != problem.structure.main:
        return (
            f"That happens under separation, when {name} runs to an end of its range in some of "
            "the rows, as for one level of a factor or past some value of a covariate. Simplify "
            f"the formula for {name}, or merge that level with another."
        )
    if rows.end is not None:
        return (
            "That happens when counts are commonest at the upper truncation, which then hides "
            "their scale, or under separation, as when a level of a factor has only zeros. Drop "
            "those rows, or simplify the model."
        )
    cause = (
        "That happens under separation, as when a level of a factor has only zeros or only "
        "censored rows. Drop those rows, or merge that level with another."
    )
    if (rows.upper == np.inf).any():
        cause += (
            " Do not report the lives predicted for a level without failures: they have no bound."
        )
    return cause
