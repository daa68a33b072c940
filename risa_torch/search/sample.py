"""The rows on which models are compared, and the step from starts to scored fits."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.newton import Race, maximise
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.search.criterion import Counts, price
from risa_torch.search.objections import Objection, Sizes, objection
from risa_torch.search.plan import Plan

# In the objective, for a fit to displace another. So of two that reach one maximum, the earlier stays.
LEAST_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class Grouping:
    """Stands for one way of dividing the subjects, which a fit keeps when its other parts are changed.

    A mixture's likelihood has several maxima, so one model is tried once for each grouping.
    """


ONE_GROUP = Grouping()


@dataclass(frozen=True)
class Start:
    params: Params  # of one model
    grouping: Grouping = ONE_GROUP
    patience: int = 1  # the steps that it may take before it can be given up


@dataclass(frozen=True, eq=False)
class Fit:
    """One model with its values, scored on one sample."""

    params: Params
    grouping: Grouping
    objective: float  # the log-likelihood plus the log prior
    log_likelihood: float
    price: float
    sizes: Sizes
    objection: Objection | None  # of its own, whatever the other fits
    counts: Counts  # of the sample
    converged: bool = False
    headroom: float = 0.0  # the most that further steps would add to the log-likelihood
    information: NDArray | None = None  # on the free parameters; EM's fits have none

    @property
    def spec(self) -> Spec:
        return self.params.spec

    @property
    def k(self) -> int:
        return self.params.spec.k

    @property
    def criterion(self) -> float:
        """Lower is better."""
        return self.price - 2 * self.log_likelihood

    @property
    def reachable(self) -> float:
        return self.log_likelihood + self.headroom

    def start(self, params: Params | None = None) -> Start:
        """A start with this fit's grouping, at other values if they are given."""
        return Start(self.params if params is None else params, self.grouping)


def best_of(fits: Sequence[Fit]) -> Fit:
    """The fit with the lowest criterion, among those with no objection if there are any."""
    return min(fits, key=lambda fit: (fit.objection is not None, fit.criterion))


@dataclass(frozen=True)
class SearchSample:
    """Rows in which all of z varies, with each other view of them made once."""

    data: MixtureData
    plan: Plan
    _views: dict[Varying, tuple[MixtureData, Counts]] = field(default_factory=dict, init=False)

    def _view(self, varying: Varying) -> tuple[MixtureData, Counts]:
        if varying not in self._views:
            self._views[varying] = (data := self.plan.views.seen(self.data, varying)), Counts.of(data)
        return self._views[varying]

    def seen(self, varying: Varying) -> MixtureData:
        return self._view(varying)[0]

    def counts(self, varying: Varying) -> Counts:
        return self._view(varying)[1]

    def at_most(self, events: int) -> "SearchSample":
        """A subsample of about this many informative events, or this sample itself if it has few more."""
        data = self.data.subsample(events)
        return self if data is self.data else SearchSample(data, self.plan)

    def with_designs(self, **designs: Tensor) -> "SearchSample":
        return SearchSample(self.data.with_designs(**designs), self.plan)

    def with_more_spread(self, features: Tensor) -> tuple["SearchSample", tuple[int, ...]]:
        """With further candidates ``(c, n)`` for log σ, and their places in its design."""
        known = self.data.designs["spread"]
        design = torch.cat([known, features.to(known)])
        return self.with_designs(spread=design), tuple(range(len(known), len(design)))

    def price(self, spec: Spec, n_parameters: int) -> float:
        return price(spec, n_parameters, self.counts(spec.varying), self.plan)

    def scored(
        self,
        params: Params,
        grouping: Grouping,
        objective: float,
        log_likelihood: float,
        sizes: Sizes,
        **progress: Any,
    ) -> Fit:
        """One model's fit, with its price and any objection."""
        counts = self.counts(params.spec.varying)
        reason = objection(params, sizes, counts, self.plan)
        charge = self.price(params.spec, int(params.free.sum()))
        return Fit(params, grouping, objective, log_likelihood, charge, sizes, reason, counts, **progress)

    def fit(
        self,
        starts: Sequence[Start],
        to_beat: Callable[[Spec], float] = lambda spec: math.inf,
        tol: float | None = None,
    ) -> list[Fit]:
        """Maximise the starts, in one batch for each view. Without ``tol``, just closely enough to compare.

        A start is left where it stands once it can no longer reach the criterion ``to_beat``, or that of
        another start of the same kind.
        """
        views = dict.fromkeys(start.params.spec.varying for start in starts)
        batches = ([start for start in starts if start.params.spec.varying == varying] for varying in views)
        return [fit for batch in batches for fit in self._fit_batch(batch, to_beat, tol)]

    def _fit_batch(
        self, starts: list[Start], to_beat: Callable[[Spec], float], tol: float | None
    ) -> Iterator[Fit]:
        # In torch, neighbouring models with one law are computed together.
        starts = sorted(starts, key=lambda start: start.params.spec.law)
        params = Params.join([start.params for start in starts])
        data, kinds = self.seen(params.spec.varying), list(map(_kind, params.specs))
        race = Race(
            competition=np.array([kinds.index(kind) for kind in kinds]),
            handicap=np.array(list(map(self.price, params.specs, params.free.sum(1).tolist()))) / 2,
            target=-np.array(list(map(to_beat, params.specs))) / 2,
            patience=np.array([start.patience for start in starts]),
        )
        max_iter = self.plan.max_iter if tol else min(self.plan.max_iter, 15)
        # What one fit leaves undone would count as a gain for its neighbour, however large the sample.
        tol = tol or min(max(0.02, 1e-5 * data.size), 0.25)
        found = maximise(data, params, tol=tol, max_iter=max_iter, race=race)
        point, headroom = found.point, found.headroom.tolist()
        log_likelihood = np.where(point.objective > -np.inf, point.log_likelihood, -np.inf).tolist()
        sizes = map(Sizes, point.events.tolist(), point.members.tolist(), point.plateau.tolist())
        for j, figures in enumerate(zip(point.objective.tolist(), log_likelihood, sizes, strict=True)):
            progress = {"converged": bool(found.converged[j]), "headroom": headroom[j]}
            progress["information"] = point.information[j][params.free[j]][:, params.free[j]]
            yield self.scored(found.params.single(j), starts[j].grouping, *figures, **progress)


def _kind(spec: Spec) -> Hashable:
    """Fits of different kinds meet different objections, so one must not stop another."""
    over_time = bool(spec.z_spread), bool(spec.late)
    law = spec.family.long_tail, spec.family.sets_scale, spec.is_transformed
    return spec.k, bool(spec.cure), spec.own_spread, law, over_time
