import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from risa_torch.ops import fused_labels, labels, n_pairs, pairs


def both_versions(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        by_kernel = fused_labels(*arguments)
        patch.setattr(labels, "_roots_cpu", labels._roots_torch)
        patch.setattr(pairs, "_BLOCK", 700)
        return by_kernel.tolist(), fused_labels(*arguments).tolist()


@given(n=st.integers(1, 60), q=st.integers(1, 3), seed=st.integers(0, 99))
def test_both_versions_find_scipys_components(n, q, seed):
    generator = torch.Generator().manual_seed(seed)
    alpha, nu = (torch.randn(3, q, k, generator=generator, dtype=torch.float64) for k in (n, n_pairs(n)))
    lam = torch.tensor([1, 3, 6], dtype=torch.float64) ** (1 / q) / n ** (1 / q)  # few, some and most fused
    i, j = np.triu_indices(n, 1)
    graphs = np.zeros((3, n, n))
    graphs[:, i, j] = (0.8 * (alpha[..., i] - alpha[..., j]) + nu).norm(dim=1) <= lam[:, None]
    expected = [connected_components(graph, directed=False)[1].tolist() for graph in graphs]
    assert both_versions(alpha, nu, lam, 0.8) == (expected, expected)


def test_a_shuffled_chain_is_one_group_and_a_nan_is_its_own():
    alpha = torch.randperm(200, generator=torch.Generator().manual_seed(0)).double()[None, None]
    alpha = torch.cat([alpha, torch.full((1, 1, 1), torch.nan)], 2)
    expected = [[0] * 200 + [1]]
    assert both_versions(alpha, alpha.new_zeros(1, 1, n_pairs(201)), torch.ones(1), 1.0) == (
        expected,
        expected,
    )


def test_the_labels_do_not_depend_on_numpys_default_integer(rng, monkeypatch):
    """On Windows, NumPy 1 makes int32 ranges, which older versions of torch refuse as indices."""
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda n, dtype=np.int32: arange(n, dtype=dtype))
    assert labels._roots_cpu(rng(1, 1, 5), rng(1, 1, 10), rng(1).abs()).dtype == torch.int64
