"""`Trace.read`, `--signal` and `--log`."""

import io
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hyipa as hy
from hyipa.cli.main import main
from hyipa.data.logs import read_log

QUEUE = Path(__file__).parents[3] / "dsl" / "fluid_queue.py"
COUNTS = "timestamp,value\n2024-03-13 09:00,30\n2024-03-13 09:10,0\n2024-03-13 09:20,40\n"
GAPPED = "t,n\n0,10\n5,20\n10,5\n25,15\n"
CARS = "t_s,detector,axles\n0.5,16,2\n1,17,2\n1,16,3\n7,16,2\n9,17,4\n"
TWO_INPUTS = """\
import hyipa as hy
model = hy.Automaton("two inputs")
for name in "ab":
    model.cost(f"total {name}", rate=model.signal(name, hy.Jumps(0, every=1)))
"""


def steps(text, **options):
    trace = hy.Trace.read(io.StringIO(text), **options)
    return list(trace.times), list(trace.values), trace.duration


@pytest.mark.parametrize(
    "text",
    [
        COUNTS,
        "Time series, site A\nExported,2024-03-14\n\n" + COUNTS,
        COUNTS.replace(",", ";").replace("30\n", "30,0\n").replace("2024-03-13", "13.03.2024"),
        COUNTS.replace("\n2", ",fine\n2").replace("value,fine", "value,remarks"),
        COUNTS.replace("timestamp", "Date,Time").replace(" ", ","),
        COUNTS.replace("09:20,40", "09:20,15\n2024-03-13 09:20,25"),
    ],
)
def test_counts_become_rates(text):
    assert steps(text, kind="counts", time_unit="min") == ([0, 10, 20], [3, 0, 4], 30)


def test_rates_are_taken_as_they_are():
    assert steps(COUNTS, kind="rates", time_unit="10min") == ([0, 1, 2], [30, 0, 40], 3)
    assert steps("t,r\n0,1\n1,2\n1,-3\n3,4\n9,5\n", kind="rates") == ([0, 1, 3, 9], [1, -3, 4, 5], 11)


def test_a_start_cuts_the_data():
    assert steps(COUNTS, kind="counts", time_unit="min", start="2024-03-13 09:15") == ([0, 5], [0, 4], 15)
    assert steps(GAPPED, kind="counts", start=25) == ([0], [3], 5)


def test_gaps_are_filled_only_when_asked():
    for kind in ("rates", "counts"):
        with pytest.raises(hy.DataError, match=r"row 5: it comes 15 after.*gaps='zero' or gaps='hold'"):
            steps(GAPPED + "30,1\n", kind=kind)
    assert steps(GAPPED, kind="counts", gaps="zero") == ([0, 5, 10, 15, 25], [2, 4, 1, 0, 3], 30)
    assert steps(GAPPED.replace("20", ""), kind="counts", gaps="hold") == ([0, 10, 25], [2, 1, 3], 30)


def test_gaps_are_honoured_however_few_rows_are_regular():
    text = "time,rate\n" + "".join(f"{t},2\n" for t in (0, 5, 10, 15, 1000, 1005, 1015, 1020))
    times, values, duration = steps(text, kind="rates", gaps="zero")
    assert np.diff(times, append=duration) @ values == 8 * 5 * 2
    with pytest.warns(hy.ModelWarning, match="row 6: it comes 985 after.*may be missing.*is held"):
        assert set(steps(text, kind="rates")[1]) == {2}
    with pytest.warns(hy.ModelWarning, match="median of uneven spacings"):
        assert steps("t,r\n0,1\n1,2\n3,4\n9,5\n", kind="rates", gaps="zero")[1] == [1, 2, 4, 0, 5]


@pytest.mark.parametrize("window", [None, 5])
def test_an_early_row_cuts_the_interval_before_it_short(window):
    text = "t,n\n0,10\n5,10\n10,9\n13,5\n18,10\n"
    assert steps(text, kind="counts", window=window) == ([0, 5, 10, 13, 18], [2, 2, 3, 1, 2], 23)


