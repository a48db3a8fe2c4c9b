"""The default search: quasi-Newton steps while noise is slight, and then many small steps in ever larger rounds."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyipa.errors import SimulationError
from hyipa.optimize.comparisons import off_plateaus
from hyipa.optimize.limits import limited_step
from hyipa.optimize.problem import Problem
from hyipa.optimize.scale_free import scale_free_step
from hyipa.optimize.searches import SearchState
from hyipa.optimize.sources import seed_for
from hyipa.optimize.survey import Survey
from hyipa.optimize.trust_region import TrustRegion
from hyipa.optimize.verdict import judge

_NEWTON_BATCH, _MOST_NEWTON_STEPS, _MOST_RESTARTS = 6, 400, 3

_FIRST_ROUND, _GROWTH, _STEPS_IN_ROUND = 200, 4, 100
"""A round's paths at first, how many times the next has, and its most steps."""

_LEAST_BATCH, _FIRST_GAIN, _MOST_FAILURES, _MOST_IDLE_STEPS = 4, 0.1, 20, 8
_TIMES_FOR_LIMITS = 6
"""A limit must be seen as well as felt, so its first round and its least batch are this much larger."""

_KEPT = ("size", "batch", "was_stranded", "gains", "count", "values", "slopes")
"""What one round hands to the next."""

_FEWEST_JUDGED, _JUDGED_SHARE = 150, 0.2
"""A round is judged on this share of its paths, if that makes so many."""


