"""From subjects with several rows to the search of their models, on a sample that grows."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.histories import last_change, recurs
from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.data.nested import on_host
from risa_torch.data.rank import constant_weights
from risa_torch.data.standardize import Scaling, whiten
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.errors import InputError
from risa_torch.fusion.admm import Tick
from risa_torch.mixture.histories import Reading
from risa_torch.mixture.peaks import tied_peaks
from risa_torch.mixture.rounding import time_resolution, too_coarse
from risa_torch.mixture.transformation import Transformed
from risa_torch.search.changes import Changes
from risa_torch.search.history_sample import HistoryFit, HistorySample
from risa_torch.search.history_search import HistorySearch, start_under
from risa_torch.search.knots import transformations
from risa_torch.search.plan import Option
from risa_torch.search.planning import MIXTURE_ITERATIONS, SearchSettings
from risa_torch.search.reference import reference_values
from risa_torch.search.search import GROWTH
from risa_torch.search.views import Views

_SUBJECTS, _ROWS = (3000, 10_000), 100_000  # the first sample has about so many rows, within these limits


def prepared(data: SurvivalData, settings: SearchSettings) -> tuple[HistorySample, Tensor]:
    """All the subjects, and the coefficients ``(d,)`` of z, any intercept and x that make a constant 1."""
    q, reference = data.z.shape[1], reference_values(data.z)
    columns = torch.cat([data.z, data.common_and_terms], 1)
    own = (torch.arange(columns.shape[1], device="cpu") == q) if data.intercept else constant_weights(columns)
    constant = own.to(columns)
    if not constant.any():
        raise InputError("A fit to several rows for a subject needs an intercept. Pass fit_intercept=True.")
    origin = reference * (constant[:q] == 0)
    columns[:, :q] -= origin
    design, inverse = whiten(columns)
    scale = (data.z - reference).square().mean(0).sqrt()
    unit, to_gate = time_resolution(data.time[data.event]), whiten(with_constant(data.w))[1]
    heaps = tuple(tied_peaks(data.time[data.event].cpu().numpy(), unit))
    reading = Reading(
        origin, inverse, to_gate, reference, scale.where(scale > 0, 1), unit, recurs(data), heaps
    )
    views = Views.of(design, Scaling(inverse, torch.zeros_like(constant), 1.0), q)
    if data.case_weights is not None:
        data = replace(data, case_weights=data.case_weights / data.case_weights.mean())
    return HistorySample(data, reading, views, min(settings.max_iter, MIXTURE_ITERATIONS)), constant


def first_sample(whole: HistorySample, settings: SearchSettings) -> HistorySample:
    count = min(max(_ROWS * len(whole.weight) // len(whole.data.time), _SUBJECTS[0]), _SUBJECTS[1])
    return whole.at_most(count, settings.generator())


def search_histories(
    whole: HistorySample, sample: HistorySample, settings: SearchSettings, tick: Tick
) -> tuple[HistorySearch, HistoryFit]:
    """Choose the model on a ``sample``, which grows while the answer is open. Fit the winner to all."""
    views = whole.views
    if settings.n_groups:
        whole.counts(views.whole).check_groups(settings.n_groups)
    while True:
        seen = _without_heaps(sample, settings)
        rows = on_host(seen.data.without_x_and_w())
        all_rows = rows if seen is sample else on_host(sample.data.without_x_and_w())
        most = 1 if too_coarse(all_rows.time[all_rows.event]) else seen.counts(views.whole).most_groups()
        limit = settings.n_groups or min(settings.max_groups or most, most)
        search = HistorySearch(
            seen, settings, _splines(rows), _changes(whole, rows, settings.over_time), limit, tick
        )
        search.run()
        if sample is whole or search.is_settled:
            break
        sample = whole.at_most(GROWTH * len(sample.weight), settings.generator())
    # Whatever w is worth, its slopes are reported. Groups get the finest spline, as with one row each, and
    # so do heaps.
    winner = search.winner
    family = search.families[-1] if winner.spec.k > 1 else winner.spec.family
    if seen is not sample:
        family = _splines(all_rows)[-1]
    spec = winner.spec.but(held=(), family=family)
    return search, whole.fit(spec, start_under(winner, spec), tol=settings.tol**2 / 10)


def _without_heaps(sample: HistorySample, settings: SearchSettings) -> HistorySample:
    """With the events in a heap censored, unless groups or a change are asked for.

    No spline can draw a heap, so groups or a change in one arm could gain by drawing that arm's heap better.
    Under proportional hazards, the other events have nearly the same ratios.
    """
    if not sample.reading.heaps or (settings.n_groups or 1) > 1 or settings.over_time.required:
        return sample
    event = sample.data.event & ~sample.reading.is_heaped(sample.data.time)
    return replace(sample, data=replace(sample.data, event=event)) if event.any() else sample


def _splines(rows: SurvivalData) -> list[Transformed]:
    """With one slope, a wrong baseline would pass for an effect of what changes with time."""
    curve = KaplanMeier(rows.event, rows.time, rows.case_weights, rows.entry)
    families = transformations(rows, curve, ["hazards"])
    return families[len(families) > 1 :]


def _changes(whole: HistorySample, rows: SurvivalData, over_time: Option) -> dict[bool, Changes]:
    """The change points since 0, and since z last changed: a late treatment may take a while to work."""
    columns, begun = whole.views.slopes if over_time.allows(True) else [], last_change(rows)
    found = {}
    for since_change in (False, True) if begun.any() else (False,):
        time = rows.time - begun * since_change
        events = replace(rows, time=time).rows(rows.event & (time > 0))
        events = events.rows(events.time.argsort()[:: 1 + len(events.time) // 20_000])
        changes, times = Changes.of(events, columns), events.time.log()
        if whole.reading.unit:  # A rounded time ends its unit, so a change point must be such a time.
            points = {float(times[times < point].max()): js for point, js in changes.points.items()}
            changes = replace(changes, points=points)
        if changes.points:
            found[since_change] = changes
    if over_time.required and not found:
        raise InputError("over_time=True needs more events at each value of z. Pass over_time=False.")
    return found
