"""A planned trial with two arms."""

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from risa_torch.data.checks import number_above, one_of, whole_number
from risa_torch.data.memory import check_subjects
from risa_torch.errors import InputError
from risa_torch.sweep.batch import Dataset
from risa_torch.sweep.designs.planting import CHANGING, EFFECTS, IN_A_SHARE, check_share, time_factor


class _Law(NamedTuple):
    """A standard distribution of the errors of log time. (scipy.stats takes a second to load.)"""

    hazard: Callable[[NDArray], NDArray]  # cumulative
    inverse: Callable[[NDArray], NDArray]  # of the cumulative hazard
    draw: Callable[[np.random.Generator, int], NDArray]
    median: float = 0.0


_ERROR_LAWS = {
    "weibull": _Law(
        lambda error: np.exp(np.minimum(error, 600)),
        np.log,
        lambda rng, n: np.log(-np.log1p(-rng.random(n))),
        math.log(math.log(2)),
    ),
    "lognormal": _Law(
        lambda error: -special.log_ndtr(-error),
        lambda hazard: -special.ndtri_exp(-hazard),
        lambda rng, n: rng.standard_normal(n),
    ),
    "loglogistic": _Law(
        lambda error: np.logaddexp(0, error),
        lambda hazard: hazard + np.log(-np.expm1(-hazard)),
        lambda rng, n: rng.logistic(size=n),
    ),
}
_LATER_KEYS = ("hazard_ratio", "sites", "site_spread")
_AT_HORIZON = 0.2  # the share of the controls who are still at risk at the default horizon
_GRID = (np.arange(400) + 0.5) / 400  # midpoints, for integrals over the marker's quantiles


