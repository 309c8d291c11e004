"""A small table with known fits, which several test files share."""

import io

import pandas as pd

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
# DW on "y ~ x + plant", from R's survreg.
LABELS = ["Intercept", "plant[T.b]", "x", "alpha_Intercept"]
PARAMS = [0.31333, 0.21619, 0.84832, 0.38758]
BSE = [0.48525, 0.43794, 0.34537, 0.26040]
LLF = -28.97139


def table():
    return pd.read_csv(io.StringIO(CSV))


def separated_table():
    """Add a plant that has only zeros."""
    extra = pd.DataFrame({"y": 0, "x": [0.5, 1.5, 2.5], "plant": "c", "firm": ["f1", "f2", "f3"]})
    return pd.concat([table()[list(extra)], extra], ignore_index=True)
