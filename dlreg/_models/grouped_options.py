"""Checks the options of random and absorbed effects."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._design import Sample
from dlreg._exceptions import BoundaryWarning, warn
from dlreg._likelihood.estimate import COX_REID, Estimate
from dlreg._likelihood.grouped.blocks import GroupedBlock, connected_sets
from dlreg._likelihood.grouped.separation import SEPARATED, separated_rows
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._numerics.schur import MAX_DENSE
from dlreg.families._parameters import Integer

# The most random effects that one level of a grouping may have.
_MOST_COLUMNS = 20
# The most nodes of one group's integral, and for each effect.
_MOST_NODES, _MOST_NODES_EACH = 10_000, 201


def grouped_blocks(name: str, structure: Structure, sample: Sample) -> tuple[GroupedBlock, ...]:
    """Give the blocks of a sample's grouped terms, unless the model cannot have them."""
    design = sample.design
    blocks = tuple(
        GroupedBlock(
            term.parameter,
            term.group,
            sample.codes[term.group],
            len(design.groupings[term.group].levels),
            sample.matrices[term.key],
            design.effect_labels(term),
            term.is_random,
        )
        for term in design.grouped_terms
    )
    for block in blocks:
        if block.parameter not in structure.links:
            raise ValueError(
                f"{name} takes no effects of {block.group} here, because its main parameter "
                f"{block.parameter} has no coefficients. Use another family, or leave it free."
            )
    if any(block.is_random for block in blocks):
        _check_random(name, structure, blocks, design.has_sampling_weights)
    return blocks


def _check_random(
    name: str, structure: Structure, blocks: tuple[GroupedBlock, ...], is_sampled: bool
) -> None:
    if not all(block.is_random for block in blocks):
        raise ValueError(
            "A model has random effects or absorbed ones, not both. Write the absorbed factor as "
            "a term of the formula, or give it a random effect too."
        )
    if is_sampled:
        raise ValueError(
            "Random effects take no prob_weights: their likelihood would need a weight for each "
            "stage of the sampling. Leave the random term out, and fit with cov_type='survey' and "
            "the groups as psu."
        )
    if structure.family.has_joint_range or any(
        isinstance(p, Integer) for p in structure.parameters
    ):
        why = (
            "a normal effect would take some groups outside the joint range of its parameters"
            if structure.family.has_joint_range
            else "its support ends at a whole number that all groups would share"
        )
        raise ValueError(f"{name} takes no random effects, because {why}. Use a family such as DW.")
    effects: dict[str, int] = {}
    for block in blocks:
        _check_columns(block)
        effects[block.group] = effects.get(block.group, 0) + block.width * block.n_levels
    leader = max(effects, key=effects.__getitem__)
    _check_size(blocks, [block for block in blocks if block.group != leader], "random")


def _check_columns(block: GroupedBlock) -> None:
    if block.width > _MOST_COLUMNS:
        raise ValueError(
            f"The random term of {block.group} has {block.width} columns, and the limit is "
            f"{_MOST_COLUMNS}. For a factor f, write (1 | {block.group}:f) in place of its slopes."
        )


def _check_size(blocks: tuple[GroupedBlock, ...], rest: list[GroupedBlock], kind: str) -> None:
    """Refuse a dense matrix that is too large. The largest grouping is never part of it."""
    if sum(block.width * block.n_levels for block in rest) <= MAX_DENSE:
        return
    sets = zip(blocks, connected_sets(blocks), strict=True)
    linked = np.concatenate([x.repeat(b.width) for b, x in sets if any(b is r for r in rest)])
    if (count := np.bincount(linked).max()) > MAX_DENSE:
        names = " and ".join(dict.fromkeys(block.group for block in rest))
        raise ValueError(
            f"Beside those of the largest grouping, {count:,} {kind} effects of {names} are "
            f"crossed, and the limit is {MAX_DENSE:,}. Merge levels, or drop a grouping. Large "
            "factors can be absorbed, without bias_correction, at any size."
        )


