"""The cells of one sweep side by side: what tells them apart, and their measures."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from risa_torch.sweep.cell_rows import CellRows, Statistic
from risa_torch.sweep.cells import PARTS
from risa_torch.sweep.designs.table import REPLICATES, Table
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.jobs import Job
from risa_torch.sweep.measures import Measure, sections

# A cell has the measures that begin so only where the thing occurred. The other shows that it was looked for.
_LOOKED_FOR = {"modifier_": "rejects_modifiers", "warning_": "warned", "average_warning_": "rejects_rmst"}
_FINDINGS = ("groups", "effect_differs", "changes_with_time")
_LEADING: dict[type, tuple[str, ...]] = {Trial: _FINDINGS, Table: (*_FINDINGS, "rmst_mean")}
_OF_A_SIMULATION = ("mean_k", "right_k", "rho_rmse", "beta_rmse")


@dataclass(frozen=True)
class Line:
    """One cell."""

    labels: dict[str, str]  # the cell's own, with the values that were swept
    outcome: CellRows
    measures: dict[str, Measure]

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Every setting under its key, the rows' estimator, and any average effect's column and horizon."""
        cell, rows = self.outcome.cell, self.outcome.rows
        own = {f"{part}.{key}": one for part in PARTS for key, one in asdict(getattr(cell, part)).items()}
        own |= {"seed": cell.seed, "estimator": rows[0]["estimator"] if rows else ""}
        average: dict[str, Any] = next((row["average"] for row in rows if "average" in row), {})
        return own | {name: average[name] for name in ("effect_of", "horizon") if name in average}

    def text(self, measure: Measure) -> str:
        return self.measures[measure.name].text if measure.name in self.measures else "–"


@dataclass(frozen=True)
class Overview:
    lines: list[Line]
    headings: dict[str, list[Measure]]  # under each, the measures that any cell has, as its first has them
    fixed: dict[str, str]  # the settings of the design and the method that were typed, but not swept

    @classmethod
    def of(cls, jobs: list[Job]) -> "Overview":
        typed = dict.fromkeys(key for job in jobs for key in job.overrides if key not in PARTS)
        swept = [key for key in typed if len({job.overrides.get(key) for job in jobs}) > 1]
        lines: list[Line] = []
        headings: dict[str, dict[str, Measure]] = {}
        for job in jobs:
            for cell in job.cells:
                outcome = CellRows.read(cell, job.results, job.replications)
                labels = {key: value for key, value in cell.labels.items() if key != "method"}
                labels |= {key: job.overrides[key].strip("'\"") for key in swept if key not in labels}
                if isinstance(cell.design, Table):
                    labels["design.replicate"] = str(cell.design.replicate)
                found = sections(outcome)
                for heading, measures in found.items():
                    headings[heading] = _merged(headings.get(heading, {}), measures)
                by_name = {one.name: one for measures in found.values() for one in measures}
                lines.append(Line(labels | {"method": cell.labels["method"]}, outcome, by_name))
        listed = {heading: list(measures.values()) for heading, measures in headings.items() if measures}
        fixed = {key: jobs[0].overrides[key] for key in typed if key not in swept and key.startswith(PARTS)}
        return cls([_with_zeros(line, listed) for line in lines], listed, fixed)

    @cached_property
    def label_names(self) -> list[str]:
        names = dict.fromkeys(name for line in self.lines for name in line.labels if name != "method")
        return [*names, "method"]

    @cached_property
    def varying(self) -> list[str]:
        """The labels that differ between the cells."""
        return [name for name in self.label_names if len({line.labels.get(name) for line in self.lines}) > 1]

    @property
    def measures(self) -> list[Measure]:
        return [one for measures in self.headings.values() for one in measures]

    @property
    def leading(self) -> list[Measure]:
        """The few that answer the usual question of these designs."""
        designs = {type(line.outcome.cell.design) for line in self.lines}
        names = {"warned"}.union(*(_LEADING.get(design, _OF_A_SIMULATION) for design in designs))
        tests = {one.name for one in self.measures if one.name.startswith("rejects_")} - {"rejects_survival"}
        return [one for one in self.measures if one.name in names | tests]

    @property
    def notes(self) -> list[str]:
        """What a reader must know to read the leading measures."""
        kinds = dict.fromkeys(line.labels.get("design.replicate") for line in self.lines)
        notes = [REPLICATES[kind] for kind in kinds if kind in REPLICATES]
        origins = [line.settings for line in self.lines if {"effect_of", "horizon"} <= line.settings.keys()]
        if averages := dict.fromkeys(f"{one['effect_of']}, up to time {one['horizon']:g}" for one in origins):
            listed = "; or of ".join(averages)
            notes.append(f"RMST is the restricted mean survival time. Its effect is that of {listed}.")
        # The standard error is misleadingly 0 for a share of 0 or 1.
        runs = max(min(len(line.outcome.rows) for line in self.lines), 1)
        return [
            *notes,
            "Findings, tests and warnings are shares of the runs, ± the Monte Carlo standard error. What "
            f"happened in none of {runs} runs may still have a chance of up to "
            f"{math.ceil(100 * (1 - 0.05 ** (1 / runs)))}%.",
        ]


def _merged(earlier: dict[str, Measure], measures: list[Measure]) -> dict[str, Measure]:
    """Add the new measures, each before the one that follows it in its own cell."""
    names = list(earlier)
    place = len(names)
    for one in reversed(measures):
        if one.name in names:
            place = names.index(one.name)
        else:
            names.insert(place, one.name)
    known = {one.name: one for one in measures} | earlier
    return {name: known[name] for name in names}


def _with_zeros(line: Line, headings: dict[str, list[Measure]]) -> Line:
    """A warning or a modifier that only other cells had has a share of 0 here, if it was looked for."""
    prefixes = tuple(prefix for prefix, sign in _LOOKED_FOR.items() if sign in line.measures)
    runs = len(line.outcome.rows)
    zeros = {
        one.name: replace(one, found=Statistic(0.0, 0.0 if runs > 1 else math.nan), out_of=runs)
        for measures in headings.values()
        for one in measures
        if one.name.startswith(prefixes)
    }
    return replace(line, measures=zeros | line.measures)
