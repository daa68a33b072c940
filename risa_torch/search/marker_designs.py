"""The combinations of their columns on which the marker's blocks are fitted."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.standardize import centre_and_scale, standardised
from risa_torch.mixture.blocks import choice_cost
from risa_torch.mixture.likelihood import of_block, rowwise
from risa_torch.search.prepare import Prepared
from risa_torch.search.sample import SearchSample
from risa_torch.search.search import Found
from risa_torch.search.stepwise import forward, independent

_ROWS = 20_000  # of the shuffled data, on which the curves are chosen


def with_curves(prepared: Prepared, found: Found) -> tuple[Prepared, SearchSample]:
    """Add those of the marker's terms that predict log time in both arms, beyond a straight line.

    Left out, a curved common effect could pass for a change in the effect of z. Each term is fitted less
    its own straight line, so that the effects of x keep their meaning.
    """
    marker, params, some = prepared.covariates.marker, found.fit.params, slice(_ROWS)
    assert marker is not None
    data = found.sample.seen(params.spec.varying).rows(some)
    basis = marker.basis(prepared.source.w[prepared.order[some]])
    lines, terms = basis.tensor_split([1 + len(marker.columns)], 1)
    given = torch.cat([data.z, data.x, data.w, standardised(lines[:, 1:]).T.to(data.z)])
    score = of_block(params, "beta", rowwise(data, params).score[0])[0]
    needed = math.log(found.sample.data.size) + choice_cost(terms.shape[1])
    if not (chosen := forward(terms.T, given, score, data.row_weight, needed)):
        return prepared, found.sample
    size = lines.norm(dim=0).clamp(min=1e-100)
    slopes = torch.linalg.pinv(lines / size) @ terms[:, chosen] / size[:, None]
    combinations = torch.cat([-slopes, torch.ones_like(terms[0]).diag()[:, chosen]])
    combinations = combinations / centre_and_scale(basis @ combinations)[1]
    return _with_design(prepared, found.sample, "curved_effects", prepared.covariates.curved(), combinations)


def with_slopes(prepared: Prepared, sample: SearchSample) -> tuple[Prepared, SearchSample]:
    """Add the slopes of each effect of z, on log time and on the cure logit, and the marker's own effect.

    z is centred in z·s, so that its other coefficients stay those of the average subject.
    """
    source, marker, data = prepared.source, prepared.covariates.marker, sample.data
    assert marker is not None
    (centre, scale), q = centre_and_scale(source.z), source.z.shape[1]
    effects = [term - 1 for term in sample.plan.cure_terms[1:]]
    slopes = pad(
        (torch.cat([torch.ones_like(centre).diag(), -centre[None]]) / scale)[:, effects],
        (0, 0, 0, len(marker.means)),
    )
    unit = torch.ones_like(slopes[:, 0]).diag()
    of_marker, of_w = unit[:, q, None], unit[:, q + 1 :][:, marker.columns]
    of_w = of_w / centre_and_scale(source.w[:, marker.columns])[1]

    # In log time its own effect is that of its columns, and of what their line leaves, unless x has them.
    w = source.w[prepared.order]
    known = torch.cat([data.z, data.x]).double()
    own = torch.cat([(w - marker.means)[:, marker.columns].T, marker(w)[None]])
    added = [j - len(known) for j in independent(torch.cat([known, own])) if j >= len(known)]
    remainder = of_marker - pad(marker.linear[1:], (q + 1, 0))[:, None]
    in_time = torch.cat([slopes, torch.cat([of_w, remainder], 1)[:, added]], 1)
    columns = prepared.covariates.graded()
    prepared, sample = _with_design(prepared, sample, "graded_effect", columns, in_time)
    return _with_design(prepared, sample, "graded_cure", columns, torch.cat([slopes, of_marker], 1))


def _with_design(
    prepared: Prepared, sample: SearchSample, name: str, columns: Tensor, combinations: Tensor
) -> tuple[Prepared, SearchSample]:
    design = (columns @ combinations)[prepared.order].T.contiguous().to(sample.data.z)
    prepared = replace(prepared, to_user_units=prepared.to_user_units | {name: combinations})
    return prepared, sample.with_designs(**{name: design})
