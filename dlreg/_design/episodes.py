"""Episodes: rows that each cover a stretch of one subject's life, with its covariates then.

An episode starts at the count truncation + 1. If it is right-censored at y, the subject got through
it, and the next may start at y. Any other episode holds the subject's failure.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .group_input import read_labels
from .messages import listing, name_rows
from .options import describe
from .table import Table

_REPEATED = (
    "If these rows are separate spells, as with recurrent events, leave subject out, and use "
    "cov_type='cluster' or a random effect."
)


def check_episodes(
    y: np.ndarray,
    upper: np.ndarray | None,
    options: Mapping[str, np.ndarray],
    given: Mapping[str, Any],
    table: Table,
) -> None:
    """Refuse rows that cannot be the episodes of their subjects."""
    subjects, start = options["subject"], options.get("truncation", np.full(len(y), -1.0)) + 1
    stop = np.maximum(y, start)
    has_failure = np.ones(len(y), dtype=bool) if upper is None else upper < np.inf
    order = np.lexsort((has_failure, stop, start, subjects))
    is_shared = subjects[order[1:]] == subjects[order[:-1]]
    earlier, later = order[:-1][is_shared], order[1:][is_shared]

    def refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            labels = read_labels(given["subject"], table, "subject").categorical()
            names = list(dict.fromkeys(labels[earlier[bad]]))
            rows = np.isin(np.arange(len(y)), [earlier[bad], later[bad]])
            raise ValueError(
                f"By {describe('subject', given)}, {problem} for the subject"
                f"{'s' * (len(names) > 1)} {listing(names)}, in {name_rows(rows, table.index)}. "
                f"{remedy}"
            )

    refuse(
        (start[later] < stop[earlier]) | (has_failure[earlier] & (start[later] <= stop[earlier])),
        "episodes overlap",
        "An episode that follows one censored at y needs a truncation of y - 1 or more, and both "
        f"count from the subject's origin. dlreg.split_episodes lays them out. {_REPEATED}",
    )
    refuse(
        has_failure[earlier],
        "an episode follows the failure",
        f"Only a subject's last episode can have status 1. {_REPEATED}",
    )
    if (counts := options.get("freq_weights")) is not None:
        refuse(
            counts[earlier] != counts[later],
            "freq_weights changes between episodes",
            "It counts identical subjects, so give all episodes of one the same.",
        )
    if (ends := options.get("truncation_upper")) is not None:
        refuse(
            np.minimum(ends[earlier], ends[later]) < np.inf,
            "there are several episodes and a truncation_upper",
            "The chance of failing by then would need the covariates after the failure. Give such "
            "a subject one row.",
        )
