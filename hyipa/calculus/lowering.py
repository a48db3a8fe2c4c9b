"""Lowers a model's declarations to the core."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import networkx as nx
import sympy as sp

from hyipa.calculus.core import Action, Core, DrawScorer, Effect, Kind, Modes, Origin, Role, Timer, Use
from hyipa.calculus.delays import Delays
from hyipa.calculus.hazards import UNIT_EXPONENTIAL, hazard_timers
from hyipa.calculus.kinks import Continuous, Surfaces
from hyipa.calculus.opening import resolve_kinks_in_setup
from hyipa.calculus.pacing import pace, watch_rate
from hyipa.calculus.peaks import Peak, add_peaks, prepare_for_sliding
from hyipa.calculus.requirements import Requirements, require_at_firing
from hyipa.calculus.signals import Signal
from hyipa.calculus.sliding import add_sliding
from hyipa.calculus.sums import additive_groups, narrow_sum
from hyipa.calculus.terms import ALWAYS, AllOf, AnyOf, Negation, NonNegative, Select, equals, pick
from hyipa.calculus.variates import Formula
from hyipa.errors import refuse
from hyipa.model.declarations import ByMode, Declarations, Mode, Rule, Transition
from hyipa.model.delays import Delayed, read_at_present
from hyipa.model.edges import Edge
from hyipa.model.laws import probability_margins
from hyipa.model.processes import Process
from hyipa.model.sequences import sequences_in, shared_sequences
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import has, symbols_in, text_of

Signals = Mapping[ModelSymbol, Process | sp.Expr]


def lower(
    declared: Declarations, replaced: Signals, finals: bool = True, scorer: DrawScorer | None = None
) -> Core:
    """Without `finals`, the final costs are left out of the finale and kept in `Core.finals`."""
    return _Lowering(declared, {**declared.signals, **replaced}, scorer).run(finals)


def _modes(modes: tuple[Mode | None, ...]) -> Modes | None:
    listed = [mode for mode in modes if mode is not None]
    return Modes(listed[0]._part.symbol, tuple(mode._index for mode in listed)) if listed else None


def _is_zero(cases: ByMode) -> bool:
    return all(value.is_number and value.is_zero for value in cases.values())


class _Lowering:
    def __init__(self, declared: Declarations, signals: Signals, scorer: DrawScorer | None) -> None:
        self.declared = declared
        self.signals = signals
        self.core = Core(declared.name, dict(declared.settings), draw_scorer=scorer)
        self.surfaces = Surfaces(self.core)
        self.meanings: dict[ModelSymbol, sp.Expr] = {}
        self.delays = Delays(self.surfaces, self.meanings)
        self.timers: dict[ModelSymbol, Timer] = {}
        self.hazards, hidden_timers = hazard_timers(declared)
        self.declared_timers = {**declared.timers, **hidden_timers}
        self.clock_rates: dict[ModelSymbol, sp.Expr] = {}
        self.triggers: dict[ModelSymbol | Transition, list[Timer | Action]] = defaultdict(list)
        self.tallies: dict[tuple[ModelSymbol, Transition], ModelSymbol] = {}
        self.shares: dict[ModelSymbol, list[ModelSymbol]] = defaultdict(list)
        self.peaks: list[Peak] = []
        self.shaping = self._read_by_the_dynamics()
        reset = {state for transition in declared.transitions for state in transition._rule.reset}
        resting = {symbol for symbol, state in declared.states.items() if _is_zero(state.flow)}
        self.unchanging = {*declared.settings, *(resting - reset - declared.peaks.keys())}
        charges = [value for cost in declared.costs.values() for value in cost.rate.values()]
        self.live_costs = {
            symbol for symbol in [*self.shaping, *symbols_in(*charges)] if symbol.role == "cost"
        }

    def run(self, finals: bool) -> Core:
        core, declared = self.core, self.declared
        for symbol, place in declared.places.items():
            core.origins[symbol] = Origin(f"{declared.kind_of(symbol)} {symbol.name!r}", place)
        for transition, symbol in self.hazards.items():
            core.origins[symbol] = Origin(f"transition {transition.name!r}", transition._rule.place)
        for part in declared.parts:
            if part.modes:
                core.modes[part.symbol] = ([mode.name for mode in part.modes], part.initial)
        for sequence in shared_sequences(declared, self.signals):
            core.positions[sequence] = core.variable("position", "flag", Origin(str(sequence), None))
        # Which variables move must be known before any expression is rewritten.
        self._declare_moving_variables()
        self._outputs()
        self._flows()
        self._setup()
        self._cost_shares()
        self.delays.connect()
        self._transitions()
        self._invariants()
        Requirements(declared, self.signals).lower(core, self.surfaces, self.meanings)
        self._finale(finals)
        for symbol in declared.places:
            if symbol.role not in ("parameter", "constant", "mode") or symbol in core.modes:
                whole = sp.Add(*self.shares[symbol]) if symbol.role == "cost" else symbol
                core.observables[symbol] = self.meanings.get(symbol, whole)
        resolve_kinks_in_setup(core, self.surfaces)
        prepare_for_sliding(core, self.peaks)
        add_sliding(core, self.surfaces)
        if self.peaks:
            add_peaks(core, self.peaks)
        self.delays.finish()
        core.actions.sort(key=lambda action: action.kind)
        return core

    def _continuous(self, origin: Origin, modes: Modes | None) -> Continuous:
        return Continuous(self.surfaces, self.meanings, origin, modes)

    def _cases(self, cases: ByMode, label: str, symbol: ModelSymbol) -> sp.Expr:
        """One expression that selects on the mode. Modes with equal expressions share a branch."""
        branches: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
        for mode, value in cases.items():
            in_mode_declaration = mode is not None and self.declared.kind_of(symbol) == "state"
            place = mode._place if mode and in_mode_declaration else self.core.origins[symbol].place
            lowered = self._continuous(Origin(label, place), _modes((mode,))).value(value)
            branches[lowered].append(ALWAYS if mode is None else equals(mode._part.symbol, mode._index))
        result = sp.S.Zero
        for value, tests in reversed(branches.items()):
            result = Select(AnyOf(*tests), value, result)
        return result

    def _read_by_the_dynamics(self) -> set[ModelSymbol]:
        declared = self.declared
        cases: list[Mapping[Any, sp.Expr]] = [
            *(state.flow for state in declared.states.values()),
            *(timer.rate for timer in self.declared_timers.values()),
            *(output or {} for output in declared.outputs.values()),
            *declared.peaks.values(),
            *(cost.on for cost in declared.costs.values()),
        ]
        expressions = [mode._invariant for part in declared.parts for mode in part.modes]
        for rule in (transition._rule for transition in declared.transitions):
            cases += [rule.targets, rule.reset, rule.start, rule.carry]
            expressions += [] if rule.when is None else [rule.when]
            expressions += [rule.on.expression] if isinstance(rule.on, Edge) else []
        return set(symbols_in(*expressions, *(value for each in cases for value in each.values())))

    def _declare_moving_variables(self) -> None:
        core, declared = self.core, self.declared
        moving = [symbol for symbol, state in declared.states.items() if not _is_zero(state.flow)]
        moving += [
            s for s, cost in declared.costs.items() if s in self.live_costs and not _is_zero(cost.rate)
        ]
        for symbol, timer in self.declared_timers.items():
            origin, rate = core.origins[symbol], timer.rate.get(None)
            if rate is not None and rate.is_number and rate > 0:
                odometer, scale = t, self._continuous(origin, None).value(rate)
                self.clock_rates[symbol] = scale
            else:
                odometer, scale = core.variable(f"{symbol.name} elapsed", "state", origin), sp.S.One
                moving.append(odometer)
            level = core.variable(f"{symbol.name} due", "level", origin)
            pending = core.variable(f"{symbol.name} pending", "flag", origin)
            carried = [*timer.ranks, *(value for value in timer.carried if value not in timer.ranks)]
            self.timers[symbol] = Timer(origin, odometer, level, pending, timer.concurrent, carried)
            if timer.ranks:
                self.timers[symbol].ranks = len(timer.ranks)
                self.timers[symbol].taken = core.variable(f"{symbol.name} taken", "level", origin)
            if symbol in declared.timers:
                self.timers[symbol].duration = core.variable(f"{symbol.name} duration", "record", origin)
            self.meanings[symbol] = Select(equals(pending, 0), 0, scale * (level - odometer))
        core.timers.extend(self.timers.values())
        core.flows.update(dict.fromkeys(moving, sp.S.Zero))

    def _outputs(self) -> None:
        """A still output is a variable. One that moves, or that only costs read, is written out where it is read."""
        smooth: dict[ModelSymbol, ByMode] = {
            s: {None: p} for s, p in self.signals.items() if isinstance(p, sp.Expr)
        }
        peaks = self.declared.peaks
        outputs = {**smooth, **{s: cases or {} for s, cases in self.declared.outputs.items()}, **peaks}
        graph = nx.DiGraph()
        graph.add_nodes_from(outputs)
        for symbol, cases in outputs.items():
            reads = symbols_in(*map(read_at_present, cases.values()))
            graph.add_edges_from((read, symbol) for read in reads if read in outputs)
        for symbol in nx.topological_sort(graph):
            if isinstance(past := outputs[symbol].get(None), Delayed):
                self.meanings[symbol] = self.delays.declare(symbol, past)
                continue
            value = self._cases(outputs[symbol], self.core.origins[symbol].label, symbol)
            reads_a_peak = bool(peaks) and not peaks.keys().isdisjoint(symbols_in(value))
            if symbol in peaks:
                self.peaks.append(Peak(self.surfaces, symbol, value))
                self.core.flows.update({symbol: sp.S.Zero} if self.core.moves(value) else {})
            elif self.core.moves(value) or reads_a_peak or symbol in smooth or symbol not in self.shaping:
                self.meanings[symbol] = value
            else:
                self.core.definitions[symbol] = value

    def _flows(self) -> None:
        core = self.core
        for symbol, state in self.declared.states.items():
            if symbol in core.flows:
                core.flows[symbol] = self._cases(state.flow, f"the flow of {symbol.name!r}", symbol)
        for symbol, timer in self.timers.items():
            self.triggers[symbol].append(timer)
            if timer.odometer == t:
                continue
            cases = self.declared_timers[symbol].rate
            rate = self._cases(cases, f"the rate of {timer.origin.label}", symbol)
            pace(self.surfaces, symbol.name, timer, rate)
            if core.moves(rate) and not all(case.is_nonnegative for case in cases.values()):
                watch_rate(self.surfaces, timer.origin, rate, equals(timer.pending, 0))

    def _signal(self, symbol: ModelSymbol, process: Process) -> Signal:
        return Signal(self.surfaces, self.meanings, symbol, process, self.unchanging)

    def _start(
        self, formula: Formula, symbol: ModelSymbol, duration: sp.Expr, restarts: bool = False
    ) -> None:
        lowered = formula.side(f"start {symbol.name}", duration)
        formula.start(self.timers[symbol], lowered / self.clock_rates.get(symbol, 1), restarts)

    def _setup(self) -> None:
        core, declared = self.core, self.declared
        for symbol in [*declared.places, *self.hazards.values()]:
            formula = Formula(core, self.meanings, core.origins[symbol], f"initial {symbol.name}")
            if isinstance(process := self.signals.get(symbol), Process):
                self.triggers[symbol].extend(self._signal(symbol, process).jumps)
            elif symbol in declared.states and declared.states[symbol].initial != 0:
                formula.store(symbol, formula.side("value", declared.states[symbol].initial))
            elif symbol in self.timers and self.declared_timers[symbol].initial is not None:
                self._start(formula, symbol, self.declared_timers[symbol].initial)
            if formula.effects:
                core.setup.append(formula.finish())

    def _cost_shares(self) -> None:
        """Each cost is a sum of shares, one for each group of its terms, so an event touches only its own."""
        core = self.core
        for symbol, cost in self.declared.costs.items():
            origin = core.origins[symbol]
            rate = self._cases(cost.rate, f"the rate of {origin.label}", symbol)
            if symbol in self.live_costs:
                self.shares[symbol] = [symbol]
                self.tallies.update({(symbol, transition): symbol for transition in cost.on})
                if symbol in core.flows:
                    core.flows[symbol] = rate
                continue
            for group in additive_groups(rate):
                self.shares[symbol].append(core.variable(symbol.name, "share", origin))
                core.flows[self.shares[symbol][-1]] = group
            for transition in cost.on:
                self.shares[symbol].append(core.variable(symbol.name, "tally", origin))
                self.tallies[symbol, transition] = self.shares[symbol][-1]

    def _transitions(self) -> None:
        charges, turns = defaultdict(list), {}
        for symbol, cost in self.declared.costs.items():
            for transition, amount in cost.on.items():
                charges[transition].append((self.tallies[symbol, transition], amount))
        for transition in self.declared.transitions:
            rule = transition._rule
            origin = Origin(f"transition {transition.name!r}", rule.place)
            action = Action(transition.name, Kind.TRANSITION, origin, _modes(rule.sources), stops=rule.stop)
            action.rivals, action.only_decides = rule.rivals or rule.part, rule.only_decides
            action.cancels = [self.timers[timer] for timer in rule.cancel]
            formula = Formula(self.core, self._meanings_in(rule), origin, f"transition {transition.name}")
            if (hazard := self.hazards.get(transition)) is None:
                self._trigger(action, rule)
            else:
                action.after = [self.timers[hazard]]
                self._start(formula, hazard, UNIT_EXPONENTIAL)
            self._effects(formula, rule)
            for tally, amount in charges[transition]:
                formula.store(tally, tally + formula.side(f"cost {tally.name}", amount))
            action.effects = formula.finish()
            self.triggers[transition].append(action)
            self.core.actions.append(action)
            turns[action] = rule.turn
        self.core.actions.sort(key=lambda action: turns.get(action, 0))

    def _meanings_in(self, rule: Rule) -> dict[ModelSymbol, sp.Expr]:
        """Where an instance is taken, its timer stands for what remains of that one."""
        if rule.take is None:
            return self.meanings
        timer = self.timers[rule.take]
        left = self.clock_rates.get(rule.take, 1) * (timer.taken - timer.odometer)
        # One that is due in this instant may be overdue by a rounding error.
        return self.meanings | {rule.take: Select(NonNegative(left), left, 0)}

    def _trigger(self, action: Action, rule: Rule) -> None:
        rewriter = self._continuous(action.origin, action.source)
        on, when = rule.on, sp.true if rule.when is None else rule.when
        if on is None:
            on, when = self._equality_as_edge(rewriter, when)
        action.condition = rewriter.test(when, Use.GUARD)
        if rule.take is not None:
            action.takes = self.timers[rule.take]
            is_pending = rewriter.signed(action.takes.pending, 1, 1, Use.GUARD, ALWAYS)
            action.condition = AllOf(action.condition, is_pending)
        if isinstance(on, Edge):
            # An edge is a change of sign, so the sign must be known before its mode is entered.
            g = self._continuous(action.origin, None).value(on.expression)
            self.surfaces.find(g, action.origin, None, Use.BACKGROUND)
            surface, orientation = self.surfaces.find(g, action.origin, action.source, Use.GUARD)
            action.edge = (surface, orientation * on.direction)
        elif on is not None:
            action.after = list(self.triggers[on])

    def _equality_as_edge(self, rewriter: Continuous, when: sp.Basic) -> tuple[Edge | None, sp.Basic]:
        moving = [
            equality
            for equality in _equalities(when)
            if self.core.moves(rewriter.value(equality.lhs - equality.rhs))
        ]
        if not moving:
            return None, when
        parts = sp.And.make_args(when)
        if has(moving[0], sp.Mod, sp.floor, sp.ceiling):
            raise refuse(
                f"the guard of {rewriter.origin.label}",
                f"is {moving[0]}, in which a step function may touch the value without crossing it. "
                "For a periodic event, restart a timer; otherwise use on=hy.rises(g) or hy.falls(g).",
                rewriter.origin.place,
            )
        if len(moving) > 1 or moving[0] not in parts:
            raise refuse(
                f"the guard of {rewriter.origin.label}",
                f"combines {moving[0]}, which holds only for an instant, in a way that is no single event. "
                "Write one transition for each equality, with on=hy.crosses(a - b).",
                rewriter.origin.place,
            )
        return Edge(moving[0].lhs - moving[0].rhs, 0), sp.And(*(part for part in parts if part != moving[0]))

    def _effects(self, formula: Formula, rule: Rule) -> None:
        for relation, wording in (rule.requires or {}).items():
            require_at_firing(formula, relation, wording)
        if recorded := sequences_in(sp.Tuple(*rule.targets.values())):
            formula.store(rule.part.symbol, formula.side("target", recorded[0]))
        elif rule.targets:
            indices = [sp.Integer(mode._index) for mode in rule.targets]
            chances = formula.side("target", sp.Tuple(*rule.targets.values()))
            for margin, _, wording in probability_margins(chances) if len(indices) > 1 else ():
                formula.require(NonNegative(margin), ALWAYS, f"has a bad target: {wording}")
            chosen = formula.choose(list(chances)) if len(indices) > 1 else sp.S.Zero
            formula.store(rule.part.symbol, pick(chosen, indices))
        for state, value in rule.reset.items():
            formula.store(state, formula.side(f"reset {state.name}", value))
        for timer, duration in rule.start.items():
            self._start(formula, timer, duration, restarts=timer in rule.cancel)
            for carried in self.timers[timer].carried:
                value = formula.side(f"carry {carried.name}", rule.carry[carried])
                formula.effects.append(Effect(Role.CARRY, carried, value))

    def _invariants(self) -> None:
        for mode in (mode for part in self.declared.parts for mode in part.modes):
            origin, source = Origin(f"the invariant of mode {mode.name!r}", mode._place), _modes((mode,))
            broken = Negation(self._continuous(origin, source).test(mode._invariant, Use.INVARIANT))
            if broken != 0:
                action = Action(mode.name, Kind.FAILURE, origin, source, broken)
                action.complaint = (
                    f"{origin}, {text_of(mode._invariant)}, is about to be broken and no "
                    "transition is enabled. Add a transition that leaves the mode there, or widen the invariant"
                )
                self.core.actions.append(action)

    def _finale(self, finals: bool) -> None:
        core, meanings = self.core, dict(self.meanings)
        for symbol, cost in self.declared.costs.items():
            origin = core.origins[symbol]
            formula = Formula(core, meanings, origin, f"final {symbol.name}")
            if not finals:
                core.finals[symbol] = Formula(core, {}, origin, "").side("value", cost.final)
            terms = [*self.shares[symbol], formula.side("value", cost.final if finals else sp.S.Zero)]
            core.costs[symbol.name] = meanings[symbol] = core.variable(symbol.name, "total", origin)
            formula.store(meanings[symbol], narrow_sum(core, terms, origin))
            core.finale.append(formula.finish())


def _equalities(condition: sp.Basic) -> list[sp.Eq]:
    """The equalities that can make a condition true."""
    if isinstance(condition, sp.And | sp.Or):
        return [equality for part in condition.args for equality in _equalities(part)]
    return [condition] if isinstance(condition, sp.Eq) else []
