"""Timed Petri nets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from hyipa.blocks._checks import not_negative, whole
from hyipa.errors import refuse, suggest
from hyipa.model.automaton import Component
from hyipa.model.declarations import Transition
from hyipa.model.values import Value, one_or_many
from hyipa.storage import stored


@stored
class PetriNet:
    """A timed Petri net with weighted and inhibitor arcs.

    A transition takes its input tokens when it starts and gives its output tokens a `delay` later. It
    fires once at a time. Of transitions that compete for a token, the one declared first wins.
    """

    def __init__(self, model: Component, name: str) -> None:
        self._part = model.component(name)
        self._places: dict[str, sp.Symbol] = {}

    def place(self, name: str, tokens: int = 0) -> sp.Symbol:
        """Declare a place. Its symbol is its number of tokens."""
        self._places[name] = self._part.state(name, whole(tokens, f"`tokens` of place {name!r}", 0))
        return self._places[name]

    def transition(
        self, name: str, inputs: Any = (), outputs: Any = (), *, delay: Value = 0, inhibitors: Any = ()
    ) -> Transition:
        """Declare a transition, and return the event of its end.

        `inputs`, `outputs` and `inhibitors` are each a place, a list of places or `{place: weight}`. It cannot
        start while an inhibitor holds that many tokens.
        """
        taken, given, barred = (self._arcs(each, name) for each in (inputs, outputs, inhibitors))
        enabled = sp.And(
            *(place >= n for place, n in taken.items()), *(place < n for place, n in barred.items())
        )
        part = self._part.component(name)
        if not_negative(delay, f"the delay of transition {name!r}") == 0:
            change = {
                place: place + given.get(place, 0) - taken.get(place, 0) for place in {**taken, **given}
            }
            return part.transition(when=enabled, reset=change, name="fires")
        idle, firing, timer = part.mode("idle"), part.mode("firing"), part.timer("delay")
        part.transition(
            idle,
            firing,
            when=enabled,
            reset={p: p - n for p, n in taken.items()},
            start={timer: delay},
            name="starts",
        )
        return part.transition(
            firing, idle, on=timer, reset={p: p + n for p, n in given.items()}, name="ends"
        )

    def _arcs(self, given: Any, transition: str) -> dict[sp.Symbol, int]:
        subject = f"an arc of transition {transition!r}"
        arcs: dict[sp.Symbol, int] = {}
        for key, weight in (
            given.items() if isinstance(given, Mapping) else ((each, 1) for each in one_or_many(given))
        ):
            place = self._places.get(key, key)
            if place not in self._places.values():
                raise refuse(
                    subject, f"names {key!r}, which is not a place of this net. {suggest(key, self._places)}"
                )
            arcs[place] = arcs.get(place, 0) + whole(weight, f"the weight of {subject}", 1)
        return arcs
