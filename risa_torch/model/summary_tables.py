"""A fitted model's tables, with lifelines' column names."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from risa_torch.inference.leverage import Z95
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.model.fits import AnyFit
from risa_torch.search.compared import Compared

if TYPE_CHECKING:
    import pandas as pd


class _Line(NamedTuple):
    """One coefficient."""

    param: str
    covariate: str
    estimate: float
    se: float
    degrees_of_freedom: float


def _wald_table(rows: list[_Line], index: list[str]) -> "pd.DataFrame":
    """By the t distribution where the degrees of freedom are finite."""
    import pandas as pd
    from scipy import special  # scipy.stats takes a second to load

    coef, se = (torch.tensor([row[j] for row in rows], dtype=torch.float64, device="cpu") for j in (2, 3))
    freedom = [row.degrees_of_freedom for row in rows]
    few, z = coef.new_tensor(freedom).isfinite(), coef / se
    reach = se * coef.new_tensor(special.stdtrit(freedom, 0.975)).where(few, Z95)
    tail = coef.new_tensor(special.stdtr(freedom, -z.abs().numpy())).log()
    low, high = coef - reach, coef + reach
    log_p = tail.where(few, torch.special.log_ndtr(-z.abs())) + math.log(2)
    columns = {
        "coef": coef,
        "exp(coef)": coef.exp(),
        "se(coef)": se,
        "coef lower 95%": low,
        "coef upper 95%": high,
        "exp(coef) lower 95%": low.exp(),
        "exp(coef) upper 95%": high.exp(),
        "cmp to": torch.zeros_like(coef),
        "z": z,
        "p": log_p.exp(),
        "-log2(p)": -log_p / math.log(2),
    }
    labels = pd.MultiIndex.from_arrays([[row[j] for row in rows] for j in (0, 1)], names=index)
    return pd.DataFrame({name: value.numpy() for name, value in columns.items()}, index=labels)


def _lines(fit: AnyFit) -> list[_Line]:
    """The coefficients that were estimated, in the order of θ."""
    freedom = _degrees_of_freedom(fit)
    figures = (
        fit.estimate.but(proportion=fit.proportions),
        fit.se.but(proportion=fit.proportions_se),
        freedom.but(proportion=freedom.gamma.min().expand_as(fit.proportions)),
    )

    def lines(param: str, labels: list[str], name: str | None = None, group: Any = ...) -> list[_Line]:
        """Of one tensor, if the fit has it. Entries beyond the labels are left out."""
        if (name := name or param) not in fit.estimate.tensors and name != "proportion":
            return []
        columns = (part[name][group].reshape(-1).tolist() for part in figures)
        return [_Line(param, *row) for row in zip(labels, *columns, strict=False)]

    def used(name: str, labels: list[str]) -> list[_Line]:
        return [row for row in lines(name, labels) if row.estimate != 0 or row.se != 0]

    def graded(name: str) -> list[_Line]:
        return [row for row in lines(name, z) if fit.graded_by and row.se > 0]

    z, x, w = (fit.names[block] for block in "zxw")
    groups, cure = [f"group {k}" for k in range(fit.n_groups)], lines("cure", ["Intercept", *z, *x])
    logits = (lines(f"membership {k}", ["Intercept", *w], "gamma", k) for k in range(1, len(groups)) if w)
    return [
        *(row for k, group in enumerate(groups) for row in lines(group, z, "rho", k)),
        *lines("common", ["Intercept"] * fit.inputs.has_intercept, "intercept"),
        *lines("common", fit.inputs.given_names["x"], "beta"),
        *used("late_effect", z),
        *graded("graded_effect"),
        *lines("proportion", groups if len(groups) > 1 else []),
        *itertools.chain(*logits),
        *(row for row in lines("adjustment", [*w, "marker"], "shift") if fit.gate_columns and row.se > 0),
        *used("spread", x),
        *used("z_spread", z),
        *lines("spread", groups * fit.spread.by_group, "group_spread"),
        *(cure[j] for j in (fit.cure.columns if fit.cure else [])),
        *graded("graded_cure"),
    ]


def _degrees_of_freedom(fit: AnyFit) -> Coefficients:
    infinite = torch.full_like(fit.se.flat(), math.inf)
    return fit.se.with_flat(infinite if fit.student is None else fit.student.degrees_of_freedom)


def coefficient_table(fit: AnyFit) -> "pd.DataFrame":
    """Effects, proportions, and any membership, spread and cure coefficients."""
    table = _wald_table(_lines(fit), ["param", "covariate"])
    # A share has no time ratio, and 0 is not a value that a Wald test can test it against.
    shares = table.index.get_level_values("param") == "proportion"
    table.loc[shares, [name for name in table if not name.startswith(("coef", "se"))]] = math.nan
    bounds = ["coef lower 95%", "coef upper 95%"]
    table.loc[shares, bounds] = table.loc[shares, bounds].clip(0, 1)
    return table


def contrast_table(fit: AnyFit) -> "pd.DataFrame":
    """ρ_k − ρ_j for each pair of groups j < k, in the columns that vary."""
    rho, (k, q), rows = fit.estimate.rho, fit.estimate.rho.shape, []
    blocks = fit.covariance[: k * q, : k * q].reshape(k, q, k, q).diagonal(dim1=1, dim2=3)
    for low, high in itertools.combinations(range(k), 2):
        gap, both = rho[high] - rho[low], blocks[high, high] + blocks[low, low]
        errors = (both - 2 * blocks[low, high]).clamp(min=0).sqrt()
        # Groups that coincide in a column have equal scores there, which a sandwich takes for certainty.
        errors = errors.masked_fill(gap.abs() < 1e-5 * both.clamp(min=0).sqrt(), math.inf)
        freedom = _degrees_of_freedom(fit).rho[[low, high]].amin(0)
        each = zip(fit.names["z"], gap.tolist(), errors.tolist(), freedom.tolist(), strict=True)
        rows += [
            _Line(f"group {high} - group {low}", *row)
            for row in itertools.compress(each, fit.varies.tolist())
        ]
    return _wald_table(rows, ["contrast", "covariate"])


def _compared(rows: Sequence[Compared], names: list[str]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame([vars(row) for row in rows], columns=[field.name for field in fields(Compared)])
    varying = [
        ", ".join(name for j, name in enumerate(names) if row.varies is None or row.varies[j]) or "baseline"
        for row in rows
    ]
    table["varies"] = [text if row.n_groups > 1 else "" for row, text in zip(rows, varying, strict=True)]
    return table.astype({"log_likelihood": float})


def rival_table(fit: AnyFit) -> "pd.DataFrame":
    """The best fit of each kind of rival."""
    return (
        _compared(fit.rivals, fit.names["z"]).set_index("rival").drop(columns=["varies", "by_test", "graded"])
    )


def selection_table(fit: AnyFit) -> "pd.DataFrame":
    """Each K that was fitted, against the criterion."""
    table = _compared(fit.table, fit.names["z"]).set_index("n_groups")
    table.insert(5, "chosen", table.index == fit.n_groups)
    criteria = {row.rival: row.criterion for row in fit.rivals}
    return table.assign(rival_criterion=[criteria.get(row.rival, math.nan) for row in fit.table])
