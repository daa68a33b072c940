"""What a user should know before trusting a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.inference.misfit import Misfit

LEAST_SEPARATION = 0.4  # about what two equal groups 1.5 standard deviations apart have
EVENTS_PER_COLUMN = 4  # of x, below which its coefficients absorb enough noise to hide groups
SPREAD_MARGIN = 6.0  # how far the groups must beat the spread model, in units of the criterion

NO_PREDICTIONS, NO_INCIDENCE = "no_predictions", "no_incidence"  # codes whose predictions are refused
_BETTER_MODEL = (
    "For a better model, code a dose as levels, allow a change with time, or fit each level alone."
)

COARSE = {
    "coarse": "The event times take too few values to show hidden groups, or to fix the errors' scale well. "
    "No further groups were looked for. Use more finely measured times."
}
SEPARATED = {
    "undetermined": "The model can place every time within its interval with certainty, as when all the "
    "intervals overlap. Many values fit equally well, so no effect can be determined. Use narrower intervals."
}


@dataclass(frozen=True)
class Diagnostics:
    """A fit's warnings and the figures behind them.

    Attributes:
        warnings: A sentence for each warning's code.
        label_certainty: The mean of each informative subject's largest group probability.
        effective_sample_size: Kish's effective sample size of the censoring weights.
        weight_mass: The mean censoring weight, which is the fraction of the failure distribution that the
            follow-up reaches.
        n_uninformative: The number of subjects whose outcome says nothing about their group.
        time_resolution: The unit to which times were taken to be rounded, or 0.
    """

    warnings: dict[str, str]
    label_certainty: float
    effective_sample_size: float
    weight_mass: float
    n_uninformative: int
    time_resolution: float

    @property
    def anonymous_warnings(self) -> dict[str, str]:
        """The warnings as they are saved, without any subject's row or value."""
        plain = "Values far beyond all others were taken as unknown, and replaced by their column's median."
        return {code: plain if code == "wild_values" else text for code, text in self.warnings.items()}


def diagnose(
    membership: Tensor,
    informative: Tensor,
    weights: Tensor,
    warnings: dict[str, str],
    resolution: float = 0.0,
) -> Diagnostics:
    """Gather the figures that both selections report."""
    certainty = float(membership[informative].amax(1).mean())
    return Diagnostics(warnings, certainty, *_weight_figures(weights), int((~informative).sum()), resolution)


def _weight_figures(weights: Tensor) -> tuple[float, float]:
    effective, mass = torch.stack([weights.sum().square() / weights.square().sum(), weights.mean()]).tolist()
    return effective, mass


def weight_warnings(weights: Tensor) -> dict[str, str]:
    """For a result that rests on the censoring weights."""
    (effective, mass), events = _weight_figures(weights), int((weights > 0).sum())
    found, remedy = {}, "The default estimator's effects do not rest on these weights."
    if effective < events / 3:
        found["few_effective"] = (
            f"A few subjects carry most of the censoring weight: the {events} events have an effective "
            f"sample size of {effective:.0f}. {remedy}"
        )
    if mass < 0.5:
        found["little_mass"] = (
            f"The censoring weights hold only {mass:.0%} of the mass, because follow-up ends before most "
            f"subjects fail, so the fit describes early failures only. {remedy}"
        )
    return found


def overlap_warning(membership: Tensor, event: Tensor) -> dict[str, str]:
    """For informative subjects: how much of the variance of each group's indicator the data explain."""

    def separation(tau: Tensor) -> Tensor:
        share = tau.mean(0)
        return (tau.square().mean(0) - share.square()) / (share * (1 - share)).clamp(min=1e-12)

    if membership.shape[1] == 1:
        return {}
    # Events say most, except about a group that is nearly all censored.
    least, group = torch.maximum(separation(membership[event]), separation(membership)).min(0)
    if least >= LEAST_SEPARATION:
        return {}
    return {
        "overlap": f"The groups overlap too much to label subjects: the data settle only {float(least):.0%} "
        f"of who is in group {int(group)}. Use the membership probabilities, not the labels."
    }


