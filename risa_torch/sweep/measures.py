"""What a summary says of one cell: shares of findings, rejections and warnings, then bias and coverage.

A share of the runs counts a failed replication as one in which the thing did not happen.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risa_torch.datasets import Design
from risa_torch.inference.leverage import Z95
from risa_torch.inference.modifiers import LEVEL
from risa_torch.sweep.cell_rows import CellRows, Statistic, matching_groups, statistic
from risa_torch.sweep.designs.table import Table
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.store import Row

FINDINGS = {
    "effect_differs": ("effect differs", "The effect differs between groups, or gradually with a covariate."),
    "graded": ("graded effect", "The effect changes gradually with a covariate."),
    "changes_with_time": ("changes with time", "The effect changes with time."),
    "cure": ("cured share", "A share of the subjects never has the event."),
    "cure_depends_on_z": ("cure differs", "The cured share depends on a varying covariate, at 5%."),
    "undecided": ("undecided", "The data cannot choose between two explanations, and both are given."),
}
TESTS = {
    "modifiers": ("modifier test", "that no candidate covariate modifies the effect"),
    "homogeneity": ("homogeneity test", "that the effect is the same for all"),
    "rmst": ("RMST test", "of no average effect on the restricted mean survival time"),
    "survival": ("survival test", "of no average effect on survival at the horizon"),
    "incidence": ("incidence test", "of no average effect on the cumulative incidence at the horizon"),
}
_SCALES = {"rmst": "RMST", "survival": "survival", "incidence": "incidence"}


@dataclass(frozen=True)
class Measure:
    name: str  # of its column in the CSV file
    title: str
    meaning: str
    found: Statistic
    out_of: int | None = None  # of a share, the runs that it is a share of

    @property
    def text(self) -> str:
        return self.found.text(2 if self.out_of is not None or self.name == "mean_k" else 3)


def sections(outcome: CellRows) -> dict[str, list[Measure]]:
    """The measures that apply to this cell, under their headings."""
    parts = {"Findings": _findings, "Tests": _tests, "Warnings": _warnings, "Estimates": _estimates}
    return {
        heading: [one for one in part(outcome) if not np.isnan(one.found.value)]
        for heading, part in parts.items()
    }


def _share(name: str, title: str, meaning: str, flags: Iterable[Any]) -> Measure:
    values = [bool(flag) for flag in flags]
    return Measure(name, title, meaning, statistic("mean", values), len(values))


def _seen(outcome: CellRows, read: Callable[[Row], Iterable[str]], known: Iterable[str] = ()) -> list[str]:
    """The names that occur in any run: first those that are ``known``, in their order."""
    names = {name for row in outcome.fitted for name in read(row)}
    return [name for name in known if name in names] + sorted(names - set(known))


def _gives_warnings(outcome: CellRows) -> bool:
    """Whether the method is one that can."""
    return any("warnings" in row for row in outcome.fitted)


def _findings(outcome: CellRows) -> Iterator[Measure]:
    several = [row.get("n_groups", 0) > 1 for row in outcome.rows]
    yield _share("groups", "groups", "More than one group is reported.", several)
    if _gives_warnings(outcome):
        clean = (flag and not row.get("warnings") for flag, row in zip(several, outcome.rows, strict=True))
        meaning = "Groups are reported, and the fit gives no warning."
        yield _share("groups_without_warning", "groups, no warning", meaning, clean)
    for name in _seen(outcome, lambda row: row.get("findings", ()), FINDINGS):
        title, meaning = FINDINGS.get(name, (name, "A finding of the method's own."))
        yield _share(name, title, meaning, (row.get("findings", {}).get(name) for row in outcome.rows))
    yield Measure("mean_k", "mean K", "The mean number of groups.", statistic("mean", outcome.n_groups()))
    yield Measure(
        "right_k", "P(right K)", "The number of groups is the true one.", outcome.correct(), len(outcome.rows)
    )


def _tests(outcome: CellRows) -> Iterator[Measure]:
    for name in _seen(outcome, lambda row: row.get("p_values", ()), TESTS):
        title, null = TESTS.get(name, (f"{name} test", f"called {name}"))
        p_values = (row.get("p_values", {}).get(name) for row in outcome.rows)
        rejected = (p is not None and p <= LEVEL for p in p_values)
        yield _share(f"rejects_{name}", title, f"The test {null} rejects at {LEVEL:.0%}.", rejected)
    for name in _seen(outcome, lambda row: row.get("modifiers", ())):
        named = (name in row.get("modifiers", ()) for row in outcome.rows)
        yield _share(f"modifier_{name}", f"names {name}", f"The modifier test singles out {name}.", named)


def _warnings(outcome: CellRows) -> Iterator[Measure]:
    of_fits = [row.get("warnings", []) for row in outcome.rows]
    of_averages = [row.get("average", {}).get("warnings", []) for row in outcome.rows]
    if _gives_warnings(outcome):
        yield _share("warned", "warned", "The fit gives some warning.", of_fits)
    for code in sorted(set().union(*of_fits)):
        meaning = f"The fit gives the warning {code}."
        yield _share(f"warning_{code}", code, meaning, (code in given for given in of_fits))
    for code in sorted(set().union(*of_averages)):
        meaning, flags = f"The average effect gives the warning {code}.", (code in one for one in of_averages)
        yield _share(f"average_warning_{code}", f"{code} (average)", meaning, flags)


def _estimates(outcome: CellRows) -> Iterator[Measure]:
    for scale, word in _SCALES.items():
        found = [row["average"][scale] for row in outcome.fitted if scale in row.get("average", ())]
        if scale == "incidence" and not found:  # It needs competing events.
            continue
        determined = [(one["estimate"], one["lower"], one["upper"]) for one in found if one["se"] is not None]
        what = f"the average effect on {word} at the horizon"
        yield from _accuracy(scale, word, what, determined, outcome.known.get(scale))
    yield from _group_effects(outcome)
    meaning = "The root mean squared error of the groups' effects, in the runs with the right K."
    yield Measure("rho_rmse", "RMSE rho, right K", meaning, statistic("mean", outcome.rho_rmse()))
    meaning = "The root mean squared error of the common effects."
    yield Measure("beta_rmse", "RMSE beta", meaning, statistic("mean", outcome.beta_rmse()))
    yield from _common_coverage(outcome)
    yield from _proportions(outcome)


def _coverage(errors: Iterable[tuple[NDArray, Any]]) -> Statistic:
    """From each run's errors and standard errors. One run's limits are not independent, so it counts once."""
    runs = ((np.abs(error), np.array(se, dtype=float)) for error, se in errors)
    covers = [(error <= Z95 * se)[np.isfinite(se)] for error, se in runs]
    return statistic("mean", [run.mean() for run in covers if len(run)])


def _common_coverage(outcome: CellRows) -> Iterator[Measure]:
    beta, runs = outcome.true_beta, (row for row in outcome.fitted if "beta_se" in row)
    errors = ((row["beta"] - beta, row["beta_se"]) for row in runs if len(row["beta"]) == len(beta))
    meaning = "The share of the common effects that their 95% intervals cover."
    yield Measure("beta_coverage", "beta: coverage", meaning, _coverage(errors))


def _proportions(outcome: CellRows) -> Iterator[Measure]:
    """In the runs with the right K, whose groups are matched with the true ones by their effects."""
    truth, errors, with_se = _true_proportions(outcome), [], []
    for row in outcome.fitted if len(truth) == len(outcome.truth) > 1 else []:
        if len(row.get("proportions", ())) == len(truth):
            order = matching_groups(np.array(row["rho"]), outcome.truth)
            errors.append(np.array(row["proportions"])[order] - truth)
            if "proportions_se" in row:
                with_se.append((errors[-1], np.array(row["proportions_se"])[order]))
    meaning = "The root mean squared error of the groups' proportions, in the runs with the right K."
    rmse = statistic("mean", [np.sqrt(np.square(error).mean()) for error in errors])
    yield Measure("proportions_rmse", "RMSE proportions, right K", meaning, rmse)
    meaning = "The share of the groups' proportions that their 95% intervals cover, in those runs."
    yield Measure("proportions_coverage", "proportions: coverage", meaning, _coverage(with_se))


def _true_proportions(outcome: CellRows) -> Sequence[float]:
    """The library's designs keep them out of their truth, on which the digests of stored rows depend."""
    design = outcome.cell.design
    if isinstance(design, Design):
        return design.proportions or [1 / len(design.rho)] * len(design.rho)
    if isinstance(design, Trial) or (isinstance(design, Table) and design.effect == "hidden"):
        return [] if design.share is None else [1 - design.share, design.share]
    return outcome.known.get("proportions", ())


