"""The results of each bootstrap replicate, for a user's own statistic."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Sample
from dlreg._exceptions import warn
from dlreg._inference.covariance import kinds
from dlreg._inference.prediction.functions import as_values
from dlreg._models.storage.states import shallow_copy
from dlreg._numerics.jets import Array
from dlreg._optimize import Refits, search


class UserStatistic:
    """Calls a function on the results of each replicate. It is tried on the fit itself first."""

    def __init__(self, results: Any, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise ValueError(
                "statistic must be a function of the results, such as lambda r: r.predict(new)."
            )
        self.model, self.fit, self.function = results.model, results._fit, function
        self.example = function(self.model._results_of(self.fit, results.mle_settings["optimizer"]))
        self.size = len(as_values(self.example, "statistic"))

    def __call__(self, refits: Refits, samples: Iterator[Sample]) -> pd.Series | pd.DataFrame:
        values, refused = np.full((len(refits.failed), self.size), np.nan), []
        for i, sample in enumerate(samples):
            if refits.failed[i]:
                continue
            try:
                results = self._results(sample, None if refits.at_limit[i] else refits.params[i])
            except ValueError as error:
                refused.append(error)
                continue
            found = as_values(self.function(results), "statistic")
            if len(found) != self.size:
                raise ValueError(
                    f"statistic gave {self.size} values for the fit, but {len(found)} for a "
                    "replicate, which has other rows. Pass exog to predict, or take an average."
                )
            values[i] = found
        if refused:
            warn(f"The statistic is NaN for {len(refused)} replicates. In the first: {refused[0]}")
        if np.ndim(self.example) == 0:
            return pd.Series(values[:, 0])
        labels = self.example.index if isinstance(self.example, pd.Series) else None
        return pd.DataFrame(values, columns=labels)

    def _results(self, sample: Sample, start: Array | None) -> Any:
        """Fit a replicate from its known maximum. The bootstrap has already warned of limits."""
        model, problem, covariance = shallow_copy(self.model), self.fit.problem, self.fit.covariance
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model._set_up(self.fit.structure, sample)
            # The options of the other covariances, such as clusters, belong to the fitted rows.
            kind = None if kinds.KINDS[covariance.kind].keys else covariance.kind
            request = kinds.check_request(model._data, kind, None, covariance.use_t)
            own = model._data.problem.estimating(problem.n_quad, problem.is_adjusted)
            return model._results_from(search(own, start), request)
