"""``RISAModel``: its settings, predictions, tables and storage."""

from risa_torch.model.model import RISAModel

__all__ = ["RISAModel"]
