"""The fixed parts of an exported estimator."""

import re
from importlib import resources

HEAD = '''"""An IPA estimator, derived by hyipa.

Give `Estimator.observe` each event as it happens, and ask `Estimator.gradient` at any later time.
An attribute d_x is the derivative of x, and tau is that of an event's time.
"""

{imports}'''

DERIVATIVE_HEAD = '''"""The estimator for one parameter."""

    def cause(self, names):
        """The tau of the latest of these events in this instant, or None."""
        return next((tau for name, tau in reversed(self.causes.items()) if name in names), None)'''

SINGULAR_ERROR = '''class SingularError(ValueError):
    """The path meets a point that the estimator cannot be carried through."""'''

ESTIMATOR = '''class Estimator:
    """Takes the events of one path in order, in constant memory. A ValueError refuses an event."""

    def __init__(self):
        self._derivatives = {parameter: _Derivative(parameter) for parameter in PARAMETERS or [None]}

    def observe(self, /, time, event, **values):
        if event not in _EVENTS:
            raise ValueError(f"the model has no event {event!r}")
        for each in self._derivatives.values():
            if each.stopped is not None and time != each.time:
                raise ValueError("the path has stopped already")
            before = dict(vars(each))
            try:
                _bring(each, time, values, event)
                tau = _EVENTS[event](each, time, values)
            except Exception:
                each.__dict__ = before
                raise
            each.causes.pop(event, None)
            each.causes[event] = tau

    def gradient(self, time, **initial):
        """{cost: {parameter: derivative}} over the time from 0 to `time`."""
        result = {cost: {} for cost in COSTS}
        for parameter in PARAMETERS:
            each = copy.copy(self._derivatives[parameter])
            if each.stopped is None:
                _bring(each if each.time is not None else (each := copy.deepcopy(each)), time, initial)
            for cost, value in each.gradient().items():
                result[cost][parameter] = float(value)
        return result'''

BRING = """def _bring(derivative, time, values, event=None):
    if derivative.time is None:
        derivative.start(values)
    if not time >= derivative.time:
        raise ValueError(f"the time goes back from {{derivative.time}} to {{time}}"){check}
    if time > derivative.time:
        derivative.advance(time)"""

INTEGRATOR_IMPORTS = """
import operator
import types
from collections.abc import Callable, Sequence
from typing import Any"""


def embedded(name: str) -> str:
    """The code of a module in `embedded`, below its imports."""
    source = resources.files("hyipa.derivation.embedded").joinpath(f"{name}.py").read_text("utf-8")
    return re.split(r"^(?:from|import) .*$", source, flags=re.MULTILINE)[-1].strip()
