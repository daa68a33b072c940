"""German credit as a design: a replication is a random draw of its rows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from risa_torch.data.checks import whole_number
from risa_torch.datasets import Sample, load_german_credit
from risa_torch.errors import InputError

_loans = functools.cache(load_german_credit)


@dataclass(frozen=True)
class GermanCredit:
    """The time is the loan's term, and the event is a bad risk. The truth is unknown, so ρ is empty.

    Attributes:
        z, x: column names. A numeric column is standardised within the draw.
        ones: for each categorical column, the codes that count as 1.
        n: the rows drawn, without replacement.
        standardise_time: give the log times mean 0 and variance 1.
    """

    z: list[str]
    x: list[str]
    ones: dict[str, list[str]]
    n: int = 500
    standardise_time: bool = False

    def __post_init__(self) -> None:
        if whole_number("n", self.n, 1) > 1000:
            raise InputError(f"n is {self.n}, but German credit has 1,000 rows: draw no more than that.")

    def sample(self, seed: int | Sequence[int] = 0) -> Sample:
        """Draw rows that depend on ``seed`` and ``n`` alone, so every coding sees the same loans."""
        loans = _loans()
        rows = np.sort(np.random.default_rng(seed).choice(len(loans), self.n, replace=False))
        columns = torch.stack([self._column(name, rows) for name in [*self.z, *self.x]], dim=1)
        z, x = columns.split([len(self.z), len(self.x)], dim=1)
        event = torch.tensor(loans["default"].to_numpy()[rows])
        time = torch.tensor(loans["duration"].to_numpy(float)[rows])
        if self.standardise_time:
            time = _standardised(time.log()).exp()
        labels = torch.zeros(self.n, dtype=torch.int64)
        return Sample(z, x, event, time, labels, rho=z[:0], beta=time[:0])

    def _column(self, name: str, rows: np.ndarray) -> torch.Tensor:
        loans = _loans()
        if name not in loans:
            raise InputError(f"German credit has no column {name!r}: choose among {', '.join(loans)}.")
        if loans[name].dtype.kind == "i":
            return _standardised(torch.tensor(loans[name].to_numpy(float)[rows]))
        codes = set(loans[name])
        if not set() < set(self.ones.get(name, ())) < codes:
            raise InputError(f"ones.{name} is {self.ones.get(name)}: list some, not all, of {sorted(codes)}.")
        return torch.tensor(loans[name].isin(self.ones[name]).to_numpy(float)[rows])


def _standardised(values: torch.Tensor) -> torch.Tensor:
    return (values - values.mean()) / values.std()
