"""The checked input: one place where arrays become tensors that the solvers can trust."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risa_torch.data.rank import SubsetRankError, check_rank, undetermined_by
from risa_torch.data.tracing import is_eager
from risa_torch.errors import InputError, name_rows

Array = Any
"""A tensor, or anything that ``numpy.asarray`` turns into numbers."""

Names = dict[str, list[str]]

Refuse = Callable[[Tensor, str, str], None]
"""What is done about the flagged rows ``(n,)``, given the problem and its remedy."""


@dataclass(frozen=True)
class SurvivalData:
    """Checked float64 data on one device. The tensors are copies of the caller's."""

    z: Tensor  # (n, q)
    x: Tensor  # (n, p); p may be 0
    w: Tensor  # (n, m), the membership covariates; m may be 0
    event: Tensor  # (n,) bool
    time: Tensor  # (n,)
    names: Names
    intercept: bool  # whether the model adds a common intercept
    entry: Tensor | None = None  # (n,)
    lower: Tensor | None = None  # (n,): at least entry, and equal to time for a censored row
    case_weights: Tensor | None = None  # (n,)
    cluster: Tensor | None = None  # (n,): numbers from 0
    strata: Tensor | None = None  # (n,): numbers from 0
    subject: Tensor | None = None  # (n,): numbers from 0, in order, if some have several rows
    competing: Tensor | None = None  # (n,) bool: whose follow-up a competing event ended
    at_zero: Tensor | None = None  # (n,) bool: whose time was given as 0; see ``positive_times``
    given_row: Tensor | None = None  # (n,): under counts, the caller's row of which each subject is a copy
    terms: Tensor | None = None  # (n, a): further columns with a common effect, made from x and w
    has_eventless: bool = False  # whether the events alone leave a coefficient open
    of_strata: int = 0  # how many of the last columns of x stand for the strata

    def rows(self, index: Tensor | slice) -> "SurvivalData":
        """Some of the subjects, unchecked."""
        picked: dict[str, Any] = {k: v[index] for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **picked)

    def without_w(self) -> "SurvivalData":
        return replace(self, w=self.w[:, :0], names=self.names | {"w": []})

    def without_x_and_w(self) -> "SurvivalData":
        return replace(self.without_w(), x=self.x[:, :0])

    def with_given_x(self) -> "SurvivalData":
        """Without the columns that stand for the strata."""
        p = self.x.shape[1] - self.of_strata
        return replace(self, x=self.x[:, :p], names=self.names | {"x": self.names["x"][:p]}, of_strata=0)

    def repeated(self, counts: Tensor) -> "SurvivalData":
        """Each row as that many subjects."""
        index = torch.arange(len(counts), device=counts.device).repeat_interleave(counts)
        return replace(self.rows(index), given_row=index)

    @property
    def n_rows(self) -> int:
        """The number of rows that the caller gave."""
        return len(self.time) if self.given_row is None else int(self.given_row[-1]) + 1

    def by_row(self, values: Tensor) -> Tensor:
        """From a value for each subject to one for each of the caller's rows: that of its first copy."""
        if self.given_row is None:
            return values
        return values[torch.searchsorted(self.given_row, self.given_row.unique())]

    @property
    def informative(self) -> Tensor:
        """Whether z_i ≠ 0, so that the subject's outcome bears on its group, ``(n,)``."""
        return (self.z != 0).any(1)

    @property
    def has_open_effect(self) -> bool:
        """Whether the events leave an effect of z open, as when an arm has none."""
        if not self.has_eventless:
            return False
        flags = undetermined_by(torch.cat([self.z, self.common], 1), self.event)[: self.z.shape[1]]
        return bool(flags[(self.z.amin(0) < self.z.amax(0)).cpu()].any())

    @property
    def row_weight(self) -> Tensor:
        """The case weights, or ones."""
        return torch.ones_like(self.time) if self.case_weights is None else self.case_weights

    @property
    def common(self) -> Tensor:
        """The columns with a common effect: the intercept, if any, then ``x``."""
        return with_constant(self.x) if self.intercept else self.x

    @property
    def common_and_terms(self) -> Tensor:
        return self.common if self.terms is None else torch.cat([self.common, self.terms], 1)


