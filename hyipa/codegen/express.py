"""The express loop: all of a small model, with polynomial or linear flows, in one function.

It follows a path only while events come one at a time and every sign is beyond doubt. At a tie, a
graze, an error or anything else delicate it gives up, and the engine runs that path from the start.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp
from llvmlite import ir

from hyipa import native
from hyipa.calculus.core import SCORE, Core, Kind
from hyipa.calculus.shapes import HIGHEST_EXACT_DEGREE, degrees_in_time, shape_of, state_order
from hyipa.codegen import express_actions, express_signs, express_steps, linear
from hyipa.codegen.exponentials import Exponentials
from hyipa.codegen.express_kernel import ExpressKernel
from hyipa.codegen.instructions import FLAG, WHOLE, real, whole
from hyipa.codegen.linkage import load_module
from hyipa.codegen.polynomials import Polynomials
from hyipa.codegen.series_arithmetic import UnrolledSeries
from hyipa.model.symbols import ModelSymbol, t
from hyipa.native import LANES

_MOST_ACTIONS = 32
_MOST_COPIES = 4
_MOST_OPERATIONS, _MOST_LINEAR_OPERATIONS = 160, 80
"""Every event evaluates the whole model, so a larger one is better off in the engine."""

_MOST_FIRINGS_IN_AN_INSTANT = 256


class Express(NamedTuple):
    address: int
    room: int
    library: native.Library


def compile_express(core: Core, slots: Mapping[Any, int], lanes: int) -> Express | None:
    """None unless the model is small and simple enough."""
    if lanes > LANES or not _is_simple(core):
        return None
    module = ir.Module()
    room = _emit_loop(ExpressKernel(module, core, slots, lanes))
    library = load_module(module, always_optimised=True)
    return Express(library.address("express"), room, library)


def _is_simple(core: Core) -> bool:
    surfaces = [surface.g for surface in core.surfaces]
    if (
        max(len(core.actions), len(core.flows) + len(surfaces)) > _MOST_ACTIONS
        or core.delays
        or any(action.kind == Kind.KINK for action in core.actions)
        or any(timer.concurrent for timer in core.timers)
        or any(surface.sliding is not None for surface in core.surfaces)
    ):
        return False
    shape, _ = shape_of([*core.flows.values(), *core.definitions.values(), *surfaces], str)
    size = len(shape.steps)
    if state_order(core.flows) is None:
        return size <= _MOST_LINEAR_OPERATIONS and linear.degree_in_states(core.flows, surfaces) is not None
    state_degree = max(degrees_in_time(core.flows, [*core.flows]), default=0)
    surface_degree = max(degrees_in_time(core.flows, surfaces), default=0)
    return size <= _MOST_OPERATIONS and state_degree <= HIGHEST_EXACT_DEGREE and surface_degree <= 2


def _emit_loop(kernel: ExpressKernel) -> int:
    """Returns the size of its workspace."""
    express_actions.apply_in_turn(kernel, kernel.core.setup)
    kernel.put("opening", FLAG(1))
    kernel.builder.branch(kernel.settle)

    kernel.begin(kernel.settle)
    firings = kernel.builder.add(kernel.get("firings this instant", WHOLE), whole(1))
    kernel.put("firings this instant", firings)
    kernel.give_up_if(kernel.builder.icmp_signed(">", firings, whole(_MOST_FIRINGS_IN_AN_INSTANT)))
    _settle_and_step_by_mode(kernel)

    for action, block in kernel.firing.items():
        kernel.begin(block)
        express_actions.fire(kernel, action)
    kernel.begin(kernel.finale)
    _finish(kernel)
    return kernel.close_at(kernel.settle)


def _settle_and_step_by_mode(kernel: ExpressKernel) -> None:
    """A copy for each mode lets LLVM drop all that the mode does not use."""
    mode, (names, _) = next(iter(kernel.core.modes.items()), (t, ([], 0)))
    if not (kernel.is_exact or kernel.growth_rate is not None) or not 0 < len(names) <= _MOST_COPIES:
        _settle_and_step(kernel)
        return
    copies = [kernel.block() for _ in names]
    for index, block in enumerate(copies):
        kernel.leave_if(kernel.compare(kernel.get(mode), "==", index), block)
    kernel.builder.unreachable()
    for index, block in enumerate(copies):
        kernel.begin(block)
        kernel.put(mode, real(index))
        kernel.known_modes = {mode: sp.Integer(index)}
        _settle_and_step(kernel)


def _settle_and_step(kernel: ExpressKernel) -> None:
    express_signs.update_still(kernel)
    series: UnrolledSeries
    if kernel.is_exact:
        series = Polynomials(kernel, kernel.core.flows)
    elif kernel.growth_rate is not None:
        entries = [each for flow in kernel.core.flows.values() for each in kernel.partials(flow).values()]
        series = Exponentials(
            kernel, kernel.core.flows, kernel.growth_rate, any(map(kernel.core.moves, entries))
        )
    else:
        series = linear.TruncatedSeries(kernel, kernel.core.flows, linear.SIGN_ORDER)
    surfaces = {surface: express_signs.update_sign(kernel, surface, series) for surface in kernel.moving}
    express_signs.flip_kinks(kernel)
    kernel.leave_if(kernel.get("ending", FLAG), kernel.finale, likely=False)
    express_signs.raise_edges(kernel)
    express_actions.choose(kernel)
    express_steps.step(
        kernel, series, {each: line for each, line in surfaces.items() if kernel.may_be_watched(each)}
    )


def _finish(kernel: ExpressKernel) -> None:
    build = kernel.builder
    express_actions.apply_in_turn(kernel, kernel.core.finale)
    results: list[ModelSymbol] = [*kernel.core.costs.values(), SCORE]
    for variable in [*results, *kernel.core.flows]:
        # Only a finite number times zero is zero.
        both = build.fadd(kernel.spread(kernel.get(variable)), kernel.tangent_of(variable))
        kernel.give_up_if(kernel.any_lane(build.fmul(both, kernel.no_tangent)))
    for variable in results:
        kernel.publish(variable)
    kernel.report(native.FINISHED)
