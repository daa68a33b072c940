"""No model one edit away beats the one that is reported. The edits here are not the search's own list."""

import itertools

import numpy as np
import pytest

from risa_torch import RISAModel
from risa_torch.data.survival import check_data
from risa_torch.model.settings import check_settings
from risa_torch.ops import threads
from risa_torch.search import search, starts
from risa_torch.search.conversions import converted
from risa_torch.search.neighbours import flexible_laws, with_size
from risa_torch.search.planning import planned
from risa_torch.search.ranking import Ranking
from risa_torch.search.sample import Start


def random_study(seed, n):
    """One to three groups, with any of several laws, columns, spreads and cured shares."""
    rng = np.random.default_rng([seed, n])
    k, x, treated = rng.integers(1, 4), rng.normal(size=(n, 2)), rng.integers(2, size=n)
    z = [treated[:, None], x[:, :1] ** 2 - 1, np.c_[np.ones(n), treated, rng.normal(size=n)]][rng.integers(3)]
    rho = rng.normal(size=(k, z.shape[1])) * rng.choice([0.4, 1.5]) * (rng.random(z.shape[1]) < 0.8)
    group = rng.integers(k, size=n)
    noise = [rng.normal(size=n), rng.standard_t(4, n), -rng.gumbel(size=n), np.log(rng.gamma(3, size=n))]
    sigma = 0.5 * np.exp(rng.choice([0, 0.3]) * x[:, 1] + rng.choice([0, 0.4]) * group)
    time = np.exp((z * rho[group]).sum(1) + 0.5 * x[:, 0] + sigma * noise[rng.integers(4)])
    time[rng.random(n) < rng.choice([0, 0, 0.25])] = np.inf
    end = np.exp(rng.normal(2.5, 1, n))
    return check_data(
        z, x, time < end, np.minimum(time, end), None, names=None, fit_intercept=True, device=None
    )


def one_edit_away(sample, fit):
    """Each neighbouring model, with the values from which it starts."""
    plan, spec, params = sample.plan, fit.spec, fit.params
    laws = [*plan.families, *flexible_laws(sample.counts(spec.varying).events)]
    specs = [spec.but(family=law) for law in laws] + [spec.but(cure=c) for c in ((), (0,), plan.cure_terms)]
    specs += [spec.but(spread=tuple(set(spec.spread) - {j})) for j in spec.spread]
    for flags in itertools.product((False, True), repeat=len(spec.varying.columns)) if spec.k > 1 else []:
        if any(flags) and sum(np.not_equal(flags, spec.varying.columns)) == 1:
            specs.append(spec.but(varying=plan.views.some(flags)))
    specs += [spec.but(own_spread=not spec.own_spread)] * (spec.k > 1)
    yield from ((other, params) for other in specs)
    for batch in (
        (starts.splits(sample.seen(spec.varying), params), *[starts.deaths(params)] * (spec.k > 1))
        if spec.k > 1
        else [starts.halves(sample.data, params)]
    ):
        yield from ((with_size(plan, spec, batch.spec.k), batch[j : j + 1]) for j in range(len(batch)))


def gain_of_the_best_neighbour(source):
    prepared, plan = planned(source, check_settings(RISAModel()))
    found = search.search(prepared.data, plan)
    due = [
        Start(converted(found.sample, params, spec))
        for spec, params in one_edit_away(found.sample, found.fit)
        if plan.tries(spec)
    ]
    assert len(due) > 10
    fits = [fit for start in due for fit in found.sample.fit([start])]  # one at a time, so none is given up
    return found.fit.criterion - Ranking(plan, [*found.ranking.fits, *fits]).winner.criterion


@pytest.mark.parametrize("seed", [*range(8), 71])  # 71: the best law's start from EM is given up
@threads.lent_to_kernels()
def test_on_small_data(seed):
    assert gain_of_the_best_neighbour(random_study(seed, 400)) < 1


# 21: a flexible law needs new knots on more rows. 134: its best fit is reached by dropping a group.
@pytest.mark.parametrize("seed", [*range(2), 21, 134])
@threads.lent_to_kernels()
def test_on_data_that_are_searched_in_subsamples(seed, monkeypatch):
    monkeypatch.setattr(search, "SCREENING_EVENTS", 60)  # so that 4,000 rows take two or three samples
    assert gain_of_the_best_neighbour(random_study(seed, 4000)) < 1
