"""Joins the functions of a `Shadow` into one loop on local variables, which is some ten times as fast as they are.

The loop takes only instants whose rows fit the model as they stand. At anything else it stops, with the state as it
was before that instant, and leaves it to the follower. An event is a bit, and a set of events is a mask.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from hyipa.derivation.python_layout import Lines, block
from hyipa.replay.precision import RELATIVE
from hyipa.replay.shadow import Clock, Happening, Quantity, Shadow


@dataclass
class Sources:
    """The lines that a shadow's functions are made of."""

    is_closed: bool = True
    """Whether every flow has a closed form. Otherwise a loop would gain nothing."""
    flow: Lines = field(default_factory=list)
    rates: Lines = field(default_factory=list)
    outputs: Lines = field(default_factory=list)
    signs: list[tuple[Lines, set[int] | None, bool]] = field(default_factory=list)
    """For each surface also the slots that it reads, or None for any, and whether it moves."""
    guards: dict[int, tuple[str, str]] = field(default_factory=dict)
    """By rank, the tests that a guard is known to hold and known not to."""
    enabled: dict[int, str] = field(default_factory=dict)
    effects: dict[int, tuple[Lines, list[tuple[int, list[str]]]]] = field(default_factory=dict)
    """By rank, also each timer that is started, with the names of its origin, its wait and what it carries."""
    expiries: list[Lines] = field(default_factory=list)
    """For each timer, the lines that note its duration."""
    levels: dict[int, str] = field(default_factory=dict)
    """By the slot of its sign, where a boundary fixes its state."""


def _mask(events: Iterable[Happening]) -> int:
    return sum({1 << event.rank for event in events})


def _unless(test: str) -> Lines:
    return block(f"if {test}:", ["break"])


def _widened(lines: Lines) -> Lines:
    return [line.replace("e[", "w[") for line in lines]


