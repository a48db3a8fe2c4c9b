"""Finds the first change of sign of a polynomial, missing none."""

from __future__ import annotations

import math

from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.primitives import first_lanes, load_magnitudes, polynomial_of_lanes, scale_and_add
from hyipa.engine.records import Array
from hyipa.native import LANES

NOTHING, CROSSING, FLAT_CROSSING, TOUCH = range(4)

FLATNESS = 256.0
"""A root is flat if slope² is below this many times curvature × noise."""


@compiled
def horner(c: Array[float], degree: int, s: float) -> float:
    value = c[degree]
    for k in range(degree - 1, -1, -1):
        value = value * s + c[k]
    return value


@compiled
def size_of(c: Array[float], degree: int, s: float) -> float:
    """The sum of the magnitudes of the terms."""
    size = abs(c[degree])
    for k in range(degree - 1, -1, -1):
        size = size * s + abs(c[k])
    return size


@compiled
def wide_size(c: Array[float], degree: int, s: float) -> float:
    """As `size_of`, in vectors. It reads up to the next multiple of their length."""
    start, square = degree - degree % LANES, s * s
    total = first_lanes(load_magnitudes(c + start), degree + 1 - start)
    while start:
        start -= LANES
        total = scale_and_add(total, square * square * (square * square), load_magnitudes(c + start))
    return polynomial_of_lanes(total, s)


@compiled
def is_flat(c: Array[float], degree: int, noise: float) -> bool:
    slope = abs(c[1])
    if degree >= 2 and slope * (slope / noise) <= FLATNESS * abs(c[2]):
        return True
    return degree >= 3 and slope * (slope / noise) * (slope / noise) <= 16 * FLATNESS * abs(c[3])


@subroutine
def _polish(c: Array[float], degree: int, end: float, at_end: float) -> tuple[float, float]:
    """The root in (0, end], on which the polynomial is monotone, and the slope there."""
    low, high = 0.0, end
    s, slope = end * (c[0] / (c[0] - at_end)), c[1]
    for _ in range(100):
        value, slope = c[degree], 0.0
        for k in range(degree - 1, -1, -1):
            slope = slope * s + value
            value = value * s + c[k]
        if (value > 0) == (c[0] > 0):
            low = s
        else:
            high = s
        change = value / slope
        if abs(change) <= 2.0**-30 * s:
            return s - change, slope
        s = s - change if low < s - change < high else (low + high) / 2
    return s, slope


@subroutine
def _leave_band(c: Array[float], degree: int, limit: float, noise: float) -> float:
    """Where a polynomial that is lost in its noise comes out of it."""
    width = limit
    while size_of(c, degree, width) > 4 * noise and width > 0:
        width /= 2
    while 0 < width < limit and abs(horner(c, degree, width)) <= 4 * noise:
        width *= 1.25
    return min(width, limit)


@subroutine
def _march(
    c: Array[float], degree: int, limit: float, floor: float, precision: float, d: Array[float]
) -> tuple[float, float, int]:
    """Walk along intervals on each of which the polynomial is either far from zero or monotone."""
    for k in range(degree + 1):
        d[k] = c[k]
    at, width, positive = 0.0, limit, c[0] > 0
    while at < limit:
        noise = floor + precision * size_of(c, degree, at)
        if abs(d[0]) <= 2 * noise and is_flat(d, degree, noise):
            width = _leave_band(d, degree, limit - at, noise)
            crossed = (horner(d, degree, width) > 0) != positive
            if crossed and at > 0:
                return at, 0.0, TOUCH  # A series made there has less noise, and places the root better.
            return at + width, 0.0, FLAT_CROSSING if crossed else TOUCH
        if (d[0] > 0) != positive:
            return at, noise / abs(d[1]), CROSSING
        width = min(width, limit - at)
        while True:
            reach, bend = 0.0, 0.0
            for k in range(degree, 1, -1):
                reach = (reach + abs(d[k])) * width
                bend = (bend + k * abs(d[k])) * width
            if abs(d[0]) - (reach + abs(d[1])) * width > noise:
                break
            if abs(d[1]) > 2 * bend:
                at_end = horner(d, degree, width)
                if at_end != 0 and (at_end > 0) == positive:
                    break
                root, slope = _polish(d, degree, width, at_end)
                return at + root, (floor + precision * size_of(c, degree, at + root)) / abs(slope), CROSSING
            width /= 2
            if at + width == at:
                return at, 0.0, TOUCH
        if width == limit - at:
            break
        for i in range(degree):
            for k in range(degree - 1, i - 1, -1):
                d[k] += width * d[k + 1]
        at += width
        width *= 2
    return limit, 0.0, NOTHING


@compiled
def first_change(
    c: Array[float], degree: int, limit: float, floor: float, precision: float, spare: Array[float]
) -> tuple[float, float, int]:
    """Where in (0, limit] the sign first changes or grazes zero, how uncertain that is, and which it does.

    c[0] is not zero. The noise in a value is `floor` plus `precision` times the size of its terms.
    """
    while degree and c[degree] == 0:
        degree -= 1
    if degree == 1:
        if (c[0] > 0) != (c[1] > 0) and abs(c[0]) <= limit * abs(c[1]):
            return -c[0] / c[1], (floor + 2 * precision * abs(c[0])) / abs(c[1]), CROSSING
    elif degree == 2 and 1e-100 < abs(c[0]) + abs(c[1]) < 1e100:
        discriminant = c[1] * c[1] - 4 * c[0] * c[2]
        if abs(discriminant) <= 4 * FLATNESS * (abs(c[2]) * floor + precision * c[1] * c[1]):
            return _march(c, degree, limit, floor, precision, spare)
        if discriminant > 0:
            slope = math.sqrt(discriminant)
            half = -0.5 * (c[1] + math.copysign(slope, c[1]))
            root = c[0] / half if c[0] / half > 0 else half / c[2]
            if 0 < root <= limit:
                return root, (floor + precision * size_of(c, degree, root)) / slope, CROSSING
    elif degree:
        return _march(c, degree, limit, floor, precision, spare)
    return limit, 0.0, NOTHING
