"""A flow that arrives later."""

from __future__ import annotations

import itertools

import sympy as sp

from hyipa.blocks._checks import amend, not_negative
from hyipa.model.automaton import Component
from hyipa.model.declarations import Pipe, Transition
from hyipa.model.draws import Draw
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import Value, as_expression
from hyipa.model.walks import atoms, has, symbols_in


def delay(model: Component, name: str, flow: Value, time: Value) -> sp.Symbol:
    """`flow` as it was `time` earlier, and 0 before that.

    Fluid takes the time that holds as it enters, and all of it arrives. If the flow is constant between events,
    the time may jump or be a draw, made afresh whenever the flow changes; flows that overtake one another add up.
    """
    declared, known = model._declared, len(model._declared.places)
    flow = as_expression(flow, f"the flow of delay {name!r}")
    time = not_negative(time, f"the time of delay {name!r}")
    leaving = _with_timer(model.component(name), flow, time)
    hidden = tuple(symbol for symbol in itertools.islice(declared.places, known, None) if symbol != leaving)
    declared.pipes += (Pipe(name, flow, time, leaving, hidden),)
    return leaving


def _with_timer(pipe: Component, flow: sp.Expr, time: sp.Expr) -> sp.Symbol:
    """The form for what is constant between events. Otherwise `with_smooth_pipes` replaces it."""
    entering, leaving = pipe.state("entering"), pipe.state("leaving")
    transit = pipe.timer("transit", concurrent=True)
    rate = pipe.carried("rate", transit)
    flow = _after_kinks(pipe, "flow", flow)
    differs = sp.Ne(flow, entering)
    requires = {differs: _drifts("flow")}
    if has(time, Draw) or any(symbol.role not in ("parameter", "constant") for symbol in symbols_in(time)):
        amend(_stretches(pipe, flow, time, entering, leaving, transit, rate), requires=requires)
        return leaving
    reset = {entering: flow}
    if not time.is_number:
        # Only an on-line run can change a parameter. The lag is -1 until it is first used.
        lag = pipe.state("lag", -1)
        reset[lag] = time
        is_unchanged = sp.Ge((lag + 1) * ((1e-9 * time) ** 2 - (lag - time) ** 2), 0, evaluate=False)
        fix = "To tune it on line, give it as an output, model.output('time', ...), or else leave it out of `wrt`"
        requires[is_unchanged] = f"belongs to a delay whose time has changed under its fluid. {fix}"
    changes = pipe.transition(
        when=differs, reset=reset, start={transit: time}, carry={rate: flow}, name="changes"
    )
    amend(changes, requires=requires)
    pipe.transition(on=transit, reset={leaving: rate}, name="delivers")
    return leaving


def _drifts(what: str) -> str:
    needs = "as it must be if the time jumps or is drawn, or if only sliding moves it"
    fix = "For its value as it was that long ago, use model.delayed"
    return f"belongs to a delay whose {what} is not constant between events, {needs}. {fix}"


def _after_kinks(pipe: Component, name: str, value: sp.Expr) -> sp.Expr:
    """At the instant of a kink, a transition sees its new side only through an output."""
    return pipe.output(name, value) if has(value, sp.Function) and not has(value, Draw) else value


def _stretches(
    pipe: Component,
    flow: sp.Expr,
    time: sp.Expr,
    entering: sp.Symbol,
    leaving: sp.Symbol,
    transit: sp.Symbol,
    rate: sp.Symbol,
) -> Transition:
    """The transitions for a time that can change. Returns the one that takes up a change of the flow.

    The flow is cut into stretches. Each ends with the lag that it began with, and so keeps its length.
    """
    lag, is_open, arriving = pipe.state("lag"), pipe.state("open"), pipe.state("stretches")
    before, opened = pipe.carried("before", transit), pipe.carried("opened", transit)
    is_random = has(time, Draw)
    if is_random:
        read = sorted(atoms(time, ModelSymbol), key=str)
        held = {pipe.state(f"held{i + 1}"): symbol for i, symbol in enumerate(read)}
    else:
        held = {lag: (time := _after_kinks(pipe, "time", time))}
    watched = {**held, entering: flow} if is_random else held
    for i, (state, value) in enumerate(watched.items()):
        differs = sp.Ne(value, state)
        ends = pipe.transition(
            when=(is_open > 0) & differs,
            reset={entering: 0, is_open: 0},
            start={transit: lag},
            carry={rate: 0, before: entering, opened: -1},
            name="ends" + f" {i + 1}" * (i > 0),
        )
        amend(ends, is_rare=True, requires={differs: _drifts("flow" if state == entering else "time")})

    # A stretch is over once nothing enters, so that a change of the time is then no event.
    stays_open = 1 if is_random else sp.Piecewise((1, sp.Ne(flow, 0)), (0, True))
    changes = pipe.transition(
        when=sp.Ne(flow, entering),
        reset={entering: flow, is_open: stays_open, lag: time, **held},
        start=None if is_random else {transit: time},
        carry=None if is_random else {rate: flow, before: entering, opened: stays_open - is_open},
        name="changes",
    )
    if is_random:
        # Each right-hand side draws afresh, so the lag is stored before it is used.
        carry = {rate: entering, before: 0, opened: 1}
        pipe.transition(on=changes, start={transit: lag}, carry=carry, name="sends")
    # A stretch that arrives alone sets the rate, so that no rounding is left behind.
    is_alone, count = 2 * arriving + opened <= 2, {arriving: arriving + opened}
    pipe.transition(on=transit, when=is_alone, reset={leaving: rate, **count}, name="delivers")
    overlaps = pipe.transition(on=transit, reset={leaving: leaving - before + rate, **count}, name="overlaps")
    amend(overlaps, is_rare=True)
    return changes
