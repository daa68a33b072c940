"""Write the manual's generated reference pages from the docstrings and the command's help.

With ``--check`` nothing is written, and the exit status is 1 if a page is out of date.
"""

import dataclasses
import inspect
import pkgutil
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer

from risa_torch import report
from risa_torch.cli.commands import app
from risa_torch.report.markdown import markdown

ROOT = Path(__file__).parents[1]
NOTICE = "<!-- Generated from the source by `make docs`. Edit the docstrings, and not this file. -->"
# Public names that are not for users.
_HOOKS = {"extra_repr", "get_extra_state", "set_extra_state", "of", "stack", "coded", "stored_settings"}
_WIDTH = 90  # of a signature

# For each page: its title, its first paragraph, and its objects by the path below risa_torch.
PAGES = {
    "model": (
        "The model for tensors",
        "Import it from `risa_torch`. See [the guide](../guides/tensors.md) for an example.",
        ["model.model.RISAModel"],
    ),
    "fitter": (
        "The fitter for DataFrames",
        "Import `RISAFitter` from `risa_torch`, and the other two from `risa_torch.tables`. See "
        "[the guide](../guides/dataframes.md) for examples, and [Formulas](formulas.md) for their notation.",
        ["tables.fitter.RISAFitter", "tables.scikit_learn.RISAEstimator", "reading.table_file.read_table"],
    ),
    "results": (
        "Results and errors",
        "The model's methods return these results. Import the errors and warnings from `risa_torch`.",
        [
            *(
                "model.average.AverageEffect",
                "model.hazard_ratio.HazardRatio",
                "inference.modifiers.ModifierTest",
            ),
            *("model.validation.Validation", "model.profiles.Rule", "model.profiles.EffectCurve"),
            *("model.predicted_effects.Interval", "inference.homogeneity.HomogeneityTest"),
            *("inference.diagnostics.Diagnostics", "fusion.path.FusionPath"),
            *(
                "errors.InputError",
                "errors.NotFittedError",
                "errors.RISAWarning",
                "errors.ConvergenceWarning",
            ),
        ],
    ),
    "figures": (
        "Figures and the report",
        "Import these from `risa_torch.report`. Most plots take a fitted `RISAFitter` and optional "
        "matplotlib axes, and return the axes. See [the guide](../guides/dataframes.md#draw-figures).",
        [f"report.{name}" for name in report.__all__],
    ),
    "torch": (
        "The loss and the objective",
        "Import `RISAMixtureLoss` and `RISAObjective` from `risa_torch`. See "
        "[the guide](../guides/pipelines.md) and [the paper's method](../guides/paper-in-torch.md) "
        "for examples, and for the custom ops.",
        [
            "model.loss.RISAMixtureLoss",
            "mixture.distribution.TimeDistribution",
            "fusion.objective.RISAObjective",
        ],
    ),
    "datasets": (
        "Data sets",
        "Import these from `risa_torch.datasets`.",
        [f"datasets.{name}" for name in ("example", "Design", "Sample", "load_german_credit")],
    ),
    "designs": (
        "Designs of a sweep",
        "The attributes of `Trial` are the keys of `design=trial`, as in `design.median=30`, and those of "
        "`Table` are the keys of `design=table`. For a design or a method of your own, import the other "
        "three from `risa_torch.sweep`. See [the guide](../guides/sweeps.md).",
        [
            *("sweep.designs.trial.Trial", "sweep.designs.table.Table"),
            *("sweep.batch.Dataset", "sweep.batch.Batch", "sweep.batch.Estimate"),
        ],
    ),
}
# Users make these classes, so their pages show the constructor.
_CONSTRUCTED = {"RISAModel", "RISAFitter", "RISAEstimator", "RISAMixtureLoss", "RISAObjective"}
_CONSTRUCTED |= {"Design", "Trial", "Dataset", "Estimate"}


def _table(titles: tuple[str, str], rows: Iterable[tuple[str, str]]) -> str:
    return markdown({titles[0]: name, titles[1]: " ".join(meaning.split())} for name, meaning in rows)


def _code(names: str) -> str:
    return ", ".join(f"`{name}`" for name in names.split(", "))


def _signature(name: str, item: Any) -> str:
    """Without the annotations, which name internal types."""
    given = inspect.signature(item).parameters.values()
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in given if one.name != "self"])
    call = name + str(bare).replace("'", '"').replace("<factory>", "{}")
    return f"```text\n{textwrap.fill(call, _WIDTH, subsequent_indent='    ')}\n```"