@dataclass(frozen=True)
class Adaptive:
    """Its memory's `stage` is "newton", "round", or "judge" between two of these."""

    seed: int
    iterations: int | None
    paths: int | None

    def step(self, problem: Problem, state: SearchState) -> SearchState:
        assert state.survey is not None
        if any(state.survey["quiet"]) and not (state.survey["is_scouted"] or problem.region.limits):
            return self._scout(problem, state, Survey(**state.survey))
        stage = state.memory.get("stage") or ("newton" if self._starts_by_newton(problem) else "round")
        take = {"newton": self._newton_step, "round": self._small_step, "judge": self._judge}[stage]
        state = take(problem, state.changed(memory={**state.memory, "stage": stage}))
        return state.changed(done=True) if len(state.history) >= (self.iterations or math.inf) else state

    def is_ready_for_survey(self, state: SearchState) -> bool:
        """A round keeps one estimator from its first step to its last."""
        return "began" not in state.memory

    def answer(self, state: SearchState) -> np.ndarray:
        """Within a round, the mean of its iterates, the later ones counting for more (Polyak and Juditsky, 1992)."""
        rows = state.history[state.memory.get("began", len(state.history)) :]
        iterates = np.array([*(row[: len(state.x)] for row in rows), state.x])
        weights = np.minimum(np.arange(1, len(iterates) + 1) / len(iterates), 0.5) ** 2
        is_on_bound = np.ptp(iterates[len(iterates) // 3 :], axis=0) == 0
        return np.where(is_on_bound, iterates[-1], np.average(iterates, axis=0, weights=weights))

    def _scout(self, problem: Problem, state: SearchState, survey: Survey) -> SearchState:
        """Slopes are of no use on a plateau, so the costs further off are compared."""
        ledger, start = problem.ledger, problem.region.rounded(np.array(state.x))
        paths = min(max(ledger.paths / 8, 100 * sum(survey.quiet)), ledger.left / 8)
        with ledger.at_most(paths):
            x = off_plateaus(
                problem.rescaled(np.array(survey.lengths)),
                start,
                np.flatnonzero(survey.quiet),
                survey.flat,
                seed_for(self.seed, len(state.history), 7),
                matters=survey.harmless / 25,
            )
        looked = dataclasses.replace(survey.after_leap(start, x, problem.region.whole), is_scouted=True)
        return state.changed(x=np.where(x == start, state.x, x).tolist(), survey=dataclasses.asdict(looked))

    def _keeps_to_newton(self, problem: Problem) -> bool:
        """Where paths are not counted, large batches serve limits, risk measures and few iterations best."""
        source = problem.source
        has_few_steps = self.iterations is not None and source.price == 1
        wants_batches = bool(problem.region.limits) or source.least > 1 or has_few_steps
        return not source.is_random or (wants_batches and problem.ledger.budget is None)

    def _starts_by_newton(self, problem: Problem) -> bool:
        source = problem.source
        return self._keeps_to_newton(problem) or (
            source.price == 1 and problem.ledger.left > 300 * source.least
        )

    def _newton_step(self, problem: Problem, state: SearchState) -> SearchState:
        source, ledger, keeps = problem.source, problem.ledger, self._keeps_to_newton(problem)
        assert state.survey is not None
        # The curvature that it learns is in the scale that it began with.
        scale = state.memory.get("scale", problem.region.scale.tolist())
        usual = source.fewest if keeps else _NEWTON_BATCH
        affordable = max(ledger.left / (40 * source.price), _LEAST_BATCH)
        count = max(int(min(usual, affordable)), source.least, self.paths or 0)
        method = TrustRegion(problem.rescaled(np.array(scale)), count, np.array(state.survey["lengths"]))
        state = method.step(state, seed_for(self.seed, len(state.history)))
        memory = state.memory | {"scale": scale, "steps": state.memory.get("steps", 0) + 1}
        if not keeps and (memory["noisy"] >= 2 or source.price > 1):
            gains = np.array(scale) * memory["radius"] / 2
            return state.changed(memory={"stage": "round", "gains": gains.tolist()})
        if memory["settled"]:
            return state.changed(
                memory=memory | {"stage": "judge", "size": 16 * memory["paths"] * source.price}
            )
        is_costly = ledger.budget is None and ledger.paths > ledger.allowance and memory["steps"] >= 25
        is_long = ledger.budget is None and memory["steps"] >= _MOST_NEWTON_STEPS
        return state.changed(memory=memory, done=self.iterations is None and (is_costly or is_long))

    def _small_step(self, problem: Problem, state: SearchState) -> SearchState:
        memory = state.memory if "began" in state.memory else self._new_round(problem, state)
        x, count = np.array(state.x), memory["batch"]
        try:
            here = problem.source.sample(
                problem.region.rounded(x), seed_for(self.seed, len(state.history)), count
            )
        except SimulationError:
            is_stuck = len(state.history) == memory["began"] and problem.source.price == 1
            if is_stuck or memory.get("failures", 0) >= _MOST_FAILURES:
                raise
            return _retreated(state.changed(memory=memory))
        if problem.region.limits:
            move, memory = limited_step(problem, x, here, memory)
        else:
            slope = here.slopes[:, 0].mean(axis=0)
            move, memory = scale_free_step(problem.region, x, slope, memory, widths=problem.source.widths)
        state = state.after(problem.region.project(x + move), here.values[:, 0].mean(), count, memory)
        kept = {name: memory[name] for name in _KEPT if name in memory}
        if len(state.history) < memory["began"] + memory["steps"]:
            idle = 0 if here.slopes.any() else memory.get("idle", 0) + 1
            return _within_round(problem, state.changed(memory=memory | {"idle": idle}), kept)
        stage = "judge" if _JUDGED_SHARE * memory["size"] >= _FEWEST_JUDGED else "round"
        x = problem.region.project(self.answer(state))
        return state.changed(x=x.tolist(), memory=kept | {"stage": stage}, done=memory["is_last"])

    def _new_round(self, problem: Problem, state: SearchState) -> dict[str, Any]:
        ledger, source, memory = problem.ledger, problem.source, state.memory
        times = _TIMES_FOR_LIMITS if problem.region.limits else 1
        least = max(self.paths or math.ceil(times * _LEAST_BATCH / source.price), source.least)
        paths_left = max(ledger.allowance - ledger.paths, 0)
        first = max(_FIRST_ROUND, min(max(times * _FIRST_ROUND, 20 * least * source.price), paths_left / 5))
        size = _GROWTH * memory["size"] if "size" in memory else first
        most_steps = _STEPS_IN_ROUND if self.iterations is None else math.ceil(self.iterations / 4)
        steps_left = (self.iterations or math.inf) - len(state.history)
        is_last = paths_left < 3 * size or (steps_left <= most_steps and ledger.budget is not None)
        size = paths_left if is_last else size
        batch = max(math.ceil(size / source.price / most_steps), least)
        plan = {
            "size": size,
            "batch": batch,
            "steps": max(size // (batch * source.price), 1),
            "is_last": is_last,
        }
        gains = memory.get("gains", (_FIRST_GAIN * problem.region.scale).tolist())
        if "count" in memory:
            # Larger batches bear longer steps, and the gains must be keen enough to find them.
            gains = [gain * min(math.sqrt(batch / memory["batch"]), 2) for gain in gains]
            plan["count"] = min(memory["count"], _STEPS_IN_ROUND // 2)
        return memory | plan | {"gains": gains, "began": len(state.history)}

    def _judge(self, problem: Problem, state: SearchState) -> SearchState:
        """Ends the search if nothing is left to gain. A better point that turns up is taken."""
        assert state.survey is not None
        memory, survey = state.memory, Survey(**state.survey)
        paths = min(max(_JUDGED_SHARE * memory["size"], 8 * len(state.x) + 64), problem.ledger.left / 4)
        seed = seed_for(self.seed, len(state.history), 4)
        verdict = judge(problem, survey, np.array(state.x), seed, paths)
        was_newton, restarts = "gains" not in memory, memory.get("restarts", 0)
        is_refuted = not verdict.is_optimal if memory.get("is_inherited") else verdict.is_refuted
        is_precise = verdict.gain <= verdict.tolerance / (20 if problem.source.price == 1 else 2)
        # While further rounds cost next to nothing, they are worth their digits.
        is_dear = problem.ledger.paths > problem.ledger.allowance / 100
        if not is_refuted and (was_newton or (is_precise and is_dear)):
            return state.changed(settled=True, done=True)
        if verdict.better is not None:
            survey = survey.after_leap(np.array(state.x), verdict.better, problem.region.whole)
            state = state.changed(x=verdict.better.tolist(), survey=dataclasses.asdict(survey))
        if not was_newton:
            return state.changed(memory=memory | {"stage": "round"})
        is_stuck = restarts >= _MOST_RESTARTS
        due = dataclasses.asdict(dataclasses.replace(survey, paths=0))
        # Its last steps doubled the batch several times, which the next ones will do again.
        memory = {"restarts": restarts + 1, "paths": max(memory["paths"] // 16, problem.source.fewest)}
        return state.changed(memory=memory, survey=due, settled=is_stuck, done=is_stuck)


def _within_round(problem: Problem, state: SearchState, kept: dict[str, Any]) -> SearchState:
    """A round that has outrun its survey, or has strayed onto a plateau, begins again after another."""
    assert state.survey is not None
    memory, survey = state.memory, Survey(**state.survey)
    is_stranded = memory["idle"] >= _MOST_IDLE_STEPS and not memory.get("was_stranded")
    if problem.ledger.left <= state.paths / 2 + _FIRST_ROUND or not (
        is_stranded or survey.is_left_behind(state.x)
    ):
        return state
    again = kept | {"stage": "round", "size": memory["size"] / _GROWTH}
    if is_stranded:
        again |= {"was_stranded": True, "gains": [gain / 4 for gain in memory["gains"]]}
    return state.changed(memory=again, survey=state.survey | {"paths": 0})


def _retreated(state: SearchState) -> SearchState:
    """Back to the last point at which the model ran, with shorter steps and narrower differences."""
    assert state.survey is not None
    memory: dict[str, Any] = state.memory | {
        "gains": [gain / 4 for gain in state.memory["gains"]],
        "drift": [0] * len(state.x),
    }
    memory["failures"] = memory.get("failures", 0) + 1
    x = state.history[-1][: len(state.x)] if len(state.history) > memory["began"] else state.x
    return state.changed(
        x=x, memory=memory, survey=state.survey | {"narrowing": 0.7 * state.survey["narrowing"]}
    )
