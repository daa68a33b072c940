"""The second fit, of the time to a competing event, and the cumulative incidence that the two give."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.data.survival import SurvivalData, check_data, with_constant
from risa_torch.data.tracing import in_parts
from risa_torch.effects.arms import Comparison
from risa_torch.errors import InputError
from risa_torch.inference import diagnostics as notes
from risa_torch.inference.misfit import HEAP_WIDTH
from risa_torch.mixture.families import AUTO
from risa_torch.mixture.incidence import incidence
from risa_torch.mixture.rounding import recording_unit, time_resolution
from risa_torch.model.effects_by_model import contrasted, freedom_of, some_rows
from risa_torch.model.estimates import Effect, Estimates
from risa_torch.model.fits import AnyFit, Competing, predictive
from risa_torch.model.predicted_effects import Scale, nudged, standard_error
from risa_torch.model.settings import SCALES, Settings
from risa_torch.search.plan import Option
from risa_torch.search.stepwise import independent

Solve = Callable[[SurvivalData, Settings], AnyFit]
Inputs = tuple[Tensor, Tensor, Tensor]  # z, x and w

_SUBJECTS = 4096  # whose integrals are held at once
_FOR_MEAN, _FOR_SLOPES = 2000, 100  # subjects are enough for a mean change, and for its standard error
_STEP = 1e-4  # of a finite difference, in standard errors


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
        scales=SCALES,
        cure=Option.OPTIONAL,
        own_spread=Option.OPTIONAL,
        over_time=Option.OPTIONAL,
        rivals=True,
        sparse_gate=True,
    )
    count = int(data.competing.sum())
    for columns in _layouts(data):
        try:
            fit = solve(
                own := _swapped(data, columns), automatic if columns is None else _one_group(automatic)
            )
        except InputError:
            continue
        if notes.NO_PREDICTIONS in fit.diagnostics.warnings:  # A smooth curve is easier to correct.
            fit = solve(own, _plain(automatic))
        said = notes.competing_warning(count, fit.diagnostics.warnings, has_covariates=columns != [])
        return Competing(replace(fit, subjects=None), columns), said
    return None, notes.competing_warning(count, None, has_covariates=False)


def _one_group(settings: Settings) -> Settings:
    return replace(settings, n_groups=1, max_groups=None, network=None)


def _plain(settings: Settings) -> Settings:
    one, never = _one_group(settings), Option.NEVER
    return replace(one, families=("logistic",), scales=("times",), cure=never, over_time=never)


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
    ends = time[data.competing]
    # Loans that mature after a few fixed terms have exact times, which the fit would take as rounded.
    if ends.min() == ends.max() or time_resolution(ends) > 2 * recording_unit(time):
        spread = torch.linspace(1 - HEAP_WIDTH, 1, len(ends), dtype=time.dtype, device=time.device)
        time = time.masked_scatter(data.competing, ends * spread)  # type: ignore[arg-type]
    blocks = Competing.inputs(columns, data.z, data.x, data.w)
    names = data.names if columns is None else None
    own = check_data(
        *blocks[:2], data.competing, time, blocks[2], names=names, fit_intercept=True, allow_eventless=True
    )
    kept = "entry", "case_weights", "cluster", "at_zero", "given_row", "subject"
    study = {name: getattr(data, name) for name in kept}
    return replace(own, **study, strata=data.strata if columns is None else None)


def incidence_under(
    fit: AnyFit, other: AnyFit, own: Inputs, others: Inputs, times: Tensor, after: Tensor
) -> Tensor:
    """``(n, len(times))``, from the fits of the event and of the competing one, each with its inputs."""
    found = []
    for *blocks, start in zip(*(in_parts(part, _SUBJECTS) for part in (*own, *others, after)), strict=True):
        found.append(incidence(predictive(fit, *blocks[:3]), predictive(other, *blocks[3:]), times, start).T)
    return torch.cat(found)


def mean_incidence_change(comparison: Comparison, fit: AnyFit, scale: Scale) -> Effect:
    """Over all the subjects. The two fits' errors are independent, because their likelihoods are apart."""
    fit = fit.without_subjects(torch.float64)
    # The second fit's network needs the features, which a fit does not keep.
    is_unknown = fit.inputs.network is not None or notes.NO_INCIDENCE in fit.diagnostics.warnings
    if (competing := fit.competing) is None or is_unknown:
        return Estimates.unknown(1).rows(scale)[0]

    def change(first: AnyFit, second: AnyFit, rows: Tensor) -> Tensor:
        high, low, x, w = contrasted(comparison, rows, fit)
        horizon, zero = x.new_tensor([scale.horizon]), torch.zeros_like(high[:, 0])
        other = x
        if (table := second.inputs.of_strata) is not None:  # The competing event has levels of its own.
            given = comparison.data.with_given_x().rows(rows)
            other = torch.cat([given.x, table[given.strata]], 1)
        treated, untreated = (
            incidence_under(
                first, second, (z, x, w), Competing.inputs(competing.columns, z, other, w), horizon, zero
            )
            for z in (high, low)
        )
        weight = comparison.data.row_weight[rows].to(x)
        return weight @ (treated - untreated) / weight.sum()

    rows, few = (some_rows(comparison.data, most) for most in (_FOR_MEAN, _FOR_SLOPES))
    fits = fit, competing.fit
    here, errors = change(*fits, few), []
    for k, one in enumerate(fits):
        slopes, pair = here.new_zeros(1, len(one.estimate.flat())), list(fits)
        for j, step, estimate in nudged(one, _STEP):
            pair[k] = replace(one, estimate=estimate)
            slopes[:, j] = (change(pair[0], pair[1], few) - here) / step
        errors.append(standard_error(one, slopes))
    covariance = torch.hypot(*errors).square().diag()
    return Estimates(change(*fits, rows), covariance, freedom_of(fit)).rows(scale)[0]
