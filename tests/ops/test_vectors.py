import numpy as np
import pytest

from risa_torch.ops.linking import entry
from risa_torch.ops.primitives import Block, Floats, at, new_block
from risa_torch.ops.vectors import add_cross, add_gram, add_rows

N, COUNT, LINES = 50, 43, 7


@entry
def products(rows: Floats, size: int, left: Block, cross: Floats, gram: Floats, combined: Floats) -> None:
    add_cross(cross, size, left, LINES, rows, N, size, COUNT)
    add_gram(gram, size, left[0], rows, N, size, COUNT, at(left, LINES))
    add_rows(combined, -1.0, left[1], rows, N, size, COUNT)


@pytest.mark.parametrize("size", range(10))
def test_tiles_and_their_remainders_add_up_to_the_matrix_products(size):
    draw, left = np.random.default_rng(size).standard_normal, new_block(LINES + 3)
    rows, left[:] = draw((size, N)), draw(left.shape)
    cross, gram, combined, x = np.ones((LINES, size)), np.ones((size, size)), np.ones(COUNT), rows[:, :COUNT]
    products(rows, size, left, cross, gram, combined)
    np.testing.assert_allclose(cross, 1 + left[:LINES, :COUNT] @ x.T)
    np.testing.assert_allclose(gram, 1 + np.tril(x * left[0, :COUNT] @ x.T))
    np.testing.assert_allclose(combined, 1 - left[1, :size] @ x)
