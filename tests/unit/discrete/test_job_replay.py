"""`replay_jobs` and `hyipa queue`, beside a queue that is run job by job in exact fractions."""

import io
import json
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hyipa as hy
from hyipa.discrete import replay_jobs

THREE = "arrival,start,end\n0,0,2\n1,2,3\n5,5,6\n"


def replayed(text, **options):
    return replay_jobs(io.StringIO(text), **options)


def by_hand(arrivals, services, servers, size=None):
    """The start of each job, or None if it is lost."""
    free, ends, starts = [0] * servers, [], []
    for arrival, service in zip(arrivals, services, strict=True):
        if size is not None and sum(end > arrival for end in ends) >= size:
            starts.append(None)
            continue
        starts.append(max(arrival, min(free)))
        ends.append(starts[-1] + service)
        free[free.index(min(free))] = ends[-1]
    return starts


def mean_wait(arrivals, starts):
    waits = [start - arrival for arrival, start in zip(arrivals, starts, strict=True) if start is not None]
    return sum(waits) / len(waits)


@pytest.mark.parametrize("seed", range(12))
def test_every_figure_on_shuffled_records_full_of_ties(seed):
    rng, servers, hair = np.random.default_rng(seed), 1 + seed % 4, Fraction(1, 10**9)
    arrivals = [Fraction(int(each), 10) for each in np.cumsum(rng.integers(1, 6, 80))]
    services = [Fraction(int(each), 10) for each in rng.integers(0, 6 * servers, 80)]
    starts = by_hand(arrivals, services, servers)
    frame = pd.DataFrame({"arrival": arrivals, "start": starts, "duration": services}).astype(float)
    result = replay_jobs(frame.sample(frac=1, random_state=seed))

    def wait(scale, count=servers):
        return mean_wait(arrivals, by_hand(arrivals, [each * scale for each in services], count))

    assert (result.servers, result.fit["verdict"]) == (servers, "exact")
    for row in result.changes:
        assert row["wait"] == pytest.approx(
            float(wait(1 / Fraction(row["speed"]), row["servers"])), abs=1e-12
        )
    assert result.derivative["wait"] == pytest.approx(float((wait(1) - wait(1 - hair)) / hair))
    assert result.derivative_above["wait"] == pytest.approx(float((wait(1 + hair) - wait(1)) / hair))
    for row in result.buffers:
        limited = by_hand(arrivals, services, servers, row["size"])
        assert row["lost"] == limited.count(None)
        assert row["wait"] == pytest.approx(float(mean_wait(arrivals, limited)), abs=1e-12)
    assert [row["lost"] > 0 for row in result.buffers] == [True] * (len(result.buffers) - 1) + [False]


def test_times_with_every_digit_fit_exactly():
    rng = np.random.default_rng(1)
    arrivals, services = 1000 + np.cumsum(rng.exponential(1, 2000)), rng.exponential(2.7, 2000)
    starts = np.array(by_hand(arrivals, services, 3))
    result = replay_jobs(pd.DataFrame({"arrival": arrivals, "start": starts, "end": starts + services}))
    assert (result.servers, result.fit["verdict"], result.fit["most_in_service"]) == (3, "exact", 3)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (THREE, {}),
        ("time,service\n5,1\n0,2\n1,1\n", {}),
        ("Submit;Wait time;Run time\n0;0;2,0\n1;1;1\n5;0;1\n", {}),
        ("createdAt,completedAt,duration\n0,2,2\n1,3,1\n5,6,1\n", {}),
        ("arrival_s,duration_ms\n0,2000\n1,1000\n5,1000\n", {}),
        (
            "a,tokens\n0,40\n1,20\n5,20\n",
            {"arrival": "a", "duration": "tokens", "time_unit": "s", "duration_unit": "50ms"},
        ),
        (
            "timestamp,duration\n2024-03-01 23:59,0:02:00\n2024-03-02 00:00,0-00:01:00\n"
            "2024-03-02 00:04,0 days 00:01:00\n",
            {"time_unit": "min"},
        ),
        (
            "arrival date,arrival time,duration\n2024-03-01,23:59,2:00\n2024-03-02,00:00,1:00\n2024-03-02,00:04,1:00\n",
            {"time_unit": "min", "duration_unit": "min"},
        ),
        ("pool,arrival,start,end\na,0,0,2\nb,0,0,9\na,1,2,3\na,5,5,6\n", {"where": {"pool": "a"}}),
        (THREE + "2,Unknown,4\n", {}),
        (THREE + "2,-1,4\n,1,2\n", {"skip_faulty": True}),
    ],
)
def test_the_ways_to_write_three_jobs(text, options):
    result = replayed(text, **options)
    assert result.changes[0]["sojourn"] == pytest.approx(5 / 3)
    assert result.derivative["sojourn"] == pytest.approx(2)
    assert (
        sum(result.counts[key] for key in ("filtered", "faulty", "never_started", "replayed"))
        == text.count("\n") - 1
    )


