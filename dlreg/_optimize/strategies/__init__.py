"""The start strategies of the global search, in the order in which they run.

A strategy takes the `SearchState` and gives the local optima that it found. It gives none where it
does not apply. To add one, write such a function and list it here.
"""

from collections.abc import Callable

from dlreg._optimize.local import Optimum
from dlreg._optimize.strategies.general import from_given_starts, from_profiles, from_random_starts
from dlreg._optimize.strategies.nested import from_constant_shapes, from_freed_shapes
from dlreg._optimize.strategies.ramps import (
    from_local_parts,
    from_local_shapes,
    from_steeper_shapes,
)
from dlreg._optimize.strategies.skewed import from_winsorised
from dlreg._optimize.strategies.state import SearchState

STRATEGIES: tuple[Callable[[SearchState], list[Optimum]], ...] = (
    from_profiles,
    from_random_starts,
    from_freed_shapes,
    from_constant_shapes,
    from_local_parts,
    from_local_shapes,
    from_winsorised,
    from_steeper_shapes,
    from_given_starts,
)
# These suffice where the slopes have one maximum.
BASIC_STRATEGIES = from_profiles, from_given_starts
