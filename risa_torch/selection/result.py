"""What a fit leaves behind, in a form that a module can hold and a file can store."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any

import torch
from torch import Tensor

from risa_torch.fusion.path import FusionPath
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.inputs.data import SurvivalData

Tick = Callable[[int], object]

PER_SUBJECT = frozenset(
    {
        "labels_",
        "alpha_",
        "membership_",
        "weights_",
        "informative_",
        "residuals_",
        "_path_alpha",
        "_path_labels",
    }
)


@dataclass(frozen=True)
class Result:
    """Tensors, which become the model's buffers, and facts, which are plain JSON values."""

    tensors: dict[str, Tensor]
    facts: dict[str, Any]


def standard_errors(covariance: Tensor) -> Tensor:
    return covariance.diagonal().clamp(min=0).sqrt()


def assemble(
    data: SurvivalData,
    rho: Tensor,
    common: Tensor,
    covariance: Tensor,
    membership: Tensor,
    weights: Tensor,
    path: FusionPath,
    diagnostics: Diagnostics,
    own: Result,
    dtype: torch.dtype,
) -> Result:
    """Add what both selections report to the ``own`` part of one.

    ``common`` holds the intercept, if any, then β; ``covariance`` is that of ρ and ``common``.
    """
    size, first = rho.numel(), int(data.intercept)
    errors, labels = standard_errors(covariance), membership.argmax(1)
    kept = [*range(size), *range(size + first, len(errors))]
    tensors = {
        "rho_": rho,
        "rho_se_": errors[:size].view_as(rho),
        "beta_": common[first:],
        "beta_se_": errors[size + first :],
        "intercept_": common[:first].sum(),
        "intercept_se_": errors[size : size + first].sum(),
        "covariance_": covariance[kept][:, kept],
        "labels_": labels,
        "alpha_": rho[labels],
        "membership_": membership,
        "weights_": weights,
        "informative_": data.informative,
        "residuals_": (data.time.log() - data.common @ common)[:, None] - data.z @ rho.T,
        **dict.fromkeys(("spread_", "spread_se_", "_spread_centre", "_spread_reach"), common[first:] * 0),
        **{
            f"_path_{field.name}": getattr(path, field.name)
            for field in fields(path)
            if field.name != "n_rows"
        },
        **own.tensors,
    }
    facts = {
        "n_groups": len(rho),
        "n_subjects": len(labels),
        "n_events": int(data.event.sum()),
        "names": data.names,
        "has_intercept": data.intercept,
        "path_rows": path.n_rows,
        "diagnostics": asdict(diagnostics),
        **own.facts,
    }
    kinds = {name: dtype if value.is_floating_point() else value.dtype for name, value in tensors.items()}
    copies = {name: value.to(kinds[name], copy=True).contiguous() for name, value in tensors.items()}
    return Result(copies, facts)
