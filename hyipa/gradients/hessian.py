"""Second derivatives of the mean costs, on common random numbers.

A sample derivative jumps wherever its cost has a kink, so its own derivative would be biased. Its mean is
smooth, though, and is differenced with a step from the data. Where IPA is unsound, the cost is differenced twice.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from hyipa.engine import codes
from hyipa.errors import IPAWarning, SimulationError, warn_user
from hyipa.gradients.coupled_differences import couplings
from hyipa.gradients.derivative import DIFFERENCES, IPA, Derivative
from hyipa.gradients.differences import axis_of
from hyipa.gradients.methods import Gradient
from hyipa.gradients.offers import Wanted, pilot_count_for, work_of
from hyipa.gradients.one_path import repeating
from hyipa.gradients.pathwise import gradient_samples
from hyipa.gradients.stencils import Axis, Sampler, Stencil, differentiate
from hyipa.gradients.step_search import ChosenStep, StepSearch
from hyipa.gradients.undefined import Filling
from hyipa.runtime.job import Job
from hyipa.runtime.running import Outcomes, Runner

_FEWEST_PILOT_PATHS = 100
"""Few samples respond to a step, so the pilot is larger than a gradient's."""

_CHEAP_WORK, _MOST_REPLICATES = 500_000, 32

_REMEMBERED_PILOTS, _REMEMBERED_RUNS = 96, 16
_ROUNDING = 1e-8
"""The least error that is claimed, as a share of the entry."""

_UNAVAILABLE = "unavailable"


def hessian_of(job: Job, method: str, gradient: Gradient, run: Runner) -> list[list[list[Derivative]]]:
    """[cost][real parameter][real parameter]. An entry that cannot be estimated is NaN, with a warning."""
    is_real = [not job.is_integer(parameter) for parameter in job.wrt]
    real_entries = [list(itertools.compress(row, is_real)) for row in gradient.derivatives]
    job, gradient = job.without_integers(), gradient._replace(derivatives=real_entries)
    costs, columns = range(len(gradient.costs)), range(len(job.wrt))
    hessian = _Hessian(job, method, gradient, run)
    upper, unavailable = {}, []
    for p, q in itertools.combinations_with_replacement(columns, 2):
        for cost, name in enumerate(job.program.core.costs):
            upper[cost, p, q] = entry = hessian.entry(cost, p, q)
            if entry.reason.startswith(_UNAVAILABLE):
                why = entry.reason.partition("; ")[2]
                unavailable.append(f"{label(name, job.wrt[p].name, job.wrt[q].name)} is NaN: {why}.")
    if unavailable:
        more = " So are others; see each entry's `reason`." * (len(unavailable) > 3)
        warn_user(" ".join(unavailable[:3]) + more, IPAWarning)
    return [[[upper[cost, min(p, q), max(p, q)] for q in columns] for p in columns] for cost in costs]


def label(cost: str, first: str, second: str) -> str:
    return f"d2 {cost}/d {first} d {second}"


