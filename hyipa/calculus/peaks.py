"""Running maxima. A peak *is* its quantity while that sets a record, and else a stored value, so nothing drifts.

The quantity is read through copies of whatever changes without an action, such as outputs and the sides of kinks.
So its value from before a jump, and that value's derivative, are still at hand when the jump is dealt with.
"""

from __future__ import annotations

import enum

import sympy as sp

from hyipa.calculus.core import Action, Core, Effect, Kind, Modes, Role, Timer, Use
from hyipa.calculus.derivatives import along, rounding, trend
from hyipa.calculus.kinks import Continuous, Surfaces
from hyipa.calculus.terms import (
    ALWAYS,
    AllOf,
    AnyOf,
    Between,
    Frozen,
    Magnitude,
    NonNegative,
    Positive,
    Select,
    Vanishing,
    equals,
)
from hyipa.errors import refuse
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import rewriting, symbols_in
from hyipa.native import ROUNDING

_TIED_VALUES, _TIED_SLOPES = 1e-12, 1e-6
"""Two maxima tie if they differ by less than the first share, and their derivatives by more than the second."""

_SET_BY_ACTIONS = ("time", "constant", "state", "signal", "cost")


class _Phase(enum.IntEnum):
    UNSET = 0
    FORGOTTEN = enum.auto()
    """The stored value serves only until the transitions of this instant have fired."""
    JUMPED = enum.auto()
    RECORD = enum.auto()
    FALLING = enum.auto()
    CLIMBING = enum.auto()
    """Only here is the gap watched, since it has a double root where the quantity turns."""


_WITHOUT_PAST = [_Phase.UNSET, _Phase.FORGOTTEN]
_SETTLED = [_Phase.RECORD, _Phase.FALLING, _Phase.CLIMBING]


