import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from dlreg.families._counts import LindleyCounts, NegativeBinomialFamily, PoissonFamily
from dlreg.families._law import Cells
from tests.numerics import precise
from tests.numerics.precise import assert_close, exact_parts, jet_parts
from tests.reference import oracle

POISSON, NB, DL = PoissonFamily(), NegativeBinomialFamily(), LindleyCounts()
ORDINARY = [(POISSON, (1.2,)), (NB, (1.2, -0.5)), (DL, (-1.0, -1.5))]


@pytest.fixture(autouse=True)
def _quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def law(family, *working, exposure=None):
    names = [p.name for p in family.slots]
    return family.bind(dict(zip(names, working, strict=True)), exposure)


def exact_log_mass(y, log_mu, log_alpha=None):
    mu, y = mp.exp(log_mu), mp.mpf(y)
    if log_alpha is None:
        return y * log_mu - mu - mp.loggamma(y + 1)
    r = mp.exp(-log_alpha)
    choose = mp.loggamma(y + r) - mp.loggamma(r) - mp.loggamma(y + 1)
    return choose + y * mp.log(mu / (mu + r)) - r * mp.log1p(mu / r)


def exact_lindley(y, p, theta):
    return oracle.reliability("DL", y, p=mp.exp(-mp.exp(p)), theta=mp.exp(theta))


COUNTS_AND_MEANS = [
    *((y, mu) for y in (0, 1, 7, 1000, 1001, 1e12) for mu in (1e-6, 5.0, 990.0, 1e12)),
    (1e12 + 3e6, 1e12),
    (1e8 - 1e4, 1e8),
]


@pytest.mark.parametrize("log_alpha", [None, -24.0, -9.0, -2.0, 0.0, 3.0, 24.0])
def test_log_mass_and_its_derivatives(log_alpha):
    family, shapes = (POISSON, ()) if log_alpha is None else (NB, (log_alpha,))
    for y, mu in COUNTS_AND_MEANS:
        point = (np.log(mu), *shapes)
        expected = exact_parts(lambda *x, y=y: exact_log_mass(y, *x), point)
        # A slope near the mean is a difference of two numbers of the mean's size.
        floor = max(1.0, 1e-6 * min(y, mu))
        # Parameters that vary by row take another route.
        for args in (point, [np.full(2, x) for x in point]):
            assert_close(law(family, *args).log_mass(y), expected[0], 1e-10)
            parts = jet_parts(lambda *x, y=y: law(family, *x).log_mass(y), args)
            assert_close(parts[0], expected[0], 1e-10)
            assert_close(parts.T, expected, 1e-9, floor)


@pytest.mark.parametrize("rows", [(), (1,)])
@pytest.mark.parametrize("lower, upper", [(0, 1), (1, 2), (7, 8), (2000, 2001), (6, np.inf)])
def test_derivatives_in_a_vanishing_alpha_keep_their_digits(lower, upper, rows):
    def exact(log_mu, log_alpha):
        if upper < np.inf:
            return exact_log_mass(lower, log_mu, log_alpha)
        return precise.beta_log_tails(
            mp.mpf(lower), mp.exp(-log_alpha), mp.exp(log_mu + log_alpha)
        )[0]

    cells = Cells(np.array([lower], dtype=float), np.array([upper], dtype=float))
    parts = jet_parts(lambda *x: law(NB, *x).log_prob(cells), (1.2, np.full(rows, -24.0)))
    assert_close(parts[:, 0], exact_parts(exact, (1.2, -24.0)), 1e-9, floor=0.0)


@pytest.mark.parametrize("log_alpha, tolerance", [(-24.0, 1e-9), (-np.inf, 1e-12)])
def test_the_negative_binomial_meets_the_poisson(log_alpha, tolerance):
    cells = Cells(np.array([0.0, 3, 8, 0, 5, 2]), np.array([1.0, 4, 9, 3, np.inf, 6]))
    for shape in (log_alpha, np.full(6, log_alpha)):
        gap = law(NB, 1.2, shape).log_prob(cells) - law(POISSON, 1.2).log_prob(cells)
        assert np.abs(gap).max() < tolerance


