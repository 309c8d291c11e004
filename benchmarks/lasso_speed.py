"""Parts of speed.py: lasso paths. Set OPENBLAS_NUM_THREADS=1, since glmnet uses one thread."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from peers import fastest, has_r_package, show

import dlreg


def poisson_data(n, columns, correlation):
    """Give counts that depend on 20 of some equally correlated covariates, and the design."""
    rng = np.random.default_rng(n)
    x = np.sqrt(1 - correlation) * rng.standard_normal((n, columns))
    x += np.sqrt(correlation) * rng.standard_normal((n, 1))
    y = rng.poisson(np.exp(0.5 + x[:, :20] @ np.linspace(-0.2, 0.2, 20)))
    return y.astype(float), np.column_stack([np.ones(n), x])


def glmnet(y, exog):
    """Give glmnet's time, penalties and coefficients, or None without it."""
    if not has_r_package("glmnet"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, path = Path(folder) / "data", Path(folder) / "path"
        np.vstack([y, exog[:, 1:].T]).tofile(data)
        command = ["Rscript", Path(__file__).with_name("glmnet.R"), data, len(y), path]
        output = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
        table = np.fromfile(path).reshape(-1, 1 + exog.shape[1])
    return float(output), table[:, 0], table[:, 1:]


def _objective(y, exog, alphas, params):
    eta = exog @ params.T
    penalty = alphas * (np.abs(params) @ exog.std(axis=0))
    return (np.exp(eta) - y[:, None] * eta).mean(axis=0) + penalty


def lasso(cases=((10_000, 200, 0.0), (10_000, 200, 0.5), (300, 3_000, 0.0))):
    """Lasso paths from the building of the model, beside glmnet's with its default tolerance."""
    for n, columns, correlation in cases:
        y, exog = poisson_data(n, columns, correlation)
        rows = {}
        if peer := glmnet(y, exog):
            seconds, alphas, params = peer
            ours = dlreg.Poisson(y, exog, check_rank=False).regularization_path(alphas=alphas)
            own = ours.params.to_numpy()
            gaps = _objective(y, exog, alphas, own) - _objective(y, exog, alphas, params)
            print(
                f"\nAt glmnet's penalties, dlreg's objective less glmnet's is {gaps.min():.1e} "
                f"to {gaps.max():.1e}. Coefficients differ by up to {abs(own - params).max():.1e}."
            )
            rows["R glmnet"] = seconds, len(alphas)
        for family in (dlreg.Poisson, dlreg.NB, dlreg.DW)[: 3 if n > columns else 1]:

            def job(family=family, y=y, exog=exog, check_rank=n > columns):
                return family(y, exog, check_rank=check_rank).regularization_path()

            rows[f"dlreg {family.__name__}"] = fastest(job), len(job())
        table = pd.DataFrame(rows, index=["seconds", "penalties"]).T
        table["times the first"] = table.seconds / table.seconds.iloc[0]
        show(f"Lasso path, {n:,} by {columns:,}, correlation {correlation}", table)


PARTS = {"lasso": lasso}
