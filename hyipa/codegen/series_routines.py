"""The product, a function and a power of whole series, each written once for all kernels."""

from __future__ import annotations

from llvmlite import ir

from hyipa.codegen.instructions import REAL, REALS, VECTOR, intrinsic, picks, real, spread, whole
from hyipa.native import LANES, ORDER

_ROUTINE = ir.FunctionType(ir.VoidType(), [REALS, REALS, REALS, REAL, REAL])
_ZERO = ir.Constant(VECTOR, None)
_STARTS = range(0, ORDER + 1, LANES)


def routine(module: ir.Module, kind: str) -> ir.Function:
    """It takes rows `out`, a and b, an exponent and an order. `out` has its order 0, and is 0 above that order.

    A "product" is a b, a "function" is the integral of a′ b, and a "power" u has a u′ = exponent a′ u.
    """
    name = f"series.{kind}"
    return module.globals.get(name) or ir.Function(module, _ROUTINE, name)


def define_routine(module: ir.Module, kind: str) -> None:
    _Routine(routine(module, kind), kind).emit()


class _Routine:
    """Each coefficient j of b, or of the power itself, adds its multiple of a series raised by j orders."""

    def __init__(self, function: ir.Function, kind: str) -> None:
        self.kind, self.build = kind, ir.IRBuilder(function.append_basic_block())
        self.out, self.a, self.b, self.exponent, self.order = function.args
        self.series: list[ir.Value] = []
        self.rates: list[ir.Value] = []

    def emit(self) -> None:
        build = self.build
        for start in _STARTS:
            with build.if_then(build.fcmp_ordered("<", self.order, real(max(start, 1)))):
                for rest in _STARTS[start // LANES :]:
                    self._store(_ZERO, rest)
                build.ret_void()
            self._take_more_of_a(start)
            wanted = build.fcmp_ordered("<=", _orders(start), spread(build, self.order))
            self._store(build.select(wanted, self._coefficients(start), _ZERO), start)
        build.ret_void()

    def _take_more_of_a(self, start: int) -> None:
        build = self.build
        more = build.load(self._place(self.a, start), align=8)
        if self.kind == "power":
            # The root of a base that rests at 0 rests too.
            relative = build.fdiv(more, spread(build, build.load(self.a)))
            more = build.select(build.fcmp_ordered("==", more, _ZERO), _ZERO, relative)
        rate = build.fmul(more, _orders(start))
        self.series.append(more)
        self.rates.append(build.fmul(rate, spread(build, self.exponent)) if self.kind == "power" else rate)

    def _coefficients(self, start: int) -> ir.Value:
        build, is_power = self.build, self.kind == "power"
        inverses = ir.Constant(VECTOR, [1 / max(start + i, 1) for i in range(LANES)])
        total, other, lag = _ZERO, _ZERO, int(self.kind != "product")
        for j in range(min(start + LANES, ORDER + 1) - lag):
            if is_power and j >= max(start, 1):
                factor = build.shuffle_vector(total, total, picks(*[j - start] * LANES))
            else:
                factor = spread(build, build.load(build.gep(self.out if is_power else self.b, [whole(j)])))
            term = self._raised(self.rates if lag else self.series, start, j)
            if is_power:
                term = intrinsic(build, "fmuladd", self._raised(self.series, start, j), _spread(-j), term)
            added = intrinsic(build, "fmuladd", build.fmul(term, inverses) if lag else term, factor, total)
            # Lower orders are left alone, since an overflow times 0 would spoil them.
            total = self._from_order(j + lag, start, added, total)
            if not is_power:
                total, other = other, total  # Two chains of additions run side by side.
        return total if is_power else build.fadd(total, other)

    def _raised(self, series: list[ir.Value], start: int, by: int) -> ir.Value:
        low, lane = divmod(start - by, LANES)
        pair = [series[i] if 0 <= i < len(series) else _ZERO for i in (low, low + 1)]
        return self.build.shuffle_vector(*pair, picks(*range(lane, lane + LANES)))

    def _from_order(self, first: int, start: int, inside: ir.Value, outside: ir.Value) -> ir.Value:
        lanes = [i if first <= start + i <= ORDER else LANES + i for i in range(LANES)]
        return self.build.shuffle_vector(inside, outside, picks(*lanes))

    def _place(self, row: ir.Value, start: int) -> ir.Value:
        return self.build.bitcast(self.build.gep(row, [whole(start)]), VECTOR.as_pointer())

    def _store(self, coefficients: ir.Value, start: int) -> None:
        place = self._place(self.out, start)
        self.build.store(
            self._from_order(1, start, coefficients, self.build.load(place, align=8)), place, align=8
        )


def _orders(start: int) -> ir.Constant:
    return ir.Constant(VECTOR, [float(start + i) for i in range(LANES)])


def _spread(number: float) -> ir.Constant:
    return ir.Constant(VECTOR, float(number))
