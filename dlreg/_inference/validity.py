"""Which tools of inference hold for which fits, and why not.

A tool calls `check` before it starts. A new kind of fit adds a feature, and a rule for each tool
that it changes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from dlreg._exceptions import warn
from dlreg._inference.fit import Fit

# Each tool, as the subject of a sentence.
TOOLS = {
    "criteria": "A comparison of likelihoods",
    "lr": "A likelihood-ratio test",
    "vuong": "Vuong's test",
    "profile": "A profile likelihood",
    "scores": "A covariance from the likelihood's scores",
    "bootstrap": "The bootstrap",
    "cluster bootstrap": "The bootstrap",
    "bootstrap test": "A bootstrap test",
}

FEATURES: dict[str, Callable[[Fit], bool]] = {
    "moments": lambda fit: not fit.is_maximum,
    "robust": lambda fit: fit.is_maximum and fit.covariance.is_robust,
    "dependent rows": lambda fit: fit.covariance.kind in ("cluster", "HAC"),
}


class Rule(NamedTuple):
    """What a feature does to some tools. The text may use {tool}, {family} and {cov_type}."""

    feature: str
    tools: tuple[str, ...]
    refuses: bool
    text: str


RULES = (
    Rule(
        "moments",
        tuple(TOOLS),
        True,
        "{tool} needs the maximum of the likelihood, but this {family} fit is by the method of "
        "moments. Use fit() in place of fit_moments().",
    ),
    Rule(
        "robust",
        ("lr", "vuong"),
        False,
        "A likelihood-ratio test ignores the robust covariance ({cov_type}), and holds only if the "
        "model is right and the rows are independent. wald_test does use it.",
    ),
    Rule(
        "robust",
        ("profile",),
        False,
        "{tool} ignores cov_type={cov_type!r}: it holds only if the model is right and the rows "
        "are independent. Use conf_int() or a bootstrap.",
    ),
    Rule(
        "dependent rows",
        ("bootstrap",),
        False,
        "This bootstrap treats the rows as independent, though the fit has cov_type={cov_type!r}. "
        "Pass groups= to resample clusters, or blocks of time.",
    ),
    Rule(
        "dependent rows",
        ("bootstrap test",),
        False,
        "The p-values assume independent rows, and ignore the {cov_type} covariance. If rows are "
        "dependent, they are too small.",
    ),
)


def _applying(tool: str, fits: tuple[Fit, ...], refuses: bool) -> list[str]:
    """Word each rule that applies, once, for the first fit that has its feature."""
    return [
        rule.text.format(tool=TOOLS[tool], family=fit.name, cov_type=fit.covariance.kind)
        for rule in RULES
        if tool in rule.tools and rule.refuses == refuses
        for fit in [fit for fit in fits if FEATURES[rule.feature](fit)][:1]
    ]


def allows(tool: str, fit: Fit) -> bool:
    """Tell whether a tool may be used at all."""
    return not _applying(tool, (fit,), refuses=True)


def require(tool: str, *fits: Fit) -> None:
    """Raise ValueError, with the reason, if a tool does not hold for one of these fits."""
    for text in _applying(tool, fits, refuses=True):
        raise ValueError(text)


def check(tool: str, *fits: Fit) -> None:
    """Do as `require`, and warn of whatever the tool ignores."""
    require(tool, *fits)
    for text in _applying(tool, fits, refuses=False):
        warn(text)
