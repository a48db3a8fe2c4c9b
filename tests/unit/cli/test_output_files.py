"""No write loses an old file or an input, and a full disk gets one message."""

import errno
import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import hyipa as hy
from hyipa import files

TANK = """\
import hyipa as hy
model = hy.Automaton("tank")
size = model.parameter("size", 6.0, bounds=(1, 10))
inflow = model.signal("inflow", hy.Jumps(hy.Uniform(1, 2), every=1.0))
x = model.state("x")
model.mode("filling", flow={x: inflow})
model.transition(when=x >= size, reset={x: 0}, name="tips")
model.cost("level", rate=x)
"""
RATES = "time,rate\n0,1.3\n4,2.1\n9,1\n"
WRITERS = [
    "derive tank.py --output old.md",
    "draw tank.py --output old.dot",
    "draw tank.py --output old.svg",
    "report tank.py --horizon 3 --paths 2 --seed 1 --output old.html",
    "simulate tank.py --horizon 9 --plot old.png",
    "simulate tank.py --horizon 9 --log old.csv",
    "simulate tank.py --horizon 9 --log old.xlsx",
    "simulate tank.py --horizon 9 --log old.parquet",
    "sweep tank.py --horizon 9 --paths 2 --values 2,3 --plot old.pdf",
]
needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="only Linux has /dev/full")


@pytest.fixture
def run(command):
    Path("tank.py").write_text(TANK)
    Path("rates.csv").write_text(RATES)
    return command


@pytest.fixture
def full_disk(run, monkeypatch):
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError(errno.ENOSPC, "No space left on device")))


def in_a_process(line, **options):
    return subprocess.run([sys.executable, "-m", "hyipa", *line.split()], stderr=subprocess.PIPE, **options)


@pytest.mark.parametrize("line", WRITERS)
def test_a_full_disk_leaves_the_old_file(run, full_disk, line):
    old = Path(line.split()[-1])
    old.write_text("a week's work")
    status, _, err = run(line)
    assert status == 2
    assert err == f"error: Cannot write '{old}': No space left on device. Choose another place.\n"
    assert old.read_text() == "a week's work"
    assert sorted(os.listdir()) == [old.name, "rates.csv", "tank.py"]


def test_a_full_disk_leaves_no_half_of_a_starter(run, full_disk):
    assert run("new pump")[0] == 2
    assert sorted(os.listdir()) == ["rates.csv", "tank.py"]


def test_a_workbook_whose_temporary_file_finds_no_room(run):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    line = "simulate tank.py --horizon 900 --log big.xlsx"
    ended = in_a_process(line, stdout=subprocess.DEVNULL, preexec_fn=limit_files)
    assert ended.stderr == b"error: Cannot write 'big.xlsx': File too large. Choose another place.\n"


@needs_full_device
def test_standard_output_on_a_full_disk(run):
    with open("/dev/full", "w") as full:
        ended = in_a_process("draw tank.py", stdout=full)
    assert ended.returncode == 2
    assert ended.stderr.count(b"\n") == 1 and b"No space left" in ended.stderr


def test_standard_output_by_name_is_appended_to(run):
    Path("notes").write_text("earlier\n")
    with open("notes", "a") as notes:
        assert in_a_process("derive tank.py --output /dev/stdout", stdout=notes).returncode == 0
    earlier, title, *_ = Path("notes").read_text().splitlines()
    assert earlier == "earlier" and "tank" in title


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        files.write_atomically(pipe, [b"one ", b"two"])
        assert reader.read() == b"one two"
    assert pipe.is_fifo()


def test_a_link_and_permissions_are_kept(tmp_path):
    (target := tmp_path / ("long" * 63)).write_text("old")
    target.chmod(0o640)
    (link := tmp_path / "link").symlink_to(target)
    files.write_atomically(link, [b"new"])
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o640)


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("line", [*WRITERS, "optimize tank.py --horizon 9 --plot old.png"])
def test_the_model_is_not_written_over_through_a_link(run, line, link):
    link("tank.py", line.split()[-1])
    status, out, err = run(line)
    assert (status, out, Path("tank.py").read_text()) == (2, "", TANK)
    assert "the model file itself" in err


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("simulate tank.py --signal inflow=rates.csv --kind rates --log sub/../rates.csv", "--signal inflow"),
        ("simulate reader.py --horizon 9 --log rates.csv", "which the model file reads"),
        ("derive reader.py --output tank.py", "which the model file reads"),
        ("optimize tank.py --horizon 9 --checkpoint a.png --plot ./a.png", "the file of --checkpoint"),
    ],
)
def test_no_other_input_is_written_over(run, line, reason):
    os.mkdir("sub")
    Path("reader.py").write_text("import pandas\nfrom tank import model\npandas.read_csv('rates.csv')")
    status, _, err = run(line)
    sys.modules.pop("tank", None)
    assert status == 2 and reason in err
    assert (Path("tank.py").read_text(), Path("rates.csv").read_text()) == (TANK, RATES)


def test_an_earlier_output_is_replaced(run):
    Path("log.csv").write_text("old")
    assert run("simulate tank.py --horizon 9 --log log.csv")[0] == 0
    assert Path("log.csv").read_text().startswith("time,event")


def search(checkpoint):
    def bowl(parameters, rng):
        return (parameters["x"] - 3) ** 2, {"x": 2 * (parameters["x"] - 3)}

    return hy.minimize(bowl, parameters={"x": 50}, rng=1, checkpoint=checkpoint)


def test_a_reader_of_a_checkpoint_only_delays_it(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 4, os.replace

    def as_on_windows(draft, target):
        if refusals:
            raise refusals.pop()
        replace(draft, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    assert search(tmp_path / "run").parameters["x"] == pytest.approx(3, abs=1e-3)
    assert json.loads((tmp_path / "run").read_text())["state"]["done"]


def test_a_reader_that_never_lets_go_costs_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "replace", Mock(side_effect=PermissionError(errno.EACCES, "Access is denied")))
    monkeypatch.setattr("time.sleep", Mock())
    with pytest.warns(hy.ModelWarning, match="another program has it open"):
        assert search(tmp_path / "run").parameters["x"] == pytest.approx(3, abs=1e-3)
    assert not list(tmp_path.iterdir())


@needs_full_device
def test_a_device_is_no_checkpoint():
    with pytest.raises(hy.DataError, match="not a checkpoint"):
        search("/dev/full")
