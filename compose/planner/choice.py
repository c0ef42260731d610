"""The choice of a method for one form."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from compose.backends.base import Estimate, Method, Options
from compose.backends.splits.parts import ComposedPart, SmoothPart
from compose.canonical.form import Form
from compose.canonical.rewrites import CONDITIONING, RESHAPING, Rewritten
from compose.errors import PlanningError
from compose.planner.registry import BASELINES, CORE, METHODS, QUICK, SPECIALISTS, SUCCESSORS

#: A default gives way only if it is forecast to take this long (about 0.5 s), and this many times another's work.
NOTICEABLE_WORK, CLEAR_LEAD = 2e9, 3.0
#: Below this (about 25 ms) a method that needs no splitting is taken without asking the others.
NEGLIGIBLE_WORK = 1e8
#: With more variables than this, the arrays that the losing methods made for their forecasts are let go.
LARGE_SIZE = 100_000

_NEEDS_ROWS = "the rows stay on the workers, and it would need them here or take more passes over them"


@dataclass(frozen=True)
class Entrant:
    """A method, and the rewrites that lead from the tested form to the one that it runs on."""

    method: Method
    rewritten: Rewritten
    estimate: Estimate

    @property
    def dependable(self) -> bool:
        return SUCCESSORS.get(type(self.method), False)


@dataclass(frozen=True)
class Successor:
    """A method that can take over. `dependable` says that its estimate hardly depends on the conditioning."""

    estimate: Estimate
    dependable: bool
    enter: Callable[[], Entrant]


class Candidate:
    """A method on the form as it would reshape it. Nothing here reads the data."""

    def __init__(self, name: str, rewritten: Rewritten, options: Options) -> None:
        self.name, self.rewritten = name, rewritten
        self.method = METHODS[name](rewritten.form, options)
        is_barred = not self.method.takes_distributed and any(t.function.distributed for t in rewritten.form.terms)
        self.refusal = _NEEDS_ROWS if is_barred else self.method.refusal()

    @cached_property
    def estimate(self) -> Estimate:
        return self.method.estimate()

    @property
    def expected_work(self) -> float:
        """A splitting method's forecast is for fair conditioning, and it can only be worse."""
        is_foreseeable = SUCCESSORS.get(type(self.method)) or type(self.method) in QUICK
        return self.estimate.total * (1.0 if is_foreseeable else 2.0)

    def enter(self) -> Entrant:
        """The method, set up on its conditioned form."""
        options = self.method.options
        wanted = () if options.textbook or options.steps else self.method.conditioning
        rewritten = self.rewritten.then(*(CONDITIONING[name] for name in wanted if name in CONDITIONING))
        if rewritten is self.rewritten:
            return Entrant(self.method, rewritten, self.estimate)
        method = type(self.method)(rewritten.form, options)
        if method.refusal() is not None:
            return Entrant(self.method, self.rewritten, self.estimate)
        return Entrant(method, rewritten, method.estimate())


