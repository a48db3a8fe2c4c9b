"""What hyipa.discrete takes, refuses and shows."""

import datetime
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hyipa as hy
from hyipa import discrete as d
from hyipa.discrete._compiling import compiled

TIMES = [0, 0.5, 1.8, 2.6, 2.9]
STAMPS = pd.Series(pd.Timestamp("2024-03-13 09:00") + pd.to_timedelta(TIMES, unit="s"))


@pytest.mark.parametrize(
    "arrivals",
    [
        tuple(TIMES),
        np.repeat(TIMES, 2)[::2],
        pd.Series(TIMES, index=[9, 7, 5, 3, 1]),
        pd.Series(TIMES, dtype="Float64"),
        pd.to_timedelta(TIMES, unit="s"),
        STAMPS,
        STAMPS.dt.tz_localize("Europe/Paris"),
        list(STAMPS),
    ],
)
@pytest.mark.parametrize("service", [1, [1.0] * 5, datetime.timedelta(seconds=1)])
def test_records_of_any_kind(arrivals, service):
    found = d.buffer_sensitivity(arrivals, service, 1)
    assert (found.loss, found.difference) == (2, -1)


def test_ties_do_not_drift_in_a_long_busy_period():
    # Each job comes just as one leaves, with one more always waiting.
    arrivals = np.r_[0, np.arange(200_000) / 10]
    assert d.loss_curve(arrivals, 0.1).lost.tolist() == [1, 0]


def test_sizes_keep_their_order():
    assert d.loss_curve(TIMES, 1, [9, 1, 2.0, 1]).to_pandas()["lost"].tolist() == [0, 2, 1, 2]


def test_one_busy_period_gives_no_interval():
    found = d.mean_sojourn([0, 0, 0], 1)
    assert found.value.mean == float(found.derivative) == 2
    assert np.isnan(found.value.low) and "too few busy periods" in repr(found)


