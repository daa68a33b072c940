"""The likelihood of subjects with several rows, under proportional hazards.

A piece of time (a, b], with the columns u, adds λ = exp(uᵀc_k) (H(b) − H(a)) to the cumulative hazard Λ of a
subject in group k. log H is the spline of ``transformation``, with the slopes exp(φ). A subject's pieces add
up within each group, and the groups are mixed after that. An event lies in a piece of its own, which is one
unit of a rounded time, or else an instant. In one group the likelihood is

    exp(−Λ) (1 − exp(−λ))                        for one event at most,
    (1 + νΛ)^(−N − 1/ν) Π_m (1 + mν) λ_m         for N recurrent events, m = 0, …, N − 1.

The second has a gamma frailty with the variance ν, so that some subjects simply have more events.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.histories import is_first, last_change
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.mixture.transformation import Transformed

_INSTANT = 1e-6  # as a share of an exact time
_OF_HEAP = 0.25  # and of one in a heap, whose whole interval could span rows and change points


class Values(NamedTuple):
    """The parameters. θ is all of them, flattened in this order."""

    effects: Tensor  # (K, d + q): c, and then what the columns of z add to it after the change point
    logits: Tensor  # (K, m)
    log_slopes: Tensor  # (J,): φ
    log_frailty: Tensor  # (1,): log ν

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])

    def with_flat(self, theta: Tensor) -> "Values":
        parts = theta.split([part.numel() for part in self])
        return Values(*(new.view(old.shape) for new, old in zip(parts, self, strict=True)))


@dataclass(frozen=True)
class Reading:
    """How rows become pieces."""

    origin: Tensor  # (q,): z is measured from here
    to_design: Tensor  # (d, d): standardises z, any intercept, x and any further terms
    to_gate: Tensor  # (m, m): likewise a constant and w
    z_reference: Tensor  # (q,): a late effect is measured from here
    z_scale: Tensor  # (q,): in these units
    unit: float  # to which times are rounded up, or 0
    recurs: bool
    heaps: tuple[float, ...] = ()  # the times at which events are heaped

    def is_heaped(self, time: Tensor) -> Tensor:
        return torch.isin(time, time.new_tensor(self.heaps))

    def event_widths(self, time: Tensor) -> Tensor:
        usual = torch.full_like(time, self.unit) if self.unit else _INSTANT * time
        return torch.where(self.is_heaped(time), _OF_HEAP * time, usual)


@dataclass(frozen=True)
class Pieces:
    """Those of N subjects, with the events' pieces last.

    With one event at most, a subject who enters late is known to have lasted until then. So its first row
    counts from 0, and its likelihood is divided by that of a copy that is censored at its entry.
    """

    design: Tensor  # (d + q, n)
    subject: Tensor  # (n,): the copies are numbered from N
    span: Tensor  # (n,): the place of its a and b among the distinct ones
    ends: Tensor  # (2, S)
    earlier: Tensor  # (E,): m, for each event
    gate: Tensor  # (m, N + L)
    weight: Tensor  # (N + L,), negative for the copies
    copied: Tensor  # (L,): whose they are
    recurs: bool

    @classmethod
    def of(
        cls, data: SurvivalData, reading: Reading, change_points: Sequence[float], since_change: bool = False
    ) -> "Pieces":
        """The late effect comes in equal steps at the ``change_points``, from 0 or ``since_change`` of z."""
        assert data.subject is not None
        first, stop, failing = is_first(data.subject), data.time, data.event.nonzero()[:, 0]
        subject, start = first.cumsum(0) - 1, torch.zeros_like(stop) if data.entry is None else data.entry
        time, late = stop[failing], (first & (start > 0) & (not reading.recurs)).nonzero()[:, 0]
        since = (time - reading.event_widths(time)).maximum(start[failing])
        if data.at_zero is not None:
            since = since * ~data.at_zero[failing]
        low = pad(start.index_fill(0, late, 0), (0, len(late)))
        high = torch.cat([stop if reading.recurs else stop.index_copy(0, failing, since), start[late]])
        row = torch.cat([torch.arange(len(stop), device=stop.device), late])
        owner = torch.cat([subject, subject[-1] + 1 + torch.arange(len(late), device=stop.device)])

        begun = last_change(data) if since_change else torch.zeros_like(stop)
        points = torch.stack([begun + point for point in change_points or [torch.inf]])
        edges = itertools.pairwise([low, *points[:, row].clamp(low, high), high])
        kinds = [
            (row[kept], owner[kept], a[kept], b[kept]) for a, b in edges for kept in [(a < b).nonzero()[:, 0]]
        ]
        row, owner, low, high = map(
            torch.cat, zip(*kinds, (failing, subject[failing], since, time), strict=True)
        )
        times, place = torch.stack([low, high]).unique(return_inverse=True)
        keys, span = (place[0] * len(times) + place[1]).unique(return_inverse=True)
        ends = times[torch.stack([keys // len(times), keys % len(times)])]

        design = torch.cat([data.z - reading.origin, data.common_and_terms], 1) @ reading.to_design
        passed = (high > points[:, row]).to(stop).mean(0)
        after = ((data.z - reading.z_reference) / reading.z_scale)[row] * passed[:, None]
        whose, failed = torch.cat([first.nonzero()[:, 0], late]), subject[failing]
        earlier = torch.arange(len(failed), device=stop.device) - torch.searchsorted(failed, failed)
        weight = torch.cat([data.row_weight[first], -data.row_weight[late]])
        gate = (with_constant(data.w[whose]) @ reading.to_gate).T
        design = torch.cat([design[row].T, after.T])
        return cls(design, owner, span, ends, earlier.to(stop), gate, weight, subject[late], reading.recurs)

    def by_subject(self, values: Tensor) -> Tensor:
        """From ``(r, n)``, or the first of those n, to each subject's sum."""
        index = self.subject[: values.shape[1]].expand_as(values)
        return values.new_zeros(len(values), len(self.weight)).scatter_add(1, index, values)


