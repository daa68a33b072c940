"""The mixture's passes on the CPU: tensors in, the kernels of ``ops`` on the user's threads, tensors out.

The kernels compute in float64. Work is cut by the data's size alone, so results do not depend on the
number of threads.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.mixture.blocks import LEAST_LOG_SIGMA, PSEUDO_COUNT
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.laws import Family
from risa_torch.mixture.params import Params
from risa_torch.mixture.passes import PLATEAU, Derivatives, Rowwise
from risa_torch.ops import codes, threads

_WORK_PER_THREAD = 6000  # rows × groups; with less, waking a thread costs more than it saves
_LAW_ROOM = 512  # constants


def can_run(values: Tensor) -> bool:
    return values.is_cpu and not values.requires_grad


@functools.lru_cache(maxsize=128)
def law_of(family: Family) -> tuple[int, NDArray] | None:
    """A family's code and constants, if it is compiled."""
    if (found := family.compiled) is None:
        return None
    return codes.LAWS.index(found[0]), np.pad(np.array(found[1], dtype=float), (0, _LAW_ROOM - len(found[1])))


@functools.lru_cache(maxsize=64)
def _lower_triangle(size: int) -> NDArray:
    return np.tri(size, dtype=bool)


def _numbers(values: Tensor) -> NDArray:
    return np.ascontiguousarray(values.numpy(), dtype=np.float64)


def _arrays(data: MixtureData, batch: int) -> tuple[Any, ...]:
    """Both kernels' first arguments: the data, its length, and the distance between problems' outcomes."""
    seen = data.observed
    low, high = (_numbers(bound)[:, 0] for bound in (seen.low, seen.low if seen.high is None else seen.high))
    kind = np.ascontiguousarray(seen.kind.numpy()[:, 0], dtype=np.int8)
    if not low.shape == high.shape == kind.shape or len(low) not in (1, batch):  # kernels check no bounds
        raise ValueError(f"{batch} models need one outcome, or one each")
    weights = _numbers(data.row_weight), _numbers(data.counted)
    return _numbers(data.design), low, high, kind, *weights, data.n, data.n * (len(low) > 1)


def _share_out(task: Callable[[int, int], None], count: int, work: int) -> None:
    """Call ``task(first, stride)`` on as many threads as the work repays."""
    parts = max(1, min(threads.available(), count, work // _WORK_PER_THREAD))
    threads.run_parts(lambda part: task(part, parts), parts)


class LikelihoodPass:
    """A batch of models bound to their data."""

    def __init__(self, data: MixtureData, params: Params) -> None:
        self.params, self.arrays, self.n = params, _arrays(data, len(params)), data.n
        self.chunks = min(8, 1 + data.n // 2048) if len(params) < 8 else 1
        laws = [law_of(form.family) or (0, np.empty(0)) for form in params.forms]
        self.constants = np.array([constants for _, constants in laws])
        forms = zip(params.forms, laws, strict=True)
        self.forms = np.array(
            [(f.k, law[0], f.family.n_shape, len(f.cure)) for f, law in forms], dtype=np.int64
        )
        layout, k, j = params.layout, params.layout.sizes.k, params.layout.sizes.j
        free, shape_at = np.ascontiguousarray(params.free), int((layout.channel == codes.SHAPE).argmax())
        tables = layout.channel, layout.row, free.view(np.int8), self.forms, self.constants
        self.models = *tables, _LAW_ROOM, *free.shape, k, j, shape_at, PLATEAU
        self.shape = free.shape

    def _run(self, theta: Tensor, problems: NDArray, each: NDArray | None) -> NDArray:
        """The sums of ``problems``, or their subjects' terms in ``each``."""
        from risa_torch.ops.mixture_kernels import likelihood_pass, scratch  # numba loads at the first fit

        values, sizes, (batch, size) = _numbers(theta), self.params.layout.sizes, self.shape
        if values.shape != self.shape:  # kernels check no bounds
            raise ValueError(f"theta must have the shape {self.shape}, not {values.shape}")
        out = np.zeros((self.chunks, batch, 2 + 2 * sizes.k + size * (size + 1))) if each is None else each
        n_tasks = len(problems) * self.chunks
        arguments = *self.arrays, values, *self.models, problems, self.chunks, n_tasks, each is not None, out

        def task(first: int, stride: int) -> None:
            likelihood_pass(*arguments, first, stride, *scratch(sizes.k, sizes.j, size))

        _share_out(task, n_tasks, self.n * int(self.forms[problems, 0].sum()))
        if each is not None or self.chunks == 1:
            return out[0] if each is None else each
        with np.errstate(all="ignore"):  # a wild trial step is simply turned down
            return out.sum(0)

    def derivatives(self, theta: Tensor, wanted: Tensor | None) -> Derivatives:
        problems = np.arange(len(theta), dtype=np.int64) if wanted is None else np.flatnonzero(wanted.numpy())
        sums, size, k = self._run(theta, problems, None), theta.shape[1], self.params.layout.sizes.k
        first = 2 + 2 * k
        information = sums[:, first + size :].reshape(-1, size, size)
        information = np.where(_lower_triangle(size), information, information.transpose(0, 2, 1))
        parts = (
            sums[:, 0],
            sums[:, first : first + size],
            information,
            sums[:, 2 : 2 + k],
            sums[:, 2 + k : first],
            sums[:, 1],
        )
        return Derivatives(*(torch.from_numpy(part).to(theta.dtype) for part in parts))

    def rowwise(self) -> Rowwise:
        theta, sizes = self.params.theta, self.params.layout.sizes
        each = np.zeros((len(theta), 2 + sizes.k + 2 * sizes.n_channels, self.n))
        self._run(theta, np.arange(len(theta), dtype=np.int64), each)
        rows = torch.from_numpy(each).to(theta.dtype)
        return Rowwise(
            rows[:, 0], rows[:, 1], *rows[:, 2:].split([sizes.k, sizes.n_channels, sizes.n_channels], 1)
        )


def em_steps(data: MixtureData, params: Params, steps: int) -> tuple[Params, Tensor, Tensor, Tensor]:
    """The values after ``steps`` EM steps, with their objective, events and members."""
    from risa_torch.ops import em_kernels

    arrays, sizes = _arrays(data, len(params)), params.layout.sizes
    groups = np.array([form.k for form in params.forms], dtype=np.int64)
    blocks = {
        name: getattr(params, name).numpy().astype(np.float64, order="C")
        for name in ("rho", "beta", "spread", "gate")
    }
    sums = np.zeros((len(params), 1 + 2 * sizes.k))
    models = *blocks.values(), groups, len(params), sizes.k, sizes.z, sizes.x, sizes.v, sizes.w

    def task(first: int, stride: int) -> None:
        scratch = em_kernels.scratch(sizes.k, sizes.z, sizes.x)
        em_kernels.em_steps(
            *arrays, *models, steps, PSEUDO_COUNT, LEAST_LOG_SIGMA, sums, first, stride, *scratch
        )

    _share_out(task, len(params), data.n * int(groups.sum()) * (steps + 1) // 8)
    found = torch.from_numpy(sums).to(params.theta.dtype)
    params = params.set(**{name: torch.from_numpy(values) for name, values in blocks.items()})
    return params, found[:, 0], *found[:, 1:].chunk(2, dim=1)  # type: ignore[return-value]
