"""The rule for causes that fall in one period: each is equally likely to be the one recorded.

With f and S the mass and P(Y >= y) of each cause's own count,

    P(Y = y, cause j) = f_j(y) * integral over u in (0, 1) of the product over k != j of
                        (S_k(y) - u f_k(y)).

That is also what independent lifetimes give if each is uniform within the period, where u is the
place in it. The integrand is a polynomial, so Gauss-Legendre quadrature is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dlreg._numerics.jets import Array, Number, value_of, where
from dlreg._numerics.scales import log1mexp
from dlreg.families._law import Law


@cache
def _nodes(causes: int) -> list[tuple[float, float]]:
    places, weights = np.polynomial.legendre.leggauss((causes + 1) // 2)
    return list(zip((places + 1) / 2, weights / 2, strict=True))


def recorded_mass(cause: int, masses: Sequence[Number], survivals: Sequence[Number]) -> Number:
    """Give P(Y = y, this cause), from every cause's own P(Y = y) and P(Y >= y)."""
    total: Any = 0.0
    for place, weight in _nodes(len(masses)):
        product: Any = masses[cause] * weight
        for other, (mass, survival) in enumerate(zip(masses, survivals, strict=True)):
            if other != cause:
                product = product * (survival - place * mass)
        total = total + product
    return total


class Ties(NamedTuple):
    """For each failure, which of the other causes fell in the same period.

    `log_chance` is that of the recorded cause's being first, given that it fell in the period and
    no other before. `means` has the probabilities of ties, by cause and failure, and `covariances`
    the covariances of their indicators, by two causes and failure.
    """

    log_chance: Array
    means: Array
    covariances: Array

    @classmethod
    def given(cls, hazards: Array) -> Ties:
        """Take hazards by cause and failure, with zero for the cause that was recorded."""
        count = len(hazards)
        total, means, products = 0.0, 0.0, np.zeros((count, *hazards.shape))
        for place, weight in _nodes(count):
            # Given the place of the failure in its period, the ties are independent.
            later = 1 - place * hazards
            density, tied = weight * later.prod(axis=0), (1 - place) * hazards / later
            total, means = total + density, means + density * tied
            products += density * tied * tied[:, None]
        means, products = np.divide(means, total), products / total
        products[np.diag_indices(count)] = means
        return cls(np.log(total), means, products - means * means[:, None])


class FirstFailure(Law):
    """The least of independent counts."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self.laws = tuple(laws)
        self.has_lifetime = all(law.has_lifetime for law in laws)

    def arrays(self) -> Iterator[Number]:
        for law in self.laws:
            yield from law.arrays()

    def map(self, function: Callable[[Number], Number]) -> Law:
        return FirstFailure([law.map(function) for law in self.laws])

    def log_survival(self, y: Number) -> Number:
        return sum(law.log_survival(y) for law in self.laws)

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        above = self.log_survival(y)
        return where(value_of(above) < 0, log1mexp(above), -np.inf), above

    def support(self) -> tuple[Any, Any]:
        least, greatest = zip(*(law.support() for law in self.laws), strict=True)
        return tuple(np.minimum.reduce(np.broadcast_arrays(*x)) for x in (least, greatest))

    def log_never(self) -> Number:
        return sum(law.log_never() for law in self.laws)

    def tail_index(self) -> Any:
        # The survival of a cause that some escape levels off, and so adds no power.
        return sum(
            np.where(value_of(x.log_never()) > -np.inf, 0, x.tail_index()) for x in self.laws
        )
