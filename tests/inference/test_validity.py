"""Every kind of fit against every tool: each gives finite numbers, or the table's refusal."""

import functools

import numpy as np
import pandas as pd
import pytest

import dlreg
from dlreg._inference import validity
from tests.inference import validity_page

rng = np.random.default_rng(1)
DATA = pd.DataFrame({"g": np.arange(192) // 8, "t": np.arange(192) % 8, "x": rng.normal(size=192)})
DATA["w"], DATA["stratum"] = rng.uniform(1, 4, 192), DATA.g % 2
effects = rng.normal(size=(24, 2))[DATA.g]
predictor = 1.5 + 0.5 * effects[:, 0] + (0.3 + 0.4 * effects[:, 1]) * DATA.x + 0.5 * np.sin(DATA.t)
DATA["y"] = np.floor(np.exp(predictor) * rng.weibull(1.6, 192))
DATA["fails"] = (DATA.y < 12).astype(int)
DATA["mode"] = rng.choice(["wear", "shock"], 192)

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
SURVEY = {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "psu": "g"}}
SPLIT = dlreg.split_episodes(DATA, "y", [3])
EPISODES = {"status": "status", "truncation": "truncation", "subject": "subject"}
# The right side of the formula, the model's options, and those of fit().
FITS = {
    "plain": ("x", {}, {}),
    "moments": ("1", {}, None),
    "clusters": ("x", {}, CLUSTERS),
    "weights": ("x", {"prob_weights": "w"}, {}),
    "survey": ("x", {"prob_weights": "w"}, SURVEY),
    "random": ("x + (1 | g)", {}, {}),
    "slopes": ("x + (1 + x | g)", {}, {"n_quad": 1}),
    "crossed": ("x + (1 | g) + (1 | t)", {}, {}),
    "absorbed": ("x", {"absorb": ["g", "t"]}, {}),
    "absorbed survey": ("x", {"absorb": "g", "prob_weights": "w"}, SURVEY),
    "smooth": ("x + s(t, k=5)", {}, {}),
    "corrected": ("x", {"absorb": "g"}, {"bias_correction": True}),
    "hurdle": ("x", {"zero": "hurdle"}, {}),
    "cure": ("x", {"cure": True, "status": "fails"}, {}),
    "lasso": ("x", {}, {"alpha": 0.05}),
    "episodes": ("x + episode", EPISODES, {}),
    "absorbed episodes": ("x", {**EPISODES, "absorb": "episode"}, {}),
    "constrained": ("x + t", {}, {"constraints": "x = 9 * t"}),
    "constrained survey": ("x + t", {"prob_weights": "w"}, {"constraints": "x = 9 * t"}),
    "competing": ("x", {"cause": "mode"}, {}),
    "competing survey": ("x", {"cause": "mode", "prob_weights": "w"}, SURVEY),
}


def data_of(name):
    return SPLIT if "subject" in FITS[name][1] else DATA


@functools.cache
def fitted(name, family=dlreg.DW):
    terms, options, how = FITS[name]
    if "cause" in options:
        family, options = dlreg.CompetingRisks, {**options, "family": family}
    model = family.from_formula(f"y ~ {terms}", data_of(name), **options)
    return model.fit_moments() if how is None else fit_model(model, **how)


def record(name):
    return fitted(name)._risks if "cause" in FITS[name][1] else fitted(name)._fit


def fit_model(model, **how):
    if "alpha" in how:
        return model.fit_regularized(**how)
    return model.fit_constrained(**how) if "constraints" in how else model.fit(**how)


def covariance(kind, **options):
    def bse(name):
        how = {**FITS[name][2], "cov_type": kind, "cov_kwds": options}
        start = {} if "cause" in FITS[name][1] else {"start_params": fitted(name).params}
        return fit_model(fitted(name).model, **start, **how).bse

    return bse


def families(name):
    terms, options, how = FITS[name]
    how = {key: value for key, value in how.items() if key != "constraints"}
    return dlreg.fit_families(
        f"y ~ {terms}", data_of(name), ["DW", "Geometric"], **options, **how
    ).aic


def smaller(name):
    return fitted(name, dlreg.Geometric)


def score_test(name):
    how = FITS[name][2] or {}
    extra = None if "constraints" in how else data_of(name).x ** 2
    return fitted(name).score_test(extra, cov_kwds=how.get("cov_kwds")).pvalue


def lr_bootstrap(name):
    return dlreg.lr_test(fitted(name), smaller(name), method="bootstrap", nrep=2, rng=0).pvalue


# Each call, and the tools of the table that it needs. Calls of fit() are not for these.
OTHER_ESTIMATORS = ("moments", "lasso")
REFITS = {
    "nonrobust": (covariance("nonrobust"), ["observed information"]),
    "expected": (covariance("expected"), ["expected information"]),
    "HC0": (covariance("HC0"), ["sandwich"]),
    "HC1": (covariance("HC1"), ["sandwich"]),
    "cluster": (covariance("cluster", groups="g"), ["sandwich"]),
    "survey": (covariance("survey", psu="g"), ["sandwich"]),
    "HAC": (covariance("HAC", maxlags=2), ["serial sandwich"]),
    "hac-panel": (covariance("hac-panel", groups="g", maxlags=2), ["serial sandwich"]),
    "hac-groupsum": (covariance("hac-groupsum", time="t", maxlags=2), ["serial sandwich"]),
    "fit_families": (families, ["ranking"]),
}
CALLS = {
    **REFITS,
    "wald": (lambda n: fitted(n).wald_test_terms().table.pvalue, ["wald"]),
    "prediction": (
        lambda n: fitted(n).get_prediction(data_of(n)[:2], "sf", y_values=4).se,
        ["wald"],
    ),
    "evaluate": (lambda n: fitted(n).evaluate(data_of(n)[::24]).log_score, []),
    "cross_validate": (
        lambda n: dlreg.cross_validate(fitted(n), data_of(n).w > 2.5).log_score,
        ["cross-validation"],
    ),
    "residuals": (lambda n: fitted(n).resid_quantile(0), []),
    # The cured draw inf.
    "simulate": (lambda n: fitted(n).simulate(rng=0).clip(upper=1e9), ["simulation"]),
    "average": (
        lambda n: fitted(n).get_prediction(which="cdf", y_values=0, average=True).predicted,
        ["wald", "average"],
    ),
    "covjac": (lambda n: fitted(n).covjac, ["outer product"]),
    "covjhj": (lambda n: fitted(n).covjhj, ["sandwich"]),
    "compare": (lambda n: dlreg.compare(fitted(n), smaller(n)).aic, ["ranking"]),
    "anova": (lambda n: dlreg.anova(fitted(n), smaller(n)).pvalue[1:], ["ranking", "lr test"]),
    "lr_test": (lambda n: dlreg.lr_test(fitted(n), smaller(n)).pvalue, ["lr test"]),
    "lr bootstrap": (lr_bootstrap, ["lr test", "bootstrap test"]),
    "drop1": (lambda n: fitted(n).drop1().pvalue, ["submodel tests"]),
    "submodels": (lambda n: fitted(n).test_submodels().pvalue, ["submodel tests"]),
    "score": (score_test, ["score test"]),
    "tic": (lambda n: fitted(n).info_criteria("tic"), ["robust criteria"]),
    "ratios": (lambda n: fitted(n).ratios().iloc[:, : 1 if n == "lasso" else 3], ["delta method"]),
    "influence": (lambda n: fitted(n).get_influence().cooks_distance, ["influence"]),
    "moment test": (
        lambda n: fitted(n).get_diagnostic().test_chisquare_prob([0, 2, 5, 9]).pvalue,
        ["moment test"],
    ),
    "vuong": (lambda n: dlreg.vuong_test(fitted(n), fitted(n, dlreg.Poisson)).pvalue, ["vuong"]),
    "profile": (lambda n: fitted(n).conf_int_profile(0), ["profile"]),
    "bootstrap": (lambda n: fitted(n).bootstrap(2, rng=0).bse[:2], ["bootstrap"]),
    "of clusters": (
        lambda n: fitted(n).bootstrap(2, groups="g", rng=0).bse[:2],
        ["cluster bootstrap"],
    ),
    "parametric": (
        lambda n: fitted(n).bootstrap(2, kind="parametric", rng=0).bse[:2],
        ["parametric bootstrap"],
    ),
    "gof": (lambda n: fitted(n).gof(nrep=2, rng=0).ks_pvalue, ["goodness", "bootstrap test"]),
    "dispersion": (
        lambda n: fitted(n).get_diagnostic().test_dispersion(2, rng=0).pvalue,
        ["goodness", "bootstrap test"],
    ),
    "zeros": (
        lambda n: fitted(n).get_diagnostic().test_zeros(2, rng=0).pvalue,
        ["goodness", "bootstrap test"],
    ),
}
# The calls that competing risks do not have.
OF_ONE_FAMILY = ("fit_families", "evaluate", "cross_validate", "residuals", "covjhj")
NEED_EXACT_COUNTS = ("expected", "moment test", "dispersion", "zeros")
# What is NaN where the table refuses it.
MEMBERS = {"aic": "criteria", "bic": "criteria", "llr_pvalue": "lr"}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def applies(name, call):
    if "cause" in FITS[name][1]:
        return call not in OF_ONE_FAMILY
    return name not in OTHER_ESTIMATORS or call not in REFITS


@pytest.mark.parametrize(("name", "call"), [(n, c) for n in FITS for c in CALLS if applies(n, c)])
def test_a_tool_gives_numbers_or_the_tables_refusal(name, call):
    compute, tools = CALLS[call]
    fit = record(name)
    refused = [tool for tool in tools if not validity.allows(tool, fit)]
    if name == "cure" and call in NEED_EXACT_COUNTS:
        with pytest.raises(ValueError, match="censored"):
            compute(name)
        return
    if not refused:
        values = np.asarray(compute(name), dtype=float)
        assert values.size and np.isfinite(values).all()
        return
    with pytest.raises(ValueError) as expected:
        validity.require(refused[0], fit)
    with pytest.raises(ValueError) as raised:
        compute(name)
    assert str(expected.value) in str(raised.value)


@pytest.mark.parametrize("name", FITS)
def test_a_member_is_nan_where_the_table_refuses_it(name):
    for member, tool in MEMBERS.items():
        value = getattr(fitted(name), member, np.nan)
        assert np.isfinite(value) == validity.allows(tool, record(name)), member


def test_a_correlation_has_no_profile():
    with pytest.raises(ValueError, match="profile of a correlation"):
        fitted("slopes").conf_int_profile(-1)


def test_every_feature_and_tool_is_crossed():
    cases = [validity.Case.of(record(name)) for name in FITS]
    assert [name for name, has in validity.FEATURES.items() if not any(map(has, cases))] == []
    tools = {tool for _, needed in CALLS.values() for tool in needed} | set(MEMBERS.values())
    assert tools | {"correlation profile"} == set(validity.TOOLS)
    for rule in validity.RULES:
        assert rule.feature in validity.FEATURES and set(rule.tools) <= set(validity.TOOLS)


def test_the_manual_has_the_table_of_the_code():
    assert validity.FEATURES.keys() <= validity_page.FEATURE_NAMES.keys()
    assert validity.TOOLS.keys() == validity_page.TOOL_NAMES.keys()
    page = validity_page.PAGE.read_text(encoding="utf-8")
    assert page == validity_page.with_table(page), "Run python -m tests.inference.validity_page"
