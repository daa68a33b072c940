"""The subgroups that a user names, from the values of one covariate or of several."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MOST_LEVELS = 30
_MOST_NUMBERS = 10  # a numeric covariate with more distinct values is cut into thirds


@dataclass(frozen=True)
class Subgroups:
    """The levels of one covariate."""

    covariate: str
    levels: list[Hashable]
    member: Tensor  # (levels, n) bool

    def among(self, kept: Tensor) -> "Subgroups":
        """Without the levels that no one is left in."""
        member = self.member[:, kept]
        levels = list(itertools.compress(self.levels, member.any(1).tolist()))
        return Subgroups(self.covariate, levels, member[member.any(1)])

    def in_words(self, level: Hashable) -> str:
        is_range = isinstance(level, str) and level.startswith(("up to ", "over "))
        return f"{self.covariate} {level}" if is_range else f"{self.covariate} = {level}"


def subgroups(by: Any, source: SurvivalData, rows: Tensor) -> list[Subgroups]:
    """Among some ``rows``. ``by`` holds names of the fit's columns, or values, or values by name."""
    if by is None:
        return []
    import pandas as pd

    columns = {
        name: column
        for block in "zxw"
        for name, column in zip(source.names[block], getattr(source, block).T, strict=True)
    }
    if isinstance(by, str) or (
        isinstance(by, list | tuple)
        and len(by) < len(source.time)
        and all(isinstance(name, str) for name in by)
    ):
        names = [by] if isinstance(by, str) else by
        if unknown := [name for name in names if name not in columns]:
            raise InputError(
                f"by names {unknown[0]!r}, but the fit's columns are {list(columns)}. Name one of those, or "
                "pass a value for each subject."
            )
        by = {name: columns[name] for name in names}
    elif not isinstance(by, Mapping | pd.DataFrame):
        by = {by.name if isinstance(by, pd.Series) and by.name is not None else "by": by}
    found = []
    for name, given in by.items():
        values = given.detach().cpu().numpy() if isinstance(given, Tensor) else given
        if source.given_row is not None and np.shape(values) == (source.n_rows,):
            values = pd.Series(values).iloc[source.given_row.cpu().numpy()]
        elif np.shape(values) != source.time.shape:
            raise InputError(
                f"{name} has shape {np.shape(values)}: pass one value for each of the "
                f"{source.n_rows} subjects."
            )
        found.append(_levels(str(name), pd.Series(values), rows))
    return found


def _levels(name: str, values: "pd.Series", rows: Tensor) -> Subgroups:
    """A number is cut among all the subjects, so that every arm's comparison has the same subgroups."""
    import pandas as pd

    if pd.api.types.is_numeric_dtype(values) and values.nunique() > _MOST_NUMBERS:
        values = thirds(values)
    coded = values.iloc[rows.cpu().numpy()].astype("category").cat.remove_unused_categories()
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in coded.cat.categories.tolist()]
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{name} has {len(levels)} levels, and at most {MOST_LEVELS} can be compared. Merge some."
        )
    codes = coded.cat.codes.to_numpy().astype(np.int64)
    if (codes < 0).any():
        levels, codes = [*levels, "(missing)"], np.where(codes < 0, len(levels), codes)
    if len(levels) < 2:
        raise InputError(
            f"{name} is the same for all the subjects compared, so it makes no subgroups. Leave it out."
        )
    member = torch.as_tensor(codes == np.arange(len(levels))[:, None], device=rows.device)
    return Subgroups(name, levels, member)


def thirds(values: "pd.Series") -> "pd.Series":
    """Cut at the tertiles, in the fewest digits that move under 1% of the subjects across."""
    import pandas as pd

    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    seen, cuts = numbers[np.isfinite(numbers)], set()
    for exact in np.quantile(seen, [1 / 3, 2 / 3], method="lower"):
        candidates = (float(f"{exact:.{digits}g}") for digits in itertools.count(1))
        cuts.add(next(cut for cut in candidates if np.mean((seen > cut) != (seen > exact)) < 0.01))
    # Where most subjects share the highest value, they are set against the rest.
    ends = sorted(cut for cut in cuts if cut < seen.max()) or [float(seen[seen < seen.max()].max())]
    words = [f"{cut:,.15g}" for cut in ends]
    labels = [
        f"up to {words[0]}",
        *(f"over {a}, up to {b}" for a, b in itertools.pairwise(words)),
        f"over {words[-1]}",
    ]
    return pd.Series(pd.cut(numbers, [-np.inf, *ends, np.inf], labels=labels, include_lowest=True))
