"""Give a finished search's groups a gate: logits that are linear in a few features of w."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.inputs.data import with_constant
from risa_torch.inputs.standardize import whiten
from risa_torch.mixture.likelihood import rowwise
from risa_torch.ops import codes
from risa_torch.search import moves, starts
from risa_torch.search.plan import Plan, best_of
from risa_torch.search.stage import Candidate, Stage
from risa_torch.search.stepwise import beyond, forward

_STEEPNESS = 2.5  # of a new gate, in logits for each standard deviation of its feature


@dataclass(frozen=True)
class Gate:
    """A stage in which some features are in the gate, and may have common effects too."""

    chosen: list[int]  # the features
    stage: Stage
    inverse: Tensor  # (1 + c, 1 + c): from the standardised logits to those of 1 and the features
    added: Tensor  # (e, d + c): the new rows of x, from the d rows of z and x and the features

    @classmethod
    def of(cls, stage: Stage, features: Tensor, chosen: list[int], *, common: bool) -> "Gate":
        """From a stage with no gate, and all the centred ``features`` ``(m, n)``."""
        data, (w, inverse) = stage.data, whiten(with_constant(features[chosen].T))
        rows, added = (
            part if common else part[:0] for part in beyond(torch.cat([data.z, data.x]), features[chosen])
        )
        return cls(
            chosen, stage.with_data(w=w.T.contiguous().to(rows), x=torch.cat([data.x, rows])), inverse, added
        )

    def start(self, fit: Candidate, source: Stage) -> Candidate:
        """A fit on another stage, with the nearest logits and common effects that this one has."""
        view, d = fit.view, len(self.stage.data.z) + len(self.stage.data.x)
        if view.rotation is not None:  # it leaves the added rows alone
            own = view.rotation[: d - len(self.added), : d - len(self.added)]
            rest = torch.eye(len(self.added), dtype=own.dtype, device=own.device)
            view = replace(view, rotation=torch.block_diag(own, rest))
        old, new, params = source.seen(fit.view), self.stage.seen(view), fit.params
        gate, beta = params.gate @ (old.w @ new.w.T) / new.n, params.beta @ (old.x @ new.x.T) / new.n
        return Candidate(params.widened(w=len(new.w), x=len(new.x)).set(gate=gate, beta=beta), view)

    def fitted(self, due: list[Candidate]) -> "Gated":
        return Gated(self, best_of(self.stage.finish(due, race=lambda start: start.k)))

    def split(self, plan: Plan, one: Candidate, change: Tensor) -> list[Candidate]:
        """Starts with two groups from one, whose location moves by ``change`` ``(n,)`` times the feature."""
        data, params = self.stage.seen(one.view), one.params
        gap = 1.25 * data.z @ change.to(data.z) / data.n
        two = starts.with_groups(params, params.rho + torch.stack([-gap, gap]))
        two.gate[:, 1, 1] = _STEEPNESS
        if not one.view.baseline:  # the change is relative to that at the mean of z
            two.beta.sub_(float(change.mean()) * data.x @ data.w[1] / data.n)
        start = one.restarted(two.with_form(own_spread=False not in plan.own_spread))
        others = [f for f in moves.likely_families(plan, start) if f is not one.form.family]
        return [start, *(moves.in_families(self.stage, start, others) if False in plan.flexible else [])]


@dataclass(frozen=True)
class Gated:
    gate: Gate
    fit: Candidate

    def moved(self, gate: Gate) -> "Gated":
        """The same groups, fitted again with another gate."""
        return gate.fitted([gate.start(self.fit, self.gate.stage)])

    def simplified(self, plan: Plan) -> "Gated":
        """Without a cured share, or its slopes, if that only stood in for what the gate now explains."""
        if not (cure := self.fit.form.cure):
            return self
        fewer = dict.fromkeys([cure, (0,), *[()] * (False in plan.cure)])
        return self.gate.fitted(
            [self.fit.restarted(self.fit.params.with_form(cure=rows).cleared()) for rows in fewer]
        )

    def _scores(self) -> Tensor:
        """The logits' scores ``(K, n)``, less the part that a common effect would explain."""
        data = self.gate.stage.seen(self.fit.view)
        rows = rowwise(data, self.fit.params)
        logits, location = rows.score[0, 1 - self.fit.k :].double(), rows.score[0, codes.LOCATION].double()
        logits = torch.cat([-logits.sum(0, keepdim=True), logits])
        weighted = location * data.row_weight
        return logits - (logits @ weighted / (location @ weighted))[:, None] * location

    def wanted(self, columns: Tensor) -> list[int]:
        """The rows of ``columns`` ``(m, n)`` that would pay BIC's price, and 2 log m for their choice."""
        data = self.gate.stage.data
        needed = math.log(data.size) + 2 * math.log(len(columns))
        each = (forward(columns, data.w, score, data.row_weight, needed) for score in self._scores())
        return sorted({j for chosen in each for j in chosen} - set(self.gate.chosen))

    def precision(self, columns: Tensor) -> Tensor:
        """The information ``(K, m)`` on each group's logit, if a row of ``columns`` were added."""
        data, found = self.gate.stage.data, []
        w = data.w.double()
        scores = self._scores()
        for square in ((scores - scores[:1]) / 2).square() * data.row_weight:
            shared = columns * square @ w.T
            explained = (shared @ torch.linalg.pinv(w * square @ w.T, hermitian=True) * shared).sum(1)
            found.append((columns.square() @ square - explained).clamp(min=0))
        return torch.stack(found)
