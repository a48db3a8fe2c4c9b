"""How the express loop closes an instant, finds what comes next, and moves there."""

from __future__ import annotations

import math

import sympy as sp
from llvmlite import ir

from hyipa.calculus import event_rule
from hyipa.calculus.core import Kind, Surface, Timer
from hyipa.calculus.derivatives import along, rounding
from hyipa.codegen import linear
from hyipa.codegen.exponentials import Exponentials
from hyipa.codegen.express_actions import expire
from hyipa.codegen.express_kernel import SIMULTANEOUS, ExpressKernel
from hyipa.codegen.express_roots import quadratic_root, series_root
from hyipa.codegen.express_signs import rearm_edges
from hyipa.codegen.instructions import FLAG, real, whole
from hyipa.codegen.series_arithmetic import Polynomial, UnrolledSeries
from hyipa.model.symbols import ModelSymbol, t
from hyipa.native import CANCELLATION, NEGLIGIBLE_RATE

_MOST_IDLE_STEPS = 500
"""A flow that takes more steps between two events may be stiff."""

_Waits = dict[Timer | Surface, ir.Value]
"""The time until each timer expires, and until each surface is reached."""


def step(kernel: ExpressKernel, series: UnrolledSeries, surfaces: dict[Surface, Polynomial]) -> None:
    _give_up_if_a_timer_runs_backwards(kernel, series)
    if kernel.sensitive:
        _finish_jumps(kernel, series)
    kernel.pause_if_asked()

    waits: _Waits = {timer: kernel.until_expiry(timer) for timer in kernel.clocks}
    length = to_horizon = kernel.until(kernel.scale)
    for wait in waits.values():
        length = kernel.smaller(wait, length)
    if kernel.is_exact:
        length = _add_exact_roots(kernel, surfaces, waits, length)
    elif isinstance(series, Exponentials):
        length = _add_exponential_roots(kernel, series, surfaces, waits, length)
    else:
        series = linear.TruncatedSeries(kernel, kernel.core.flows, linear.ORDER)
        length = _add_series_roots(kernel, series, surfaces, waits, length)
    kernel.give_up_unless(kernel.compare(length, ">", kernel.resolution()))

    _advance_states(kernel, series, length)
    _advance_time(kernel, length)
    _arrive(kernel, series, waits, length, to_horizon)


def _rate(series: UnrolledSeries, expression: sp.Expr) -> ir.Value:
    return series.coefficient(expression, 1) or real(0)


def _give_up_if_a_timer_runs_backwards(kernel: ExpressKernel, series: UnrolledSeries) -> None:
    rates = [_rate(series, timer.odometer) for timer in kernel.core.timers if timer.odometer != t]
    if rates:
        kernel.give_up_if(kernel.any_of(kernel.compare(rate, "<", -NEGLIGIBLE_RATE) for rate in rates))


def _finish_jumps(kernel: ExpressKernel, series: UnrolledSeries) -> None:
    """Carry the derivatives of the states across the instant, whose last flows are known by now."""
    with kernel.builder.if_then(kernel.get("event time moves", FLAG)):
        for state in kernel.core.flows:
            after = kernel.by_rule(
                event_rule.derivative_after,
                kernel.tangent_of(state),
                kernel.get(("rate", state)),
                _rate(series, state),
                kernel.event_time_tangent(),
                cancellation=CANCELLATION,
            )
            kernel.set_tangent(state, after)
    kernel.set_event_time_tangent(None)


def _add_exact_roots(
    kernel: ExpressKernel, surfaces: dict[Surface, Polynomial], waits: _Waits, length: ir.Value
) -> ir.Value:
    """Enter the surfaces in `waits`, and return the step's length, cut at the first root."""
    for surface, polynomial in surfaces.items():
        watched, size = kernel.is_watched(surface), kernel.value(rounding(surface.g))
        waits[surface] = quadratic_root(kernel, polynomial, watched, size)
        length = kernel.smaller(waits[surface], length)
    return length


def _reach(kernel: ExpressKernel, length: ir.Value) -> ir.Value:
    """How far to look for roots: while the series are accurate, and a little past the next timer, to see a tie."""
    build = kernel.builder
    longest = linear.longest_step(kernel, kernel.core.flows, [surface.g for surface in kernel.moving])
    next_resolution = build.fadd(kernel.resolution(), build.fmul(real(SIMULTANEOUS), length))
    return kernel.smaller(longest, build.fadd(length, build.fmul(real(4), next_resolution)))


def _add_exponential_roots(
    kernel: ExpressKernel,
    series: Exponentials,
    surfaces: dict[Surface, Polynomial],
    waits: _Waits,
    length: ir.Value,
) -> ir.Value:
    """The first surface that a straight line would meet is the first that is met, if any is."""
    build, straight = kernel.builder, _Waits()
    nearest = _add_exact_roots(
        kernel, {each: line[:2] for each, line in surfaces.items()}, straight, real(math.inf)
    )
    reach = _reach(kernel, length)
    kernel.put("root", real(math.inf))
    with build.if_then(kernel.compare(nearest, "<=", series.progress(reach))):
        kernel.put("root", series.time_of(nearest))
    root = kernel.get("root")
    for surface, wait in straight.items():
        waits[surface] = build.select(kernel.compare(wait, "==", nearest), root, real(math.inf))
    return kernel.smaller(root, kernel.smaller(reach, length))


