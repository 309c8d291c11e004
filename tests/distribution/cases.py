"""Seeded members of every family, and their exact probabilities."""

import functools
import zlib

import mpmath as mp
import numpy as np

import dlreg
from dlreg._numerics.jets import variable
from tests.reference import oracle

NAMES = list(oracle.FAMILIES)
POWER_TAILED = {"DIW": "alpha", "DBurr3": "c", "DLogLogistic": "alpha"}
LIGHT_TAILED = [name for name in NAMES if name not in (*POWER_TAILED, "DBurr12")]

_RANGES = {"p": (0.5, 0.85), "p2": (0.9, 0.99), "beta": (0.2, 0.5), "sigma": (2, 9), "mu": (2, 12)}
_OWN_RANGES = {
    ("TG", "delta"): (-0.9, 0.9),
    ("DL", "theta"): (0.05, 0.2),
    ("DMW2", "delta"): (0.01, 0.2),
    ("DAW", "alpha2"): (1.05, 1.9),
    ("DWE", "alpha"): (0.2, 0.8),
    ("NB", "alpha"): (0.1, 0.6),
    ("DLogNormal", "mu"): (1.0, 2.0),
    ("DLogNormal", "sigma"): (0.35, 0.5),
    ("DLogLogistic", "alpha"): (2.2, 4.0),
    ("DGenGamma", "mu"): (1.0, 2.0),
    ("DGenGamma", "sigma"): (0.5, 0.8),
    ("DGenGamma", "Q"): (0.8, 1.5),
    ("DBurr12", "alpha"): (1.5, 2.5),
    ("DBurr12", "theta"): (0.3, 0.6),
}


def parameters(name, seed=0):
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    values = {}
    for p in getattr(dlreg, name).family.parameters:
        if p.name == "a":
            values["a"] = rng.uniform(0.2, 0.6) if "L" in name else int(rng.integers(20, 150))
        else:
            ends = _OWN_RANGES.get((name, p.name), _RANGES.get(p.name, (0.85, 1.9)))
            values[p.name] = rng.uniform(*ends)
    return values


def member(name, seed=0):
    return getattr(dlreg, name).dist(**parameters(name, seed))


@functools.cache
def exact(name, seed=0):
    """Give y, P(Y = y) and P(Y >= y), until that is 1e-25 or for 1,500 counts."""
    values = parameters(name, seed)
    with mp.workdps(45):
        tail = [mp.mpf(1)]
        while tail[-1] > 1e-25 and len(tail) <= 1500:
            tail.append(oracle.reliability(name, len(tail), **values))
        mass = -np.diff(tail)
    return np.arange(len(mass), dtype=float), mass.astype(float), np.array(tail[:-1], dtype=float)


def working_law(name, order=0, **working):
    """Bind working values, as variables numbered in the order given."""
    values = {
        key: variable(np.asarray(value, dtype=float)[()], index, order)
        for index, (key, value) in enumerate(working.items())
    }
    return getattr(dlreg, name).family.bind(values)


def assert_derivatives(function, point, step=1e-4, rtol=1e-5):
    """Compare the jet ``function(order, *point)`` with central differences."""
    point = np.asarray(point, dtype=float)
    jet = function(2, *point)
    np.testing.assert_allclose(jet.value, function(0, *point), rtol=1e-9)
    for j, shift in enumerate(step * np.eye(len(point))):
        up, down = function(1, *(point + shift)), function(1, *(point - shift))
        assert up.hess is None
        slope = (up.value - down.value) / (2 * step)
        np.testing.assert_allclose(jet.grad.get(j, 0.0), slope, rtol=rtol, atol=1e-8)
        for i in range(j + 1):
            bend = (up.grad.get(i, 0.0) - down.grad.get(i, 0.0)) / (2 * step)
            np.testing.assert_allclose(jet.hess.get((i, j), 0.0), bend, rtol=rtol, atol=1e-8)
