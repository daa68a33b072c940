"""A model's parameters in the user's units, and the linear predictors that they give new subjects."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.survival import with_constant
from risa_torch.mixture.definition import Predictors, Term, linear_predictors
from risa_torch.mixture.marker import Marker
from risa_torch.ops.codes import CURE, LATE_EFFECT, LOCATION, MEMBERSHIP, SCALE

# Saved models hold a covariance in this order.
_NAMES = (
    # Every model has these. Those that it does not use are 0, or empty.
    "rho",  # (K, q): each group's effects of z − origin
    "intercept",  # ()
    "beta",  # (p,)
    "sigma",  # (): at the mean of x, and the geometric mean over the groups
    "spread",  # (p,): the slopes of log σ in x
    "group_spread",  # (K,): each group's log σ, less the groups' mean
    "gamma",  # (K, 1 + m): the membership logits against group 0
    "cure",  # (1 + q + p,): the logit of the share that never has the event, in 1, z and x
    "shape",  # (J,): the error law's φ
    "shift",  # (m + 1,): the common effects of the centred w, and of the marker s(w)
    "bend",  # (K,): the membership logits' slopes in what a straight line in w leaves of s
    "tilt",  # (q,): the change in the effects of z with s. Only format 2 has it, in place of a graded effect
    # A model has these only if it uses them.
    "confounders",  # (a,): the effects of the curves and products that confound
    "curved_effects",  # the common effects of the marker's ``basis``
    "graded_cure",  # (q + 1 + m,): the slopes of the cure logit in the ``graded`` columns
    "graded_effect",  # and those of log time
    "late_effect",  # (q,): what each column of z adds to its log time ratio after the change point
    "origin",  # (q,)
    "z_spread",  # (q,): the slopes of log σ in z
    "error_centre",  # (): the location of the errors, where the effects were fitted by another method
)


@dataclass(frozen=True)
class Covariates:
    """Some subjects' columns in the user's units, and the designs that a fit has learnt to make of them."""

    z: Tensor  # (n, q)
    x: Tensor  # (n, p)
    w: Tensor  # (n, m)
    spread_centre: Tensor  # (p,): x enters log σ as x − centre, clamped to ± reach
    spread_reach: Tensor
    marker: Marker | None = None
    z_reference: Tensor | None = None  # (q,): where an effect may change with time, z is measured from here
    terms: Tensor | None = None  # (n, a): any curves and products that confound

    def spread(self) -> Tensor:
        return (self.x - self.spread_centre).clamp(-self.spread_reach, self.spread_reach)

    def cure(self) -> Tensor:
        return with_constant(torch.cat([self.z, self.x], 1))

    def from_reference(self) -> Tensor:
        assert self.z_reference is not None
        return self.z - self.z_reference

    def membership(self) -> Tensor:
        """The columns, beside a constant, in which the membership logits are linear."""
        return (
            self.w if self.marker is None else torch.cat([self.w, self.marker.remainder(self.w)[:, None]], 1)
        )

    def curved(self) -> Tensor:
        assert self.marker is not None
        return self.marker.basis(self.w)

    def graded(self) -> Tensor:
        """z·s, s and the centred w."""
        assert self.marker is not None
        products = with_constant(self.z).roll(-1, 1) * self.marker(self.w)[:, None]
        return torch.cat([products, self.w - self.marker.means], 1)


@dataclass(frozen=True)
class Coefficients:
    """Every parameter on which a prediction rests, or the standard error of each, as items or attributes."""

    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, **given: Tensor) -> "Coefficients":
        """The parts that every model has are filled in."""
        rho = given["rho"]
        neutral = {name: rho.new_zeros(0) for name in ("cure", "shape", "shift", "bend", "tilt")}
        given = (
            neutral
            | {"spread": torch.zeros_like(given["beta"]), "group_spread": rho.new_zeros(len(rho))}
            | given
        )
        return cls({name: given[name] for name in _NAMES if name in given})

    @classmethod
    def from_stored(cls, tensors: Mapping[str, Tensor], suffix: str) -> "Coefficients":
        return cls.of(**{name: tensors[name + suffix] for name in _NAMES if name + suffix in tensors})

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
    def membership_logits(self) -> Tensor:
        """Each group's coefficients of a constant and of ``Covariates.membership``."""
        return torch.cat([self.gamma, self.bend[:, None]], 1) if len(self.bend) else self.gamma

    def predictors(self, covariates: Covariates) -> Predictors:
        z, w, marker = covariates.z, covariates.w, covariates.marker
        terms = [
            Term(LOCATION, self.rho, z - self.z_origin),
            Term(LOCATION, self.beta[None], covariates.x),
            Term(LOCATION, self.intercept),
            Term(MEMBERSHIP, self.membership_logits, with_constant(covariates.membership())),
            Term(SCALE, self.sigma.log()),
            Term(SCALE, self.spread[None], covariates.spread()),
            Term(SCALE, self.group_spread),
        ]
        for name, predictor, design in (
            ("confounders", LOCATION, lambda: covariates.terms),
            ("late_effect", LATE_EFFECT, covariates.from_reference),
            ("curved_effects", LOCATION, covariates.curved),
            ("graded_effect", LOCATION, covariates.graded),
            ("z_spread", SCALE, covariates.from_reference),
            ("cure", CURE, covariates.cure),
            ("graded_cure", CURE, covariates.graded),
        ):
            if name in self.tensors and len(self[name]):
                terms.append(Term(predictor, self[name][None], design()))
        if "error_centre" in self.tensors:
            terms.append(Term(LOCATION, self.error_centre))
        if marker is not None:
            score = marker(w)[:, None]
            terms.append(Term(LOCATION, self.shift[None], torch.cat([w - marker.means, score], 1)))
            if len(self.tilt):
                terms.append(Term(LOCATION, self.tilt[None], z * score))
        return linear_predictors(terms)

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
