"""Links, fixed values, optimisers, starts and the refusals of a model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dlreg
from dlreg._models.optimizers import METHODS
from tests.data import plants
from tests.reference.data import frame_for

LINKS = ["scale", "logit", "loglog", "probit", "cloglog", "log", "neglog", "identity"]
FIRES = dlreg.datasets.load("montesinho_fires")


def base_model(**options):
    return dlreg.DW.from_formula("y ~ x + plant", plants.table(), **options)


def test_the_base_fit_feels_like_statsmodels():
    result = base_model().fit()
    assert isinstance(result.model, GenericLikelihoodModel)
    assert list(result.params.index) == plants.LABELS == result.model.exog_names
    np.testing.assert_allclose(result.params, plants.PARAMS, atol=1e-5)
    np.testing.assert_allclose(result.bse, plants.BSE, atol=1e-5)
    assert (result.nobs, result.df_model, result.df_resid) == (12, 2, 8)
    assert result.aicc == pytest.approx(-2 * plants.LLF + 8 + 40 / 7, abs=1e-4)
    assert result.bic == pytest.approx(-2 * plants.LLF + 4 * np.log(12), abs=1e-4)
    assert result.llnull == pytest.approx(dlreg.DW(plants.table().y).fit().llf)


def test_criteria_count_every_coefficient_without_a_constant():
    result = dlreg.DW.from_formula("y ~ 0 + x + t", plants.table()).fit()
    assert result.aic == pytest.approx(-2 * result.llf + 6) and np.isnan(result.llr_pvalue)


@pytest.mark.parametrize("name", ["Poisson", "NB"])
def test_count_models_agree_with_statsmodels(name):
    frame, formula = frame_for("regression/quine.csv"), "days ~ eth + sex + age"
    peer = sm.Poisson if name == "Poisson" else sm.NegativeBinomial
    theirs = peer.from_formula(formula, frame).fit(disp=False)
    theirs = theirs.model.fit(theirs.params, method="newton", disp=False)
    ours = getattr(dlreg, name).from_formula(formula, frame).fit()
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-8)
    np.testing.assert_allclose(ours.params[:6], theirs.params[:6], atol=1e-7)
    np.testing.assert_allclose(ours.bse[:6], theirs.bse[:6], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_optimiser_reaches_the_maximum(method):
    result = dlreg.EDW.from_formula("fires ~ month", FIRES).fit(method=method)
    assert result.converged and result.llf == pytest.approx(-147.22967, abs=1e-5)


def test_start_params_are_read_by_label_and_zero_iterations_stay_there():
    start = pd.Series([0.1, 0.2, 0.3, 0.4], plants.LABELS)
    with pytest.warns(ConvergenceWarning):
        result = base_model().fit(start[::-1], maxiter=0)
    assert not result.converged and result.boundary is None
    np.testing.assert_allclose(result.params, start)
    assert base_model().fit(start).llf == pytest.approx(plants.LLF, abs=1e-5)


def test_a_start_leads_only_to_its_own_peak():
    model = dlreg.DAPTWE(frame_for("hard/daptw_multimodal.csv").y)
    best = model.fit()
    ends = {round(model.fit([best.params.iloc[0], 0, c]).llf, 3) for c in (-3.0, 0.0, 3.0)}
    assert min(ends) < best.llf - 0.01


@pytest.mark.parametrize(
    "link",
    [*LINKS, sm.families.links.Probit(), sm.families.links.Cauchy()],
    ids=lambda link: link if isinstance(link, str) else type(link).__name__,
)
def test_a_saturated_model_is_the_same_under_every_link(link):
    frame = frame_for("regression/quine.csv")
    expected = dlreg.DW.from_formula("days ~ eth", frame).fit()
    result = dlreg.DW.from_formula("days ~ eth", frame, links={"p": link}).fit()
    assert result.llf == pytest.approx(expected.llf, abs=1e-8)
    at = {"eth": "N"}
    ours, theirs = (r.natural_params(at).loc[["p", "alpha"]] for r in (result, expected))
    np.testing.assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-5)


def test_a_fixed_parameter_gives_the_submodel():
    result = dlreg.EDW.from_formula("y ~ x + plant", plants.table(), fixed={"gamma": 1}).fit()
    assert list(result.params.index) == plants.LABELS
    np.testing.assert_allclose(result.bse, plants.BSE, atol=1e-5)


def test_arrays_give_the_formulas_fit():
    by_formula = base_model(formulas={"alpha": "~ t"}).fit()
    shape = sm.add_constant(plants.table().t)
    by_arrays = dlreg.DW(plants.table().y, by_formula.model.exog, exog_params={"alpha": shape})
    np.testing.assert_allclose(by_arrays.fit().params, by_formula.params, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"links": {"p": "logist"}}, "logit"),
        ({"links": {"alpha": "scale"}}, "neglog"),
        ({"links": {"q": "logit"}}, "alpha"),
        ({"fixed": {"alpha": -1}}, "alpha"),
        ({"fixed": {"alpha": 1}, "formulas": {"alpha": "~ x"}}, "is fixed"),
        ({"fixed": {"p": 0.5}}, "takes no covariates"),
        ({"formulas": {"p": "~ x"}}, "main parameter"),
        ({"formulas": {"inflate": "~ x"}}, "needs zero='inflate'"),
        ({"zero": "inflated"}, "hurdle"),
        ({"weigths": "w"}, "freq_weights"),
        ({"subset": np.arange(12) < 3}, "4 parameters but only 3 rows"),
    ],
)
def test_a_wrong_option_is_refused_with_the_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        base_model(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covtype": "HC0"}, "cov_type"),
        ({"method": "simplex"}, "bfgs"),
        ({"maxiter": -1}, "whole number"),
        ({"start_params": [0, 0]}, "4 values"),
    ],
)
def test_a_wrong_option_of_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        base_model().fit(**options)


@pytest.mark.parametrize("extra", ["I(2 * x)", "I(x + 1)", "I(1 * (plant == 'a'))", "I(0 * x)"])
def test_collinear_columns_are_named(extra):
    with pytest.raises(ValueError, match=r"collinear|zero in every row") as caught:
        dlreg.DW.from_formula(f"y ~ x + plant + t + {extra}", plants.table())
    assert extra[:6] in str(caught.value) and "'t'" not in str(caught.value)


def test_a_power_outside_i_is_refused_but_crossing_is_not():
    with pytest.raises(ValueError, match=r"I\(x\*\*2\)"):
        dlreg.DW.from_formula("y ~ x + x**2", plants.table())
    assert "x:t" in dlreg.DW.from_formula("y ~ (x + t)**2", plants.table()).exog_names
