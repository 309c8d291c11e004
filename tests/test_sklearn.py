"""The scikit-learn estimator: its own checks, and agreement with the models that it wraps."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import dlreg
from dlreg.sklearn import DiscreteLifetimeRegressor

N = 90
rng = np.random.default_rng(3)
DATA = pd.DataFrame(
    {"x": rng.normal(size=N), "z": rng.normal(size=N), "f": rng.choice([*"uvw"], N)}
)
DATA["t"], DATA["fold"] = rng.uniform(0.5, 2, N), np.arange(N) % 2
DATA["y"] = np.floor(np.exp(1.5 + 0.5 * DATA.x) * DATA.t * rng.weibull(1.5, N))
DATA["seen"], DATA["status"] = np.minimum(DATA.y, 7), (DATA.y < 7).astype(int)
DATA.index = DATA.index[::-1]
X, SPLIT = DATA[["x", "z"]], PredefinedSplit(DATA.fold)


@pytest.mark.filterwarnings("ignore::UserWarning")  # their targets have fractions, or no noise
def test_scikit_learns_checks():
    outcomes = check_estimator(DiscreteLifetimeRegressor(), on_skip=None)
    # That one runs only if the environment asks for the array API.
    assert {x["check_name"] for x in outcomes if x["status"] != "passed"} <= {
        "check_array_api_input"
    }
    assert len(outcomes) > 50


def test_it_predicts_as_the_model_does():
    options = {"zero": "hurdle", "formulas": {"hurdle": "~ x + z", "alpha": "~ z"}}
    result = dlreg.DW.from_formula(
        "y ~ x + z", DATA, exposure="t", prob_weights="t", **options
    ).fit()
    own = dlreg.sklearn.DiscreteLifetimeRegressor(
        zero="hurdle", param_features={"hurdle": "all", "alpha": ["z"]}
    ).fit(X, DATA.y, DATA.t, exposure=DATA.t)
    assert_allclose([own.intercept_, *own.coef_], result.params[:3])
    assert_allclose(own.result_.bse, result.bse)
    assert_allclose(own.predict(X, exposure=DATA.t), result.predict())
    quantiles = own.predict_quantiles(X, [0.1, 0.9], exposure=DATA.t)
    assert_allclose(quantiles, result.predict(which="quantile", q=[0.1, 0.9]))
    law = own.predict_distribution(X, exposure=DATA.t)
    assert own.score(X, DATA.y, exposure=DATA.t) == pytest.approx(law.logpmf(DATA.y).mean())
    assert own.score(X, DATA.y, DATA.t, exposure=DATA.t) == pytest.approx(result.llf / N)


def test_a_search_over_a_pipeline_with_censoring():
    encoder = make_column_transformer((OneHotEncoder(), ["f"]), remainder="passthrough")
    pipeline = make_pipeline(encoder, DiscreteLifetimeRegressor())
    grid = {"discretelifetimeregressor__family": ["DW", dlreg.Geometric]}
    search = GridSearchCV(pipeline, grid, cv=SPLIT, error_score="raise")
    search.fit(DATA[["x", "f"]], DATA[["seen", "status"]])
    for family, score in zip(
        (dlreg.DW, dlreg.Geometric), search.cv_results_["mean_test_score"], strict=True
    ):
        model = family.from_formula("seen ~ x + f", DATA, status="status")
        assert score == pytest.approx(dlreg.cross_validate(model, "fold").log_score)
    assert search.best_estimator_[-1].coef_[2] == 0  # the last of a full set of dummies


def test_every_spelling_of_censoring():
    expected = dlreg.DW.from_formula("seen ~ x + z", DATA, status="status").fit().llf / N
    upper = np.where(DATA.status, DATA.seen, np.inf)
    structured = np.array(
        list(zip(DATA.status, DATA.seen, strict=True)), dtype=[("event", bool), ("time", float)]
    )
    for y, keywords in [
        (np.column_stack([DATA.seen, upper]), {}),
        (structured, {}),
        (DATA[["seen", "status"]], {}),
        (DATA.seen, {"status": DATA.status}),
        (DATA.seen, {"endog_upper": upper}),
    ]:
        own = DiscreteLifetimeRegressor().fit(X, y, **keywords)
        assert own.score(X, y, **keywords) == pytest.approx(expected)
        with pytest.raises(ValueError, match="would take every count as exact"):
            own.score(X, DATA.seen)
    with pytest.raises(ValueError, match="column is named 'status'"):
        own.fit(X, DATA[["seen", "status"]].to_numpy())


def test_metadata_routing_hands_the_status_to_the_score():
    own = DiscreteLifetimeRegressor()
    with sklearn.config_context(enable_metadata_routing=True):
        routed = cross_val_score(own, X, DATA.seen, cv=SPLIT, params={"status": DATA.status})
    assert_allclose(routed, cross_val_score(own, X, DATA[["seen", "status"]], cv=SPLIT))


def test_a_penalty():
    expected = dlreg.NB.from_formula("y ~ x + z", DATA).fit_regularized(0.2, 0.9)
    own = DiscreteLifetimeRegressor("NB", alpha=0.2, l1_ratio=0.9).fit(X, DATA.y)
    assert_allclose(own.coef_, expected.params[["x", "z"]])
    chosen = dlreg.Poisson.from_formula("y ~ x + z", DATA).fit_regularized("cv", cv=2, rng=0)
    own.set_params(family="Poisson", alpha="cv", l1_ratio=1, cv=2, random_state=0).fit(X, DATA.y)
    assert own.alpha_ == pytest.approx(chosen.alpha)


def test_fractions_are_rounded_down_with_a_warning():
    with pytest.warns(DataConversionWarning, match="rounded down"):
        own = DiscreteLifetimeRegressor().fit(X, DATA.y + 0.7)
    assert_allclose(own.coef_, DiscreteLifetimeRegressor().fit(X, DATA.y).coef_)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"family": "dw"}, "Did you mean 'DW'"),
        ({"param_features": {"alpha": ["w"]}}, "Unknown feature"),
        ({"param_features": {"gamma": "all"}}, "Unknown parameter"),
        ({"alpha": -1}, "alpha must be"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        DiscreteLifetimeRegressor(**parameters).fit(X, DATA.y)
