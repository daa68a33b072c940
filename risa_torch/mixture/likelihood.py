"""The mixture's likelihood with its derivatives: by the kernels where they can run, and else in torch."""

import contextlib

import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.mixture import compiled, derivatives
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.params import Params
from risa_torch.mixture.passes import Derivatives, Rowwise
from risa_torch.ops.compiling import NotCompiledError


class Likelihood:
    """The passes of a batch of models over their data, with delayed entry as rows of negative weight."""

    def __init__(self, data: MixtureData, params: Params) -> None:
        self.data, self.params = data.signed, params
        self.kernel = (
            compiled.LikelihoodPass(self.data, params) if compiled.has_kernel(data, params) else None
        )

    def derivatives(self, theta: Tensor, wanted: NDArray) -> Derivatives:
        """At ``theta`` ``(b, P)``, for the models whose indices are ``wanted``."""
        if self.kernel:
            with contextlib.suppress(NotCompiledError):
                return self.kernel.derivatives(theta, wanted)
        index = slice(None) if len(wanted) == len(theta) else wanted.tolist()
        return derivatives.derivatives(self.data.outcomes(index), self.params.at(theta)[index])

    def rowwise(self) -> Rowwise:
        if self.kernel:
            with contextlib.suppress(NotCompiledError):
                return self.kernel.rowwise()
        return derivatives.rowwise(self.data, self.params)


def rowwise(data: MixtureData, params: Params) -> Rowwise:
    """Each subject's terms, given its survival to entry."""
    rows = Likelihood(data, params).rowwise()
    if data.entry is None:
        return rows

    def given_entry(values: Tensor) -> Tensor:
        return values[..., : data.n].index_add(-1, data.entered_late, values[..., data.n :], alpha=-1)

    posterior = rows.cured[..., : data.n], rows.membership[..., : data.n]
    return Rowwise(given_entry(rows.log_likelihood), *posterior, *map(given_entry, rows[3:]))


def of_block(params: Params, name: str, by_channel: Tensor) -> Tensor:
    """One block's rows of one model's derivatives in the channels, ``(C, n)``."""
    return by_channel[params.layout.places[name].channels]


def by_parameter(data: MixtureData, params: Params, by_channel: Tensor) -> Tensor:
    """From one model's derivatives in the channels ``(C, n)`` to those in its free θ, ``(P, n)``."""
    layout = params.layout
    parts = [
        of_block(params, name, by_channel)[:, None] * data.columns(layout, name) for name in layout.places
    ]
    free = torch.from_numpy(params.free[0]).to(by_channel)
    return torch.cat([part.flatten(0, 1) for part in parts]).mul_(free[:, None])
