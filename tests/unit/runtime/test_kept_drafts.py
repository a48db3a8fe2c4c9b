"""A model that is declared again is read from the cache, and any other is not."""

import itertools
import math
import subprocess
import sys
from unittest import mock

import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
from hyipa import cache
from hyipa.engine.binary import event_loop
from hyipa.runtime import kept_drafts, program


@pytest.fixture
def drafted(monkeypatch, tmp_path):
    event_loop()
    monkeypatch.setenv("HYIPA_CACHE", str(tmp_path))
    monkeypatch.setattr(kept_drafts, "FEWEST_DECLARATIONS", 0)
    monkeypatch.setattr(program, "draft_of", mock.Mock(wraps=program.draft_of))
    return program.draft_of


def tank(leak=1.0, level=0.5, refills=(2.0, 3.0)):
    """It decays to the level, and is refilled twice. The third time, the path stops."""
    model = hy.Automaton()
    k, x, count = model.parameter("leak", leak), model.state("x", 1), model.state("count")
    model.flow(x, -k * x)
    model.transition(when=(x <= level) & (count >= 2), stop=True, name="stops")
    model.transition(when=x <= level, reset={x: hy.Sequence(refills), count: count + 1}, name="refills")
    model.cost("time", rate=sp.cos(x) ** 2 + sp.sin(x) ** 2)
    return model


def assert_right(leak=1.0, level=0.5, refills=(2.0, 3.0)):
    with mock.patch("hyipa.model.draws._serial_numbers", itertools.count()):  # As in a new process.
        path = hy.simulate(tank(leak, level, refills), 100)
    time = math.log(math.prod(refills) / level**3) / leak
    assert (path.costs["time"], path.gradient["time"]["leak"]) == approx((time, -time / leak))
    assert [event.name for event in path.events] == ["refills", "refills", "stops"]
    assert path.state("x", 0.1) == approx(math.exp(-0.1 * leak))


def test_the_same_declarations_are_lowered_once(drafted):
    for _ in range(3):
        assert_right()
    assert drafted.call_count == 1


def test_each_edit_is_lowered_anew(drafted):
    for edit in ({}, {"leak": 2.0}, {"level": 0.25}, {"refills": (2.0, 4.0)}):
        assert_right(**edit)
    assert drafted.call_count == 4


def test_a_damaged_draft_is_made_again(drafted):
    assert_right()
    (file,) = cache.folder().glob("draft-*")
    file.write_bytes(file.read_bytes()[:-9])
    assert_right()
    assert drafted.call_count == 2


def test_a_second_process_reads_the_draft_of_a_large_model():
    """Its first state is exp(−2 k t)."""
    script = """if True:
        import sys, hyipa as hy
        from hyipa.runtime import program
        model = hy.Automaton()
        k = model.parameter("k", 1.0)
        states = [model.state(f"x{i}", 1) for i in range(160)]
        for i, x in enumerate(states):
            model.flow(x, -k * (i + 2) * x)
        model.cost("first", final=states[0])
        if sys.argv[1] == "second":
            program.draft_of = None
        print(hy.simulate(model, 0.5).gradient["first"]["k"])
    """
    for turn in ("first", "second"):
        printed = subprocess.run([sys.executable, "-c", script, turn], capture_output=True, check=True).stdout
        assert float(printed) == approx(-math.exp(-1))
