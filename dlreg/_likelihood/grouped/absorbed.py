"""What absorbed factors span: how many of their effects count, and which covariates they absorb."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from dlreg._likelihood.basis import Basis
from dlreg._likelihood.grouped.blocks import GroupedBlock, connected_sets
from dlreg._likelihood.grouped.effect_layout import EffectLayout
from dlreg._numerics.jets import Array
from dlreg._numerics.schur import MAX_DENSE, Factorisation

# With more effects than this beside the largest factor, conjugate gradients are faster.
_ITERATIVE_FROM = 500
# Added to the diagonal of the information, for levels that have none. It moves no maximum.
_DAMPING = 1e-10
# A column is absorbed if the effects leave less than this share of its variance.
_ABSORBED = 1e-9


def is_rank_exact(sizes: Sequence[int]) -> bool:
    """Tell whether all redundant effects are found among factors with so many levels."""
    return len(sizes) <= 2 or sum(sizes) - max(sizes) <= MAX_DENSE


class AbsorbedFactors:
    """The linear algebra of some factors' dummies, which are never built."""

    def __init__(self, blocks: Sequence[GroupedBlock]) -> None:
        self.blocks, self.layout = blocks, EffectLayout(blocks)
        self.is_iterative = self.layout.pattern.rest_size > _ITERATIVE_FROM

    @cached_property
    def components(self) -> list[Array]:
        return connected_sets(self.blocks)

    @cached_property
    def redundant(self) -> Array:
        """Flag, in the layout's vector, effects that can be set to zero at no loss.

        Two factors have one for each connected set (Abowd, Creecy and Kramarz, 2002). More need a
        pivoted Cholesky factorisation. If they are too large for that, each later factor gets the
        most that it has with any earlier one, which may miss some.
        """
        layout, is_redundant = self.layout, np.zeros(self.layout.size, dtype=bool)
        if len(self.blocks) > 2 and is_rank_exact([block.n_levels for block in self.blocks]):
            counts = layout.summed(lambda c, d: 1.0, np.full(layout.size, _DAMPING**2))
            complement = Factorisation(counts).complement(dense=True)
            tolerance = 1e-9 * max(complement.diagonal().max(), 1.0)
            _, pivots, rank, _ = linalg.lapack.dpstrf(complement, tol=tolerance)
            rank *= complement.diagonal().max() > tolerance
            is_redundant[layout.size - len(complement) + pivots[rank:] - 1] = True
            return is_redundant
        for place, c in list(enumerate(layout.order))[1:]:
            if len(self.blocks) == 2:
                sets = [self.components[c]]
            else:
                earlier = (self.blocks[d] for d in layout.order[:place])
                sets = [connected_sets([block, self.blocks[c]])[1] for block in earlier]
            firsts = max((np.unique(x, return_index=True)[1] for x in sets), key=len)
            is_redundant[layout.spans[c].start + firsts] = True
        return is_redundant

    @cached_property
    def rank(self) -> int:
        """How many effects count as parameters."""
        is_used = [np.bincount(b.codes, minlength=b.n_levels) > 0 for b in self.blocks]
        return int((self.layout.join(is_used) & ~self.redundant).sum())

    def diagonal(self, is_iterative: bool) -> Array:
        """Give what makes the information definite. Conjugate gradients cope without most of it."""
        return np.full(self.layout.size, _DAMPING) + (0.0 if is_iterative else self.redundant)

    def _projected(self, columns: Array) -> tuple[Array, Array]:
        """Give the totals of columns by level, and their least-squares effects."""
        totals = self.layout.join(
            [
                np.column_stack([np.bincount(b.codes, x, b.n_levels) for x in columns])
                for b in self.blocks
            ]
        )
        counts = self.layout.summed(lambda c, d: 1.0, self.diagonal(self.is_iterative))
        return totals, Factorisation(counts, self.is_iterative).solve(totals)

    def residuals(self, columns: Array) -> Array:
        """Give what the dummies leave of some columns, which are the rows of an array."""
        effects = self.layout.split(self._projected(columns)[1])
        return columns - sum(x[b.codes].T for x, b in zip(effects, self.blocks, strict=True))

    def absorbed_columns(self, basis: Basis) -> list[int]:
        """List the columns of a combination that the effects absorb, if there is one."""
        if basis.columns is None:
            return []
        columns = basis.columns.dense()[1:]
        (totals, effects), squares = self._projected(columns), columns @ columns.T
        if basis.penalty is not None:
            squares = squares + columns.shape[1] * basis.penalty[1:, 1:]
        shares, vectors = linalg.eigh(squares - totals.T @ effects, squares)
        if shares[0] > _ABSORBED:
            return []
        slopes = basis.to_coefficients[:, 1:]
        spreads = np.linalg.norm(np.linalg.inv(slopes), axis=0)
        sizes = np.abs(slopes @ vectors[:, shares <= _ABSORBED]).max(axis=1) * spreads
        return np.flatnonzero(sizes * np.sqrt(columns.shape[1]) > 1e-3).tolist()