def test_long_results_print_their_first_rows():
    jobs = d.draw_jobs(3, interarrival=0.1, service=1)
    for result in (jobs, d.finite_perturbation(jobs.arrivals, 1, 0.5)):
        assert repr(result).endswith("... and 20 more") and len(result.to_pandas()) == 30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: d.mean_sojourn([0, 2, 1], 1),
            r"`arrivals\[2\]` \(test_discrete_calls.py, line \d+\) is 1, .*Sort",
        ),
        (lambda: d.mean_sojourn([0, np.nan], 1), r"`arrivals\[1\]`.* is nan"),
        (lambda: d.mean_sojourn(STAMPS.where(STAMPS.index != 3), 1), r"`arrivals\[3\]`.* is nan"),
        (lambda: d.mean_sojourn([], 1), "at least one time"),
        (lambda: d.mean_sojourn(pd.DataFrame({"a": [1], "b": [2]}), 1), r"shape \(1, 2\)"),
        (lambda: d.mean_sojourn(["9:00", "9:05"], 1), "'9:00'.*Give real numbers"),
        (lambda: d.mean_sojourn(np.ma.array([0, 1], mask=[0, 1]), 1), "masked"),
        (lambda: d.mean_sojourn([0, 1], [1, -2]), r"`services\[1\]`.* is -2"),
        (lambda: d.mean_sojourn([0, 1], None), "is None"),
        (lambda: d.mean_sojourn([0, 1], [1, 2, 3]), "3 values for 2 jobs"),
        (lambda: d.finite_perturbation([0, 1], 1, [0, -2]), r"`service_change\[1\]`.*negative"),
        (lambda: d.sojourn_tail([0, 1], 1, 2, density=lambda s: -s), r"`density\[0\]`.* is -2"),
        (lambda: d.buffer_sensitivity([0, 1], [1, 2], 1), r"`service\[1\]`.* is 2.*loss_curve"),
        (lambda: d.buffer_sensitivity([0, 1], 0, 1), "positive"),
        (lambda: d.deadline_sensitivity([0, 1], 1, 1, [1, np.inf]), r"`deadlines\[1\]`.* is inf"),
        (lambda: d.draw_jobs(99, rate=1, service=stats.norm(), rng=1), r"`service\[\d+\]`.* is -"),
        (lambda: d.maxplus_power([[1, 2]], 2), "square"),
        (lambda: d.maxplus_period([[1, 2], [3]]), "different lengths"),
        (lambda: d.maxplus_cycle_time([[1, np.inf], [0, 0]]), r"`matrix\[0, 1\]`.*-inf for no link"),
        (lambda: d.maxplus_product([[1, 2]], [1, 2, 3]), "with 2 rows"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(hy.DataError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.buffer_sensitivity(TIMES, 1, 2.5), r"`size` \(test_discrete_calls.py, line \d+\) is 2.5"),
        (lambda: d.loss_curve(TIMES, 1, [1, 0]), r"`sizes\[1\]`.* from 1 up"),
        (lambda: d.loss_curve(TIMES, 1, 5), "range"),
        (lambda: d.mean_sojourn(TIMES, 1, batches=1), "from 2 up"),
        (lambda: d.sojourn_tail(TIMES, 1, np.nan, density=np.exp), "`threshold`.* is nan"),
        (lambda: d.sojourn_tail(TIMES, 1, 2, density=stats.expon()), r"\.pdf"),
        (lambda: d.sojourn_tail(TIMES, 1, 2, density=np.exp, service_derivative=TIMES), "Give a function"),
        (lambda: d.deadline_sensitivity(TIMES, 1, 1, 1, damping=0), "above 0"),
        (lambda: d.draw_jobs(9, service=1), "neither"),
        (lambda: d.draw_jobs(9, service=1, rate=1, interarrival=1), "both"),
        (lambda: d.draw_jobs(9, service=1, interarrival=1, every=1), "redrawn"),
        (lambda: d.draw_jobs(9, service=1, rate=stats.uniform()), "`every`"),
        (lambda: d.draw_jobs(9, service=hy.Exponential(mean=1), rate=1), "scipy.stats.expon"),
        (lambda: d.draw_jobs(9, service=lambda g, count: g.random(), rate=1), "Return `count` draws"),
        (lambda: d.draw_jobs(9, service=1, interarrival=lambda g, count: np.zeros(count)), "limit"),
        (lambda: d.draw_jobs(1e12, service=1, rate=1), "shorten the horizon"),
        (lambda: d.draw_jobs(9, service=1, rate=1, rng=-1), "seed"),
        (lambda: d.maxplus_power([[1]], -1), "from 0 up"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(hy.ModelError, match=message):
        call()


def test_one_seed_gives_common_random_numbers():
    first, second = (d.draw_jobs(99, rate=2, service=stats.expon(scale=mean), rng=7) for mean in (1, 3))
    assert np.array_equal(first.arrivals, second.arrivals)
    assert second.services == pytest.approx(3 * first.services)


def test_a_generator_moves_on():
    rng = np.random.default_rng(7)
    first, second = (d.draw_jobs(99, interarrival=stats.expon(), service=1, rng=rng) for _ in range(2))
    assert first.arrivals[0] != second.arrivals[0]


def test_no_job_comes_while_the_rate_is_0():
    jobs = d.draw_jobs(10, rate=lambda g, count: np.resize([0, 100], count), every=1, service=1, rng=1)
    assert set(jobs.arrivals.astype(int)) == {1, 3, 5, 7, 9} and set(jobs.rates) == {100}
    assert len(d.draw_jobs(10, rate=0, service=1, rng=1).arrivals) == 0


@pytest.mark.parametrize("failure", [RuntimeError("no locator available"), PermissionError()])
def test_loops_run_where_no_cache_can_be_written(monkeypatch, failure):
    def njit(loop, cache=False, **options):
        if cache:
            raise failure
        return loop

    monkeypatch.setattr(numba, "njit", njit)
    assert compiled(lambda x: x + 1)(1) == 2


def test_import_is_light():
    code = (
        "import sys, hyipa.discrete; print({'numba', 'scipy', 'pandas', 'sympy', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_is_in_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "discrete.md").read_text("utf-8")
    assert [name for name in d.__all__ if f"`{name}(" not in page] == []
