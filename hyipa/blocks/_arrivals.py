"""Sources of jobs."""

from __future__ import annotations

import sympy as sp

from hyipa.blocks._checks import Turn, amend, not_negative, require, whole
from hyipa.errors import refuse
from hyipa.model.automaton import Component
from hyipa.model.declarations import Transition
from hyipa.model.values import Value, as_expression


def arrivals(
    model: Component, name: str, every: Value = None, *, rate: Value = None, batch: Value = 1
) -> Transition:
    """A transition that fires once for each job that arrives.

    Parameters
    ----------
    every
        The time between batches, which may be a draw.
    rate
        In place of `every`: batches come as a Poisson process. The rate is followed as it changes.
    batch
        The number of jobs that come together, which may be a draw.
    """
    subject = f"source {name!r}"
    if (every is None) == (rate is None):
        given = "neither `every` nor `rate`" if every is None else "both `every` and `rate`"
        raise refuse(subject, f"has {given}. Give the time between arrivals or their rate.")
    if rate is not None:
        model._check.expression(not_negative(rate, f"the rate of {subject}"), f"the rate of {subject}")
    size = model._check.expression(batch, f"the batch of {subject}", draws=True)
    if size.is_number:
        size = as_expression(whole(batch, f"the batch of {subject}", 1), subject)
    part = model.component(name)
    event = "arrives" if size == 1 else "comes"
    comes = _renewals(part, every, event) if rate is None else part.transition(rate=rate, name=event)
    return comes if size == 1 else _one_by_one(part, comes, size)


def _renewals(part: Component, every: Value, event: str) -> Transition:
    timer, drawing, waiting = part.timer("next"), part.mode("drawing"), part.mode("waiting")
    # One transition makes every draw, the first too, so that a Sequence of times is taken in order.
    part.transition(drawing, waiting, when=sp.true, start={timer: every}, name="draws")
    return part.transition(waiting, drawing, on=timer, name=event)


def _one_by_one(part: Component, comes: Transition, size: sp.Expr) -> Transition:
    """Each job is answered before the next one comes, so a condition sees those ahead of it in its batch."""
    left = part.state("left")
    amend(comes, reset={left: left + size})
    arrives = part.transition(when=left > 0, reset={left: left - 1}, name="arrives")
    fix = "Give a whole number: a parameter with integer=True, or a draw such as hy.Poisson"
    amend(arrives, turn=Turn.AFTER_ANSWERS, requires={left >= 1: f"has a batch with part of a job. {fix}"})
    require(part, left, f"the batch of source {part.name!r}", f"is negative. {fix}")
    return arrives
