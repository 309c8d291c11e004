"""The data, the stopwatch, the tables and the other libraries' fits that speed.py uses."""

import functools
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    llf: float


@functools.lru_cache(maxsize=1)
def dw_data(n, columns=10):
    """Give DW counts with power 1.5 and a mean near 7, and a design of normal covariates."""
    rng = np.random.default_rng(n)
    exog = rng.standard_normal((n, columns))
    exog[:, 0] = 1.0
    scale = np.exp(exog @ np.r_[2.0, np.linspace(-0.2, 0.2, columns - 1)])
    return np.floor(scale * rng.weibull(1.5, n)), exog


def as_frame(y, exog):
    return pd.DataFrame(exog[:, 1:]).add_prefix("x").assign(y=y)


def fastest(job, budget=2.0):
    """Give the least time of at least three runs, and of as many as fit in `budget` seconds."""
    times = []
    while len(times) < 3 or sum(times) < budget:
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return min(times)


def traced(job):
    """Run a job once, and give what it returns and its peak memory in bytes."""
    tracemalloc.start()
    found = job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found, peak


def measure(job):
    """Trace the memory of one run of a job that returns its log-likelihood, then time others."""
    llf, peak = traced(job)
    return Measurement(fastest(job), peak / 1e6, llf)


def whole_fit(build, **options):
    """Give the job that every library is timed on: construction, fit and standard errors."""

    def job():
        result = build().fit(**options)
        result.bse  # noqa: B018
        return result.llf

    return job


def has_r_package(package):
    """Tell whether R has a package, and say so if it has not."""
    check = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
        return True
    print(f"{package} is skipped: R with that package was not found.")
    return False


def survreg(y, exog, dist="weibull"):
    """Measure R's survreg, or give None without R."""
    if not has_r_package("survival"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        np.vstack([y, exog[:, 1:].T]).tofile(path)
        repeats = int(np.clip(3e5 / len(y), 3, 300))
        command = ["Rscript", Path(__file__).with_name("survreg.R"), path, len(y), repeats, dist]
        output = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
    return Measurement(*map(float, output.split()))


def lifelines(y, exog):
    """Measure lifelines' WeibullAFTFitter on the intervals [y, y + 1), or give None without it."""
    try:
        from lifelines import WeibullAFTFitter
    except ImportError:
        print("lifelines is skipped: it is not installed.")
        return None
    # It refuses a time of zero.
    frame = as_frame(np.maximum(y, 1e-30), exog).assign(upper=y + 1)

    def job():
        fitted = WeibullAFTFitter().fit_interval_censoring(frame, "y", "upper")
        fitted.standard_errors_  # noqa: B018
        return fitted.log_likelihood_

    return measure(job)


class PlainDW(GenericLikelihoodModel):
    """DW as a user would write it without dlreg."""

    def loglikeobs(self, params):
        scale, power = np.exp(self.exog @ params[:-1]), np.exp(params[-1])
        lower, upper = (self.endog / scale) ** power, ((self.endog + 1) / scale) ** power
        return -lower + np.log(-np.expm1(lower - upper))


def show(title, table, digits=3):
    print(f"\n{title}\n{table.to_string(float_format=lambda x: _figure(x, digits))}", flush=True)


def _figure(x, digits):
    return f"{x:,.0f}" if abs(x) >= 10**digits else f"{x:.{digits}g}"


def show_relative(title, times, label):
    seconds = pd.Series(times)
    show(title, pd.DataFrame({"ms": 1e3 * seconds, label: seconds / seconds.iloc[0]}))
