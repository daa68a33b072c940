"""Time a GPU against the same machine's CPU, and write the table to results/gpu.md."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch

from experiments.benchmark import devices
from experiments.catalogue import ROOT
from experiments.seed import REPORTED_SEED
from risa_torch import RISAModel, RISAWarning
from risa_torch.datasets import example
from risa_torch.files import write_atomically
from risa_torch.ops import zero_duals
from risa_torch.report.markdown import markdown
from risa_torch.sweep import Batch
from risa_torch.sweep.methods import PublishedRISA

CPU = torch.device("cpu")
SIZES = (2_000, 20_000, 200_000, 1_000_000)
_ON_ONE_CORE = 25  # replications, a sweep's batch, from whose time that of all follows
_GAIN = "Above 1 is a gain"
Row = tuple[str, float, float, str]  # what is measured, its two times, and the aim for their ratio


def seconds(task: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    """For one of ``repeats`` calls in a row, with the device's queue empty before and after."""
    wait = torch.get_device_module(device).synchronize
    wait()
    start = time.perf_counter()
    for _ in range(repeats):
        task()
    wait()
    return (time.perf_counter() - start) / repeats


def pair_kernel(device: torch.device, n: int, q: int) -> Row:
    generator = torch.Generator().manual_seed(REPORTED_SEED)
    alpha = 2 * torch.randn(1, q, n, generator=generator, dtype=torch.float64).to(device)
    nu, slot, lam = zero_duals(alpha), alpha.new_zeros(1, dtype=torch.long), alpha.new_ones(1)
    tasks = lambda: torch.ops.risa.pair_step(alpha, nu, slot, lam, "scad", 3.0, 1.0), lambda: nu.add_(1e-3)
    kernel, add = (min(seconds(task, device, 10) for _ in range(3)) for task in tasks)
    return f"Pair kernel / in-place add, n = {n:,}, q = {q}", kernel, add, "At most 1.5"


def replications(device: torch.device, count: int, n: int = 200) -> Row:
    """As a sweep of ``method=risa`` solves them."""
    samples = [example(1, n=n).sample([REPORTED_SEED, k]) for k in range(count)]

    def timed(place: torch.device, number: int) -> float:
        PublishedRISA(max_iter=1)(Batch.stack(samples[:1], place))  # loads the kernels
        return seconds(lambda: PublishedRISA()(Batch.stack(samples[:number], place)), place) * count / number

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        times = timed(CPU, min(count, _ON_ONE_CORE)), timed(device, count)
    finally:
        torch.set_num_threads(threads)
    aim = "At least 10" if count > _ON_ONE_CORE else _GAIN
    return f"{count:,} replications of Example 1: one core / GPU", *times, aim


def fits(device: torch.device, name: str, model: RISAModel, sizes: Sequence[int]) -> Iterator[Row]:
    """Each time is the lesser of two, since the first fit may load kernels."""

    def timed(place: torch.device, n: int) -> float:
        inputs = [value.to(place) for value in example(1, n=n).sample(REPORTED_SEED).inputs]
        return min(seconds(lambda: model.fit(*inputs), place) for _ in range(2))

    for n in sizes:
        yield f"{name}, n = {n:,}: CPU / GPU", timed(CPU, n), timed(device, n), _GAIN


def table(rows: Sequence[Row]) -> str:
    return markdown(
        {"Figure": name, "Ratio": f"{one / other:.3g}", "Seconds": f"{one:.3g} / {other:.3g}", "Aim": aim}
        for name, one, other, aim in rows
    )


def gain(sizes: Sequence[int], rows: Sequence[Row]) -> str:
    """From the least size at which, and beyond which, the device is faster."""
    losing = max((n for n, (_, cpu, there, _) in zip(sizes, rows, strict=True) if cpu <= there), default=0)
    if least := min((n for n in sizes if n > losing), default=0):
        return f"The default fit gains from {least:,} rows."
    return f"The default fit does not gain at {losing:,} rows."


def main() -> None:
    if not torch.cuda.is_available():
        raise SystemExit(
            f"No GPU: torch {torch.__version__} finds no CUDA device here, so nothing was timed."
        )
    device = torch.device("cuda", 0)
    rows = [pair_kernel(device, 10_000, q) for q in (1, 3)]
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        rows += [replications(device, count) for count in (_ON_ONE_CORE, 1000)]
        rows += fits(device, "`published()`", RISAModel.published(), (200, 4000))
        default = list(fits(device, "Default fit", RISAModel(), SIZES))
    machine = (
        f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}, {torch.get_num_threads()} threads."
    )
    text = "\n\n".join([machine, table(rows + default), gain(SIZES, default), devices.table(str(device))])
    (file := ROOT / "results" / "gpu.md").parent.mkdir(exist_ok=True)
    write_atomically(file, f"{text}\n".encode())
    print(f"{text}\n\nWrote {file}.")


if __name__ == "__main__":
    main()
