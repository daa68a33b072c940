"""The ``risa`` command: arguments in, text out, no statistics."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence

import typer

from risa_torch.cli.commands import app
from risa_torch.errors import FULL_MEMORY, InputError, RISAWarning
from risa_torch.table_spec import called_from

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 2, with one line on stderr, for bad input."""
    arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if argv is None:  # The process is the command's own, and need not search its libraries for garbage.
        gc.freeze()
        gc.set_threshold(20_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a column name's letters.
    with warnings.catch_warnings(record=True) as caught, called_from("command"):
        warnings.simplefilter("always", RISAWarning)
        try:
            status = app(arguments, prog_name="risa", standalone_mode=False, obj=caught)
        except typer.Abort:
            return 130
        except typer.TyperException as error:
            message = f"{error.format_message()} See --help."
        except (MemoryError, RuntimeError) as error:
            if not FULL_MEMORY.match(f"{type(error).__name__}: {error}"):
                raise
            message = "The memory is full. Use fewer rows or columns, or a machine with more memory."
        except (InputError, OSError) as error:
            # A guessed encoding, for one, may be the cause.
            notes = dict.fromkeys(str(note.message) for note in caught if note.category is RISAWarning)
            message = " ".join([str(error), *(f"Note: {note}" for note in notes if note not in str(error))])
        else:
            for note in dict.fromkeys(str(note.message) for note in caught):
                print(f"risa: warning: {note}", file=sys.stderr)
            return status or 0
    print("risa: error:", *message.split(), file=sys.stderr)
    return 2
