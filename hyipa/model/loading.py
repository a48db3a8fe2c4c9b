"""Reads a model from a Python file."""

from __future__ import annotations

import os
import runpy
import sys
import traceback

from hyipa.errors import Error, ModelError, Place, suggest
from hyipa.model.automaton import Automaton


def load(file: str | os.PathLike[str]) -> Automaton:
    """Run a Python file and return the `model` that it declares.

    The file is executed with your rights, so load only files that you trust. It may import modules that
    lie beside it.
    """
    path = os.fspath(file)
    folder, name = os.path.split(os.path.abspath(path))
    if not os.path.isfile(path):
        beside = (
            [each for each in os.listdir(folder) if each.endswith(".py")] if os.path.isdir(folder) else []
        )
        hint = suggest(name, sorted(beside)) if beside else "Give the path of a Python file."
        raise ModelError(f"There is no model file {path!r}. {hint}")
    sys.path.append(folder)
    try:
        names = runpy.run_path(path, run_name="__hyipa_model__")
    except Error:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(_explain(error, path)) from error
    finally:
        sys.path.remove(folder)
    if isinstance(names.get("model"), Automaton):
        return names["model"]
    others = [key for key, value in names.items() if isinstance(value, Automaton)]
    fix = f"Rename {others[0]!r} to `model`." if others else "Add model = hy.Automaton(...)."
    raise ModelError(f"{path} declares no automaton named `model`. {fix}")


def _explain(error: BaseException, path: str) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
    detail = str(error)
    if isinstance(error, SyntaxError) and error.filename == path:
        lines, detail = [error.lineno], error.msg
    place = Place(path, lines[-1]) if lines and lines[-1] else path
    if isinstance(error, NameError) and error.name and error.__traceback__:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        near = suggest(error.name, [each for each in frame.f_globals if not each.startswith("_")])
        detail += f". {near}" if near.endswith("?") else ". Declare or import it first."
    return f"The model file ({place}) failed with {type(error).__name__}: {detail}"
