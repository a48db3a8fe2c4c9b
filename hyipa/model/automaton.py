"""The modelling language: `Automaton` and its components."""

from __future__ import annotations

import copy
import itertools
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from hyipa.errors import refuse, suggest, user_place
from hyipa.model.checks import Checker, as_bounds, check_setting
from hyipa.model.declarations import (
    ByMode,
    CostDeclaration,
    Declarations,
    Mode,
    Part,
    Requirement,
    Setting,
    StateDeclaration,
    TimerDeclaration,
    Transition,
    as_one_expression,
)
from hyipa.model.delays import NEGATIVE_TIME, Delayed
from hyipa.model.named_draws import described_draws
from hyipa.model.python_builtins import explain_python_builtins
from hyipa.model.recorded import record_draws
from hyipa.model.symbols import ModelSymbol
from hyipa.model.transitions import check_rule, default_name
from hyipa.model.values import Value, as_number
from hyipa.storage import stored

explain_python_builtins()


@stored
class Component:
    """A sub-automaton with its own current mode, as `model.component` returns it.

    Every method that declares a quantity returns its SymPy symbol.

    Attributes
    ----------
    name
        Its name, which is the prefix of all that it declares.
    """

    def __init__(self, name: str, declared: Declarations, prefix: str) -> None:
        self.name = name
        self._declared = declared
        self._check = Checker(declared, prefix)
        self._part = Part(name, ModelSymbol(f"{prefix}mode", "mode", declared.owner))
        declared.parts.append(self._part)
        declared.places[self._part.symbol] = user_place()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    def __getattr__(self, name: str) -> Any:
        methods = [each for each in dir(type(self)) if not each.startswith("_")]
        raise AttributeError(f"{type(self).__name__} has no {name!r}. {suggest(name, methods)}")

    def parameter(
        self, name: str, value: float, bounds: tuple[Any, Any] | None = None, *, integer: bool = False
    ) -> sp.Symbol:
        """Declare a quantity that gradients are taken with respect to.

        An `integer` takes whole values only. Its entry in a gradient is J(k + 1) − J(k), and searches keep it whole.
        """
        return self._setting(name, "parameter", value, bounds, bool(integer))

    def constant(self, name: str, value: float) -> sp.Symbol:
        """Declare a number that is not differentiated, and can be changed per call without recompiling."""
        return self._setting(name, "constant", value, None)

    def state(self, name: str, initial: Value = 0) -> sp.Symbol:
        """Declare a state. It stays put in every mode that gives it no flow."""
        name = self._check.new_name(name, "state", "quantity")
        state = StateDeclaration(self._check.initial(initial, f"the initial value of {name!r}"))
        symbol = self._symbol(name, "state")
        self._declared.states[symbol] = state
        return symbol

    def signal(self, name: str, process: Any) -> sp.Symbol:
        """Declare an input: `Jumps`, `OnOff`, `MarkovModulated`, `Trace`, or an expression in `hy.t`."""
        self._check.new_name(name, "signal", "event")
        name = self._check.new_name(name, "signal", "quantity")
        process = self._check.process(process, f"signal {name!r}")
        symbol = self._symbol(name, "signal")
        self._claim("event", name)
        self._declared.signals[symbol] = process
        return symbol

    def mode(self, name: str, flow: Mapping[Any, Value] | None = None, invariant: Any = None) -> Mode:
        """Declare a mode, with `flow={state: its time derivative}` and a condition that must hold in it."""
        name = self._check.new_name(name, "mode", "mode")
        holds = (
            sp.true if invariant is None else self._check.condition(invariant, f"the invariant of {name!r}")
        )
        mode = Mode(name, self._part, holds, user_place())
        subject = f"the flow of {name!r}"
        rates: dict[ModelSymbol, ByMode] = {}
        for key, rate in self._check.mapping(flow, subject, "{x: -x}").items():
            state = self._check.symbol(key, subject, "state")
            rates[state] = {mode: self._check.expression(rate, f"the flow of {state.name!r} in {name!r}")}
        self._add_flows(rates)
        self._claim("mode", name)
        self._part.modes.append(mode)
        return mode

    def flow(self, state: sp.Symbol, rate: Value) -> None:
        """Give a state's time derivative, for all modes or as `{mode: expr}`, after the modes exist.

        Use it when the flow reads an output that depends on those modes.
        """
        state = self._check.symbol(state, "model.flow", "state")
        self._add_flows({state: self._check.by_mode(rate, f"the flow of {state.name!r}")})
        self._declared.compiled.clear()

    def start(self, mode: Mode) -> None:
        """Begin in `mode`, not in the first mode declared."""
        self._part.initial = self._check.mode(mode, "model.start", self._part)._index
        self._declared.compiled.clear()

    def output(self, name: str, value: Value = None) -> sp.Symbol:
        """Name an expression, or `{mode: expr}` with 0 in other modes. Without one, `define` it later."""
        name = self._check.new_name(name, "output", "quantity")
        cases = None if value is None else self._check.by_mode(value, f"output {name!r}")
        symbol = self._symbol(name, "output")
        self._declared.outputs[symbol] = cases
        return symbol

    def define(self, output: sp.Symbol, value: Value) -> None:
        """Give the value of an output that was declared without one."""
        output = self._check.symbol(output, "model.define", "output")
        if self._declared.outputs[output] is not None:
            raise refuse(f"output {output.name!r}", "already has a value. Define it once.")
        self._declared.outputs[output] = self._check.by_mode(value, f"output {output.name!r}")
        self._declared.compiled.clear()

    def peak(self, name: str, expression: Value) -> sp.Symbol:
        """Declare the running maximum of an expression, or of `{mode: expr}` with 0 in other modes.

        A transition may reset it, as it would a state. It then goes on from that value or from the expression,
        whichever is greater. A value reached by a jump counts once the transitions of that instant have fired.
        """
        name = self._check.new_name(name, "peak", "quantity")
        cases = self._check.by_mode(expression, f"peak {name!r}")
        symbol = self._symbol(name, "state")
        self._declared.states[symbol] = StateDeclaration(sp.S.Zero)
        self._declared.peaks[symbol] = cases
        return symbol

    def delayed(self, name: str, expression: Value, time: Value, before: Value = 0) -> sp.Symbol:
        """Declare the value that an expression had `time` earlier. Until there is one, it is `before`.

        All three are any expressions, or `{mode: expr}` with 0 in other modes. `time` may not be negative.
        """
        name = self._check.new_name(name, "delayed value", "quantity")
        parts = [
            as_one_expression(self._check.by_mode(value, f"{what} of delayed value {name!r}"))
            for what, value in (("the expression", expression), ("the time", time), ("`before`", before))
        ]
        subject = f"the time of delayed value {name!r}"
        if parts[1].is_number and not 0 <= parts[1] < sp.oo:
            raise refuse(subject, f"is {time}. Give a finite time, 0 or more.")
        symbol = self._symbol(name, "output")
        self._declared.outputs[symbol] = {None: Delayed(*parts)}
        self._declared.requirements += (Requirement(parts[1], subject, NEGATIVE_TIME, user_place(), False),)
        return symbol

    def timer(self, name: str, rate: Value = 1, initial: Value = None, concurrent: bool = False) -> sp.Symbol:
        """Declare a timer that counts down at `rate`, an expression or `{mode: expr}`.

        It runs from time 0 if `initial` is given. Starting it again restarts it or, if `concurrent`, adds
        an instance. Its symbol is what remains of the next instance to expire, and 0 when none runs.
        """
        name = self._check.new_name(name, "timer", "quantity")
        rates = self._check.by_mode(rate, f"the rate of timer {name!r}")
        for value in rates.values():
            if value.is_number and value < 0:
                raise refuse(f"timer {name!r}", f"has the rate {float(value):g}. Give 0 or more.")
        if initial is not None:
            initial = self._check.initial(initial, f"the initial value of timer {name!r}")
            if initial.is_number and initial < 0:
                raise refuse(f"timer {name!r}", f"starts at {float(initial):g}. Give 0 or more.")
        symbol = self._symbol(name, "timer")
        self._declared.timers[symbol] = TimerDeclaration(rates, initial, bool(concurrent))
        return symbol

    def carried(self, name: str, timer: sp.Symbol) -> sp.Symbol:
        """Declare a value that each instance of a concurrent timer carries to its expiry.

        Set it with `carry=` where the timer starts. Its symbol is the value of the latest instance to expire.
        """
        name = self._check.new_name(name, "carried value", "quantity")
        timer = self._check.symbol(timer, f"carried value {name!r}", "timer")
        if not self._declared.timers[timer].concurrent:
            fix = "Declare the timer with concurrent=True, or keep the value in a state."
            raise refuse(
                f"carried value {name!r}", f"rides on {timer.name!r}, which is not concurrent. {fix}"
            )
        symbol = self._symbol(name, "carried")
        self._declared.timers[timer].carried.append(symbol)
        return symbol

    def rank(self, name: str, timer: sp.Symbol) -> sp.Symbol:
        """Declare a carried value that puts the instances of a timer in line, the least first, for `take=`.

        A later rank breaks the ties of an earlier one. Its symbol is the value of the first in line, or 0 if none is.
        """
        symbol = self.carried(name, timer)
        self._declared.timers[self._check.symbol(timer, f"rank {name!r}", "timer")].ranks += (symbol,)
        return symbol

    def transition(
        self,
        source: Mode | Iterable[Mode] | None = None,
        target: Mode | Mapping[Mode, Value] | None = None,
        *,
        when: Any = None,
        on: Any = None,
        rate: Value = None,
        reset: Mapping[Any, Value] | None = None,
        start: Mapping[Any, Value] | None = None,
        carry: Mapping[Any, Value] | None = None,
        cancel: Iterable[sp.Symbol] = (),
        take: sp.Symbol | None = None,
        stop: bool = False,
        name: str | None = None,
    ) -> Transition:
        """Declare a transition.

        Parameters
        ----------
        source
            A mode, a list of modes, or None for any.
        target
            A mode, `{mode: probability}`, or None to stay.
        when
            Fires as soon as this condition holds just after the present instant. With `on`, it is tested
            when that event occurs.
        on
            A timer, a signal, another transition, or `hy.rises`, `hy.falls` or `hy.crosses`.
        rate
            In place of `on`: fires at random at this hazard rate, which may change at any time, while the source is
            active and `when` holds.
        reset, start, carry
            `{state: new value}`, `{timer: duration}` and `{carried value: value}`. Every right-hand side
            sees the state before the transition.
        cancel
            Timers to stop, with all their instances. Cancelling comes before starting.
        take
            A timer with a `rank`, whose first instance in line is removed. It must have one for the transition
            to fire. Right-hand sides read what that instance carries, and the timer as what remains of it.
        stop
            Whether the path ends here.
        name
            Its name in the event log; by default 'source -> target'.
        """
        if name is not None:
            name = self._check.new_name(name, "transition", "event")
        subject = "a transition" if name is None else f"transition {name!r}"
        rule = check_rule(
            self._check,
            self._part,
            subject,
            source,
            target,
            when,
            on,
            rate,
            reset,
            start,
            carry,
            cancel,
            take,
            stop,
        )
        if name is None:
            stem = default_name(rule, self._check.prefix)
            numbered = itertools.chain([stem], (f"{stem} ({n})" for n in itertools.count(2)))
            name = next(each for each in numbered if ("event", each) not in self._declared.names)
        transition = Transition(name, rule)
        self._claim("event", name)
        self._declared.transitions.append(transition)
        return transition

    def cost(
        self, name: str, rate: Value = 0, on: Mapping[Transition, Value] | None = None, final: Value = 0
    ) -> sp.Symbol:
        """Declare a cost: the integral of `rate`, plus `on={transition: amount}`, plus `final` at the end.

        Its symbol is the amount so far. In the `final` of a later cost it is the whole cost.
        """
        name = self._check.new_name(name, "cost", "cost")
        subject = f"cost {name!r}"
        amounts = {
            self._check.transition(key, f"`on` of {subject}"): self._check.expression(
                amount, f"an amount of {subject}", draws=True
            )
            for key, amount in self._check.mapping(on, f"`on` of {subject}", "{transition: 1}").items()
        }
        cost = CostDeclaration(
            self._check.by_mode(rate, f"the rate of {subject}"),
            amounts,
            self._check.expression(final, f"`final` of {subject}"),
        )
        symbol = self._symbol(name, "cost", namespace="cost")
        self._declared.costs[symbol] = cost
        return symbol

    def component(self, name: str) -> Component:
        """Declare a sub-automaton that runs in parallel. Its names get the prefix 'name.'."""
        name = self._check.new_name(name, "component", "component")
        self._claim("component", name)
        return Component(name, self._declared, f"{name}.")

    def _claim(self, namespace: str, name: str) -> None:
        self._declared.names[namespace, name] = user_place()
        self._declared.compiled.clear()

    def _symbol(self, name: str, role: str, namespace: str = "quantity") -> ModelSymbol:
        self._claim(namespace, name)
        symbol = ModelSymbol(name, role, self._declared.owner)
        self._declared.places[symbol] = self._declared.names[namespace, name]
        return symbol

    def _setting(
        self, name: str, role: str, value: float, bounds: Any, is_integer: bool = False
    ) -> ModelSymbol:
        name = self._check.new_name(name, role, "quantity")
        subject = f"{role} {name!r}"
        setting = Setting(as_number(value, subject), as_bounds(bounds, subject), is_integer)
        check_setting(subject, setting.value, setting)
        for end in setting.bounds:
            check_setting(f"a bound of {subject}", end, setting)
        symbol = self._symbol(name, role)
        self._declared.settings[symbol] = setting
        return symbol

    def _add_flows(self, rates: dict[ModelSymbol, ByMode]) -> None:
        for state, cases in rates.items():
            if state in self._declared.peaks:
                fix = "Reset it in a transition, or declare a state."
                raise refuse(f"peak {state.name!r}", f"follows its expression, and takes no flow. {fix}")
            for old, new in itertools.product(self._declared.states[state].flow, cases):
                if old is None or new is None or old is new or old._part is not new._part:
                    where = "for all modes" if old is None else f"in {old.name!r}"
                    fix = "Give it one flow at a time, from one component; add up outputs to combine several."
                    raise refuse(f"state {state.name!r}", f"already has a flow {where}. {fix}")
        for state, cases in rates.items():
            self._declared.states[state].flow.update(cases)


