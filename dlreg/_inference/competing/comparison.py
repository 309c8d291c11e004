"""Likelihood comparisons between fits of competing risks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dlreg._design.causes import CENSORED
from dlreg._design.columns import level_name
from dlreg._inference import validity
from dlreg._inference.comparison import lr, ranking
from dlreg._inference.comparison.nested import Nesting, nesting_of
from dlreg._inference.comparison.same_rows import Outcomes, RowCovariates, matching_rows
from dlreg._inference.competing.fit import RisksFit


def describe(risks: RisksFit) -> str:
    """Name a model by each cause's."""
    parts = (f"{level_name(cause)}: {lr.describe(fit)}" for cause, fit in risks.causes.items())
    return f"{risks.name}({', '.join(parts)})"


def _outcomes(risks: RisksFit) -> Outcomes:
    """Add the cause to each response as a fraction, so that other causes are other responses."""
    outcomes, names = Outcomes.of_fit(risks), list(map(level_name, risks.causes))
    codes, facts = risks.row_codes[outcomes.positions], outcomes.facts.copy()
    ranks = np.argsort(np.argsort(names)) + 1
    facts[0] += np.where(codes == CENSORED, 0.0, ranks[codes] / (len(names) + 1))
    return replace(outcomes, facts=facts)


def entry(risks: RisksFit, tool: str = "ranking") -> ranking.Entry:
    """Give what a ranking reads."""
    validity.require(tool, risks)
    estimates = [fit.estimate for fit in risks.causes.values()]
    return ranking.Entry(
        risks.name,
        describe(risks),
        risks.estimate.llf,
        risks.parameter_count,
        _outcomes(risks),
        lambda: risks.likelihood.row_terms(estimates)[0],
        lambda: RowCovariates.of_fit(risks),
        risks.estimate.converged,
        risks,
    )


def lr_test(
    a: RisksFit | None, b: RisksFit | None, method: str, check_nested: bool
) -> lr.LRTestResult:
    """Test the smaller of two fits against the larger. Each cause's model must be nested."""
    if a is None or b is None:
        raise ValueError(
            "A fit of competing risks explains the causes too, so its likelihood can be compared "
            "only with that of another such fit."
        )
    validity.check("lr test", a, b)
    if method != "auto":
        validity.require("bootstrap test", a)
    small, large = sorted((a, b), key=lambda risks: risks.parameter_count)
    names = describe(small), describe(large)
    rows = matching_rows(_outcomes(small), _outcomes(large), names)
    if small.causes.keys() != large.causes.keys():
        raise ValueError("The fits give their causes different names. Use the same in both.")
    edges = []
    for cause, fit in small.causes.items():
        problems = fit.problem.take(rows[0]), large.causes[cause].problem.take(rows[1])
        nesting = nesting_of(*problems, fit.estimate)
        if nesting.obstacle is not None and check_nested:
            raise ValueError(
                f"For the cause {cause!r}, {lr.describe(fit)} is not nested in "
                f"{lr.describe(large.causes[cause])}: {nesting.obstacle}. Compare them by AIC with "
                "compare."
            )
        edges += [nesting] * (nesting.kind != "interior")
    if small.parameter_count == large.parameter_count:
        raise ValueError("The fits have equally many parameters, so there is nothing to test.")
    if len(edges) > 1 or (edges and edges[0].kind == "unidentified"):
        raise ValueError(
            f"No chi-square law holds for this test: {'; '.join(str(x.reason) for x in edges)}. "
            "Test one change at a time, or compare the fits by AIC with compare."
        )
    sides = (
        lr.Maximum(
            name, x.estimate.llf, x.parameter_count, x.estimate.converged, bool(x.estimate.boundary)
        )
        for name, x in zip(names, (small, large), strict=True)
    )
    return lr.ratio_test(next(sides), next(sides), edges[0] if edges else Nesting())
