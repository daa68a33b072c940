"""The inputs of one call of the training loss, checked without waiting for a device."""

import torch
from torch import Tensor

from risa_torch.data.study import check_weights, check_window
from risa_torch.data.survival import Array, as_tensor, check_aligned, check_outcome, refuse_rows
from risa_torch.data.tracing import is_free_to_read
from risa_torch.errors import InputError


class LossInputs:
    """Shapes are always checked. A bad value raises where it can be read, and otherwise marks its row."""

    def __init__(self, z: Array, rho: Tensor) -> None:
        self.z = z = torch.atleast_1d(as_tensor("z", z))
        self._readable = is_free_to_read(z)
        self._faults: list[Tensor] = []
        self._dtype = torch.promote_types(rho.dtype, torch.float32)  # half precision is too coarse
        self.z = self.columns("z", z, rho.shape[1]).to(self._dtype)

    def columns(self, name: str, value: Array, *widths: int) -> Tensor:
        """Finite values ``(n, d)``, for one of these d, in at least the loss's precision."""
        given = torch.atleast_1d(as_tensor(name, value))
        check_aligned({"z": self.z, name: given})
        columns = given[:, None] if given.ndim == 1 else given
        if columns.ndim > 2 or columns.shape[1] not in widths:
            wanted = " or ".join("(n,)" if d == 1 else f"(n, {d})" for d in sorted(set(widths)))
            raise InputError(f"{name} has shape {tuple(given.shape)}: pass {wanted}.")
        self._refuse(~columns.isfinite().all(1), f"{name} is NaN or infinite", "Drop or impute them.")
        return columns.to(torch.promote_types(columns.dtype, self._dtype))

    def outcome(
        self, event: Array, time: Array, lower: Array | None, entry: Array | None
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """``event``, ``time``, ``lower`` and ``entry``, as ``Predictive.log_joint`` takes them."""
        given = torch.atleast_1d(as_tensor("event", event), as_tensor("time", time))  # vmap passes scalars
        event, time = check_outcome(given[0], given[1], self._refuse)
        check_aligned({"z": self.z, "time": time})
        time = time.to(torch.promote_types(time.dtype, self._dtype))
        entry, lower = check_window(event, time, entry, lower, self._refuse)
        return event, time, lower, entry

    def weights(self, value: Array) -> Tensor:
        return check_weights(value, self.z[:, 0], self._refuse)

    def marked(self, values: Tensor) -> Tensor:
        """``(n, K)``, with NaN in the rows that have had a bad value since the last call."""
        faults, self._faults = self._faults, []
        return values.masked_fill(torch.stack(faults).any(0)[:, None], torch.nan) if faults else values

    def _refuse(self, bad: Tensor, problem: str, remedy: str) -> None:
        if self._readable:
            refuse_rows(bad, problem, remedy)
        else:
            self._faults.append(bad)
