"""Each row of docs/translation.md, against the other tool.

R's numbers are those of tests/reference/translation.R. A case gives dlreg's in R's order and terms.
"""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.discrete import truncated_model

import dlreg
from tests.reference.data import frame_for, reference

FROM_R = reference("translation")
LOGIT = {"links": {"p": "logit"}}
DESIGN = {"strata": "stratum", "psu": "psu"}


@functools.cache
def kidney():
    data = frame_for("regression/kidney.csv")
    return data.assign(t=1 + data.id % 3, w=1 + data.id % 2, truncation=data.id % 2 - 1)


def articles():
    return frame_for("regression/biochemists_survey.csv").assign(size=50)


def lives(family="DW", fit=None, **options):
    model = getattr(dlreg, family).from_formula(
        "y ~ age + sex", kidney(), status="status", **options
    )
    return model.fit(**fit or {})


def counts(family, part=None, link=None, fit=None, formula="art ~ kid5 + ment", **options):
    if part is not None:
        options |= {"zero": part, "formulas": {part: "~ ment"}}
    if link is not None:
        options["links"] = {part: link}
    model = getattr(dlreg, family).from_formula(formula, articles(), **options)
    return model.fit(**fit or {})


def fitted(result, signs=1, order=slice(None)):
    """Give the log-likelihood and the coefficients, with R's signs and then in R's order."""
    return np.r_[result.llf, (signs * result.params.to_numpy())[order]]


def first_decile():
    prediction = lives().get_prediction(kidney()[:3], which="latent-quantile", q=0.1)
    return np.r_[prediction.predicted, prediction.se]


def with_theta():
    numbers = fitted(counts("NB", "hurdle"), order=[0, 1, 2, 4, 5, 3])
    return np.r_[numbers[:-1], np.exp(-numbers[-1])]


def mean_and_probabilities():
    result, row = counts("Poisson", "inflate"), articles()[:1]
    return np.r_[result.predict(row), result.predict(row, which="prob").iloc[0, :3]]


def vuong():
    test = dlreg.vuong_test(counts("Poisson", "inflate"), counts("Poisson", "hurdle"))
    return test.statistic, test.pvalue / 2


def seizures():
    data = frame_for("regression/epil.csv")
    return data.assign(x=data.lbase * data.period, z=data.lage * data.v4, w=1 + data.subject % 3)


def mixed(family="Poisson", n_quad=1, **options):
    formula = "seizures ~ lbase + (1 | subject)"
    return getattr(dlreg, family).from_formula(formula, seizures(), **options).fit(n_quad=n_quad)


def with_sd(result, signs=1):
    return np.r_[result.llf, signs * result.params[:-1], result.variance_components().estimate]


def modes_and_errors():
    result = mixed()
    tables = result.random_effects, result.random_effects_se
    return [table["subject"]["Intercept"].iloc[:3] for table in tables]


def boundary_test():
    plain = dlreg.Poisson.from_formula("seizures ~ lbase", seizures()).fit()
    test = dlreg.lr_test(plain, mixed())
    return test.statistic, test.df


def panel(family="Poisson", absorb=("subject", "period"), options=None, **fit):
    formula, options = "seizures ~ x + z", {"absorb": list(absorb), **(options or {})}
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", UserWarning
        )  # A patient is dropped, and the panel is short.
        return getattr(dlreg, family).from_formula(formula, seizures(), **options).fit(**fit)


def panel_errors(cov_type, **keywords):
    return panel(cov_type=cov_type, cov_kwds=keywords).bse


def surveyed(subset=None, **design):
    fit = {"cov_type": "survey", "cov_kwds": design}
    return counts("Poisson", prob_weights="w", subset=subset, fit=fit)


def with_errors(result):
    return np.r_[result.params, result.bse]


AFT = [1, 1, 1, -1]


def penalised(**options):
    return dlreg.Poisson.from_formula("art ~ kid5 + phd + ment", articles(), **options)


