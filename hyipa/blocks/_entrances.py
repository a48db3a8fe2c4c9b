"""Lets jobs into queues, so that all the calls of `receive` on one event decide from one state.

Transitions fire one at a time, and each sees what the one before left. That is harmless unless a condition reads
something that changes on the way. Only then do the conditions move to transitions of their own, which fire first.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from hyipa.blocks._checks import amend
from hyipa.model.automaton import Component
from hyipa.model.declarations import Declarations, Part, Rule, Transition
from hyipa.model.edges import Edge
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import atoms


@dataclass(eq=False, kw_only=True)
class Entrance(Part):
    """One call of `receive`. Its transitions are rivals of each other only, so each call brings its own job."""

    component: Component
    suffix: str
    event: Any = None
    when: Any = sp.true
    outcomes: dict[Transition, Any] = field(default_factory=dict)
    """Its admission and its loss, each with what it needs besides `when`."""
    offer: Transition | None = None


def enter(
    component: Component, suffix: str, on: Any, when: Any, full: Any, admitting: Any, losing: Any
) -> tuple[Entrance, Transition]:
    """Declare the admission of a job, and its loss unless `full` is None. The last arguments are their resets."""
    entrance = Entrance(component._part.name, component._part.symbol, component=component, suffix=suffix)
    if when is not None:
        entrance.when = component._check.condition(when, f"`when` of a job for queue {component.name!r}")

    def declare(name: str, need: Any, reset: Any) -> Transition:
        guard = when if need is sp.true else need & entrance.when
        transition = component.transition(on=on, when=guard, reset=reset, name=name + suffix)
        amend(transition, rivals=entrance)
        entrance.event, entrance.outcomes[transition] = transition._rule.on, need
        return transition

    # An edge has no rivals, so its loss is tested before its admission can fill the queue. Any other event
    # may have come several times, so its admissions go first, and those left over are lost.
    if full is not None and isinstance(on, Edge):
        declare("loses", full, losing)
    admission = declare("admits", sp.true if full is None else ~full, admitting)
    if full is not None and not isinstance(on, Edge):
        declare("loses", full, losing)
    return entrance, admission


def decide_together(latest: Entrance) -> None:
    """Test the conditions on this entrance's event before any of its jobs is let in, if the order can matter."""
    declared = latest.component._declared
    places: dict[Entrance, int] = {}
    for place, transition in enumerate(declared.transitions):
        entrance = transition._rule.rivals
        if isinstance(entrance, Entrance) and entrance.event == latest.event:
            places.setdefault(entrance, place)
    if len(places) < 2:
        return
    first = min(places.values())
    deciding = [each for each in places if each.when is not sp.true]
    # An event that comes twice in an instant shows each call its own admissions too.
    end = len(declared.transitions) if _can_repeat(latest.event) else places[latest]
    changed = _changed_by(declared, declared.transitions[first:end])
    at_risk = deciding if _can_repeat(latest.event) else [latest]
    if any(each.offer for each in deciding) or any(changed & _reads(declared, each.when) for each in at_risk):
        for entrance in reversed([each for each in deciding if not each.offer]):
            _offer(entrance)
            declared.transitions.insert(first, declared.transitions.pop())


def _offer(entrance: Entrance) -> None:
    name = f"chosen{entrance.suffix}"
    entrance.offer = entrance.component.transition(on=entrance.event, when=entrance.when, name=name)
    amend(entrance.offer, rivals=entrance, only_decides=True)
    for transition, need in entrance.outcomes.items():
        amend(transition, on=entrance.offer, when=need)


def _can_repeat(event: Any) -> bool:
    """Whether it can occur again before it is answered, as a transition that only has a condition can."""
    while isinstance(event, Transition) and event._rule.rate is None:
        event = event._rule.on
    return event is None


def _reads(declared: Declarations, *expressions: Any) -> set[ModelSymbol]:
    """The symbols in these, and in the outputs and signals that they name."""
    found: set[ModelSymbol] = set()
    waiting = list(expressions)
    while waiting:
        for symbol in atoms(waiting.pop(), ModelSymbol) - found:
            found.add(symbol)
            if isinstance(signal := declared.signals.get(symbol), sp.Expr):
                waiting.append(signal)
            cases = declared.outputs.get(symbol, declared.peaks.get(symbol, {}))
            # An output that is yet to be defined may read anything, and a cost may grow at any transition.
            if cases is None or symbol.role == "cost":
                return set(declared.places)
            waiting += [*cases.values(), *(mode.active for mode in cases if mode)]
    return found


def _changed_by(declared: Declarations, transitions: list[Transition]) -> set[ModelSymbol]:
    """What these transitions can change in an instant, with all those that they set off."""
    fired: set[Transition] = set()
    changed: set[ModelSymbol] = set()

    def is_set_off(rule: Rule) -> bool:
        if rule.rate is not None:
            return False
        if rule.on is not None and not isinstance(rule.on, Edge):
            return rule.on in fired
        watched = [rule.on.expression] if rule.on else [rule.when, *(mode.active for mode in rule.sources)]
        return bool(changed & _reads(declared, *watched))

    while transitions:
        fired.update(transitions)
        for rule in (transition._rule for transition in transitions):
            changed.update(rule.reset, rule.start, rule.cancel, [rule.part.symbol] if rule.targets else [])
        transitions = [each for each in declared.transitions if each not in fired and is_set_off(each._rule)]
    return changed
