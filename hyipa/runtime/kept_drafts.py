"""Keeps on disk what a large model was lowered and linked to, so that a later process need do neither.

The key is the model's pickle. That holds all that the model means, since a worker gets nothing else.
"""

from __future__ import annotations

import contextlib
import io
import pickle
from typing import Any

import sympy as sp

from hyipa import cache
from hyipa.calculus.lowering import Signals
from hyipa.calculus.terms import Term
from hyipa.codegen.kept_kernels import versions
from hyipa.model.declarations import Declarations
from hyipa.runtime.draft import Draft

FEWEST_DECLARATIONS = 150
"""A smaller model is lowered about as fast as it is read."""

_PROTOCOL = 3
"""The last without frames, whose lengths would not survive the exchange of an owner."""

_ANY_OWNER = 0x5F1C_93B2_E47A_06D8_B9E3_2C71_4AD5_806F
_COVERED = {"hyipa", "sympy", "mpmath", "numpy", "builtins", "collections", "copyreg", "functools", "_codecs"}
_UNWRITABLE = (pickle.PicklingError, AttributeError, TypeError, RecursionError)


class KeptDraft:
    """A draft refers to its model's own objects by their places in the key, and so gets those of this process."""

    def __init__(self, declared: Declarations, replaced: Signals, finals: bool) -> None:
        self._entry, self._owner = None, declared.owner
        if len(declared.names) < FEWEST_DECLARATIONS or (made_by := versions()) is None:
            return
        pickler = _KeyPickler(key := io.BytesIO(), _PROTOCOL)
        with contextlib.suppress(*_UNWRITABLE):
            pickler.dump((declared, replaced, finals))
            self._shared: dict[int, tuple[int, Any]] = pickler.memo.copy()
            self._entry = cache.Entry("draft", [made_by, _exchanged(key.getvalue(), self._owner, _ANY_OWNER)])

    def read(self) -> Draft | None:
        if self._entry is None or (stored := self._entry.read()) is None:
            return None
        reader = _DraftUnpickler(io.BytesIO(_exchanged(stored, _ANY_OWNER, self._owner)))
        reader.shared = dict(self._shared.values())
        draft: Draft = reader.load()
        return draft

    def save(self, draft: Draft) -> None:
        if self._entry is not None and versions() is not None:
            pickler = _DraftPickler(written := io.BytesIO(), _PROTOCOL)
            pickler.shared = self._shared
            with contextlib.suppress(OSError, *_UNWRITABLE):
                pickler.dump(draft)
                self._entry.save(_exchanged(written.getvalue(), self._owner, _ANY_OWNER))


def _exchanged(pickled: bytes, old_owner: int, new_owner: int) -> bytes:
    """Each model marks its symbols with a random number of 128 bits, which no other bytes will match."""
    old, new = (pickle.dumps(each, _PROTOCOL)[2:-1] for each in (old_owner, new_owner))
    return pickled.replace(old, new)


class _KeyPickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        is_code = callable(thing) and hasattr(thing, "__qualname__")
        if is_code and str(thing.__module__).partition(".")[0] not in _COVERED:
            raise pickle.PicklingError(f"The key would hold the name of {thing!r}, and not its source.")
        return NotImplemented


class _DraftPickler(pickle.Pickler):
    shared: dict[int, tuple[int, Any]]

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in self.shared:
            return _shared, (self.shared[id(thing)][0],)
        if type(thing) in (sp.Add, sp.Mul, sp.Pow) or isinstance(thing, Term | sp.Function):
            return _as_it_stands, (type(thing), *thing.args)
        return NotImplemented


class _DraftUnpickler(pickle.Unpickler):
    shared: dict[int, Any]

    def find_class(self, module: str, name: str) -> Any:
        return self.shared.__getitem__ if name == _shared.__name__ else super().find_class(module, name)


def _shared(place: int) -> Any:
    """Only its name is used."""


def _as_it_stands(operation: Any, *operands: sp.Basic) -> sp.Basic:
    """SymPy's constructors would take as long as the lowering, and might rearrange it."""
    if issubclass(operation, sp.Function):
        return operation(*operands, evaluate=False)
    node = sp.Basic.__new__(operation, *operands)
    if not isinstance(node, Term):
        node.is_commutative = True
    return node
