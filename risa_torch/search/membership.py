"""What w does in the sparse model: it marks groups, or else it grades the effect.

The search runs without w. Groups then get a gate if that pays its price and beats a graded effect.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.blocks import GRADED
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.likelihood import of_block, rowwise
from risa_torch.mixture.marker import Marker
from risa_torch.search.conversions import in_view
from risa_torch.search.gates import Gate, Gated, settled
from risa_torch.search.graded import Graded
from risa_torch.search.marker_designs import with_curves, with_slopes
from risa_torch.search.prepare import Prepared
from risa_torch.search.ranking import is_rival
from risa_torch.search.sample import Fit
from risa_torch.search.search import Found

# In parameters. A step in the effect divides the subjects in two, which groups say more plainly. So it is
# reported as a graded effect only if that fits far better.
_STEP_COST = 4


class Evidence(NamedTuple):
    """What the test of modifiers found: a model-averaged change in one effect of z, along the marker."""

    is_significant: bool
    marker: Marker
    column: int  # of z
    slope: float  # of the standardised log time, for each unit of the marker, if there is a modifier
    probability: float  # that there is one, among the marker's leading columns
    is_step: bool  # whether its leading part is more likely a step than gradual
    z: Tensor  # (q, n): less what the covariates predict of it
    unexplained: Tensor  # (q,): each effect's variance beyond the shrunk marker, in units of its estimate's


@dataclass(frozen=True)
class RoleOfW:
    """A search's result with w put back. Its ``prepared`` maps θ to the marker's coefficients too."""

    prepared: Prepared
    found: Found
    evidence: Evidence
    columns: list[int]  # of w, on which the gate rests
    compared: Fit  # as it met the criterion, before any shrinkage
    omitted_se: Tensor  # (K, m): what a column's logits would have if it were in the gate

    @property
    def by_test(self) -> bool:
        """Whether there is a gate, and the test of modifiers confirms it."""
        return bool(self.columns) and self.evidence.is_significant

    @property
    def graded_by(self) -> list[int]:
        """The columns of w that grade the effect, if the test makes that a finding."""
        is_found = GRADED[0] in self.prepared.to_user_units and self.evidence.is_significant
        return self.evidence.marker.columns.tolist() if is_found else []

    def with_doubt(self, estimate: Coefficients, joint: Tensor) -> Tensor:
        """The covariance, with what a graded effect's slopes gain because the marker may be false."""
        place, added = estimate.positions(), torch.zeros_like(joint[0])
        chance = max(self.evidence.probability, 1e-9)
        for name in estimate.tensors.keys() & set(GRADED):
            slopes = slice(estimate.rho.shape[1])
            added[place[name][slopes]] = estimate[name][slopes].square() * (1 - chance) / chance
        return joint + added.diag()

    def unexplained(self, se: Coefficients) -> Tensor:
        """``(2, q)``: each effect's further variance with w, on log time and on the cure logit."""
        params = self.found.fit.params
        data = self.found.sample.seen(params.spec.varying)
        curvature = of_block(params, "beta", rowwise(data, params).location_curvature[0])[0].clamp(min=0)
        information = self.evidence.z.square() @ (curvature * data.row_weight).double()
        of_time = (self.prepared.scaling.scale**2 / information).nan_to_num(posinf=0)
        of_cure = se.cure[1 : 1 + len(of_time)].square().nan_to_num(posinf=0) if len(se.cure) else 0 * of_time
        return torch.stack([of_time, of_cure]) * self.evidence.unexplained

    def with_omitted(self, se: Coefficients) -> Coefficients:
        """Add standard errors for the logits that were left at 0."""
        gamma = se.gamma.clone()
        gamma[1:, 1:] = torch.where(gamma[1:, 1:] > 0, gamma[1:, 1:], self.omitted_se[1:])
        return se.but(gamma=gamma)


