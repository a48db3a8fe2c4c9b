"""The functions of a `Shadow` that move its state between events, and find the signs of its surfaces."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import sympy as sp

from hyipa.calculus.core import Surface
from hyipa.calculus.derivatives import along, rounding
from hyipa.calculus.shapes import degrees_in_time
from hyipa.derivation.accuracy import cancelling, phases
from hyipa.derivation.embedded.integrator import IntegrationError, _integrate
from hyipa.derivation.python_layout import Lines, block
from hyipa.derivation.shadow_lane import Sources
from hyipa.derivation.shadow_text import ShadowText, or_unknown
from hyipa.derivation.solutions import polynomial_form
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

Rates = dict[ModelSymbol, sp.Expr]

_DRIFT = 1e-6
"""The error that following a flow adds, relative to the distance moved."""
_MOST_NUDGES = 6
_MOST_EXPLICIT_CALLS = 20_000


def flow_functions(code: ShadowText, flows: Rates, sources: Sources, watches: Lines) -> list[Lines]:
    graph = nx.Graph()
    graph.add_nodes_from(flows)
    graph.add_edges_from((x, read) for x, rate in flows.items() for read in symbols_in(rate) if read in flows)
    lines, helpers = sources.flow, []
    for index, members in enumerate(nx.connected_components(graph)):
        group = {x: rate for x, rate in flows.items() if x in members}
        if steps := _closed_form(code, group):
            lines += _moved(code, steps)
            continue
        helpers.append(_formulas(code, group, f"formulas{index}"))
        read = {each for rate in group.values() for each in code.partials(rate)} - {t}
        slots = [code.slot(x) for x in group], sorted(map(code.slot, read | members))
        lines.append(f"failed |= follow(formulas{index}, *{slots}, v, e, s)")
    lines += watches
    sources.is_closed = not helpers
    rates = sources.rates = [
        line for i, rate in enumerate(flows.values()) for line in or_unknown({f"r{i}": code.value(rate)})
    ]
    return [
        *helpers,
        block(
            "def flow(v, e, time):",
            ["s, failed = time - v[0], False", *lines, "v[0] = time", "return failed"],
        ),
        block("def rates(v):", [*rates, f"return [{', '.join(f'r{i}' for i in range(len(flows)))}]"]),
    ]


def _closed_form(code: ShadowText, group: Rates) -> dict[ModelSymbol, tuple[str, str]] | None:
    """Each new value and its error, if the flow is polynomial in time or is one linear equation."""
    if (polynomials := polynomial_form(group)) is not None:
        return {x: (code.value(each), code.error(each)) for x, each in polynomials.items()}
    (x, rate), *others = group.items()
    growth = code.partials(rate).get(x, sp.S.Zero)
    if others or t in symbols_in(rate) or x in symbols_in(growth):
        return None
    span, slot = f"effective_span({code.value(growth)}, s)", code.slot(x)
    # The error of the rate counts that of x as growing, whatever the sign of the growth.
    own = f"e[{slot}] * (min({code.value(growth)}, 0) * 2)"
    return {
        x: (
            f"v[{slot}] + ({code.value(rate)}) * {span}",
            f"e[{slot}] + ({code.error(rate)} + {own}) * {span}",
        )
    }


def _moved(code: ShadowText, steps: dict[ModelSymbol, tuple[str, str]]) -> Lines:
    lines, stores = [], []
    for x, (value, error) in steps.items():
        k = code.slot(x)
        lines += or_unknown({f"a{k}": value, f"b{k}": f"{error} + {_DRIFT} * abs(a{k} - v[{k}])"})
        stores.append(f"v[{k}], e[{k}] = a{k}, b{k}")
    return lines + stores


def _formulas(code: ShadowText, group: Rates, name: str) -> Lines:
    rates = list(group.values())
    lists = {"rates": rates, "sizes": list(map(cancelling, rates)), "phases": phases(rates, {t, *group})}
    code.locals = {t: "t", **{x: f"z[{i}]" for i, x in enumerate(group)}}
    lines = [
        f"{key} = lambda t, z, math: [{', '.join(map(code.value, each))}]" for key, each in lists.items()
    ]
    code.locals = {}
    start = "v[0]" if t in symbols_in(*rates) else "0.0"
    return block(
        f"def {name}(v):", [*lines, f"return rates, sizes, {'phases' if lists['phases'] else None}, {start}"]
    )


def effective_span(growth: float, span: float) -> float:
    return math.expm1(growth * span) / growth if growth else span


def follow(
    formulas: Callable[[list[float]], Any], states: list[int], read: list[int], v: Any, e: Any, span: float
) -> bool:
    """Integrate a group, and again from nudged values to find its errors. Returns whether that failed."""

    def end(nudges: dict[int, float]) -> list[float]:
        values = [value + nudges.get(slot, 0.0) for slot, value in enumerate(v)]
        rates, sizes, watched, start = formulas(values)
        z = [values[k] for k in states]
        if watched is None:
            with contextlib.suppress(_Stiff):
                return _explicit(rates, z, start, span)
        return list(_integrate(rates, sizes, z, start, span, watched or (lambda *_: ())))

    after = errors = [math.nan] * len(states)
    doubtful, failed = [slot for slot in read if e[slot] > 0], False
    try:
        if not any(map(math.isnan, formulas(v)[0](v[0], [v[k] for k in states], _Lenient))):
            is_fine = all(e[k] <= 1e-4 * abs(v[k]) for k in doubtful) or len(doubtful) > _MOST_NUDGES
            together = [{k: 4 * math.cos(2 * k) * e[k] for k in doubtful}] if doubtful else []
            exact = end({})
            ends = [end(each) for each in (together if is_fine else [{k: e[k]} for k in doubtful])]
            errors = [
                sum(abs(each[i] - new) for each in ends) + _DRIFT * (abs(new) + abs(v[k]))
                for i, (k, new) in enumerate(zip(states, exact, strict=True))
            ]
            after = exact
    except (IntegrationError, ArithmeticError, ValueError):
        failed = True
    for slot, value, error in zip(states, after, errors, strict=True):
        v[slot], e[slot] = value, error
    return failed


class _Stiff(Exception):
    pass


def _explicit(rates: Any, z: list[float], start: float, span: float) -> list[float]:
    """Much the quicker way, for a flow that can hide no pulse."""
    from scipy.integrate import solve_ivp

    calls = itertools.count()

    def slopes(time: float, values: Any) -> Any:
        if next(calls) > _MOST_EXPLICIT_CALLS:
            raise _Stiff
        return rates(time, values.tolist(), math)

    floors = [
        1e-13 * (abs(x) + abs(rate) * span) + 1e-100 for x, rate in zip(z, rates(start, z, math), strict=True)
    ]
    with np.errstate(all="ignore"):
        solution = solve_ivp(slopes, (start, start + span), z, "DOP853", rtol=1e-10, atol=floors)
    if not solution.success:
        raise IntegrationError
    return list(solution.y[:, -1].tolist())


class _Propagating:
    """Stands in for `math` where only unknown values are looked for."""

    def __getattr__(self, name: str) -> Any:
        known = getattr(math, name)
        return (lambda *arguments: 1.0 + 0.0 * sum(arguments)) if callable(known) else known


_Lenient = _Propagating()


def signs_function(code: ShadowText, surfaces: list[Surface], flows: Rates, sources: Sources) -> Lines:
    indirect = {
        *code.system.outputs,
        *(x for each in code.system.core.timers for x in (each.level, each.pending)),
    }
    for surface in surfaces:
        g = code.system.g[surface]
        at_rest = "True"
        if code.system.moves(g):
            is_linear = degrees_in_time(flows, [g])[0] <= 1
            at_rest = f"{code.value(along(g, flows))} == 0" if is_linear else "False"
        on_it = f"0 if abs(g) <= 1e-11 * size and error <= 3e-5 * size and {at_rest} else nan"
        lines = or_unknown(
            {
                "g": code.value(g),
                "size": code.value(rounding(g)),
                "error": f"k * {code.error(g)}",
                "margin": "error + 1e-11 * size",
                f"v[{code.slot(surface.sign)}]": f"1 if g > margin else -1 if g < -margin else {on_it}",
            }
        )
        read = symbols_in(g, along(g, flows))
        is_direct = indirect.isdisjoint(read)
        sources.signs.append((lines, set(map(code.slot, read)) if is_direct else None, code.system.moves(g)))
    return block("def signs(v, e, k):", [line for lines, _, _ in sources.signs for line in lines])
