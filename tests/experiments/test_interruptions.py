"""A time-out or a full memory is no result: nothing is stored for it, and a later run fills the gap."""

import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from experiments.studies import store
from experiments.studies.methods import Estimate
from experiments.studies.runner import run_cell
from risa_torch import InputError
from risa_torch.datasets import example


class UncompletedJobError(RuntimeError):
    """What submitit's signal handler raises when the time is up."""


def throw(kind, message):
    raise kind(message)


EXHAUST = {
    "torch": lambda: torch.empty(2**60, dtype=torch.uint8),
    "numpy": lambda: np.empty(2**60, dtype=np.uint8),
    "cuda": lambda: throw(torch.OutOfMemoryError, "CUDA out of memory. Tried to allocate 2.00 GiB"),
    "cublas": lambda: throw(RuntimeError, "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate"),
}


def run(folder, before=lambda batch: None, batch_size=5):
    """Five replications of a method that calls ``before`` on each batch."""

    def method(batch):
        before(batch)
        return [Estimate(z[:1], x[0]) for z, x in zip(batch.z, batch.x, strict=True)]

    cell = SimpleNamespace(labels={"method": "m"}, settings={}, design=example(1, n=9), seed=1, method=method)
    run_cell(cell, folder, 5, batch_size, torch.device("cpu"))


def rows(folder):
    return store.read_rows(store.folder_of(folder, "m", {}), {})


@pytest.fixture
def unbroken(tmp_path):
    run(tmp_path / "unbroken")
    return rows(tmp_path / "unbroken")


@pytest.mark.parametrize("exhaust", EXHAUST.values(), ids=EXHAUST)
def test_a_batch_that_fills_the_memory_is_freed_and_halved(tmp_path, unbroken, exhaust):
    seen = []

    def small_memory(batch):
        assert not any(earlier() for earlier in seen)
        seen.append(weakref.ref(batch))
        if len(batch.z) > 2:
            exhaust()

    run(tmp_path, small_memory)
    assert rows(tmp_path) == unbroken and len(seen) == 5


@pytest.mark.parametrize(
    ("stop", "raised", "message"),
    [
        (EXHAUST["torch"], InputError, "Replication 2 alone does not fit in memory.*resume"),
        (lambda: throw(UncompletedJobError, "timed-out too many times"), UncompletedJobError, "timed-out"),
        (lambda: throw(RuntimeError, "CUDA error: unspecified launch failure"), RuntimeError, "launch"),
        (lambda: throw(OSError, "No space left on device"), OSError, "No space"),
    ],
)
def test_a_fault_of_the_machine_stops_the_run_and_the_next_resumes(tmp_path, unbroken, stop, raised, message):
    with pytest.raises(raised, match=message):
        run(tmp_path, lambda batch: len(rows(tmp_path)) == 2 and stop(), batch_size=1)
    assert list(rows(tmp_path)) == [0, 1]
    run(tmp_path)
    assert rows(tmp_path) == unbroken


def test_stored_time_outs_and_memory_errors_are_redone_and_their_neighbours_kept(tmp_path, unbroken):
    errors = ["UncompletedJobError: Job not requeued", "LinAlgError: singular", "OutOfMemoryError: CUDA"]
    folder = store.folder_of(tmp_path, "m", {})
    folder.mkdir(parents=True)
    store.write_rows(folder, {}, "cpu", [{"replication": k, "error": e} for k, e in enumerate(errors)])
    run(tmp_path)
    found = rows(tmp_path)
    assert found.pop(1)["error"] == errors[1] and found == {k: unbroken[k] for k in (0, 2, 3, 4)}
