"""Drafts the rows of delays."""

from __future__ import annotations

from hyipa.calculus.derivatives import rounding
from hyipa.calculus.sums import varying_symbols
from hyipa.engine import codes
from hyipa.native import ROW
from hyipa.runtime.draft import Draft, Row

WORK_OF_A_DELAY = codes.TERMS * ROW

_KEPT_IF_FIXED, _KEPT_IF_VARYING = 16, 2048
"""The segments that are kept however old they are, in case the lag jumps or is set anew on line."""


def add_delays(draft: Draft) -> list[Row]:
    core, rows = draft.core, []
    actions = {action: number for number, action in enumerate(core.actions)}
    for number, delay in enumerate(core.delays):
        lag, source = core.flows[delay.lag], core.flows[delay.source]
        rows.append(
            {
                "number": number,
                "group": draft.slot_row(delay.value)["group"],
                "reader": draft.slot_row(delay.value)["position"],
                "source": draft.slot_row(delay.source)["position"],
                "lag": draft.slot_row(delay.lag)["position"],
                "lag_slot": draft.slot(delay.present_lag),
                "formula": draft.add_formula(
                    "formula", [lag, source, rounding(source)], [(codes.STORE, -1)] * 3
                ),
                "work": number * WORK_OF_A_DELAY,
                "jumps": actions[delay.jumps],
                "kinks": actions[delay.kinks],
                "is_still": not core.moves(lag),
                "is_even": delay.is_even,
                "needs_lag": delay.needs_lag,
                "fewest_kept": _KEPT_IF_VARYING if varying_symbols(lag) else _KEPT_IF_FIXED,
            }
        )
    return rows
