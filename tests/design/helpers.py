"""A small table, and the two builders with their usual arguments."""

import io

import numpy as np
import pandas as pd

from dlreg._design import capture_environment, sample_from_arrays, sample_from_formula

CSV = """\
y,x,plant,t,w,firm,status,entry
0,0.2,a,1.0,2,f1,1,-1
3,1.1,a,2.0,1,f1,1,0
1,0.7,b,0.5,3,f1,1,-1
7,1.9,b,1.5,1,f2,0,2
2,0.4,a,3.0,0,f2,1,1
12,2.3,b,2.5,2,f2,1,4
5,0.9,b,1.0,1,f3,1,-1
1,1.6,a,0.5,4,f3,1,0
9,1.4,a,4.0,1,f3,0,3
4,2.8,a,1.0,2,f4,1,-1
0,1.2,b,2.0,1,f4,1,-1
15,2.1,b,3.0,3,f4,0,5
"""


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