def with_constant(columns: Tensor) -> Tensor:
    """Put a column of ones before ``(n, d)`` columns."""
    return torch.cat([columns.new_ones(columns.shape[0], 1), columns], dim=1)


def as_tensor(name: str, value: Array) -> Tensor:
    """Return real numbers as a tensor, keeping a tensor's device and autograd graph."""
    if value is None:
        raise InputError(f"{name} is missing: pass one value for each subject.")
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided:
            raise InputError(f"{name} is complex or sparse: pass a dense tensor of real numbers.")
        return value
    if torch.compiler.is_compiling():
        return torch.as_tensor(value, dtype=torch.float64, device="cpu")
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        if np.asarray(value).dtype.kind not in "biufO":
            raise TypeError(f"it holds {np.asarray(value).dtype} values")
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as cause:
        raise InputError(
            f"{name} is not an array of numbers ({cause}). Convert it, and fill or drop missing values; "
            "RISAFitter codes categorical columns for you."
        ) from None


def refuse_rows(bad: Tensor, problem: str, remedy: str) -> None:
    """Raise if any row is flagged, naming the rows (counted from 0). A traced call cannot look."""
    if is_eager() and not bad.is_meta and bad.any():
        raise InputError(f"{problem} in {name_rows(bad.nonzero()[:, 0].tolist())}. {remedy}")


def check_columns(name: str, value: Array, refuse: Refuse = refuse_rows) -> Tensor:
    """Return covariates as a finite ``(n, d)`` tensor."""
    columns = as_tensor(name, value)
    if columns.ndim not in (1, 2):
        raise InputError(f"{name} has shape {tuple(columns.shape)}: pass (n,) or (n, columns).")
    columns = columns[:, None] if columns.ndim == 1 else columns
    refuse(~columns.isfinite().all(1), f"{name} is NaN or infinite", "Drop or impute them.")
    return columns


def check_outcome(
    event: Array, time: Array, refuse: Refuse = refuse_rows, *, allow_zero: bool = False
) -> tuple[Tensor, Tensor]:
    """Return ``event`` as bool and ``time`` as positive numbers, each ``(n,)``."""
    given = {"event": check_columns("event", event, refuse), "time": check_columns("time", time, refuse)}
    for name, value in given.items():
        if value.shape[1] != 1:
            raise InputError(f"{name} has shape {tuple(value.shape)}: pass one value for each subject.")
    check_aligned(given)
    event, time = given["event"][:, 0], given["time"][:, 0]
    miscoded = (event != 0) & (event != 1)
    swapped = miscoded & ((time == 0) | (time == 1)).all()
    refuse(
        swapped,
        "event and time look swapped: time holds only 0 and 1, and event has other values",
        "Pass event before time.",
    )
    refuse(miscoded, "event is neither 0 nor 1", "Code 1 or True for an event, and 0 or False for censoring.")
    if allow_zero:
        refuse(time < 0, "time is negative", "Pass times from the origin, not their logarithms.")
    else:
        remedy = "Pass times, not their logarithms; drop those rows or give them the shortest time seen."
        refuse(time <= 0, "time is zero or negative", remedy)
    return event != 0, time


def positive_times(event: Tensor, time: Tensor, first: Tensor | float) -> Tensor:
    """A time of 0 lies before the ``first`` positive one. An event is put there, and a censoring halfway."""
    return torch.where(time == 0, (1 + event.to(time.dtype)) * first / 2, time)


def check_aligned(tensors: Mapping[str, Tensor]) -> None:
    """Require one length and one device."""
    if len({value.device for value in tensors.values()}) > 1:
        found = ", ".join(f"{name} on {value.device}" for name, value in tensors.items())
        raise InputError(f"The inputs are on different devices ({found}). Move them to one with .to().")
    lengths = [value.shape[0] for value in tensors.values()]  # len() would fix an exported batch size
    if any(length != lengths[0] for length in lengths):
        found = ", ".join(f"{name} has {len(value)}" for name, value in tensors.items())
        raise InputError(f"The inputs differ in length ({found} rows). Pass one row for each subject.")


