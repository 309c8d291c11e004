"""The likelihood-ratio test."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import unknown_name, warn
from dlreg._inference import validity
from dlreg._inference.comparison import design_effects
from dlreg._inference.comparison.nested import Nesting, nesting_of
from dlreg._inference.comparison.same_rows import Outcomes, matching_rows
from dlreg._inference.constraints import as_free, as_text
from dlreg._inference.fit import Fit
from dlreg._inference.resampling import draws as resampling
from dlreg._inference.resampling import replicates
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import refit

DEFAULT_NREP = 999
_METHODS = ("auto", "bootstrap")
# A statistic below the first is rounding. The search reaches a limit only to within the second.
_ZERO, _SHORTFALL = 1e-6, 0.02
_TOLERATED_FAILURES = 0.05


@dataclass(frozen=True, repr=False)
class LRTestResult:
    """A likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        How many more parameters the larger model has.
    pvalue : float
    method : {"chi2", "mixture", "bootstrap", "rao-scott"}
        Where the p-value comes from. The mixture has equal parts of the chi-square laws with
        df - 1 and df degrees of freedom.
    null, alternative : str
        The smaller model and the larger.
    nrep, n_failed, n_limit : int
        The bootstrap's replicates, those left out because a refit failed, and those kept in
        which a refit ended at a limit.
    notes : tuple of str
        What else a reader of the test should know.
    design_effects : tuple of float
        For the Rao-Scott test of a survey, the weights of the chi-square variables whose sum the
        statistic is under the null.
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    null: str
    alternative: str
    nrep: int = 0
    n_failed: int = 0
    n_limit: int = 0
    notes: tuple[str, ...] = ()
    design_effects: tuple[float, ...] = ()

    def __repr__(self) -> str:
        laws = {
            "chi2": "chi-square",
            "mixture": f"50:50 mixture of chi-square with {self.df - 1} and {self.df} df",
            "bootstrap": "parametric bootstrap",
            "rao-scott": "Rao-Scott",
        }
        lines = [
            "Likelihood-ratio test",
            f"  null:         {self.null}",
            f"  alternative:  {self.alternative}",
            f"  statistic {self.statistic:.4f} on {self.df} df, p-value {self.pvalue:.4g} "
            f"({laws.get(self.method, self.method)})",
        ]
        return "\n".join(lines + [textwrap.indent(textwrap.fill(n, 86), "  ") for n in self.notes])


class Candidate(NamedTuple):
    """One side of a test. Both sides have the same rows in one order, none of weight zero.

    `is_whole` is False if that leaves out rows which the other side dropped as separated.
    """

    name: str
    problem: Problem
    estimate: Estimate
    parameter_count: float
    is_whole: bool = True

    @classmethod
    def of(cls, fit: Fit, rows: Array, name: str) -> Candidate:
        problem, estimate = as_free(fit.problem, fit.estimate)
        is_whole = len(rows) == np.count_nonzero(fit.sample.counted)
        if not np.array_equal(rows, np.arange(len(problem.observations))):
            problem = problem.take(rows)
        return cls(name, problem, estimate, full_count(fit), is_whole)

    def refitted(self, name: str, problem: Problem, estimate: Estimate) -> Candidate:
        """Give the side of another model of the same rows and absorbed levels."""
        change = problem.parameter_count - self.problem.parameter_count
        return Candidate(name, problem, estimate, self.parameter_count + change)

    @property
    def maximum(self) -> Maximum:
        estimate = self.estimate
        at_limit = estimate.boundary is not None
        return Maximum(self.name, estimate.llf, self.parameter_count, estimate.converged, at_limit)


class Maximum(NamedTuple):
    """All that a test needs of one side unless it simulates. It holds no array."""

    name: str
    llf: float
    parameter_count: float
    converged: bool
    at_limit: bool


@dataclass(frozen=True)
class Simulation:
    """The options of a bootstrap."""

    nrep: int = DEFAULT_NREP
    rng: Any = None
    n_jobs: int | None = None
    progress: bool | None = None


