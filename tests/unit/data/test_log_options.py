"""A log in its owner's words: columns, codes, filters and order, from keywords, flags or a TOML file."""

import io
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hyipa as hy
from hyipa.data import lines, sorting
from hyipa.data.logs import read_log

QUEUE = Path(__file__).parents[3] / "dsl" / "fluid_queue.py"

# One busy period overflows, at 3, and ends at 9.
GRADIENT = {"loss": {"theta": -1}, "workload": {"theta": 6}}
PLAIN = "time,event\n1,starts\n3,fills\n4,drains\n9,empties\n"
RAW = """\
Stamp,Tank,Code,Bit
2024-03-13 09:09,A,7,0
2024-03-13 09:03,A,8,1
2024-03-13 08:00,B,7,1
2024-03-13 09:01,A,7,1
Stamp,A,Code,Bit
2024-03-13 09:00,A,99,
2024-03-13 09:04,A,8,0
"""
TOML = """\
version = 1
time = "Stamp"
time_unit = "min"
skip_others = true
sort = true

[where]
Tank = "A"

[codes]
starts = { Code = 7, Bit = 1 }
empties = { Code = 7, Bit = 0 }
fills = [{ Code = 8, Bit = [1, 2] }, { Code = 9 }]
drains = { Code = 8, Bit = 0 }
"""
FLAGS = (
    "--time Stamp --time-unit min --skip-others --sort --where Tank=A --code starts:Code=7,Bit=1 "
    "--code empties:Code=7,Bit=0 --code fills:Code=8,Bit=1,Bit=2 --code fills:Code=9 --code drains:Code=8,Bit=0"
)


@pytest.fixture(scope="module")
def estimator():
    return hy.derive(hy.load(QUEUE))


@pytest.fixture(autouse=True)
def files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("raw.csv").write_text(RAW)
    Path("tank.toml").write_text(TOML)


def rows(text, values=(), **options):
    found = read_log(io.StringIO(text), values=values, events=("a", "b"), **options)
    return [
        row for chunk in found for row in zip(chunk.times, chunk.events, *chunk.values.values(), strict=True)
    ]


@pytest.mark.parametrize("name", ["timestamp", "TimeStamp", "Time (s)", "t_s", "event time"])
def test_a_column_named_as_times_are(name):
    assert rows(f"{name},event,service time\n1,a,5\n", ["service time"]) == [(1, "a", 5)]


def test_columns_are_chosen():
    text = "time,at,event,what,x,Level (m)\n9,1,z,a,9,2.5\n"
    assert rows(text, ["x"], time="at", event="what", columns={"x": "level (m)"}) == [(1, "a", 2.5)]


def test_codes_are_matched_loosely_unless_two_are_alike():
    assert rows("time,event\n1,On\n2,7.0\n3,b\n", codes={"a": ["ON", 7]}) == [(1, "a"), (2, "a"), (3, "b")]
    assert rows("time,event\n1,G\n2,g\n", codes={"a": "G", "b": "g"}) == [(1, "a"), (2, "b")]


def test_an_event_with_codes_is_not_known_by_its_name():
    text, codes = "time,event,phase\n1,a,2\n2,a,6\n", {"a": {"event": "a", "phase": 6}}
    assert rows(text, codes=codes, skip_others=True) == [(2, "a")]


def test_rows_that_are_passed_over_may_hold_anything():
    text = "time,event,x\n1,a,2\nlater,heartbeat,ok\n0,,\n3,b,4\n"
    assert rows(text, ["x"], skip_others=True) == [(1, "a", 2), (3, "b", 4)]


def test_the_rows_passed_over_are_counted_up_to_the_horizon(estimator):
    text = PLAIN.replace("3,", "2,heartbeat\n3,") + "11,starts\n12,heartbeat\n"
    result = estimator.run(io.StringIO(text), 10, skip_others=True)
    assert (result.gradient, result.passed_over) == (GRADIENT, 1)
    assert "Passed over 1 row of other events (event): 'heartbeat'" in str(result)
    with pytest.raises(hy.DataError, match=r"row 3: 'heartbeat'.*skip_others=True"):
        estimator.run(io.StringIO(text))
    assert estimator.run(io.StringIO(PLAIN + "11,heartbeat\n"), 10).gradient == GRADIENT


def test_a_file_of_options(estimator):
    result = estimator.run("raw.csv", options="tank.toml")
    assert (result.gradient, result.horizon, result.passed_over) == (GRADIENT, 9, 3)
    assert "Time 0 is 2024-03-13 09:00, in row 7" in str(result)
    assert estimator.run("raw.csv", options="tank.toml", time_unit="s").gradient["workload"]["theta"] == 360


@pytest.mark.parametrize("flags", [FLAGS, "--options tank.toml"])
def test_the_command(flags, command):
    result = json.loads(command("replay", QUEUE, "raw.csv", "--json", *flags.split())[1])
    assert (result["gradient"], result["passed_over"]) == (GRADIENT, 3)


