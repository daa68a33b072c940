"""From a frame to the model's arrays, the same way at the fit and for every later prediction."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from risa_torch.coding import events, filling, meaning
from risa_torch.coding.control import learn_with_control
from risa_torch.coding.outcome import OutcomeCoding
from risa_torch.coding.times import read_cutoff
from risa_torch.columns.column import Columns
from risa_torch.errors import InputError
from risa_torch.formulas.design import FormulaDesign
from risa_torch.reading.names import fold
from risa_torch.reading.notation import cell_text
from risa_torch.table_spec import TableSpec

_FORMULAS = "varying", "common", "membership"


@dataclass
class Coding(OutcomeCoding):
    """A ``TableSpec``, and what was learned from the fitted table.

    Attributes:
        baselines, steps: How to read some of the coded columns' coefficients; see ``meaning``.
        open_cure: The terms of the cured share whose odds ratios have no finite estimate.
        pairs: The lower and the higher value of each coded column that has only two.
        fills: How each covariate's missing values are filled in, if they are.
        n_distinct: The number of subjects, where their rows are the units of a cluster.
        subject_col: The column that names them, where their rows are periods.
        recurs: Whether their events do.
    """

    varying: FormulaDesign
    common: FormulaDesign
    membership: FormulaDesign
    baselines: dict[str, float] = field(default_factory=dict)
    steps: dict[str, float] = field(default_factory=dict)
    open_cure: list[str] = field(default_factory=list)
    pairs: dict[str, list[float]] = field(default_factory=dict)
    fills: dict[str, filling.Fill] = field(default_factory=dict)
    n_distinct: int | None = None
    subject_col: Any = None
    recurs: bool = False

    @classmethod
    def of(cls, spec: TableSpec) -> Self:
        """Before anything is learned."""
        formulas = spec.varying, spec.common or "", spec.membership or ""
        varying, common, membership = map(FormulaDesign, _FORMULAS, formulas)
        named, competing = ([*map(cell_text, one)] for one in (spec.event_value, spec.competing_value))
        spec = replace(spec, event_value=named, competing_value=competing, cutoff=read_cutoff(spec))
        spec = spec if spec.control is None else replace(spec, control=cell_text(spec.control))
        named, competing = ([*map(events.as_code, one)] for one in (named, competing))
        codes = {} if spec.event_col is None else dict.fromkeys(named, True) or dict(events.USUAL_CODES)
        return cls(spec, varying, common, membership, event_codes=codes, competing_codes=competing)

    def as_dict(self) -> dict[str, Any]:
        """The options and what was learned, in JSON's types. A learned formula takes its text's place."""
        learned = asdict(self)
        return learned.pop("spec") | learned

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The inverse of ``as_dict``. What a file lacks has its default, and formulas are vetted again."""
        varying, common, membership = designs = [FormulaDesign(**saved[role]) for role in _FORMULAS]
        for design in designs:
            design.check_learned()
        options = {one.name: saved[one.name] for one in fields(TableSpec) if one.name in saved}
        options |= {role: saved[role]["formula"] for role in _FORMULAS}
        coding = cls(
            TableSpec(**options), varying, common, membership, event_codes=dict(saved["event_codes"])
        )
        coding.in_days, coding.n_distinct = saved.get("in_days", False), saved.get("n_distinct")
        coding.subject_col, coding.recurs = saved.get("subject_col"), bool(saved.get("recurs"))
        coding.competing_codes, coding.open_cure = (
            list(saved.get(key, [])) for key in ("competing_codes", "open_cure")
        )
        baselines, steps, pairs, fills = (
            dict(saved.get(key, {})).items() for key in ("baselines", "steps", "pairs", "fills")
        )
        coding.baselines, coding.steps = ({k: float(v) for k, v in one} for one in (baselines, steps))
        coding.pairs = {name: [float(low), float(high)] for name, (low, high) in pairs}
        coding.fills = {name: filling.Fill(**fill) for name, fill in fills}
        return coding

    @property
    def designs(self) -> dict[str, FormulaDesign]:
        """The formulas under the names of the model's arguments."""
        return {"z": self.varying, "x": self.common, "w": self.membership}

    @property
    def names(self) -> dict[str, list[str]]:
        """Likewise their coded columns."""
        return {key: design.names for key, design in self.designs.items()}

    @property
    def covariate_columns(self) -> list[str]:
        """The user's columns that the formulas read."""
        names = dict.fromkeys(name for design in self.designs.values() for name in design.columns)
        added = set(map(filling.indicator_of, self.fills))
        return [name for name in names if name not in added]

    @property
    def fillable(self) -> list[str]:
        """The columns that only the common and membership formulas read, each once."""
        kept = set(map(fold, [*self.varying.columns, *self.spec.needed]))
        names = {fold(name): name for name in reversed(self.covariate_columns)}
        return [name for folded, name in reversed(names.items()) if folded not in kept]

    @property
    def levels(self) -> dict[str, list[str]]:
        """The columns that the formulas read as categories, with their levels, once learned."""
        return {name: levels for design in self.designs.values() for name, levels in design.levels.items()}

    def learn_formulas(self, table: Columns, event: np.ndarray) -> None:
        """Fix the fill values and the formulas' columns from the complete rows."""
        if self.spec.impute_missing:
            self.fills = {name: filling.Fill.of(table[name]) for name in self.fillable}
            table = self.filled(table)
        if self.spec.control is None:
            self.varying.learn(table)
        else:
            table = learn_with_control(self.varying, table, self.spec.control)
        if not self.varying.names:
            raise InputError(
                "The varying formula is empty. Name a column, or write 1 for subgroup intercepts."
            )
        if self.spec.randomised and not self.varying.columns:
            raise InputError("A constant cannot be randomised. Put the treatment in the varying formula.")
        self.common.learn(table, allow_constant="Intercept" not in self.varying.names)
        self.membership.learn(table, allow_constant=False)
        for name in self.common.names:
            if name in self.varying.names:
                raise InputError(f"{name!r} is in both the varying and the common formula. Keep it in one.")
        if any(fill.count for fill in self.fills.values()):
            # An indicator without events would predict that no subject with that gap ever has one.
            filling.add_indicators(self.common, table.rows(event), self.fills, beside=[self.varying])
            filling.add_indicators(self.membership, table.rows(event), self.fills, beside=[])

    def filled(self, table: Columns | pd.DataFrame) -> Columns:
        """The table that the formulas read."""
        table = Columns.of(table)
        return filling.filled(table, self.fills, self.levels) if self.fills else table

    def count_fills(self, table: Columns) -> dict[str, int]:
        """How many values are filled in each column that lacks any."""
        counts = {name: table[name].missing(self.levels.get(name, ())).sum() for name in self.fills}
        return {name: int(count) for name, count in counts.items() if count}

    def learn_meaning(
        self, covariates: dict[str, Any], cure: pd.DataFrame | None = None, learnt: pd.DataFrame | None = None
    ) -> None:
        """Fix how to read the coefficients, from a fit's ``covariates`` and its summary's ``cure`` rows.

        ``learnt`` holds the columns of x as fitted, if a network replaced them or strata added to them.
        """
        blocks, labels = {key: block for key, block in covariates.items() if block is not None}, self.names
        if learnt is not None:
            blocks["x"], labels["x"] = learnt.to_numpy(), list(learnt.columns)
        effects, names = np.hstack([blocks[key] for key in "zx" if key in blocks]), labels["z"] + labels["x"]
        self.baselines = meaning.find_baselines(effects, names)
        self.open_cure = [] if cure is None else meaning.find_separated(effects, names, cure)
        for key, block in blocks.items():
            if set(self.names[key]) <= set(labels[key]):
                self.steps |= meaning.find_steps(block, labels[key])
                self.pairs |= meaning.find_pairs(block, labels[key])

    def refuse_eventless(self, table: Columns, event: np.ndarray) -> None:
        """Name a level without events. If it is the reference, no coded column bears its name."""
        for design in (self.varying, self.common):
            if level := design.find_eventless(self.filled(table), event):
                raise InputError(
                    f"No subject at {level} has an event, so effects cannot be estimated for it or against "
                    "it. Merge it with another level, or leave those subjects out."
                ) from None

    def covariates(self, table: Columns | pd.DataFrame) -> dict[str, Any]:
        """``z``, ``x`` and ``w`` for a complete table; ``None`` for a formula with no columns."""
        table = self.filled(table)
        return {key: design.matrix(table) if design.names else None for key, design in self.designs.items()}