@pytest.mark.parametrize(
    "options", [{"kind": "counts"}, {"kind": "arrivals", "window": "7s"}, {"kind": "rates", "sort": True}]
)
def test_the_order_of_the_rows_does_not_matter(options):
    stamps = pd.date_range("2024-03-01 09:00:00.1", periods=50, freq="3100ms")
    frame = pd.DataFrame({"time": stamps, "n": np.arange(50)})
    shuffled = frame.sample(frac=1, random_state=1).to_csv(index=False)
    assert steps(shuffled, time_unit="min", **options) == steps(
        frame.to_csv(index=False), time_unit="min", **options
    )


def test_sorting_does_not_hide_the_end_of_summer_time():
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = "time,n\n" + "".join(f"2024-10-27 {each},1\n" for each in clock)
    with pytest.warns(hy.ModelWarning, match="row 5.*clocks go back.*timezone="):
        steps(text, kind="counts", time_unit="h")
    assert steps(text, kind="counts", time_unit="h", timezone="Europe/Paris")[1:] == ([2] * 6, 3)


@pytest.mark.parametrize("notes", [("", ""), ("NA", ""), ("checked", "N/A")])
def test_the_only_column_with_numbers_holds_the_values(notes):
    text = "time,notes,rate\n0,{},2\n5,{},0\n".format(*notes)
    assert steps(text, kind="rates") == ([0, 5], [2, 0], 10)
    assert list(hy.Trace.read(pd.read_csv(io.StringIO(text)), kind="rates").values) == [2, 0]


def test_a_very_wide_table_is_not_searched_for_its_values():
    text = (
        "time" + "".join(f",c{k}" for k in range(12_000)) + "".join(f"\n{t}{',3' * 12_000}" for t in (0, 1))
    )
    assert steps(text, kind="rates", column="c11999") == ([0, 1], [3, 3], 2)
    with pytest.raises(hy.DataError, match=r"12,001 columns.*`column`"):
        steps(text, kind="rates")


def test_arrivals_are_counted_in_windows():
    options = {"kind": "arrivals", "window": 2}
    assert steps(CARS, **options) == ([0, 2, 6, 8], [1.5, 0, 0.5, 0.5], 10)
    assert steps(CARS, **options, where={"detector": [16, 17]}) == steps(CARS, **options)
    assert steps(CARS, **options, where={"Detector": 16}, column="axles") == (
        [0, 2, 6, 8],
        [2.5, 0, 1, 0],
        10,
    )
    assert steps("when\n0,5\n2,5\n", **options) == ([0, 2], [0.5, 0.5], 4)
    assert steps(COUNTS, kind="arrivals", window="15min", time_unit="h") == ([0, 0.25], [8, 4], 0.5)


