"""A user's file, read and coded as ``risa fit`` does, once for all its replications."""

import functools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risa_torch.data.survival import check_data
from risa_torch.effects.arms import Comparison
from risa_torch.errors import InputError, RISAWarning, name_rows
from risa_torch.formulas.coding import Coding
from risa_torch.formulas.design import Design
from risa_torch.formulas.subjects import read_subjects
from risa_torch.formulas.where import select_rows
from risa_torch.reading.table import read_table
from risa_torch.report.terms import effect_columns, effect_named, in_other_formula, treatment_columns

_DROP_REMEDY = "Fill them in, or drop those rows with design.drop_missing=true."


@dataclass(frozen=True)
class UserFile:
    """The fields are the options of ``risa fit`` that have the same names, and ``effect_of``.

    That is the varying covariate whose average effect is estimated, and in which any effect is planted.
    """

    path: str
    time: str
    varying: str
    event: str | None = None
    common: str | None = None
    membership: str | None = None
    event_value: Any = None
    origin: str | None = None
    date_format: str | None = None
    entry: str | None = None
    lower: str | None = None
    weights: str | None = None
    cluster: str | None = None
    counts: str | None = None
    cutoff: str | None = None
    id: str | None = None
    where: str | None = None
    drop_missing: bool = False
    impute_missing: bool = False
    randomised: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    effect_of: str | None = None

    def __post_init__(self) -> None:
        if self.event is None and self.lower is None and self.cutoff is None:
            raise InputError("design.event is not set. Name the column that says whether the event happened.")
        if self.lower is not None and self.cutoff is not None:
            raise InputError("design.lower cannot be used with design.cutoff. Leave one of them out.")
        if isinstance(self.event_value, list):  # a tuple can be hashed
            object.__setattr__(self, "event_value", tuple(self.event_value))
        object.__setattr__(self, "_file", Path(self.path).expanduser().absolute())  # a job may change folder

    def coded(self, marker: str | None) -> "Coded":
        """The file as it is now. ``marker`` is one more term to evaluate."""
        file: Path = vars(self)["_file"]
        state = (file.stat().st_mtime_ns, file.stat().st_size) if file.exists() else None
        options = UserFile(**{name: getattr(self, name) for name in UserFile.__annotations__})
        with _flags_as_keys():
            return _read(options, file, state, marker)


@contextmanager
def _flags_as_keys() -> Iterator[None]:
    """The readers' errors and warnings name the flags of ``risa fit``, where a sweep has keys."""

    def reworded(message: object) -> str:
        def as_key(flag: re.Match[str]) -> str:
            name = flag[1].replace("-", "_")
            return f"design.{name}" if name in UserFile.__annotations__ else flag[0]

        return re.sub(r"--([a-z-]+)(?: \([^()]* in (?:Python|read_table)\))?", as_key, str(message))

    try:
        with warnings.catch_warnings(record=True, action="always", category=RISAWarning) as caught:
            yield
    except InputError as error:
        raise InputError(reworded(error)) from None
    finally:
        for note in caught:
            warnings.warn(reworded(note.message), note.category, stacklevel=2)


@dataclass(frozen=True)
class Coded:
    """The complete rows."""

    arrays: dict[str, Any]  # under the names of the arguments of ``RISAModel.fit``
    names: dict[str, list[str]]
    treatment: str | None  # the column of z whose average effect is estimated
    horizon: float | None  # and the default horizon of that effect
    marker: NDArray | None


@functools.lru_cache(maxsize=2)
def _read(options: UserFile, file: Path, state: object, marker: str | None) -> Coded:
    """``state`` is only part of the cache's key."""
    frame = read_table(file, sheet=options.sheet, encoding=options.encoding, decimal=options.decimal)
    frame = frame if options.where is None else frame[select_rows(frame, options.where)]
    coding, term = _coding(options), Design("marker", marker or "")
    remedy = None if options.drop_missing else _DROP_REMEDY
    subjects = read_subjects(
        frame, coding, event_value=options.event_value, remedy=remedy, id_col=options.id, also=term.columns
    )
    if dropped := list(subjects.dropped):
        warnings.warn(f"Dropped {len(dropped):,} with missing values: {name_rows(dropped)}.", RISAWarning, 2)
    # A replication draws or shuffles single subjects, so counts become rows.
    arrays = {name: subjects.one_each(values) for name, values in subjects.arrays.items() if name != "counts"}
    coding.learn_meaning({key: arrays[key] for key in coding.designs})

    names = {key: design.names for key, design in coding.designs.items()}
    data = check_data(
        arrays["z"], None, arrays["event"], arrays["time"], names={"z": names["z"]}, allow_zero=True
    )
    treatment = _treatment(coding, options.effect_of)
    horizon = (
        None if treatment is None else Comparison.of(data, names["z"].index(treatment)).default_horizon()
    )
    arrays = {name: np.array(values) for name, values in arrays.items() if values is not None}
    arrays.setdefault("x", np.empty((len(data.time), 0)))
    marks = None if marker is None else subjects.one_each(_marker(term, subjects.frame))
    return Coded(arrays, names, treatment, horizon, marks)


def _treatment(coding: Coding, asked: str | None) -> str | None:
    """By default the first that has arms. One that another formula reads too has no average effect."""
    if asked is None:
        names = treatment_columns(coding) or effect_columns(coding)
        return next((name for name in names if not in_other_formula(name, coding)), None)
    if role := in_other_formula(name := effect_named(coding, asked, "to average"), coding):
        raise InputError(f"design.effect_of is {asked!r}, which is in design.{role} too. Remove it there.")
    return name


def _coding(options: UserFile) -> Coding:
    formulas = {
        role: Design(role, getattr(options, role) or "") for role in ("varying", "common", "membership")
    }
    columns = {
        f"{name}_col": getattr(options, name)
        for name in ("origin", "entry", "lower", "weights", "cluster", "counts")
    }
    others: dict[str, Any] = formulas | columns | {"date_format": options.date_format}
    others |= {"randomised": options.randomised, "impute_missing": options.impute_missing}
    coding = Coding(options.time, options.event, **others)
    coding.set_cutoff(options.cutoff)
    return coding


def _marker(term: Design, frame: Any) -> NDArray:
    term.learn(frame, allow_constant=False)
    values = term.matrix(frame)
    if values.shape[1] != 1 or values.min() == values.max():
        raise InputError(
            f"design.marker is {term.formula!r}, which is not one column that varies. Give a number, a "
            "category of two levels, or a condition such as 'I(age < 50)'."
        )
    return values[:, 0]
