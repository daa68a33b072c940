"""A fit's effects as log hazard or odds ratios, where those are what is proportional."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.autograd.functional import jacobian

from risa_torch.data.covariance import part_of, standard_errors, transform
from risa_torch.model.fits import AnyFit, MixtureFit

_ON_LOCATION = ("intercept", "beta", "shift", "confounders", "curved_effects", "graded_effect")


def on_its_scale(fit: AnyFit) -> AnyFit:
    """For tables only: each effect on the location becomes −effect/σ, with errors by the delta method.

    A group's own effects take its own σ.
    """
    if not isinstance(fit, MixtureFit) or fit.proportional == "times":
        return fit
    assert fit.joint_covariance is not None

    def converted(flat: Tensor) -> Tensor:
        found = fit.estimate.with_flat(flat)
        changes = {name: -found[name] / found.sigma for name in _ON_LOCATION if name in found.tensors}
        changes["rho"] = -found.rho / (found.sigma * found.group_spread.exp())[:, None]
        changes |= {"late_effect": -found.late_effect} if "late_effect" in found.tensors else {}
        return found.but(**changes).flat()

    with torch.inference_mode(False), torch.enable_grad():
        flat, place = fit.estimate.flat().clone(), fit.estimate.positions()
        joint = transform(jacobian(converted, flat), fit.joint_covariance)
    errors = torch.where(fit.joint_covariance.diagonal() == 0, fit.se.flat(), standard_errors(joint))
    return replace(
        fit,
        estimate=fit.estimate.with_flat(converted(flat)),
        se=fit.se.with_flat(errors),
        covariance=part_of(joint, place.rho, place.beta),
    )
