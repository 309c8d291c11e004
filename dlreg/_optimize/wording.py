"""The record of a fit that has no regular maximum, and the sentences that are made from it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from dlreg._likelihood.parts import PARTS
from dlreg._likelihood.problem import Problem
from dlreg._optimize.advice import Alternative
from dlreg._optimize.separation import MovedRows
from dlreg._optimize.tolerances import TOL
from dlreg.families._family import Limit

_LABELS_SHOWN = 8
_AT_LIMIT = "The likelihood has no maximum: it is highest in the limit"
_FLAT = "The likelihood has no maximum in"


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
    moved : MovedRows or None
        The rows that a flat direction moves against others.
    on_joint_edge : bool
    converged : bool
    shortfall : float or None
        How far llf may be below the supremum, if a profile tells that.
    alternatives : tuple of Alternative
        The fits of the models that the message may advise.
    higher_limit : Alternative or None
        A known limit of the family that the search did not reach.
    """

    ends: Mapping[str, float] = field(default_factory=dict)
    limit: Limit | None = None
    partial: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    moves_predictions: bool = False
    flat: tuple[str, ...] = ()
    moved: MovedRows | None = None
    on_joint_edge: bool = False
    converged: bool
    shortfall: float | None = None
    alternatives: tuple[Alternative, ...] = ()
    higher_limit: Alternative | None = None

    @property
    def is_regular(self) -> bool:
        """Whether the coefficients that stay finite have standard errors."""
        return not self.on_joint_edge and (self.limit is None or self.limit.regular)


def describe(boundary: Boundary, problem: Problem) -> str | None:
    """Word a boundary for the user. Gives None if there is nothing to say."""
    higher, limit = boundary.higher_limit, boundary.limit
    # If the search was on its way there, the message is that of the path.
    if higher and not (limit and limit.instead == higher.model and boundary.shortfall):
        return (
            f"The search did not reach the supremum: {higher.model}, which is a limit of this "
            f"family, has an llf that is higher by {higher.gain:.2g}. Fit {higher.model} instead."
        )
    sentences = list(_limit(boundary, problem)) if boundary.ends else []
    if boundary.flat:
        if boundary.moved and (boundary.limit is None or boundary.limit.regular):
            sentences += [_flat(boundary), *_cause(boundary.moved, problem)]
        elif not sentences and not boundary.on_joint_edge:
            sentences += [_flat(boundary), "Fit a smaller family."]
    if boundary.moves_predictions:
        sentences.append("Predictions change along that ridge, so do not report them.")
    if boundary.on_joint_edge:
        sentences += _joint_edge(boundary)
    if sentences and not boundary.converged and boundary.shortfall is None:
        sentences.append("The optimiser stopped before the supremum, so llf may be short of it.")
    return " ".join(sentences) or None


def under_penalty(description: str, alpha: float) -> str:
    """Reword the description of a fit whose slopes a penalty has shrunk or removed.

    Other slopes may have a regular maximum, so the advice to fit the limit's model is left out.
    """
    if not description.startswith(_AT_LIMIT):
        return f"With the slopes that the penalty alpha = {alpha:.4g} leaves: {description}"
    limit = description.removeprefix(_AT_LIMIT).split(". ")[0].removesuffix(".")
    flat = "".join(description.partition(f" {_FLAT}")[1:])
    return (
        f"At the penalty alpha = {alpha:.4g}, the fit is best in the limit{limit}. That need not "
        f"hold under a smaller penalty, or for fit(), so try those before changing the model.{flat}"
    )


def _limit(boundary: Boundary, problem: Problem) -> Iterator[str]:
    if boundary.unidentified:
        names = " and ".join(boundary.unidentified)
        yield f"The data do not identify {names}: the likelihood is the same along a whole ridge."
        yield f"{_hold(boundary.unidentified, problem)}, or fit a smaller family."
        return
    limit, path = boundary.limit, ", ".join(f"{n} -> {end:g}" for n, end in boundary.ends.items())
    opening = f"{_AT_LIMIT} {path}"
    is_refuted = not all(other.is_as_good for other in boundary.alternatives)
    is_named = limit is not None and (limit.moves_zeros or not is_refuted)
    yield f"{opening}, which is {limit.becomes}." if limit and is_named else f"{opening}."
    if not boundary.converged and boundary.shortfall is not None:
        yield (
            "Floating point ran out before that limit, and llf may be short of it by about "
            f"{boundary.shortfall:.2g}."
        )
    yield from _remedy(boundary, problem)
    if limit is not None and not limit.regular:
        yield "That limit's support ends at a parameter, so no standard error holds."


