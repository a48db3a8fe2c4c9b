"""The host process survives large arrays, broken pools, narrow encodings and requests that no memory holds."""

import ctypes
import functools
import io
import itertools
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import hyipa as hy
from dsl_models import load
from hyipa import discrete, markov, native
from hyipa.engine import memory

QUEUE = Path(__file__).parents[3] / "dsl" / "fluid_queue.py"
SCALE = "define double @scale(double %x) {\n  %y = fmul double %x, 2.5\n  ret double %y\n}"
AMONG_HOLES = f"""
import ctypes, mmap
from hyipa import native
code = native.assemble({SCALE!r}, 2, 2)
native.Library(code)

def address(mapping):
    return ctypes.addressof(ctypes.c_char.from_buffer(mapping))

libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_ssize_t
size = ctypes.c_size_t
vast = libc.mmap(None, size(8 << 30), 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, size(0))
# Linux hands out the highest free page. Take all above the vast mapping, and free one at its top:
# a first section would go there, and the next 8 GiB below.
pages = [mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE)]
while address(pages[-1]) > vast and len(pages) < 20_000:
    pages.append(mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE))
libc.munmap(size(vast + (8 << 30) - 2 * mmap.PAGESIZE), size(mmap.PAGESIZE))
library = native.Library(code)
assert ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(library.address("scale"))(4) == 10
"""


def test_code_loads_among_mappings_of_over_2_gib():
    assert subprocess.run([sys.executable, "-c", AMONG_HOLES]).returncode == 0


@pytest.mark.parametrize("words", [1, 500, 511, 512, 1023])
def test_code_with_data_of_any_size_calls_outside_functions(words):
    names = ["sin", "cos", "tan", "exp", "expm1", "log", "log1p", "atan", "tanh", "erf"]
    source = f"@data = global [{words} x i64] zeroinitializer\n"
    source += "".join(f"declare double @{name}(double)\n" for name in names)
    calls = "".join(f"%x{i + 1} = call double @{name}(double %x{i})\n" for i, name in enumerate(names))
    source += f"define double @chain(double %x0) {{\n{calls}ret double %x{len(names)}\n}}"
    library = native.Library(native.assemble(source, 2, 2))
    chain = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(library.address("chain"))
    assert chain(0.3) == pytest.approx(functools.reduce(lambda x, name: getattr(math, name)(x), names, 0.3))


def test_an_optimised_compile_frees_its_pass_manager(monkeypatch):
    manager, freed = native._binding().NewPassManager, []
    dispose = manager._dispose
    monkeypatch.setattr(manager, "_dispose", lambda self: freed.append(dispose(self)))
    native.assemble(SCALE, 2, 2)
    assert len(freed) == 1


def test_a_pool_that_is_broken_already_gives_the_same_paths():
    model = load("fluid_queue")
    with ThreadPoolExecutor(1, initializer=Mock(side_effect=ValueError)) as pool:
        assert pool.submit(os.getpid).exception() is not None
        found = hy.estimate(model, 20, paths=6, rng=1, executor=pool)
    assert found.to_pandas().equals(hy.estimate(model, 20, paths=6, rng=1).to_pandas())


def test_a_pool_that_was_shut_down_is_refused():
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(hy.ModelError, match=r"`executor`.*takes no work"):
        hy.estimate(load("fluid_queue"), 20, paths=6, executor=pool)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_on_a_narrow_pipe(monkeypatch, encoding):
    model = hy.Automaton("水")
    x = model.state("x")
    model.mode("on", flow={x: 1})
    model.transition(when=x >= model.parameter("θ", 2.0), reset={x: 0})
    model.cost("Δ", rate=x)
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), encoding))
    print(hy.derive(model), hy.simulate(model, 3), flush=True)
    assert all(each in pipe.buffer.getvalue() for each in (rb"\tau'", rb"\theta", rb"\Delta", rb"\u6c34"))


def test_source_on_a_narrow_pipe_is_utf_8(command, monkeypatch):
    Path("greek.py").write_text(QUEUE.read_text().replace('"theta"', '"θ"'), encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert command("derive greek.py --format python")[0] == 0
    assert "θ" in pipe.buffer.getvalue().decode()


@pytest.mark.parametrize(
    "call",
    [
        lambda model: hy.sweep(model, "loss", 5, values=range(1, 10**12)),
        lambda model: hy.sweep(model, "loss", 5, values=range(1, 10**30)),
        lambda model: hy.sweep(model, "loss", 5, values=itertools.repeat(1.0)),
        lambda model: hy.sweep(model, "loss", 5, values=np.broadcast_to(1.0, 10**12)),
        lambda model: hy.steady_state(model, 5, batches=10**12),
        lambda model: discrete.loss_curve([0, 1], 1.0, range(1, 10**12)),
        lambda model: markov.Chain([[0.5, 0.5], [0.5, 0.5]], [0, 1]).simulate(10**12),
    ],
)
def test_a_count_that_no_memory_holds(call):
    with pytest.raises(hy.ModelError, match="too many to keep in memory"):
        call(load("fluid_queue"))


def test_a_count_of_values_on_the_command_line(command):
    status, _, err = command(f"sweep --horizon 5 --cost loss --values 1:2:{10**12}", QUEUE)
    assert (status, err) == (
        2,
        "error: --values asks for 1,000,000,000,000 values. Give at most 1,000,000.\n",
    )


@pytest.fixture
def cells(monkeypatch):
    """Each cell divides after one unit of time, so 2**n are pending after time n. There is room for 1000."""
    monkeypatch.setattr(memory, "_TIMER_BYTES", 0)
    monkeypatch.setattr(memory, "_TIMER_COUNT", 1000)
    model = hy.Automaton()
    model.transition(on=model.timer("idle", concurrent=True, initial=500))
    ripe = model.timer("ripe", concurrent=True, initial=1)
    divides = model.transition(on=ripe, start={ripe: 1})
    model.transition(on=divides, start={ripe: 1})
    model.cost("divisions", on={divides: 1})
    return model


@pytest.mark.parametrize(
    "call", [hy.simulate, lambda *given: hy.estimate(*given, workers=4), hy.steady_state]
)
def test_timers_that_multiply_stop_the_path(cells, call):
    with pytest.raises(hy.SimulationError, match=r"timer 'ripe'.* has 99\d instances pending") as caught:
        call(cells, 100)
    assert caught.value.time == caught.value.path.time == 10


def test_a_higher_limit_on_events_makes_room_for_timers(cells):
    found = hy.estimate(cells, 11.5, paths=8, workers=4, max_events=3 * 10**9)
    assert list(found.costs["divisions"].samples) == [2**11 - 1] * 8
