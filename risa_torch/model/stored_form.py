"""A fit as it is stored, in a file or a ``state_dict``: named tensors, and facts that JSON can hold.

Both estimators store the same names. Each version only adds names, so an earlier mapping is read by filling
in what it lacks.
"""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor

from risa_torch.data.wild import Fences
from risa_torch.fusion.path import FusionPath
from risa_torch.inference.adjustment import Adjustment
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.inference.leverage import Student
from risa_torch.inference.modifiers import Modifier, ModifierTest
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.marker import Marker
from risa_torch.mixture.paces import Correction
from risa_torch.mixture.predictive import SmoothedResiduals
from risa_torch.mixture.stored_family import family_of
from risa_torch.mixture.time_ratios import OverTime
from risa_torch.model.fits import (
    AnyFit,
    Competing,
    CureFraction,
    FittedInputs,
    FusionFit,
    MixtureFit,
    Modifiers,
    PerSubject,
    SpreadTerms,
)
from risa_torch.networks.network import Network
from risa_torch.search.compared import Compared
from risa_torch.search.contender import Alternative

Facts = dict[str, Any]

_SUBJECTS = {f"{field.name}_": field.name for field in fields(PerSubject)}
_PATH = {f"_path_{field.name}": field.name for field in fields(FusionPath) if field.name != "n_rows"}
_INPUTS = [
    field.name for field in fields(FittedInputs) if field.name not in ("fences", "network", "of_strata")
]
_PARTS = {
    "over_time": OverTime,
    "alternative": Alternative,
    "student": Student,
    "adjustment": Adjustment,
    "correction": Correction,
}
_COMPETING = "_competing/"  # comes before the names of the second fit's tensors
PER_SUBJECT = frozenset({*_SUBJECTS, "_path_alpha", "_path_labels"})


def tensors_of(fit: AnyFit) -> dict[str, Tensor]:
    cure, spread, modifiers, rho = fit.cure, fit.spread, fit.modifiers, fit.estimate.rho
    parts = {
        **fit.estimate.stored("_"),
        **fit.se.stored("_se_"),
        **{
            f"{name}_": getattr(fit, name)
            for name in ("covariance", "proportions", "proportions_se", "varies")
        },
        "cured_": cure.mean if cure else rho.new_zeros(()),
        "cured_se_": cure.se if cure else rho.new_zeros(()),
        "_spread_centre": spread.centre,
        "_spread_reach": spread.reach,
        "_joint_covariance": fit.joint_covariance,
        "_unexplained": modifiers and modifiers.unexplained,
        "_marker": modifiers and modifiers.marker,
        "_fences": fit.inputs.fences,
        "_strata": fit.inputs.of_strata,
        **{key: getattr(fit.subjects, name, None) for key, name in _SUBJECTS.items()},
        **{key: getattr(fit.path, name, None) for key, name in _PATH.items()},
        **{f"_{name}": getattr(fit, name) for name in _PARTS},
        **(fit.inputs.network.stored_tensors() if fit.inputs.network else {}),
    }
    if fit.competing:
        parts |= {_COMPETING + key: value for key, value in tensors_of(fit.competing.fit).items()}
    return {key: value for name, part in parts.items() for key, value in _flattened(name, part).items()}


def facts_of(fit: AnyFit) -> Facts:
    return {
        **{name: getattr(fit.inputs, name) for name in _INPUTS},
        **{
            name: getattr(fit, name)
            for name in ("n_groups", "converged", "horizon", "effect_bound", "gate_columns")
        },
        **fit.law.stored(),
        "errors": getattr(fit.law, "name", None),
        "penalised": isinstance(fit, FusionFit),
        "lambda": fit.lam,
        "path_rows": fit.path and fit.path.n_rows,
        "spread_columns": fit.spread.columns,
        "own_spread": fit.spread.by_group,
        "cure_columns": fit.cure.columns if fit.cure else [],
        "alternative_scale": fit.alternative and fit.alternative.proportional,
        "graded_by": list(fit.graded_by),
        "diagnostics": asdict(fit.diagnostics) | {"warnings": fit.diagnostics.anonymous_warnings},
        "table": [asdict(row) for row in fit.table],
        "rivals": [asdict(row) for row in fit.rivals],
        "modifier_test": fit.modifier_test and asdict(fit.modifier_test),
        "network": fit.inputs.network and fit.inputs.network.stored_facts(),
        "competing": (other := fit.competing) and {"columns": other.columns, "facts": facts_of(other.fit)},
    }


