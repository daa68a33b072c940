"""A result as it is stored, in a file or a ``state_dict``: named tensors, and facts that JSON can hold.

Each version only adds names, so an earlier mapping is read by filling in what it lacks.
"""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor

from risa_torch.data.wild import Fences
from risa_torch.fusion.path import FusionPath
from risa_torch.inference.confounding import Adjustment
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.inference.leverage import Student
from risa_torch.inference.marker import Marker
from risa_torch.inference.modifiers import Modifier, ModifierTest
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.families import get_family
from risa_torch.mixture.predictive import SmoothedResiduals
from risa_torch.mixture.shaped import Flexible
from risa_torch.networks.network import Network
from risa_torch.selection.alternative import Alternative
from risa_torch.selection.over_time import OverTime
from risa_torch.selection.result import Compared, Competing, Result, Subjects

Facts = dict[str, Any]

_SUBJECTS = {f"{field.name}_": field.name for field in fields(Subjects)}
_PATH = {f"_path_{field.name}": field.name for field in fields(FusionPath) if field.name != "n_rows"}
_TENSORS = {
    **{
        f"{name}_": name
        for name in ("covariance", "proportions", "proportions_se", "cured", "cured_se", "varies")
    },
    **{f"_{name}": name for name in ("spread_centre", "spread_reach", "joint_covariance", "unexplained")},
}
_FACTS = {
    **{
        name: name
        for name in ("n_subjects", "n_events", "names", "has_intercept", "converged", "spread_columns")
    },
    **{
        name: name
        for name in (
            *("cure_columns", "own_spread", "horizon", "follow_up", "effect_bound"),
            *("gate_columns", "graded_by", "column_labels", "first_time"),
        )
    },
    "lambda": "lam",
}
# A result may lack any of these.
_PARTS = {"marker": Marker, "over_time": OverTime, "alternative": Alternative, "student": Student}
_PARTS |= {"adjustment": Adjustment, "fences": Fences}
_COMPETING = "_competing/"  # comes before the names of the second fit's tensors
PER_SUBJECT = frozenset({*_SUBJECTS, "_path_alpha", "_path_labels"})


def tensors_of(result: Result) -> dict[str, Tensor]:
    named = result.estimate.stored("_") | result.se.stored("_se_")
    for part, keys in ((result, _TENSORS), (result.subjects, _SUBJECTS), (result.path, _PATH)):
        named |= {
            key: value for key, name in keys.items() if (value := getattr(part, name, None)) is not None
        }
    named |= {} if result.network is None else result.network.stored_tensors()
    for name in _PARTS:
        named |= {} if (part := getattr(result, name)) is None else _flattened(f"_{name}", part)
    if result.competing is not None:
        named |= {_COMPETING + key: value for key, value in tensors_of(result.competing.fit).items()}
    return named


def _flattened(prefix: str, part: Any) -> dict[str, Tensor]:
    """The tensors of nested dataclasses, named by their paths."""
    if isinstance(part, Tensor):
        return {prefix: part}
    return {
        k: v for name, inner in vars(part).items() for k, v in _flattened(f"{prefix}_{name}", inner).items()
    }


def _nested(prefix: str, kind: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of ``_flattened``."""
    if kind is Tensor:
        return tensors[prefix]
    return kind(*(_nested(f"{prefix}_{field.name}", field.type, tensors) for field in fields(kind)))


def facts_of(result: Result) -> Facts:
    return {
        **{key: getattr(result, name) for key, name in _FACTS.items()},
        **result.law.stored(),
        "errors": result.errors,
        "n_groups": result.n_groups,
        "path_rows": result.path.n_rows,
        "diagnostics": asdict(result.diagnostics) | {"warnings": result.diagnostics.anonymous_warnings},
        "table": [asdict(row) for row in result.table],
        "rivals": [asdict(row) for row in result.rivals],
        "modifier_test": result.modifier_test and asdict(result.modifier_test),
        "network": result.network and result.network.stored_facts(),
        "competing": (other := result.competing) and {"columns": other.columns, "facts": facts_of(other.fit)},
    }


def result_of(tensors: Mapping[str, Tensor], facts: Facts) -> Result:
    """The inverse of ``tensors_of`` and ``facts_of``, for any version."""
    tensors = {**_since_version_1(tensors["rho_"]), **tensors}
    if facts["errors"] is None:
        law: Any = SmoothedResiduals(facts["knots"], facts["bandwidth"])
    else:
        law = (
            Flexible(facts["knots"], facts["level"])
            if facts["errors"] == "flexible"
            else get_family(facts["errors"])
        )
    path: dict[str, Any] = {name: tensors.get(key) for key, name in _PATH.items()}
    plain: dict[str, Any] = {name: tensors[key] for key, name in _TENSORS.items() if key in tensors}
    plain |= {name: facts[key] for key, name in _FACTS.items() if key in facts}
    if test := facts.get("modifier_test"):
        plain["modifier_test"] = ModifierTest(
            **test | {"modifiers": [Modifier(**row) for row in test["modifiers"]]}
        )
    for name, kind in _PARTS.items():
        if any(key.startswith(f"_{name}_") for key in tensors):
            plain[name] = _nested(f"_{name}", kind, tensors)
    if network := facts.get("network"):
        plain["network"] = Network.from_stored(tensors, network)
    if other := facts.get("competing"):
        own = {key.removeprefix(_COMPETING): v for key, v in tensors.items() if key.startswith(_COMPETING)}
        plain["competing"] = Competing(result_of(own, other["facts"]), other["columns"])
    return Result(
        estimate=Coefficients.from_stored(tensors, "_"),
        se=Coefficients.from_stored(tensors, "_se_"),
        law=law,
        subjects=Subjects(*(tensors[key] for key in _SUBJECTS)) if "labels_" in tensors else None,
        path=FusionPath(**path, n_rows=facts["path_rows"]),
        diagnostics=Diagnostics(**facts["diagnostics"]),
        table=[Compared(**row) for row in facts["table"]],
        rivals=[Compared(**row) for row in facts.get("rivals", [])],
        **plain,
    )


def _since_version_1(rho: Tensor) -> dict[str, Tensor]:
    """What a model of version 1 has for the tensors that came later. Each block fills in its own."""
    return {
        "cured_": rho.new_zeros(()),
        "cured_se_": rho.new_zeros(()),
        "sigma_se_": rho.new_full((), torch.nan),
        "varies_": torch.ones_like(rho[0], dtype=torch.bool),
    }
