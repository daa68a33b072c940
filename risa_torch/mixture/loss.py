"""The mixture's likelihood as a training loss."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from risa_torch.errors import InputError
from risa_torch.inputs.checks import number_above, whole_number
from risa_torch.inputs.data import Array, as_tensor, check_aligned, check_columns, check_outcome
from risa_torch.inputs.study import check_weights, check_window, per_subject
from risa_torch.mixture.definition import Term, linear_predictors
from risa_torch.mixture.families import get_family
from risa_torch.mixture.predictive import Predictive
from risa_torch.ops.codes import LOCATION, MEMBERSHIP, SCALE


def _checked(**given: Array) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return ``z`` and ``common`` as columns, ``event`` as bool and ``time``, with no host sync."""
    given = {name: as_tensor(name, value) for name, value in given.items()}
    check_aligned({name: torch.atleast_1d(value) for name, value in given.items()})
    z, common, event, time = given.values()
    if z.is_cpu:
        return check_columns("z", z), check_columns("common", common), *check_outcome(event, time)
    one = torch.ones((), device="cpu")
    _checked(**{name: one.expand(value.shape) for name, value in given.items()})  # for the shapes' errors
    z, common, event, time = (value if value.ndim == 2 else value[:, None] for value in given.values())
    finite = torch.cat([z, common, time], 1).isfinite().all(1, keepdim=True)
    valid = finite & (time > 0) & ((event == 0) | (event == 1))
    return z, torch.where(valid, common, math.nan), event[:, 0] != 0, time[:, 0]


class RISAMixtureLoss(nn.Module):
    """The mean negative log-likelihood of log T = zᵀρ_k + common + σε, with group k hidden.

    ``common`` is any differentiable common effect, such as a network's output. The parameters
    ``rho`` ``(K, q)``, ``logits`` ``(K,)`` and ``log_sigma`` belong to the loss, so hand them to the
    optimiser too. Give ``rho`` distinct start values: equal groups get equal gradients.

    On the CPU a bad value raises ``InputError``. On another device, where looking at a value would
    make the host wait, it gives NaN instead.
    """

    def __init__(self, rho: Array, *, sigma: float = 1.0, errors: str = "t4") -> None:
        super().__init__()
        start = check_columns("rho", as_tensor("rho", rho)).detach().to(torch.get_default_dtype())
        whole_number("The number of rows of rho", len(start), 1)
        self.errors = errors
        self._family = get_family(errors)
        if self._family.n_shape:  # only then, so that other families' state_dicts keep their keys
            self.shape = nn.Parameter(start.new_tensor(self._family.start_shape))
        self.rho = nn.Parameter(start.clone())
        self.logits = nn.Parameter(start.new_zeros(len(start)))
        self.log_sigma = nn.Parameter(start.new_tensor(math.log(number_above("sigma", sigma, 0))))

    def forward(
        self,
        z: Tensor,
        common: Tensor,
        event: Tensor,
        time: Tensor,
        *,
        entry: Tensor | None = None,
        lower: Tensor | None = None,
        case_weights: Tensor | None = None,
    ) -> Tensor:
        """``z`` is ``(n, q)`` or ``(n,)``; the others are ``(n,)`` or ``(n, 1)``. No event is needed.

        The keywords are those of ``RISAModel.fit``. With ``case_weights`` the mean is weighted.
        """
        losses = -self._log_joint(z, common, event, time, entry, lower).logsumexp(1)
        if case_weights is None:
            return losses.mean()
        weights = (check_weights if losses.is_cpu else partial(per_subject, "case_weights"))(
            case_weights, losses
        )
        return (torch.where(weights > 0, weights, math.nan) * losses).sum() / weights.sum()

    def membership(
        self,
        z: Tensor,
        common: Tensor,
        event: Tensor,
        time: Tensor,
        *,
        entry: Tensor | None = None,
        lower: Tensor | None = None,
    ) -> Tensor:
        """Each subject's group probabilities given the outcome, ``(n, K)``."""
        return self._log_joint(z, common, event, time, entry, lower).softmax(1)

    def _log_joint(
        self,
        z: Tensor,
        common: Tensor,
        event: Tensor,
        time: Tensor,
        entry: Tensor | None,
        lower: Tensor | None,
    ) -> Tensor:
        z, common, event, time = _checked(z=z, common=common, event=event, time=time)
        if z.shape[1] != self.rho.shape[1] or common.shape[1] != 1:
            raise InputError(
                f"z has {z.shape[1]} columns and common has {common.shape[1]}: "
                f"pass {self.rho.shape[1]} and 1."
            )
        terms = [
            Term(LOCATION, self.rho, z.to(self.rho.dtype)),
            Term(LOCATION, common),
            Term(SCALE, self.log_sigma.expand(len(z), 1)),
            Term(MEMBERSHIP, self.logits),
        ]
        law = self._family.at(self.shape if self._family.n_shape else self.logits[:0])
        predictive = Predictive.of(linear_predictors(terms), law)
        time = time if time.is_floating_point() else time.to(predictive.location.dtype)
        if time.is_cpu:
            entry, lower = check_window(event, time, entry, lower)
            return predictive.log_joint(event, time, lower, entry)
        faults: list[Tensor] = []
        entry, lower = check_window(event, time, entry, lower, lambda bad, *_: faults.append(bad))
        found = predictive.log_joint(event, time, lower, entry)
        return found.masked_fill(torch.stack(faults).any(0)[:, None], math.nan) if faults else found
