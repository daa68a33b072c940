"""The specification of a model: everything about it but the values of its parameters."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from risa_torch.mixture.laws import Family


class Varying(NamedTuple):
    """What differs between the groups."""

    columns: tuple[bool, ...]  # of z; none does if the groups have their own baseline outside z
    baseline: bool = False  # whether they differ in their baseline alone


@dataclass(frozen=True)
class Spec:
    """Two specifications are equal if they describe one model, wherever a flexible law has its knots."""

    family: Family = field(compare=False)
    varying: Varying
    k: int = 1
    spread: tuple[int, ...] = ()  # the columns of x in log σ
    own_spread: bool = False  # whether each group has its own σ
    cure: tuple[int, ...] = ()  # the terms in the cured share's logit, among 1, z and x; empty for no cure
    z_spread: tuple[int, ...] = ()  # the columns of z in log σ
    late: tuple[int, ...] = ()  # the columns of z whose time ratio changes at the change point
    change_point: float | None = None  # as a log time
    since_change: bool = False  # whether that counts from when a subject's z last changed, and not from 0
    held: tuple[str, ...] = ()  # blocks that stay at their start values
    law: tuple[str, int, str] = field(init=False)  # the family's name, number of shape parameters and scale

    def __post_init__(self) -> None:
        object.__setattr__(self, "law", (self.family.name, self.family.n_shape, self.family.proportional))

    def but(self, **changes: Any) -> "Spec":
        """A copy with some fields changed."""
        return replace(self, **changes)

    @property
    def effects_differ(self) -> bool:
        """Whether an effect of z, and not just the baseline, differs between groups."""
        return self.k > 1 and not self.varying.baseline

    @property
    def is_transformed(self) -> bool:
        return self.family.proportional != "times"

    @property
    def cure_depends_on_z(self) -> bool:
        return any(1 <= term <= len(self.varying.columns) for term in self.cure)

    @property
    def changes_with_time(self) -> bool:
        """Whether an effect of z does."""
        return bool(self.z_spread or self.late)

    def with_late(self, columns: tuple[int, ...], change_point: float | None) -> "Spec":
        """A copy in which the time ratios of these columns change at this point, and nothing else does."""
        return self.but(late=columns, change_point=change_point if columns else None)

    def constant_in_time(self) -> "Spec":
        return self.but(z_spread=(), late=(), change_point=None, since_change=False)