def role_of_w(source: SurvivalData, prepared: Prepared, found: Found, seen: Evidence) -> RoleOfW:
    """Add ``source.w`` to a search that did not see it."""
    m = source.w.shape[1]
    covariates, w = replace(prepared.covariates, w=source.w, marker=seen.marker), source.w[prepared.order]
    prepared = replace(prepared, source=source, covariates=covariates)
    features = torch.cat([(w - seen.marker.means).T, seen.marker(w)[None]])
    bar, graded = min(found.fit.criterion, found.ranking.rival_criterion), None
    if not prepared.views.whole.baseline:  # a constant has no effect to grade
        before, (prepared, found) = found.fit.criterion, _with_curves(prepared, found)
        bar += found.fit.criterion - before
        with_graded, sample = with_slopes(prepared, found.sample)
        plainer = found.fit if sample.plan.n_groups or found.fit.k == 1 else found.ranking.by_size[1]
        graded = Graded.of(sample, found.fit, plainer if seen.is_significant else None)
        bar = min(bar, _graded_criterion(graded, seen))

    none = Gated(Gate.of(found.sample, features, [], common=False), found.fit)
    gated = _best_gate(prepared, found, seen, features, none)
    is_ahead = gated.gate.chosen and _rank(gated, seen, m) < (found.fit.objection is not None, bar)
    if is_ahead and (found.fit.spec.effects_differ or not _marks_baseline(gated, found)):
        sample, compared = gated.gate.sample, gated.fit
        [fit] = sample.fit([compared.start()], tol=sample.plan.tol)
    elif graded is None:
        gated, sample, fit, compared = none, found.sample, found.fit, found.fit
    else:
        (sample, fit, scales), compared = graded.shrunk(seen.probability), graded.fit
        shrunk = {name: with_graded.to_user_units[name] * scale.to(w) for name, scale in scales.items()}
        prepared = replace(prepared, to_user_units=prepared.to_user_units | shrunk)
        gated = Gated(replace(none.gate, sample=sample), fit)
    return RoleOfW(
        _with_gate_in_user_units(prepared, gated.gate, seen.marker),
        replace(found, sample=sample, fit=fit),
        seen,
        seen.marker.columns.tolist() if m in gated.gate.chosen else gated.gate.chosen,
        compared,
        omitted_se=gated.precision(features[:m]).rsqrt() if fit.k > 1 else w.new_zeros(1, m),
    )


def _marks_baseline(gated: Gated, found: Found) -> bool:
    """Whether groups that differ in baseline alone do as well with the same gate.

    A covariate may divide both arms into early and late failures, which new groups would fit in one arm.
    """
    plan, gate, fit = found.sample.plan, gated.gate, gated.fit
    if not (fit.spec.effects_differ and plan.rivals and plan.views.baseline) or plan.n_groups:
        return False
    due = [fit.start(in_view(gate.sample, fit.params, plan.views.baseline))]
    if rival := found.ranking.baseline_rival:
        due.append(rival.start(gate.carried(rival.params, found.sample)))
    rivals = gate.sample.fit(due, lambda spec: fit.criterion)
    return any(is_rival(rival) and rival.criterion <= fit.criterion for rival in rivals)


def _with_curves(prepared: Prepared, found: Found) -> tuple[Prepared, Found]:
    """With the winner fitted again, if the marker's covariates have curved effects of their own."""
    prepared, sample = with_curves(prepared, found)
    if sample is not found.sample:
        [fit] = sample.fit([found.fit.start(found.fit.params.for_data(sample.seen(found.fit.spec.varying)))])
        found = replace(found, sample=sample, fit=fit)
    return prepared, found


def _graded_criterion(graded: Graded, seen: Evidence) -> float:
    """It pays for the marker's columns as groups do, and more if the marker is a step."""
    n_uncounted_parameters = len(seen.marker.columns) + _STEP_COST * seen.is_step
    return (
        math.inf
        if graded.fit.objection
        else graded.criterion + n_uncounted_parameters * math.log(graded.sample.data.size)
    )