def _remedy(boundary: Boundary, problem: Problem) -> Iterator[str]:
    limit, first = boundary.limit, next(iter(boundary.ends))
    if boundary.partial:
        names = " and ".join(boundary.partial)
        yield f"That holds for some rows only, so simplify the formula for {names}."
        return
    if limit is not None and problem.structure.is_part(first) and len(boundary.ends) == 1:
        yield f"Fit it without {PARTS[first].option} instead."
        return
    if limit is not None and limit.instead is not None and not boundary.on_joint_edge:
        for other in boundary.alternatives:
            if limit.moves_zeros and problem.structure.main in other.formulas.values():
                yield "There the covariates act on the extra zeros."
            if other.is_as_good:
                yield f"Fit {_call(other, problem)} instead."
                return
            yield (
                f"{other.model} is another model of these data: its llf is lower by "
                f"{-other.gain:.2g}."
            )
        if not boundary.alternatives:
            yield f"Try {limit.instead}, and compare its llf with this one."
            return
    yield f"{_hold([first], problem)}, or fit another family."


def _call(other: Alternative, problem: Problem) -> str:
    """Name a model with the options that it needs."""
    options = [f"links={dict(other.links)}"] * bool(other.links)
    for name, source in other.formulas.items():
        if source == problem.structure.main:
            options.append(f"the same covariates in a formula for {name!r}")
        elif source != name:
            options.append(f"the formula of {source} for {name!r}")
    if not options:
        return other.model
    return f"{other.model} {'and' if ' with ' in other.model else 'with'} {' and '.join(options)}"


def _hold(names: Sequence[str], problem: Problem) -> str:
    """Advise `fixed=`, which a parameter with a formula does not take."""
    varying = [n for n in names if n in problem.labels and len(problem.labels[n]) > 1]
    held = " and ".join(names)
    if varying:
        return f"Drop the formula for {' and '.join(varying)} and hold {held} with fixed="
    return f"Hold {held} with fixed="


def _joint_edge(boundary: Boundary) -> Iterator[str]:
    yield (
        "The likelihood is highest at the edge of the parameters' joint range, where P(Y = 0) is "
        "zero for some row."
    )
    best = max(boundary.alternatives, key=lambda other: other.gain, default=None)
    if best is not None and best.gain > TOL.reached and not (best.links or best.formulas):
        yield f"{best.model} has no such edge, and its llf is higher by {best.gain:.3g}."
    else:
        yield "No standard error holds there, so fit another family."


def _flat(boundary: Boundary) -> str:
    shown, more = ", ".join(boundary.flat[:_LABELS_SHOWN]), len(boundary.flat) - _LABELS_SHOWN
    return (
        f"{_FLAT} {shown}{f' and {more} more' * (more > 0)}: it keeps "
        "rising, or stays level, as these coefficients run to infinity."
    )


def _cause(moved: MovedRows, problem: Problem) -> Iterator[str]:
    name, count = moved.parameter, round(moved.count)
    rows = "all rows" if moved.is_all else f"{count:,} row{'s' * (count != 1)}"
    is_main = name == problem.structure.main
    simplify = "Simplify the formula" + ("" if is_main else f" for {name}")
    if moved.cause == "separation" and problem.is_one_cause:
        # The rows that are censored for this cause hold the failures of the others.
        if moved.has_zeros or moved.has_least:
            occurs = (
                "occurs only at the least count that can be seen"
                + ", or never" * moved.has_censored
            )
        else:
            occurs = "never occurs"
        yield f"That is separation: they act on {rows} in which this cause {occurs}."
        yield "Keep those rows, which the other causes need."
        yield (
            "Give this cause a formula of its own, in a dict by cause, that leaves those terms out "
            "or merges that level with another."
        )
    elif moved.cause == "separation":
        kinds = {
            "zeros": moved.has_zeros,
            "the least count that can be seen": moved.has_least,
            "right-censored counts": moved.has_censored,
        }
        held = " or ".join(kind for kind, is_present in kinds.items() if is_present)
        yield f"That is separation: they act on {rows} with only {held}."
        if moved.is_all:
            yield "Remove those terms."
        else:
            yield "Drop those rows, or if they are a level of a factor, merge it with another."
        if moved.has_censored:
            yield "Do not report the lives predicted for rows without failures: they have no bound."
    elif moved.cause == "truncation":
        yield f"They act on {rows} whose scale the truncation hides."
        yield f"{simplify}, or fit another family."
    elif moved.cause == "end of range" and is_main:
        yield f"They take {name} to an end of its range, and act on {rows}."
        yield "That is no separation, so keep those rows."
        yield f"{simplify}, or fit another family."
    elif moved.cause == "end of range":
        yield f"That is separation in {name}, which they take to an end of its range."
        yield f"{simplify}." if moved.is_all else f"They act on {rows}. {simplify}."
    else:
        yield f"{simplify}, or fit a smaller family."
