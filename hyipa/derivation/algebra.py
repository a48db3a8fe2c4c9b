"""SymPy's simplifications, each with a bound on its work. Past it, the expression is returned as it is.

Work is counted in operations before it is begun, and never timed, so a model always prints the same.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import sympy as sp

from hyipa.calculus.terms import Select, Term

Result = TypeVar("Result")

_MOST_EXPANDED = 1000
"""Operations in an expression that is multiplied out."""
_MOST_FACTORED, _MOST_UNKNOWNS, _HIGHEST_FACTORED = 250, 12, 12
_REMEMBERED = 1 << 14


def _by_identity(measure: Callable[[sp.Basic], Result]) -> Callable[[sp.Basic], Result]:
    """A cache that never compares two expressions: SymPy compares equal ones as trees, however much they share."""
    remembered = functools.lru_cache(4 * _REMEMBERED)(lambda _, expression: measure(expression))
    return functools.wraps(measure)(lambda expression: remembered(id(expression), expression))


@_by_identity
def size(expression: sp.Basic) -> int:
    """Its operations and operands when written out, counted without writing it out."""
    return 1 + sum(map(size, expression.args))


@_by_identity
def reads(expression: sp.Basic) -> frozenset[Any]:
    """Its symbols, in no order."""
    return (
        frozenset([expression]) if expression.is_Symbol else frozenset().union(*map(reads, expression.args))
    )


def substituted(expression: sp.Expr, values: Mapping[Any, sp.Expr]) -> sp.Expr:
    """`xreplace` for symbols. A subexpression is rebuilt once for the same values, however many rules hold it."""
    if not expression.args:
        return values.get(expression, expression)
    relevant = frozenset((symbol, values[symbol]) for symbol in reads(expression) if symbol in values)
    return _substituted(expression, relevant) if relevant else expression


@functools.lru_cache(_REMEMBERED)
def _substituted(expression: sp.Expr, pairs: frozenset[tuple[sp.Symbol, sp.Expr]]) -> sp.Expr:
    values = dict(pairs)
    return expression.func(*(substituted(arg, values) for arg in expression.args))


@functools.lru_cache(_REMEMBERED)
def _multiplied_out(node: sp.Basic) -> tuple[int, int]:
    """At most how many terms that gives, and how large each is. Both stop just past the bound."""
    parts = [_multiplied_out(arg) for arg in node.args]
    if node.is_Add:
        terms, each = sum(count for count, _ in parts), max(length for _, length in parts)
    elif node.is_Mul:
        terms, each = math.prod(count for count, _ in parts), sum(length for _, length in parts)
    elif node.is_Pow and parts[0][0] > 1 and (power := _whole_power(node)) > 1:
        count, length = parts[0]
        terms, each = math.comb(count + power - 1, power), length * min(power, count) + math.prod(parts[1])
        if node.exp.is_negative:
            terms, each = 1, terms * each
    else:
        terms, each = 1, 1 + sum(count * length for count, length in parts)
    return min(terms, _MOST_EXPANDED + 1), min(each, _MOST_EXPANDED + 1)


def _whole_power(power: sp.Pow) -> int:
    number = power.exp.as_coeff_Add()[0]
    return int(min(abs(number), _MOST_EXPANDED)) if number.is_Rational else 0


@functools.lru_cache(_REMEMBERED)
def _unknowns(node: sp.Basic) -> frozenset[sp.Basic]:
    """What a polynomial would take for its variables."""
    if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
        return frozenset().union(*map(_unknowns, node.args))
    return frozenset(() if node.is_Number else [node])


@functools.lru_cache(_REMEMBERED)
def factored(expression: sp.Expr) -> sp.Expr:
    """With high powers kept whole: SymPy would take exp(0.333 t) for a polynomial of degree 333."""
    if math.prod(_multiplied_out(expression)) > _MOST_FACTORED or len(_unknowns(expression)) > _MOST_UNKNOWNS:
        return expression
    if _is_plain(expression) and _count_of_unknowns(expression) == len(_unknowns(expression)):
        return expression
    powers = [
        power
        for power in expression.atoms(sp.exp, sp.Pow)
        if any(abs(number.p) > _HIGHEST_FACTORED for number in power.exp.atoms(sp.Rational))
    ]
    if math.prod(_multiplied_out(sp.Mul(*_divisors(expression)))) > _MOST_FACTORED:
        return expression
    return _keeping_whole(powers, sp.factor, expression)


def _count_of_unknowns(node: sp.Expr) -> int:
    """With repeats, and with any number but -1 as one more. Where nothing repeats, nothing can be factored out."""
    return sum(map(_count_of_unknowns, node.args)) if node.is_Add or node.is_Mul else int(node not in (1, -1))


def _divisors(expression: sp.Expr) -> list[sp.Expr]:
    """Factoring first multiplies through by these."""
    return [1 / power for power in expression.atoms(sp.Pow) if power.exp.is_negative]


@functools.lru_cache(_REMEMBERED)
def expanded(expression: sp.Expr) -> sp.Expr:
    """With powers of numbers kept whole: SymPy would work out the million digits in 2**(t - 1000)**2."""
    if not expression.args or math.prod(_multiplied_out(expression)) > _MOST_EXPANDED:
        return expression
    if expression.is_Add or isinstance(expression, Term):
        return expression.func(*map(expanded, expression.args))
    if expression.is_Mul and all(map(_is_plain, expression.args)):
        sums = (sp.Add.make_args(expanded(factor)) for factor in expression.args)
        return sp.Add(*itertools.starmap(sp.Mul, itertools.product(*sums)))
    powers = [power for power in expression.atoms(sp.Pow) if power.base.is_number and not power.is_number]
    return _keeping_whole(powers, sp.expand, expression)


def _is_plain(node: sp.Expr) -> bool:
    """Whether it has only sums and products, which are much faster to multiply out here than in SymPy."""
    return (
        not node.args
        or isinstance(node, Term)
        or ((node.is_Add or node.is_Mul) and all(map(_is_plain, node.args)))
    )


def _keeping_whole(parts: list[sp.Expr], operation: Callable[[sp.Expr], sp.Expr], whole: sp.Expr) -> sp.Expr:
    names = {part: sp.Dummy() for part in sorted(parts, key=sp.default_sort_key)}
    return operation(whole.xreplace(names)).xreplace({name: part for part, name in names.items()})


def outcomes(value: sp.Expr) -> set[int] | None:
    """The whole values that a random choice may take, if they are listed."""
    if value.is_Integer:
        return {int(value)}
    parts = [outcomes(part) for part in (value.args[1:] if isinstance(value, Select) else value.args)]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or not (isinstance(value, Select) or value.is_Add):
        return None
    return set(map(sum, itertools.product(*known))) if value.is_Add else set().union(*known)