def describe(fit: Fit) -> str:
    """Name a model by its family, formulas, fixed values and parts."""
    structure, formulas = fit.structure, fit.design.formulas
    parts, grouped = [], {term.parameter for term in fit.design.grouped_terms}
    for name, columns in fit.design.columns.items():
        if name == structure.main:
            formula = fit.sample.formula
            parts.append(formula or f"{len(columns)} column{'s' * (len(columns) != 1)}")
        elif structure.is_part(name) or columns != ["Intercept"] or name in grouped:
            parts.append(f"{name} {formulas[name] if formulas else '~ ' + ' + '.join(columns)}")
    if absorbed := [term.group for term in fit.design.grouped_terms if not term.is_random]:
        parts.append(f"absorbing {' and '.join(absorbed)}")
    if not formulas:
        parts += [term.key for term in fit.design.grouped_terms if term.is_random]
    parts += [f"{name} = {value:g}" for name, value in structure.fixed.items()]
    if fit.estimate.constraints is not None:
        parts.append(as_text(fit.estimate.constraints, fit.labels))
    return f"{fit.name}({', '.join(parts)})"


def full_count(fit: Fit) -> float:
    """Count a fit's parameters as its dummies would, with one for each separated level."""
    return fit.parameter_count + fit.design.dropped.levels


def paired(a: Fit, b: Fit) -> tuple[Candidate, Candidate]:
    """Put two fits on the same rows, the one with fewer parameters first."""
    if full_count(b) < full_count(a):
        a, b = b, a
    names = describe(a), describe(b)
    own, other = matching_rows(Outcomes.of_fit(a), Outcomes.of_fit(b), names)
    return Candidate.of(a, own, names[0]), Candidate.of(b, other, names[1])


def check_integration(fits: Sequence[Fit]) -> str | None:
    """Warn, and say why, if fits with random effects were not integrated equally well."""
    found = [fit.estimate.effects for fit in fits]
    # The default quadrature is accurate, however many nodes that takes.
    rules = {
        effects.n_quad if effects.is_rule_given or effects.n_quad == 1 else 0
        for effects in found
        if effects is not None and effects.n_quad
    }
    if len(rules) < 2:
        return None
    words = {0: "accurate quadrature", 1: "Laplace's approximation"}
    note = (
        f"The fits use {' and '.join(words.get(n, f'{n} nodes') for n in sorted(rules))}, so part "
        "of the difference in log-likelihood is that of the integration. Fit all of them with one "
        "n_quad. With several groupings that must be n_quad=1."
    )
    warn(note)
    return note


def lr_test(
    a: Fit,
    b: Fit,
    *,
    method: str = "auto",
    nrep: int = DEFAULT_NREP,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    check_nested: bool = True,
) -> LRTestResult:
    """Test the smaller of two fits against the larger."""
    if method not in _METHODS:
        raise ValueError(unknown_name("method", method, _METHODS))
    simulation = Simulation(replicates.whole_number(nrep, "nrep"), rng, n_jobs, progress)
    validity.require("lr test", a, b)
    small, large = paired(a, b)
    nesting = nesting_of(small.problem, large.problem, small.estimate)
    has_vuong = validity.allows("vuong", a) and validity.allows("vuong", b)
    advice = f"Compare them {'with vuong_test, or ' * has_vuong}by AIC with compare."
    if small.parameter_count == large.parameter_count:
        raise ValueError(_no_degrees_of_freedom(small, large, nesting, advice))
    if nesting.obstacle is not None and check_nested:
        raise ValueError(
            f"{small.name} is not nested in {large.name}: {nesting.obstacle}. {advice} If you know "
            "that they are nested, as a family of your own may be, pass check_nested=False."
        )
    validity.check("lr test", a, b)
    simulates = method == "bootstrap" or nesting.kind == "unidentified"
    result = ratio_test(small.maximum, large.maximum, nesting)
    if (note := check_integration([a, b])) is not None:
        result = replace(result, notes=(*result.notes, note))
    if simulates:
        validity.require("bootstrap test", a, b)
        return bootstrapped(result, small, large, simulation)
    if validity.is_survey(a) or validity.is_survey(b):
        design_effects.require_one_design([a, b])
        if nesting.response is None:
            raise ValueError(
                "The Rao-Scott test must know how the smaller model lies in the larger, which "
                "check_nested=False does not tell. Use the larger fit's wald_test()."
            )
        larger = a if large.estimate is a.estimate else b
        result = rao_scott(result, larger, nesting, constraints_of(small, large, nesting))
    if large.problem.absorbed and result.df * validity.SHORT_PANEL > max(a.nobs, b.nobs):
        note = (
            "So many effects are tested, on so few rows each, that the chi-square law is only a "
            "rough guide. Test the groups with a random effect."
        )
        result = replace(result, notes=(*result.notes, note))
    if small.estimate.boundary is not None:
        other = ", or use method='bootstrap'" if validity.allows("bootstrap test", a) else ""
        warn(
            f"The null model {small.name} is at a limit, so the p-value is only a rough guide. "
            f"Test the models that the limit leads to{other}."
        )
    return result


