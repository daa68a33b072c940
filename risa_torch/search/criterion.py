"""The criterion that compares all models: BIC, with a small-sample factor and each feature's cost."""

import math
from dataclasses import dataclass

import torch

from risa_torch.errors import InputError
from risa_torch.mixture.blocks import BLOCKS
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.spec import Spec
from risa_torch.search.plan import Plan

# For each further group and each informative event. No error law is exact, so in a very large sample any
# small misfit would otherwise earn a group.
GROUP_COST = 0.002


@dataclass(frozen=True)
class Counts:
    """The size of some data. A subject is informative if a column that varies by group is not 0 for it."""

    n: float
    events: float
    informative_events: float
    informative: float
    q: int  # the columns that vary by group
    p: int  # the common ones
    m: int  # the columns of the membership logits

    @classmethod
    def of(cls, data: MixtureData) -> "Counts":
        event, weights = data.event[0], (data.row_weight, data.counted)
        sums = torch.stack([weights[0], event * weights[0], event * weights[1], weights[1]]).sum(1).tolist()
        return cls(sums[0], sums[1], sums[2], sums[3], len(data.z), len(data.x), len(data.w))

    def n_parameters(self, k: int) -> int:
        """Of k groups with one σ, a law of fixed shape and no cure."""
        return self.p + 1 + k * (self.q + self.m) - self.m

    def check_groups(self, k: int) -> None:
        if k > 1 and self.n_parameters(k) > self.events:
            raise InputError(
                f"n_groups = {k} needs {self.n_parameters(k)} parameters, "
                f"but there are only {self.events:.0f} events. Ask for fewer groups, or use fewer columns."
            )

    def most_groups(self) -> int:
        """The largest K worth trying: each group needs some events, and each parameter one."""
        by_size = self.informative_events // (self.q + 3) + (self.informative >= 40)
        return max(1, int(min(by_size, (self.events - 1 - self.n_parameters(0)) // (self.q + self.m))))


def basic_price(spec: Spec, n_parameters: int, counts: Counts) -> float:
    """That of the parameters and the groups."""
    small_sample = counts.events / max(counts.events - n_parameters, 0.5)
    of_groups = GROUP_COST * counts.informative_events * (spec.k - 1)
    return n_parameters * math.log(max(counts.n, 2)) * small_sample + of_groups


def price(spec: Spec, n_parameters: int, counts: Counts, plan: Plan) -> float:
    """A model's criterion is its price less twice its log-likelihood. Lower is better."""
    return (
        basic_price(spec, n_parameters, counts)
        + (spec.family.cost if plan.automatic else 0)
        + sum(block.cost(spec, plan.p) for block in BLOCKS)
    )
