"""Tests that an exported estimator puts to a row, to tell a log that the model cannot produce."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from hyipa.calculus.columns import column, drawn_column
from hyipa.calculus.derivatives import rounding
from hyipa.calculus.terms import is_random
from hyipa.derivation.algebra import outcomes
from hyipa.derivation.plan import Plan
from hyipa.derivation.python_text import PythonText
from hyipa.derivation.system import EventType
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

_MEASUREMENT_ERROR = 0.1
"""How far a measured value may lie on the wrong side of a kink, relative to the terms that meet there."""


def impossible_choices(plan: Plan, event_type: EventType) -> Iterator[tuple[str, str]]:
    """(condition, reason) for each mode or phase that a row names by its number."""
    for variable, value in event_type.writes.items():
        name = drawn_column(variable)
        if (
            variable.role not in ("mode", "flag")
            or not is_random(value)
            or name not in plan.columns(event_type)
        ):
            continue
        modes = plan.system.core.modes.get(variable, ([], 0))[0]
        if allowed := sorted(outcomes(value) or range(len(modes))):
            listed = " or ".join(f"{i} (for {modes[i]!r})" if modes else str(i) for i in allowed)
            yield f"seen[{name!r}] not in {allowed}", f"its {name!r} must be {listed}"


def missed_kinks(
    plan: Plan, event_type: EventType, kept: set[ModelSymbol], code: PythonText
) -> Iterator[tuple[str, str]]:
    """(condition, reason) for each kink whose side the row's own measurements contradict."""
    system, measured = plan.system, plan.columns(event_type)
    for surface, g in system.g.items():
        if (
            surface is event_type.kink
            or surface.side not in kept
            or surface.kinked_in != [None]
            or surface.sliding
        ):
            continue
        read = set(symbols_in(g)) - {t, *system.settings}
        is_seen = all(v.role == "state" and v in system.measured and column(v) in measured for v in read)
        # A kink at 0 gives no scale for the error of a measurement.
        if read and is_seen and any(read.isdisjoint(symbols_in(term)) for term in sp.Add.make_args(g)):
            margin = f"{_MEASUREMENT_ERROR} * {code.factor_text(rounding(g), True)} + 1e-9"
            distance = f"{code.attribute(surface.side)} * {code.factor_text(g, True)}"
            # Within an instant, a reset may cross the kink before the kink's own row.
            yield (
                f"not self.causes and {distance} < -({margin})",
                f"its values lie across {surface.name}, but the log has no row for that crossing",
            )
