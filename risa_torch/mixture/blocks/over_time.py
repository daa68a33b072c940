"""The two ways in which the effect of z may change with time."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import Names, with_constant
from risa_torch.mixture.blocks.base import SLOPE_PRECISION, Block, Covariates, Units, choice_cost
from risa_torch.mixture.definition import Term
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import LATE_EFFECT, SCALE

if TYPE_CHECKING:
    from risa_torch.mixture.coefficients import Coefficients
    from risa_torch.mixture.params import Params

# In the criterion. A changing effect can imitate nearly any pattern among the exposed, so it needs more
# evidence than its parameter's price.
CHANGE_COST = 4.0
CHANGE_POINT_COST = 4.0  # about what the best of all the change points gains over one that is given


def _column_cost(spec: Spec) -> float:
    return CHANGE_COST + choice_cost(len(spec.varying.columns))


class _OfZ(Block):
    """Slopes in z, which is measured from its reference values."""

    optional = False

    def columns(self, covariates: Covariates) -> Tensor | None:
        return None if covariates.z_reference is None else covariates.z - covariates.z_reference

    def labels(self, names: Names) -> list[str]:
        return names["z"]

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return SLOPE_PRECISION * np.eye(len(columns))


class SpreadByZ(_OfZ):
    """``(q,)``: the slopes of log σ in z. A larger σ shortens early times and lengthens late ones."""

    name, predictor = "z_spread", SCALE

    def in_model(self, spec: Spec) -> bool:
        return bool(spec.z_spread)

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return spec.z_spread

    def cost(self, spec: Spec, p: int) -> float:
        return _column_cost(spec) * len(spec.z_spread)


class LateEffect(_OfZ):
    """``(q,)``: what each column of z adds to its log time ratio after the change point.

    The design starts with a constant, for ``Spec.shared_change``. No reported model has that term.
    """

    name, predictor = "late_effect", LATE_EFFECT

    def columns(self, covariates: Covariates) -> Tensor | None:
        of_z = super().columns(covariates)
        return None if of_z is None else with_constant(of_z)

    def in_model(self, spec: Spec) -> bool:
        return spec.change_point is not None

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return (0,) * spec.shared_change + tuple(1 + j for j in spec.late)

    def cost(self, spec: Spec, p: int) -> float:
        return _column_cost(spec) * len(spec.late) + CHANGE_POINT_COST * bool(spec.late)

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        return {self.name: super().to_user_units(params, units)[self.name][:, 1:]}

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        return [Term(LATE_EFFECT, estimate.late_effect[None], super().columns(covariates))]
