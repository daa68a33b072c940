"""A score test that no covariate changes the effect of z, and the marker that its terms suggest.

Each term f is tested by Σ_i z̃_i f(w_i) ∂ log L_i/∂ location, with the fitted parameters' scores projected
out. The statistic is the log of the terms' average Bayes factor. Random signs on the independent
units give its null distribution, so that it holds whatever the error law.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.inference.adjusted import Adjusted, adjusted
from risa_torch.mixture.marker import Marker, Ranks, Terms
from risa_torch.search.membership import Evidence
from risa_torch.search.planning import SearchSettings, one_group
from risa_torch.search.prepare import Prepared
from risa_torch.search.sampling import cluster_ranks
from risa_torch.search.search import Found

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.05
DRAWS = 999
MOST_MARKERS = 3  # the columns that one part of a marker may rest on, and the number of parts
_LEAST_SHARE = 0.2  # of the leading column's posterior probability, which another needs to join it
_SIGNAL = 9.0  # the prior variance of a real term's standardised statistic
_PRIOR_ODDS = 3.0  # that some candidate modifies the effect, since the user thought that each might
_STRONG = 10.0  # the Bayes factor from which a further part joins the marker
_UNITS = 2048  # more subjects or clusters are pooled at random into this many
_AT_ONCE = 2**18  # terms × subjects


@dataclass(frozen=True)
class Modifier:
    """One column of w."""

    covariate: str
    p: float  # adjusted for the whole search, and never below the global p-value
    statistic: float  # the log of its part of the average Bayes factor
    trend: float  # the standardised statistic of its rank: positive if z lengthens time more where it is high
    effect_of: str  # the column of z that it modifies most


@dataclass(frozen=True)
class ModifierTest:
    """The result of ``test_modifiers``.

    Attributes:
        p_value: A small value says that some column of ``w`` changes the effect of ``z``. The least is 0.001.
        statistic: The log of the average Bayes factor.
        n_terms: The number of functions of ``w`` that were tried.
        modifiers: The rows of ``table``, as a list.
    """

    statistic: float
    p_value: float
    n_terms: int
    modifiers: list[Modifier]

    @property
    def rejects(self) -> bool:
        """Whether the p-value is at most 0.05."""
        return self.p_value <= LEVEL

    @property
    def table(self) -> "pd.DataFrame":
        """A DataFrame with a row for each column of ``w``, the strongest first.

        ``p`` is adjusted for every column, pair and shape tried, and is never below ``p_value``.
        ``statistic`` is the log of the column's part of the average Bayes factor. ``trend`` is a standardised
        statistic that is positive if ``z`` lengthens time more where the column is high. ``effect_of`` is the
        column of ``z`` that it modifies most.
        """
        import pandas as pd

        return pd.DataFrame([vars(row) for row in self.modifiers]).set_index("covariate")


class Scan(NamedTuple):
    test: ModifierTest
    evidence: Evidence


def scanned(
    source: SurvivalData, settings: SearchSettings, search: tuple[Prepared, Found] | None = None
) -> Scan:
    """Try every term in w on every column of z, from a ``search`` without w or else a fit of one group."""
    prepared, found = search or one_group(source.without_w(), settings)[::2]
    w, names = source.w[prepared.order], source.names
    null, generator = adjusted(prepared, found, w), settings.generator()
    m, (terms, prior) = w.shape[1], Terms.among(w.shape[1], w)
    tested = null.z.any(1).nonzero()[:, 0].tolist() or [0]
    log_prior = (prior / len(tested)).log()
    unit = cluster_ranks(torch.arange(len(w), device=w.device), prepared.cluster) % _UNITS
    signs = torch.randint(
        2, (int(unit.max()) + 1, DRAWS), generator=generator, dtype=torch.int8, device="cpu"
    )
    signs, ranks = (2 * signs - 1).to(w.device, torch.float32), Ranks.of(w)(w)

    figures, drawn = [], []
    for j in tested:
        for some, statistic, step, influence in _statistics(null, null.z[j], terms, ranks, unit):
            figures.append(torch.stack([statistic, step]))
            draws = log_bayes_factor(influence.float() @ signs) + log_prior[some, None].float()
            drawn.append(draws.logsumexp(0))
    statistic, step = torch.cat(figures, 1).view(2, len(tested), -1)
    null_statistics = torch.stack(drawn).logsumexp(0).double()
    log_weight = log_bayes_factor(statistic) + log_prior
    total, by_column = log_weight.flatten().logsumexp(0), _by_column(log_weight, terms, m)

    evidence = by_column.logsumexp(0)
    observed = torch.cat([evidence.clamp(max=total), total[None]])
    *p, p_value = ((1 + (null_statistics >= observed[:, None]).sum(1).double()) / (1 + DRAWS)).tolist()
    strongest = by_column.argmax(0)
    trends = statistic[:, terms.trends].gather(0, strongest[None])[0].tolist()
    effects = [names["z"][tested[j]] for j in strongest.tolist()]
    rows = [Modifier(*row) for row in zip(names["w"], p, evidence.tolist(), trends, effects, strict=True)]
    order = evidence.argsort(descending=True, stable=True).tolist()
    test = ModifierTest(float(total), p_value, statistic.numel(), [rows[j] for j in order])

    lead = int(log_weight.logsumexp(1).argmax())
    posterior = log_weight[lead].softmax(0)
    weights, mass = _posterior_mean(terms, posterior, step[lead], m)
    if total > math.log(_STRONG):
        weights = _with_further_parts(null, null.z[tested[lead]], terms, prior, ranks, unit, weights)
    marker, slope = _marker(w, terms, weights)
    probability = mass * (total + math.log(_PRIOR_ODDS)).sigmoid()
    size, chance, of_step = torch.stack([slope, probability, posterior @ terms.steps.double()]).tolist()
    left = null.moved(null.z[tested[lead]] * chance * size * marker(w))
    unexplained = torch.zeros_like(null.z[:, 0])
    for j in tested:
        unexplained[j] = _unexplained(left, null.z[j], terms, ranks, unit)
    return Scan(
        test, Evidence(test.rejects, marker, tested[lead], size, chance, of_step > 0.5, null.z, unexplained)
    )


def _unexplained(left: Adjusted, z: Tensor, terms: Terms, ranks: Tensor, unit: Tensor) -> Tensor:
    """An upper estimate of how much an effect still varies with w, in units of its estimate's variance.

    Shrinkage, a wrong shape and a missed column all leave a term with a large statistic, whose square is
    that term's unshrunk variance in these units. So the largest stands for them. If nothing is left, it is
    the size of the modifier that this search could have missed. Many small trends show in their sum instead.
    """
    squares = torch.cat([statistic for _, statistic, *_ in _statistics(left, z, terms, ranks, unit)]).square()
    return squares.max() + ((squares - 1) * terms.trends).sum().clamp(min=0)


def _statistics(
    null: Adjusted, z: Tensor, terms: Terms, ranks: Tensor, unit: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """For some terms at a time: their statistics, one-step estimates, and each unit's part in the former.

    Each unit has drawn the fit towards itself, so its part is enlarged as in HC2. The variance is the
    larger of the observed and the model's: the former is too small where none of a term's subjects failed.
    The parts have unit variance all the same, so that doubt about a variance costs power and not validity.
    """
    count, size = int(unit.max()) + 1, max(1, _AT_ONCE // len(z))

    def by_unit(values: Tensor) -> Tensor:
        return values if count == len(z) else values.new_zeros(len(values), count).index_add_(1, unit, values)

    nuisance, cross, score = by_unit(null.nuisance), (null.cross * z).T, null.score * z
    sums, own = by_unit(null.cross), by_unit(null.curvature[None])[0]
    leverage = ((null.inverse @ sums * sums).sum(0) / own.clamp(min=own.mean())).clamp(0, 0.5)
    squares = z.square() * null.curvature.clamp(min=0)
    squares = torch.stack([z.square() * null.curvature, squares, squares * null.weight], 1)
    for first in range(0, len(terms.columns), size):
        values = terms[some := slice(first, first + size)](ranks)
        values -= values.mean(1, keepdim=True)
        shared = values @ cross
        slopes, (whole, plain, weighted) = shared @ null.inverse, (values.square() @ squares).T
        influence = torch.addmm(by_unit(values * score), slopes, nuisance, alpha=-1)
        total = influence.sum(1)
        influence *= (1 - leverage).rsqrt()
        information = whole - (slopes * shared).sum(1)
        observed = influence.square().sum(1)
        variance = torch.maximum(observed, information * weighted / plain)
        usable = (information.abs() > 1e-6 * plain) & (observed > 1e-12)  # else the model spans the term
        influence *= torch.where(usable, observed.rsqrt(), 0.0)[:, None]
        precision = torch.where(usable, variance.rsqrt(), 0.0)
        statistic = total * precision
        yield some, statistic, statistic * precision * torch.where(usable, weighted / plain, 0.0), influence


def log_bayes_factor(statistic: Tensor) -> Tensor:
    """Of N(0, 1 + signal) against N(0, 1)."""
    return statistic.square() * (_SIGNAL / (1 + _SIGNAL) / 2) - math.log1p(_SIGNAL) / 2


def _by_column(log_weight: Tensor, terms: Terms, m: int) -> Tensor:
    """Share out the terms' weights ``(q, T)`` among the columns, on the log scale, ``(q, m)``.

    A pair's weight is split in proportion to its columns' own, so that a useless column gains nothing
    from its partner.
    """
    own = log_weight[:, terms.single].view(len(log_weight), m, -1).logsumexp(2)
    parts = (log_weight[:, :, None] + own[:, terms.columns].log_softmax(2)).flatten(1)
    index = terms.columns.flatten().expand_as(parts)
    top = own.scatter_reduce(1, index, parts, "amax")
    return torch.zeros_like(own).scatter_add(1, index, (parts - top.gather(1, index)).exp()).log() + top


def _posterior_mean(terms: Terms, posterior: Tensor, step: Tensor, m: int) -> tuple[Tensor, Tensor]:
    """The terms' weights ``(T,)`` if the modifier is among a few leading columns, and the chance of that."""
    inclusion = posterior.new_zeros(m).index_add(0, terms.columns.flatten(), posterior.repeat_interleave(2))
    inclusion = inclusion.index_add(0, terms.columns[:, 0], -posterior * terms.single)
    top, columns = inclusion.topk(min(MOST_MARKERS, m))
    leads = torch.zeros_like(inclusion, dtype=torch.bool).scatter(0, columns, top > _LEAST_SHARE * top[0])
    kept = posterior * leads[terms.columns].all(1)
    return kept / kept.sum() * step * _SIGNAL / (1 + _SIGNAL), kept.sum()


