"""What one pass over the subjects yields, on the CPU's compiled kernels or in torch."""

from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.mixture.blocks import PSEUDO_COUNT
from risa_torch.mixture.params import Params

# The cured are counted who were followed until the survival of the uncured had fallen below these levels.
PLATEAU = (1.0, 0.1, 0.03)


class Derivatives(NamedTuple):
    """Sums over the subjects, without the prior, on the host. Entries that are not free may hold anything."""

    log_likelihood: Tensor  # (b,)
    gradient: Tensor  # (b, P)
    information: Tensor  # (b, P, P): minus the Hessian
    events: Tensor  # (b, K): the expected number of informative events in each group
    members: Tensor  # (b, K): the expected number of informative subjects
    plateau: (
        Tensor  # (b, 3): the expected number of cured subjects that were followed to each of those levels
    )


class Rowwise(NamedTuple):
    """Each subject's own terms, unweighted. C is the number of channels (see ``layout``)."""

    log_likelihood: Tensor  # (b, n)
    cured: Tensor  # (b, n): the posterior probability
    membership: Tensor  # (b, K, n): likewise
    score: Tensor  # (b, C, n): ∂ log L_i/∂channel
    location_curvature: Tensor  # (b, C, n): minus its derivative in the common location


class Screened(NamedTuple):
    """Starts after some EM steps."""

    params: Params
    objective: Tensor  # (b,): the log-likelihood with the prior on the proportions
    log_likelihood: Tensor  # (b,)
    events: Tensor  # (b, K)
    members: Tensor  # (b, K)

    @classmethod
    def of(cls, params: Params, *found: Tensor) -> "Screened":
        """From the new ρ, β, log σ and shares, and then the log-likelihood, events and members."""
        rho, beta, log_sigma, shares, log_likelihood, events, members = found
        log_shares = shares.masked_fill(~params.active, 1).log()
        params = params.set(rho=rho, beta=beta, log_sigma=log_sigma)
        params.gate[:, :, 0] = log_shares
        log_likelihood = log_likelihood.nan_to_num(-torch.inf)
        objective = (log_likelihood + PSEUDO_COUNT * log_shares.sum(1)).nan_to_num(-torch.inf)
        return cls(params, objective, log_likelihood, events, members)