class Peak:
    """The peak's symbol is its stored value. Until `add_peaks`, it also stands for the peak itself."""

    def __init__(self, surfaces: Surfaces, symbol: ModelSymbol, quantity: sp.Expr) -> None:
        core = surfaces.core
        self.symbol, self.origin, self._core, self._surfaces = symbol, core.origins[symbol], core, surfaces
        self.unmixed = self.quantity = quantity
        self._phase = core.variable(f"{symbol.name} phase", "mode", self.origin)
        self._is_record = equals(self._phase, _Phase.RECORD)
        self._copies: dict[ModelSymbol, ModelSymbol] = {}

    def stand_in_flow(self) -> sp.Expr:
        """From which sliding learns how fast a surface that reads the peak moves."""
        return Select(self._is_record, along(self.quantity, self._core.flows), 0)

    def follow(self, quantity: sp.Expr) -> None:
        """Take the quantity as sliding has left it, with no other peak in it."""
        core, stored = self._core, self.symbol
        for read in _behind(core, quantity):
            if read.role not in _SET_BY_ACTIONS and read not in core.flows:
                role = "flag" if read.role in ("flag", "mode", "parameter") else "state"
                self._copies[read] = core.variable(f"{read.name} as last seen", role, self.origin)
        # A parameter changes only on line. Its copy tells of that, but has no derivative.
        stand_ins = {read: copy for read, copy in self._copies.items() if read.role != "parameter"}
        self.quantity, self._seen = quantity, rewriting(stand_ins.get)(quantity)
        self.value, self._before = stored, stored
        if core.moves(quantity):
            self.value = Select(self._is_record, self._seen, stored)
            self._before = Select(
                AllOf(self._is_record, _is_at_least(self._seen, stored)), self._seen, stored
            )

    def raised_to(self, quantity: sp.Expr) -> sp.Expr:
        """Its value once a jump of this instant is taken in."""
        greater = Select(_is_at_least(self._before, quantity), self._before, quantity)
        return Select(self._phase_in(_WITHOUT_PAST), quantity, greater)

    def add_actions(self) -> None:
        core = self._core
        core.modes[self._phase] = ([phase.name.lower() for phase in _Phase], _Phase.UNSET)
        self._hook_jumps()
        copying = [
            Effect(Role.STORE, copy, Frozen(read) if read.role == "parameter" else read)
            for read, copy in self._copies.items()
        ]
        # Kinks have no sides during the set-up, so this first value only keeps its readers finite.
        first = Select(Positive(sp.Float(1e300) - Magnitude(self.quantity)), self.quantity, 1)
        core.setup.append([Effect(Role.STORE, self.symbol, first)])
        opening = [Effect(Role.STORE, self.symbol, self.quantity), self._enter(_Phase.FORGOTTEN), *copying]
        self._add(Kind.KINK, [_Phase.UNSET], ALWAYS, opening)

        is_record = AnyOf(self._phase_in(_WITHOUT_PAST), _is_at_least(self.quantity, self._before))
        settling = [
            *self._tie_probes(),
            Effect(Role.STORE, self.symbol, self.raised_to(self.quantity)),
            Effect(Role.STORE, self._phase, Select(is_record, _Phase.RECORD, _Phase.FALLING)),
            *copying,
        ]
        # The first of these to fire does the work, with its own τ′. That of a jump counts before that of a corner.
        self._add(Kind.PEAK, [_Phase.FORGOTTEN, _Phase.JUMPED], ALWAYS, settling)
        for reads in self._copied_jumps_and_corners():
            differences = (Positive(Magnitude(read - self._copies[read])) for read in reads)
            self._add_when(_SETTLED, Select(AnyOf(*differences), 1, -1), (1, 1), settling)
        if core.moves(self.quantity):
            self._add_turns(settling)
        core.finale.append([*self._tie_probes(), Effect(Role.STORE, self.symbol, self._before)])

    def _add_turns(self, settling: list[Effect]) -> None:
        speed = trend(self._seen, self._core.flows)
        turning = [self._tie_probe(self._seen, self.symbol), Effect(Role.STORE, self.symbol, self._before)]
        self._add_when([_Phase.RECORD], speed, (-1, -1), [*turning, self._enter(_Phase.FALLING)])
        self._add_when([_Phase.FALLING], speed, (1, 1), [self._enter(_Phase.CLIMBING)])
        self._add_when([_Phase.CLIMBING], speed, (-1, 0), settling)
        self._add_when([_Phase.CLIMBING], self._seen - self.symbol, (1, 1), [self._enter(_Phase.RECORD)])

    def _hook_jumps(self) -> None:
        """An action that changes the quantity first stores the peak so far."""
        reads = set(_behind(self._core, self.quantity))
        for delay in self._core.delays:
            if delay.value in reads:
                # Only a jump that arrives is announced beforehand.
                delay.is_even = delay.needs_lag = True
        jumped = Select(self._phase_in(_WITHOUT_PAST), self._phase, _Phase.JUMPED)
        for action in self._core.actions:
            reset = next((effect for effect in action.effects if effect.target == self.symbol), None)
            targets = [*(effect.target for effect in action.effects), *action.cancels]
            written = [each.pending if isinstance(each, Timer) else each for each in targets]
            if reset is None and reads.isdisjoint(written):
                continue
            value, phase = (self._before, jumped) if reset is None else (reset.value, _Phase.JUMPED)
            if value is sp.S.NegativeInfinity:
                value, phase = self._before, _Phase.UNSET
            action.effects = [
                *(effect for effect in action.effects if effect is not reset),
                self._tie_probe(self._seen, self.symbol, self._phase_in(_SETTLED)),
                Effect(Role.STORE, self.symbol, value),
                self._enter(phase),
            ]

    def _copied_jumps_and_corners(self) -> list[list[ModelSymbol]]:
        corners = {
            surface.side
            for surface in self._core.surfaces
            if all(use is not Use.CLIFF for _, use in surface.uses)
        }
        jumps = [read for read in self._copies if read not in corners]
        bends = [read for read in self._copies if read in corners]
        return [reads for reads in (jumps, bends) if reads]

    def _tie_probes(self) -> list[Effect]:
        """Of the stored value with the quantity before a jump, and of the greater with the quantity after it."""
        has_past = Between(self._phase, _Phase.JUMPED, _Phase.CLIMBING)
        return [
            self._tie_probe(self._seen, self.symbol, self._phase_in(_SETTLED)),
            self._tie_probe(self.quantity, self._before, has_past),
        ]

    def _tie_probe(self, one: sp.Expr, other: sp.Expr, region: sp.Expr = ALWAYS) -> Effect:
        size = rounding(one) + rounding(other)
        is_tied = AllOf(region, NonNegative(_TIED_VALUES * size - Magnitude(one - other)))
        scaled = Vanishing(one - other) / Magnitude(_TIED_SLOPES * size + _TIED_VALUES)
        wording = f"{self.origin} has two maxima of one height, a tie that a parameter breaks"
        return Effect(Role.GAUGE, wording, Select(is_tied, scaled, 1))

    def _phase_in(self, phases: list[_Phase]) -> sp.Expr:
        return Between(self._phase, min(phases), max(phases))

    def _enter(self, phase: sp.Expr | int) -> Effect:
        return Effect(Role.STORE, self._phase, sp.Integer(phase) if isinstance(phase, int) else phase)

    def _add_when(
        self, phases: list[_Phase], g: sp.Expr, signs: tuple[int, int], effects: list[Effect]
    ) -> None:
        """The peak is continuous in the time of each such action, so its surface is no guard that could be grazed."""
        rewriter = Continuous(self._surfaces, {}, self.origin, self._modes(phases))
        if (condition := rewriter.signed(g, *signs, Use.BACKGROUND, ALWAYS)) != 0:
            self._add(Kind.PEAK, phases, condition, effects)

    def _add(self, kind: Kind, phases: list[_Phase], condition: sp.Expr, effects: list[Effect]) -> None:
        action = Action(
            self.symbol.name, kind, self.origin, self._modes(phases), condition, effects=[*effects]
        )
        action.is_silent = True
        self._core.actions.append(action)

    def _modes(self, phases: list[_Phase]) -> Modes:
        return Modes(self._phase, tuple(map(int, phases)))

    def in_surface(self, g: sp.Expr) -> sp.Expr:
        """The gap to its own quantity is exactly 0 at a record, where rounding would give it any sign."""
        is_gap = any(g == sign * (self.unmixed - self.symbol) for sign in (1, -1))
        return Select(self._is_record, 0, g) if is_gap and self.value != self.symbol else g