def spread_warning(rival: float, chosen: float) -> dict[str, str]:
    """Compare the criteria of the one-group spread model and of the chosen groups."""
    if rival > chosen + SPREAD_MARGIN:
        return {}
    return {
        "spread": "One group whose spread depends on the varying covariates (z) explains the data about as "
        f"well as these groups, or better (criterion {rival - chosen:+.1f} against theirs; lower is better). "
        "Do not take the groups as real without other evidence."
    }


def misfit_warning(found: Misfit | None) -> dict[str, str]:
    if found is None:
        return {}
    time = float(f"{found.time:.3g}")
    gap = (
        f"The model does not reproduce the data. Of {found.subjects}, about {found.observed:.0%} have no "
        f"event by time {time:,g}, but the model gives {found.fitted:.0%}. Do not rely on its ratios."
    )
    if found.remains:
        refusal = "The model gives no predictions, because they could not be made to follow the data."
        return {"misfit": gap, NO_PREDICTIONS: f"{refusal} {_BETTER_MODEL}"}
    return {
        "misfit": f"{gap} Its predictions are corrected to follow the data at each level. {_BETTER_MODEL}"
    }


def confounding_warning(column: str, terms: Sequence[str]) -> dict[str, str]:
    return {
        "confounding": f"The model omits terms that predict both {column} and the outcome, such as "
        f"{', or '.join(terms[:2])}, so its time ratios for {column} may be biased. With a named error "
        "family, only the columns that you gave are fitted. Add the terms to x (the common formula), or use "
        'errors="auto".'
    }


def coincidence_warning(coincident: Tensor) -> dict[str, str]:
    """``coincident`` ``(K,)`` flags the groups whose effect equals another's."""
    if not coincident.any():
        return {}
    groups = " and ".join(map(str, coincident.nonzero()[:, 0].tolist()))
    return {
        "coincident": f"Groups {groups} have the same effect, so the split between them is arbitrary and "
        "has no standard error. The data support fewer groups than were asked for."
    }


def limit_warning(k: int, max_groups: int | None) -> dict[str, str]:
    if k == 1 or k != max_groups:
        return {}
    return {
        "max_groups": f"The search reached max_groups = {k}, so there may be more groups. Raise max_groups."
    }


def scarcity_warning(k: int, events: float) -> dict[str, str]:
    return {
        "scarce": f"Only {events:.0f} events bear on the groups, too few to try more than {k}. "
        "That says nothing against further groups: collect more events, or use fewer covariates."
    }


def width_warning(events: int, columns: int) -> dict[str, str]:
    if columns < 10 or events >= EVENTS_PER_COLUMN * columns:
        return {}
    return {
        "many_columns": f"There are {events:,} events for {columns:,} common covariates. So many "
        "coefficients absorb noise, which can hide groups and makes the intervals too short. Shrink them by "
        'ridge regression, with network="linear" or --network linear.'
    }


def rounding_warning(unit: float) -> dict[str, str]:
    return {
        "rounded": f"Many events fall at times of {3 * unit:g} or less, so time ratios depend on how "
        f"times were rounded. They were taken to the nearest {unit:g}; if they were rounded up, subtract "
        f'{unit / 2:g} from them. A hazard ratio does not depend on it: use proportional="hazards".'
    }


def undetermined_warning(covariance: Tensor) -> dict[str, str]:
    if covariance.diagonal().isfinite().all():
        return {}
    return {
        "undetermined": "The data do not determine some coefficients, whose standard errors are infinite. "
        "Use fewer groups or covariates. With clusters, each arm needs at least two."
    }


def eventless_warning(columns: Sequence[str]) -> dict[str, str]:
    return {
        "undetermined": f"The data do not determine the coefficients of {', '.join(columns)}, as when "
        "no subject at some level has an event. Their standard errors are infinite, and the predictions for "
        "those subjects are too hopeful. The other effects stand. A rare level can be merged."
    }


