"""Newton's matrix of a collocation step, with its stages decoupled (Butcher, 1976).

With one Jacobian J for all stages, A⁻¹ − h J falls apart into a system λ − h J for each eigenvalue of A⁻¹.
A vector of lanes holds an entry of all of them, as four complex numbers, so one sparse elimination serves.

The pivots are the diagonal, so a state that is exactly 0 takes no rounding error from the others. A poor
pivot only slows the iteration that uses these factors, since that computes its residuals without them.
"""

from __future__ import annotations

from hyipa.engine.codes import EIGENVALUES, FROM_MODES, STAGES, TO_MODES
from hyipa.engine.compiling import subroutine
from hyipa.engine.primitives import load_lanes, load_magnitudes, no_lanes, scale_and_add, store_lanes
from hyipa.engine.stage_blocks import (
    BLOCK,
    load_block,
    mix_block,
    no_block,
    scale_block_and_add,
    store_block,
    weigh_modes_and_add,
)
from hyipa.engine.stage_vectors import complex_product, complex_reciprocal, least_lane, mix
from hyipa.engine.state import GroupState, StageRoom, Trial
from hyipa.native import LANES


@subroutine
def factor_stages(room: StageRoom, group: GroupState, trial: Trial) -> bool:
    """False if a state is damped so much less at some stage that its corrections would look settled."""
    row, factors, is_even = room.vector, trial.factors, True
    for i in range(len(group.equations)):
        equation = group.equations[i]
        for column in equation.lower:
            store_lanes(row + column * LANES, no_lanes())
        for column in equation.upper:
            store_lanes(row + column * LANES, no_lanes())
        store_lanes(row + i * LANES, load_lanes(room.tableau + EIGENVALUES))
        for coupling in equation.couplings:
            slopes = trial.outputs + coupling.partial * LANES
            slope = 0.5 * trial.h * (slopes[0] + slopes[STAGES - 1])
            for real in range(0, LANES, 2):
                row[coupling.column * LANES + real] -= slope
            if coupling.column == i:
                is_even &= abs(slope) < 16 + 4 * trial.h * least_lane(load_magnitudes(slopes))
        entry = factors + equation.entries * LANES
        for column in equation.lower:
            multiple = complex_product(load_lanes(row + column * LANES), load_lanes(factors + column * LANES))
            multiple = scale_and_add(multiple, -1.0, no_lanes())
            store_lanes(entry, multiple)
            entry = entry + LANES
            earlier = group.equations[column]
            above = factors + (earlier.entries + len(earlier.lower)) * LANES
            for target in earlier.upper:
                change = complex_product(multiple, load_lanes(above))
                store_lanes(
                    row + target * LANES, scale_and_add(change, 1.0, load_lanes(row + target * LANES))
                )
                above = above + LANES
        store_lanes(factors + i * LANES, complex_reciprocal(load_lanes(row + i * LANES)))
        for column in equation.upper:
            store_lanes(entry, load_lanes(row + column * LANES))
            entry = entry + LANES
    return is_even


@subroutine
def solve_stages(room: StageRoom, group: GroupState, trial: Trial) -> None:
    """Turn the residuals in `room.vector` into corrections."""
    vector, factors, n = room.vector, trial.factors, len(group.equations)
    for i in range(n):
        equation = group.equations[i]
        total, entry = mix(room.tableau + TO_MODES, vector + i * LANES), factors + equation.entries * LANES
        for column in equation.lower:
            known = complex_product(load_lanes(entry), load_lanes(vector + column * LANES))
            total, entry = scale_and_add(known, 1.0, total), entry + LANES
        store_lanes(vector + i * LANES, total)
    for i in range(n - 1, -1, -1):
        equation = group.equations[i]
        total, entry = (
            load_lanes(vector + i * LANES),
            factors + (equation.entries + len(equation.lower)) * LANES,
        )
        for column in equation.upper:
            known = complex_product(load_lanes(entry), load_lanes(vector + column * LANES))
            total, entry = scale_and_add(known, -1.0, total), entry + LANES
        store_lanes(vector + i * LANES, complex_product(load_lanes(factors + i * LANES), total))
    for i in range(n):
        store_lanes(vector + i * LANES, mix(room.tableau + FROM_MODES, vector + i * LANES))


@subroutine
def solve_blocks(room: StageRoom, group: GroupState) -> None:
    """The same for `room.blocks`, in the step that is kept. Each factor is read once for all the lanes."""
    blocks, factors, n = room.blocks, room.half.factors, len(group.equations)
    for i in range(n):
        equation = group.equations[i]
        total = mix_block(room.tableau + TO_MODES, load_block(blocks + i * BLOCK))
        entry = factors + equation.entries * LANES
        for column in equation.lower:
            total, entry = (
                weigh_modes_and_add(entry, load_block(blocks + column * BLOCK), total),
                entry + LANES,
            )
        store_block(blocks + i * BLOCK, total)
    for i in range(n - 1, -1, -1):
        equation = group.equations[i]
        known, entry = no_block(), factors + (equation.entries + len(equation.lower)) * LANES
        for column in equation.upper:
            known, entry = (
                weigh_modes_and_add(entry, load_block(blocks + column * BLOCK), known),
                entry + LANES,
            )
        total = scale_block_and_add(known, -1.0, load_block(blocks + i * BLOCK))
        store_block(blocks + i * BLOCK, weigh_modes_and_add(factors + i * LANES, total, no_block()))
    for k in range(0, n * BLOCK, BLOCK):
        store_block(blocks + k, mix_block(room.tableau + FROM_MODES, load_block(blocks + k)))


@subroutine
def solve_real_mode(room: StageRoom, group: GroupState) -> None:
    """Divide each lane of `room.vector` by λ − h J, for the real eigenvalue and the step that is kept."""
    vector, factors, n = room.vector, room.half.factors + (STAGES - 1), len(group.equations)
    for i in range(n):
        equation = group.equations[i]
        total, entry = load_lanes(vector + i * LANES), factors + equation.entries * LANES
        for column in equation.lower:
            total, entry = scale_and_add(load_lanes(vector + column * LANES), entry[0], total), entry + LANES
        store_lanes(vector + i * LANES, total)
    for i in range(n - 1, -1, -1):
        equation = group.equations[i]
        total, entry = (
            load_lanes(vector + i * LANES),
            factors + (equation.entries + len(equation.lower)) * LANES,
        )
        for column in equation.upper:
            total, entry = scale_and_add(load_lanes(vector + column * LANES), -entry[0], total), entry + LANES
        store_lanes(vector + i * LANES, scale_and_add(total, factors[i * LANES], no_lanes()))
