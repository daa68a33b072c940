"""Curves, steps and products of covariates, and a search for those that predict something."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.mixture.marker import Ranks
from risa_torch.search.stepwise import forward

_ROWS = 20_000  # on which terms are chosen; the rows must be in random order
REACH = 5.0  # in standard deviations; a value beyond it counts as that
_SHORTLIST = 32  # the products that are tried jointly, after each has been tried alone
POWERS = 3  # of a column's centred rank
STEPS = tuple(k / 20 for k in range(1, 20))
_FORMS = 1 + POWERS + len(STEPS)

Factor = tuple[int, int]
"""A column, and its form: 0 for its own values, then the ``POWERS``, then the ``STEPS``."""
Term = tuple[Factor, ...]
"""A product of factors."""


@dataclass(frozen=True)
class Shapes:
    """Functions of d columns. All but the columns' own values depend on them through their ranks."""

    values: Tensor  # (d, n), standardised
    ranks: Tensor  # (d, n), from 0 to 1
    curved: list[int]  # the columns of more than two values, which have forms besides their own

    @classmethod
    def of(cls, columns: Tensor) -> "Shapes":
        """From ``(n, d)``."""
        values, some = standardised(columns).T.contiguous(), columns[:_ROWS]
        return cls(values, Ranks.of(some)(columns), has_inner_values(some).nonzero()[:, 0].tolist())

    def first(self, count: int) -> "Shapes":
        """Of the first rows."""
        return Shapes(self.values[:, :count], self.ranks[:, :count], self.curved)

    def joined(self, other: "Shapes") -> "Shapes":
        curved = self.curved + [len(self.values) + column for column in other.curved]
        return Shapes(torch.cat([self.values, other.values]), torch.cat([self.ranks, other.ranks]), curved)

    @property
    def linear(self) -> list[Term]:
        return [((column, 0),) for column in range(len(self.values))]

    def __call__(self, terms: Sequence[Term]) -> Tensor:
        """``(len(terms), n)``."""
        rows = [reduce(torch.mul, (self._factor(*factor) for factor in term)) for term in terms]
        return torch.stack(rows) if rows else self.values[:0]

    def _factor(self, column: int, form: int) -> Tensor:
        if form:
            return _of_ranks(self.ranks[column], form)
        return self.values[column].clamp(-REACH, REACH) if column in self.curved else self.values[column]

    @cached_property
    def _singles(self) -> tuple[list[Term], Tensor]:
        """Every term in one column, on the rows that choose: first the columns, then their ranks."""
        some = self.first(_ROWS)
        terms = self.linear + [((column, form),) for form in range(1, _FORMS) for column in self.curved]
        ranks = some.ranks[self.curved]
        return terms, torch.cat([some(self.linear), *(_of_ranks(ranks, form) for form in range(1, _FORMS))])

    def predicting(
        self,
        score: Tensor,
        given: Tensor,
        weight: Tensor,
        *,
        known: Sequence[Term] = (),
        products: bool = True,
        variance: Tensor | None = None,
    ) -> list[Term]:
        """The terms on which a ``score`` depends by more than the best useless one would.

        The score ``(n,)`` is that of a model with the ``given`` rows ``(g, n)``, among which are any
        ``known`` terms. Products are those of two columns, of two ranks, and of a term that is known or
        chosen with any single one. ``variance`` is as in ``forward``.
        """
        shapes, some = self.first(_ROWS), slice(_ROWS)
        score, given, weight = score[some].double(), given[:, some].double(), weight[some].double()
        variance = score.square() if variance is None else variance[some]
        singles, values = self._singles
        # Each threshold is about the largest statistic among so many useless terms, or among a few more.
        needed = 2 * math.log(len(singles) + 3)
        chosen = [singles[j] for j in forward(values, given, score, weight, needed, variance)]
        if not products:
            return chosen
        d, c, parents = len(self.values), len(self.curved), [t for t in (*known, *chosen) if len(t) < 3]
        columns, ranks = ((singles[part], values[part]) for part in (slice(d), slice(d, d + c)))
        pairs = [(columns, columns), (ranks, ranks), ((parents, shapes(parents)), (singles, values))]
        weighted = score * weight, variance * weight
        likeliest = [term for pair in pairs for term in _likeliest_products(*pair, *weighted)]
        needed = 2 * math.log((d * d + c * c) / 2 + len(parents) * len(singles) + 3)
        found = forward(
            shapes(likeliest), torch.cat([given, shapes(chosen)]), score, weight, needed, variance
        )
        return chosen + [likeliest[j] for j in found]


def has_inner_values(columns: Tensor) -> Tensor:
    return ((columns > columns.amin(0)) & (columns < columns.amax(0))).any(0)


def power_of(ranks: Tensor, exponent: int | Tensor) -> Tensor:
    return (2 * ranks - 1) ** exponent


def step_of(ranks: Tensor, cut: float | Tensor) -> Tensor:
    return (ranks > cut).to(ranks) - (1 - cut)


def _of_ranks(ranks: Tensor, form: int) -> Tensor:
    return power_of(ranks, form) if form <= POWERS else step_of(ranks, STEPS[form - 1 - POWERS])


def _likeliest_products(
    left: tuple[list[Term], Tensor], right: tuple[list[Term], Tensor], score: Tensor, variance: Tensor
) -> list[Term]:
    """The products of a term on the left and one on the right whose own score tests are strongest."""
    sums = left[1] * score @ right[1].T
    variances = left[1].square() * variance @ right[1].square().T
    statistics = (sums.square() / variances).nan_to_num(0, 0, 0).flatten()
    places = statistics.argsort(descending=True, stable=True)[:_SHORTLIST].tolist()
    pairs = (divmod(place, len(right[0])) for place in places)
    return list(dict.fromkeys(tuple(sorted(left[0][a] + right[0][b])) for a, b in pairs))
