"""Random effects, absorbed effects, smooths and cure fractions, beside R. speed.py runs these.

Each library has one thread, and is timed from the formula to the standard errors.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from peers import fastest, has_r_package, show, show_relative, traced, whole_fit

import dlreg

SLOPES = " + ".join(f"x{j}" for j in range(1, 10))


def grouped_rows(n, levels, family):
    """Give 9 covariates and some factors, of which the first has levels of equal size."""
    rng = np.random.default_rng(n)
    frame = pd.DataFrame(rng.standard_normal((n, 9)), columns=SLOPES.split(" + "))
    eta = 1.5 + frame.to_numpy() @ np.linspace(-0.2, 0.2, 9)
    for j, (name, count) in enumerate(levels.items()):
        frame[name] = rng.integers(count, size=n) if j else np.arange(n) * count // n
        eta += rng.normal(0, 0.3 if j else 0.5, count)[frame[name]]
    scale = np.exp(eta)
    if family == "DW":
        return frame.assign(y=np.floor(scale * rng.weibull(1.5, n)))
    return frame.assign(y=rng.poisson(scale * (rng.gamma(2, 0.5, n) if family == "NB" else 1)))


def in_r(package, call, frame, repeats=1):
    """Give the seconds and log-likelihood of an R call on the frame `d`, or NaN without R."""
    if not has_r_package(package):
        return np.nan, np.nan
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        frame.to_numpy(dtype=float).T.tofile(path)
        script = Path(__file__).with_name("timed_fit.R")
        command = ["Rscript", script, package, call, path, repeats, *frame.columns]
        output = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
    return tuple(map(float, output.split()))


def in_dlreg(family, formula, frame, fit=None, **options):
    job = whole_fit(lambda: family.from_formula(formula, frame, **options), **(fit or {}))
    llf = job()
    return fastest(job), llf


def side_by_side(title, found):
    table = pd.DataFrame(found, index=["seconds", "llf"]).T
    table.insert(1, "times the first", table.seconds / table.seconds.iloc[0])
    show(title, table.assign(llf=table.llf.map("{:.3f}".format)))


def random_effects(n=20_000):
    """NB with 10 columns beside glmmTMB, which uses Laplace's approximation."""
    for levels in ({"g": 2000}, {"g": 400, "h": 200}):
        frame = grouped_rows(n, levels, "NB")
        formula = f"y ~ {SLOPES} + " + " + ".join(f"(1 | {name})" for name in levels)
        found = {"dlreg": in_dlreg(dlreg.NB, formula, frame)}
        if len(levels) == 1:
            found["dlreg, n_quad=1"] = in_dlreg(dlreg.NB, formula, frame, {"n_quad": 1})
        found["glmmTMB"] = in_r("glmmTMB", f"glmmTMB({formula}, d, family = nbinom2)", frame)
        side_by_side(f"NB, {n:,} rows, groups {levels}", found)


def many_groups():
    """DW with a random intercept for every 10 rows."""
    lines = {}
    for n in (10_000, 100_000, 1_000_000):
        frame = grouped_rows(n, {"g": n // 10}, "DW")
        job = whole_fit(lambda d=frame: dlreg.DW.from_formula(f"y ~ {SLOPES} + (1 | g)", d))
        seconds, plain = fastest(job), in_dlreg(dlreg.DW, f"y ~ {SLOPES}", frame)[0]
        lines[n] = {"seconds": seconds, "plain fits": seconds / plain, "MB": traced(job)[1] / 1e6}
    show("DW with a random intercept, by rows", pd.DataFrame(lines).T)


def absorbed_effects(n=1_000_000):
    """Poisson, DW and NB beside fixest, and the peak memory in units of the dense design."""
    for levels in ({"g": 50_000, "h": 20}, {"g": 50_000, "h": 10_000, "k": 2000}):
        formula, absorb = f"y ~ {SLOPES}", list(levels)
        arguments = f"{formula} | {' + '.join(levels)}, d, nthreads = 1, notes = FALSE"
        for family, peer in (("Poisson", "fepois"), ("NB", "fenegbin"))[: 4 - len(levels)]:
            frame = grouped_rows(n, levels, family)
            found = {
                f"dlreg {family}": in_dlreg(getattr(dlreg, family), formula, frame, absorb=absorb)
            }
            if family == "Poisson":
                lives = grouped_rows(n, levels, "DW")
                found["dlreg DW, other counts"] = in_dlreg(dlreg.DW, formula, lives, absorb=absorb)
            found[peer] = in_r("fixest", f"{peer}({arguments}, vcov = 'iid')", frame, 2)
            side_by_side(f"{n:,} rows, absorbing {levels}", found)
        _absorbed_memory(lives, formula, absorb)


def _absorbed_memory(frame, formula, absorb):
    exog, labels = frame[SLOPES.split(" + ")].to_numpy(), [frame[name] for name in absorb]
    builds = {
        "arrays": lambda: dlreg.DW(frame.y.to_numpy(), exog, absorb=labels),
        "a formula": lambda: dlreg.DW.from_formula(formula, frame, absorb=absorb),
    }
    for name, build in builds.items():
        designs = traced(whole_fit(build))[1] / (len(frame) * 10 * 8)
        print(f"DW's peak memory from {name}: {designs:.2f} times a design of 10 columns")


def smooths(n=100_000):
    """NB with three smooths beside mgcv."""
    rng = np.random.default_rng(n)
    frame = pd.DataFrame(rng.random((n, 3)), columns=["a", "b", "c"])
    mean = np.exp(1 + 0.5 * np.sin(2 * np.pi * frame.a) + frame.b**2 - 0.5 * np.cos(3 * frame.c))
    frame["y"] = rng.poisson(mean * rng.gamma(2, 0.5, n))
    model = "y ~ " + " + ".join(f"s({x}, bs = 'cr')" for x in "abc") + ", data = d, family = nb()"
    found = {
        "dlreg": in_dlreg(dlreg.NB, "y ~ s(a) + s(b) + s(c)", frame),
        "gam": in_r("mgcv", f"gam({model}, method = 'REML')", frame),
        "bam, discrete": in_r("mgcv", f"bam({model}, discrete = TRUE)", frame, 3),
    }
    side_by_side(f"NB with three smooths, {n:,} rows", found)


def cure(n=100_000):
    """DW with a cure fraction of 30%, beside the plain fit to the same rows."""
    frame, rng = grouped_rows(n, {}, "DW"), np.random.default_rng(0)
    y, stop = np.where(rng.random(n) < 0.3, np.inf, frame.y), rng.integers(10, 40, n)
    frame = frame.assign(y=np.minimum(y, stop), failed=y < stop)
    times = {
        name: in_dlreg(dlreg.DW, f"y ~ {SLOPES}", frame, status="failed", cure=has_cure)[0]
        for name, has_cure in (("plain", False), ("cure=True", True))
    }
    show_relative(f"DW, {n:,} rows", times, "plain fits")


PARTS = {f.__name__: f for f in (random_effects, many_groups, absorbed_effects, smooths, cure)}
