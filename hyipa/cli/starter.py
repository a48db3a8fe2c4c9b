"""The verb that writes a first model."""

from __future__ import annotations

import json
import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

import hyipa
from hyipa.cli.output import save_text, show

_STARTER = '''\
"""A buffer of size theta, filled at a random rate and emptied at a fixed one. Change it into your system."""

import hyipa as hy

# The command looks for a variable named `model`.
model = hy.Automaton({name})

# Gradients are taken in parameters, not in constants. Each declaration returns a SymPy symbol.
theta = model.parameter("theta", 2.0, bounds=(0.1, 20.0))
service = model.constant("service", 1.05)

# An input that takes a new random value after each random holding time.
inflow = model.signal("inflow", hy.Jumps(hy.Uniform(0, 2), every=hy.Exponential(mean=1)))

# A state stays put in every mode that gives it no flow. A path starts in the first mode.
x = model.state("x", 0.0)
empty = model.mode("empty")
busy = model.mode("busy", flow={{x: inflow - service}}, invariant=(x >= 0) & (x <= theta))
full = model.mode("full")

# A transition fires as soon as its guard holds. It may also change states, with reset={{x: 0}}, or start
# a timer: declare delay = model.timer("delay"), add start={{delay: 0.5}}, and let another fire on=delay.
model.transition(empty, busy, when=inflow > service, name="starts")
model.transition(busy, empty, when=x <= 0, name="empties")
model.transition(busy, full, when=x >= theta, name="fills")
model.transition(full, busy, when=inflow < service, name="drains")

# A cost adds up a rate over time, an amount at events (on=) and a value at the end (final=).
# Here holding costs 1 for each unit of level and time, and each unit that overflows costs 20.
model.cost("cost", rate=x + 20 * (inflow - service) * hy.indicator(full.active))
'''


def new(name: Annotated[str, typer.Argument(help="The model's name. The file is NAME.py.")]) -> None:
    """Write a commented starter model."""
    file = Path(name if name.endswith(".py") else f"{name}.py")
    if not name.isprintable() or file.stem.strip() in ("", ".py", "hyipa"):
        raise hyipa.DataError(f"The name is {name!r}, which a model file cannot have. Try hyipa new tank.")
    if os.path.lexists(file):
        raise hyipa.DataError(f"{str(file)!r} exists, and is left as it is. Choose another name.")
    save_text(_STARTER.format(name=json.dumps(file.stem, ensure_ascii=False)), file)
    quoted = shlex.quote(str(file))
    show(
        f"Wrote {file}. Try:",
        f"  hyipa estimate {quoted} --horizon 1000\n"
        f"  hyipa optimize {quoted} --horizon 1000\n"
        f"  hyipa report {quoted} --output report.html",
    )
