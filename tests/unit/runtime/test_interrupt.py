"""Ctrl-C ends a run that would otherwise take hours."""

import signal
import subprocess
import sys

import pytest

# The file runs once, so that all is compiled, and then interrupts the long run that follows.
ENDLESS = """\
import os, signal, threading
import hyipa as hy
signal.signal(signal.SIGINT, signal.default_int_handler)
model = hy.Automaton()
x, v = model.state("x", 1), model.state("v")
model.mode("swinging", flow={x: v, v: -x})
model.cost("energy", rate=x**2)
hy.estimate(model, 1, paths=2)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("verb", [["simulate"], ["estimate", "--workers", "2"]], ids=lambda verb: verb[0])
def test_ctrl_c_ends_a_long_run_without_a_traceback(tmp_path, verb):
    file = tmp_path / "endless.py"
    file.write_text(ENDLESS)
    command = [sys.executable, "-m", "hyipa", *verb, file, "--horizon", "1e15", "--max-events", str(10**15)]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert (ended.returncode, ended.stdout) == (128 + signal.SIGINT, "")
    assert "Traceback" not in ended.stderr
