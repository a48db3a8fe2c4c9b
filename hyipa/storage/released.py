"""The names in pickles of release 0.1.0, which point straight at the modules of that time.

These tables are complete: a class that moves needs no change here.
"""

from __future__ import annotations

import functools
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from hyipa.storage.formats import HOMES, find

KEPT = {
    "blocks._fluid": "Buffer Machine",
    "blocks._petri": "PetriNet",
    "blocks._queues": "Queue",
    "discrete._buffers": "BufferSensitivity LossCurve",
    "discrete._deadlines": "Cost=DeadlineCost DeadlineSensitivity",
    "discrete._jobs": "Jobs",
    "discrete._sojourns": "Perturbation Sojourn",
    "errors": "Error ModelError UnknownName DataError SimulationError ZenoError IPAWarning ModelWarning Place",
    "estimators.derivation": "Estimator",
    "estimators.presentation": "EventRule FlowRule",
    "estimators.replay": "Online Replay _Partial=PartialGradient",
    "intervals": "BatchMean",
    "markov._chain": "Chain",
    "markov._events": "EventModel",
    "markov._networks": "ClosedNetwork RateSolution",
    "markov._online": "OnlineGradient",
    "markov._paths": "ChainEstimate",
    "markov._policies": "Decisions Solution",
    "markov._product_form": "ProductForm",
    "markov._symbolic": "Formulas",
    "model.automaton": "Component Automaton",
    "model.checks": "Checker",
    "model.declarations": "Mode Transition Part Rule Setting State Timer Cost Declarations",
    "model.draws": "Table Draw",
    "model.edges": "Edge",
    "model.processes": "Jumps OnOff MarkovModulated Trace",
    "model.symbols": "ModelSymbol",
    "optimize.minimizing": "Objective",
    "optimize.neighbours": "Neighbour",
    "optimize.online": "Regulator",
    "optimize.region": "Constraint Region",
    "optimize.results": "Run Optimum",
    "optimize.searches": "Steps",
    "optimize.tuning": "Tuner",
    "sampling.bias": "Finding",
    "sampling.checking": "Check",
    "sampling.estimation": "Estimate",
    "sampling.named": "Named",
    "sampling.path": "Path Event _Events=Events",
    "sampling.program": "Job program_of",
    "sampling.risk": "Quantile TailMean Distorted RiskEstimate",
    "sampling.statistics": "Statistic",
    "sampling.sweeping": "Sweep",
    "sampling.traces": "Traces",
    "sampling.witness": "Witness",
}
"""Each module's classes, with `=` before the name in `HOMES` where that differs."""

DISCARDED = {
    "calculus.core": "Action Core Effect Kind Modes Origin Role Surface Timer Use",
    "calculus.derivatives": "Partials",
    "calculus.terms": "AllOf AnyOf Between ExponentialVariate Floor Frozen GammaQuantile Lookup Magnitude "
    "Negation NonNegative Positive Select Vanishing Variate",
    "display.document": "Grid Heading Paragraph",
    "estimators.causes": "Causes",
    "estimators.naming": "Naming",
    "estimators.plan": "Flow Plan",
    "estimators.presentation": "Presentation",
    "estimators.reduction": "Reduction Tally",
    "estimators.rules": "Instance Rules Step",
    "estimators.system": "Happening System",
    "markov._poisson": "Poisson",
    "sampling.traces": "_Pieces",
}
"""What results held only as a cache. It is read, and then dropped."""


class _Anything(type):
    def __getattr__(cls, name: str) -> Any:
        """Some versions of Python pickle the member of an enum as an attribute of its class."""
        if not name.isupper():
            raise AttributeError(name)
        return cls()


class _Discarded(metaclass=_Anything):
    def __new__(cls, *arguments: Any) -> _Discarded:
        return super().__new__(cls)

    def __getattr__(self, name: str) -> Any:
        """A bound method is pickled as an attribute of its object."""
        if name.startswith("__"):
            raise AttributeError(name)
        return _Discarded


@functools.cache
def _discarded_term(name: str) -> type:
    import sympy as sp

    return type(name, (sp.Expr,), {"is_commutative": True, "is_real": True, "is_number": False})


def _kept(module: str) -> dict[str, str]:
    return {entry.split("=")[0]: entry.split("=")[-1] for entry in KEPT.get(module, "").split()}


def _former(module: str, name: str) -> Any:
    if name in _kept(module):
        return find(_kept(module)[name])
    if name in DISCARDED.get(module, "").split():
        return _discarded_term(name) if module == "calculus.terms" else _Discarded
    raise AttributeError(f"module 'hyipa.{module}' has no attribute {name!r}")


class _Loader:
    """Loads a module as usual, if it still exists, and lets it answer to the names that it has lost."""

    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        if self._usual is not None:
            module.__loader__ = module.__spec__.loader = self._usual
            self._usual.exec_module(module)
        vars(module).setdefault("__getattr__", functools.partial(_former, module.__name__.partition(".")[2]))


class _Finder:
    """Python asks it first about every import, so it passes at once on all but the modules above."""

    def __init__(self) -> None:
        moved = [m for m in KEPT if any(HOMES[new] != f"{m}.{old}" for old, new in _kept(m).items())]
        self._modules = {f"hyipa.{module}" for module in [*moved, *DISCARDED, "estimators"]}

    def find_spec(self, name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        usual = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        spec = usual or ModuleSpec(name, None, is_package=True)
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


def answer_to_released_names() -> None:
    """Unpickling imports `hyipa` before any of its modules, so this is in place in time."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
