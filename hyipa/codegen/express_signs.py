"""The express loop's signs of surfaces, and the kinks and edges that follow them."""

from __future__ import annotations

from llvmlite import ir

from hyipa.calculus.core import Surface, Use
from hyipa.calculus.dependencies import still_order
from hyipa.calculus.derivatives import rounding, surface_noise
from hyipa.calculus.terms import ALWAYS
from hyipa.codegen.express_kernel import ExpressKernel, in_use
from hyipa.codegen.express_roots import DELICATE
from hyipa.codegen.instructions import FLAG, WHOLE, real
from hyipa.codegen.series_arithmetic import Polynomial, UnrolledSeries
from hyipa.native import AGREEMENT, CANCELLATION, ROUNDING


def update_still(kernel: ExpressKernel) -> None:
    """The definitions and surfaces that change only at events."""
    for node in still_order(kernel.core):
        if isinstance(node, Surface):
            _update_still_sign(kernel, node)
        else:
            definition = kernel.core.definitions[node]
            kernel.put(node, kernel.value(definition))
            kernel.set_tangent(node, kernel.total_derivative(definition, CANCELLATION))


def _update_still_sign(kernel: ExpressKernel, surface: Surface) -> None:
    build, g = kernel.builder, kernel.value(surface.g)
    noise = build.fmul(real(ROUNDING), kernel.value(rounding(surface.g)))
    clear = kernel.compare(kernel.magnitude(g), ">", noise)
    sign = build.select(clear, kernel.sign(g), real(0))
    kernel.put(surface.sign, sign)
    kernel.put(surface.side, sign)
    kernel.put(("on", surface), FLAG(0))
    with kernel.rarely(kernel.all_of(build.not_(clear), kernel.is_watched(surface))):
        kernel.give_up_unless(kernel.is_finite(g))
        _give_up_if_a_parameter_moves(kernel, surface)


def _give_up_if_a_parameter_moves(kernel: ExpressKernel, surface: Surface) -> None:
    kernel.give_up_if(kernel.any_lane(kernel.total_derivative(surface.g, AGREEMENT)))


def update_sign(kernel: ExpressKernel, surface: Surface, series: UnrolledSeries) -> Polynomial:
    """Returns the polynomial of a moving surface, less what is left over from its last root."""
    build, polynomial = kernel.builder, series.of_surface(surface.g)
    value, slope = polynomial[:2]
    watched = kernel.is_watched(surface)
    # A state is put exactly on a level. Any other root leaves some slack.
    has_slack = not kernel.core.level_of(surface)
    on = kernel.compare(kernel.magnitude(value), "<=", kernel.get(("slack", surface)) if has_slack else 0)
    still = kernel.compare(slope, "==", 0)
    clear = _is_sign_clear(kernel, surface, polynomial, on, still)
    kernel.give_up_if(kernel.all_of(watched, build.not_(clear)))
    leaving = build.select(still, _sign_of_curvature(kernel, polynomial), kernel.sign(slope))
    kernel.put(surface.sign, build.select(on, leaving, kernel.sign(value)))
    kernel.put(("on", surface), on)
    if has_slack:
        kernel.put(("slack", surface), build.select(on, kernel.get(("slack", surface)), real(0)))
    if kernel.sensitive:
        _question_contact(kernel, surface, on, still)
    return [build.select(on, real(0), value), *polynomial[1:]]


def _is_sign_clear(
    kernel: ExpressKernel, surface: Surface, polynomial: Polynomial, on: ir.Value, still: ir.Value
) -> ir.Value:
    """Whether the state is well off the surface, or is on it and either rests or leaves briskly."""
    build, resolution = kernel.builder, kernel.resolution()
    size, speed_size = map(kernel.value, surface_noise(surface.g, kernel.core.flows))
    distance, speed = map(kernel.magnitude, polynomial[:2])
    near = build.fadd(build.fmul(real(DELICATE), size), build.fmul(resolution, speed))
    slow = build.fmul(real(DELICATE), speed_size)
    if len(polynomial) > 2:
        slow = build.fadd(slow, build.fmul(build.fmul(real(8), resolution), kernel.magnitude(polynomial[2])))
    brisk = kernel.compare(speed, ">", slow)
    return build.select(on, build.or_(still, brisk), kernel.compare(distance, ">", near))


def _sign_of_curvature(kernel: ExpressKernel, polynomial: Polynomial) -> ir.Value:
    if len(polynomial) <= 2:
        return real(0)
    return kernel.builder.select(kernel.compare(polynomial[2], "==", 0), real(0), kernel.sign(polynomial[2]))


