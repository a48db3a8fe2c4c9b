"""Joins neighbouring segments of a history that one polynomial fits.

A step ends where the segment that it reads does, and becomes a segment itself. So without this every event would
leave a boundary that goes round the delay for ever, and several delays would multiply it.
"""

from __future__ import annotations

import math

from hyipa.engine.codes import SMOOTH, TERMS, TINY
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.history import degree_of, polynomial_of, release, value_and_slope
from hyipa.engine.primitives import copy_floats
from hyipa.engine.records import Array
from hyipa.engine.roots import horner
from hyipa.engine.state import DelayState, PathState, Segment
from hyipa.native import ROUNDING, TIME_RESOLUTION

_DEGREE, _SAMPLES = 16, 8
_NODES = tuple(-math.cos(math.pi * i / _DEGREE) for i in range(_DEGREE + 1))
"""Chebyshev's points, with both ends, so that a fit meets its neighbours as the parts did."""

_CLOSE = 0.25
"""A fit of low degree will do if it uses no more than this share of the allowed error."""

_BRIEF = 2.0**-36
"""Steps below this share of the time at which they are read cannot be followed there."""


@compiled
def noise_in(path: PathState, noise: float, channel: int) -> float:
    """The rounding error of a channel, for an expression whose terms are of the size `noise`."""
    size = abs(path.values[path.options.parameters[channel - 1]]) if channel else 1.0
    return TINY + ROUNDING * noise / max(size, 1.0)


@subroutine
def misfit(
    path: PathState, c: Array[float], origin: float, unit: float, index: int, channel: int, since: float
) -> float:
    """How far a polynomial is from a segment's, from the time `since` on, in units of what is allowed."""
    segment, own = path.segments[index], polynomial_of(path, index, channel)
    degree, gap, size, steepest = degree_of(c), 0.0, 0.0, 0.0
    for sample in range(_SAMPLES):
        ahead = (segment.end - since) * sample / (_SAMPLES - 1)
        value, slope = value_and_slope(own, (since - segment.origin + ahead) / segment.unit)
        difference = abs(horner(c, degree, (since - origin + ahead) / unit) - value)
        gap, size = max(gap, difference) if difference < math.inf else math.inf, max(size, abs(value))
        steepest = max(steepest, abs(slope))
    path.scratch.fuel -= 30
    # The times of a segment are rounded, which late in a path outweighs the error of its step.
    blur = TIME_RESOLUTION * segment.end * steepest / segment.unit
    return gap / (segment.tolerance * size + blur + noise_in(path, segment.noise, channel))


@subroutine
def _interpolate(
    path: PathState, first: int, second: int, channel: int, degree: int, fit: Array[float]
) -> None:
    """The polynomial through two segments at the nodes, about their middle (Björck and Pereyra, 1970)."""
    early, late = path.segments[first], path.segments[second]
    half, stride = (late.end - early.start) / 2, _DEGREE // degree
    for i in range(TERMS):
        fit[i] = 0.0
    for i in range(degree + 1):
        ahead = half * (1 + _NODES[i * stride])
        index = first if ahead <= early.end - early.start else second
        segment, c = path.segments[index], polynomial_of(path, index, channel)
        fit[i] = horner(c, degree_of(c), (early.start - segment.origin + ahead) / segment.unit)
    for order in range(1, degree + 1):
        for i in range(degree, order - 1, -1):
            fit[i] = (fit[i] - fit[i - 1]) / (_NODES[i * stride] - _NODES[(i - order) * stride])
    for order in range(degree - 1, -1, -1):
        for i in range(order, degree):
            fit[i] -= _NODES[order * stride] * fit[i + 1]
    path.scratch.fuel -= 100


@compiled
def _continues(path: PathState, first: int, second: int) -> bool:
    early = path.segments[first]
    for channel in range(1 + path.options.lanes):
        c = polynomial_of(path, first, channel)
        if not misfit(path, c, early.origin, early.unit, second, channel, early.end) <= 1:
            return False
    return True