def _no_degrees_of_freedom(a: Candidate, b: Candidate, nesting: Nesting, advice: str) -> str:
    if nesting.obstacle is None and nesting_of(b.problem, a.problem, b.estimate).obstacle is None:
        return f"{a.name} and {b.name} are the same model, so there is nothing to test."
    return f"{a.name} and {b.name} are not nested: they have equally many parameters. {advice}"


def ratio_test(small: Maximum, large: Maximum, nesting: Nesting) -> LRTestResult:
    """Test by the asymptotic law. An unidentified null has none, and so no p-value."""
    statistic = float(_statistic(small.llf, large.llf))
    df = round(large.parameter_count - small.parameter_count)
    notes = _remarks(small, large, nesting, statistic)
    result = LRTestResult(statistic, df, np.nan, "none", small.name, large.name, notes=notes)
    if nesting.kind == "unidentified":
        return result
    is_edge = nesting.kind == "boundary"
    # With no degrees of freedom, the chi-square law is all at zero.
    tails = [stats.chi2.sf(statistic, d) if d else statistic == 0 for d in (df, df - is_edge)]
    pvalue = float(np.mean(tails)) if statistic >= 0 else np.nan
    return replace(result, pvalue=pvalue, method="mixture" if is_edge else "chi2")


def constraints_of(small: Candidate, large: Candidate, nesting: Nesting) -> Array:
    """Give the linear constraints that approximate a nested model near its estimate."""
    assert nesting.response is not None
    with np.errstate(all="ignore"):
        response = partial(nesting.response, small.estimate)
        return design_effects.constraints(small.problem, large.problem, response)


def rao_scott(test: LRTestResult, fit: Fit, nesting: Nesting, constraints: Array) -> LRTestResult:
    """Refer a test's statistic to its law under the design of the larger `fit`."""
    if not test.statistic >= 0:
        return test
    is_edge = nesting.kind == "boundary"
    if nesting.kind == "unidentified" or (is_edge and test.df > 1):
        note = "Under a sampling design, no law is known for this null. Test one change at a time."
        return replace(test, pvalue=np.nan, method="none", notes=(note,))
    if test.statistic == 0:
        return replace(test, pvalue=1.0, method="rao-scott")
    with np.errstate(all="ignore"):
        effects = design_effects.of_constraints(fit, constraints)
        pvalue = design_effects.rao_scott_pvalue(fit, test.statistic, effects) / (1 + is_edge)
    note = f"The mean design effect is {effects.mean():.3g}."
    if np.isnan(pvalue):
        note = "There is no p-value, because what is tested has no design-based standard error."
    notes, found = (*test.notes, note), tuple(effects.tolist())
    return replace(test, pvalue=pvalue, method="rao-scott", notes=notes, design_effects=found)


