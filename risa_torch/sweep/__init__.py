"""``risa sweep``: designs crossed with methods, replicated, stored and summarised.

A design of your own returns a ``Dataset``. A method of your own maps a ``Batch`` to a list of ``Estimate``.
"""

from risa_torch.sweep.batch import Batch, Dataset, Estimate

__all__ = ["Batch", "Dataset", "Estimate"]
