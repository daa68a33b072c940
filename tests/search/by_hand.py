"""Samples, and fits whose figures are given by hand."""

from dataclasses import replace

import numpy as np
import torch

from risa_torch import RISAModel
from risa_torch.data.survival import check_data
from risa_torch.mixture.families import get_family
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec
from risa_torch.model.settings import check_settings
from risa_torch.search.objections import Sizes
from risa_torch.search.planning import planned
from risa_torch.search.sample import ONE_GROUP, SearchSample

NORMAL = get_family("normal")


def sample_of(n=1000, *, constant=False, slope=False, p=4, outcome=None, **settings):
    """n events, all informative. z is a normal column, or with ``constant`` a column of ones; or both."""
    rng = np.random.default_rng(0)
    z, x, noise = np.ones(n) if constant else rng.normal(size=n), rng.normal(size=(n, p)), rng.normal(size=n)
    z = np.column_stack([z, rng.normal(size=n)]) if slope else z
    event, time = outcome(x, noise) if outcome else (np.ones(n), np.exp(noise))
    data = check_data(z, x, event, time, None, names=None, fit_intercept=True, device=None)
    prepared, plan = planned(data, check_settings(RISAModel(**settings)))
    return SearchSample(prepared.data, replace(plan, levels_off=True))


def params_of(sample, family=NORMAL, baseline=False, **parts):
    """All values are 0, but subgroup intercepts lie 5 apart."""
    varying = sample.plan.views.baseline if baseline else sample.plan.views.whole
    params = Params.zeros(sample.seen(varying), [Spec(family, varying, **parts)])
    if varying.baseline:
        params.rho[0, :, 0] = 5 * torch.arange(params.spec.k)
    return params


def fit_of(sample, criterion=0.0, events=None, members=None, plateau=50, params=None, **parts):
    """A fit with this criterion, whose groups are equal unless their sizes are given."""
    params = params_of(sample, **parts) if params is None else params
    events = events or [1000 / params.spec.k] * params.spec.k
    log_likelihood = (sample.price(params.spec, int(params.free.sum())) - criterion) / 2
    counts = plateau if isinstance(plateau, tuple) else (plateau,) * 3
    return sample.scored(
        params, ONE_GROUP, log_likelihood, log_likelihood, Sizes(events, members or events, counts)
    )
