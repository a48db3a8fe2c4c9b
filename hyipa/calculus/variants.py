"""Other lowerings of a model, with the same law, which the estimators of a gradient run."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from hyipa.calculus.core import Core
from hyipa.calculus.coupling import couple
from hyipa.calculus.lowering import Signals, lower
from hyipa.model.declarations import Declarations
from hyipa.model.shortcuts import with_shortcuts
from hyipa.model.symbols import ModelSymbol
from hyipa.model.walks import rewriting, substituted

Lowering = Callable[[Declarations, Signals, bool], Core]


def coupled(declared: Declarations, replaced: Signals, finals: bool) -> Core:
    """Its runs at nearby parameters stay in step."""
    core = lower(with_shortcuts(declared, replaced), replaced, finals)
    couple(core)
    return core


def nominal_value(parameter: ModelSymbol) -> ModelSymbol:
    return ModelSymbol(f"nominal {parameter.name}", "constant", 0)


def fixed_choices(declared: Declarations, replaced: Signals, finals: bool) -> Core:
    """Its discrete draws keep the outcomes that they have at each parameter's `nominal_value`."""
    core = lower(declared, replaced, finals)
    fix_choices(core)
    return core


def fix_choices(core: Core) -> None:
    """Adds the nominal values to the settings, and makes the discrete draws read them."""
    nominal = {symbol: nominal_value(symbol) for symbol in core.settings if symbol.role == "parameter"}
    core.settings |= {twin: core.settings[parameter] for parameter, twin in nominal.items()}

    def at_nominal_values(node: sp.Expr) -> sp.Expr | None:
        return substituted(node, nominal) if core.is_choice(node) else None

    fixed = rewriting(at_nominal_values)
    for effects in core.formulas():
        effects[:] = [effect._replace(value=fixed(effect.value)) for effect in effects]
