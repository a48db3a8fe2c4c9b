"""Reads the text of an estimator as a person would, and carries its rules out along a path.

It knows the model's declarations and the path's values, and nothing of how the estimator was derived.
"""

import collections
import functools
import itertools
import math
import re
import unicodedata

import numpy as np

MOMENT = 1e-8
STEPS = 8
CONDITION = re.compile(r"\s+(?=(?:in|into|if) |otherwise)(?![^\[]*\])")


def in_ascii(text):
    text = re.sub(r"(?<=τ′)[ₖₘ]", lambda m: {"ₖ": "k", "ₘ": "m"}[m[0]], text)
    text = text.translate(str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789"))
    return re.sub(
        "[α-σφ-ω]", lambda m: unicodedata.name(m[0]).split()[-1].lower().replace("lamda", "lambda"), text
    )


def tables(text):
    """Each table's headings, and its lines as lists of cells."""
    for block in text.split("\n\n"):
        head, *lines = block.splitlines()
        if len(lines) > 1 and set(lines[0]) == {"-"}:
            starts = [m.start() for m in re.finditer(r"(?<!\S )(?<!\S)\S", head)]
            spans = list(itertools.pairwise([*starts, None]))
            cells = [[in_ascii(line[a:b].strip()) for a, b in spans] for line in [head, *lines[1:]]]
            yield cells[0], cells[1:]


def equations(lines):
    """{left side: [(value, condition)]}. No left side may come twice."""
    found, cases = {}, None
    for line in filter(None, lines):
        if match := re.match(
            r"([^{=]*?(?:\(τ⁺\)|\(new\)|\(0\)|\(t \+ s\)|/dt|^τ′k)|[\w. ′]+?) = (?:\{ )?(.*)", line
        ):
            assert match[1] not in found, f"two equations for {match[1]}"
            cases = found[match[1]] = [match[2]]
        elif line.startswith("{ "):
            cases.append(line[2:])
        else:
            cases[-1] += f" {line}"
    return {
        left: [(*CONDITION.split(each, 1), "otherwise")[:2] for each in cases]
        for left, cases in found.items()
    }


class Printed:
    def __init__(self, model, text):
        self.declared, self.compiled = model._declared, functools.cache(self._compile)
        self.definitions, self.rates, self.solutions, self.rows, self.gradients = {}, {}, {}, [], {}
        self.sources = {}
        opening = in_ascii(" ".join(text.split("\n\n")[1].split()))
        listed = re.search(r"but for (?!those)(.*?)\.( |$)", opening)
        self.start = equations(re.split(", | and ", listed[1]) if listed else [])
        for headings, lines in tables(text):
            self._read(headings[0], lines)
        names = [symbol.name for symbol in self.declared.places]
        names += [f"{stem}_{name}" for stem in "fTSHDK" for name in names]
        names += [name for name in self.definitions if re.fullmatch(r"[uwvq]\d+", name)]
        own = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        self.symbol = re.compile(
            rf"(?<![\w.])(τ′[km]|[fTSHDK]_\(.*?\)′?|(?:{own}|τ|t|s)(?!\w)′?)(\((?:τ⁻|τ⁺|due|0|t)\))?"
        )

    def _read(self, heading, lines):
        if heading == "Event":
            for name, _, rule in lines:
                if rule.startswith("τ′k = ") or name.startswith("any event"):
                    self.rows.append((name, []))
                elif name.startswith("in "):
                    self.sources[self.rows[-1][0]] = name.removeprefix("in ")
                self.rows[-1][1].append(rule)
        elif heading == "Cost":
            self.gradients = {cost: formula for cost, formula, _ in lines if cost}
        else:
            for left, cases in equations(line for (line,) in lines).items():
                if rate := re.fullmatch(r"d\(?(.*?)\)?/dt", left):
                    self.rates[rate[1]] = cases
                elif left.endswith("(t + s)"):
                    self.solutions[left.removesuffix("(t + s)")] = cases
                else:
                    (self.start if heading == "At the start" else self.definitions)[left] = cases

    def _compile(self, formula):
        code = self.symbol.sub(lambda m: f"at(<{m[0].encode().hex()}>)", formula)
        code = re.sub(r"\|([^|]*)\|", r"abs(\1)", code).replace("·", "*").replace("^", "**")
        code = re.sub(r"1\[([^\]]*)\]", lambda m: f"holds({m[1]!r})", code)
        return compile(re.sub(r"<([0-9a-f]+)>", r'bytes.fromhex("\1").decode()', code), formula, "eval")


class Moment:
    """What a formula may read. `near` is the moment that decides on which side of a kink a state on it lies."""

    def __init__(self, run, values, near=None, after=None, causes=None):
        self.run, self.values, self.near, self.after, self.causes = run, values, near or self, after, causes

    def at(self, token):
        name, when = self.run.printed.symbol.fullmatch(token).groups()
        if when == "(τ⁺)":
            return self.after.at(name)
        if when == "(due)":
            return self.run.due[name]
        if name in self.values:
            return self.values[name]
        if name in self.run.printed.definitions:
            return self.value(self.run.printed.definitions[name])
        assert name.endswith("′") or name.startswith("S_"), f"{name} is not explained"
        return self.run.known[name]

    def number(self, formula):
        functions = {"at": self.at, "holds": self._indicator, "abs": abs, "max": max, "min": min}
        return eval(self.run.printed.compiled(formula), {**vars(math), **functions})

    def _indicator(self, code):
        return self.test(re.sub(r"at\(<([0-9a-f]+)>\)", lambda m: bytes.fromhex(m[1]).decode(), code))

    def value(self, cases):
        chosen = [value for value, condition in cases if condition != "otherwise" and self.holds(condition)]
        assert len(chosen) == 1 or (not chosen and cases[-1][1] == "otherwise"), (cases, self.values)
        return self.number(chosen[0] if chosen else cases[-1][0])

    def holds(self, condition):
        def clause(text):
            word, _, rest = text.partition(" ")
            return (self.after if word == "into" else self).test(rest)

        return any(
            all(map(clause, re.split(r", (?=in |into |if )", each))) for each in condition.split("; or ")
        )

    def test(self, text):
        parts = (re.sub(r"^\((.* or .*)\)$", r"\1", each) for each in text.split(" and "))
        return all(any(map(self._atom, part.split(" or "))) for part in parts)

    def _atom(self, text):
        if self.causes is not None and text in self.causes:
            return self.causes[text]
        first, *rest = re.split(" ([<>≤≥=≠]) ", re.sub(" (sliding|resting) on ", " = ", text))
        if not rest:
            return text in self.values["modes"].values()
        wanted = {"<": [-1], ">": [1], "≤": [-1, 0], "≥": [0, 1], "=": [0], "≠": [-1, 1]}
        triples = zip([first, *rest[1::2]], rest[::2], rest[1::2], strict=False)
        return all((self.sign(a, b) or self.near.sign(a, b)) in wanted[sign] for a, sign, b in triples)

    def sign(self, left, right, tolerance=1e-11):
        gap = self.number(left) - self.number(right)
        return 0 if abs(gap) < tolerance else math.copysign(1, gap)


class Run:
    """The printed rules for one parameter, along one path."""

    def __init__(self, printed, path, parameter):
        self.printed, self.path, declared = printed, path, printed.declared
        self.known = collections.defaultdict(float, {f"{parameter}′": 1.0})
        self.instances, self.due = [], {}
        self.settings = {symbol.name: each.value for symbol, each in declared.settings.items()}
        self.transitions = {each.name: each._rule for each in declared.transitions}
        self.quantities = [s.name for s in declared.places if s.role in ("state", "signal", "output")]
        self.parts = [part.symbol.name for part in declared.parts if part.modes]
        log = path.to_pandas()
        times = np.unique([0.0, *log["time"], path.time])
        grid = np.linspace(times[:-1] + MOMENT, times[1:] - MOMENT, 2 * STEPS + 1).T
        moments = self._moments(grid.ravel())
        self.intervals = [moments[i : i + 2 * STEPS + 1] for i in range(0, grid.size, 2 * STEPS + 1)]
        self.instants = {time: rows.to_dict("records") for time, rows in log.groupby("time")}
        first = Moment(self, self.intervals[0][0].values)
        for left, cases in printed.start.items():
            self.known[left.rpartition("(")[0]] = first.value(cases)
        for i, time in enumerate(times):
            interval = self.intervals[i] if i < len(self.intervals) else self._moments(times[-1:])
            if time > 0 and time in self.instants:
                self._instant(time, self.intervals[i - 1][-1], interval[0])
            if len(interval) > 1:
                self._follow(interval)

    def _moments(self, times):
        columns = {name: self.path.state(name, times).tolist() for name in [*self.quantities, *self.parts]}
        rows = (
            dict(zip(["t", *columns], row, strict=True)) for row in zip(times, *columns.values(), strict=True)
        )
        return [
            Moment(self, {**self.settings, **row, "modes": {p: row[p] for p in self.parts}}) for row in rows
        ]

    def _follow(self, moments):
        """By Runge and Kutta's rule, with a check on each printed solution."""
        names = [name for name in self.printed.rates if name.endswith("′")]
        length = moments[-1].values["t"] - moments[0].values["t"]
        ahead = Moment(self, {**moments[0].values, "s": length}, moments[STEPS])
        solved = {name: ahead.value(cases) for name, cases in self.printed.solutions.items()}

        def slope(moment, z):
            self.known.update(zip(names, z, strict=True))
            moment = Moment(self, moment.values, moments[STEPS])
            return np.array([moment.value(self.printed.rates[name]) for name in names])

        z, h = np.array([self.known[name] for name in names]), length / STEPS
        for first, middle, last in zip(moments[:-1:2], moments[1::2], moments[2::2], strict=True):
            k1 = slope(first, z)
            k2 = slope(middle, z + h / 2 * k1)
            k3 = slope(middle, z + h / 2 * k2)
            z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(last, z + h * k3))
        self.known.update(zip(names, z, strict=True))
        for name, value in solved.items():
            assert math.isclose(value, self.known[name], rel_tol=1e-4, abs_tol=1e-6), name

    def _instant(self, time, earlier, later):
        rows = [row for row in self.instants[time] if row["event"] in {*self.transitions, *self.quantities}]
        first, states = self.instants[time][0], []
        modes = earlier.values["modes"]
        for row in [first, *rows]:
            values = {name: row[name] for name in self.quantities}
            if row["event"] in self.quantities:
                values[row["event"]] = earlier.values[row["event"]]
            states.append({**self.settings, **values, "modes": modes, "τ": time, "t": time})
            if len(states) > 1 and (rule := self.transitions.get(row["event"])) and rule.targets:
                index = row.get(f"{rule.part.symbol.name} after") if len(rule.targets) > 1 else None
                target = next(iter(rule.targets)) if index is None else rule.part.modes[int(index)]
                modes = {**modes, rule.part.symbol.name: target.name}
        ends = {name: self.path.state(name, time) for name in self.quantities}
        states.append({**later.values, **ends, "τ": time})
        began = Moment(self, states[0], earlier)
        crossings = [name for name, _ in self.printed.rows if self._crosses(name, began, earlier)]
        sources = self.printed.sources
        crossings = [name for name in crossings if name not in sources or earlier.test(sources[name])]
        is_kink_first = first["event"] not in {*self.transitions, *self.quantities}
        events = [
            (crossings[0] if crossings and is_kink_first else None, None),
            *((r["event"], r) for r in rows),
        ]
        cause = None
        for i, (name, row) in enumerate(events):
            if name is not None:
                is_first = cause is None and i <= 1
                after = Moment(self, states[i + 1], later)
                before = Moment(self, dict(states[i]), earlier if is_first else later, after)
                tau = self._event(
                    name, row, before, began, earlier, cause if cause is not None or is_first else 0.0
                )
                cause = tau if cause is None else cause
                self.last_tau = tau

    def _crosses(self, text, moment, earlier):
        if not (match := re.fullmatch("(.*) (rises to|falls to|reaches) (.*)", text)):
            return False
        left, verb, right = match.groups()
        side = earlier.sign(left, right)
        return side in {"rises to": [-1], "falls to": [1], "reaches": [-1, 1]}[verb] and not moment.sign(
            left, right, 1e-9
        )

    def _rules(self, name, moment):
        for title, lines in self.printed.rows:
            match = re.fullmatch(rf"{re.escape(name)}(?: jumps(?: to (.*))?)?", title)
            if match and (not match[1] or moment.after.values[name] == moment.number(match[1])):
                return equations(lines)
        return {}

    def _event(self, name, row, moment, began, earlier, cause):
        rules, timer = (
            self._rules(name, moment),
            getattr(getattr(self.transitions.get(name), "on", None), "name", ""),
        )
        waiting = [each for each in self.instances if each[0] == timer]
        if waiting:
            self.instances.remove(first := min(waiting, key=lambda each: each[1]))
            self.due = first[2]
            moment.values |= {
                s.name: row[s.name] for s in self.printed.declared.places if s.role == "carried"
            }
        conditions = [condition for cases in rules.values() for _, condition in cases]
        atoms = {each for text in conditions for each in re.split("^if |, if |; or if |; or | or ", text)}
        ways = [each for each in atoms if re.search(" (rises to|falls to|reaches) ", each)]
        is_caused = cause is not None and "another event causes it" in atoms
        moment.causes = {way: not is_caused and self._crosses(way, began, earlier) for way in ways}
        moment.causes["another event causes it"] = not any(moment.causes.values())
        moment.values["τ′m"] = cause or 0.0
        tau = moment.values["τ′k"] = moment.value(rules.pop("τ′k")) if rules else cause or 0.0
        new = {
            left: moment.value(cases)
            for left, cases in (self._rules("any event, unless its", moment) | rules).items()
        }
        self.known.update({left.removesuffix("(τ⁺)"): value for left, value in new.items()})
        kept = {left.removesuffix("(new)"): value for left, value in new.items() if left.endswith("(new)")}
        for started, duration in getattr(self.transitions.get(name), "start", {}).items():
            self.known[f"S_{started.name}"] = row["time"]
            if self.printed.declared.timers[started].concurrent:
                length = row.get(f"{started.name} duration", math.nan)
                length = (
                    float(duration.subs({s: moment.values[s.name] for s in duration.free_symbols}))
                    if math.isnan(length)
                    else length
                )
                self.instances.append((started.name, row["time"] + length, kept))
        if name in self.quantities:
            self.known[f"S_{name}"] = row["time"]
        return tau

    def gradient(self, cost):
        formula = self.printed.gradients[cost]
        if not formula.endswith(" at the end"):
            return self.known[f"{cost}′"]
        (end,) = self._moments(np.array([self.path.time]))
        end.values["τ′k"] = getattr(self, "last_tau", 0.0)
        return end.number(formula.removesuffix(" at the end"))
