"""The coefficients as they are shown, in sentences, tables and figures alike."""

import math

import numpy as np
import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.report.formats import amount
from risa_torch.report.structure import Structure
from risa_torch.report.terms import CodedColumn

LOWER, UPPER = "exp(coef) lower 95%", "exp(coef) upper 95%"
_VAST = 10  # a standard error of log odds that says nothing


def stated(table: pd.DataFrame, coding: Coding) -> pd.DataFrame:
    """A table of coefficients as it is shown: each for its column's step, or as the baseline that it is.

    The added columns are ``label``, which says so, ``step``, ``is_baseline`` and ``is_known``.
    A coefficient with an infinite error is not known, and all its numbers are NaN.
    """
    labels, steps, baselines = [], [], []
    for param, name in table.index:
        is_baseline = name in coding.baselines and (param == "common" or param.startswith("group "))
        step = coding.baselines[name] if is_baseline else coding.steps.get(name, 1.0)
        note = " (baseline)" if is_baseline else f" (per {amount(step)})" if step != 1 else ""
        labels.append(CodedColumn.of(name, coding).words + note)
        steps.append(step)
        baselines.append(is_baseline or name == "Intercept")
    table = table.assign(label=labels, step=steps, is_baseline=baselines)
    bounds = ["coef lower 95%", "coef upper 95%"]
    table["coef"], table["se(coef)"] = table["coef"] * steps, table["se(coef)"] * np.abs(steps)
    table[bounds] = np.sort(table[bounds].mul(steps, axis=0), axis=1)
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["coef", *bounds]].to_numpy())
    table.loc[table["step"] != 1, ["exp(coef)", LOWER, UPPER]] = ratios[table["step"] != 1]
    unknown = np.isinf(table["se(coef)"])
    separated = table.index.get_level_values(1).isin(coding.open_cure) | (table["se(coef)"] > _VAST)
    unknown |= (table.index.get_level_values(0) == "cure") & separated
    table.loc[unknown, [name for name in table if name not in ("label", "step", "is_baseline")]] = math.nan
    return table.assign(is_known=~unknown)


def stated_summary(model: Structure, coding: Coding) -> pd.DataFrame:
    """The model's ratios as ``stated``, with a column that the groups share listed once, as common.

    The logits of candidates that the gate left out are no estimates, and are not listed. Nor are the
    slopes of a network's outputs, which are no effects. ``changes`` marks the effects that change with time.
    """
    table, shared = model.ratios, model.shared
    if model.proportional != "times":
        table = _against_group_0(model, [*coding.baselines, "Intercept"])
    if model.network is not None:
        table = table.drop([("common", name) for name in model.common])
    kept = model.in_gate
    listable = table.index.get_level_values(1).isin(["Intercept", *kept] if kept else [])
    table = table[listable | ~table.index.get_level_values(0).str.startswith("membership ")]
    params, names = (table.index.get_level_values(level) for level in (0, 1))
    by_group = params.str.startswith("group ")
    moved = by_group & names.isin(shared)
    once = table[moved & (params == "group 0")].rename(index={"group 0": "common"}, level=0)
    table = stated(pd.concat([table[by_group & ~moved], once, table[~by_group]]), coding)
    params, names = (table.index.get_level_values(level) for level in (0, 1))
    changes = (params.str.startswith("group ") | (params == "common")) & names.isin(model.changing)
    return table.assign(
        changes=changes, label=table["label"].mask(changes, table["label"] + " (changes with time)")
    )


def _against_group_0(model: Structure, baselines: list[str]) -> pd.DataFrame:
    """A baseline hazard or odds is a curve, so a group's is given as a multiple of group 0's."""
    table = model.ratios.copy()
    for param, name in model.ratios.index[model.ratios.index.get_level_values(1).isin(baselines)]:
        if (contrast := (f"{param} - group 0", name)) in model.contrasts.index:
            table.loc[(param, name), :] = model.contrasts.loc[contrast]
        elif param == "common" or param.startswith("group "):
            table = table.drop((param, name))
    return table


def block(table: pd.DataFrame, param: str) -> pd.DataFrame:
    """The rows of one parameter, which may be none, by covariate."""
    return table[table.index.get_level_values(0) == param].droplevel(0)
