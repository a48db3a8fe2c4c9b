"""Like members are printed once, and what is printed holds for each of them."""

import io
import itertools
import math
import random
import re
import sys

import pytest
import sympy as sp

import hyipa as hy
import like_models
from hyipa.derivation.algebra import expanded, factored
from hyipa.derivation.like.members import in_words
from hyipa.display import progress
from hyipa.display.document import Grid, Heading, plain_line
from hyipa.display.formulas import lowered
from hyipa.display.webpage import to_html
from printed_models import nested


def flat(estimator):
    return " ".join(estimator.to_text().split())


def indices(words):
    for span in words.split(", "):
        first, last, step = re.fullmatch(r"(\d+)(?: to (\d+))?(?: in steps of (\d+))?", span).groups()
        yield from range(int(first), int(last or first) + 1, int(step or 1))


def rules_by_event(document):
    """With each section that has an index written out for every member."""
    found = {}
    for heading, grid in itertools.pairwise(document):
        if isinstance(heading, Heading) and heading.text.startswith("At events: ") and isinstance(grid, Grid):
            words = heading.text.partition(", for i = ")[2]
            for i, row in itertools.product(indices(words or "0"), grid.rows):
                lines = (" ".join(plain_line(line).split()) for cell in row for line in cell)
                name, *rest = (
                    each.replace("[i]", str(i)).replace("[i-1]", str(i - 1)).replace("ᵢ", lowered(str(i)))
                    for each in lines
                )
                assert found.setdefault(name, rest) is rest
    return found


def rooms(count):
    return [f"room{i}" for i in range(count)]


def test_the_rules_of_a_tandem_are_those_of_each_stage_derived_alone():
    estimator = hy.derive(like_models.tandem(11))
    assert "At events: stage[i], for i = 2 to 10" in flat(estimator)
    assert "τ′ₖ = (sizeᵢ′ - stage[i].level′(τ⁻))/(stage[i-1].outflow(τ⁻) - βᵢ)" in flat(estimator)
    assert "_system" not in vars(estimator), "printing must not lower the whole model"
    whole = estimator._sections.document(estimator.observes, partials=False)
    assert rules_by_event(estimator._document) == rules_by_event(whole)
    assert {"stage7.fills", "stage10.empties"} <= {rule.event for rule in estimator.events}
    assert r"\sum_{\text{i = 0 to 10}}" in estimator.to_markdown()
    assert "<munder><mo>&#8721;</mo>" in to_html("tandem", estimator._document)


def test_an_odd_member_is_printed_apart_and_every_member_replays():
    text = flat(hy.derive(like_models.heaters(rooms(12), power=lambda i: 2 + hy.t * int(i == 5))))
    assert "At events: room[i], for i = 0 to 4, 6 to 11" in text
    assert "τ′ₖ = (room5.top′ - room5.x′(τ⁻))/(τ + 2)" in text
    path = hy.simulate(like_models.heaters(rooms(12)), 4)
    replay = hy.derive(like_models.heaters(rooms(12))).run(path.to_pandas(), 4)
    # A room rests at 2.5. A higher top delays that by 1/2, and x′ is then 3/2 for the remaining 3/2.
    assert list(replay.gradient["warmth"].values()) == pytest.approx([9 / 4] * 12)


def test_numbers_that_differ_are_named_and_given():
    text = flat(hy.derive(like_models.heaters(rooms(40), power=lambda i: 2 + i / 4)))
    assert "cᵢ is a number in the declaration of 'room[i].x'. For i = 0 to 39 it is 2, 2.25, 2.5," in text
    assert "11.5, 11.75." in text
    assert "τ′ₖ = (room[i].top′ - room[i].x′(τ⁻))/cᵢ" in text
    assert "Σ(room[i].x′ for i = 0 to 39)" in text


def test_components_with_no_number_are_counted():
    text = flat(hy.derive(like_models.heaters(["north", "south", "west"])))
    assert "[1] to [3] are north, south, west" in text
    assert text.count(".rests") == 1


