"""Checks that the blocks share."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from hyipa.errors import refuse, suggest, user_place
from hyipa.model.automaton import LIVE_MODELS, Component
from hyipa.model.declarations import Requirement, Transition
from hyipa.model.draws import Draw
from hyipa.model.laws import PROBABILITY_SLACK
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import Value, as_expression
from hyipa.model.walks import has, symbols_in

NEGATIVE = "is negative. Keep it at 0 or more, with Max(0, ...) or with bounds on its parameters"


class Turn:
    """When a block's transitions fire within an instant. All others have turn 0."""

    AT_ONCE = -1
    AFTER_ANSWERS = 1
    """Once every transition that waits for an earlier job's event has read that job's values."""
    DISPATCH = 2
    """Once all the jobs of the instant have come."""
    LAST = 3


def not_negative(value: Value, subject: str) -> sp.Expr:
    expression = as_expression(value, subject)
    if expression.is_number and expression < 0:
        raise refuse(subject, f"is {value}. Give 0 or more.")
    return expression


def require(model: Component, margin: sp.Expr, subject: str, wording: str, *, initial: bool = False) -> None:
    """Make a path fail with these words once `margin` is negative, or only if it is so at the start."""
    model._declared.requirements += (Requirement(margin, subject, wording, user_place(), initial),)


def model_of_inputs(value: sp.Expr) -> Component | None:
    """The one model whose parameters, constants and signals are all that the value reads, if there is one."""
    symbols = symbols_in(value)
    inputs = [
        s for s in symbols if isinstance(s, ModelSymbol) and s.role in ("parameter", "constant", "signal")
    ]
    owners = {symbol.owner for symbol in inputs}
    if len(inputs) < len(symbols) or len(owners) != 1 or has(value, Draw):
        return None
    return LIVE_MODELS.get(owners.pop())


def never_negative(model: Component, value: Value, subject: str) -> sp.Expr:
    """Refuses a negative number at once, and an expression when a path makes it negative."""
    expression = not_negative(value, subject)
    if not expression.is_number:
        require(model, model._check.expression(expression, subject), subject, NEGATIVE)
    return expression


def amend(transition: Transition, **changes: Any) -> None:
    """Change the rule of a transition, while a declaration is being made."""
    transition._rule = dataclasses.replace(transition._rule, **changes)


def in_turn(turn: int, transition: Transition) -> Transition:
    amend(transition, turn=turn)
    return transition


def flag(value: Any, subject: str) -> bool:
    if value not in (True, False):
        raise refuse(subject, f"is {value!r}. Give True or False.")
    return bool(value)


def whole(value: Any, subject: str, least: int) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or value < least:
        raise refuse(subject, f"is {value!r}. Give a whole number, {least} or more.")
    return int(float(value))


def shares_of(shares: Iterable[Value], subject: str) -> tuple[list[sp.Expr], sp.Expr]:
    """The shares, and what they leave over."""
    listed = [not_negative(share, subject) for share in shares]
    rest = sp.expand(1 - sp.Add(*listed))
    if rest.is_number and rest < -PROBABILITY_SLACK:
        raise refuse(subject, f"add up to {float(1 - rest):g}. Make them add up to 1 at most.")
    return listed, sp.S.Zero if rest.is_number and rest < PROBABILITY_SLACK else rest


def attributes(
    given: Mapping[str, Any], subject: str, required: str | None, known: tuple[str, ...]
) -> dict[str, Any]:
    """The known attributes of a node or an edge. Others are left alone, unless they look misspelt."""
    for name in given:
        if name not in known and (near := suggest(name, known)).endswith("?"):
            raise refuse(subject, f"has the attribute {name!r}. {near}")
    if required is not None and required not in given:
        raise refuse(subject, f"has no attribute {required!r}. Add it.")
    return {name: given[name] for name in known if name in given}


def check_directed(graph: Any) -> None:
    if not hasattr(graph, "successors") or graph.is_multigraph():
        raise refuse("the graph", f"is a {type(graph).__name__}. Give a networkx.DiGraph.")
