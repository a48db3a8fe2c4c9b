import ctypes
import os
from unittest import mock

import pytest
from llvmlite import ir

from hyipa import cache, native
from hyipa.codegen.kernels import load_module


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
