"""The entry point: lists the verbs, and turns errors and warnings into one message each."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

import hyipa
from hyipa.cli import estimators, optimizing, pictures, queueing, report, sampling, selecting, starter

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for verb in (
    starter.new,
    pictures.draw,
    sampling.simulate,
    sampling.estimate,
    sampling.steady_state,
    sampling.check,
    estimators.derive,
    estimators.replay,
    queueing.queue,
    pictures.sweep,
    optimizing.optimize,
    selecting.select,
    report.report,
):
    app.command()(verb)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hyipa {hyipa.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Gradients of stochastic hybrid systems, by infinitesimal perturbation analysis.

    A model file is Python, and is executed.
    """


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run() -> None:
    try:
        app(prog_name="hyipa")
    finally:
        if sys.stdout is not None:
            sys.stdout.flush()  # A small result meets a full disk only here.


def _fail(message: object) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)


def main() -> None:
    warnings.showwarning = _show_warning
    os.environ.setdefault("MPLBACKEND", "agg")
    try:
        _run()
    except hyipa.Error as error:
        _fail(error)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE):
            raise
        # Python flushes once more as it exits, and would complain of the same fault.
        with contextlib.suppress(OSError):
            sys.stdout.close()
        if error.errno == errno.EPIPE:
            sys.exit(1)
        _fail(f"Cannot write the output: {error.strerror}. Make room, or send it elsewhere.")