@pytest.mark.parametrize("family, point", ORDINARY)
def test_intervals_are_sums_of_masses(family, point):
    lower = np.array([0.0, 0, 2, 4, 5, 60, 60, 0])
    upper = np.array([1.0, 3, 3, 9, np.inf, 62, np.inf, np.inf])
    y = np.arange(400.0)[:, None]

    def summed(*x):
        masses = np.exp(law(family, *x).log_mass(y)) * ((y >= lower) & (y < upper))
        return np.log(np.sum(masses, axis=0))

    parts = jet_parts(lambda *x: law(family, *x).log_prob(Cells(lower, upper)), point)
    assert_close(parts, jet_parts(summed, point), 1e-11)


@pytest.mark.parametrize("point", [(27.6,), (27.0, -1.0), (10.0, 20.0)])
@pytest.mark.parametrize("width", [2, 9])
def test_narrow_intervals_of_huge_counts(point, width):
    lower = np.floor(np.exp(27.6)) + 1e6
    cells = Cells(np.array([lower]), np.array([lower + width]))
    with mp.workdps(60):
        masses = (exact_log_mass(lower + j, *map(mp.mpf, point)) for j in range(width))
        expected = float(mp.log(sum(map(mp.exp, masses))))
    family = POISSON if len(point) == 1 else NB
    assert_close(law(family, *point).log_prob(cells), expected, 1e-10)


@pytest.mark.parametrize("family, point", ORDINARY)
@pytest.mark.parametrize("main", [(), (4,), (3, 1), (3, 4)])
@pytest.mark.parametrize("other", [(), (4,), (3, 1), (3, 4)])
def test_parameters_broadcast_against_cells(family, point, main, other):
    rng = np.random.default_rng(0)
    args = [x + 0.1 * rng.random(shape) for x, shape in zip(point, (main, other), strict=False)]
    cells = Cells(np.array([0.0, 5, 2, 3]), np.array([1.0, 6, np.inf, 7]))
    parts = jet_parts(lambda *x: law(family, *x).log_prob(cells), args)
    lower, upper, *full = np.broadcast_arrays(cells.lower, cells.upper, *args)
    assert parts.shape[1:] == lower.shape
    for at in np.ndindex(lower.shape):
        cell = Cells(lower[at], upper[at])
        alone = jet_parts(lambda *x, c=cell: law(family, *x).log_prob(c), [x[at] for x in full])
        assert_close(parts[(slice(None), *at)], alone, 1e-11)


@pytest.mark.parametrize(
    "name, family, natural",
    [
        ("Poisson", POISSON, {"mu": 3.5}),
        ("NB", NB, {"mu": 3.5, "alpha": 0.6}),
        ("DL", DL, {"p": 0.7, "theta": 0.3}),
    ],
)
def test_tails_at_real_counts_and_at_the_ends(name, family, natural):
    bound = law(family, *(p.checked(natural[p.name]) for p in family.parameters))
    y = [1.0, 2.5, 30.25, 5000.0]
    with mp.workdps(40):
        above = [oracle.reliability(name, x, **natural) for x in y]
        expected = np.array([[float(mp.log1p(-s)), float(mp.log(s))] for s in above]).T
    assert_close(np.array(bound.log_tails(np.array(y))), expected, 1e-11, floor=1e-300)
    below, above = bound.log_tails(np.array([-2.0, 0.0, np.inf]))
    assert (below.tolist(), above.tolist()) == ([-np.inf, -np.inf, 0], [0, 0, -np.inf])


@pytest.mark.parametrize("family, point", ORDINARY[:2])
def test_exposure_multiplies_the_mean(family, point):
    exposure = np.array([0.5, 2.0, 700.0])
    cells = Cells(np.array([1.0, 4, 2000]), np.array([2.0, np.inf, 2001]))
    moved = law(family, point[0] + np.log(exposure), *point[1:])
    exposed = law(family, *point, exposure=exposure)
    assert_close(exposed.log_prob(cells), moved.log_prob(cells), 1e-12)
    assert_close(exposed.log_time(1.0), moved.log_time(1.0), 1e-12)


