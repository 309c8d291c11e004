"""Starts from the profiles of the shapes, from random points, and from the caller."""

from __future__ import annotations

import numpy as np

from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.profile import local_optima, profile_shapes
from dlreg._optimize.start_values import base_model
from dlreg._optimize.strategies.state import SearchState, improvement
from dlreg._optimize.subsamples import is_large, maximize_with_warm_start, profile_on_subsamples
from dlreg._optimize.tolerances import TOL

# The standard deviations of random starts, in the levels and in the slopes.
_NARROW, _WIDE = (1.5, 0.2), (4.0, 0.5)


def from_profiles(state: SearchState) -> list[Optimum]:
    """Start from the maxima of each shape's profile, or from the origin if no shape needs one."""
    maximizer, origin = state.maximizer, state.origin
    if not maximizer.profiled:
        return [maximize_with_warm_start(maximizer, origin)]
    if is_large(maximizer):
        optima, profiles = profile_on_subsamples(maximizer, origin)
    else:
        profiles = profile_shapes(maximizer, base_model(maximizer, origin), origin)
        optima = local_optima(maximizer, profiles)
    state.profiles.extend(profiles)
    return optima


def from_random_starts(state: SearchState) -> list[Optimum]:
    """Multistart from normal draws about the origin, which are the same every time."""
    maximizer, coordinates = state.maximizer, state.maximizer.coordinates
    if not maximizer.profiled or is_large(maximizer) or not _has_multimodal_slopes(maximizer):
        return []
    is_level = maximizer.held_mask(coordinates.levels)
    spreads = [np.where(is_level, *_NARROW)]
    # Steep slopes can make a distant maximum by suiting a few rows, if those are enough to matter.
    if len(maximizer.rows) <= TOL.few_rows and not is_level.all():
        spreads.append(np.where(is_level, *_WIDE))
    scales = np.repeat(spreads, TOL.random_starts, axis=0) * ~maximizer.held_mask(())
    starts = state.origin + np.random.default_rng(0).standard_normal(scales.shape) * scales
    return improvement(maximizer, np.clip(starts, *coordinates.box), state.incumbent.value)


def _has_multimodal_slopes(maximizer: Maximizer) -> bool:
    """Tell whether the slopes may have several maxima, which no profile of a level would show.

    Truncation can hide the scale. Slopes on a shape, or on one of two hazards, can select rows.
    """
    main, family = maximizer.bases.get(maximizer.structure.main), maximizer.structure.family
    competes = main is not None and main.size > 1 and family.has_competing_hazards
    return maximizer.is_truncated or competes or bool(maximizer.varying_shapes)


def from_given_starts(state: SearchState) -> list[Optimum]:
    """Start from the points that the caller supplied."""
    return improvement(state.maximizer, state.given_starts, state.incumbent.value)
