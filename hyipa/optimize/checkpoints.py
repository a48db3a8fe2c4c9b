"""Saves a search's state as JSON, so that a killed run goes on to the same result."""

from __future__ import annotations

import json
import math
import os
import time
from pathlib import Path
from typing import Any

from hyipa.errors import DataError, ModelWarning, warn_user
from hyipa.files import PATIENCE, FileInUse, write_atomically, writing
from hyipa.optimize.searches import SearchState

FORMAT, VERSION = "hyipa checkpoint", 2
_SECONDS_BETWEEN_WRITES = 0.5


class Checkpoint:
    """`task` describes the run. A file that describes another is refused, never overwritten.

    `probe` is the costs of one fixed path, which show an edit to the model or its data. Another processor
    may move a chaotic path too, so a change in them only warns.
    """

    def __init__(self, file: str | os.PathLike[str], task: dict[str, Any], probe: dict[str, float]) -> None:
        self.file, self.task, self.probe = Path(file), json.loads(json.dumps(task)), probe
        self._written = -float("inf")

    def read(self, seed: int | None) -> tuple[int, SearchState] | None:
        if not self.file.exists():
            return None
        fix = "Name another file, or delete this one to start again."
        try:
            content = self.file.read_bytes() if self.file.is_file() else b""  # A device may never end.
        except OSError as error:
            problem = f"Cannot read the checkpoint {self.file}: {error.strerror}."
            raise DataError(f"{problem} Close what has it open, or name another file.") from None
        try:
            stored = json.loads(content)
            kind, version = stored["format"], stored["version"]
            if kind == FORMAT and version > VERSION:
                raise DataError(
                    f"{self.file} is a checkpoint of version {version}, from a later hyipa. Upgrade it."
                )
            if version == 1:
                stored = self._from_version_1(stored)
            task, found = (
                {**stored["task"], "seed": stored["seed"]},
                (int(stored["seed"]), SearchState(**stored["state"])),
            )
            probe = {name: float(value) for name, value in dict(stored.get("probe", {})).items()}
        except (ValueError, LookupError, TypeError, AttributeError):
            raise DataError(f"{self.file} is not a checkpoint that hyipa can read. {fix}") from None
        for name, value in {**self.task, "seed": found[0] if seed is None else seed}.items():
            if name in task and task[name] != value:
                raise DataError(
                    f"{self.file} is from a run whose {name} was {task[name]!r}, not {value!r}. {fix}"
                )
        for name in (name for name in probe if name in self.probe):
            if not math.isclose(probe[name], self.probe[name], rel_tol=1e-7, abs_tol=1e-300):
                warn_user(
                    f"The model or its data has changed since {self.file} was written: on one fixed path, {name!r} "
                    f"was {probe[name]:.8g} and is {self.probe[name]:.8g}. The search goes on from the old "
                    f"model's state, so its result may be wrong. {fix}",
                    ModelWarning,
                )
                self.probe = probe
                break
        return found

    def _from_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        """It counted no paths, "ipa" was its default, and its "converged" had no evidence."""
        task, state = dict(stored["task"]), dict(stored["state"])
        method, gradient, *options = task.get("method", self.task["method"])
        if gradient == "ipa" and self.task["method"][1] == "auto":
            task["method"] = [method, "auto", *options]
        state["settled"] = state.pop("converged") and method == "fixed-sample"
        state["paths"] = int(sum(row[-1] for row in state["history"])) * (2 if method == "adaptive" else 1)
        if method == "adaptive":
            # Its curvature is in another scale. A search that had ended is judged before it takes another step.
            count = state["memory"].get("paths", 1)
            judging = {"stage": "judge", "size": 16 * count, "is_inherited": True} if state["done"] else {}
            state |= {"memory": {"paths": count} | judging, "effort": state["effort"] / 4}
            state["done"] = len(state["history"]) >= (options[0] or math.inf)
        return {**stored, "task": task, "state": state}

    def write(self, seed: int, state: SearchState, now: bool = False) -> None:
        if now or time.monotonic() - self._written >= _SECONDS_BETWEEN_WRITES:
            content = {
                "format": FORMAT,
                "version": VERSION,
                "task": self.task,
                "probe": self.probe,
                "seed": seed,
                "state": vars(state),
            }
            with writing(self.file, "the checkpoint"):
                self._save(json.dumps(content).encode(), is_last=now)
            self._written = time.monotonic()

    def _save(self, content: bytes, is_last: bool) -> None:
        """A reader must not end the search, or slow it: a later write makes up for one that it blocks."""
        try:
            write_atomically(self.file, [content], patience=PATIENCE if is_last else 0)
        except FileInUse as error:
            if is_last:
                warn_user(
                    f"The checkpoint {self.file} lacks the search's last state, as {error.strerror}. The result "
                    "is not affected. To go on from this file without repeating work, leave it closed.",
                    ModelWarning,
                )
