"""Arithmetic on named arrays, in the grammar that formulas allow inside `I(...)`."""

import ast
import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import check_expression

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
