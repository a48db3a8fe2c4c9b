"""Allocates one worker's memory for a model's tables, and runs the event loop on it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from hyipa.engine import layout
from hyipa.engine.binary import event_loop
from hyipa.engine.records import Arena, dtype_of
from hyipa.native import EVENT_RTOL, LANES, ROUNDING, ROW

_MASK_BITS = 62

# A path's pending timers may fill this many bytes, or be this many, for each 10⁹ events that it may have.
_TIMER_BYTES, _TIMER_COUNT, _PER_EVENTS = 2**28, 100_000, 10**9


@dataclass(frozen=True)
class Tables:
    """A model as the engine sees it. `records` and `fields` are named as in `layout.Machine`."""

    arena: Arena
    records: dict[str, np.ndarray]
    fields: dict[str, int]
    cost_count: int
    work_size: int
    scratch_size: int
    tangents_size: int
    implicit_sizes: list[tuple[int, int, int]]
    """For each block that may be stepped implicitly: its states, its surfaces and its formula's outputs."""
    most_outputs: int
    highest_degree: int


@functools.cache
def _radau_tableau() -> np.ndarray:
    stages = layout.STAGES
    radau = Legendre.basis(stages, domain=[0, 1]) - Legendre.basis(stages - 1, domain=[0, 1])
    nodes = np.append(np.sort(radau.roots().real)[:-1], 1.0)
    points, weights = np.polynomial.legendre.leggauss(stages)
    matrix, to_coefficients = np.empty((stages, stages)), np.empty((stages, stages))
    for j, node in enumerate(nodes):
        others = np.delete(nodes, j)
        # Products and quadrature keep the matrix accurate, where a Vandermonde solve would lose 4 digits.
        abscissae = np.outer(nodes, (points + 1) / 2)
        matrix[:, j] = (
            np.prod((abscissae[..., None] - others) / (node - others), axis=-1) @ weights * nodes / 2
        )
        to_coefficients[:, j] = Polynomial.fromroots(others).coef / (node * np.prod(node - others))
    return np.concatenate([nodes, matrix.ravel(), to_coefficients.ravel()])


