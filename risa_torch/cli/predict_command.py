"""``risa predict``. Heavy imports wait inside the command, so that --help is quick."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from risa_torch.cli.flags import Output, TableFile, parse_numbers
from risa_torch.table_spec import FileSpec, option, switch


@dataclass(frozen=True)
class PredictFlags:
    times: list[str] | None = option("T,T,...", "Add survival at each time, and any cumulative incidence.")
    use_outcome: bool = switch("Let the file's time and event inform the group.")
    effect: bool = switch("Add each subject's time ratio for the treatment, with 95% limits.")
    horizon: float | None = option("T", "Add the effects on survival at T and on mean time up to T.")
    effect_of: str | None = option("COL", "The treatment. Default: the first column of --varying.")
    contrast: tuple[str, str] | None = option(
        "FROM TO", "The treatment's values to compare, if it has more than two."
    )
    drop_missing: bool = switch("Leave out rows that lack a needed value, and count them.")
    id_col: str | None = option(
        "COL", "The column that names the subjects. Default: a usual one, such as id or USUBJID."
    )
    out: Path | None = option("FILE", "Write the CSV here instead of printing it.")


def predict(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="The folder that fit --out wrote, or its model file.")
    ],
    file: TableFile,
    asked: PredictFlags,
    source: FileSpec,
    writing: Output,
) -> None:
    """Predict times, groups and effects for new subjects, as CSV.

    \b
    Example:
      risa predict results new.csv --times 12,24 --out predictions.csv
    """
    from risa_torch.cli import output, per_subject
    from risa_torch.coding.file_rows import read_file
    from risa_torch.tables import RISAFitter

    model, out = model / output.MODEL_FILE if model.is_dir() else model, asked.out
    if out is not None:
        output.check_targets([out], [file, model], overwrite=writing.overwrite)
    times = parse_numbers("--times", asked.times or [])
    fitter = RISAFitter.load(model)
    fitter.model_.progress = sys.stderr.isatty()
    frame, ids = read_file(file, source, asked.id_col)
    given = {"horizon": asked.horizon, "effect_of": asked.effect_of, "contrast": asked.contrast}
    effects = given if asked.effect or any(value is not None for value in given.values()) else None
    table = per_subject.predictions(
        fitter, frame, ids, times, effects, use_outcome=asked.use_outcome, drop_missing=asked.drop_missing
    )
    if out is not None:
        output.write_csv(out, table, overwrite=writing.overwrite)
    if writing.json:
        print(output.as_json(output.prediction_record(table)))
    elif out is None:
        output.print_csv(table)
    else:
        print(f"Wrote {len(table):,} rows to {out}")
