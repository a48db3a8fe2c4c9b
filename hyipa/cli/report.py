"""The verb that puts all that is known of a model on one page."""

from __future__ import annotations

import hashlib
import platform
import shlex
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hyipa
from hyipa.cli.draws import loaded_with
from hyipa.cli.options import (
    MaxEvents,
    ModelFile,
    Rtol,
    Seed,
    Settings,
    Workers,
    Wrt,
    call_options,
    check_output,
)
from hyipa.cli.output import save_text, show
from hyipa.cli.signals import Inputs, read_signals, takes_inputs

if TYPE_CHECKING:
    from hyipa.display.document import Document
    from hyipa.model.automaton import Automaton

_HORIZON, _EVENTS_PLOTTED, _MOST_DRAWN, _MOST_UNLIKE = 100.0, 120, 2, 400
_LIBRARIES = ("sympy", "numpy", "scipy", "numba", "llvmlite")
_SCOPE_OF_VERDICTS = (
    "These verdicts are on plain IPA. They do not concern a gradient above that another estimator gave."
)


@takes_inputs
def report(
    file: ModelFile,
    inputs: Inputs,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The .html file to write.")],
    horizon: Annotated[
        float | None, typer.Option(help="How long a path runs.  [default: 100, or as long as the data]")
    ] = None,
    seed: Seed = None,
    settings: Settings = None,
    wrt: Wrt = None,
    paths: Annotated[int, typer.Option(min=2, help="How many paths give the gradients.")] = 1000,
    workers: Workers = None,
    rtol: Rtol = None,
    max_events: MaxEvents = None,
) -> None:
    """Write one self-contained page: automaton, estimator, a path, gradients and bias verdicts."""
    from hyipa.display.document import Heading, Paragraph, from_tables
    from hyipa.display.webpage import to_html

    check_output(output, "--output", (".html", ".htm"))
    options = call_options(settings, wrt=wrt, rtol=rtol, max_events=max_events)
    running: dict[str, Any] = {"workers": workers, "progress": sys.stderr.isatty()}
    with (
        loaded_with(file, inputs, {"--output": output}) as model,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", hyipa.IPAWarning)
        options["signals"], horizon = read_signals(
            inputs, _HORIZON if horizon is None and not inputs.signal else horizon
        )
        estimate = hyipa.estimate(model, horizon, paths=paths, rng=seed, **options, **running)
        verdicts = hyipa.check(model, horizon, rng=estimate.seed, **options, **running)
        sections: dict[str, Any] = {
            "Automaton": _automaton(model),
            "Estimator": _estimator(model, wrt, options["parameters"]),
            "Sample path": _sample_path(model, horizon, {"rng": estimate.seed, **options}),
            "Gradients": from_tables(estimate._tables()),
            "Bias": [Paragraph([_SCOPE_OF_VERDICTS]), *from_tables(verdicts._tables())],
            "Reproducing this page": _provenance(
                file, [] if seed is not None else ["--seed", str(estimate.seed)]
            ),
        }
    own = (each for each in caught if issubclass(each.category, hyipa.IPAWarning | hyipa.ModelWarning))
    cautions = list(dict.fromkeys(str(each.message) for each in own))
    doubted = [
        f"d {cost}/d {parameter} is {found.verdict}"
        for cost, parameter, found in verdicts._findings()
        if found.verdict != "consistent" and estimate.gradient[cost][parameter].method == "ipa"
    ]
    if doubted:
        cautions.insert(
            0, f"{', '.join(doubted[:6])}{', and more' * (len(doubted) > 6)}. See the section on bias."
        )
    blocks: list[Any] = [Heading(1, model.name), *(Paragraph([f"Warning: {each}"]) for each in cautions)]
    blocks += [block for title, section in sections.items() for block in (Heading(2, title), *section)]
    save_text(to_html(model.name, blocks), output)
    for each in cautions:
        print(f"warning: {each}", file=sys.stderr)
    show(f"Wrote {output}, with seed {estimate.seed}.")


def _nested(document: Document) -> list[Any]:
    """Without its title, and with its headings one level down."""
    from hyipa.display.document import Heading

    return [Heading(b.level + 1, b.text) if isinstance(b, Heading) else b for b in document[1:]]


def _automaton(model: Automaton) -> list[Any]:
    from hyipa.display.webpage import Picture
    from hyipa.model.description import Description

    description = Description(model._declared)
    pictures = [Picture(model.plot().figure, f"The automaton of {model.name}")]
    if len(model._declared.parts) > 1:
        for part in [part for part in model._declared.parts if part.modes][:_MOST_DRAWN]:
            pictures.append(Picture(model.plot(component=part.name).figure, f"The automaton of {part.name}"))
    return [*pictures, *_nested(description.document())]


def _estimator(model: Automaton, wrt: list[str] | None, parameters: dict[str, float]) -> list[Any]:
    from hyipa.display.document import Paragraph

    try:
        estimator, count = (
            hyipa.derive(model, wrt=wrt, parameters=parameters),
            len(model._declared.transitions),
        )
        if count > _MOST_UNLIKE and estimator._printer.needs_whole_model():
            reason = (
                f"The rules of its {count:,} transitions do not repeat, so they are too long for this page."
            )
            return [Paragraph([f"{reason} Use hyipa derive."])]
        return _nested(estimator._document)
    except hyipa.ModelError as error:
        return [Paragraph([f"The estimator cannot be written out: {error}"])]


def _sample_path(model: Automaton, horizon: float, options: dict[str, Any]) -> list[Any]:
    from hyipa.display.document import Paragraph
    from hyipa.display.webpage import Picture

    path, most = hyipa.simulate(model, horizon, **options), _EVENTS_PLOTTED * len(model._declared.parts)
    if len(path.events) > most and (cut := 1.001 * path.events[most].time) > 0:
        path = hyipa.simulate(model, min(cut, horizon), **options)
    caption = f"Path 0 up to t = {path.time:.4g}: states, modes, events and the derivatives x′(t)."
    return [Paragraph([caption]), Picture(path.plot()[0].figure, caption, is_dense=True)]


def _provenance(file: Path, more_options: list[str]) -> list[Any]:
    from hyipa.display.document import Paragraph
    from hyipa.display.webpage import Code

    versions = [f"hyipa {hyipa.__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _LIBRARIES]
    return [
        Code(shlex.join(["hyipa", *sys.argv[1:], *more_options])),
        Paragraph([f"{', '.join(versions)}, on {platform.machine()}."]),
        Paragraph([f"SHA-256 of {file.name}: {hashlib.sha256(file.read_bytes()).hexdigest()}"]),
    ]
