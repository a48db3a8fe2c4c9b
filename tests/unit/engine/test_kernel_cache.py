import ctypes
import os
import runpy
import shutil
from unittest import mock

import pytest
from llvmlite import ir

import hyipa as hy
from hyipa import cache, native, sources
from hyipa.codegen import kernels
from hyipa.codegen.linkage import load_module


@pytest.fixture
def assemble(monkeypatch, tmp_path):
    monkeypatch.setenv("HYIPA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(native, "assemble", mock.Mock(wraps=native.assemble))
    return native.assemble


def compiled(number):
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.DoubleType(), []), "constant")
    ir.IRBuilder(function.append_basic_block()).ret(ir.DoubleType()(number))
    library = load_module(module)
    return ctypes.CFUNCTYPE(ctypes.c_double)(library.address("constant"))()


def test_each_kernel_is_compiled_once(assemble):
    assert [compiled(1), compiled(2), compiled(1)] == [1, 2, 1]
    assert assemble.call_count == 2


def test_a_kernel_under_the_name_of_another_is_not_run(assemble):
    compiled(1), compiled(2)
    one, other = cache.folder().iterdir()
    one.write_bytes(other.read_bytes())
    assert [compiled(1), compiled(2)] == [1, 2]
    assert assemble.call_count == 3


def test_a_cache_that_cannot_be_written_costs_a_compile(assemble):
    cache.folder().write_text("a file in the folder's place")
    assert [compiled(1), compiled(1)] == [1, 1]


def test_the_kernels_used_longest_ago_make_room_and_nothing_else_does(assemble, monkeypatch):
    compiled(1), compiled(2)
    for file in cache.folder().iterdir():
        os.utime(file, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * file.stat().st_size)
    monkeypatch.setattr(cache, "_WRITES_PER_PRUNING", 1)
    (cache.folder() / "kernel-notes.bin").write_bytes(bytes(10**5))
    compiled(1), compiled(3), compiled(1)
    assert assemble.call_count == 3
    assert len(list(cache.folder().iterdir())) == 3


@pytest.fixture
def anew(monkeypatch, tmp_path):
    """Runs x' = -a x^power as a new process would, and gives dx(1)/da and how many kernels were emitted."""
    hy.simulate(hy.Automaton(), 1)
    monkeypatch.setenv("HYIPA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(sources, "digest", lambda: b"one version")
    monkeypatch.setattr(kernels, "_emit", mock.Mock(wraps=kernels._emit))

    def run(power=2, start=1.0, name="a"):
        monkeypatch.setattr(kernels, "_compiled", {})
        kernels._emit.reset_mock()
        model = hy.Automaton()
        a, x = model.parameter(name, 1), model.state("x", start)
        model.flow(x, -a * x**power)
        model.cost("x", final=x)
        exact = -((start ** (1 - power) + power - 1) ** (power / (1 - power)))
        assert hy.simulate(model, 1).gradient["x"][name] == pytest.approx(exact, rel=1e-9)
        return kernels._emit.call_count

    return run


def test_a_later_process_emits_only_what_differs(anew):
    assert anew(start=0.5)
    assert not anew(start=0.25, name="b")
    assert anew(power=2.5)
    assert anew(power=2.5000001)


@pytest.mark.parametrize(
    ("name", "value"), [("hyipa.sources.digest", lambda: b"another"), ("sympy.__version__", "99")]
)
def test_another_version_shares_no_layout(anew, monkeypatch, name, value):
    emitted = anew()
    monkeypatch.setattr(name, value)
    assert anew() == emitted


def test_any_one_file_may_be_cut_short_or_lost(anew):
    anew()
    for number, file in enumerate(sorted(cache.folder().iterdir())):
        file.write_bytes(file.read_bytes()[:-1]) if number % 2 else file.unlink()
        anew()
        assert not anew()


def test_a_process_whose_source_has_changed_keeps_no_layout(anew, monkeypatch):
    monkeypatch.setattr(sources, "digest", lambda: None)
    assert anew() == anew() > 0


def test_the_digest_follows_every_file_and_ends_at_an_edit(tmp_path):
    def imported():
        return runpy.run_path(str(tmp_path / "sources.py"))["digest"]

    shutil.copy(sources.__file__, tmp_path)
    (tmp_path / "floor").mkdir()
    (tmp_path / "floor" / "rule.py").write_text("SIGN = +1")
    running = imported()
    before = running()
    assert before == imported()() is not None
    (tmp_path / "floor" / "rule.py").write_text("SIGN = -1")
    os.utime(tmp_path / "floor" / "rule.py", (1, 1))
    assert running() is None
    assert imported()() not in (before, None)
