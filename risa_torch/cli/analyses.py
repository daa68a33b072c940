"""What ``risa fit`` adds to a fit: refused beforehand if it cannot work, and never at the fit's expense."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from risa_torch.data.checks import number_above
from risa_torch.errors import InputError, RISAWarning
from risa_torch.reading.names import find_column
from risa_torch.report.terms import treatment_columns
from risa_torch.tables import RISAFitter
from risa_torch.tables.averages import subgroup_values


@dataclass(frozen=True)
class Analyses:
    """The options, as they were given."""

    horizon: float | None
    by: Sequence[str]
    propensity: str | None
    validate: bool

    def check(self, membership: str | None) -> None:
        if self.horizon is not None:
            number_above("--horizon", self.horizon, 0)
        if self.validate and not membership:
            raise InputError("--validate needs candidate modifiers. Name them with --membership.")
        if isinstance(known := self._known_propensity, float) and not 0 < known < 1:
            raise InputError(
                f"--propensity is {self.propensity}: pass a chance between 0 and 1, or a column."
            )

    def check_columns(self, frame: pd.DataFrame) -> None:
        for name in self.by:
            subgroup_values(find_column(frame, name))
        if isinstance(known := self._known_propensity, str):
            find_column(frame, known)

    @property
    def _known_propensity(self) -> float | str | None:
        try:
            return None if self.propensity is None else float(self.propensity)
        except ValueError:
            return self.propensity

    def run(self, fitter: RISAFitter) -> None:
        options: dict[str, Any] = {"horizon": self.horizon, "propensity": self._known_propensity}
        if self.by or self.propensity or self.horizon:
            names: Sequence[str | None] = treatment_columns(fitter._coding) or [None]
            for name in names:
                ask = partial(fitter.average_effect, **options, by=list(self.by) or None, effect_of=name)
                _attempt("average effect", ask)
        if self.validate:
            _attempt("validation", partial(fitter.validate, **options))


def _attempt(what: str, analysis: Callable[[], object]) -> None:
    try:
        analysis()
    except Exception as error:  # Whatever the cause, the fit is still to be written.
        cause = str(error) if isinstance(error, InputError) else repr(error)
        warnings.warn(f"The {what} failed and is left out: {cause}", RISAWarning, stacklevel=2)
