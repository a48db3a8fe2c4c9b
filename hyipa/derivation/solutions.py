"""Closed forms between events, for equations that are linear and can be solved one after another."""

from __future__ import annotations

import math
from collections.abc import Callable

import networkx as nx
import sympy as sp

from hyipa.calculus.derivatives import along
from hyipa.calculus.shapes import HIGHEST_EXACT_DEGREE, degrees_in_time
from hyipa.derivation.algebra import expanded, factored, size
from hyipa.derivation.system import ELAPSED
from hyipa.model.symbols import ModelSymbol, t
from hyipa.model.walks import symbols_in

_MOST_TERMS, _LARGEST_SOLVED = 40, 2000


def polynomial_form(rates: dict[ModelSymbol, sp.Expr]) -> dict[ModelSymbol, sp.Expr] | None:
    """Each variable's Taylor polynomial in ELAPSED, if that is exact. Nothing is multiplied out, lest it cancel."""
    degrees = degrees_in_time(rates, list(rates))
    if max(degrees) > HIGHEST_EXACT_DEGREE:
        return None
    polynomials = {}
    for variable, degree in zip(rates, degrees, strict=True):
        derivative = polynomials[variable] = variable
        for order in range(1, int(degree) + 1):
            derivative = along(derivative, rates)
            polynomials[variable] += derivative * ELAPSED**order / math.factorial(order)
    return polynomials


def solve(
    rates: dict[ModelSymbol, sp.Expr], is_zero: Callable[[sp.Expr], bool | None]
) -> dict[ModelSymbol, sp.Expr] | None:
    """Each variable after a time ELAPSED, in terms of the values before; None if there is no such form.

    `is_zero` says whether an exponent vanishes, which changes the form, or gives None if it cannot tell.
    """
    if sum(map(size, rates.values())) > _LARGEST_SOLVED:
        return None
    if max(_degree(rate, {t, *rates}) for rate in rates.values()) > HIGHEST_EXACT_DEGREE:
        return None
    graph = nx.DiGraph()
    graph.add_nodes_from(rates)
    graph.add_edges_from(
        (read, v) for v, rate in rates.items() for read in symbols_in(rate) if read in rates and read != v
    )
    if not nx.is_directed_acyclic_graph(graph):
        return None
    solutions: dict[ModelSymbol, sp.Expr] = {}
    for variable in nx.topological_sort(graph):
        forcing, own = expanded(rates[variable]).as_independent(variable, as_Add=True)
        growth = expanded(own / variable)
        if any(symbol in rates or symbol == t for symbol in symbols_in(growth)):
            return None
        if (is_level := is_zero(growth)) is None:
            return None
        growth = sp.S.Zero if is_level else growth
        moved = forcing.xreplace({**solutions, t: t + ELAPSED}) * sp.exp(-growth * ELAPSED)
        terms = sp.Add.make_args(expanded(moved))
        integrals = [_integral(term, is_zero) for term in terms[:_MOST_TERMS]]
        if None in integrals or len(terms) > _MOST_TERMS:
            return None
        gain = sp.powsimp(expanded(sp.Add(*integrals) * sp.exp(growth * ELAPSED)))
        forms = [
            sp.collect(gain, [*sorted(gain.atoms(sp.exp), key=str), ELAPSED], factored),
            sp.factor_terms(gain),
        ]
        solutions[variable] = variable * sp.exp(growth * ELAPSED) + min(forms, key=sp.count_ops)
    return {variable: solutions[variable] for variable in rates}


def _degree(node: sp.Expr, moving: set[ModelSymbol]) -> float:
    """As a polynomial in what moves and its exponentials. Multiplying out anything else is slow and in vain."""
    if not node.args:
        return node in moving
    parts = [_degree(arg, moving) for arg in node.args]
    if not any(parts) or node.is_Add or (isinstance(node, sp.exp) and parts == [1]):
        return max(parts)
    if node.is_Mul:
        return sum(parts)
    return parts[0] * int(node.exp) if node.is_Pow and node.exp.is_Integer and node.exp > 0 else math.inf


def _integral(term: sp.Expr, is_zero: Callable[[sp.Expr], bool | None]) -> sp.Expr | None:
    """Of c s^n exp(a s), from 0 to s."""
    s, power, exponent = ELAPSED, 0, sp.S.Zero
    factor, varying = sp.factor_terms(term).as_independent(s, as_Add=False)
    for part in sp.Mul.make_args(varying):
        if isinstance(part, sp.exp) and not expanded(part.args[0] / s).has(s):
            exponent += expanded(part.args[0] / s)
        elif part.as_base_exp()[0] == s and part.as_base_exp()[1].is_Integer and part.as_base_exp()[1] > 0:
            power += int(part.as_base_exp()[1])
        elif part.has(s):
            return None
    if (is_level := is_zero(exponent)) is not False:
        return None if is_level is None else factor * s ** (power + 1) / (power + 1)
    terms = [
        (-1) ** j * math.perm(power, j) * s ** (power - j) / exponent ** (j + 1) for j in range(power + 1)
    ]
    return factor * (sp.Add(*terms) * sp.exp(exponent * s) - terms[-1])


def matrix_form(rates: dict[ModelSymbol, sp.Expr]) -> tuple[list[ModelSymbol], sp.Matrix] | None:
    """(z, A) with dz/dt = A z, where z ends in 1, if the equations are linear with fixed coefficients."""
    variables = list(rates)
    if sum(map(size, rates.values())) > _LARGEST_SOLVED:
        return None
    try:
        matrix, offset = sp.linear_eq_to_matrix([expanded(rate) for rate in rates.values()], variables)
    except ValueError:
        return None
    whole = matrix.row_join(-offset).col_join(sp.zeros(1, len(variables) + 1))
    return None if whole.has(t) else (variables, whole)
