"""The arguments and options that both commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Table = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="One row for each subject: CSV, Excel, Parquet, SAS, SPSS or Stata."),
]
Id = Annotated[
    str | None,
    option("--id", "COL", "The column that names the subjects. Default: a usual one, such as id or USUBJID."),
]
Where = Annotated[
    str | None, option("--where", "EXPRESSION", "Use only these rows, as in \"PARAMCD == 'OS'\".")
]
DropMissing = Annotated[
    bool, option("--drop-missing", None, "Leave out rows that lack a needed value, and count them.")
]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The worksheet or SAS data set, among several.")]
Encoding = Annotated[str | None, option("--encoding", "NAME", "Such as cp1250. Default: detected.")]
DecimalMark = Annotated[
    str | None, option("--decimal", "MARK", "'.' or ',', for numbers that can be read two ways.")
]
Json = Annotated[bool, option("--json", None, "Print one JSON object instead.")]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace existing output.")]
