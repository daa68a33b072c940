"""One subsample of the search, on which starts become finished fits."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from risa_torch.mixture.blocks import Form
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.newton import MixtureSolution, maximise
from risa_torch.mixture.params import Params, like
from risa_torch.search.criterion import Criterion
from risa_torch.search.views import View

_NEVER = -20.0  # the logit of a share of 0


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

    @cached_property
    def form(self) -> Form:
        return self.params.forms[0]

    @property
    def k(self) -> int:
        return self.form.k

    @property
    def criterion(self) -> float:
        return self.price - 2 * self.log_likelihood

    @cached_property
    def merit(self) -> tuple[bool, float]:
        """Orders fits with the same K."""
        return self.admissible, self.objective - self.price / 2

    @cached_property
    def is_unimodal(self) -> bool:
        """Whether the errors' density never rises again by more than a twentieth once it has fallen."""
        law = self.params.law
        r = law.inverse_survival(like(np.linspace(0.995, 0.005, 100), self.params.theta))
        density = law.log_density(r)
        envelope = density.cummax(0).values.minimum(density.flip(0).cummax(0).values.flip(0))
        return bool((envelope - density).max() < 0.05)

    def restarted(self, params: Params) -> "Candidate":
        """A start made from this fit."""
        return Candidate(params, self.view, origin=self.origin)


@dataclass(frozen=True)
class Stage:
    """Rows in which all of z varies, with each view of them made once."""

    data: MixtureData
    max_iter: int
    needs_plateau: bool = True  # whether a cured share must have been followed until the others had failed
    arms: tuple[float, float] | None = None  # row 1 of u where z is 0 and where it is not, if z is one switch
    _seen: dict[View, tuple[MixtureData, Criterion]] = field(default_factory=dict, init=False)

    def seen(self, view: View) -> MixtureData:
        if view not in self._seen:
            self._seen[view] = (data := view.of(self.data)), Criterion.of(data)
        return self._seen[view][0]

    def criterion(self, view: View) -> Criterion:
        self.seen(view)
        return self._seen[view][1]

    def with_data(self, **designs: object) -> "Stage":
        return replace(self, data=replace(self.data, **designs))  # type: ignore[arg-type]

    def finish(
        self,
        starts: Sequence[Candidate],
        *,
        race: Callable[[Candidate], Hashable] = lambda start: (start.k, bool(start.form.cure)),
        to_beat: Callable[[Candidate], float] = lambda start: -math.inf,
        patience: int = 1,
        tol: float | None = None,
    ) -> list[Candidate]:
        """Maximise each start. Without ``tol`` they come just close enough to the optimum to compare.

        Starts with the same ``race`` compete. One that cannot catch their best merit, or the merit
        ``to_beat``, is left where it stands, but not before ``patience`` steps.
        """
        found = []
        for view in dict.fromkeys(start.view for start in starts):
            batch = sorted((s for s in starts if s.view == view), key=lambda start: start.form.family.name)
            params, criterion = Params.join([start.params for start in batch]), self.criterion(view)
            sizes, keys = params.free.sum(1).tolist(), [race(start) for start in batch]
            least = [
                criterion.price(n - self._by_arm(s.form), s.k) for n, s in zip(sizes, batch, strict=True)
            ]
            solution = maximise(
                self.seen(view),
                params,
                tol=tol or max(0.02, 1e-5 * self.data.size),
                max_iter=self.max_iter if tol else min(self.max_iter, 15),
                rivals=like(np.array([keys.index(key) for key in keys]), params.theta),
                patience=patience,
                handicap=like(np.array(least) / 2, params.theta),
                floor=like(np.array([to_beat(start) for start in batch]), params.theta),
            )
            prices = [criterion.price(size, start.k) for size, start in zip(sizes, batch, strict=True)]
            for j, loss in self._losses_without_reference(view, solution).items():
                prices[j] = min(prices[j], least[j] + 2 * loss)
            found += self._scored(batch, solution, prices)
        return found

    def _by_arm(self, form: Form) -> bool:
        return self.arms is not None and 1 in form.cure

    def _losses_without_reference(self, view: View, solution: MixtureSolution) -> dict[int, float]:
        """For cured shares that differ between two arms: the log-likelihood lost if none is cured at z = 0.

        That model has one parameter fewer. It is what two groups become as one's effect grows without
        bound, and a fit is charged no more than it would be.
        """
        point, forms = solution.point, solution.params.forms
        shown = (
            (point.plateau >= self.criterion(view).least_events).tolist()
            if any(map(self._by_arm, forms))
            else []
        )
        rows = [j for j, on_plateau in enumerate(shown) if on_plateau and self._by_arm(forms[j])]
        if not rows or self.arms is None:
            return {}
        (reference, other), fits = self.arms, solution.params[rows].with_form(held=("cure",))
        logit = fits.block("cure")[:, 0]
        kept = logit[:, 0] + other * logit[:, 1]
        logit[:, 1] = (kept - _NEVER) / (other - reference)
        logit[:, 0] = kept - other * logit[:, 1]
        reduced = maximise(self.seen(view), fits, tol=0.05, max_iter=3).point.log_likelihood
        return dict(
            zip(
                rows,
                (point.log_likelihood[rows] - reduced).clamp(min=0).nan_to_num(math.inf).tolist(),
                strict=True,
            )
        )

    def _scored(
        self, starts: Sequence[Candidate], solution: MixtureSolution, prices: list[float]
    ) -> list[Candidate]:
        point, criterion, found = solution.point, self.criterion(starts[0].view), []
        log_sigmas = solution.params.block("group_spread")[:, :, 0]
        figures = (
            point.objective,
            point.log_likelihood.nan_to_num(-math.inf),
            point.plateau,
            solution.converged,
        )
        rows = zip(
            *(values.tolist() for values in (*figures, point.events, point.members, log_sigmas)), strict=True
        )
        for j, (objective, log_likelihood, plateau, converged, *sizes) in enumerate(rows):
            start, fit = starts[j], solution.params.single(j)
            unseen_cure = self.needs_plateau and start.form.cure and plateau < criterion.least_events
            admissible = criterion.admissible(start.form, *sizes) and not unseen_cure
            thin = start.k > 1 and min(sizes[0][: start.k]) < criterion.least_events
            found.append(
                Candidate(
                    fit,
                    start.view,
                    objective,
                    log_likelihood,
                    prices[j],
                    admissible,
                    thin,
                    converged,
                    start.origin,
                )
            )
        return found