def without_separated_levels(problem: Problem, sample: Sample) -> Sample:
    """Drop the rows of absorbed levels that have no finite effect, with one warning."""
    dropped, counts = separated_rows(problem)
    if not counts:
        return sample
    levels = " and ".join(f"{n:,} level{'s' * (n > 1)} of {name}" for name, n in counts.items())
    smaller = sample.without(dropped, f"{SEPARATED}: {levels}")
    warn(
        f"{dropped.sum():,} rows were dropped, because {levels} had only zeros or only "
        "right-censored rows. Such an effect runs to infinity, and its rows say nothing of the "
        "other coefficients. They do not count in nobs.",
        BoundaryWarning,
    )
    return smaller


def estimated_as(problem: Problem, n_quad: Any, bias_correction: Any) -> Problem:
    """Check the options of `fit` that say how group effects are taken out."""
    if not isinstance(bias_correction, bool | np.bool_):
        raise ValueError(f"bias_correction must be True or False, not {bias_correction!r}.")
    if n_quad is not None:
        _check_nodes(problem, n_quad)
    if bias_correction:
        check_correction(problem)
    is_adjusted = bool(bias_correction) and bool(problem.structure.shapes)
    return problem.estimating(None if n_quad is None else int(n_quad), is_adjusted)


def as_estimated(problem: Problem, estimate: Estimate) -> Problem:
    """Give the problem that an estimate solves, so that refits repeat its method."""
    if estimate.effects is None:
        return problem
    n_quad = estimate.effects.n_quad if estimate.effects.is_rule_given else None
    return problem.estimating(n_quad, estimate.estimator == COX_REID)


def _check_nodes(problem: Problem, n_quad: Any) -> None:
    if isinstance(n_quad, bool) or not isinstance(n_quad, int | np.integer) or n_quad < 1:
        raise ValueError(f"n_quad must be a whole number, at least 1, not {n_quad!r}.")
    if not problem.has_random_effects:
        raise ValueError("n_quad is for random effects, and this model has none. Leave it out.")
    groups = list(dict.fromkeys(block.group for block in problem.grouped))
    if n_quad > 1 and len(groups) > 1:
        raise ValueError(
            f"Quadrature needs one grouping, and this model has {' and '.join(groups)}. Leave "
            "n_quad out, for Laplace's approximation."
        )
    width = sum(block.width for block in problem.grouped)
    most = min(int(_MOST_NODES ** (1 / width) + 1e-9), _MOST_NODES_EACH)
    if n_quad > most:
        raise ValueError(
            f"With {width} effect{'s' * (width > 1)} for each group, n_quad can be at most {most}."
        )


def check_correction(problem: Problem) -> None:
    if problem.absorbed is None:
        raise ValueError(
            "bias_correction is for absorbed effects, and this model has none. Leave it out, or "
            "give the factor as absorb= in place of its dummies."
        )
    if problem.observations.sampling_weights is not None:
        raise ValueError(
            "bias_correction adjusts a likelihood, which prob_weights rule out. Leave it out."
        )
    if problem.structure.integer is not None or problem.structure.family.has_joint_range:
        raise ValueError(
            "bias_correction needs a smooth likelihood, and this family's ends at a parameter. "
            "Hold that one with fixed=, or use a family such as DW."
        )
    structure = problem.structure
    if problem.observations.is_truncated or structure.zero == "hurdle" or structure.cure:
        raise ValueError(
            "bias_correction does not hold under truncation, a hurdle or a cure fraction. There a "
            "level's effect trades against the shapes, and the adjustment overshoots badly. A "
            "random effect, (1 | g), avoids the bias if it is unrelated to the covariates."
        )
    blocks = problem.grouped
    _check_size(blocks, sorted(blocks, key=lambda block: block.n_levels)[:-1], "absorbed")