class Choice:
    """The method for a form, among those that the user allows, and the reason for it."""

    def __init__(
        self, form: Form, method: str | Sequence[str], options: Options, precedent: tuple[str, str] | None = None
    ) -> None:
        """A `precedent` is the `decision` for a form of the same structure."""
        self.form, self.options = form, options
        self._automatic = isinstance(method, str) and method == "auto"
        self._allowed = self._names(method)
        self._reshaped: dict[tuple[str, ...], Rewritten] = {(): Rewritten(form)}
        self._candidates: dict[str, Candidate] = {}
        if precedent and self.candidate(precedent[0]).refusal is None:
            self.chosen, self.reason = self.candidate(precedent[0]), precedent[1]
        else:
            self.chosen, self.reason = self._choose()
        self.decision = self.chosen.name, self.reason
        if form.size > LARGE_SIZE:
            self._candidates = {self.chosen.name: self.chosen}
        if unknown := [name for name in options.steps if name not in self.chosen.method.step_names]:
            known = ", ".join(self.chosen.method.step_names) or "none"
            raise PlanningError(f"{self.chosen.name} has no step named {unknown[0]!r}. Its steps are: {known}.")

    def _names(self, method: str | Sequence[str]) -> list[str]:
        if self._automatic:
            offered = [each.name for each in (*CORE, *SPECIALISTS)]
            fitting = [name for name in offered if set(self.options.steps) <= set(METHODS[name].step_names)]
            return fitting or offered
        names: list[Any] = list(method) if isinstance(method, list | tuple | set | frozenset) else [method]
        for name in names or [None]:
            if not isinstance(name, str) or name not in METHODS:
                close = difflib.get_close_matches(str(name).lower(), METHODS, 1)
                hint = f"Did you mean {close[0]!r}? " if close else ""
                raise PlanningError(f"There is no method {name!r}. {hint}The methods are: auto, {', '.join(METHODS)}.")
        return [name for name in METHODS if name in names]

    def candidate(self, name: str) -> Candidate:
        if name not in self._candidates:
            wanted = () if self.options.textbook or self.options.steps else METHODS[name].conditioning
            reshaped = self._reshape(tuple(each for each in wanted if each in RESHAPING))
            self._candidates[name] = Candidate(name, reshaped, self.options)
        return self._candidates[name]

    def _reshape(self, names: tuple[str, ...]) -> Rewritten:
        if names not in self._reshaped:
            self._reshaped[names] = self._reshape(names[:-1]).then(RESHAPING[names[-1]])
        return self._reshaped[names]

    def _choose(self) -> tuple[Candidate, str]:
        core = (self.candidate(each.name) for each in CORE if each.name in self._allowed and len(self._allowed) > 1)
        only_core = all(METHODS[name] in CORE for name in self._allowed)
        claims = ((each, each.method.default_for(only_core)) for each in core if each.refusal is None)
        default, structure = next((claim for claim in claims if claim[1]), (None, None))
        if default and (self.options.textbook or default.estimate.total <= NOTICEABLE_WORK):
            return default, f"the problem has {structure}"
        candidates = [self.candidate(name) for name in self._allowed]
        able = [each for each in candidates if each.refusal is None]
        if not able:
            reasons = "; ".join(f"{each.name} does not apply: {_clause(each.refusal)}" for each in candidates)
            raise PlanningError(
                reasons + (". " if self._automatic else '. Use method="auto" to let the planner choose.')
            )
        if len(able) == 1:
            return able[0], "it was asked for" if len(candidates) == 1 else "no other method on offer applies"
        if self.options.textbook:
            # A textbook run is for watching a splitting method, so take the plainest that applies.
            plain = ("proximal_gradient", "ppg", "admm")
            for candidate in (each for name in plain for each in able if each.name == name):
                return candidate, "it is the plainest splitting method that applies"
        quick = (each for each in able if METHODS[each.name] in QUICK and each.estimate.total <= NEGLIGIBLE_WORK)
        if quickest := min(quick, key=lambda each: each.estimate.total, default=None):
            return quickest, "the nonsmooth part has an exact prox, and it is forecast to finish at once"
        cheapest = min(able, key=lambda each: each.expected_work)
        if default and default.estimate.total <= CLEAR_LEAD * cheapest.estimate.total:
            return default, f"the problem has {structure}"
        return cheapest, "it is forecast to take the least work of the methods that apply"

    @cached_property
    def entrant(self) -> Entrant:
        return self.chosen.enter()

    def constants(self) -> dict[str, float]:
        """The chosen method's own constants, and for those that it has no use for, its form's."""
        form, known = self.entrant.method.form, dict(self.entrant.method.constants())
        if "lipschitz" not in known:
            known["lipschitz"] = SmoothPart(form, form.indices("smooth")).lipschitz
        if "operator_norm" not in known:
            known["operator_norm"] = ComposedPart(form, form.indices("composed")).operator.norm
        return {name: float(value) for name, value in known.items()}

    def for_form(self, form: Form) -> "Choice":
        """The automatic choice for an auxiliary problem."""
        return Choice(form, "auto", Options(self.options.tol))

    def moved(self, form: Form, preferred: str) -> "Choice":
        """The same request for an equivalent form, keeping the preferred method unless it refuses."""
        method = "auto" if self._automatic else self._allowed
        return Choice(form, method, replace(self.options, kept={}), (preferred, self.reason))

    def rejected(self) -> dict[str, str]:
        return {name: self._why_not(name) for name in METHODS if name != self.chosen.name}

    def _why_not(self, name: str) -> str:
        candidate = self.candidate(name)
        if candidate.refusal is not None:
            return _clause(candidate.refusal)
        if name not in self._allowed:
            preferred = BASELINES.get(METHODS[name])
            if self._automatic and preferred:
                return f"it applies, but is a baseline that runs only on request; the planner prefers {preferred.name}"
            return "it applies, but was not asked for"
        ratio = candidate.expected_work / self.chosen.expected_work
        if ratio >= 1.05:
            return f"it applies, but is forecast to take {ratio:.{1 if ratio < 10 else 0}f} times the work"
        return f"it applies, but would save too little to displace {self.chosen.name}"

    def successors(self) -> list[Successor]:
        """Those that can take over a stalled run. A method that the user forced has none."""
        if self.options.textbook or self.options.steps:
            return []
        order = {each.name: dependable for each, dependable in SUCCESSORS.items()}
        if not self._automatic:
            order |= {name: False for name in self._allowed if name not in order}
        names = [name for name in order if name in self._allowed and name != self.chosen.name]
        able = [each for each in map(self.candidate, names) if each.refusal is None]
        return [Successor(each.estimate, order[each.name], each.enter) for each in able]


def _clause(sentence: str | None) -> str:
    text = (sentence or "").rstrip(".")
    return text[:1].lower() + text[1:] if text[1:2].islower() else text
