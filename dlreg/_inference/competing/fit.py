"""The record of a fit of competing risks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from dlreg._design.columns import level_name
from dlreg._exceptions import unknown_name
from dlreg._inference.competing.estimation import CompetingLikelihood
from dlreg._inference.fit import Covariance, Fit
from dlreg._likelihood.estimate import Estimate
from dlreg._numerics.jets import Array


def joint_labels(labels: Mapping[Any, list[str]]) -> list[str]:
    """Put each cause's name before the labels of its coefficients."""
    return [f"{level_name(cause)}_{label}" for cause, own in labels.items() for label in own]


@dataclass(frozen=True, eq=False)
class RisksFit(Fit):
    """All causes' coefficients as one fit, for Wald tests and covariances.

    Its structure, design and data are the first cause's, and serve only for what all causes share.
    Each of `causes` describes that cause's own count. `codes` has each row's cause by number.
    """

    causes: Mapping[Any, Fit]
    codes: Array | None

    has_causes = True

    @classmethod
    def of(
        cls, causes: Mapping[Any, Fit], codes: Array | None, converged: bool, iterations: int
    ) -> RisksFit:
        """Join fits whose covariance factors are rows of one matrix."""
        first, parts = next(iter(causes.values())), [fit.estimate for fit in causes.values()]
        limits = [
            f"Cause {level_name(cause)}: {fit.estimate.boundary}"
            for cause, fit in causes.items()
            if fit.estimate.boundary is not None
        ]
        estimate = Estimate(
            np.concatenate([x.params for x in parts]),
            None,
            first.estimate.llf,
            converged,
            iterations,
            (first.estimate.llf,),
            np.nan_to_num(np.vstack([x.cov_factor for x in parts])),
            np.concatenate([x.runaway | np.isnan(x.cov_factor).any() for x in parts]),
            np.concatenate([x.unbounded for x in parts]),
            linalg.block_diag(*(x.open_directions for x in parts)),
            " ".join(limits) or None,
        )
        shared = first.structure, first.design, estimate, first.covariance, first.nobs, first.data
        return cls("CompetingRisks", *shared, causes, codes)

    def with_covariance(self, covariance: Covariance) -> RisksFit:
        causes = {name: replace(fit, covariance=covariance) for name, fit in self.causes.items()}
        return replace(self, causes=causes, covariance=covariance)

    def without_data(self) -> RisksFit:
        causes = {name: fit.without_data() for name, fit in self.causes.items()}
        return replace(self, causes=causes, codes=None, data=None)

    @cached_property
    def labels(self) -> list[str]:
        return joint_labels({cause: fit.labels for cause, fit in self.causes.items()})

    @property
    def parameter_count(self) -> float:
        return sum(fit.parameter_count for fit in self.causes.values())

    @cached_property
    def by_name(self) -> dict[str, Fit]:
        """Each cause's fit by its name as text, with the degrees of freedom of the whole."""
        shared = replace(self.covariance, df=self.df_inference)
        return {level_name(c): replace(fit, covariance=shared) for c, fit in self.causes.items()}

    @property
    def row_codes(self) -> Array:
        self.problem  # noqa: B018  (raises once the data is removed)
        assert self.codes is not None
        return self.codes

    @cached_property
    def likelihood(self) -> CompetingLikelihood:
        return CompetingLikelihood([fit.problem for fit in self.causes.values()], self.row_codes)

    def number_of(self, cause: Any) -> int:
        """Find a cause by its label."""
        names = list(self.causes)
        if np.ndim(cause) or cause not in names:
            raise ValueError(unknown_name("cause", cause, map(repr, names)))
        return names.index(cause)


def risks_of(result: Any) -> RisksFit | None:
    """Give the record inside results of competing risks, or None for any others."""
    risks = getattr(result, "_risks", None)
    return risks if isinstance(risks, RisksFit) else None
