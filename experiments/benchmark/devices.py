"""Count what a fit asks of a device: ``python -m experiments.benchmark.devices [--device cuda]``.

A call is an op that launches work on the device; views and bare allocations are free. A sync is a call
that the host waits for, which includes a copy either way. The counts need no GPU: by default they are
taken on the stand-in device, where nothing is timed.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

import risa_torch
from experiments.benchmark import standin
from risa_torch import InputError, RISAMixtureLoss, RISAModel, RISAWarning
from risa_torch.datasets import example
from risa_torch.ops.pairs import triton_works

aten = torch.ops.aten

_FREE = {
    *(aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided),
    *(aten._unsafe_view, aten.squeeze_, aten.unsqueeze_, aten.transpose_, aten.t_, aten.detach_),
}
# The host needs a value, the size of the result, or a solver's error code.
_WAITING = {
    *(aten._local_scalar_dense, aten.equal, aten.allclose, aten.is_nonzero, aten._linalg_check_errors),
    *(aten.nonzero, aten.masked_select, aten.bincount, aten._unique2, aten.unique_dim),
    *(aten.unique_consecutive, aten._linalg_eigh, aten._linalg_svd, aten.linalg_lstsq, aten.linalg_pinv),
}
_FUSED_CALLS = 3  # the Triton kernel, and the two reductions of its tiles' sums
_PACKAGE = str(Path(risa_torch.__file__).parent)


@dataclass
class Counts:
    """Each counter is keyed by the library's function that made the call."""

    calls: Counter[str] = field(default_factory=Counter)
    syncs: Counter[str] = field(default_factory=Counter)


def _caller() -> str:
    frame: Any = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(_PACKAGE) + 1 :]}:{frame.f_code.co_name}" if frame else "caller"


class _Counting(standin.EagerMode):
    def __init__(self, fused: bool) -> None:
        super().__init__()
        self.fused, self.counts = fused, Counts()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, kind = kwargs or {}, op.overloadpacket
        inputs = standin.tensors_in(*args, *kwargs.values())
        arrives = not all(value.is_cpu for value in inputs)
        if op.namespace == "risa" and arrives:
            if self.fused and kind is torch.ops.risa.pair_step:
                self.counts.calls["ops/pair_step"] += _FUSED_CALLS
                return op(*args, **kwargs)
            with self:  # count the ops of its torch version
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        result = op(*args, **kwargs)
        outputs = standin.tensors_in(result)
        if op.is_view or kind in _FREE or not (arrives or any(not value.is_cpu for value in outputs)):
            return result
        indices = standin.tensors_in(args[1]) if kind in standin.INDEXING else []
        fills = kind is not aten.index and indices and args[2].is_cpu and args[2].ndim == 0  # masked_fill_
        masks = any(index.dtype == torch.bool and not index.is_cpu for index in indices) and not fills
        sized = op is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
        uploads = any(value.is_cpu and (value.ndim or not arrives) for value in inputs)
        caller = _caller()
        self.counts.calls[caller] += 1
        if kind in _WAITING or masks or sized or uploads or any(value.is_cpu for value in outputs):
            self.counts.syncs[caller] += 1
        return result


def count(task: Callable[[], object], fused: bool = True) -> Counts:
    """Run ``task``. With ``fused`` the pair step counts as the Triton kernel, else as its torch version."""
    with _Counting(fused) as counting:
        task()
    return counting.counts


def _tasks(device: torch.device, n: int) -> dict[str, Callable[[], object]]:
    z, x, event, times = inputs = [value.to(device) for value in example(1, n=n).sample(0).inputs]
    loss = RISAMixtureLoss([-1.0, 1.0]).to(device, z.dtype)
    return {
        "RISAModel()": lambda: RISAModel().fit(*inputs),
        "RISAModel.published()": lambda: RISAModel.published().fit(*inputs),
        "RISAMixtureLoss, forward": lambda: loss(z, x[:, 0], event, times),
    }


def _seconds(task: Callable[[], object], device: torch.device) -> float:
    torch.accelerator.synchronize(device)
    start = time.perf_counter()
    task()
    torch.accelerator.synchronize(device)
    return time.perf_counter() - start


def _usable(name: str) -> torch.device:
    try:
        device = torch.zeros(1, dtype=torch.float64, device=name).device
        if device.type in ("cpu", "meta"):
            raise RuntimeError("the host never waits for it")
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot count on {name!r}: {cause}. Pass a GPU, or {standin.NAME}.") from None
    return device


def table(device: str = standin.NAME, n: int = 200, by_function: int = 0) -> str:
    """The counts on Example 1 as a Markdown table, with each task's ``by_function`` busiest functions.

    A real device also gets the seconds of a warm run. The stand-in needs a process of its own.
    """
    real = device != standin.NAME
    if not real and not standin.is_supported():
        raise InputError(f"torch {torch.__version__} has no stand-in device: upgrade it, or pass a GPU.")
    lines = [f"| n = {n:,} on {device} | Device calls | Host syncs | Seconds |", "|---" * 4 + "|"]
    with nullcontext(_usable(device)) if real else standin.standin() as place, warnings.catch_warnings():
        fused = not real or (place.type == "cuda" and triton_works(place, torch.float64, 1))
        warnings.simplefilter("ignore", RISAWarning)
        for name, task in _tasks(place, n).items():
            counts = count(task, fused)
            seconds = f"{min(_seconds(task, place) for _ in range(3)):.3g}" if real else "not timed"
            totals = [f"{counter.total():,}" for counter in vars(counts).values()]
            lines.append(f"| {name} | {' | '.join(totals)} | {seconds} |")
            busiest = counts.calls.most_common(by_function) + counts.syncs.most_common(by_function)
            for caller in dict(busiest):
                shares = [f"{counter[caller]:,}" for counter in vars(counts).values()]
                lines.append(f"| - {caller} | {' | '.join(shares)} | |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default=standin.NAME, help="cuda, cuda:1, or standin (the default)")
    parser.add_argument("--n", type=int, default=200, help="the number of rows")
    parser.add_argument("--by-function", type=int, default=0, metavar="N", help="list the N busiest")
    try:
        print(table(**vars(parser.parse_args())))
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
