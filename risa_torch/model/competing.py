"""The second fit, of the time to a competing event."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.data.survival import SurvivalData, check_data, with_constant
from risa_torch.errors import InputError
from risa_torch.inference import diagnostics as notes
from risa_torch.mixture.families import AUTO
from risa_torch.model.fits import AnyFit, Competing
from risa_torch.model.settings import Settings
from risa_torch.search.plan import Option
from risa_torch.search.stepwise import independent

_SPREAD = 1e-3

Solve = Callable[[SurvivalData, Settings], AnyFit]


def fit_competing(
    data: SurvivalData, settings: Settings, solve: Solve
) -> tuple[Competing | None, dict[str, str]]:
    """The richest model that the competing events can support, and any warnings about it.

    It serves only to predict. So it makes its own choices, whatever was fixed for the event of interest.
    """
    assert data.competing is not None
    automatic = replace(
        settings,
        selection="likelihood",
        standardize=True,
        fit_intercept=True,
        lambdas=None,
        n_groups=None,
        max_groups=settings.max_groups or settings.n_groups or 8,
        families=tuple(AUTO),
        cure=Option.OPTIONAL,
        own_spread=Option.OPTIONAL,
        over_time=Option.OPTIONAL,
        rivals=True,
        sparse_gate=True,
    )
    count = int(data.competing.sum())
    for columns in _layouts(data):
        try:
            fit = solve(_swapped(data, columns), automatic if columns is None else _one_group(automatic))
        except InputError:
            continue
        said = notes.competing_warning(count, fit.diagnostics.warnings, has_covariates=columns != [])
        path = replace(fit.path, alpha=None, labels=None)  # type: ignore[arg-type]
        return Competing(replace(fit, subjects=None, path=path), columns), said
    return None, notes.competing_warning(count, None, has_covariates=False)


def _one_group(settings: Settings) -> Settings:
    return replace(settings, n_groups=1, max_groups=None, network=None)


def _layouts(data: SurvivalData) -> Iterator[list[int] | None]:
    """The first fit's; then z among the common columns, where an arm may lack events; then no columns."""
    yield None
    kept = independent(with_constant(standardised(torch.cat([data.z, data.x], 1))).T)
    if columns := [j - 1 for j in kept[1:]]:
        yield columns
    yield []


def _swapped(data: SurvivalData, columns: list[int] | None) -> SurvivalData:
    """The data with the competing event as the event. One of interest censors, at its interval's middle."""
    time: Tensor = data.time if data.lower is None else (data.lower + data.time) / 2
    if (ends := time[data.competing]).min() == ends.max():  # as when loans mature; a fit needs a spread
        spread = torch.linspace(1 - _SPREAD, 1, len(ends), dtype=time.dtype, device=time.device)
        time = time.masked_scatter(data.competing, ends * spread)  # type: ignore[arg-type]
    blocks = Competing.inputs(columns, data.z, data.x, data.w)
    names = data.names if columns is None else None
    own = check_data(
        *blocks[:2], data.competing, time, blocks[2], names=names, fit_intercept=True, allow_eventless=True
    )
    study = {
        name: getattr(data, name) for name in ("entry", "case_weights", "cluster", "at_zero", "given_row")
    }
    return replace(own, **study)
