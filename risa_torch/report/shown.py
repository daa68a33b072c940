"""Numbers and coefficients as they are shown, in sentences, tables and figures alike."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from risa_torch.formulas.coding import Coding
from risa_torch.model import RISAModel

LOWER, UPPER = "exp(coef) lower 95%", "exp(coef) upper 95%"
_VAST = 10  # a standard error of log odds that says nothing


def figure(value: float) -> str:
    """A number to about three digits, with no exponent in the usual range."""
    if math.isnan(value):
        return "n/a"
    if 0.99 <= value < 1.1:  # A ratio per year of age, say, has all its meaning in the later digits.
        return f"{value:.{4 if 0 < abs(value - 1) < 0.005 else 3}f}"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")


def percent(share: float) -> str:
    """A share in whole percent, which never rounds to none or all."""
    return "under 1%" if share < 0.005 else "over 99%" if share > 0.995 else f"{share:.0%}"


def p_is(p: float) -> str:
    """A p-value in a sentence."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.{2 + (p < 0.1)}f}"


def amount(value: float) -> str:
    return f"{value:,.10g}" if 1e-4 <= abs(value) < 1e10 else f"{value:g}"


def rounded(value: float, digits: int) -> str:
    return amount(float(f"{value:.{digits}g}"))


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
        labels.append(name + note)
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


def coefficients(model: RISAModel, coding: Coding) -> pd.DataFrame:
    """The model's summary as ``stated``, with a column that the groups share listed once, as common.

    The logits of candidates that the gate left out are no estimates, and are not listed. Nor are the
    slopes of a network's outputs, which are no effects. ``changes`` marks the effects that change with time.
    """
    table, shared = model.summary, shared_columns(model, coding)
    if model._fit.network is not None:
        table = table.drop([("common", name) for name in model._fit.names["x"]])
    kept = gate_columns(model, coding)
    listable = table.index.get_level_values(1).isin(["Intercept", *kept] if kept else [])
    table = table[listable | ~table.index.get_level_values(0).str.startswith("membership ")]
    params, names = (table.index.get_level_values(level) for level in (0, 1))
    by_group = params.str.startswith("group ")
    moved = by_group & names.isin(shared)
    once = table[moved & (params == "group 0")].rename(index={"group 0": "common"}, level=0)
    table = stated(pd.concat([table[by_group & ~moved], once, table[~by_group]]), coding)
    params, names = (table.index.get_level_values(level) for level in (0, 1))
    changes = (params.str.startswith("group ") | (params == "common")) & names.isin(
        changing_columns(model, coding)
    )
    return table.assign(
        changes=changes, label=table["label"].mask(changes, table["label"] + " (changes with time)")
    )


def block(table: pd.DataFrame, param: str) -> pd.DataFrame:
    """The rows of one parameter, which may be none, by covariate."""
    return table[table.index.get_level_values(0) == param].droplevel(0)


def shared_columns(model: RISAModel, coding: Coding) -> list[str]:
    """The columns of the varying formula that turned out to need one value only."""
    flags = zip(coding.varying.names, model.varies_.tolist(), strict=True)
    return [name for name, varies in flags if model.n_groups_ > 1 and not varies]


def changing_columns(model: RISAModel, coding: Coding) -> list[str]:
    """The columns of the varying formula whose effect changes with time."""
    return [coding.varying.names[column] for column in model._fit.time_ratios.changing]


def gate_columns(model: RISAModel, coding: Coding) -> list[str]:
    """The columns of the membership formula on which membership depends."""
    flags = zip(coding.membership.names, model.in_gate_.tolist(), strict=False)
    return [name for name, kept in flags if kept]


def graded_by(model: RISAModel, coding: Coding) -> list[str]:
    """The columns of the membership formula by which an effect was found to be graded."""
    return [coding.membership.names[column] for column in model._fit.graded_by]


def effect_columns(coding: Coding) -> list[str]:
    """The columns of the varying formula that are no baseline."""
    return [name for name in coding.varying.names if name != "Intercept" and name not in coding.baselines]


def level_of(name: str) -> tuple[str, str] | None:
    """The factor and the level that a coded column stands for, if it stands for one."""
    factor, marker, level = name.partition("[T.")
    if not marker or ":" in factor or "]:" in level:
        return None
    inner = re.match(r"C\((`[^`]+`|[^,()]+)[,)]", factor)
    return inner[1] if inner else factor, level[:-1]


def factors_of(name: str) -> list[str]:
    """The coded columns whose product this one is, or itself alone."""
    return re.split(r":(?![^\[]*\])", name)


def reference_of(factor: str, coding: Coding) -> str | None:
    """The level that a factor's coded columns are measured against, if there is just one."""
    coded = {level_of(name) for name in (*coding.varying.names, *coding.common.names)}
    others = [level for level in coding.levels.get(factor.strip("`"), []) if (factor, level) not in coded]
    return others[0] if len(others) == 1 else None


def with_reference(factor: str, level: str) -> str:
    """The term of a formula in which a factor has this reference level."""
    name = factor if factor.isidentifier() else f"`{factor.strip('`')}`"
    return f"C({name}, contr.treatment({level!r}))"


def step_in_words(name: str, step: float, coding: Coding) -> str:
    """The change in a coded column for which a ratio is stated, as the subject of a sentence."""
    if level := level_of(name):
        reference = len(coding.levels.get(level[0].strip("`"), [])) > 2 and reference_of(level[0], coding)
        return " = ".join(level) + (f", against {reference}," if reference else "")
    if (pair := coding.pairs.get(name)) and pair[1] - pair[0] == step:
        return f"{name} = {amount(pair[1])}, against {amount(pair[0])},"
    return f"each {'unit of' if step == 1 else f'step of {amount(step)} in'} {name}"


def listed(names: Iterable[str]) -> str:
    """Coded columns in words, each factor once: ``age, site and dose``."""
    return in_series(dict.fromkeys((level_of(name) or [name])[0] for name in names))


def in_series(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
