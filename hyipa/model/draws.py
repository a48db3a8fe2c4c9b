"""Random draws, as SymPy expressions."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from hyipa.errors import refuse
from hyipa.model.laws import LAWS
from hyipa.model.quantiles import tabulate
from hyipa.model.values import Value, as_expression, as_list
from hyipa.storage import stored

_serial_numbers = itertools.count()


@stored
class Table(sp.AtomicExpr):
    """An array of numbers inside an expression. Equal arrays are equal tables."""

    __slots__ = ("digest", "numbers")
    is_commutative = True
    is_number = False
    numbers: np.ndarray
    digest: str

    def __new__(cls, numbers: Any) -> Table:
        table = sp.AtomicExpr.__new__(cls)
        table.numbers = np.array(numbers, dtype=float)
        table.digest = hashlib.sha256(table.numbers.tobytes()).hexdigest()
        return table

    def __getnewargs__(self) -> tuple[np.ndarray]:
        return (self.numbers,)

    def _hashable_content(self) -> tuple[str]:
        return (self.digest,)

    def _sympystr(self, printer: Any) -> str:
        return f"<{len(self.numbers)} values>"

    def _latex(self, printer: Any) -> str:
        return rf"\langle {len(self.numbers)}\ \mathrm{{values}} \rangle"


@stored
class Draw(sp.Expr):
    """One random quantity. Its serial number keeps SymPy from merging two draws of one law."""

    is_commutative = True
    is_number = False
    is_real = True

    @property
    def law(self) -> str:
        return str(self.args[0].name)

    @property
    def arguments(self) -> tuple[sp.Basic, ...]:
        return tuple(self.args[2:])

    @property
    def shown(self) -> list[tuple[str, sp.Basic]]:
        """Its arguments as they are printed, each after its keyword and an equals sign, or nothing."""
        return [(word and f"{word}=", value) for word, value in LAWS[self.law].shown(*self.arguments)]

    def _sympystr(self, printer: Any) -> str:
        return f"{self.law}({', '.join(word + printer.doprint(value) for word, value in self.shown)})"

    def _latex(self, printer: Any) -> str:
        listed = ((word and rf"\mathrm{{{word}}}") + printer._print(value) for word, value in self.shown)
        return rf"\operatorname{{{self.law}}}\left({', '.join(listed)}\right)"


def _draw(law: str, *arguments: Any) -> Draw:
    exact = tuple(a if isinstance(a, Table | sp.Tuple) else as_expression(a, f"hy.{law}") for a in arguments)
    draw = Draw(Str(law), sp.Integer(next(_serial_numbers)), *exact)
    if any(isinstance(a, sp.Expr) and a.is_infinite for a in exact):
        raise refuse(f"hy.{draw}", "has an infinite argument. Give finite ones.")
    for margin, strict, wording in LAWS[law].margins(*exact):
        if margin.is_number and (margin < 0 or (strict and margin.is_zero)):
            raise refuse(f"hy.{draw}", f"is not a distribution: {wording}.")
    return draw


def _listed(law: str, values: Iterable[Value]) -> Table | sp.Tuple:
    """Plain numbers become a table, which compiles to one look-up however long it is."""
    subject = f"hy.{law}"
    items = as_list(values, subject)
    if len(items) == 0:
        raise refuse(subject, "was given no values. Give at least one.")
    plain = isinstance(items, np.ndarray) or all(map(np.isscalar, items))
    numbers = np.asarray(items) if plain else np.empty(0, object)
    if numbers.dtype.kind not in "fiub" or numbers.ndim != 1:
        exact = [as_expression(item, subject) for item in items]
        if not all(item.is_number for item in exact):
            return sp.Tuple(*exact)
        numbers = np.array(exact, dtype=float)
    if np.isnan(numbers).any():
        position = int(np.isnan(numbers).argmax())
        raise refuse(subject, f"has NaN at position {position}. Remove or replace that value.")
    return Table(numbers)


def Uniform(a: Value = 0, b: Value = 1) -> sp.Expr:
    """A draw that is uniform between `a` and `b`."""
    return _draw("Uniform", a, b)


def Exponential(*unnamed: Value, mean: Value | None = None, rate: Value | None = None) -> sp.Expr:
    """An exponential draw. Name its `mean` or its `rate`: libraries disagree on which comes first."""
    if unnamed or (mean is None) == (rate is None):
        raise refuse("hy.Exponential", "needs one named argument. Write Exponential(mean=...) or (rate=...).")
    if mean is None:
        rate = as_expression(rate, "hy.Exponential")
        if rate.is_zero:
            raise refuse("hy.Exponential", "has rate 0. Give a positive rate.")
        mean = 1 / rate
    return _draw("Exponential", mean)


def Normal(mean: Value = 0, std: Value = 1) -> sp.Expr:
    """A normal draw with the given mean and standard deviation."""
    return _draw("Normal", mean, std)


def LogNormal(mu: Value = 0, sigma: Value = 1) -> sp.Expr:
    """A draw whose logarithm is normal with mean `mu` and standard deviation `sigma`."""
    return _draw("LogNormal", mu, sigma)


def Weibull(shape: Value, scale: Value = 1) -> sp.Expr:
    """A draw with P(X > x) = exp(-(x / scale) ** shape)."""
    return _draw("Weibull", shape, scale)


def Gamma(shape: Value, scale: Value = 1) -> sp.Expr:
    """A gamma draw, with mean shape * scale."""
    return _draw("Gamma", shape, scale)


def Triangular(low: Value, mode: Value, high: Value) -> sp.Expr:
    """A draw whose density rises from `low` to `mode` and falls to `high`."""
    return _draw("Triangular", low, mode, high)


def Pareto(shape: Value, scale: Value = 1) -> sp.Expr:
    """A draw with P(X > x) = (scale / x) ** shape for x >= scale."""
    return _draw("Pareto", shape, scale)


def Beta(a: Value, b: Value) -> sp.Expr:
    """A beta draw between 0 and 1, with mean a / (a + b)."""
    return _draw("Beta", a, b)


def Distribution(frozen: Any) -> sp.Expr:
    """A draw from a frozen SciPy law, such as `scipy.stats.truncnorm(-1, 2, loc=5)`. Its quantiles are tabulated."""
    edges, coefficients = tabulate(frozen)
    return _draw(
        "Distribution", coefficients[0, 0], frozen.median(), Table(edges), Table(coefficients.ravel())
    )


def Poisson(mean: Value) -> sp.Expr:
    """A Poisson count."""
    return _draw("Poisson", mean)


def Binomial(n: Value, p: Value) -> sp.Expr:
    """The successes in `n` trials, each with probability `p`."""
    return _draw("Binomial", n, p)


def Geometric(p: Value) -> sp.Expr:
    """The trials up to and including the first success: 1, 2, and so on, with mean 1 / p."""
    return _draw("Geometric", p)


def Bernoulli(p: Value) -> sp.Expr:
    """A draw that is 1 with probability `p`, else 0."""
    p = as_expression(p, "hy.Bernoulli")
    if p.is_number and not 0 <= p <= 1:
        raise refuse("hy.Bernoulli", f"has probability {float(p):g}. Give one between 0 and 1.")
    return Choice([1, 0], [p, 1 - p])


def Choice(values: Iterable[Value], probabilities: Iterable[Value] | None = None) -> sp.Expr:
    """A draw of one of `values`, equally likely unless `probabilities` are given."""
    options = _listed("Choice", values)
    if probabilities is None:
        return _draw("Empirical", options)
    weights = sp.Tuple(*(as_expression(p, "hy.Choice") for p in as_list(probabilities, "hy.Choice")))
    if len(weights) != count_of(options):
        problem = f"has {count_of(options)} values and {len(weights)} probabilities. Give one for each value."
        raise refuse("hy.Choice", problem)
    return _draw("Choice", options, weights)


def Empirical(samples: Iterable[Value]) -> sp.Expr:
    """A draw of one of `samples`, with replacement."""
    return _draw("Empirical", _listed("Empirical", samples))


def Sequence(values: Iterable[Value], *, repeat: bool = False) -> sp.Expr:
    """The given values in order, one at each use. Running out is an error unless `repeat` is set."""
    return _draw("Sequence", _listed("Sequence", values), int(bool(repeat)))


def count_of(options: Table | sp.Tuple) -> int:
    return len(options.numbers) if isinstance(options, Table) else len(options)
