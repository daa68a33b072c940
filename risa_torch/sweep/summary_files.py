"""The end of a sweep: a CSV file, a short table on the terminal, and the warnings about its rows."""

import json
import math
import textwrap
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.files import write_atomically
from risa_torch.report.markdown import markdown
from risa_torch.sweep import store
from risa_torch.sweep.jobs import Job, SweepPlan
from risa_torch.sweep.overview import Line, Overview
from risa_torch.sweep.summary_page import render_page
from risa_torch.tables.spreadsheet import csv_file


def write_summaries(plan: SweepPlan) -> None:
    """One for each folder of results."""
    for results in dict.fromkeys(job.results for job in plan.jobs):
        jobs = [job for job in plan.jobs if job.results == results]
        if not any(job.cells for job in jobs):
            raise InputError("The study has no design or no method. List them, or set design= and method=.")
        overview = Overview.of(jobs)
        print(as_text(overview))
        page = render_page(overview).encode()
        _write(results, {"summary.csv": csv_file(as_table(overview)), "summary.html": page})
        _check_rows(overview, jobs)


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """Write each file that can be written."""
    causes = []
    for name, content in files.items():
        try:
            write_atomically(folder / name, content)
        except OSError as error:
            causes.append(f"Cannot write {folder / name}: {error.strerror}.")
    if causes:
        raise InputError(
            f"{' '.join(causes)} If a program such as Excel has it open, close it. Then repeat the command, "
            "which fits nothing again."
        )
    print(f"Wrote {' and '.join(files)} to {folder}")


def as_table(overview: Overview) -> pd.DataFrame:
    """A row for each cell: its labels, all its settings, and each measure with its Monte Carlo error."""
    names = [*overview.label_names, *(name for line in overview.lines for name in line.settings)]
    names += overview.lines[0].outcome.counts
    names += [one.name + suffix for one in overview.measures for suffix in ("", "_mcse")]
    rows = []
    for line in overview.lines:
        row = line.labels | line.settings | line.outcome.counts
        for name, one in line.measures.items():
            figures = {name: one.found.value, f"{name}_mcse": one.found.error}
            row |= {key: None if math.isnan(value) else f"{value:z.6g}" for key, value in figures.items()}
        rows.append(row)
    return pd.DataFrame({name: [_as_cell(row.get(name)) for row in rows] for name in names})


def _as_cell(value: Any) -> str:
    if isinstance(value, list | tuple | dict):
        return json.dumps(value)
    return "" if value is None else str(value)


def as_text(overview: Overview) -> str:
    """The leading measures, and how often each warning was given."""

    def row(line: Line) -> dict[str, str]:
        labels = {name: line.labels.get(name, "") for name in overview.label_names}
        return labels | {"runs": line.outcome.runs} | {one.title: line.text(one) for one in overview.leading}

    rows = [row for line in overview.lines for row in line.outcome.rows]
    said = overview.notes
    for source, parts in {"fit": rows, "average effect": [row.get("average", {}) for row in rows]}.items():
        if given := Counter(code for part in parts for code in part.get("warnings", ())):
            counted = (f"{code} in {count} of {len(rows)} runs" for code, count in given.most_common())
            said.append(f"The {source} gave warnings: {', '.join(counted)}.")
    table = markdown(map(row, overview.lines), aligned=True)
    return "\n".join([table, "", *(textwrap.fill(sentence, 100) for sentence in said)])


def _check_rows(overview: Overview, jobs: list[Job]) -> None:
    """Say what failed, what was stored but not used, and what another machine or release made."""

    def warn(count: int, note: str) -> None:
        if count:
            warnings.warn(f"{count} {note}", RISAWarning, stacklevel=3)

    outcomes = [line.outcome for line in overview.lines]
    asked = [job for job in jobs for _ in job.cells]
    rows = [(row, job) for outcome, job in zip(outcomes, asked, strict=True) for row in outcome.rows]
    if errors := [row["error"] for row, _ in rows if row["error"]]:
        if len(errors) == len(rows):
            raise InputError(f"Every replication failed. The first: {errors[0]}")
        warn(len(errors), f"of {len(rows)} replications failed. The first: {errors[0]}")
    if causes := [row["untested"][0] for row, _ in rows if "untested" in row]:
        warn(len(causes), f"runs lack a test, and count as not rejecting in it. The first: {causes[0]}")
    warn(
        sum(job.replications for job in asked) - len(rows),
        "replications are missing, because the data or the code changed during the sweep. Run it again.",
    )
    warn(
        sum(outcome.set_aside for outcome in outcomes),
        "stored rows were made by another estimator or from other data. They are kept, but are not in this "
        "summary.",
    )
    warn(
        sum(row["environment"] != store.environment(job.device) for row, job in rows),
        "rows were made with other versions or on another device, by the same estimator from the same data. "
        f"To redo them, delete their method's folder in {jobs[0].results}.",
    )
