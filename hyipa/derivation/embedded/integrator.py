"""Radau IIA collocation of order 9, for flows with no closed form or with one that cancels."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from hyipa.derivation.embedded.wide import _EDGE_MATH, _WIDE_MATH

_Vector = Sequence[float]
_Matrix = Sequence[Sequence[Any]]
_Formulas = Callable[[float, _Vector, Any], _Vector]
_Function = Callable[[float, _Vector], _Vector]

_TOLERANCE = 1e-10
_MOST_STEPS, _MOST_BLIND_STEPS = 100_000, 300


class IntegrationError(ValueError):
    """The flow between two events cannot be followed accurately."""


def _product(left: _Matrix, right: _Matrix) -> _Matrix:
    columns = list(zip(*right))
    return [[sum(map(operator.mul, row, column)) for column in columns] for row in left]


def _inverse(matrix: _Matrix) -> _Matrix:
    n = len(matrix)
    rows = [[*row, *(float(i == j) for j in range(n))] for i, row in enumerate(matrix)]
    for j in range(n):
        best = max(range(j, n), key=lambda i: abs(rows[i][j]))
        pivot = [x / rows[best][j] for x in rows[best]]
        rows[best] = rows[j]
        rows = [[x - row[j] * p for x, p in zip(row, pivot)] if row[j] else row for row in rows]
        rows[j] = pivot
    return [row[n:] for row in rows]


def _resolvent(factor: complex, matrix: _Matrix) -> _Matrix:
    """The inverse of I - factor * matrix."""
    return _inverse([[(i == j) - factor * x for j, x in enumerate(row)] for i, row in enumerate(matrix)])


_NODES = (0.05710419611451768, 0.2768430136381238, 0.5835904323689168, 0.8602401356562195, 1.0)
_WEIGHTS = _product(
    [[c**k / k for k in range(1, 6)] for c in _NODES], _inverse([[c**k for k in range(5)] for c in _NODES])
)
_HALF_NODES = [(half + c) / 2 for half in (0, 1) for c in _NODES]
# Interpolates from the start and the nodes of a step to the nodes of its halves.
_HALVING = _product(
    [[c**k for k in range(6)] for c in _HALF_NODES],
    _inverse([[c**k for k in range(6)] for c in (0.0, *_NODES)]),
)
# In the eigenvectors of the weights, found by inverse iteration, Newton's equations part stage by stage.
_UPPER = (0.06506577855 + 0.11646852774j, 0.13317907702 + 0.07499451184j)
_EIGENVALUES = (0.15906584443, *_UPPER, *(value.conjugate() for value in _UPPER))
_EIGENVECTORS = list(zip(*(map(sum, _resolvent(1 / value, _WEIGHTS)) for value in _EIGENVALUES)))
_TO_EIGENVECTORS = _inverse(_EIGENVECTORS)


def _in_floats(formulas: _Formulas, fallback: Any) -> _Function:
    """The formulas with `math`, or with `fallback` in its place where they fail."""

    def function(t: float, z: _Vector) -> _Vector:
        for library in (math, fallback):
            try:
                values = list(map(float, formulas(t, z, library)))
            except (ArithmeticError, ValueError):
                continue
            if sum(map(abs, values)) < 1e300:
                return values
        raise FloatingPointError

    return function


def _jacobian(rates: _Function, t: float, z: _Vector) -> _Matrix:
    """Only the speed of Newton's iteration depends on it."""
    here, columns = rates(t, z), []
    for i, x in enumerate(z):
        nudge = 1e-7 * (x if abs(x) > 1e-290 else 1.0)
        try:
            there = rates(t, [*z[:i], x + nudge, *z[i + 1 :]])
        except ArithmeticError:
            there = here
        columns.append([(b - a) / nudge for a, b in zip(here, there)])
    return list(zip(*columns))


def _solvers(h: float, jacobian: _Matrix) -> list[_Matrix]:
    """Newton's matrix for each eigenvalue; none if the step is so short that plain iteration converges."""
    if h * max(sum(map(abs, row)) for row in jacobian) < 0.5:
        return []
    real, *others = (_resolvent(h * value, jacobian) for value in _EIGENVALUES[:3])
    return [real, *others, *([[x.conjugate() for x in row] for row in each] for each in others)]


def _stages(
    rates: _Function, t: float, z: _Vector, h: float, stages: _Matrix, solvers: list[_Matrix], noise: _Vector
) -> _Matrix:
    """The values at the nodes of one step, from a guess of them. The last is its end."""
    for _ in range(20):
        slopes = _product(_WEIGHTS, [rates(t + c * h, x) for c, x in zip(_NODES, stages)])
        changes: _Matrix = [
            [first - x + h * slope for first, x, slope in zip(z, stage, row)]
            for stage, row in zip(stages, slopes)
        ]
        if solvers:
            parts = zip(solvers, _product(_TO_EIGENVECTORS, changes))
            solved = [[sum(map(operator.mul, row, part)) for row in solver] for solver, part in parts]
            changes = _product(_EIGENVECTORS, solved)
        stages = [[x + change.real for x, change in zip(*pair)] for pair in zip(stages, changes)]
        if all(
            max(map(abs, change)) <= 0.01 * _TOLERANCE * max(abs(first), *map(abs, values)) + floor < 1e290
            for first, values, change, floor in zip(z, zip(*stages), zip(*changes), noise)
        ):
            return stages
    raise FloatingPointError


