"""What a formula may contain, and the arithmetic that it allows inside `I(...)`.

Formulas also arrive in files, so they are checked before use.
"""

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.And: operator.and_,
    ast.Or: operator.or_,
}

#: Names of classes of blocks, each with a condition such as "enso > 0.5 and month == 4".
Strata = Mapping[str, str]


def evaluate(expression: str, values: Mapping[str, Any]) -> Any:
    """The value of an expression. Lazy arrays stay lazy."""
    check_expression(expression)
    with np.errstate(all="ignore"):
        return _value(ast.parse(expression.strip(), mode="eval").body, {"pi": np.pi, **values})


def _value(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Name(name):
            return values[name]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_value(operand, values))
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            return _OPERATORS[type(sign)](_value(left, values), _value(right, values))
        case ast.BoolOp(word, conditions):
            return functools.reduce(_OPERATORS[type(word)], (_value(c, values) for c in conditions))
        case ast.Call(ast.Name(name), [argument]):
            inner = _value(argument, values)
            return inner if name == "I" else getattr(np, name)(inner)
    return ast.literal_eval(node)


def stratum_members(
    strata: Strata, blocks: Blocks, covariates: Covariates | None, *, empty: bool = False
) -> dict[str, np.ndarray]:
    """For each class, a mask of the blocks that meet its condition.

    A class without any block is an error, unless `empty` is true.
    """
    if not (isinstance(strata, Mapping) and strata and all(map(_is_text, strata.values()))):
        raise InputError("strata maps names to conditions, as in {'el_nino': 'enso > 0.5'}.")
    names = set().union(*map(check_expression, strata.values()))
    table = covariate_table(blocks, covariates, names)
    columns = {str(name): column.to_numpy() for name, column in table.items()}
    members = {name: np.asarray(evaluate(text, columns)) for name, text in strata.items()}
    for name, chosen in members.items():
        if chosen.dtype != bool or chosen.ndim != 1:
            raise InputError(f"{strata[name]!r} is no condition. Write one such as 'enso > 0.5'.")
        if not (empty or chosen.any()):
            raise InputError(f"No block meets the condition {strata[name]!r} of {name!r}.")
    return members


def _is_text(value: object) -> bool:
    return isinstance(value, str)


#: Functions that expand one covariate into a basis.
BASES = ("C", "bs", "cc", "cr", "cyclic", "poly", "radial")
ELEMENTWISE = ("I", "abs", "center", "cos", "exp", "log", "log10", "sin", "sqrt")
CONSTANTS = ("pi",)

_KEYWORDS = ("df", "degree", "knots", "lower_bound", "upper_bound", "raw")
_MAX_LENGTH = 400
_MAX_BASIS_SIZE = 50
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq)


def check_formula(formula: str) -> set[str]:
    """Refuse anything outside the documented grammar, and return the covariates named."""
    return _check(formula, "formula", "a sum of terms such as '1 + year'", _check_terms)


def check_expression(expression: str) -> set[str]:
    """Like `check_formula`, for arithmetic or for comparisons joined by `and` and `or`."""
    return _check(expression, "expression", "like 'sqrt(cape) * srh' or 'soi > 1'", _check_plain)


def _check(text: str, kind: str, example: str, check: Callable[[ast.expr], set[str]]) -> set[str]:
    try:
        if len(text) > _MAX_LENGTH:
            raise InputError(f"it is longer than {_MAX_LENGTH} characters")
        # With no quotes, braces or comments, Python's parser and formulaic's see the same tokens.
        if stray := re.search(r"[^A-Za-z0-9_ +\-*/^:().,=<>\[\]]", text):
            raise InputError(f"{stray.group()!r} is not allowed; it should be {example}")
        try:
            tree = ast.parse(text.strip().replace(":", "@"), mode="eval")
        except SyntaxError:
            raise InputError(f"it is not {example}") from None
        return check(tree.body)
    except InputError as error:
        raise InputError(f"Cannot use the {kind} {text[:80]!r}: {error}.") from None


def _check_plain(node: ast.expr) -> set[str]:
    if isinstance(node, ast.BoolOp):
        if not all(isinstance(part, ast.BoolOp | ast.Compare) for part in node.values):
            raise InputError("'and' and 'or' join comparisons")
        return set().union(*map(_check_plain, node.values))
    for inner in ast.walk(node):
        if isinstance(inner, ast.Name) and inner.id in (*BASES, "center"):
            raise InputError(f"{inner.id} belongs in a formula")
    return _check_value(node)


def _check_terms(node: ast.expr) -> set[str]:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _check_terms(left) | _check_terms(right)
        case ast.BinOp(left, ast.Sub(), ast.Constant(1)):
            return _check_terms(left)
        case ast.Constant(0 | 1) | ast.UnaryOp(ast.USub(), ast.Constant(1)):
            return set()
    return _check_product(node, node)


def _check_product(node: ast.expr, term: ast.expr) -> set[str]:
    match node:
        case ast.BinOp(left, ast.Mult() | ast.MatMult() | ast.Add(), right):
            return _check_product(left, term) | _check_product(right, term)
        case ast.BinOp() | ast.UnaryOp() | ast.Constant() | ast.Compare():
            text = ast.unparse(term).replace("@", ":").replace("^", "**")
            raise InputError(
                f"outside a function, operators combine terms and do no arithmetic. Write I({text})"
            )
    return _check_value(node)


def _check_value(node: ast.expr) -> set[str]:
    match node:
        case ast.Name(name) if name not in (*BASES, *ELEMENTWISE) and not name.startswith("_"):
            return set() if name in CONSTANTS else {name}
        case ast.Constant(int() | float()):
            return set()
        case ast.UnaryOp(operator, operand) if isinstance(operator, _ARITHMETIC):
            return _check_value(operand)
        case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
            names = _check_value(left) | _check_value(right)
            if isinstance(operator, ast.Pow) and not names:  # 9**9**9 would never return.
                raise InputError(f"write the value of {ast.unparse(node)} as a number")
            return names
        case ast.Compare(left, [comparison], [right]) if isinstance(comparison, _COMPARISONS):
            return _check_value(left) | _check_value(right)
        case ast.Call(ast.Name(name), [argument], []) if name in ELEMENTWISE:
            return _check_value(argument)
        case ast.Call(ast.Name(name), [argument, *sizes], keywords) if name in BASES:
            for keyword, value in [
                *(("", size) for size in sizes),
                *((k.arg, k.value) for k in keywords),
            ]:
                _check_option(keyword, value)
            return _check_value(argument)
    raise InputError(
        f"{ast.unparse(node)} is not allowed. A formula holds covariates, numbers and the "
        f"functions {', '.join(sorted((*BASES, *ELEMENTWISE)))}"
    )


def _check_option(keyword: str | None, node: ast.expr) -> None:
    if keyword not in ("", *_KEYWORDS):
        raise InputError(f"the options of a basis are {', '.join(_KEYWORDS)}, not {keyword}")
    try:
        value = ast.literal_eval(node)
    except ValueError:
        value = None
    numbers = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(number, int | float) for number in numbers):
        raise InputError(f"{ast.unparse(node)} must be a number or a list of numbers")
    is_size = isinstance(value, int | float) and not str(keyword).endswith("_bound")
    if is_size and not 0 <= numbers[0] <= _MAX_BASIS_SIZE:
        raise InputError(f"a basis has at most {_MAX_BASIS_SIZE} columns, not {value}")
