"""Simultaneous assignments as Python statements, with a name for each long subexpression that repeats."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Iterable, Iterator

import sympy as sp

from hyipa.calculus.terms import Between, Magnitude, Select, Test
from hyipa.derivation.python_layout import Lines
from hyipa.derivation.python_text import PythonText
from hyipa.model.functions import is_smooth
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import symbols_in

_FEWEST_LEAVES = 4


def _always_evaluated(expressions: list[sp.Expr]) -> set[sp.Expr]:
    found, pending = set(), list(expressions)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += node.args[:1] if isinstance(node, Select | Test) else node.args
    return found


def _repeated(expressions: list[sp.Expr]) -> list[sp.Expr]:
    """The parts that are worth a name, each after those that it holds."""
    evaluated = _always_evaluated(expressions)

    @functools.cache
    def can_come_first(node: sp.Expr) -> bool:
        """A branch that is not taken may divide by zero."""
        is_total = not node.args or isinstance(node, sp.Add | sp.Mul | Select | Test | Magnitude)
        return node in evaluated or (is_total and all(map(can_come_first, node.args)))

    @functools.cache
    def leaves(node: sp.Expr) -> int:
        return 1 if not node.args or isinstance(node, Between) else sum(map(leaves, node.args))

    def deserves_name(node: sp.Expr) -> bool:
        is_long = bool(is_smooth(node)) or leaves(node) >= _FEWEST_LEAVES
        is_divisor = node.is_Pow and node.exp.is_Rational and node.exp < 0
        return is_long and not is_divisor and not node.is_number and can_come_first(node)

    counts: Counter[sp.Expr] = Counter()

    def visit(node: sp.Expr) -> None:
        if node not in counts:
            for part in node.args:
                visit(part)
        if deserves_name(node):
            counts[node] += 1

    for expression in expressions:
        visit(expression)
    return [node for node, count in counts.items() if count > 1]


@contextlib.contextmanager
def sharing(code: PythonText, expressions: Iterable[sp.Expr], in_row: bool = False) -> Iterator[Lines]:
    """Yields the lines that name what the expressions repeat. Within it, `code` prints those names."""
    outer, lines = code.locals, []
    code.locals = dict(outer)
    counts: Counter[str] = Counter()
    for node in _repeated(list(expressions)):
        kind = "case" if isinstance(node, Test) else type(node).__name__ if is_smooth(node) else "term"
        counts[kind] += 1
        name = code.identifier((kind, counts[kind]), f"{kind} {counts[kind]}")
        lines.append(f"{name} = {code.text(node, in_row)}")
        code.locals[node] = name
    try:
        yield lines
    finally:
        code.locals = outer


def assignments(
    code: PythonText,
    values: dict[ModelSymbol, sp.Expr],
    in_row: bool,
    pushes: Iterable[tuple[str, list[sp.Expr]]] = (),
) -> Lines:
    """All right-hand sides, and the entries pushed on heaps, see the values before any is assigned."""
    modes, pushes = code.system.core.modes, list(pushes)
    steps = {v: _step(v, value, in_row and v in code.system.measured) for v, value in values.items()}
    steps = {v: (operator, value) for v, (operator, value) in steps.items() if (operator, value) != ("+=", 0)}
    order, cycle = _in_order({v: values[v] for v in steps})
    steps |= {v: ("=", values[v]) for v in steps if v in cycle or v in modes}

    def right_side(variable: ModelSymbol) -> str:
        value = steps[variable][1]
        return code.mode_value(variable, value, in_row) if variable in modes else code.text(value, in_row)

    entries = [field for _, fields in pushes for field in fields]
    with sharing(code, [*entries, *(value for _, value in steps.values())], in_row) as lines:
        for heap, fields in pushes:
            lines.append(f"heapq.heappush({heap}, ({', '.join(code.text(x, in_row) for x in fields)}))")
        lines += [f"{code.attribute(v)} {steps[v][0]} {right_side(v)}" for v in order]
        if cycle:
            lines.append(f"{', '.join(map(code.attribute, cycle))} = {', '.join(map(right_side, cycle))}")
    return lines


def _step(variable: ModelSymbol, value: sp.Expr, is_read_from_row: bool) -> tuple[str, sp.Expr]:
    change = value - variable
    if is_read_from_row or not value.has(variable) or change.has(variable):
        return "=", value
    return ("-=", -change) if change.as_coeff_Mul()[0] < 0 else ("+=", change)


def _in_order(values: dict[ModelSymbol, sp.Expr]) -> tuple[list[ModelSymbol], list[ModelSymbol]]:
    """The variables that can be assigned one by one, and then those that read one another."""
    reads = {variable: set(symbols_in(value)) - {variable} for variable, value in values.items()}
    order: list[ModelSymbol] = []
    while True:
        read = set().union(*reads.values())
        if not (free := [variable for variable in reads if variable not in read]):
            return order, list(reads)
        order += free
        reads = {variable: others for variable, others in reads.items() if variable in read}
