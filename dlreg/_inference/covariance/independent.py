"""Covariances that take the model's own units to be independent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dlreg._inference.covariance import sandwich
from dlreg._inference.covariance.fisher import expected_information
from dlreg._inference.covariance.recipe import Recipe, spare_rows
from dlreg._inference.covariance.squares import Squares
from dlreg._inference.fit import Fit, FittedData
from dlreg._inference.smooths import penalty_information
from dlreg._inference.units import unit_count


def observed(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Invert the observed information."""
    return Recipe("Standard errors come from the observed information.")


def expected(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Invert the Fisher information."""
    if data.problem.compact.observations.is_censored:
        raise ValueError(
            "cov_type='expected' is not defined for censored rows, because the expectation "
            "depends on how censoring arises, which the model does not know. Use the default, "
            "the observed information."
        )
    return Recipe(
        "Standard errors come from the expected (Fisher) information.",
        meat=lambda fit: sandwich.inverse(expected_information(fit) + penalty_information(fit)),
    )


def hc0(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Give the sandwich of Huber (1967) and White (1982)."""
    return Recipe(_description(data, "HC0"), lambda fit: sandwich.unit_squares(fit.problem))


def hc1(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Multiply HC0 by n / (n - k), where n counts the independent units."""
    groups = _group_count(data)
    if groups is None:
        spare_rows(data, "HC1")
    elif groups <= data.problem.parameter_count:
        raise ValueError(
            f"HC1 needs more independent groups than parameters, and there are {groups}. With so "
            "few, no sandwich is reliable. Use the default covariance."
        )

    def squares(fit: Fit) -> tuple[Squares, ...]:
        count = groups or fit.nobs
        spare = spare_rows(data, "HC1", fit.parameter_count) + count - fit.nobs
        return sandwich.unit_squares(fit.problem, count / spare)

    return Recipe(_description(data, "HC1"), squares)


def _group_count(data: FittedData) -> int | None:
    return int(unit_count(data.problem)) if data.problem.has_random_effects else None


def _description(data: FittedData, name: str) -> str:
    text = f"Standard errors are robust to misspecification ({name})"
    if (groups := _group_count(data)) is not None:
        return f"{text}, from the scores of {groups} independent groups."
    if data.problem.observations.subjects is not None:
        text += ", from the scores of whole subjects"
    if data.problem.observations.sampling_weights is not None:
        return f"{text}, and allow for the sampling weights but not for strata or clusters."
    return f"{text}."
