"""Covariances, tests, profiles and resampling with random and absorbed effects."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dlreg
from dlreg._inference.comparison.nested import nesting_of
from dlreg._inference.resampling import draws
from dlreg._optimize import refit
from tests.reference.data import frame_for

pytestmark = pytest.mark.filterwarnings(
    "ignore::dlreg.BoundaryWarning", "ignore:.*rows (for each|to an) absorbed"
)

rng = np.random.default_rng(2)
DATA = pd.DataFrame(rng.normal(size=(240, 2)), columns=["x", "z"])
DATA = DATA.assign(g=np.arange(240) // 8, t=np.arange(240) % 8, top=np.arange(240) // 24)
effects = rng.normal(size=(30, 2))[DATA.g]
DATA["y"] = rng.poisson(np.exp(1 + 0.5 * effects[:, 0] + (0.3 + 0.25 * effects[:, 1]) * DATA.x))
DATA["sparse"] = DATA.y * (DATA.g > 2)


@functools.cache
def fit(terms, family="Poisson", absorb=None, response="y", **how):
    absorb = absorb and absorb.split()
    return (
        getattr(dlreg, family).from_formula(f"{response} ~ {terms}", DATA, absorb=absorb).fit(**how)
    )


@pytest.mark.parametrize(
    ("absorb", "groups", "bse"),
    [
        (["fi", "year"], "fi", [0.185034461242, 0.354733978387]),
        (["fi", "year"], "sector", [0.167037601706, 0.303728309746]),
        (["fi", "year"], ["fi", "year"], [0.178209026485, 0.474590203654]),
        (["fi", "year"], ["sector", "year", "geo"], [0.168491369816, 0.282055931813]),
        (["fi", "geo:year"], "fi", [0.155117276082, 0.376705834192]),
        (["year"], "fi", [0.0880927443153, 0.116170936934]),
    ],
)
def test_the_cluster_correction_is_that_of_fixest(absorb, groups, bse):
    """The values are from fepois 0.14, with ssc(G.df="conventional")."""
    data = frame_for("regression/patents.csv")
    model = dlreg.Poisson.from_formula("patent ~ rdexp + spil", data, absorb=absorb)
    assert_allclose(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, bse, rtol=2e-5)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("HC1", None),
        ("cluster", {"groups": "t"}),
        ("hac-panel", {"groups": "g", "maxlags": 2}),
        ("hac-groupsum", {"time": "t", "maxlags": 2}),
        ("survey", {"psu": "t"}),
    ],
)
def test_absorbed_sandwiches_are_those_of_dummies(kind, options):
    absorbed, dummies = (
        result.model.fit(cov_type=kind, cov_kwds=options)
        for result in (fit("x", "DW", "g"), fit("x + C(g)", "DW"))
    )
    assert_allclose(absorbed.bse, dummies.bse[absorbed.bse.index], rtol=1e-4)


def test_the_sandwich_of_random_effects_squares_each_groups_score():
    result = fit("x + (1 | g)", cov_type="HC0")

    def score_without(group, params):
        rest = dlreg.Poisson.from_formula("y ~ x + (1 | g)", DATA[DATA.g != group])
        return rest.score(params)

    scores = -np.array([score_without(group, result.params) for group in range(30)])
    influence = scores @ fit("x + (1 | g)").cov_params().to_numpy()
    assert_allclose(result.cov_params(), influence.T @ influence, rtol=5e-3, atol=1e-6)
    model = result.model
    assert_allclose(model.fit(cov_type="HC1").bse, result.bse * np.sqrt(30 / 27))
    options = {"groups": "g", "use_correction": False}
    assert_allclose(model.fit(cov_type="cluster", cov_kwds=options).bse, result.bse)
    assert model.fit(cov_type="cluster", cov_kwds={"groups": "top"}).df_resid_inference == 9
    with pytest.raises(ValueError, match="splits rows that share a random effect of g"):
        model.fit(cov_type="cluster", cov_kwds={"groups": ["g", "t"]})
    with pytest.raises(ValueError, match="splits rows"):
        result.bootstrap(groups="t")


@pytest.mark.parametrize(
    ("small", "large", "kind"),
    [
        ("Poisson: x", "Poisson: x + (1 | g)", "boundary"),
        ("Poisson: x + (1 | g)", "Poisson: x + z + (1 | g)", "interior"),
        ("Poisson: x + (1 | g)", "Poisson: x + (1 + x | g)", "boundary"),
        ("Poisson: x + (1 | g)", "Poisson: x + (x || g)", "boundary"),
        ("Poisson: x + (x || g)", "Poisson: x + (x | g)", "interior"),
        ("Poisson: x + (x | g)", "Poisson: x + z + (I(2 * x + 9) | g)", "interior"),
        ("Poisson: x + (1 | g)", "Poisson: x + (1 | top/g)", "boundary"),
        ("Poisson: x", "Poisson: x + (1 + x | g)", "unidentified"),
        ("Poisson: x", "NB: x + (1 | g)", "unidentified"),
        ("Poisson: x + (1 | g)", "NB: x + (1 | g)", "boundary"),
        ("Geometric: x + (1 | g)", "DW: x + (1 | g)", "interior"),
        ("Geometric: 1 + (1 | g)", "NB: 1 + (1 | g)", None),
        ("Poisson: x + (1 | top)", "Poisson: x + z + (1 | g)", None),
        ("Poisson: x + (x | g)", "Poisson: x + z + t + (x || g)", None),
        ("Poisson: x + (0 + z | g)", "Poisson: x + (x | g)", None),
        ("Poisson: x + (1 | g)", "Poisson: x + C(g)", None),
        ("Poisson: x + (1 | g)", "Poisson: x: g", None),
        ("Poisson: x + top", "Poisson: x: g", "interior"),
        ("Poisson: x: top", "Poisson: x: g t", "interior"),
        ("Poisson: x: t", "Poisson: x: g", None),
        ("Poisson: x + t", "Poisson: x: g", None),
        ("Geometric: x: g", "DW: x + C(g)", "interior"),
    ],
)
def test_nesting(small, large, kind):
    def problem(text):
        family, terms, *absorb = text.split(": ")
        absorb = absorb[0].split() if absorb else None
        return (
            getattr(dlreg, family).from_formula(f"y ~ {terms}", DATA, absorb=absorb)._data.problem
        )

    nesting = nesting_of(problem(small), problem(large))
    assert (None if nesting.obstacle else nesting.kind) == kind


def test_one_more_random_effect_gets_the_mixture():
    plain, intercept, slope = fit("x"), fit("x + (1 | g)"), fit("x + (1 + x | g)")
    table = dlreg.anova(plain, intercept, slope)
    first, second = table.statistic[1:]
    expected = stats.chi2.sf(first, 1) / 2, stats.chi2.sf(second, [1, 2]).mean()
    assert_allclose(table.pvalue[1:], expected)
    with pytest.warns(UserWarning, match="accurate quadrature and Laplace"):
        dlreg.lr_test(intercept, fit("x + (1 + x | g)", n_quad=1))


def test_absorbed_effects_are_their_dummies_also_when_levels_are_separated():
    def sparse(terms, absorb=None):
        return fit(terms, absorb=absorb, response="sparse")

    absorbed, dummies = sparse("x", "g"), sparse("x + C(g)")
    assert absorbed.nobs == 216
    with pytest.raises(ValueError, match="same model"):
        dlreg.lr_test(absorbed, dummies)
    for other in (sparse("x"), sparse("x + z + C(g)"), sparse("x", "top"), sparse("x", "g t")):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The null model")
            own, expected = dlreg.lr_test(other, absorbed), dlreg.lr_test(other, dummies)
        assert (own.statistic, own.df) == (pytest.approx(expected.statistic, abs=0.02), expected.df)
    table = dlreg.compare({"absorbed": absorbed, "dummies": dummies})
    assert_allclose(table.bic, dummies.bic, atol=0.02)
    gaps = DATA.assign(x=DATA.x.mask(DATA.index == 0))
    with pytest.raises(ValueError, match="different rows"):
        dlreg.compare(absorbed, dlreg.Poisson.from_formula("sparse ~ x", gaps).fit())


@pytest.mark.parametrize(
    ("groups", "options"), [("(1 | g)", {}), ("(1 | g)", {"n_quad": 1}), ("1", {"absorb": "g t"})]
)
def test_refits_keep_the_groups_and_their_method(groups, options):
    def of(terms, family="DW"):
        return fit(f"{terms} + {groups}", family, **options)

    full = of("x + z")
    assert full.drop1().statistic["z"] == pytest.approx(2 * (full.llf - of("x").llf), abs=1e-4)
    row = full.test_submodels().loc["Geometric"]
    assert row.statistic == pytest.approx(2 * (full.llf - of("x + z", "Geometric").llf), abs=1e-4)
    keywords = {**options, "absorb": options.get("absorb", "").split() or None}
    table = dlreg.fit_families(f"y ~ x + z + {groups}", DATA, ["DW", "DU"], **keywords)
    assert table.aic["DW"] == pytest.approx(full.aic) and "Failed" in table.note["DU"]


def test_profiles_end_where_the_likelihood_ratio_is_critical():
    result = fit("x + (1 | g)")
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)

    def llf(intercept, slope, log_sd):
        means = np.exp(intercept + slope * DATA.x.to_numpy() + np.exp(log_sd) * nodes[:, None])
        by_group = stats.poisson.logpmf(DATA.y.to_numpy(), means).reshape(150, 30, 8).sum(axis=2)
        return np.log(weights @ np.exp(by_group) / weights.sum()).sum()

    for j, ends in zip((1, 2), result.conf_int_profile([1, 2]).to_numpy(), strict=True):
        for end in ends:
            start = np.delete(result.params.to_numpy(), j)
            best = optimize.minimize(
                lambda free, j=j, end=end: -llf(*np.insert(free, j, end)), start
            )
            assert 2 * (result.llf + best.fun) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.02)
    absorbed, dummies = fit("x", "DW", "g"), fit("x + C(g)", "DW")
    labels = list(absorbed.params.index)
    assert_allclose(absorbed.conf_int_profile(), dummies.conf_int_profile(labels), atol=1e-4)


def test_the_profile_of_a_variance_that_may_be_zero_is_open_below():
    low, high = fit("x + (1 | t)", "NB").conf_int_profile(-1).iloc[0]
    assert low == -np.inf and -3 < high < 0


def test_a_level_drawn_twice_becomes_two():
    problem = fit("x", absorb="g t")._fit.problem
    source = draws.ResampledRows.of(problem, DATA.top.to_numpy())
    ((resample, _),) = source.batches(np.random.default_rng(0), 1)
    firms, years = (np.bincount(block.codes) for block in resample.grouped)
    assert firms.tolist() == [8] * 30 and years.tolist() == [30] * 8
    assert len(np.unique(resample.matrices["mu"])) < 240


def test_simulated_counts_have_new_effects():
    result = fit("1 + (1 | g)")
    counts = draws.SimulatedCounts.of(result._fit).draw(np.random.default_rng(0), 300)["lower"]
    intercept, sd = result.params.iloc[0], np.exp(result.params.iloc[1])
    mean = np.exp(intercept + sd**2 / 2)
    assert_allclose(counts.reshape(300, 30, 8).mean(axis=(0, 2)), mean, rtol=0.15)
    within = np.mean((counts[:, 0::8] - mean) * (counts[:, 1::8] - mean))
    assert within == pytest.approx(mean**2 * np.expm1(sd**2), rel=0.15)


def test_the_bootstrap_of_absorbed_levels_is_near_the_cluster_sandwich():
    slopes = np.where(DATA.g % 2, 0.6, -0.6)
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(2 + slopes * DATA.x)))
    model = dlreg.Poisson.from_formula("y ~ x", data, absorb="g")
    result, clustered = model.fit(), model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    resampled = result.bootstrap(50, rng=0)
    assert resampled.kind == "clusters" and clustered.bse["x"] > 3 * result.bse["x"]
    assert resampled.bse["x"] == pytest.approx(clustered.bse["x"], rel=0.25)


def test_a_short_panel_with_a_shape_warns_of_its_likelihood_ratios():
    with pytest.warns(UserWarning, match="overstates the evidence"):
        fit("x", "DW", "g").drop1()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit("x", "Poisson", "g").drop1()
        fit("x", "DW", "top").drop1()


def test_a_worker_repeats_the_replicates_exactly():
    source = draws.SimulatedCounts.of(fit("x + (1 | g)", "NB")._fit)
    found = [
        refit(problem, side.estimate, drawn).params
        for side in (source, pickle.loads(pickle.dumps(source)))
        for problem, drawn in side.batches(np.random.default_rng(0), 1)
    ]
    assert np.array_equal(*found)
