"""The shapes by which covariates may change an effect, and the score that averages some of them.

A shape depends on a covariate through its rank, so neither its units nor its outliers matter.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.survival import with_constant
from risa_torch.data.tracing import in_parts

MOST_PAIRED = 100  # with more columns, a pair's share of the prior is too small to repay its cost
_KNOTS = 20
_ROWS = 2**14  # whose terms are held at once
_RISING, _FALLING, _ONE = (0.0, 1.0), (1.0, 0.0), (-2.0, -1.0)
_HIGH, _LOW = (0.3, 0.7), (0.7, 0.3)
_BANDS = (0.1, 0.4), (0.2, 0.5), (0.3, 0.7), (0.5, 0.8), (0.6, 0.9), (0.4, 0.6), (0.2, 0.8)
# Each shape: the ranks at which its first ramp is 0 and 1, the same for its second, whether the two are
# added rather than multiplied, and its prior probability.
_SINGLE = [
    (*_RISING, *_ONE, 0, 0.3),
    (0.5, 0.0, 0.5, 1.0, 1, 0.03),  # a U shape
    *((cut / 10 - 0.05, cut / 10 + 0.05, *_ONE, 0, 0.25 / 9) for cut in range(1, 10)),
    *((a - 0.05, a + 0.05, b + 0.05, b - 0.05, 0, 0.04 / len(_BANDS)) for a, b in _BANDS),
]
_PAIRED = [
    *((*first, *second, 0, 0.22 / 4) for first in (_HIGH, _LOW) for second in (_HIGH, _LOW)),
    *((*_RISING, *second, 1, 0.16 / 2) for second in (_RISING, _FALLING)),
]


@dataclass(frozen=True)
class Ranks:
    """A piecewise linear map from each of m columns to its rank, from 0 to 1."""

    knots: Tensor  # (m, J), not decreasing
    levels: Tensor  # (m, J)

    @classmethod
    def of(cls, columns: Tensor) -> "Ranks":
        """The knots are the means of equal slices of each sorted column of ``(n, m)``."""
        values = columns.T.contiguous().sort(1).values
        middle = (torch.searchsorted(values, values) + torch.searchsorted(values, values, right=True)).to(
            values
        )
        both = torch.stack([values, middle]).tensor_split(min(_KNOTS, len(columns)), dim=2)
        # Measured from the slice's first value, so that tied values give exactly tied knots.
        knots, levels = torch.stack([part[..., 0] + (part - part[..., :1]).mean(2) for part in both], dim=2)
        levels = levels - levels[:, :1]
        return cls(knots.contiguous(), levels / levels[:, -1:].clamp(min=1e-9))

    def __call__(self, columns: Tensor) -> Tensor:
        """``(m, n)``, differentiable in ``columns`` ``(n, m)``."""
        values = columns.T.contiguous()
        above = torch.searchsorted(self.knots, values.detach()).clamp(1, self.knots.shape[1] - 1)
        low, high = self.knots.gather(1, above - 1), self.knots.gather(1, above)
        share = ((values - low) / torch.where(high > low, high - low, 1.0)).clamp(0, 1)
        return torch.lerp(self.levels.gather(1, above - 1), self.levels.gather(1, above), share)


@dataclass(frozen=True)
class Terms:
    """T functions of the ranks: trends, U shapes, thresholds, bands, and pairs' corners and sums."""

    columns: Tensor  # (T, 2); a term in one column names it twice
    shapes: Tensor  # (T, 5), as in ``_SINGLE``

    @classmethod
    def among(cls, m: int, like: Tensor) -> tuple["Terms", Tensor]:
        """Every term in m columns, and their prior probabilities."""
        each = torch.arange(m, device="cpu")
        kinds = [(torch.stack([each, each], 1), _SINGLE)]
        kinds += [(torch.combinations(each), _PAIRED)] if 1 < m <= MOST_PAIRED else []
        columns = torch.cat([sets.repeat_interleave(len(shapes), 0) for sets, shapes in kinds])
        table = torch.cat([like.new_tensor(shapes).repeat(len(sets), 1) for sets, shapes in kinds])
        prior = torch.cat(
            [like.new_tensor(shapes)[:, 5].repeat(len(sets)) / len(sets) for sets, shapes in kinds]
        )
        return cls(columns.to(like.device), table[:, :5]), prior / prior.sum()

    @property
    def single(self) -> Tensor:
        """Which terms are in one column, and not a pair, ``(T,)``."""
        return self.columns[:, 0] == self.columns[:, 1]

    @property
    def trends(self) -> Tensor:
        """Which terms are a column's rank itself, ``(T,)``."""
        return (self.shapes[:, :4] == self.shapes.new_tensor([*_RISING, *_ONE])).all(1)

    @property
    def steps(self) -> Tensor:
        """Which terms divide the subjects into two kinds: thresholds, bands and corners, ``(T,)``."""
        return (self.shapes[:, 1] - self.shapes[:, 0]).abs() < 0.5

    def __getitem__(self, index: slice | Tensor) -> "Terms":
        return Terms(self.columns[index], self.shapes[index])

    def __call__(self, ranks: Tensor) -> Tensor:
        """``(T, n)``, from the ranks ``(m, n)``."""
        start, end, added = self.shapes[:, 0:4:2, None], self.shapes[:, 1:4:2, None], self.shapes[:, 4:]
        first, second = (
            ranks[self.columns[:, j]].sub_(start[:, j]).mul_(1 / (end - start)[:, j]).clamp(0, 1)
            for j in (0, 1)
        )
        return torch.where(added > 0, first + second, first * second)

    def total(self, weights: Tensor, ranks: Tensor) -> Tensor:
        """Their weighted sum, ``(n,)``."""
        return torch.cat([weights @ self(part) for part in in_parts(ranks, _ROWS, dim=1)])


