"""The sparse membership model: which columns of w enter the gate, and in what shape.

The groups are searched for without a gate. One is added if the test of modifiers rejects, which also
earns a second group, or if a column pays for its logits. Otherwise the effect only tilts along the marker.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.inference.adjusted import adjusted
from risa_torch.inference.marker import Marker
from risa_torch.inference.modifiers import Scan, scan
from risa_torch.inputs.data import SurvivalData
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.search.conversions import in_view
from risa_torch.search.gates import Gate, Gated
from risa_torch.search.prepare import Prepared
from risa_torch.search.sample import Sample
from risa_torch.search.search import Found
from risa_torch.selection.planning import one_group
from risa_torch.selection.settings import Settings


@dataclass(frozen=True)
class Membership:
    """A search's result with w put back. Its ``prepared`` maps θ to the marker's coefficients too."""

    prepared: Prepared
    found: Found
    scan: Scan
    columns: list[int]  # of w, on which the gate rests
    by_test: bool  # whether the test earned the gate
    direction: Tensor  # (1 + q,): of the tilt, in 1 and z; 0 with a gate
    omitted_se: Tensor  # (K, m): what a column's logits would have if it were in the gate

    def completed(
        self, estimate: Coefficients, se: Coefficients, joint: Tensor
    ) -> tuple[Coefficients, Coefficients, Tensor]:
        """Add what θ does not hold: the tilt, and standard errors for the logits that were left at 0."""
        place, along = estimate.positions(), torch.zeros_like(joint[0])
        along[torch.cat([place.shift[-1:], place.tilt])] = self.direction
        estimate = estimate.with_flat(estimate.flat() + self.scan.probability * self.scan.slope * along)
        gamma = se.gamma.clone()
        gamma[1:, 1:] = torch.where(gamma[1:, 1:] > 0, gamma[1:, 1:], self.omitted_se[1:])
        return estimate, se.but(gamma=gamma), joint + self.scan.tilt_variance * along[:, None] * along


def without_gate(source: SurvivalData) -> SurvivalData:
    return replace(source, w=source.w[:, :0])


def scanned(source: SurvivalData, settings: Settings, search: tuple[Prepared, Found] | None = None) -> Scan:
    """Look for modifiers, from a ``search`` without a gate or else from a new fit of one group."""
    prepared, found = search or one_group(without_gate(source), settings)[::2]
    w = source.w[prepared.order]
    return scan(adjusted(prepared, found, w), w, prepared.cluster, source.names, settings.generator())


def choose_membership(
    source: SurvivalData, prepared: Prepared, found: Found, settings: Settings
) -> Membership:
    """Add ``source.w`` to a search that did not see it."""
    seen, m = scanned(source, settings, (prepared, found)), source.w.shape[1]
    prepared, w = replace(prepared, source=source), source.w[prepared.order]
    features = torch.cat([(w - seen.marker.means).T, seen.marker(w)[None]])
    gated = _best_gate(prepared, found, seen, features)
    gate, sample, q = gated.gate, gated.gate.sample, source.z.shape[1]
    prepared = _with_way_back(prepared, gate, seen.marker)

    direction, fit = w.new_zeros(1 + q), gated.fit
    if gate.chosen:
        [fit] = sample.fit([fit.start()], tol=sample.plan.tol)
    elif not prepared.views.whole.baseline:
        z = source.z[prepared.order, seen.column]
        centre = z @ sample.data.row_weight.double() / sample.data.size
        direction[0], direction[1 + seen.column] = -centre, 1.0
        # The tilt is not estimated with θ, so it enters the memberships as an offset.
        tilt = seen.probability * seen.slope * (z - centre) * features[m]
        moved = (tilt / prepared.scaling.scale).to(sample.data.z)
        entry = None if sample.data.entry is None else sample.data.entry - moved
        observed = sample.data.observed.rescaled(lambda y: y - moved)
        offset = sample.data.row_offset + tilt.to(moved)
        sample = Sample(replace(sample.data, observed=observed, entry=entry, offset=offset), sample.plan)
    return Membership(
        prepared,
        replace(found, sample=sample, fit=fit),
        seen,
        seen.marker.columns.tolist() if m in gate.chosen else gate.chosen,
        by_test=bool(gate.chosen) and seen.test.rejects,
        direction=direction,
        omitted_se=gated.precision(features[:m]).rsqrt() if fit.k > 1 else w.new_zeros(1, m),
    )


def _with_way_back(prepared: Prepared, gate: Gate, marker: Marker) -> Prepared:
    """Extend the maps to the user's units: by ``shift`` for the location, and by ``bend`` for the logits."""
    inverse, d, m = prepared.scaling.inverse, len(prepared.scaling.inverse), len(marker.means)
    picks = inverse.new_ones(m + 1).diag()[:, gate.chosen]
    rows = [torch.cat([inverse, inverse @ gate.added[:, :d].T], 1), pad(picks @ gate.added[:, d:].T, (d, 0))]
    # Each feature as a combination of 1, w and the marker's remainder.
    lines = torch.cat([-marker.means[None], inverse.new_ones(m).diag()])
    lines = torch.cat([pad(lines, (0, 0, 0, 1)), pad(marker.linear, (0, 1), value=1.0)[:, None]], 1)
    logits = torch.cat([pad(inverse.new_ones(1, 1), (0, 0, 0, m + 1)), lines @ picks], 1) @ gate.inverse
    return replace(prepared, scaling=replace(prepared.scaling, inverse=torch.cat(rows)), gate_inverse=logits)


