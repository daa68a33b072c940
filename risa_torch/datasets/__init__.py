"""Simulation designs and example data."""

from risa_torch.datasets.simulation import Design, Sample, example

__all__ = ["Design", "Sample", "example"]
