import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from risa_torch import InputError, RISAModel
from risa_torch.data import memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def test_counts_are_limited_by_the_memory(sample, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 8 * 2**30)
    with pytest.raises(InputError, match=r"45,000,000 subjects of the counts .* limit here is 8.0 GiB"):
        RISAModel().fit(*sample.inputs, counts=[225_000] * 200)
    monkeypatch.setattr(memory, "memory_limit", lambda: 128 * 2**30)
    memory.check_subjects(45_000_000, 3, "the counts", "")


@linux
def test_ulimit_leaves_what_is_not_yet_mapped(monkeypatch):
    mapped = 1024 * int(Path("/proc/self/status").read_text().partition("VmSize:")[2].split()[0])
    monkeypatch.setattr("resource.getrlimit", lambda kind: (mapped + 2**28, -1))
    assert memory.memory_limit() == pytest.approx(2**28, rel=0.1)


@linux
@pytest.mark.parametrize(
    ("group", "file"), [("0::/job/task", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")]
)
def test_a_container_or_a_job_limits_its_processes(tmp_path, monkeypatch, group, file):
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("12345\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(group)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.memory_limit() == 12345


@pytest.mark.parametrize(("gib", "factor"), [(4, 1), (16, 2), (79.2, 9)])
def test_a_block_of_work_grows_with_a_gpus_memory(gib, factor, monkeypatch):
    card = SimpleNamespace(total_memory=int(gib * 2**30))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    assert [memory.at_once(100, torch.device(name)) for name in ("cpu", "cuda")] == [100, 100 * factor]
