"""The events of one path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

from hyipa.engine import codes
from hyipa.named import Named
from hyipa.runtime.traces import Traces
from hyipa.storage import stored

_KINDS = {codes.EXOGENOUS: "exogenous", codes.ENDOGENOUS: "endogenous", codes.INDUCED: "induced"}


@stored
@dataclass(frozen=True)
class Event:
    """A transition, a jump of an input, or a kink.

    Attributes
    ----------
    time, name
        When it happened, and the transition's or signal's name or the kink's equation.
    kind
        "exogenous" if neither state nor parameters decide its time, "endogenous" if a flow reached a
        surface, and "induced" if another event caused it, in the same instant or through a timer.
    time_gradient
        τ′, the derivative of its time in each parameter.
    """

    time: float
    name: str
    kind: str
    time_gradient: dict[str, float]


@stored
class Events(Sequence[Event]):
    """Makes each `Event` when it is asked for, since a path may have millions."""

    def __init__(self, traces: Traces) -> None:
        self._traces, self._job = traces, traces.job

    def __len__(self) -> int:
        return self._traces.rerun_count

    @overload
    def __getitem__(self, index: int) -> Event: ...
    @overload
    def __getitem__(self, index: slice) -> list[Event]: ...
    def __getitem__(self, index: int | slice) -> Event | list[Event]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        time, number, kind, *gradient = self._traces.log[index].tolist()
        by_parameter = Named(
            "parameter", zip((symbol.name for symbol in self._job.wrt), gradient, strict=True)
        )
        return Event(time, self._job.program.event_name(int(number)), _KINDS[int(kind)], by_parameter)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(self[:]) if len(self) <= 20 else f"<{len(self)} events, the first {self[0]}>"
