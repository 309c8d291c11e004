"""What a sampling design does to a likelihood ratio and to AIC.

A weighted log-likelihood curves by the information I, but its score varies by another matrix V. The
eigenvalues of I^-1 V are the generalised design effects. Twice a gain in log-likelihood is then a
sum of chi-square variables with those weights (Rao and Scott, 1984; Lumley and Scott, 2014), and
AIC charges each parameter their mean (Lumley and Scott, 2015).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, stats

from dlreg._inference import wald
from dlreg._inference.comparison.nested_effects import Response
from dlreg._inference.fit import Fit
from dlreg._likelihood.basis import Basis, whiten
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

_STEP = 1e-4


def require_one_design(fits: list[Fit]) -> None:
    """Refuse fits whose covariances describe different designs."""
    found = dict.fromkeys(fit.covariance.details.get("description") for fit in fits)
    if len(found) > 1:
        raise ValueError(
            "Likelihoods from a survey are compared through its design, so fit every model with "
            f"the same cov_type and cov_kwds. These differ: {' / '.join(map(str, found))}"
        )


def effective_parameters(fit: Fit) -> float:
    """Give the number of parameters times their mean design effect."""
    meat = fit.covariance.meat
    if meat is None:
        return np.nan if fit.parameter_count else 0.0
    return float(fit.parameter_count * meat.diagonal().mean())


def constraints(small: Problem, large: Problem, response: Response | None = None) -> Array:
    """Give R, such that R times the larger model's coefficients is constant along the smaller.

    Without a `response`, the two models have the same family and links.
    """
    bases = {name: whiten(large.matrices[name], None) for name in large.slices}
    count, tangents = len(large.observations), []
    columns = {name: _columns(basis, count) for name, basis in bases.items()}
    for name in small.slices:
        for column in _columns(whiten(small.matrices[name], None), count):
            moves = {name: column}
            if response is not None:
                up, down = response(name, _STEP * column), response(name, -_STEP * column)
                moves = {other: (up[other] - down[other]) / (2 * _STEP) for other in up}
            zero = np.zeros(count)
            tangents.append(np.concatenate([columns[n] @ moves.get(n, zero) for n in bases]))
    to_coefficients = linalg.block_diag(*(basis.to_coefficients for basis in bases.values()))
    size = len(to_coefficients)
    if not np.isfinite(tangents).all():
        return np.full((size - len(tangents), size), np.nan)
    normals = np.linalg.qr(np.reshape(tangents, (-1, size)).T, mode="complete")[0][
        :, len(tangents) :
    ]
    matrix = np.linalg.solve(to_coefficients.T, normals).T
    # Rounding must not involve a coefficient that has no error, as a separated one has none.
    return np.where(np.abs(matrix) * np.linalg.norm(to_coefficients, axis=1) > 1e-7, matrix, 0.0)


def _columns(basis: Basis, count: int) -> Array:
    return np.ones((basis.size, count)) if basis.columns is None else basis.columns.dense()


def of_constraints(fit: Fit, matrix: Array) -> Array:
    """Give the design effects of some constraints. They are NaN if those have no errors."""
    covariance = wald.factored(fit)
    is_known = all(np.isfinite(x).all() for x in (matrix, covariance.cov_factor, covariance.meat))
    if not is_known or covariance.touches_limit(matrix).any():
        return np.full(len(matrix), np.nan)
    axes = np.linalg.qr((matrix @ covariance.cov_factor).T)[0]
    return np.maximum(np.linalg.eigvalsh(axes.T @ covariance.meat @ axes), 0.0)[::-1]


def rao_scott_pvalue(fit: Fit, statistic: float, effects: Array) -> float:
    """Give the second-order p-value, which matches the sum's mean and variance (Satterthwaite)."""
    ratio, df = statistic / effects.sum(), effects.sum() ** 2 / (effects @ effects)
    if fit.covariance.use_t:
        return float(stats.f.sf(ratio, df, fit.df_inference))
    return float(stats.chi2.sf(ratio * df, df))