def _group_effects(outcome: CellRows) -> Iterator[Measure]:
    """In the runs with the right K. Where the effect changes with time, ρ describes only a part of it."""
    truth, runs = outcome.truth, []
    for row in outcome.fitted:
        if row["n_groups"] == len(truth) and not row.get("findings", {}).get("changes_with_time"):
            order = matching_groups(rho := np.array(row["rho"]), truth)
            reach = [side * Z95 * np.array(row["rho_se"], dtype=float) for side in (-1, 1) if "rho_se" in row]
            runs.append(np.stack([rho, *(rho + one for one in reach)], 2)[order])
    for (k, j), true in np.ndenumerate(truth):
        found = [tuple(run[k, j]) for run in runs if np.isfinite(run[k, j]).all()]
        place = [k + 1, j + 1] if truth.shape[1] > 1 else [k + 1]
        name, title = "_".join(map(str, ["rho", *place])), f"rho {'.'.join(map(str, place))}"
        column = f", column {j + 1}" if truth.shape[1] > 1 else ""
        what = f"the log time ratio of true group {k + 1}{column}, in the runs with the right K"
        yield from _accuracy(name, title, what, found, true)


def _accuracy(
    name: str, title: str, what: str, found: Sequence[tuple[float, ...]], truth: float | None
) -> Iterator[Measure]:
    """From each run's estimate, which is followed by its 95% limits if the method gives them."""
    estimates = np.array([one[0] for one in found])
    yield Measure(
        f"{name}_mean", f"{title}: mean", f"The mean estimate of {what}.", statistic("mean", estimates)
    )
    meaning = f"The standard deviation of the estimates of {what}."
    yield Measure(f"{name}_sd", f"{title}: SD", meaning, statistic("sd", estimates))
    if truth is not None:
        bias = statistic("mean", estimates - truth)
        yield Measure(f"{name}_bias", f"{title}: bias", f"The bias of {what}.", bias)
        covers = (one[1] <= truth <= one[2] for one in found if len(one) == 3)
        yield _share(f"{name}_coverage", f"{title}: coverage", f"The 95% interval covers {what}.", covers)
