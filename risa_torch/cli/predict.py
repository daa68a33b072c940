"""The predict command. Heavy imports wait inside it, so that --help is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from risa_torch.cli.options import (
    DecimalMark,
    DropMissing,
    Encoding,
    Id,
    Json,
    Overwrite,
    Sheet,
    Table,
    Where,
    option,
)


def predict(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="The folder that fit --out wrote, or its model file.")
    ],
    file: Table,
    times: Annotated[
        list[str] | None,
        option("--times", "T,T,...", "Add survival at each time, and any cumulative incidence."),
    ] = None,
    use_outcome: Annotated[
        bool, option("--use-outcome", None, "Let the file's time and event inform the group.")
    ] = False,
    effect: Annotated[
        bool, option("--effect", None, "Add each subject's time ratio for the treatment, with 95% limits.")
    ] = False,
    horizon: Annotated[
        float | None, option("--horizon", "T", "Add the effects on survival at T and on mean time up to T.")
    ] = None,
    effect_of: Annotated[
        str | None,
        option("--effect-of", "COL", "The treatment. Default: the first column of --varying."),
    ] = None,
    contrast: Annotated[
        tuple[str, str] | None,
        option("--contrast", "FROM TO", "The treatment's values to compare, if it has more than two."),
    ] = None,
    where: Where = None,
    drop_missing: DropMissing = False,
    out: Annotated[Path | None, option("--out", "FILE", "Write the CSV here instead of printing it.")] = None,
    id_column: Id = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: DecimalMark = None,
) -> None:
    """Predict times, groups and effects for new subjects, as CSV.

    \b
    Example:
      risa predict results new.csv --times 12,24 --out predictions.csv
    """
    from risa_torch.cli import output, rows
    from risa_torch.tables import RISAFitter

    model = model / output.MODEL_FILE if model.is_dir() else model
    if out is not None:
        output.check_targets([out], [file, model], overwrite=overwrite)
    horizons = rows.parse_numbers("--times", times or [])
    fitter = RISAFitter.load(model)
    fitter.model_.progress = sys.stderr.isatty()
    frame, ids = rows.read(file, id_column, where, sheet=sheet, encoding=encoding, decimal=decimal)
    asked = {"horizon": horizon, "effect_of": effect_of, "contrast": contrast}
    effects = asked if effect or any(value is not None for value in asked.values()) else None
    table = rows.predictions(
        fitter, frame, ids, horizons, effects, use_outcome=use_outcome, drop_missing=drop_missing
    )
    if out is not None:
        output.write_csv(out, table, overwrite=overwrite)
    if as_json:
        print(output.as_json(output.prediction_record(table)))
    elif out is None:
        output.print_csv(table)
    else:
        print(f"Wrote {len(table):,} rows to {out}")