class _Hessian:
    """Costs and parameters are given by their positions."""

    def __init__(self, job: Job, method: str, gradient: Gradient, run: Runner) -> None:
        self.is_random, self.is_automatic = bool(job.program.core.streams), method == "auto"
        nominal, self.first = gradient.outcomes, gradient.derivatives
        # A wide step may make a model run away, and that must end as a failure.
        most_events = int(1000 * nominal.rows[:, codes.EFFORT].max()) + 10**5
        self.job = job.changed(max_events=min(job.max_events, most_events))
        self.run = run if self.is_random else repeating(run)
        self.count, self.reaches = len(nominal.rows), job.influence.reaches
        self.wanted = Wanted(job, self.count, {}, run, work_of(nominal))
        # Few runs would force so wide a step that it hid the curvature, and short paths cost next to nothing.
        replicates = int(_CHEAP_WORK / (self.count * work_of(nominal) * max(len(job.wrt), 1)))
        self.runs = self.count * (min(max(replicates, 1), _MOST_REPLICATES) if self.is_random else 1)
        self.pilot_count = max(pilot_count_for(4 * self.runs), _FEWEST_PILOT_PATHS)
        self.axes = [axis_of(job, parameter) for parameter in job.wrt]
        self.pilot_at = functools.lru_cache(_REMEMBERED_PILOTS)(self._run_at)
        self.paths_at = functools.lru_cache(_REMEMBERED_RUNS)(self._run_at)
        # One parameter after another, since the runs that move it serve every cost and slope.
        self.differences_of_slopes = {
            (cost, slope, moved): self._attempt(self._difference_of_slopes, cost, slope, moved)
            for moved, axis in enumerate(self.axes)
            for cost, slope in np.argwhere(self.reaches & self.reaches[:, [moved]]).tolist()
            if self.first[cost][slope].method == IPA and axis.low < axis.high
        }

    def entry(self, cost: int, p: int, q: int) -> Derivative:
        if not self.reaches[cost, [p, q]].all():
            return Derivative(np.zeros(self.count), IPA, "a parameter does not reach the cost")
        if any(self.axes[each].low == self.axes[each].high for each in (p, q)):
            return self._unavailable("a parameter has equal bounds, so it cannot move")
        if self._is_over_a_range(cost, p) or self._is_over_a_range(cost, q):
            return self._unavailable("the cost moves in steps, so its slope is only one over a range")
        orders = dict.fromkeys([(cost, p, q), (cost, q, p)])
        entries = [self.differences_of_slopes[each] for each in orders if each in self.differences_of_slopes]
        if len(entries) == 1:
            return entries[0]
        # The two orders differ if IPA is sound here, but not once the other parameter has moved.
        if entries and _agree(*entries):
            one, other = entries
            allowance = (one._allowance + other._allowance) / 2
            reason = f"{one.reason}, and {other.reason.rpartition('; ')[2]}"
            return Derivative((one.samples + other.samples) / 2, DIFFERENCES, reason, allowance)
        return self._attempt(self._second_difference, cost, p, q)

    def _is_over_a_range(self, cost: int, column: int) -> bool:
        first = self.first[cost][column]
        return first._treads is not None or (self.is_automatic and not self.is_random and first.method != IPA)

    def _difference_of_slopes(self, cost: int, slope: int, moved: int) -> Derivative:
        def sample(value: float, count: int, is_pilot: bool) -> np.ndarray:
            outcomes = self._outcomes({moved: value}, count, is_pilot, with_slopes=True)
            return _finite(gradient_samples(outcomes)[:, [cost], slope])

        source = "of IPA's derivatives"
        if self.first[cost][slope].reason.startswith("unchecked"):
            source = f"unchecked, {source}"

        def reason(stencil: Stencil) -> str:
            return f"{source}; {self.job.wrt[moved].name} from {stencil.ends[0]:.6g} to {stencil.ends[1]:.6g}"

        return self._derivative(sample, self.axes[moved], reason)

    def _second_difference(self, cost: int, p: int, q: int) -> Derivative:
        """The two parameters move together, each by a share of the step that suits its first derivative."""
        units = {each: self._first_step(cost, each) for each in {p, q}}
        axes = {each: self.axes[each] for each in units}
        room = min(min(a.value - a.low, a.high - a.value) / units[each] for each, a in axes.items())
        if not room > 0:
            return self._unavailable(
                "second differences need room on both sides, and a parameter is on a bound"
            )

        def sample(share: float, count: int, is_pilot: bool) -> np.ndarray:
            """Its central difference about 0 is the second difference of the cost."""

            def cost_at(along_p: int, along_q: int) -> np.ndarray:
                signs = {p: (along_p + along_q) / 2} if p == q else {p: along_p, q: along_q}
                values = {i: axes[i].value + sign * abs(share) * units[i] for i, sign in signs.items()}
                return self._costs(cost, values, count, is_pilot)

            corners = (cost_at(1, 1) - cost_at(1, -1)) - (cost_at(-1, 1) - cost_at(-1, -1))
            # The cost itself cancels in that difference. It tells the search how large rounding errors are.
            return (cost_at(0, 0) + corners / (share or 1)) / (units[p] * units[q] * (1 if p == q else 4))

        def reason(stencil: Stencil) -> str:
            steps = (f"{stencil.step * unit:.3g} in {self.job.wrt[i].name}" for i, unit in units.items())
            return f"of the cost, twice; steps of {' and '.join(steps)}, less their curvature"

        entry = self._derivative(sample, Axis(0.0, -room, room, 8.0), reason)
        if p == q and not entry.samples.any() and self.job.influence.is_random[cost]:
            return self._unavailable("no path bends at any step that was tried, so more paths are needed")
        return entry

    def _first_step(self, cost: int, moved: int) -> float:
        def pilot(value: float, count: int) -> np.ndarray:
            return self._costs(cost, {moved: value}, count, is_pilot=True)

        return self._plan(pilot, self.axes[moved]).stencil.step

    def _plan(self, pilot: Sampler, axis: Axis) -> ChosenStep:
        return StepSearch(pilot, axis, self.runs, self.pilot_count).best()

    def _derivative(
        self, sample: Callable[..., np.ndarray], axis: Axis, reason: Callable[[Stencil], str]
    ) -> Derivative:
        plan = self._plan(functools.partial(sample, is_pilot=True), axis)
        if not plan.is_resolved and plan.stencil.step < 1e-6 * axis.size:
            return self._unavailable(
                "the mean's slope changes abruptly at this value, so compare the two sides"
            )
        # On a ladder of steps, the entries share their runs.
        rungs = math.floor(2 * math.log2(plan.stencil.step / axis.size) + 1e-9)
        stencil = plan.stencil._replace(step=axis.size * 2 ** (rungs / 2))
        samples, allowances, stencil = differentiate(
            functools.partial(sample, is_pilot=False), stencil, self.runs
        )
        allowance = math.hypot(allowances[0], _ROUNDING * samples.mean())
        return Derivative(self.wanted.averaged(samples[:, 0]), DIFFERENCES, reason(stencil), allowance)

    def _attempt(self, estimator: Callable[..., Derivative], *positions: int) -> Derivative:
        try:
            return estimator(*positions)
        except SimulationError as error:
            return self._unavailable(f"the model fails at nearby values ({str(error).rstrip('.')})")

    def _unavailable(self, why: str) -> Derivative:
        return Derivative(np.full(self.count, math.nan), DIFFERENCES, f"{_UNAVAILABLE}; {why}")

    def _costs(self, cost: int, values: dict[int, float], count: int, is_pilot: bool) -> np.ndarray:
        return _finite(self._outcomes(values, count, is_pilot, with_slopes=False).costs[:, [cost]])

    def _outcomes(self, values: dict[int, float], count: int, is_pilot: bool, with_slopes: bool) -> Outcomes:
        run_at = self.pilot_at if is_pilot else self.paths_at
        return run_at(tuple(values.items()), count, is_pilot, with_slopes)

    def _run_at(
        self, values: tuple[tuple[int, float], ...], count: int, is_pilot: bool, with_slopes: bool
    ) -> Outcomes:
        job = self.job if with_slopes else self._coupled
        job = job.changed(seed=self.wanted.pilot_seed) if is_pilot else job
        for position, value in values:
            job = job.at(self.job.wrt[position], value)
        outcomes = self.run(job, count)
        if not job.program.has_ratios:
            return outcomes
        # Each run is filled in from its own paths. The nominal filling would keep only the first derivative.
        filling = Filling(self.run, outcomes)
        filled = filling.filled(outcomes)
        filled.costs[:, filling.is_never_defined] = filled.derivatives[:, :-1][
            :, filling.is_never_defined
        ] = math.nan
        return filled

    @functools.cached_property
    def _coupled(self) -> Job:
        return couplings(self.wanted)[-1].job


def _finite(samples: np.ndarray) -> np.ndarray:
    if not np.isfinite(samples).all():
        raise SimulationError("Some samples are not finite.")
    return samples


def _agree(one: Derivative, other: Derivative) -> bool:
    errors = np.nan_to_num([one.stderr, other.stderr])
    return abs(one.mean - other.mean) <= 4 * errors.sum() + 1e-5 * abs(one.mean) + 1e-9
