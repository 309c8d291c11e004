"""What dlreg changes in statsmodels' results wrapper."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference import wald
from dlreg._models.results.saving import StorageMembers
from dlreg._models.results.wald import WaldMembers
from dlreg._models.statsmodels_private import LabellingWrapper, unwrapped, users_attributes

# Setting one of these would change what it shows, and none of the inference that rests on it.
_READ_ONLY = frozenset(
    {"params", "bse", "scale", "cov_type", "cov_kwds", "df_resid", "df_resid_inference"}
    | {"cov_params_default", "normalized_cov_params"}
)


class ResultsWrapper(LabellingWrapper):
    """Keeps the wrapper and the results inside it in step."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _READ_ONLY:
            raise AttributeError(
                f"{name} cannot be set, because the other results would not follow. Pass cov_type "
                "or start_params to fit, or your own covariance to a test as cov_p."
            )
        if name == "use_t":
            unwrapped(self).use_t = value
        else:
            super().__setattr__(name, value)

    @functools.wraps(WaldMembers.cov_params)
    def cov_params(self, r_matrix: Any = None, column: Any = None, *args: Any, **kw: Any) -> Any:
        # statsmodels would put the coefficients' labels on combinations too.
        results = unwrapped(self)
        matrix = results.cov_params(r_matrix, column, *args, **kw)
        if r_matrix is not None or np.ndim(matrix) == 0:
            return matrix
        labels = pd.Index(results.model.data.param_names)
        labels = labels if column is None else labels[wald.positions(results._fit, column)]
        return pd.DataFrame(matrix, labels, labels)

    @functools.wraps(StorageMembers.save)
    def save(self, fname: Any, remove_data: bool = False) -> None:
        unwrapped(self).save(fname, remove_data)

    def __reduce__(self) -> tuple:
        return *unwrapped(self).__reduce__(), users_attributes(self) or None

    def __copy__(self) -> ResultsWrapper:
        twin = type(self)(copy.copy(unwrapped(self)))
        twin.__setstate__(users_attributes(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> ResultsWrapper:
        twin = memo[id(self)] = type(self)(copy.deepcopy(unwrapped(self), memo))
        twin.__setstate__(copy.deepcopy(users_attributes(self), memo))
        return twin
