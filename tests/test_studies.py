"""Short runs of the studies of coverage and size, and checks of how they count."""

import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlreg


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize(
    ("script", "figures", "low", "high"),
    [
        ("interval_coverage", 88, 70, 100),
        ("rejection_rates", 18, 0, 30),
        ("censored_checks", 13, 0, 30),
        ("competing_coverage", 8, 70, 100),
    ],
)
def test_study_runs(load, monkeypatch, capsys, script, figures, low, high):
    monkeypatch.setattr(sys, "argv", [script, "--replications", "2", "--jobs", "1"])
    load(script).main()
    output = capsys.readouterr().out
    assert "the error" not in output
    shares, failures = np.array(re.findall(r"([\d.]+) +[\d.]+ +(\d+)\n", output), float).T
    assert len(shares) == figures
    assert not failures.any()
    assert low <= shares.mean() <= high


def test_the_study_of_predictions_gives_every_interval(load):
    for trial in load("prediction_coverage").DESIGNS.values():
        hits = pd.Series(trial(np.random.default_rng(0)))
        assert len(hits) and (hits.groupby(level=0).sum() == 1).all()


def test_true_means_agree_with_the_library(load):
    study = load("interval_coverage")
    scale = np.exp([2.0, 2.0 + 0.4 * 1.5 - 0.3])
    law = dlreg.DW.dist(p=np.exp(-(scale**-1.5)), alpha=1.5)
    assert_allclose(study.true_means(study.NEW_ROWS), law.mean(), rtol=1e-10)


def test_failed_replication_counts_against_coverage(load, monkeypatch, capsys):
    studies, outcomes = load("studies"), iter([True, True, False])
    monkeypatch.setattr(sys, "argv", ["study", "--replications", "4", "--jobs", "1"])
    options = studies.parse_options("", ["short"])
    hits = studies.replicate("short", lambda rng: {("Wald", "x"): next(outcomes)}, options)
    row = load("interval_coverage").coverage(hits).loc["Wald", "x"]
    assert row.tolist() == [0.5, 0.25, 1]
    assert "1 with the error StopIteration" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("test", "shift", "rate"),
    [
        ("KS", 0, 0.05),
        ("KS", 100, 0.15),
        ("KS", -100, 0),
        ("zeros", 0, 0.05),
        ("zeros", -100, 0.125),
    ],
)
def test_warp_speed_sees_a_bootstrap_that_is_off(load, test, shift, rate):
    replicates = np.arange(1000.0)
    outcomes = pd.DataFrame({"statistic": replicates + shift, "replicate": replicates})
    found = load("rejection_rates").rejection_rate(test, outcomes)
    assert found["rejected %"] == pytest.approx(rate, abs=0.003)
