"""The user's own module as the network. Only its tensors are kept; a template of the module runs them."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call

from risa_torch.errors import InputError
from risa_torch.networks.learner import FOLDS, Task, Weights, others
from risa_torch.networks.neural import Neural, in_batches
from risa_torch.networks.training import Objective, Optimisation, Split, tensors_of, train

MakeModule = Callable[[], nn.Module]

_OPTIMISATION = Optimisation(rate=0.005, weight_decay=0.1)
_in_use = threading.RLock()  # a call swaps the template's tensors, so two threads must take turns


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """A module's start values and dropout come from the global generators. Seed them, and put them back."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield


def takes_indices(module: nn.Module, x: Tensor) -> bool:
    """Whether x holds the integers that an embedding looks up, which must not be standardised."""
    has_embedding = any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())
    return has_embedding and x.dtype in (torch.int32, torch.int64)


def new_module(make: MakeModule) -> nn.Module:
    """A copy of what ``make`` returns, so that no two folds can share a weight."""
    module = make()
    if not isinstance(module, nn.Module):
        raise InputError(f"network() returned a {type(module).__name__}: it must return a torch nn.Module.")
    return copy.deepcopy(module).eval()


def probe(make: MakeModule) -> nn.Module:
    """A module to look at, made without a trace in the global random state."""
    with _seeded(0, torch.device("cpu")):
        return new_module(make)


def _float_dtype(module: nn.Module) -> torch.dtype:
    floats = (value.dtype for value in tensors_of(module).values() if value.is_floating_point())
    return next(floats, torch.get_default_dtype())


def _as_input(module: nn.Module, x: Tensor) -> Tensor:
    """In the module's precision, unless x holds indices."""
    return x.to(_float_dtype(module)) if x.is_floating_point() else x


def _ready(module: nn.Module, x: Tensor) -> nn.Module:
    """On the device of these rows, which it has run once. That also sizes any lazy layers."""
    module = module.to(x.device)
    try:
        output = module(_as_input(module, x))
    except (RuntimeError, IndexError, TypeError, ValueError) as cause:
        raise InputError(
            f"The network failed on a batch of x with shape {tuple(x.shape)}: {cause}. Its first layer "
            "must take that."
        ) from cause
    if not isinstance(output, Tensor) or output.shape not in ((len(x),), (len(x), 1)):
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(f"For {len(x)} rows the network returned {found}: it must return one number a row.")
    return module


def template_for(make: MakeModule, weights: Weights, x: Tensor) -> nn.Module:
    """A module that can run the stored ``weights`` on rows like ``x``."""
    with _seeded(0, x.device), torch.inference_mode(False), torch.no_grad():
        module = _ready(new_module(make), x)
    shapes = {name: value.shape for name, value in tensors_of(module).items()}
    stored = {name: value.shape[1:] for name, value in weights.items()}
    if differing := sorted(name for name in shapes | stored if shapes.get(name) != stored.get(name)):
        raise InputError(
            f"The module differs from the one that was fitted, in {', '.join(differing[:3])}. Pass the "
            "function that the fit was given."
        )
    return module


def own_outputs(template: nn.Module, weights: Weights, x: Tensor, networks: Sequence[int]) -> Tensor:
    """``(len(networks), n)``, computed in the module's own precision."""

    def output(tensors: Weights, part: Tensor) -> Tensor:
        return functional_call(template, tensors, (part,)).flatten()

    with nullcontext() if torch.compiler.is_compiling() else _in_use:
        dtypes = {name: value.dtype for name, value in tensors_of(template).items()}
        x = _as_input(template, x)
        each = [{name: value[j].to(dtypes[name]) for name, value in weights.items()} for j in networks]
        return torch.stack([in_batches(partial(output, tensors), x) for tensors in each])


class _Alone(nn.Module):
    """One module as a stack of one."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x[0]).reshape(1, -1)


class OwnModules(Neural):
    """One module for each fold, validated on the next fold."""

    def __init__(self, task: Task, make: MakeModule) -> None:
        with _seeded(0, task.x.device):
            self._make, self._template = make, _ready(new_module(make), task.x[:2])
        x, dtype = _as_input(self._template, task.x), _float_dtype(self._template)
        self._like = x.new_zeros((), dtype=torch.promote_types(dtype, torch.float32))  # for the objective
        self.task, self.splits = replace(task, x=x), [Split(k, others(k)[0]) for k in range(FOLDS)]

    def trained(self, objective: Objective) -> Weights:
        task, found = self.task, []
        for split in self.splits:
            seed = int(torch.randint(2**62, (), generator=task.generator, device="cpu"))
            with _seeded(seed, task.x.device):
                stack = _Alone(_ready(new_module(self._make), task.x[:2]))
                found.append(train(stack, objective, [split], task, self._like, _OPTIMISATION))
        return {name.removeprefix("module."): torch.stack([one[name] for one in found]) for name in found[0]}

    def outputs(self, weights: Weights, x: Tensor, networks: list[int]) -> Tensor:
        return own_outputs(self._template, weights, x, networks)
