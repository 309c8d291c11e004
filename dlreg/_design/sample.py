"""The validated rows that a model is fitted to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._exceptions import warn

from .design import Design, FormulaDesign
from .dropped import ZERO_WEIGHT, Dropped
from .episodes import check_episodes
from .group_checks import check_grouped_terms
from .group_input import label_variables, read_labels
from .groups import UNSEEN, used_levels
from .messages import refuse_rows
from .misreadings import check_identifiers
from .options import (
    PREDICTION_OPTIONS,
    ROW_OPTIONS,
    given_keywords,
    no_rows,
    read_options,
    take_rows,
    upper_ends,
)
from .rows import Rows, complete_options, make_rows, positions_of
from .table import Table
from .terms import INTERCEPT, intercept

_OPTION_FIELDS = {option.field: name for name, option in ROW_OPTIONS.items() if option.field}


@dataclass(frozen=True, eq=False)
class Sample:
    """The kept rows, those of weight zero included.

    A row says that y <= Y <= upper, and `upper` is None when every row is exact. The interval of
    a censored row overlaps its truncation range, but may reach beyond it. `frame` holds the raw
    variables of a formula model. `weights` are frequencies. `matrices` has a design for each
    parameter and for the key of each grouped term, and `codes` each grouping's levels by row.
    `subjects` numbers the subjects whose episodes the rows are, if any were declared.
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
    sampling_weights: np.ndarray | None = None
    codes: dict[str, np.ndarray] = field(default_factory=dict)
    subjects: np.ndarray | None = None

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def positions(self) -> np.ndarray | None:
        """Positions of the kept rows in the caller's data, or None if all are kept."""
        return self.table.positions

    @property
    def dropped(self) -> Dropped:
        return self.design.dropped

    @property
    def counted(self) -> np.ndarray:
        """Flag the rows of positive weight."""
        counted = np.ones(len(self.y), dtype=bool)
        for weights in (self.weights, self.sampling_weights):
            if weights is not None:
                counted &= weights > 0
        return counted

    def without(self, mask: np.ndarray, reason: str) -> Sample:
        """Drop the flagged rows, and the levels of a grouping that are left without weight.

        The `reason` completes "3 rows were dropped for". The columns stay as they are.
        """
        if not (self.counted & ~mask).any():
            raise no_rows(f"every row is dropped for {reason}")
        sample = self._without(mask, reason).with_checked_groups()
        before, after = (
            sum(len(g.levels) for g in s.design.groupings.values()) for s in (self, sample)
        )
        dropped = replace(sample.dropped, levels=self.dropped.levels + before - after)
        return replace(sample, design=replace(sample.design, dropped=dropped))

    def _without(self, mask: np.ndarray, reason: str) -> Sample:
        if not mask.any():
            return self
        design = replace(self.design, dropped=self.dropped.with_reason(reason, int(mask.sum())))
        return replace(self.take(np.flatnonzero(~mask)), design=design)

    def take(self, rows: np.ndarray) -> Sample:
        """Keep the rows at these positions, which may repeat. The design stays as it is."""
        by_row: dict[str, Any] = {n: getattr(self, n) for n in ("y", "upper", *_OPTION_FIELDS)}
        by_row = {name: None if v is None else v[rows] for name, v in by_row.items()}
        if by_row["upper"] is not None and np.array_equal(by_row["upper"], by_row["y"]):
            by_row["upper"] = None
        return replace(
            self,
            **by_row,
            matrices={
                key: intercept(len(rows)) if _is_intercept(m) else np.asfortranarray(m[rows])
                for key, m in self.matrices.items()
            },
            codes=take_rows(self.codes, rows),
            frame=None if self.frame is None else self.frame.take(rows),
            table=self.table.keep(rows),
        )

    def with_checked_groups(self) -> Sample:
        """Keep the levels that have weight, with their rows, and check the random terms."""
        if not self.codes:
            return self
        groupings, codes = used_levels(self.design.groupings, self.codes, self.counted)
        sample = replace(self, design=replace(self.design, groupings=groupings), codes=codes)
        unseen = np.logical_or.reduce([values == UNSEEN for values in codes.values()])
        sample = sample._without(unseen, ZERO_WEIGHT)
        check_grouped_terms(sample.design, sample.matrices, sample.codes, sample.counted)
        return sample

    def for_parameters(self, main: str, others: Iterable[str]) -> Sample:
        """Rename the main parameter of a formula model, and give the `others` a design each.

        One that has no formula gets an intercept.
        """
        design, old = self.design, self.design.parameters[0]
        assert isinstance(design, FormulaDesign)
        others = [name for name in others if name != main]
        keys = [term.key for term in design.grouped_terms]

        def completed(by_name: Mapping[str, Any], default: Any) -> dict[str, Any]:
            grouped = {key: by_name[key] for key in keys if key in by_name}
            return {main: by_name[old], **{n: by_name.get(n, default) for n in others}, **grouped}

        def renamed(name: str) -> str:
            return main if name == old else name

        order = [main, *others]
        terms = [replace(term, parameter=renamed(term.parameter)) for term in design.grouped_terms]
        terms.sort(key=lambda term: (not term.is_random, order.index(term.parameter)))
        design = replace(
            design,
            columns=completed(design.columns, INTERCEPT.labels()),
            right_sides=completed(design.right_sides, "~ 1"),
            layout=completed(design.layout, [INTERCEPT]),
            grouped_terms=tuple(terms),
            raw_variables={
                name: replace(
                    v, parameters=tuple(n for n in order if n in map(renamed, v.parameters))
                )
                for name, v in design.variables.items()
            },
        )
        return replace(
            self, design=design, matrices=completed(self.matrices, intercept(len(self.y)))
        )

    def align(self, value: Any, what: str) -> np.ndarray:
        """Resolve a column name, an array or a Series to a new array for the kept rows."""
        return np.array(self.table.align(value, what))

    def align_all(self, value: Any, what: str) -> Any:
        """Resolve the same to a Series or array for all the caller's rows, kept or not.

        `positions` finds the kept rows in it, and `table.full_index` labels it.
        """
        whole = self.table.whole()
        if isinstance(value, str) and self.table.has(value) and not whole.has(value):
            raise ValueError(
                f"{what} is needed for every row of the data, but a model without prob_weights is "
                f"stored with its fitted rows only. Pass the column {value!r} itself."
            )
        return whole.align(value, what)

    def clusters(self, groups: Any) -> list[np.ndarray]:
        """Code each cluster variable as 0, 1, ..., in the order of first appearance."""
        parts = label_variables(groups, self.table, "groups")
        if not parts:
            raise ValueError("groups must have at least one column.")
        return [self._cluster_codes(part) for part in parts]

    def _cluster_codes(self, part: Any) -> np.ndarray:
        what = f"groups (column {part!r})" if isinstance(part, str) else "groups"
        if isinstance(part, str) and part in self.codes and not self.table.has(part):
            part = self.codes[part]
        column = read_labels(part, self.table, "groups")
        if column.missing is not None:
            remedy = "Give every row a cluster, or leave those rows out with subset."
            refuse_rows(column.missing, self.index, f"{what} is missing", remedy)
        check_identifiers(column, what)
        codes = pd.factorize(column.exact)[0]
        if np.ptp(codes[self.counted]) == 0:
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
        given = given_keywords(
            exposure=exposure,
            offset=offset,
            truncation=truncation,
            truncation_upper=truncation_upper,
        )
        options = {n: getattr(self, n) for n in PREDICTION_OPTIONS if getattr(self, n) is not None}
        options.update(read_options(given, self.table))
        valid = complete_options(options, len(self.y))
        rows = positions_of(valid)
        frame = self.frame if rows is None or self.frame is None else self.frame.take(rows)
        matrices = take_rows(self.matrices, rows)
        return make_rows(self.index, valid, matrices, frame, options, given, self.codes)

    def to_state(self) -> dict[str, Any]:
        """Return the values from which `from_state` rebuilds the sample. No key is ever renamed."""
        # A survey's strata and sampling units are those of all its rows.
        trimmed = self.table.trimmed or self.sampling_weights is None
        return {
            "response_name": self.response_name,
            "formula": self.formula,
            "y": self.y,
            "upper": self.upper,
            "weights": self.weights,
            "sampling_weights": self.sampling_weights,
            "exposure": self.exposure,
            "offset": self.offset,
            "truncation": self.truncation,
            "truncation_upper": self.truncation_upper,
            "codes": self.codes,
            "subjects": self.subjects,
            "design": self.design.to_state(),
            "matrices": {p: None if _is_intercept(m) else m for p, m in self.matrices.items()},
            "frame": _without_index(self.frame),
            "source": _without_index(self.table.selected_frame() if trimmed else self.table.frame),
            "trimmed": trimmed,
            "full_index": self.table.full_index,
            "labelled": self.table.labelled,
            "positions": self.positions,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Sample:
        """Invert `to_state`. A state of format 1 lacks the keys that have a default here."""
        full_index, positions = state["full_index"], state["positions"]
        index = full_index if positions is None else full_index[positions]
        trimmed = state.get("trimmed", True)
        source = _with_index(state["source"], index if trimmed else full_index)
        return cls(
            response_name=state["response_name"],
            formula=state["formula"],
            y=state["y"],
            upper=state["upper"],
            weights=state["weights"],
            sampling_weights=state.get("sampling_weights"),
            exposure=state["exposure"],
            offset=state["offset"],
            truncation=state["truncation"],
            truncation_upper=state["truncation_upper"],
            codes=state.get("codes", {}),
            subjects=state.get("subjects"),
            design=Design.from_state(state["design"]),
            matrices={
                p: intercept(len(index)) if m is None else m for p, m in state["matrices"].items()
            },
            frame=_with_index(state["frame"], index),
            table=Table(full_index, state["labelled"], source, positions, trimmed),
        )


def _without_index(frame: pd.DataFrame | None) -> pd.DataFrame | None:
    """Drop the index, which is stored once for all frames."""
    return None if frame is None else frame.reset_index(drop=True)


def _with_index(frame: pd.DataFrame | None, index: pd.Index) -> pd.DataFrame | None:
    return None if frame is None else frame.set_axis(index)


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
    upper = upper_ends(y, f"The response {name!r}", options, given, table.index)
    if "subject" in options:
        check_episodes(y, upper, options, given, table)
    return {
        "response_name": name,
        "y": y,
        "upper": upper,
        **{attribute: options.get(option) for attribute, option in _OPTION_FIELDS.items()},
        "table": table,
    }
