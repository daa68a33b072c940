"""The studies behind the manual's tables: the page that each writes, its commands, and its code."""

import ast
import functools
import hashlib
from dataclasses import dataclass
from pathlib import Path

from experiments.seed import REPORTED_SEED

ROOT = Path(__file__).parents[1]

_FIT = tuple(
    f"risa_torch/{folder}"
    for folder in (
        *("inputs", "datasets", "ops", "fusion", "baselines", "mixture", "search"),
        *("inference", "causal", "networks", "selection", "model"),
    )
)
_FITTER = (*_FIT, "risa_torch/reading", "risa_torch/formulas", "risa_torch/tables")
_SWEEP = (*_FIT, "risa_torch/sweep", "conf")
_REAL_DATA = (
    *(f"experiments/real/{name}.py" for name in ("sources", "planting", "measure")),
    "risa_torch/sweep/designs/effects.py",
)


@dataclass(frozen=True)
class Study:
    page: str
    commands: tuple[str, ...]  # each follows ``python -m``
    code: tuple[str, ...]  # the files and folders on which its figures depend

    def digest(self) -> str:
        """Changes with the study's code and the seed, but not with comments, docstrings or layout."""
        paths = [ROOT / name for name in (*self.code, "experiments/seed.py")]
        files = [file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
        texts = [file.read_text(encoding="utf-8") for file in files if file.suffix in (".yaml", ".csv")]
        texts += [
            _without_comments(file.read_text(encoding="utf-8")) for file in files if file.suffix == ".py"
        ]
        return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:8]


@functools.cache
def _without_comments(text: str) -> str:
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [part for part in body if not _is_docstring(part)]
    return _dump(tree)


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _dump(node: object) -> str:
    """Like ``ast.dump``, but without the empty fields, in which versions of Python differ."""
    if isinstance(node, list):
        return f"[{', '.join(map(_dump, node))}]"
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = [f"{name}={_dump(value)}" for name, value in ast.iter_fields(node) if value not in (None, [])]
    return f"{type(node).__name__}({', '.join(fields)})"


STUDIES = {
    "picture": Study(
        "README.md",
        ("experiments.picture",),
        (*_FITTER, "risa_torch/report", "experiments/picture.py", "experiments/examples.py"),
    ),
    "planning": Study(
        "docs/guides/sweeps.md", ("experiments.planning",), (*_SWEEP, "experiments/planning.py")
    ),
    "real": Study(
        "docs/evidence/real-data.md",
        ("experiments.real",),
        (*_FIT, *_REAL_DATA, "experiments/real/__main__.py"),
    ),
    "over_time": Study(
        "docs/evidence/real-data.md",
        ("experiments.real.over_time",),
        (*_FIT, *_REAL_DATA, "experiments/real/over_time.py"),
    ),
    "trust": Study("docs/evidence/simulations.md", ("experiments.trust",), (*_FIT, "experiments/trust")),
    "modifiers": Study(
        "docs/evidence/modifiers.md",
        ("experiments.modifiers",),
        (*_FIT, *_REAL_DATA, "experiments/modifiers"),
    ),
    "confounding": Study(
        "docs/evidence/average-effects.md",
        ("experiments.confounding",),
        (*_FITTER, "experiments/confounding"),
    ),
    "networks": Study(
        "docs/evidence/networks.md", ("experiments.networks",), (*_FIT, *_REAL_DATA, "experiments/networks")
    ),
    "tables": Study(
        "docs/evidence/competing-and-missing.md",
        ("experiments.tables --write",),
        (*_FITTER, "experiments/tables"),
    ),
    "loans": Study(
        "docs/evidence/competing-and-missing.md",
        ("experiments.tables --only loans --loans $RISA_LOANS --write",),
        (*_FITTER, "experiments/tables", "risa_torch/report/incidence.py", "risa_torch/report/curves.py"),
    ),
    "paper": Study(
        "docs/evidence/paper.md",
        (
            f"risa_torch.cli sweep -m 'study=glob(*,exclude=smoke)' seed={REPORTED_SEED} launcher=joblib",
            f"experiments.paper seed={REPORTED_SEED}",
        ),
        (*_SWEEP, "experiments/paper"),
    ),
    "fusion": Study(
        "docs/evidence/fusion.md", ("experiments.paper.fusion",), (*_FIT, "experiments/paper/fusion.py")
    ),
    "benchmark": Study(
        "docs/evidence/speed.md",
        ("experiments.benchmark --write",),
        ("risa_torch", "experiments/benchmark", "experiments/networks/designs.py", *_REAL_DATA),
    ),
    "sweeps": Study(
        "docs/evidence/speed.md",
        ("experiments.benchmark.sweeps --write",),
        (*_SWEEP, "risa_torch/cli", "experiments/benchmark"),
    ),
}
