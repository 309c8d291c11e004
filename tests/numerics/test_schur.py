"""The bordered matrices of group effects, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.grouped.effect_layout import EffectLayout
from dlreg._numerics.schur import Factorisation

ROWS = 1500


def designs(kind, rng):
    """Give each block's name, codes and width."""
    fine = np.arange(ROWS) % 500
    return {
        "one grouping": [("a", fine % 30, 3)],
        "crossed": [("b", rng.integers(7, size=ROWS), 2), ("a", fine % 30, 2), ("c", fine % 4, 1)],
        "crossed and sparse": [("a", fine, 1), ("b", rng.integers(350, size=ROWS), 1)],
        "nested and sparse": [("a", fine, 1), ("b", fine * 2 // 3, 1), ("c", fine // 6, 1)],
    }[kind]


@pytest.mark.parametrize(
    "kind", ["one grouping", "crossed", "crossed and sparse", "nested and sparse"]
)
def test_every_operation_agrees_with_the_dense_matrix(kind):
    rng = np.random.default_rng(0)
    blocks = [
        GroupedBlock("p", name, codes, codes.max() + 1, rng.normal(size=(ROWS, width)), [])
        for name, codes, width in designs(kind, rng)
    ]
    layout, weights = EffectLayout(blocks), rng.uniform(0.5, 2, ROWS)
    assert layout.pattern.is_dense == ("sparse" not in kind)
    columns = [x for block in blocks for x in block.matrix.T]
    codes = [block.codes for block in blocks for _ in range(block.width)]
    places = [span.start + own for span, own in zip(layout.spans, codes, strict=True)]
    design = np.zeros((ROWS, layout.size))
    for place, x in zip(places, columns, strict=True):
        design[np.arange(ROWS), place] = x
    dense = design.T @ (weights[:, None] * design) + np.eye(layout.size)
    inverse, right = np.linalg.inv(dense), rng.normal(size=(layout.size, 2))

    matrix = layout.summed(lambda c, d: weights * columns[c] * columns[d], np.ones(layout.size))
    solver = Factorisation(matrix)
    assert solver.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    assert_allclose(solver.solve(right), inverse @ right, atol=1e-12)
    assert_allclose(
        Factorisation(matrix, is_iterative=True).solve(right), inverse @ right, atol=1e-6
    )
    for (c, d), entries in layout.by_row(solver.selected_inverse()).items():
        assert_allclose(entries, inverse[places[c], places[d]], atol=1e-12)
    forms = solver.inverse_quadratic_forms(sparse.csr_matrix(design[:50]))
    assert_allclose(forms, np.diag(design[:50] @ inverse @ design[:50].T), rtol=1e-10)
    with pytest.raises(np.linalg.LinAlgError), np.errstate(all="ignore"):
        Factorisation(
            layout.summed(lambda c, d: -weights * columns[c] * columns[d], np.ones(layout.size))
        )