def prepare_for_sliding(core: Core, peaks: list[Peak]) -> None:
    """Each quantity is listed as an observable, so that it takes the mixture that an output would."""
    for peak in peaks:
        core.observables[peak.symbol] = peak.quantity
        if peak.symbol in core.flows:
            core.flows[peak.symbol] = peak.stand_in_flow()


def add_peaks(core: Core, peaks: list[Peak]) -> None:
    """Puts each peak's value wherever its symbol is read, and adds the actions that keep it."""
    quantities = {peak: core.observables[peak.symbol] for peak in peaks}
    _refuse_circular_mixtures(core, quantities)
    values: dict[sp.Expr, sp.Expr] = {}
    last_values: dict[sp.Expr, sp.Expr] = {}  # A path may stop before a jump is taken in.
    for peak in peaks:
        core.flows.pop(peak.symbol, None)
        peak.follow(rewriting(values.get)(quantities[peak]))
        values[peak.symbol] = peak.value
        last_values[peak.symbol] = peak.raised_to(rewriting(last_values.get)(quantities[peak]))
    now, at_the_end = rewriting(values.get), rewriting(last_values.get)
    for expressions in (core.flows, core.definitions):
        expressions.update({symbol: now(value) for symbol, value in expressions.items()})
    core.observables.update({symbol: at_the_end(value) for symbol, value in core.observables.items()})
    for surface in core.surfaces:
        if any(read in values for read in symbols_in(surface.g)):
            surface.written = g = surface.g
            for peak in peaks:
                g = peak.in_surface(g)
            surface.g = now(g)
    for action in core.actions:
        action.effects = [effect._replace(value=now(effect.value)) for effect in action.effects]
    core.finale = [[each._replace(value=at_the_end(each.value)) for each in stage] for stage in core.finale]
    for peak in peaks:
        core.observables[peak.symbol] = last_values[peak.symbol]
        peak.add_actions()


def _refuse_circular_mixtures(core: Core, quantities: dict[Peak, sp.Expr]) -> None:
    """While a relay slides, its output is a mixture. A peak of that may not steer the sliding."""
    relays = [surface for surface in core.surfaces if surface.sliding is not None]
    speeds = [along(surface.g, core.flows) for surface in relays]
    steering = set(_behind(core, *speeds, *(surface.g for surface in relays)))
    for peak, quantity in quantities.items():
        reads = set(_behind(core, quantity))
        if peak.symbol in steering and any(surface.sliding in reads for surface in relays):
            fix = "Follow a state, or declare modes for the two sides of that jump."
            problem = f"follows a quantity that jumps where a state may slide, and steers such a state. {fix}"
            raise refuse(peak.origin.label, problem, peak.origin.place)


def _behind(core: Core, *expressions: sp.Expr) -> list[ModelSymbol]:
    """What they read, themselves or through outputs. An output may keep its value and change its derivative."""
    found: dict[ModelSymbol, None] = {}
    while fresh := [read for read in symbols_in(*expressions) if read not in found]:
        found |= dict.fromkeys(fresh)
        expressions = tuple(core.definitions[read] for read in fresh if read in core.definitions)
    return list(found)


def _is_at_least(one: sp.Expr, other: sp.Expr) -> sp.Expr:
    return NonNegative(one - other + ROUNDING * (rounding(one) + rounding(other)))
