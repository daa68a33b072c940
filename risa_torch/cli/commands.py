"""The program and its fit command. Heavy imports wait inside a command, so that --help is quick."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import risa_torch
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
from risa_torch.cli.predict import predict
from risa_torch.errors import InputError, RISAWarning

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


@app.command()
def fit(
    context: typer.Context,
    file: Table,
    time: Annotated[str, option("--time", "COL", "The time to the event or to censoring, or its date.")],
    varying: Annotated[
        str, option("--varying", "FORMULA", "Effects that differ by group; 1 for subgroup intercepts.")
    ],
    event: Annotated[
        str | None,
        option(
            "--event",
            "COL",
            "Whether it happened: 0/1, TRUE/FALSE or yes/no. Optional with --lower or --cutoff.",
        ),
    ] = None,
    common: Annotated[str | None, option("--common", "FORMULA", "Effects that all groups share.")] = None,
    network: Annotated[
        Literal["linear", "mlp"] | None,
        option("--network", None, "Learn --common's effect by ridge regression or a neural network."),
    ] = None,
    membership: Annotated[
        str | None,
        option("--membership", "FORMULA", "Covariates that may predict the group or modify an effect."),
    ] = None,
    gate: Annotated[
        Literal["auto", "sparse", "all"] | None,
        option("--gate", None, "Choose among --membership's columns, or keep all. Default: auto."),
    ] = None,
    randomised: Annotated[
        bool, option("--randomised", None, "The first column of --varying was randomised.")
    ] = False,
    validate: Annotated[
        bool, option("--validate", None, "Check the search of --membership on held-out subjects.")
    ] = False,
    horizon: Annotated[
        float | None, option("--horizon", "T", "The time at which arms are compared. Default: automatic.")
    ] = None,
    by: Annotated[
        list[str] | None, option("--by", "COL", "Give the effect at each level of this column. Repeatable.")
    ] = None,
    propensity: Annotated[
        str | None,
        option(
            "--propensity", "P", "The known chance of an arm rather than the reference: a number or a column."
        ),
    ] = None,
    event_value: Annotated[
        list[str] | None,
        option("--event-value", "VALUE", "The value of --event that means an event. Repeatable."),
    ] = None,
    competing_value: Annotated[
        list[str] | None,
        option(
            "--competing-value", "VALUE", "The value of --event that means a competing event. Repeatable."
        ),
    ] = None,
    origin: Annotated[
        str | None, option("--origin", "COL", "The dates from which time counts, if --time holds dates.")
    ] = None,
    date_format: Annotated[
        str | None,
        option("--date-format", "FORMAT", "Such as %d/%m/%Y, for dates that can be read two ways."),
    ] = None,
    cutoff: Annotated[
        str | None,
        option("--cutoff", "WHEN", "Censor at this date or time the subjects with no end, or a later one."),
    ] = None,
    entry: Annotated[
        str | None, option("--entry", "COL", "When each subject came under observation, if not at time 0.")
    ] = None,
    lower: Annotated[
        str | None, option("--lower", "COL", "For interval censoring: the last time seen without the event.")
    ] = None,
    weights: Annotated[str | None, option("--weights", "COL", "Sampling weights.")] = None,
    counts: Annotated[
        str | None, option("--counts", "COL", "The number of identical subjects in each row.")
    ] = None,
    cluster: Annotated[
        str | None, option("--cluster", "COL", "Equal labels for rows that are not independent.")
    ] = None,
    where: Where = None,
    drop_missing: DropMissing = False,
    impute_missing: Annotated[
        bool, option("--impute-missing", None, "Keep rows that lack a covariate of --common or --membership.")
    ] = False,
    groups: Annotated[
        int | None, option("--groups", "K", "Fix the number of groups. Default: the data decide.")
    ] = None,
    max_groups: Annotated[
        int | None, option("--max-groups", "K", "The most groups to try. Default: 8.")
    ] = None,
    selection: Annotated[
        Literal["likelihood", "mbic"] | None,
        option("--selection", None, "How groups are chosen. Default: likelihood."),
    ] = None,
    published: Annotated[
        bool, option("--published", None, "The paper's estimator: modified BIC, raw scales, no intercept.")
    ] = False,
    lambdas: Annotated[
        list[str] | None,
        option("--lambdas", "L,L,...", "The grid of the fusion penalty. Default: automatic."),
    ] = None,
    errors: Annotated[
        str | None,
        option(
            "--errors",
            "NAME",
            "The error distribution: auto (default), flexible, extreme_value, normal, logistic, gumbel, "
            "skewed, contaminated, or t1 to t30.",
        ),
    ] = None,
    cure: Annotated[
        Literal["auto", "yes", "no"] | None,
        option("--cure", None, "Whether a share never has the event. Default: auto."),
    ] = None,
    spread: Annotated[
        Literal["auto", "common", "by_group"] | None,
        option("--spread", None, "Whether each group has its own error scale. Default: auto."),
    ] = None,
    over_time: Annotated[
        Literal["auto", "yes", "no"] | None,
        option("--over-time", None, "Whether an effect of --varying changes with time. Default: auto."),
    ] = None,
    start: Annotated[
        Literal["ridge", "search"] | None,
        option("--start", None, "The starting values under the modified BIC."),
    ] = None,
    seed: Annotated[int | None, option("--seed", "N", "The seed of the random starts. Default: 0.")] = None,
    device: Annotated[str | None, option("--device", "NAME", "Such as cuda. Default: cpu.")] = None,
    out: Annotated[
        Path | None, option("--out", "DIR", "Write report.html, memberships.csv and model.safetensors.")
    ] = None,
    id_column: Id = None,
    describe: Annotated[
        list[str] | None,
        option("--describe", "COL", "Another column to compare by group in the report. Repeatable."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: DecimalMark = None,
) -> None:
    """Fit a table, and print the overall effect and whether it differs between groups.

    A formula is a sum of columns, such as "age + log(dose) + C(site)". Text columns are categories.
    Put a name with spaces in `backticks`, or write an underscore for each space.

    \b
    Example:
      risa fit trial.csv --time months --event died --varying treated \\
          --common "age + site" --out results
    """
    from risa_torch.cli import output, rows
    from risa_torch.cli.analyses import Analyses
    from risa_torch.report.group_profiles import select, statistics
    from risa_torch.report.record import fit_record
    from risa_torch.report.words.caveats import all_warnings
    from risa_torch.tables import RISAFitter

    if event is None and lower is None and cutoff is None:
        raise InputError("Missing option '--event'. Name the column that says whether the event happened.")
    if lower is not None and (competing_value or cutoff):
        raise InputError("--lower cannot be used with --competing-value or --cutoff. Leave one of them out.")
    analyses = Analyses(horizon, by or [], propensity, validate)
    analyses.check(membership)
    if out is not None:
        output.check_targets([out / name for name in output.FIT_FILES], [file], overwrite=overwrite)
    elif describe:
        raise InputError("--describe adds columns to the report. Ask for the report with --out.")
    frame, ids = rows.read(file, id_column, where, sheet=sheet, encoding=encoding, decimal=decimal)
    list(statistics(select(frame, describe or []), set()))  # Refuse a bad column before the long part.
    analyses.check_columns(frame)

    given: dict[str, Any] = {"n_groups": groups, "max_groups": max_groups, "selection": selection}
    given |= {"errors": errors, "seed": seed, "device": device, "spread": spread, "start": start}
    given |= {"gate": gate, "network": network}
    for name, answer in {"cure": cure, "over_time": over_time}.items():
        given[name] = {"yes": True, "no": False}.get(answer or "", answer)
    given["lambdas"] = rows.parse_numbers("--lambdas", lambdas) if lambdas else None
    settings = {name: value for name, value in given.items() if value is not None}
    fitter = (RISAFitter.published if published else RISAFitter)(**settings, progress=sys.stderr.isatty())
    options: dict[str, Any] = {"common": common, "membership": membership, "event_value": event_value}
    options |= {"origin_col": origin, "date_format": date_format, "drop_missing": drop_missing}
    options |= {"entry_col": entry, "weights_col": weights, "cluster_col": cluster, "randomised": randomised}
    options |= {"counts_col": counts, "impute_missing": impute_missing, "id_col": id_column}
    if lower is None:
        fitter.fit(
            frame, time, event, varying=varying, competing_value=competing_value, cutoff=cutoff, **options
        )
    else:
        fitter.fit_interval_censoring(frame, lower, time, event, varying=varying, **options)
    analyses.run(fitter)

    # The fit's warnings are part of each output, so only those about the file go on to stderr.
    own = set(all_warnings(fitter._findings()))
    context.obj[:] = {
        str(note.message): note for note in context.obj if str(note.message) not in own
    }.values()
    notes = [str(note.message) for note in context.obj if issubclass(note.category, RISAWarning)]
    if out is not None:
        source = file.name if where is None else f"{file.name}, where {where}"
        memberships = rows.memberships(fitter, ids)
        output.write_fit(out, fitter, memberships, source, describe or [], notes, overwrite=overwrite)
    if as_json:
        print(output.as_json(fit_record(fitter._findings(), notes) | {"where": where}))
    else:
        if where is not None:
            print(f"Only the {len(frame):,} rows where {where} are used.\n")
        fitter.print_summary()
        if out is not None:
            print(f"\nWrote {', '.join(output.FIT_FILES)} to {out}")


app.command()(predict)


@app.command(
    add_help_option=False, context_settings={"allow_extra_args": True, "ignore_unknown_options": True}
)
def sweep(context: typer.Context) -> None:
    """Repeat a fit over seeds, samples or planned trials."""
    from risa_torch.sweep.command import run

    run(context.args)
