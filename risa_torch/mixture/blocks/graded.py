"""What the marker s(w) adds to a model: effects of z that it grades, and its covariates' own effects."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import with_constant
from risa_torch.mixture.blocks.base import SLOPE_PRECISION, Block, Covariates, Fitted, Row, Units, rows_of
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import CURE, LOCATION

if TYPE_CHECKING:
    from risa_torch.mixture.params import Params


class _OfMarker(Block):
    """It is fitted on a few combinations of its columns, which are made once the marker is known."""

    optional, needs_design = False, True

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        scale = units.time_scale if self.predictor == LOCATION else 1
        return {self.name: scale * params.block(self.name)[:, 0] @ units.combinations[self.name].T}


class CurvedEffects(_OfMarker):
    """``(1 + c + T,)``: the common effects on log time of 1, the marker's c columns of w, and its T terms."""

    name, predictor = "curved_effects", LOCATION

    def columns(self, covariates: Covariates) -> Tensor | None:
        return None if covariates.marker is None else covariates.marker.basis(covariates.w)

    def summary_rows(self, fit: Fitted) -> list[Row]:
        return []


class _Graded(_OfMarker):
    """``(q + 1 + m,)``: the slopes in z·s, in s, and in the centred w.

    A slope is shrunk by scaling its combination down under this prior.
    """

    def columns(self, covariates: Covariates) -> Tensor | None:
        if (marker := covariates.marker) is None:
            return None
        products = with_constant(covariates.z).roll(-1, 1) * marker(covariates.w)[:, None]
        return torch.cat([products, covariates.w - marker.means], 1)

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return SLOPE_PRECISION * np.eye(len(columns))

    def summary_rows(self, fit: Fitted) -> list[Row]:
        """The slopes in z·s, if they are a finding."""
        names = fit.names["z"]
        slopes = (part[self.name][: len(names)] for part in (fit.estimate, fit.se))
        return [row for row in rows_of(self.name, names, *slopes) if fit.graded_by and row.se > 0]


class GradedEffect(_Graded):
    name, predictor = "graded_effect", LOCATION


class GradedCure(_Graded):
    name, predictor = "graded_cure", CURE

    def in_model(self, spec: Spec) -> bool:
        return bool(spec.cure)


GRADED = GradedEffect.name, GradedCure.name
