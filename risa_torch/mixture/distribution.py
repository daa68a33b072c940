"""Subjects' times to the event as a torch distribution."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from risa_torch.data.survival import Array, as_tensor
from risa_torch.data.tracing import full_precision, is_free_to_read
from risa_torch.errors import InputError
from risa_torch.mixture.predictive import Predictive


class TimeDistribution(Distribution):
    """The time T of each of n subjects, as a ``torch.distributions.Distribution``.

    A cured subject's time is infinite. Arguments broadcast against ``(n,)``, so ``survival(times[:, None])``
    has a row for each time. Every result but a sample is differentiable.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.nonnegative

    def __init__(self, predictive: Predictive) -> None:
        self._predictive = predictive
        super().__init__(predictive.location.shape[:1], validate_args=False)

    @property
    def membership(self) -> Tensor:
        """The groups' probabilities before any outcome is seen, ``(n, K)``."""
        return self._predictive.log_prior.exp().expand_as(self._predictive.location)

    def log_prob(self, value: Array) -> Tensor:
        """The log density of T; at infinity, the log probability of cure."""
        time = self._checked("value", value)
        inner = (time > 0) & time.isfinite()
        log_time = torch.where(inner, time, 1.0).log()
        outer = torch.where(time == 0, -torch.inf, self._predictive.log_survival_to(time))
        return torch.where(inner, self._predictive.log_density(log_time) - log_time, outer)

    def survival(self, time: Array) -> Tensor:
        """P(T > time)."""
        return self._predictive.log_survival_to(self._checked("time", time)).exp()

    def cdf(self, value: Array) -> Tensor:
        """P(T ≤ value): the risk by that time."""
        return -self._predictive.log_survival_to(self._checked("value", value)).expm1()

    def hazard(self, time: Array) -> Tensor:
        """The density over the survival, at positive and finite times."""
        time = self._checked("time", time)
        return (self.log_prob(time) - self._predictive.log_survival_to(time)).exp()

    def icdf(self, value: Array) -> Tensor:
        """The time by which this share has had the event; infinite if it never does."""
        share = self._checked("value", value, most=1.0)
        inner = (share > 0) & (share < 1)
        time = self._predictive.log_quantile(torch.where(inner, share, 0.5).neg().log1p())
        finite = inner & time.isfinite()
        outer = torch.where(share == 0, 0.0, torch.where(share > 0, torch.inf, torch.nan)).to(time.dtype)
        return torch.where(finite | time.isnan(), torch.where(time.isinf(), 0.0, time).exp(), outer)

    def restricted_mean(self, horizon: Array) -> Tensor:
        """E[min(T, horizon)], for one finite horizon or one for each subject."""
        limit, zero = self._checked("horizon", horizon), torch.zeros_like(self._predictive.location[:, 0])
        if limit.shape not in ((), (1,), zero.shape) or (is_free_to_read(limit) and limit.isinf().any()):
            raise InputError("horizon must be one finite time, or one for each subject.")
        with full_precision(zero.device):
            return self._predictive.restricted_mean(torch.where(limit == 0, 1.0, limit), zero) * (limit > 0)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw times ``(*sample_shape, n)`` from torch's global generator."""
        found, shape = self._predictive, (*sample_shape, *self.batch_shape)
        with torch.no_grad():
            like = found.location
            of_group, of_error, of_cure = torch.rand(3, *shape, dtype=like.dtype, device=like.device)
            group = (of_group[..., None] > self.membership.cumsum(1)[:, :-1]).sum(-1, keepdim=True)
            error = found.law.inverse_survival(of_error.clamp(min=torch.finfo(like.dtype).eps))
            time = found.log_time_at(error[..., None]).gather(-1, group)[..., 0].exp()
            if found.cure_logit is None:
                return time
            return time.masked_fill(of_cure.log() < logsigmoid(found.cure_logit), torch.inf)

    def _checked(self, name: str, value: Array, most: float = torch.inf) -> Tensor:
        values = as_tensor(name, value).to(self._predictive.location)
        valid, n = (values >= 0) & (values <= most), self._predictive.location.shape[0]
        if values.ndim and values.shape[-1] not in (1, n) and n != 1:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but there are {n} subjects. Pass one value, one "
                f"for each subject, or {name}[:, None] for several that all subjects share."
            )
        if is_free_to_read(values) and not valid.all():
            wanted = "times of 0 or more" if most > 1 else "shares from 0 to 1"
            raise InputError(f"{name} is NaN or out of range: pass {wanted}.")
        return torch.where(valid, values, torch.nan)
