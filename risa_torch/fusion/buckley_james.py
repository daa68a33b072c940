"""Buckley–James least squares when the groups are given: imputation, the fit and its standard errors."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.rank import check_rank
from risa_torch.fusion.grouped import fit_groups, grouped_design, subject_effects
from risa_torch.fusion.losses import Squared
from risa_torch.fusion.problem import FusionData

WINDOW = 32  # the imputations kept between looks for a cycle, and so the longest cycle that is found


def impute(y: Tensor, event: Tensor, fitted: Tensor) -> Tensor:
    """Replace each censored y_i by fitted_i + E[ε | ε > y_i − fitted_i]. All are ``(b, n)``.

    The law of ε is the Kaplan–Meier curve of the residuals. The largest residual counts as an
    event, so that the curve ends at 0.
    """
    residual = y - fitted
    # Moving a censored residual up by one unit in the last place puts it after the events it ties with.
    key = torch.where(event, residual, residual.nextafter(residual + 1))
    ordered, order = key.sort(dim=1, descending=True)
    at_risk = torch.arange(1, y.shape[1] + 1, dtype=y.dtype, device=y.device)
    hazard = (event.gather(1, order) | (at_risk == 1)) / at_risk
    survival = torch.where(at_risk == 1, 1.0, 1 - hazard).flip(1).cumprod(1).flip(1)
    mass = hazard * torch.nn.functional.pad(survival[:, 1:], (0, 1), value=1.0)
    tail_mean = (mass * ordered).cumsum(1) / mass.cumsum(1)
    return torch.where(event, y, fitted + tail_mean.scatter(1, order, tail_mean))


def cycle_mean(history: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """Find the shortest period of the iterates ``history`` ``(b, m, n)``, to within ``tol``.

    Returns the period ``(b,)``, which is 1 at a fixed point and 0 if the last iterate repeats no
    other, and the mean ``(b, n)`` over the last period (over all m where there is none).
    """
    backwards = history.flip(1)
    repeats = (backwards[:, 1:] - backwards[:, :1]).abs().amax(2) <= tol
    period = torch.where(repeats.any(1), repeats.to(torch.uint8).argmax(1) + 1, 0)
    length = torch.where(period > 0, period, history.shape[1])[:, None]
    inside = torch.arange(history.shape[1], device=history.device) < length
    return period, (backwards * inside[:, :, None]).sum(1) / length


def settle(y: Tensor, event: Tensor, smooth: Callable[[Tensor], Tensor], rounds: int) -> Tensor:
    """Alternate ``smooth`` (responses to fitted values) and imputation; return the imputed responses.

    The imputation jumps when two residuals change places, so there may be no fixed point. A data set
    stops at its first cycle, or else after ``rounds`` windows, and takes the mean over it.
    """
    current, result, open_ = y, y, torch.ones_like(event[:, 0])
    for _ in range(rounds):
        history = []
        for _ in range(WINDOW):
            current = impute(y, event, smooth(current))
            history.append(current)
        period, mean = cycle_mean(torch.stack(history, dim=1), torch.finfo(y.dtype).eps ** 0.5)
        result = torch.where(open_[:, None], mean, result)
        open_ = open_ & (period == 0)
        if not open_.any():
            break
    return result


def fit_imputed(data: FusionData, event: Tensor, labels: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
    """The Buckley–James ρ ``(b, K, q)`` and β ``(b, p)`` within ``labels``; ``data`` is from ``bj_data``."""

    def solve(y: Tensor) -> tuple[Tensor, Tensor]:
        return fit_groups(replace(data, y=y), labels, n_groups, Squared(), max_iter=0)

    def smooth(y: Tensor) -> Tensor:
        rho, beta = solve(y)
        return data.fitted(subject_effects(rho, labels), beta)

    return solve(settle(data.y, event, smooth, rounds=8))


def add_intercept(z: Tensor, x: Tensor) -> Tensor:
    """Put a column of ones before ``x`` ``([b,] n, p)``, unless ``z`` and ``x`` already span one."""
    columns = torch.cat([z, x], dim=-1)
    names = [f"z column {j}" for j in range(z.shape[-1])] + [f"x column {j}" for j in range(x.shape[-1])]
    if all(check_rank(one, names) for one in columns.reshape(-1, *columns.shape[-2:])):
        return x
    return torch.cat([torch.ones_like(z[..., :1]), x], dim=-1)


def bj_data(z: Tensor, x: Tensor, time: Tensor) -> FusionData:
    """The data as Buckley–James needs them: every weight 1, and an intercept.

    The Kaplan–Meier curve leaves the errors' mean free. Without an intercept to take it up, that
    mean feeds back into the slopes, and the iteration can diverge.
    """
    return FusionData.from_columns(z, add_intercept(z, x), time.log(), torch.ones_like(time))


def bj_oracle(z: Tensor, x: Tensor, event: Tensor, time: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The Buckley–James ρ and β within the groups ``labels``, with the shapes of ``risa_oracle``.

    An intercept is always fitted. To see it in β, give ``x`` a column of ones.
    """
    data = bj_data(z, x, time)
    observed, groups = event.bool().reshape(data.y.shape), labels.reshape(data.y.shape)
    rho, beta = fit_imputed(data, observed, groups, int(labels.max()) + 1)
    beta = beta[:, beta.shape[1] - x.shape[-1] :]
    return (rho, beta) if labels.ndim == 2 else (rho[0], beta[0])


def bj_standard_errors(
    data: FusionData, event: Tensor, labels: Tensor, rho: Tensor, beta: Tensor
) -> tuple[Tensor, Tensor]:
    """Buckley and James's variance s²(UᵀU)⁻¹ over the events alone, with the groups taken as known.

    The result has the shapes of ``rho`` ``(b, K, q)`` and ``beta`` ``(b, p)``. It is not finite where
    the events do not determine every coefficient.
    """
    design = grouped_design(data, labels, rho.shape[1]) * event[:, None]
    residual = data.y - data.fitted(subject_effects(rho, labels), beta)
    count = event.sum(1, keepdim=True)
    centred = (residual - (residual * event).sum(1, keepdim=True) / count) * event
    variance = centred.square().sum(1, keepdim=True) / (count - design.shape[1])
    se = (variance * torch.linalg.inv_ex(design @ design.mT).inverse.diagonal(dim1=1, dim2=2)).sqrt()
    rho_se, beta_se = se.split([rho.shape[1] * data.q, beta.shape[1]], dim=1)
    return rho_se.reshape(rho.shape), beta_se
