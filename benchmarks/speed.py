"""Time and peak memory beside other libraries, on the same data in one run.

Run ``python benchmarks/speed.py``, or name some of its parts.
"""

import argparse
import functools
import importlib
import os
import subprocess
import sys
import warnings
from pathlib import Path

import costly_jobs
import grouped_speed
import lasso_speed
import numpy as np
import pandas as pd
import peers
import statsmodels.api as sm
from peers import dw_data, fastest, measure, show, show_relative, whole_fit
from scipy import stats

import dlreg

HERE = Path(__file__).resolve().parent
HEADLINE = ["EDW", "DPHN", "DWE", "EMOU", "DAPTWE", "DAPTWR", "DAPTWL"]


def negative_binomial(y, exog):
    return whole_fit(lambda: sm.NegativeBinomial(y, exog), disp=False)


def fits(sizes=(1_000, 100_000, 1_000_000)):
    """DW and EDW beside survreg, lifelines, NegativeBinomial and Poisson."""
    for n in sizes:
        table = _fits_of_size(n)
        reference = table.loc["dlreg DW"]
        is_dw = table.index.str.contains("DW$|formula|survreg|lifelines") & (
            table.index != "dlreg EDW"
        )
        gaps = table.llf[is_dw] - reference.llf
        if gaps.abs().max() > 0.01:
            print(f"These fits of DW do not reach the same log-likelihood:\n{gaps}")
        shown = {"ms": 1e3 * table.seconds, "times DW": table.seconds / reference.seconds}
        shown |= {"peak MB": table.megabytes, "llf - DW's": gaps}
        show(f"n = {n:,}, design {80 * n / 1e6:g} MB", pd.DataFrame(shown, index=table.index))


def _fits_of_size(n):
    y, exog = dw_data(n)
    frame = peers.as_frame(y, exog)
    formula = "y ~ " + " + ".join(frame.columns[:-1])
    rows = {
        "dlreg DW": measure(whole_fit(lambda: dlreg.DW(y, exog))),
        "dlreg DW, formula": measure(whole_fit(lambda: dlreg.DW.from_formula(formula, frame))),
        "dlreg EDW": measure(whole_fit(lambda: dlreg.EDW(y, exog))),
        "R survreg": peers.survreg(y, exog),
        "lifelines": peers.lifelines(y, exog),
        "NegativeBinomial": measure(negative_binomial(y, exog)),
        "Poisson": measure(whole_fit(lambda: sm.Poisson(y, exog), disp=False)),
    }
    return pd.DataFrame({k: row._asdict() for k, row in rows.items() if row is not None}).T


def lifetimes(n=100_000):
    """The log-normal and the log-logistic beside survreg, each on counts of its own family."""
    exog, rng, rows = dw_data(n)[1], np.random.default_rng(0), {}
    location = exog @ np.r_[2.0, np.linspace(-0.2, 0.2, exog.shape[1] - 1)]
    errors = {"DLogNormal": rng.normal(0, 0.8, n), "DLogLogistic": rng.logistic(0, 0.45, n)}
    for name, error in errors.items():
        y, family = np.floor(np.exp(location + error)), getattr(dlreg, name)
        frame = peers.as_frame(y, exog)
        formula = "y ~ " + " + ".join(frame.columns[:-1])
        own = measure(whole_fit(functools.partial(family.from_formula, formula, frame)))
        rows[name] = {"ms": 1e3 * own.seconds}
        if (peer := peers.survreg(y, exog, name[1:].lower())) is not None:
            rows[name]["survreg, ms"] = 1e3 * peer.seconds
            rows[name]["times faster"] = peer.seconds / own.seconds
            rows[name]["llf - survreg's"] = own.llf - peer.llf
    show(f"n = {n:,}, from a formula", pd.DataFrame(rows).T)


def small():
    """Each headline family with its whole search at n = 150."""
    y, exog = dw_data(150)
    times = {"NegativeBinomial": fastest(negative_binomial(y, exog))}
    for name in HEADLINE:
        times[name] = fastest(whole_fit(lambda name=name: getattr(dlreg, name)(y, exog)))
    show_relative("n = 150", times, "times NegativeBinomial")


