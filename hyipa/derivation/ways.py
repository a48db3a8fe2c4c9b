"""The ways in which an event can come about, each with its τ′ and with what is known then."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from hyipa.calculus import event_rule
from hyipa.calculus.core import SLIDING, Kind, Surface, Timer
from hyipa.calculus.derivatives import along
from hyipa.calculus.terms import Select
from hyipa.derivation.algebra import outcomes, substituted
from hyipa.derivation.causes import Facts, Substitution
from hyipa.derivation.followers import Followers
from hyipa.derivation.margins import Margins
from hyipa.derivation.regions import Choice, Regions, later
from hyipa.derivation.scenes import Scene
from hyipa.derivation.system import EventType
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

CAUSE = ModelSymbol("τ' of the cause", "tau", 0)


def flow_symbol(state: ModelSymbol, is_after: bool = False) -> ModelSymbol:
    return ModelSymbol(state.name, f"flow {'after' if is_after else 'before'} of {state.role}", state.owner)


@dataclass(eq=False)
class Way:
    """How an event comes about: by a crossing, a timer or (None) another event. Its τ′ is shift / speed."""

    trigger: tuple[Surface, int] | Timer | None
    kind: str
    shift: sp.Expr
    speed: sp.Expr
    scene: Scene

    @property
    def is_crossing(self) -> bool:
        return isinstance(self.trigger, tuple)


class Ways:
    def __init__(self, regions: Regions) -> None:
        self.regions, self.system, self.rules = regions, regions.system, regions.rules
        self.flows_before = {state: flow_symbol(state) for state in regions.flows}
        self._later_outputs = {y: later(y) for y in self.system.outputs}
        self._written = functools.cache(self._find_written)
        read = set(symbols_in(*regions.flows.values(), *(regions.g[kink] for kink in regions.kinks)))
        self.followers = Followers(regions)
        self._margins = Margins(regions, self.followers.is_left_to_transition)
        self.seen_expiries = {
            timer: each for timer, each in self.system.expiries.items() if timer.pending in read
        }
        """Those that change a flow by themselves, and so are events of their own."""

    def disturbs(self, event_type: EventType, flow: sp.Expr) -> bool:
        """Whether it may change a flow itself, or change the side of a kink on which that flow hangs."""
        regions, pending, seen = self.regions, [flow], set[Surface]()
        direct = self._written(event_type, False) | self._later_outputs
        while pending:
            if event_type.changes(value := pending.pop(), direct):
                return True
            choices = (regions.choices.get(each) for each in symbols_in(value))
            kinks = {each.subject for each in choices if each and isinstance(each.subject, Surface)}
            for kink in kinks - seen:
                g = regions.g[kink]
                for crossed, _ in event_type.crossings:
                    is_related = not set(symbols_in(g)).isdisjoint(symbols_in(regions.g[crossed]))
                    if is_related and not self.system.number(substituted(g, regions.level_of(crossed))):
                        return True
                seen.add(kink)
                pending += [g, along(g, regions.flows)]
        return False

    def of(self, event_type: EventType) -> Iterator[Way]:
        regions, action = self.regions, event_type.action
        is_left = all(self.followers.is_left_to_transition(event_type, each) for each in event_type.sources)
        for surface, direction in () if is_left else event_type.crossings:
            scene = self._scene(event_type, (surface, direction))
            if all(scene.allowed.values()):
                yield self._crossing((surface, direction), regions.g[surface], scene)
        triggers = action.after or () if action else [event_type.expiry]
        timers = [each for each in triggers if isinstance(each, Timer)]
        for timer in timers:
            scene, expiry = self._scene(event_type, None), self.rules.expiries.get(timer)
            if timer in self.seen_expiries and not event_type.expiry:
                yield Way(None, "induced", CAUSE, sp.S.One, scene)
            elif timer.odometer != t:
                yield self._crossing(timer, timer.odometer - timer.level, scene)
            elif expiry is not None:
                yield Way(timer, expiry.kind, self.rules.due_time_derivative(timer), sp.S.One, scene)
        if not self.followers.changes_region(event_type) and self._margins.may_be_induced(event_type):
            scene = self._scene(event_type, None)
            scene.is_induced = True
            yield Way(None, "induced", CAUSE, sp.S.One, scene)

    def _crossing(self, trigger: tuple[Surface, int] | Timer, g: sp.Expr, scene: Scene) -> Way:
        if all(term.could_extract_minus_sign() for term in sp.Add.make_args(along(g, self.flows_before))):
            g = -g
        shift = event_rule.crossing_time_derivative(self.system.derivative(g), sp.S.One)
        return Way(
            trigger, "endogenous" if shift != 0 else "exogenous", shift, along(g, self.flows_before), scene
        )

    def _scene(self, event_type: EventType, crossing: tuple[Surface, int] | None) -> Scene:
        regions, kink = self.regions, event_type.kink
        scene = Scene(regions, after=self._after(event_type, crossing is not None))
        mode = regions.modes.get(event_type.mode)
        if mode is not None:
            sources = [each for each in event_type.sources if self._can_cross(event_type, each, crossing)]
            scene.allowed[mode] = tuple(
                each for each in sources if not self.followers.is_left_to_transition(event_type, each)
            )
        elif event_type.mode in self.followers.sliding:
            scene.allowed[regions.kinks[self.followers.sliding[event_type.mode]]] = (SLIDING,)
        if crossing is not None:
            scene.crossed, scene.known = crossing[0], regions.level_of(crossing[0])
            scene.leaves_its_region = kink is not None
            if kink is not None or event_type in self.followers.covered:
                scene.allowed[regions.kinks[crossing[0]]] = (-crossing[1],)
            elif event_type.mode in self.followers.sliding and not scene.known:
                scene.known = _solved_for_a_term(regions.g[crossing[0]])
        for value in next(iter(scene.allowed.values()), [None]) if not event_type.expiry else ():
            scene.facts[value] = self._facts(event_type, value if mode else event_type.sources[0], crossing)
        if mode is not None and (entered := scene.after.get(event_type.mode)) in regions.choices:
            chosen = sorted(outcomes(event_type.writes[event_type.mode]) or ())
            scene.allowed[regions.choices[entered]] = tuple(chosen or mode.values)
        if event_type.expiry and not event_type.expiry.concurrent:
            running = Choice(event_type.expiry.pending, {1: {event_type.expiry.pending: sp.S.One}})
            scene.allowed[running] = (1,)
        return scene

    def _facts(
        self, event_type: EventType, source: int | None, crossing: tuple[Surface, int] | None
    ) -> Facts:
        """Another event of this instant may already have brought a moving state to the edge."""
        facts = self.regions.causes.facts(event_type, source, crossing)
        exact, moves = self.regions.readable.exact, self.system.moves
        found = [(exact(g), signs | {0} if moves(g) else signs) for g, signs in facts]
        if crossing is not None:
            directions = frozenset([crossing[1]] if crossing[1] else (-1, 1))
            found.append((along(self.regions.g[crossing[0]], self.regions.flows), directions))
        return found

    def _can_cross(
        self, event_type: EventType, source: int | None, crossing: tuple[Surface, int] | None
    ) -> bool:
        """Whether the state can be on the near side of the surface in this mode."""
        if crossing is None or not crossing[1]:
            return True
        regions, (surface, direction) = self.regions, crossing
        mode, watched = (
            regions.modes[event_type.mode],
            event_type.kink.kinked_in if event_type.kink else [None],
        )
        if all(each and each.variable == event_type.mode and source not in each.indices for each in watched):
            return False
        near = [(regions.g[surface], frozenset([-direction]))]
        return Scene(regions, lasts=True, facts={None: near}).is_possible({mode: source})

    def _find_written(self, event_type: EventType, is_crossing: bool) -> Substitution:
        values = self.rules.writes(event_type, lambda _: sp.S.Zero, sp.S.Zero)[0]
        if event_type.action and event_type.action.kind == Kind.KINK:
            # A flow moves a floor by one step, and a jump by any number.
            floors = {v: x for v, x in values.items() if isinstance(x, Select)}
            values |= {v: x.args[2] if is_crossing else later(v) for v, x in floors.items()}
        return {v: self.regions.readable.exact(x) for v, x in values.items() if v not in self.rules.cost_of}

    def _after(self, event_type: EventType, is_crossing: bool) -> Substitution:
        after = dict(self._written(event_type, is_crossing))
        own = event_type.kink or self.followers.sliding.get(event_type.mode)
        covered = [self.followers.covered[event_type]] if event_type in self.followers.covered else []
        for each in (
            change for cause in [event_type, *covered] for change in self.followers.changes_of_region(cause)
        ):
            # The side that a state goes to is open, unless it stops sliding or cannot start to.
            surface = each.kink or self.followers.sliding.get(each.mode)
            if surface and (surface is not own or (event_type.kink and surface.sliding)):
                after |= {flag: later(flag) for flag in self.regions.kinks[surface].values[0]}
        return after | self._later_outputs


def _solved_for_a_term(g: sp.Expr) -> Substitution:
    """g = 0, solved for a term such as sin(t)."""
    factor, term = max((each.as_coeff_Mul() for each in sp.Add.make_args(g)), key=lambda each: each[1].has(t))
    return {term: term - g / factor} if term.has(t) else {}
