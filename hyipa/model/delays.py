"""The past of an expression, as the value of an output."""

from __future__ import annotations

from typing import Any

import sympy as sp

from hyipa.storage import stored

NEGATIVE_TIME = "is negative, and a delay cannot read the future. Keep it at 0 or more, as with Max(0, ...)"


@stored
class Delayed(sp.Expr):
    """Delayed(expression, time, before): the expression as it was `time` earlier, and `before` until then."""

    is_commutative = True
    is_number = False
    is_real = True

    def _sympystr(self, printer: Any) -> str:
        expression, time, before = map(printer.doprint, self.args)
        return f"delayed({expression}, by {time}{f', before {before}' * (self.args[2] != 0)})"

    def _latex(self, printer: Any) -> str:
        expression, time, before = map(printer._print, self.args)
        first = rf",\ \text{{before }}{before}" * (self.args[2] != 0)
        return rf"\operatorname{{delayed}}\left({expression},\ \text{{by }}{time}{first}\right)"


class Conveyed(Delayed):
    """A flow of which each part takes the time that held as it entered, so that all of it arrives."""


def read_at_present(value: sp.Expr) -> sp.Basic:
    """What an output with this value needs of the present, and so may not depend on that output."""
    return sp.Tuple(*value.args[1:]) if isinstance(value, Delayed) else value