def _with_further_parts(
    null: Adjusted, z: Tensor, terms: Terms, prior: Tensor, ranks: Tensor, unit: Tensor, weights: Tensor
) -> Tensor:
    """Scan what the ``weights`` leave, and add to them while the evidence is strong.

    Pairs are left out, since a useless column would enter beside the rest of a real one's effect.
    """
    places = terms.single.nonzero()[:, 0]
    single, log_prior = terms[places], prior[places].log()
    for _ in range(MOST_MARKERS - 1):
        fitted = terms[weights != 0].total(weights[weights != 0], ranks)
        found = _statistics(null.moved(z * (fitted - fitted.mean())), z, single, ranks, unit)
        statistic, step = torch.cat([torch.stack(figures) for _, *figures, _ in found], 1)
        log_weight = log_bayes_factor(statistic) + log_prior
        if not (share := 1 - _STRONG / log_weight.logsumexp(0).exp()) > 0:
            break
        added, _ = _posterior_mean(single, log_weight.softmax(0), step, len(ranks))
        weights = weights.index_add(0, places, share * added)
    return weights


def _marker(w: Tensor, terms: Terms, weights: Tensor) -> tuple[Marker, Tensor]:
    """On the columns whose terms have a weight, with its standard deviation."""
    columns = terms.columns[weights != 0].unique() if weights.any() else terms.columns[0, :1]
    kept = torch.isin(terms.columns, columns).all(1)
    return Marker.of(
        w, columns, Terms(torch.searchsorted(columns, terms.columns[kept]), terms.shapes[kept]), weights[kept]
    )