CASES = {
    "glmnet.lasso": lambda: penalised().fit_regularized(0.1).params,
    "glmnet.mixed": lambda: penalised().fit_regularized(0.1, 0.3, standardize=False).params,
    "glmnet.rows": lambda: penalised(freq_weights="w", exposure="w").fit_regularized(0.1).params,
    "glmnet.factors": lambda: penalised().fit_regularized(0.15, penalty_weights={"kid5": 0}).params,
    "glmnet.path": lambda: penalised().regularization_path().alphas[:20],
    "glmnet.chosen": lambda: (
        penalised().regularization_path(alphas=0.5 ** np.arange(1, 9), cv="stratum").alpha_best
    ),
    "survreg.weibull": lambda: fitted(lives(), AFT),
    "survreg.errors": lambda: lives().bse,
    "survreg.exponential": lambda: fitted(lives("Geometric")),
    "survreg.rayleigh": lambda: fitted(lives("DR")),
    "survreg.scale": lambda: fitted(lives(fixed={"alpha": 1 / 0.8})),
    "survreg.strata": lambda: fitted(lives(formulas={"alpha": "~ 0 + C(sex)"}), [*AFT, -1]),
    "survreg.offset": lambda: fitted(lives(exposure="t"), AFT),
    "survreg.weights": lambda: fitted(lives(freq_weights="w"), AFT),
    "survreg.lp": lambda: lives().predict(which="linear")[:3],
    "survreg.lp_with_offset": lambda: (
        lives(exposure="t").predict(which="linear") + np.log(kidney().t)
    )[:3],
    "survreg.quantile": first_decile,
    "survreg.response": lambda: np.exp(lives().predict(which="linear"))[:3],
    "flexsurv.weibull": lambda: fitted(lives(), order=[3, 0, 1, 2]),
    "flexsurv.exp": lambda: fitted(lives("Geometric"), -1),
    "flexsurv.gamma": lambda: fitted(lives("DG"), [-1, -1, -1, 1], [3, 0, 1, 2]),
    "flexsurv.anc": lambda: fitted(lives(formulas={"alpha": "~ sex"}), order=[3, 0, 1, 2, 4]),
    "flexsurv.fixedpars": lambda: np.insert(fitted(lives(fixed={"alpha": 1.2})), 1, np.log(1.2)),
    "flexsurv.late_entry": lambda: lives(truncation="truncation").llf,
    "flexsurv.survival": lambda: np.ravel(
        lives().get_prediction(kidney()[:1], which="reliability", y_values=10).predicted
    ),
    "gamlss.NBI": lambda: fitted(counts("NB")),
    "gamlss.GEOM": lambda: fitted(counts("Geometric", **LOGIT)),
    "gamlss.sigma": lambda: fitted(counts("NB", formulas={"alpha": "~ kid5"})),
    "gamlss.ZINBI": lambda: fitted(counts("NB", "inflate", formula="art ~ 1")),
    "gamlss.ZANBI": lambda: fitted(counts("NB", "hurdle", formula="art ~ 1"), [1, 1, -1, -1]),
    "pscl.zeroinfl": lambda: fitted(counts("Poisson", "inflate")),
    "pscl.hurdle": lambda: fitted(counts("Poisson", "hurdle")),
    "pscl.negbin": with_theta,
    "pscl.geometric": lambda: fitted(counts("Geometric", "hurdle", **LOGIT)),
    "pscl.probit_zeroinfl": lambda: fitted(counts("Poisson", "inflate", "probit")),
    "pscl.probit_hurdle": lambda: fitted(counts("Poisson", "hurdle", "probit")),
    "pscl.predict": mean_and_probabilities,
    "pscl.vuong": vuong,
    "lme4.laplace": lambda: with_sd(mixed()),
    "lme4.nAGQ": lambda: with_sd(mixed(n_quad=15)),
    "lme4.ranef": modes_and_errors,
    "lme4.predict": lambda: mixed().predict(seizures()[:2]),
    "lme4.re.form": lambda: mixed().predict(seizures()[:2], random="zero"),
    "lme4.anova": boundary_test,
    "glmmTMB.nbinom2": lambda: with_sd(mixed("NB"), [1, 1, -1]),
    "glmmTMB.dispformula": lambda: with_sd(
        mixed("NB", formulas={"alpha": "~ lbase"}), [1, 1, -1, -1]
    ),
    "glmmTMB.ziformula": lambda: with_sd(mixed(zero="inflate")),
    "glmmTMB.truncated": lambda: with_sd(mixed(truncation=0, subset=seizures().seizures > 0)),
    "glmmTMB.hurdle": lambda: with_sd(
        mixed(zero="hurdle", formulas={"hurdle": "~ lbase"}), [1, 1, -1, -1]
    ),
    "fixest.fepois": lambda: fitted(panel()),
    "fixest.interaction": lambda: fitted(panel(absorb=["subject", "trt:period"])),
    "fixest.fenegbin": lambda: fitted(panel("NB"), order=[0, 1]),
    "fixest.iid": lambda: panel().bse,
    "fixest.hetero": lambda: panel(cov_type="HC1").bse,
    "fixest.cluster": lambda: panel_errors("cluster", groups="subject"),
    "fixest.twoway": lambda: panel_errors("cluster", groups=["subject", "period"]),
    "fixest.NW": lambda: panel_errors(
        "hac-panel", groups="subject", time="period", maxlags=1, use_correction=False
    ),
    "fixest.DK": lambda: panel_errors(
        "hac-groupsum", time="period", maxlags=1, use_correction=False
    ),
    "fixest.fixef": lambda: np.diff(panel().fixed_effects["period"]),
    "fixest.weights": lambda: panel(options={"prob_weights": "w"}).params,
    "survey.weights": lambda: with_errors(surveyed()),
    "survey.design": lambda: with_errors(surveyed(**DESIGN)),
    "survey.fpc": lambda: with_errors(surveyed(**DESIGN, fpc="size")),
    "survey.subset": lambda: with_errors(surveyed(articles().phd > 4.4, **DESIGN)),
    "survey.degrees": lambda: surveyed(**DESIGN).df_resid_inference + np.array([0, -2]),
    "survey.wald": lambda: surveyed(**DESIGN).f_test("kid5 = 0, ment = 0").fvalue,
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_r(name):
    found, expected = np.ravel(CASES[name]()), FROM_R[name]
    assert_allclose(found, expected, rtol=2e-3, atol=2e-4)
    assert found[0] == pytest.approx(expected[0], abs=2e-3)


def test_every_number_from_r_is_used():
    assert FROM_R.keys() == {*CASES, "survreg.robust"}


def test_survregs_robust_errors_are_not_the_sandwich():
    result = lives(fit={"cov_type": "HC0"})
    model, params, steps = result.model, result.params, 1e-5 * np.eye(4)
    scores = [(model.loglikeobs(params + h) - model.loglikeobs(params - h)) / 2e-5 for h in steps]
    influences = np.linalg.solve(model.hessian(params), scores)
    assert_allclose(result.bse, np.linalg.norm(influences, axis=1), rtol=1e-5)
    assert (result.bse.iloc[3], FROM_R["survreg.robust"][3]) == pytest.approx((0.086, 0.165), 3e-3)


def peer_and_ours(name):
    data = articles().eval("ment = ment / 10")  # statsmodels' optimiser needs the scaling.
    y, exog, z = data.art, sm.add_constant(data[["kid5", "ment"]]), sm.add_constant(data.ment)
    positive, cloglog = y > 0, {"links": {"hurdle": "cloglog"}}
    inflated = {"zero": "inflate", "exog_params": {"inflate": z}}
    return {
        "Poisson": lambda: (sm.Poisson(y, exog), dlreg.Poisson(y, exog)),
        "NegativeBinomial": lambda: (sm.NegativeBinomial(y, exog), dlreg.NB(y, exog)),
        "geometric": lambda: (
            sm.NegativeBinomial(y, exog, "geometric", exposure=data.w),
            dlreg.Geometric(y, exog, offset=np.log(data.w), **LOGIT),
        ),
        "ZeroInflatedPoisson": lambda: (
            sm.ZeroInflatedPoisson(y, exog, z),
            dlreg.Poisson(y, exog, **inflated),
        ),
        "ZeroInflatedNegativeBinomialP": lambda: (
            sm.ZeroInflatedNegativeBinomialP(y, exog, z),
            dlreg.NB(y, exog, **inflated),
        ),
        "TruncatedLFPoisson": lambda: (
            truncated_model.TruncatedLFPoisson(y, exog),
            dlreg.Poisson(y[positive], exog[positive], truncation=0),
        ),
        "TruncatedLFNegativeBinomialP": lambda: (
            truncated_model.TruncatedLFNegativeBinomialP(y, exog),
            dlreg.NB(y[positive], exog[positive], truncation=0),
        ),
        "HurdleCountModel": lambda: (
            truncated_model.HurdleCountModel(y, exog),
            dlreg.Poisson(y, exog, zero="hurdle", exog_params={"hurdle": exog}, **cloglog),
        ),
    }[name]()


@pytest.mark.parametrize(
    "name",
    [
        *("Poisson", "NegativeBinomial", "geometric", "HurdleCountModel"),
        *("ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"),
        *("TruncatedLFPoisson", "TruncatedLFNegativeBinomialP"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning:(statsmodels|scipy)")
def test_agrees_with_statsmodels(name):
    peer, model = peer_and_ours(name)
    ours, theirs = model.fit(), peer.fit(method="bfgs", maxiter=500, disp=False)
    params = ours.params.copy()
    if "alpha_Intercept" in params:
        params["alpha_Intercept"] = np.exp(params["alpha_Intercept"])
    zero_first = sorted(params.index, key=lambda label: not label.startswith(("infl", "hurd")))
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-5)
    assert_allclose(params[zero_first], theirs.params, rtol=1e-3)


def test_the_geometric_exposure_is_not_that_of_statsmodels():
    theirs = peer_and_ours("geometric")[0].fit(disp=False)
    assert abs(counts("Geometric", exposure="w", **LOGIT).llf - theirs.llf) > 1


def test_the_deliberate_differences():
    data, formula = articles(), "art ~ ment + I(ment**2)"
    peer = smf.poisson(formula, data, exposure=data.w)
    model = dlreg.Poisson.from_formula(formula, data, exposure=data.w)
    ours, theirs = model.fit(cov_type="HC1"), peer.fit(cov_type="HC1", disp=False)
    assert_allclose(ours.fittedvalues, np.exp(theirs.fittedvalues) * data.w)
    assert_allclose(ours.predict(which="linear") + np.log(data.w), theirs.predict(which="linear"))
    assert_allclose(ours.predict(data, exposure=1), theirs.predict(data))
    with pytest.raises(ValueError, match="exposure"):
        ours.predict(data)
    assert_allclose(np.log(model.exposure), peer.exposure)
    assert_allclose(ours.bse, theirs.bse * np.sqrt(915 / 912), rtol=1e-6)
    by_column = theirs.get_margeff(at="all").margeff
    by_variable = np.mean(by_column[:, 0] + 2 * data.ment * by_column[:, 1])
    assert_allclose(ours.get_margeff(atexog={"exposure": 1}).margeff, [by_variable])
    assert ours.get_margeff().margeff[0] > 3 * by_variable

    y, exog = data.art.to_numpy(), sm.add_constant(data.ment.to_numpy())
    ours, theirs = dlreg.NB(y, exog).fit(), sm.NegativeBinomial(y, exog).fit(disp=False)
    assert (type(ours.params), type(theirs.params)) == (pd.Series, np.ndarray)
    assert (type(ours.predict()), type(theirs.predict())) == (pd.Series, np.ndarray)
    assert (ours.df_resid, theirs.df_resid) == (912, 913)
    ours = dlreg.Poisson(y, exog, freq_weights=data.w).fit()
    theirs = sm.GLM(y, exog, sm.families.Poisson(), freq_weights=data.w).fit()
    assert (ours.nobs, theirs.nobs) == (data.w.sum(), 915)
