"""A small table, and the two builders with their usual arguments."""

import io

import numpy as np
import pandas as pd

from dlreg._design import capture_environment, sample_from_arrays, sample_from_formula
from tests.data.plants import CSV


def table(text=CSV, **options):
    return pd.read_csv(io.StringIO(text), **options)


def base_matrix(df):
    """The design of ``y ~ x + plant``."""
    return np.column_stack([np.ones(len(df)), df.plant == "b", df.x]).astype(float)


def build(formula, data, formulas=None, subset=None, missing="drop", eval_env=0, **row_options):
    return sample_from_formula(
        formula,
        data,
        main="p",
        formulas=formulas or {"alpha": "~ 1"},
        subset=subset,
        row_options=row_options,
        missing=missing,
        eval_env=capture_environment(eval_env, 0),
    )


def build_arrays(endog, exog=None, alpha=None, missing="none", **row_options):
    return sample_from_arrays(
        endog,
        exog,
        main="p",
        exog_params={"alpha": alpha},
        row_options=row_options,
        missing=missing,
    )
