import numpy as np
import pytest
from scipy import optimize

from dlreg._numerics.newton import ascend


def minus_rosenbrock(points, live):
    parts = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
    return tuple(-np.array([part(x) for x in points]) for part in parts)


def maximize(starts, objective=minus_rosenbrock, **options):
    with np.errstate(all="ignore"):
        return ascend(objective, np.array(starts), **options)


def test_a_batch_follows_a_curved_valley():
    end = maximize([[-1.2, 1.0], [3.0, -2.0], [0.0, 5.0]])
    np.testing.assert_allclose(end.point, 1.0, atol=1e-7)
    assert not end.exhausted.any()


def test_held_coordinates_and_the_box_bind():
    held = np.array([[True, False], [False, False]])
    box = np.array([-5.0, -5.0]), np.array([0.5, 5.0])
    end = maximize([[-2.0, 1.0], [0.0, 0.0]], held=held, box=box)
    np.testing.assert_allclose(end.point, [[-2.0, 4.0], [0.5, 0.25]], atol=1e-7)


def test_steps_out_of_the_domain_are_taken_back():
    def objective(x, live):
        return (np.log(x) - 10 * x)[:, 0], 1 / x - 10, -(x**-2.0)[:, :, None]

    assert maximize([[1.0]], objective).point.item() == pytest.approx(0.1)


def test_too_few_iterations_are_reported():
    assert maximize([[-1.2, 1.0]], maxiter=2).exhausted.all()