def check_data(
    z: Array,
    x: Array | None,
    event: Array,
    time: Array,
    w: Array | None = None,
    *,
    names: Mapping[str, Sequence[str]] | None = None,
    fit_intercept: bool = False,
    device: torch.device | None = None,
    counts: Tensor | None = None,
    allow_zero: bool = False,
    allow_eventless: bool = False,
) -> SurvivalData:
    """Check all that a fit needs of its data, and raise ``InputError`` at the first fault.

    Args:
        counts: the number of subjects that each row stands for, already checked.
        allow_zero: accept times of 0.
        allow_eventless: accept a column whose effect the subjects with an event cannot show.
    """
    given = {"z": z, "x": x, "w": w, "event": event, "time": time}
    given = {k: as_tensor(k, v).detach() for k, v in given.items() if v is not None or k not in "xw"}
    if device is not None:
        given = {name: value.to(device) for name, value in given.items()}
    check_aligned({name: torch.atleast_1d(value) for name, value in given.items()})
    _check_double(given["time"])
    event, time = check_outcome(given["event"], given["time"], allow_zero=allow_zero)
    empty = time.new_empty(len(time), 0)
    z, x, w = (check_columns(name, given.get(name, empty)).to(torch.float64, copy=True) for name in "zxw")
    if z.shape[1] == 0:
        raise InputError("z has no columns. For subgroup intercepts, pass a column of ones.")
    labels = column_names(names or {}, {"z": z, "x": x, "w": w})

    n_events = int(event.sum() if counts is None else counts.to(event.device)[event].sum())
    if n_events == 0:
        raise InputError("event has no events: no subject is coded 1. Code 1 for an event, 0 for censoring.")
    design = torch.cat([z, x], dim=1)
    check_event_count(n_events, design.shape[1], x.shape[1])
    described = [f"{block} column {name!r}" for block in "zx" for name in labels[block]]
    intercept = not check_rank(design, described) and fit_intercept
    check_event_count(n_events, design.shape[1] + intercept, x.shape[1])
    has_eventless = False
    try:
        check_rank(design[event], described, beside_constant=intercept, among="the subjects with an event")
    except SubsetRankError:
        if not allow_eventless:
            raise
        has_eventless = True
    check_rank(w, [f"w column {name!r}" for name in labels["w"]], beside_constant=True)
    time, at_zero = time.to(torch.float64, copy=True), None
    if time[event].min() == time[event].max():
        raise InputError("time is the same for every event, so no effect on it can be estimated. Check it.")
    if allow_zero and (zeros := time == 0).any():
        time, at_zero = positive_times(event, time, time[~zeros].min()), zeros
    return SurvivalData(z, x, w, event, time, labels, intercept, at_zero=at_zero, has_eventless=has_eventless)


def _check_double(values: Tensor) -> None:
    try:
        values.new_empty(0, dtype=torch.float64)
    except TypeError:  # as on Apple's MPS
        raise InputError(
            f"The inputs are on {values.device}, which has no float64, and a fit needs it. Pass device='cpu'."
        ) from None


def check_event_count(n_events: int, n_coefficients: int, of_x: int = 0) -> None:
    if n_events <= n_coefficients:
        shrink = ' Or shrink the effects of x by ridge regression, with network="linear".' * (of_x > 1)
        raise InputError(
            f"event has {n_events} events, too few for {n_coefficients} coefficients and an error scale: "
            f"there are fewer events than parameters. Use fewer columns in z and x, or more data.{shrink}"
        )


def column_names(names: Mapping[str, Sequence[str]], blocks: Mapping[str, Tensor]) -> Names:
    if unknown := set(names) - set(blocks):
        raise InputError(f"names has the keys {sorted(unknown)}: use 'z', 'x' and 'w'.")
    labels = {}
    for block, columns in blocks.items():
        width = columns.shape[1]
        labels[block] = [str(name) for name in names.get(block, [f"{block}{j}" for j in range(width)])]
        if len(labels[block]) != width:
            raise InputError(f"names[{block!r}] has {len(labels[block])} names: give {width}, one a column.")
    return labels