LIVE_MODELS: weakref.WeakValueDictionary[int, Automaton] = weakref.WeakValueDictionary()
"""By the `owner` of their symbols, for a block that is given expressions and no model."""


class Automaton(Component):
    """A stochastic hybrid automaton, built up by its methods.

    Attributes
    ----------
    name
        The title of its results and pictures.

    Examples
    --------
    >>> import hyipa as hy
    >>> model = hy.Automaton("tank")
    >>> rate = model.parameter("rate", 2.0)
    >>> level = model.state("level", 0)
    >>> filling = model.mode("filling", flow={level: rate})
    >>> full = model.transition(when=level >= 6, stop=True)
    >>> duration = model.cost("duration", final=hy.t)
    >>> hy.simulate(model, horizon=10).gradient["duration"]["rate"]
    -1.5
    """

    def __init__(self, name: str = "model") -> None:
        if not isinstance(name, str) or not name.isprintable():
            raise refuse("the name of a model", f"is {name!r}. Give some printable text.")
        super().__init__(name, Declarations(name), prefix="")
        LIVE_MODELS[self._declared.owner] = self

    def draws(self) -> dict[str, str]:
        """The name of each draw, for `with_draws`, and its law. A draw is named after the quantity that it sets."""
        return described_draws(self._declared)

    def with_draws(self, recorded: Mapping[Any, Any]) -> Automaton:
        """A copy in which some draws take recorded values in order, as in `{"service": [2, 1, 1]}`.

        The values are a list, a `Sequence` or a `Column`, and count as drawn at the declared parameters and
        constants. If one of those changes, each value keeps its quantile. Where the law has no formula for that,
        a change or a derivative is refused.
        """
        self._check.mapping(recorded, "`with_draws`", "{'service': [2, 1, 1]}")
        twin = copy.deepcopy(self)
        record_draws(twin._declared, recorded)
        return twin

    def plot(self, ax: Any = None, *, component: str | None = None) -> Any:
        """Draw the automaton, and return the Matplotlib axes.

        A network is drawn as its components. Name one as `component`, or the model itself, to see its modes.
        """
        from hyipa.display import drawing
        from hyipa.model import description, diagrams

        described, parts = description.Description(self._declared), {p.name: p for p in self._declared.parts}
        if component is None and any(map(described.has_dynamics, self._declared.parts[1:])):
            return drawing.draw(diagrams.network(described), ax)
        name: Any = getattr(component, "name", component)
        if name is not None and name not in parts:
            raise refuse("`component`", f"is {component!r}. {suggest(name, parts)}")
        return drawing.draw(diagrams.automaton(described, parts.get(name, self._part)), ax)

    def to_dot(self) -> str:
        """The automaton in Graphviz's DOT language, with a cluster for each component."""
        from hyipa.model import description, diagrams

        return diagrams.to_dot(description.Description(self._declared))

    def _repr_markdown_(self) -> str:
        from hyipa.display import document
        from hyipa.model import description

        return document.to_markdown(description.Description(self._declared).document())


def declarations_of(model: Any) -> Declarations:
    if not isinstance(model, Automaton):
        fix = "Give the hy.Automaton itself; hy.load(file) reads one from a file."
        raise refuse("the model", f"is {model!r}. {fix}")
    return model._declared
