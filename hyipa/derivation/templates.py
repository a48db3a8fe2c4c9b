"""The fixed parts of an exported estimator."""

import re
from importlib import resources

HEAD = '''"""An IPA estimator, derived by hyipa. It needs only the standard library.

    estimator = Estimator()
    estimator.observe(time, event, **values)  # for each event, in order
    estimator.gradient(time)  # {cost: {parameter: derivative}}

An attribute d_x is the derivative of x, tau is that of an event's time t, and s is the time since the
event before. `seen` holds the values measured at an event; each method names those that it reads.
Those that `start` reads come with the first event.
"""'''

DERIVATIVE_SUMMARY = (
    '"""The derivatives in one parameter. Each on_ method takes an event, and returns its tau."""'
)

BOOKKEEPING = [
    "self.time = None  # How far the path has been followed.",
    "self.causes = {}  # The tau of each event so far in this instant.",
    "self.stopped = None  # The tau of the event that ended the path.",
]

CAUSE = '''def cause(self, *events):
    """The tau of the latest of these events in this instant, or None."""
    return next((tau for name, tau in reversed(self.causes.items()) if name in events), None)'''

REQUIRED_CAUSE = """def required_cause(self, *events):
    tau = self.cause(*events)
    if tau is None:
        raise ValueError(f"only {' or '.join(map(repr, events))} can cause it, in the same instant")
    return tau"""

ESTIMATOR = '''class Estimator:
    """Takes the events of one path in order, in constant memory."""

    def __init__(self):
        self._derivatives = {parameter: _Derivative(parameter) for parameter in PARAMETERS or [None]}

    def observe(self, /, time, event, **values):
        """Take the next event. A ValueError refuses one that the model cannot produce."""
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
        """{cost: {parameter: derivative}} from 0 to `time`. Before any event, give the initial values."""
        result = {cost: {} for cost in COSTS}
        for parameter in PARAMETERS:
            kept = self._derivatives[parameter]
            each = copy.deepcopy(kept) if kept.time is None else copy.copy(kept)
            if each.stopped is None:
                _bring(each, time, initial)
            for cost, value in each.gradient().items():
                result[cost][parameter] = float(value)
        return result'''

ESTIMATOR_WITH_HEAPS = ESTIMATOR.replace(
    "dict(vars(each))", "{k: x.copy() if type(x) in (list, dict) else x for k, x in vars(each).items()}"
)
"""A refused event must leave the instances of timers as they were, too."""

BRING = """def _bring(derivative, time, values, event=None):
    if derivative.time is None:
        derivative.start(values)
    if not time >= derivative.time:
        raise ValueError(f"the time goes back from {{derivative.time}} to {{time}}"){check}
    if time > derivative.time:
        derivative.advance(time)"""

HELPERS = {
    "_require_mode": """def _require_mode(mode, *allowed):
    if mode not in allowed:
        raise ValueError(f"it leaves {' or '.join(map(repr, allowed))}, but the mode is {mode!r}")""",
    "_unchanged": """def _unchanged(name, kept, measured):
    if not math.isclose(kept, measured, rel_tol=1e-4):
        raise ValueError(f"{name!r} has changed, but the log has no event that changes it")
    return measured""",
    "_nearest": '''def _nearest(*guards):
    """The index of the guard that is nearest to 0. Each is its value, and the size of its terms."""
    gaps = [abs(value) / (size + 1e-8) for value, size in guards]
    return gaps.index(min(gaps))''',
    "_drop_unanswered": '''def _drop_unanswered(heap, t):
    """Remove the instances that expired with no event: those before the one that is due nearest to t."""
    while len(heap) > 1 and abs(heap[0][0] - t) > abs(min(heap[1:3])[0] - t) + 1e-9 * t:
        heapq.heappop(heap)''',
    "SingularError": '''class SingularError(ValueError):
    """The path meets a point that the estimator cannot be carried through."""''',
}
"""Each is written only into a module that uses it."""

_IMPORTS = {
    "copy.": "import copy",
    "heapq.": "import heapq",
    "math.": "import math",
    "operator.": "import operator",
    "types.": "import types",
    "Callable[": "from collections.abc import Callable, Sequence\nfrom typing import Any",
}


def imports(code: str) -> str:
    return "\n".join(line for use, line in _IMPORTS.items() if use in code)


def embedded(name: str) -> str:
    """The code of a module in `embedded`, with its docstring as a heading in place of its imports."""
    source = resources.files("hyipa.derivation.embedded").joinpath(f"{name}.py").read_text("utf-8")
    heading = source.splitlines()[0].strip('"')
    return f"# {heading}\n\n" + re.split(r"^(?:from|import) .*$", source, flags=re.MULTILINE)[-1].strip()
