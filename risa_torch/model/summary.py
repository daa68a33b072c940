"""A fitted model's tables, with lifelines' column names."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    import pandas as pd

_Z95 = 1.959963984540054

Row = tuple[str, str, Tensor, Tensor]  # param, covariate, estimate, standard error


def _wald_table(rows: list[Row], index: list[str]) -> "pd.DataFrame":
    import pandas as pd

    coef, se = (torch.tensor([float(row[j]) for row in rows], dtype=torch.float64) for j in (2, 3))
    low, high, z = coef - _Z95 * se, coef + _Z95 * se, coef / se
    log_p = torch.special.log_ndtr(-z.abs()) + math.log(2)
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


def _block(param: str, names: list[str], estimates: Tensor, errors: Tensor) -> list[Row]:
    return [(param, *row) for row in zip(names, estimates, errors, strict=True)]


def coefficient_table(model: Any, facts: dict[str, Any]) -> "pd.DataFrame":
    """Effects, proportions, and any membership and spread coefficients."""
    names, groups = facts["names"], [f"group {k}" for k in range(facts["n_groups"])]
    rows = [
        row
        for k, group in enumerate(groups)
        for row in _block(group, names["z"], model.rho_[k], model.rho_se_[k])
    ]
    if facts["has_intercept"]:
        rows.append(("common", "Intercept", model.intercept_, model.intercept_se_))
    rows += _block("common", names["x"], model.beta_, model.beta_se_)
    if len(groups) > 1:
        rows += _block("proportion", groups, model.proportions_, model.proportions_se_)
    for k in range(1, len(groups) if names["w"] else 0):
        rows += _block(f"membership {k}", ["Intercept", *names["w"]], model.gamma_[k], model.gamma_se_[k])
    rows += [
        ("spread", names["x"][j], model.spread_[j], model.spread_se_[j])
        for j in facts.get("spread_columns", [])
    ]

    table = _wald_table(rows, ["param", "covariate"])
    # A share has no time ratio, and 0 is not a value that a Wald test can test it against.
    shares = table.index.get_level_values("param") == "proportion"
    table.loc[shares, [name for name in table if not name.startswith(("coef", "se"))]] = math.nan
    bounds = ["coef lower 95%", "coef upper 95%"]
    table.loc[shares, bounds] = table.loc[shares, bounds].clip(0, 1)
    return table


def contrast_table(rho: Tensor, covariance: Tensor, names: list[str]) -> "pd.DataFrame":
    """ρ_k − ρ_j for each pair of groups j < k."""
    rows: list[Row] = []
    k, q = rho.shape
    blocks = covariance[: k * q, : k * q].reshape(k, q, k, q).diagonal(dim1=1, dim2=3)
    for low in range(k):
        for high in range(low + 1, k):
            errors = (blocks[high, high] + blocks[low, low] - 2 * blocks[low, high]).clamp(min=0).sqrt()
            rows += _block(f"group {high} - group {low}", names, rho[high] - rho[low], errors)
    return _wald_table(rows, ["contrast", "covariate"])


def selection_table(facts: dict[str, Any], mbic_n_groups: int) -> "pd.DataFrame":
    """Each K that was fitted, against the criterion."""
    import pandas as pd

    columns = ["errors", "log_likelihood", "n_parameters", "criterion", "admissible"]
    table = pd.DataFrame(facts["table"]).set_index("n_groups")[columns].astype({"log_likelihood": float})
    return table.assign(chosen=table.index == facts["n_groups"], mbic_choice=table.index == mbic_n_groups)
