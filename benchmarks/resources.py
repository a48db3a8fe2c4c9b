"""Start-up time, memory and the answer to Ctrl-C, each measured on a process of its own."""

from __future__ import annotations

import functools
import os
import signal
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable

import hyipa as hy
from hyipa.engine import codes
from hyipa.runtime.arguments import MAX_EVENTS, RTOL, prepare
from hyipa.runtime.paths import LivePath
from timing import ROOT, heading, microseconds, model, row


def command(name: str, horizon: float, paths: int) -> list[str]:
    file = str(ROOT / "dsl" / f"{name}.py")
    return [
        sys.executable,
        "-m",
        "hyipa",
        "estimate",
        file,
        f"--horizon={horizon}",
        f"--paths={paths}",
        "--seed=1",
    ]


def measure(arguments: list[str], **environment: str) -> tuple[float, float]:
    """Seconds of wall time, and the peak memory in MB."""
    began = time.perf_counter()
    process = subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | environment
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def interruption(name: str) -> float:
    process = subprocess.Popen(command(name, 1e8, 100), stderr=subprocess.DEVNULL)
    time.sleep(3)
    began = time.perf_counter()
    process.send_signal(signal.SIGINT)
    process.wait()
    return time.perf_counter() - began


def wall_time(run: Callable[[], object]) -> float:
    return min(timeit.repeat(run, number=1, repeat=7))


def cores() -> str:
    one, two = (
        functools.partial(hy.estimate, model("fluid_queue"), 1000, paths=20_000, rng=1, workers=n)
        for n in (1, 2)
    )
    assert one().to_pandas().equals(two().to_pandas())
    return f"{wall_time(one) / wall_time(two):.2f} times one core, with identical results"


def overhead() -> str:
    queue = model("fluid_queue")
    calls = [
        functools.partial(hy.estimate, queue, 1e-3, paths=2, rng=1, parameters={"theta": 1 + i / 100})
        for i in range(500)
    ]
    return f"{microseconds(lambda: [call() for call in calls], len(calls)):.0f} µs"


def copying(name: str) -> str:
    """In events of the general loop. A call that asks for nothing shows what Python adds."""
    job = prepare(model(name), 20_000, 1, None, None, None, RTOL, MAX_EVENTS)
    whole, path, twin = (LivePath(job) for _ in range(3))
    whole.end()
    event = microseconds(lambda: LivePath(job, 0, whole.memory).end(), whole.event_count)
    path.run(event=100)

    def each(call: Callable[[], object]) -> float:
        return microseconds(lambda: [call() for _ in range(2000)], 2000, repeats=25)

    from_python = each(lambda: path.copy(into=twin))
    in_engine = each(lambda: twin.memory.ask(codes.COPY)) - each(lambda: twin.memory.ask(-1))
    return f"{in_engine / event:.1f} events in the engine, {from_python / event:.0f} from Python"


if __name__ == "__main__":
    heading("Small models, memory and Ctrl-C", "What", "Measured")
    with tempfile.TemporaryDirectory() as empty:
        row(
            "First run ever, with the engine's compile",
            f"{measure(command('fluid_queue', 100, 2), HYIPA_CACHE=empty)[0]:.1f} s",
        )
    measure(command("fluid_queue", 100, 2))
    for name in ("fluid_queue", "delayed_switch", "neuron"):
        row(
            f"First gradient of {name}, from starting Python",
            f"{min(measure(command(name, 100, 2))[0] for _ in range(3)):.2f} s",
        )
    for name, horizon in (("fluid_queue", 2e6), ("delayed_feedback_queue", 2e6)):
        runs = [measure(command(name, each, 2)) for each in (horizon, 10 * horizon)]
        row(
            f"{name} at horizons {horizon:g} and {10 * horizon:g}",
            " and ".join(f"{s:.1f} s, {mb:.0f} MB" for s, mb in runs),
        )
    row("A further call with new parameter values", overhead())
    for name in ("fluid_queue", "delayed_feedback_queue"):
        row(f"Copying a path of {name}", copying(name))
    row("Two cores", cores())
    row("From Ctrl-C to exit", f"{max(map(interruption, ('fluid_queue', 'neuron'))):.2f} s")
