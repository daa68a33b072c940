"""A model's parameters in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.mixture.blocks import BLOCKS, Block, Covariates, Units
from risa_torch.mixture.definition import Predictors, linear_predictors
from risa_torch.mixture.params import Params

# Saved models hold a covariance in this order. The tensors of any other block follow, by name.
_ORDER = (
    *("rho", "intercept", "beta", "sigma", "spread", "group_spread"),
    *("gamma", "cure", "shape", "shift", "bend", "tilt"),
)


@dataclass(frozen=True)
class Coefficients:
    """Every parameter on which a prediction rests, or the standard error of each.

    The tensors are read as items or as attributes, and the blocks that own them say what they mean.
    """

    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, **given: Tensor) -> "Coefficients":
        """The blocks that are not given take their neutral values."""
        for block in BLOCKS:
            given = block.neutral(given["rho"], len(given["beta"])) | given
        return cls({name: given[name] for name in (*_ORDER, *sorted(set(given) - set(_ORDER)))})

    @classmethod
    def from_stored(cls, tensors: Mapping[str, Tensor], suffix: str) -> "Coefficients":
        names = (name for block in BLOCKS for name in block.coefficients)
        return cls.of(**{name: tensors[name + suffix] for name in names if name + suffix in tensors})

    def stored(self, suffix: str) -> dict[str, Tensor]:
        return {name + suffix: value for name, value in self.tensors.items()}

    def __getitem__(self, name: str) -> Tensor:
        return self.tensors[name]

    def __getattr__(self, name: str) -> Tensor:
        try:
            return vars(self)["tensors"][name]
        except KeyError:
            raise AttributeError(name) from None

    def but(self, **changes: Tensor) -> "Coefficients":
        return Coefficients(self.tensors | changes)

    @property
    def z_origin(self) -> Tensor:
        """``(q,)``: the z at which the groups coincide, and the intercept holds."""
        return self.tensors["origin"] if "origin" in self.tensors else torch.zeros_like(self.rho[0])

    @property
    def blocks(self) -> list[Block]:
        return [block for block in BLOCKS if block.coefficients[0] in self.tensors]

    def predictors(self, covariates: Covariates) -> Predictors:
        return linear_predictors(term for block in self.blocks for term in block.terms(self, covariates))

    def flat(self) -> Tensor:
        return torch.cat([value.flatten() for value in self.tensors.values()])

    def with_flat(self, values: Tensor) -> "Coefficients":
        """The inverse of ``flat``."""
        parts = values.split([value.numel() for value in self.tensors.values()])
        pairs = zip(self.tensors.items(), parts, strict=True)
        return Coefficients({name: part.view(old.shape) for (name, old), part in pairs})

    def positions(self) -> "Coefficients":
        """Where each coefficient stands in ``flat()``."""
        return self.with_flat(torch.arange(len(self.flat()), device=self.rho.device))


def in_user_units(params: Params, units: Units) -> tuple[Coefficients, Tensor]:
    """One fit's coefficients, and the derivative of their ``flat()`` in θ."""
    theta = params.theta
    # The blocks' maps are affine, so their values at 0 and at the unit vectors give their derivatives.
    points = torch.cat([theta, 0 * theta, torch.diag(torch.ones_like(theta[0]))])
    batch, found = Params(params.layout, params.specs * len(points), points), dict[str, Tensor]()
    for block, _ in params.layout.widths:
        found |= block.to_user_units(batch, units) if block.in_model(params.spec) else {}
    estimate = Coefficients.of(**{name: values[0] for name, values in found.items()})
    estimate = estimate.but(sigma=estimate.sigma.exp())
    slopes = {name: values[2:] - values[1] for name, values in found.items()}
    slopes["sigma"] = slopes["sigma"] * estimate.sigma
    columns = [
        slopes.get(name, value.new_zeros(len(points) - 2, value.numel())).reshape(
            len(points) - 2, value.numel()
        )
        for name, value in estimate.tensors.items()
    ]
    return estimate, torch.cat(columns, 1).T
