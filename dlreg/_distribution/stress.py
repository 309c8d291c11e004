"""The probability that a strength withstands a stress."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution.frozen import Distribution, law_of
from dlreg._distribution.lost_tails import within_floats
from dlreg._distribution.moments import mass_sum
from dlreg._numerics.jets import Number
from dlreg.families._law import Law


def stress_strength(stress: Distribution, strength: Distribution, *, strict: bool = False) -> Any:
    """Give P(stress <= strength), for two independent counts.

    Parameters
    ----------
    stress, strength : Distribution
        They may be of different families, and their parameters broadcast.
    strict : bool, default False
        Whether a tie is a failure, which gives P(stress < strength).

    Returns
    -------
    float or ndarray
        The probability.
    """
    laws = law_of(stress, "stress"), law_of(strength, "strength")
    return np.minimum(withstand_probability(*laws, strict=strict), 1.0)


@np.errstate(all="ignore")
def withstand_probability(stress: Law, strength: Law, *, strict: bool = False) -> Number:
    """Give the same for two laws. Their jets share an order and number variables apart."""

    def term(y: Any, log_f: Number, stress: Law) -> Number:
        return np.exp(log_f + stress.log_cdf(y if strict else y + 1))

    return within_floats(mass_sum(term, strength, stress, lower=stress.support()[0]), strength)
