"""From checked data to the standardised, shuffled form in which the mixture is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.inputs.data import SurvivalData, with_constant
from risa_torch.inputs.standardize import Scaling, canonical_order, standardize, whiten
from risa_torch.mixture.families import affordable
from risa_torch.mixture.problem import MixtureData
from risa_torch.mixture.rounding import log_bounds, time_resolution, too_coarse
from risa_torch.search.criterion import Criterion
from risa_torch.search.spread import centre_and_scale, spread_features


@dataclass(frozen=True)
class Prepared:
    """Standardised data and the way back. Per-subject fields are in the shuffled order."""

    source: SurvivalData
    data: MixtureData
    order: Tensor  # (n,): the source row of each row of data
    scaling: Scaling
    offset: Tensor  # (n,): log T = offset + scaling.scale · y
    gate_inverse: Tensor  # (m, m): maps standardised γ to the user's units
    resolution: float  # the unit to which times are rounded, or 0
    coarse: bool  # whether the event times take too few values to show groups

    @property
    def most_groups(self) -> int:
        """The largest K that these data can support."""
        return 1 if self.coarse else Criterion.of(self.data).most_groups()

    def families(self, names: Sequence[str]) -> list[str]:
        """Those of the error families that these data can afford."""
        return affordable(names, int(self.source.event.sum()), len(self.data.z) + len(self.data.x))

    def features(self, columns: Tensor) -> Tensor:
        """Source columns ``(n, d)`` as candidates for the spread, ``(d, n)``."""
        return spread_features(columns, *centre_and_scale(columns))[self.order].T.to(self.data.z.dtype)

    def with_outcomes(self, data: MixtureData, event: Tensor, time: Tensor) -> MixtureData:
        """``data`` with the outcomes ``(b, n)`` in place of its own."""

        def standardised(log_time: Tensor) -> Tensor:
            return ((log_time - self.offset) / self.scaling.scale)[:, None].to(data.z.dtype)

        if not self.resolution:
            return replace(data, event=event[:, None], y=standardised(time.log()))
        low, high = log_bounds(event, time, self.resolution)
        return replace(data, event=event[:, None], y=standardised(low), high=standardised(high))


def prepare(source: SurvivalData, generator: torch.Generator, dtype: torch.dtype) -> Prepared:
    """Standardise, then put the rows in a random order that does not depend on the order given."""
    q, log_time = source.z.shape[1], source.time.log()
    u, y, scaling = standardize(torch.cat([source.z, source.common], dim=1), log_time)
    w, gate_inverse = whiten(with_constant(source.w))
    order = canonical_order(torch.cat([u, w, y[:, None], source.event[:, None]], dim=1))
    order = order[torch.randperm(len(y), generator=generator, device="cpu").to(order.device)]
    u, w = (columns[order].T.contiguous().to(dtype) for columns in (u, w))
    event, time = source.event[order][None], source.time[order][None]
    data = MixtureData(
        u[:q], u[q:], torch.ones_like(w[:1]), w, y[order][None, None].to(dtype), event[:, None]
    )
    offset = (log_time - scaling.scale * y)[order]
    unit = time_resolution(source.event, source.time)
    coarse = bool(unit) and too_coarse(source.event, source.time)
    prepared = Prepared(source, data, order, scaling, offset, gate_inverse, unit, coarse)
    return replace(prepared, data=prepared.with_outcomes(data, event, time))
