"""Modifiers as a reader takes them in: the effect against one covariate, and a rule for who gains."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError
from risa_torch.model.effects_by_model import some_rows
from risa_torch.model.exposure import by_subgroup, fit_subgroups
from risa_torch.model.fits import AnyFit, predictive
from risa_torch.model.predicted_effects import Interval, Scale, quantile_95, standard_error
from risa_torch.model.settings import Settings

_POINTS = 41  # of a curve
_EVENTS_PER_KNOT = 100
_WORTH = 1.15  # the factor by which a second condition must raise the variance that a rule explains


@dataclass(frozen=True)
class EffectCurve:
    """The result of ``effect_curve``: the log time ratio for one unit of a column of ``z``.

    Attributes:
        covariate, effect_of: The names of the columns of ``w`` and of ``z``.
        values: The covariate's values.
        effect: An ``Interval`` at each value. The limits are pointwise.
    """

    covariate: str
    effect_of: str
    values: Tensor
    effect: Interval


@dataclass(frozen=True)
class Condition:
    covariate: str
    above: bool  # whether it reads "covariate > threshold", rather than "≤"
    threshold: float


@dataclass(frozen=True)
class Rule:
    """The result of ``membership_rule``: those who meet the conditions gain most.

    Attributes:
        effect_of: The name of the column of ``z``.
        conditions: One or two, each with a ``covariate``, a ``threshold``, and ``above``: True for >, and
            False for ≤.
        either: Whether one condition is enough, as at the two ends of a U shape.
        share: The fraction of the subjects who meet the conditions.
        inside, outside: The mean, on the rule's scale, of those who do and of those who do not.
        scale: ``"membership"`` where covariates predict groups; the means are then probabilities of being in
            ``group``. For a graded effect they are effects, on the scale ``"log_time"``, or with a cure
            fraction ``"survival"``.
        group: The group in which the treatment lengthens time most.
        horizon: The time for the scale ``"survival"``.
    """

    effect_of: str
    group: int
    conditions: list[Condition]
    share: float
    inside: float
    outside: float
    scale: str = "membership"
    horizon: float | None = None
    either: bool = False


def effect_curve(source: SurvivalData, column: int, modifier: int, settings: Settings) -> EffectCurve:
    """Fit z times a broken line in the modifier, with knots at quantiles of the events' values.

    The fit ignores the marker and the groups, so the band owes nothing to the shape that was chosen.
    """
    own, name = source.w[:, modifier], source.names["w"][modifier]
    seen = own[source.event].sort().values
    for count in range(min(3 + len(seen) // (2 * _EVENTS_PER_KNOT), 5), 1, -1):
        knots = seen[[int((0.05 + 0.9 * j / (count - 1)) * len(seen)) for j in range(count)]].unique()
        knots = knots if len(knots) > 1 else torch.stack([own.min(), own.max()])
        if (data := by_subgroup(source, column, _tents(own, knots))) is not None:
            break
    else:
        raise InputError(
            f"Too few events differ in {name!r} and in z to draw the effect. Choose another covariate."
        )
    fit, values = fit_subgroups(data, settings), own[(own >= knots[0]) & (own <= knots[-1])].unique()
    if len(values) > _POINTS:
        values = torch.lerp(
            knots[0], knots[-1], torch.linspace(0, 1, _POINTS, dtype=own.dtype, device=own.device)
        )
    tents, count = _tents(values, knots), len(knots)
    slopes = pad(tents.double(), (0, len(fit.estimate.flat()) - count))  # ρ comes first
    se, quantile = (find(fit, slopes).to(tents) for find in (standard_error, quantile_95))
    effect = Scale("log_time").interval(tents @ fit.estimate.rho[0], se, quantile)
    return EffectCurve(name, source.names["z"][column], values, effect)


def _tents(values: Tensor, knots: Tensor) -> Tensor:
    """The weights ``(n, J)`` of linear interpolation between the knots, level beyond them."""
    passed = ((values[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    return -torch.cat([torch.ones_like(passed[:, :1]), passed, torch.zeros_like(passed[:, :1])], 1).diff(
        dim=1
    )


def membership_rule(source: SurvivalData, column: int, fit: AnyFit) -> Rule | None:
    """The threshold, or pair of them, that best explains who gains in the model."""
    columns = fit.graded_by or (range(source.w.shape[1]) if fit.gate_columns is None else fit.gate_columns)
    if not (fit.graded_by or (fit.n_groups > 1 and fit.varies[column])):
        return None
    data = source.rows(some_rows(source))
    cuts = [(j, above, cut) for j in columns for cut in _cuts(data.w[:, j]) for above in (True, False)]
    if not cuts:
        return None
    group, weight = int(fit.estimate.rho[:, column].argmax()), data.row_weight / data.row_weight.sum()
    gain, scale = _gains(data, column, group, fit)
    meets = torch.stack([(data.w[:, j] > cut) == above for j, above, cut in cuts]).double()
    # Entry (a, b) is for both conditions, so the diagonal is for one.
    share, mass, mean = meets * weight @ meets.T, meets * (weight * gain) @ meets.T, weight @ gain
    excess, owner = mass - share * mean, share.new_tensor([j for j, *_ in cuts])
    # Those between two thresholds of one covariate may also be the ones who gain least.
    is_band = (owner[:, None] == owner) & (share < torch.minimum(share.diagonal(), share.diagonal()[:, None]))
    excess = torch.where(is_band, excess, excess.clamp(min=0))
    explained = excess.square() / (share * (1 - share)).clamp(min=1e-9)
    a, b = divmod(int((explained + (_WORTH - 1) * explained.diagonal().diag()).triu().argmax()), len(cuts))
    either = bool(a != b and excess[a, b] < 0)
    conditions = [
        Condition(source.names["w"][j], above != either, cut)
        for j, above, cut in (cuts[c] for c in sorted({a, b}))
    ]
    part, total = (1 - share[a, b], mean - mass[a, b]) if either else (share[a, b], mass[a, b])
    inside, outside = float(total / part), float((mean - total) / (1 - part))
    name, horizon = source.names["z"][column], fit.horizon if scale == "survival" else None
    return Rule(name, group, conditions, float(part), inside, outside, scale, horizon, either)


def _gains(data: SurvivalData, column: int, group: int, fit: AnyFit) -> tuple[Tensor, str]:
    """Each subject's figure for a rule, and its scale. A time ratio would omit any effect on cure."""
    z, x, w = (part.to(fit.estimate.rho) for part in (data.z, data.x, data.w))
    if not fit.graded_by:
        return predictive(fit, z, x, w).log_prior[:, group].exp().to(data.w), "membership"
    scale = Scale.of("survival" if fit.cure else "log_time", fit.horizon)
    gain = scale.change(*(predictive(fit, values, x, w) for values in _high_and_low(z, column)))
    return gain.to(data.w), scale.name


def _high_and_low(z: Tensor, column: int) -> list[Tensor]:
    """z with the column at each of its two values, or else half a unit on each side of its mean."""
    own, is_own = z[:, column], torch.arange(z.shape[1], device=z.device) == column
    values = own.unique()
    low, high = values if len(values) == 2 else (own.mean() - 0.5, own.mean() + 0.5)
    z = z * (z[own != 0] != 0).any(0)  # a subject of a further arm is taken as a control
    return [torch.where(is_own, value, z) for value in (high, low)]


def _cuts(values: Tensor) -> list[float]:
    """The least value and the deciles, in the fewest digits that move under 2% of the subjects across."""
    ordered, found = values.sort().values.cpu(), set()
    for decile in range(10):
        exact = float(ordered[decile * len(ordered) // 10])
        for digits in itertools.count(1):
            moved = ((ordered > (cut := float(f"{exact:.{digits}g}"))) != (ordered > exact)).double().mean()
            if moved < 0.02 and (cut >= ordered[0]) and (cut < ordered[-1] or cut == exact):
                break
        found |= {cut} if cut < ordered[-1] else set()
    return sorted(found)
