"""Give a finished search's groups a gate: membership logits that are linear in a few features of w."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.standardize import whiten
from risa_torch.data.survival import with_constant
from risa_torch.mixture.blocks import choice_cost
from risa_torch.mixture.likelihood import of_block, rowwise
from risa_torch.mixture.params import Params
from risa_torch.search import starts
from risa_torch.search.conversions import converted
from risa_torch.search.neighbours import under_usual_laws, with_same_groups
from risa_torch.search.sample import Fit, SearchSample, Start, best_of
from risa_torch.search.stepwise import beyond, forward

_STEEPNESS = 2.5  # of a new gate, in logits for each standard deviation of its feature


@dataclass(frozen=True)
class Gate:
    """A sample in which some features are in the gate, and may have common effects too."""

    chosen: list[int]  # the features
    sample: SearchSample
    inverse: Tensor  # (1 + c, 1 + c): from the standardised logits to those of 1 and the features
    added: Tensor  # (e, d + c): the new rows of x, from the d rows of z and x and the features

    @classmethod
    def of(cls, sample: SearchSample, features: Tensor, chosen: list[int], *, common: bool) -> "Gate":
        """From a sample with no gate, and all the centred ``features`` ``(m, n)``."""
        data, (w, inverse) = sample.data, whiten(with_constant(features[chosen].T))
        rows, added = (
            part if common else part[:0] for part in beyond(torch.cat([data.z, data.x]), features[chosen])
        )
        wider = sample.with_designs(gate=w.T.contiguous().to(rows), beta=torch.cat([data.x, rows]))
        return cls(chosen, wider, inverse, added)

    def carried(self, params: Params, source: SearchSample) -> Params:
        """A fit to another sample, with the nearest logits and common effects that this one has."""
        old, new = source.seen(params.spec.varying), self.sample.seen(params.spec.varying)
        of_w, of_x = ((a @ b.T / new.n).to(params.theta) for a, b in ((old.w, new.w), (old.x, new.x)))
        return params.for_data(new).set(gate=params.gate @ of_w, beta=params.beta @ of_x)

    def fitted(self, due: list[Start]) -> "Gated":
        return Gated(self, best_of(self.sample.fit(due)))

    def split(self, one: Params, change: Tensor) -> list[Start]:
        """Starts with two groups from one, whose location moves by ``change`` ``(n,)`` times the feature."""
        data, plan = self.sample.seen(one.spec.varying), self.sample.plan
        gap = 1.25 * (data.z @ change.to(data.z) / data.n).to(one.theta)
        two = starts.with_effects(one, one.rho + torch.stack([-gap, gap]))
        two.gate[:, 1, 1] = _STEEPNESS
        if not one.spec.varying.baseline:  # the change is relative to that at the mean of z
            two.beta.sub_(float(change.mean()) * (data.x @ data.w[1] / data.n).to(one.theta))
        specs = under_usual_laws(plan, two.spec.but(own_spread=plan.own_spread.required))
        return [Start(converted(self.sample, two, spec)) for spec in specs]


@dataclass(frozen=True)
class Gated:
    gate: Gate
    fit: Fit

    def moved(self, gate: Gate) -> "Gated":
        """The same groups, fitted again with another gate."""
        return gate.fitted([self.fit.start(gate.carried(self.fit.params, self.gate.sample))])

    def _scores(self) -> Tensor:
        """The logits' scores ``(K, n)``, less the part that a common effect would explain."""
        data, params = self.gate.sample.seen(self.fit.spec.varying), self.fit.params
        scores = rowwise(data, params).score[0].double()
        logits, location = of_block(params, "gate", scores), of_block(params, "beta", scores)[0]
        weighted = location * data.row_weight
        return logits - (logits @ weighted / (location @ weighted))[:, None] * location

    def wanted(self, columns: Tensor) -> list[int]:
        """The rows of ``columns`` ``(m, n)`` that would pay BIC's price, and 2 log m for their choice."""
        data = self.gate.sample.data
        needed = math.log(data.size) + choice_cost(len(columns))
        each = (forward(columns, data.w, score, data.row_weight, needed) for score in self._scores())
        return sorted({j for chosen in each for j in chosen} - set(self.gate.chosen))

    def precision(self, columns: Tensor) -> Tensor:
        """The information ``(K, m)`` on each group's logit, if a row of ``columns`` were added."""
        data, found = self.gate.sample.data, []
        w = data.w.double()
        scores = self._scores()
        for square in ((scores - scores[:1]) / 2).square() * data.row_weight:
            shared = columns * square @ w.T
            explained = (shared @ torch.linalg.pinv(w * square @ w.T, hermitian=True) * shared).sum(1)
            found.append((columns.square() @ square - explained).clamp(min=0))
        return torch.stack(found)


def settled(sample: SearchSample, fit: Fit) -> Fit:
    """The same groups under their best law, less any term that stood in for what w now explains."""
    own = fit.spec
    specs = [
        spec
        for spec in dict.fromkeys(with_same_groups(sample, fit))
        if spec != own
        and spec.varying == own.varying
        and sample.plan.reports(spec)
        and spec.own_spread <= own.own_spread
        and set(spec.cure) <= set(own.cure)
    ]
    due = [fit.start(converted(sample, fit.params, spec)) for spec in specs]
    best = best_of([fit, *sample.fit(due, lambda spec: fit.criterion)])
    return fit if best is fit else settled(sample, best)
