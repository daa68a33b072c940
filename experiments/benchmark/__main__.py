"""Measure every figure of docs/speed.md, and with ``--write`` put them and the plot there."""

import io
import os
import platform
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import torch
import typer
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from experiments.benchmark import fresh, timing
from experiments.pages import DOCS, fill_blocks, markdown
from risa_torch.files import write_atomically

SIZES = (200, 2_000, 20_000, 100_000, 1_000_000)
Times = dict[int, float]


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def _verdict(value: float, least: float | None, most: float | None) -> str:
    if least is not None:
        return f"≥ {least:g}: {'met' if value >= least else '**missed**'}"
    return "" if most is None else f"≤ {most:g}: {'met' if value <= most else '**missed**'}"


def _ratio(
    name: str, pair: timing.Pair, *, least: float | None = None, most: float | None = None
) -> list[str]:
    ratio = pair[0] / pair[1]
    return [name, f"{ratio:.3g}", _verdict(ratio, least, most), " / ".join(map(_duration, pair))]


def _memory(name: str, method: str, n: int, most: float) -> list[str]:
    size = fresh.probe(method, n)["bytes"] / 1e9
    return [f"Peak GB of the process, {name}, n = {n:,}", f"{size:.2f}", _verdict(size, None, most), ""]


def _rows(ours: Times, theirs: Times) -> Iterator[list[str]]:
    yield _ratio("Eager torch pair step / kernel, n = 1,000", timing.eager_against_pass(1000), least=20)
    for q, most in ((1, 3), (3, 5)):
        yield _ratio(
            f"Kernel / in-place add, n = 5,000, q = {q}", timing.pass_against_add(5000, q), most=most
        )
    for n, bound in ((400, 3), (2000, 1.3)):
        yield _ratio(
            f"ADMM iteration / its pair pass, n = {n:,}", timing.iteration_against_pass(n), most=bound
        )
    yield _ratio("Dense reference path / ours, n = 200", timing.dense_against_path(200))
    for n in SIZES:
        ours[n], peer = timing.fit_against_lifelines(n, peer=n < SIZES[-1])
        if n < SIZES[-1]:
            theirs[n] = peer
            yield _ratio(f"`RISAModel().fit` / lifelines' AFT fit, n = {n:,}", (ours[n], theirs[n]), most=2)
    yield _ratio("`RISAModel().fit`, n = 1,000,000 / n = 100,000", (ours[1_000_000], ours[100_000]), most=12)
    yield _memory("`RISAModel()`", "default", 1_000_000, 4)
    yield _memory("`published()`", "published", 10_000, 2)
    for q in (1, 2):  # Examples 1 and 2 have that many columns in z, and use different kernels
        for which, found, most in zip(
            ("First", "Later"), fresh.first_and_second_process(q), (3, 0), strict=True
        ):
            pair = found["compiling"], found["importing"]
            yield _ratio(f"{which} process: compiling / importing torch, q = {q}", pair, most=most)


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor()
    )
    versions = ", ".join(f"{package} {version(package)}" for package in ("torch", "numba", "lifelines"))
    machine = f"{name}, {os.cpu_count()} cores, {torch.get_num_threads()} threads"
    return f"{machine}; Python {platform.python_version()}, {versions}."


def scaling_plot(ours: Times, theirs: Times) -> bytes:
    figure = Figure(figsize=(6, 3.6), dpi=110, layout="constrained")
    ax = figure.subplots()
    ax.loglog(list(ours), list(ours.values()), "o-", label="RISAModel().fit: the whole search")
    ax.loglog(list(theirs), list(theirs.values()), "s--", label="lifelines: one log-normal AFT fit")
    ax.set(xlabel="Rows", ylabel="Seconds")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def main(write: Annotated[bool, typer.Option(help="Update docs/speed.md and its plot.")] = False) -> None:
    """Run on an otherwise idle machine. It takes a few minutes."""
    ours: Times = {}
    theirs: Times = {}
    rows = []
    print(_hardware())
    for row in _rows(ours, theirs):
        print("{:62} {:>6}  {:18} {}".format(*row), flush=True)
        rows.append(row)
    plot = DOCS / "images" / "scaling.png" if write else Path("results", "scaling.png")
    plot.parent.mkdir(exist_ok=True)
    write_atomically(plot, scaling_plot(ours, theirs))
    print(f"The scaling plot is in {plot}.")
    if write:
        table = markdown(
            dict(zip(("Figure", "Measured", "Target", "Times"), row, strict=True)) for row in rows
        )
        fill_blocks(DOCS / "speed.md", {"figures": f"{_hardware()}\n\n{table}"})


if __name__ == "__main__":
    typer.run(main)
