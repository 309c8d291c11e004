"""Tables of variance components, and of the effects of groups."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from dlreg._design import GroupedTerm
from dlreg._inference.fit import Fit
from dlreg._likelihood.grouped.blocks import label_pairs
from dlreg._likelihood.grouped.effects import GroupEffects
from dlreg._numerics.jets import Array


class NoSuchEffectsError(AttributeError, ValueError):
    """A member needs random or absorbed effects, and the model has none."""


def _terms(fit: Fit, is_random: bool) -> tuple[GroupEffects, list[GroupedTerm]]:
    terms = [term for term in fit.design.grouped_terms if term.is_random == is_random]
    if not terms or fit.estimate.effects is None:
        kind, how = (
            ("random", "a term such as (1 | firm)") if is_random else ("absorbed", "absorb=")
        )
        raise NoSuchEffectsError(f"This model has no {kind} effects. Add them with {how}.")
    return fit.estimate.effects, terms


def variance_components(fit: Fit, alpha: float) -> pd.DataFrame:
    """Carry Wald intervals for log standard deviations and atanh correlations back."""
    _, terms = _terms(fit, is_random=True)
    names, is_sd = [], []
    for term in terms:
        labels = fit.design.effect_labels(term)
        own = [*labels, *(f"corr({pair})" for pair in label_pairs(labels))]
        names += [(term.group, name) for name in own]
        is_sd += [place < len(labels) for place in range(len(own))]
    params, errors = (
        fit.estimate.params[-len(names) :],
        np.sqrt(fit.cov_params.diagonal()[-len(names) :]),
    )

    def natural(values: Array) -> Array:
        return np.where(is_sd, np.exp(values), np.tanh(values))

    estimate, half = natural(params), fit.critical_value(alpha) * errors
    se = errors * np.where(is_sd, estimate, 1 - estimate**2)
    # On the edge, the parameters are finite stand-ins. Correlations of zero effects mean nothing.
    on_edge = fit.estimate.unbounded[-len(names) :]
    estimate = np.where(
        on_edge & (is_sd | (np.abs(estimate) > 1 - 1e-9)),
        np.sign(estimate) * ~np.array(is_sd),
        estimate,
    )
    estimate[on_edge & ~np.array(is_sd) & (params == 0)] = np.nan
    return pd.DataFrame(
        {
            "estimate": estimate,
            "se": se,
            "ci_lower": natural(params - half),
            "ci_upper": natural(params + half),
        },
        pd.MultiIndex.from_tuples(names, names=["group", "term"]),
    )


def _by_grouping(
    fit: Fit, terms: list[GroupedTerm], values: Iterator[Array]
) -> dict[str, pd.DataFrame]:
    frames: dict[str, list[pd.DataFrame]] = {}
    for term, own in zip(terms, values, strict=True):
        levels = fit.design.groupings[term.group].levels.rename(term.group)
        frame = pd.DataFrame(own, levels, fit.design.effect_labels(term), copy=True)
        frames.setdefault(term.group, []).append(frame)
    return {name: pd.concat(parts, axis=1) for name, parts in frames.items()}


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    """Give the conditional modes."""
    effects, terms = _terms(fit, is_random=True)
    return _by_grouping(fit, terms, iter(effects.values))


def random_effects_se(fit: Fit) -> dict[str, pd.DataFrame]:
    """Give the conditional standard deviations, from the curvature at the modes."""
    effects, terms = _terms(fit, is_random=True)
    errors = np.sqrt(effects.conditional_variance(sparse.identity(len(effects.positions))))
    parts = np.split(errors, np.cumsum([values.size for values in effects.values])[:-1])
    return _by_grouping(
        fit, terms, (x.reshape(v.shape) for x, v in zip(parts, effects.values, strict=True))
    )


def fixed_effects(fit: Fit) -> dict[str, pd.Series]:
    """Give the absorbed effects, with later factors' first level in each connected set at zero."""
    effects, terms = _terms(fit, is_random=False)
    values = [own[:, 0].copy() for own in effects.values]
    for own, sets in zip(values[1:], effects.components[1:], strict=True):
        numbers, firsts = np.unique(sets, return_index=True)
        references = np.zeros(max(x.max() for x in effects.components) + 1)
        references[numbers] = own[firsts]
        own -= references[sets]
        values[0] += references[effects.components[0]]
    return {
        term.group: pd.Series(
            own, fit.design.groupings[term.group].levels.rename(term.group), name=term.group
        )
        for term, own in zip(terms, values, strict=True)
    }