def test_first_guesses_of_quantiles_are_within_two_counts():
    q, mu = np.array([1e-4, 0.1, 0.5, 0.9, 0.9999])[:, None], np.array([0.05, 1, 20, 1e3, 1e6])

    def guess(bound):
        return np.maximum(np.ceil(np.exp(bound.log_time(special.logit(q)))) - 1, 0)

    assert np.abs(guess(law(POISSON, np.log(mu))) - stats.poisson.ppf(q, mu)).max() <= 2
    for alpha in (1e-3, 0.3, 5.0):
        expected = stats.nbinom.ppf(q, 1 / alpha, 1 / (1 + alpha * mu))
        assert np.abs(guess(law(NB, np.log(mu), np.log(alpha))) - expected).max() <= 2
    bound = law(DL, -5.0, -5.2)
    expected = (np.exp(bound.log_cdf(np.arange(1.0, 5000.0))) < q).sum(axis=1)
    np.testing.assert_array_equal(guess(bound)[:, 0], expected)


@pytest.mark.parametrize("family, point", ORDINARY)
@pytest.mark.parametrize("t", [1.0, 6.0, 500.0])
@pytest.mark.parametrize("q", [0.2, 0.5, 0.8])
def test_locate_suits_the_quantile(family, point, t, q):
    landmark = np.log(t), special.logit(q)
    others = {"alpha": -0.5, "theta": np.log(0.2 / t)}
    bound = family.bind({**others, family.main.name: family.locate(*landmark, others)})
    assert abs(np.exp(bound.log_cdf(t)) - q) < 0.08


@pytest.mark.parametrize("family", [NB, DL])
def test_reductions_are_the_same_law(family):
    y = np.array([0.0, 1.0, 9.0, 80.0])
    reductions = list(family.reductions())
    assert [r.kind for r in reductions] == ["boundary", "interior"]
    for reduction in reductions:
        lifted = (-0.7, -np.inf) if reduction.lift is None else reduction.lift(-0.7)
        expected = law(reduction.family, -0.7).log_mass(y)
        assert_close(law(family, *lifted).log_mass(y), expected, 1e-12)


@pytest.mark.parametrize("point", [(-1.0, -1.5), (1.0, 20.0), (-27.0, -28.0), (-3.0, -24.0)])
@pytest.mark.parametrize("y", [0, 1, 40, 10**12])
def test_lindley_mass_and_its_derivatives(point, y):
    def exact(*x):
        return mp.log(exact_lindley(y, *x) - exact_lindley(y + 1, *x))

    parts = jet_parts(lambda *x: law(DL, *x).log_mass(y), point)
    assert_close(parts, exact_parts(exact, point, 120), 1e-11)


def test_lindley_mass_at_zero_is_accurate_near_the_edge():
    point = (np.log(np.log(1.5)) + 1e-6, 0.0)
    expected = exact_parts(lambda *x: mp.log(1 - exact_lindley(1, *x)), point)
    assert_close(jet_parts(lambda *x: law(DL, *x).log_mass(0), point), expected, 1e-9)


def test_lindley_outside_its_range():
    p, theta = DL.parameters
    values = {"p": p.checked([0.6, 0.6, 0.75, 0.6]), "theta": theta.checked([1, 2, 0.5, 2.001])}
    cells = Cells(np.array([[0.0], [3], [2], [0]]), np.array([[1.0], [4], [np.inf], [np.inf]]))
    impossible = np.isnan(DL.bind(values).log_prob(cells))
    assert impossible.tolist() == [[False, False, False, True]] * 4
    with pytest.raises(ValueError, match=r"p = 0.6 and theta = 2.001 give a negative.*at most 2\."):
        DL.check_joint_range(values)
    DL.check_joint_range({name: x[:3] for name, x in values.items()})
    with pytest.raises(ValueError, match="takes no exposure"):
        DL.bind(values, 2.0)
