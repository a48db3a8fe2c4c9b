"""Keeps on disk what some shapes were compiled to, so that a later process neither differentiates nor emits them.

A kernel is a function of its shape alone, and a shape holds no name and no value of a model.
"""

from __future__ import annotations

import contextlib
import io
import pickle
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import sympy as sp

from hyipa import cache, sources
from hyipa.calculus.shapes import Shape
from hyipa.codegen.layouts import FlowLayout, FormulaLayout, SeriesPlace
from hyipa.codegen.linkage import Assembled


class Request(NamedTuple):
    kind: str
    """One of "formula", "surface" and "flow"."""
    shape: Shape
    states: int = 0


Layout = FormulaLayout | FlowLayout


class Batch(NamedTuple):
    """The kernels of one module, in the order of their requests."""

    layouts: list[Layout]
    assembled: Assembled
    code: bytes


class KeptKernels:
    """The entry for some requests. It lists their layouts, and names the entries that hold their code."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self._entry = None
        if (made_by := versions()) is not None and all(map(_is_covered, requests)):
            written = [(kind, shape.written(), states) for kind, shape, states in requests]
            self._entry = cache.Entry("kernel", [made_by, repr(written).encode()])

    def read(self) -> list[Batch] | None:
        if self._entry is None or (stored := self._entry.read()) is None:
            return None
        batches = []
        for layouts, assembled in _Records(io.BytesIO(stored)).load():
            if (code := assembled.entry.read()) is None:
                return None
            batches.append(Batch(layouts, assembled, code))
        return batches

    def save(self, batches: list[Batch]) -> None:
        # A module may have been imported only while these were made.
        if self._entry is not None and sources.digest() is not None:
            with contextlib.suppress(OSError):
                self._entry.save(pickle.dumps([(batch.layouts, batch.assembled) for batch in batches]))


def versions() -> bytes | None:
    """Of all the code that makes what is kept. None if hyipa's own has changed under this process."""
    source = sources.digest()
    return source and source + repr((sys.version, sp.__version__, nx.__version__, np.__version__)).encode()


def _is_covered(request: Request) -> bool:
    """Whether the key covers the source of all its operations."""
    operations = {step[0] for step in request.shape.steps if isinstance(step, tuple)}
    return all(each.__module__.partition(".")[0] in ("sympy", "hyipa") for each in operations)


class _Records(pickle.Unpickler):
    """Makes plain records, and can call nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        return {each.__name__: each for each in (FlowLayout, FormulaLayout, SeriesPlace, Assembled)}[name]
