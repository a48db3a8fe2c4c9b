"""A kernel that keeps a whole model's variables, and their derivatives, in registers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import sympy as sp
from llvmlite import ir

from hyipa.calculus import event_rule
from hyipa.calculus.core import Core
from hyipa.calculus.dependencies import sensitive_variables
from hyipa.calculus.derivatives import CompactPartials
from hyipa.codegen.cautious import CautiousKernel
from hyipa.codegen.instructions import FLAG, REAL, WHOLE, real, whole
from hyipa.codegen.operands import Operand
from hyipa.model.symbols import ModelSymbol, t
from hyipa.native import EXPRESS_HEAD


class RegisterKernel(CautiousKernel):
    """`values` holds each variable at the start of a path, and `out` the rows of derivatives.

    A cell is a local variable. It starts as its slot's value, or as zero, and it survives a pause.
    """

    def __init__(
        self, module: ir.Module, name: str, core: Core, slots: Mapping[Hashable, int], lanes: int
    ) -> None:
        super().__init__(module, name, lanes)
        self.core, self._slots = core, slots
        self.sensitive = sensitive_variables(core) if lanes else set()
        self.partials = CompactPartials(lambda symbol: symbol in self.sensitive)
        self.reserved = EXPRESS_HEAD
        """The words of the workspace that come before the saved cells."""
        self._cells: dict[Hashable, tuple[ir.Value, ir.Value]] = {}

    def begin(self, block: ir.Block) -> None:
        self.builder.position_at_end(block)
        self.known = {}

    def cell(self, key: Hashable, kind: ir.Type = REAL) -> ir.Value:
        if key not in self._cells:
            initial = ir.Constant(kind, None)
            if key in self._slots:
                initial = self.entry.load(
                    self.entry.bitcast(self._in(self.values, self._slots[key]), kind.as_pointer())
                )
            self._cells[key] = (self.entry.alloca(kind), initial)
        return self._cells[key][0]

    def _in(self, base: ir.Value, offset: int | ir.Value) -> ir.Value:
        return self.entry.gep(base, [whole(offset) if isinstance(offset, int) else offset])

    def get(self, key: Hashable, kind: ir.Type = REAL) -> ir.Value:
        return self.builder.load(self.cell(key, kind))

    def put(self, key: Hashable, value: ir.Value) -> None:
        self.builder.store(value, self.cell(key, value.type))

    def place(self, symbol: sp.Symbol) -> ir.Value:
        fixed = symbol.role in ("parameter", "constant", "table")
        return self._in(self.values, self._slots[symbol]) if fixed else self.cell(symbol)

    def stream(self, symbol: sp.Symbol) -> ir.Value:
        return self.cell(symbol, WHOLE)

    def row(self, symbol: sp.Symbol) -> ir.Value:
        return self.vector_at(self.out, self.builder.mul(whole(self._slots[symbol]), self.width))

    def publish(self, symbol: ModelSymbol) -> None:
        self.store(self.get(symbol), self.values, self._slots[symbol])
        if self.sensitive:
            self.builder.store(self.tangent_of(symbol), self.row(symbol), align=8)

    def tangent_of(self, symbol: sp.Symbol) -> ir.Value:
        if symbol == t or symbol not in self.sensitive:
            return self.no_tangent
        if symbol.role == "parameter":
            return self.builder.load(self.row(symbol), align=8)
        return self.get(("tangent", symbol), self.vector)

    def set_tangent(self, symbol: ModelSymbol, tangent: ir.Value) -> None:
        if symbol in self.sensitive:
            self.put(("tangent", symbol), tangent)

    def event_time_tangent(self) -> ir.Value:
        """The τ′ of the present instant."""
        return self.get("event time tangent", self.vector)

    def set_event_time_tangent(self, tangent: ir.Value | None) -> None:
        """None for an instant that no parameter moves."""
        self.put("event time tangent", self.no_tangent if tangent is None else tangent)
        self.put("event time moves", FLAG(int(tangent is not None)))

    def differentiate(self, expression: sp.Expr, cancellation: float) -> tuple[ir.Value, ir.Value | None]:
        """r_x x′ + r_θ, and r_x f + r_t if anything moves. The cell ("rate", x) holds f⁻."""
        tangent, speeds = Operand(self, self.no_tangent, cancellation), []
        for variable, partial in self.partials(expression).items():
            slope = self.value(partial)
            if variable != t:
                tangent += Operand(self, slope) * Operand(self, self.tangent_of(variable))
            if variable == t or variable in self.core.flows:
                rate = real(1) if variable == t else self.get(("rate", variable))
                speeds.append(self.builder.fmul(slope, rate))
        return tangent.value, self.total(speeds) if speeds else None

    def total_derivative(self, expression: sp.Expr, cancellation: float) -> ir.Value:
        tangent, speed = self.differentiate(expression, cancellation)
        if speed is None:
            return tangent
        return self.by_rule(
            event_rule.total_derivative, tangent, speed, self.event_time_tangent(), cancellation=cancellation
        )

    def close(self, resumed: ir.Value, pause: ir.Block, resume: ir.Block) -> int:
        """Start or restore every cell on entry, and save it in `pause`. Returns the workspace's size."""
        fresh, restoring = ir.IRBuilder(self.block()), ir.IRBuilder(self.block())
        saving, offset = ir.IRBuilder(pause), self.reserved
        saving.position_at_start(pause)
        for cell, initial in self._cells.values():
            saved = self.entry.bitcast(self._in(self.work, offset), cell.type)
            fresh.store(initial, cell)
            restoring.store(restoring.load(saved, align=8), cell)
            saving.store(saving.load(cell), saved, align=8)
            offset += self.vector.count if initial.type == self.vector else 1
        self.entry.cbranch(resumed, restoring.block, fresh.block)
        fresh.branch(self.first)
        restoring.branch(resume)
        return offset
