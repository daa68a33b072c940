"""The mixture's likelihood with its derivatives, by whichever pass suits the data's device."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from risa_torch.mixture import compiled, reference
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.params import Params, like
from risa_torch.mixture.passes import Derivatives, Rowwise

Pass = Callable[[Tensor, Tensor | None], Derivatives]
"""From θ, and which problems are still wanted, to the derivatives there."""


def _is_compiled(params: Params) -> bool:
    return compiled.can_run(params.theta) and all(
        map(compiled.law_of, {form.family for form in params.forms})
    )


def bind(data: MixtureData, params: Params) -> Pass:
    """Prepare the passes of these models over these data."""
    if _is_compiled(params):
        return compiled.LikelihoodPass(data.signed, params).derivatives
    return partial(_in_torch, data.signed, params)


def _in_torch(data: MixtureData, params: Params, theta: Tensor, wanted: Tensor | None) -> Derivatives:
    return reference.derivatives(data, params.at(theta))


def rowwise(data: MixtureData, params: Params) -> Rowwise:
    """Each subject's terms, given its survival to entry."""
    signed = data.signed
    rows = (
        compiled.LikelihoodPass(signed, params).rowwise()
        if _is_compiled(params)
        else reference.rowwise(signed, params)
    )
    if data.entry is None:
        return rows

    def given_entry(values: Tensor) -> Tensor:
        return values[..., : data.n].index_add(-1, data.late, values[..., data.n :], alpha=-1)

    posterior = rows.cured[..., : data.n], rows.membership[..., : data.n]
    return Rowwise(given_entry(rows.log_likelihood), *posterior, *map(given_entry, rows[3:]))


def by_parameter(data: MixtureData, params: Params, by_channel: Tensor) -> Tensor:
    """From one problem's derivatives in the channels ``(C, n)`` to those in its free θ, ``(P, n)``."""
    channel, row = (like(index, by_channel) for index in (params.layout.channel, params.layout.row))
    return by_channel[channel].mul_(data.design[row]).mul_(like(params.free[0], by_channel)[:, None])
