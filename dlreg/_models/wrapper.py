"""What dlreg changes in statsmodels' results wrapper."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

from dlreg._inference import wald
from dlreg._models.results_storage import StorageMembers
from dlreg._models.results_wald import WaldMembers

# Setting one of these would change what it shows, and none of the inference that rests on it.
_READ_ONLY = frozenset(
    {"params", "bse", "scale", "cov_type", "cov_kwds", "df_resid", "df_resid_inference"}
    | {"cov_params_default", "normalized_cov_params"}
)


class ResultsWrapper(LikelihoodResultsWrapper):
    """Keeps the wrapper and the results inside it in step."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _READ_ONLY:
            raise AttributeError(
                f"{name} cannot be set, because the other results would not follow. Pass cov_type "
                "or start_params to fit, or your own covariance to a test as cov_p."
            )
        if name == "use_t":
            self._results.use_t = value
        else:
            super().__setattr__(name, value)

    @functools.wraps(WaldMembers.cov_params)
    def cov_params(self, r_matrix: Any = None, column: Any = None, *args: Any, **kw: Any) -> Any:
        # statsmodels would put the coefficients' labels on combinations too.
        matrix, fit = self._results.cov_params(r_matrix, column, *args, **kw), self._results._fit
        if r_matrix is not None or np.ndim(matrix) == 0:
            return matrix
        labels = pd.Index(self._results.model.data.param_names)
        labels = labels if column is None else labels[wald.positions(fit, column)]
        return pd.DataFrame(matrix, labels, labels)

    @functools.wraps(StorageMembers.save)
    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    @property
    def _users_attributes(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_results", "__doc__")}

    def __reduce__(self) -> tuple:
        return *self._results.__reduce__(), self._users_attributes or None

    def __copy__(self) -> ResultsWrapper:
        twin = type(self)(copy.copy(self._results))
        twin.__setstate__(self._users_attributes)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> ResultsWrapper:
        twin = memo[id(self)] = type(self)(copy.deepcopy(self._results, memo))
        twin.__setstate__(copy.deepcopy(self._users_attributes, memo))
        return twin
