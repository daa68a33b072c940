"""``RISAModel``'s arguments, checked."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from risa_torch.data.checks import number_above, one_of, whole_number
from risa_torch.data.survival import as_tensor
from risa_torch.errors import InputError
from risa_torch.fusion.losses import Huber, Tukey, make_loss
from risa_torch.fusion.penalties import make_penalty
from risa_torch.mixture.families import AUTO, get_family
from risa_torch.mixture.transformation import LAWS
from risa_torch.networks.network import BUILT_IN, OWN
from risa_torch.networks.own import MakeModule
from risa_torch.search.plan import Option
from risa_torch.search.planning import SearchSettings

ARGUMENTS = (
    *("selection", "loss", "tau", "penalty", "a", "vartheta", "lambdas", "n_groups", "max_groups"),
    *("fit_intercept", "errors", "standardize", "tol", "max_iter", "device", "dtype", "seed", "progress"),
    *("cure", "spread", "start", "gate", "network", "over_time", "proportional"),
)
SCALES = ("times", *LAWS)


@dataclass(frozen=True)
class Settings(SearchSettings):
    """The arguments in the form that the solvers take."""

    selection: str
    fit_intercept: bool
    device: torch.device | None
    network: str | MakeModule | None


def check_settings(given: Any) -> Settings:
    """Check the ``ARGUMENTS`` that are attributes of ``given``."""
    selection = one_of("selection", given.selection, ("likelihood", "mbic"))
    for name in ("fit_intercept", "standardize", "progress"):
        if getattr(given, name) not in (True, False):
            raise InputError(f"{name} is {getattr(given, name)!r}: pass True or False.")
    if selection == "likelihood" and not given.standardize:
        raise InputError(
            "standardize=False needs selection='mbic': the mixture is always fitted standardised."
        )
    named = () if given.errors in ("auto", "flexible") else (get_family(given.errors).name,)
    for name in ("cure", "over_time"):
        value = getattr(given, name)
        if not (isinstance(value, str) and value == "auto") and value not in (True, False):
            raise InputError(f"{name} is {value!r}: pass 'auto', True or False.")
    one_of("spread", given.spread, ("auto", "common", "by_group"))
    one_of("gate", given.gate, ("auto", "sparse", "all"))
    neutrals = {"errors": "auto", "cure": False, "spread": "common", "gate": "auto", "over_time": False}
    neutrals["proportional"] = "times"
    scale = one_of("proportional", given.proportional, ("auto", *SCALES))
    if scale in LAWS and given.errors != "auto" and named != (LAWS[scale],):
        raise InputError(
            f"proportional={scale!r} means {LAWS[scale]!r} errors, but errors is {given.errors!r}. "
            "Leave one of the two at 'auto'."
        )
    for name, neutral in neutrals.items():
        if selection == "mbic" and getattr(given, name) not in ("auto", neutral):
            raise InputError(
                f"{name} applies to selection='likelihood' only: leave it at 'auto' with 'mbic'."
            )
    if given.start is not None:
        one_of("start", given.start, ("ridge", "search"))
    either = Option.OPTIONAL if given.errors == "auto" else Option.NEVER
    unless_named = Option.NEVER if named else Option.OPTIONAL
    if given.dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype is {given.dtype!r}: pass torch.float64 or torch.float32.")
    n_groups, max_groups = (
        None if getattr(given, name) is None else whole_number(name, getattr(given, name), 1)
        for name in ("n_groups", "max_groups")
    )
    is_auto = isinstance(given.tau, str) and one_of("tau", given.tau, ("auto",)) == "auto"
    tau = (Tukey if given.loss == "tukey" else Huber).tau if is_auto else given.tau
    return Settings(
        selection=selection,
        loss=make_loss(given.loss, tau),
        tau_is_relative=is_auto and given.loss in ("huber", "tukey"),
        penalty=make_penalty(given.penalty, given.a, given.vartheta),
        lambdas=None if given.lambdas is None else _check_lambdas(given.lambdas),
        n_groups=n_groups,
        max_groups=None if n_groups else max_groups,
        fit_intercept=bool(given.fit_intercept) or given.network is not None,  # it is the network's level
        families=tuple(AUTO) if given.errors == "auto" else named,
        scales=(scale,) if scale != "auto" else SCALES if given.errors == "auto" else ("times",),
        cure=either if given.cure == "auto" else Option((bool(given.cure),)),
        own_spread=either if given.spread == "auto" else Option((given.spread == "by_group",)),
        over_time=unless_named if given.over_time == "auto" else Option((bool(given.over_time),)),
        rivals=not named,
        sparse_gate=not named if given.gate == "auto" else given.gate == "sparse",
        start=given.start or ("search" if given.standardize else "ridge"),
        standardize=bool(given.standardize),
        tol=number_above("tol", given.tol, 0),
        max_iter=whole_number("max_iter", given.max_iter, 1),
        device=None if given.device is None else _check_device(given.device),
        dtype=given.dtype or torch.float64,
        seed=whole_number("seed", given.seed, 0),
        network=check_network(given.network),
    )


def check_network(given: Any) -> str | MakeModule | None:
    if isinstance(given, nn.Module):
        raise InputError(
            "network is a module, but each fold needs a new one. Pass a function that makes it, such as "
            "lambda: nn.Sequential(...), or lambda: module to start every fold from this one's weights."
        )
    if given is None or callable(given) or (isinstance(given, str) and given in BUILT_IN):
        return given
    if isinstance(given, str) and given == OWN:
        raise InputError("A file does not hold your own module. Set network to the function that makes it.")
    raise InputError(f"network is {given!r}: pass 'linear', 'mlp', a function that makes a module, or None.")


def _check_lambdas(given: Any) -> Tensor:
    lambdas = torch.atleast_1d(as_tensor("lambdas", given).detach()).double().cpu()
    if lambdas.ndim > 1 or len(lambdas) == 0 or not (lambdas.isfinite() & (lambdas > 0)).all():
        raise InputError(
            "lambdas is empty, nested, or not all positive and finite: pass a list of positive numbers."
        )
    return lambdas


def _check_device(given: Any) -> torch.device:
    try:
        device = torch.device(given)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as cause:
        reason = str(cause).splitlines()[0]
        raise InputError(
            f"device is {given!r}, which cannot be used here ({reason}). Pass device='cpu'."
        ) from None
    return device


def storable_arguments(given: Any) -> dict[str, Any]:
    """The ``ARGUMENTS`` as JSON values. A user's own loss or module is code, so it is only mentioned."""
    arguments = {name: getattr(given, name) for name in ARGUMENTS if name != "device"}
    arguments["dtype"] = str(given.dtype)
    if not isinstance(given.loss, str):
        arguments["loss"] = f"own loss {type(given.loss).__name__}"
    if callable(given.network):
        arguments["network"] = OWN
    if given.lambdas is not None:
        arguments["lambdas"] = _check_lambdas(given.lambdas)
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in arguments.items()}