def _noise(terms: _Vector, jacobian: _Matrix, h: float) -> _Vector:
    """The rounding in each variable over a step: that of its own rate, and of the variables that it reads."""
    memories = [h / (1 + h * abs(row[i])) for i, row in enumerate(jacobian)]
    own = [1e-15 * size * memory for size, memory in zip(terms, memories)]
    read = [sum(abs(x) * own[j] for j, x in enumerate(row) if j != i) for i, row in enumerate(jacobian)]
    return [mine + memory * theirs + 1e-290 for mine, memory, theirs in zip(own, memories, read)]


def _step(functions: Sequence[_Function], t: float, z: _Vector, h: float) -> tuple[_Vector, float]:
    """The values after a time h, and how many times longer the step could be: under 1 if it is too long."""
    rates, sizes, phases = functions
    jacobian = _jacobian(rates, t, z)
    try:
        terms = sizes(t, z)
    except ArithmeticError:
        terms = [0.0] * len(z)
    noise = _noise(terms, jacobian, h)
    whole = _stages(rates, t, z, h, [z] * len(_NODES), _solvers(h, jacobian), noise)
    guesses, solvers = _product(_HALVING, [z, *whole]), _solvers(h / 2, jacobian)
    first = _stages(rates, t, z, h / 2, guesses[:5], solvers, noise)
    second = _stages(rates, t + h / 2, first[-1], h / 2, guesses[5:], solvers, noise)
    times = [t, *(t + c * h for c in _HALF_NODES)]
    samples = [phases(*point) for point in zip(times, [z, *first, *second])]
    sweep = max((max(phase) - min(phase) for phase in zip(*samples)), default=0.0)
    error = max(
        abs(rough - fine) / (_TOLERANCE * max(abs(old), abs(fine)) + 4 * floor)
        for old, rough, fine, floor in zip(z, whole[-1], second[-1], noise)
    )
    return second[-1], 1 / max(sweep, error**0.1, 0.1)


def _integrate(
    rates: _Formulas, sizes: _Formulas, z: _Vector, t: float, span: float, phases: _Formulas = lambda *_: ()
) -> _Vector:
    """The values after a time `span`. `sizes` gives what cancels in each rate.

    No step moves any of the `phases` by more than 1, so none passes a pulse unseen. The shortest step is
    taken even if it fails the tests, but all that such blind steps add must be negligible in the end.
    """
    shortest, edge = 1e-14 * (t + span), min(1e-9 * (t + span), 1e-4 * span)
    elapsed, h, blind_steps = 0.0, span, 0
    doubts, peaks = [0.0] * len(z), list(map(abs, z))
    singular = IntegrationError(
        "the flow or its derivative is singular, too abrupt or too large since the event before"
    )
    for _ in range(_MOST_STEPS):
        h = min(max(h, shortest), span - elapsed)
        fallback = _EDGE_MATH if min(elapsed + h, span - elapsed) <= edge else _WIDE_MATH
        functions = [_in_floats(each, fallback) for each in (rates, sizes, phases)]
        try:
            after, room = _step(functions, t + elapsed, z, h)
        except (ArithmeticError, ValueError):
            if h <= shortest:
                raise singular from None
            h /= 4
            continue
        if room < 1 and h <= shortest:
            doubts = [doubt + abs(new - old) for doubt, old, new in zip(doubts, z, after)]
            if (blind_steps := blind_steps + 1) > _MOST_BLIND_STEPS:
                raise singular
        if room >= 1 or h <= shortest:
            z, peaks = after, [max(peak, abs(x)) for peak, x in zip(peaks, after)]
            if h == span - elapsed:
                break
            elapsed += h
        h *= min(max(0.8 * room, 0.1), 5)
    else:
        raise IntegrationError(f"the flow needs over {_MOST_STEPS} steps since the event before")
    if any(doubt > 1e-9 * peak for doubt, peak in zip(doubts, peaks)):
        raise singular
    return z


def _closed_form(solution: Callable[[_Vector, float], _Matrix], z: _Vector, span: float) -> "_Vector | None":
    """The new values, or None if rounding spoils one. `solution` also gives the size of what cancels."""
    try:
        values, sizes, exponents = solution(z, span)
    except (ArithmeticError, ValueError):
        return None
    is_sound = all(size <= 1e5 * (abs(old) + abs(new)) < math.inf for old, new, size in zip(z, values, sizes))
    # A huge exponential may multiply one that has underflowed.
    return values if is_sound and max(exponents, default=0) < 200 else None
