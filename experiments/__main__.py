"""List the manual's measured tables with what made each, or rerun them."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from experiments import checkout
from experiments.catalogue import ROOT, STUDIES
from experiments.pages import Block, blocks_of, markdown
from experiments.seed import REPORTED_SEED


def listing(pages: Iterable[Path]) -> list[dict[str, str]]:
    """A row for each table."""
    rows = []
    for page in pages:
        for block in blocks_of(page):
            commands = STUDIES[block.study].commands if block.study in STUDIES else ()
            since = checkout.commits_since(block.commit)
            rows.append(
                {
                    "Page": page.name,
                    "Table": block.name,
                    "Study": block.study,
                    "Version": block.versions.partition(",")[0],
                    "Seed": block.seed,
                    "Commit": block.commit,
                    "Commits since": "" if since is None else str(since),
                    "Command": "; ".join(f"python -m {command}" for command in commands),
                }
            )
    return rows


def _is_done(block: Block) -> bool:
    """Whether the present code, seed and versions made it."""
    is_same_code = checkout.commits_since(block.commit) == 0 and checkout.commit().isalnum()
    return is_same_code and (block.seed, block.versions) == (str(REPORTED_SEED), checkout.versions())


def _rerun(study: str) -> bool:
    """False if it failed. A study that lacks its data is skipped."""
    for command in STUDIES[study].commands:
        arguments = [os.path.expandvars(part) for part in shlex.split(command)]
        if unset := [part for part in arguments if part.startswith("$")]:
            print(f"Skipped {study}: set {unset[0][1:]} to the path of its data.", file=sys.stderr)
            break
        print(f"python -m {command}", file=sys.stderr, flush=True)
        if subprocess.run([sys.executable, "-m", *arguments], cwd=ROOT, check=False).returncode:
            return False
    return True


def main(
    rerun: Annotated[bool, typer.Option(help="First run every study, or resume doing so.")] = False,
) -> None:
    """List the manual's measured tables. The exit status is 1 if a study failed."""
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    left = {block.study for page in pages for block in blocks_of(page) if rerun and not _is_done(block)}
    failed = [study for study in STUDIES if study in left and not _rerun(study)]
    print(markdown(listing(pages), aligned=True))
    if failed:
        print(f"These studies failed: {', '.join(failed)}.", file=sys.stderr)
        raise typer.Exit(1)


if __name__ == "__main__":
    typer.run(main)
