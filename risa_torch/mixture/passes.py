"""What one pass over the subjects yields, on the CPU's compiled kernels or in torch."""

from typing import NamedTuple

from torch import Tensor

PLATEAU = 0.1  # a censored subject is on the plateau once this share of the uncured would still be at risk


class Derivatives(NamedTuple):
    """Sums over the subjects, without the prior. Entries that are not free may hold anything."""

    log_likelihood: Tensor  # (b,)
    gradient: Tensor  # (b, P)
    information: Tensor  # (b, P, P): minus the Hessian
    events: Tensor  # (b, K): the expected number of informative events in each group
    members: Tensor  # (b, K): the expected number of informative subjects
    plateau: Tensor  # (b,): the expected number of cured subjects that were followed onto the plateau


class Rowwise(NamedTuple):
    """Each subject's own terms, unweighted. C is the number of channels."""

    log_likelihood: Tensor  # (b, n)
    cured: Tensor  # (b, n): the posterior probability
    membership: Tensor  # (b, K, n): likewise
    score: Tensor  # (b, C, n): ∂ log L_i/∂channel
    location_curvature: Tensor  # (b, C, n): minus its derivative in the common location
