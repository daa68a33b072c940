"""A search for the curves and products that a model lacks: those that confound, or predict the outcome well.

The first kind would bias the effect of z. The second adds to the errors, and so blurs the groups.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.data.nested import map_tensors, on_host
from risa_torch.data.standardize import standardised
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.inference.adjustment import Adjustment, functions_in_words
from risa_torch.inference.functions import Functions
from risa_torch.inference.shapes import Shapes, Term
from risa_torch.mixture.likelihood import of_block, rowwise
from risa_torch.search.cox import Cox, RiskSets
from risa_torch.search.prepare import Prepared
from risa_torch.search.sampling import cluster_sums, design_effect, working_fit
from risa_torch.search.stepwise import beyond, independent, residual

LARGE_BIAS = 0.5  # in standard errors of the effect
# In standard errors. A confounder that is left out costs more than a term that was not needed.
TO_ADJUST, TO_WARN = 2.0, 3.0
# For each event, in a squared score statistic. No line is exact, and a slight curve hides no groups.
CURVE_COST = 0.01
_MOST_CURVES = 20
_ONE_SIDED = 1.645  # for 5%


@dataclass(frozen=True)
class Omitted:
    adjustment: Adjustment
    confounded: list[str]  # columns of z; none if the terms only predict the outcome
    leading: list[str]  # the terms that bias their effects most, in words, the strongest first


def omitted_terms(source: SurvivalData, prepared: Prepared, significant: float) -> Omitted | None:
    """From one group's fit to the first of the shuffled rows, on the host."""
    columns = source.x.shape[1] + source.w.shape[1]
    if not columns:
        return None
    # Enough to show a bias that matters, and fewer in wide data, where each row costs more.
    some = slice(min(max(200_000 // columns, 2000), 10_000))
    data, rows = on_host(prepared.data.rows(some)), on_host(source.rows(prepared.order[some]))

    def score_with(terms: Tensor) -> Tensor:
        known = torch.cat([data.z, data.x])
        wider = data.with_designs(beta=torch.cat([data.x, beyond(known, terms)[0]])) if len(terms) else data
        params = working_fit(wider, prepared.views.whole)
        return of_block(params, "beta", rowwise(wider, params).score[0])[0].double()

    search = _Search(rows, score_with(data.x[:0]), int(rows.event.sum()))
    search.refine(score_with)
    found = search.confounding(len(source.time), significant)
    if found and len(unseen := prepared.order[some.stop : 11 * some.stop]) >= some.stop:
        found = found if _is_confirmed(found.adjustment, rows, on_host(source.rows(unseen))) else None
    return map_tensors(found or search.prognostic(), lambda tensor: tensor.to(source.time.device))


def omitted_in_rows(rows: SurvivalData, events: int) -> Omitted | None:
    """From some start–stop rows, shuffled, of a fit with so many ``events``.

    What confounds a hazard ratio is a link with z among those at risk. So each event is compared with all the
    rows, weighted by the events that a Cox regression expects of them.
    """
    if not (rows.x.shape[1] or rows.w.shape[1]):
        return None
    data, seen = on_host(rows), int(rows.event.sum())
    sets = RiskSets.of(data.entry, data.time, data.event, data.row_weight)
    expected = Cox.of(sets, torch.cat([data.z, data.x], 1).T).at.expected().clamp(min=0)
    weight = torch.stack([sets.weight * data.event, expected], 1)
    row, is_control = weight.nonzero().T
    both = replace(data.rows(row), case_weights=weight[row, is_control])
    search = _Search(both, 1 - 2 * is_control.double(), seen)
    found = search.confounding(len(row) * events // seen, TO_ADJUST) or search.prognostic()
    return map_tensors(found, lambda tensor: tensor.to(rows.time.device))


def _is_confirmed(found: Adjustment, seen: SurvivalData, unseen: SurvivalData) -> bool:
    """Whether the terms predict a column of z in other rows too, and not only by chance."""

    def beyond_the_rest(data: SurvivalData, j: int) -> tuple[Tensor, Tensor]:
        others = torch.cat([data.z[:, :j], data.z[:, j + 1 :], data.x], 1)
        columns = torch.column_stack([data.z[:, j], found(data.x, data.w)])
        left = residual(columns.T, with_constant(standardised(others)).T, data.row_weight).T
        return left[:, 0], left[:, 1:]

    for j in range(seen.z.shape[1]):
        (z, terms), (new_z, new_terms) = beyond_the_rest(seen, j), beyond_the_rest(unseen, j)
        index = new_terms @ (torch.linalg.pinv(terms) @ z)
        parts = cluster_sums(unseen.row_weight * new_z * index, unseen.cluster)
        if parts.sum() > _ONE_SIDED * (parts - parts.mean()).norm():
            return True
    return False


class _Search:
    """Among the curves, steps and products of x and w, on rows in random order."""

    def __init__(self, data: SurvivalData, score: Tensor, events: int) -> None:
        """The ``score`` ``(n,)`` is ∂ log L_i/∂ location."""
        self.data, self.events, self.weight = data, events, data.row_weight / data.row_weight.mean()
        self.candidates = torch.cat([data.x, data.w], 1)
        self.kept = independent(standardised(self.candidates).T)
        self.shapes = Shapes.of(self.candidates[:, self.kept])
        self.design = with_constant(standardised(torch.cat([data.z, data.x], 1))).T
        self.lines = with_constant(standardised(data.x))
        self.score = residual(score.nan_to_num(0, 0, 0), self.design, self.weight)
        self.for_outcome = self._chosen(self.score, self.design)
        self.curves = self._worthwhile(self.for_outcome, self.score, self.design, CURVE_COST)

    def refine(self, score_with: Callable[[Tensor], Tensor]) -> None:
        """Fit with the ``curves`` and add more, since a score shows only a strong curve's rough shape."""
        more = self.curves
        while more and len(self.curves) < _MOST_CURVES:
            given = torch.cat([self.design, values := self.shapes(self.curves)])
            score = residual(score_with(values).nan_to_num(0, 0, 0), given, self.weight)
            more = self._worthwhile(self._chosen(score, given, self.curves), score, given, 0)
            self.curves, self.for_outcome = self.curves + more, list(dict.fromkeys(self.for_outcome + more))

    def confounding(self, total: int, significant: float) -> Omitted | None:
        """The terms that would bias an effect in a fit to ``total`` rows.

        Terms are chosen for the outcome, and their combination is tested on z; then the other way round. So
        each test is of something that the choice has not seen, and keeps its level under randomisation. If
        one statistic is ``significant``, both sets of terms are returned: a term that was too weak to be
        chosen for one side can still bias the effect if it is strong on the other.
        """
        design, score, strength = self.design, self.score, self._strength

        def biases(terms: list[Term], source: Tensor, tested: Tensor, given: Tensor) -> bool:
            statistic = strength(tested, index := self._explained(source, terms, given))
            # An omitted term moves the effect by the product of its two statistics over √n standard errors.
            bias = strength(source, index) * statistic * math.sqrt(total) / len(index)
            return statistic > significant and bias > LARGE_BIAS

        found, confounded = list[Term](), {}
        for j, name in enumerate(self.data.names["z"], 1):
            others = torch.cat([design[:j], design[j + 1 :]])
            if (z := residual(design[j], others, self.weight)).any():
                for_z = self._chosen(z, others)
                tests = (self.for_outcome, score, z), (for_z, z, score)
                if any(terms and biases(terms, source, tested, others) for terms, source, tested in tests):
                    found += for_z
                    confounded[name] = z
        if not (confounded and (adjustment := self._joined(self.for_outcome, found, [*confounded.values()]))):
            return None
        functions = adjustment.functions
        rows = residual(functions(self.candidates).T, self.lines.T, self.weight)
        sizes = [strength(score, row) * max(strength(z, row) for z in confounded.values()) for row in rows]
        leading = sorted(
            (k for k, size in enumerate(sizes) if size >= max(sizes) / 4), key=lambda k: -sizes[k]
        )
        return Omitted(adjustment, list(confounded), functions_in_words(functions[leading], self.data.names))

    def prognostic(self) -> Omitted | None:
        adjustment = self._joined(self.curves, [], []) if self.curves else None
        return Omitted(adjustment, [], []) if adjustment else None

    def _worthwhile(self, terms: list[Term], score: Tensor, given: Tensor, cost: float) -> list[Term]:
        """Those of the terms that are in x alone, if they repay their price and a ``cost`` for each event."""
        p = self.data.x.shape[1]
        terms = [term for term in terms if all(self.kept[column] < p for column, _ in term)]
        gain = self._strength(score, self._explained(score, terms, given)) ** 2 if terms else 0
        # Each is the best of many candidates, so it pays three times BIC's price.
        return terms if gain > 3 * len(terms) * math.log(self.events + 1) + cost * self.events else []

    def _chosen(self, target: Tensor, given: Tensor, known: Sequence[Term] = ()) -> list[Term]:
        if not self.kept:
            return []
        scale = design_effect(target, self.shapes.values, self.weight, self.data.cluster)
        return list(dict.fromkeys(self.shapes.predicting(target, given, self.weight / scale, known=known)))

    def _explained(self, target: Tensor, terms: list[Term], given: Tensor) -> Tensor:
        return target - residual(target, residual(self.shapes(terms), given, self.weight), self.weight)

    def _strength(self, target: Tensor, term: Tensor) -> float:
        """The size of a robust score statistic."""
        parts = cluster_sums(self.weight * target * term, self.data.cluster)
        return abs(float(parts.sum() / (parts - parts.mean()).norm().clamp(min=1e-100)))

    def _joined(self, for_outcome: list[Term], for_z: list[Term], z: list[Tensor]) -> Adjustment | None:
        functions = Functions.of(self.candidates, self.kept, list(dict.fromkeys(for_outcome + for_z)))
        targets = torch.stack([self.score, *z], 1)
        functions = functions.with_best_steps(self.candidates, self.lines, targets, self.weight)
        adjustment = Adjustment.of(functions, len(for_outcome), targets[:, 1:], self.data)
        return adjustment if adjustment.mix.numel() else None
