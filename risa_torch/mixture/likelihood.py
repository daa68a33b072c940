"""The mixture's log-likelihood, score and observed information in closed form."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.mixture.families import Family
from risa_torch.mixture.problem import MixtureData, Params
from risa_torch.mixture.terms import Terms, exact_terms, interval_terms

_BLOCK = 2**16  # problems × groups × rows handled at once, so that temporaries stay in cache


@dataclass(frozen=True)
class Posterior:
    """The E-step, with shapes ``(b, K, n)`` unless stated. A constant quantity has 1 for n."""

    log_likelihood: Tensor  # (b, n)
    membership: Tensor  # τ
    log_prior: Tensor  # log π
    precision: Tensor  # (b, 1, n): 1/σ
    terms: Terms


@dataclass(frozen=True)
class Derivatives:
    """Sums over the subjects, without the prior."""

    log_likelihood: Tensor  # (b,)
    gradient: Tensor  # (b, P)
    information: Tensor  # (b, P, P): minus the Hessian
    events: Tensor  # (b, K): the expected number of informative events in each group
    members: Tensor  # (b, K): the expected number of informative subjects


def row_blocks(data: MixtureData, params: Params) -> Iterator[MixtureData]:
    """Cut the subjects into blocks, which bounds memory at any n."""
    step = max(512, (_BLOCK if data.z.is_cpu else 64 * _BLOCK) // params.active.numel())
    if data.n <= step:
        yield data
    else:
        yield from (data.rows(slice(first, first + step)) for first in range(0, data.n, step))


def _linear(coef: Tensor, rows: Tensor) -> Tensor:
    """coef · rows, where the first row is constant; without others, the last axis stays 1."""
    return coef if len(rows) == 1 else coef @ rows


def log_prior(data: MixtureData, params: Params) -> Tensor:
    """log π, with an inactive group's far below any other's."""
    return _linear(params.gate, data.w).masked_fill(~params.active[:, :, None], -1e30).log_softmax(1)


def residuals(data: MixtureData, params: Params) -> tuple[Tensor, Tensor]:
    """r = (y − location)/σ, ``(b, K, n)``, and log σ."""
    log_sigma = _linear(params.spread[:, None], data.v)
    r = (data.y - (params.beta @ data.x)[:, None]) - params.rho @ data.z
    return r * (-log_sigma).exp(), log_sigma


def posterior(data: MixtureData, params: Params, families: Sequence[Family]) -> Posterior:
    """Evaluate each problem under its own family. Equal families should stand together."""
    r, log_sigma = residuals(data, params)
    precision = (-log_sigma).exp()
    high = None if data.high is None else torch.addcmul(r, data.high - data.y, precision)
    parts, first = [], 0
    for family, run in itertools.groupby(families):
        some = slice(first, first := first + len(list(run)))
        event = data.event if len(data.event) == 1 else data.event[some]
        if high is None:
            parts.append(exact_terms(family, r[some], event))
        else:
            parts.append(interval_terms(family, r[some], high[some], event))
    terms = parts[0] if len(parts) == 1 else Terms(*map(torch.cat, zip(*parts, strict=True)))

    prior = log_prior(data, params)
    joint = terms.log + prior
    peak = joint.amax(1, keepdim=True)
    # Products of smaller shares would be subnormal numbers, on which a CPU is very slow.
    shares = (joint - peak).clamp(min=-100 if r.dtype == torch.float64 else -30).exp() * params.active[
        :, :, None
    ]
    total = shares.sum(1, keepdim=True)
    log_likelihood = peak + total.log() - (log_sigma * data.event if high is None else 0)
    return Posterior(log_likelihood[:, 0], shares / total, prior, precision, terms)


def subject_scores(data: MixtureData, post: Posterior) -> Tensor:
    """∂ log L_i/∂θ, ``(b, P, n)``."""
    tau = post.membership
    by_location = tau * post.terms.by_m * post.precision
    by_spread = (tau * post.terms.by_s).sum(1, keepdim=True)
    if data.high is None:
        by_spread = by_spread - data.event.to(tau.dtype)
    blocks = [
        (by_location[:, :, None] * data.z).flatten(1, 2),
        by_location.sum(1, keepdim=True) * data.x,
        by_spread * data.v,
        ((tau - post.log_prior.exp())[:, :, None] * data.w).flatten(1, 2),
    ]
    return torch.cat(blocks, dim=1)


def gram(weight: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Σ_i weight_i left_i right_iᵀ for ``weight`` ``(..., n)``: ``(..., len(left), len(right))``."""
    if len(left) * len(right) <= 4 * weight.shape[:-1].numel():
        products = (left[:, None] * right).flatten(0, 1)
        return (weight @ products.T).unflatten(-1, (len(left), len(right)))
    return (weight[..., None, :] * left) @ right.T


