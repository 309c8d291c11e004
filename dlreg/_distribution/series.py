"""Sums over long or endless runs of integers, for many rows at once and with derivatives.

A sum proceeds from its start through panels that double in length, until what remains is
negligible or falls as a power, which sums in closed form. Then the panels that were not smooth
enough are halved, down to single integers if need be. Terms are evaluated at integers only.
A sum over a law is also held to the law's mass, so that it passes no peak (`coverage.py`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dlreg._distribution.blocks import (
    BLOCK,
    Operand,
    common_shape,
    flattened,
    is_missing,
    numbers_in,
    shared,
    taken,
)
from dlreg._distribution.coverage import Coverage
from dlreg._distribution.panels import EXACT_LEVEL, NODES, panel_rule
from dlreg._exceptions import warn
from dlreg._numerics.jets import Array, Layout, Number, value_of
from dlreg.families._law import Law

# Shares of the sum: a panel's estimated error, a tail that is dropped, and what earns a warning.
_TOLERANCE = 5e-10
_NEGLIGIBLE = 1e-13
_DOUBTFUL = 1e-6
# How many doublings ahead the terms are probed before a sum stops.
_PROBES = 2.0 ** np.arange(1, 10)[:, None]
_LAST_LEVEL = 960
_FARTHEST = 2.0**1000
# Terms that need more halvings than this in one row are rough or noisy.
_MAX_HALVINGS = 2**16
_TERMS_AT_ONCE = 2**15


def series(
    term: Callable[..., Number],
    operands: Sequence[Operand],
    start: Any,
    count: Any,
    *,
    step: int = 1,
    over: Law | None = None,
    log_unit: Any = 0.0,
    beside: Any = 0.0,
) -> Number:
    """Sum ``term(y, *operands)`` over `count` integers y, from `start` in steps of `step`.

    All arguments broadcast, and `count` may be infinite. A row with a NaN gives NaN.
    Terms that peak where a law has its mass must name it as `over`. The sum then finds all of that
    mass, measured in units of ``exp(log_unit)``, or warns. Other terms must have no narrow peak
    away from `start`. If the sum is part of a larger one, `beside` is the magnitude of the rest.
    """
    shape = common_shape(*operands, start, count, log_unit, beside)
    parts = Layout.of(numbers_in(operands))
    sums = np.zeros((parts.count, math.prod(shape)))
    missing = np.broadcast_to(is_missing(*operands, start, count), shape).reshape(-1)
    sums[:, missing] = np.nan
    needed = np.flatnonzero(np.broadcast_to(count > 0, shape).reshape(-1) & ~missing)
    flat = flattened([shared(start), shared(count), *operands], shape)
    runs = None if over is None else [*flat[:2], *flattened([over.plain(), log_unit], shape)]
    sizes = np.broadcast_to(beside, shape).reshape(-1)
    doubt = 0.0
    with np.errstate(all="ignore"):
        for first in range(0, len(needed), BLOCK):
            rows = needed[first : first + BLOCK]
            coverage = None if runs is None else Coverage(taken(runs, rows), step)
            block = _Summation(term, taken(flat, rows), step, coverage, parts, sizes[rows])
            block.refine(block.extend())
            sums[:, rows] = block.sums
            doubt = np.fmax.reduce(block.error / block.size, initial=doubt)
            missed = np.abs(block.missed[np.isfinite(block.size)])
            doubt = np.fmax.reduce(missed, initial=doubt)
    if doubt > _DOUBTFUL:
        warn(
            f"A sum over the support may be off by a share of {doubt:.0e}: its terms are too rough "
            "or fall too slowly for double precision. Do not rely on more digits than that.",
            RuntimeWarning,
        )
    return parts.join(sums.reshape(parts.count, *shape))


class _Panels(NamedTuple):
    """Panels of one level, with their present estimates."""

    level: int
    rows: Array
    offsets: Array
    sums: Array
    errors: Array
    # The mass that each finds, and whether it must be halved to find more.
    found: Array
    blind: Array

    def where(self, key: Any) -> _Panels:
        return _Panels(self.level, *(np.asarray(field)[..., key] for field in self[1:]))


class _Summation:
    """The sums of one block of rows."""

    def __init__(
        self,
        term: Callable[..., Number],
        flat: list[Operand],
        step: int,
        coverage: Coverage | None,
        parts: Layout,
        beside: Array,
    ) -> None:
        self.term, self.flat, self.parts = term, flat, parts
        self.step, self.coverage = step, coverage
        n = len(beside)
        self.count = np.broadcast_to(flat[1], n)
        self.bounded = bool(np.isfinite(flat[1]).any())
        self.sums = np.zeros((parts.count, n))
        # The sum of the panels' magnitudes, against which errors are measured.
        self.size = beside.astype(float)
        self.error = np.zeros(n)
        # The mass of the stretch that was summed, less what its panels found.
        self.missed = np.zeros(n)

    def _terms(self, rows: Array, offsets: Array) -> Number:
        """Evaluate a column of offsets for each row. Those past the end repeat the last term."""
        start, count, *operands = taken(self.flat, rows)
        if self.bounded:
            offsets = np.minimum(offsets, count - 1)
        return self.term(start + self.step * offsets, *operands)

    def _panels(self, rows: Array, levels: Sequence[int], starts: Array) -> tuple[Array, ...]:
        """Give the sums, errors and last terms of panels, by level and row."""
        nodes, weights = map(np.array, zip(*map(panel_rule, levels), strict=True))
        sums = np.empty((self.parts.count, len(levels), len(rows)))
        errors, last = np.empty((2, len(levels), len(rows)))
        width = max(_TERMS_AT_ONCE // nodes.size, 1)
        for first in range(0, len(rows), width):
            chunk = slice(first, first + width)
            offsets = (starts if starts.shape[1] == 1 else starts[:, chunk])[:, None]
            offsets = (offsets + nodes[:, :, None]).reshape(nodes.size, -1)
            parts = self.parts.split(self._terms(rows[chunk], offsets))
            shape, vanished = (nodes.size, len(rows[chunk])), None
            for index, part in enumerate(parts):
                if self.bounded:
                    part = np.where(offsets < self.count[rows[chunk]], part, 0.0)
                if index:
                    vanished = parts[0] == 0 if vanished is None else vanished
                    part = np.where(vanished, 0.0, part)
                part = np.broadcast_to(part, shape).reshape(*nodes.shape, -1)
                weighted = weights @ part
                sums[index, :, chunk] = weighted[:, 0]
                if index == 0:
                    errors[:, chunk] = np.abs(weighted[:, 1]) + np.abs(weighted[:, 2])
                    last[:, chunk] = part[:, -1]
        if self.bounded:
            count, length = self.count[rows], nodes[:, -1:]
            cut = (count <= starts + length) & (count < 2.0**53)
            errors[(starts < count) & (length >= NODES) & cut] = np.inf
        return sums, errors, last

    def _audit(self, rows: Array, levels: Sequence[int], starts: Array) -> tuple[Array, Array]:
        """Give the mass that panels find, and which are blind to some, by level and row."""
        found = np.zeros((len(levels), len(rows)))
        blind = np.zeros(found.shape, dtype=bool)
        if self.coverage is None:
            return found, blind
        nodes, weights = map(np.array, zip(*map(panel_rule, levels), strict=True))
        width = max(_TERMS_AT_ONCE // nodes.size, 1)
        for first in range(0, len(rows), width):
            chunk = slice(first, first + width)
            offsets = (starts if starts.shape[1] == 1 else starts[:, chunk])[:, None]
            found[:, chunk], blind[:, chunk] = self.coverage.audit(
                rows[chunk], offsets + nodes[:, :, None], weights[:, 0], self.size[rows[chunk]]
            )
        return found, blind & (np.array(levels) > EXACT_LEVEL)[:, None]

    def extend(self) -> list[_Panels]:
        """Sum each row as far as it matters, and give the panels that may need halving."""
        rows, rough, done = np.arange(len(self.size)), [], 0
        while len(rows):
            # Few rows cost only overhead, so they take long strides.
            stride = 3 if len(rows) > 200 else min(max(done, 6), 48)
            index = np.arange(done, done + stride)
            levels = np.maximum(index + EXACT_LEVEL - 1, EXACT_LEVEL).tolist()
            starts = np.where(index == 0, 0.0, 2.0 ** np.array(levels))[:, None]
            sums, errors, last = self._panels(rows, levels, starts)
            self.size[rows] += np.abs(sums[0]).sum(axis=0)
            found, blind = self._audit(rows, levels, starts)
            suspect = (errors > _TOLERANCE * self.size[rows]) | blind
            if self.coverage is not None:
                self.missed[rows] -= np.where(suspect, 0.0, found).sum(axis=0)
            # A rough estimate can be far too large, so it joins the sum only once it is accepted.
            self.sums[:, rows] += np.where(suspect, 0.0, sums).sum(axis=1)
            for at in np.flatnonzero(suspect.any(axis=1)):
                offsets = np.broadcast_to(starts[at], len(rows))
                estimates = sums[:, at], errors[at], found[at], blind[at]
                rough.append(_Panels(levels[at], rows, offsets, *estimates).where(suspect[at]))
            finished = self._finish(rows, levels[-1] + 1, sums[:, -3:], last[-1])
            if self.coverage is not None and finished.any():
                ended = rows[finished]
                self.missed[ended] += self.coverage.between(ended, 0.0, 2.0 ** (levels[-1] + 1))
            rows = rows[~finished]
            done += stride
        return rough

    def _finish(self, rows: Array, level: int, sums: Array, last: Array) -> Array:
        """Mark the rows that can stop after 2^level terms, and add their tails."""
        length, size, count = 2.0**level, self.size[rows], self.count[rows]
        finished = (count <= length) | ~np.isfinite(size)
        if finished.all():
            return finished
        endless = ~finished & (count == np.inf)
        faded = (np.abs(last) * length <= _NEGLIGIBLE * size) & (endless | ~finished & (size > 0))
        if self.coverage is not None and level < _LAST_LEVEL:
            settled = self.coverage.is_settled(rows, length, size)
            endless, faded = endless & settled, faded & settled
        if faded.any():
            ahead, distances = self._probe(rows[faded], length)
            finished[faded] = ~(ahead > _NEGLIGIBLE * size[faded] / distances).any(axis=0)

        # Under a power law the panels' sums are a geometric series.
        ratio, earlier = sums[0, 2] / sums[0, 1], sums[0, 1] / sums[0, 0]
        falling = (ratio > 0) & (ratio < 1)
        tail = np.abs(sums[0, 2]) * ratio / (1 - ratio)
        doubt = tail * np.abs(ratio - earlier) / (1 - ratio) ** 2
        allowed = 0.1 * _TOLERANCE * (size + tail)
        # Under an exponential tail the ratio collapses, and the series would overstate the rest.
        # The first two panels have one length, so the first three cannot show that.
        is_steady = (ratio > 0.5 * earlier) & (level > EXACT_LEVEL + 2)
        power = endless & ~finished & falling & is_steady & (doubt <= allowed)
        if level >= _LAST_LEVEL:
            # A fall that is within the noise of the ratios is none.
            falling &= 1 - ratio > np.maximum(100 * np.abs(ratio - earlier), 1e-12)
            power = ~finished & falling
            self.error[rows[power]] += (doubt * (1 - ratio))[power]
            self.sums[0, rows[~finished & ~falling]] = np.inf * sums[0, 2, ~finished & ~falling]
            finished[:] = True
        elif power.any():
            ahead, distances = self._probe(rows[power], length)
            doublings = np.log2(distances / length)
            expected = np.abs(last[power]) * (0.5 * ratio[power]) ** doublings
            at_stake = tail[power] * ratio[power] ** np.insert(doublings[:-1], 0, 0.0, axis=0)
            misfit = np.fmin(np.abs(ahead / expected - 1), 1.0) * at_stake
            surplus = (ahead - 2 * expected) * distances
            power[power] = (np.fmax(misfit, surplus) <= 10 * allowed[power]).all(axis=0)
        if power.any():
            before, final = (self.parts.join(sums[:, at, power]) for at in (1, 2))
            rest = final * (1 / (before / final - 1))
            self.sums[:, rows[power]] += np.broadcast_arrays(*self.parts.split(rest))
            self.size[rows[power]] += tail[power]
        return finished | power

    def _probe(self, rows: Array, length: float) -> tuple[Array, Array]:
        """Give the magnitude of some terms far ahead, and their offsets."""
        distances = np.minimum(length * 2.0**_PROBES, _FARTHEST)
        ahead = np.empty((len(distances), len(rows)))
        width = _TERMS_AT_ONCE // len(distances)
        for first in range(0, len(rows), width):
            chunk = slice(first, first + width)
            ahead[:, chunk] = np.abs(value_of(self._terms(rows[chunk], distances)))
        return ahead, np.minimum(distances, self.count[rows]) if self.bounded else distances

    def refine(self, pending: list[_Panels]) -> None:
        """Halve panels until each is accurate."""
        n = len(self.size)
        halvings = np.zeros(n)
        while pending:
            panels = pending.pop()
            rough = (panels.errors > _TOLERANCE * self.size[panels.rows]) | panels.blind
            spent = (halvings[panels.rows] > _MAX_HALVINGS) & np.isfinite(panels.errors)
            accepted, panels = panels.where(~rough | spent), panels.where(rough & ~spent)
            np.add.at(self.error, accepted.rows, accepted.errors)
            np.subtract.at(self.missed, accepted.rows, accepted.found)
            for total, part in zip(self.sums, accepted.sums, strict=True):
                np.add.at(total, accepted.rows, part)
            if len(panels.rows) > BLOCK:
                pending.append(panels.where(slice(BLOCK, None)))
                panels = panels.where(slice(BLOCK))
            if len(panels.rows) == 0:
                continue
            level, rows = panels.level - 1, panels.rows
            starts = np.array([[0.0], [2.0**level]]) + shared(panels.offsets)
            sums, errors, _ = self._panels(rows, [level] * 2, starts)
            halvings += np.bincount(rows, minlength=n)
            self.size += np.bincount(rows, np.abs(sums[0]).sum(axis=0) - np.abs(panels.sums[0]), n)
            offsets = np.concatenate([panels.offsets, panels.offsets + 2.0**level])
            sums = sums.reshape(len(sums), -1)
            checks = (x.reshape(-1) for x in (errors, *self._audit(rows, [level] * 2, starts)))
            pending.append(_Panels(level, np.tile(rows, 2), offsets, sums, *checks))
