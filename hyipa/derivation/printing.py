"""Chooses what an estimator is printed from: a few of its like members, its abbreviated system, or the whole."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable

from hyipa.calculus.lowering import lower
from hyipa.derivation.abbreviations import Abbreviated, has_vast_expression
from hyipa.derivation.equations import Equations
from hyipa.derivation.like.every_member import EveryMember
from hyipa.derivation.like.indexed import Indexed
from hyipa.derivation.like.likeness import Likeness
from hyipa.derivation.like.miniature import Miniature
from hyipa.derivation.naming import Naming
from hyipa.derivation.plan import Plan
from hyipa.derivation.reduction import Reduction
from hyipa.derivation.rules import Rules
from hyipa.derivation.sections import Sections
from hyipa.derivation.subexpressions import with_names
from hyipa.derivation.system import System, without_decisions
from hyipa.display.document import Document, Grid, Heading
from hyipa.display.tree import as_document, as_tree
from hyipa.errors import ModelError, ModelWarning
from hyipa.model.declarations import Declarations
from hyipa.model.symbols import ModelSymbol


class _Written:
    """A system that is derived only to be printed."""

    def __init__(self, system: System) -> None:
        reduction, costs = Reduction(Rules(system)), system.core.costs
        plans = {cost: Plan(reduction, [cost]) for cost in costs}
        whole = next(iter(plans.values())) if len(plans) == 1 else Plan(reduction, costs)
        self.sections = Sections(Equations.of(whole), Naming(system.core))
        self._observes = {cost: plan.all_columns() for cost, plan in plans.items()}

    def document(self, partials: bool) -> Document:
        return self.sections.document(self._observes, partials=partials)


class Printer:
    def __init__(
        self, declared: Declarations, settings: dict[ModelSymbol, float], wrt: tuple[ModelSymbol, ...]
    ) -> None:
        self._declared, self._settings, self._wrt = declared, settings, wrt
        self._is_vast = has_vast_expression(declared)
        likeness = None if self._is_vast else Likeness(declared, wrt)
        self.indexed = Indexed(likeness, settings, wrt) if likeness else None
        self._system_of = functools.cache(_system_of)
        self.written = functools.cache(lambda miniature: _Written(self._system_of(miniature)))

    def shows_derivable(self) -> bool:
        """Whether a few members show that, so that the whole of a large model need not be lowered."""
        if self.indexed and (miniature := self.indexed.smallest()):
            with contextlib.suppress(ModelError):
                return bool(self._system_of(miniature))
        return False

    def needs_whole_model(self) -> bool:
        return not (self.indexed and self.indexed.shortened(lambda each: self.written(each).document(False)))

    def document(self, whole: Callable[[], Document], partials: bool) -> Document:
        if self.indexed:
            tree = self.indexed.document(lambda each: self.written(each).document(partials))
        else:
            tree = as_tree(self._abbreviated(partials) if self._is_vast else whole())
        return as_document(with_names(tree))

    def _abbreviated(self, partials: bool) -> Document:
        system = Abbreviated(without_decisions(lower(self._declared, {})), self._settings, self._wrt)
        written = _Written(system)
        blocks, write = written.document(partials), written.sections.write
        rows = [[[[write(name), " = ", write(value)]]] for name, value in system.definitions()]
        heading = "A function, or a part of one. F₁_2 is the derivative of F₁ in its second argument."
        return [*blocks, Heading(2, "Long expressions"), Grid([[heading]], rows)] if rows else blocks


def _system_of(miniature: Miniature) -> System:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # They would name members by their marks.
        return EveryMember(without_decisions(lower(miniature.declared, {})), miniature)
