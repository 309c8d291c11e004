import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from dlreg._inference.resampling import calibration
from tests.inference.checked_fits import (
    EXACT,
    averaged,
    counts_and_weights,
    expanded,
    fitted,
    frame,
)
from tests.reference.data import frame_for, reference

PUBLISHED = [r for r in reference("published_fits") if r["kind"] == "interior" and "ks" in r]


@pytest.mark.parametrize("row", PUBLISHED, ids=lambda row: f"{row['family']}-{row['data']}")
def test_published_statistics(row):
    model = getattr(dlreg, row["family"]).from_formula(row["formula"], frame_for(row["data"]))
    cells = row.get("chi2") or {}
    found = model.fit().gof(cells.get("cell_starts"), nrep=0)
    assert found.ks == pytest.approx(row["ks"], rel=1e-3)
    assert np.isnan(found.ks_pvalue)
    if cells:
        assert found.chi2 == pytest.approx(cells["statistic"], rel=1e-3)
        assert found.chi2_df == cells["df"]
        assert found.chi2_pvalue == pytest.approx(cells["p"], rel=1e-3)
        assert found.table.expected.min() == pytest.approx(cells["min_expected"], rel=1e-3)


@pytest.mark.parametrize("name", EXACT)
def test_every_option_uses_row_averaged_probabilities(name):
    result = fitted(name)
    found, (y, weights) = result.gof(nrep=3, rng=0), counts_and_weights(result)
    counts = np.arange(y.max() + 1)
    cdf, observed = averaged(result, "cdf", counts), np.bincount(y.astype(int), weights)
    assert found.ks == pytest.approx(np.abs(observed.cumsum() / weights.sum() - cdf).max())
    starts = found.table.start.to_numpy(int)
    expected = weights.sum() * np.diff(np.r_[0, cdf[starts[1:] - 1], 1])
    assert_allclose(found.table.expected, expected)
    assert expected.min() >= 5
    assert found.chi2 == pytest.approx(
        stats.chisquare(np.add.reduceat(observed, starts), expected)[0]
    )
    assert found.ks_pvalue == (1 + (found.replicates.ks >= found.ks).sum()) / 4
    assert found.chi2_pvalue_bootstrap == (1 + (found.replicates.chi2 >= found.chi2).sum()) / 4
    by_law = name in ("plain", "integer", "no coefficients")
    assert found.chi2_method == ("chi2" if by_law else "bootstrap")
    assert by_law or found.chi2_pvalue == found.chi2_pvalue_bootstrap


def test_weights_equal_the_expanded_data():
    weighted, long = (r.gof(nrep=10, rng=1) for r in (fitted("weights"), expanded()))
    pd.testing.assert_frame_equal(weighted.table, long.table)
    pd.testing.assert_frame_equal(weighted.replicates, long.replicates, rtol=1e-3)


def test_replicates_are_refitted():
    # At the true rate Pearson's statistic would have mean 3. An estimate takes up to 1 off that.
    result = dlreg.Poisson(np.random.default_rng(0).poisson(1.0, 200)).fit()
    found = result.gof([0, 1, 2, 3], nrep=500, rng=0)
    assert 1.8 < found.replicates.chi2.mean() < 2.4
    assert found.chi2_pvalue_bootstrap == pytest.approx(found.chi2_pvalue, abs=0.07)


def test_a_wrong_model_is_rejected_and_the_result_prints():
    result = dlreg.Poisson.from_formula("fires ~ 1", dlreg.datasets.load("greek_fires")).fit()
    found = result.gof([0, 3, 4, 8], nrep=49, rng=0)
    assert found.ks_pvalue == found.chi2_pvalue_bootstrap == 0.02
    assert list(found.table.index) == ["0-2", "3", "4-7", "8+"]
    for part in (f"{found.ks:.4g}, bootstrap p = 0.02", "on 2 df", "49 samples", "4-7"):
        assert part in str(found)


def test_huge_counts_and_many_rows_take_little_memory():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2500)
    y = np.floor(5e10 * np.exp(0.3 * x) * rng.weibull(2, len(x)))
    result = dlreg.DW(y, np.column_stack([np.ones(len(x)), x])).fit()
    tracemalloc.start()
    found = result.gof(nrep=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    intercept, slope, log_power = result.params
    scales, power = np.exp(intercept + slope * x), np.exp(log_power)

    def mixture(times):
        return np.array([1 - np.exp(-((t / scales) ** power)).mean() for t in times])

    assert found.ks == pytest.approx(stats.kstest(y, mixture).statistic, rel=1e-6)
    assert 30 < len(found.table) <= 50


def test_too_few_rows_for_cells_give_no_chi_square_test():
    found = dlreg.Poisson([1, 0, 3, 2, 2, 5]).fit().gof(nrep=9, rng=0)
    assert (len(found.table), found.chi2_df) == (1, 0)
    assert np.isnan(found.chi2_pvalue)
    assert 0 < found.ks_pvalue <= 1


def test_failed_replicates_are_counted(monkeypatch):
    refit = calibration.refit

    def failing(*args):
        refits = refit(*args)
        return replace(refits, failed=np.arange(len(refits.llf)) < 4)

    monkeypatch.setattr(calibration, "refit", failing)
    with pytest.warns(UserWarning, match="4 of 10"):
        found = fitted("plain").gof(nrep=10, rng=0)
    assert (found.n_failed, len(found.replicates)) == (4, 6)
    assert found.ks_pvalue == (1 + (found.replicates.ks >= found.ks).sum()) / 7
    assert "4 could not be refitted" in str(found)


def test_fits_that_the_bootstrap_does_not_mirror_warn():
    model = dlreg.DW.from_formula("y ~ x", frame())
    with pytest.warns(UserWarning, match="independent rows"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "g"}).gof(nrep=1, rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stopped = model.fit([1, 0, 0], maxiter=0)
    with pytest.warns(UserWarning, match="did not converge"):
        stopped.gof(nrep=1, rng=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cell_starts": [1, 2]}, "begin cell_starts at 0"),
        ({"cell_starts": [0, 2, 2]}, "that rise"),
        ({"cell_starts": [0, 1.5]}, "whole numbers"),
        ({"cell_starts": "ab"}, "whole numbers"),
        ({"cell_starts": [0, 5, 61]}, "from 0 to 60"),
        ({"nrep": -1}, "nrep"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted("truncated").gof(**arguments)