def _add_series_roots(
    kernel: ExpressKernel,
    series: UnrolledSeries,
    surfaces: dict[Surface, Polynomial],
    waits: _Waits,
    length: ir.Value,
) -> ir.Value:
    """As `_add_exact_roots`, but the step also ends where the series stop being accurate."""
    kernel.put("reach", _reach(kernel, length))
    for surface, (value, *_) in surfaces.items():
        polynomial = [value, *series.of_surface(surface.g)[1:]]
        watched, size = kernel.is_watched(surface), kernel.value(rounding(surface.g))
        waits[surface] = series_root(kernel, polynomial, watched, size)
    return kernel.smaller(kernel.get("reach"), length)


def _advance_states(kernel: ExpressKernel, series: UnrolledSeries, length: ir.Value) -> None:
    flows = kernel.core.flows
    if kernel.sensitive:
        jacobian = {
            state: {variable: partial for variable, partial in kernel.partials(flow).items() if variable != t}
            for state, flow in flows.items()
        }
        for state, tangent in series.tangents(jacobian).items():
            kernel.set_tangent(state, series.value_at(tangent, length))
    for state in flows:
        kernel.put(state, series.value_at(series.of(state), length))


def _advance_time(kernel: ExpressKernel, length: ir.Value) -> None:
    build = kernel.builder
    for timer in kernel.clocks:
        kernel.put(("remaining", timer), build.fsub(kernel.get(("remaining", timer)), length))
    # Kahan's sum, so that time does not drift.
    before, gain = kernel.get(t), build.fadd(length, kernel.get("now low"))
    now = build.fadd(before, gain)
    kernel.put(t, now)
    kernel.put("now low", build.fsub(gain, build.fsub(now, before)))
    kernel.put("root width", real(0))
    kernel.put("firings this instant", whole(0))
    rearm_edges(kernel)


def _arrive(
    kernel: ExpressKernel, series: UnrolledSeries, waits: _Waits, length: ir.Value, to_horizon: ir.Value
) -> None:
    """Branch on what ended the step: a timer, a root, the reach of the series, or the horizon."""
    arrivals = {due: kernel.block() for due in waits}
    rates = {
        state: series.slope_at(series.of(state), length) for state in kernel.core.flows if kernel.sensitive
    }
    for due, wait in waits.items():
        kernel.leave_if(kernel.compare(wait, "==", length), arrivals[due])
    if not kernel.is_exact:
        idle_steps = kernel.builder.fadd(kernel.get("idle steps"), real(1))
        kernel.put("idle steps", idle_steps)
        kernel.give_up_if(kernel.compare(idle_steps, ">", _MOST_IDLE_STEPS))
        kernel.leave_if(kernel.compare(length, "<", to_horizon), kernel.settle)
    _take_rates(kernel, rates)
    _at_horizon(kernel)
    for due, block in arrivals.items():
        kernel.begin(block)
        kernel.put("idle steps", real(0))
        _take_rates(kernel, rates)
        if isinstance(due, Timer):
            _at_expiry(kernel, due, waits)
        else:
            _at_root(kernel, due)


def _take_rates(kernel: ExpressKernel, rates: dict[ModelSymbol, ir.Value]) -> None:
    """Keep f⁻, the flows at the end of the step."""
    for state, rate in rates.items():
        kernel.put(("rate", state), rate)


def _at_horizon(kernel: ExpressKernel) -> None:
    kernel.put(t, kernel.scale)
    kernel.give_up_if_a_timer_is_due()
    kernel.put("ending", FLAG(1))
    kernel.builder.branch(kernel.settle)


def _at_expiry(kernel: ExpressKernel, timer: Timer, waits: _Waits) -> None:
    build = kernel.builder
    if kernel.sensitive and timer not in kernel.exogenous:
        kernel.set_event_time_tangent(kernel.tangent_of(timer.level))
    expire(kernel, timer)
    listeners = kernel.listeners(timer)
    if len(listeners) != 1 or listeners[0].kind != Kind.INPUT:
        build.branch(kernel.settle)
        return
    # An input jumps before anything else can fire, so there is nothing to settle first,
    # unless a root falls in this instant too, and the jump would hide it.
    for wait in (wait for due, wait in waits.items() if isinstance(due, Surface)):
        kernel.give_up_if(kernel.is_within_instant(build.fsub(wait, waits[timer])))
    build.branch(kernel.firing[listeners[0]])


def _at_root(kernel: ExpressKernel, surface: Surface) -> None:
    build = kernel.builder
    if level := kernel.core.level_of(surface):
        kernel.put(level[0], kernel.value(level[1] * level[2]))
    else:
        kernel.put(("slack", surface), kernel.magnitude(kernel.value(surface.g)))
    kernel.known = {}
    speed = kernel.value(along(surface.g, kernel.core.flows))
    noise = build.fmul(real(SIMULTANEOUS), kernel.value(rounding(surface.g)))
    kernel.put("root width", build.fdiv(noise, kernel.magnitude(speed)))
    if kernel.sensitive:
        tangent, _ = kernel.differentiate(surface.g, CANCELLATION)
        kernel.set_event_time_tangent(kernel.by_rule(event_rule.crossing_time_derivative, tangent, speed))
        kernel.put(("explained", surface), FLAG(1))
    build.branch(kernel.settle)