@compiled
def _refit(path: PathState, first: int, second: int) -> bool:
    """Give the first segment polynomials that also fit the second, if the errors of all its fits stay allowed."""
    early, late = path.segments[first], path.segments[second]
    half = (late.end - early.start) / 2
    origin, error = early.start + half, early.error
    # The origin is rounded, and the nodes were not.
    offset = ((origin - early.start) - half) / half
    for channel in range(1 + path.options.lanes):
        fit, degree = path.scratch.fits + channel * TERMS, _DEGREE // 4
        while True:
            _interpolate(path, first, second, channel, degree, fit)
            for k in range(degree):
                fit[k] += offset * (k + 1) * fit[k + 1]
            of_late = misfit(path, fit, origin, half, second, channel, late.start)
            of_early = misfit(path, fit, origin, half, first, channel, early.start)
            # Terms that fit only rounding would shorten the steps that read them, and so split the history anew.
            if degree == _DEGREE or max(of_late, of_early) <= _CLOSE:
                break
            degree *= 2
        of_early += early.error
        if not (of_late <= 1 and of_early <= 1):
            return False
        error = max(error, of_late, of_early)
    copy_floats(polynomial_of(path, first, 0), path.scratch.fits, (1 + path.options.lanes) * TERMS)
    early.origin, early.unit, early.error = origin, half, error
    return True


@compiled
def _absorb(path: PathState, delay: DelayState, first: int, second: int) -> None:
    early, late = path.segments[first], path.segments[second]
    early.end, early.end_low, early.noise = late.end, late.end_low, max(early.noise, late.noise)
    early.tolerance = max(early.tolerance, late.tolerance)
    release(path, delay, second)


@compiled
def _is_brief(path: PathState, delay: DelayState, segment: Segment) -> bool:
    return max(segment.span, 1.0) * segment.unit < _BRIEF * (path.now + delay.longest)


@subroutine
def _straighten(path: PathState, index: int) -> None:
    """Replace a step by its chord, and each derivative by its mean, so that their integrals stay."""
    segment = path.segments[index]
    for channel in range(1 + path.options.lanes):
        c, mean = polynomial_of(path, index, channel), 0.0
        rise = horner(c, TERMS - 1, segment.span) - c[0]
        for k in range(TERMS - 1, 0, -1):
            mean, c[k] = (mean + c[k] / (k + 1)) * segment.span, 0.0
        if channel:
            c[0] += mean
        else:
            c[1] = rise
    segment.unit, segment.span = segment.span * segment.unit, 1.0


@compiled
def _join_chords(path: PathState, delay: DelayState, first: int, second: int) -> None:
    early, late = path.segments[first], path.segments[second]
    chord, later_chord = polynomial_of(path, first, 0), polynomial_of(path, second, 0)
    chord[1] = later_chord[0] + later_chord[1] - chord[0]
    early.unit += late.unit
    for channel in range(1, 1 + path.options.lanes):
        mean = polynomial_of(path, first, channel)
        mean[0] += (polynomial_of(path, second, channel)[0] - mean[0]) * late.unit / early.unit
    _absorb(path, delay, first, second)


@subroutine
def merge_latest(path: PathState, delay: DelayState) -> None:
    """After a step. A segment beside a jump or a kink is never refitted, so that an exact 0 there stays so."""
    latest = path.segments[delay.open].earlier
    second = path.segments[latest].earlier
    goes_on = second != 0 and path.segments[latest].order == SMOOTH
    if _is_brief(path, delay, path.segments[latest]):
        _straighten(path, latest)
        if goes_on and _is_brief(path, delay, path.segments[second]):
            _join_chords(path, delay, second, latest)
        return
    if not goes_on or path.segments[second].order != SMOOTH:
        return
    first = path.segments[second].earlier
    if not first or path.segments[first].start == -math.inf:
        return
    if _continues(path, first, second) or (
        path.segments[first].order == SMOOTH and _refit(path, first, second)
    ):
        path.segments[first].span = math.inf
        _absorb(path, delay, first, second)
