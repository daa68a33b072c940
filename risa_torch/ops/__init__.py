"""The ``torch.ops.risa`` custom ops and their CPU kernels. Importing this registers them."""

from risa_torch.ops.pairs import fused_labels, n_pairs, pair_step_torch, zero_duals
from risa_torch.ops.proximal import check_constants, prox

__all__ = ["check_constants", "fused_labels", "n_pairs", "pair_step_torch", "prox", "zero_duals"]
