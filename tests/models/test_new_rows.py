"""New rows that could be misread without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlreg

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=200), "z": rng.normal(size=200), "const": 1.0})
DATA["y"] = np.floor(np.exp(1.5 + 0.3 * DATA.x) * rng.weibull(1.5, 200))


@pytest.mark.parametrize("term", ["I(x > x.mean() + 2 * x.std())", "I(1.0 * (x == x.min()))"])
def test_a_rare_flag_that_depends_on_other_rows_is_warned_of(term):
    result = dlreg.Poisson.from_formula(f"I(y + 1) ~ {term}", DATA).fit()
    with pytest.warns(UserWarning, match="depends on other rows"):
        result.predict(DATA.nlargest(2, "x"))


def test_the_models_predict_reads_columns_by_name_and_checks_their_number():
    exog = DATA[["const", "x", "z"]]
    result = dlreg.DW(DATA.y, exog).fit()
    assert_allclose(result.model.predict(result.params, exog.iloc[:, ::-1]), result.fittedvalues)
    with pytest.raises(ValueError, match="needs the columns"):
        result.model.predict(result.params, exog.to_numpy()[:6, :2])


def test_a_namesake_in_exog_does_not_stand_in_for_another_design():
    exog = DATA[["const", "x"]]
    other = {"alpha": exog.assign(x=DATA.z)}
    result = dlreg.DW(DATA.y, exog, exog_params=other).fit()
    assert_allclose(result.predict(exog, exog_params=other), result.fittedvalues)
    with pytest.raises(ValueError, match="exog_params"):
        result.predict(exog)


def test_natural_parameters_take_an_offset_and_other_designs():
    exog = DATA[["const", "x"]].to_numpy()
    result = dlreg.DW(DATA.y, exog, exog_params={"alpha": exog}, offset=0.1 * DATA.z).fit()
    table = result.natural_params([1, 2], offset=0.5, exog_params={"alpha": [1, -1]})
    a, b, c, d = result.params
    assert_allclose(table.estimate[["scale", "alpha"]], np.exp([a + 2 * b + 0.5, c - d]))


def test_slips_of_habit_are_named():
    with pytest.raises(ValueError, match=r"np\.where"):
        dlreg.DW.from_formula("y ~ x", DATA, subset=np.where(DATA.z > 0))
    with pytest.raises(ValueError, match="row of zeros"):
        dlreg.DW.from_formula("y ~ x", DATA).fit().wald_test(np.array([[0, 1, 0], [0, 0, 0]]))


def test_compare_takes_the_results_of_a_ranking():
    table = dlreg.fit_families("y ~ x", DATA, ["DW", "NB"])
    assert dlreg.compare(table["result"]).aic.to_dict() == table.aic.to_dict()