def zero_time_warning(events: int, censored: int, first: float) -> dict[str, str]:
    kinds = [f"{count:,} {kind}" for count, kind in ((events, "with"), (censored, "without")) if count]
    return {
        "time_zero": f"The time is 0 for {' and '.join(kinds)} the event. That is read as lying before "
        f"time {first:g}, the first positive one. If those subjects were never at risk, remove them."
    }


def competing_warning(count: int, said: dict[str, str] | None, *, has_covariates: bool) -> dict[str, str]:
    """``said`` holds the warnings of the second fit, or is None if there is no such fit."""
    if said is not None and NO_PREDICTIONS in said:
        return {
            NO_INCIDENCE: "The model predicts no cumulative incidence, because no model of the competing "
            "event reproduces the data. Its ratios stand. Use the average effect on the incidence, or fit "
            "each level of z alone."
        }
    if has_covariates:
        return {}
    reading = "ignores them" if said is None else "gives them one rate for all subjects"
    return {
        "competing": f"Too few subjects ({count:,}) have the competing event to fit its own model, so the "
        f"predicted cumulative incidence {reading}. The ratios do not depend on this."
    }


def _among(column: str | None) -> str:
    return "" if column is None else f" among the subjects whose {column} is not at its reference value"


def size_warning(events: Tensor, least: float, columns: Sequence[str | None] = (None,)) -> dict[str, str]:
    """``events`` ``(K, columns)`` counts each group's events where a column is not 0; None means all."""
    count, place = events.flatten().min(0)
    if len(events) == 1 or count >= least:
        return {}
    group, column = divmod(int(place), len(columns))
    how_many = "less than one event" if count < 1 else f"fewer than {math.floor(count) + 1} events"
    return {
        "few_events": f"Group {group} has {how_many}{_among(columns[column])}, too few to determine its "
        "effect there. They may be outliers, or the group may outlast the follow-up."
    }


def follow_up_warning(beyond: Tensor, columns: Sequence[str | None]) -> dict[str, str]:
    """``beyond`` ``(K, columns)`` flags the groups that mostly outlast the follow-up, likewise."""
    if not (flagged := beyond.nonzero().tolist()):
        return {}
    who = ", and ".join(f"of group {group}{_among(columns[column])}" for group, column in flagged)
    return {
        "beyond_follow_up": f"The follow-up ends before the event for most {who}. The data show that their "
        "time is long but not how long, so the effect there has an infinite standard error. They may be a "
        "cured share."
    }


def visit_warning(as_intervals: bool) -> dict[str, str]:
    outcome = (
        "Each event was taken to lie between its visit and the one before"
        if as_intervals
        else "They were read as exact, so the effects may be off, and the clusters can pass for groups"
    )
    return {
        "visits": f"The event times cluster, as they do when events are found at visits. {outcome}. "
        "If you know each subject's previous visit, give it: lower= in RISAModel.fit, "
        "fit_interval_censoring in RISAFitter, or --lower."
    }


def convergence_warning(converged: bool, solver: str, *, can_run_longer: bool = True) -> dict[str, str]:
    if converged:
        return {}
    remedy = "Raise max_iter or tol" if can_run_longer else "Use fewer groups or columns, or raise tol"
    return {"not_converged": f"{solver} did not converge, so the result may be off. {remedy}."}


def grid_warning(lambdas: Tensor, n_groups: Tensor, best: int) -> dict[str, str]:
    """The grid decided when it offered the modified BIC no finer partition to turn down."""
    if len(lambdas) == 1 or ((lambdas < lambdas[best]) & (n_groups > n_groups[best])).any():
        return {}
    return {
        "grid": f"The lower end of the lambda grid ({float(lambdas.min()):.3g}) decided the answer: no "
        "smaller lambda gave more groups for the modified BIC to reject, and a grid that starts lower may "
        "choose more. Try other lambdas, or selection='likelihood'."
    }
