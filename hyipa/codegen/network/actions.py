"""Fires an action and applies its effects, as `engine/firing.py` does."""

from __future__ import annotations

import functools
from collections.abc import Callable

from hyipa.calculus import event_rule, shapes
from hyipa.calculus.core import Role
from hyipa.codegen.instructions import WHOLE, real, whole
from hyipa.codegen.network import agenda, tangents, timers
from hyipa.codegen.network.plans import Action, Effects, Failure
from hyipa.codegen.network.routine import Routine
from hyipa.codegen.network.stores import announce, store, touch
from hyipa.codegen.network.tangents import is_surely_finite
from hyipa.codegen.network.workspace import RESOLUTION, UNANSWERED
from hyipa.native import AGREEMENT, CANCELLATION

_PROBES = (Role.PROBE, Role.GAUGE)

_formula_rule = functools.lru_cache(256)(shapes.formula_rule)


def emit_effects(kernel: Routine, effects: Effects) -> None:
    _compute(kernel, effects)()
    announce(kernel)


def _compute(kernel: Routine, effects: Effects) -> Callable[[], None]:
    """Evaluate and check all before any is written, so that all see one state. Returns what writes them."""
    for group in effects.touches:
        touch(kernel, group)
    formula, rule = effects.formula, _formula_rule(effects.formula.shape)
    kernel.bind(formula, rule.inputs)
    kernel.take_limits_in(rule.values)
    values, derivatives = list(map(kernel.value, rule.values)), {}
    _probe(kernel, effects, rule)
    for k, (role, variable, timer) in enumerate(effects.outputs):
        if role is Role.REQUIRE:
            kernel.give_up_if(kernel.compare(values[k], "==", 0))
        elif role not in _PROBES:
            tangent = tangents.zero(kernel)
            if timer is not None or (variable is not None and variable.row is not None):
                tangent = tangents.total_derivative(kernel, formula, rule, k, CANCELLATION)
            if role is Role.START_AFTER and kernel.space.lanes:
                factor = real(event_rule.due_time_derivative(0.0, 1.0))
                tangent = tangents.plus(kernel, tangent, factor, tangents.of_cause(kernel), CANCELLATION)
            derivatives[k] = tangents.kept(kernel, tangent, k)
    finite = {symbol for symbol, is_finite in zip(rule.inputs, effects.finite, strict=True) if is_finite}
    unsure = [
        values[k]
        for k, output in enumerate(effects.outputs)
        if output.role is Role.STORE and not is_surely_finite(rule.values[k], finite)
    ]
    # A sum is finite only if all its terms are.
    kernel.give_up_unless(kernel.is_finite(kernel.total(unsure)))

    def commit() -> None:
        for k, (role, variable, timer) in enumerate(effects.outputs):
            if variable is not None and role is Role.STORE:
                store(kernel, variable, values[k], derivatives[k])
            elif timer is not None:
                time = kernel.from_now(values[k]) if role is Role.START_AFTER else (values[k], real(0))
                carried = [(values[j], derivatives[j]) for j in range(k + 1, k + 1 + len(timer.carried))]
                timers.start(kernel, timer, time, derivatives[k], carried)

    return commit


def _probe(kernel: Routine, effects: Effects, rule: shapes.FormulaRule) -> None:
    """All share one branch, so that LLVM can pack like comparisons, such as those of many servers, into vectors."""
    probes = [k for k, output in enumerate(effects.outputs) if output.role in _PROBES and rule.gradients[k]]
    at_kinks = {
        k: kernel.compare(kernel.value(rule.values[k]), "==", 0) for k in probes if kernel.space.lanes
    }
    with kernel.rarely(kernel.any_of(at_kinks.values())):
        for k, is_at_kink in at_kinks.items():
            with kernel.rarely(is_at_kink):
                slope = tangents.total_derivative(kernel, effects.formula, rule, k, AGREEMENT)
                kernel.give_up_if(tangents.is_moved(kernel, slope))


def emit_failure(kernel: Routine, failure: Failure) -> None:
    """The engine will say what is wrong."""
    kernel.give_up_if(kernel.holds(failure.test))


def emit_action(kernel: Routine, action: Action) -> None:
    build = kernel.builder
    if action.pending is not None:
        kernel.return_if(build.not_(kernel.is_set(kernel.cell(action.pending))))
        kernel.queue(action.guard.turn, kernel.is_(kernel.add_to(kernel.cell(action.pending), -1), ">", 1))
    if action.is_last:
        latest = build.fadd(kernel.now()[0], kernel.get(kernel.fixed(RESOLUTION)))
        kernel.give_up_if(kernel.compare(agenda.first(kernel)[0], "<=", latest))
    kernel.return_if(build.not_(kernel.holds(action.guard.test)))
    if action.is_logged:
        kernel.count_event()
    if action.answers is not None:
        kernel.put(kernel.cell(action.answers, UNANSWERED), whole(0))
    for rival in map(kernel.cell, action.rivals):
        kernel.put(rival, build.sub(kernel.get(rival, WHOLE), build.zext(kernel.is_set(rival), WHOLE)))
    if action.takes is not None:
        timers.show_first(kernel, action.takes)
    commit = _compute(kernel, action.effects)
    if action.takes is not None:
        timers.remove_first(kernel, action.takes)
    for timer in action.cancels:
        timers.cancel(kernel, timer)
    commit()
    kernel.trigger(action.followers)
    announce(kernel)
    if action.stop is not None:
        kernel.queue(action.stop)
    elif action.pending is None:
        kernel.reconsider([action.guard])
