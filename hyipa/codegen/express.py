"""The express loop: all of a small model, with polynomial or linear flows, in one function.

It follows a path only while events come one at a time and every sign is beyond doubt. At a tie, a
graze, an error or anything else delicate it gives up, and the engine runs that path from the start.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp
from llvmlite import ir

from hyipa import native
from hyipa.calculus.core import SCORE, Action, Core, Effect, Kind, Role, Surface, Timer, Use
from hyipa.calculus.dependencies import exogenous_timers, still_order
from hyipa.calculus.derivatives import along, rounding, surface_noise
from hyipa.calculus.shapes import HIGHEST_EXACT_DEGREE, degrees_in_time, shape_of, state_order
from hyipa.calculus.terms import ALWAYS, AnyOf
from hyipa.codegen import linear
from hyipa.codegen.express_roots import DELICATE, quadratic_root, series_root
from hyipa.codegen.instructions import FLAG, REAL, WHOLE, intrinsic, real, whole
from hyipa.codegen.kernels import load_module
from hyipa.codegen.polynomials import Polynomial, Polynomials, tangent_polynomials, value_at
from hyipa.codegen.registers import RegisterKernel
from hyipa.model.symbols import ModelSymbol, t
from hyipa.native import AGREEMENT, CANCELLATION, LANES, NEGLIGIBLE_RATE, ROUNDING

_MOST_ACTIONS = 32
_MOST_COPIES = 4
_MOST_OPERATIONS, _MOST_LINEAR_OPERATIONS = 160, 80
"""Every event evaluates the whole model, so a larger one is better off in the engine."""

_SIMULTANEOUS = 2.0**-45
_MOST_IN_AN_INSTANT = 256
_MOST_IDLE_STEPS = 500
"""A flow that takes more steps between two events may be stiff."""

_KINKS = (Use.CORNER, Use.CLIFF)


Series = Polynomials | linear.TruncatedSeries


class Express(NamedTuple):
    address: int
    room: int
    library: native.Library


def compile_express(core: Core, slots: Mapping[Any, int], lanes: int) -> Express | None:
    """None unless the model is small and simple enough."""
    surfaces = [surface.g for surface in core.surfaces]
    if lanes > LANES or max(len(core.actions), len(core.flows) + len(surfaces)) > _MOST_ACTIONS:
        return None
    has_steps = any(action.kind == Kind.KINK for action in core.actions)
    if (
        has_steps
        or any(each.concurrent for each in core.timers)
        or any(each.sliding is not None for each in core.surfaces)
    ):
        return None
    size = len(shape_of([*core.flows.values(), *core.definitions.values(), *surfaces], str)[0].steps)
    if state_order(core.flows) is None:
        fits = size <= _MOST_LINEAR_OPERATIONS and linear.degree_in_states(core.flows, surfaces) is not None
    else:
        flows, guards = (
            max(degrees_in_time(core.flows, each), default=0) for each in ([*core.flows], surfaces)
        )
        fits = size <= _MOST_OPERATIONS and flows <= HIGHEST_EXACT_DEGREE and guards <= 2
    if not fits:
        return None
    module = ir.Module()
    room = _Loop(RegisterKernel(module, "express", core, slots, lanes)).emit()
    library = load_module(module, always_optimised=True)
    return Express(library.address("express"), room, library)


def _in_use(surface: Surface, *uses: Use) -> sp.Expr:
    """The test of whether a surface is watched now, for one of `uses` or for any."""
    return AnyOf(*(modes.test if modes else ALWAYS for modes, use in surface.uses if not uses or use in uses))


class _Loop:
    def __init__(self, kernel: RegisterKernel) -> None:
        self.k, self.build, self.core = kernel, kernel.builder, kernel.core
        self.moving = [surface for surface in self.core.surfaces if self.core.moves(surface.g)]
        self.clocks = [timer for timer in self.core.timers if timer.odometer == t]
        self.is_exact = state_order(self.core.flows) is not None
        self.exogenous = exogenous_timers(self.core)
        self.settle, self.finale, self.pause = (kernel.block() for _ in range(3))
        self.firing = {action: kernel.block() for action in self.core.actions}

    def emit(self) -> int:
        k, build = self.k, self.build
        for effects in self.core.setup:
            k.known = {}
            self._apply(effects)
        k.put("opening", FLAG(1))
        build.branch(self.settle)

        k.begin(self.settle)
        k.put("churn", churn := build.add(k.get("churn", WHOLE), whole(1)))
        k.give_up_if(build.icmp_signed(">", churn, whole(_MOST_IN_AN_INSTANT)))
        # A copy for each mode lets LLVM drop all that the mode does not use.
        mode, (names, _) = next(iter(self.core.modes.items()), (t, ([], 0)))
        copies = [k.block() for _ in names] if self.is_exact and len(names) <= _MOST_COPIES else []
        for index, block in enumerate(copies):
            k.leave_if(k.compare(k.get(mode), "==", index), block)
        build.unreachable() if copies else self._settle_and_step()
        for index, block in enumerate(copies):
            k.begin(block)
            k.put(mode, real(index))
            self._settle_and_step()

        for action, block in self.firing.items():
            k.begin(block)
            self._fire(action)
        self._finish()
        k.begin(self.pause)
        self._report(native.PAUSED)
        underway = k.entry.load(k.entry.gep(k.work, [whole(native.EXPRESS_UNDERWAY)]))
        return k.close(k.entry.fcmp_ordered("!=", underway, real(0)), self.pause, self.settle)

    def _settle_and_step(self) -> None:
        k = self.k
        self._update_still()
        polynomials = (
            Polynomials(k, self.core.flows)
            if self.is_exact
            else linear.TruncatedSeries(k, self.core.flows, 2)
        )
        series = {surface: self._update_sign(surface, polynomials) for surface in self.moving}
        self._flip_kinks()
        k.leave_if(k.get("ending", FLAG), self.finale, likely=False)
        self._raise_edges()
        self._choose_action()
        self._step(polynomials, series)

    def _update_still(self) -> None:
        k, build = self.k, self.build
        for node in still_order(self.core):
            if not isinstance(node, Surface):
                k.put(node, k.value(self.core.definitions[node]))
                k.set_tangent(node, k.total_derivative(self.core.definitions[node], CANCELLATION))
                continue
            g = k.value(node.g)
            clear = k.compare(k.magnitude(g), ">", build.fmul(real(ROUNDING), k.value(rounding(node.g))))
            sign = build.select(clear, k.sign(g), real(0))
            k.put(node.sign, sign)
            k.put(node.side, sign)
            k.put(("on", node), FLAG(0))
            with k.rarely(k.all_of(build.not_(clear), k.test(_in_use(node)))):
                k.give_up_if(build.not_(k.compare(k.magnitude(g), "<", math.inf)))
                k.give_up_if(k.any_lane(k.total_derivative(node.g, AGREEMENT)))

    def _update_sign(self, surface: Surface, polynomials: Series) -> Polynomial:
        """Returns its polynomial, less what is left over from its last root."""
        k, build = self.k, self.build
        c, watched = polynomials.of_surface(surface.g), k.test(_in_use(surface))
        size, speed_size = (k.value(each) for each in surface_noise(surface.g, self.core.flows))
        distance, speed, resolution = k.magnitude(c[0]), k.magnitude(c[1]), self._resolution()
        on = k.compare(distance, "<=", 0 if self.core.level_of(surface) else k.get(("slack", surface)))
        near = build.fadd(build.fmul(real(DELICATE), size), build.fmul(resolution, speed))
        slow, sign = build.fmul(real(DELICATE), speed_size), real(0)
        if len(c) > 2:
            slow = build.fadd(slow, build.fmul(build.fmul(real(8), resolution), k.magnitude(c[2])))
            sign = build.select(k.compare(c[2], "==", 0), sign, k.sign(c[2]))
        still = k.compare(c[1], "==", 0)
        clear = build.select(
            on, build.or_(still, k.compare(speed, ">", slow)), k.compare(distance, ">", near)
        )
        k.give_up_if(k.all_of(watched, build.not_(clear)))
        k.put(surface.sign, build.select(on, build.select(still, sign, k.sign(c[1])), k.sign(c[0])))
        k.put(("on", surface), on)
        if not self.core.level_of(surface):
            k.put(("slack", surface), build.select(on, k.get(("slack", surface)), real(0)))
        if k.sensitive:
            explained = k.get(("explained", surface), FLAG)
            k.put(("explained", surface), k.all_of(on, build.or_(explained, watched)))
            with k.rarely(k.all_of(on, watched, build.or_(still, build.not_(explained)))):
                k.give_up_if(k.any_lane(k.total_derivative(surface.g, AGREEMENT)))
        return [build.select(on, real(0), c[0]), *c[1:]]

    def _resolution(self) -> ir.Value:
        return self.build.fadd(self.build.fmul(real(_SIMULTANEOUS), self.k.get(t)), self.k.get("width"))

    def _flip_kinks(self) -> None:
        k, flipped = self.k, []
        for surface in self.moving:
            if (kinked := _in_use(surface, *_KINKS)) != 0:
                flipped.append(
                    k.all_of(k.test(kinked), k.compare(k.get(surface.side), "!=", k.get(surface.sign)))
                )
                k.put(surface.side, self.build.select(flipped[-1], k.get(surface.sign), k.get(surface.side)))
        if flipped:
            self._count(self.build.zext(k.any_of(flipped), WHOLE))
            k.leave_if(k.any_of(flipped), self.settle)

    def _raise_edges(self) -> None:
        """As the engine does: from the sign before the instant or the last real value in it, once a way."""
        k, build = self.k, self.build
        opening = k.get("opening", FLAG)
        k.put("opening", FLAG(0))
        for surface in dict.fromkeys(action.edge[0] for action in self.core.actions if action.edge):
            sign, on = k.get(surface.sign), k.get(("on", surface), FLAG)
            held = build.select(opening, sign, k.get(("held", surface)))
            changed = k.compare(sign, "!=", k.get(("announced", surface)))
            came_from = k.get(("came from", surface))
            goes_on = k.all_of(k.compare(held, "==", 0), k.compare(came_from, "==", build.fneg(sign)))
            arrives = k.all_of(changed, k.compare(sign, "==", 0), k.compare(held, "!=", 0))
            k.put(("came from", surface), build.select(arrives, held, came_from))
            k.put(("held", surface), build.select(k.all_of(changed, build.not_(on)), sign, held))
            k.put(("announced", surface), sign)
            for direction, relation in ((1, ">"), (-1, "<")):
                before = k.get(("raised", surface, direction), FLAG)
                raised = k.all_of(
                    changed, k.compare(sign, relation, held), build.not_(build.or_(goes_on, before))
                )
                k.put(("raised", surface, direction), build.or_(before, raised))
                for action in self.core.actions:
                    if action.edge and action.edge[0] is surface and action.edge[1] != -direction:
                        seen = k.get(("seen", action), FLAG)
                        fires = k.all_of(
                            raised, build.not_(seen), k.test(action.source.test if action.source else ALWAYS)
                        )
                        k.put(("seen", action), build.or_(seen, fires))
                        k.put(("pending", action), build.or_(k.get(("pending", action), FLAG), fires))

    def _choose_action(self) -> None:
        k = self.k
        enabled = {
            action: k.test(action.guard) if action.is_level else k.get(("pending", action), FLAG)
            for action in self.firing
        }
        with self.build.if_then(k.any_of(enabled.values())):
            for action, flag in enabled.items():
                k.leave_if(flag, self.firing[action])
            self.build.unreachable()

    def _fire(self, action: Action) -> None:
        k, build = self.k, self.build
        if action.kind == Kind.FAILURE:
            build.branch(k.give_up)
            return
        if not action.is_level:
            k.put(("pending", action), FLAG(0))
            k.leave_if(build.not_(k.test(action.guard)), self.settle)
        self._count(whole(1))
        self._give_up_if_a_timer_is_due()
        for other in self.core.actions:
            if action.after and other.after == action.after and other.rivals is action.rivals:
                k.put(("pending", other), FLAG(0))
        for timer in self.core.timers:
            restarts = timer in action.cancels or any(effect.target is timer for effect in action.effects)
            if restarts and timer not in (action.after or ()):
                k.give_up_if(k.any_of(k.get(("pending", each), FLAG) for each in self._listeners(timer)))
        self._apply(action.effects, action.cancels)
        if action.expires:
            self._expire(action.expires)
        self._trigger(action)
        if action.stops:
            k.give_up_if(k.compare(self._until_horizon(), "<=", self._resolution()))
            k.put("ending", FLAG(1))
        build.branch(self.settle)

    def _listeners(self, cause: Action | Timer) -> list[Action]:
        return [action for action in self.core.actions if cause in (action.after or ())]

    def _trigger(self, cause: Action | Timer) -> None:
        for listener in self._listeners(cause):
            self.k.give_up_if(self.k.get(("pending", listener), FLAG))
            self.k.put(("pending", listener), FLAG(1))

    def _expire(self, timer: Timer) -> None:
        self.k.put(timer.pending, real(0))
        self._trigger(timer)

    def _count(self, events: ir.Value) -> None:
        self.k.put("events", self.build.add(self.k.get("events", WHOLE), events))

    def _apply(self, effects: list[Effect], cancels: list[Timer] | None = None) -> None:
        k, build = self.k, self.build
        values = [k.value(effect.value) for effect in effects]
        tangents = [
            k.total_derivative(e.value, AGREEMENT if e.role is Role.PROBE else CANCELLATION) for e in effects
        ]
        for timer in cancels or ():
            k.put(timer.pending, real(0))
        for (role, target, _), value, tangent in zip(effects, values, tangents, strict=True):
            if role is Role.REQUIRE:
                k.give_up_if(k.compare(value, "==", 0))
            elif role is Role.PROBE:
                k.give_up_if(k.all_of(k.compare(value, "==", 0), k.any_lane(tangent)))
            elif isinstance(target, Timer):
                remaining = value
                if role is Role.START_AFTER:
                    value, tangent = (
                        build.fadd(k.get(t), value),
                        build.fadd(tangent, k.get("cause", k.vector)),
                    )
                else:
                    remaining = build.fsub(build.fsub(value, k.get(t)), k.get("now low"))
                k.put(("remaining", target), remaining)
                k.put(target.pending, real(1))
                k.put(target.level, value)
                k.set_tangent(target.level, tangent)
            elif isinstance(target, ModelSymbol):
                k.give_up_if(build.not_(k.compare(k.magnitude(value), "<", math.inf)))
                k.put(target, value)
                k.set_tangent(target, tangent)
                if target in self.core.flows:
                    k.put(("rate", target), real(0))

    def _until(self, timer: Timer) -> ir.Value:
        k = self.k
        return self.build.select(
            k.compare(k.get(timer.pending), "==", 0), real(math.inf), k.get(("remaining", timer))
        )

    def _until_horizon(self) -> ir.Value:
        return self.build.fsub(self.build.fsub(self.k.scale, self.k.get(t)), self.k.get("now low"))

    def _give_up_if_a_timer_is_due(self) -> None:
        waits = map(self._until, self.clocks)
        self.k.give_up_if(self.k.any_of(self.k.compare(wait, "<=", self._resolution()) for wait in waits))

    def _step(self, polynomials: Series, series: dict[Surface, Polynomial]) -> None:
        """Close the instant, find what comes next, and move there."""
        k, build, flows = self.k, self.build, self.core.flows
        if paces := [polynomials.of(each.odometer)[1] for each in self.core.timers if each.odometer != t]:
            k.give_up_if(k.any_of(k.compare(pace, "<", -NEGLIGIBLE_RATE) for pace in paces))
        if k.sensitive:
            with build.if_then(k.get("caused", FLAG)):
                for state in flows:
                    jump = build.fsub(k.get(("rate", state)), polynomials.of(state)[1])
                    k.set_tangent(
                        state, k.add_scaled(k.tangent_of(state), jump, k.get("cause", k.vector), CANCELLATION)
                    )
            k.put("caused", FLAG(0))
            k.put("cause", k.no_tangent)
        k.leave_if(
            build.icmp_signed(">=", k.get("events", WHOLE), self._pause_at()), self.pause, likely=False
        )
        waits: dict[Timer | Surface, ir.Value] = {timer: self._until(timer) for timer in self.clocks}
        h = horizon = self._until_horizon()
        for wait in waits.values():
            h = build.select(k.compare(wait, "<", h), wait, h)
        if self.is_exact:
            for surface, c in series.items():
                wait = waits[surface] = quadratic_root(
                    k, c, k.test(_in_use(surface)), k.value(rounding(surface.g))
                )
                h = build.select(k.compare(wait, "<", h), wait, h)
        else:
            polynomials = linear.TruncatedSeries(k, flows, linear.ORDER)
            longest = linear.longest_step(k, flows, [surface.g for surface in series])
            # Looking a little past the next timer shows a root that ties with it.
            beyond = build.fadd(
                h, build.fmul(real(4), build.fadd(self._resolution(), build.fmul(real(_SIMULTANEOUS), h)))
            )
            k.put("reach", intrinsic(build, "minnum", beyond, longest))
            for surface, c in series.items():
                whole_series = [c[0], *polynomials.of_surface(surface.g)[1:]]
                waits[surface] = series_root(
                    k, whole_series, k.test(_in_use(surface)), k.value(rounding(surface.g))
                )
            h = intrinsic(build, "minnum", h, k.get("reach"))
        k.give_up_if(build.not_(k.compare(h, ">", self._resolution())))
        self._advance(polynomials, h)
        arrivals = {due: k.block() for due in waits}
        for due, wait in waits.items():
            k.leave_if(k.compare(wait, "==", h), arrivals[due])
        if not self.is_exact:
            k.put("idle", idle := build.fadd(k.get("idle"), real(1)))
            k.give_up_if(k.compare(idle, ">", _MOST_IDLE_STEPS))
            k.leave_if(k.compare(h, "<", horizon), self.settle)
        self._take_rates(polynomials, h)
        k.put(t, k.scale)
        self._give_up_if_a_timer_is_due()
        k.put("ending", FLAG(1))
        build.branch(self.settle)
        for due, block in arrivals.items():
            k.begin(block)
            k.put("idle", real(0))
            self._take_rates(polynomials, h)
            if isinstance(due, Timer):
                self._ring(due, waits)
            else:
                self._reach(due)

    def _pause_at(self) -> ir.Value:
        entry = self.k.entry
        return entry.fptosi(entry.load(entry.gep(self.k.work, [whole(native.EXPRESS_PAUSE_AT)])), WHOLE)

    def _advance(self, polynomials: Series, h: ir.Value) -> None:
        k, build, flows = self.k, self.build, self.core.flows
        if k.sensitive:
            jacobian = {x: {v: d for v, d in k.partials(flow).items() if v != t} for x, flow in flows.items()}
            if isinstance(polynomials, Polynomials):
                tangents = tangent_polynomials(k, flows, jacobian, polynomials.of)
            else:
                tangents = polynomials.tangents(jacobian)
            for state, tangent in tangents.items():
                k.set_tangent(state, value_at(k, tangent, k.spread(h)))
        for state in flows:
            k.put(state, value_at(k, polynomials.of(state), h))
        for timer in self.clocks:
            k.put(("remaining", timer), build.fsub(k.get(("remaining", timer)), h))
        # Kahan's sum, so that time does not drift.
        before, gain = k.get(t), build.fadd(h, k.get("now low"))
        k.put(t, now := build.fadd(before, gain))
        k.put("now low", build.fsub(gain, build.fsub(now, before)))
        k.put("width", real(0))
        k.put("churn", whole(0))
        for action in self.core.actions:
            if action.edge:
                k.put(("seen", action), FLAG(0))
                k.put(("held", action.edge[0]), k.get(action.edge[0].sign))
                for direction in (1, -1):
                    k.put(("raised", action.edge[0], direction), FLAG(0))

    def _take_rates(self, polynomials: Series, h: ir.Value) -> None:
        for state in self.core.flows if self.k.sensitive else ():
            slopes = [self.build.fmul(real(order), c) for order, c in enumerate(polynomials.of(state))][1:]
            self.k.put(("rate", state), value_at(self.k, slopes, h))

    def _ring(self, timer: Timer, waits: dict[Timer | Surface, ir.Value]) -> None:
        k = self.k
        if k.sensitive and timer not in self.exogenous:
            k.put("cause", k.tangent_of(timer.level))
            k.put("caused", FLAG(1))
        self._expire(timer)
        listeners = self._listeners(timer)
        # An input jumps before anything else can fire, so there is nothing to settle first.
        direct = len(listeners) == 1 and listeners[0].kind == Kind.INPUT
        for surface in self.moving if direct else ():
            # Unless a root falls in this instant too, and the jump would hide it.
            k.give_up_if(k.compare(self.build.fsub(waits[surface], waits[timer]), "<=", self._resolution()))
        self.build.branch(self.firing[listeners[0]] if direct else self.settle)

    def _reach(self, surface: Surface) -> None:
        k, build = self.k, self.build
        if found := self.core.level_of(surface):
            k.put(found[0], k.value(found[1] * found[2]))
        else:
            k.put(("slack", surface), k.magnitude(k.value(surface.g)))
        k.known = {}
        speed = k.value(along(surface.g, self.core.flows))
        k.put(
            "width",
            build.fdiv(build.fmul(real(_SIMULTANEOUS), k.value(rounding(surface.g))), k.magnitude(speed)),
        )
        if k.sensitive:
            tangent, _ = k.differentiate(surface.g, CANCELLATION)
            k.put("cause", build.fdiv(tangent, k.spread(build.fneg(speed))))
            k.put("caused", FLAG(1))
            k.put(("explained", surface), FLAG(1))
        build.branch(self.settle)

    def _finish(self) -> None:
        k = self.k
        k.begin(self.finale)
        for effects in self.core.finale:
            k.known = {}
            self._apply(effects)
        results: list[ModelSymbol] = [*self.core.costs.values(), SCORE]
        for variable in [*results, *self.core.flows]:
            health = self.build.fmul(
                k.add_scaled(k.spread(k.get(variable)), real(1), k.tangent_of(variable), 0), k.no_tangent
            )
            k.give_up_if(k.any_lane(health))
        for variable in results:
            k.publish(variable)
        self._report(native.FINISHED)

    def _report(self, outcome: int) -> None:
        k = self.k
        k.store(real(1), k.work, native.EXPRESS_UNDERWAY)
        k.store(k.get(t), k.work, native.EXPRESS_NOW)
        k.store(self.build.sitofp(k.get("events", WHOLE), REAL), k.work, native.EXPRESS_EVENTS)
        self.build.ret(real(outcome))
