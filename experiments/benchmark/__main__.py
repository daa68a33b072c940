"""Measure the speed of the library, and with ``--write`` put the figures and the plot in the manual."""

import io
import itertools
import os
import platform
import statistics
import subprocess
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import torch
import typer
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from experiments.benchmark import files, fresh, timing
from experiments.catalogue import ROOT
from experiments.pages import markdown, page_of, publish
from risa_torch.files import write_atomically

SIZES = (200, 2_000, 20_000, 100_000, 1_000_000)
Times = dict[int, float]


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def _ratio(name: str, pair: timing.Pair) -> list[str]:
    return [name, f"{pair[0] / pair[1]:.3g}", " / ".join(map(_duration, pair))]


def _memory(name: str, size: float) -> list[str]:
    return [f"Peak GB of the process, {name}", f"{size / 1e9:.2f}", ""]


def _search(ours: Times, theirs: Times) -> Iterator[list[str]]:
    for n in SIZES:
        ours[n], peer = timing.fit_against_lifelines(n, peer=n < SIZES[-1])
        if n < SIZES[-1]:
            theirs[n] = peer
            yield _ratio(f"Default fit / lifelines, Example 1, n = {n:,}", (ours[n], theirs[n]))
    yield _ratio("Default fit, n = 1,000,000 / n = 100,000", (ours[1_000_000], ours[100_000]))
    yield _memory("default fit, n = 1,000,000", fresh.probe("likelihood", 1_000_000)["bytes"])
    real = sorted(timing.real_against_lifelines().items(), key=lambda item: item[1][0] / item[1][1])
    for which, (name, pair) in {
        "least": real[0],
        "median": real[len(real) // 2],
        "largest": real[-1],
    }.items():
        yield _ratio(f"Default fit / lifelines, {len(real)} real data sets, {which} ({name})", pair)
    for name, pair in timing.two_phases_against_lifelines(9000).items():
        yield _ratio(f"Default fit / lifelines, two phases with {name}, n = 9,000", pair)
    yield _ratio(
        "Default fit / lifelines, a cured share and a flexible law, n = 5,000",
        timing.cured_against_lifelines(5000),
    )
    yield _ratio(
        "Default fit / lifelines, 100 common covariates, n = 20,000", timing.wide_against_lifelines()
    )
    yield _ratio("`test_homogeneity()` / lifelines, n = 20,000", timing.test_against_lifelines(20_000))


def _networks() -> Iterator[list[str]]:
    yield _ratio('`network="mlp"` / lifelines, n = 2,000', timing.perceptron_against_lifelines(2000))
    yield _ratio("Compiled / eager step of the loss, 256 rows", timing.compiled_against_eager_step(256))


def _averages() -> Iterator[list[str]]:
    small, medium, large = map(timing.average_against_lifelines, (2000, 20_000, 200_000))
    yield _ratio("`average_effect()` / lifelines, 12 covariates, n = 2,000", small)
    yield _ratio("`average_effect()` / lifelines, 12 covariates, n = 20,000", medium)
    yield _ratio("`average_effect()`, n = 200,000 / n = 20,000", (large[0], medium[0]))


def _fusion() -> Iterator[list[str]]:
    yield _ratio("Eager torch pair step / kernel, n = 1,000", timing.eager_against_pass(1000))
    for q in (1, 3):
        yield _ratio(f"Kernel / in-place add, n = 5,000, q = {q}", timing.pass_against_add(5000, q))
    for n in (400, 2000):
        yield _ratio(f"ADMM iteration / its pair pass, n = {n:,}", timing.iteration_against_pass(n))
    yield _ratio("Dense reference path / ours, n = 200", timing.dense_against_path(200))
    yield _memory("`published()`, n = 10,000", fresh.probe("published", 10_000)["bytes"])


def _files() -> Iterator[list[str]]:
    found = files.large_file()
    yield _ratio("Reading and coding / `read_csv`, a million rows", (found["reading"], found["read_csv"]))
    yield _ratio("`risa fit --out`, less the fit / `to_csv` of the file", (found["command"], found["to_csv"]))
    yield _memory("from that file to its report", found["bytes"])


def _compiling() -> Iterator[list[str]]:
    first, later = fresh.first_and_second_process(1)
    importing = statistics.mean((first["importing"], later["importing"]))
    extra = first["fitting"] - later["fitting"]
    yield _ratio("Fresh install: the first fit's extra wait / importing torch", (extra, importing))
    yield _ratio("Later process: compiling / importing torch", (later["compiling"], importing))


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


def main(
    write: Annotated[bool, typer.Option(help="Update the manual.")] = False,
    device: Annotated[
        str | None, typer.Option(help="Only count and time the fits on this device, such as cuda.")
    ] = None,
) -> None:
    """Run on an otherwise idle machine. It takes 10 to 25 minutes."""
    print(_hardware())
    # In a process of its own, because torch cannot forget the stand-in device.
    command = [
        sys.executable,
        "-m",
        "experiments.benchmark.devices",
        *(["--device", device] if device else []),
    ]
    counted = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    print(counted.stdout)
    if device or counted.returncode:
        raise typer.Exit(counted.returncode)
    ours: Times = {}
    theirs: Times = {}
    rows = []
    for row in itertools.chain(
        _search(ours, theirs), _networks(), _averages(), _files(), _fusion(), _compiling()
    ):
        print("{:72} {:>6}  {}".format(*row), flush=True)
        rows.append(row)
    plot = (
        page_of("benchmark").with_name("images") / "scaling.png" if write else Path("results", "scaling.png")
    )
    plot.parent.mkdir(exist_ok=True)
    write_atomically(plot, scaling_plot(ours, theirs))
    print(f"The scaling plot is in {plot}.")
    if write:
        table = markdown(dict(zip(("Figure", "Measured", "Times"), row, strict=True)) for row in rows)
        publish("benchmark", {"figures": f"{_hardware()}\n\n{table}", "counts": counted.stdout.strip()})


if __name__ == "__main__":
    typer.run(main)
