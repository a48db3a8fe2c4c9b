"""The verb `select`, and its tables of designs."""

import json
from pathlib import Path

import pandas as pd
import pytest

BOWL = """\
import hyipa as hy
model = hy.Automaton("bowl")
servers, size = model.parameter("servers", 1, integer=True), model.constant("size", 0.0)
model.cost("cost", final=(servers - 3) ** 2 + (size - 1.5) ** 2)
"""
BEST = {"servers": 3, "size": 1.5}


@pytest.fixture
def select(command):
    Path("bowl.py").write_text(BOWL)
    return lambda options: command(f"select bowl.py --horizon 1 {options}")


def test_a_grid_with_json_and_a_plot(select):
    status, out, err = select("--grid servers=1..4 --grid size=0:2:5 --json --plot gaps.png")
    result = json.loads(out)
    assert (status, err, result["status"], result["best"], result["paths"]) == (0, "", "selected", BEST, 20)
    assert (result["designs"][1]["gap"], result["designs"][1]["verdict"]) == (0.25, "beaten")
    assert Path("gaps.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_lists_a_tie(select):
    assert "Tied: servers = 2 leads, but 1 other design cannot" in select("--grid servers=2,4,5")[1]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (b"servers,size\n2,1\n3,1.5\n", ""),
        (b",label,Servers ,size\n0,small,2,1\n\n1,large,3,1.5\n", ""),
        (b'label,servers,size\n"two\nlines",2,1\n3 of them,3,1.5\nbig,9,9\n', ""),
        ("Plans\r\nservers;size\r\n2;1\r\n3;1,5\r\n".encode("utf-16"), ""),
        (b"servers;size\n2;1\n3;1,500\n", "--decimal ,"),
    ],
)
def test_a_table_of_designs(select, content, options):
    Path("plans.csv").write_bytes(content)
    assert json.loads(select(f"--designs plans.csv --json {options}")[1])["best"] == BEST


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_other_formats(select, writer):
    getattr(pd.DataFrame({"servers": [2, 3], "size": [1, 1.5]}, index=[7, 2]), writer)("plans.xlsx")
    assert json.loads(select("--designs plans.xlsx --json")[1])["best"] == BEST


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("servers,sise\n1,2\n", "", "Did you mean 'size'?"),
        ("servers,size\n1,2\n2,\n", "", "row 3: 'size' is empty"),
        ("plan,size\na,1\nb,2\nTotal,3\n", "", "row 4: 'plan' is 'Total'"),
        ("size,Size\n1,2\n", "", "two columns for 'size'"),
        ("servers\n1\n", "--set servers=2", "which the designs set too"),
        ("servers\n1\n", "--grid size=1", "in one way"),
        ("servers\n1\n", "--plot plans.svg", "the table of --designs"),
    ],
)
def test_a_bad_table_is_refused(select, content, options, message):
    Path("plans.svg").write_text(content)
    status, out, err = select(f"--designs plans.svg {options}")
    assert (status, out) == (2, "")
    assert message in err
    assert Path("plans.svg").read_text() == content
