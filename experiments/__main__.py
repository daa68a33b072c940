"""List the manual's measured tables, with the command and the version that made each."""

import functools
import os
import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from experiments.catalogue import ROOT, STUDIES
from experiments.pages import blocks_of, markdown


def listing(pages: Iterable[Path]) -> list[dict[str, str]]:
    """A row for each table. It is stale if its study's code has changed since, or if it names no study."""
    digest = functools.cache(lambda study: STUDIES[study].digest() if study in STUDIES else None)
    rows = []
    for page in pages:
        for block in blocks_of(page):
            commands = STUDIES[block.study].commands if block.study in STUDIES else ()
            rows.append(
                {
                    "Page": page.name,
                    "Table": block.name,
                    "Study": block.study,
                    "Version": block.version,
                    "Code": block.code,
                    "State": "current" if digest(block.study) == block.code else "STALE",
                    "Command": "; ".join(f"python -m {command}" for command in commands),
                }
            )
    return rows


def _rerun(study: str) -> None:
    for command in STUDIES[study].commands:
        arguments = [os.path.expandvars(part) for part in shlex.split(command)]
        if unset := [part for part in arguments if part.startswith("$")]:
            print(f"Skipped {study}: set {unset[0][1:]} to the path of its data.", file=sys.stderr)
            return
        print(f"python -m {command}", file=sys.stderr, flush=True)
        if subprocess.run([sys.executable, "-m", *arguments], cwd=ROOT, check=False).returncode:
            return


def main(
    rerun: Annotated[bool, typer.Option(help="First run each study that has a stale table.")] = False,
) -> None:
    """List the manual's measured tables. The exit status is 1 if any is stale."""
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if rerun:
        stale = {row["Study"] for row in listing(pages) if row["State"] != "current"}
        for study in filter(stale.__contains__, STUDIES):
            _rerun(study)
    rows = listing(pages)
    count = sum(row["State"] != "current" for row in rows)
    print(markdown(rows, aligned=True), f"{count} of {len(rows)} tables are stale.", sep="\n\n")
    raise typer.Exit(min(count, 1))


if __name__ == "__main__":
    typer.run(main)
