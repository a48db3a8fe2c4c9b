"""The side of each kink on which a path starts, where the model alone tells it."""

from __future__ import annotations

import math

from hyipa.calculus.columns import INITIAL_SIDE
from hyipa.replay.shadow import START, Cells
from hyipa.replay.state import State

_MOMENT = 1e-9


def initial_sides(unstarted: State) -> Cells:
    """The cells that a log would have for those that the estimator needs."""
    shadow = unstarted.shadow
    if not (wanted := [name for name in shadow.start.needs if name.startswith(INITIAL_SIDE)]):
        return {}
    events = [event for each in shadow.by_name.values() for event in each]
    kinks = {INITIAL_SIDE + e.atoms[0][0].name: e.atoms[0][0] for e in events if e.is_kink and e.atoms}
    (state := unstarted.copy()).fire(shadow.start, {}, state.errors)
    state.settle()
    # On the kink the flow decides, unless a transition may change that flow at once.
    openers = (e for e in events if START in e.inducers and not e.is_kink)
    is_calm = all(event.guard(state.values) is False for event in openers)
    moments = [state.values, *([state.at(_MOMENT)[0]] if is_calm else [])]
    sides = {}
    for name in (each for each in wanted if each in kinks):
        gaps = (left - right for left, right in map(kinks[name].sides, moments))
        if math.isfinite(gap := next((each for each in gaps if each), math.nan)):
            sides[name] = math.copysign(1.0, gap)
    return sides
