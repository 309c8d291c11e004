"""Predictions and margins under random effects, absorbed effects and sampling weights."""

import functools
import pickle
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special

import dlreg
from tests.inference.prediction_cases import numerical_se
from tests.reference.data import frame_for, reference

AVERAGED = [row for row in reference("extension_fits") if "row0_prob_average" in row]
NEW = pd.DataFrame({"x": [-0.5, np.nan, 1.5]})


def panel(level=1.5, sd=0.6, groups=24, size=8):
    rng = np.random.default_rng(7)
    n = groups * size
    data = pd.DataFrame({"g": np.arange(n) // size, "h": np.arange(n) % size})
    data = data.assign(x=rng.normal(size=n), d=rng.integers(2, size=n), w=rng.integers(1, 4, n))
    a, b, c = rng.normal(size=(3, groups))[:, data.g]
    eta = level + 0.3 * data.x + 0.2 * data.d + sd * a + 0.3 * (b + 0.5 * a) * data.x
    eta += 0.4 * rng.normal(size=size)[data.h]
    life = np.floor(np.exp(eta) * rng.weibull(2.0, n))
    uneven = np.floor(np.exp(eta + 2) * rng.weibull(np.exp(0.7 + 0.6 * c)))
    zeroed = (1 + life) * (rng.random(n) < special.expit(0.5 + 1.5 * c))
    return data.assign(count=rng.poisson(np.exp(eta)), life=life, uneven=uneven, zeroed=zeroed)


MODELS = {
    "intercept": ("DW", "life ~ x + d + (1 | g)", {}),
    "slope": ("Poisson", "count ~ x + d + (1 + x | g)", {}),
    "crossed": ("Poisson", "count ~ x + (1 | g) + (1 | h)", {}),
    "shape": ("DW", "uneven ~ x", {"formulas": {"alpha": "~ (1 | g)"}}),
    "hurdle": (
        "Poisson",
        "zeroed ~ x + (1 | g)",
        {"zero": "hurdle", "formulas": {"hurdle": "~ (1 | g)"}},
    ),
}


@functools.cache
def fitted(name):
    family, formula, options = MODELS[name]
    return getattr(dlreg, family).from_formula(formula, panel(), **options).fit(n_quad=1)


def sds(results):
    return results.variance_components()["estimate"].to_numpy()


def normal_mean(function, at=0.0):
    """Integrate over a standard normal variable, with breaks around a sharp feature `at`."""
    breaks = np.unique(np.r_[-12, 12, np.clip(at + np.array([-0.2, -0.02, 0.02, 0.2]), -12, 12)])
    parts = (
        integrate.quad(lambda u: function(u) * np.exp(-u * u / 2), a, b, epsabs=0, epsrel=1e-10)[0]
        for a, b in pairwise(breaks)
    )
    return sum(parts) / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("row", AVERAGED, ids=lambda row: f"{row['family']}-{row['data']}")
def test_reference_probabilities_of_an_unseen_group(row):
    data = frame_for(row["data"])
    model = getattr(dlreg, row["family"]).from_formula(row["formula"], data, **row["options"])
    found = model.fit().predict(data.iloc[:1], "prob", y_values=range(8), random="average")
    assert_allclose(found.iloc[0], row["row0_prob_average"], rtol=0.02)


def test_the_three_predictions_of_a_poisson_mean():
    results, data = fitted("slope"), panel()
    b, (s0, s1, rho) = results.params, sds(results)
    eta = b.Intercept + b.x * data.x + b.d * data.d
    own = results.random_effects["g"].loc[data.g].to_numpy()
    assert_allclose(results.predict(), np.exp(eta + own[:, 0] + own[:, 1] * data.x))
    assert_allclose(results.fittedvalues, results.predict(data))
    bare = data[["x", "d"]]
    assert_allclose(results.predict(bare, random="zero"), np.exp(eta))
    variance = s0**2 + 2 * rho * s0 * s1 * data.x + (s1 * data.x) ** 2
    mean = np.exp(eta + variance / 2)
    assert_allclose(results.predict(bare, random="average"), mean, rtol=1e-10)
    found = results.predict(bare, "var", random="average")
    assert_allclose(found, mean + mean**2 * np.expm1(variance), rtol=1e-10)
    with pytest.raises(ValueError, match=r"add the column 'g'.*random='average'"):
        results.predict(bare)


def test_only_the_unseen_factors_of_a_row_are_averaged():
    results = fitted("crossed")
    new = pd.DataFrame({"x": 1.0, "g": [3, 99, 3, 99], "h": [2, 2, 99, 99]})
    g, h = (results.random_effects[name].iloc[level, 0] for name, level in (("g", 3), ("h", 2)))
    half_g, half_h = sds(results) ** 2 / 2
    shifts = np.array([g + h, half_g + h, g + half_h, half_g + half_h])
    assert_allclose(results.predict(new), np.exp(results.params.iloc[:2].sum() + shifts))
    together = results.get_prediction(new, "cdf", y_values=[2, 9]).summary_frame()
    apart = [results.get_prediction(new[i : i + 1], "cdf", y_values=[2, 9]) for i in range(4)]
    assert_allclose(together, pd.concat([found.summary_frame() for found in apart]), rtol=1e-9)


def test_an_average_over_groups_of_counts_in_the_thousands():
    data = panel(level=8.5, sd=1.2)
    results = dlreg.Poisson.from_formula("count ~ 1 + (1 | g)", data).fit()
    (eta, _), (sd,) = results.params, sds(results)
    law = results.get_distribution(data[:1], random="average")

    def mass(y, mu):
        return np.exp(y * np.log(mu) - mu - special.gammaln(y + 1))

    for y in (0, 40, 3000, 5001, 200_000, 5_000_000):
        at = (np.log(y + 0.5) - eta) / sd
        for name, given in (("pmf", mass), ("cdf", special.pdtr), ("sf", special.pdtrc)):
            expected = normal_mean(lambda u, f=given, y=y: f(y, np.exp(eta + sd * u)), at)
            assert_allclose(getattr(law, name)(y), expected, rtol=1e-7, err_msg=f"{name} {y}")
    q = np.array([[0.001], [0.5], [0.99]])
    assert ((law.cdf(law.ppf(q)) >= q) & (law.cdf(law.ppf(q) - 1) < q)).all()

    def tail(r):
        return r.predict(data[:1], "sf", y_values=[3000, 200_000], random="average")

    found = results.get_prediction(data[:1], "sf", y_values=[3000, 200_000], random="average")
    assert_allclose(found.se, numerical_se(results, tail, 1e-3), rtol=1e-5)


def test_lives_averaged_over_groups_with_truncation_given_the_effect():
    results, row = fitted("intercept"), {"x": 1.0, "d": 0}
    b, (sd,), k = results.params, sds(results), np.arange(3.0, 20_000)

    def survival(t, u):
        alpha, eta = np.exp(b.alpha_Intercept), b.Intercept + b.x + sd * u
        return np.exp((2 / np.exp(eta)) ** alpha - (t / np.exp(eta)) ** alpha)

    def predict(which, **points):
        return np.ravel(results.predict(row, which, **points, random="average", truncation=1))[0]

    tails = [normal_mean(functools.partial(survival, t)) for t in (6, 7)]
    assert_allclose(predict("reliability", y_values=6), tails[0])
    assert_allclose(predict("hazard", y_values=6), 1 - tails[1] / tails[0])
    assert_allclose(predict("mean"), 2 + normal_mean(lambda u: survival(k, u).sum()))
    restricted = 2 + normal_mean(lambda u: survival(k[:8], u).sum())
    assert_allclose(predict("restricted-mean", y_values=10), restricted)
    life = predict("latent-quantile", q=0.3)
    assert_allclose(normal_mean(functools.partial(survival, life)), 0.7)
    assert predict("quantile", q=0.3) == np.floor(life)


def test_effects_in_two_parameters_are_both_averaged():
    results, row = fitted("hurdle"), {"x": 0.0}
    b, (sd, hurdle_sd) = results.params, sds(results)
    passes = normal_mean(lambda u: special.expit(b.hurdle_Intercept + hurdle_sd * u))

    def positive(u):
        mu = np.exp(b.Intercept + sd * u)
        return mu / -np.expm1(-mu)

    found = [
        results.predict(row, w, random="average")[0] for w in ("prob-main", "mean", "mean-main")
    ]
    expected = [passes, passes * normal_mean(positive), np.exp(b.Intercept + sd**2 / 2)]
    assert_allclose(found, expected, rtol=1e-9)
    assert_allclose(results.predict(row, "prob-zero", random="average"), 1 - passes)


def test_a_random_shape_leaves_the_population_without_a_mean():
    results = fitted("shape")
    with pytest.warns(UserWarning, match="population of groups is infinite"):
        found = results.predict(NEW, random="average")
    assert_array_equal(found, [np.inf, np.nan, np.inf])
    assert np.isfinite(results.predict(NEW.dropna(), "median", random="average")).all()
    assert np.isfinite(results.predict(NEW.dropna(), random="average", truncation_upper=50)).all()


@pytest.mark.parametrize(
    ("name", "which", "points"),
    [
        ("intercept", "latent-quantile", {"q": 0.1}),
        ("intercept", "var", {}),
        ("slope", "prob", {"y_values": [0, 4]}),
        ("shape", "restricted-mean", {"y_values": 30}),
        ("hurdle", "mean", {}),
    ],
)
def test_errors_of_an_average_include_the_variance_parameters(name, which, points):
    results, new = fitted(name), NEW.assign(d=1)
    expected = numerical_se(
        results, lambda r: r.predict(new, which, **points, random="average"), 1e-3
    )
    found = results.get_prediction(new, which, **points, random="average")
    assert_allclose(found.se, expected, rtol=1e-5)


def test_a_groups_own_prediction_has_the_error_of_the_joint_information():
    """Given the variance, coefficients and effects have Henderson's penalised information."""
    data = panel()
    results = dlreg.Poisson.from_formula("count ~ x + (1 | g)", data).fit()
    design = np.column_stack([np.ones(len(data)), data.x, np.eye(24)[data.g]])
    information = (design.T * results.fittedvalues.to_numpy()) @ design
    information[2:, 2:] += np.eye(24) / sds(results) ** 2
    expected = design[::9] @ np.linalg.solve(information, design[::9].T)
    found = results.get_prediction(data[::9], "linear")
    # Ours also has the error of the variance, which is small for groups this large.
    assert_allclose(found.se, np.sqrt(expected.diagonal()), rtol=0.03)
    assert_allclose(found.cov(), expected, atol=0.05 * expected.max())


@pytest.mark.parametrize("random", ["predicted", "average", "zero"])
def test_margins_move_random_slopes_too(random):
    results, data = fitted("slope"), panel()

    def slope(r):
        up, down = (r.predict(data.assign(x=data.x + h), random=random) for h in (1e-3, -1e-3))
        return (up - down).mean() / 2e-3

    found = results.get_margeff(variables="x", random=random)
    assert_allclose(found.margeff, slope(results), rtol=1e-5)
    step = results.contrast({"x": data.x + 1e-3}, {"x": data.x - 1e-3}, random=random)
    assert_allclose(found.margeff_se, step.se / 2e-3, rtol=1e-5)
    if random != "predicted":
        assert_allclose(found.margeff_se, numerical_se(results, slope, 1e-3), rtol=1e-5)
        centre = data[["x", "d"]].mean().to_dict()
        at_mean, held = (
            results.get_margeff(random=random, **at) for at in ({"at": "mean"}, {"atexog": centre})
        )
        assert_allclose(at_mean.summary_frame(), held.summary_frame(), rtol=1e-8)


def test_simulated_groups_share_their_new_effects():
    results, new = fitted("crossed"), pd.DataFrame({"x": 0.0, "g": [0, 0, 77, 77], "h": range(4)})
    mean = results.predict(new, random="average")[0]
    draws = results.simulate(8000, new, rng=0).to_numpy()
    assert_allclose(draws.mean(axis=1), mean, rtol=0.03)
    shared = mean**2 * np.expm1(sds(results)[0] ** 2)
    assert_allclose(np.cov(draws)[[0, 2, 0], [1, 3, 2]] / shared, [1, 1, 0], atol=0.15)
    own, means = results.simulate(8000, new, rng=0, random="predicted"), results.predict(new)
    assert_allclose(own.mean(axis=1), means, rtol=0.03)
    shared *= means[2] * means[3] / mean**2
    assert_allclose(np.cov(own)[[0, 2], [1, 3]] / shared, [0, 1], atol=0.15)


def test_natural_parameters_are_those_of_a_typical_group():
    results, row = fitted("intercept"), {"x": 1.0, "d": 1}
    expected = results.get_prediction(row, "params", random="zero").summary_frame()
    assert_allclose(results.natural_params(row).iloc[:2], expected)
    with pytest.raises(ValueError, match="random='zero'"):
        results.predict(row, "params", random="average")


def test_a_prediction_for_groups_can_be_pickled():
    found = fitted("crossed").get_prediction({"x": 0, "g": [1, 99], "h": 0}, "median")
    assert_array_equal(pickle.loads(pickle.dumps(found)).conf_int(), found.conf_int())


def test_an_array_model_takes_its_groups():
    data = panel()
    design = np.column_stack([np.ones(len(data)), data.x, data.d])
    results = dlreg.DW(data.life, design, groups=data.g.to_numpy()).fit(n_quad=1)
    found = results.get_prediction(design[:2], groups=[5, 99]).summary_frame()
    expected = fitted("intercept").get_prediction(data[:2].assign(g=[5, 99])).summary_frame()
    assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="pass groups="):
        results.predict(design[:2])


def both_ways(options, covariance):
    data = panel(level=2.5)
    absorbed = dlreg.DW.from_formula("life ~ x + d", data, absorb=["g", "h"], **options)
    dummies = dlreg.DW.from_formula("life ~ x + d + C(g) + C(h)", data, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return absorbed.fit(**covariance), dummies.fit(**covariance)


@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ({"formulas": {"alpha": "~ x"}}, {}),
        ({"freq_weights": "w"}, {"cov_type": "HC0"}),
        ({"prob_weights": "w"}, {"cov_type": "survey", "use_t": False}),
        (
            {},
            {
                "cov_type": "cluster",
                "cov_kwds": {"groups": np.arange(192) % 35, "use_correction": False},
            },
        ),
    ],
    ids=["plain", "HC0", "survey", "clusters"],
)
def test_absorbed_effects_predict_as_dummies_do(options, covariance):
    data, pair = panel(), both_ways(options, covariance)
    for table in (
        lambda r: r.fittedvalues,
        lambda r: r.get_prediction(data[::7]).summary_frame(),
        lambda r: r.get_prediction(data[:3], "sf", y_values=[4, 9]).cov(),
        lambda r: r.get_prediction(average=True).summary_frame(),
        lambda r: r.get_margeff(variables=["x", "d"], dummy=True).margeff_cov,
        lambda r: r.get_margeff("mean", variables=["x", "d"]).summary_frame().iloc[:, :2],
        lambda r: r.contrast({"d": 1}, {"d": 0}, "restricted-mean", y_values=9).summary_frame(),
        lambda r: r.natural_params(),
        lambda r: r.natural_params(data[:1]),
    ):
        assert_allclose(*map(table, pair), rtol=2e-4, atol=1e-9)