def _aligned_zeros(count: int) -> np.ndarray:
    spare = np.zeros(count + LANES)
    return spare[-spare.ctypes.data // 8 % LANES :][:count]


class Machine:
    """One worker's memory, for derivatives in `count` parameters."""

    def __init__(self, tables: Tables, count: int) -> None:
        self.tables, self.count = tables, count
        self._run = event_loop()
        self._memory = np.zeros(1, dtype_of(layout.Machine))
        self._address = self._memory.ctypes.data
        self.fields = self._memory[0]
        self._arrays: dict[str, np.ndarray] = {}
        self._set(**tables.fields)
        self._allocate_state()
        self._allocate_workspace()
        self._allocate_rows(2 * tables.fields["most_starts"])

    @property
    def result_size(self) -> int:
        return layout.FIRST_COST + self.tables.cost_count + (self.tables.cost_count + 1) * self.count

    def configure(
        self,
        settings: tuple[np.ndarray, np.ndarray],
        parameters: np.ndarray,
        horizon: float,
        rtol: float,
        limit: int,
    ) -> None:
        """`settings` are slots and their values; `parameters` are the slots to differentiate in."""
        initial = self.initial["values"]
        initial[settings[0]] = settings[1]
        self._arrays["parameters"][1:] = parameters
        if self.tables.implicit_sizes:
            self._arrays["units"][: self.count] = np.abs(initial[parameters]) + (initial[parameters] == 0)
        precision = max(ROUNDING, 2 * min(rtol, EVENT_RTOL))
        self._set(horizon=horizon, rtol=rtol, precision=precision, most_events=limit)

    def assign(self, seed: int, first: int, results: np.ndarray) -> None:
        """Take on paths `first` and up, one for each row of `results`."""
        self._arrays["results"] = results
        base = results.ctypes.data - first * self.result_size * 8
        self._set(seed=seed, path=first, last_path=first + len(results), underway=0, results=base)

    def work(self, fuel: int) -> bool:
        """Run for about `fuel` times 10 ns. Returns whether there is more to do."""
        fields = self.fields
        fields["fuel"] = fuel
        self._run(self._address)
        if fields["status"] == layout.NO_ROOM_FOR_TIMERS:
            self._make_room_for_timers()
        return bool(fields["path"] < fields["last_path"] and fields["status"] == layout.RUNNING)

    @property
    def is_crowded(self) -> bool:
        """Whether the present path has so many timers pending that they may be multiplying without end."""
        live = self.fields["instances_live"]
        return bool(live and self.fields["underway"] and live > self._most_instances() // 32)

    def _most_instances(self) -> int:
        cargo_width, row_bytes = self.tables.fields["cargo_width"], 8 * (int(self.fields["width"]) + 1)
        each = self._arrays["instances"].itemsize + 8 * cargo_width + (1 + cargo_width) * row_bytes
        allowance = max(int(self.fields["most_events"]) / _PER_EVENTS, 1)
        return int(allowance * max(_TIMER_BYTES // each, _TIMER_COUNT))

    def _make_room_for_timers(self) -> None:
        room, most = int(self.fields["instance_room"]), self._most_instances()
        if room < most:
            with contextlib.suppress(MemoryError):
                # The last step is a long one, since the old arrays and their copies are held together.
                self._allocate_rows(4 * room if 8 * room < most else most)
                self._set(status=layout.RUNNING)
                return
        self._set(status=layout.TOO_MANY_TIMERS, fuel=1)
        self._run(self._address)  # It ends the path, as after any failure.

    def resume(self, horizon: float, forget: bool) -> None:
        """Take the path that has just ended further, perhaps with all its derivatives set to zero."""
        self._set(horizon=horizon, path=self.fields["path"] - 1, underway=1, resuming=1 + forget)

    def use_express(self, address: int, room: int) -> None:
        """Try each path in the express loop at `address` first; 0 for none."""
        if len(self._arrays.get("express_work", ())) < room:
            self._attach(express_work=np.zeros(room))
        self._set(express=address, in_express=0)

    def log_events(self, room: int) -> np.ndarray:
        self._attach(events=np.zeros((room, layout.EVENT_HEAD + self.count)))
        self._set(event_room=room)
        return self._arrays["events"]

    def trace(self, slots: Sequence[int], lane: int, room: int) -> np.ndarray:
        """Record `slots` and their derivatives in one lane. The last row takes all that finds no room."""
        for field in ("traced", "special", "heard"):
            self.initial["slots"][field][slots] = 1
        degree = self.tables.highest_degree
        self._attach(pieces=np.zeros((room + 1, layout.PIECE_HEAD + 2 * (degree + 1))))
        self._set(tracing=1, traced_lane=lane, piece_room=room, piece_degree=degree)
        return self._arrays["pieces"]

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            self.fields[name] = value

    def _attach(self, **arrays: np.ndarray) -> None:
        self._arrays.update(arrays)
        self._set(**{name: array.ctypes.data for name, array in arrays.items()})

    def _allocate_state(self) -> None:
        """All that a path changes lies in one stretch, so that one copy resets it."""
        records = dict(self.tables.records)
        self._attach(formulas=records.pop("formulas"), modes=records.pop("modes"))
        blocks, surfaces, slots = (len(records[name]) for name in ("blocks", "surfaces", "slots"))
        items = len(records["timers"]) + blocks
        leaves = 1 << max(items - 1, 0).bit_length()
        winners = np.zeros(2 * leaves, np.int64)
        winners[leaves:] = np.arange(leaves)
        for node in range(leaves - 1, 0, -1):
            winners[node] = winners[2 * node]
        rooms = {"due": items, "opened": 2 * blocks, "stale": blocks, "changed": surfaces, "flips": surfaces}
        rooms |= {"moved": slots, "outdated": len(records["derived"]), "enabled": len(records["actions"])}
        parts = {
            **records,
            **{name: np.zeros(room + 1, np.int64) for name, room in rooms.items()},
            "keys": np.full(leaves, math.inf),
            "winners": winners,
        }
        pristine = np.concatenate([part.view(np.int64) for part in parts.values()])
        state = pristine.copy()
        ends = np.cumsum([part.nbytes // 8 for part in parts.values()])

        def views(whole: np.ndarray) -> dict[str, np.ndarray]:
            pieces = zip(parts.items(), np.split(whole, ends[:-1]), strict=True)
            return {name: piece.view(part.dtype) for (name, part), piece in pieces}

        self.initial, self.current = views(pristine), views(state)
        self.initial["values"][layout.DIFFERENTIATING_SLOT] = self.count > 0
        self._attach(state=state, pristine=pristine, **self.current)
        self._attach(
            alarms=np.zeros(leaves, dtype_of(layout.Alarm)), recent=np.zeros(layout.RECENT, np.int64)
        )
        self.current["recent"] = self._arrays["recent"]
        self._set(
            state_size=len(state), leaves=leaves, cause_row=slots, spare_row=slots + 1 + items + surfaces
        )

    def _allocate_workspace(self) -> None:
        tables, count = self.tables, self.count
        span = LANES * max(1, math.ceil(count / LANES / _MASK_BITS))
        width = span * math.ceil(count / span)
        self._set(count=count, span=span, width=width)
        self._arrays["parameters"] = np.full(count + 1, count, np.int64)
        self._set(parameters=self._arrays["parameters"].ctypes.data + 8)
        self._attach(
            work=_aligned_zeros(tables.work_size),
            out=np.zeros(max(tables.records["formulas"]["size"], default=1)),
            scratch=_aligned_zeros(tables.scratch_size),
            tangents=_aligned_zeros(tables.tangents_size * width // LANES),
            shifted=np.zeros(ROW),
        )
        if tables.implicit_sizes:
            states, surfaces, outputs = np.max(tables.implicit_sizes, axis=0)
            size = layout.STAGES * states
            room = size * (size + 2) + layout.STAGES * outputs + 3 * (states * (1 + width) + surfaces)
            self._attach(tableau=_radau_tableau(), implicit=np.zeros(room), units=np.ones(width))
            self._attach(pivots=np.zeros(size + 1, np.int64))

    def _allocate_rows(self, instance_room: int) -> None:
        cargo_width = self.tables.fields["cargo_width"]
        instance_row = int(self.fields["spare_row"]) + self.tables.most_outputs
        rows = instance_row + instance_room * (1 + cargo_width)
        grown = {
            "rows": _aligned_zeros(rows * int(self.fields["width"])),
            "masks": np.zeros(rows, np.int64),
            "instances": np.zeros(instance_room, dtype_of(layout.Instance)),
            "cargo": np.zeros(instance_room * cargo_width),
        }
        for name, array in grown.items():
            if name in self._arrays:
                array[: len(self._arrays[name])] = self._arrays[name]
        self._attach(**grown)
        self.current |= grown
        self._set(instance_row=instance_row, instance_room=instance_room)