def _rank(gated: Gated, seen: Evidence, m: int) -> tuple[bool, float]:
    """The marker, feature m, pays for each of its columns as their linear logits would, and for its shape."""
    n_uncounted_parameters = (m in gated.gate.chosen) * (
        (len(seen.marker.columns) - 1) * (gated.fit.k - 1) + 1
    )
    criterion = gated.fit.criterion + n_uncounted_parameters * math.log(gated.gate.sample.data.size)
    return gated.fit.objection is not None, criterion


def _with_gate_in_user_units(prepared: Prepared, gate: Gate, marker: Marker) -> Prepared:
    """Extend the maps to the user's units: by ``shift`` for the location, and by ``bend`` for the logits."""
    inverse, d, m = prepared.scaling.inverse, len(prepared.scaling.inverse), len(marker.means)
    picks = inverse.new_ones(m + 1).diag()[:, gate.chosen]
    rows = [torch.cat([inverse, inverse @ gate.added[:, :d].T], 1), pad(picks @ gate.added[:, d:].T, (d, 0))]
    # Each feature as a combination of 1, w and the marker's remainder.
    lines = torch.cat([-marker.means[None], inverse.new_ones(m).diag()])
    lines = torch.cat([pad(lines, (0, 0, 0, 1)), pad(marker.linear, (0, 1), value=1.0)[:, None]], 1)
    logits = torch.cat([pad(inverse.new_ones(1, 1), (0, 0, 0, m + 1)), lines @ picks], 1) @ gate.inverse
    return replace(prepared, scaling=replace(prepared.scaling, inverse=torch.cat(rows)), gate_inverse=logits)


def _best_gate(prepared: Prepared, found: Found, seen: Evidence, features: Tensor, none: Gated) -> Gated:
    """The marker, the last of the ``features``, competes with linear logits in the chosen columns."""
    m, baseline = len(features) - 1, prepared.views.whole.baseline

    def gate(chosen: list[int], common: bool = not baseline) -> Gate:
        return Gate.of(found.sample, features, chosen, common=common)

    linear, rivals = none, []
    if seen.is_significant and found.sample.plan.limit > 1:
        rivals.append(_along_marker(prepared, found, seen, gate([m])))
        linear = rivals[0].moved(gate(seen.marker.columns.tolist()))
    while linear.fit.k > 1 and (more := linear.wanted(features[:m])):
        linear = linear.moved(gate(sorted(linear.gate.chosen + more)))

    rank = functools.partial(_rank, seen=seen, m=m)
    best = min([linear, *rivals], key=rank)
    if len(best.gate.added):
        best = min(best.moved(gate(best.gate.chosen, common=False)), best, key=rank)
    return Gated(best.gate, settled(best.gate.sample, best.fit)) if best.gate.chosen else best


def _along_marker(prepared: Prepared, found: Found, seen: Evidence, gate: Gate) -> Gated:
    """The best fit with two or more groups whose effects differ, and the marker in its gate."""
    fits, k, due = found.ranking.by_size, found.fit.k, []
    sample, fixed = found.sample, found.sample.plan.n_groups
    for size in [k] if fixed else [k, k + 1]:
        if size > 1 and (fit := fits.get(size)):
            varying = fit.spec.varying if fit.spec.varying.columns[seen.column] else prepared.views.whole
            due.append(fit.start(gate.carried(in_view(sample, fit.params, varying), sample)))
    if fixed in (None, 2):
        change = seen.slope * prepared.exposure[prepared.order, seen.column]
        one = fits[1].params  # a change with time may have stood in for the groups
        one = one if sample.plan.over_time.required else one.as_spec(one.spec.constant_in_time())
        due += gate.split(gate.carried(one, sample), change)
    return gate.fitted(due)
