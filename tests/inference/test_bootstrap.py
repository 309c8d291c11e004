import joblib
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dlreg
from dlreg._inference.resampling import replicates
from dlreg._inference.resampling.bootstrap import BootstrapResults
from dlreg._optimize import refit


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.floor(6 * np.exp(0.4 * x) * rng.weibull(1.5, 200))
    return pd.DataFrame(
        {"y": y, "x": x, "w": rng.integers(0, 3, 200), "c": rng.integers(3, 20, 200)}
    )


@pytest.fixture(scope="module")
def fit(data):
    # The local function shows that workers never need the formula.
    def twice(x):
        return 2 * x

    return dlreg.DW.from_formula("y ~ twice(x)", data).fit()


def test_a_replicate_is_the_fit_to_resampled_rows(data, fit):
    ((generator, _),) = replicates.chunks(3, 5, 3)
    draws = fit.bootstrap(3, rng=5).params
    assert list(draws) == list(fit.params.index)
    for rows, draw in zip(generator.integers(200, size=(3, 200)), draws.to_numpy(), strict=True):
        again = dlreg.DW.from_formula("y ~ I(2 * x)", data.iloc[rows]).fit()
        np.testing.assert_allclose(draw, again.params, atol=1e-5)


@pytest.mark.parametrize(("kind", "variance"), [("rows", np.var), ("parametric", np.mean)])
def test_the_error_of_a_poisson_mean_is_the_known_one(data, kind, variance):
    y = data.y.to_numpy()
    draws = dlreg.Poisson(y).fit().bootstrap(2000, kind=kind, rng=0).params
    assert np.exp(draws.to_numpy()).std() == pytest.approx(np.sqrt(variance(y) / 200), rel=0.05)


def test_clusters_of_copies_carry_no_more_information(data, fit):
    copies = pd.concat([data.assign(unit=range(200))] * 4)
    copies.iloc[0, 0] = np.nan
    repeated = dlreg.DW.from_formula("y ~ I(2 * x)", copies).fit()
    boot = repeated.bootstrap(400, groups="unit", rng=0)
    assert boot.kind == "clusters"
    np.testing.assert_allclose(boot.bse, fit.bootstrap(800, rng=1).bse, rtol=0.15)


@pytest.mark.parametrize("kind", ["rows", "parametric"])
@pytest.mark.parametrize(
    "options",
    [
        {"freq_weights": "w"},
        {"status": "seen"},
        {"exposure": "c", "offset": "x", "fixed": {"alpha": 1.0}},
        {"truncation": 0, "truncation_upper": 40, "status": "seen"},
        {"zero": "hurdle", "formulas": {"alpha": "~ x"}, "links": {"p": "logit"}},
    ],
    ids=lambda options: "-".join(options),
)
def test_errors_agree_with_the_information_under_every_option(data, kind, options):
    data = data.assign(seen=data.y < data.c)
    if "status" in options:
        data = data.assign(y=np.minimum(data.y, data.c))
    if "truncation" in options:
        data = data[data.y > 0]
    if "exposure" in options:
        times = np.random.default_rng(1).exponential(size=200)
        data = data.assign(y=np.floor(data.c * np.exp(data.x) * times))
    fit = dlreg.DW.from_formula("y ~ x", data, **options).fit()
    boot = fit.bootstrap(250, kind=kind, rng=0)
    # Resampled rows estimate the sandwich, and simulated counts the model's own covariance.
    np.testing.assert_allclose(boot.bse, fit.bsejhj if kind == "rows" else fit.bse, rtol=0.3)
    assert (abs(boot.params.mean() - fit.params) < 0.5 * fit.bse).all()


def test_intervals_are_percentiles_laid_out_like_conf_int(fit):
    ends = fit.conf_int_bootstrap(0.1, nrep=99, rng=3)
    draws = fit.bootstrap(99, rng=3).params
    np.testing.assert_allclose(ends, np.percentile(draws, [5, 95], axis=0).T)
    assert ends.index.equals(fit.conf_int().index)
    assert list(ends) == [0, 1]


