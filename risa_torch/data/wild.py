"""Values that lie far beyond all others in their column, as a typing error or a code for "unknown" does.

One such value would set its column's slope alone, so that the column no longer adjusted for anything.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError, name_rows

_GAP = 5.0  # between a wild value and the others, as a multiple of their range
_FEW = 0.01  # of the rows. More are wild only if they hold one code, in a column of measurements
_MEASURED = 10  # such a column has more distinct values than this


@dataclass(frozen=True)
class Fences:
    """For each column of x and then of w: a value beyond its limits is unknown, and counts as the median."""

    low: Tensor
    high: Tensor
    median: Tensor

    def __call__(self, x: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.cat([x, w], 1)
        both = torch.where((both < self.low) | (both > self.high), self.median, both)
        return both[:, : x.shape[1]], both[:, x.shape[1] :]


def without_wild_values(
    data: SurvivalData, rows: Sequence[object] | None = None
) -> tuple[SurvivalData, Fences | None, dict[str, str]]:
    """The data with those of x and w replaced, the rule for new subjects, and a warning that names ``rows``.

    One in z is refused, since the effect that is asked for would rest on it.
    """
    columns = torch.cat([data.z, data.x, data.w], 1).T.contiguous().cpu().numpy()
    names, q = [name for block in "zxw" for name in data.names[block]], data.z.shape[1]
    limits, said = np.array([_limits(np.sort(column)) for column in columns]), {}
    for j in np.flatnonzero(np.isfinite(limits[:, :2]).any(1)):
        wild = (columns[j] < limits[j, 0]) | (columns[j] > limits[j, 1])
        rest, places = columns[j, ~wild], np.flatnonzero(wild).tolist()
        limits[j, 2] = np.median(rest)
        where = name_rows(places if rows is None else [rows[place] for place in places])
        problem = (
            f"{names[j]} is {columns[j, places[0]]:g} in {where}, far beyond its other values, which run "
            f"from {rest.min():g} to {rest.max():g}."
        )
        if j < q:
            raise InputError(
                f"{problem} Its effect would rest on that alone. Correct the value or leave out the row; if "
                "it is real, use the column's logarithm or cut it into levels."
            )
        said[tuple(places), limits[j, 2]] = f"{problem} It was taken as unknown, and replaced by the median."
    if not said:
        return data, None, {}
    fences = Fences(*data.time.new_tensor(limits[q:].T.copy()))
    x, w = fences(data.x, data.w)
    remedy = "Correct the value if it is an error; if it is real, use the column's logarithm."
    return replace(data, x=x, w=w), fences, {"wild_values": " ".join([*said.values(), remedy])}


def _limits(ordered: NDArray) -> tuple[float, float, float]:
    return -_upper_limit(-ordered[::-1]), _upper_limit(ordered), 0.0


def _upper_limit(ordered: NDArray) -> float:
    """The value above which those of a sorted column are wild."""
    n, few = len(ordered), max(1, int(_FEW * len(ordered)))
    below_code = np.searchsorted(ordered, ordered[-1]) - 1
    for last in sorted({below_code, *_before_gaps(ordered, few)}):
        if last < n / 2 or ordered[last - few] <= ordered[few]:  # the others have no range to judge by
            continue
        reach = _GAP * (ordered[last] - ordered[few])
        if ordered[last + 1] - ordered[last] > reach and (
            n - 1 - last <= few or len(np.unique(ordered[: last + 1])) > _MEASURED
        ):
            return float(ordered[last] + reach)
    return np.inf


def _before_gaps(ordered: NDArray, few: int) -> list[int]:
    """The places among the highest few values at which the next is more than twice as far from the lowest."""
    top = ordered[-few - 1 :] - ordered[few]
    return (len(ordered) - len(top) + np.flatnonzero(top[1:] > 2 * top[:-1])).tolist()
