"""Event logs, as people save them."""

import datetime
import io
import os
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hyipa as hy
from hyipa.data import lines
from hyipa.data.logs import read_log

CLEAN = "time,event,x\n0.25,starts,1.5\n2,débordé,\n2,drains,1250.5\n"
EXPECTED = [(0.25, "starts", 1.5), (2, "débordé", None), (2, "drains", 1250.5)]


def chunks(source, values=("x",), **options):
    if isinstance(source, str | bytes):
        source = io.BytesIO(source.encode() if isinstance(source, str) else source)
    return list(read_log(source, values=values, **options))


def records(source, **options):
    return [
        (time, event, None if np.isnan(x) else x)
        for chunk in chunks(source, **options)
        for time, event, x in zip(chunk.times, chunk.events, chunk.values["x"], strict=True)
    ]


def times(*stamps, **options):
    text = "time;event\n" + "".join(f"{stamp};a\n" for stamp in stamps)
    return [time for chunk in chunks(text, **{"time_unit": "s", **options}) for time in chunk.times]


@pytest.fixture(params=[1 << 22, 7], ids=["whole", "in pieces"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", request.param)


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", "\n  \n")),
        CLEAN.rstrip(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("time,event,x", "TIME,Event,X"),
        "Log of pump 3, March\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("é,", "é,NA"),
        'note,x,event,time\n"a\nb",1.5,starts,.25\n5" pipe,, "débordé",2\n?,1250.5,drains,2e0,\n',
    ],
)
def test_any_saving_gives_the_same_rows(saved, any_block_size):
    assert records(saved) == EXPECTED


def test_rows_have_the_numbers_that_an_editor_shows(any_block_size):
    found = chunks('title\n\ntime,event\n1,a\n\n2,"b\nc"\n3,d\n')
    assert [row for chunk in found for row in chunk.rows] == [4, 6, 8]


def test_a_code_page_matters_only_in_cells_that_are_used():
    assert records(CLEAN.encode("cp1252"), encoding="cp1252") == EXPECTED
    assert records("time,event,x,note\n1,a,2,café\n".encode("cp1252")) == [(1, "a", 2)]
    with pytest.raises(hy.DataError, match=r"row 3.*encoding='cp1252'"):
        chunks(CLEAN.encode("cp1252"))
    with pytest.raises(hy.DataError, match=r"may be 'débit'.*encoding"):
        chunks("time,event,débit\n1,a,2\n".encode("cp1252"), values=["débit"])


def test_an_exact_name_wins():
    (chunk,) = chunks("time,event,X,Y  After\n0,a,1,2\n", values=["x", "X", "y after", "z"])
    assert {name: list(column) for name, column in chunk.values.items()} == {"X": [1], "y after": [2]}


def test_a_frame():
    frame = pd.read_csv(io.StringIO(CLEAN)).assign(other=[{}, 1, "?"])
    assert records(frame) == records(frame.set_index("time")) == EXPECTED
    assert records(frame.assign(x=["1,5", None, 1250.5], event=frame.event.astype("category"))) == EXPECTED
    assert list(chunks(frame)[0].rows) == [1, 2, 3]


def test_a_workbook(tmp_path):
    book, noon = openpyxl.Workbook(), datetime.datetime(2024, 3, 1, 12)
    book.active.append(["Notes"])
    sheet = book.create_sheet("March")
    for row in (["Pump 3"], [], [None, "Time", "event", "x"], [None, noon, "a", 1.234], []):
        sheet.append(row)
    sheet.append([None, "2024-03-01 12:01", 7, "2,5"])
    book.save(file := tmp_path / "log.xlsx")
    assert records(file, time_unit="s") == [(0, "a", 1.234), (60, "7", 2.5)]
    book.copy_worksheet(sheet)
    book.save(file)
    with pytest.raises(hy.DataError, match="sheet='March' or sheet='March Copy'"):
        chunks(file, time_unit="s")
    assert list(chunks(file, time_unit="s", sheet="march")[0].rows) == [4, 6]


@pytest.mark.parametrize("mode", ["rb", "r"])
def test_a_pipe_gives_each_row_as_it_arrives(mode):
    outlet, inlet = os.pipe()
    os.set_blocking(outlet, False)  # so that reading ahead fails the test and does not hang it
    with open(outlet, mode) as stream, open(inlet, "wb", buffering=0) as feed:
        found = read_log(stream, values=[])
        feed.write(b"time,event\n1,a\n")
        assert list(next(found).events) == ["a"]
        feed.write(b"2,b\n")
        assert list(next(found).times) == [2]


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-13 14:05:00",
        "2024-03-13T14:05:00.000000000",
        "2024/3/13 14:05",
        "13.03.2024 14:05:00,0",
        "3/13/2024 2:05:00 PM",
        "13-Mar-24 14:05",
        "March 13th, 2024 at 2:05 p.m.",
        "Wed Mar 13 14:05:00 2024",
        "20240313T140500",
        "2024-03-13T13:05:00Z",
        "2024-03-13 08:05:00-05:00",
        "2024-03-13 14:05:00 CET",
        "2024-03-13 22:05 Asia/Tokyo",
        "Wed, 13 Mar 2024 13:05:00 GMT",
        "13/Mar/2024:18:35:00 +0530",
    ],
)
def test_spellings_of_one_moment(stamp):
    assert times(stamp, start="2024-03-13 14:00", timezone="Europe/Paris", time_unit="min") == [5]


