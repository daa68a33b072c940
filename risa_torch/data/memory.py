"""Refuse at once what the memory cannot hold. Found out later, that can kill the process without a word."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

from risa_torch.errors import InputError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# From the data to the report, a subject takes about this many bytes, and this many more for each column.
_A_SUBJECT, _A_COLUMN = 700, 40


def memory_limit() -> float:
    """The bytes that the machine, a container, a cluster's job or ``ulimit -v`` leaves this process."""
    if sys.platform == "win32":  # where an allocation that is too large fails cleanly
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits, mapped = [page * os.sysconf("SC_PHYS_PAGES")], 0
    with suppress(OSError):
        mapped = page * int(Path("/proc/self/statm").read_text().split()[0])
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):  # "max" is no limit
                    name = "memory.limit_in_bytes" if controller else "memory.max"
                    limits.append(int((_CGROUPS / controller / folder / name).read_text()))
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(space - mapped)
    return min(limits)


def at_once(count: int, device: torch.device) -> int:
    """The size of a block of work. A GPU takes ``count`` for each 8 GiB that it has, since it idles on less.

    That is all its memory and not the free part, so that other programs cannot change a result's rounding.
    """
    if device.type != "cuda":
        return count
    return count * max(1, torch.cuda.get_device_properties(device).total_memory // 2**33)


def check_memory(needed: float, subject: str, remedy: str) -> None:
    if needed > 2**26 and needed > (limit := memory_limit()):
        raise InputError(
            f"{subject} would take about {needed / 2**30:,.1f} GiB of memory, and the limit here is "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )


def check_subjects(n: float, columns: int, source: str, remedy: str) -> None:
    """Before so many subjects are made from a count or a design."""
    check_memory(n * (_A_SUBJECT + _A_COLUMN * columns), f"The {n:,.0f} subjects of {source}", remedy)
