"""A user's file, read and coded as ``risa fit`` does, once for all its replications."""

import functools
from dataclasses import MISSING, asdict, dataclass, field, fields, make_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risa_torch.coding.coding import Coding
from risa_torch.coding.file_rows import read_file
from risa_torch.coding.fitted_rows import read_frame
from risa_torch.coding.missing import announce_dropped
from risa_torch.columns.column import Columns
from risa_torch.data.survival import check_data
from risa_torch.effects.arms import Comparison
from risa_torch.errors import InputError
from risa_torch.formulas.design import FormulaDesign
from risa_torch.report.terms import effect_columns, effect_named, in_other_formula, treatment_columns
from risa_torch.table_spec import FileSpec, TableSpec, called_from, key_of

_OPTIONS = {key_of(one.name): one for kind in (TableSpec, FileSpec) for one in fields(kind)}
# The folder of a cell's rows is named after these keys, and after any other only if it is set.
_ALWAYS_STORED = {
    *("time", "varying", "event", "common", "membership", "event_value", "origin", "date_format", "entry"),
    *("lower", "weights", "cluster", "counts", "cutoff", "id", "where", "drop_missing", "impute_missing"),
    *("randomised", "sheet", "encoding", "decimal"),
}
_Keys: Any = make_dataclass(
    "Keys",
    [(key, one.type, field(default=one.default)) for key, one in _OPTIONS.items()],
    frozen=True,
    kw_only=True,
)


@dataclass(frozen=True)
class UserFile(_Keys):
    """A file, with a field for each option of ``TableSpec`` and ``FileSpec``."""

    path: str
    effect_of: str | None = None

    def __post_init__(self) -> None:
        with called_from("sweep"):
            self._options(TableSpec).require_events()
        object.__setattr__(self, "_file", Path(self.path).expanduser().absolute())  # a job may change folder

    def _options(self, kind: type) -> Any:
        return kind(**{one.name: getattr(self, key_of(one.name)) for one in fields(kind)})

    @property
    def stored_settings(self) -> dict[str, Any]:
        """Leave out later options that are not set, so that the results' folder keeps its name."""
        later = {key: one.default for key, one in _OPTIONS.items() if key not in _ALWAYS_STORED}
        return {key: value for key, value in asdict(self).items() if value != later.get(key, MISSING)}

    def coded(self, marker: str | None) -> "Coded":
        """The file as it is now. ``marker`` is one more term to evaluate."""
        file: Path = vars(self)["_file"]
        state = (file.stat().st_mtime_ns, file.stat().st_size) if file.exists() else None
        with called_from("sweep"):
            return _read(
                file, state, self._options(FileSpec), self._options(TableSpec), self.effect_of, marker
            )


@dataclass(frozen=True)
class Coded:
    """The complete rows."""

    arrays: dict[str, Any]  # under the names of the arguments of ``RISAModel.fit``
    names: dict[str, list[str]]
    treatment: str | None  # the column of z whose average effect is estimated
    horizon: float | None  # and the default horizon of that effect
    marker: NDArray | None


@functools.lru_cache(maxsize=2)
def _read(
    file: Path, state: object, source: FileSpec, spec: TableSpec, effect_of: str | None, marker: str | None
) -> Coded:
    """``state`` is only part of the cache's key."""
    frame, term = read_file(file, source, spec.id_col)[0], FormulaDesign("marker", marker or "")
    subjects = read_frame(frame, spec, also=term.columns)
    if "subject" in subjects.arrays:
        raise InputError(
            f"A sweep does not support start–stop rows, and {subjects.repeats.id_col!r} repeats. Keep one "
            "row for each subject, with the covariates at baseline."
        )
    announce_dropped(subjects.dropped)
    # A replication draws or shuffles single subjects, so counts become rows.
    arrays = {name: subjects.one_each(values) for name, values in subjects.arrays.items() if name != "counts"}
    coding, names = subjects.coding, subjects.coding.names
    coding.learn_meaning(subjects.covariates)

    data = check_data(
        arrays["z"], None, arrays["event"], arrays["time"], names={"z": names["z"]}, allow_zero=True
    )
    treatment = _treatment(coding, effect_of)
    horizon = (
        None if treatment is None else Comparison.of(data, names["z"].index(treatment)).default_horizon()
    )
    arrays = {name: np.array(values) for name, values in arrays.items() if values is not None}
    arrays.setdefault("x", np.empty((len(data.time), 0)))
    marks = None if marker is None else subjects.one_each(_marker(term, subjects.table))
    return Coded(arrays, names, treatment, horizon, marks)


def _treatment(coding: Coding, asked: str | None) -> str | None:
    """By default the first that has arms. One that another formula reads too has no average effect."""
    if asked is None:
        names = treatment_columns(coding) or effect_columns(coding)
        return next((name for name in names if not in_other_formula(name, coding)), None)
    if role := in_other_formula(name := effect_named(coding, asked, "to average"), coding):
        raise InputError(f"design.effect_of is {asked!r}, which is in design.{role} too. Remove it there.")
    return name


def _marker(term: FormulaDesign, table: Columns) -> NDArray:
    term.learn(table, allow_constant=False)
    values = term.matrix(table)
    if values.shape[1] != 1 or values.min() == values.max():
        raise InputError(
            f"design.marker is {term.formula!r}, which is not one column that varies. Give a number, a "
            "category of two levels, or a condition such as 'I(age < 50)'."
        )
    return values[:, 0]
