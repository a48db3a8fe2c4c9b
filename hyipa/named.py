"""The dict that results are looked up in."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

from hyipa.errors import UnknownName, suggest
from hyipa.storage import stored

Item = TypeVar("Item")


@stored
class Named(dict[str, Item]):
    """A dict that also takes a symbol for its name, and offers the near name for a misspelt one."""

    def __init__(self, kind: str = "name", items: Iterable[tuple[str, Item]] = ()) -> None:
        super().__init__(items)
        self._kind = kind

    def __missing__(self, key: Any) -> Item:
        name = getattr(key, "name", key)
        if name in self:
            return self[name]
        hint = suggest(name, self)
        if self._kind == "parameter" and not hint.endswith("?"):
            hint = f"It has derivatives in {', '.join(map(repr, self)) or 'none'}; `wrt` chooses among the parameters."
        raise UnknownName(f"This result has no {self._kind} {name!r}. {hint}")
