"""Predictions for new subjects from a fitted module."""

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.inputs.checks import number_above
from risa_torch.inputs.data import (
    Array,
    as_tensor,
    check_aligned,
    check_columns,
    check_outcome,
    refuse_rows,
    with_constant,
)
from risa_torch.mixture.families import ErrorLaw, get_family
from risa_torch.mixture.predictive import Predictive, SmoothedResiduals
from risa_torch.model.fitted import FittedModule

_AT_ONCE = 2**20  # subjects × groups × times


class Predictor(FittedModule):
    """``z``, ``x`` and ``w`` are as in ``fit``. Results have the model's dtype and device."""

    def forward(self, z: Array, x: Array | None = None, *, w: Array | None = None) -> Tensor:
        """The median log time, ``(n,)``, differentiable in the inputs."""
        return self._predictive(z, x, w).log_quantile(0.5)

    def predict_risk(self, z: Array, x: Array | None = None, *, w: Array | None = None) -> Tensor:
        """Minus the median log time, ``(n,)``: higher means earlier, as a concordance index expects."""
        return -self.forward(z, x, w=w)

    def predict_median(self, z: Array, x: Array | None = None, *, w: Array | None = None) -> Tensor:
        """The median time, ``(n,)``."""
        return self.forward(z, x, w=w).exp()

    def predict_quantile(self, z: Array, x: Array | None, p: float, *, w: Array | None = None) -> Tensor:
        """The time by which a share ``p`` of subjects like these has failed, ``(n,)``."""
        if number_above("p", p, 0) >= 1:
            raise InputError(f"p is {p!r}: pass a share between 0 and 1.")
        return self._predictive(z, x, w).log_quantile(p).exp()

    def predict_survival(self, z: Array, x: Array | None, times: Array, *, w: Array | None = None) -> Tensor:
        """P(T > t), ``(n, len(times))``."""
        predictive = self._predictive(z, x, w)
        times = torch.atleast_1d(as_tensor("times", times)).to(self.rho_)
        if times.ndim > 1:
            raise InputError(
                f"times has shape {tuple(times.shape)}: pass one list of times for all subjects."
            )
        refuse_rows(~(times >= 0), "times is negative or NaN", "Pass times of 0 or more.")
        inner = (times > 0) & times.isfinite()
        parts = (
            torch.where(inner, times, 1.0)
            .log()
            .split(max(1, _AT_ONCE // max(1, predictive.location.numel())))
        )
        curves = torch.cat([predictive.survival(part[:, None]) for part in parts]).T
        return torch.where(inner, curves, (times == 0).to(curves.dtype))

    def predict_membership(
        self,
        z: Array,
        x: Array | None = None,
        event: Array | None = None,
        time: Array | None = None,
        *,
        w: Array | None = None,
    ) -> Tensor:
        """Group probabilities ``(n, K)``: from ``w`` alone, or updated by an observed outcome."""
        if event is None and time is None:
            return self._predictive(z, x, w).log_prior.exp()
        return self._log_joint(z, x, event, time, w).softmax(1)

    def log_likelihood(
        self, z: Array, x: Array | None, event: Array, time: Array, *, w: Array | None = None
    ) -> Tensor:
        """Each subject's log density of the time (an event) or log survival (censored), ``(n,)``."""
        return self._log_joint(z, x, event, time, w).logsumexp(1)

    def _log_joint(self, z: Array, x: Array | None, event: Array, time: Array, w: Array | None) -> Tensor:
        predictive = self._predictive(z, x, w)
        event, time = check_outcome(event, time)
        event, time = event.to(self.rho_.device), time.to(self.rho_)
        check_aligned({"z": predictive.location, "time": time})
        return predictive.log_joint(event, time)

    def _predictive(self, z: Array, x: Array | None, w: Array | None) -> Predictive:
        facts, given = self._facts, {"z": z, "x": x, "w": w}
        blocks = {k: check_columns(k, v).to(self.rho_) for k, v in given.items() if v is not None or k == "z"}
        check_aligned(blocks)
        for name, columns in facts["names"].items():
            width = blocks.setdefault(name, blocks["z"][:, :0]).shape[1]
            if width != len(columns):
                raise InputError(
                    f"{name} has {width} columns, but the model was fitted with {len(columns)} {columns}. "
                    f"Pass {name} as in fit, with one row for each subject."
                )
        z, x, w = (blocks[name] for name in "zxw")
        location = z @ self.rho_.T + (x @ self.beta_ + self.intercept_)[:, None]
        features = (x - self._spread_centre).clamp(-self._spread_reach, self._spread_reach)
        log_sigma = (self.sigma_.log() + features @ self.spread_)[:, None]
        law: ErrorLaw = (
            get_family(facts["errors"])
            if facts["errors"]
            else SmoothedResiduals(facts["knots"], facts["bandwidth"])
        )
        log_prior = (with_constant(w) @ self.gamma_.T).log_softmax(1)
        return Predictive(location, log_sigma, log_prior, law, facts["diagnostics"]["time_resolution"])
