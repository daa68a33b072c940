"""A formula and what it has learned from the data: from a frame to a matrix of covariates.

formulaic parses the formula and codes categories and interactions. The factors reach it already
evaluated (see ``expressions``), so it only looks values up.
"""

import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula, model_matrix
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from risa_torch.columns.column import MAX_COLUMNS, Columns
from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas.expressions import Expression, require_finite

_MAX_PRODUCTS = 20_000
_CONSTANT = Term([Factor("1", eval_method="literal")])


@dataclass
class FormulaDesign:
    """One formula. Its fields hold only JSON's types, so that a saved model can carry them.

    Attributes:
        role: "varying", "common" or "membership".
        formula: The right-hand side. It has a constant column only if it includes the term ``1``.
        state: For each factor, its category levels or the constants of its transforms.
        names: The matrix's columns, known after ``learn``.
    """

    role: str
    formula: str
    state: dict[str, dict[str, Any]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise InputError(
                f'The {self.role} formula must be text such as "age + site", not {self.formula!r}.'
            )
        _parse(self.role, self.formula)

    @property
    def _terms(self) -> list[list[Expression]]:
        return _parse(self.role, self.formula)[1]

    @property
    def columns(self) -> list[str]:
        """The columns that the formula reads, as it spells them."""
        return list(dict.fromkeys(name for term in self._terms for one in term for name in one.columns))

    @property
    def levels(self) -> dict[str, list[str]]:
        """The columns that stand in the formula as categories, with their levels. Empty until learned."""
        factors = [factor for term in self._terms for factor in term if factor.is_column]
        learned = ((f.columns[0], self.state.get(f.text, {})) for f in factors)
        return {name: state["levels"] for name, state in learned if "levels" in state}

    def learn(self, table: Columns | pd.DataFrame, *, allow_constant: bool = True) -> None:
        """Fix the levels, the transforms and the columns from a frame with no missing values."""
        table, (has_constant, terms) = Columns.of(table), _parse(self.role, self.formula)
        values = self._evaluate(table, learn=True)
        for text, factor in values.items():
            if isinstance(factor, pd.Categorical) and len(factor.categories) == 1:
                raise InputError(
                    f"{text!r} is {factor[0]!r} in every row. Remove it from the {self.role} formula."
                )
        for term in terms:
            _limit_width(self.role, math.prod(_width(values[factor.text]) for factor in term) - 1, term)
        for text, factor in values.items():
            if isinstance(factor, pd.Categorical) and len(factor.categories) == len(table):
                raise InputError(
                    f"{text!r} differs in every row, like an id. Remove it from the {self.role} formula."
                )
        names = list(self._encoded(table.rows(np.arange(1))).columns)
        _limit_width(self.role, len(names) - 1, [])
        self.names = names if has_constant and allow_constant else names[1:]
        for text in sorted(_self_products(_parser(intercept=False).get_ast(self.formula))[1]):
            if isinstance(factor := values.get(text), np.ndarray) and len(np.unique(factor)) > 2:
                square = f"I({f'`{text}`' if text in self.columns and not text.isidentifier() else text}**2)"
                warnings.warn(
                    f"In the {self.role} formula, {text!r} times itself is just {text!r}: * and : form "
                    f"interactions. For its square, write {square}.",
                    RISAWarning,
                    stacklevel=5,
                )

    def add_column(self, name: str) -> None:
        """Extend a learned formula by a numeric column."""
        self.formula, self.names = f"{self.formula} + `{name}`", [*self.names, name]
        self.state[name] = {}

    def find_eventless(self, table: Columns, event: np.ndarray) -> str | None:
        """The first level, or cell of an interaction of categories, in which no row has an event."""
        values = self._evaluate(table, learn=False)
        for term in self._terms:
            factors = [f for f in term if isinstance(values[f.text], pd.Categorical)]
            if factors:
                counts = pd.Series(event).groupby([values[f.text] for f in factors], observed=False).sum()
                if not counts.all():
                    levels = zip(factors, np.atleast_1d(counts.idxmin()).tolist(), strict=True)
                    return " with ".join(f"level {level!r} of {f.text!r}" for f, level in levels)
        return None

    def check_learned(self) -> None:
        """Refuse a design read from a file that lacks what ``learn`` leaves, which would be learned anew."""
        learned = (self.state.get(factor.text) for term in self._terms for factor in term)
        if not all(isinstance(state, dict) for state in learned):
            raise InputError(f"The {self.role} formula lacks its levels and constants.")

    def matrix(self, table: Columns | pd.DataFrame) -> np.ndarray:
        """The ``(len(table), len(names))`` covariates of a frame with no missing values."""
        matrix = self._encoded(Columns.of(table))[self.names].to_numpy(dtype=float, copy=True)
        for name, column in zip(self.names, matrix.T, strict=True):
            require_finite(column, name, table)
        return matrix

    def _encoded(self, table: Columns) -> pd.DataFrame:
        """The matrix with a constant first, whose presence gives each category a reference level."""
        values = self._evaluate(table, learn=False)
        context = {text: pd.Series(v) if isinstance(v, pd.Categorical) else v for text, v in values.items()}
        lookups = [Term([Factor(one.text, eval_method="lookup") for one in term]) for term in self._terms]
        formula, rows = SimpleFormula([_CONSTANT, *lookups]), pd.DataFrame(index=range(len(table)))
        return model_matrix(formula, rows, context=context, na_action="ignore").__wrapped__

    def _evaluate(self, table: Columns, *, learn: bool) -> dict[str, Any]:
        values = {}
        for text, factor in {factor.text: factor for term in self._terms for factor in term}.items():
            try:
                with np.errstate(all="ignore"):
                    values[text] = factor.evaluate(table, self.state.setdefault(text, {}), learn=learn)
            except InputError:
                raise
            except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
                raise InputError(f"The term {text!r} of the {self.role} formula failed: {error}") from None
        return values


def _limit_width(role: str, width: int, term: list[Expression]) -> None:
    if width > MAX_COLUMNS:
        culprit = f"The term {':'.join(factor.text for factor in term)!r} of the" if term else "The"
        raise InputError(
            f"{culprit} {role} formula expands to {width} columns, and the limit is {MAX_COLUMNS}. "
            "Leave out id columns, merge rare categories or use fewer interactions."
        )


@functools.lru_cache(maxsize=64)
def _parse(role: str, formula: str) -> tuple[bool, list[list[Expression]]]:
    """Whether the formula includes ``1``, and the factors of its other terms."""
    try:
        if _count_products(_parser(intercept=False).get_ast(formula)) > _MAX_PRODUCTS:
            raise InputError(
                f"The {role} formula expands past {MAX_COLUMNS} columns. Use fewer interactions."
            )
        written, implied = (list(_parser(intercept=on).get_terms(formula).root) for on in (False, True))
        if _CONSTANT not in implied and role != "varying":
            raise InputError(
                f"The {role} formula cannot remove the intercept: leave out '0' or '- 1'. "
                "For no common intercept, pass fit_intercept=False."
            )
        _limit_width(role, len(written) - 1, [])
        for f in (f for term in written for f in term.factors):
            if f.expr in ("Intercept", "1") and f.eval_method is Factor.EvalMethod.LOOKUP:
                raise InputError(
                    f"{f.expr!r} is the constant's name. Write 1 for a constant, "
                    f"or I(`{f.expr}`) for a column."
                )
        terms = [
            [Expression(f.expr, is_name=f.eval_method is Factor.EvalMethod.LOOKUP) for f in term.factors]
            for term in written
            if term != _CONSTANT
        ]
    except InputError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        TypeError,
        StopIteration,
        RecursionError,
    ) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"The {role} formula {formula!r} cannot be read: {cause}. Write a right-hand side "
            "such as 'age + site', with `backticks` round a name that has spaces or signs."
        ) from None
    return _CONSTANT in written, terms


