from inspect import signature

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats import sandwich_covariance
from statsmodels.stats.mediation import Mediation
from statsmodels.treatment.treatment_effects import TreatmentEffect

import dlreg
from tests.data.plants import BSE, LABELS, LLF, PARAMS, table
from tests.reference.data import frame_for, reference

FORMULA = "y ~ x + plant"


@pytest.fixture(params=["with data", "without data"])
def fits(request):
    result = dlreg.DW.from_formula(FORMULA, table()).fit()
    if request.param == "without data":
        result.remove_data()
    return [result, smf.poisson(FORMULA, table()).fit(disp=0)]


def test_summary_col(fits):
    built = summary_col(fits, stars=True, info_dict={"AIC": lambda r: f"{r.aic:.2f}"})
    frame = built.tables[0]
    assert list(frame.loc["x"]) == ["0.8483**", f"{fits[1].params['x']:.4f}***"]
    assert list(frame.loc["alpha_Intercept"]) == ["0.3876", ""]
    assert frame.loc["AIC"].iloc[0] == "65.94"
    assert "(0.3454)" in built.as_latex()


def test_stargazer(fits):
    built = Stargazer(fits)
    assert "0.848<sup>**</sup>" in built.render_html()
    latex = built.render_latex(escape=True)
    assert all(part in latex for part in (r"alpha\_Intercept", "(0.345)", "Observations & 12 & 12"))
    built.show_confidence_intervals(True)
    assert "(0.171 , 1.525)" in built.render_html()


@pytest.fixture
def me():
    # It has an extra of its own, so that it does not hold polars below 2 for every other test.
    module = pytest.importorskip("marginaleffects")
    if int(pl.__version__.split(".")[0]) >= 2:
        pytest.skip("marginaleffects 0.6 calls is_in([0, 1]) on floats, which polars 2 refuses")
    return module


def test_marginaleffects(me):
    from marginaleffects.statsmodels import ModelStatsmodels

    data = table().astype({"plant": "category", "firm": "category"})
    result = dlreg.DW.from_formula(FORMULA, data).fit(cov_type="HC1")
    predictions, expected = me.predictions(ModelStatsmodels(result)), result.get_prediction()
    assert_allclose(predictions["estimate"], expected.predicted, rtol=1e-8)
    assert_allclose(predictions["std_error"], expected.se, rtol=1e-4)
    slope = me.avg_slopes(ModelStatsmodels(result), variables="x")
    margins = result.get_margeff().summary_frame().loc["x"]
    assert_allclose([slope["estimate"][0], slope["std_error"][0]], margins.iloc[:2], rtol=1e-3)
    exposed = dlreg.DW.from_formula(FORMULA, data, exposure="t").fit()
    with pytest.raises(ValueError, match="exposure"):
        me.predictions(ModelStatsmodels(exposed))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_marginaleffects_with_splines_and_exposure(me):
    from marginaleffects.statsmodels import ModelStatsmodels

    # The plain adapter learns a spline afresh from the new rows. This one leaves coding to dlreg.
    class Adapter(ModelStatsmodels):
        def get_exog(self, newdata):
            return newdata

        def get_predict(self, params, newdata):
            means = self.model.model.fit(params, maxiter=0).predict(newdata).to_numpy()
            return pl.DataFrame({"rowid": np.arange(len(means), dtype="int32"), "estimate": means})

    data = table()[["y", "x", "t"]]
    result = dlreg.DW.from_formula("y ~ bs(x, df=3)", data, exposure="t").fit()
    found = me.predictions(Adapter(result), newdata=pl.from_pandas(data[1:5]))
    expected = result.get_prediction(data[1:5])
    assert_allclose(found["estimate"], expected.predicted, rtol=1e-8)
    assert_allclose(found["std_error"], expected.se, rtol=1e-4)


def trial(size=150):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=size), "treated": rng.integers(0, 2, size)})
    data["m"] = data.treated + rng.normal(size=size)
    life = np.floor(np.exp(1.5 + 0.3 * (data.x + data.m)) * rng.weibull(1.5, size))
    return data.assign(y=np.minimum(life, 7), status=life < 7)


def mediated(outcome, mediator, *names, method="parametric"):
    """Give the effects from a few replicates, whichever source of random numbers is used."""
    tool = Mediation(outcome, mediator, *names, outcome_fit_kwargs={"disp": False})
    seeded = {"rng": np.random.default_rng(0)} if "rng" in signature(tool.fit).parameters else {}
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        return tool.fit(method, 4, **seeded).summary().Estimate
    finally:
        np.random.set_state(state)  # noqa: NPY002


@pytest.mark.parametrize("method", ["parametric", "bootstrap"])
def test_mediation_agrees_with_statsmodels_poisson(method):
    data = trial()
    exog, mediator = sm.add_constant(data[["treated", "m"]]), smf.ols("m ~ treated", data)
    formulas, arrays = [], []
    for family in (dlreg.Poisson, sm.Poisson):
        outcome = family.from_formula("y ~ treated * m + x", data)
        formulas.append(mediated(outcome, mediator, "treated", "m", method=method))
        plain = sm.OLS(data.m, exog[["const", "treated"]])
        arrays.append(mediated(family(data.y, exog), plain, [1, 1], 2, method=method))
    assert_allclose(*formulas, rtol=1e-6)
    assert_allclose(*arrays, rtol=1e-6)


def test_a_count_as_the_mediator():
    data = trial(2000).assign(outcome=lambda d: 2 * d.y + d.treated + 0.01 * np.cos(d.index))
    mediator = dlreg.NB.from_formula("y ~ treated", data)
    effects = mediated(smf.ols("outcome ~ y + treated", data), mediator, "treated", "y")
    through_y = 2 * data.groupby("treated").y.mean().diff()[1]
    assert effects["ACME (average)"] == pytest.approx(through_y, rel=0.2)
    assert effects["ADE (average)"] == pytest.approx(1, abs=0.01)


