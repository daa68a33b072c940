"""The estimators of a sweep.

A method is a dataclass of settings. Called on a ``Batch``, it returns one ``Estimate`` a replication. If its
``is_batched`` is False, each batch has one replication. Its ``check(dataset)``, if it has one, can refuse a
design before any work.
"""

from risa_torch.sweep.methods.default import Default
from risa_torch.sweep.methods.oracles import BJOracle, RISAOracle
from risa_torch.sweep.methods.paper import BJADMM, PublishedRISA

__all__ = ["BJADMM", "BJOracle", "Default", "PublishedRISA", "RISAOracle"]