def test_failures_are_counted_kept_and_announced(data):
    fit = dlreg.Poisson.from_formula("y ~ rare", data.assign(rare=np.arange(200) == 7)).fit()
    with pytest.warns(ConvergenceWarning, match="of 200 bootstrap replicates failed.*rare level"):
        boot = fit.bootstrap(200, rng=0)
    assert boot.n_failed / 200 == pytest.approx(np.exp(-1), abs=0.1)
    np.testing.assert_array_equal(boot.params.isna().all(axis=1), boot.failed)
    np.testing.assert_allclose(boot.bse, boot.params.dropna().std())
    assert f"200 replicates, {boot.n_failed} failed, 0 at a limit" in repr(boot)


def test_a_coefficient_that_runs_away_has_an_open_interval():
    # The last six rows have a mean of 1/3, so a share exp(-2) of their replicates is all zeros.
    y, level = np.r_[np.tile([2, 3, 5], 10), 0, 0, 0, 0, 1, 1], np.arange(36) >= 30
    fit = dlreg.Poisson.from_formula("y ~ level", {"y": y, "level": 1.0 * level}).fit()
    with pytest.warns(dlreg.BoundaryWarning, match="ended at a limit"):
        boot = fit.bootstrap(300, kind="parametric", rng=0)
    assert boot.n_limit / 300 == pytest.approx(np.exp(-2), abs=0.05)
    np.testing.assert_array_equal(boot.params.level == -np.inf, boot.at_limit)
    assert boot.bse["level"] == np.inf
    assert boot.bse["Intercept"] == pytest.approx(0.1, rel=0.15)
    np.testing.assert_array_equal(np.isfinite(boot.conf_int()), [[True, True], [False, True]])
    assert np.isfinite(boot.conf_int(0.5).to_numpy()).all()


def test_draws_that_all_run_away_bound_neither_side():
    with pytest.warns(dlreg.BoundaryWarning):
        boot = dlreg.NB(np.tile([2, 3, 4], 20)).fit().bootstrap(8, rng=0)
    assert boot.n_limit == 8
    assert list(boot.bse) == [pytest.approx(boot.params.iloc[:, 0].std()), np.inf]
    assert list(boot.conf_int().iloc[1]) == [-np.inf, np.inf]


def test_finite_draws_keep_their_intervals_where_no_wald_error_holds():
    x = np.repeat([0, 0.5, 1.0], 20)
    t = 1e5 * np.exp(-1.2 * x) * np.random.default_rng(1).weibull(2.2, 60)
    data = pd.DataFrame({"y": np.floor(np.minimum(t, 7e4)), "seen": t < 7e4, "x": x})
    with pytest.warns(dlreg.BoundaryWarning, match="power function"):
        fit = dlreg.EDW.from_formula("y ~ x", data, status="seen").fit()
    with pytest.warns(dlreg.BoundaryWarning, match="not consistent"):
        boot = fit.bootstrap(6, rng=0)
    assert 0 < boot.n_limit < 6
    main, ends = boot.params[["Intercept", "x"]], boot.conf_int().to_numpy()
    assert np.isfinite(main.to_numpy()).all()
    np.testing.assert_allclose(boot.bse, [*main.std(), np.inf, np.inf])
    np.testing.assert_allclose(ends[:2], np.percentile(main, [2.5, 97.5], axis=0).T)
    np.testing.assert_array_equal(np.isinf(ends[2:]), [[False, True], [True, False]])


@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.parametrize("options", [{}, {"formulas": {"alpha": "~ C(g)"}}])
def test_a_dummy_for_each_cluster_is_refused(data, count, options):
    formula, data = "y ~ x" if options else "y ~ C(g) + x", data.assign(g=np.arange(200) % count)
    fit = dlreg.DW.from_formula(formula, data, **options).fit()
    with pytest.raises(ValueError, match=f"{count} of the {count} clusters.*cov_type='cluster'"):
        fit.bootstrap(5, groups="g")


def test_failures_of_clusters_get_their_own_remedy(data):
    fit = dlreg.Poisson.from_formula("y ~ I(g == 0)", data.assign(g=np.arange(200) % 10)).fit()
    with pytest.warns(ConvergenceWarning, match="collinear.*cov_type='cluster'") as caught:
        boot = fit.bootstrap(100, groups="g", rng=0)
    assert "parametric" not in str(caught[0].message)
    assert boot.n_failed / 100 == pytest.approx(0.9**10, abs=0.12)


