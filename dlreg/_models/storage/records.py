"""The stored name of every field of the records that a result holds.

An attribute may be renamed, but a stored name never. A new field needs a line here, and a default
that is right for older files, which lack it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from dlreg._inference.covariance.squares import Squares
from dlreg._inference.fit import Covariance
from dlreg._likelihood.estimate import ElasticNet, Estimate
from dlreg._likelihood.grouped.effects import GroupEffects
from dlreg._likelihood.penalty import Smoothing
from dlreg._numerics.schur import BorderedMatrix, Pattern


@dataclass(frozen=True)
class Record:
    """How a dataclass is stored.

    `attributes` gives the attribute behind each stored name. `nested` gives the `Record` of each
    stored name whose value is itself a dataclass, a tuple of them, or None.
    """

    cls: type
    attributes: dict[str, str]
    nested: dict[str, Record] = field(default_factory=dict)

    def state(self, value: Any) -> Any:
        """Give a dict by stored names."""
        if value is None or isinstance(value, tuple):
            return value and tuple(map(self.state, value))
        state = {key: getattr(value, name) for key, name in self.attributes.items()}
        return state | {key: record.state(state[key]) for key, record in self.nested.items()}

    def restored(self, state: Any) -> Any:
        """Invert `state`."""
        if state is None or isinstance(state, tuple):
            return state and tuple(map(self.restored, state))
        values = {
            self.attributes[key]: self.nested[key].restored(value) if key in self.nested else value
            for key, value in state.items()
        }
        return self.cls(**values)


PATTERN = Record(
    Pattern,
    {
        "n_levels": "n_levels",
        "rest_size": "rest_size",
        "cross_level": "cross_level",
        "cross_column": "cross_column",
        "rest_row": "rest_row",
        "rest_column": "rest_column",
    },
)
MATRIX = Record(
    BorderedMatrix,
    {
        "pattern": "pattern",
        "blocks": "blocks",
        "cross": "cross",
        "rest": "rest",
    },
    {"pattern": PATTERN},
)
EFFECTS = Record(
    GroupEffects,
    {
        "values": "values",
        "loadings": "loadings",
        "factors": "factors",
        "positions": "positions",
        "information": "information",
        "is_iterative": "is_iterative",
        "rank": "rank",
        "components": "components",
        "n_quad": "n_quad",
        "is_rule_given": "is_rule_given",
        "integration_error": "integration_error",
    },
    {"information": MATRIX},
)
SMOOTHING = Record(
    Smoothing, {"penalty": "penalty", "edf": "edf", "grams": "grams", "is_chosen": "is_chosen"}
)
ELASTIC_NET = Record(
    ElasticNet,
    {
        "alpha": "alpha",
        "l1_share": "l1_share",
        "weights": "weights",
        "standardize": "standardize",
        "refit": "refit",
    },
)
ESTIMATE = Record(
    Estimate,
    {
        "params": "params",
        "integer": "integer",
        "llf": "llf",
        "converged": "converged",
        "iterations": "iterations",
        "modes": "modes",
        "cov_factor": "cov_factor",
        "runaway": "runaway",
        "unbounded": "unbounded",
        "open_directions": "open_directions",
        "boundary": "boundary",
        "power_tail": "power_tail",
        "estimator": "estimator",
        "effects": "effects",
        "constraints": "constraints",
        "smoothing": "smoothing",
        "elastic_net": "elastic_net",
    },
    {"smoothing": SMOOTHING, "effects": EFFECTS, "elastic_net": ELASTIC_NET},
)
SQUARES = Record(
    Squares,
    {
        "cells": "cells",
        "weights": "weights",
        "multiple": "multiple",
        "ends": "ends",
        "copies": "copies",
        "lag_weights": "lag_weights",
    },
)
COVARIANCE = Record(
    Covariance,
    {
        "kind": "kind",
        "meat": "meat",
        "details": "details",
        "use_t": "use_t",
        "df": "df",
        "squares": "squares",
    },
    {"squares": SQUARES},
)
# What results compute from the rows and keep without them: the attribute behind each stored name.
KEPT = {"llnull": "llnull", "nests_null": "_nests_null", "mean_row": "_mean_row"}
