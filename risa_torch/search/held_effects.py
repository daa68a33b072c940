"""The best mixture with given effects: only the groups' proportions and the errors' law are estimated."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risa_torch.data.covariance import standard_errors
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.families import AUTO, get_family
from risa_torch.mixture.laws import Family
from risa_torch.mixture.likelihood import rowwise
from risa_torch.mixture.newton import Race, maximise
from risa_torch.mixture.observed import Observed
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.search.conversions import in_family

_ROWS = 4000  # on which the law is chosen
_MOST_GROUPS = 12  # with more, the law is t(4) and is not chosen, since a pass costs K²
_TOL, _MAX_ITER = 1e-6, 100


class HeldMixture(NamedTuple):
    """Its tensors are on the data's device, in units of log time."""

    law: Family
    estimate: dict[str, Tensor]  # the parts of ``Coefficients`` that are no effects
    membership: Tensor  # (n, K)
    gamma_se: Tensor  # (K, 1)
    proportions: Tensor  # (K,)
    proportions_se: Tensor


def with_effects_held(z: Tensor, event: Tensor, time: Tensor, rho: Tensor, common: Tensor) -> HeldMixture:
    """``common`` ``(n,)`` is the common part of the fitted log times.

    The errors get a centre of their own, since the effects may have been fitted with no intercept, or to the
    early failures alone.
    """
    observed = Observed.of(event[None], time[None]).rescaled(lambda log_time: log_time - common)
    residuals = observed.low[0, :, None] - z @ rho.T
    nearest = residuals.gather(1, residuals.abs().argmin(1, keepdim=True))[event]
    centre, unit = nearest.median(), max(1.4826 * float((nearest - nearest.median()).abs().median()), 1e-3)
    one = torch.ones_like(observed.low)
    designs = {"rho": z.T.contiguous(), "beta": one, "gate": one}
    data = MixtureData(designs, observed.rescaled(lambda log_time: (log_time - centre) / unit))
    spec = Spec(get_family("t4"), Varying((True,) * rho.shape[1]), len(rho), held=("rho",))
    start = Params.zeros(data, [spec]).set(rho=(rho / unit).cpu())
    if len(rho) <= _MOST_GROUPS:
        some = data.rows(torch.arange(0, data.n, math.ceil(data.n / _ROWS), device=z.device))
        start = _with_best_law(some, start)
    params, point, *_ = maximise(data, start, tol=_TOL, max_iter=_MAX_ITER)

    logits, free = params.layout.places["gate"].entries, torch.from_numpy(params.free[0])
    covariance = torch.linalg.pinv(torch.from_numpy(point.information[0]), hermitian=True) * free
    of_logits, shares = covariance[logits, logits], params.shares[0]
    slopes = shares.diag() - shares.outer(shares)
    figures = standard_errors(of_logits)[:, None], shares, standard_errors(slopes @ of_logits @ slopes)
    estimate = {"gamma": params.gate[0], "sigma": unit * params.log_sigma[0].exp(), "shape": params.shape[0]}
    estimate = {name: value.to(rho) for name, value in estimate.items()}
    estimate["error_centre"] = centre + unit * params.beta[0, 0].to(rho)
    membership = rowwise(data, params).membership[0].T.clone()
    return HeldMixture(params.spec.family, estimate, membership, *(part.to(rho) for part in figures))


def _with_best_law(data: MixtureData, start: Params) -> Params:
    """By the BIC, with each family's cost."""
    first, families = maximise(data, start, tol=0.01, max_iter=_MAX_ITER).params, list(map(get_family, AUTO))
    starts = Params.join([in_family(data, first, family) for family in families]).set(rho=start.rho)
    handicap = np.array([family.cost + family.n_shape * math.log(data.n) for family in families]) / 2
    race = Race(np.zeros(len(families), dtype=int), handicap)
    tried = maximise(data, starts, tol=0.01, max_iter=_MAX_ITER, race=race)
    return tried.params.single(int(np.argmax(tried.point.objective - handicap)))
