"""What is written is read back unchanged."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hyipa as hy
from hyipa.data.logs import read_log
from hyipa.data.writing import TABLE_ENDINGS, write_table

NAMES = st.text("=+-@'\",;|\t\n aé火1.", min_size=1, max_size=6).map(str.strip).filter(bool)
ROWS = st.lists(st.tuples(st.floats(0, 1e300), NAMES, st.floats()), min_size=1, max_size=5)


@pytest.mark.parametrize("ending", TABLE_ENDINGS)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(rows=ROWS, name=NAMES.filter(lambda name: "\n" not in name))
@example(rows=[(1.234, "'=1", 0.1 + 0.2)], name="-x")
@example(rows=[(1.234, "NA", -5.678)], name="x")
def test_a_log_survives_the_round_trip(ending, rows, name, tmp_path_factory):
    frame = pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=["time", "event", name])
    write_table(frame, file := tmp_path_factory.getbasetemp() / f"round trip{ending}")
    (chunk,) = read_log(file, values=[name])
    assert list(chunk.times) == list(frame["time"])
    assert list(chunk.events) == list(frame["event"])
    np.testing.assert_array_equal(chunk.values[name], frame[name])


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"event": ["=1+1", "@a"], "+x": [-1.5, 2.0]})
    write_table(frame, tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == "event,'+x\n'=1+1,-1.5\n'@a,2.0\n"
    write_table(frame, tmp_path / "log.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "log.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), (-1.5, "n")]


def test_a_failure_leaves_the_old_file(tmp_path):
    (file := tmp_path / "log.xlsx").write_text("old")
    with pytest.raises(hy.DataError, match="control character"):
        write_table(pd.DataFrame({"event": ["\x01"]}), file)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "message"), [("log.doc", "End its name"), ("no/log.csv", "another place")])
def test_a_bad_name(name, message, tmp_path):
    with pytest.raises(hy.DataError, match=message):
        write_table(pd.DataFrame({"time": [0]}), tmp_path / name)
