"""The explanation that lost, where the data cannot choose between it and the winner."""

from dataclasses import dataclass

from torch import Tensor

from risa_torch.mixture.coefficients import in_user_units
from risa_torch.search.contender import contender
from risa_torch.search.prepare import Prepared
from risa_torch.search.search import Found
from risa_torch.selection.over_time import OverTime, TimeRatios
from risa_torch.selection.restore import in_order, units_of


@dataclass(frozen=True)
class Alternative:
    """Groups beside a changing effect or a flexible law, or a changing effect beside groups."""

    gap: Tensor  # (): how far its criterion lies from the winner's, on equal terms
    proportions: Tensor  # (K,)
    ratios: TimeRatios
    facts: OverTime


def alternative(prepared: Prepared, found: Found) -> Alternative | None:
    """From a search without a gate."""
    if (other := contender(found.sample, found.ranking)) is None:
        return None
    [fit] = found.sample.fit([other.fit.start()], tol=found.sample.plan.tol)
    units = units_of(prepared, fit.params)
    params, facts, like = in_order(fit.params, units), OverTime.of(prepared, fit.spec), prepared.source.time
    estimate = in_user_units(params, units)[0]
    ratios = TimeRatios.of(estimate.with_flat(estimate.flat().to(like)), facts)
    return Alternative(like.new_tensor(other.gap), params.shares[0].to(like), ratios, facts)