def _question_contact(kernel: ExpressKernel, surface: Surface, on: ir.Value, still: ir.Value) -> None:
    """Give up if the state is on a surface only for these very values of the parameters."""
    build, watched = kernel.builder, kernel.is_watched(surface)
    explained = kernel.get(("explained", surface), FLAG)
    kernel.put(("explained", surface), kernel.all_of(on, build.or_(explained, watched)))
    with kernel.rarely(kernel.all_of(on, watched, build.or_(still, build.not_(explained)))):
        _give_up_if_a_parameter_moves(kernel, surface)


def flip_kinks(kernel: ExpressKernel) -> None:
    """Have each kink's side follow its sign, and settle again if any did not."""
    build, flips = kernel.builder, []
    for surface in kernel.moving:
        kinked = in_use(surface, Use.CORNER, Use.CLIFF)
        if kinked != 0:
            side, sign = kernel.get(surface.side), kernel.get(surface.sign)
            flips.append(kernel.all_of(kernel.test(kinked), kernel.compare(side, "!=", sign)))
            kernel.put(surface.side, build.select(flips[-1], sign, side))
    if flips:
        flipped = kernel.any_of(flips)
        kernel.count_events(build.zext(flipped, WHOLE))
        kernel.leave_if(flipped, kernel.settle)


def raise_edges(kernel: ExpressKernel) -> None:
    """As the engine does: from the sign before the instant or the last real value in it, once a way."""
    build, opening = kernel.builder, kernel.get("opening", FLAG)
    kernel.put("opening", FLAG(0))
    for surface in dict.fromkeys(action.edge[0] for action in kernel.core.actions if action.edge):
        sign = kernel.get(surface.sign)
        held = build.select(opening, sign, kernel.get(("held", surface)))
        changed, completes_crossing = _note_sign(kernel, surface, sign, held)
        for direction, relation in ((1, ">"), (-1, "<")):
            already = kernel.get(("raised", surface, direction), FLAG)
            is_new = build.not_(build.or_(completes_crossing, already))
            raised = kernel.all_of(changed, kernel.compare(sign, relation, held), is_new)
            kernel.put(("raised", surface, direction), build.or_(already, raised))
            _trigger_edge(kernel, surface, direction, raised)


def _note_sign(
    kernel: ExpressKernel, surface: Surface, sign: ir.Value, held: ir.Value
) -> tuple[ir.Value, ir.Value]:
    """Whether the sign has changed, and whether it only goes on from 0 the way that it came."""
    build, on = kernel.builder, kernel.get(("on", surface), FLAG)
    changed = kernel.compare(sign, "!=", kernel.get(("announced", surface)))
    came_from = kernel.get(("came from", surface))
    goes_on = kernel.all_of(kernel.compare(held, "==", 0), kernel.compare(came_from, "==", build.fneg(sign)))
    arrives = kernel.all_of(changed, kernel.compare(sign, "==", 0), kernel.compare(held, "!=", 0))
    kernel.put(("came from", surface), build.select(arrives, held, came_from))
    kernel.put(("held", surface), build.select(kernel.all_of(changed, build.not_(on)), sign, held))
    kernel.put(("announced", surface), sign)
    return changed, goes_on


def _trigger_edge(kernel: ExpressKernel, surface: Surface, direction: int, raised: ir.Value) -> None:
    """Make the actions that wait for this edge pending, each at most once in an instant."""
    build = kernel.builder
    for action in kernel.core.actions:
        if action.edge and action.edge[0] is surface and action.edge[1] != -direction:
            triggered = kernel.get(("triggered", action), FLAG)
            in_source = kernel.test(action.source.test if action.source else ALWAYS)
            fires = kernel.all_of(raised, build.not_(triggered), in_source)
            kernel.put(("triggered", action), build.or_(triggered, fires))
            kernel.put(("pending", action), build.or_(kernel.get(("pending", action), FLAG), fires))


def rearm_edges(kernel: ExpressKernel) -> None:
    """In a new instant each edge may be raised again."""
    for action in kernel.core.actions:
        if action.edge:
            surface = action.edge[0]
            kernel.put(("triggered", action), FLAG(0))
            kernel.put(("held", surface), kernel.get(surface.sign))
            for direction in (1, -1):
                kernel.put(("raised", surface, direction), FLAG(0))