class Terms(NamedTuple):
    """The weighted sums, and then what belongs to each of N subjects."""

    log_likelihood: Tensor
    gradient: Tensor  # (P,)
    information: Tensor  # (P, P)
    scores: Tensor  # (P, N), unweighted
    membership: Tensor  # (K, N)
    cumulative: Tensor  # (K, N): Λ


class _InGroups(NamedTuple):
    """The log-likelihood in each group, with its derivatives in each piece's log λ."""

    log: Tensor  # (K, N + L)
    first: Tensor  # (K, n)
    second: Tensor  # (K, n): the part that involves no other piece
    cumulative: Tensor  # (K, N + L)
    # (4, K, N + L): its derivatives in log ν; twice in it; in it and Λ; twice in Λ
    frailty: Tensor | None = None


def _one_event(pieces: Pieces, logs: Tensor) -> _InGroups:
    hazard, count = logs.exp(), logs.shape[1] - len(pieces.earlier)
    lasted, ended = hazard[:, :count], hazard[:, count:]
    first = ended / ended.expm1()
    log = pieces.by_subject(torch.cat([-lasted, (-(-ended).expm1()).log()], 1))
    first, second = (torch.cat([-lasted, own], 1) for own in (first, first * (1 - ended - first)))
    return _InGroups(log, first, second, pieces.by_subject(hazard))


def _recurrent(pieces: Pieces, logs: Tensor, variance: Tensor) -> _InGroups:
    events, count = len(pieces.earlier), logs.shape[1] - len(pieces.earlier)
    hazard, rise = logs[:, :count].exp(), pieces.earlier * variance
    each = torch.stack([torch.ones_like(rise), rise / (1 + rise), rise / (1 + rise).square()])
    sums = logs.new_zeros(3 + len(logs), len(pieces.weight)).index_add(
        1, pieces.subject[count:], torch.cat([each, logs[:, count:] + rise.log1p()])
    )
    total = pieces.by_subject(hazard)
    damped, spent = 1 / (1 + variance * total), (variance * total).log1p()
    frailty = (1 + sums[0] * variance) * damped  # its posterior mean
    mixed = variance * (total - sums[0]) * damped.square()
    by_frailty = [
        sums[1] + spent / variance - frailty * total,
        sums[2] - spent / variance + total * (damped + mixed),
        mixed,
        frailty * variance * damped,
    ]
    first = -frailty[:, pieces.subject[:count]] * hazard
    derivatives = pad(first, (0, events), value=1.0), pad(first, (0, events))
    return _InGroups(
        sums[3:] - (sums[0] + 1 / variance) * spent, *derivatives, total, torch.stack(by_frailty)
    )