def test_parametric_failures_are_not_blamed_on_levels(fit, monkeypatch):
    def fail_first(*args):
        refits = refit(*args)
        refits.failed[0], refits.params[0] = True, np.nan
        return refits

    monkeypatch.setattr("dlreg._inference.resampling.bootstrap.refit", fail_first)
    with pytest.warns(ConvergenceWarning, match="In 1, the search reached no maximum"):
        fit.bootstrap(5, kind="parametric", rng=0)


@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
def test_a_fit_with_its_factors_swapped_is_announced():
    law = dlreg.DAW.dist(p=0.8, alpha=0.4, p2=0.999, alpha2=3)
    model = dlreg.DAW(law.rvs(300, random_state=0))
    swapped = model.fit(start_params=np.roll(model.fit().params.to_numpy(), 2))
    with pytest.warns(UserWarning, match="usual order"):
        swapped.bootstrap(2, kind="parametric", rng=0)


def test_nothing_is_inferred_if_every_replicate_fails():
    failed = np.ones(3, dtype=bool)
    draws = pd.DataFrame({"x": [np.nan] * 3})
    boot = BootstrapResults(draws, failed, ~failed, np.zeros(1, dtype=bool), "rows")
    assert boot.bse.isna().all()
    assert boot.conf_int().isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::dlreg.BoundaryWarning")
@pytest.mark.parametrize("family", [dlreg.EDW, dlreg.MOU, dlreg.DU])
def test_families_with_several_peaks_or_an_integer(data, family):
    fit = family(data.y).fit()
    boot = fit.bootstrap(4, kind="parametric", rng=0)
    assert boot.n_failed == 0
    assert boot.params.shape == (4, len(fit.params))
    assert boot.conf_int().shape == fit.conf_int().shape


def test_a_dependent_fit_warns_of_independent_resamples(data):
    model = dlreg.DW.from_formula("y ~ x", data)
    with pytest.warns(UserWarning, match="groups="):
        model.fit(cov_type="cluster", cov_kwds={"groups": "c"}).bootstrap(5, rng=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "row"}, "Did you mean 'rows'"),
        ({"kind": "parametric", "groups": "c"}, "kind='rows'"),
        ({"groups": ["c", "w"]}, "two-way"),
    ],
)
def test_bad_requests(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.bootstrap(5, **options)


def test_other_processes_give_the_same_draws(fit):
    with joblib.parallel_config(backend="multiprocessing"):
        draws = fit.bootstrap(260, rng=0, n_jobs=2).params
    pd.testing.assert_frame_equal(draws, fit.bootstrap(260, rng=0).params, rtol=1e-12)


def test_a_dask_cluster_gives_the_same_draws(fit):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        draws = fit.bootstrap(260, kind="parametric", rng=0).params
        assert cluster.scheduler.n_tasks > 0
    pd.testing.assert_frame_equal(draws, fit.bootstrap(260, kind="parametric", rng=0).params)


@pytest.mark.parametrize("levels", ["ab", "ba"])
def test_a_resample_that_says_nothing_of_a_coefficient_opens_its_interval(levels):
    rng = np.random.default_rng(0)
    y = np.r_[np.ceil(100 * rng.weibull(2, 60)) * (rng.random(60) > 0.3), [0] * 8, 400, 520]
    frame = pd.DataFrame({"y": y, "g": np.repeat(list(levels), [60, 10])})
    result = dlreg.DW.from_formula("y ~ g", frame, zero="hurdle").fit()
    with pytest.warns(dlreg.BoundaryWarning, match="g\\[T.b\\]"):
        draws = result.bootstrap(60, rng=0)
    # The rare level's scale is unknown in just the resamples that lack both of its lives.
    assert draws.n_limit > 2 and draws.params["g[T.b]"].isna().equals(draws.at_limit)
    assert draws.conf_int().loc["g[T.b]"].tolist() == [-np.inf, np.inf]
    assert np.isfinite(draws.conf_int().loc["alpha_Intercept"]).all()
