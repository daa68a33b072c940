"""From dataclasses of options to a command's flags."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from risa_torch.errors import InputError
from risa_torch.table_spec import help_of, spelt, switch

TableFile = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="One row for each subject: CSV, Excel, Parquet, SAS, SPSS or Stata."),
]


@dataclass(frozen=True)
class Output:
    overwrite: bool = switch("Replace existing output.")
    json: bool = switch("Print one JSON object instead.")


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """For typer, replace each parameter whose type is a dataclass of options by a flag for each field."""
    given = inspect.signature(command).parameters.values()
    kinds: dict[str, Any] = {one.name: one.annotation for one in given if is_dataclass(one.annotation)}
    parameters = [one for one in given if one.name not in kinds]
    parameters += [_flag(one) for kind in kinds.values() for one in fields(kind)]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, kind in kinds.items():
            values[name] = kind(**{one.name: values.pop(one.name) for one in fields(kind)})
        command(**values)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def _flag(one: Field[Any]) -> inspect.Parameter:
    flag = typer.Option(
        spelt(one.name, "command"),
        metavar=one.metadata["metavar"],
        help=help_of(one, "command"),
        show_default=False,
    )
    return inspect.Parameter(
        one.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if one.default is MISSING else one.default,
        annotation=Annotated[list[str] | None if one.type is Any else one.type, flag],
    )


def parse_numbers(flag: str, arguments: Sequence[str]) -> list[float]:
    """The numbers in each use of a comma-separated flag, without repeats."""
    try:
        numbers = [float(text) for argument in arguments for text in argument.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"{flag} is {','.join(arguments)!r}. Give numbers from 0 up, such as 6,12.5,24.")
    return list(dict.fromkeys(numbers))
