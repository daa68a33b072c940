"""Selection by the modified BIC. A censored mixture then gives what the fused partition cannot."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from risa_torch.data.covariance import part_of, standard_errors
from risa_torch.data.survival import SurvivalData
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.grouped import one_hot
from risa_torch.fusion.mbic import FusionEstimate, Partitions, check_supported, fusion_estimate
from risa_torch.inference import diagnostics as notes
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.model.fit_mixture import reported
from risa_torch.model.fits import AnyFit, FittedInputs, FusionFit, PerSubject
from risa_torch.model.settings import Settings
from risa_torch.search.compared import Compared
from risa_torch.search.held_effects import with_effects_held
from risa_torch.search.with_fusion import for_the_papers_model, partitions_of, search_papers_model


def fit_fusion(data: SurvivalData, settings: Settings, tick: Tick) -> AnyFit:
    """On raw scales the penalised effects are reported. Otherwise the mixture with that many groups is.

    Hard labels and the censoring weights bias the penalised effects, by amounts that do not fall with n.
    """
    check_supported(data, settings)
    mixture = search_papers_model(data, settings, tick) if settings.needs_mixture else None
    partitions = mixture and partitions_of(*mixture)
    fitted = data
    if mixture and not mixture[0].views.spans_constant(mixture[1].fit.spec.varying.columns):
        fitted = replace(data, z=mixture[0].exposure)
    fused = fusion_estimate(fitted, settings, tick, partitions)
    (lambdas, n_groups, mbic, converged), (k, q), best = fused.scores, fused.rho.shape, fused.best

    said = notes.convergence_warning(bool(converged[best]), "ADMM at the chosen lambda")
    if not _is_settled(k, settings, partitions):
        said |= notes.grid_warning(lambdas, n_groups, best)
    least = {size: float(mbic[n_groups == size].min()) for size in n_groups.long().unique().tolist()}
    table = [  # A count with a lower criterion than the chosen one was not allowed.
        Compared(size, None, None, size * q + len(fused.common), value, size == k or value >= least[k])
        for size, value in least.items()
    ]
    choice: dict[str, Any] = {"path": fused.path, "lam": float(lambdas[best]), "table": table}
    fit: AnyFit
    if mixture and settings.standardize:
        if mixture[1].fit.k != k:
            settings = replace(settings, n_groups=k)
            mixture = search_papers_model(data, settings, tick)
        fit = reported(*mixture, None, None, None, fused.weights, for_the_papers_model(settings))
        fit = replace(fit, **choice, rivals=[], converged=fit.converged and bool(converged[best]))
    else:
        fit = _penalised(data, fused, settings, **choice, converged=bool(converged[best]))
    return fit.with_warnings(said).to(settings.dtype)


def _is_settled(k: int, settings: Settings, partitions: Partitions | None) -> bool:
    """Whether this count does not rest on where the grid of λ ends.

    So it is if the user fixed it, the mixture preferred it to a larger one, or the grid was made to offer all
    of the mixture's groups.
    """
    if settings.n_groups or (partitions and partitions.is_settled and partitions.n_groups == k):
        return True
    return settings.standardize and settings.start == "search" and settings.lambdas is None


def _penalised(data: SurvivalData, fused: FusionEstimate, settings: Settings, **choice: Any) -> FusionFit:
    """Censored subjects have no weight, so their fused labels say nothing of them or of the groups' sizes."""
    rho, common, covariance, weights = fused.rho, fused.common, fused.covariance, fused.weights
    (k, q), first, informative = rho.shape, int(data.intercept), data.informative
    events = (one_hot(fused.labels[None], k)[0] & informative & data.event).sum(1, keepdim=True)
    warnings = {
        **notes.limit_warning(k, settings.max_groups),
        **notes.size_warning(events, q + 1),
        **notes.undetermined_warning(covariance),
        **notes.weight_warnings(weights),
    }
    held = with_effects_held(data.z, data.event, data.time, rho, data.common @ common)
    errors = {name: value * torch.nan for name, value in held.estimate.items()} | {"gamma": held.gamma_se}

    def coefficients(flat: Tensor, others: dict[str, Tensor]) -> Coefficients:
        rho, intercept, beta = flat.tensor_split([k * q, k * q + first])
        return Coefficients.of(rho=rho.view(k, q), intercept=intercept.sum(), beta=beta, **others)

    residuals = (data.time.log() - data.common @ common)[:, None] - data.z @ rho.T
    labels, place = held.membership.argmax(1), torch.arange(len(covariance), device=covariance.device)
    return FusionFit(
        inputs=FittedInputs.of(data),
        estimate=coefficients(torch.cat([rho.flatten(), common]), held.estimate),
        se=coefficients(standard_errors(covariance), errors),
        covariance=part_of(covariance, place[: k * q], place[k * q + first :]),
        proportions=held.proportions,
        proportions_se=held.proportions_se,
        law=held.law,
        subjects=PerSubject(labels, rho[labels], held.membership, weights, informative, residuals),
        diagnostics=notes.diagnose(held.membership, informative, weights, warnings),
        **choice,
    )
