"""Declarations as trees of one kind of node, so that they can be compared and rebuilt without knowing their fields."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import sympy as sp

from hyipa.errors import Place
from hyipa.model.declarations import Declarations, Mode, Part, Requirement, Transition
from hyipa.model.draws import Draw, Table
from hyipa.model.functions import orders_of
from hyipa.model.processes import Process, Trace
from hyipa.model.symbols import ModelSymbol

Named = ModelSymbol | Mode | Part | Transition
_LONGEST_COMPARED_TABLE = 16


@dataclasses.dataclass(frozen=True)
class Exact:
    """A number that says what an operation is, such as an exponent, and so cannot be given a name."""

    value: Any


@dataclasses.dataclass(frozen=True)
class Serial:
    """What tells one draw from another."""

    value: sp.Integer


class Entries(tuple[Any, ...]):
    """Things in no order, of which any may be left out."""


def key_of(named: Named) -> ModelSymbol | Transition:
    """What stands for it. A mode goes wherever its component does."""
    if isinstance(named, Mode):
        return named._part.symbol
    return named.symbol if isinstance(named, Part) else named


def declared_things(declared: Declarations) -> dict[Any, Any]:
    """The declaration of each symbol and transition, and under None the requirements."""
    tables: list[dict[ModelSymbol, Any]] = [
        declared.states,
        declared.signals,
        declared.outputs,
        declared.timers,
    ]
    things: dict[Any, Any] = dict.fromkeys(declared.places)
    for table in tables:
        things |= table
    for symbol, cost in declared.costs.items():
        things[symbol] = (cost.rate, Entries(cost.on.items()), cost.final)
    for part in declared.parts:
        things[part.symbol] = (part.initial, *((mode, mode._invariant) for mode in part.modes))
    things |= {transition: transition._rule for transition in declared.transitions}
    return things | {None: Entries(declared.requirements)}


def is_unordered(thing: Any) -> bool:
    return isinstance(thing, sp.Add | sp.Mul | sp.And | sp.Or | sp.Max | sp.Min | Entries)


def parts_of(thing: Any) -> tuple[Any, ...]:
    if isinstance(thing, sp.Basic):
        return _operands(thing)
    if isinstance(thing, Named | Exact | Serial | Place | Trace):
        return ()
    if isinstance(thing, dict):
        return tuple(thing.items())
    if isinstance(thing, tuple | list):
        return tuple(thing)
    if isinstance(thing, Requirement):
        return thing.margin, thing.initial
    return tuple(vars(thing)[name] for name in _fields(thing))


def _fields(thing: Any) -> list[str]:
    if isinstance(thing, Process):
        return [name for name in vars(thing) if name != "_expressions"]
    return [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []


def _operands(node: sp.Basic) -> tuple[Any, ...]:
    args = node.args
    if isinstance(node, Draw):
        rest = (args[2], Exact(args[3])) if node.law == "Sequence" else args[2:]
        return Exact(args[0]), Serial(args[1]), *rest
    if isinstance(node, sp.Eq | sp.Ne) and any(getattr(arg, "role", None) == "mode" for arg in args):
        return tuple(Exact(arg) if arg.is_Number else arg for arg in args)
    if node.is_Pow and node.exp.is_Number:
        return node.base, Exact(node.exp)
    orders = orders_of(node)
    return (*map(Exact, orders), *args[len(orders) :])


def is_nameable(thing: Any) -> bool:
    """Whether it is a number for which a symbol could stand. Lowering treats 0 and infinity apart."""
    return isinstance(thing, sp.Number) and bool(thing.is_finite) and not thing.is_zero


def look_of(leaf: Any) -> Any:
    """What two leaves that are neither names nor numbers must share. No estimator reads the data of a signal."""
    if isinstance(leaf, Table) and len(leaf.numbers) > _LONGEST_COMPARED_TABLE:
        return Table
    if isinstance(leaf, Serial | Place | Trace | dict | list):
        return type(leaf)
    return 0 if isinstance(leaf, sp.Number) and leaf.is_zero else leaf


def with_parts(thing: Any, parts: list[Any]) -> Any:
    """The inverse of `parts_of`."""
    if isinstance(thing, Exact | Serial):
        return thing.value
    if isinstance(thing, sp.Basic):
        return rebuilt(thing, parts)
    if isinstance(thing, Requirement):
        return dataclasses.replace(thing, margin=parts[0])
    if isinstance(thing, dict | tuple | list) and not isinstance(thing, Place):
        return type(thing)(parts)
    if not parts:
        return thing
    twin = copy.copy(thing)
    vars(twin).update(zip(_fields(thing), parts, strict=True))
    if isinstance(twin, Process):
        twin._expressions = tuple(_flattened(parts))
    return twin


def _flattened(parts: Any) -> Iterator[sp.Basic]:
    for part in parts:
        yield from _flattened(part) if isinstance(part, tuple) else [part]


def rebuilt(node: sp.Basic, args: list[Any]) -> sp.Basic:
    """With other operands. SymPy is not asked to decide conditions again, which is slow."""
    if tuple(args) == node.args:
        return node
    if isinstance(node, sp.Piecewise | sp.Rel | sp.Max | sp.Min | sp.exp):
        return node.func(*args, evaluate=False)
    return node.func(*args)
