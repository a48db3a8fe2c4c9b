"""The symbol that is printed for each quantity, in Greek letters and subscripts, and what the invented ones mean."""

from __future__ import annotations

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator

import sympy as sp

from hyipa.calculus.columns import drawn_column
from hyipa.calculus.core import Timer
from hyipa.calculus.terms import ExponentialVariate, Variate
from hyipa.derivation.instants import Instants
from hyipa.derivation.like.members import MARK
from hyipa.derivation.naming import Naming, unprimed
from hyipa.derivation.system import ELAPSED, TAU, is_prime, prime
from hyipa.derivation.ways import CAUSE
from hyipa.display.document import TextRun
from hyipa.display.formulas import DERIVATIVE, EVENT_TIME_DERIVATIVE, Applied, Notated
from hyipa.display.tree import listed
from hyipa.model.symbols import ModelSymbol, t


def _plain(name: str, verbatim: bool = False) -> Notated:
    bare = name.rstrip("'") or name
    return Notated(bare, primes=len(name) - len(bare), verbatim=verbatim)


def _member(text: str) -> str:
    """In a miniature, the mark of the member that a text names, so that like members get like symbols."""
    return max(MARK.findall(text), default="")


class Letters:
    """Maps a symbol of the core to the one that is printed. No two quantities share one."""

    def __init__(self, instants: Instants, naming: Naming) -> None:
        self._instants, self._naming, self._core = instants, naming, instants.system.core
        core = self._core
        names = {naming(each).name for each in (*core.settings, *core.observables) if each not in core.modes}
        self._looks = Counter(_plain(name).text for name in names)
        self._taken = {name.rstrip("′") for name in self._looks}
        self._timers = {
            v: timer for timer in core.timers for v in (timer.level, timer.pending, timer.odometer)
        }
        self._timers |= {v: timer for timer, pair in instants.rules.stretches.items() for v in pair}
        self._timers |= {timer.duration: timer for timer in core.timers if timer.duration is not None}
        self._timers.pop(t, None)
        self._cells = {drawn_column(v): (v, False) for v in (*core.origins, *core.observables)}
        self._cells |= {name: (v, True) for v, name in instants.system.initial_columns.items()}
        self.meanings: dict[Notated, tuple[object, ...]] = {}
        self.event_time = self._fresh("τσρ", "")
        self.guard = self._fresh("gγG", "")
        self.flow = functools.cache(self._flow)
        self.of = functools.cache(self._letter)

    def _fresh(self, stems: str, subscript: str) -> Notated:
        numbered = (Notated(stems[0], f"{subscript} {number}".strip()) for number in itertools.count(2))
        options = itertools.chain((Notated(stem, subscript) for stem in stems), numbered)
        symbol = next(each for each in options if each.text not in self._taken)
        self._taken.add(symbol.text)
        return symbol

    def _invented(self, stems: str, subscript: str, *meaning: object) -> Notated:
        symbol = self._fresh(stems, subscript)
        self.meanings[symbol] = meaning
        return symbol

    def _named(self, name: str) -> Notated:
        """As it was declared, if another name is spelt alike."""
        return _plain(name, verbatim=self._looks[_plain(name).text] > 1)

    def _letter(self, node: sp.Expr) -> Notated:
        if not isinstance(node, ModelSymbol):
            laws = {
                Variate: "a uniform draw on (0, 1)",
                ExponentialVariate: "an exponential draw with mean 1",
            }
            what = f"a random {node.name}" if node.is_Symbol else laws.get(type(node), "a random draw")
            symbol = next(
                each
                for n in itertools.count(1)
                if (each := Notated(f"ξ{n}", _member(str(node)))).text not in self._taken
            )
            self._taken.add(symbol.text)
            self.meanings[symbol] = (what,)
            return symbol
        time, role = self.event_time, node.role
        if node in (TAU, CAUSE):
            return Notated(time.stem, "k" if node == TAU else "m", 1, rank=EVENT_TIME_DERIVATIVE)
        if is_prime(node):
            plain = self.of(unprimed(node))
            while Notated(plain.stem, plain.below, plain.primes + 1).text in self._looks:
                plain = Notated(f"({plain.text})")
            return Notated(plain.stem, plain.below, plain.primes + 1, "", DERIVATIVE, plain.verbatim)
        if role.startswith("flow "):
            when, _, kind = role.removeprefix("flow ").partition(" of ")
            return self.flow(ModelSymbol(node.name, kind, node.owner)).at(time.name + "⁻⁺"[when == "after"])
        if role.startswith("later "):
            return self.of(ModelSymbol(node.name, role.removeprefix("later "), node.owner)).at(
                f"{time.name}⁺"
            )
        if role == "seen" and node.name in self._cells:
            variable, is_initial = self._cells[node.name]
            if variable in self._core.observables and variable.role != "cost":
                return self.of(variable).at("0" if is_initial else f"{time.name}⁺")
            if variable in self._timers:
                return self.of(variable)
        if node in self._timers:
            return self._of_timer(node, self._timers[node])
        if role == "flag" and node.name.startswith("floor("):
            return self._invented("nmι", _member(node.name), f"the whole number {node.name}")
        return self._named(self._naming(node).name)

    def function(self, number: int, slots: list[int], arguments: list[sp.Expr]) -> sp.Expr:
        """An abbreviated expression, with the places of the arguments in which it is differentiated."""
        stem = next(
            each for each in "FGHΦΨ" if each == "Ψ" or not any(look.startswith(each) for look in self._looks)
        )
        return Applied(Notated(f"{stem}{number}", " ".join(str(slot + 1) for slot in slots)), *arguments)

    def _flow(self, state: ModelSymbol) -> Notated:
        own = self.of(state)
        if state.role == "cost":
            return self._invented("fφF", own.name, "the rate at which ", own, " accrues")
        return self._invented("fφF", own.name, "the flow of ", own)

    def _of_timer(self, node: ModelSymbol, timer: Timer) -> Notated:
        name = timer.level.name.removesuffix(" due").removesuffix(" hazard")
        label = timer.origin.label
        if node == timer.odometer:
            return self._invented("HΛ", name, f"the rate of {label}, integrated since it last started")
        if node == timer.pending:
            return self._invented("Nν", name, f"the number of running instances of {label}")
        if node == timer.duration:
            return self._invented("Dδ", name, f"the duration drawn for {label}")
        if node.role == "started":
            return self._invented("Sσ", name, f"the time at which {label} last started")
        if node.role == "stretch":
            return self._invented("KL", name, f"the logarithm of the scale of the duration of {label}")
        if timer.odometer != t:
            return self._invented("EG", name, f"the integrated rate at which {label} expires")
        if timer in self._instants.rules.stretches:
            return self._invented("TΘ", name, f"the time at which {label} is due, if its scale is held fixed")
        return self._invented("TΘ", name, f"the time at which {label} is due")

    def legend(self, used: set[Notated]) -> Iterator[TextRun]:
        """What the invented symbols among these mean."""
        stems = {(each.stem, each.below) for each in used}
        alike: dict[tuple[object, ...], list[TextRun]] = defaultdict(list)
        for symbol, words in self.meanings.items():
            alike[words] += [[symbol]] * ((symbol.stem, symbol.below) in stems)
        for words, symbols in alike.items():
            if symbols:
                yield [*(["each of "] * (len(symbols) > 1)), *listed(symbols), " is ", *words]
        for symbol, meaning in ((t, "time"), (ELAPSED, "the time since the last event")):
            if (shown := self.of(symbol)).name != symbol.name and shown in used:
                yield [shown, f" is {meaning}"]
        for symbol in self._core.observables:
            if symbol not in self._core.modes and (shown := self.of(prime(symbol))).stem.startswith("("):
                yield from [[shown, " is the derivative of ", self.of(symbol)]] * ((shown.stem, "") in stems)
            elif symbol.role == "cost" and self._naming(symbol).name != symbol.name:
                yield [self.of(symbol), f" is the cost {symbol.name!r}"]
