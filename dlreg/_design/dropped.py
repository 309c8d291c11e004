"""The count of the rows that were left out of a fit, and why."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

ZERO_WEIGHT = "a weight of zero, in a level or range that no other row has"
_COLUMNS_SHOWN = 8


class Source(NamedTuple):
    """Something that may be missing: its `name` in a summary, and the `subject` of a message."""

    name: str
    subject: str


@dataclass(frozen=True)
class Dropped:
    """How many of the selected rows were dropped. Those outside `subset` do not count.

    `incomplete` rows had a missing value, and `missing` counts them by column, option or term,
    so a row may count in several. `reasons` counts the other rows, each once. `levels` counts the
    levels of groupings that `Sample.without` removed with their rows.
    """

    incomplete: int = 0
    missing: dict[str, int] = field(default_factory=dict)
    reasons: dict[str, int] = field(default_factory=dict)
    levels: int = 0

    @property
    def total(self) -> int:
        return self.incomplete + sum(self.reasons.values())

    def with_missing(self, gaps: Mapping[Source, np.ndarray | None]) -> Dropped:
        """Add the rows that some of the named masks flag."""
        found: dict[str, np.ndarray] = {}
        for (name, _), gap in gaps.items():
            if gap is not None and gap.any():
                found[name] = gap | found.get(name, False)
        if not found:
            return self
        counts = {name: self.missing.get(name, 0) + int(gap.sum()) for name, gap in found.items()}
        rows = int(np.logical_or.reduce(list(found.values())).sum())
        return replace(self, incomplete=self.incomplete + rows, missing=self.missing | counts)

    def with_reason(self, reason: str, rows: int) -> Dropped:
        """Add rows. The reason completes "3 rows were dropped for"."""
        if not rows:
            return self
        return replace(self, reasons=self.reasons | {reason: self.reasons.get(reason, 0) + rows})

    def sentences(self) -> list[str]:
        """Word the counts for a summary, one sentence for each cause."""
        ranked = sorted(self.missing.items(), key=lambda item: -item[1])
        columns = ", ".join(f"{name} ({count:,})" for name, count in ranked[:_COLUMNS_SHOWN])
        if len(ranked) > _COLUMNS_SHOWN:
            columns += f" and {len(ranked) - _COLUMNS_SHOWN} more"
        causes = {f"missing values in {columns}": self.incomplete, **self.reasons}
        return [
            f"{count:,} {'row was' if count == 1 else 'rows were'} dropped for {cause}."
            for cause, count in causes.items()
            if count
        ]

    def to_state(self) -> dict[str, Any]:
        return {
            "incomplete": self.incomplete,
            "missing": self.missing,
            "reasons": self.reasons,
            "levels": self.levels,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Dropped:
        return cls(state["incomplete"], state["missing"], state["reasons"], state.get("levels", 0))
