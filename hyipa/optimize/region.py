"""Where the parameters may go: bounds, linear constraints, and limits on the means of costs."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy import optimize

from hyipa.errors import refuse, suggest
from hyipa.storage import stored

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

_ENDLESS = 1e30
"""A search that has gone this many times a parameter's first scale would go on until it overflowed."""

Row = tuple[np.ndarray, float, bool]
"""A constraint at a point: its slope in scaled units, its value, and whether it is an equality."""


@stored
@dataclass(frozen=True)
class Constraint:
    """parameters @ x + costs @ means + offset <= 0, or == 0."""

    parameters: np.ndarray
    costs: dict[str, float]
    offset: float
    is_equality: bool
    text: str


def _read_side(text: str, names: list[str], whole: str) -> dict[str, float]:
    """A sum of terms such as 2*size, by name, with "" for the constant. Text is parsed, never evaluated."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    term = re.compile(rf"\s*([-+]?)\s*(?:(?:({_NUMBER})\s*\*\s*)?({known})|({_NUMBER}))\s*(?=[-+]|$)")
    found: dict[str, float] = {}
    while text.strip() or not found:
        if not (match := term.match(text)):
            word = re.split(r"[-+]", text.strip("+- "))[0].split("*")[-1].strip()
            raise refuse(
                f"the constraint {whole!r}", f"cannot be read at {text.strip()!r}. {suggest(word, names)}"
            )
        sign, factor, name, constant = match.groups()
        found[name or ""] = found.get(name or "", 0) + float(sign + (factor or constant or "1"))
        text = text[match.end() :]
    return found


def _coefficients(given: Any, names: list[str]) -> tuple[dict[str, float], str]:
    if isinstance(given, str) and len(parts := re.split(r"(<=|>=|==|<|>|=)", given)) == 3:
        left, right = (_read_side(side, names, given) for side in parts[::2])
        return {name: left.get(name, 0) - right.get(name, 0) for name in {**left, **right}}, parts[1]
    if isinstance(given, sp.Rel) and given.rel_op != "!=":
        terms = sp.expand(given.lhs - given.rhs).as_coefficients_dict()
        if all(each == 1 or getattr(each, "name", None) in names for each in terms):
            return {getattr(each, "name", ""): float(factor) for each, factor in terms.items()}, given.rel_op
    raise refuse(
        f"the constraint {given}",
        "is not a linear comparison of parameters and costs, such as 'a + b <= 24'.",
    )


def read_constraints(
    given: Iterable[Any], free: list[str], fixed: Mapping[str, float], costs: list[str]
) -> list[Constraint]:
    constraints = []
    for each in given:
        terms, relation = _coefficients(each, [*free, *fixed, *costs])
        terms = {name: -factor if ">" in relation else factor for name, factor in terms.items()}
        row = np.array([terms.pop(name, 0.0) for name in free])
        offset = terms.pop("", 0.0) + sum(terms.pop(name, 0.0) * value for name, value in fixed.items())
        constraints.append(Constraint(row, terms, offset, relation in ("=", "=="), str(each)))
    return constraints


@stored
class Region:
    """The optimisers work in units of `scale`: at first each parameter's range, or its size if it has none."""

    def __init__(
        self,
        names: list[str],
        start: np.ndarray,
        bounds: np.ndarray,
        constraints: list[Constraint],
        whole: np.ndarray,
    ) -> None:
        self.names, self.whole = names, whole
        self.low, self.high = (
            np.where(whole, np.ceil(bounds[:, 0]), bounds[:, 0]),
            np.where(whole, np.floor(bounds[:, 1]), bounds[:, 1]),
        )
        span = self.high - self.low
        self.scale = np.where(np.isfinite(span) & (span > 0), span, np.abs(start) + (start == 0))
        self.linear = [each for each in constraints if not each.costs]
        self.limits = [each for each in constraints if each.costs]
        self.start = self.project(start)
        if (self.low > self.high).any() or not self.allows(self.start):
            listed = ", ".join(repr(each.text) for each in self.linear) or "whole numbers"
            raise refuse("the search", f"has no point that meets both the bounds and {listed}. Loosen one.")

    def rescaled(self, scale: np.ndarray) -> Region:
        twin = copy.copy(self)
        twin.scale = scale
        return twin

    def short_of_bounds(self, x: np.ndarray, end: np.ndarray, share: float = 0.9) -> np.ndarray:
        """A move from x, cut back. A model is often degenerate on a bound, unless that is a whole number."""
        reach = np.where(self.whole, 1.0, share)
        return np.clip(end, x + reach * (self.low - x), x + reach * (self.high - x))

    def has_run_away(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(x - self.start) > _ENDLESS * self.scale)

    def rounded(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.whole, np.floor(x + 0.5), x)

    def allows(self, x: np.ndarray) -> bool:
        for each in self.linear:
            gap = each.parameters @ x + each.offset
            size = np.abs(each.parameters) @ np.abs(x) + abs(each.offset)
            slack = min(1e-7 * size, 1e-7 * np.abs(each.parameters) @ self.scale + 1e-12 * size)
            if (abs(gap) if each.is_equality else gap) > slack:
                return False
        return bool(((self.low <= x) & (x <= self.high)).all())

    def project(self, x: np.ndarray) -> np.ndarray:
        clipped = np.clip(x, self.low, self.high)
        if self.allows(clipped):
            return clipped
        step = self.best_step(clipped, (clipped - x) / self.scale, np.eye(len(x)), np.inf)
        return np.clip(clipped + step * self.scale, self.low, self.high)

    def rows(self, x: np.ndarray) -> list[Row]:
        return [(c.parameters * self.scale, c.parameters @ x + c.offset, c.is_equality) for c in self.linear]

    def best_step(
        self,
        x: np.ndarray,
        slope: np.ndarray,
        curvature: np.ndarray,
        radius: float | np.ndarray,
        more: Iterable[Row] = (),
    ) -> np.ndarray:
        """The scaled step within `radius` that minimises a quadratic, subject to the constraints and `more`."""
        low, high = (
            np.maximum((self.low - x) / self.scale, -radius),
            np.minimum((self.high - x) / self.scale, radius),
        )
        # The solver's tolerances are absolute, so it gets a problem whose answer is of order 1.
        rows = [
            (a / size, b / size, equal)
            for a, b, equal in [*self.rows(x), *more]
            if (size := np.abs(a).max()) > 0
        ]
        reach = max(
            [np.abs(slope).max() / np.abs(curvature).max(), *(abs(b) if equal else b for _, b, equal in rows)]
        )
        unit = min(reach, np.max(radius)) or 1.0
        weight = np.abs(slope).max() * unit + np.abs(curvature).max() * unit**2
        g, h = slope * unit / weight, curvature * unit**2 / weight
        step = _best_in_box(g, h, low / unit, high / unit)
        if all(not equal and a @ step + b / unit <= 0 for a, b, equal in rows):
            return np.clip(step * unit, low, high)
        constraints = [
            optimize.LinearConstraint(a, -b / unit if equal else -np.inf, -b / unit) for a, b, equal in rows
        ]
        solved = optimize.minimize(
            lambda s: (g @ s + s @ h @ s / 2, g + h @ s),
            np.zeros(len(x)),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(low / unit, high / unit),
            constraints=constraints,
            tol=1e-13,
        )
        return np.clip(solved.x * unit, low, high)


def _best_in_box(slope: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least point of a convex quadratic, as bounded least squares, which bears any conditioning."""
    step, is_free = np.clip(np.zeros(len(slope)), low, high), low < high
    if is_free.any():
        sizes, axes = np.linalg.eigh(curvature[np.ix_(is_free, is_free)])
        roots = np.sqrt(np.maximum(sizes, 1e-16 * sizes.max() + 1e-100))
        target, box = -(slope[is_free] @ axes) / roots, (low[is_free], high[is_free])
        step[is_free] = optimize.lsq_linear((axes * roots).T, target, box, "bvls", tol=1e-14).x
    return step
