"""Reads clock timestamps as nanoseconds since 1970."""

from __future__ import annotations

import contextlib
import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hyipa.data.cells import Cells, flags
from hyipa.data.dates import NOT_A_TIME, Calendar
from hyipa.data.options import ReadOptions, bad_option, spelled

SECOND = 10**9

_STAMP = (
    r"(?s)^(?P<date>.*?)(?:(?:^|[ ,T_:]+)(?P<hour>\d{1,6}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? *(?P<half>(?i:[ap]\.?m\b\.?))? *(?P<zone>.*))?$"
)
_RESPELLINGS = {
    "[\u00a0\u202f]": " ",
    r"^(\d{8})[T _](\d\d)(\d\d)(\d\d)": r"\1 \2:\3:\4",  # 20240331T140500
    r"^([A-Za-z ]+ \d\d?) (\d\d:.*) (\d{4})$": r"\1 \3 \2",  # Sun Mar 31 14:05:00 2024
}
_OFFSET = re.compile(
    r"(?:UTC|GMT|Z)? ?(?:([-+−])([01]?\d)(?::?([0-5]\d))?)?(?: [A-Z]+| \(.*\)|\[.*\])?", re.I
)
_FARTHEST_DAY = 100_000
"""Nanoseconds in 64 bits reach a little further than this from 1970."""


def _zone_named(name: str) -> datetime.tzinfo | None:
    if name and (offset := _OFFSET.fullmatch(name)):
        span = datetime.timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        return datetime.timezone(span if offset[1] == "+" else -span)
    # A bare abbreviation is left out: CST is a time in Chicago, Havana and Beijing.
    if "/" in name:
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return zoneinfo.ZoneInfo(name)
    return None


def as_zone(given: Any) -> datetime.tzinfo | None:
    if given is None or isinstance(given, datetime.tzinfo):
        return given
    if (zone := _zone_named(str(given).strip())) is None:
        raise bad_option("timezone", given, "Europe/Paris", "UTC", "+01:00")
    return zone


def _whole(digits: pa.Array) -> np.ndarray:
    return pc.utf8_lpad(digits, 1, "0").cast(pa.int64()).to_numpy()


class Clock:
    """Reads the timestamps of one file. All must have a date or none, and likewise a zone."""

    def __init__(self, reading: ReadOptions) -> None:
        self._zone, self._calendar = as_zone(reading.timezone), Calendar(reading.dates)
        self._first_has: dict[str, bool] = {}

    @property
    def has_zone(self) -> bool:
        return self._first_has.get("time zone", False)

    @property
    def has_date(self) -> bool:
        return self._first_has.get("date", False)

    def read(self, cells: Cells) -> np.ndarray:
        if pa.types.is_duration(cells.array.type):
            self._require_alike(cells, "date", np.array([False]))
            return cells.array.cast(pa.duration("ns")).cast(pa.int64()).to_numpy()
        stamps = self._standard(cells)
        if stamps is None:
            return self._spelled_out(cells)
        moments = stamps.cast(pa.int64()).to_numpy()
        self._require_alike(cells, "date", np.array([True]))
        self._require_alike(cells, "time zone", np.array([bool(stamps.type.tz or self._zone)]))
        return moments if stamps.type.tz else _in_utc(moments, self._zone, cells)

    @staticmethod
    def _standard(cells: Cells) -> pa.Array | None:
        """Stored timestamps and ISO 8601, which Arrow reads fast."""
        is_stored = pa.types.is_timestamp(cells.array.type)
        given = cells.array if is_stored else cells.text
        for zone in [given.type.tz] if is_stored else [None, "UTC"]:
            with contextlib.suppress(pa.ArrowInvalid):
                given[:1].cast(pa.timestamp("ns", zone))  # Arrow is slow to fail on many cells.
                return given.cast(pa.timestamp("ns", zone))
        return None

    def _spelled_out(self, cells: Cells) -> np.ndarray:
        text = cells.text
        for pattern, replacement in _RESPELLINGS.items():
            text = pc.replace_substring_regex(text, pattern, replacement)
        field = pc.extract_regex(text, _STAMP).field
        days = self._calendar.days(field("date"), cells)
        cells.refuse(abs(days) > _FARTHEST_DAY, "which is not between the years 1700 and 2240. Correct it.")
        has_date, has_half = (flags(pc.not_equal(field(name), "")) for name in ("date", "half"))
        self._require_alike(cells, "date", has_date)
        hour, minute, second = (_whole(field(name)) for name in ("hour", "minute", "second"))
        too_late = (
            (hour > np.where(has_half, 12, np.where(has_date, 24, hour))) | (minute > 59) | (second > 60)
        )
        cells.refuse(too_late, NOT_A_TIME)
        is_afternoon = flags(pc.starts_with(field("half"), "p", ignore_case=True))
        hour = np.where(has_half, hour % 12 + 12 * is_afternoon, hour)
        fraction = _whole(pc.utf8_rpad(pc.utf8_slice_codeunits(field("fraction"), 0, 9), 9, "0"))
        moments = (((days * 24 + hour) * 60 + minute) * 60 + second) * SECOND + fraction
        zones = field("zone").dictionary_encode()
        for code, name in enumerate(zones.dictionary.to_pylist()):
            here = zones.indices.to_numpy() == code
            part = cells.keep(here)
            zone = self._zone_of(name, int(moments[here][0]), part) if name else self._zone
            self._require_alike(part, "time zone", np.array([zone is not None]))
            moments[here] = _in_utc(moments[here], zone, part)
        return moments

    def _zone_of(self, name: str, moment: int, cells: Cells) -> datetime.tzinfo:
        if (zone := _zone_named(name)) is not None:
            return zone
        if not name.isalpha():
            raise cells.error(0, NOT_A_TIME)
        for month in (1, 7):
            season = datetime.datetime(pd.Timestamp(moment).year, month, 1, tzinfo=self._zone)
            if season.tzname() == name.upper() and (offset := season.utcoffset()) is not None:
                return datetime.timezone(offset)
        fix = f"Name a place that uses it, as in {spelled('timezone', 'America/Chicago')}."
        raise cells.error(0, f"and {name!r} alone does not tell the offset from UTC. {fix}")

    def _require_alike(self, cells: Cells, part: str, has: np.ndarray) -> None:
        expected = self._first_has.setdefault(part, bool(has[0]))
        fix = f"Give every time a {part}"
        if part == "time zone":
            fix += f", or name the zone of those without, as in {spelled('timezone', 'UTC')}"
        cells.refuse(
            has != expected, f"with {'no' if expected else 'a'} {part}, unlike the first row. {fix}."
        )


def _in_utc(local: np.ndarray, zone: datetime.tzinfo | None, cells: Cells) -> np.ndarray:
    if zone is None:
        return local
    naive = pd.DatetimeIndex(local.astype("datetime64[ns]"))
    placed = naive.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if placed.hasnans:
        # An hour that comes twice is settled only if the rows show the clock going back.
        with contextlib.suppress(Exception):  # Its class depends on the version of pandas.
            inferred = naive.tz_localize(zone, ambiguous="infer", nonexistent="NaT")
            is_near = placed.isna()[1:] | placed.isna()[:-1]
            if inferred.hasnans or (np.diff(inferred.asi8)[is_near] >= 0).all():
                placed = inferred
    fix = "Write its offset after it, as in 02:30:00+01:00."
    cells.refuse(placed.isna(), f"which the clocks of {zone} skip or show twice. {fix}")
    return placed.asi8