class HistoryLikelihood:
    """Of some pieces, under one spline. Louis's identity gives the information, as in ``derivatives``."""

    def __init__(self, pieces: Pieces, family: Transformed) -> None:
        self.pieces, self._from_zero = pieces, pieces.ends[0] == 0
        argument = family.onset(pieces.ends.where(pieces.ends > 0, 1.0).log())[0]
        bottom, self._top = family.spline.terms(argument, argument.new_ones(1))[0].unbind(1)
        self._width = (self._top - bottom) * ~self._from_zero

    def __call__(self, values: Values) -> Terms:
        pieces, slopes, theta = self.pieces, values.log_slopes.exp(), values.flat()
        share = torch.where(self._from_zero, 1.0, -(-slopes @ self._width).expm1()).clamp(min=1e-100)
        odds, width = (1 - share) / share, self._width * slopes[:, None]  # H(a) to H(b) − H(a)
        by_slopes = self._top * slopes[:, None] + width * odds
        columns = torch.cat([pieces.design, by_slopes.index_select(1, pieces.span)])  # ∂ log λ
        logs = values.effects @ pieces.design + (slopes @ self._top + share.log())[pieces.span]
        logs = logs.clamp(-200, 200)
        found = (
            _recurrent(pieces, logs, values.log_frailty.exp()) if pieces.recurs else _one_event(pieces, logs)
        )
        log_prior = (values.logits @ pieces.gate).log_softmax(0)
        log_likelihood = (log_prior + found.log).logsumexp(0)
        prior, posterior = log_prior.exp(), (log_prior + found.log - log_likelihood).exp()
        mass = posterior * pieces.weight
        of_pieces, place = (
            mass[:, pieces.subject],
            values.with_flat(torch.arange(len(theta), device=theta.device)),
        )

        hessian, scores = theta.new_zeros(len(theta), len(theta)), theta.new_zeros(len(theta), len(mass[0]))
        for k, marks in enumerate(torch.eye(len(mass), dtype=theta.dtype, device=theta.device)):
            own, logits = torch.cat([place.effects[k], place.log_slopes]), place.logits.flatten()
            complete = torch.zeros_like(scores)
            complete[own] = pieces.by_subject(columns * found.first[k])
            complete[logits] = of_logits = ((marks[:, None] - prior)[:, None] * pieces.gate).flatten(0, 1)
            hessian[own[:, None], own] += columns * (of_pieces[k] * found.second[k]) @ columns.T
            hessian[logits[:, None], logits] -= of_logits * (prior[k] * pieces.weight) @ of_logits.T
            if found.frailty is not None:
                count = len(logs[k]) - len(pieces.earlier)
                by_total = pieces.by_subject(columns[:, :count] * logs[k, :count].exp())  # ∂Λ
                complete[-1], (twice, mixed, in_total) = found.frailty[0, k], found.frailty[1:, k] * mass[k]
                hessian[own[:, None], own] += by_total * in_total @ by_total.T
                hessian[own, -1] += by_total @ mixed
                hessian[-1, own] += by_total @ mixed
                hessian[-1, -1] += twice.sum()
            hessian += complete * mass[k] @ complete.T
            scores += complete * posterior[k]
        hessian -= scores * pieces.weight @ scores.T
        pull = torch.zeros_like(odds).index_add(0, pieces.span, (of_pieces * found.first).sum(0))
        bend = (by_slopes @ pull).diag() - width * (pull * odds * (1 + odds)) @ width.T
        hessian[place.log_slopes[:, None], place.log_slopes] += bend

        n, sums = len(mass[0]) - len(pieces.copied), (log_likelihood @ pieces.weight, scores @ pieces.weight)
        scores = scores[:, :n].index_add(1, pieces.copied, scores[:, n:], alpha=-1)
        return Terms(*sums, -hessian, scores, posterior[:, :n], found.cumulative[:, :n])
