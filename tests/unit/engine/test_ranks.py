"""Timers whose instances stand in line: ranks, `take`, and what remains of a taken instance."""

import math

import numpy as np
import pytest
from pytest import approx

import hyipa as hy
from hyipa.runtime.arguments import prepare
from hyipa.runtime.paths import LivePath


@pytest.fixture
def model():
    return hy.Automaton()


def shelf(model, rate, lives, grades, late):
    """An item is put on a shelf at times 1, 2, ..., and from `late` on one is taken at each half."""
    p = model.parameter("p", 1.0)
    timer = model.timer("shelf", rate=rate, concurrent=True)
    number, grade = model.carried("number", timer), model.rank("grade", timer)
    puts = hy.blocks.arrivals(model, "puts", hy.Sequence([1] * len(lives) + [math.inf]))
    carry = {number: hy.t, grade: hy.Sequence(grades)}
    model.transition(on=puts, start={timer: p * hy.Sequence(lives)}, carry=carry)
    asks = hy.blocks.arrivals(model, "asks", hy.Sequence([late + 0.5] + [1] * 400))
    takes = model.transition(on=asks, take=timer)
    model.cost("taken", on={takes: number * hy.t + grade})
    model.cost("left", on={takes: timer})
    model.cost("spoilt", on={model.transition(on=timer): number * hy.t})
    return model


@pytest.mark.parametrize("is_paced", [False, True])
def test_items_leave_by_rank_or_by_expiry(model, is_paced):
    rng = np.random.default_rng(1)
    lives, grades = rng.exponential(60, 200), rng.integers(0, 5, 200)
    path = hy.simulate(shelf(model, model.constant("speed", 2) if is_paced else 2, lives, grades, 50), 300)
    ends = {k + 1: k + 1 + life / 2 for k, life in enumerate(lives)}
    taken = left = slope = 0
    for now in np.arange(50.5, 300):
        if present := [number for number, end in ends.items() if number < now < end]:
            first = min(present, key=lambda number: grades[number - 1])
            taken += first * now + grades[first - 1]
            left, slope = left + 2 * (ends.pop(first) - now), slope + lives[first - 1]
    spoilt = {number: end for number, end in ends.items() if end < 300}
    assert list(path.costs.values()) == approx([taken, left, sum(n * end for n, end in spoilt.items())])
    slopes = [0, slope, sum(n * (end - n) for n, end in spoilt.items())]
    assert [row["p"] for row in path.gradient.values()] == approx(slopes)


def test_a_rank_shows_the_first_in_line_and_a_later_one_breaks_ties(model):
    p, timer = model.parameter("p", 4.0), model.timer("line", concurrent=True)
    major, minor = model.rank("major", timer), model.rank("minor", timer)
    carry = {major: hy.Sequence([2, 1, 1]), minor: p * hy.Sequence([1, 3, 2])}
    puts = hy.blocks.arrivals(model, "puts", hy.Sequence([1, 1, 1, math.inf]))
    model.transition(on=puts, start={timer: math.inf}, carry=carry)
    model.transition(on=hy.rises(hy.t - 4), take=timer)
    model.transition(on=hy.rises(hy.t - 5), cancel=timer)
    model.cost("area", rate=minor)
    path = hy.simulate(model, 7)
    assert [path.state(major, time) for time in (0.5, 1.5, 2.5, 4.5, 5.5)] == [0, 2, 1, 1, 0]
    assert (path.costs["area"], path.gradient["area"]["p"]) == approx((36, 9))


def test_a_copy_keeps_the_order_of_rank(model):
    rng = np.random.default_rng(2)
    shelf(model, 1, rng.exponential(60, 100), rng.integers(0, 5, 100), 50)
    path = LivePath(prepare(model, 200, 1, None, None, None, 1e-14, 10**6))
    path.run(70)
    twin = path.copy()
    assert twin.has_same_future_as(path)
    assert (twin.end().rows == path.end().rows).all()


def test_ranks_that_tie_and_move_apart_are_warned_of(model):
    p, timer = model.parameter("p", 1.0), model.timer("line", concurrent=True)
    rank = model.rank("rank", timer)
    for time, value in ((1, 1), (2, p)):
        model.transition(on=hy.rises(hy.t - time), start={timer: 9}, carry={rank: value})
    model.cost("left", on={model.transition(on=hy.rises(hy.t - 3), take=timer): timer})
    with pytest.warns(hy.IPAWarning, match="instances of timer 'line'.* tie"):
        hy.simulate(model, 5)


def test_what_cannot_be_taken_is_refused(model):
    timer = model.timer("line", concurrent=True)
    with pytest.raises(hy.ModelError, match="no rank"):
        model.transition(when=hy.t > 1, take=timer)
    with pytest.raises(hy.ModelError, match="not concurrent"):
        model.rank("rank", model.timer("single"))
    model.rank("rank", timer)
    with pytest.raises(hy.ModelError, match="both `take` and `rate`"):
        model.transition(rate=1, take=timer)
