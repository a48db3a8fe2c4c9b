"""What a path leaves behind: its failure, its doubts, its events and the pieces of its trace."""

from __future__ import annotations

from hyipa.engine.codes import (
    AT_HORIZON,
    ENDLESS_INSTANT,
    EVENT_HEAD,
    PIECE_HEAD,
    RECENT,
    TIE,
    TOO_MANY_EVENTS,
)
from hyipa.engine.compiling import compiled, subroutine
from hyipa.engine.records import Array, Listing
from hyipa.engine.rows import cause_row, row_of
from hyipa.engine.state import PathState


@subroutine
def fail(path: PathState, status: int, subject: int) -> None:
    if not path.status:
        path.status, path.subject = status, subject


@subroutine
def doubt(path: PathState, reason: int, subject: int) -> None:
    if path.options.lanes and not path.doubt:
        path.doubt, path.doubt_subject, path.doubt_time = reason, subject, path.now


@compiled
def count_firing(path: PathState, event: int) -> None:
    """Count one more happening in this instant, and give up on an instant that never ends."""
    path.firings_this_instant += 1
    path.recent[path.firings_this_instant & (RECENT - 1)] = event
    if path.firings_this_instant > path.tables.most_firings:
        fail(path, ENDLESS_INSTANT, event)


@compiled
def log_event(path: PathState, event: int, kind: int, switching: bool) -> None:
    options = path.options
    if path.event_count < options.event_room:
        entry = options.events + path.event_count * (EVENT_HEAD + options.lanes)
        entry[0], entry[1], entry[2] = path.now, event, kind
        for lane in range(options.lanes):
            entry[EVENT_HEAD + lane] = row_of(path, cause_row(path))[lane]
    path.event_count += 1
    if path.event_count > options.most_events:
        fail(path, TOO_MANY_EVENTS, event)
    if path.cause and switching:
        path.shifting_event, path.shifting_instant = event, path.instant
        if path.closing:
            doubt(path, AT_HORIZON, event)


@subroutine
def new_piece(path: PathState, slot: int, unit: float) -> Array[float]:
    """Where to write the coefficients of a slot from now on. Past the room, pieces are only counted."""
    options = path.options
    size = PIECE_HEAD + 2 * (options.piece_degree + 1)
    piece = options.pieces + min(path.piece_count, options.piece_room) * size
    path.piece_count += 1
    piece[0], piece[1], piece[2], piece[3] = slot, path.event_count, path.now, unit
    coefficients = piece + PIECE_HEAD
    coefficients[0] = path.values[slot]
    if options.lanes:
        coefficients[options.piece_degree + 1] = row_of(path, slot)[options.traced_lane]
    return coefficients


@subroutine
def note_access(path: PathState, slot: int, writing: bool) -> None:
    """In a round with several causes, doubt the gradient if one writes what another reads or writes."""
    variable = path.slots[slot]
    if variable.commutes:
        return
    if variable.written_in == path.round and variable.written_by != path.cause:
        doubt(path, TIE, slot)
    was_read = variable.read_in == path.round and variable.read_by != path.cause
    if writing:
        if was_read:
            doubt(path, TIE, slot)
        variable.written_in, variable.written_by = path.round, path.cause
    else:
        variable.read_in, variable.read_by = path.round, -1 if was_read else path.cause


@subroutine
def note_accesses(path: PathState, slots: Listing[int], writing: bool) -> None:
    for slot in slots:
        note_access(path, slot, writing)
