"""Pickles that outlast a change of hyipa's insides.

`hyipa.storage.restore` is the only name of hyipa's that a pickle holds, so it must never move.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, SupportsIndex, TypeVar

from hyipa.storage.formats import HOMES, UPGRADES, VERSION, find

Class = TypeVar("Class", bound=type[Any])

_NAMES = {f"hyipa.{home}": name for name, home in HOMES.items()}
_VERSION_KEY = "pickle version"


def restore(version: int, name: str | type, *arguments: Any) -> Any:
    """The object that a pickle names. Its attributes arrive afterwards, since they may refer to it."""
    if version > VERSION or (isinstance(name, str) and name not in HOMES):
        raise find("DataError")(
            f"This pickle holds a {name} in version {version} of the format, written by a later hyipa. "
            f"This one reads versions up to {VERSION}. Upgrade hyipa to open it."
        )
    maker: Any = find(name) if isinstance(name, str) else name
    return maker.__new__(maker, *arguments) if isinstance(maker, type) else maker(*arguments)


def as_call(name: str, *arguments: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """What `__reduce__` returns for an object that a function in `HOMES` makes afresh."""
    return restore, (VERSION, name, *arguments)


def stored(cls: Class) -> Class:
    """Pickle this class and its subclasses by their names in `HOMES`, and without their cached properties."""
    usual: Any = cls.__reduce_ex__

    def reduce(self: Any, protocol: SupportsIndex = 2) -> tuple[Any, ...]:
        kind = type(self)
        if isinstance(self, BaseException):
            arguments, state, items = self.args, vars(self), []
        else:
            _, (_, *arguments), state, *items = usual(self, 2)
        if isinstance(state, dict):
            state = {**_without_caches(kind, state), _VERSION_KEY: VERSION}
        # A user's subclass has no name here, and is pickled by its own.
        return restore, (VERSION, _name_of(kind) or kind, *arguments), state, *items

    cls.__reduce_ex__, cls.__setstate__ = reduce, _set_state
    if issubclass(cls, BaseException):
        # Once Dask is imported, tblib pickles every exception through this method.
        cls.__reduce__ = reduce  # type: ignore[method-assign]
    if cls.__new__ is object.__new__:
        cls.__copy__ = _copy_with_caches
    return cls


def _name_of(cls: type) -> str | None:
    return _NAMES.get(f"{cls.__module__}.{cls.__qualname__}")


def _set_state(self: Any, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    attributes = dict(attributes or {})
    written = attributes.pop(_VERSION_KEY, 0)
    for version, name, upgrade in UPGRADES:
        if written < version and name in map(_name_of, type(self).__mro__):
            upgrade(attributes)
    vars(self).update(_without_caches(type(self), attributes))
    for name, value in slots.items():
        setattr(self, name, value)


def _without_caches(cls: type, attributes: dict[str, Any]) -> dict[str, Any]:
    computed = _computed(cls)
    return {name: value for name, value in attributes.items() if name not in computed}


@functools.lru_cache(maxsize=256)
def _computed(cls: type) -> set[str]:
    own = (base for base in cls.__mro__ if base.__module__.startswith("hyipa."))
    return {name for base in own for name, value in vars(base).items() if hasattr(value, "__get__")}


def _copy_with_caches(self: Any) -> Any:
    twin, state = object.__new__(type(self)), object.__getstate__(self)
    vars(twin).update(vars(self))
    for name, value in state[1].items() if isinstance(state, tuple) else ():  # A subclass's slots.
        setattr(twin, name, value)
    return twin
