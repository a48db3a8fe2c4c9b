"""How the express loop chooses an action, fires it, and applies its effects."""

from __future__ import annotations

from collections.abc import Iterable

from llvmlite import ir

from hyipa.calculus import event_rule
from hyipa.calculus.core import Action, Effect, Kind, Role, Timer
from hyipa.codegen.express_kernel import ExpressKernel
from hyipa.codegen.instructions import FLAG, real, whole
from hyipa.model.symbols import ModelSymbol, t
from hyipa.native import AGREEMENT, CANCELLATION


def choose(kernel: ExpressKernel) -> None:
    """Leave for the first action that is enabled, if any is."""
    enabled = {
        action: kernel.test(action.guard) if action.is_level else _is_pending(kernel, action)
        for action in kernel.firing
    }
    with kernel.builder.if_then(kernel.any_of(enabled.values())):
        for action, flag in enabled.items():
            kernel.leave_if(flag, kernel.firing[action])
        kernel.builder.unreachable()


def _is_pending(kernel: ExpressKernel, action: Action) -> ir.Value:
    return kernel.get(("pending", action), FLAG)


def fire(kernel: ExpressKernel, action: Action) -> None:
    build = kernel.builder
    if action.kind == Kind.FAILURE:
        build.branch(kernel.give_up)
        return
    if not action.is_level:
        kernel.put(("pending", action), FLAG(0))
        kernel.leave_if(build.not_(kernel.test(action.guard)), kernel.settle)
    kernel.count_events(whole(1))
    kernel.give_up_if_a_timer_is_due()
    for other in kernel.core.actions:
        if action.after and other.after == action.after and other.rivals is action.rivals:
            kernel.put(("pending", other), FLAG(0))
    _give_up_if_an_expiry_is_undone(kernel, action)
    _apply(kernel, action.effects, action.cancels)
    if action.expires:
        expire(kernel, action.expires)
    _trigger_listeners(kernel, action)
    if action.stops:
        kernel.give_up_if(kernel.is_within_instant(kernel.until(kernel.scale)))
        kernel.put("ending", FLAG(1))
    build.branch(kernel.settle)


def _give_up_if_an_expiry_is_undone(kernel: ExpressKernel, action: Action) -> None:
    for timer in kernel.core.timers:
        restarts = timer in action.cancels or any(effect.target is timer for effect in action.effects)
        if restarts and timer not in (action.after or ()):
            kernel.give_up_if(kernel.any_of(_is_pending(kernel, each) for each in kernel.listeners(timer)))


def _trigger_listeners(kernel: ExpressKernel, cause: Action | Timer) -> None:
    for listener in kernel.listeners(cause):
        kernel.give_up_if(_is_pending(kernel, listener))
        kernel.put(("pending", listener), FLAG(1))


def expire(kernel: ExpressKernel, timer: Timer) -> None:
    kernel.put(timer.pending, real(0))
    _trigger_listeners(kernel, timer)


def apply_in_turn(kernel: ExpressKernel, stages: Iterable[list[Effect]]) -> None:
    """Each stage reads what those before it wrote."""
    for effects in stages:
        kernel.known = {}
        _apply(kernel, effects)


def _apply(kernel: ExpressKernel, effects: list[Effect], cancels: Iterable[Timer] = ()) -> None:
    """All values and derivatives are computed before any is written, so that all see one state."""
    values = [kernel.value(effect.value) for effect in effects]
    tangents = [
        kernel.total_derivative(effect.value, AGREEMENT if effect.role is Role.PROBE else CANCELLATION)
        for effect in effects
    ]
    for timer in cancels:
        kernel.put(timer.pending, real(0))
    for (role, target, _), value, tangent in zip(effects, values, tangents, strict=True):
        if role is Role.REQUIRE:
            kernel.give_up_if(kernel.compare(value, "==", 0))
        elif role is Role.PROBE:
            kernel.give_up_if(kernel.all_of(kernel.compare(value, "==", 0), kernel.any_lane(tangent)))
        elif isinstance(target, Timer):
            _start(kernel, target, role, value, tangent)
        elif isinstance(target, ModelSymbol):
            _store(kernel, target, value, tangent)


def _start(kernel: ExpressKernel, timer: Timer, role: Role, value: ir.Value, tangent: ir.Value) -> None:
    if role is Role.START_AFTER:
        remaining, level = value, kernel.builder.fadd(kernel.get(t), value)
        tangent = kernel.by_rule(event_rule.due_time_derivative, tangent, kernel.event_time_tangent())
    else:
        remaining, level = kernel.until(value), value
    kernel.put(("remaining", timer), remaining)
    kernel.put(timer.pending, real(1))
    kernel.put(timer.level, level)
    kernel.set_tangent(timer.level, tangent)


def _store(kernel: ExpressKernel, variable: ModelSymbol, value: ir.Value, tangent: ir.Value) -> None:
    kernel.give_up_unless(kernel.is_finite(value))
    kernel.put(variable, value)
    kernel.set_tangent(variable, tangent)
    if variable in kernel.core.flows:
        # The total derivative of a reset holds f⁻ τ′ already.
        kernel.put(("rate", variable), real(0))
