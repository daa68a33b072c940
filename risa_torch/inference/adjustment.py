"""Curves and products of the covariates that have joined a model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.data.survival import Names, SurvivalData, with_constant
from risa_torch.inference.functions import Functions
from risa_torch.search.stepwise import independent


@dataclass(frozen=True)
class Adjustment:
    """Terms in x and w with a common effect. Each is less its line in x, so that β keeps its meaning."""

    functions: Functions  # of x and w, side by side
    mix: Tensor  # (functions, terms)
    lines: Tensor  # (1 + p, terms)

    @classmethod
    def of(cls, functions: Functions, alone: int, z: Tensor, data: SurvivalData) -> "Adjustment":
        """The first ``alone`` of the functions, and what the rest predict of each column of ``z`` ``(n, c)``.

        Terms are left out whose effects the events cannot tell from the others'.
        """
        values, design = functions(torch.cat([data.x, data.w], 1)), torch.cat([data.z, data.x], 1)
        slopes = torch.linalg.pinv(torch.cat([values, with_constant(standardised(data.x))], 1)) @ z
        mix = torch.ones_like(values[0]).diag()
        mix = torch.cat([mix[:, :alone], mix[:, alone:] @ slopes[alone : len(mix)]], 1)
        values = values @ mix
        kept = independent(with_constant(standardised(torch.cat([design, values], 1)[data.event])).T)
        kept = [j - 1 - design.shape[1] for j in kept if j > design.shape[1]]
        size = (lines := with_constant(data.x)).norm(dim=0)
        return cls(functions, mix[:, kept], torch.linalg.pinv(lines / size) @ values[:, kept] / size[:, None])

    def __call__(self, x: Tensor, w: Tensor) -> Tensor:
        """``(n, terms)``."""
        return self.functions(torch.cat([x, w], 1)) @ self.mix - with_constant(x) @ self.lines

    def in_words(self, names: Names) -> list[str]:
        return functions_in_words(self.functions, names)


def functions_in_words(functions: Functions, names: Names) -> list[str]:
    def words(columns: list[int]) -> str:
        own = list(dict.fromkeys((names["x"] + names["w"])[column] for column in columns))
        if len(own) > 1:
            return f"the interaction of {' and '.join(own)}"
        return f"{'a nonlinear' if columns[0] < len(names['x']) else 'an'} effect of {own[0]}"

    return list(dict.fromkeys(map(words, functions.columns_of_terms())))