def _parser(*, intercept: bool) -> DefaultFormulaParser:
    return DefaultFormulaParser(
        include_intercept=intercept, feature_flags=DefaultFormulaParser.FeatureFlags.NONE
    )


def _count_products(node: Any) -> int:
    """A bound on the terms that parsing would form, since ``(a + b + c)**30`` would never finish."""
    if not isinstance(node, ASTNode):
        return 1
    if node.operator.symbol == ".":
        raise ValueError("'.' does not stand for the other columns here")
    counts = [_count_products(argument) for argument in node.args]
    if node.operator.symbol in ("**", "^"):
        power = str(list(node.args)[1])
        if not power.isdigit():
            raise ValueError("a power must be a whole number; for arithmetic write I(x**0.5)")
        if counts[0] == 1:
            raise ValueError("a power of one term is that term itself; for arithmetic write I(x**2)")
        count = counts[0] ** min(int(power), 64)
    else:
        products = 0 if node.operator.symbol in ("+", "-") else math.prod(counts)
        count = products + (0 if node.operator.symbol == ":" else sum(counts))
    return min(count, _MAX_PRODUCTS + 1)


def _self_products(node: Any) -> tuple[set[str], set[str]]:
    """The factors under ``node``, and those of them that are multiplied by themselves."""
    if not isinstance(node, ASTNode):
        return {str(node)}, set()
    parts = [_self_products(argument) for argument in node.args]
    factors, repeated = (set().union(*side) for side in zip(*parts, strict=True))
    if node.operator.symbol in ("*", ":"):
        repeated |= parts[0][0] & parts[1][0]
    return factors, repeated


def _width(values: Any) -> int:
    if isinstance(values, pd.Categorical):
        return len(values.categories)
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
