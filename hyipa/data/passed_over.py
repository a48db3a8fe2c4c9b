"""Counts the rows of a log that the options leave out."""

from __future__ import annotations

from collections import Counter

from hyipa.data.options import spelled

_SHOWN, _REMEMBERED = 4, 1000


class PassedOver:
    """It grows as the log is read, up to the first event past the horizon."""

    def __init__(self) -> None:
        self.filtered = self.others = self.early = 0
        self.columns: list[str] = []
        self.origin = ""
        """The row whose timestamp became time 0, if that row is no event or the rows were sorted."""
        self.unread: list[str] = []
        """What there is to say of the columns that are left out."""
        self._codes: Counter[str] = Counter()

    @property
    def count(self) -> int:
        return self.filtered + self.others + self.early

    def add_others(self, codes: Counter[str]) -> None:
        self.others += codes.total()
        self._codes.update(codes)
        if len(self._codes) > _REMEMBERED:  # Free text may differ in every row.
            self._codes = Counter(dict(self._codes.most_common(_REMEMBERED)))

    def notes(self) -> list[str]:
        notes = []
        if self.filtered:
            notes.append(f"Left out {_rows(self.filtered)} by {spelled('where')}.")
        if self.others:
            codes = [repr(code[:40]) for code, _ in self._codes.most_common(_SHOWN)]
            shown = ", ".join(codes + ["..."] * (len(self._codes) > _SHOWN))
            notes.append(
                f"Passed over {_rows(self.others)} of other events ({', '.join(self.columns)}): {shown}"
            )
        if self.early:
            notes.append(f"Left out {_rows(self.early)} before {spelled('start')}.")
        return notes + [f"Time 0 is {self.origin}."] * bool(self.origin) + self.unread


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
