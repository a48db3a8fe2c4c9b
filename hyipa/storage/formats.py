"""What a pickle may hold, and how an older one is brought up to date.

- A class that moves: change its home in `HOMES`. Its name there stays for ever.
- A new class: add it to `HOMES`, and mark it `@stored` unless a base class is.
- A new or changed attribute: add a line to `UPGRADES` with the next version, such as
  `(2, "Setting", gains(unit=None))`.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, TypeAlias

Attributes: TypeAlias = dict[str, Any]
Upgrade: TypeAlias = Callable[[Attributes], None]

HOMES = {
    "Exit": "blocks._blocking.Exit",
    "Gate": "blocks._blocking.Gate",
    "Entrance": "blocks._entrances.Entrance",
    "Buffer": "blocks._fluid.Buffer",
    "Machine": "blocks._fluid.Machine",
    "Line": "blocks._line.Line",
    "PetriNet": "blocks._petri.PetriNet",
    "Queue": "blocks._queues.Queue",
    "Station": "blocks._station.Station",
    "Comparison": "derivation.comparison.Comparison",
    "Parting": "derivation.comparison.Parting",
    "Estimator": "derivation.estimator.Estimator",
    "EventRule": "derivation.presentation.EventRule",
    "FlowRule": "derivation.presentation.FlowRule",
    "BufferSensitivity": "discrete._buffers.BufferSensitivity",
    "LossCurve": "discrete._buffers.LossCurve",
    "DeadlineCost": "discrete._deadlines.Cost",
    "DeadlineSensitivity": "discrete._deadlines.DeadlineSensitivity",
    "JobReplay": "discrete._job_replay.JobReplay",
    "Jobs": "discrete._jobs.Jobs",
    "Perturbation": "discrete._sojourns.Perturbation",
    "Sojourn": "discrete._sojourns.Sojourn",
    "DataError": "errors.DataError",
    "Error": "errors.Error",
    "IPAWarning": "errors.IPAWarning",
    "ModelError": "errors.ModelError",
    "ModelWarning": "errors.ModelWarning",
    "NotPythonValue": "errors.NotPythonValue",
    "Place": "errors.Place",
    "SimulationError": "errors.SimulationError",
    "UnknownName": "errors.UnknownName",
    "ZenoError": "errors.ZenoError",
    "Finding": "gradients.bias.Finding",
    "Derivative": "gradients.derivative.Derivative",
    "Witness": "gradients.witness.Witness",
    "Chain": "markov._chain.Chain",
    "EventModel": "markov._events.EventModel",
    "ClosedNetwork": "markov._networks.ClosedNetwork",
    "RateSolution": "markov._networks.RateSolution",
    "OnlineGradient": "markov._online.OnlineGradient",
    "ChainEstimate": "markov._paths.ChainEstimate",
    "Decisions": "markov._policies.Decisions",
    "Solution": "markov._policies.Solution",
    "ProductForm": "markov._product_form.ProductForm",
    "Formulas": "markov._symbolic.Formulas",
    "Automaton": "model.automaton.Automaton",
    "Component": "model.automaton.Component",
    "Checker": "model.checks.Checker",
    "Cost": "model.declarations.CostDeclaration",
    "Declarations": "model.declarations.Declarations",
    "Mode": "model.declarations.Mode",
    "Part": "model.declarations.Part",
    "Pipe": "model.declarations.Pipe",
    "Requirement": "model.declarations.Requirement",
    "Rule": "model.declarations.Rule",
    "Setting": "model.declarations.Setting",
    "Shortcut": "model.declarations.Shortcut",
    "State": "model.declarations.StateDeclaration",
    "Timer": "model.declarations.TimerDeclaration",
    "Transition": "model.declarations.Transition",
    "Conveyed": "model.delays.Conveyed",
    "Delayed": "model.delays.Delayed",
    "Draw": "model.draws.Draw",
    "Table": "model.draws.Table",
    "Edge": "model.edges.Edge",
    "Jumps": "model.processes.Jumps",
    "MarkovModulated": "model.processes.MarkovModulated",
    "OnOff": "model.processes.OnOff",
    "Trace": "model.processes.Trace",
    "ModelSymbol": "model.symbols.ModelSymbol",
    "Named": "named.Named",
    "Objective": "optimize.objectives.Objective",
    "Neighbour": "optimize.neighbours.Neighbour",
    "Regulator": "optimize.online.Regulator",
    "Constraint": "optimize.region.Constraint",
    "Region": "optimize.region.Region",
    "Optimum": "optimize.results.Optimum",
    "Run": "optimize.results.Run",
    "Steps": "optimize.searches.StepRule",
    "Selection": "optimize.selection.Selection",
    "Tuner": "optimize.tuning.Tuner",
    "SampledReplay": "replay.level_results.SampledReplay",
    "Replay": "replay.results.Replay",
    "PartialGradient": "replay.results._Partial",
    "Online": "replay.online.Online",
    "Event": "runtime.events.Event",
    "Events": "runtime.events.Events",
    "Job": "runtime.job.Job",
    "program_of": "runtime.program.reopened",
    "Traces": "runtime.traces.Traces",
    "Check": "sampling.checking.Check",
    "Estimate": "sampling.estimation.Estimate",
    "Path": "sampling.path.Path",
    "Distorted": "sampling.risk.Distorted",
    "Quantile": "sampling.risk.Quantile",
    "RiskEstimate": "sampling.risk.RiskEstimate",
    "TailMean": "sampling.risk.TailMean",
    "Sweep": "sampling.sweeping.Sweep",
    "BatchMean": "statistics.BatchMean",
    "Statistic": "statistics.Statistic",
}


def find(name: str) -> Any:
    module, _, attribute = HOMES[name].rpartition(".")
    return getattr(importlib.import_module(f"hyipa.{module}"), attribute)


def gains(**defaults: Any) -> Upgrade:
    return lambda attributes: attributes.update(defaults | attributes)


def _declarations_gain_peaks(declared: Attributes) -> None:
    declared.setdefault("peaks", {})


def _path_tells_its_totals(path: Attributes) -> None:
    path.pop("_log", None)
    slopes = [slope for row in path["gradient"].values() for slope in row.values()]
    path["_traces"].totals = [path["time"], *path["costs"].values(), *slopes]


def _events_hold_the_traces(events: Attributes) -> None:
    traces = events.pop("_path")._traces
    events.update(_traces=traces, _job=traces.job)


def _queue_stays_first_come(queue: Attributes) -> None:
    queue.update(_station=None, _gate=None, _has_priorities=False, _onward=[])


def _estimator_keeps_its_arguments(estimator: Attributes) -> None:
    system = estimator["_reduction"].system
    estimator.update(_settings=system.settings, _wrt=system.wrt)


UPGRADES: list[tuple[int, str, Upgrade]] = [
    (1, "Declarations", gains(requirements=(), shortcuts=())),
    (1, "Rule", gains(rivals=None, requires=None, only_decides=False, is_rare=False)),
    (1, "Declarations", _declarations_gain_peaks),
    (1, "Declarations", gains(pipes=())),
    (1, "Rule", gains(rate=None, take=None, turn=0)),
    (1, "Timer", gains(ranks=())),
    (1, "Replay", gains(start=0.0, resolution=0.0, tolerance={}, uncertainty={}, fit={}, _cautions=())),
    (1, "Replay", gains(passed_over=0, _reading_notes=(), change=None)),
    (1, "Setting", gains(is_integer=False, held_by=None)),
    (1, "StateDeclaration", gains(labels=())),
    (1, "Estimate", gains(_integers=(), _undefined={})),
    (1, "Check", gains(_integers=())),
    (1, "Estimate", gains(hessian=None, _job=None, _workers=None, _is_exact=False)),
    (1, "Optimum", gains(paths=None, slope={})),
    (1, "Tuner", gains(_is_probing=True)),
    (1, "Solution", gains(values=None)),
    (1, "Queue", _queue_stays_first_come),
    (1, "Path", _path_tells_its_totals),
    (1, "Events", _events_hold_the_traces),
    (1, "Estimator", _estimator_keeps_its_arguments),
]
"""Each changes the attributes of a class and its subclasses, if they were written before that version."""

VERSION = max(version for version, _, _ in UPGRADES)
