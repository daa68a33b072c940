"""Simulation designs and example data."""

from risa_torch.datasets.german_credit import load_german_credit
from risa_torch.datasets.simulation import Design, Sample, example

__all__ = ["Design", "Sample", "example", "load_german_credit"]
