"""A time-out or a full memory is no result: nothing is stored for it, and a later run fills the gap."""

import weakref
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from risa_torch import InputError
from risa_torch.datasets import example
from risa_torch.sweep import Estimate, provenance, store
from risa_torch.sweep.cell_rows import CellRows
from risa_torch.sweep.cells import Cell
from risa_torch.sweep.runner import missing_work
from tests.sweep.helpers import contents, run_cell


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


@dataclass
class First:
    """Calls ``before`` on each batch."""

    def __call__(self, batch):
        self.before(batch)
        return [Estimate(z[:1], x[0]) for z, x in zip(batch.z, batch.x, strict=True)]


CELL = Cell({"method": "m"}, example(1, n=9), First(), 1)


def run(folder, before=lambda batch: None, batch_size=5):
    CELL.method.before = before
    run_cell(CELL, folder, 5, batch_size)


def rows(folder):
    return {row["replication"]: row for row in CellRows.read(CELL, folder, 5).rows}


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
    folder = provenance.folder_of(CELL, tmp_path)
    folder.mkdir(parents=True)
    old = [{"replication": k, "error": error} for k, error in enumerate(errors)]
    origin = {"estimator": provenance.estimator(CELL), "data": None}
    store.write_rows(folder, CELL.settings, "cpu", [row | origin for row in old])
    run(tmp_path)
    found = rows(tmp_path)
    assert found.pop(1)["error"] == errors[1] and found == {k: unbroken[k] for k in (0, 2, 3, 4)}


def test_a_batch_that_was_halved_and_then_stopped_resumes_to_the_same_bytes(tmp_path):
    seen = []

    def stop_in_the_second_half(batch):
        seen.append(len(batch.z))
        if len(seen) in (1, 3):
            throw(MemoryError if len(seen) == 1 else KeyboardInterrupt, "")

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken", stop_in_the_second_half, batch_size=4)
    for name in ("broken", "whole"):
        run(tmp_path / name, batch_size=4)
    assert seen == [4, 2, 2] and contents(tmp_path / "broken") == contents(tmp_path / "whole")


def test_a_requeued_job_skips_the_batches_that_it_has_stored(tmp_path):
    seen = []
    CELL.method.before = lambda batch: seen.append(len(batch.z))
    first, second = missing_work(CELL, tmp_path, 5, 3, "cpu")
    for work in (first, first, second):
        work.run()
    assert seen == [3, 2] and len(contents(tmp_path)) == 2
