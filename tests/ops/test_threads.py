import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from risa_torch.ops import threads


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def counts():
    return torch.get_num_threads(), threads.available()


def on_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_lending_nests_and_ends_with_an_error():
    with pytest.raises(KeyError), threads.lent_to_kernels():
        with threads.lent_to_kernels():
            assert counts() == (1, 3)
        assert counts() == (1, 3)
        raise KeyError
    assert counts() == (3, 3)


def test_a_thread_that_starts_during_a_fit_has_all_its_threads():
    with threads.lent_to_kernels():
        assert on_a_new_thread(counts) == (3, 3) and counts() == (1, 3)


def test_overlapping_fits_restore_every_count_when_the_first_ends_first():
    fits = [(ThreadPoolExecutor(1), threads.lent_to_kernels()) for _ in range(2)]
    for pool, lent in fits:
        pool.submit(lent.__enter__).result()
    for pool, lent in fits:
        assert pool.submit(counts).result() == (1, 3)
        pool.submit(lent.__exit__, None, None, None).result()
        assert pool.submit(counts).result() == (3, 3)
        pool.shutdown()
    assert counts() == on_a_new_thread(counts) == (3, 3)


def test_a_fit_that_outlives_the_main_thread_runs_every_part(monkeypatch):
    closed, done = ThreadPoolExecutor(), []
    closed.shutdown()
    with monkeypatch.context() as patch:
        patch.setattr(threads, "_pool", closed)
        patch.setattr(threading.main_thread(), "is_alive", lambda: False)
        threads.run_parts(done.append, 3)
    assert done == [0, 1, 2]
