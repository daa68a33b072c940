"""Chosen curves, steps and products, as functions that can be stored and applied to new subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.data.standardize import centre_and_scale
from risa_torch.inference.shapes import POWERS, REACH, STEPS, Term, has_inner_values, power_of, step_of
from risa_torch.mixture.marker import Ranks
from risa_torch.search.stepwise import residual

_MOVES = [k / 200 for k in range(-6, 7)]  # of a step's rank: a little over half the way to the next one


@dataclass(frozen=True)
class Functions:
    """Each is a product of three factors. All is in tensors, so that a prediction can be traced."""

    columns: Tensor  # (c,): those that the factors use
    centre: Tensor  # (c,)
    scale: Tensor
    reach: Tensor
    ranks: Ranks
    factors: Tensor  # (terms, 3, 2): a place in ``columns`` and a form; the form −1 is a factor of 1
    cuts: Tensor  # (terms, 3): the rank at which a step lies

    @classmethod
    def of(cls, values: Tensor, among: list[int], terms: Sequence[Term]) -> "Functions":
        """From terms of ``Shapes.of(values[:, among])``."""
        used = sorted({column for term in terms for column, _ in term})
        padded = [[(used.index(j), form) for j, form in term] + [(0, -1)] * (3 - len(term)) for term in terms]
        columns, factors = (values.new_tensor(part).long() for part in ([among[j] for j in used], padded))
        own, cuts = values[:, columns], values.new_tensor(STEPS)[(factors[..., 1] - 1 - POWERS).clamp(0)]
        reach = torch.where(has_inner_values(own), REACH, torch.inf).to(own)
        return cls(columns, *centre_and_scale(own), reach, Ranks.of(own), factors, cuts)

    def __getitem__(self, terms: list[int]) -> "Functions":
        return replace(self, factors=self.factors[terms], cuts=self.cuts[terms])

    def __call__(self, values: Tensor) -> Tensor:
        """``(n, terms)``."""
        own, (place, form) = values[:, self.columns], self.factors.unbind(2)
        plain = ((own - self.centre) / self.scale).clamp(-self.reach, self.reach)[:, place]
        ranks = self.ranks(own).T[:, place]
        curve = torch.where(form > POWERS, step_of(ranks, self.cuts), power_of(ranks, form.clamp(1, POWERS)))
        first, second, third = torch.where(form > 0, curve, torch.where(form < 0, 1, plain)).unbind(2)
        return first * second * third

    def columns_of_terms(self) -> list[list[int]]:
        columns = self.columns.tolist()
        return [[columns[j] for j, form in term if form >= 0] for term in self.factors.tolist()]

    def with_best_steps(self, values: Tensor, given: Tensor, targets: Tensor, weight: Tensor) -> "Functions":
        """Move each step to where the functions and ``given`` ``(n, g)`` best predict ``targets`` ``(n, t)``.

        Steps are chosen from a coarse grid. Subjects between it and a true threshold would stay confounded.
        """
        best, current = self, self(values)
        for factor in self.factors[self.factors[..., 1] > POWERS].unique(dim=0):
            same = (self.factors == factor).all(2)
            own, shift = same.any(1), same.to(self.cuts)
            others = torch.cat([given, current[:, ~own]], 1).T
            moved = [replace(best, cuts=best.cuts + move * shift) for move in _MOVES]
            terms = torch.stack([one[own.nonzero()[:, 0].tolist()](values) for one in moved])
            left = residual(residual(targets.T, others, weight), residual(terms.mT, others, weight), weight)
            choice = int((left.square() @ weight).clamp(min=1e-100).log().sum(1).argmin())
            best, current[:, own] = moved[choice], terms[choice]
        return best
