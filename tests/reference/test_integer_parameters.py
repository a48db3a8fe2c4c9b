"""Integer parameters, on a stock of k items that meets Poisson demand."""

import pytest
from scipy.stats import poisson

import hyipa as hy


def shop():
    model = hy.Automaton("shop")
    stock = model.parameter("stock", 3, (0, 9), integer=True)
    price = model.parameter("price", 1.0, (0.5, 1))
    sold = model.state("sold")
    model.transition(rate=1, when=sold < stock, reset={sold: sold + 1})
    model.cost("loss", final=0.3 * stock - price * sold)
    return model


def gain(stock):
    """Of the item after this many, which sells if demand exceeds them."""
    return 0.3 - poisson.sf(stock, 4)


@pytest.mark.parametrize("method", ["auto", "ipa", "finite-difference"])
def test_the_entry_is_the_change_to_the_next_value(method):
    gradient = hy.estimate(shop(), 4, rng=1, method=method).gradient["loss"]
    assert list(gradient) == ["stock", "price"]
    assert abs(gradient["stock"].mean - gain(3)) < 4 * gradient["stock"].stderr < 0.07
    assert len(gradient["stock"].samples) == 1000
    assert gradient["price"].mean == pytest.approx(-poisson.sf(range(3), 4).sum(), abs=0.1)


def test_a_sweep_takes_whole_values_and_looks_back_at_the_upper_bound():
    swept = hy.sweep(shop(), "loss", 4, wrt="stock", rng=2, paths=200)
    last = swept.gradient["loss"]["stock"][-1]
    assert swept.values == list(range(10))
    assert "J(9) - J(8) at its upper bound" in last.reason
    assert abs(last.mean - gain(8)) < 4 * last.stderr


def test_a_path_has_its_own_difference():
    here, above = (hy.simulate(shop(), 40, rng=3, parameters={"stock": k}) for k in (3, 4))
    assert here.gradient["loss"] == pytest.approx({"stock": -0.7, "price": -3})
    assert above.costs["loss"] - here.costs["loss"] == pytest.approx(-0.7)


def test_a_search_keeps_it_whole():
    best = hy.minimize(shop(), "loss", 4, rng=4, iterations=15, check=False)
    assert gain(4) < 0 < gain(5)
    assert best.parameters == {"stock": 5, "price": pytest.approx(1)}


def test_calls_on_derivatives_leave_it_out():
    verdicts = hy.check(shop(), 4, rng=1, paths=50)
    assert list(verdicts.verdict["loss"]) == ["price"]
    assert "stock is an integer" in str(verdicts)
    assert list(hy.estimate(shop(), 4, rng=1).risk(hy.TailMean("loss", 0.5)).gradient) == ["price"]


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.parameter("k", 2.5, integer=True),
        lambda model: model.parameter("k", 2, (0.5, None), integer=True),
        lambda model: hy.simulate(model, 1, parameters={"stock": 2.5}),
        lambda model: hy.sweep(model, "loss", 1, wrt="stock", values=[1, 1.5]),
        lambda model: hy.minimize(model, "loss", 1, bounds={"stock": (1, 4.5)}),
        lambda model: hy.derive(model, wrt="stock"),
        lambda model: hy.Tuner(model, "loss"),
        lambda model: hy.regulate(model, "loss", 1, set_point=1, wrt="stock"),
    ],
)
def test_what_would_treat_it_as_real_is_refused(call):
    with pytest.raises(hy.ModelError, match="integer"):
        call(shop())
