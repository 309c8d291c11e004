"""A small table, and the two builders with their usual arguments."""

import io

import numpy as np
import pandas as pd

from dlreg._design import capture_environment, sample_from_arrays, sample_from_formula
from dlreg._models.storage import codec, envelope
from tests.data.plants import CSV


def table(text=CSV, **options):
    return pd.read_csv(io.StringIO(text), **options)


def base_matrix(df):
    """The design of ``y ~ x + plant``."""
    return np.column_stack([np.ones(len(df)), df.plant == "b", df.x]).astype(float)


def build(
    formula,
    data,
    formulas=None,
    subset=None,
    missing="drop",
    eval_env=0,
    absorb=None,
    **row_options,
):
    return sample_from_formula(
        formula,
        data,
        main="p",
        formulas=formulas or {"alpha": "~ 1"},
        subset=subset,
        absorb=absorb,
        row_options=row_options,
        missing=missing,
        eval_env=capture_environment(eval_env, 0),
    )


def build_arrays(
    endog, exog=None, alpha=None, missing="none", groups=None, absorb=None, **row_options
):
    return sample_from_arrays(
        endog,
        exog,
        main="p",
        exog_params={"alpha": alpha},
        groups=groups,
        absorb=absorb,
        row_options=row_options,
        missing=missing,
    )


def round_trip(value):
    packed = envelope.pack(2, codec.encode(value.to_state()))
    return type(value).from_state(codec.decode(envelope.unpack(2, packed)))