@pytest.mark.parametrize("window", [1e-3, 0.1, 7, 1e4])
def test_arrivals_keep_their_total(window):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"time": rng.exponential(size=500).cumsum().round(1), "size": rng.random(500)})
    trace = hy.Trace.read(frame, kind="arrivals", column="size", window=window)
    assert np.diff(trace.times, append=trace.duration) @ trace.values == approx(frame["size"].sum())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GAPPED, {"kind": "count"}, "kind='rates' or kind='counts'"),
        (GAPPED, {"kind": "counts", "window": 20}, "row 3: it comes 5 after"),
        (GAPPED, {"kind": "counts", "window": "5min"}, "model time has no unit"),
        (GAPPED, {"kind": "counts", "start": 99}, "earlier `start`"),
        (GAPPED, {"kind": "counts", "start": -1, "gaps": "hold"}, "no value is known at time 0"),
        ("t,r\n0,1\n2,1\n1,1\n", {"kind": "rates"}, "row 4.*earlier than '2'.*sort=True"),
        ("t,n\n0,1\n1,\n", {"kind": "counts"}, "row 3: 'n' is empty"),
        ("t,n\n0,1\n1,-1\n", {"kind": "counts"}, "row 3.*negative"),
        ("t,n\n0,1\n", {"kind": "counts"}, "only one time"),
        ("t,n\n", {"kind": "counts"}, "no rows"),
        ("0,1\n1,2\n", {"kind": "counts"}, "no column names"),
        ("a,b\n0,1\n1,2\n", {"kind": "counts"}, "times with `time`"),
        ("t\n1700000000\n1700000001\n", {"kind": "arrivals", "window": 1}, "start=1700000000"),
        (CARS, {"kind": "counts"}, "counts with `column`"),
        (CARS, {"kind": "arrivals"}, "window=10"),
        (CARS, {"kind": "arrivals", "window": 0}, "`window` is 0"),
        (CARS, {"kind": "arrivals", "window": 1, "where": {"detector": 3}}, "Choose from '16', '17'"),
    ],
)
def test_a_doubtful_trace_is_refused(text, options, message):
    with pytest.raises(hy.DataError, match=message):
        steps(text, **options)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs the command in a folder with a few files, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    files = {"counts.csv": COUNTS, "cars.csv": CARS, "two.py": TWO_INPUTS, "queue.py": QUEUE.read_text()}
    for name, text in files.items():
        Path(name).write_text(text)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["hyipa", *line.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("always")
            main()
        return stop.value.code, *capsys.readouterr()

    return run


TRAFFIC = "queue.py --signal alpha=counts.csv --kind counts --time-unit min"


@pytest.mark.parametrize("method", ["ipa", "finite-difference"])
def test_one_more_unit_of_buffer_saves_one_for_each_busy_period_with_a_loss(run, method):
    result = json.loads(run(f"estimate {TRAFFIC} --method {method} --json")[1])
    assert (result["horizon"], result["paths"]) == (30, 1)
    assert result["costs"]["loss"]["mean"] == approx(70 - 20 * 1.05 - 2 * 2)
    assert result["gradient"]["loss"]["theta"]["mean"] == approx(-2)


def test_the_other_verbs_take_signals(run):
    assert "nothing is random" in run(f"estimate {TRAFFIC}")[1]
    assert json.loads(run(f"check {TRAFFIC} --json")[1])["verdict"]["loss"]["theta"] == "consistent"
    status, _, errors = run(f"simulate {TRAFFIC} --horizon 40")
    assert status == 0
    assert "counts.csv ends at 30, so 'alpha' stays at 4" in errors


def test_options_for_one_signal_of_two(run):
    line = "simulate two.py --signal a=cars.csv --signal b=cars.csv --kind arrivals --window 2 --json"
    result = json.loads(run(f"{line} --where a:detector=16 --column b:axles")[1])
    assert result["costs"] == approx({"total a": 3, "total b": 13})


def test_the_log_of_a_path(run):
    assert run("simulate queue.py --horizon 20 --seed 1 --log log.csv")[0] == 0
    (chunk,) = read_log("log.csv", values=["x"])
    expected = hy.simulate(hy.load(QUEUE), 20, rng=1).to_pandas()
    assert (list(chunk.times), list(chunk.values["x"])) == (list(expected["time"]), list(expected["x"]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("queue.py --signal alpha=counts.csv", "Add --kind rates"),
        ("queue.py --signal alpha=counts.csv --kind counts", "--time-unit s"),
        ("queue.py --horizon 9 --kind counts", "Add --signal"),
        ("queue.py --horizon 9 --log log.doc", ".csv"),
        (TRAFFIC.replace("alpha", "alfa"), "Did you mean 'alpha'"),
        (f"{TRAFFIC} --kind rates", "both 'counts' and 'rates'"),
        (f"{TRAFFIC} --signal b=cars.csv", "--start"),
    ],
)
def test_bad_options(run, line, message):
    status, _, errors = run(f"simulate {line}")
    assert status == 2
    assert message in errors
