"""The GPU benchmark's parts, with the CPU as the device."""

import pytest
import torch

from experiments.benchmark import gpu
from risa_torch import RISAModel


def test_each_part_gives_a_row_of_the_table():
    cpu = gpu.CPU
    rows = [
        gpu.pair_kernel(cpu, 50, 3),
        gpu.replications(cpu, 2, n=30),
        *gpu.fits(cpu, "", RISAModel(), [100]),
    ]
    assert len(gpu.table(rows).splitlines()) == 5


@pytest.mark.parametrize(
    ("times", "said"), [((0.5, 2, 0.5), "from 30 rows"), ((0.5, 0.5, 2), "not gain at 30")]
)
def test_a_gain_must_last_to_the_largest_size(times, said):
    assert said in gpu.gain([10, 20, 30], [("", 1.0, time, "") for time in times])


def test_without_a_gpu_it_says_so(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="No GPU"):
        gpu.main()
