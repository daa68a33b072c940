"""One column of z as the exposure: groups assigned from other subjects, and its effect by subgroup."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.effects.shuffling import random_order
from risa_torch.effects.strata import with_strata
from risa_torch.errors import InputError
from risa_torch.fusion.admm import Tick
from risa_torch.inference.modifiers import scanned
from risa_torch.model.fit_mixture import fit_mixture
from risa_torch.model.fits import MixtureFit
from risa_torch.model.settings import Settings
from risa_torch.search.plan import Option
from risa_torch.search.stepwise import independent

_EVENTS_PER_COLUMN = 3  # in a part of the data; x is cut short to leave this many


def exposure(source: SurvivalData, name: str | None) -> int:
    """The position of a column of z by its name; by default of the first that is not constant."""
    varies = (source.z.amin(0) < source.z.amax(0)).tolist()
    names = [label for label, flag in zip(source.names["z"], varies, strict=True) if flag]
    if not names:
        raise InputError(
            "z is constant, so it has no effect to compare between subjects. Put a treatment in z."
        )
    if name not in (None, *names):
        raise InputError(f"effect_of is {name!r}: choose a column of z that is not constant, from {names}.")
    return source.names["z"].index(name or names[0])


def by_subgroup(source: SurvivalData, column: int, subgroups: Tensor) -> SurvivalData | None:
    """Data whose z is one column times each of the ``subgroups`` ``(n, S)``, which sum to 1 in each row.

    The subgroups and the other columns of z join x, less what the events cannot estimate. There are no
    such data if they cannot estimate z.
    """
    source = source.with_given_x()
    z, others = source.z[:, column, None] * subgroups, [j for j in range(source.z.shape[1]) if j != column]
    x, count = torch.cat([subgroups[:, 1:], source.z[:, others], source.x], 1), subgroups.shape[1]
    times = source.time[source.event]
    if len(times) < _EVENTS_PER_COLUMN * 2 * count or times.min() == times.max():
        return None
    kept = independent(with_constant(standardised(torch.cat([z, x], 1)[source.event])).T)
    if kept[: 2 * count] != list(range(2 * count)):
        return None
    x = x[:, [j - 1 - count for j in kept[1 + count : len(times) // _EVENTS_PER_COLUMN]]]
    names = {"z": [source.names["z"][column]] * count, "x": [""] * x.shape[1], "w": source.names["w"]}
    # The clusters that remain are numbered from 0 again.
    cluster = None if source.cluster is None else source.cluster.unique(return_inverse=True)[1]
    data = replace(source, z=z, x=x, names=names, cluster=cluster)
    return with_strata(replace(data, intercept=True, terms=None, has_eventless=False))[0]


def fit_subgroups(data: SurvivalData, settings: Settings) -> MixtureFit:
    """One group with no cure and no change with time, so that a time ratio is z's whole effect."""
    plain = replace(settings, n_groups=1, cure=Option.NEVER, over_time=Option.NEVER, dtype=torch.float64)
    return fit_mixture(data.without_w(), plain, lambda _: None, check_fit=False)


def assigned(source: SurvivalData, column: int, folds: int, settings: Settings, tick: Tick) -> Tensor:
    """Each subject's group ``(n,)``: 1 if z should lengthen its time more than most, 0 if less, or −1.

    A fold is assigned by the marker of the folds before it. Were later folds used too, each fold's
    outcomes would move the others' groups, and the pooled intervals would be too short.
    """
    order, unit = random_order(source, settings.generator())
    fold = unit[order.argsort()] % folds
    groups = torch.full_like(fold, -1)
    for k in range(1, folds):
        earlier, due = source.rows(fold < k), fold == k
        if (data := by_subgroup(earlier, column, torch.ones_like(earlier.z[:, :1]))) is not None:
            groups[due] = (scanned(data, settings).evidence.marker(source.w[due]) > 0).long()
        tick(1)
    return groups
