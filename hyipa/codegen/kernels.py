"""Compiles shapes to machine code, each once in a process, or takes them from the cache."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

from llvmlite import ir

from hyipa import native
from hyipa.calculus.shapes import FormulaRule, flow_rule, formula_rule, surface_rule
from hyipa.codegen import linkage
from hyipa.codegen.instructions import real
from hyipa.codegen.kept_kernels import Batch, KeptKernels, Layout, Request
from hyipa.codegen.layouts import FlowLayout, FormulaLayout
from hyipa.codegen.polynomials import emit_polynomial_group
from hyipa.codegen.scalars import Kernel
from hyipa.codegen.series import emit_series_group
from hyipa.errors import refuse

MOST_OPERATIONS = 15_000
"""In one kernel: about 70 densely coupled states, which take most of a minute to compile."""

_LARGEST_SHARED = 200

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
        missing = [request for request in wanted if request not in _compiled]
        # A large kernel is kept alone, so that it outlasts an edit to the rest of its model.
        small = [request for request in missing if len(request.shape.steps) <= _LARGEST_SHARED]
        for lot in [small, *([each] for each in missing if len(each.shape.steps) > _LARGEST_SHARED)]:
            if lot:
                _compiled.update(zip(lot, _loaded(lot), strict=True))
        return {request: _compiled[request] for request in wanted}


def _loaded(requests: list[Request]) -> Iterator[Layout]:
    kept = KeptKernels(requests)
    if (batches := kept.read()) is None:
        batches = list(_batches(requests))
        kept.save(batches)
    for layouts, assembled, code in batches:
        _libraries.append(library := linkage.load(assembled, code))
        for i, layout in enumerate(layouts):
            parts = ("expand", "advance", "tangent") if isinstance(layout, FlowLayout) else ("evaluate",)
            layout.addresses = {part: library.address(f"k{i}.{part}") for part in parts}
            yield layout


def _batches(requests: list[Request]) -> Iterator[Batch]:
    """Small kernels share a module, since each module has a fixed cost."""
    pending = deque(requests)
    while pending:
        module, layouts = ir.Module(), list[Layout]()
        while pending and linkage.length(module) <= linkage.LONGEST_OPTIMISED // 2:
            layouts.append(_emit(module, f"k{len(layouts)}", pending.popleft()))
        yield Batch(layouts, *linkage.assemble(module))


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