def fit_of(tensors: Mapping[str, Tensor], facts: Facts) -> AnyFit:
    """The inverse of ``tensors_of`` and ``facts_of``, for any version."""
    rho = tensors["rho_"]
    tensors = {"sigma_se_": rho.new_full((), torch.nan), **tensors}
    path: dict[str, Any] = {name: tensors.get(key) for key, name in _PATH.items()}
    common: dict[str, Any] = {
        "inputs": FittedInputs(
            **{name: facts[name] for name in _INPUTS if name in facts},
            fences=_part("_fences", Fences, tensors),
            of_strata=tensors.get("_strata"),
            network=Network.from_stored(tensors, facts["network"]) if facts.get("network") else None,
        ),
        "estimate": Coefficients.from_stored(tensors, "_"),
        "se": Coefficients.from_stored(tensors, "_se_"),
        **{name: tensors[f"{name}_"] for name in ("covariance", "proportions", "proportions_se")},
        "subjects": PerSubject(*(tensors[key] for key in _SUBJECTS)) if "labels_" in tensors else None,
        "path": facts["path_rows"] and FusionPath(**path, n_rows=facts["path_rows"]),
        "lam": facts["lambda"],
        "table": [Compared(**row) for row in facts["table"]],
        "converged": facts["converged"],
        "diagnostics": Diagnostics(**facts["diagnostics"]),
    }
    if other := facts.get("competing"):
        own = {key.removeprefix(_COMPETING): v for key, v in tensors.items() if key.startswith(_COMPETING)}
        common["competing"] = Competing(fit_of(own, other["facts"]), other["columns"])
    if facts["errors"] is None:
        return FusionFit(**common, law=SmoothedResiduals(facts["knots"], facts["bandwidth"]))
    if facts.get("penalised"):
        return FusionFit(**common, law=family_of(facts))
    spread, cure = (tensors["_spread_centre"], tensors["_spread_reach"]), facts.get("cure_columns")
    parts = {name: _part(f"_{name}", kind, tensors) for name, kind in _PARTS.items()}
    if scale := facts.get("alternative_scale"):
        parts["alternative"] = replace(parts["alternative"], proportional=scale)
    return MixtureFit(
        **common,
        **parts,
        law=family_of(facts),
        varies=tensors.get("varies_", torch.ones_like(rho[0], dtype=torch.bool)),
        joint_covariance=tensors.get("_joint_covariance"),
        rivals=[Compared(**row) for row in facts.get("rivals", [])],
        horizon=facts.get("horizon"),
        spread=SpreadTerms(*spread, facts.get("spread_columns", []), facts.get("own_spread", False)),
        cure=CureFraction(tensors["cured_"], tensors["cured_se_"], cure) if cure else None,
        modifiers=_modifiers(tensors, facts) if facts.get("modifier_test") else None,
        effect_bound=facts.get("effect_bound"),
    )


def _modifiers(tensors: Mapping[str, Tensor], facts: Facts) -> Modifiers:
    test = facts["modifier_test"]
    test = ModifierTest(**test | {"modifiers": [Modifier(**row) for row in test["modifiers"]]})
    columns = facts["gate_columns"], facts.get("graded_by", [])
    return Modifiers(test, _nested("_marker", Marker, tensors), *columns, tensors.get("_unexplained"))


def _flattened(prefix: str, part: Any) -> dict[str, Tensor]:
    """The tensors of nested dataclasses, named by their paths."""
    if isinstance(part, Tensor):
        return {prefix: part}
    inside = {} if part is None or isinstance(part, str) else vars(part)
    return {k: v for name, inner in inside.items() for k, v in _flattened(f"{prefix}_{name}", inner).items()}


def _nested(prefix: str, kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of ``_flattened``."""
    if kind is Tensor:
        return tensors[prefix]
    if kind == Tensor | None:
        return tensors.get(prefix)
    inside = (field for field in fields(kind) if field.type is not str)
    return kind(*(_nested(f"{prefix}_{field.name}", field.type, tensors) for field in inside))


def _part(prefix: str, kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    """Likewise, but None for a part that was not stored."""
    return _nested(prefix, kind, tensors) if any(key.startswith(f"{prefix}_") for key in tensors) else None
