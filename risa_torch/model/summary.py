"""A fitted model's tables, with lifelines' column names."""

import math
from dataclasses import fields, replace
from typing import TYPE_CHECKING

import torch

from risa_torch.inference.leverage import Z95
from risa_torch.mixture.blocks.base import Row, rows_of
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.selection.result import Compared, Result

if TYPE_CHECKING:
    import pandas as pd


def _wald_table(rows: list[Row], freedom: list[float], index: list[str]) -> "pd.DataFrame":
    """By the t distribution where a row's degrees of ``freedom`` are finite."""
    import pandas as pd
    from scipy import stats

    numbers = [float(row.estimate) for row in rows], [float(row.se) for row in rows]
    coef, se = (torch.tensor(values, dtype=torch.float64) for values in numbers)
    few, z = coef.new_tensor(freedom).isfinite(), coef / se
    reach = se * coef.new_tensor(stats.t.isf(0.025, freedom)).where(few, Z95)
    tail = coef.new_tensor(stats.t.logsf(z.abs().numpy(), freedom))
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


def _rows(fit: Result) -> list[Row]:
    return [row for block in fit.estimate.blocks for row in block.summary_rows(fit)]


def _degrees_of_freedom(fit: Result) -> Coefficients:
    infinite = torch.full_like(fit.se.flat(), math.inf)
    return fit.se.with_flat(infinite if fit.student is None else fit.student.degrees_of_freedom)


def coefficient_table(fit: Result) -> "pd.DataFrame":
    """Effects, proportions, and any membership, spread and cure coefficients."""
    # The blocks lay out the degrees of freedom as they do the standard errors.
    rows, freedom = _rows(fit), _degrees_of_freedom(fit)
    of_shares = freedom.gamma.min().expand_as(fit.proportions)
    laid_out = {row[:2]: float(row.se) for row in _rows(replace(fit, se=freedom, proportions_se=of_shares))}
    table = _wald_table(rows, [laid_out[row[:2]] for row in rows], ["param", "covariate"])
    # A share has no time ratio, and 0 is not a value that a Wald test can test it against.
    shares = table.index.get_level_values("param") == "proportion"
    table.loc[shares, [name for name in table if not name.startswith(("coef", "se"))]] = math.nan
    bounds = ["coef lower 95%", "coef upper 95%"]
    table.loc[shares, bounds] = table.loc[shares, bounds].clip(0, 1)
    return table


def contrast_table(fit: Result) -> "pd.DataFrame":
    """ρ_k − ρ_j for each pair of groups j < k, in the columns that vary."""
    rows: list[Row] = []
    freedom: list[float] = []
    rho, covariance, varies = fit.estimate.rho, fit.covariance, fit.varies
    names = [name for name, flag in zip(fit.names["z"], varies.tolist(), strict=True) if flag]
    k, q = rho.shape
    blocks = covariance[: k * q, : k * q].reshape(k, q, k, q).diagonal(dim1=1, dim2=3)
    for low in range(k):
        for high in range(low + 1, k):
            errors = (blocks[high, high] + blocks[low, low] - 2 * blocks[low, high]).clamp(min=0).sqrt()
            # Groups that coincide in a column have equal scores there, which a sandwich takes for certainty.
            size = (blocks[high, high] + blocks[low, low]).clamp(min=0).sqrt()
            errors = errors.masked_fill((rho[high] - rho[low]).abs() < 1e-5 * size, math.inf)
            rows += rows_of(
                f"group {high} - group {low}", names, (rho[high] - rho[low])[varies], errors[varies]
            )
            freedom += _degrees_of_freedom(fit).rho[[low, high]].amin(0)[varies].tolist()
    return _wald_table(rows, freedom, ["contrast", "covariate"])


def _compared(rows: list[Compared], names: list[str]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame([vars(row) for row in rows], columns=[field.name for field in fields(Compared)])
    varying = [
        ", ".join(name for j, name in enumerate(names) if row.varies is None or row.varies[j]) or "baseline"
        for row in rows
    ]
    table["varies"] = [text if row.n_groups > 1 else "" for row, text in zip(rows, varying, strict=True)]
    return table.astype({"log_likelihood": float})


def rival_table(fit: Result) -> "pd.DataFrame":
    """The best fit of each kind of rival."""
    return (
        _compared(fit.rivals, fit.names["z"]).set_index("rival").drop(columns=["varies", "by_test", "graded"])
    )


def selection_table(fit: Result) -> "pd.DataFrame":
    """Each K that was fitted, against the criterion."""
    table = _compared(fit.table, fit.names["z"]).set_index("n_groups")
    table.insert(5, "chosen", table.index == fit.n_groups)
    table.insert(6, "mbic_choice", table.index == fit.path.mbic_n_groups)
    criteria = {row.rival: row.criterion for row in fit.rivals}
    return table.assign(rival_criterion=[criteria.get(row.rival, math.nan) for row in fit.table])
