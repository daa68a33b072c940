"""From checked data to the standardised, shuffled form in which the mixture is fitted."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.rank import constant_weights
from risa_torch.data.standardize import Scaling, canonical_order, centre_and_scale, standardize, whiten
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.mixture.coefficients import Covariates
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.observed import Observed
from risa_torch.mixture.rounding import as_observed
from risa_torch.search.covariates import REACH
from risa_torch.search.recording import Recording, read_times
from risa_torch.search.reference import reference_values
from risa_torch.search.sampling import effective_weights
from risa_torch.search.views import Views


@dataclass(frozen=True)
class Prepared:
    """Standardised data and the way back. Per-subject fields are in the shuffled order."""

    source: SurvivalData
    data: MixtureData
    order: Tensor  # (n,): the source row of each row of data
    scaling: Scaling
    views: Views
    offset: Tensor  # (n,): log T = offset + scaling.scale · y
    gate_inverse: Tensor  # (m, m): maps standardised γ to the user's units
    covariates: Covariates  # of the source's rows
    to_user_units: dict[str, Tensor]  # for each further block, the matrix from its θ to its coefficients
    recording: Recording
    origin: Tensor  # (q,), on the host: z is measured from here, so this is where the groups coincide
    constant: Tensor  # (d,), on the host: the coefficients of z, any intercept and x that make a constant 1

    @property
    def exposure(self) -> Tensor:
        """z less its origin, in the source's order."""
        return self.source.z - self.origin.to(self.source.z) if self.origin.any() else self.source.z

    @property
    def cluster(self) -> Tensor | None:
        return None if self.source.cluster is None else self.source.cluster[self.order]

    def standardised(self, log_time: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Log times of some rows, on the last axis, on the mixture's scale."""
        return ((log_time - self.offset[rows]) / self.scaling.scale).to(self.data.z.dtype)

    def observed(
        self, event: Tensor, time: Tensor, lower: Tensor | None, rows: Tensor | slice = slice(None)
    ) -> Observed:
        """Outcomes ``(b, n)`` of some rows, as the mixture takes them."""
        entry = None if self.source.entry is None else self.source.entry[self.order[rows]]
        unit, closing = self.recording.unit, self.recording.closing
        if closing is not None:
            event, time = event & (time < closing), time.clamp(max=closing - unit / 2)
            lower = None if lower is None else lower.minimum(time)
        seen = as_observed(event, time, unit, lower, entry)
        return seen.rescaled(lambda log_time: self.standardised(log_time, rows))


def prepare(
    source: SurvivalData,
    generator: torch.Generator,
    dtype: torch.dtype,
    *,
    read_ties: bool = True,
    read_schedule: bool = False,
    origin: Tensor | None = None,
) -> Prepared:
    """Standardise, then put the rows in a random order that does not depend on the order given.

    With ``read_ties``, heavily tied times are taken to be rounded. With ``read_schedule``, the unit in which
    the study ends is then left out, and events at visits or in a heap become intervals. By default
    the ``origin`` of z is its reference value.
    """
    q, log_time, reference = source.z.shape[1], source.time.log(), reference_values(source.z)
    origin, constant = _origin(source, reference if origin is None else origin)
    u, y, scaling = standardize(
        torch.cat([source.z - origin.to(source.z), source.common_and_terms], 1), log_time
    )
    views = Views.of(u, scaling, q)
    w, gate_inverse = whiten(with_constant(source.w))
    order = canonical_order(torch.cat([u, w, y[:, None], source.event[:, None]], dim=1))
    order = order[torch.randperm(len(y), generator=generator, device="cpu").to(order.device)]

    centre, scale = centre_and_scale(source.x)
    reach = REACH * scale.nan_to_num(posinf=0)
    covariates = Covariates(
        source.z, source.x, source.w, centre, reach, z_reference=reference, terms=source.terms
    )
    columns, to_user_units = _further_designs(covariates)
    columns |= {"rho": u[:, :q], "beta": u[:, q:], "gate": w}
    designs = {name: values[order].T.contiguous().to(dtype) for name, values in columns.items()}

    source, recording = read_times(source, order, read_ties, read_schedule)
    event, time, lower = source.event[order], recording.upper, recording.lower
    offset = (log_time - scaling.scale * y)[order]
    data = MixtureData(designs, Observed.of(event, time), offset=offset.to(dtype), unit=scaling.scale)
    maps = scaling, views, offset, gate_inverse, covariates, to_user_units
    prepared = Prepared(source, data, order, *maps, recording, origin, constant)
    entry = None if source.entry is None else prepared.standardised(source.entry[order].log())
    if source.at_zero is not None:  # Such events are left-censored.
        lower = torch.where(event & source.at_zero[order], 0.0, time if lower is None else lower)
    observed = prepared.observed(event[None], time[None], None if lower is None else lower[None])
    data, weights = replace(data, observed=observed, entry=entry), source.case_weights
    if source.cluster is not None or (weights is not None and weights.min() < weights.max()):
        weights = torch.ones_like(time) if weights is None else weights[order]
        data = replace(data, weight=effective_weights(data, views.whole, weights, prepared.cluster))
    return replace(prepared, data=data)


def _further_designs(covariates: Covariates) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The standardised designs ``(n, d)`` of the spread, a change with time and the cure; and their maps."""
    of_z, designs, back = covariates.from_reference(), {}, {}
    # These are not centred, which would move an intercept that belongs to another block.
    for name, columns in {"spread": covariates.spread(), "z_spread": of_z, "late_effect": of_z}.items():
        scale = columns.square().mean(0).sqrt()
        scale = torch.where(scale > 0, scale, torch.inf)
        designs[name], back[name] = columns / scale, (1 / scale).diag()
    centre, scale = centre_and_scale(columns := covariates.cure()[:, 1:])
    designs["cure"], back["cure"] = (
        with_constant((columns - centre) / scale),
        pad(1 / scale, (1, 0), value=1.0).diag(),
    )
    back["cure"][0, 1:] = -centre / scale
    return designs, back


def _origin(source: SurvivalData, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The origin that z can have, and the coefficients that make a constant, if they are needed.

    Without a constant the model passes through 0. Columns of z that make up the constant stay as they are.
    """
    design, wanted = torch.cat([source.z, source.common], 1), wanted.cpu()
    constant = constant_weights(design) if wanted.any() else wanted.new_zeros(design.shape[1])
    return wanted * (constant[: len(wanted)] == 0) * constant.any(), constant
