"""All options on one fit of each family, and everything that a result does."""

import functools
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

from dlreg._models.catalogue import CATALOGUE
from tests.conformance import common
from tests.conformance.common import every_family, with_covariates

pytestmark = pytest.mark.filterwarnings("error")
ROWS, CLUSTERS = 600, 30
NEW = pd.DataFrame({"x": [0.0, 0.5, 1.0], "w": [0, 1, 1], "entry": [-1, -1, 0], "size": 1.0})


def zero_part(name):
    return ("inflate", "hurdle")[list(CATALOGUE).index(name) % 2]


def observed(name):
    """Simulate extra zeros, late entry, censoring and weights, on a shuffled index."""
    rng, data = common.generator(name, 1), common.sample(name, ROWS)
    data["w"] = rng.integers(0, 2, ROWS)
    data.loc[rng.random(ROWS) < special.expit(data.w - 1.5), "y"] = 0
    data["entry"] = np.where(rng.random(ROWS) < 0.2, 0, -1)
    limit = np.where(rng.random(ROWS) < 0.3, data.y.quantile(0.8) // 1 + 1, np.inf)
    data = data.assign(y=np.minimum(data.y, limit), seen=data.y < limit, size=1.0)
    data["n"], data["firm"] = rng.integers(0, 3, ROWS), rng.integers(0, CLUSTERS, ROWS)
    data.loc[rng.random(ROWS) < 0.3, "size"] = 1.1
    data.loc[3, "w"] = np.nan
    return data[data.y > data.entry].sample(frac=1, random_state=0)


@functools.cache
def fitted(name):
    data, zero = observed(name), zero_part(name)
    shapes = [p.name for p in common.estimated(name)[1:2]]
    model = CATALOGUE[name].from_formula(
        common.formula_of(name),
        data,
        formulas=dict.fromkeys([*shapes, zero], "~ w"),
        zero=zero,
        status="seen",
        truncation="entry",
        freq_weights="n",
        exposure=None if name in common.WITHOUT_EXPOSURE else "size",
    )
    return common.fit(model, cov_type="cluster", cov_kwds={"groups": "firm"}), data


def tail_at(name, params, rows):
    """Give P(Y >= y) at an exposure of 1, from coefficients and `dist` alone."""

    def predictor(prefix):
        terms = {"Intercept": 1.0, "x": rows.x.to_numpy(), "w": rows.w.to_numpy()}
        return sum(params.get(prefix + term, 0.0) * column for term, column in terms.items())

    names, zero = [p.name for p in common.estimated(name)], zero_part(name)
    values = common.natural(name, {n: predictor(f"{n}_" * (n != names[0])) for n in names})
    if name in common.BOUNDED:
        values["a"] = fitted(name)[0].natural_params().loc["a", "estimate"]
    share = special.expit(predictor(f"{zero}_"))
    return common.tail_of(CATALOGUE[name].dist(**values), zero, share)


@every_family
def test_the_llf_is_that_of_the_fitted_laws_and_the_data_are_unchanged(name):
    result, data = fitted(name)
    used = data.dropna()
    assert result.nobs == used.n.sum()
    assert result.llf >= result.llnull - common.llf_tolerance(result)
    law = result.get_distribution()
    terms = np.where(used.seen, law.logpmf(used.y), law.logsf(used.y - 1))
    assert_allclose(terms[used.n > 0] @ used.n[used.n > 0], result.llf, rtol=0, atol=1e-5)
    assert result.predict().index.equals(used.index)
    assert_frame_equal(data, observed(name))


@every_family
def test_predictions_follow_from_the_coefficients(name):
    result, counts = fitted(name)[0], np.arange(6)
    masses = result.predict(NEW, "prob", y_values=counts).to_numpy().T
    law = result.get_distribution(NEW)
    assert_allclose(masses, law.pmf(counts[:, None]), rtol=1e-10)
    assert_allclose(result.predict(NEW), law.mean(), rtol=1e-9)
    assert_allclose(result.predict(NEW, "quantile", q=0.8), law.ppf(0.8))
    # At a limit, natural values may round to the ends of their ranges.
    if result.boundary is None:
        tail, y = tail_at(name, result.params, NEW), counts[:, None]
        expected = (tail(y) - tail(y + 1)) * (y > NEW.entry.to_numpy()) / tail(NEW.entry + 1)
        assert_allclose(masses, expected, rtol=1e-6, atol=1e-12)


@every_family
def test_cluster_errors_are_the_sandwich_and_reach_the_predictions(name):
    result, data = fitted(name)
    frame = result.get_prediction(NEW, "reliability", y_values=[2]).summary_frame()
    assert_allclose(frame["predicted"], result.get_distribution(NEW).reliability(2))
    assert not (frame["ci_lower"] < 0).any() and not (frame["ci_upper"] > 1).any()
    model, params = result.model, result.params
    totals = pd.DataFrame(model.score_obs(params)).groupby(data.dropna().firm.to_numpy()).sum()
    # At a limit, the directions that run away are held. Only their choice is taken from the fit.
    free = np.linalg.qr(result._fit.estimate.cov_factor)[0]
    assert (free.shape[1] == len(params)) == (result.boundary is None)
    bread = free @ np.linalg.inv(free.T @ model.hessian(params) @ free) @ free.T
    influences = totals.to_numpy() @ bread
    factor = CLUSTERS / (CLUSTERS - 1) * (result.nobs - 1) / result.df_resid
    has_error = result.bse.notna().to_numpy()
    assert has_error.all() == (result.boundary is None) and has_error.sum() >= min(len(params), 2)
    expected = np.sqrt(factor * (influences**2).sum(axis=0))
    assert_allclose(result.bse[has_error], expected[has_error], rtol=1e-3)

    def reliability(b):
        if result.boundary is not None:  # Natural values may round to the ends of their ranges.
            moved = replace(
                result._fit, estimate=replace(result._fit.estimate, params=b.to_numpy())
            )
            return model._results_of(moved, "search").get_distribution(NEW).reliability(2)
        tail = tail_at(name, b, NEW)
        return tail(np.array(2)) / tail(NEW.entry + 1)

    # Each cluster's influence, carried to the prediction by a difference.
    moves = [(reliability(params + m) - reliability(params - m)) / 2e-4 for m in 1e-4 * influences]
    expected = np.sqrt(factor * np.square(moves).sum(axis=0))
    has_error = frame["se"].notna().to_numpy()
    assert (has_error | result._fit.is_separated(result._fit.design.code(NEW))).all()
    # A zero part can cancel exactly.
    assert_allclose(frame["se"][has_error], expected[has_error], rtol=1e-3, atol=1e-10)


@with_covariates
def test_margins_are_slopes_of_the_mean(name):
    result, data = fitted(name)
    used = data.dropna().groupby(["x", "w", "entry", "size"]).n.sum().reset_index()
    means = [result.predict(used.assign(x=used.x + step)) for step in (-1e-5, 1e-5)]
    if np.isinf(means[0]).any():
        with pytest.warns(UserWarning, match="mean is infinite"):
            assert np.isnan(result.get_margeff().margeff).all()
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Under this censoring|Some coefficients run away")
        effects = result.get_margeff().summary_frame()
    slope = np.average((means[1] - means[0]) / 2e-5, weights=used.n)
    assert_allclose(effects.loc["x"].iloc[0], slope, rtol=1e-4)
    assert list(effects.index) == ["x", "w"]
    assert result.boundary is not None or (effects.iloc[:, 1] > 0).all()


@every_family
def test_simulated_counts_follow_the_fitted_law(name):
    result, size = fitted(name)[0], 2000
    draws, law = result.simulate(size, NEW, rng=0).to_numpy(), result.get_distribution(NEW)
    assert (draws.min(axis=1) > NEW.entry).all()
    for count in (np.zeros(3), law.ppf(0.7)):
        hits, expected = (draws <= count[:, None]).sum(axis=1), stats.binom(size, law.cdf(count))
        assert (np.minimum(expected.cdf(hits), expected.sf(hits - 1)) > 1e-5).all()


@every_family
def test_a_pickle_keeps_the_summary_and_the_predictions(name):
    result = fitted(name)[0]
    restored = pickle.loads(pickle.dumps(result))
    assert_frame_equal(restored.cov_params(), result.cov_params())
    assert_frame_equal(restored.predict(NEW, "params"), result.predict(NEW, "params"))
    assert restored.summary().tables[1].as_text() == result.summary().tables[1].as_text()
    text = str(restored.summary())
    assert all(word in text for word in (name, "cluster", *result.params.index))
