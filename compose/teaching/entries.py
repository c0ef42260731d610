"""The entries of a race, from what the user wrote."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compose.backends.base import Options
from compose.errors import PlanningError
from compose.expressions.base import UsageError
from compose.planner.registry import CLASSICAL, METHODS, method_for, needs_split
from compose.problem import Problem
from compose.report.split import Split, split_for
from compose.solve.settings import Settings, checked_steps

#: The methods that race by default, as far as they apply: with no h, with one, and on a split that the user gives.
WITHOUT_H = ("proximal_gradient", "fista", "admm", "chambolle_pock")
WITH_H = ("ppg", "proximal_ama", "admm", "chambolle_pock", "davis_yin", "egadm")
ON_SPLIT = ("ista", "fista", "douglas_rachford", "chambolle_pock", "davis_yin", "pd3o")
_KEYS = {"method", "steps", "split", "textbook", "label"}


@dataclass(frozen=True, eq=False)
class Entry:
    label: str
    method: Any
    textbook: bool
    steps: Mapping[str, float]
    split: Split | None
    #: The label of the sweep that it belongs to, and the step that is swept.
    swept: tuple[str, str] | None = None

    def options(self, problem: Problem, tol: float) -> Options:
        """A run has a split of its own, so that it neither disturbs the user's counts nor inherits any state."""
        split = self.split
        if split is not None:
            model, compiled = problem._model, problem._model.compiled(textbook=True)
            split = Split(model, compiled, split_for(model, compiled, split)._placed)
        return Settings(self.method, tol, textbook=self.textbook, steps=self.steps, split=split).options()


def _entries(given: Any, textbook: bool, split: Split | None) -> list[Entry]:
    """One, or one for each value of a swept step."""
    fields = {"method": given} if isinstance(given, str) or callable(given) else given
    if not isinstance(fields, Mapping) or not {"method"} <= set(fields) <= _KEYS:
        raise UsageError(
            f"{given!r:.80} is not an entry for a race. Give a method's name, a generator function of a split, or a "
            "dict with the key method and any of steps, split, textbook and label."
        )
    method, own, split = fields["method"], bool(fields.get("textbook", textbook)), fields.get("split", split)
    name = "auto" if isinstance(method, str) and method == "auto" else method_for(method).name
    steps: Any = {} if fields.get("steps") is None else fields["steps"]
    swept = [step for step, value in steps.items() if np.ndim(value)] if isinstance(steps, Mapping) else []
    if len(swept) > 1:
        raise UsageError(f"An entry sweeps one step, and this one has lists for {' and '.join(swept)}.")
    fixed = checked_steps({step: value for step, value in steps.items() if step not in swept} if swept else steps)
    details = [f"{step}={value:.3g}" for step, value in fixed.items()]
    details += ["textbook" if own else "accelerated"] * (own != textbook and split is None and not needs_split(method))
    label = str(fields.get("label", ", ".join([name, *details])))
    if not swept:
        return [Entry(label, method, own, fixed, split)]
    step = swept[0]
    variants = (checked_steps({**fixed, step: value}) for value in steps[step])
    return [Entry(f"{label}, {step}={each[step]:.3g}", method, own, each, split, (label, step)) for each in variants]


def _told_apart(entries: list[Entry]) -> list[Entry]:
    """Entries with one label gain their splits, and failing that a number."""
    counts, seen, distinct = Counter(entry.label for entry in entries), Counter[str](), []
    for entry in entries:
        label, split = entry.label, entry.split
        if counts[label] > 1 and isinstance(split, Split) and split._placed:
            label += ", " + ", ".join(f"{place}: {split._text(at)}" for at, place in split._placed.items())
        seen[label] += 1
        swept = entry.swept and (entry.swept[0] + label.removeprefix(entry.label), entry.swept[1])
        distinct.append(replace(entry, label=label + f" ({seen[label]})" * (seen[label] > 1), swept=swept))
    return distinct


def entries_for(problem: Problem, methods: Any, textbook: bool, split: Split | None) -> list[Entry]:
    if methods is None:
        form = problem._model.compiled(textbook, lifts=False).regrouped.form
        methods = ON_SPLIT if split is not None else WITH_H if form.indices("composed") else WITHOUT_H
    elif isinstance(methods, str) and methods == "all":
        methods = [*METHODS, *(name for name in CLASSICAL if name not in ("forward_backward", "pdhg"))]
    elif isinstance(methods, str | Mapping) or not isinstance(methods, Iterable):
        methods = [methods]
    if not (entries := [entry for given in methods for entry in _entries(given, textbook, split)]):
        raise PlanningError("There is nothing to compare. Name a method, or leave methods out to race the usual ones.")
    return _told_apart(entries)
