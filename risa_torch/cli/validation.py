"""``risa fit --validate``: refused before the fit if it cannot work, and never at the fit's expense."""

import warnings

from risa_torch.errors import InputError, RISAWarning
from risa_torch.inputs.checks import number_above
from risa_torch.tables import RISAFitter


def check(wanted: bool, horizon: float | None, membership: str | None) -> None:
    if horizon is not None:
        number_above("--horizon", horizon, 0)
        if not wanted:
            raise InputError("--horizon is the time at which validation compares the arms. Add --validate.")
    if wanted and not membership:
        raise InputError("--validate needs candidate modifiers. Name them with --membership.")


def attempt(fitter: RISAFitter, horizon: float | None) -> None:
    try:
        fitter.validate(horizon=horizon)
    except Exception as error:  # Whatever the cause, the fit is still to be written.
        cause = str(error) if isinstance(error, InputError) else repr(error)
        warnings.warn(f"The validation failed and is left out: {cause}", RISAWarning, stacklevel=2)
