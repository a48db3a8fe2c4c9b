"""The policy gradient along one path that never restarts."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hyipa.arrays import MOST_STEPS, whole
from hyipa.errors import IPAWarning, refuse, warn_user
from hyipa.markov._inputs import as_random, as_table
from hyipa.storage import stored


@stored
class OnlineGradient:
    """The result of `online_gradient`. Each call `f(parameters, rng)` runs the path further.

    Attributes
    ----------
    state, time
        Where the path is, and how many steps it has made.
    """

    def __init__(self, step: Callable[..., Any], start: Any, steps: int, discount: float | None) -> None:
        self._step, self._start, self._steps, self._discount = step, start, steps, discount
        self.state, self.time = copy.deepcopy(start), 0
        self._trace: Any = 0.0
        self._warned = False

    def __call__(self, parameters: Mapping[str, float], rng: Any = None) -> tuple[float, dict[str, float]]:
        """The mean cost of the next steps, and its gradient by name."""
        renewals, costs, scores = self._walk(parameters, as_random(rng))
        traces = np.empty_like(scores)
        for t, score in enumerate(scores):
            kept = (not renewals[t]) if self._discount is None else self._discount
            traces[t] = self._trace = kept * self._trace + score
        if self._discount is None and sum(renewals) < 5 and not self._warned:
            self._warned = True
            warn_user(
                f"The path was at {self._start!r} only {sum(renewals)} times in {self._steps:,} steps, so the "
                "gradient is biased. Raise `steps`, start at a state that is visited often, or give a `discount`.",
                IPAWarning,
            )
        gradient = (costs - costs.mean()) @ traces / self._steps
        return float(costs.mean()), dict(zip(parameters, gradient.tolist(), strict=True))

    def _walk(
        self, parameters: Mapping[str, float], random: np.random.Generator
    ) -> tuple[list[bool], np.ndarray, np.ndarray]:
        renewals, costs, scores = [], [], []
        for _ in range(self._steps):
            same = self._discount is None and self.state == self._start
            renewals.append(same if isinstance(same, bool) else bool(np.all(same)))
            result = self._step(self.state, parameters, random)
            if not (isinstance(result, tuple) and len(result) == 3 and isinstance(result[2], dict)):
                raise refuse("`step`", f"returned {result!r}. Return (next state, cost, dict of scores).")
            self.state, cost, score = result
            if not score.keys() <= parameters.keys():
                raise refuse(
                    "`step`", f"returned scores for {list(score)}. Use the names {list(parameters)}."
                )
            self.time += 1
            costs.append(cost)
            scores.append([score.get(name, 0.0) for name in parameters])
        shape = (self._steps, len(parameters))
        return (
            renewals,
            as_table("cost", costs, shape[:1], "step"),
            as_table("score", scores, shape, "step, name"),
        )

    def __repr__(self) -> str:
        return f"On-line policy gradient: at {self.state!r} after {self.time:,} steps"


def online_gradient(
    step: Callable[..., Any], start: Any, *, steps: int = 1000, discount: float | None = None
) -> OnlineGradient:
    """A function for `hy.minimize` that estimates the average cost and its gradient from a running system.

    The gradient is the mean of (cost_t - η) z_t, where z_t sums the scores since the path was last at
    `start`. As η is the mean over the same call, the bias is of the order of
    the time between those visits over `steps`. Only the policy need be known, not the system.

    Parameters
    ----------
    step
        `step(state, parameters, rng)` returns the next state, the cost, and the score: a dict of the
        derivative, in each parameter, of the log of the chance of the action taken. A name left out counts
        as 0. The parameters may affect the cost and the next state only through that chance.
    start
        The first state, which should be visited often.
    steps
        The steps in each call.
    discount
        If given, z fades by this factor at each step and needs no visits to `start`. That adds a bias,
        which is small if 1 / (1 - discount) steps is long enough to forget a state.
    """
    if not callable(step):
        raise refuse("`step`", f"is {step!r}. Give a function (state, parameters, rng).")
    if discount is not None and not (isinstance(discount, numbers.Real) and 0 <= float(discount) < 1):
        raise refuse("`discount`", f"is {discount!r}. Give a number from 0 up to, but not including, 1.")
    return OnlineGradient(step, start, whole("steps", steps, 2, MOST_STEPS), discount)