def test_a_later_start_begins_mid_run(estimator):
    text = PLAIN + "11,starts\n12,fills\n13,drains\n17,empties\n"
    with pytest.warns(hy.IPAWarning, match="begins mid-run"):
        result = estimator.run(io.StringIO(text), start=5)
    assert (result.gradient, result.passed_over) == ({"loss": {"theta": -1}, "workload": {"theta": 5}}, 3)
    assert estimator.run(io.StringIO(text), start=10, midrun=False).gradient == result.gradient
    with pytest.raises(hy.DataError, match="all its events before `start`"):
        estimator.run(io.StringIO(text), start=20)


@pytest.mark.parametrize("line", ["resolution = -1", 'midrun = "yes"', "tolerance = { y = 1 }"])
def test_a_fault_in_how_the_log_is_held_gives_its_line(estimator, line):
    Path("tank.toml").write_text(f"version = 1\n{line}\n")
    with pytest.raises(hy.Error, match=r"\(tank.toml, line 2\)"):
        estimator.run(io.StringIO(PLAIN), options="tank.toml")


def test_a_tuner_takes_the_same_options():
    plain, raw = (hy.Tuner(hy.load(QUEUE), "workload") for _ in range(2))
    plain.tell(io.StringIO(PLAIN), 10)
    raw.tell("raw.csv", 10, options="tank.toml")
    assert raw.ask() == plain.ask() != {"theta": 2}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1\n", "", "tank.toml has no version"),
        ("version = 1", "version = 2", "line 1: the version is 2"),
        ("sort =", "srot =", "line 5: 'srot' is no option.*Did you mean 'sort'"),
        ("sort = true", 'sort = "no"', r"line 5\) is 'no'.*sort = true"),
        ("sort = true", "sort = yes", "line 5: 'sort = yes' is not valid TOML"),
        ("sort = true", 'sheet = "May"', r"line 5\) is 'May', but raw.csv is no workbook"),
        ("sort = true", "sort = false", "row 3.*earlier.*sort = true"),
        ("skip_others = true", "", "row 6.*not a timestamp"),
        ('"min"', '"month"', r"line 3\) is 'month'"),
        ('"Stamp"', '"When"', r"columns 'When' and.*`time` \(tank.toml, line 2\)"),
        ('Tank = "A"', 'Pump = "A"', r"no column 'Pump', which `where` \(tank.toml, line 8\)"),
        ('Tank = "A"', 'Tank = "C"', "no row whose 'Tank' is 'C'. Choose from 'A', 'B'"),
        ('Tank = "A"', "Tank = []", r"line 8\) has \[\]"),
        ("drains =", "drain =", r"'drain' in `codes` \(tank.toml, line 14\) is no event.*'drains'"),
        ("Code = 9", "Code = 7", "row 2: Code '7' with Bit '0' is the code of both 'empties' and 'fills'"),
        ("[where]", '[columns]\nlevel = "Bit"\n[where]', r"line 8\) is no value that the estimator reads"),
        ("[where]", '[where]\nencoding = "cp1252"', "no column 'encoding'"),
    ],
)
def test_a_fault_in_the_options_is_refused(estimator, old, new, message):
    Path("tank.toml").write_text(TOML.replace(old, new))
    with pytest.raises(hy.DataError, match=message):
        estimator.run("raw.csv", options="tank.toml")


def test_passing_over_hides_no_slip():
    with pytest.raises(hy.DataError, match=r"row 3.*may be the event 'b'"):
        rows("time,event\n1,a\n2,B\n", skip_others=True)
    with pytest.raises(hy.DataError, match="no row with an event of the model"):
        rows("time,event\n1,on\n", skip_others=True)
    with pytest.warns(hy.ModelWarning, match="no row with the code of 'b'"):
        rows("time,event\n1,a\n2,off\n", codes={"b": "of"}, skip_others=True)
    with pytest.warns(hy.ModelWarning, match="As far as the horizon.*no row with the code of 'b'"):
        rows("time,event\n1,off\n2,a\n", codes={"b": "of"}, skip_others=True, until=1.5)
    for options in ({"where": {"event": "on"}}, {"codes": {"a": "on"}, "skip_others": True}):
        with pytest.warns(hy.ModelWarning, match="row 3: 'event' is 'on.', which does not count as 'on'"):
            rows("time,event\n1,on\n2,on.\n", **options)


def test_sorting_no_rows():
    assert rows("time,event\n", sort=True) == []


def test_a_pipe_is_still_read_as_it_arrives():
    outlet, inlet = os.pipe()
    os.set_blocking(outlet, False)  # so that reading ahead fails the test and does not hang it
    with open(outlet, "rb") as stream, open(inlet, "wb", buffering=0) as feed:
        found = read_log(stream, values=[], events=["a"], codes={"a": {"id": 1}}, skip_others=True)
        feed.write(b"timestamp,id\n1,5\n2,1\n")
        assert list(next(found).times) == [2]


@pytest.mark.parametrize("seed", range(6))
def test_sorting_on_disk_keeps_tied_rows_in_the_order_of_the_file(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 300)
    monkeypatch.setattr(sorting, "RUN_BYTES", int(rng.integers(100, 4000)))
    times = rng.integers(0, rng.choice([3, 1000]), 300)
    frame = pd.DataFrame({"time": times, "event": rng.choice(["a", "b"], 300), "x": np.arange(300)})
    expected = sorted(frame.itertuples(index=False, name=None), key=lambda row: row[0])
    assert rows(frame.to_csv(index=False), ["x"], sort=True) == expected
