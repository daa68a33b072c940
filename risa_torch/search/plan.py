"""Which models a search may try and report, given the user's settings and the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import torch

from risa_torch.mixture.families import CLASSICAL
from risa_torch.mixture.laws import Family
from risa_torch.mixture.shaped import Flexible
from risa_torch.mixture.spec import Spec
from risa_torch.search.changes import Changes
from risa_torch.search.views import Views


class Option(Enum):
    """Whether a reported model has some feature. The value lists the answers that are allowed."""

    NEVER = (False,)
    OPTIONAL = (False, True)
    REQUIRED = (True,)

    def allows(self, present: bool) -> bool:
        return present in self.value

    @property
    def required(self) -> bool:
        return self is Option.REQUIRED


@dataclass(frozen=True)
class Plan:
    """The settings of one search."""

    views: Views
    named: Sequence[Family]  # the error families for log time itself
    transformed: Sequence[Family]  # those for proportional hazards and odds, the fewest slopes first
    flexible: Option
    cure: Option
    own_spread: Option
    over_time: Option
    changes: Changes  # the terms by which an effect may change with time
    automatic: bool  # whether the search chooses the law, and the columns in log σ
    rivals: bool  # whether groups must beat models with one effect for all, and may share columns of z
    flexible_rival: bool  # whether one of those has a flexible law, even if it may not be reported
    single_peak: bool  # whether a flexible law may be reported only for one group, and with one peak
    levels_off: bool  # whether the survival curve of all subjects does
    cure_terms: tuple[int, ...]  # the intercept and the columns of z that a cured share's logit can have
    p: int  # the number of columns of x
    n_groups: int | None
    limit: int  # the largest K
    generator: torch.Generator
    tol: float
    max_iter: int
    tick: Callable[[int], object]

    def reports(self, spec: Spec) -> bool:
        """Whether the settings allow this model as an answer, or as a row beside one with a fixed K."""
        flexible = isinstance(spec.family, Flexible)
        return (
            self._has_allowed_parts(spec)
            and self.over_time.allows(spec.changes_with_time)
            and (self.over_time.required or not (spec.changes_with_time and spec.effects_differ))
            and (self.flexible.allows(True) if flexible else spec.family in self.families)
            and (spec.k == 1 or (any(spec.varying.columns) and not (flexible and self.single_peak)))
        )

    def tries(self, spec: Spec) -> bool:
        """Whether this model may be an answer, or else a rival."""
        if self.reports(spec):
            return True
        if spec.changes_with_time or self.over_time.required:
            return False
        has_one_effect = spec.k == 1 or not any(spec.varying.columns)
        if not (self.rivals and has_one_effect and self._has_allowed_parts(spec)):
            return False
        flexible = self.flexible_rival or self.flexible.allows(True)
        return flexible if isinstance(spec.family, Flexible) else spec.family in self.families

    def _has_allowed_parts(self, spec: Spec) -> bool:
        return (
            spec.k <= self.limit
            and self.cure.allows(bool(spec.cure))
            and (spec.k == 1 or self.own_spread.allows(spec.own_spread))
            # With their own σ, the groups' hazards or odds would not be proportional.
            and (self.own_spread.required or not (spec.own_spread and spec.is_transformed))
        )

    @cached_property
    def families(self) -> list[Family]:
        return [*self.named, *self.transformed]

    @cached_property
    def classical(self) -> list[Family]:
        """The laws to try after a change of structure, which may leave no need for a complex one."""
        if not self.named:
            return [family for family in self.transformed if family.n_shape == self.transformed[0].n_shape]
        return [family for family in self.named if family.name in CLASSICAL or not self.automatic]

    def transformed_near(self, family: Family) -> list[Family]:
        """Those with up to six slopes; and more, to a model that has six already."""
        has_six = family.proportional != "times" and family.n_shape >= 5
        return [other for other in self.transformed if other.n_shape <= 5 or has_six]
