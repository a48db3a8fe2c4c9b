"""The sizes that the rates of exponential clocks take from the settings, to tell which will hardly ever fire."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict

import sympy as sp

from hyipa.calculus.core import Core, Role, Timer
from hyipa.calculus.coupling import mean_of
from hyipa.calculus.terms import Select, Term, Wait
from hyipa.model.symbols import t
from hyipa.model.walks import has, symbols_in

_MOST_TERMS = 16
_ONE = (sp.S.One,)


def rate_terms(core: Core) -> set[sp.Expr]:
    """Each term of a rate that holds a parameter, with all that varies along a path, but time, taken as 1."""
    starts, values = [], defaultdict(list)
    for role, target, value in itertools.chain(*core.formulas()):
        if role in (Role.START_AFTER, Role.START_AT) and isinstance(target, Timer):
            starts.append((target, value))
        elif role is Role.STORE and getattr(target, "role", None) == "signal":
            values[target].append(value)
    for variable, definition in core.definitions.items():
        values[variable].append(definition)

    @functools.cache
    def terms(node: sp.Expr) -> tuple[sp.Expr, ...]:
        if node.is_number:
            return (node,) if node.is_finite and node.is_nonzero else ()
        if node in values:
            # Taken out, since a signal's next value may read its last.
            return tuple(itertools.chain(*map(terms, values.pop(node))))[:_MOST_TERMS]
        if node == t or (not has(node, Term) and all(symbol in core.settings for symbol in symbols_in(node))):
            return (node,)
        if node.is_Add or isinstance(node, Select | Wait):
            parts = node.args[1:] if isinstance(node, Select) else node.args
            return tuple(dict.fromkeys(itertools.chain(*map(terms, parts))))[:_MOST_TERMS]
        if node.is_Mul:
            products = itertools.islice(itertools.product(*map(terms, node.args)), _MOST_TERMS)
            return tuple(sp.Mul(*factors) for factors in products)
        if node.is_Pow and node.exp.is_number:
            return tuple(term**node.exp for term in terms(node.base))
        return _ONE

    found = set()
    for timer, duration in starts:
        if (mean := mean_of(duration)) is not None:
            speeds = terms(core.flows.get(timer.odometer, sp.S.One))
            found |= {speed / wait for speed in speeds for wait in terms(mean)}
    return {term for term in found if any(symbol.role == "parameter" for symbol in symbols_in(term))}
