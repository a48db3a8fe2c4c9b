"""Numbers as text."""

from __future__ import annotations

import math


def rounded(value: float, error: float) -> str:
    """A value with as many digits as two digits of its error reach."""
    if not (math.isfinite(value) and 1e-10 * abs(value) < error < math.inf):
        return f"{value + 0.0:.10g}"
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 7:
        return f"{value:.{max(places, 0)}f}"
    return f"{value:.{max(places + math.floor(math.log10(abs(value) or error)), 0)}e}"
