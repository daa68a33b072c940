"""Let a finished search's effects change gradually with the marker, and shrink the slopes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.mixture.blocks import GRADED, SLOPE_PRECISION
from risa_torch.search.gates import settled
from risa_torch.search.sample import Fit, SearchSample, best_of


@dataclass(frozen=True)
class Graded:
    """A fit with slopes that are not yet shrunk, on a sample that has their design."""

    sample: SearchSample
    fit: Fit

    @classmethod
    def of(cls, sample: SearchSample, winner: Fit, plainer: Fit | None) -> "Graded":
        """Add the slopes to the ``winner``.

        Groups, a cured share or a change with time may have stood in for the slopes. So if a ``plainer``
        fit is given, it competes, and the better one may lose what it no longer needs.
        """
        bases = [(winner, winner.spec)]
        if plainer is not None:
            constant = plainer.spec if sample.plan.over_time.required else plainer.spec.constant_in_time()
            bases += [(plainer, plainer.spec), (plainer, constant)]
        starts = [
            fit.start(fit.params.as_spec(spec).for_data(sample.seen(spec.varying)))
            for fit, spec in dict.fromkeys(bases)
        ]
        best = best_of(sample.fit(starts))
        return cls(sample, best if plainer is None else settled(sample, best))

    @property
    def criterion(self) -> float:
        """With no charge for the slopes that do not pay their price, since shrinkage takes their place."""
        squares = self._figures[0][self._is_slope]
        return self.fit.criterion - float((math.log(self.sample.data.size) - squares).clip(min=0).sum())

    def shrunk(self, probability: float) -> tuple[SearchSample, Fit, dict[str, Tensor]]:
        """Fit again under priors that are estimated from this fit; also return each column's new scale.

        A slope's prior variance is its mean square given the data, which keeps a share (t² + 1)/(t² + 2)
        of it. That share is multiplied by the ``probability`` that the marker is a real one.
        """
        (squares, information), params = self._figures, self.fit.params
        kept = max(probability, 1e-9) * (squares + 1) / (squares + 2)
        factor = np.where(self._is_slope, np.sqrt(SLOPE_PRECISION * kept / (1 - kept) / information), 1)
        factor = np.minimum(factor, 1)
        by_entry = params.at(torch.from_numpy(factor[None]))
        scales = {name: by_entry.block(name)[0, 0] for name in GRADED if by_entry.block(name).numel()}
        designs = self.sample.data.designs
        sample = self.sample.with_designs(
            **{name: designs[name] * scale.to(designs[name])[:, None] for name, scale in scales.items()}
        )
        start = params.at(params.theta * torch.from_numpy(np.where(self._is_slope, kept / factor, 1)))
        [fit] = sample.fit([self.fit.start(start)], tol=sample.plan.tol)
        return sample, fit, scales

    @cached_property
    def _is_slope(self) -> NDArray:
        layout = self.fit.params.layout
        flags = np.zeros(len(layout), dtype=bool)
        for name in GRADED:
            flags[layout.places[name].entries] = True
        return flags

    @cached_property
    def _figures(self) -> tuple[NDArray, NDArray]:
        """For each entry of θ: its squared Wald statistic t², and its information given the others."""
        assert self.fit.information is not None
        params, matrix = self.fit.params, np.nan_to_num(self.fit.information, posinf=0, neginf=0)
        variance, information = np.ones((2, len(params.layout)))
        variance[params.free[0]] = np.linalg.pinv(matrix, hermitian=True).diagonal()
        information[params.free[0]] = matrix.diagonal().clip(min=SLOPE_PRECISION)
        squares = np.square(params.theta[0].numpy()) / np.where(variance > 0, variance, np.inf)
        return squares, information