def test_rows_that_are_the_same_in_every_column_are_counted():
    text = "id,arrival,duration,pool\n1,0,2,a\n2,0,2,a\n1,0,2,a\n3,5,1,b\n3,5,1,b\n1,0,2,a\n3,5,1,\n"
    result = replayed(text)
    assert (result.counts["duplicated"], result.counts["replayed"]) == (3, 7)
    assert "Duplicated: 3 rows" in str(result)
    assert replayed(text, where={"pool": "a"}).counts["duplicated"] == 2
    assert "Duplicated" not in str(replayed(THREE))


def test_duplicates_are_found_far_apart_and_beside_columns_of_any_type():
    many = pd.DataFrame({"arrival": [*range(70_000), 0], "duration": 0.5})
    assert replay_jobs(many, speeds=[], sizes=[]).counts["duplicated"] == 1
    odd = pd.DataFrame({"arrival": 0, "duration": 1, "tags": [[1], [2], [1]], "raw": b"\xff", "z": 1j})
    odd["sparse"] = pd.arrays.SparseArray([0, 0, 0])
    assert replay_jobs(odd).counts["duplicated"] == 1


def test_a_formula_with_no_value_matters_only_in_a_column_that_is_used(tmp_path):
    book = openpyxl.Workbook()
    for row in (["arrival", "duration", "fee"], [0, 1, "=1+1"], [0, 1, "=1+1"], [4, 1, "=1+1"]):
        book.active.append(row)
    book.save(file := tmp_path / "jobs.xlsx")
    assert replay_jobs(file).counts["duplicated"] == 1
    with pytest.raises(hy.DataError, match="row 2: 'fee'"):
        replay_jobs(file, duration="fee")


def test_stored_timestamps_and_spans():
    arrivals = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta([0, 1, 5, 6], unit="h")
    frame = pd.DataFrame({"arrival": arrivals, "duration": pd.to_timedelta([2, 1, 1, None], unit="h")})
    result = pickle.loads(pickle.dumps(replay_jobs(frame, time_unit="h")))
    assert result.changes[0]["sojourn"] == pytest.approx(5 / 3)
    assert "1 job that never started" in repr(result)
    assert "Fit: unknown" in repr(result)


def test_a_job_that_never_ends_keeps_its_server_at_any_speed():
    result = replayed("arrival,start,end\n0,0,\n1,1,5\n2,5,7\n", speeds=[2])
    assert (result.servers, result.fit["verdict"], result.counts["never_ended"]) == (2, "exact", 1)
    assert (result.changes[1]["wait"], result.changes[1]["sojourn"]) == pytest.approx((1 / 3, 2))


def test_last_come_first_served_fits_poorly_though_its_mean_wait_is_right():
    with pytest.warns(hy.IPAWarning, match="do not say what the recorded system would do"):
        result = replayed("arrival,start,end\n0,0,4\n1,12,16\n2,8,12\n3,4,8\n", servers=1)
    assert result.recorded["wait"] == result.changes[0]["wait"]
    assert (result.fit["misfit"], result.fit["overtaking"]) == (pytest.approx(16 / 18), 2)


