"""The mixture's passes on the CPU: tensors in, the kernels of ``ops`` on the user's threads, tensors out.

The kernels compute in float64. Work is cut by the data's size alone, so results do not depend on the
number of threads.
"""

import functools
from collections.abc import Callable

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

ROWS = 256  # handled at once, so that a kernel's scratch arrays stay in cache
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


def _arrays(data: MixtureData) -> tuple[NDArray, ...]:
    """The design, both bounds, the kinds, the weights, and the weights in a group's size."""
    seen = data.observed
    low, high = (_numbers(bound)[:, 0] for bound in (seen.low, seen.low if seen.high is None else seen.high))
    kind = np.ascontiguousarray(seen.kind.numpy())[:, 0]
    return _numbers(data.design), low, high, kind, _numbers(data.row_weight), _numbers(data.counted)


def _share_out(task: Callable[[int, int], None], count: int, work: int) -> None:
    """Call ``task(first, stride)`` on as many threads as the work repays."""
    parts = max(1, min(threads.available(), count, work // _WORK_PER_THREAD))
    threads.run_parts(lambda part: task(part, parts), parts)


class LikelihoodPass:
    """A batch of models bound to their data."""

    def __init__(self, data: MixtureData, params: Params) -> None:
        self.params, self.arrays, self.n = params, _arrays(data), data.n
        self.chunks = min(8, 1 + data.n // 2048) if len(params) < 8 else 1
        laws = [law_of(form.family) or (0, np.empty(0)) for form in params.forms]
        self.constants = np.array([constants for _, constants in laws])
        forms = zip(params.forms, laws, strict=True)
        self.forms = np.array(
            [(f.k, law[0], f.family.n_shape, len(f.cure)) for f, law in forms], dtype=np.int64
        )

    def _run(self, theta: Tensor, problems: NDArray, each: NDArray) -> NDArray:
        from risa_torch.ops.mixture_kernels import likelihood_pass  # numba loads at the first fit

        layout, values = self.params.layout, _numbers(theta)
        sizes, size = layout.sizes, len(layout)
        k, local, channels = sizes.k, 2 + sizes.j, sizes.n_channels
        sums = np.zeros((self.chunks, len(values), 2 + 2 * k + size * (size + 1)))
        models = values, layout.channel, layout.row, self.params.free, self.forms, self.constants, problems

        def task(first: int, stride: int) -> None:
            shapes = [
                (channels,),
                (channels,),
                (channels, channels),
                (k + 1, local),
                (k + 1, local, local),
                (3, k + 1),
                (channels,),
                (6 + 3 * local,),
            ]
            scratch = (
                *(np.empty((*shape, ROWS)) for shape in shapes),
                np.empty((3, channels + size), dtype=np.int64),
            )
            likelihood_pass(*self.arrays, *models, sizes.j, PLATEAU, first, stride, sums, each, *scratch)

        _share_out(task, len(problems) * self.chunks, self.n * int(self.forms[problems, 0].sum()))
        with np.errstate(all="ignore"):  # a wild trial step is simply turned down
            return sums.sum(0)

    def derivatives(self, theta: Tensor, wanted: Tensor | None) -> Derivatives:
        problems = np.arange(len(theta)) if wanted is None else np.flatnonzero(wanted.numpy())
        sums, size, k = (
            self._run(theta, problems, np.empty((0, 0, 0))),
            theta.shape[1],
            self.params.layout.sizes.k,
        )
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
        self._run(theta, np.arange(len(theta)), each)
        rows = torch.from_numpy(each).to(theta.dtype)
        return Rowwise(
            rows[:, 0], rows[:, 1], *rows[:, 2:].split([sizes.k, sizes.n_channels, sizes.n_channels], 1)
        )


def em_steps(data: MixtureData, params: Params, steps: int) -> tuple[Params, Tensor, Tensor, Tensor]:
    """The values after ``steps`` EM steps, with their objective, events and members."""
    from risa_torch.ops.em_kernels import em_steps as kernel

    arrays, sizes, groups = _arrays(data), params.layout.sizes, np.array([form.k for form in params.forms])
    blocks = {
        name: getattr(params, name).numpy().astype(np.float64, order="C")
        for name in ("rho", "beta", "spread", "gate")
    }
    sums, d = np.zeros((len(params), 1 + 2 * sizes.k)), sizes.k * sizes.z + sizes.x

    def task(first: int, stride: int) -> None:
        scratch = (
            np.empty((5, sizes.k, ROWS)),
            np.empty((10, ROWS)),
            np.empty((d + 1, d)),
            np.empty(sizes.x**2),
            np.empty((2, sizes.k)),
        )
        kernel(
            *arrays,
            *blocks.values(),
            groups,
            steps,
            PSEUDO_COUNT,
            LEAST_LOG_SIGMA,
            first,
            stride,
            sums,
            *scratch,
        )

    _share_out(task, len(params), data.n * int(groups.sum()) * (steps + 1) // 8)
    found = torch.from_numpy(sums).to(params.theta.dtype)
    params = params.set(**{name: torch.from_numpy(values) for name, values in blocks.items()})
    return params, found[:, 0], *found[:, 1:].chunk(2, dim=1)  # type: ignore[return-value]
