"""What the chosen model found, by the names of its columns. Only this module reads the estimator's result."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.inference.modifiers import LEVEL
from risa_torch.mixture.time_ratios import OverTime, TimeRatios
from risa_torch.model import RISAModel
from risa_torch.model.effect_over_time import LogRatios, with_limits
from risa_torch.model.fits import time_ratios
from risa_torch.model.ratio_scale import on_its_scale
from risa_torch.model.summary_tables import coefficient_table, contrast_table
from risa_torch.search.compared import BASELINE_RIVAL
from risa_torch.search.contender import Alternative

RATIO_NAMES = {"times": "time ratio", "hazards": "hazard ratio", "odds": "odds ratio"}
_SETTINGS = ("n_groups", "max_groups", "selection", "seed", "cure", "over_time", "network")
_ESTIMATES = (
    *("rho", "rho_se", "beta", "beta_se", "intercept", "proportions"),
    *("varies", "cured", "cured_se", "group_sigma"),
)


@dataclass(frozen=True)
class Structure:
    """The part of the findings that needs no table, and that a sweep's rows therefore have too."""

    settings: dict[str, Any]  # those of the model that bear on the words
    n_subjects: int
    n_events: int
    changing_columns: list[str] | None  # within subjects; None unless they kept several rows
    recurs: bool
    n_groups: int
    estimates: dict[str, Any]  # as numbers and lists, under the names of the model's attributes
    proportional: str
    summary: pd.DataFrame
    ratios: pd.DataFrame  # the summary, with the effects as ratios of what is proportional
    contrasts: pd.DataFrame  # between the groups, likewise
    selection: pd.DataFrame
    rivals: pd.DataFrame
    diagnostics: Diagnostics
    errors: str | None
    converged: bool
    effects: list[str]  # the columns of z that are no baseline
    origin: dict[str, float]
    shared: list[str]  # the columns of z that turned out to need one value only
    common: list[str]  # the columns of x, or a network's outputs
    network: tuple[str, list[str]] | None  # its kind and its inputs
    adjusted_for: list[str]
    in_gate: list[str]  # the columns of w on which membership depends
    is_sparse: bool  # whether those were picked from the data
    graded_by: list[str]  # those with which an effect changes gradually
    changing: list[str]  # the columns of z whose effect changes with time
    change_point: float | None
    over_time: OverTime | None
    time_ratios: TimeRatios
    alternative: Alternative | None  # the explanation that fits about as well
    test_could_overrule: bool  # the criterion, as it could in files of format 2

    @classmethod
    def of(cls, model: RISAModel, effects: Sequence[str]) -> "Structure":
        fit, several = model._fit, model.n_groups_ > 1
        z, w, scaled, ratios = fit.names["z"], fit.names["w"], on_its_scale(fit), time_ratios(fit)
        return cls(
            settings={name: getattr(model, name) for name in _SETTINGS},
            n_subjects=model.n_subjects_,
            n_events=model.n_events_,
            changing_columns=fit.inputs.changing_columns,
            recurs=fit.inputs.recurs,
            n_groups=model.n_groups_,
            estimates={name: getattr(model, f"{name}_").tolist() for name in _ESTIMATES},
            proportional=fit.proportional,
            summary=(summary := model.summary),
            ratios=summary if scaled is fit else coefficient_table(scaled),
            contrasts=contrast_table(scaled),
            selection=model.selection_,
            rivals=model.rivals_,
            diagnostics=model.diagnostics_,
            errors=model.errors_,
            converged=bool(model.converged_),
            effects=list(effects),
            origin=dict(zip(z, model.origin_.tolist(), strict=True)),
            shared=list(itertools.compress(z, (~model.varies_).tolist())) * several,
            common=fit.inputs.given_names["x"],
            network=(network.kind, network.inputs) if (network := fit.inputs.network) else None,
            adjusted_for=model.adjusted_for_,
            in_gate=list(itertools.compress(w, model.in_gate_.tolist())),
            is_sparse=fit.gate_columns is not None,
            graded_by=[w[column] for column in fit.graded_by],
            changing=[z[column] for column in ratios.changing],
            change_point=model.change_point_,
            over_time=fit.over_time if fit.changes_with_time else None,
            time_ratios=ratios,
            alternative=fit.alternative,
            test_could_overrule=len(fit.estimate.tilt) > 0,
        )

    @property
    def record(self) -> dict[str, Any]:
        """Its keys in the JSON."""
        return {
            "n": self.n_subjects,
            "n_events": self.n_events,
            "recurrent": self.recurs,
            "n_uninformative": self.diagnostics.n_uninformative,
            "n_groups": self.n_groups,
            "common": self.common,
            "network": self.settings["network"],
            **self.estimates,
            "changes_with_time": self.changes_with_time,
            "change_point": self.change_point,
            "in_gate": self.in_gate,
            "graded_by": self.graded_by,
            "errors": self.errors,
            "proportional": self.proportional,
            "converged": self.converged,
            **{
                name: getattr(self, name).reset_index().to_dict("records")
                for name in ("selection", "rivals", "summary", "ratios")
            },
        }

    @property
    def flags(self) -> dict[str, bool]:
        """Whether each kind of finding was made. A sweep reports the share of its runs that have each."""
        by_group = self.n_groups > 1 and not set(self.effects) <= set(self.shared)
        return {
            "effect_differs": by_group or bool(self.graded_by),
            "graded": bool(self.graded_by),
            "changes_with_time": self.changes_with_time,
            "cure": self.has_cure,
            "cure_depends_on_z": bool(self.in_cure),
            "undecided": self.alternative is not None,
        }

    @property
    def changes_with_time(self) -> bool:
        return self.over_time is not None

    @property
    def ratio_name(self) -> str:
        return "rate ratio" if self.recurs else RATIO_NAMES[self.proportional]

    @property
    def has_cure(self) -> bool:
        return self.estimates["cured"] > 0

    @property
    def in_cure(self) -> list[str]:
        """The effects on which the cured share is shown to depend."""
        return [name for name in self.effects if self.summary["p"].get(("cure", name), 1) <= LEVEL]

    @property
    def has_own_spreads(self) -> bool:
        return ("spread", "group 0") in self.summary.index

    @property
    def misfits(self) -> bool:
        return "misfit" in self.diagnostics.warnings

    @property
    def was_searched(self) -> bool:
        """Whether the data had the chance to show more than one group."""
        stopped = {"coarse", "scarce"} & set(self.diagnostics.warnings) and len(self.selection) == 1
        alone = self.n_groups == 1 and (self.settings["max_groups"] == 1 or stopped)
        return self.settings["n_groups"] is None and not alone

    @property
    def criterion(self) -> float:
        return float(self.selection.loc[self.n_groups, "criterion"])

    @property
    def by_test(self) -> bool:
        """Whether covariates mark the groups, and the test of modifiers confirms it."""
        return bool(self.selection.loc[self.n_groups, "by_test"])

    @property
    def baseline_wins(self) -> bool:
        """Whether groups that the formula cannot report, differing in baseline alone, beat the chosen fit."""
        rival = self.rivals.loc[self.rivals.index == BASELINE_RIVAL]
        return bool((rival["admissible"] & (rival["criterion"] < self.criterion)).any())

    @property
    def doubts_baselines(self) -> bool:
        """Whether the data cannot choose between one flexible law and groups that differ in baseline."""
        return self.alternative is not None and self.n_groups == 1 and not self.changes_with_time


def log_ratio_limits(model: RISAModel, log_ratios: LogRatios) -> Tensor:
    """Some of the model's log time ratios ``(K, T, 3)``: the estimate, and the lower and upper limit."""
    found = with_limits(model._fit, log_ratios)
    return torch.stack([found.estimate, found.lower, found.upper], 2)


def log_effect_bound(model: RISAModel) -> list[float] | None:
    """The logarithm of ``effect_bound_``, which for one unit may overflow where a smaller step's does not."""
    return None if model.effect_bound_ is None else model._fit.effect_bound