def test_the_first_member_of_a_ring_reads_the_last():
    text = flat(hy.derive(like_models.tanks(30, ring=True)))
    assert "For i = 1 to 29:" in text
    first = re.search(r"dx₀′/dt = (.*?) dx", text)[1]
    assert "x₂₉′" in first
    assert "xᵢ₋₁′" in text


def test_a_rule_that_holds_the_number_of_members_is_not_taken_from_a_few():
    model = hy.Automaton()
    k, total = model.parameter("k", 1), model.state("total")
    gains = [model.output(f"gain{i}", k) for i in range(9)]
    model.flow(total, sp.Add(*gains))
    model.cost("area", rate=total)
    assert "d(total′)/dt = 9 " in flat(hy.derive(model))


def test_the_order_of_settings_is_used_only_where_all_members_agree():
    def derived(leak):
        model, total = hy.Automaton(), 0
        inflow = model.parameter("a", 1)
        for i in range(9):
            x = model.state(f"x{i}")
            model.flow(x, inflow - model.constant(f"k{i}", leak(i)) * x)
            total += x
        model.cost("area", rate=total)
        return flat(hy.derive(model))

    assert "/kᵢ" in derived(lambda i: 1 + i)
    assert "/kᵢ" not in derived(lambda i: abs(i - 5))


def test_sets_of_indices_read_back():
    rng = random.Random(3)
    for _ in range(200):
        chosen = [i for i in range(0, 40, rng.choice([1, 2, 3])) if rng.random() < 0.85]
        assert list(indices(in_words(chosen))) == chosen


def value_of(name, text, known):
    """Works through the printed definitions in turn."""
    for left, right in re.findall(r"^(\S.*?) = (.*(?:\n(?![^\n]* = )\S.*)*)", text.translate(PLAIN), re.M):
        if re.fullmatch(r"[uz]\d+|F1\(p, x\)", left):
            known[left] = eval(" ".join(right.split()).replace("^", "**"), {**vars(math), **known})
    return known[name]


PLAIN = str.maketrans("₀₁₂₃₄₅₆₇₈₉·", "0123456789*")


def test_a_flow_that_doubles_at_each_level_is_printed_level_by_level():
    text, flow = hy.derive(nested(24)).to_text(), 0.05
    assert "dx′/dt = F₁_1(p, x) + F₁_2(p, x)·x′" in text
    for _ in range(24):
        flow = flow * (0.9 - flow)
    assert value_of("F1(p, x)", text, {"p": 0.9, "x": 0.05}) == pytest.approx(flow, rel=1e-12)


def test_repeated_subexpressions_are_named_and_give_the_same_slope():
    text = hy.derive(nested(5), wrt="p").to_text().translate(PLAIN)
    known = {"p": 0.9, "x": 0.3}
    value_of("u1", text, known)
    rate = re.search(r"dx′/dt = (.*?)\nd", text, re.S)[1].replace("x′", "0.7").replace("^", "**")
    flow, slope = 0.3, 0.7
    for _ in range(5):
        flow, slope = flow * (0.9 - flow), flow + (0.9 - 2 * flow) * slope
    assert eval(" ".join(rate.split()), {**vars(math), **known}) == pytest.approx(slope, rel=1e-12)


def test_simplification_gives_up_before_it_begins_too_much():
    a, b, c = symbols = sp.symbols("a b c")
    assert expanded((a + b) * (a - b)) == a**2 - b**2
    assert factored(a * b + a * c) == a * (b + c)
    for vast in ((a + b + c) ** 400 + a, sp.Mul(*(sum(symbols) + i for i in range(30))) + a):
        assert expanded(vast) == factored(vast) == vast


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_a_bar_on_a_terminal_only(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    hy.derive(like_models.heaters(["hall"])).to_text()
    assert ("events: their rules" in screen.getvalue()) == is_terminal