def test_clock_times():
    assert times("2024-01-01 00:00:00.000000001", "2024-01-01 00:00:00.5") == [0, 0.499999999]
    assert times("1/2/2024 12:00 AM", "1/2/2024 12:30 PM", dates="dmy", time_unit="30min") == [0, 25]
    assert times("01/02/2024", "13/02/2024", time_unit="day") == [0, 12]
    assert times("9:00:00", "25:00:00", time_unit="h") == [0, 16]
    assert times("2024-03-31 01:30", "2024-03-31 03:30", timezone="Europe/Paris") == [0, 3600]
    assert times("2024-10-27 02:45", "2024-10-27 02:15", timezone="Europe/Paris") == [0, 1800]
    assert times("100", "101.5", time_unit=None, start=100) == [0, 1.5]
    (chunk,) = chunks("date,time,event\n2024-01-01,09:00,a\n2024-01-02,10:00,a\n", time_unit="h")
    assert list(chunk.times) == [0, 25]


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["2024-01-01"], {"time_unit": None}, "row 2: 'time' is '2024-01-01', a clock time.*time_unit='s'"),
        (["5"], {}, "a plain number.*Leave out `time_unit`"),
        (["2024-01-01"], {"time_unit": "month"}, "`time_unit` is 'month'"),
        (["2024-01-01"], {"start": "soon"}, "^`start` is 'soon', which is not a timestamp"),
        (["2024-01-01"], {"timezone": "Mars/Base"}, "`timezone` is 'Mars/Base'"),
        (["01/02/2024"], {}, "row 2.*dates='dmy' or dates='mdy'"),
        (["13/02/2024", "02/14/2024"], {}, "row 3.*order dmy"),
        (["2024-02-28", "2024-02-30"], {}, "row 3.*not a timestamp"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "row 3.*no time zone"),
        (["2024-01-01 10:00 CST"], {}, "'CST' alone"),
        (["2024-03-31 02:30"], {"timezone": "Europe/Paris"}, "skip or show twice"),
        (["2024-10-27 02:30"], {"timezone": "Europe/Paris"}, "skip or show twice"),
    ],
)
def test_a_doubtful_time_is_refused(stamps, options, message):
    with pytest.raises(hy.DataError, match=message):
        times(*stamps, **options)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1;a;1\n;b;1\n", "row 3: 'time' is empty"),
        ("1; ;1\n", "row 2: 'event' is empty"),
        ("1;a;big\n", "row 2: 'x' is 'big', which is not a number"),
        ("2;a;1\n\n1;a;1\n", "row 4: 'time' is '1', which is earlier than '2' in row 2"),
        ("1;a;1.234\n", "row 2: 'x' is '1.234', whose mark may"),
        ("1;a;1,5\n2;a;2.5\n", "row 3: 'x' is '2.5', but the decimal mark is ',', since row 2"),
        ("1;a;1;5\n", "row 2: '1;a;1;5' has 4 cells under 3"),
        ('1;a;1\n2;"b;1\n3;c;1\n', "row 3: a quotation mark"),
    ],
)
def test_a_doubtful_row_is_refused(body, message, any_block_size):
    with pytest.raises(hy.DataError, match=re.escape(message)):
        chunks("time;event;x\n" + body)


def test_the_decimal_option_settles_a_doubt():
    assert [records("time;event;x\n1;a;1.234\n", decimal=mark)[0][2] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"when,event\n1,a\n", "row 1 has 'when', 'event'"),
        (b"time,event,x,x\n", "columns 3 .* and 4"),
        (b"PK\x03\x04 cut short", "not a sound xlsx"),
        (b"PAR1 cut short", "not a sound Parquet"),
        (b"\xd0\xcf\x11\xe0", "old or a password-protected"),
        (None, "Cannot read"),
    ],
)
def test_a_file_that_is_no_log(content, message, tmp_path):
    if content is not None:
        (tmp_path / "log").write_bytes(content)
    with pytest.raises(hy.DataError, match=message):
        chunks(tmp_path / "log")