class LaneWriter:
    def __init__(self, shadow: Shadow, sources: Sources) -> None:
        self._shadow, self._sources = shadow, sources
        self._events = [events[0] for events in shadow.by_name.values()]

    def function(self) -> Lines:
        shadow = self._shadow
        sizes = {"v": len(shadow.names), "e": len(shadow.names), "held": len(shadow.edges)}
        sizes |= dict.fromkeys(("queue", "hidden"), len(shadow.clocks))
        lists = {name: f"[{', '.join(f'{name}{i}' for i in range(size))}]" for name, size in sizes.items()}
        names = ", ".join(
            ["checked", "blur", "noted", *(text[1:-1] for text in lists.values() if text != "[]")]
        )
        body = [f"{text} = {name}" for name, text in lists.items()]
        body += [f"tolerance{q.slot} = tolerances.get({q.column!r})" for q in shadow.quantities]
        body += [f"states{q.slot} = CHAINS[{q.column!r}].states(v)" for q in shadow.quantities if q.chain]
        body += ["checked, done, k, noted = 0, start, 1.0, len(drawn)", f"saved = {names}"]
        ending = [*_unless(" or ".join(["owed", *self._offers()]))]
        ending += [*["noted = len(drawn)"] * bool(shadow.laws), f"done, saved = i + 1, ({names})"]
        loop = [*self._arrival(), *self._dispatch(), *self._aftermath(), *block("if ends[i]:", ending)]
        body += [*block("for i in range(start, stop):", loop), f"{names} = saved", "del drawn[noted:]"]
        body += [f"{name}[:] = {text}" for name, text in lists.items()]
        moving = {0, *shadow.moving}

        def local(found: re.Match[str]) -> str:
            if found[1] is None:
                return found[0]
            return f"{'e' if found[1] == 'w' and int(found[2]) not in moving else found[1]}{found[2]}"

        # What stands in quotes is a user's name.
        pattern = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|\b([vew])\[(\d+)\]""")
        state = "v, e, held, queue, hidden, blur, drawn, gaps"
        head = f"def lane({state}, times, bits, ends, rows, start, stop, resolution, tolerances, tolerance, sure):"
        return block(head, [*(pattern.sub(local, line) for line in body), "return done, checked, blur"])

    def _arrival(self) -> Lines:
        """Come to a row's time, and hold its values against the model."""
        shadow, sources = self._shadow, self._sources
        flow = ["s = time - v[0]", *sources.flow, "v[0], w[0] = time, resolution + 1e-12 * time"]
        lines = [
            "time, bit, cells = times[i], bits[i], rows[i]",
            "is_fresh = time > v[0]",
            *_unless("not bit"),
        ]
        lines += block("if is_fresh:", [*flow, "blur, causes, offered, owed = w[0], 0, 0, 0", *self._blur()])
        lines += block("elif i == done:", ["break"])
        lines.append("expected = owed | offered")
        lines += [line for index, clock in enumerate(shadow.clocks) for line in self._expiry(index, clock)]
        lines += [line for quantity in shadow.quantities for line in self._measurement(quantity)]
        checks = [line for signs, _, moves in sources.signs if moves for line in _widened(signs)]
        checks += _unless(" or ".join(sources.enabled.values())) if sources.enabled else []
        for i, event in enumerate(shadow.edges):
            sign = f"v[{event.atoms[-1][0].sign}]"
            checks += _unless(f"{self._has_passed(i, event)} and {sources.guards[event.rank][0]}")
            checks += block(f"if abs({sign}) == 1:", [f"held{i} = {sign}"])
        return lines + block("if is_fresh:", checks)

    def _blur(self) -> Lines:
        moving = enumerate(self._shadow.moving)
        return [
            *self._sources.rates,
            *(f"w[{k}], before{i} = e[{k}] + abs(r{i}) * blur, r{i}" for i, k in moving),
        ]

    @staticmethod
    def _has_passed(index: int, event: Happening) -> str:
        assert event.edge is not None
        sign = f"v[{event.edge[0].sign}]"
        return f"{sign} * held{index} < 0 and {sign} != {-event.edge[1]}"

    @staticmethod
    def _noted(name: str) -> Lines:
        return ["checked += 1", *block(f"if gap > gaps.get({name!r}, -1.0):", [f"gaps[{name!r}] = gap"])]

    def _expiry(self, index: int, clock: Clock) -> Lines:
        queue, hidden, odometer, listeners = (
            f"queue{index}",
            f"hidden{index}",
            clock.odometer,
            _mask(clock.listeners),
        )
        late = [
            f"late, margin = v[{odometer}] - {queue}[0][0], {queue}[0][1] + w[{odometer}]",
            *_unless("late > margin"),
        ]
        carried = ", ".join(f"v[{slot}], e[{slot}]" for slot in clock.carried)
        known = [
            "gap = abs(late)",
            *self._noted(clock.label),
            f"[{carried}], {queue} = {queue}[0][2], {queue}[1:]",
        ]
        unknown = [f"{hidden} -= 1", f"[{carried}] = {'nan, ' * 2 * len(clock.carried) or '()'}"]
        taken = block(f"if {queue} and late >= -margin and {hidden} == {hidden}:", known)
        taken += [*block(f"elif {hidden} > 0:", unknown), *block("else:", ["break"])]
        taken += [*self._sources.expiries[index], *self._shown(index, clock), f"offered |= {listeners}"]
        return block(f"if {queue}:", late) + block(f"if bit & {listeners} and not bit & offered:", taken)

    @staticmethod
    def _shown(index: int, clock: Clock) -> Lines:
        queue, hidden = f"queue{index}", f"hidden{index}"
        count = f"len({queue}) + {hidden}"
        return [
            f"v[{clock.pending}] = {count if clock.is_always_answered else f'nan if {hidden} else {count}'}",
            f"v[{clock.level}], e[{clock.level}] = (nan, 0) if {hidden} else {queue}[0][:2] if {queue} else (0, 0)",
        ]

    def _measurement(self, quantity: Quantity) -> Lines:
        k, own = quantity.slot, _mask(event for event in self._events if event.signal is quantity)
        lines = [
            f"gap, margin = abs(cell - v[{k}]), tolerance{k} + ({RELATIVE} * abs(cell) if cell % 1 else 0.0)"
        ]
        if quantity.role == "carried":
            lines += [f"v[{k}], e[{k}] = cell, margin"]
        elif quantity.is_moving:
            agreed = [*_unless(f"gap > w[{k}] + margin"), *self._noted(quantity.column)]
            adopted = [
                f"v[{k}], e[{k}], w[{k}] = cell, margin + (w[{k}] - e[{k}] if gap == gap else 0.0), margin"
            ]
            lines += [*block("if gap == gap:", agreed), *block("elif not is_fresh:", ["break"])]
            lines += block(f"if not (gap == gap and w[{k}] <= margin):", adopted)
        else:
            lines += _unless(f"not gap <= e[{k}] + margin or gap > {2 * RELATIVE} * abs(cell)")
            lines = block(f"if cell != v[{k}]:", lines)
        test = (
            f"tolerance{k} is not None and not bit & {own} and (cell := cells[{quantity.column!r}]) == cell"
        )
        return block(f"if {test}:", lines)

    def _dispatch(self) -> Lines:
        lines = []
        for i, event in enumerate(self._events):
            body = [
                *_unless(self._sources.guards[event.rank][1]),
                *self._placing(event),
                *self._chain(event.signal),
                *self._firing(event),
            ]
            lines += block(f"{'elif' if i else 'if'} bit == {1 << event.rank}:", body)
        return lines

    @staticmethod
    def _chain(signal: Quantity | None) -> Lines:
        """Stop unless the signal can make this jump."""
        if signal is None or (chain := signal.chain) is None:
            return []
        k, name, states = signal.slot, repr(signal.column), f"states{signal.slot}"
        return [
            f"cell, phase = cells.get({name}, nan), cells.get({chain.phase_column!r}, nan)",
            f"reached = {states}.after({states}.before(v[{chain.slot}], v[{k}], e[{k}]))",
            f"v[{chain.slot}] = reached & {states}.named(cell, tolerance({name}, cell), phase)",
            *_unless(f"not v[{chain.slot}]"),
        ]

    def _placing(self, event: Happening) -> Lines:
        """Stop unless the row is the first of its instant by right, or follows from those before it."""
        bit, by_name = 1 << event.rank, self._shadow.by_name
        has_cause = f"causes & {_mask(by_name[name][0] for name in event.inducers if name in by_name)}"
        ways = [f"expected & {bit}"]
        if event.needs_cause:
            ways.append(f"{has_cause} and not (causes & {bit} or resolution and owed)")
        else:
            ways.append(f"not (resolution or causes & {bit}){f' and {has_cause}' * bool(event.crossings)}")
        first: Lines = []
        if event.needs_cause:
            blind = [
                f"v[{q.slot}] != v[{q.slot}]" for q in self._shadow.quantities if q.column in event.inputs
            ]
            excuse = "" if event.has_only_inputs else f" and not sure & {bit}"
            first = _unless(f"not (ends[i] and ({' or '.join(blind) or 'False'}){excuse})")
        elif event.crossings and event.clock is None:
            first = _unless(" and ".join(f"abs(v[{each.sign}]) == 1" for each in event.crossings))
            boundary = event.crossings[0]
            if len(event.atoms) == 1 and boundary.sign in self._sources.levels:
                k, level = boundary.state, self._sources.levels[boundary.sign]
                first += [
                    f"gap = abs(v[{k}] - {level})",
                    *block("if gap == gap:", self._noted(boundary.name)),
                ]
                first += block(
                    f"if gap == gap or sure & {bit}:", [f"v[{k}], e[{k}], w[{k}] = {level}, 0.0, 0.0"]
                )
        return block("if is_fresh:", first) + block(f"elif not ({' or '.join(ways)}):", ["break"])

    def _firing(self, event: Happening) -> Lines:
        shadow, (effects, started) = self._shadow, self._sources.effects[event.rank]
        lines = [f"passage = nan if offered & bit else {event.edge[1]}"] if event.edge else []
        lines += [
            f"offered &= ~{_mask(e for e in self._events if e is event or e.is_rival_of(event))}",
            *effects,
        ]
        if (signal := event.signal) is not None:
            k, cell = signal.slot, f"cells.get({signal.column!r}, nan)"
            store = [
                f"v[{k}], e[{k}] = cell, (tolerance{k} or 0.0) + ({RELATIVE} * abs(cell) if cell % 1 else 0.0)"
            ]
            lines += [
                f"cell = {cell}",
                *(store if signal.role == "input" else block("if cell == cell:", store)),
            ]
        cleared = {*event.cancels, *(index for index, _ in started if not shadow.clocks[index].is_concurrent)}
        lines += [f"queue{index}, hidden{index} = [], 0.0" for index in sorted(cleared)]
        for index, (origin, wait, *carried) in started:
            instance = f"Instance(level, {origin}e + {wait}e, [{', '.join(f'{x}, {x}e' for x in carried)}])"
            lines += block(
                f"if (level := {origin} + {wait}) == level:",
                [f"queue{index} = sorted([*queue{index}, {instance}])"],
            )
            lines += block("else:", [f"hidden{index} += 1"])
        for index in sorted({*cleared, *(index for index, _ in started)}):
            lines += self._shown(index, shadow.clocks[index])
        lines += [f"before{i} = 0.0" for i, slot in enumerate(shadow.moving) if slot in event.writes]
        return lines + [f"offered |= {_mask(event.followers)}"] * bool(event.followers)

    def _aftermath(self) -> Lines:
        """Find what an event has set off."""
        shadow, sources = self._shadow, self._sources
        lines = ["causes |= bit", *sources.outputs, *sources.rates]
        for i, k in enumerate(shadow.moving):
            lines += block(f"if (change := abs(r{i} - before{i})) > 0:", [f"e[{k}] += change * blur"])
            lines.append(f"w[{k}], before{i} = e[{k}] + abs(r{i}) * blur, r{i}")
        for i, event in enumerate(shadow.edges):
            lines += block(f"if v[{(k := event.atoms[-1][0].sign)}] != v[{k}]:", [f"held{i} = nan"])
        for signs, read, _ in sources.signs:
            writers = [e for e in self._events if read is None or not read.isdisjoint(self._changes(e))]
            lines += block(f"if bit & {_mask(writers)}:", _widened(signs))
        lines.append("owed = 0")
        for rank, test in sources.enabled.items():
            lines += block(f"if {test}:", [f"owed |= {1 << rank}"])
        for i, event in enumerate(shadow.edges):
            sign, alike = (
                f"v[{event.atoms[-1][0].sign}]",
                [e for e in shadow.edges if e.atoms[-1][0] is event.atoms[-1][0]],
            )
            lines += block(f"if bit & {_mask(alike)} and passage == passage:", [f"held{i} = passage"])
            lines += block(f"if {self._has_passed(i, event)}:", [f"offered |= {1 << event.rank}"])
            lines += block(f"if {sign} == {sign} or not bit & {_mask(alike)}:", [f"held{i} = {sign}"])
        return lines

    @staticmethod
    def _changes(event: Happening) -> list[int | None]:
        return [*event.writes, *(each.state for each in event.crossings), event.signal and event.signal.slot]

    def _offers(self) -> list[str]:
        """The tests that an event has been offered a turn which it may have to take."""
        tests = [
            f"offered & {1 << e.rank} and {self._sources.guards[e.rank][0]}"
            for e in self._events
            if e.signal is None
        ]
        return [f"offered and ({' or '.join(tests)})"] if tests else []
