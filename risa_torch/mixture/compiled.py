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
from risa_torch.mixture.passes import PLATEAU, Derivatives, Rowwise, Screened
from risa_torch.ops import em_kernels, likelihood_kernels, threads
from risa_torch.ops.likelihood_kernels import Models, Rows, Sums

_WORK_PER_THREAD = 4000  # rows × groups; with less, waking a thread costs more than it saves


def has_kernel(data: MixtureData, params: Params) -> bool:
    """Whether the kernels can do the work: on the CPU, without autograd, and for laws that they know."""
    families = {spec.family for spec in params.specs}
    return data.z.is_cpu and not params.theta.requires_grad and all(map(_law_of, families))


@functools.lru_cache(maxsize=128)
def _law_of(family: Family) -> tuple[int, NDArray] | None:
    found = family.compiled
    return found and (found[0], np.array(found[1], dtype=np.float64))


def _array(values: Tensor) -> NDArray:
    return np.ascontiguousarray(values.numpy(), dtype=np.float64)


def _rows(data: MixtureData, design: Tensor, batch: int) -> Rows:
    seen = data.observed
    low, high = _array(seen.low), _array(seen.low if seen.high is None else seen.high)
    kind = np.ascontiguousarray(seen.kind.numpy(), dtype=np.int8)
    if not low.shape == high.shape == kind.shape or len(low) not in (1, batch):  # kernels check no bounds
        raise ValueError(f"{batch} models need one outcome, or one each")
    weight, counted, offset = map(_array, (data.row_weight, data.counted, data.row_offset))
    return Rows(_array(design), low, high, kind, weight, counted, offset, float(data.unit))


def _models(params: Params) -> Models:
    layout, specs = params.layout, params.specs
    laws = [law for spec in specs if (law := _law_of(spec.family))]
    constants = np.zeros((len(specs), max(len(values) for _, values in laws)))
    for row, (_, values) in zip(constants, laws, strict=True):
        row[: len(values)] = values
    return Models(
        *(layout.channel, layout.column, layout.predictor, layout.group, params.free),
        groups=np.array([spec.k for spec in specs], dtype=np.int64),
        has_cure=np.array([bool(spec.cure) for spec in specs]),
        has_periods=np.array([spec.change_point is not None for spec in specs]),
        is_transformed=np.array([spec.is_transformed for spec in specs]),
        change_point=np.array([spec.change_point or 0.0 for spec in specs], dtype=np.float64),
        law=np.array([code for code, _ in laws], dtype=np.int64),
        n_shape=np.array([spec.family.n_shape for spec in specs], dtype=np.int64),
        constants=constants,
    )


def _share_out(task: Callable[[int, int], None], count: int, work: int) -> None:
    """Call ``task(first, stride)`` on as many threads as the work repays."""
    parts = max(1, min(threads.available(), count, work // _WORK_PER_THREAD))
    threads.run_parts(lambda part: task(part, parts), parts)


class LikelihoodPass:
    """A batch of models, bound to their data."""

    def __init__(self, data: MixtureData, params: Params) -> None:
        if params.layout.widths != data.widths:  # kernels check no bounds
            raise ValueError("The parameters are laid out for other data")
        self.params, self.dtype = params, data.z.dtype
        self.rows, self.models = _rows(data, data.design(params.layout), len(params)), _models(params)
        self.parts = min(8, 1 + data.n // 2048)  # of each model's rows, so that threads can share one model
        edges = np.arange(self.parts + 1) * data.n // self.parts
        tasks = np.broadcast_arrays(np.arange(len(params))[:, None], edges[:-1], edges[1:])
        self.tasks = np.stack(tasks, 2).astype(np.int64)

    def _run(self, theta: Tensor, wanted: NDArray, subjects: NDArray) -> Sums:
        values, layout = _array(theta), self.params.layout
        if values.shape != self.models.free.shape:
            raise ValueError(f"theta must have the shape {self.models.free.shape}, not {values.shape}")
        tasks, size = self.tasks[wanted].reshape(-1, 3), len(layout)
        shapes = (), (size,), (size, size), (layout.k,), (layout.k,), (len(PLATEAU),)
        sums = Sums(*(np.zeros((len(tasks), *shape)) for shape in shapes))

        def task(first: int, stride: int) -> None:
            likelihood_kernels.evaluate(
                self.rows, self.models, values, tasks, first, stride, np.array(PLATEAU), sums, subjects
            )

        _share_out(task, len(tasks), len(self.rows.weight) * int(self.models.groups[wanted].sum()))
        return sums

    def derivatives(self, theta: Tensor, wanted: NDArray) -> Derivatives:
        sums = self._run(theta, wanted, np.empty((0, 0, 0)))
        if self.parts > 1:
            with np.errstate(all="ignore"):  # a wild trial step is simply turned down
                sums = Sums(*(part.reshape(len(wanted), self.parts, *part.shape[1:]).sum(1) for part in sums))
        lower = np.tri(sums.gradient.shape[1], dtype=bool)
        information = np.where(lower, sums.information, sums.information.transpose(0, 2, 1))
        return Derivatives(*map(torch.from_numpy, sums._replace(information=information)))

    def rowwise(self) -> Rowwise:
        params, channels = self.params, len(self.params.layout.predictor)
        subjects = np.zeros((len(params), 2 + params.layout.k + 2 * channels, len(self.rows.weight)))
        self._run(params.theta, np.arange(len(params)), subjects)
        rows = torch.from_numpy(subjects).to(self.dtype)
        return Rowwise(rows[:, 0], rows[:, 1], *rows[:, 2:].split([params.layout.k, channels, channels], 1))


def em_steps(data: MixtureData, params: Params, steps: int, refresh: int) -> Screened:
    """``mixture.em.em_steps_in_torch``, compiled."""
    rows = _rows(data, torch.cat([data.z, data.x, data.w[:1]]), len(params))
    rho, beta, log_sigma = (_array(part).copy() for part in (params.rho, params.beta, params.log_sigma))
    shares = _array(params.shares.clamp(min=1e-300) * params.active)
    events, members = np.zeros((2, *shares.shape))
    starts = em_kernels.Starts(rho, beta, log_sigma, shares, np.zeros(len(params)), events, members)

    def task(first: int, stride: int) -> None:
        em_kernels.em_steps(rows, starts, steps, refresh, PSEUDO_COUNT, LEAST_LOG_SIGMA, first, stride)

    _share_out(task, len(params), data.n * sum(spec.k for spec in params.specs) * (steps + 1) // 12)
    return Screened.of(params, *map(torch.from_numpy, starts))
