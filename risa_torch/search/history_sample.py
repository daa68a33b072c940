"""Subjects with several rows, and the step from a start to a scored fit of them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from risa_torch.data.histories import is_first
from risa_torch.data.standardize import canonical_order
from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.blocks import BLOCKS, SLOPE_PRECISION
from risa_torch.mixture.histories import HistoryLikelihood, Pieces, Reading, Terms, Values
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.mixture.transformation import Transformed
from risa_torch.search.criterion import Counts, basic_price
from risa_torch.search.objections import Sizes, has_large_groups
from risa_torch.search.ranking import CLEARLY
from risa_torch.search.sampling import cluster_sums
from risa_torch.search.views import Views

NO_GATE = ("gate",)  # as ``Spec.held``: w is left out of the membership logits
_ROWS = 2**16  # whose terms are held at once
# The precisions of the priors on log hazards: they hold a level, or a group, that has no events.
_OF_EFFECTS, _OF_GAPS = 1e-5, 0.02
# No law of the frailty is exact, and the few subjects in its far tail may happen to be in one arm. So groups
# must beat their rivals clearly to show that a rate ratio differs.
_FRAILTY_COST = CLEARLY


@dataclass(frozen=True, eq=False)
class HistoryFit:
    spec: Spec
    values: Values
    terms: Terms
    basis: Tensor  # (P, F): orthonormal directions in which θ is free
    information: Tensor  # (F, F), with the prior's
    converged: bool
    price: float
    log_likelihood: float  # as if of independent subjects
    sizes: Sizes
    admissible: bool

    @property
    def criterion(self) -> float:
        return self.price - 2 * self.log_likelihood


@dataclass
class HistorySample:
    data: SurvivalData  # its weights have a mean of about 1
    reading: Reading
    views: Views
    max_iter: int
    design_effect: float = 1.0  # by which weights and clusters inflate the variances
    further_points: tuple[float, ...] = ()  # log times after a change point, at which the change goes on
    _pieces: dict[tuple[float, bool] | None, list[Pieces]] = field(default_factory=dict, init=False)

    @cached_property
    def first(self) -> Tensor:
        assert self.data.subject is not None
        return is_first(self.data.subject)

    @cached_property
    def subject(self) -> Tensor:
        return self.first.cumsum(0) - 1

    @cached_property
    def weight(self) -> Tensor:
        return self.data.row_weight[self.first]

    @cached_property
    def cluster(self) -> Tensor | None:
        cluster = self.data.cluster
        return None if cluster is None else cluster[self.first].unique(return_inverse=True)[1]

    def at_most(self, count: int, generator: torch.Generator) -> "HistorySample":
        """About ``count`` subjects, half of them with an event if so many have one; or else all."""
        data, size = self.data, len(self.weight)
        if size <= 1.5 * count:
            return self
        sums = cluster_sums(torch.cat([data.z.T, data.x.T, data.time[None], data.event[None]]), self.subject)
        shuffle = torch.randperm(size, generator=generator, device="cpu").to(sums.device)
        order = canonical_order(sums.T)[shuffle]
        cases, others = order[sums[-1, order] > 0], order[sums[-1, order] == 0]
        kept = min(len(cases), max(count * len(cases) // size, count // 2))
        drawn, factor = others[: count - kept], torch.zeros_like(self.weight)
        factor[cases[:kept]], factor[drawn] = 1.0, len(others) * kept / len(cases) / max(len(drawn), 1)
        factor = factor[self.subject]
        return replace(self, data=replace(data, case_weights=data.row_weight * factor).rows(factor > 0))

    def some_rows(self, most: int, generator: torch.Generator) -> tuple[Tensor, SurvivalData]:
        """Their places, and at ``most`` so many rows in random order, each with its subject as its cluster.

        Up to half have an event. The weights let the others stand for those that were left out.
        """
        data = self.data
        order = canonical_order(torch.column_stack([data.z, data.x, data.time, data.event]))
        order = order[torch.randperm(len(order), generator=generator, device="cpu").to(order.device)]
        event = data.event[order]
        cases, others = int(event.sum()), int((~event).sum())
        kept = min(cases, max(most - others, most // 2))
        drawn = min(others, most - kept)
        rows = order[torch.where(event, event.cumsum(0) <= kept, (~event).cumsum(0) <= drawn)]
        rows = rows[torch.randperm(len(rows), generator=generator, device="cpu").to(order.device)]
        weight = data.row_weight * torch.where(data.event, 1.0, others * kept / cases / max(drawn, 1))
        cluster = self.subject if self.cluster is None else self.cluster[self.subject]
        return rows, replace(data, case_weights=weight, cluster=cluster, subject=None).rows(rows)

    def exposed(self, varying: Varying) -> Tensor:
        """How many of each subject's rows, and of its events, bear on these groups: ``(2, N)``."""
        rows = ((self.data.z != self.reading.origin)[:, list(varying.columns)].any(1)) | varying.baseline
        return cluster_sums(torch.stack([rows, rows & self.data.event]).to(self.weight), self.subject)

    def counts(self, varying: Varying) -> Counts:
        data, (rows, events) = self.data, self.exposed(varying)
        sums = (
            self.weight.sum(),
            data.row_weight[data.event].sum(),
            events @ self.weight,
            self.weight[rows > 0].sum(),
        )
        n, total, informative_events, informative = (float(one) / self.design_effect for one in sums)
        q, d = max(sum(varying.columns), 1), len(self.reading.to_design)
        return Counts(n, total, informative_events, informative, q, d - q, 1 + data.w.shape[1])

    def directions(self, varying: Varying) -> Tensor:
        """In which the groups' effects differ, ``(d + q, r)``."""
        views = self.views
        chosen = views.columns[:, list(varying.columns)]
        chosen = views.constant[:, None] if varying.baseline and views.constant is not None else chosen
        return torch.nn.functional.pad(chosen, (0, 0, 0, len(varying.columns))).to(self.weight)

    def _likelihoods(self, spec: Spec) -> list[HistoryLikelihood]:
        point = spec.change_point
        if (key := None if point is None else (point, spec.since_change)) not in self._pieces:
            starts = torch.searchsorted(self.subject, self.subject[::_ROWS].unique()).tolist()
            parts = (self.data.rows(slice(*ends)) for ends in zip(starts, [*starts[1:], None], strict=True))
            points = () if point is None else (point, *self.further_points)
            times = [math.exp(one) * (1 + 1e-12) for one in points]  # an event at a point is early
            self._pieces = {None: self._pieces[None]} if None in self._pieces else {}
            self._pieces[key] = [Pieces.of(part, self.reading, times, spec.since_change) for part in parts]
        assert isinstance(spec.family, Transformed)
        return [HistoryLikelihood(pieces, spec.family) for pieces in self._pieces[key]]

    def _free(self, spec: Spec, like: Values) -> tuple[Tensor, Tensor]:
        """The ``basis`` of a model, and the precision of its prior there."""
        assert isinstance(spec.family, Transformed)
        (k, size), d = like.effects.shape, len(self.reading.to_design)

        def identity(count: int) -> Tensor:
            return like.effects.new_ones(count).diag()

        mean, contrasts = torch.linalg.qr(like.effects.new_ones(k, 1), mode="complete").Q.tensor_split([1], 1)
        common = identity(size)[:, [*range(d), *(d + j for j in spec.late)]]
        gate = identity(like.logits.shape[1])[:, : 1 if spec.held else None]
        pairs = (
            (mean, common),
            (contrasts, torch.linalg.qr(self.directions(spec.varying)).Q),
            (contrasts, gate),
        )
        shared, gaps, logits = (torch.einsum("ka,db->kdab", *pair).flatten(2).flatten(0, 1) for pair in pairs)
        frailty = identity(1)[:, : int(self.reading.recurs)]
        basis = torch.block_diag(
            torch.cat([shared, gaps], 1), logits, identity(len(like.log_slopes)), frailty
        )
        precision = torch.block_diag(
            _OF_EFFECTS * identity(shared.shape[1]),
            _OF_GAPS * identity(gaps.shape[1]),
            SLOPE_PRECISION * identity(logits.shape[1]),
            like.effects.new_tensor(spec.family.spline.roughness()),
            SLOPE_PRECISION * identity(frailty.shape[1]),
        )
        return basis, precision

    def fit(self, spec: Spec, start: Values, to_beat: float = math.inf, tol: float = 0.02) -> HistoryFit:
        """By damped Newton steps, which are given up once the criterion ``to_beat`` is out of reach."""
        parts, counts = self._likelihoods(spec), self.counts(spec.varying)
        basis, precision = self._free(spec, start)
        price = basic_price(spec, basis.shape[1], counts) + sum(block.cost(spec, 0) for block in BLOCKS)
        price += _FRAILTY_COST * (self.reading.recurs and spec.effects_differ)
        tol = max(tol, 1e-9 * counts.n)  # On very many subjects, one more pass would not repay its time.

        def evaluate(free: Tensor) -> tuple[float, Terms]:
            each = list(zip(*(part(start.with_flat(basis @ free)) for part in parts), strict=True))
            terms = Terms(
                *(torch.stack(own).sum(0) for own in each[:3]), *(torch.cat(own, 1) for own in each[3:])
            )
            objective = terms.log_likelihood - free @ precision @ free / 2
            return float(objective.where((objective + terms.information.sum()).isfinite(), -math.inf)), terms

        free, damping = start.flat() @ basis, 0.0
        objective, terms = evaluate(free)
        for steps in range(self.max_iter + 1):
            information = basis.T @ terms.information @ basis + precision
            curvature, axes = torch.linalg.eigh(information.nan_to_num(0, 0, 0))
            slope = (terms.gradient @ basis - precision @ free) @ axes
            gain = float(slope @ (slope / (curvature.abs() + 1e-9))) / 2
            reach = (float(terms.log_likelihood) + 4 * gain + 1) / self.design_effect
            is_lost = (steps >= 4 or spec.k == 1) and price - 2 * reach > to_beat
            if gain < tol or is_lost or steps == self.max_iter or damping > 1e3 * counts.events:
                break
            step = axes @ (slope / (curvature.abs() + damping + 1e-9))
            step = step / (step.abs().max() / 2).clamp(min=1)
            tried, found = evaluate(free + step)
            if tried > objective:
                free, objective, terms, damping = free + step, tried, found, damping / 8
            else:
                damping = max(6 * damping, 1e-3 * counts.events)
        rows, events = self.exposed(spec.varying)
        mass = terms.membership * self.weight / self.design_effect
        sizes = Sizes((mass @ events).tolist(), (mass @ rows.sign()).tolist())
        figures = price, float(terms.log_likelihood.nan_to_num(-math.inf)) / self.design_effect
        values, is_large = start.with_flat(basis @ free), has_large_groups(spec, sizes, counts)
        return HistoryFit(spec, values, terms, basis, information, gain < tol, *figures, sizes, is_large)

    def allowing_for_design(self, one: HistoryFit) -> "HistorySample":
        """With Rao and Scott's first-order correction from one group, as in ``effective_weights``."""
        if self.cluster is None and self.weight.min() == self.weight.max():
            return self
        scores = one.basis.T @ one.terms.scores
        weighted = scores * self.weight
        inverse = torch.linalg.pinv(weighted @ scores.T, hermitian=True)
        effects = ((inverse @ sums * sums).sum() for sums in (weighted, cluster_sums(weighted, self.cluster)))
        of_events = self.data.row_weight[self.data.event].mean()
        return replace(
            self, design_effect=max(*(float(one) / len(scores) for one in effects), float(of_events))
        )
