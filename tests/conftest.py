"""The fixtures import torch themselves, so that the process which starts the workers need not load it."""

import gc
import os

import pytest
from hypothesis import settings

# Each test worker has one core. The tests of threads set their own number, and idle ones must not spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # At the default of 700, the imports alone start hundreds of collections.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start with the longest test, so that one worker is not left to run it alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_package.py")


def pytest_runtest_setup(item):
    import torch

    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


def pytest_collection_finish():
    """The imported libraries live to the end, so the garbage collector need not search them again."""
    gc.freeze()


@pytest.fixture(scope="session")
def sample():
    from risa_torch.datasets import example

    return example(1).sample(11)


@pytest.fixture(scope="session")
def fitted(sample):
    from risa_torch import RISAModel

    return RISAModel().fit(*sample.inputs)


@pytest.fixture
def rng():
    """Seeded float64 standard normal draws that leave the global state alone."""
    import torch

    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests of a report's text: its figures are plotted, but spared the slow rendering."""
    monkeypatch.setattr("matplotlib.backends.backend_svg.FigureCanvasSVG.print_svg", lambda *_, **__: None)
