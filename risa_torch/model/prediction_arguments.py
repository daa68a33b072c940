"""The checks of what a prediction is asked for: the subjects, the times and the contrast."""

import math
import warnings

import torch
from torch import Tensor

from risa_torch.data.checks import number_above
from risa_torch.data.frame_labels import check_row_order, column_labels
from risa_torch.data.study import label_numbers
from risa_torch.data.survival import Array, as_tensor, check_aligned, refuse_rows
from risa_torch.data.tracing import is_eager
from risa_torch.errors import InputError, RISAWarning
from risa_torch.mixture.predictive import Predictive
from risa_torch.model.attributes import Attributes
from risa_torch.model.extrapolation import FAR, Inputs, Mean, Quantile
from risa_torch.model.fits import Competing, predictive
from risa_torch.model.new_subjects import as_fitted, covariates
from risa_torch.model.predicted_effects import Scale


class PredictionArguments(Attributes):
    """Each method checks some arguments against the fit, and gives them in its dtype and on its device."""

    def _new_subjects(
        self, z: Array, x: Array | None, w: Array | None, strata: Array | None, **others: Array | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """z, x and w, checked. Their rows must be in the order of the ``others``."""
        given = {"z": z, "x": x, "w": w, "strata": strata}
        check_row_order(given | others)
        return covariates(self._fit, given, self._module())

    def _subjects_after(
        self, z: Array, x: Array | None, w: Array | None, strata: Array | None, after: Array | None
    ) -> Inputs:
        """z, x, w and ``after``, checked, with a row for each subject."""
        self._fit.check_predicts()
        blocks = self._new_subjects(z, x, w, strata, after=after)
        return *blocks, _after(after, blocks[0])

    def _times(self, times: Array) -> Tensor:
        times = torch.atleast_1d(as_tensor("times", times)).to(self.rho_)
        if times.ndim > 1:
            raise InputError(
                f"times has shape {tuple(times.shape)}: pass one list of times for all subjects."
            )
        refuse_rows(~(times >= 0), "times is negative or NaN", "Pass times of 0 or more.")
        return times

    def _competing_inputs(
        self, z: Array, x: Array | None, w: Array | None, strata: Array | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        other, given = self._fit.competing, {"z": z, "x": x, "w": w, "strata": strata}
        assert other is not None
        self._fit.check_predicts(incidence=True)
        if other.columns is None:  # with its own network, if there is one
            return covariates(other.fit, given, self._module())
        return Competing.inputs(other.columns, *covariates(self._fit, given, self._module()))

    def _scale(self, name: str, horizon: float | None) -> Scale:
        scale = Scale.of(name, horizon)
        self._warn_beyond_follow_up("The horizon", scale.horizon)
        return scale

    def _warn_beyond_follow_up(self, name: str, time: float) -> None:
        if is_eager() and FAR * self._follow_up < time < math.inf:
            warnings.warn(
                f"{name} is {time:g}, but the follow-up ends at about {self._follow_up:.3g}. The prediction "
                "there is extrapolated from the model's law alone. Choose an earlier time.",
                RISAWarning,
                stacklevel=5,
            )

    def _contrast(
        self, z1: Array, z0: Array, x: Array | None, w: Array | None, strata: Array | None
    ) -> tuple[Tensor, ...]:
        """The four blocks, checked, with a row for each subject."""
        self._fit.check_predicts()
        given = {"z1": z1, "z0": z0, "x": x, "w": w}
        check_row_order(given | {"strata": strata})
        rows = {
            k: torch.atleast_1d(as_tensor(k, v)) for k, v in given.items() if v is not None or k[0] == "z"
        }
        count, found = next((v.shape[0] for v in rows.values() if v.shape[0] != 1), 1), []
        count = count if strata is None else label_numbers("strata", strata)[0].numel()
        for name in ("z1", "z0"):
            z = as_fitted(
                self._fit, "z", given[name] if len(column_labels(given[name])) else rows[name], name
            )
            found.append(z.expand(count, -1) if z.shape[0] == 1 else z)
        check_aligned(dict(zip(("z1", "z0"), found, strict=True)))
        return found[0], *covariates(
            self._fit, {"z": found[1], "x": x, "w": w, "strata": strata}, self._module()
        )

    def _predictive(
        self, z: Array, x: Array | None, w: Array | None, strata: Array | None, **others: Array | None
    ) -> Predictive:
        return predictive(self._fit, *self._new_subjects(z, x, w, strata, **others))


def checked_quantile(p: float) -> Quantile:
    if number_above("p", p, 0) >= 1:
        raise InputError(f"p is {p!r}: pass a share between 0 and 1.")
    return Quantile(p)


def checked_mean(horizon: float | None) -> Mean:
    return Mean(math.inf if horizon is None else number_above("horizon", horizon, 0))


def _after(after: Array | None, z: Tensor) -> Tensor:
    if after is None:
        return torch.zeros_like(z[:, 0])
    start = as_tensor("after", after).to(z)
    if start.shape not in ((), z.shape[:1]):
        raise InputError(f"after has shape {tuple(start.shape)}: pass one time, or one for each subject.")
    start = start.expand(z.shape[0])
    refuse_rows(
        ~((start >= 0) & start.isfinite()),
        "after is negative, infinite or NaN",
        "Pass the time already survived.",
    )
    return start
