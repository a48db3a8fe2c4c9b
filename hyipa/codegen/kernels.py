"""Compiles shapes to machine code, each once in a process."""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from llvmlite import ir

from hyipa import cache, native
from hyipa.calculus.shapes import FormulaRule, Shape, flow_rule, formula_rule, surface_rule
from hyipa.codegen.instructions import real
from hyipa.codegen.layouts import FlowLayout, FormulaLayout
from hyipa.codegen.polynomials import emit_polynomial_group
from hyipa.codegen.scalars import GAMMA_QUANTILE, Kernel
from hyipa.codegen.series import emit_series_group
from hyipa.codegen.series_arithmetic import convolution
from hyipa.errors import refuse

MOST_OPERATIONS = 15_000
"""In one kernel: about 70 densely coupled states, which take most of a minute to compile."""

_LONGEST_OPTIMISED = 6000
"""LLVM's optimiser takes more than linear time, so a module with more instructions goes without it."""


class Request(NamedTuple):
    kind: str
    """One of "formula", "surface" and "flow"."""
    shape: Shape
    states: int = 0


Layout = FormulaLayout | FlowLayout

_compiled: dict[Request, Layout] = {}
_libraries: list[native.Library] = []


def compile_kernels(requests: Iterable[Request]) -> dict[Request, Layout]:
    wanted = list(dict.fromkeys(requests))
    sizes = [len(request.shape.steps) for request in wanted]
    if max(sizes, default=0) > MOST_OPERATIONS or sum(sizes) > 10 * MOST_OPERATIONS:
        raise refuse(
            "the model",
            f"is too large to compile: it has {max(sizes):,} operations in one group of coupled states or one "
            f"transition, and {sum(sizes):,} in all that differ. "
            f"The limits are {MOST_OPERATIONS:,} and ten times that. "
            "Couple fewer states, or give repeated parts the same form.",
        )
    with native.LLVM_LOCK:
        batches = _Batches()
        for request in wanted:
            if request not in _compiled:
                batches.add(request)
        batches.flush()
        return {request: _compiled[request] for request in wanted}


class _Batches:
    """Small kernels share a module, since each module has a fixed cost."""

    def __init__(self) -> None:
        self._module = ir.Module()
        self._layouts: dict[Request, Layout] = {}

    def add(self, request: Request) -> None:
        if len(request.shape.steps) > 200 or _length(self._module) > _LONGEST_OPTIMISED // 2:
            self.flush()
        self._layouts[request] = _emit(self._module, f"k{len(self._layouts)}", request)

    def flush(self) -> None:
        if not self._layouts:
            return
        library = load_module(self._module)
        _libraries.append(library)
        for i, (request, layout) in enumerate(self._layouts.items()):
            parts = ("expand", "advance", "tangent") if request.kind == "flow" else ("evaluate",)
            layout.addresses = {part: library.address(f"k{i}.{part}") for part in parts}
            _compiled[request] = layout
        self._module, self._layouts = ir.Module(), {}


def load_module(module: ir.Module, always_optimised: bool = False, least_effort: int = 0) -> native.Library:
    if GAMMA_QUANTILE in module.globals:
        _provide_gamma_quantile()
    level = 2 if always_optimised or _length(module) <= _LONGEST_OPTIMISED else 0
    for function in module.functions if not level else ():
        if function.name.startswith("convolution."):
            # The inner loops hold most of the work, so they come from a library that is optimised.
            native.provide(function.name, _convolutions().address(function.name))
            function.blocks, function.linkage = [], ""
    return native.Library(_object_code(str(module), effort=max(level, least_effort), passes=level))


def _object_code(source: str, effort: int, passes: int) -> bytes:
    entry = cache.Entry("kernel", [_assembler(), f"{effort} {passes} {source}".encode()])
    if (code := entry.read()) is None:
        code = native.assemble(source, effort, passes)
        with contextlib.suppress(OSError):  # The engine has said so, if the cache cannot be written.
            entry.save(code)
    return code


@functools.cache
def _assembler() -> bytes:
    """Its options shape the code, so its source is part of each key."""
    return Path(native.__file__).read_bytes()


@functools.cache
def _convolutions() -> native.Library:
    module = ir.Module()
    for kind in ("plain", "weighted", "vector"):
        convolution(module, kind).linkage = ""
    return load_module(module)


def _length(module: ir.Module) -> int:
    return sum(len(block.instructions) for function in module.functions for block in function.blocks)


def _emit(module: ir.Module, name: str, request: Request) -> Layout:
    if request.kind != "flow":
        derive = surface_rule if request.kind == "surface" else formula_rule
        return _emit_formula(module, name, derive(request.shape))
    rule = flow_rule(request.shape, request.states)
    layout = (emit_polynomial_group if rule.exact else emit_series_group)(module, name, rule)
    drivers = {variable for row in rule.jacobian.values() for variable in row}
    layout.seeds = [position for position, variable in enumerate(rule.inputs) if variable in drivers]
    return layout


def _emit_formula(module: ir.Module, name: str, rule: FormulaRule) -> FormulaLayout:
    kernel = Kernel(module, f"{name}.evaluate", rule.inputs)
    positions = {symbol: position for position, symbol in enumerate(rule.inputs)}
    results, terms = list(rule.values), []
    for gradient in rule.gradients:
        terms.append([(positions[variable], len(results) + i) for i, variable in enumerate(gradient)])
        results.extend(gradient.values())
    kernel.take_limits_in(rule.values)
    for place, result in enumerate(results):
        kernel.store(kernel.value(result), kernel.out, place)
    kernel.builder.ret(real(0))
    return FormulaLayout(terms, len(results))


def _provide_gamma_quantile() -> None:
    from scipy.special import cython_special

    capsule = cython_special.__pyx_capi__["gammaincinv"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    native.provide(GAMMA_QUANTILE, pointer(capsule, name(capsule)))