def options(n=100_000):
    """What censoring, weights and the means of all rows cost, in plain DW fits."""
    y, exog = dw_data(n)
    rng = np.random.default_rng(0)
    stop, weights = rng.integers(1, 25, n), rng.integers(1, 5, n)
    seen, status, start = np.minimum(y, stop), y < stop, 3 * (y // 3)
    result = dlreg.DW(y, exog).fit()
    jobs = {
        "plain fit": whole_fit(lambda: dlreg.DW(y, exog)),
        "right censoring": whole_fit(lambda: dlreg.DW(seen, exog, status=status)),
        "interval censoring": whole_fit(lambda: dlreg.DW(start, exog, endog_upper=start + 2)),
        "weights": whole_fit(lambda: dlreg.DW(y, exog, freq_weights=weights)),
        "means of all rows": lambda: result.predict(exog),
    }
    show_relative(f"DW, n = {n:,}", {k: fastest(job) for k, job in jobs.items()}, "plain fits")


def bootstrap(nrep=999):
    """Refits of DW to resampled rows, beside a loop over a plain model with BFGS."""
    y, exog = dw_data(150)
    result = dlreg.DW(y, exog).fit()
    start = np.asarray(result.params)

    def loop():
        for rows in np.random.default_rng(0).integers(len(y), size=(nrep, len(y))):
            model = peers.PlainDW(y[rows], exog[rows], extra_params_names=["alpha"])
            model.fit(start, method="bfgs", disp=False, skip_hessian=True)

    times = {"dlreg": fastest(lambda: result.bootstrap(nrep, rng=0, n_jobs=1))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times["GenericLikelihoodModel"] = fastest(loop)
    show_relative(f"{nrep} bootstrap refits, n = 150", times, "times dlreg")


def distribution(size=1_000_000):
    """DW's methods beside those of a negative binomial with about the same mean and variance."""
    laws = {"DW": dlreg.DW.dist(p=0.95, alpha=1.5), "nbinom": stats.nbinom(2.6, 0.3)}
    counts, shares = laws["DW"].rvs(size, random_state=0), np.random.default_rng(0).random(size)
    arguments = {"pmf": counts, "cdf": counts, "ppf": shares, "rvs": size}
    table = pd.DataFrame(
        {
            name: {
                method: 1e3 * fastest(lambda f=getattr(law, method), x=x: f(x), 1.0)  # noqa: B008
                for method, x in arguments.items()
            }
            for name, law in laws.items()
        }
    )
    show(f"Milliseconds for {size:,} points", table.assign(ratio=table.nbinom / table.DW))


def scale(sizes=(100_000, 1_000_000, 10_000_000), levels=500):
    """Growth with the number of rows, and a factor with many levels."""
    rows = {}
    for n in sizes:
        y, exog = dw_data(n)
        for family in (dlreg.DW, dlreg.EDW):
            job = whole_fit(lambda family=family, y=y, exog=exog: family(y, exog))
            rows[family.__name__, f"{n:,}"] = measure(job)[:2]
    rng = np.random.default_rng(0)
    firm, x = rng.integers(levels, size=sizes[0]), rng.normal(size=sizes[0])
    scales = np.exp(2 + 0.3 * x + rng.normal(0, 0.3, levels)[firm])
    frame = pd.DataFrame({"y": np.floor(scales * rng.weibull(1.5, len(x))), "x": x, "firm": firm})
    for family in (dlreg.DW, dlreg.EDW):
        job = whole_fit(lambda family=family: family.from_formula("y ~ x + C(firm)", frame))
        rows[family.__name__, f"{len(x):,}, {levels} levels"] = measure(job)[:2]
    show("Scale", pd.DataFrame(rows, index=["seconds", "peak MB"]).T)


def one_core(n=100_000):
    """DW beside NegativeBinomial on one core, with and without AVX-512."""
    _in_new_processes(f"_beside_negative_binomial({n})")


def _beside_negative_binomial(n):
    y, exog = dw_data(n)
    jobs = {
        "dlreg DW": whole_fit(lambda: dlreg.DW(y, exog), n_jobs=1),
        "NegativeBinomial": negative_binomial(y, exog),
    }
    show_relative(f"n = {n:,}, one core", {k: fastest(job) for k, job in jobs.items()}, "times DW")


def two_cores(n=1_000_000):
    """DW from a formula with n_jobs=2 beside survreg, with and without AVX-512."""
    _in_new_processes(f"_beside_survreg({n})")


def _beside_survreg(n):
    y, exog = dw_data(n)
    frame = peers.as_frame(y, exog)
    formula = "y ~ " + " + ".join(frame.columns[:-1])
    times = {
        f"dlreg DW, formula, n_jobs={jobs}": fastest(
            whole_fit(lambda: dlreg.DW.from_formula(formula, frame), n_jobs=jobs)
        )
        for jobs in (2, 1)
    }
    if (survreg := peers.survreg(y, exog)) is not None:
        times["R survreg"] = survreg.seconds
    show_relative(f"n = {n:,}", times, "times n_jobs=2")


def _avx512_features():
    """List the AVX-512 targets that numpy uses on this processor."""
    core = "numpy.core" if np.__version__.startswith("1.") else "numpy._core"
    umath = importlib.import_module(f"{core}._multiarray_umath")
    targets = (name for name in umath.__cpu_dispatch__ if "AVX512" in name or name == "X86_V4")
    return [name for name in targets if umath.__cpu_features__[name]]


def _in_new_processes(call):
    """Run a function of this module with one BLAS thread, with AVX-512 if any, and without.

    numpy reads both settings once, as it is imported.
    """
    features = " ".join(_avx512_features())
    settings = {"With AVX-512": {}, "Without AVX-512": {"NPY_DISABLE_CPU_FEATURES": features}}
    if not features:
        settings = {"Without AVX-512, which numpy does not find on this processor": {}}
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    code = f"import sys; sys.path.insert(0, {str(HERE)!r}); import speed; speed.{call}"
    for title, setting in settings.items():
        print(f"\n{title}:", flush=True)
        subprocess.run([sys.executable, "-c", code], env=os.environ | threads | setting, check=True)


_OWN_PARTS = fits, lifetimes, small, options, bootstrap, distribution, scale, one_core, two_cores
PARTS = {f.__name__: f for f in _OWN_PARTS}
PARTS |= costly_jobs.PARTS | grouped_speed.PARTS | lasso_speed.PARTS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    names = parser.parse_args().parts or PARTS
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}: choose from {', '.join(PARTS)}")
    warnings.simplefilter("ignore", dlreg.BoundaryWarning)
    warnings.filterwarnings("ignore", "There are .* rows for each absorbed effect")
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    main()
