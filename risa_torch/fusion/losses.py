"""Losses ρ(r) on residuals, with the derivatives that IPRLS and the sandwich need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from risa_torch.data.checks import number_above, one_of
from risa_torch.errors import InputError


class Loss:
    """An elementwise loss. A subclass must give ``value``; autograd supplies what it leaves out."""

    def value(self, r: Tensor) -> Tensor:
        """ρ(r)."""
        raise NotImplementedError

    def derivative(self, r: Tensor) -> Tensor:
        """ρ′(r)."""
        return torch.func.grad(lambda r: self.value(r).sum())(r)

    def curvature(self, r: Tensor) -> Tensor:
        """ρ″(r)."""
        return torch.func.grad(lambda r: self.derivative(r).sum())(r)

    def weight(self, r: Tensor) -> Tensor:
        """The IPRLS weight π = ρ′(r)/r, continued to r = 0."""
        r = torch.where(r.abs() < 1e-6, 1e-6, r)
        return self.derivative(r) / r


@dataclass(frozen=True)
class Squared(Loss):
    """ρ(r) = r²/2."""

    def value(self, r: Tensor) -> Tensor:
        return r.square() / 2

    def derivative(self, r: Tensor) -> Tensor:
        return r

    def curvature(self, r: Tensor) -> Tensor:
        return torch.ones_like(r)

    def weight(self, r: Tensor) -> Tensor:
        return torch.ones_like(r)


@dataclass(frozen=True)
class Huber(Loss):
    """ρ(r) = r²/2 for |r| ≤ τ, and τ|r| − τ²/2 beyond."""

    tau: float = 1.345

    def __post_init__(self) -> None:
        number_above("tau", self.tau, 0)

    def value(self, r: Tensor) -> Tensor:
        inner = self.derivative(r)
        return inner * (r - inner / 2)

    def derivative(self, r: Tensor) -> Tensor:
        return r.clamp(-self.tau, self.tau)

    def curvature(self, r: Tensor) -> Tensor:
        return (r.abs() <= self.tau).to(r.dtype)

    def weight(self, r: Tensor) -> Tensor:
        return torch.div(self.tau, r.abs().clamp(min=self.tau))  # one op, where `/` takes two


@dataclass(frozen=True)
class Tukey(Loss):
    """The bisquare: ρ(r) = τ²/6 · (1 − (1 − r²/τ²)³) for |r| ≤ τ, and τ²/6 beyond."""

    tau: float = 4.685

    def __post_init__(self) -> None:
        number_above("tau", self.tau, 0)

    def _room(self, r: Tensor) -> Tensor:
        return (1 - (r / self.tau).square()).clamp(min=0)

    def value(self, r: Tensor) -> Tensor:
        return self.tau**2 / 6 * (1 - self._room(r) ** 3)

    def derivative(self, r: Tensor) -> Tensor:
        return r * self.weight(r)

    def curvature(self, r: Tensor) -> Tensor:
        room = self._room(r)
        return room * (5 * room - 4)

    def weight(self, r: Tensor) -> Tensor:
        return self._room(r).square()


@dataclass(frozen=True)
class _OwnLoss(Loss):
    function: Callable[[Tensor], Tensor]

    def value(self, r: Tensor) -> Tensor:
        return self.function(r)


class _OnTheHost(TorchFunctionMode):
    """Copy each operand to the CPU, so that a loss can be tried wherever its own tensors lie."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def moved(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(moved, value))
            return value.cpu() if isinstance(value, Tensor) else value

        return func(*moved(args), **{name: moved(value) for name, value in (kwargs or {}).items()})


def for_errors_of(scale: float, loss: Loss) -> Loss:
    """With any threshold multiplied by the errors' ``scale``."""
    return replace(loss, tau=loss.tau * scale) if isinstance(loss, Huber | Tukey) else loss


def make_loss(loss: Any, tau: float) -> Loss:
    """Resolve a name, a ``Loss``, an object with a ``value`` method, or an elementwise function."""
    if isinstance(loss, str):
        named = {"huber": Huber(tau), "tukey": Tukey(tau), "squared": Squared()}
        return named[one_of("loss", loss, named)]
    function = getattr(loss, "value", loss)
    own = loss if isinstance(loss, Loss) else _OwnLoss(function)
    probe = torch.tensor([-0.5, 0.5], dtype=torch.float64, device="cpu")
    try:
        with _OnTheHost():
            usable = own.value(probe).shape == probe.shape and bool((own.weight(probe) >= 0).all())
    except (TypeError, AttributeError, RuntimeError):
        usable = False
    if not usable:
        raise InputError(
            f"loss is {loss!r}: pass 'huber', 'tukey', 'squared', or a differentiable torch function (or an "
            "object with a value method) that maps residuals to losses elementwise and grows with |r|."
        )
    return own
