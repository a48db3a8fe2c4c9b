"""The loop of pairs: runs a jump process, and at intervals follows it with and without one more firing.

A pair shares every firing that it can (the split coupling of Anderson, 2012), and ends once its two paths have the same
future. The path that it left then goes on. Each step takes fresh random numbers, so each path alone has the right law.
The engine calls this as it does an express loop.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import sympy as sp
from llvmlite import ir

from hyipa import native
from hyipa.calculus.core import SCORE, Action, Timer
from hyipa.calculus.derivatives import Gradient
from hyipa.calculus.jump_process import HORIZON, SIMULTANEOUS, ceiling
from hyipa.calculus.moved_dates import MovedDates, split
from hyipa.calculus.phantoms import SPACING, PairedCore, Phantoms, emphasis
from hyipa.calculus.terms import Magnitude
from hyipa.codegen import express_actions, randomness
from hyipa.codegen.express import Express
from hyipa.codegen.instructions import FLAG, REAL, real
from hyipa.codegen.linkage import load_module
from hyipa.codegen.pair_kernel import COPY, EARLIER, MAIN, SAVED, PairKernel
from hyipa.model.symbols import t
from hyipa.model.walks import symbols_in

_Option = TypeVar("_Option")


def compile_pairs(core: PairedCore, slots: Mapping[Any, int]) -> Express | None:
    if core.phantoms is None:
        return None
    module = ir.Module()
    room = _Loop(PairKernel(module, core.phantoms.process.core, slots), core.phantoms).emit()
    library = load_module(module, least_effort=1)
    return Express(library.address("express"), room, library)


class _Loop:
    """The cell "credit" runs down at the rate Σ |r′|, and by |p′| at a draw. A phantom is due when it is spent."""

    def __init__(self, kernel: PairKernel, phantoms: Phantoms) -> None:
        self.kernel, self.build = kernel, kernel.builder
        self.phantoms, self.process = phantoms, phantoms.process
        self.sweeps = {side: kernel.block() for side in (MAIN, COPY)}
        self.alone, self.together, self.rejoin = kernel.block(), kernel.block(), kernel.block()

    def emit(self) -> int:
        """Returns the size of the workspace."""
        kernel, build = self.kernel, self.build
        kernel.share("credit", self._gap(kernel.uniform()))
        kernel.put(("pending", kernel.core.actions[0]), FLAG(1))
        self._go_on(MAIN)
        self._sweep(MAIN)
        build.cbranch(kernel.shared("paired", FLAG), self.sweeps[COPY], self.alone)
        self._sweep(COPY)
        self._end_pair_if_met()
        build.branch(self.together)
        kernel.begin(self.alone)
        if self.phantoms.dates:
            self._part_at_a_date(self.phantoms.dates)
        self._step(MAIN)
        self._finish()
        kernel.begin(self.together)
        self._step(MAIN, COPY)
        self._end_pair(self.process.costs)
        kernel.begin(self.rejoin)
        kernel.share("paired", FLAG(0))
        kernel.share(t, kernel.shared("time of parting"))
        kernel.copy(SAVED, MAIN)
        self._go_on(MAIN)
        return kernel.complete(self.sweeps[MAIN])

    def _gap(self, share: ir.Value) -> ir.Value:
        """The credit to the next phantom.

        Even gaps are fair only if no phantom changes the mass. Where it renews a ceiling, they are exponential.
        """
        slopes = [slope for each in self.phantoms.rate_slopes.values() for slope in each.values()]
        if t in symbols_in(*map(ceiling, slopes)):
            share = randomness.exponential(self.build, self.kernel.counter())
        return self.build.fmul(share, self.kernel.value(SPACING))

    def _go_on(self, *sides: int) -> None:
        self.kernel.deal_dice(sides)
        self.build.branch(self.sweeps[MAIN])

    def _sweep(self, side: int) -> None:
        """Fire the first enabled action until there is none."""
        kernel, actions = self.kernel, self.kernel.core.actions
        kernel.turn_to(side)
        checks = [self.sweeps[side], *(kernel.block() for _ in actions)]
        for position, action in enumerate(actions):
            kernel.begin(checks[position])
            is_due = kernel.test(action.guard) if action.is_level else kernel.get(("pending", action), FLAG)
            kernel.leave_if(self.build.not_(is_due), checks[position + 1])
            if side == MAIN and self.phantoms.thresholds.get(action):
                self._part_at_a_draw(action)
            roused = [i for i, each in enumerate(actions) if each.is_level or action in (each.after or ())]
            kernel.settle = checks[min([position + 1, *roused])]
            express_actions.fire(kernel, action)
        kernel.begin(checks[-1])

    def _step(self, *sides: int) -> None:
        """Move to the next instant and leave for its sweep, or else go on from the horizon."""
        kernel, build, is_alone = self.kernel, self.build, len(sides) == 1
        kernel.pause_if_asked()
        kernel.count_steps(len(sides))
        # A rate that moves is thinned from its ceiling (Lewis and Shedler, 1979).
        rates = self.process.rates
        bounds = {clock: real(0) for clock in rates}
        deadline = real(math.inf)
        for _ in kernel.each_of(sides):
            bounds = {c: kernel.larger(bounds[c], kernel.value(ceiling(rates[c]))) for c in rates}
            for timer in self.process.deadlines:
                deadline = kernel.smaller(deadline, kernel.due_time(timer))
        total, now, horizon = kernel.checked_total(bounds.values()), kernel.get(t), kernel.value(HORIZON)
        firing = build.fadd(now, build.fdiv(randomness.exponential(build, kernel.counter()), total))
        time = kernel.smaller(firing, kernel.smaller(deadline, horizon))
        if is_alone:
            sizes = {
                c: {p: ceiling(s) for p, s in each.items()} for c, each in self.phantoms.rate_slopes.items()
            }
            masses = {clock: self._mass(each) for clock, each in sizes.items()}
            mass = kernel.checked_total(masses.values())
            parting = build.fadd(now, build.fdiv(kernel.shared("credit"), mass))
            time = kernel.smaller(parting, time)
            self._spend(mass, list(sizes.values()), build.fsub(time, now))
        self._advance(sides, time)
        if is_alone:
            with kernel.when(kernel.compare(parting, "==", time)):
                for clock, _ in self._one_of(masses):
                    self._part(self.phantoms.rate_slopes[clock], masses[clock])
                    express_actions.expire(kernel, clock)
                self._go_on(MAIN, COPY)
        with kernel.when(kernel.compare(firing, "==", time)):
            for clock, level in self._one_of(bounds):
                self._fire_above(level, clock, sides)
            self._go_on(*sides)
        latest = build.fmul(time, real(SIMULTANEOUS))
        with kernel.when(kernel.compare(deadline, "<=", latest)):
            if is_alone and self.phantoms.dates:
                kernel.copy(MAIN, EARLIER)
                express_actions.apply_in_turn(kernel, self.phantoms.dates.opening)
                kernel.share("at a date", FLAG(1))
            for _ in kernel.each_of(sides):
                for timer in self.process.deadlines:
                    with kernel.when(kernel.compare(kernel.due_time(timer), "<=", latest)):
                        express_actions.expire(kernel, timer)
            self._go_on(*sides)
        kernel.deal_dice(sides)

    def _advance(self, sides: tuple[int, ...], time: ir.Value) -> None:
        kernel, build = self.kernel, self.build
        length = build.fsub(time, kernel.get(t))
        for _ in kernel.each_of(sides):
            for variable, flow in kernel.core.flows.items():
                kernel.put(variable, build.fadd(kernel.get(variable), build.fmul(length, kernel.value(flow))))
        kernel.put(t, time)
        kernel.turn_to(MAIN)

    def _one_of(self, widths: dict[_Option, ir.Value]) -> Iterator[tuple[_Option, ir.Value]]:
        """Emits a branch for each option, taken in proportion to its width, with a uniform level below that."""
        kernel, build, done = self.kernel, self.build, self.kernel.block()
        level = build.fmul(kernel.uniform(), kernel.total(widths.values()))
        for option, width in widths.items():
            with kernel.when(kernel.compare(level, "<", width)):
                yield option, level
                build.branch(done)
            level = build.fsub(level, width)
        build.branch(done)
        kernel.begin(done)

    def _fire_above(self, level: ir.Value, clock: Timer, sides: tuple[int, ...]) -> None:
        kernel = self.kernel
        for _ in kernel.each_of(sides):
            rate = kernel.value(self.process.rates[clock])
            kernel.give_up_unless(kernel.compare(rate, ">=", -native.NEGLIGIBLE_RATE))
            with kernel.when(kernel.compare(level, "<", rate)):
                express_actions.expire(kernel, clock)

    def _mass(self, sizes: Gradient) -> ir.Value:
        return self.kernel.value(sp.Add(*(emphasis(parameter) * size for parameter, size in sizes.items())))

    def _spend(self, mass: ir.Value, sizes: list[Gradient], length: ir.Value) -> None:
        """A run without phantoms measures each parameter's mass."""
        kernel, build = self.kernel, self.build
        kernel.share("credit", build.fsub(kernel.shared("credit"), build.fmul(mass, length)))
        with kernel.rarely(kernel.compare(kernel.value(SPACING), "==", math.inf)):
            for parameter, size in (item for each in sizes for item in each.items()):
                kernel.add_to((SCORE, parameter), build.fmul(kernel.value(size), length))

    def _part_at_a_draw(self, action: Action) -> None:
        kernel, build, thresholds = self.kernel, self.build, self.phantoms.thresholds[action]
        with kernel.when(kernel.all_of(build.not_(kernel.shared("paired", FLAG)), kernel.test(action.guard))):
            for index in self._part_if_due([each.slopes for each in thresholds]):
                outcome, below, _ = thresholds[index]
                kernel.put(outcome, real(below))
                kernel.turn_to(MAIN)
                kernel.put(outcome, real(below + 1))
                kernel.deal_dice((MAIN, COPY))

    def _part_at_a_date(self, dates: MovedDates) -> None:
        """Once the instant's actions are done. A copy that goes back before them fires first, and then meets them."""
        kernel, rates = self.kernel, self.process.rates
        kernel.turn_to(MAIN)
        with kernel.when(kernel.shared("at a date", FLAG)):
            parts = [(c, rate) for c in rates for rate in split(dates.earlier_rates[c], rates[c])]
            weights = [{p: rate * shift for p, shift in dates.shifts.items()} for _, rate in parts]
            for index in self._part_if_due(weights):
                (clock, rate), is_shared = parts[index], index % 2 == 0
                with kernel.when(FLAG(1) if is_shared else kernel.compare(kernel.value(rate), ">", 0)):
                    kernel.copy(EARLIER, COPY)
                for _ in kernel.each_of((COPY, MAIN) if is_shared else (COPY,)):
                    express_actions.expire(kernel, clock)
                self._go_on(MAIN, COPY)
                kernel.begin(kernel.block())
            express_actions.apply_in_turn(kernel, [dates.closing])
            kernel.share("at a date", FLAG(0))

    def _part_if_due(self, options: list[Gradient]) -> Iterator[int]:
        """Pay for the slopes of an instant. Emits a branch for each option, in which its pair has begun."""
        kernel, build = self.kernel, self.build
        sizes = [{p: Magnitude(slope) for p, slope in each.items()} for each in options]
        masses = dict(enumerate(map(self._mass, sizes)))
        # The path comes back here after each pair, and pays only the first time.
        share = build.select(kernel.shared("has paid", FLAG), real(0), real(1))
        self._spend(kernel.checked_total(masses.values()), sizes, share)
        kernel.share("has paid", kernel.compare(kernel.shared("credit"), "<", 0))
        with kernel.when(kernel.shared("has paid", FLAG)):
            for index, _ in self._one_of(masses):
                self._part(options[index], masses[index])
                yield index

    def _part(self, slopes: Gradient, mass: ir.Value) -> None:
        """Begin a pair, and turn to its copy."""
        kernel, build, spacing = self.kernel, self.build, self.kernel.value(SPACING)
        for parameter in self.phantoms.parameters:
            slope = kernel.value(slopes.get(parameter, sp.S.Zero))
            kernel.share(("weight", parameter), build.fmul(slope, build.fdiv(spacing, mass)))
        kernel.share("credit", build.fadd(kernel.shared("credit"), self._gap(real(1))))
        kernel.share("paired", FLAG(1))
        kernel.share("time of parting", kernel.get(t))
        kernel.copy(MAIN, SAVED)
        kernel.copy(MAIN, COPY)
        kernel.turn_to(COPY)

    def _on_both(self, expressions: list[sp.Expr]) -> Iterator[tuple[ir.Value, ir.Value]]:
        main, copy = (list(map(self.kernel.value, expressions)) for _ in self.kernel.each_of((MAIN, COPY)))
        return zip(main, copy, strict=True)

    def _end_pair_if_met(self) -> None:
        kernel = self.kernel
        agreements = [kernel.compare(main, "==", copy) for main, copy in self._on_both(self.phantoms.memory)]
        with kernel.when(kernel.all_of(*agreements)):
            self._end_pair(self.phantoms.accrued)

    def _end_pair(self, costs: list[sp.Expr]) -> None:
        kernel, build = self.kernel, self.build
        for total, (main, copy) in zip(kernel.core.costs.values(), self._on_both(costs), strict=True):
            change = build.fsub(copy, main)
            for parameter in self.phantoms.parameters:
                kernel.add_to((total, parameter), build.fmul(change, kernel.shared(("weight", parameter))))
        build.branch(self.rejoin)

    def _finish(self) -> None:
        kernel, build = self.kernel, self.build
        totals = [*kernel.core.costs.values(), SCORE]
        for total, cost in zip(totals, self.process.costs, strict=False):
            kernel.put(total, kernel.value(cost))
            kernel.publish(total)
        for total, slopes in zip(totals, [*self.phantoms.cost_slopes, {}], strict=True):
            for lane, parameter in enumerate(self.phantoms.parameters):
                result = build.fadd(
                    kernel.shared((total, parameter)), kernel.value(slopes.get(parameter, sp.S.Zero))
                )
                kernel.give_up_unless(kernel.is_finite(result))
                if tie := self.phantoms.dates and self.phantoms.dates.ties.get(parameter):
                    result = build.select(kernel.compare(kernel.get(tie), "==", 0), result, real(math.nan))
                kernel.store(result, build.bitcast(kernel.row(total), REAL.as_pointer()), lane)
        kernel.report(native.FINISHED)
