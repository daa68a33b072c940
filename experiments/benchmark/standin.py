"""A device that needs no hardware: its tensors hold CPU values, and refuse what a GPU's refuse.

    with standin() as device:
        RISAModel(device=device).fit(...)

Mixed devices, CPU generators and ``.numpy()`` raise as on CUDA. torch cannot forget a backend, and
takes this one for the process's accelerator, so use it in a process of its own.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, is_in_torch_dispatch_mode

NAME = "standin"
aten = torch.ops.aten

INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
"""The ops whose second argument is a list of index tensors, which may be on the CPU."""


class _Held(Tensor):
    """A tensor on the stand-in."""

    held: Tensor
    __torch_function__: Any = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held: Tensor) -> "_Held":
        self = Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=_device()
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return _run(op, args, kwargs or {})

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy. Use Tensor.cpu().")
        return self.detach().cpu().numpy()

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"{NAME}({self.held!r})"


def _with_shortcut(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Apply a method to the held values at once, where nothing can be refused, counted or differentiated.

    Otherwise torch splits it into several ops, and each goes through Python.
    """

    def call(self: _Held, *arguments: Any) -> Tensor:
        inner = []
        for value in (self, *arguments):
            if type(value) is _Held and not value.requires_grad:
                inner.append(value.held)
            elif all(type(part) in _PLAIN for part in (value if type(value) is tuple else (value,))):
                inner.append(value)
            else:
                return method(self, *arguments)
        return method(self, *arguments) if is_in_torch_dispatch_mode() else _Held(method(*inner))

    return lambda *arguments, **options: (method if options else call)(*arguments, **options)


_PLAIN = {int, float, slice, type(None), type(...)}
for _name in (
    *("__getitem__", "__matmul__", "__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__rmul__"),
    *(
        "__truediv__",
        "__neg__",
        "flatten",
        "unflatten",
        "reshape",
        "view",
        "expand",
        "transpose",
        "sum",
        "exp",
    ),
):
    setattr(_Held, _name, _with_shortcut(getattr(Tensor, _name)))


def _unwrapped(value: Tensor) -> Tensor:
    return value.held if isinstance(value, _Held) else value


def _mapped(change: Callable[[Tensor], Any], values: Iterable[Any]) -> list[Any]:
    """Change the tensors among an op's arguments or results. Much faster than torch's pytrees."""
    changed = []
    for value in values:
        if type(value) in (list, tuple):
            value = type(value)(_mapped(change, value))
        elif isinstance(value, Tensor):
            value = change(value)
        changed.append(value)
    return changed


def tensors_in(*values: Any) -> list[Tensor]:
    """The tensors among an op's arguments or results."""
    found: list[Tensor] = []
    _mapped(found.append, values)
    return found


def _check_devices(op: Any, on_cpu: list[Tensor], args: Any) -> None:
    """Beside device tensors, CUDA takes from the CPU only scalars, indices and either side of a copy."""
    if op.overloadpacket is aten.copy_:
        return
    if op.overloadpacket in INDEXING and isinstance(args[0], _Held):
        on_cpu = [value for value in tensors_in(args[2:]) if not isinstance(value, _Held)]
    written = args[0] if op._schema.is_mutable and args else None
    if any(value.ndim or value is written for value in on_cpu):
        raise RuntimeError(f"{op}: expected all tensors to be on the same device, found {NAME} and cpu")


def _run(op: Any, args: Any, kwargs: Any) -> Any:
    """Run an op on the held values, and put its results where a device would."""
    on_cpu: list[Tensor] = []
    on_device: list[Tensor] = []

    def unwrap(value: Tensor) -> Tensor:
        if isinstance(value, _Held):
            on_device.append(value)
            return value.held
        on_cpu.append(value)
        return value

    inner_args = _mapped(unwrap, args)
    inner_kwargs = dict(zip(kwargs, _mapped(unwrap, kwargs.values()), strict=True)) if kwargs else {}
    target = kwargs.get("device")
    stays = bool(on_device) if target is None else target.type == NAME
    if not (on_device or stays):
        return op(*args, **kwargs)
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{op}: expected a {NAME!r} device type for generator but found 'cpu'")
    if on_device and on_cpu:
        _check_devices(op, on_cpu, args)
    if stays and target is not None:
        inner_kwargs["device"] = torch.device("cpu")
    result = op(*inner_args, **inner_kwargs)
    given = {id(_unwrapped(value)): value for value in on_cpu + on_device} if op._schema.is_mutable else {}

    def place(value: Tensor) -> Tensor:
        if id(value) not in given:
            return _Held(value) if stays else value
        outer = given[id(value)]
        if (outer.shape, outer.stride()) != (value.shape, value.stride()):  # squeeze_, or a resized out=
            outer.data = _Held(value)
        return outer

    return _mapped(place, [result])[0]


class EagerMode(TorchDispatchMode):
    """A mode that is never compiled, so torch need not guard each of its calls."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def _allocate(op: Any, *args: Any, **kwargs: Any) -> Tensor:
    return _Held(op(*args, **kwargs | {"device": "cpu"}))


@functools.cache
def _device() -> torch.device:
    """The first call registers the backend. Torch makes every new tensor on it by one of two ops."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    for op in (aten.empty.memory_format, aten.empty_strided.default):
        torch.library.impl(op.name(), "PrivateUse1", functools.partial(_allocate, op))
    return torch.device(NAME, 0)


def is_supported() -> bool:
    """Whether this torch has Python backends."""
    return hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")


@contextmanager
def standin() -> Iterator[torch.device]:
    """The device, which can be used on this thread until the block ends."""
    device, before = _device(), torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)  # torch.tensor(..., device=) then copies where a mode sees it
    try:
        with torch.autograd.set_multithreading_enabled(False):
            yield device
    finally:
        torch._C._set_only_lift_cpu_tensors(before)