def test_set_ups_and_overlaps_and_no_waits():
    late = replayed("arrival,start,end\n0,1,11\n1,11,21\n2,21,31\n3,31,41\n")
    assert (late.fit["verdict"], late.fit["misfit"], late.fit["idle_share"]) == ("close", 4 / 58, 1 / 58)
    overlapping = replayed("arrival,start,end\n0,0,10\n1,9.9,20\n2,20,30\n")
    assert (overlapping.servers, overlapping.fit["most_in_service"]) == (1, 2)
    assert replayed("arrival,start,end\n0,0,3\n1,1,2\n").fit["verdict"] == "untested"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (THREE + "7,6,8\n", {}, "row 5: 'start' is earlier than 'arrival'.*skip_faulty"),
        (THREE + "7,8,7\n", {}, "row 5: 'end' is earlier than the start"),
        ("id,arrival,duration\na,1,1\nTotal,1,1\n", {}, "row 3: 'id' is 'Total'"),
        ("arrival,duration\ns,s\n1,1\n", {}, "row 2: 'arrival' is 's'"),
        ("arrival,end\n0,1\n", {}, "how long a job was served"),
        ("a,duration\n0,1\n", {}, "Name that of the arrival"),
        ("created,submitted,duration\n0,0,1\n", {}, "'created' or 'submitted'"),
        ("time,duration\n2024-03-01 10:00,1\n", {}, "duration_unit='s'"),
        ("time,duration_ms\n0,1\n", {}, "time_unit='s'"),
        ("time,duration\n10:00,1:30\n", {}, "hours and minutes, or minutes and seconds"),
        ("arrival,start,end\n0,,\n", {}, "no job that both started and ended"),
        (THREE, {"duration_unit": "ms"}, "no column of durations"),
        (THREE, {"servers": 2, "sizes": [1]}, "counts the jobs in service"),
        (THREE, {"speeds": [0]}, "above 0"),
    ],
)
def test_what_is_refused(text, options, message):
    with pytest.raises(hy.Error, match=message):
        replayed(text, **options)


def test_the_command(command):
    Path("jobs.csv").write_text(THREE)
    status, output, _ = command("queue jobs.csv --json --sizes 1..2 --plot jobs.png")
    answer = json.loads(output)
    assert (status, answer["format"], answer["version"]) == (0, "hyipa queue", 1)
    assert [row["lost"] for row in answer["buffers"]] == [1, 0]
    assert Path("jobs.png").read_bytes().startswith(b"\x89PNG")
    assert "mean sojourn 2." in command("queue jobs.csv")[1]


def every_five_minutes(first, form):
    """Each job takes 4 minutes, so the load is 0.8 over the time from the first arrival to the last."""
    arrivals = pd.date_range(first, periods=41, freq="5min", tz="Europe/Paris")
    return pd.DataFrame({"arrival": arrivals.strftime(form), "duration_min": 4})


@pytest.mark.parametrize(
    ("first", "form", "words"),
    [
        ("2024-03-31 00:00", "%d.%m.%Y %H:%M", "row 25.*when clocks go forward"),
        ("2024-10-27 01:00", "%d.%m.%Y %H:%M", "row 25.*when clocks go back"),
        ("2024-05-01 23:00", "%H:%M", "row 13.*pass midnight"),
    ],
)
def test_local_times_that_jump_are_warned_of(first, form, words):
    with pytest.warns(hy.ModelWarning, match=words):
        replay_jobs(every_five_minutes(first, form))


def test_a_zone_settles_a_skipped_hour():
    result = replay_jobs(every_five_minutes("2024-03-31 00:00", "%d.%m.%Y %H:%M"), timezone="Europe/Paris")
    assert result.changes[0]["load"] == pytest.approx(41 * 4 / 200)
