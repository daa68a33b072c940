"""Whether terms that a model omits predict both a column of z and the outcome, and so bias its effect."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.inference.shapes import Shapes, Term
from risa_torch.inputs.data import SurvivalData, with_constant
from risa_torch.inputs.standardize import standardised
from risa_torch.search.sampling import cluster_sums, design_effect
from risa_torch.search.stepwise import independent, residual

SIGNIFICANT = 3.0  # in standard errors
LARGE_BIAS = 0.5  # in standard errors of the effect


@dataclass(frozen=True)
class Confounding:
    column: str  # of z
    terms: list[str]  # in words, the strongest first


def rows_to_check(columns: int) -> int:
    """Enough to show a bias that matters, and fewer in wide data, where each row costs more."""
    return min(max(200_000 // columns, 2000), 10_000)


def confounding(data: SurvivalData, score: Tensor, total: int) -> Confounding | None:
    """Look among the curves, steps and products of x and w, in some of a fit's ``total`` rows.

    The rows are in random order, and ``score`` ``(n,)`` is ∂ log L_i/∂ location. Terms are chosen for the
    outcome, and their combination is tested on z; then the other way round. So each test is of something
    that the choice has not seen, and keeps its level under randomisation.
    """
    candidates, weight = (
        standardised(torch.cat([data.x, data.w], 1)),
        data.row_weight / data.row_weight.mean(),
    )
    if not (kept := independent(candidates.T)):
        return None
    shapes = Shapes.of(candidates[:, kept])
    design = with_constant(standardised(torch.cat([data.z, data.x], 1))).T

    def chosen(target: Tensor, given: Tensor) -> list[Term]:
        scale = design_effect(target, shapes.values, weight, data.cluster)
        return shapes.predicting(target, given, weight / scale)

    def strength(target: Tensor, term: Tensor) -> float:
        """The size of a robust score statistic."""
        parts = cluster_sums(weight * target * term, data.cluster)
        return abs(float(parts.sum() / (parts - parts.mean()).norm().clamp(min=1e-100)))

    score = residual(score.nan_to_num(0, 0, 0), design, weight)
    for_outcome = chosen(score, design)
    for j, name in enumerate(data.names["z"], 1):
        others = torch.cat([design[:j], design[j + 1 :]])
        if not (z := residual(design[j], others, weight)).any():
            continue
        for terms, source, tested in ((for_outcome, score, z), (chosen(z, others), z, score)):
            if not terms:
                continue
            rows = torch.stack([residual(row, others, weight) for row in shapes(terms)])
            index = source - residual(source, rows, weight)
            statistic = strength(tested, index)
            # An omitted term moves the effect by the product of its two statistics over √n standard errors.
            bias = strength(source, index) * statistic * math.sqrt(total) / len(z)
            if statistic > SIGNIFICANT and bias > LARGE_BIAS:
                sizes = [strength(z, row) * strength(score, row) for row in rows]
                ranked = sorted(zip(sizes, terms, strict=True), reverse=True)
                leading = [term for size, term in ranked if size >= max(sizes) / 4]
                words = (_in_words([kept[column] for column, _ in term], data) for term in leading)
                return Confounding(name, list(dict.fromkeys(words)))
    return None


def _in_words(columns: list[int], data: SurvivalData) -> str:
    """A term in these columns of x and w, side by side."""
    names = list(dict.fromkeys((data.names["x"] + data.names["w"])[column] for column in columns))
    if len(names) > 1:
        return f"the interaction of {' and '.join(names)}"
    return f"a nonlinear effect of {names[0]}" if columns[0] < data.x.shape[1] else f"an effect of {names[0]}"
