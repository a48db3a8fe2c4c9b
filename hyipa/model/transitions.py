"""Checks the arguments of `model.transition`, and names a transition that has no name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from hyipa.errors import refuse, suggest, user_place
from hyipa.model.checks import Checker
from hyipa.model.declarations import Mode, Part, Rule, Transition
from hyipa.model.edges import Edge
from hyipa.model.laws import PROBABILITY_SLACK
from hyipa.model.symbols import ModelSymbol
from hyipa.model.values import one_or_many
from hyipa.model.walks import text_of


def check_rule(
    check: Checker,
    part: Part,
    subject: str,
    source: Any,
    target: Any,
    when: Any,
    on: Any,
    rate: Any,
    reset: Any,
    start: Any,
    carry: Any,
    cancel: Any,
    take: Any,
    stop: bool,
) -> Rule:
    def assignments(given: Any, keyword: str, role: str) -> dict[ModelSymbol, sp.Expr]:
        where = f"`{keyword}` of {subject}"
        return {
            check.symbol(key, where, role): check.expression(value, where, draws=True)
            for key, value in check.mapping(given, where, f"{{{role}: value}}").items()
        }

    if when is None and on is None and rate is None:
        raise refuse(
            subject, "has nothing to fire it. Give when=condition, on=event or both, or rate=hazard."
        )
    if on is not None and rate is not None:
        fix = "Give one of them. To fire at some of those events, give `target` probabilities."
        raise refuse(subject, f"has both `on` and `rate`. {fix}")
    sources = tuple(check.mode(each, f"the source of {subject}", part) for each in one_or_many(source))
    if source is not None and not sources:
        raise refuse(f"the source of {subject}", "is an empty list. Give a mode, or None for any mode.")
    rule = Rule(
        part=part,
        sources=tuple(dict.fromkeys(sources)),
        targets=_targets(check, part, f"the target of {subject}", target),
        when=None if when is None else check.condition(when, f"the guard of {subject}"),
        on=None if on is None else _jumping(check, subject, _trigger(check, f"`on` of {subject}", on)),
        reset=assignments(reset, "reset", "state"),
        start=assignments(start, "start", "timer"),
        carry=assignments(carry, "carry", "carried"),
        cancel=tuple(check.symbol(each, f"`cancel` of {subject}", "timer") for each in one_or_many(cancel)),
        stop=bool(stop),
        place=user_place(),
        rate=None if rate is None else _hazard(check, f"the rate of {subject}", rate),
        take=None if take is None else _line(check, f"`take` of {subject}", take),
    )
    if take is not None and rate is not None:
        raise refuse(subject, "has both `take` and `rate`. Take on= another transition, which has the rate.")
    for timer, duration in rule.start.items():
        if duration.is_number and duration < 0:
            raise refuse(subject, f"starts {timer.name!r} at {float(duration):g}. Give 0 or more.")
    riding = {value for timer in rule.start for value in check.declared.timers[timer].carried}
    for value in rule.carry.keys() - riding:
        raise refuse(subject, f"carries {value.name!r} but does not start its timer. Add it to `start`.")
    return rule


def default_name(rule: Rule, prefix: str) -> str:
    def local(modes: Iterable[Mode]) -> str:
        return "|".join(mode.name.removeprefix(prefix) for mode in modes)

    if rule.targets:
        return f"{prefix}{local(rule.sources) or 'any'} -> {local(rule.targets)}"
    if rule.rate is not None:
        return f"{prefix}at rate {text_of(rule.rate)}"
    if rule.on is None:
        return f"{prefix}when {text_of(rule.when)}"
    return f"{prefix}on {rule.on if isinstance(rule.on, Edge) else rule.on.name}"


def _hazard(check: Checker, subject: str, rate: Any) -> sp.Expr:
    hazard = check.expression(rate, subject)
    if hazard.is_number and not 0 <= hazard < sp.oo:
        raise refuse(subject, f"is {float(hazard):g}. Give a finite rate, 0 or more.")
    return hazard


def _line(check: Checker, subject: str, take: Any) -> ModelSymbol:
    timer = check.symbol(take, subject, "timer")
    if not check.declared.timers[timer].ranks:
        fix = "Declare one first, with model.rank(name, timer)."
        raise refuse(subject, f"names {timer.name!r}, which has no rank to say which instance goes. {fix}")
    return timer


def _targets(check: Checker, part: Part, subject: str, target: Any) -> dict[Mode, sp.Expr]:
    if target is None:
        return {}
    if not isinstance(target, Mapping):
        return {check.mode(target, subject, part): sp.S.One}
    targets = {check.mode(key, subject, part): check.expression(p, subject) for key, p in target.items()}
    for mode, p in targets.items():
        if p.is_number and not 0 <= p <= 1:
            raise refuse(subject, f"gives {mode.name!r} probability {float(p):g}. Give one between 0 and 1.")
    total = sp.Add(*targets.values())
    if (total.is_number or len(targets) == 1) and not (abs(total - 1) <= PROBABILITY_SLACK) == sp.true:  # noqa: SIM201
        shown = text_of(total)
        raise refuse(subject, f"has probabilities that sum to {shown}. Make them sum to 1.")
    return targets


def _trigger(check: Checker, subject: str, on: Any) -> ModelSymbol | Transition | Edge:
    if isinstance(on, Edge):
        check.expression(on.expression, subject)
        return on
    if isinstance(on, str):
        quantities = check.declared.named("timer", "signal")
        known = [*quantities, *(transition.name for transition in check.declared.transitions)]
        name = check.prefix + on if check.prefix + on in known else on
        if name not in known:
            raise refuse(subject, f"names {on!r}, which is not an event. {suggest(on, known)}")
        return quantities[name] if name in quantities else check.transition(name, subject)
    if isinstance(on, Transition):
        return check.transition(on, subject)
    if isinstance(on, sp.Symbol):
        return check.symbol(on, subject, "timer", "signal")
    fix = (
        "A condition goes in `when`."
        if isinstance(on, Boolean | bool)
        else "Give one timer, signal or transition, or hy.rises(g), hy.falls(g) or hy.crosses(g)."
    )
    raise refuse(subject, f"is {on!r}, which is not an event. {fix}")


def _jumping(
    check: Checker, subject: str, on: ModelSymbol | Transition | Edge
) -> ModelSymbol | Transition | Edge:
    if isinstance(on, ModelSymbol) and isinstance(check.declared.signals.get(on), sp.Expr):
        fix = f"Use an edge such as hy.rises({on.name} - level), or declare the signal as a process."
        raise refuse(
            subject, f"waits for a jump of {on.name!r}, which is an expression, not a process. {fix}"
        )
    return on