@dataclass(frozen=True)
class Marker:
    """s(w) = Σ_t weight_t · term_t(w) − centre, on a few columns, with mean 0 and variance 1."""

    columns: Tensor  # (c,): of w
    ranks: Ranks  # of those
    terms: Terms
    weights: Tensor  # (T,)
    centre: Tensor  # ()
    linear: Tensor  # (1 + m,): the least-squares line of s on 1 and its columns
    means: Tensor  # (m,): of w

    @classmethod
    def of(cls, w: Tensor, columns: Tensor, terms: Terms, weights: Tensor) -> tuple["Marker", Tensor]:
        """Standardise a sum of terms in ``w[:, columns]``; also return its standard deviation."""
        own, means = w[:, columns], w.mean(0)
        ranks = Ranks.of(own)
        score = terms.total(weights, ranks(own))
        centre, size, scale = score.mean(), score.std().clamp(min=1e-100), own.std(0).clamp(min=1e-100)
        own = (own - means[columns]) / scale
        slopes = torch.linalg.pinv(own.T @ own, hermitian=True) @ ((score - centre) @ own) / size / scale
        slopes = torch.zeros_like(means).index_copy(0, columns, slopes)
        linear = torch.cat([-(slopes @ means)[None], slopes])
        return cls(columns, ranks, terms, weights / size, centre / size, linear, means), size

    def __call__(self, w: Tensor) -> Tensor:
        """``(n,)``, differentiable in ``w`` ``(n, m)``."""
        return self.terms.total(self.weights, self.ranks(w[:, self.columns])) - self.centre

    def basis(self, w: Tensor) -> Tensor:
        """A constant, its columns of w less their means, and its terms, ``(n, 1 + c + T)``."""
        own = w[:, self.columns]
        return with_constant(torch.cat([own - self.means[self.columns], self.terms(self.ranks(own)).T], 1))

    def remainder(self, w: Tensor) -> Tensor:
        """What the line leaves of the score."""
        return self(w) - with_constant(w) @ self.linear
