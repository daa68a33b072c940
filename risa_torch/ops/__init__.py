"""The ``torch.ops.risa`` custom ops and their kernels. Importing this registers them."""

from risa_torch.ops.labels import fused_labels
from risa_torch.ops.pairs import n_pairs, pair_step_torch, zero_duals
from risa_torch.ops.proximal import check_constants, prox

__all__ = ["check_constants", "fused_labels", "n_pairs", "pair_step_torch", "prox", "zero_duals"]
