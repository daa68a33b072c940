"""One subsample of the search, on which starts become finished fits."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from risa_torch.mixture.blocks import Form
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.newton import maximise
from risa_torch.mixture.params import Params, like
from risa_torch.search.criterion import Criterion
from risa_torch.search.views import View


@dataclass(frozen=True)
class Candidate:
    """One model with its values, scored on the rows that it last saw."""

    params: Params  # a batch of one, with no idle room
    view: View
    objective: float = -math.inf
    log_likelihood: float = -math.inf
    price: float = 0.0
    admissible: bool = True
    thin: bool = False  # whether a group has too few events to show its effect
    converged: bool = False
    origin: int | None = None  # the index of the λ whose partition started it

    @property
    def form(self) -> Form:
        return self.params.forms[0]

    @property
    def k(self) -> int:
        return self.form.k

    @property
    def criterion(self) -> float:
        return self.price - 2 * self.log_likelihood

    @property
    def merit(self) -> tuple[bool, float]:
        """Orders fits with the same K."""
        return self.admissible, self.objective - self.price / 2

    def restarted(self, params: Params) -> "Candidate":
        """A start made from this fit."""
        return Candidate(params, self.view, origin=self.origin)


@dataclass(frozen=True)
class Stage:
    """Rows in which all of z varies, with each view of them made once."""

    data: MixtureData
    max_iter: int
    needs_plateau: bool = True  # whether a cured share must have been followed until the others had failed
    _seen: dict[View, tuple[MixtureData, Criterion]] = field(default_factory=dict, init=False)

    def seen(self, view: View) -> MixtureData:
        if view not in self._seen:
            self._seen[view] = (data := view.of(self.data)), Criterion.of(data)
        return self._seen[view][0]

    def criterion(self, view: View) -> Criterion:
        self.seen(view)
        return self._seen[view][1]

    def with_data(self, **designs: object) -> "Stage":
        return Stage(replace(self.data, **designs), self.max_iter, self.needs_plateau)  # type: ignore[arg-type]

    def finish(
        self,
        starts: Sequence[Candidate],
        *,
        race: Callable[[Candidate], Hashable] = lambda start: (start.k, bool(start.form.cure)),
        to_beat: Callable[[Candidate], float] = lambda start: -math.inf,
        tol: float | None = None,
    ) -> list[Candidate]:
        """Maximise each start. Without ``tol`` they come just close enough to the optimum to compare.

        Starts with the same ``race`` compete. One that cannot catch their best merit, or the merit
        ``to_beat``, is left where it stands.
        """
        found = []
        for view in dict.fromkeys(start.view for start in starts):
            batch = sorted((s for s in starts if s.view == view), key=lambda start: start.form.family.name)
            params, criterion = Params.join([start.params for start in batch]), self.criterion(view)
            prices = [
                criterion.price(size, s.k) for size, s in zip(params.free.sum(1).tolist(), batch, strict=True)
            ]
            keys = [race(start) for start in batch]
            solution = maximise(
                self.seen(view),
                params,
                tol=tol or max(0.02, 1e-5 * self.data.size),
                max_iter=self.max_iter if tol else min(self.max_iter, 15),
                rivals=like(np.array([keys.index(key) for key in keys]), params.theta),
                handicap=like(np.array(prices) / 2, params.theta),
                floor=like(np.array([to_beat(start) for start in batch]), params.theta),
            )
            point, log_sigmas = solution.point, solution.params.block("group_spread")[:, :, 0].tolist()
            log_likelihood = point.log_likelihood.nan_to_num(-math.inf)
            figures = (
                point.objective,
                log_likelihood,
                point.events,
                point.members,
                point.plateau,
                solution.converged,
            )
            for j, row in enumerate(zip(*(values.tolist() for values in figures), strict=True)):
                start, (objective, log_l, events, members, plateau, converged) = batch[j], row
                hidden_cure = self.needs_plateau and start.form.cure and plateau < criterion.least_events
                admissible = (
                    criterion.admissible(start.form, events, members, log_sigmas[j]) and not hidden_cure
                )
                thin = start.k > 1 and min(events[: start.k]) < criterion.least_events
                fit = solution.params[j : j + 1].with_form()
                found.append(
                    Candidate(
                        fit, view, objective, log_l, prices[j], admissible, thin, converged, start.origin
                    )
                )
        return found
