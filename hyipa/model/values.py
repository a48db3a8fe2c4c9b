"""Turns what users pass into SymPy expressions, conditions and numbers, or says why it cannot."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from hyipa.errors import refuse

Value: TypeAlias = Any
"""A number or a SymPy expression."""


def as_expression(value: Value, subject: str) -> sp.Expr:
    # Strings are refused, not parsed: sympify would evaluate them as code.
    if isinstance(value, bool | np.bool_):
        fix = "Write 1 or 0, or hy.indicator(sympy.Eq(a, b)) in place of a == b."
        raise refuse(subject, f"is the Python bool {value}, not a quantity. {fix}")
    if isinstance(value, Boolean) and not isinstance(value, sp.Expr):
        raise refuse(subject, f"is the condition {value}, not a quantity. Write hy.indicator({value}).")
    if isinstance(value, numbers.Real) and not isinstance(value, sp.Basic):
        value = sp.sympify(value if isinstance(value, numbers.Rational) else float(value))
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise refuse(subject, f"is {value!r}. Give a number or an expression in the model's symbols.")
    if value is sp.nan:
        raise refuse(subject, "is NaN. Give a number.")
    if value.is_number and not value.is_extended_real:
        raise refuse(subject, f"is {value}, which is not real. Look for a division by 0 or a bad root.")
    return value


def as_condition(value: Any, subject: str) -> Boolean:
    if isinstance(value, bool | np.bool_):
        raise refuse(
            subject,
            f"is the Python bool {value}, which is what `a == b`, `a != b` or a comparison of plain numbers "
            "gives. Write sympy.Eq(a, b), or compare the model's symbols with <, <=, > or >=.",
        )
    if not isinstance(value, Boolean) or isinstance(value, sp.Expr):
        fix = "Write mode.active." if hasattr(value, "active") else "Write a comparison such as x >= 0."
        raise refuse(subject, f"is {value!r}, which is not a condition. {fix}")
    return value


def as_number(value: Any, subject: str, *, finite: bool = True) -> float:
    if type(value) in (int, float) and abs(value) < 1e308:
        return float(value)
    is_number = isinstance(value, numbers.Real) or (
        isinstance(value, sp.Expr) and value.is_number and value.is_extended_real
    )
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_number(value.item(), subject, finite=finite)
    if not is_number or isinstance(value, bool):
        raise refuse(subject, f"is {value!r}, which is not a number. Give a real number.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if math.isnan(number) or (finite and math.isinf(number)):
        raise refuse(subject, f"is {number}, which is not finite. Give a finite number.")
    return number


def as_list(values: Any, subject: str) -> Any:
    """The items of a list, an array or any other ordered collection."""
    if isinstance(values, str | bytes | dict | set) or not np.iterable(values):
        raise refuse(subject, f"was given {values!r}. Give a list or an array.")
    return values if isinstance(values, np.ndarray) else list(values)


def one_or_many(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def indicator(condition: Any) -> sp.Expr:
    """1 where `condition` holds, else 0. In a flow or a rate, its switches are events."""
    return sp.Piecewise((1, as_condition(condition, "the argument of hy.indicator")), (0, True))
