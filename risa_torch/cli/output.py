"""What the commands write: JSON, CSV that a spreadsheet will not run, and the files of --out."""

import io
import json
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from risa_torch.errors import InputError
from risa_torch.files import write_atomically, writing_together
from risa_torch.model.average import AverageEffect
from risa_torch.report import findings, validated
from risa_torch.report.shown import gate_columns, graded_by
from risa_torch.tables import RISAFitter
from risa_torch.tables.spreadsheet import as_csv, csv_file

FIT_FILES = REPORT_FILE, MEMBERSHIP_FILE, MODEL_FILE = "report.html", "memberships.csv", "model.safetensors"


def check_targets(targets: Sequence[Path], inputs: Sequence[Path], *, overwrite: bool) -> None:
    """Refuse, before any work, output that could not be written or that would destroy something."""
    for target in targets:
        folder = next(parent for parent in target.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{str(folder)!r} is not a folder that can be written to. Choose another --out.")
        if not target.exists():
            continue
        if not target.is_file():
            raise InputError(f"{str(target)!r} is a folder or a device, not a file. Choose another --out.")
        if any(source.exists() and target.samefile(source) for source in inputs):
            raise InputError(f"{str(target)!r} is an input of this command. Choose another --out.")
        if not overwrite:
            raise InputError(f"{str(target)!r} exists. Choose another --out, or pass --overwrite.")


def print_csv(table: pd.DataFrame) -> None:
    """Print UTF-8 to a pipe or a file, whatever the locale, so that no id is altered."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)
    print(as_csv(table), end="")


def write_csv(path: Path, table: pd.DataFrame, *, overwrite: bool) -> None:
    content = csv_file(table)
    with writing_together(path.parent, [path.name], overwrite=overwrite) as draft:
        write_atomically(draft / path.name, content)


def write_fit(
    folder: Path,
    fitter: RISAFitter,
    memberships: pd.DataFrame,
    source: str,
    describe: Sequence[str],
    notes: Sequence[str],
    *,
    overwrite: bool,
) -> None:
    """Write the three files of a fit together. A report that cannot be made costs nothing else."""
    files, failure = {MEMBERSHIP_FILE: csv_file(memberships)}, None
    try:
        from risa_torch.report import render_report

        page = render_report(fitter, title=f"Subgroup analysis of {source}", describe=describe, notes=notes)
        files[REPORT_FILE] = page.encode(errors="replace")
    except Exception as error:  # Whatever the cause, say what was kept.
        failure = repr(error)
    with writing_together(folder, FIT_FILES, overwrite=overwrite) as draft:
        fitter.save(draft / MODEL_FILE)
        for name, content in files.items():
            write_atomically(draft / name, content)
    if failure:
        raise InputError(
            f"Wrote {MODEL_FILE} and {MEMBERSHIP_FILE} to {folder}, but the report failed ({failure}). "
            "RISAFitter.load reads the model, and its print_summary gives the finding."
        )


def fit_record(fitter: RISAFitter, notes: Sequence[str]) -> dict[str, Any]:
    """The object that ``risa fit --json`` prints."""
    model = fitter.model_
    estimates = ("rho", "rho_se", "beta", "beta_se", "intercept", "proportions")
    added = ("varies", "cured", "cured_se", "group_sigma")
    bound = None if model.n_groups or findings.objection(fitter) else model.effect_bound_
    return {
        "n": model.n_subjects_,
        "n_events": model.n_events_,
        "n_dropped": len(fitter.dropped_),
        "n_filled": {name: fill.count for name, fill in fitter._coding.fills.items() if fill.count},
        "competing_values": fitter._coding.competing_codes,
        "n_uninformative": model.diagnostics_.n_uninformative,
        "n_groups": model.n_groups_,
        "varying": fitter._coding.varying.names,
        "common": model._fit.names["x"],
        "network": model.network,
        **{name: getattr(model, f"{name}_").tolist() for name in (*estimates, *added)},
        "changes_with_time": model.changes_with_time_,
        "change_point": model.change_point_,
        "effect_bound": None if bound is None else bound.tolist(),
        **findings.as_record(fitter),
        "average_effects": [_average_record(one.found) for one in fitter._overall()],
        **_modifier_record(fitter),
        "selection": model.selection_.reset_index().to_dict("records"),
        "rivals": model.rivals_.reset_index().to_dict("records"),
        "errors": model.errors_,
        "converged": bool(model.converged_),
        "warnings": [*findings.all_warnings(fitter), *notes],
        "summary": fitter.summary.reset_index().to_dict("records"),
    }


def _average_record(found: AverageEffect) -> dict[str, Any]:
    parts: dict[str, Sequence[Any]] = {
        "table": found.effects,
        "fitted": found.fitted,
        "levels": found.levels,
        "interactions": found.tests,
    }
    facts = "effect_of", "horizon", "model_free", "disagrees", "separated_by"
    return {
        **{key: getattr(found, key) for key in facts},
        **{key: [vars(row) for row in rows] for key, rows in parts.items()},
        "unadjusted": found.unadjusted and _average_record(found.unadjusted),
    }


def _modifier_record(fitter: RISAFitter) -> dict[str, Any]:
    test, found = fitter._modifiers(), fitter.validation_
    return {
        "randomised": fitter._coding.randomised,
        "in_gate": gate_columns(fitter.model_, fitter._coding),
        "graded_by": graded_by(fitter.model_, fitter._coding),
        "modifiers": test and {"p_value": test.p_value, "table": [vars(row) for row in test.modifiers]},
        "validation": found
        and {
            **{key: getattr(found, key) for key in ("effect_of", "horizon", "p_value", "model_free")},
            "n": validated.n_subjects(found, fitter),
            "table": [vars(row) for row in found.effects],
            "calibration": [vars(row.observed) | {"predicted": row.predicted} for row in found.calibration],
        },
        "exploratory": findings.exploration(fitter),
    }


def prediction_record(table: pd.DataFrame) -> dict[str, Any]:
    """The object that ``risa predict --json`` prints."""
    n_dropped = int(table["dropped"].sum())
    return {"n": len(table) - n_dropped, "n_dropped": n_dropped, "predictions": table.to_dict("records")}


def as_json(record: dict[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(record), allow_nan=False)
