"""The outcome of a search."""

from __future__ import annotations

from dataclasses import dataclass

from dlreg._likelihood.grouped.effects import GroupEffects
from dlreg._likelihood.penalty import Smoothing
from dlreg._numerics.jets import Array

# The estimators.
MAXIMUM_LIKELIHOOD, MOMENTS, COX_REID = "maximum likelihood", "moments", "Cox-Reid"
ELASTIC_NET = "elastic net"


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """The penalty alpha * sum of weights * (l1_share |b| + (1 - l1_share) b^2 / 2).

    `weights` has an entry for each coefficient: 0 leaves it free, and inf holds it at zero. With
    `standardize`, b is the coefficient times its column's standard deviation. With `refit`, the
    penalty only selects the columns, which are then fitted without it.
    """

    alpha: float
    l1_share: float
    weights: Array
    standardize: bool = True
    refit: bool = False


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best coefficients found. At a limit they are the last finite ones on the way there.

    Attributes
    ----------
    params : array
    integer : float or None
        The estimated end of the support.
    llf : float
    converged : bool
    iterations : int
        Newton steps of the last local optimisation.
    modes : tuple of float
        The distinct local maxima that were met, best first.
    cov_factor : array
        Coefficients by directions. This times its transpose is the inverse of the observed
        information, with whatever runs away held. Apply it to a gradient before squaring: near a
        limit the product itself has lost the digits. It is NaN if no standard error holds.
    runaway : array of bool
        The coefficients whose inference means nothing.
    unbounded : array of bool
        Those of them that run to infinity, or along a ridge.
    open_directions : array
        Coefficients by directions along which the likelihood is flat, as under separation. A
        linear predictor that moves along one is not estimated.
    boundary : str or None
        The sentence that describes a limit.
    power_tail : bool
        Whether that limit's tail falls as a power of y, though the family's does not.
    estimator : str
        How the coefficients were chosen.
    effects : GroupEffects or None
        The effects of any groups.
    constraints : array or None
        The independent rows [R | q] of any linear constraints R params = q.
    smoothing : Smoothing or None
        The penalty of any smooths. Then `cov_factor` is of the penalised information.
    elastic_net : ElasticNet or None
        The penalty of that estimator.
    """

    params: Array
    integer: float | None
    llf: float
    converged: bool
    iterations: int
    modes: tuple[float, ...]
    cov_factor: Array
    runaway: Array
    unbounded: Array
    open_directions: Array
    boundary: str | None = None
    power_tail: bool = False
    estimator: str = MAXIMUM_LIKELIHOOD
    effects: GroupEffects | None = None
    constraints: Array | None = None
    smoothing: Smoothing | None = None
    elastic_net: ElasticNet | None = None