def test_mediation_keeps_the_structure_or_refuses():
    data = trial()
    mediator = smf.ols("m ~ treated", data)
    held, plain = (
        mediated(family.from_formula("y ~ treated + m", data, **options), mediator, "treated", "m")
        for family, options in [(dlreg.DW, {"fixed": {"alpha": 2}}), (dlreg.DR, {})]
    )
    assert_allclose(held, plain, rtol=1e-6)
    for options in ({"status": "status"}, {"exposure": 2}, {"formulas": {"alpha": "~ x"}}):
        with pytest.raises(ValueError, match="would lose or misalign"):
            mediated(dlreg.DW.from_formula("y ~ treated + m", data, **options), mediator, "treated")


@pytest.mark.parametrize("name", ["cov_white_simple", "cov_hac", "cov_cluster", "cov_nw_groupsum"])
def test_statsmodels_sandwich_functions(name):
    data, function = trial(), getattr(sandwich_covariance, name)
    groups = np.arange(len(data)) % 10
    arguments = {"cov_hac": [3], "cov_cluster": [groups], "cov_nw_groupsum": [2, groups]}
    fits = (
        family.from_formula("y ~ x", data).fit(disp=0) for family in (dlreg.Poisson, sm.Poisson)
    )
    assert_allclose(*(function(fit, *arguments.get(name, [])) for fit in fits), rtol=1e-6)


def test_treatment_effect_loses_the_status_and_margins_keep_it():
    data = trial()

    def adjusted(**options):
        arms = (dlreg.DW.from_formula("y ~ x", data, data.treated == t, **options) for t in (0, 1))
        return np.diff([arm.fit().predict(data).mean() for arm in arms]).item()

    model = dlreg.DW.from_formula("y ~ x", data, status="status")
    tool = TreatmentEffect(
        model, data.treated.to_numpy(), smf.logit("treated ~ x", data).fit(disp=0)
    )
    assert tool.ra(return_results=False)[0] == pytest.approx(adjusted())
    options = {"formulas": {"alpha": "~ treated"}, "status": "status"}
    margins = (
        dlreg.DW.from_formula("y ~ treated * x", data, **options).fit().get_margeff(dummy=True)
    )
    effect = margins.summary_frame().loc["treated"].iloc[0]
    assert effect == pytest.approx(adjusted(status="status"), rel=1e-6)
    assert abs(effect - adjusted()) > 0.3


def test_mice_pools_fits_and_a_subclass_keeps_the_search():
    class Searching(dlreg.DAPTWE):
        def fit(self, start_params=None, **options):
            return super().fit(**options)

    (row,) = (row for row in reference("hard_fits") if "multimodal" in row["data"])
    data = frame_for(row["data"]).assign(x=np.arange(100.0))
    model = dlreg.DAPTWE.from_formula(row["formula"], data)
    lower = model.fit([3.5, 1.4, -5.6])
    found = []
    for family in (dlreg.DAPTWE, Searching):
        tool = mice.MICE(row["formula"], family, mice.MICEData(data))
        tool.results_list.append(lower)
        found.append(tool.next_sample().llf)
    assert found == pytest.approx([lower.llf, row["llf"]]) and lower.llf < row["llf"] - 0.1

    data = trial().astype(float)
    data.loc[::5, "x"] = np.nan
    tool = mice.MICE("y ~ x", dlreg.DW, mice.MICEData(data), 0, {"status": "status"})
    pooled, last = tool.fit(1, 3), dlreg.DW.from_formula("y ~ x", tool.data.data, status="status")
    params = np.array([result.params for result in tool.results_list])
    within = np.mean([result.bse**2 for result in tool.results_list], axis=0)
    assert_allclose(params[-1], last.fit().params, rtol=1e-6)
    assert_allclose(pooled.bse**2, within + 4 / 3 * params.var(axis=0, ddof=1))


def with_gaps():
    """Give nullable columns, and four more rows that each lack one value."""
    data = table()[["y", "x", "plant"]].assign(status=True)
    data = pd.concat([data, data.head(4)], ignore_index=True).convert_dtypes()
    for column in range(4):
        data.iloc[12 + column, column] = pd.NA
    return data


def arrow_dictionary(data):
    columns = pa.Table.from_pandas(data)
    columns = columns.set_column(2, "plant", columns["plant"].dictionary_encode())
    return columns.to_pandas(types_mapper=pd.ArrowDtype)


FORMS = {
    "nullable": lambda data: data,
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": arrow_dictionary,
    "categorical": lambda data: data.astype({"plant": pd.CategoricalDtype(["a", "b", "unused"])}),
    "polars": pl.from_pandas,
    "polars categorical": lambda data: pl.from_pandas(data).cast({"plant": pl.Categorical}),
}


@pytest.mark.parametrize("form", FORMS)
def test_column_types_give_the_same_fit(form):
    data = FORMS[form](with_gaps())
    result = dlreg.DW.from_formula(FORMULA, data, status="status").fit()
    assert (list(result.params.index), result.nobs) == (LABELS, 12)
    assert_allclose([result.params, result.bse], [PARAMS, BSE], atol=1e-5)
    assert result.llf == pytest.approx(LLF, abs=1e-5)
    assert data.equals(FORMS[form](with_gaps()))
    means = result.predict(data).to_numpy()
    assert_allclose(means[:12], result.fittedvalues)
    assert np.flatnonzero(np.isnan(means)).tolist() == [13, 14]
    restored = dlreg.restore(*result.__reduce__()[1])
    assert_allclose(restored.model.fit().params, PARAMS, atol=1e-5)
