"""The validated rows that a model is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dlreg._exceptions import warn

from .columns import read_column
from .design import Design
from .messages import refuse_rows
from .options import PREDICTION_OPTIONS, given_keywords, read_options, take_rows, upper_ends
from .rows import Rows, complete_options, make_rows, positions_of
from .storage import restore_frame, restore_index, store_frame, store_index
from .table import Table, as_array, from_polars, is_polars
from .terms import intercept

_PLAIN_FIELDS = ("response_name", "formula", "y", "upper", "weights", *PREDICTION_OPTIONS)


@dataclass(frozen=True, eq=False)
class Sample:
    """The kept rows, those of weight zero included.

    A row says that y <= Y <= upper, and `upper` is None when every row is exact. The interval of
    a censored row overlaps its truncation range, but may reach beyond it. `frame` holds the raw
    variables of a formula model.
    """

    response_name: str
    y: np.ndarray
    upper: np.ndarray | None
    truncation: np.ndarray | None
    truncation_upper: np.ndarray | None
    weights: np.ndarray | None
    exposure: np.ndarray | None
    offset: np.ndarray | None
    matrices: dict[str, np.ndarray]
    design: Design
    frame: pd.DataFrame | None
    formula: str | None
    table: Table = field(repr=False)

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def positions(self) -> np.ndarray | None:
        """Positions of the kept rows in the caller's data, or None if all are kept."""
        return self.table.positions

    def align(self, value: Any, what: str) -> np.ndarray:
        """Resolve a column name, an array or a Series to a new array for the kept rows."""
        return np.array(self.table.align(value, what))

    def clusters(self, groups: Any) -> list[np.ndarray]:
        """Code one or two cluster variables as 0, 1, ..., in the order of first appearance."""
        parts = self._cluster_variables(groups)
        if len(parts) not in (1, 2):
            raise ValueError(f"groups must be one or two columns, not {len(parts)}.")
        return [self._cluster_codes(part) for part in parts]

    def _cluster_variables(self, groups: Any) -> list:
        if is_polars(groups):
            groups = from_polars(groups)
            if isinstance(groups, pd.DataFrame):
                return [column.array for _, column in groups.items()]
        if isinstance(groups, pd.DataFrame):
            return [column for _, column in groups.items()]
        if isinstance(groups, pd.MultiIndex):
            return [groups.get_level_values(level).array for level in range(groups.nlevels)]
        if isinstance(groups, (str, pd.Series)):
            return [groups]
        if isinstance(groups, (list, tuple)) and len(groups) < len(self.index):
            named = all(isinstance(part, str) and self.table.has(part) for part in groups)
            if named or len(groups) <= 2:
                return list(groups)
        array = as_array(groups, "groups")
        return list(array.T) if array.ndim == 2 else [array]

    def _cluster_codes(self, part: Any) -> np.ndarray:
        what = f"groups (column {part!r})" if isinstance(part, str) else "groups"
        column = read_column(self.table.align(part, "groups"), what)
        if column.missing is not None:
            remedy = "Give every row a cluster, or leave those rows out with subset."
            refuse_rows(column.missing, self.index, f"{what} is missing", remedy)
        codes = pd.factorize(column.values)[0]
        if np.ptp(codes if self.weights is None else codes[self.weights > 0]) == 0:
            raise ValueError(f"{what} has only one group. Clustering needs at least two.")
        if np.bincount(codes, self.weights).max() <= 1 and codes.max() + 1 == len(codes):
            warn(
                f"{what} puts every row in a cluster of its own, which treats the rows as "
                "independent. Give the variable that related rows share."
            )
        return codes

    def source_frame(self) -> pd.DataFrame | None:
        """Copy the kept rows of the caller's columns and variables. An array model has none."""
        source = self.table.selected_frame()
        if source is None or self.frame is None:
            return None
        return source.assign(**{n: c.array for n, c in self.frame.items() if n not in source})

    def fitted_rows(
        self,
        *,
        exposure: Any = None,
        offset: Any = None,
        truncation: Any = None,
        truncation_upper: Any = None,
    ) -> Rows:
        """Return the kept rows for prediction. A keyword replaces the fitted option."""
        given = given_keywords(exposure, offset, truncation, truncation_upper)
        options = {n: getattr(self, n) for n in PREDICTION_OPTIONS if getattr(self, n) is not None}
        options.update(read_options(given, self.table))
        valid = complete_options(options, len(self.y))
        rows = positions_of(valid)
        frame = self.frame if rows is None or self.frame is None else self.frame.take(rows)
        return make_rows(self.index, valid, take_rows(self.matrices, rows), frame, options, given)

    def to_state(self, live: bool = False) -> dict[str, Any]:
        """Return builtins and plain arrays from which `from_state` rebuilds the sample."""
        return {
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
            "design": self.design.to_state(live),
            "matrices": {p: None if _is_intercept(m) else m for p, m in self.matrices.items()},
            "frame": store_frame(self.frame),
            "source": store_frame(self.table.selected_frame()),
            "full_index": store_index(self.table.full_index),
            "labelled": self.table.labelled,
            "positions": self.positions,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Sample:
        """Invert `to_state`."""
        full_index, positions = restore_index(state["full_index"]), state["positions"]
        index = full_index if positions is None else full_index[positions]
        source = restore_frame(state["source"], index)
        return cls(
            **{name: state[name] for name in _PLAIN_FIELDS},
            design=Design.from_state(state["design"]),
            matrices={
                p: intercept(len(index)) if m is None else m for p, m in state["matrices"].items()
            },
            frame=restore_frame(state["frame"], index),
            table=Table(full_index, state["labelled"], source, positions, trimmed=True),
        )


def _is_intercept(matrix: np.ndarray) -> bool:
    return matrix.shape[1] == 1 and matrix.strides[0] == 0 and matrix[0, 0] == 1


def observation_fields(
    name: str,
    y: np.ndarray,
    options: Mapping[str, np.ndarray],
    given: Mapping[str, Any],
    table: Table,
) -> dict[str, Any]:
    """Check how the rows were observed, and return those fields of a `Sample`."""
    return {
        "response_name": name,
        "y": y,
        "upper": upper_ends(y, f"The response {name!r}", options, given, table.index),
        "weights": options.get("freq_weights"),
        **{option: options.get(option) for option in PREDICTION_OPTIONS},
        "table": table,
    }
