"""The expressions inside a formula, such as ``log(age + 1)``, interpreted without ``eval``.

formulaic would run them as Python. A formula also comes back from a saved model, which must not
run code, so this module walks the syntax tree and knows only columns, constants, arithmetic,
comparisons and the functions listed here.
"""

import ast
import copy
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from risa_torch.columns.column import MAX_COLUMNS, Column, Columns, rows_where
from risa_torch.columns.levels import as_categories, as_factor, check_codes, check_spelling, find_levels
from risa_torch.errors import InputError
from risa_torch.reading.names import find_name
from risa_torch.reading.notation import cell_text

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS: dict[str, np.ufunc] = {"I": np.positive} | {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "minimum", "maximum")
}
_STATEFUL: dict[str, Callable[..., Any]] = {
    "center": transforms.center,
    "scale": transforms.scale,
    "poly": transforms.poly,
    "bs": transforms.basis_spline,
}
_STRING_OR_QUOTED_NAME = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


class Expression:
    """One factor of a formula: its text, the columns that it reads, and its values on a frame."""

    def __init__(self, text: str, *, is_name: bool) -> None:
        self.text = text
        self.columns: list[str] = []
        self._quoted: dict[str, str] = {}
        self._levels: list[str] | None = None
        self._reference: str | None = None
        source = self._alias(text) if is_name else _STRING_OR_QUOTED_NAME.sub(self._replace_quoted, text)
        self._tree = ast.parse(source, mode="eval").body
        if self._function(self._tree) == "C":
            self._vet_categorical(self._tree)
        else:
            self._vet(self._tree)
        if not self.columns:
            raise InputError(f"The term {text!r} uses no column. Remove it.")

    @property
    def is_column(self) -> bool:
        """Whether the factor is a bare column, or one inside ``C``."""
        return self._name(self._subject) is not None

    @property
    def _subject(self) -> ast.expr:
        tree: Any = self._tree
        return tree.args[0] if self._function(tree) == "C" else tree

    def evaluate(self, table: Columns, state: dict[str, Any], *, learn: bool) -> Any:
        """The values: a categorical, an array or a block of columns.

        With ``learn``, category levels and the constants of transforms are written to ``state`` in
        types that JSON holds. Otherwise they are read from it.
        """
        declared = self._subject is not self._tree
        name = self._name(self._subject)
        if name is None:
            values = self._compute(self._subject, table, state)
            if not declared:
                return values
            column = Column(pd.Series(values, index=table.index, name=self.text))
        else:
            column = table[name]
        if learn and not declared:
            check_codes(column)
        if learn and (declared or not column.is_quantity):
            state["levels"] = self._order(find_levels(column, declared=declared))
            if not declared and len(state["levels"]) <= MAX_COLUMNS + 1:
                check_spelling(column, state["levels"])
        if "levels" in state:
            return as_categories(column, state["levels"])
        return column.numbers(f"; for categories write {as_factor(name)}" if learn else "")

    def _alias(self, name: str) -> str:
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = name
        return alias

    def _replace_quoted(self, match: re.Match[str]) -> str:
        return match[1] or self._alias(match[2])

    def _name(self, node: ast.AST) -> str | None:
        """The name that ``node`` spells, if any. Dots belong to the name, as in ``meal.cal``."""
        if isinstance(node, ast.Name):
            return self._quoted.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (owner := self._name(node.value)):
            return f"{owner}.{node.attr}"
        return None

    def _function(self, node: ast.AST) -> str | None:
        name = self._name(node.func) if isinstance(node, ast.Call) else None
        return name and name.removeprefix("np.")

    def _refusal(self) -> InputError:
        return InputError(
            f"The term {self.text!r} is not supported. Formulas may use columns, arithmetic, comparisons and "
            f"{', '.join(['C', *_FUNCTIONS, *_STATEFUL])}. Put a column name with spaces or signs in "
            "`backticks`, and compute anything else as a column first."
        )

    def _literal(self, node: ast.expr) -> Any:
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self._refusal() from None

    def _vet(self, node: ast.AST) -> None:
        if (name := self._name(node)) is not None:
            self.columns.append(name)
            return
        function = self._function(node)
        match node:
            case ast.Constant(value=int() | float()):
                operands = []
            case ast.Compare(
                left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Constant(value=str())]
            ) if self._name(left):
                operands = [left]
            case ast.Call(args=[first, *rest], keywords=keywords) if function in _STATEFUL:
                if any(not keyword.arg or keyword.arg.startswith("_") for keyword in keywords):
                    raise self._refusal()
                for setting in [*rest, *(keyword.value for keyword in keywords)]:
                    self._literal(setting)
                operands = [first]
            case ast.Call(args=args, keywords=[]) if function in _FUNCTIONS and _FUNCTIONS[
                function
            ].nin == len(args):
                operands = args
            case _:
                operands = self._operation(node)[1]
        for operand in operands:
            self._vet(operand)

    def _operation(self, node: ast.AST) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in _OPERATORS:
                return _OPERATORS[type(test)], [left, right]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
        raise self._refusal()

    def _vet_categorical(self, node: Any) -> None:
        """Accept ``C(x)``, ``C(x, levels=[...])`` and ``C(x, contr.treatment(reference))``."""
        if not node.args:
            raise self._refusal()
        self._vet(node.args[0])
        for key, value in [
            *(("contrasts", arg) for arg in node.args[1:]),
            *((k.arg, k.value) for k in node.keywords),
        ]:
            if key == "levels" and isinstance(value, ast.List | ast.Tuple):
                self._levels = list(dict.fromkeys(map(cell_text, self._literal(value))))
            elif key == "contrasts" and self._function(value) in ("contr.treatment", "Treatment"):
                for setting in [*value.args, *(keyword.value for keyword in value.keywords)]:
                    self._reference = cell_text(self._literal(setting))
            else:
                raise self._refusal()

    def _order(self, found: list[str]) -> list[str]:
        levels = list(self._levels or found)
        if self._reference is not None:
            levels.insert(0, levels.pop(find_name(self._reference, levels, "level")))
        return levels

    def _compute(self, node: ast.AST, table: Columns, state: dict[str, Any]) -> Any:
        if (name := self._name(node)) is not None:
            return table[name].operand()
        function = self._function(node)
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.float64(value)
            case ast.Compare(left=left, ops=[test], comparators=[ast.Constant(value=str() as level)]):
                column = table[self._name(left)]
                key = f"levels of {ast.unparse(left)}"
                levels = state[key] = state.get(key) or find_levels(column)
                codes = as_categories(column, levels).codes
                return _OPERATORS[type(test)](codes, find_name(level, levels, "level")).astype(float)
            case ast.Call() if function in _STATEFUL:
                return self._transform(_STATEFUL[function], node, table, state)
            case ast.Call(args=operands) if function in _FUNCTIONS:
                operator: Callable[..., Any] = _FUNCTIONS[function]
            case _:
                operator, operands = self._operation(node)
        return operator(*(self._compute(operand, table, state) for operand in operands)).astype(float)

    def _transform(
        self, transform: Callable[..., Any], node: ast.Call, table: Columns, state: dict[str, Any]
    ) -> Any:
        values = self._compute(node.args[0], table, state)
        require_finite(values, self.text, table)
        args = [self._literal(arg) for arg in node.args[1:]]
        keywords = {str(keyword.arg): self._literal(keyword.value) for keyword in node.keywords}
        sizes = [
            keywords.get("df"),
            keywords.get("degree"),
            *(args[:3] if transform is not transforms.scale else []),
        ]
        if any(isinstance(size, int | float) and size > MAX_COLUMNS for size in sizes):
            raise InputError(f"The term {self.text!r} expands past {MAX_COLUMNS} columns. Ask for fewer.")
        key = ast.unparse(node)
        constants = copy.deepcopy(state.get(key, {}))
        result = transform(values, *args, **keywords, _state=constants)
        state.setdefault(key, {name: _plain(value) for name, value in constants.items()})
        return result


def _plain(value: Any) -> Any:
    """A transform's constant in JSON's types. ``poly`` keys its own by 0, 1, …, so a list serves."""
    if isinstance(value, dict):
        value = [value[position] for position in range(len(value))]
    return np.asarray(value).tolist()


def require_finite(values: np.ndarray, term: str, table: Columns | pd.DataFrame) -> None:
    """Refuse the rows in which a term, such as the logarithm of zero, has no finite value."""
    undefined = ~np.isfinite(values)
    if undefined.any():
        raise InputError(
            f"The term {term!r} has no finite value in {rows_where(table, undefined)}. "
            "Correct those rows or change the term; log(x + 1), for one, allows zeros."
        )
