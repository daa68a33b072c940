"""The paper's choice: the λ with the least modified BIC."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.data.standardize import Scaling, canonical_order, standardize
from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError
from risa_torch.fusion.adaptive import in_robust_units, weighted_quantiles
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.grouped import group_means, one_hot
from risa_torch.fusion.path import FusionPath, check_size, restore_path
from risa_torch.fusion.problem import FusionData
from risa_torch.inference import diagnostics as notes
from risa_torch.inference.sandwich import known_group_covariance, transform
from risa_torch.mixture.blocks import Covariates
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.predictive import SmoothedResiduals
from risa_torch.selection.by_likelihood import partitions
from risa_torch.selection.mbic_path import allowed, ridge_path, searched_path
from risa_torch.selection.result import Compared, Result, Subjects, Tick, standard_errors
from risa_torch.selection.settings import Settings

_KNOTS = 128  # quantiles kept of the weighted residual distribution


@dataclass(frozen=True)
class _Scores:
    """The columns of a path that the host reads, fetched from the device in one copy."""

    lambdas: Tensor
    n_groups: Tensor
    mbic: Tensor
    converged: Tensor

    @classmethod
    def of(cls, path: FusionPath) -> "_Scores":
        lambdas, n_groups, mbic, converged = torch.stack(
            [path.lambdas, path.n_groups, path.mbic, path.converged]
        ).cpu()
        return cls(lambdas, n_groups.long(), mbic, converged.bool())


def select_by_mbic(data: SurvivalData, settings: Settings, tick: Tick) -> Result:
    """Solve the whole path on all rows, and keep the best λ."""
    (n, q), loss = data.z.shape, settings.loss
    if data.w.shape[1]:
        raise InputError(
            "The modified BIC cannot use membership covariates (w): drop them, or select by likelihood."
        )
    designs = {
        "entry": "delayed entry",
        "lower": "intervals",
        "case_weights": "case weights",
        "cluster": "clusters",
    }
    for name, words in designs.items():
        if getattr(data, name) is not None:
            raise InputError(
                f"The modified BIC cannot use {words} ({name}): select by likelihood, the default."
            )
    check_size(n, q, settings.dtype)
    weights = censoring_weights(data.event, data.time)
    design, y = torch.cat([data.z, data.common], 1), data.time.log()
    order, scaling = torch.arange(n, device=y.device), Scaling.identity(design)
    if settings.standardize:
        design, y, scaling = standardize(design, y)
        order = canonical_order(torch.cat([design, y[:, None], weights[:, None]], dim=1))
    columns = (design[:, :q], design[:, q:], y, weights)
    problem = FusionData.from_columns(*(value[order].to(settings.dtype) for value in columns))

    if settings.standardize:
        problem, unit = in_robust_units(problem)
        scaling = replace(scaling, scale=scaling.scale * unit)
    found = partitions(data, settings) if settings.start == "search" else None
    if found:
        path = searched_path(problem, found, order, scaling.scale, settings, tick)
    else:
        path = ridge_path(problem, settings, tick)

    scores = _Scores.of(path)
    best = _choose(scores, settings)
    k, beta = int(scores.n_groups[best]), path.beta[best]
    # The grid has not decided a count that the user fixed, or that the mixture preferred to a larger one.
    settled = settings.n_groups or (found and found.chosen == k < max(found.by_size))
    rho = group_means(path.alpha[best].T[None], path.labels[best][None], k)[0]
    ranking = scaling.restore(rho, beta)[0][:, 0].argsort(stable=True)
    rho, labels = rho[ranking], ranking.argsort()[path.labels[best]]
    covariance = known_group_covariance(problem, labels, rho, beta, loss).double()
    rho, beta = scaling.restore(rho, beta)

    back = order.argsort()
    labels = labels[back]
    path = restore_path(replace(path, alpha=path.alpha[:, back], labels=path.labels[:, back]), scaling)
    membership, informative = one_hot(labels[None], k)[0].T.double(), data.informative
    warnings = {
        **notes.convergence_warning(bool(scores.converged[best]), "ADMM at the chosen lambda"),
        **({} if settled else notes.grid_warning(scores.lambdas, scores.n_groups, best)),
        **notes.limit_warning(k, settings.max_groups),
        **notes.size_warning(membership[informative & data.event].sum(0)[:, None], q + 1),
        **notes.undetermined_warning(covariance),
        **notes.weight_warnings(weights),
    }
    diagnostics = notes.diagnose(membership, informative, weights, warnings)
    covariance = transform(scaling.jacobian(k, q), covariance)
    return _result(data, rho, beta, covariance, membership, weights, path, scores, best, diagnostics).to(
        settings.dtype
    )


def _choose(scores: _Scores, settings: Settings) -> int:
    solved = scores.mbic < torch.inf
    if not solved.any():
        raise InputError(
            "The fit broke down at every lambda: the loss gave too few subjects any weight. "
            "Raise tau, or use loss='huber'."
        )
    usable = allowed(scores.n_groups, settings) & solved
    if not usable.any():
        wanted = "n_groups" if settings.n_groups else "max_groups"
        raise InputError(
            f"No lambda meets {wanted} = {getattr(settings, wanted)}: the grid gave "
            f"{sorted(set(scores.n_groups.tolist()))} groups. "
            "Change lambdas (larger ones give fewer groups), or use selection='likelihood'."
        )
    return int(scores.mbic.where(usable, torch.inf).argmin())


def _result(
    data: SurvivalData,
    rho: Tensor,
    common: Tensor,
    covariance: Tensor,
    membership: Tensor,
    weights: Tensor,
    path: FusionPath,
    scores: _Scores,
    best: int,
    diagnostics: notes.Diagnostics,
) -> Result:
    """Add the weighted residual distribution and group shares, from which predictions are made.

    ``common`` holds the intercept, if any, then β; ``covariance`` is that of ρ and ``common``.
    """
    residual = data.time.log() - data.common @ common - (data.z * rho[membership.argmax(1)]).sum(1)
    knots = weighted_quantiles(
        residual, weights, (torch.arange(_KNOTS, device=weights.device) + 0.5) / _KNOTS
    )
    sigma = ((knots[3 * _KNOTS // 4] - knots[_KNOTS // 4]) / 1.349).clamp(min=1e-6)
    shares, size, first = membership.mean(0), rho.numel(), int(data.intercept)
    # Censored subjects have no weight, so their labels are no evidence on the groups' sizes.
    gamma = (weights @ membership + 1e-9).log()[:, None]
    estimate = Coefficients.of(
        rho=rho, intercept=common[:first].sum(), beta=common[first:], sigma=sigma, gamma=gamma - gamma[0]
    )
    no_spread = torch.zeros_like(estimate.beta)
    rho_se, common_se = standard_errors(covariance).split([size, len(common)])
    index = torch.arange(len(covariance), device=covariance.device)
    kept = torch.cat([index[:size], index[size + first :]])
    return Result.plain(
        data,
        estimate,
        se=Coefficients.of(
            rho=rho_se.view_as(rho),
            intercept=common_se[:first].sum(),
            beta=common_se[first:],
            sigma=sigma * torch.nan,
            gamma=gamma * torch.nan,
        ),
        covariance=covariance[kept][:, kept],
        proportions=shares,
        proportions_se=(shares * (1 - shares) / len(membership)).sqrt(),
        law=SmoothedResiduals((knots / sigma).tolist(), 0.3 * int((weights > 0).sum()) ** -0.2),
        subjects=Subjects.of(
            data,
            estimate,
            membership,
            weights,
            data.informative,
            Covariates(data.z, data.x, data.w, no_spread, no_spread),
        ),
        path=path,
        diagnostics=diagnostics,
        table=[
            Compared(
                k, None, None, k * rho.shape[1] + len(common), float(scores.mbic[scores.n_groups == k].min())
            )
            for k in scores.n_groups.unique().tolist()
        ],
        lam=float(scores.lambdas[best]),
        converged=bool(scores.converged[best]),
    )