@dataclass(frozen=True)
class Trial:
    """A planned randomised trial with two arms. Times are in any one unit.

    Attributes:
        n: The number of patients.
        allocation: The fraction who are treated.
        accrual: The period during which patients enter, at an even rate.
        follow_up: The further time until the trial ends.
        dropout: The fraction who would leave within both periods together, at a constant rate.
        baseline: The distribution of the untreated times: ``weibull``, ``lognormal`` or ``loglogistic``.
        shape: The scale of log time is 1 / ``shape``, so the default times are exponential.
        median: The median untreated time of a patient who is not cured and whose covariates are at their
            means.
        cure: The fraction who never have the event, in both arms.
        covariates: Their number. They are independent standard normal, and the first is the marker. The fit
            adjusts for all of them, and has all as candidate modifiers.
        prognosis: The standard deviation of their joint effect on log time, in which each has an equal part.
        binary_marker: Make the marker 0 or 1, with 1 in the fraction ``share``.
        effect: Who gains. ``none``: no one. ``constant``: every treated patient. ``delayed`` and ``waning``:
            every treated patient, but only after or before the change point. ``hidden``: a random ``share``.
            ``marked``: the ``share`` with the highest marker.
        time_ratio: The factor by which the treatment multiplies time in those who respond.
        other_ratio: The same in those who do not respond.
        share: The fraction who respond.
        change_point: The untreated time at which a delayed effect starts, or a waning one ends.
        horizon: The time for the average effect. By default a fifth of the controls are still at risk then.
        hazard_ratio: In place of ``time_ratio``, the factor by which the treatment multiplies the hazard of
            those who respond and are not cured. ``other_ratio`` is then a hazard ratio too.
        sites: The number of sites of equal size, which are the strata of the allocation and of the fit.
        site_spread: The standard deviation of the sites' effects on log time.
    """

    n: int = 400
    allocation: float = 0.5
    accrual: float = 24.0
    follow_up: float = 24.0
    dropout: float = 0.1
    baseline: str = "weibull"
    shape: float = 1.0
    median: float = 12.0
    cure: float = 0.0
    covariates: int = 5
    prognosis: float = 0.5
    binary_marker: bool = False
    effect: str = "marked"
    time_ratio: float = 3.0
    other_ratio: float = 1.0
    share: float = 0.4
    change_point: float = 6.0
    horizon: float | None = None
    hazard_ratio: float | None = None
    sites: int = 1
    site_spread: float = 0.3

    def __post_init__(self) -> None:
        one_of("design.baseline", self.baseline, _ERROR_LAWS)
        one_of("design.effect", self.effect, EFFECTS)
        whole_number("design.covariates", self.covariates, 1 if self.effect == "marked" else 0)
        for name in ("shape", "median", "time_ratio", "other_ratio", "change_point"):
            number_above(f"design.{name}", getattr(self, name), 0)
        for name in ("accrual", "follow_up", "prognosis", "site_spread"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"design.{name} is {getattr(self, name)!r}: pass a number from 0 up.")
        number_above("design.accrual + design.follow_up", self._length, 0)
        for name in ("allocation", "share", "dropout", "cure"):
            check_share(f"design.{name}", getattr(self, name), may_be_zero=name in ("dropout", "cure"))
        if not 0 < round(whole_number("design.n", self.n, 2) * self.allocation) < self.n:
            raise InputError(f"design.allocation is {self.allocation}, which leaves an arm empty. Raise n.")
        if whole_number("design.sites", self.sites, 1) > self.n // 2:
            raise InputError(f"design.sites is {self.sites}: a site needs two patients. Raise design.n.")
        if self.hazard_ratio is not None:
            number_above("design.hazard_ratio", self.hazard_ratio, 0)
            if self.time_ratio != Trial.time_ratio:
                raise InputError("design.time_ratio and design.hazard_ratio are both set. Leave one out.")
        check_subjects(self.n, 2 * self.covariates, "the trial", "Lower design.n or design.covariates.")
        if self.horizon is None:
            object.__setattr__(self, "horizon", self._usual_horizon())
        elif number_above("design.horizon", self.horizon, 0) > self._length:
            raise InputError(
                f"design.horizon is {self.horizon:g}, but the trial ends at {self._length:g}. Lower it."
            )

    @property
    def stored_settings(self) -> dict[str, Any]:
        """Leave out later keys that are not set, so that the results' folder keeps its name."""
        return {k: v for k, v in asdict(self).items() if k not in _LATER_KEYS or v != getattr(Trial, k)}

    def sample(self, seed: int | Sequence[int] = 0) -> Dataset:
        """Draw a trial. Designs that differ only in their effect get the same patients."""
        rng, n = np.random.default_rng(seed), self.n
        treated = rng.permutation(n) < round(n * self.allocation)
        x, place = rng.normal(size=(n, self.covariates)), rng.random(n)  # place: the marker's quantile
        x[:, :1] = self._marker(place)[:, None]
        responds = np.where(self.effect == "marked", place, rng.random(n)) > 1 - self.share
        error, is_cured = self._law.draw(rng, n), rng.random(n) < self.cure
        with np.errstate(divide="ignore"):
            leaves = rng.exponential(size=n) / self._dropout_rate
        end = np.minimum(leaves, self._length - self.accrual * rng.random(n))
        site = treated.argsort(kind="stable").argsort() % self.sites  # Each arm is dealt out in turn.
        prognosis = self._slope * x.sum(1) + self._site_spread * rng.normal(size=self.sites)[site]
        times = self._treated_time(error, prognosis, self._ratio(responds)), self._time(error, prognosis)
        failure = np.where(is_cured, np.inf, np.where(treated, *times))
        columns = ["marker", *(f"x{j + 1}" for j in range(1, self.covariates))][: self.covariates]
        if self.binary_marker:
            x[:, :1] = x[:, :1] > 0
        return Dataset(
            *(treated, x, failure <= end, np.minimum(failure, end)),
            w=x if columns else None,
            strata=site if self.sites > 1 else None,
            names={"z": ["treated"], "x": columns, "w": columns},
            labels=responds & (self._truth["n_groups"] == 2),
            horizon=self.horizon,
            randomised=True,
            truth=self._truth,
        )

    @property
    def _length(self) -> float:
        return self.accrual + self.follow_up

    @property
    def _dropout_rate(self) -> float:
        return abs(math.log1p(-self.dropout)) / self._length

    @property
    def _slope(self) -> float:
        return self.prognosis / math.sqrt(self.covariates) if self.covariates else 0.0

    @property
    def _site_spread(self) -> float:
        return self.site_spread * (self.sites > 1)

    @property
    def _law(self) -> _Law:
        return _ERROR_LAWS[self.baseline]

    def _time(self, error: NDArray, prognosis: NDArray) -> NDArray:
        return self.median * np.exp(prognosis) * np.exp((error - self._law.median) / self.shape)

    def _hazard(self, time: Any, prognosis: NDArray) -> NDArray:
        """The cumulative hazard without the treatment."""
        return self._law.hazard(self._law.median + self.shape * (np.log(time / self.median) - prognosis))

    def _treated_time(self, error: NDArray, prognosis: NDArray, ratio: NDArray) -> NDArray:
        if self.hazard_ratio is None:
            time = self._time(error, prognosis)
            return time * time_factor(self.effect, ratio, self.change_point, time)
        # A hazard ratio stretches the cumulative hazard as a time ratio stretches time.
        hazard, change = self._law.hazard(error), self._hazard(self.change_point, prognosis)
        factor = time_factor(self.effect, 1 / ratio, change * ratio ** (self.effect == "waning"), hazard)
        return self._time(self._law.inverse(hazard * factor), prognosis)

    def _treated_hazard(self, time: NDArray, prognosis: NDArray, ratio: NDArray) -> NDArray:
        if self.hazard_ratio is None:
            # The treated time is linear in the untreated one on each side of the change point.
            knots = np.array([self.change_point, self.change_point + 1e6 * self._length])
            later = knots * time_factor(self.effect, ratio, self.change_point, knots)
            return self._hazard(np.interp(time, [0, *later], [0, *knots]), prognosis)
        hazard = self._hazard(time, prognosis)
        return hazard * time_factor(self.effect, ratio, self._hazard(self.change_point, prognosis), hazard)

    def _marker(self, place: NDArray) -> NDArray:
        """Its standardised value at a quantile. A binary one is present in the ``share``."""
        if not self.binary_marker:
            return special.ndtri(place)
        return ((place > 1 - self.share) - self.share) / math.sqrt(self.share * (1 - self.share))

    def _ratio(self, responds: Any) -> NDArray:
        ratio = self.hazard_ratio or self.time_ratio
        return np.where(responds | (self.effect not in IN_A_SHARE), ratio, self.other_ratio)

    def _survival(self, time: NDArray, low: float = 0, high: float = 1, ratio: Any = None) -> NDArray:
        """Of those whose marker lies between two quantiles; untreated, unless there is a ``ratio``."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(16)
        others = math.hypot(self._slope * math.sqrt(max(self.covariates - 1, 0)), self._site_spread) * nodes
        at = time[:, None, None], self._slope * self._marker(low + (high - low) * _GRID)[:, None] + others
        curves = np.exp(-(self._hazard(*at) if ratio is None else self._treated_hazard(*at, ratio)))
        return self.cure + (1 - self.cure) * curves.mean(1) @ weights / weights.sum()

    def _usual_horizon(self) -> float:
        time = self._length * np.geomspace(1e-4, 1, 200)[:-1]
        followed = np.exp(-self._dropout_rate * time) * np.minimum(
            (self._length - time) / max(self.accrual, 1e-300), 1
        )
        reached = bisect.bisect(
            range(len(time)), -_AT_HORIZON, key=lambda k: -self._survival(time[k, None])[0] * followed[k]
        )
        return min(float(f"{time[max(reached - 1, 0)]:.2g}"), self._length)

    def _gain(self, time: NDArray) -> NDArray:
        """The treatment's effect on the survival of all the patients, at some times."""
        gain = np.zeros(len(time))
        for responds, low, high in ((False, 0, 1 - self.share), (True, 1 - self.share, 1)):
            among = (low, high) if self.effect == "marked" else (0, 1)
            treated = self._survival(time, *among, self._ratio(responds))
            gain += (high - low) * (treated - self._survival(time, *among))
        return gain

    @functools.cached_property
    def _truth(self) -> dict[str, Any]:
        assert self.horizon is not None
        ratios = [1.0] if self.effect == "none" else dict.fromkeys(self._ratio(np.array([False, True])))
        truth: dict[str, Any] = {"n_groups": len(ratios)}
        # Only a Weibull hazard ratio is a time ratio too.
        if self.effect not in CHANGING and (self.hazard_ratio is None or self.baseline == "weibull"):
            power = 1 if self.hazard_ratio is None else -1 / self.shape
            truth["rho"] = [[power * math.log(ratio)] for ratio in ratios]
        gain = self._gain(self.horizon * np.append((np.arange(100) + 0.5) / 100, 1))
        return truth | {"survival": float(gain[-1]), "rmst": float(self.horizon * gain[:-1].mean())}
