import gc
import os

# Before torch loads. Its idle threads would otherwise spin, and take the cores from the other test worker.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

import pytest
import torch
from hypothesis import settings

from risa_torch import RISAModel
from risa_torch.datasets import example

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_modifyitems(items):
    """Start with the longest test, so that one worker is not left to run it alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_package.py")


def pytest_collection_finish():
    """The imported libraries live to the end, so the garbage collector need not search them again."""
    gc.freeze()


@pytest.fixture(scope="session")
def sample():
    return example(1).sample(11)


@pytest.fixture(scope="session")
def fitted(sample):
    return RISAModel().fit(*sample.inputs)


@pytest.fixture
def rng():
    """Seeded float64 standard normal draws that leave the global state alone."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)
