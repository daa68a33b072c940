"""``RISAModel`` as a method: one fit a replication, with its findings, warnings and tests."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, make_dataclass
from typing import Any, ClassVar

import torch

from risa_torch.data.checks import one_of, whole_number
from risa_torch.errors import InputError, RISAWarning
from risa_torch.inference.modifiers import LEVEL
from risa_torch.model import RISAModel
from risa_torch.report.structure import Structure
from risa_torch.sweep.batch import Batch, Dataset, Estimate
from risa_torch.sweep.methods.common import PaperMethod, without_unfounded_errors
from risa_torch.sweep.own_code import imported

_PARAMETERS = inspect.signature(RISAModel).parameters
_TYPES_IN_YAML = (str, int, float, bool, int | None, str | None)
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_ALWAYS = {"tau": 1.345, "n_groups": None}  # what results have always stored for these at their defaults
_OWN_CODE = ("network", "loss")  # these may name the user's function, as module.function

# A field for each argument of RISAModel, taken from its signature so that the two cannot drift apart.
_Arguments: Any = make_dataclass(
    "_Arguments",
    [
        (name, one.annotation if one.annotation in _TYPES_IN_YAML else Any, field(default=one.default))
        for name, one in _PARAMETERS.items()
    ],
    frozen=True,
)


@dataclass(frozen=True)
class Default(_Arguments):
    """``RISAModel`` with any of its arguments.

    Attributes:
        n_bootstrap: the draws of ``test_homogeneity``; 0 leaves that test out.
    """

    n_bootstrap: int = 0
    is_batched: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if 0 < whole_number("method.n_bootstrap", self.n_bootstrap, 0) < 1 / LEVEL - 1:
            raise InputError(
                f"method.n_bootstrap is {self.n_bootstrap}, with which the test could never reject at "
                f"{LEVEL:.0%}. Pass 99, say, or 0 to leave the test out."
            )
        self._model(0)

    @property
    def stored_settings(self) -> dict[str, Any]:
        """Leave out most defaults, so that the results' folder keeps its name when RISAModel gains one."""
        changed = {
            item.name: value for item in fields(self) if (value := getattr(self, item.name)) != item.default
        }
        options = {name: changed.pop(name) for name in _PARAMETERS if name in changed and name not in _ALWAYS}
        if self.tau == _ALWAYS["tau"]:  # which is not the default, though it is stored as that
            options["tau"] = self.tau
        return _ALWAYS | changed | {"options": options}

    @property
    def own_code(self) -> dict[str, Any]:
        """The user's functions, by the argument that names them."""
        named = {name: path for name in _OWN_CODE if isinstance(path := getattr(self, name), str)}
        return {name: imported(f"method.{name}", path) for name, path in named.items() if "." in path}

    def _model(self, seed: int) -> RISAModel:
        arguments = {name: getattr(self, name) for name in _PARAMETERS} | self.own_code
        if self.dtype is not None:
            arguments["dtype"] = _DTYPES[one_of("dtype", str(self.dtype).removeprefix("torch."), _DTYPES)]
        return RISAModel(**arguments | {"seed": self.seed + seed})

    def check(self, dataset: Dataset) -> None:
        if self.selection == "mbic":
            PaperMethod.check(dataset)

    def __call__(self, batch: Batch) -> list[Estimate]:
        return [
            fit_one(self._model(one.seed), batch, k, self.n_bootstrap) for k, one in enumerate(batch.datasets)
        ]


def fit_one(model: RISAModel, batch: Batch, k: int, n_bootstrap: int = 0) -> Estimate:
    """Fit the batch's k-th replication."""
    z, dataset = batch.z[k], batch.datasets[k]
    options: dict[str, Any] = {"names": dict(dataset.names or {})}
    if model.selection == "likelihood":
        options |= {
            name: getattr(dataset, name)
            for name in ("entry", "lower", "case_weights", "cluster", "competing", "strata")
        }
        options["w"] = None if dataset.w is None else dataset.w.to(batch.z.device)
    else:  # The modified BIC can use neither w nor clusters.
        options["names"].pop("w", None)
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        model.fit(z, batch.x[k], batch.event[k], batch.time[k], **options)
        ignores_copies = model.selection == "mbic" and dataset.cluster is not None
        found = {} if ignores_copies else _tests(model, dataset, n_bootstrap)
    found["warnings"] = sorted(model.diagnostics_.warnings)
    if model.selection == "mbic":  # which finds nothing but the number of groups
        path = {name: getattr(model.path_, name) for name in ("n_groups", "loss", "mbic")}
        found["path"] = {"lambda": model.path_.lambdas} | path
    else:
        effects = model.summary.xs("group 0").index[(z.amin(0) < z.amax(0)).tolist()]  # and not intercepts
        found["findings"] = Structure.of(model, effects).flags
    if batch.real:
        found["residuals"] = model.residuals_.gather(1, model.labels_[:, None])[:, 0]
    found |= {
        name: getattr(model, f"{name}_") for name in ("rho_se", "beta_se", "proportions", "proportions_se")
    }
    estimate = Estimate(model.rho_, model.beta_, bool(model.converged_), **found)
    return without_unfounded_errors(estimate, dataset) if model.selection == "mbic" else estimate


def _tests(model: RISAModel, dataset: Dataset, n_bootstrap: int) -> dict[str, Any]:
    """Fields of ``Estimate``. A test that these data cannot support is left out, and the fit is kept."""
    found: dict[str, Any] = {}
    p_values, untested = {}, []

    def attempt(test: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return test(*arguments, **options)
        except InputError as error:
            untested.append(str(error))

    if len(model.in_gate_) and (test := attempt(model.test_modifiers)):
        p_values["modifiers"] = test.p_value
        found["modifiers"] = [row.covariate for row in test.modifiers if row.p <= LEVEL]
    if n_bootstrap and (test := attempt(model.test_homogeneity, n_bootstrap)):
        p_values["homogeneity"] = test.p_value
    options = {"effect_of": dataset.effect_of, "randomised": dataset.randomised}
    if dataset.horizon is not None and (mean := attempt(model.average_effect, dataset.horizon, **options)):
        p_values |= {row.scale: row.p for row in mean.effects}
        found["average"] = {"effect_of": mean.effect_of, "horizon": mean.horizon}
        found["average"]["warnings"] = sorted(mean.warnings)
        for row in mean.effects:
            found["average"][row.scale] = {
                key: getattr(row, key) for key in ("estimate", "se", "lower", "upper")
            }
    return found | {"p_values": p_values or None, "untested": untested or None}
