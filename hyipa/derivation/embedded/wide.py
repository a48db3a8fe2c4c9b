"""Arithmetic past the range of a float, which the far tails of a logistic curve or of sech need."""

import math
import types
from typing import Any


class _Wide:
    """The number sign * exp(log)."""

    def __init__(self, sign: float, log: float) -> None:
        self.sign, self.log = sign, log

    @staticmethod
    def of(x: Any) -> "_Wide":
        if isinstance(x, _Wide):
            return x
        return _Wide(math.copysign(1, x), math.log(abs(x)) if x else -math.inf)

    def __float__(self) -> float:
        return self.sign * math.exp(min(self.log, 700))

    def __abs__(self) -> "_Wide":
        return _Wide(1, self.log)

    def __neg__(self) -> "_Wide":
        return _Wide(-self.sign, self.log)

    def __add__(self, other: Any) -> "_Wide":
        small, large = sorted((self, _Wide.of(other)), key=lambda each: each.log)
        if small.log == -math.inf:
            return large
        return large * (1 + small.sign * large.sign * math.exp(small.log - large.log))

    def __mul__(self, other: Any) -> "_Wide":
        other = _Wide.of(other)
        return _Wide(self.sign * other.sign, self.log + other.log)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "_Wide":
        return self + -other

    def __rsub__(self, other: Any) -> "_Wide":
        return -self + other

    def __truediv__(self, other: Any) -> "_Wide":
        return self * _Wide.of(other) ** -1

    def __rtruediv__(self, other: Any) -> "_Wide":
        return self**-1 * other

    def __pow__(self, exponent: Any) -> "_Wide":
        return _Wide(math.pow(self.sign, exponent), self.log * float(exponent))

    def __rpow__(self, base: Any) -> "_Wide":
        return _Wide.of(base) ** self


_WIDE_MATH = types.SimpleNamespace(
    **vars(math)
    | {
        "exp": lambda u: _Wide(1, float(u)),
        "cosh": lambda u: (_Wide(1, float(u)) + _Wide(1, -float(u))) / 2,
        "sinh": lambda u: (
            math.sinh(u) if abs(float(u)) < 20 else (_Wide(1, float(u)) - _Wide(1, -float(u))) / 2
        ),
        "log": lambda u: math.log(_Wide.of(u).sign) + _Wide.of(u).log,
        "sqrt": lambda u: _Wide.of(u) ** 0.5,
        "pow": lambda u, exponent: _Wide.of(u) ** exponent,
    }
)

# An event at the edge of a root's domain lies just past it by rounding.
# The logarithm of 0 is finite, which leaves 0 * log(0) at 0.
_EDGE_MATH = types.SimpleNamespace(
    **vars(_WIDE_MATH)
    | {
        "log": lambda u: _WIDE_MATH.log(u) if float(u) > 0 else -1e305,
        "sqrt": lambda u: _WIDE_MATH.sqrt(u if float(u) > 0 else 0),
        "pow": lambda u, exponent: _WIDE_MATH.pow(
            u if float(u) > 0 or float(exponent) % 1 == 0 else 0, exponent
        ),
    }
)