def _docstring(item: Any, name: str, known: Iterable[str]) -> tuple[str, dict[str, list[tuple[str, str]]]]:
    """Its text, and the rows under its headings Args and Attributes. Each row must name something real."""
    if not item.__doc__:
        sys.exit(f"{name} is public, so it needs a docstring.")
    paragraphs = []
    rows: dict[str, list[tuple[str, str]]] = {"Args": [], "Attributes": []}
    for paragraph in inspect.cleandoc(item.__doc__).replace("``", "`").split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        if heading not in rows:
            paragraphs.append(paragraph)
            continue
        for entry in re.split(r"\n(?= {4}\S)", body):
            names, _, meaning = " ".join(entry.split()).partition(": ")
            if unknown := set(names.split(", ")) - set(known):
                sys.exit(f"The docstring of {name} describes {sorted(unknown)}, which it does not have.")
            rows[heading].append((_code(names), meaning))
    return "\n\n".join(paragraphs), rows


def _function(item: Any, name: str, level: str) -> Iterator[str]:
    text, rows = _docstring(item, name, inspect.signature(item).parameters)
    yield from (f"{level} {name}", _signature(name, item), text)
    if rows["Args"]:
        yield _table(("Argument", "Meaning"), rows["Args"])


def _members(item: type) -> dict[str, Any]:
    """The public members that this library gives the class, its own first."""
    names = [name for one in item.__mro__ if one.__module__.startswith("risa_torch") for name in vars(one)]
    return {name: getattr(item, name) for name in names if name[0] != "_" and name not in _HOOKS}


def _class(item: type) -> Iterator[str]:
    name, members = item.__name__, _members(item)
    known = [*members, *(field for one in item.__mro__ for field in inspect.get_annotations(one))]
    known += re.findall(r"self\.(\w+)", inspect.getsource(item))
    arguments = inspect.signature(item).parameters if name in _CONSTRUCTED else ()
    text, rows = _docstring(item, name, [*known, *arguments])
    yield from (f"## {name}", *([_signature(name, item)] if arguments else []), text)
    if rows["Args"]:
        yield _table(("Argument", "Meaning"), rows["Args"])
    for key, member in members.items():
        if isinstance(member, property):
            rows["Attributes"].append((_code(key), _docstring(member, f"{name}.{key}", ())[0]))
    methods = {key: one for key, one in members.items() if inspect.isfunction(one) or inspect.ismethod(one)}
    if rows["Attributes"]:
        yield from [] if dataclasses.is_dataclass(item) or not methods else [f"### Attributes of {name}"]
        yield _table(("Attribute", "Meaning"), rows["Attributes"])
    for key, method in methods.items():
        if method.__module__.startswith("risa_torch"):
            yield from _function(method, f"{name}.{key}", "###")


def _objects(title: str, introduction: str, paths: list[str]) -> Iterator[str]:
    yield from (f"# {title}", introduction)
    for path in paths:
        item = pkgutil.resolve_name(":".join(f"risa_torch.{path}".rsplit(".", 1)))
        yield from _class(item) if inspect.isclass(item) else _function(item, item.__name__, "##")


def _commands() -> Iterator[str]:
    yield "# Options of the command"
    yield (
        "See [the guide](../guides/command-line.md) for examples, and [Sweeps](sweeps.md) for the keys of "
        "`risa sweep`."
    )
    commands: Any = typer.main.get_command(app)
    for name in ("fit", "predict"):
        command, rows = commands.commands[name], []
        for one in command.params:
            usage, meaning = one.get_help_record(typer.Context(command))
            meaning = re.sub(r"(--[a-z-]+)", r"`\1`", meaning).replace("[required]", "Required.")
            usage, _, choices = usage.removesuffix(">").partition(" <")
            if "|" in choices:
                meaning += f" The choices are {_code(choices.replace('|', ', '))}."
            rows.append((f"`{usage}`", meaning))
        yield f"## risa {name}"
        yield textwrap.dedent(command.help.partition("\b")[0]).strip()
        yield _table(("Argument", "Meaning"), rows)


def main() -> None:
    parts = {name: _objects(*page) for name, page in PAGES.items()} | {"commands": _commands()}
    for name, paragraphs in parts.items():
        page, text = ROOT / "docs" / "reference" / f"{name}.md", "\n\n".join([*paragraphs, NOTICE]) + "\n"
        if "--check" not in sys.argv:
            page.write_text(text, encoding="utf-8")
        elif not page.exists() or page.read_text(encoding="utf-8") != text:
            sys.exit(f"{page.relative_to(ROOT)} is out of date. Run make docs, and commit it.")


if __name__ == "__main__":
    main()