def block_diagonal(blocks: Tensor) -> Tensor:
    """``(b, K, r, c)`` to ``(b, Kr, Kc)``."""
    b, k, r, c = blocks.shape
    return torch.diag_embed(blocks.permute(0, 2, 3, 1), dim1=1, dim2=3).reshape(b, k * r, k * c)


def location_information(data: MixtureData, weight: Tensor) -> Tensor:
    """Σ_ik weight_ik U_ik U_ikᵀ, with U_ik the derivative of subject i's location in (ρ, β)."""
    cross = gram(weight, data.z, data.x).flatten(1, 2)
    upper = torch.cat([block_diagonal(gram(weight, data.z, data.z)), cross], dim=2)
    return torch.cat([upper, torch.cat([cross.mT, gram(weight.sum(1), data.x, data.x)], dim=2)], dim=1)


def gate_information(data: MixtureData, prior: Tensor) -> Tensor:
    """Σ_i (diag π_i − π_iπ_iᵀ) ⊗ w_iw_iᵀ, the information of the multinomial logit."""
    if len(data.w) == 1:
        return data.size * (torch.diag_embed(prior[:, :, 0]) - prior @ prior.mT)
    lifted = (prior[:, :, None] * data.w).flatten(1, 2)
    return (
        block_diagonal(gram(prior * data.row_weight, data.w, data.w)) - lifted * data.row_weight @ lifted.mT
    )


def _information(data: MixtureData, post: Posterior, scores: Tensor) -> Tensor:
    """Louis's identity: the complete-data information, less the posterior covariance of its score."""
    t, tau = post.terms, post.membership
    mass = tau if data.weight is None else tau * data.weight
    # Centring the scores at their posterior mean turns the covariance into a second moment.
    by_s = t.by_s - (tau * t.by_s).sum(1, keepdim=True)
    mm = mass * torch.addcmul(t.mm, t.by_m, t.by_m, value=-1) * post.precision.square()
    ms = mass * torch.addcmul(t.ms, t.by_m, by_s, value=-1) * post.precision
    ss = (mass * torch.addcmul(t.ss, by_s, by_s, value=-1)).sum(1)
    mg = -mass * t.by_m * post.precision

    location_spread = torch.cat([gram(ms, data.z, data.v).flatten(1, 2), gram(ms.sum(1), data.x, data.v)], 1)
    location_gate = torch.cat(
        [block_diagonal(gram(mg, data.z, data.w)), gram(mg, data.w, data.x).flatten(1, 2).mT], dim=1
    )
    spread_gate = -gram(mass * by_s, data.w, data.v).flatten(1, 2).mT
    gate = gate_information(data, post.log_prior.exp()) - block_diagonal(gram(mass, data.w, data.w))
    rows = [
        [location_information(data, mm), location_spread, location_gate],
        [location_spread.mT, gram(ss, data.v, data.v), spread_gate],
        [location_gate.mT, spread_gate.mT, gate],
    ]
    d = location_spread.shape[1]
    mean = torch.cat(
        [
            scores[:, :d],
            torch.zeros_like(scores[:, d : d + len(data.v)]),
            (tau[:, :, None] * data.w).flatten(1, 2),
        ],
        1,
    )
    outer = (mean if data.weight is None else mean * data.weight) @ mean.mT
    return torch.cat([torch.cat(row, dim=2) for row in rows], dim=1) + outer


def group_sizes(data: MixtureData, membership: Tensor) -> tuple[Tensor, Tensor]:
    """The expected numbers of informative events and subjects in each group, ``(b, K)`` each."""
    weight = data.row_weight * data.informative
    return (membership * (data.event * weight)).sum(2), membership @ weight


def derivatives(data: MixtureData, params: Params, families: Sequence[Family]) -> Derivatives:
    """One pass over the subjects."""
    totals: list[Tensor] = []
    for block in row_blocks(data, params):
        post = posterior(block, params, families)
        scores = subject_scores(block, post)
        sums = [post.log_likelihood @ block.row_weight, scores @ block.row_weight]
        sums += [_information(block, post, scores), *group_sizes(block, post.membership)]
        totals = [total + new for total, new in zip(totals, sums, strict=True)] if totals else sums
    return Derivatives(*totals)
