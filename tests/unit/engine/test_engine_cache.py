"""A damaged or unwritable cache costs a compile, never an error."""

import errno
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock

import pytest

import hyipa as hy
from hyipa.engine import binary
from hyipa.engine.build import TESTED_NUMBA, fenced

CODE = b"stands in for the compiled engine"


@pytest.fixture
def build(monkeypatch, tmp_path):
    monkeypatch.setenv("HYIPA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(binary, "_build", Mock(return_value=CODE))
    return binary._build


def test_engine_is_built_once(build):
    assert [binary._object_code(), binary._object_code()] == [CODE, CODE]
    assert build.call_count == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: b"",
        lambda stored: stored[:-1],
        lambda stored: stored[:-1] + b"?",
        lambda stored: stored[1:],
    ],
    ids=["emptied", "cut short", "one byte changed", "shifted"],
)
def test_damaged_cache_is_rebuilt_and_repaired(build, tmp_path, damage):
    binary._object_code()
    (file,) = (tmp_path / "cache").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [binary._object_code(), binary._object_code()] == [CODE, CODE]
    assert build.call_count == 2


def test_engine_of_another_processor_is_not_reused(build, monkeypatch):
    binary._object_code()
    monkeypatch.setattr(binary.native, "processor", lambda: "another")
    binary._object_code()
    assert build.call_count == 2


def test_cache_that_cannot_be_created_says_what_to_set(build, tmp_path, capsys):
    (tmp_path / "cache").write_text("a file where the folder should be")
    assert binary._object_code() == CODE
    assert "Set HYIPA_CACHE to a writable folder" in capsys.readouterr().err


def test_read_only_cache_says_why(build, monkeypatch, capsys):
    # File modes would not stop a superuser, so the refusal is staged.
    monkeypatch.setattr("os.fsync", Mock(side_effect=OSError(errno.EROFS, "Read-only")))
    assert binary._object_code() == CODE
    assert "(Read-only)" in capsys.readouterr().err


def test_failed_save_leaves_no_draft_behind(build, tmp_path):
    binary._object_code()
    (file,) = (tmp_path / "cache").iterdir()
    file.unlink()
    file.mkdir()
    assert binary._object_code() == CODE
    assert list((tmp_path / "cache").iterdir()) == [file]


def test_cache_follows_the_umask(build, tmp_path):
    before = os.umask(0o002)
    try:
        binary._object_code()
    finally:
        os.umask(before)
    (file,) = (tmp_path / "cache").iterdir()
    assert file.stat().st_mode & 0o777 == 0o664


def builder_prints(monkeypatch, output):
    run = Mock(return_value=subprocess.CompletedProcess([], 0, output, b""))
    monkeypatch.setattr(subprocess, "run", run)
    return run


def test_what_the_builder_prints_is_not_taken_for_code(monkeypatch):
    builder_prints(monkeypatch, b"Welcome to the cluster\n" + fenced(CODE) + b"Goodbye\n")
    assert binary._build() == CODE


@pytest.mark.parametrize(
    "output", [b"", b"a banner", fenced(CODE)[:-30], fenced(CODE).replace(b"for", b"for!")]
)
def test_code_that_is_not_whole_is_never_cached(monkeypatch, tmp_path, output):
    monkeypatch.setenv("HYIPA_CACHE", str(tmp_path))
    builder_prints(monkeypatch, output)
    with pytest.raises(hy.Error, match="no whole object code"):
        binary._object_code()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("executable", ["", None])
def test_without_an_executable_the_environment_s_python_builds(monkeypatch, tmp_path, executable):
    run = builder_prints(monkeypatch, fenced(CODE))
    monkeypatch.setattr(sys, "executable", executable)
    assert binary._build() == CODE
    assert Path(run.call_args.args[0][0]).is_relative_to(sys.exec_prefix)
    monkeypatch.setattr(sys, "exec_prefix", str(tmp_path))
    with pytest.raises(hy.Error, match=r"sys\.executable names none"):
        binary._build()


def test_an_executable_that_is_gone(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    with pytest.raises(hy.Error, match="cannot start"):
        binary._build()


@pytest.mark.parametrize("version", ["0.61.2", "0.62.1", f"0.{TESTED_NUMBA[1] + 1}.0rc1", "1.0.0"])
def test_an_untested_numba_is_refused_in_one_line(monkeypatch, tmp_path, version):
    (tmp_path / "numba.py").write_text(f"__version__ = {version!r}")
    monkeypatch.setattr(sys, "path", ["", str(tmp_path), *sys.path])
    with pytest.raises(hy.Error, match=rf"^Numba {version} is installed.*pip install.*$"):
        binary._build()


def test_pip_and_the_engine_accept_the_same_numba():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    (requirement,) = (each for each in project["dependencies"] if each.startswith("numba"))
    assert requirement.startswith("numba>={}.{}".format(*TESTED_NUMBA))
    assert requirement.endswith(f"<{TESTED_NUMBA[0]}.{TESTED_NUMBA[1] + 1}")


def test_the_key_covers_what_the_engine_takes_from_calculus():
    sources = "".join(file.read_text(encoding="utf-8") for file in (binary._PACKAGE / "engine").glob("*.py"))
    modules = set(re.findall(r"from hyipa\.calculus(?:\.| import )(\w+)", sources))
    assert modules
    assert {f"calculus/{name}.py" for name in modules} <= set(binary._OTHER_SOURCES)
