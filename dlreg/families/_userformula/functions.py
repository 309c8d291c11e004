"""The table of the functions that a formula may call, and how each kind of number computes them.

To add one, give it derivatives in `dlreg._numerics.rules` and list it here.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dlreg.families._userformula import logs, splits

# None means that the function is applied, as written, to the plain array or jet.
Rule = Callable[..., Any] | None


def _defined_as(definition: Callable[..., Any]) -> tuple[Rule, Rule]:
    """Write a function in terms of others in the table, for both kinds of number."""
    return definition, definition


# The rule for a `LogNumber`, and that for a `Split`.
FUNCTIONS: dict[Any, tuple[Rule, Rule]] = {
    np.add: (logs.add, splits.add),
    np.multiply: (logs.multiply, splits.multiply),
    np.true_divide: (logs.divide, splits.divide),
    np.reciprocal: (logs.reciprocal, splits.reciprocal),
    np.power: (logs.power, splits.power),
    np.float_power: (logs.power, splits.power),
    np.exp: (logs.exp, splits.exp),
    np.log: (logs.log, splits.log),
    special.expit: (logs.expit, splits.expit),
    special.ndtr: (logs.ndtr, splits.ndtr),
    special.erf: (logs.erf, lambda x: 2 * special.ndtr(math.sqrt(2) * x) - 1),
    special.erfc: (lambda x: 1 - logs.erf(x), lambda x: 2 * special.ndtr(-math.sqrt(2) * x)),
    special.gammainc: (logs.gammainc, splits.gammainc),
    special.betainc: (logs.betainc, splits.betainc),
    np.positive: _defined_as(lambda x: x),
    np.negative: _defined_as(lambda x: x * -1.0),
    np.subtract: _defined_as(lambda a, b: np.add(a, -1.0 * b)),
    np.square: _defined_as(lambda x: x**2),
    np.sqrt: _defined_as(lambda x: x**0.5),
    np.expm1: _defined_as(lambda x: np.exp(x) - 1),
    special.expm1: _defined_as(lambda x: np.exp(x) - 1),
    np.log1p: _defined_as(lambda x: np.log(x + 1)),
    special.log1p: _defined_as(lambda x: np.log(x + 1)),
    special.gammaincc: _defined_as(lambda a, x: 1 - special.gammainc(a, x)),
    special.gammaln: (None, splits.gammaln),
    special.betaln: (None, splits.betaln),
    np.absolute: (None, splits.absolute),
    np.where: (None, splits.choose),
    np.maximum: (None, splits.maximum),
    np.minimum: (None, splits.minimum),
    np.arctan: (None, splits.arctan),
    np.tanh: (None, lambda x: 2 * special.expit(2 * x) - 1),
    np.cbrt: (None, lambda x: x ** (1 / 3)),
    np.log2: (None, lambda x: np.log(x) / math.log(2)),
    np.log10: (None, lambda x: np.log(x) / math.log(10)),
    **{
        function: (None, partial(splits.by_taylor_series, function))
        for function in (np.sin, np.cos, np.tan, np.sinh, np.cosh, np.arcsinh, np.exp2)
    },
    **dict.fromkeys(
        (
            *(np.arcsin, np.logaddexp, np.clip, np.sum, special.xlogy),
            *(special.logit, special.log_expit, special.erfcx),
            *(special.log_ndtr, special.ndtri, special.ndtri_exp, special.gamma, special.digamma),
            *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
            *(np.isfinite, np.isnan, np.isinf, np.sign),
            *(np.shape, np.ndim, np.zeros_like, np.ones_like),
            # scipy has it from version 1.12 on.
            getattr(special, "betaincc", special.gamma),
        ),
        (None, None),
    ),
}

for _function, (_of_logs, _of_splits) in FUNCTIONS.items():
    logs.RULES[_function], splits.RULES[_function] = _of_logs, _of_splits
