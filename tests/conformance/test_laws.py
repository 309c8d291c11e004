"""Every family against `check_family`, the oracle and the reference log-probabilities."""

import functools
import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dlreg._models.catalogue import CATALOGUE
from dlreg.testing import check_family
from tests.conformance import common
from tests.conformance.common import every_family, with_covariates
from tests.distribution.cases import parameters
from tests.reference import oracle
from tests.reference.data import reference


def test_the_catalogue_is_the_oracles():
    assert set(CATALOGUE) == set(oracle.FAMILIES)
    assert len(CATALOGUE) == 43


@every_family
def test_check_family(name):
    check_family(CATALOGUE[name])


@pytest.mark.parametrize("name", sorted({row["family"] for row in reference("logpmf")}))
def test_reference_log_probabilities(name):
    for row in reference("logpmf"):
        if row["family"] == name:
            value = CATALOGUE[name].dist(**row["params"]).logpmf(row["y"])
            assert value == pytest.approx(row["logpmf"], rel=1e-10, abs=1e-10), row


@every_family
def test_log_probabilities_at_random_parameters_into_the_tail(name):
    for seed in (1, 2, 3):
        values = parameters(name, seed)
        law = CATALOGUE[name].dist(**values)
        counts = np.r_[0, law.isf([0.7, 0.1, 1e-4, 1e-9])]
        with mp.workdps(60):
            expected = [float(mp.log(oracle.pmf(name, y, **values))) for y in counts]
        assert law.logpmf(counts) == pytest.approx(expected, rel=1e-10, abs=1e-10), values


@with_covariates
def test_score_and_hessian_at_random_parameters(name):
    seed, x = 4, np.array([0.0, 1.0, 0.5])
    point, end = common.coefficients(name, seed), common.end_of(name, seed)
    y = np.r_[0, CATALOGUE[name].dist(**parameters(name, seed)).isf([0.4, 1e-4])]
    names, size = [p.name for p in common.estimated(name)], len(point)

    @functools.cache
    def loglike(*steps):
        b = [mp.mpf(c) + count * h for c, count in zip(point, steps, strict=True)]
        rows = (dict(zip(names, [b[0] + b[1] * v, *b[2:]], strict=True)) for v in x.tolist())
        laws = (common.natural(name, predictors, mp.exp) for predictors in rows)
        return sum(mp.log(oracle.pmf(name, k, **v, **end)) for k, v in zip(y, laws, strict=True))

    def difference(*axes):
        moves = np.eye(size, dtype=int)[list(axes)]
        signs = itertools.product((1, -1), repeat=len(axes))
        total = sum(int(np.prod(s)) * loglike(*(np.array(s) @ moves).tolist()) for s in signs)
        return float(total / (2 * h) ** len(axes))

    with mp.workdps(60):
        h = mp.mpf(10) ** -12
        score = np.array([difference(i) for i in range(size)])
        hessian = np.array([[difference(i, j) for j in range(size)] for i in range(size)])
    model = CATALOGUE[name](y, np.c_[x**0, x], fixed=end, freq_weights=2)
    assert_allclose(model.score(point), 2 * score, rtol=1e-9, atol=1e-9)
    assert_allclose(model.hessian(point), 2 * hessian, rtol=1e-8, atol=1e-8)


def test_masses_keep_their_digits_just_before_a_sharp_second_hazard():

    working = {"p": -8.0, "alpha": np.log(0.7), "p2": -400 * np.log(2e4), "alpha2": np.log(400.0)}
    counts = np.arange(19000.0, 20100.0, 100.0)
    with mp.workdps(50):

        def survival(y):
            y = mp.mpf(y)
            return mp.exp(-mp.exp(-8) * y ** mp.mpf(0.7) - (y / 20000) ** 400)

        expected = [float(mp.log(survival(y) - survival(y + 1))) for y in counts]
    with np.errstate(all="ignore"):
        found = CATALOGUE["DAW"].family.bind(working).log_mass(counts)
    assert_allclose(found, expected, rtol=0, atol=1e-7)
