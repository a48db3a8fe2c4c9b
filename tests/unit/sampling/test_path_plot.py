"""Which curves the picture of a path holds."""

import matplotlib.pyplot as plt
import pytest

import hyipa as hy


@pytest.fixture(scope="module")
def ramps():
    """The derivative of x_i in p_i is (-1)^i i t, and all others are 0."""
    model = hy.Automaton("ramps")
    flow = {model.state(f"x{i}"): (-1) ** i * i * model.parameter(f"p{i}", 1.0) for i in range(1, 17)}
    model.mode("only", flow)
    yield hy.simulate(model, 2)
    plt.close("all")


def labels(ax):
    return [line.get_label() for line in ax.lines]


@pytest.mark.parametrize(
    ("last", "note"),
    [
        (16, "The 10 largest of 256 derivatives. Those left out (246) were seen to reach 12 in size."),
        (12, "The 10 largest of 192 derivatives. Those left out (182) reach 4 in size."),
    ],
)
def test_the_largest_derivatives_are_drawn_and_the_rest_are_counted(ramps, last, note):
    states, _, _, slopes = ramps.plot(wrt=[f"p{i}" for i in range(1, last + 1)])
    assert labels(slopes) == [f"d x{i}/d p{i}" for i in range(last - 9, last + 1)]
    assert slopes.lines[-1].get_ydata()[-1] == pytest.approx(2 * last)
    assert slopes.get_title("left") == note
    assert labels(states) == [f"x{i}" for i in range(last - 5, last + 1)]
    assert states.get_ylabel() == "6 of 16\nstates"


def test_all_that_is_named_is_drawn_unless_it_stays_at_zero(ramps):
    numbers = range(1, 13)
    states, _, _, slopes = ramps.plot(states=[f"x{i}" for i in numbers], wrt=[f"p{i}" for i in numbers])
    assert len(states.lines) == len(slopes.lines) == 12
    assert slopes.get_title("left").endswith("(132) stay at 0.")
