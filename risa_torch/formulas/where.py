"""A condition that selects rows, such as ``PARAMCD == 'OS' and age >= 18``, interpreted without ``eval``."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.columns import dates
from risa_torch.columns.column import Column, Columns, rows_where
from risa_torch.columns.levels import unpunctuated
from risa_torch.errors import InputError
from risa_torch.reading import notation
from risa_torch.reading.names import find_name, quote
from risa_torch.table_spec import spelt

_TOKEN = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|(&&?|\|\|?|~|(?<![<>=!])=(?!=))""")
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "=": "=="}
_TESTS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def select_rows(frame: pd.DataFrame, condition: str) -> np.ndarray:
    """Which rows meet the condition. A missing value equals ``''``, and fails every other comparison."""
    quoted: dict[str, str] = {}
    table, given = Columns(frame), f"{spelt('where')} {condition!r}"

    def rewritten(token: re.Match[str]) -> str:
        if token[2] is not None:
            quoted[alias := f"_quoted_{len(quoted)}_"] = token[2]
            return alias
        return token[1] or _WORDS[token[3][0]]

    def column(node: ast.expr) -> Column | None:
        if not isinstance(node, ast.Name | ast.Attribute):
            return None
        name = ast.unparse(node)
        return table[quoted.get(name, name)]

    def holds(node: ast.expr) -> np.ndarray:
        match node:
            case ast.BoolOp(op=joiner, values=parts):
                return (np.all if isinstance(joiner, ast.And) else np.any)(list(map(holds, parts)), axis=0)
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return ~holds(part)
            case ast.Compare(left=left, ops=tests, comparators=rest):
                sides = [
                    ast.literal_eval(side) if (c := column(side)) is None else c for side in (left, *rest)
                ]
                for side in (side for side in sides if isinstance(side, Column)):
                    _check(side, _texts_in(node), _texts_in(tree))
                return np.all(list(map(_compare, tests, sides, sides[1:])), axis=0)
        if (flags := column(node)) is None or not np.isin(
            np.nan_to_num(flags.numbers_or_nan()), (0, 1)
        ).all():
            raise ValueError("not a condition")
        flags.refuse_unread()
        return _compare(ast.Eq(), flags, 1)

    try:
        tree = ast.parse(_TOKEN.sub(rewritten, condition).strip(), mode="eval").body
        selected = holds(tree)
    except InputError as error:
        raise InputError(f"In {given}: {error}") from None
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError):
        raise InputError(
            f"{given} cannot be read. Compare columns with numbers or quoted text, as in "
            "\"PARAMCD == 'OS' and age >= 18\" or \"site in ['a', 'b']\"."
        ) from None
    if not selected.any():
        raise InputError(f"No row meets {given}. Check the condition.")
    return selected


def _compare(test: ast.cmpop, left: Any, right: Any) -> np.ndarray:
    if isinstance(test, ast.NotEq | ast.NotIn):
        return ~_compare(ast.Eq() if isinstance(test, ast.NotEq) else ast.In(), left, right)
    if isinstance(test, ast.In) and isinstance(right, list | tuple | set) and right:
        return np.any([_compare(ast.Eq(), left, value) for value in right], axis=0)
    compare = _TESTS[type(test)]
    if not isinstance(left, Column):
        if not isinstance(right, Column):
            raise ValueError("no column")
        return _against(right, left, lambda own, value: compare(value, own), isinstance(test, ast.Eq))
    if isinstance(right, Column):
        return compare(left.numbers_or_nan(), right.numbers_or_nan())
    return _against(left, right, compare, isinstance(test, ast.Eq))


def _against(column: Column, value: Any, compare: Callable[[Any, Any], Any], is_equality: bool) -> np.ndarray:
    if isinstance(value, int | float):
        return compare(column.numbers_or_nan(), value)
    if not isinstance(value, str):
        raise ValueError("neither a number nor text")
    if value == "" and is_equality:
        return column.missing()
    if is_equality and column.cells.dtype.kind != "M":
        texts = column.texts.cat
        return (
            texts.codes == find_name(notation.cell_text(value), list(texts.categories), "value")
        ).to_numpy()
    found = ~column.missing()
    own = dates.as_dates([column[found]], None, allow_far=True)[0]
    found[found] = compare(own, dates.as_date(value, None, "The value"))
    return found


def _texts_in(node: ast.expr) -> set[str]:
    values = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    return {notation.cell_text(value) for value in values if isinstance(value, str)}


def _check(column: Column, values: set[str], named: set[str]) -> None:
    """Refuse rows that may or may not be meant: failed cells, and another spelling of one of the values."""
    if values != {""}:
        column.refuse_unread()
    for value in sorted(values - {""}):
        alike = [text for text in column.distinct if unpunctuated(text) == unpunctuated(value)]
        if len(alike) > 1 and (others := sorted(set(alike) - named)):
            rows = rows_where(column, column.texts.isin(others))
            raise InputError(
                f"Column {column.name!r} has {quote(others)} in {rows}, which may mean {value!r}. Spell them "
                "alike, or name each in the condition, with 'in' or '!='."
            )
