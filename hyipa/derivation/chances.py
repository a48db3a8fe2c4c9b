"""Finds the parameters that move the chances of discrete draws, which no sample derivative shows."""

from __future__ import annotations

import networkx as nx

from hyipa.calculus.core import SCORE, Core
from hyipa.calculus.derivatives import Partials
from hyipa.model.symbols import ModelSymbol


def moving_chances(core: Core) -> set[ModelSymbol]:
    """The symbols in which the likelihood of some discrete draw has a slope, directly or through the state."""
    stores = [(effect.target, effect.value) for effects in core.formulas() for effect in effects]
    if all(target != SCORE for target, _ in stores):
        return set()
    graph, partials = nx.DiGraph(), Partials(lambda symbol: True)
    for target, value in [*core.flows.items(), *core.definitions.items(), *stores]:
        if isinstance(target, ModelSymbol):
            graph.add_edges_from((read, target) for read in partials(value))
    return nx.ancestors(graph, SCORE)
