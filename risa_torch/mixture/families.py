"""The named error families."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from risa_torch.errors import InputError
from risa_torch.mixture.laws import Density, Family, FixedFamily
from risa_torch.mixture.shaped import Skewed, bounded_exp
from risa_torch.ops import codes

AUTO = [
    "normal",
    "extreme_value",
    "logistic",
    "t10",
    "t4",
    "t3",
    "t2",
    "contaminated",
    "contaminated15",
    "skewed",
]
"""The families among which ``errors="auto"`` chooses."""

CLASSICAL = ("normal", "extreme_value", "logistic")
"""The laws of the usual accelerated failure time models."""


class Normal(FixedFamily):
    """Log-normal times."""

    name = "normal"
    compiled = codes.NORMAL, []

    def density(self, r: Tensor) -> Density:
        return Density(r.square().mul(-0.5).sub(math.log(2 * math.pi) / 2), r, torch.ones_like(r))

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        return torch.special.log_ndtr(-r)

    def tail_rate(self, shape: Tensor) -> float:
        return math.inf


class ExtremeValue(FixedFamily):
    """S(r) = exp(−eʳ): Weibull times."""

    name = "extreme_value"
    compiled = codes.EXTREME_VALUE, []

    def density(self, r: Tensor) -> Density:
        hazard = bounded_exp(r)
        return Density(r - hazard, hazard - 1, hazard)

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        return -bounded_exp(r)

    def hazard(self, log_density: Tensor, log_survival: Tensor) -> Tensor:
        return -log_survival

    def tail_rate(self, shape: Tensor) -> float:
        return math.inf


class Gumbel(FixedFamily):
    """P(ε ≤ r) = exp(−e⁻ʳ), the mirror image of the extreme-value law: Fréchet times."""

    name = "gumbel"
    long_tail = True
    compiled = codes.GUMBEL, []

    def density(self, r: Tensor) -> Density:
        u = bounded_exp(-r)
        return Density(-r - u, 1 - u, u)

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        u = bounded_exp(-r) + torch.finfo(r.dtype).tiny
        return torch.where(u < 1, (-u).expm1().neg().log(), (-u.clamp(min=1)).exp().neg().log1p())

    def tail_rate(self, shape: Tensor) -> float:
        return 1.0


class Logistic(FixedFamily):
    """S(r) = 1/(1 + eʳ): log-logistic times."""

    name = "logistic"
    compiled = codes.BURR, []

    def density(self, r: Tensor) -> Density:
        p = r.sigmoid()
        return Density(logsigmoid(r) + logsigmoid(-r), 2 * p - 1, 2 * p * (1 - p))

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        return logsigmoid(-r)

    def tail_rate(self, shape: Tensor) -> float:
        return 1.0


class StudentT(FixedFamily):
    """Student's t with ``df`` degrees of freedom.

    With x = |r|/√(df + r²), s = (1 − x)/2 and a = df/2, the tail is the incomplete beta function
    I_s(a, a) = sᵃ P(x), which torch lacks. P is a polynomial with positive coefficients for even df,
    and is matched by one to 1e-11 otherwise, so nothing cancels in the far tail.
    """

    def __init__(self, df: int) -> None:
        self.df, self.name = df, f"t{df}"
        # Heavy tails overfit: they match a subset of the events closely and write off the rest.
        self.cost, self.events_per_coefficient = 12 / df, 10 if df < 3 else 0
        self._log_constant = (
            math.lgamma((df + 1) / 2) - math.lgamma(df / 2) + (df * math.log(df) - math.log(math.pi)) / 2
        )
        self._polynomial = self._tail_polynomial()

    def tail_rate(self, shape: Tensor) -> float:
        return 0.0

    def as_component(self, share: float = 1.0, width: float = 1.0) -> list[float]:
        """The constants of one component in a compiled mixture of t laws, after their number."""
        constants = [share, width, self.df, math.exp(self._log_constant), *self._polynomial]
        return [len(constants), *constants]

    @property
    def compiled(self) -> tuple[int, list[float]]:
        return codes.T_MIXTURE, [1, *self.as_component()]

    def _tail_polynomial(self) -> list[float]:
        a = self.df / 2

        def exact(x: np.ndarray) -> np.ndarray:
            s, k = (1 - x) / 2, np.arange(200)[:, None]
            series = 1 + np.cumprod((2 * a + k) / (a + 1 + k) * s, axis=0).sum(0)  # ₂F₁(2a, 1; a + 1; s)
            return (1 - s) ** a * series * math.exp(math.lgamma(2 * a) - 2 * math.lgamma(a)) / a

        degree = self.df // 2 - 1 if self.df % 2 == 0 else max(13, self.df // 2 + 2)
        fitted = np.polynomial.Chebyshev.interpolate(exact, degree, domain=[0, 1])
        return fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()

    def density(self, r: Tensor) -> Density:
        df = self.df
        size = r.square().add(df)
        weight = (df + 1) / size
        score = weight * r
        curvature = torch.addcmul(weight, score, score, value=-2 / (df + 1))
        return Density(size.log().mul(-(df + 1) / 2).add(self._log_constant), score, curvature)

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        right = r > 0
        root = r.square().add(self.df).rsqrt()
        x = torch.where(right, r, -r) * root  # not abs(): its derivative at 0 must not vanish
        factor = torch.full_like(x, self._polynomial[0])
        for coefficient in self._polynomial[1:]:
            factor = (factor * x).add_(coefficient)
        s = root.square().mul(self.df / 2) / (1 + x)
        log_tail = torch.add(factor.log(), s.log(), alpha=self.df / 2)
        return torch.where(right, log_tail, log_tail.exp().neg().log1p())


class Contaminated(FixedFamily):
    """0.95 t(10) + 0.05 of a t(4) that is 15 times as wide: gross outliers, which need no group."""

    name = "contaminated"
    _core, _wide, _share, _width = StudentT(10), StudentT(4), 0.05, 15.0
    cost = _wide.cost

    def tail_rate(self, shape: Tensor) -> float:
        return 0.0

    @property
    def compiled(self) -> tuple[int, list[float]]:
        wide = self._wide.as_component(self._share, self._width)
        return codes.T_MIXTURE, [2, *self._core.as_component(1 - self._share), *wide]

    def density(self, r: Tensor) -> Density:
        core, wide = self._core.density(r), self._wide.density(r / self._width)
        log_wide = wide.log + math.log(self._share / self._width)
        log = torch.logaddexp(core.log + math.log1p(-self._share), log_wide)
        outlier, wide_score = (log_wide - log).exp(), wide.score / self._width
        curvature = torch.lerp(core.curvature, wide.curvature / self._width**2, outlier)
        curvature = curvature - outlier * (1 - outlier) * (core.score - wide_score).square()
        return Density(log, torch.lerp(core.score, wide_score, outlier), curvature)

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        core = self._core.log_survival(r, shape) + math.log1p(-self._share)
        wide = self._wide.log_survival(r / self._width, shape) + math.log(self._share)
        return torch.logaddexp(core, wide)


class MoreContaminated(Contaminated):
    """With 15% of outliers. Where a law has room for too few, small groups with wild effects take them up."""

    name, _share, events_per_coefficient = "contaminated15", 0.15, 10


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(Normal(), ExtremeValue(), Logistic(), Gumbel(), Skewed(), Contaminated(), MoreContaminated()),
        *(StudentT(df) for df in range(1, 31)),
    )
}
"""Every family that ``errors`` can name, but for the flexible one, whose knots depend on the data."""

_ALIASES = {"weibull": "extreme_value", "log_logistic": "logistic", "loglogistic": "logistic"}


def get_family(name: str) -> Family:
    """Resolve a family's name, or its times' (``"weibull"``, ``"log_logistic"``)."""
    if isinstance(name, str) and (family := FAMILIES.get(_ALIASES.get(name, name))):
        return family
    raise InputError(
        f"errors is {name!r}: choose 'normal', 'extreme_value' (Weibull times), 'logistic' (log-logistic "
        "times), 'gumbel', 'skewed', 'contaminated', 'contaminated15', or 't1' to 't30' for Student's t; or "
        "'flexible'. RISAModel also takes 'auto'."
    )
