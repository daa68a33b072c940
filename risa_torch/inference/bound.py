"""How much "one group" rules out: a profile-likelihood bound on the gap between two equal groups."""

import math
from statistics import NormalDist

import numpy as np
import torch

from risa_torch.mixture.newton import Race, maximise
from risa_torch.mixture.params import Params
from risa_torch.search.conversions import in_family
from risa_torch.search.plan import Plan
from risa_torch.search.prepare import Prepared
from risa_torch.search.search import GROWTH, SCREENING_EVENTS, Found

_EVENTS = 20_000  # a larger study is bounded on a subsample, which can only loosen the bound
_FIRST_EVENTS = GROWTH * SCREENING_EVENTS  # on which the gaps and error families are first tried
_FAR = 5.0  # in log-likelihood
_GAPS = [2 ** (step / 2 - 2) for step in range(13)]  # in standard deviations of log time
_NORMAL = NormalDist()


def effect_bounds(prepared: Prepared, plan: Plan, one: Found) -> list[float]:
    """For each column of z, the 95% upper bound on the gap between two equal groups' log ratios.

    At each gap, all else is estimated again, the error family too, since one group's errors may have
    absorbed the groups. The bound is infinite where even groups 16 standard deviations apart would fit.
    """
    whole, fit, gaps = one.sample.data, one.fit.params, np.array([0.0, *_GAPS])
    families = dict.fromkeys([fit.spec.family, *([] if fit.spec.is_transformed else plan.classical)])
    samples = [whole.subsample_rows(events) for events in (_FIRST_EVENTS, _EVENTS)]
    samples = samples[len(samples[0][0]) == len(samples[1][0]) :]
    laws = Params.join([in_family(whole.sampled(*samples[-1]), fit, family) for family in families])
    # All of z becomes common, and one held column sets the two groups apart.
    whole = whole.with_designs(rho=whole.w[:1], beta=torch.cat([whole.z, whole.x]), gate=whole.w[:1])
    gap_of = np.arange(len(gaps)).repeat(len(laws))
    first = laws.for_data(whole).set(beta=laws.locations[:, 0])
    first = first[[j for _ in gaps for j in range(len(laws))]].but(k=2, held=("rho", "gate"))
    first = first.set(rho=torch.from_numpy(gaps[gap_of, None, None] * [[-0.5], [0.5]]))
    first.gate.zero_()
    bounds = []
    for column in prepared.exposure[prepared.order].T:
        size = float(column[column != 0].square().mean().sqrt()) if column.any() else 1.0
        pair, starts, each = whole.with_designs(rho=(column / size)[None].to(whole.x)), first, gap_of
        for rows in samples:
            data, profile = pair.sampled(*rows), np.full(len(gaps), -np.inf)
            found = maximise(data, starts, tol=0.01, max_iter=30, race=Race(each))
            np.maximum.at(profile, each, objective := found.point.objective)
            # What a subsample rejects by far is not fitted to all rows, but for the gap next to the rest.
            last = np.flatnonzero(profile >= profile.max() - _FAR).max() + 1
            kept = np.flatnonzero((each <= last) & (objective >= profile[each] - _FAR)).tolist()
            starts, each = found.params[kept], each[kept]
        needed = 2 * math.log(max(data.size, 2))
        gap, unit = upper_limit(gaps.tolist(), profile.tolist(), needed), prepared.scaling.scale
        if fit.spec.is_transformed:  # in units of the σ that such groups would have
            unit = math.exp(-np.interp(gap, gaps[each], starts.log_sigma.numpy()))
        bounds.append(gap * unit / size)
    return bounds


def upper_limit(gaps: list[float], profile: list[float], needed: float) -> float:
    """The largest gap that the ``profile`` log-likelihood does not reject.

    The bound is shown only if twice the gain from two groups fell short of ``needed``, which makes a
    small estimate less surprising. So with the signed roots Z at a gap of 0 and R at the gap in
    question, a gap is rejected if R > 1.96 and Φ(−R)/Φ(√needed − Z − R) < 5%.
    """
    peak = max(profile)
    room = max(math.sqrt(needed) - math.sqrt(2 * (peak - profile[0])), 0.7)
    limit = 1.96
    while _NORMAL.cdf(-limit) > 0.05 * _NORMAL.cdf(room - limit) and limit < 6:
        limit += 0.02
    roots = [math.sqrt(2 * (peak - value)) for value in profile]
    last = max(j for j, root in enumerate(roots) if root <= limit)
    if last == len(gaps) - 1:
        return math.inf
    # Near 0 the root grows with the gap's square or faster, so a line in the gap would fall short.
    share = (limit - roots[last]) / (roots[last + 1] - roots[last])
    return math.sqrt(gaps[last] ** 2 + share * (gaps[last + 1] ** 2 - gaps[last] ** 2))