def _statistic(small_llf: Any, large_llf: Any) -> Array:
    gain = 2 * (large_llf - small_llf)
    return np.where((gain > -_SHORTFALL) & (gain < _ZERO), 0.0, gain)


def _remarks(small: Maximum, large: Maximum, nesting: Nesting, statistic: float) -> tuple[str, ...]:
    """List what qualifies a test, and warn of whatever makes it wrong."""
    faults = [
        f"{side.name} did not converge, so the statistic is not reliable. Refit it with fit()."
        for side in (small, large)
        if not side.converged
    ]
    if statistic < 0:
        cause = (
            "Its fit missed the maximum. Refit it, without start_params if it had any."
            if nesting.obstacle is None
            else "The models are not nested."
        )
        faults.append(
            f"{large.name} has a log-likelihood {-statistic / 2:.3g} below that of the smaller "
            f"{small.name}, so there is no p-value. {cause}"
        )
    for fault in faults:
        warn(fault, ConvergenceWarning)
    notes = []
    if nesting.reason is not None:
        opening = "Only the bootstrap is valid" if nesting.kind == "unidentified" else None
        notes.append(f"{opening or 'This is a boundary test'}: {nesting.reason}.")
    if small.at_limit:
        notes.append("The null model is at a limit, where chi-square laws are only a rough guide.")
    if large.at_limit and statistic > 0:
        notes.append("The alternative is at a limit, so the statistic uses its supremum.")
    return (*faults, *notes)


def bootstrapped(
    result: LRTestResult, small: Candidate, large: Candidate, simulation: Simulation
) -> LRTestResult:
    """Give a test the p-value of a parametric bootstrap from the smaller fit."""
    result = replace(result, method="bootstrap")
    if not result.statistic >= 0:
        return result
    if not (small.is_whole and large.is_whole):
        raise ValueError(
            "This test needs the bootstrap, which draws counts for all rows, but only one of the "
            "fits dropped some as separated. Give both the same absorb=, or write those factors as "
            "terms of the formula."
        )
    problem = resampling.expanded(small.problem)
    rows = problem.observations
    censoring = resampling.RightCensoring.of(rows) if rows.is_censored else None
    source = resampling.SimulatedCounts(problem, small.estimate, censoring)
    parts = replicates.run(
        partial(_replicate, source, large._replace(problem=resampling.expanded(large.problem))),
        simulation.nrep,
        rng=simulation.rng,
        n_jobs=simulation.n_jobs,
        progress=simulation.progress,
        description="LR bootstrap",
        chunk_size=resampling.chunk_size(problem, 25),
    )
    statistics, at_limit = map(np.concatenate, zip(*parts, strict=True))
    # A failed refit gives NaN, and one that missed its maximum a negative statistic.
    valid = statistics >= 0
    nrep, kept, n_limit = len(valid), int(valid.sum()), int((at_limit & valid).sum())
    as_large = np.count_nonzero(statistics >= max(result.statistic - _ZERO, 0.0))
    report = (
        f"Of {nrep} replicates, {nrep - kept} failed and are left out, and {n_limit} ended at a "
        "limit and are kept."
    )
    if nrep - kept > _TOLERATED_FAILURES * nrep:
        warn(f"{report} So many failures may bias the p-value.", ConvergenceWarning)
    return replace(
        result,
        pvalue=float((1 + as_large) / (1 + kept)) if kept else np.nan,
        nrep=nrep,
        n_failed=nrep - kept,
        n_limit=n_limit,
        notes=(*result.notes, report),
    )


def _replicate(
    source: resampling.SimulatedCounts, large: Candidate, generator: np.random.Generator, count: int
) -> tuple[Array, Array]:
    counts = source.draw(generator, count)
    null, alternative = (
        resampling.joined(
            [
                refit(problem, side.estimate, drawn)
                for problem, drawn in resampling.batches_of(side.problem, counts)
            ]
        )
        for side in (source, large)
    )
    return _statistic(null.llf, alternative.llf), null.at_limit | alternative.at_limit