def _best_gate(prepared: Prepared, found: Found, seen: Scan, features: Tensor) -> Gated:
    """The marker, the last of the ``features``, competes with linear logits in the chosen columns."""
    m, baseline = len(features) - 1, prepared.views.whole.baseline

    def gate(chosen: list[int], common: bool = not baseline) -> Gate:
        return Gate.of(found.sample, features, chosen, common=common)

    linear = none = Gated(gate([]), found.fit)
    rivals = []
    if seen.test.rejects and found.sample.plan.limit > 1:
        rivals.append(_along_marker(prepared, found, seen, gate([m])))
        linear = rivals[0].moved(gate(seen.marker.columns.tolist()))
    while linear.fit.k > 1 and (more := linear.wanted(features[:m])):
        linear = linear.moved(gate(sorted(linear.gate.chosen + more)))

    def rank(gated: Gated) -> tuple[bool, float]:
        """The marker pays for each of its columns, as their linear logits would, and for its shape."""
        unpaid = (m in gated.gate.chosen) * ((len(seen.marker.columns) - 1) * (gated.fit.k - 1) + 1)
        criterion = gated.fit.criterion + unpaid * math.log(found.sample.data.size)
        return gated.fit.objection is not None, criterion

    # Where z is a constant, a covariate's own effect makes the test reject, and earns no group.
    best = min([linear, *rivals, *[none] * baseline], key=rank)
    if len(best.gate.added):
        best = min(best.moved(gate(best.gate.chosen, common=False)), best, key=rank)
    return best.settled() if best.gate.chosen else best


def _along_marker(prepared: Prepared, found: Found, seen: Scan, gate: Gate) -> Gated:
    """The best fit with two or more groups whose effects differ, and the marker in its gate."""
    fits, k, due = found.ranking.by_size, found.fit.k, []
    sample, fixed = found.sample, found.sample.plan.n_groups
    for size in [k] if fixed else [k, k + 1]:
        if size > 1 and (fit := fits.get(size)):
            varying = fit.spec.varying if fit.spec.varying.columns[seen.column] else prepared.views.whole
            due.append(fit.start(gate.carried(in_view(sample, fit.params, varying), sample)))
    if fixed in (None, 2):
        change = seen.slope * prepared.source.z[prepared.order, seen.column] / prepared.scaling.scale
        one = fits[1].params  # a change with time may have stood in for the groups
        one = one if sample.plan.over_time.required else one.as_spec(one.spec.constant_in_time())
        due += gate.split(gate.carried(one, sample), change)
    return gate.fitted(due)
