"""Which tools of inference hold for which fits, and why not.

A tool calls `check` before it starts. A new kind of fit adds a feature, and a rule for each tool
that it changes. tests/inference/test_validity.py crosses every feature with every tool,
and ``python -m tests.inference.validity_page`` rewrites the manual's table from these rules.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from dlreg._design import Design
from dlreg._exceptions import warn
from dlreg._inference.fit import Covariance, Fit, FittedData
from dlreg._inference.units import unit_count
from dlreg._likelihood.estimate import COX_REID, ELASTIC_NET, MAXIMUM_LIKELIHOOD, MOMENTS

# Each tool, as the subject of a sentence.
TOOLS = {
    "wald": "Wald inference",
    # The estimate of a function of the coefficients, which is of use even without its error.
    "delta method": "The delta method",
    "cross-validation": "Cross-validation",
    # The results' own aic, bic and llr_pvalue, which know nothing of a sampling design.
    "criteria": "An information criterion",
    "robust criteria": "A criterion from the scores, such as TIC,",
    "lr": "The chi-square law of a likelihood ratio",
    "ranking": "A comparison of likelihoods",
    "lr test": "A likelihood-ratio test",
    "submodel tests": "A table of tests against smaller models",
    "score test": "A score test",
    "vuong": "Vuong's test",
    "profile": "A profile likelihood",
    "correlation profile": "The profile of a correlation",
    "observed information": "cov_type='nonrobust'",
    "expected information": "cov_type='expected'",
    "outer product": "A covariance from the outer product of the scores",
    "sandwich": "A sandwich covariance",
    "serial sandwich": "A HAC covariance",
    "bootstrap": "The bootstrap",
    "cluster bootstrap": "The bootstrap",
    "parametric bootstrap": "The parametric bootstrap",
    "goodness": "A test of fit",
    "bootstrap test": "A bootstrap test",
    "simulation": "Simulating the fitted rows",
    "average": "An average over the fitted rows",
    "moment test": "test_chisquare_prob()",
    "influence": "get_influence()",
}

# With fewer rows than this for each absorbed effect, their number distorts the likelihood.
SHORT_PANEL = 20


class Case(NamedTuple):
    """What the rules read of a fit. A covariance is checked before the fit, on the data alone."""

    family: str
    design: Design
    data: FittedData | None
    estimator: str
    covariance: Covariance
    is_constrained: bool = False
    has_causes: bool = False

    @property
    def is_survey(self) -> bool:
        return self.design.has_sampling_weights or self.covariance.kind == "survey"

    @classmethod
    def of(cls, subject: Fit | FittedData) -> Case:
        if isinstance(subject, FittedData):
            estimator = COX_REID if subject.problem.is_adjusted else MAXIMUM_LIKELIHOOD
            return cls("", subject.sample.design, subject, estimator, Covariance())
        how = subject.estimate.estimator, subject.covariance, subject.constraint_count > 0
        return cls(subject.name, subject.design, subject.data, *how, has_causes=subject.has_causes)


def _has_one_unit(case: Case) -> bool:
    problem = None if case.data is None else case.data.problem
    return problem is not None and problem.has_random_effects and unit_count(problem) < 2


def _is_short_panel(case: Case) -> bool:
    problem = None if case.data is None else case.data.problem
    if problem is None or problem.absorbed is None:
        return False
    structure = problem.structure
    has_shapes = any(n != structure.main and not structure.is_part(n) for n in structure.links)
    return has_shapes and problem.observations.subject_count < SHORT_PANEL * problem.absorbed.rank


FEATURES: dict[str, Callable[[Case], bool]] = {
    "moments": lambda case: case.estimator == MOMENTS,
    "penalty": lambda case: case.estimator == ELASTIC_NET,
    "bias correction": lambda case: case.estimator == COX_REID,
    "constraints": lambda case: case.is_constrained,
    "survey and constraints": lambda case: case.is_survey and case.is_constrained,
    "sampling weights": lambda case: case.design.has_sampling_weights,
    "random effects": lambda case: any(term.is_random for term in case.design.grouped_terms),
    "crossed effects": _has_one_unit,
    "absorbed effects": lambda case: any(not term.is_random for term in case.design.grouped_terms),
    "biased shapes": lambda case: _is_short_panel(case) and case.estimator != COX_REID,
    "smooths": lambda case: bool(case.design.smooths),
    "episodes": lambda case: (
        case.data is not None and case.data.problem.observations.subjects is not None
    ),
    "changing covariates": lambda case: (
        case.data is not None and case.data.problem.changes_within_subjects
    ),
    "competing risks": lambda case: case.has_causes,
    "survey and competing risks": lambda case: case.is_survey and case.has_causes,
    "robust": lambda case: case.estimator != MOMENTS and case.covariance.is_robust,
    "robust, without a survey": lambda case: FEATURES["robust"](case) and not case.is_survey,
    "survey and grouped terms": lambda case: case.is_survey and bool(case.design.grouped_terms),
    "dependent rows": lambda case: (
        case.covariance.kind in ("cluster", "HAC", "hac-panel", "hac-groupsum")
    ),
    "survey design": lambda case: case.covariance.kind == "survey",
}


class Rule(NamedTuple):
    """What a feature does to some tools. The text may use {tool}, {family} and {cov_type}."""

    feature: str
    tools: tuple[str, ...]
    refuses: bool
    text: str


REFUSES, WARNS = True, False
_CRITERIA = ("criteria", "robust criteria")
_LR_TESTS = ("lr test", "submodel tests")
_BOOTSTRAPS = ("bootstrap", "cluster bootstrap", "parametric bootstrap", "bootstrap test")
# These only describe the fitted law, however it was estimated. So does gof() without a bootstrap.
_DESCRIPTIVE = ("goodness", "simulation", "average")
RULES = (
    Rule(
        "moments",
        tuple(tool for tool in TOOLS if tool not in (*_DESCRIPTIVE, "wald", "delta method")),
        REFUSES,
        "{tool} needs the maximum of the likelihood, but this {family} fit is by the method of "
        "moments. Use fit() in place of fit_moments().",
    ),
    Rule(
        "penalty",
        tuple(t for t in TOOLS if t not in (*_DESCRIPTIVE, "delta method", "cross-validation")),
        REFUSES,
        "{tool} does not hold after fit_regularized, because the penalty shrinks the coefficients "
        "and the same rows chose which of them to keep. Judge this fit by evaluate() on other "
        "rows, or by cross_validate. For tests and intervals, fit() the selected terms to rows "
        "that took no part in choosing them.",
    ),
    Rule(
        "penalty",
        ("delta method",),
        WARNS,
        "Errors and intervals are NaN, because the delta method does not hold after "
        "fit_regularized: the penalty shrinks the coefficients, and the same rows chose them.",
    ),
    Rule(
        "bias correction",
        (*_CRITERIA, "lr", "ranking", *_LR_TESTS, "score test", "vuong", "profile", "moment test"),
        REFUSES,
        "{tool} needs the maximum of the likelihood, which bias_correction=True moves the shapes "
        "away from. Use this fit's wald_test() and conf_int(), or fit without the correction.",
    ),
    Rule(
        "constraints",
        ("lr", "submodel tests", "profile", *_BOOTSTRAPS, "goodness", "cross-validation"),
        REFUSES,
        "{tool} is not available after fit_constrained, because refits would not keep the "
        "constraints. Write them into the formula: I(x1 + x2) for equal coefficients, and offset= "
        "for a known one.",
    ),
    Rule(
        "competing risks",
        (
            *("lr", "submodel tests", "score test", "vuong", "profile", *_BOOTSTRAPS),
            *("expected information", "outer product", "goodness", "moment test", "influence"),
            *("simulation", "cross-validation", "robust criteria"),
        ),
        REFUSES,
        "This is not available for competing risks. They have Wald tests and intervals, from the "
        "observed information or any sandwich, dlreg.lr_test and dlreg.compare, and "
        "dlreg.plots.incidence to check the fit.",
    ),
    Rule(
        "survey and competing risks",
        ("lr test",),
        REFUSES,
        "{tool} is not available for competing risks in a survey. Use wald_test().",
    ),
    Rule(
        "survey and constraints",
        ("lr test",),
        REFUSES,
        "{tool} is not available for a constrained fit to a survey. Use its score_test(), or the "
        "wald_test() of the fit without constraints.",
    ),
    Rule(
        "sampling weights",
        (*_CRITERIA, "lr", "vuong", "profile"),
        REFUSES,
        "{tool} is not valid under prob_weights, because the weighted sum is not the likelihood of "
        "the sample. Use what allows for the design: conf_int(), wald_test(), the Rao-Scott test "
        "of lr_test, or the design-based AIC of compare.",
    ),
    Rule(
        "survey and grouped terms",
        ("ranking", *_LR_TESTS),
        REFUSES,
        "{tool} needs the design effect of every parameter of a survey fit, and those of group "
        "effects are not computed. Use wald_test() or wald_test_terms().",
    ),
    Rule(
        "sampling weights",
        ("observed information", "expected information", "outer product"),
        REFUSES,
        "{tool} is not valid under prob_weights, because the information is not the variance of "
        "the weighted score. Use a sandwich: the default, or cov_type='survey' for strata and "
        "clusters. If each weight counts identical rows, pass it as freq_weights.",
    ),
    Rule(
        "sampling weights",
        ("parametric bootstrap", "goodness", "bootstrap test", "moment test"),
        REFUSES,
        "{tool} is not valid under prob_weights, because counts drawn from the model would ignore "
        "how the rows were sampled. Use bootstrap(kind='rows') for errors. To check the fit, add "
        "terms or shapes, and test them with wald_test().",
    ),
    Rule(
        "random effects",
        ("vuong",),
        REFUSES,
        "{tool} compares independent rows, and under random effects a row has no likelihood of its "
        "own. Rank the fits by AIC with compare.",
    ),
    Rule(
        "random effects",
        ("influence", "moment test"),
        REFUSES,
        "{tool} needs each row's own score, and under random effects only a whole group has one. "
        "Check the fit with gof() and resid_quantile(), and the groups with random_effects.",
    ),
    Rule(
        "absorbed effects",
        ("influence", "moment test"),
        REFUSES,
        "{tool} needs the scores of the absorbed effects, which are not kept. Put the factor in "
        "the formula, or check the fit with gof() and resid_quantile().",
    ),
    Rule(
        "absorbed effects",
        ("robust criteria",),
        REFUSES,
        "{tool} charges each parameter by the variance of its score, and the scores of absorbed "
        "effects are not kept. Put the factor in the formula, or compare fits by AIC or BIC.",
    ),
    Rule(
        "random effects",
        ("correlation profile",),
        REFUSES,
        "{tool} is not available. Use the interval of variance_components(), or lr_test against "
        "the fit with || in place of |.",
    ),
    Rule(
        "random effects",
        ("expected information",),
        REFUSES,
        "{tool} is not available with random effects, because it would sum over all the counts of "
        "a group jointly. Use the default, the observed information.",
    ),
    Rule(
        "random effects",
        ("serial sandwich",),
        REFUSES,
        "{tool} needs each row's score, and under random effects only a whole group has one. Use "
        "cov_type='cluster' by the group, which allows any correlation within it.",
    ),
    Rule(
        "crossed effects",
        ("outer product", "sandwich", "robust criteria", "bootstrap", "cluster bootstrap"),
        REFUSES,
        "{tool} needs independent groups of rows, and these crossed random effects tie all "
        "the rows together. Use the default covariance, or bootstrap(kind='parametric').",
    ),
    Rule(
        "absorbed effects",
        ("expected information", "outer product"),
        REFUSES,
        "{tool} is not available with absorbed effects. Use the default covariance, or "
        "cov_type='cluster'.",
    ),
    Rule(
        "episodes",
        (
            "parametric bootstrap",
            "goodness",
            "bootstrap test",
            "simulation",
            "moment test",
            "expected information",
        ),
        REFUSES,
        "{tool} needs each subject's covariates for as long as it might have lived, and its "
        "episodes end where it failed or was censored. For errors, use bootstrap(), which "
        "resamples subjects. To check the fit, use dlreg.plots.diagnostics(). To draw "
        "lives along paths that you know, pass them to simulate() as exog, with subject=.",
    ),
    Rule(
        "episodes",
        ("serial sandwich",),
        REFUSES,
        "{tool} is for rows that form a time series, and these are episodes of subjects. Use "
        "cov_type='HC0', which allows any dependence within a subject, or 'cluster'.",
    ),
    Rule(
        "episodes",
        ("influence",),
        WARNS,
        "{tool} deletes one episode at a time. For a whole subject, sum its episodes' d_params.",
    ),
    Rule(
        "changing covariates",
        ("average",),
        WARNS,
        "{tool} counts each subject once, with the covariates of its first episode as if they "
        "never changed. For covariates that do, pass their paths to get_prediction() as exog, "
        "with subject=.",
    ),
    Rule(
        "biased shapes",
        ("parametric bootstrap",),
        WARNS,
        "With so few rows to an absorbed effect the shapes are biased, and counts drawn from the "
        "fit repeat that bias, so the intervals miss. Fit with bias_correction=True.",
    ),
    Rule(
        "biased shapes",
        (*_LR_TESTS, "score test", "vuong", "profile"),
        WARNS,
        "{tool} overstates the evidence here: with so few rows to an absorbed effect, the shapes "
        "are biased toward too little spread. Use the Wald tests and intervals of a fit with "
        "bias_correction=True.",
    ),
    Rule(
        "smooths",
        ("lr", *_LR_TESTS, "score test", "profile"),
        REFUSES,
        "{tool} needs the maximum of the likelihood, which the penalty of a smooth moves the "
        "coefficients away from. Use wald_test_terms(), conf_int(), the bootstrap or AIC, or write "
        "a spline without a penalty, as in cr(x, df=4, constraints='center').",
    ),
    Rule(
        "smooths",
        ("outer product", "moment test", "robust criteria"),
        REFUSES,
        "{tool} knows nothing of the penalty of a smooth. For errors use the default covariance "
        "or 'HC0', to check the fit gof(), and to compare fits AIC.",
    ),
    Rule(
        "robust, without a survey",
        (*_LR_TESTS, "vuong"),
        WARNS,
        "{tool} ignores the robust covariance ({cov_type}), and holds only if the model is right "
        "and the rows are independent. wald_test does use it.",
    ),
    Rule(
        "robust",
        ("profile",),
        WARNS,
        "{tool} ignores cov_type={cov_type!r}: it holds only if the model is right and the rows "
        "are independent. Use conf_int() or a bootstrap.",
    ),
    Rule(
        "dependent rows",
        ("bootstrap", "parametric bootstrap"),
        WARNS,
        "This bootstrap treats the rows as independent, though the fit has cov_type={cov_type!r}. "
        "Pass groups= to resample clusters, or blocks of time.",
    ),
    Rule(
        "survey design",
        (*_BOOTSTRAPS, "vuong", "moment test"),
        WARNS,
        "{tool} ignores the survey design: its strata, its fpc, and its psu, unless that is passed "
        "as groups. The fit's own Wald inference allows for all three.",
    ),
    Rule(
        "dependent rows",
        ("cross-validation",),
        WARNS,
        "These folds treat the rows as independent, though the fit has cov_type={cov_type!r}. That "
        "flatters a flexible model. Pass cv_groups= to hold out whole clusters, or blocks of time.",
    ),
    Rule(
        "survey design",
        ("cross-validation",),
        WARNS,
        "These folds ignore the survey design. Pass its psu as cv_groups=, to hold them out whole.",
    ),
    Rule(
        "dependent rows",
        ("bootstrap test", "moment test"),
        WARNS,
        "The p-values assume independent rows, and ignore the {cov_type} covariance. If rows are "
        "dependent, they are too small.",
    ),
)


def refusal(feature: str) -> str:
    """Give the text of a feature whose one rule is worded alike for every tool."""
    (rule,) = (rule for rule in RULES if rule.feature == feature)
    return rule.text


def _applying(tool: str, subjects: tuple[Fit | FittedData, ...], refuses: bool) -> list[str]:
    """Word each rule that applies, once, for the first fit that has its feature."""
    cases = [Case.of(subject) for subject in subjects]
    return [
        rule.text.format(tool=TOOLS[tool], family=case.family, cov_type=case.covariance.kind)
        for rule in RULES
        if tool in rule.tools and rule.refuses == refuses
        for case in [case for case in cases if FEATURES[rule.feature](case)][:1]
    ]


def is_survey(fit: Fit) -> bool:
    """Tell whether a fit's rows come from a sampling design, by its weights or its covariance."""
    return Case.of(fit).is_survey


def allows(tool: str, subject: Fit | FittedData) -> bool:
    """Tell whether a tool may be used at all."""
    return not _applying(tool, (subject,), REFUSES)


def require(tool: str, *subjects: Fit | FittedData) -> None:
    """Raise ValueError, with the reason, if a tool does not hold for one of these fits."""
    for text in _applying(tool, subjects, REFUSES):
        raise ValueError(text)


def check(tool: str, *subjects: Fit | FittedData) -> None:
    """Do as `require`, and warn of whatever the tool ignores."""
    require(tool, *subjects)
    for text in _applying(tool, subjects, WARNS):
        warn(text)
