"""What Parquet files and workbooks keep outside their plain cells."""

import io
import re
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import hyipa as hy
from hyipa.data.logs import read_log


def parquet(table):
    pyarrow.parquet.write_table(pa.table(table), file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def rates(file, **options):
    trace = hy.Trace.read(file, kind="rates", **options)
    return list(trace.times), list(trace.values)


@pytest.mark.parametrize(
    ("index", "unit"),
    [
        (pd.RangeIndex(0, 15, 5, name="time"), None),
        (pd.Index([0.0, 5, 10], name="time"), None),
        (pd.date_range("2024-03-01", periods=3, freq="5min"), "min"),
        (pd.period_range("2024-03-01", periods=3, freq="5min", name="time"), "min"),
        (pd.timedelta_range(0, periods=3, freq="5min", name="time"), "min"),
    ],
    ids=lambda given: type(given).__name__,
)
def test_an_index_is_a_column(index, unit):
    frame = pd.DataFrame({"rate": [1, 2, 4]}, index=index)
    for source in (frame, io.BytesIO(frame.to_parquet())):
        assert rates(source, time_unit=unit) == ([0, 5, 10], [1, 2, 4])


def test_an_index_that_is_the_only_column_read():
    frame = pd.DataFrame({"size": [7, 8, 9]}, index=pd.RangeIndex(1, 7, 2, name="arrived"))
    trace = hy.Trace.read(io.BytesIO(frame.to_parquet()), kind="arrivals", time="arrived", window=4)
    assert list(trace.values) == [0.5, 0.25]


def test_an_index_that_no_longer_fits_is_refused():
    table = pa.table(pd.DataFrame({"rate": [1, 2, 4]}, index=pd.RangeIndex(0, 15, 5, name="time")))
    with pytest.raises(hy.DataError, match="index of 3 rows, but has 2"):
        rates(parquet(table[1:]))


@pytest.mark.parametrize(
    "text", [pa.string_view(), pa.binary_view(), pa.large_string(), pa.binary()], ids=str
)
def test_any_type_of_text(text):
    columns = {"time": ["1", "2", "3"], "event": ["a", "b", "a"], "pump": ["3", "4", "3"]}
    file = parquet({name: pa.array(cells, text) for name, cells in columns.items()})
    (chunk,) = read_log(file, values=[], where={"pump": 3})
    assert (list(chunk.times), list(chunk.events)) == ([1, 3], ["a", "a"])


def workbook(rows, result=None, awaits_calculation=True):
    """`result` is the XML of the type and value that each formula is to have."""
    book = openpyxl.Workbook()
    book.calculation.fullCalcOnLoad = awaits_calculation or None
    for row in rows:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name).decode()
            if result is not None:
                content = re.sub(
                    r">(<f>.*?</f>)<v ?(/>|></v>)", rf' t="{result[0]}">\1<v>{result[1]}</v>', content
                )
            new.writestr(name, content)
    return io.BytesIO(file.getvalue())


TOP = [["time", "rate"], [0, 1]]


@pytest.mark.parametrize(
    ("rows", "result", "cell"),
    [
        ([*TOP, ["=A2+5", "=B2"], [10, 3]], None, "row 3: 'time' is '=A2+5'"),
        ([TOP[0], ["=0", "=1"], ["=5", "=2"]], None, "row 2: 'time' is '=0'"),
        ([*TOP, [5, "=B2"]], None, "row 3: 'rate' is '=B2'"),
        ([*TOP, [5, "=B2"]], ("n", 0), "row 3: 'rate' is '=B2'"),
    ],
)
def test_a_formula_with_no_result_is_refused(rows, result, cell):
    with pytest.raises(hy.DataError, match=re.escape(cell) + ", a formula that was never calculated"):
        rates(workbook(rows, result), gaps="zero")


def test_a_formula_with_a_result_is_read():
    assert rates(workbook([*TOP, [5, "=B2+1"]], ("n", 2))) == ([0, 5], [1, 2])
    assert rates(workbook([*TOP, [5, "=B2-1"]], ("n", 0), awaits_calculation=False)) == ([0, 5], [1, 0])
    assert rates(workbook([*TOP, [], [5, 2], ['=""', '=""']], ("str", ""))) == ([0, 5], [1, 2])
    assert rates(workbook([[*TOP[0], "check"], [0, 1, "=B2"], [5, 2]]), column="rate") == ([0, 5], [1, 2])
