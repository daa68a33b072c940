"""The paper's estimate, with the residual distribution and the group shares from which it predicts."""

import torch
from torch import Tensor

from risa_torch.data.covariance import part_of, standard_errors
from risa_torch.data.survival import SurvivalData
from risa_torch.fusion.adaptive import weighted_quantiles
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.grouped import one_hot
from risa_torch.fusion.mbic import check_supported, fusion_estimate
from risa_torch.inference import diagnostics as notes
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.predictive import SmoothedResiduals
from risa_torch.model.fits import FittedInputs, FusionFit, PerSubject
from risa_torch.model.settings import Settings
from risa_torch.search.compared import Compared
from risa_torch.search.with_fusion import mixture_partitions

_KNOTS = 128  # quantiles kept of the weighted residual distribution


def fit_fusion(data: SurvivalData, settings: Settings, tick: Tick) -> FusionFit:
    check_supported(data, settings.dtype)
    partitions = mixture_partitions(data, settings) if settings.start == "search" else None
    rho, common, covariance, labels, weights, path, scores, best = fusion_estimate(
        data, settings, tick, partitions
    )
    (lambdas, n_groups, mbic, converged), (k, q), first = scores, rho.shape, int(data.intercept)
    membership, informative = one_hot(labels[None], k)[0].T.double(), data.informative
    # The grid has not decided a count that the user fixed, or that the mixture preferred to a larger one.
    is_settled = settings.n_groups or (partitions and partitions.settled == k)
    warnings = {
        **notes.convergence_warning(bool(converged[best]), "ADMM at the chosen lambda"),
        **({} if is_settled else notes.grid_warning(lambdas, n_groups, best)),
        **notes.limit_warning(k, settings.max_groups),
        **notes.size_warning(membership[informative & data.event].sum(0)[:, None], q + 1),
        **notes.undetermined_warning(covariance),
        **notes.weight_warnings(weights),
    }

    residuals = (data.time.log() - data.common @ common)[:, None] - data.z @ rho.T
    levels = (torch.arange(_KNOTS, device=weights.device) + 0.5) / _KNOTS
    knots = weighted_quantiles(residuals.gather(1, labels[:, None])[:, 0], weights, levels)
    sigma = ((knots[3 * _KNOTS // 4] - knots[_KNOTS // 4]) / 1.349).clamp(min=1e-6)
    # Censored subjects have no weight, so their labels are no evidence on the groups' sizes.
    shares, gamma = membership.mean(0), (weights @ membership + 1e-9).log()[:, None]

    def coefficients(flat: Tensor, **others: Tensor) -> Coefficients:
        rho, intercept, beta = flat.tensor_split([k * q, k * q + first])
        return Coefficients.of(rho=rho.view(k, q), intercept=intercept.sum(), beta=beta, **others)

    place = torch.arange(len(covariance), device=covariance.device)
    return FusionFit(
        inputs=FittedInputs.of(data),
        estimate=coefficients(torch.cat([rho.flatten(), common]), sigma=sigma, gamma=gamma - gamma[0]),
        se=coefficients(standard_errors(covariance), sigma=sigma * torch.nan, gamma=gamma * torch.nan),
        covariance=part_of(covariance, place[: k * q], place[k * q + first :]),
        proportions=shares,
        proportions_se=(shares * (1 - shares) / len(membership)).sqrt(),
        law=SmoothedResiduals((knots / sigma).tolist(), 0.3 * int((weights > 0).sum()) ** -0.2),
        subjects=PerSubject(labels, rho[labels], membership, weights, informative, residuals),
        path=path,
        lam=float(lambdas[best]),
        table=[
            Compared(size, None, None, size * q + len(common), float(mbic[n_groups == size].min()))
            for size in n_groups.long().unique().tolist()
        ],
        converged=bool(converged[best]),
        diagnostics=notes.diagnose(membership, informative, weights, warnings),
    ).to(settings.dtype)
