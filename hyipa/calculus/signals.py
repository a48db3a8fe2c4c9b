"""Lowers an input process to a variable, a timer and the actions that make it jump."""

from __future__ import annotations

import sympy as sp

from hyipa.calculus.core import Action, Effect, Kind, Role, Timer
from hyipa.calculus.kinks import Continuous, Surfaces
from hyipa.calculus.pacing import pace, watch_rate
from hyipa.calculus.terms import ALWAYS, Negation, NonNegative, Positive, Select, Vanishing, equals, pick
from hyipa.calculus.variates import Formula
from hyipa.errors import refuse
from hyipa.model.draws import Draw
from hyipa.model.processes import Jumps, MarkovModulated, OnOff, Process, Trace
from hyipa.model.sequences import sequences_in
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import has, symbols_in

_NEVER_SAMPLED = "has a rate of exactly 0, so one jump is never sampled"
_JUMPING_CHANCES = (
    "picks its next state with chances that jump at events, and a parameter moves the time of the pick "
    "past such jumps, which no sample derivative shows"
)


class Signal:
    """Adds one signal to a core. `jumps` are the actions that `on=signal` listens to.

    `unchanging` holds the symbols that keep one value along a path.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        meanings: dict[ModelSymbol, sp.Expr],
        symbol: ModelSymbol,
        process: Process,
        unchanging: set[ModelSymbol],
    ):
        core = surfaces.core
        self._core, self._meanings, self._symbol = core, meanings, symbol
        self._surfaces, self._unchanging = surfaces, unchanging
        self._origin = core.origins[symbol]
        self._phase = core.variable(f"{symbol.name} phase", "flag", self._origin)
        level = core.variable(f"{symbol.name} due", "level", self._origin)
        self._timer = Timer(self._origin, t, level, core.variable("pending", "flag", self._origin))
        core.timers.append(self._timer)
        self.jumps: list[Action] = []
        match process:
            case Jumps():
                self._cycle([(process._value, process._every)])
            case OnOff():
                self._cycle([(process._high, process._on), (process._low, process._off)])
            case MarkovModulated():
                self._chain(process)
            case Trace():
                self._trace(process)

    def _formula(self) -> Formula:
        return Formula(self._core, self._meanings, self._origin, f"signal {self._symbol.name}")

    def _jump(self, effects: list[Effect], condition: sp.Expr = ALWAYS) -> None:
        action = Action(self._symbol.name, Kind.INPUT, self._origin, None, condition, [self._timer])
        action.rivals, action.effects = self._symbol, effects
        self.jumps.append(action)
        self._core.actions.append(action)

    def _cycle(self, phases: list[tuple[sp.Expr, sp.Expr]]) -> None:
        for phase, (value, duration) in enumerate(phases):
            formula = self._formula()
            formula.store(self._symbol, formula.side(f"value {phase}", value))
            formula.start(self._timer, formula.side(f"duration {phase}", duration))
            if len(phases) > 1:
                formula.store(self._phase, sp.Integer(phase))
            effects = formula.finish()
            if phase == 0:
                self._core.setup.append(effects)
            self._jump(effects, equals(self._phase, 1 - phase) if len(phases) > 1 else ALWAYS)

    def _changes(self, expression: sp.Expr) -> bool:
        meant = (self._meanings.get(symbol, symbol) for symbol in symbols_in(expression))
        return not self._unchanging.issuperset(symbols_in(*meant))

    def _chain(self, process: MarkovModulated) -> None:
        states = range(len(process._values))
        exits = [[*row[:i], *row[i + 1 :]] for i, row in enumerate(process._generator)]
        is_paced = any(self._changes(rate) for row in exits for rate in row)
        if is_paced:
            self._pace(exits, bool(process._stays))
        for source in [None, *states]:
            formula = self._formula()
            # A rate that changes may be undefined until its own state is reached.
            rates = [
                [formula.value(rate) if i == source or not is_paced else sp.S.Zero for rate in row]
                for i, row in enumerate(process._generator)
            ]
            leaving = [sp.Add(*row[:i], *row[i + 1 :]) for i, row in enumerate(rates)]
            # A Sequence gives a value only when its state is entered, so it waits for the target.
            ready = [sp.S.Zero if sequences_in(value) else value for value in process._values]
            values = list(formula.side(f"from {source}", sp.Tuple(*ready)))
            if source is None:
                target = sp.S.Zero
                if is_paced:
                    self._probe_factors(formula, [rate for row in exits for rate in row])
                for rate in (rates[i][j] for i in states for j in states if i != j):
                    formula.require(NonNegative(rate), ALWAYS, "has a negative rate off its diagonal")
                    formula.probe(rate, ALWAYS, _NEVER_SAMPLED)
            elif leaving[source].is_zero:
                continue
            elif process._entered:
                target = formula.value(process._entered[0])
            elif process._is_recorded:
                target = sp.Integer(next(j for j in states if j != source and not rates[source][j].is_zero))
            else:
                shares = [sp.S.Zero if j == source else rates[source][j] / leaving[source] for j in states]
                target = formula.choose(shares)
                if is_paced and any(map(self._can_jump, shares)):
                    formula.probe(Vanishing(t), ALWAYS, _JUMPING_CHANCES)
            unit = None if process._stays else formula.exponential()
            # A state that is never left uses up no recorded stay.
            stays = [
                sp.S.One if stay is sp.oo else formula.value(stay, equals(target, state))
                for state, stay in enumerate(process._stays)
            ]
            for state, value in enumerate(process._values):
                if sequences_in(value):
                    values[state] = formula.value(value, equals(target, state))
            formula.store(self._phase, target)
            formula.store(self._symbol, pick(target, values))
            if is_paced:
                formula.start(self._timer, pick(target, stays) if stays else unit)
            else:
                for state, stay in enumerate(stays):
                    formula.require(NonNegative(stay), equals(target, state), "is given a negative stay")
                holding = [
                    sp.oo if q.is_zero else Select(Positive(q), stays[state] if stays else unit / q, sp.oo)
                    for state, q in enumerate(leaving)
                ]
                formula.effects.append(Effect(Role.START_AFTER, self._timer, pick(target, holding)))
            if source is None:
                self._core.setup.append(formula.finish())
            else:
                self._jump(formula.finish(), equals(self._phase, source))

    def _pace(self, exits: list[list[sp.Expr]], is_recorded: bool) -> None:
        """Run the chain's timer, a unit exponential, down at the total rate of leaving its present state.

        A recorded stay passes with the time, while that rate is above 0.
        """
        name, origin, totals = self._symbol.name, self._origin, []
        self._timer.odometer = self._core.variable(f"{name} elapsed", "state", origin)
        self._timer.duration = self._core.variable(f"{name} duration", "record", origin)
        rewriter = Continuous(self._surfaces, self._meanings, origin, None)
        for state, row in enumerate(exits):
            if any(has(rate, Draw) for rate in row):
                fix = "Put the draw in a state or a signal, and read that."
                raise refuse(origin.label, f"has a draw among rates that change. {fix}", origin.place)
            here = equals(self._phase, state)
            rates = [rewriter.value(rate, here) for rate in row]
            is_open = sp.Piecewise((1, sp.Add(*row) > 0), (0, True))
            totals.append(rewriter.value(is_open, here) if is_recorded else sp.Add(*rates))
            for lowered, rate in dict(zip(rates, row, strict=True)).items():
                if not rate.is_nonnegative:
                    watch_rate(self._surfaces, origin, lowered, Negation(here))
        pace(self._surfaces, name, self._timer, pick(self._phase, totals))

    def _probe_factors(self, formula: Formula, rates: list[sp.Expr]) -> None:
        for rate in rates:
            fixed = [factor for factor in sp.Mul.make_args(rate) if not self._changes(factor)]
            formula.probe(formula.value(sp.Mul(*fixed)), ALWAYS, _NEVER_SAMPLED)

    def _can_jump(self, share: sp.Expr) -> bool:
        """Whether the chance of a target reads what events change, so that it is a step function of the time."""
        if not has(share, Select):
            share = sp.factor_terms(share)
        return any(self._changes(read) and not self._core.moves(read) for read in symbols_in(share))

    def _trace(self, process: Trace) -> None:
        formula = self._formula()
        formula.store(self._symbol, formula.entry(process._values, self._phase))
        formula.store(self._phase, self._phase + 1)
        formula.effects.append(Effect(Role.START_AT, self._timer, formula.entry(process._ends, self._phase)))
        effects = formula.finish()
        self._core.setup.append(effects)
        self._jump(effects)
