"""`select`, on designs whose mean costs are known."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx

import hyipa as hy
import known_designs
from known_designs import drawn, numbered

LUCK = hy.Uniform(0, 1)


@pytest.fixture(scope="module")
def unrelated():
    return known_designs.unrelated(5000, spacing=0.002)[0]


@pytest.mark.parametrize("problem", [known_designs.servers, known_designs.buffers])
def test_the_best_of_100_designs(problem):
    model, horizon, designs, means = problem()
    result = hy.select(model, "cost", horizon, designs, rng=1)
    assert (result.status, result.contenders, result.regret) == ("selected", [designs[means.argmin()]], 0)
    assert abs(result.cost.mean - means.min()) < 4 * result.cost.stderr
    frame = result.to_pandas()
    assert frame["paths"].sum() + len(result.cost.samples) == result.paths
    assert frame["paths"].median() < frame["paths"].max() / 20


def test_designs_run_the_seed_s_own_paths_alone_or_in_a_batch(unrelated):
    result = hy.select(unrelated, "cost", 1, numbered(300), budget=3000, rng=2)
    frame = result.to_pandas()

    def samples(k, paths):
        return (
            hy.estimate(unrelated, 1, paths=paths, rng=2, wrt=[], parameters={"k": k}).costs["cost"].samples
        )

    raced = frame["paths"][0]
    leading = samples(result.best["k"], raced + len(result.cost.samples))
    assert result.cost.samples == approx(leading[raced:])
    for row in frame.iloc[1::60].itertuples():
        assert row.gap == approx((samples(row.k, row.paths) - leading[: row.paths]).mean())


def test_the_winner_s_cost_is_not_flattered():
    model, horizon, designs, _ = known_designs.unrelated(20, spacing=0)
    costs = [hy.select(model, "cost", horizon, designs, budget=200, rng=seed).cost.mean for seed in range(60)]
    assert abs(np.mean(costs)) < 3 * np.std(costs) / np.sqrt(60) < 0.1


@pytest.mark.parametrize("budget", [4, 5, 9, 37, 199, 1000, 4321])
@pytest.mark.parametrize("size", [1, 3, 200])
def test_the_budget_holds(unrelated, budget, size):
    result = hy.select(unrelated, "cost", 1, numbered(size), budget=budget, rng=budget)
    assert result.to_pandas()["paths"].sum() + len(result.cost.samples) == result.paths <= budget
    assert result.status == ("selected" if size == 1 else "out of budget")
    assert {"k": 0} in result.contenders
    assert f"k = {result.best['k']}" in str(result)


def test_thousands_of_designs_give_a_good_few(unrelated):
    result = hy.select(unrelated, "cost", 1, {"k": range(5000)}, budget=50_000, rng=3)
    assert (result.status, result.regret, len(result.shortlist)) == ("out of budget", np.inf, 5)
    assert max(design["k"] for design in result.shortlist) < 100


def test_the_shortlist_prefers_a_close_loser_to_a_design_set_aside():
    model, horizon, designs, means = known_designs.servers()
    result = hy.select(model, "cost", horizon, designs, budget=2500, rng=1)
    assert {"beaten", "set aside"} <= set(result.to_pandas()["verdict"])
    assert max(means[designs.index(design)] for design in result.shortlist) < np.sort(means)[15]


def test_a_near_tie_ends_with_a_bound(unrelated):
    result = hy.select(unrelated, "cost", 1, {"k": [0, 0, 1, 900]}, rng=4, confidence=0.9999)
    assert (result.status, len(result.contenders)) == ("undecided", 2)
    assert 0 < result.regret < 0.02
    assert "None is better by more than" in str(result)


def test_an_exact_tie_claims_nothing():
    model = drawn("flat", lambda k, luck: luck + sp.Max(k - 1, 0) * luck, luck=LUCK)
    result = hy.select(model, "cost", 1, numbered(4), rng=5)
    assert (result.status, result.contenders, result.regret) == ("undecided", numbered(2), np.inf)
    assert result.paths < 200_000
    assert "They cost the same on each of" in str(result)


@pytest.mark.parametrize(
    ("cost", "size", "best"),
    [
        (lambda k, luck: 1e4 * hy.indicator(luck < 4e-4 * (1 - k)), 2, 1),
        (lambda k, luck: k + 1e4 * (1 - k) * hy.indicator(luck < 4e-4), 2, 1),
        (lambda k, luck: luck + k - 1e5 * hy.indicator(sp.Eq(k, 37) & (luck < 3e-3)), 50, 37),
        (lambda k, luck: k * (1 + luck) + 1e4 * hy.indicator(sp.Eq(k, 0) & (luck < 3e-3)), 100, 1),
    ],
)
def test_a_rare_event_that_the_first_paths_lack_decides(cost, size, best):
    model = drawn("rare", cost, luck=LUCK)
    for seed in range(2):
        assert hy.select(model, "cost", 1, numbered(size), rng=seed).best == {"k": best}


def test_a_gap_that_never_varied_is_no_evidence_on_few_paths():
    model = drawn("rare", lambda k, luck: k + 1e6 * (1 - k) * hy.indicator(luck < 1e-5), luck=LUCK)
    result = hy.select(model, "cost", 1, numbered(2), budget=3000, rng=1)
    assert (result.status, result.contenders, result.regret) == ("out of budget", numbered(2), np.inf)


def test_a_rare_event_in_one_design_keeps_the_others_in_doubt():
    model, horizon, designs, means = known_designs.rare_failures(10)
    results = [hy.select(model, "cost", horizon, designs, budget=100_000, rng=seed) for seed in range(15)]
    assert all(designs[means.argmin()] in result.contenders for result in results)


def test_a_small_noise_does_not_hide_that_a_rare_loss_is_unseen():
    model, horizon, designs, means = known_designs.rare_failures_in_noise(10)
    # On this seed, none of the first 1,500 paths has the loss.
    first = hy.estimate(model, horizon, paths=1500, rng=19, wrt=[])
    assert first.costs["cost"].samples.max() < 1
    assert (
        designs[means.argmin()]
        in hy.select(model, "cost", horizon, designs, budget=10_000, rng=19).contenders
    )


def test_nothing_random_takes_one_path_each():
    model = hy.Automaton("bowl")
    x, shift = model.parameter("x", 0.0), model.constant("shift", 0.0)
    model.cost("depth", final=(x - shift) ** 2)
    model.state("unread", LUCK)
    grid = {x: np.arange(200.0)}
    result = hy.select(model, None, 1, grid, parameters={"shift": 7.25})
    assert (result.best, result.status, result.paths, result.cost.mean) == ({x: 7}, "selected", 200, 0.0625)
    assert hy.select(model, None, 1, grid, parameters={"shift": 7.5}).status == "tied"
    assert hy.select(model, None, 1, grid, budget=50).status == "out of budget"
    highest = hy.select(model, None, 1, pd.DataFrame({"x": 1.0, "shift": range(200)}), maximize=True)
    assert (highest.best, highest.cost.mean) == ({"x": 1, "shift": 199}, 198**2)


def test_a_ratio_is_compared_where_it_is_defined():
    model = hy.Automaton("ratio")
    share, luck = model.parameter("share", 0.5), model.state("luck", LUCK)
    served = model.state("served")
    model.transition(when=luck < share, reset={served: 1, luck: 2})
    model.cost("each", final=served * (2 - share) / model.cost("count", final=served))
    with pytest.warns(hy.IPAWarning, match="0/0"):
        result = hy.select(model, "each", 1, {"share": [0.5, 0.9]}, rng=6)
    assert (result.best, result.cost.mean) == ({"share": 0.9}, approx(1.1))
    with pytest.raises(hy.ModelError, match="0/0 on every path of the design share = 0"):
        hy.select(model, "each", 1, {"share": [0.5, 0]}, rng=6)


@pytest.mark.parametrize("size", [8, 400])
def test_a_design_that_fails_is_named(size):
    model = drawn("pole", lambda k, luck: luck / (k - 7), luck=LUCK)
    with pytest.raises(hy.SimulationError, match=r"The design k = 7 fails.*parameters=\{'k': 7"):
        hy.select(model, "cost", 1, numbered(size), rng=1)


def test_a_seed_gives_one_result_that_pickles_and_plots(unrelated):
    def selected(**options):
        return hy.select(unrelated, "cost", 1, {"k": range(0, 5000, 25)}, budget=20_000, rng=7, **options)

    result = selected(workers=1)
    with ThreadPoolExecutor(3) as pool:
        others = (
            selected(workers=3, progress=True),
            selected(executor=pool),
            pickle.loads(pickle.dumps(result)),
        )
    for other in others:
        assert str(other) == str(result)
        assert other.to_pandas().equals(result.to_pandas())
    assert result.plot().get_yticklabels()[0].get_text() == str(result.best["k"])


@pytest.mark.parametrize(
    ("designs", "options", "message"),
    [
        ([], {}, "is empty"),
        ([{}], {}, "sets no parameter"),
        ("k", {}, "Give a list"),
        ([1, 2], {}, "design 1 .* Give a dict"),
        ([{"k": 1}, {"K": 2}], {}, "design 2 .* Did you mean 'k'"),
        ([{"k": 1}, {"k": 2.5}], {}, "'k' of design 2 .* whole number"),
        ({"k": []}, {}, "no value for 'k'"),
        ({"k": range(10**12)}, {}, "too many"),
        (numbered(2), {"budget": 3}, "4 or more"),
        (numbered(2), {"confidence": 95}, "such as 0.95"),
    ],
)
def test_bad_arguments(unrelated, designs, options, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.select(unrelated, "cost", 1, designs, **options)