def test_levels_inside_clusters_are_said_to_lack_their_own_error():
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "g", "use_correction": False}}
    absorbed, dummies = both_ways({}, clusters)
    with pytest.warns(UserWarning, match="levels of g lie inside the clusters"):
        assert_allclose(absorbed.get_prediction().se, dummies.get_prediction().se, rtol=2e-4)
    assert absorbed.natural_params().se.isna().to_dict() == {
        "p": True,
        "alpha": False,
        "scale": True,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        absorbed.contrast({"d": 1}, {"d": 0})


def test_absorbed_levels_that_no_rows_connect_are_refused():
    data = panel(level=2.5).assign(h=lambda d: d.h + 8 * (d.g >= 12))
    results = dlreg.Poisson.from_formula("count ~ x", data, absorb=["g", "h"]).fit()
    assert np.isfinite(results.predict({"x": 0, "g": 20, "h": 9})).all()
    with pytest.raises(ValueError, match="no fitted rows connect"):
        results.predict({"x": 0, "g": 0, "h": 9})
    with pytest.raises(ValueError, match="no random effects"):
        results.predict(random="average")


def test_sampling_weights_weight_averages_and_margins():
    data = panel()
    results = dlreg.Poisson.from_formula("count ~ x", data, prob_weights="w").fit()
    mean = np.average(results.fittedvalues, weights=data.w)
    assert_allclose(results.get_prediction(average=True).predicted, mean)
    assert_allclose(results.get_margeff().margeff, results.params.x * mean)
    centre = results.predict({"x": np.average(data.x, weights=data.w)})
    assert_allclose(results.get_margeff("mean").margeff, results.params.x * centre)
    with pytest.warns(UserWarning, match="agg_weights"):
        results.get_prediction(data, average=True)
