"""Infinitesimal perturbation analysis of stochastic hybrid systems.

The names in `__all__` are the public interface. Every other submodule is internal.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from hyipa import sources  # noqa: F401 (it must see the files before they are imported)
from hyipa.errors import (
    DataError,
    Error,
    IPAWarning,
    ModelError,
    ModelWarning,
    SimulationError,
    ZenoError,
)
from hyipa.storage.released import answer_to_released_names

if TYPE_CHECKING:
    from hyipa import blocks, discrete, markov
    from hyipa.derivation.estimator import derive
    from hyipa.model.automaton import Automaton
    from hyipa.model.draws import (
        Bernoulli,
        Beta,
        Binomial,
        Choice,
        Distribution,
        Empirical,
        Exponential,
        Gamma,
        Geometric,
        LogNormal,
        Normal,
        Pareto,
        Poisson,
        Sequence,
        Triangular,
        Uniform,
        Weibull,
    )
    from hyipa.model.edges import crosses, falls, rises
    from hyipa.model.loading import load
    from hyipa.model.processes import Jumps, MarkovModulated, OnOff, Trace
    from hyipa.model.recorded import Column
    from hyipa.model.symbols import t
    from hyipa.model.values import indicator
    from hyipa.optimize.minimizing import minimize
    from hyipa.optimize.objectives import objective
    from hyipa.optimize.online import Regulator, minimize_online, regulate
    from hyipa.optimize.selecting import select
    from hyipa.optimize.tuning import Tuner
    from hyipa.sampling.checking import check
    from hyipa.sampling.estimation import estimate
    from hyipa.sampling.risk import Distorted, Quantile, TailMean
    from hyipa.sampling.simulation import simulate
    from hyipa.sampling.steady import steady_state
    from hyipa.sampling.sweeping import sweep

answer_to_released_names()

__version__ = "0.1.0"

__all__ = [
    "Automaton",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Choice",
    "Column",
    "DataError",
    "Distorted",
    "Distribution",
    "Empirical",
    "Error",
    "Exponential",
    "Gamma",
    "Geometric",
    "IPAWarning",
    "Jumps",
    "LogNormal",
    "MarkovModulated",
    "ModelError",
    "ModelWarning",
    "Normal",
    "OnOff",
    "Pareto",
    "Poisson",
    "Quantile",
    "Regulator",
    "Sequence",
    "SimulationError",
    "TailMean",
    "Trace",
    "Triangular",
    "Tuner",
    "Uniform",
    "Weibull",
    "ZenoError",
    "blocks",
    "check",
    "crosses",
    "derive",
    "discrete",
    "estimate",
    "falls",
    "indicator",
    "load",
    "markov",
    "minimize",
    "minimize_online",
    "objective",
    "regulate",
    "rises",
    "select",
    "simulate",
    "steady_state",
    "sweep",
    "t",
]

# Loaded on first use, so that `import hyipa` and `hyipa --help` do not wait for SymPy.
_HOMES = {
    "derivation.estimator": "derive",
    "model.automaton": "Automaton",
    "model.draws": "Bernoulli Beta Binomial Choice Distribution Empirical Exponential Gamma Geometric "
    "LogNormal Normal Pareto Poisson Sequence Triangular Uniform Weibull",
    "model.edges": "crosses falls rises",
    "model.loading": "load",
    "model.processes": "Jumps MarkovModulated OnOff Trace",
    "model.recorded": "Column",
    "model.symbols": "t",
    "model.values": "indicator",
    "optimize.minimizing": "minimize",
    "optimize.objectives": "objective",
    "optimize.online": "Regulator minimize_online regulate",
    "optimize.selecting": "select",
    "optimize.tuning": "Tuner",
    "sampling.risk": "Distorted Quantile TailMean",
    "sampling.checking": "check",
    "sampling.estimation": "estimate",
    "sampling.simulation": "simulate",
    "sampling.steady": "steady_state",
    "sampling.sweeping": "sweep",
}


def __getattr__(name: str) -> Any:
    if name in ("blocks", "discrete", "markov"):
        return importlib.import_module(f"hyipa.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"hyipa.{home}"), name)
            return globals()[name]
    from hyipa.errors import suggest

    raise AttributeError(f"hyipa has no {name!r}. {suggest(name, __all__)}")


def __dir__() -> list[str]:
    return list(__all__)
