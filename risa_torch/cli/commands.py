"""The program and its commands."""

from typing import Annotated

import typer

import risa_torch
from risa_torch.cli.fit_command import fit
from risa_torch.cli.flags import with_flags
from risa_torch.cli.predict_command import predict

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"risa-torch {risa_torch.__version__}")
        raise typer.Exit


@app.callback()
def risa(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find hidden subgroups in censored data, and predict from them."""


app.command()(with_flags(fit))
app.command()(with_flags(predict))


@app.command(
    add_help_option=False, context_settings={"allow_extra_args": True, "ignore_unknown_options": True}
)
def sweep(context: typer.Context) -> None:
    """Repeat a fit over seeds, samples or planned trials."""
    from risa_torch.sweep.command import run

    run(context.args)
