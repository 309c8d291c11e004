import numpy as np
import pytest

from dlreg._likelihood.basis import SparseColumns, whiten


def designs():
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=(5000, 2)), np.arange(5000) % 61
    dummies = (level[:, None] == np.arange(61)).astype(float)
    return {
        "constant last": (np.column_stack([1e9 + 1e4 * x[:, 0], 1e-9 * x[:, 1], 0 * level + 2]), 1),
        "no constant": (x + 5, 0),
        "all dummies": (np.column_stack([x, level < 9, level >= 9]), 1),
        "sparse": (np.column_stack([x, dummies]), 1),
    }


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", designs())
def test_a_basis_is_orthonormal_and_spans_the_design(name, weighted):
    matrix, has_constant = designs()[name]
    weights = np.arange(len(matrix)) % 3 + 1.0 if weighted else np.ones(len(matrix))
    basis = whiten(matrix, weights if weighted else None)
    assert basis.has_constant == has_constant
    assert isinstance(basis.columns, SparseColumns) == (name == "sparse")
    gram = basis.columns.gram(basis.columns, weights / weights.sum())
    np.testing.assert_allclose(gram, np.eye(basis.size), atol=1e-10)
    np.testing.assert_allclose(matrix @ basis.to_coefficients, basis.columns.dense().T, atol=1e-9)
