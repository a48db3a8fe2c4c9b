import gc
import sys
import warnings

import matplotlib.pyplot as plt
import pytest

import hyipa as hy
import hyipa.runtime.program
from hyipa.cli.main import main

plt.switch_backend("agg")

# At its default pace, the collector takes a tenth of the run in walking over SymPy's expressions.
gc.set_threshold(50_000, 20, 100)

# A test seldom runs its model again, so a network loop has to pay for itself sooner than it does for a user.
hyipa.runtime.program.SHARE_OF_COMPILE = 1.5


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command in an empty folder, and gives its status, output and errors."""
    hy.simulate(hy.Automaton(), 1)  # so that a first compile is not announced inside a test
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)

    def run(line, *more):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["hyipa", *line.split(), *map(str, more)])
        with (
            warnings.catch_warnings(action="always", category=hy.ModelWarning),
            pytest.raises(SystemExit) as ended,
        ):
            main()
        return ended.value.code or 0, *capsys.readouterr()

    yield run
    plt.close("all")
