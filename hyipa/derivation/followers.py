"""What an event may set off in its instant, and which of that is printed as part of its own rule."""

from __future__ import annotations

from collections import defaultdict

from hyipa.derivation.margins import threshold
from hyipa.derivation.regions import Regions
from hyipa.derivation.system import EventType


class Followers:
    def __init__(self, regions: Regions) -> None:
        self.system = regions.system
        self.sliding = {each.sliding: each for each in regions.kinks if each.sliding is not None}
        self.of: dict[EventType, list[EventType]] = defaultdict(list)
        for effect, causes in regions.causes.inducers.items():
            for cause in causes:
                self.of[cause].append(effect)
        thresholds: dict[object, list[EventType]] = defaultdict(list)
        for each in self.system.event_types:
            if (guard := threshold(self.system, each)) and 0 in guard[1] and each.crossings:
                thresholds[each.crossings[0]].append(each)
        kinks = (each for each in self.system.event_types if each.kink and each.crossings)
        self._shared = {
            each: self._sharers(each, thresholds[each.crossings[0]])
            for each in kinks
            if each.crossings[0] in thresholds
        }
        self.covered = {each: kink for kink, sharers in self._shared.items() for each in sharers}
        """For a transition, the crossing of a kink that is part of its rule."""

    def _sharers(self, kink: EventType, thresholds: list[EventType]) -> list[EventType]:
        """The transitions of one component that fire at this crossing, if it sets off no other."""
        effects = {each for cause in self.changes_of_region(kink) for each in self.of[cause]}
        modes = {each.mode for each in thresholds}
        if len(modes) != 1 or not all(each in thresholds or self.changes_region(each) for each in effects):
            return []
        sources = {source for each in thresholds for source in each.sources}
        return thresholds if modes == {kink.mode} or sources == {*self.system.values_of(*modes)} else []

    def is_left_to_transition(self, kink: EventType, source: int | None) -> bool:
        """Whether in this mode the crossing always fires a transition, whose rule then covers both."""
        return any(each.mode != kink.mode or source in each.sources for each in self._shared.get(kink, ()))

    def changes_region(self, event_type: EventType) -> bool:
        return event_type.kink is not None or event_type.mode in self.sliding

    def changes_of_region(self, event_type: EventType) -> list[EventType]:
        """Those that it may set off, directly or through one another."""
        answers = (
            [each for each in self.system.event_types if each.timer is event_type.expiry]
            if event_type.expiry
            else []
        )
        found, pending = {event_type: None}, [event_type, *answers]
        while pending:
            for each in self.of[pending.pop()]:
                if each not in found and self.changes_region(each):
                    found[each] = None
                    pending.append(each)
        return list(found)

    def has_transitions(self, event_type: EventType) -> bool:
        followers = (each for cause in self.changes_of_region(event_type) for each in self.of[cause])
        return bool(event_type.expiry) or any(not self.changes_region(f) for f in followers)
