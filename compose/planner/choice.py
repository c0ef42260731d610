"""The choice of a method for one form."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from compose import budget
from compose.backends.base import Estimate, Method, Options, Workspace
from compose.backends.interior_point.factorising import too_large
from compose.backends.splits.parts import ComposedPart, SmoothPart
from compose.budget import OutOfTime
from compose.canonical.blocks import Block, Components
from compose.canonical.form import Form
from compose.canonical.rewrites import CONDITIONING, RESHAPING, Rewritten
from compose.errors import PlanningError
from compose.operators.solves.base import Equations
from compose.operators.solves.spectral import Spectral
from compose.planner.costs import Cost, least_seconds, priced, traits
from compose.planner.registry import (
    BASELINES,
    CLASSICAL,
    CORE,
    DEPENDABLE,
    ENGINES,
    INTERIOR,
    METHODS,
    QUICK,
    SPECIALISTS,
    SUCCESSORS,
    listed,
    method_for,
)
from compose.planner.split import components_worth_finding, independent_blocks

#: A core method gives way on its own class only if it is forecast to take these seconds, and another to be this many
#: times as quick. On a small problem it is what a student came to see.
NOTICEABLE_SECONDS, CLEAR_LEAD = 0.1, 2.0
#: Where a product with all the maps costs no more (50 µs), it has a second: a slow run is handed over long before.
SMALL_DATA, SMALL_SECONDS = 2e5, 1.0
#: A method that is forecast to take no longer is taken without asking the others, which would take about as long.
NEGLIGIBLE_SECONDS = 0.02
#: A method that takes these seconds even without fill, and is clearly behind, does not have its fill traced. As a
#: successor its iterations are then taken to cost this many times their bound.
FAR_SECONDS, UNTRACED = 2.0, 3.0
#: What has defeated one method is likely to be hard for the next of its kind, by about these factors.
SPLITTING_PENALTY, INTERIOR_PENALTY = 10.0, 3.0
#: With more variables than this, the arrays that the losing methods made for their forecasts are let go.
LARGE_SIZE = 100_000

_NEEDS_ROWS = "the rows stay on the workers, and it would need them here or take more passes over them"
_HAS_NO_G = "it has no g; put that term in h, or use pd3o"
_SPLITS_ITSELF = "it splits the model in its own way; leave split out, or use a classical method such as pd3o"


class Decision(NamedTuple):
    """What of a choice carries over to a form of the same structure."""

    method: str
    reason: str
    #: False once independent blocks have been looked for in vain.
    may_split: bool = True


@dataclass(frozen=True)
class Prepared:
    """A method, and the rewrites that lead from the tested form to the one that it runs on. The estimate is priced."""

    method: Method
    rewritten: Rewritten
    estimate: Estimate

    @property
    def dependable(self) -> bool:
        return type(self.method) in DEPENDABLE


@dataclass(frozen=True)
class Successor:
    """A method that can take over. `dependable` says that its estimate hardly depends on the conditioning."""

    estimate: Estimate
    dependable: bool
    prepare: Callable[[], Prepared]


@dataclass(frozen=True)
class Split:
    """Independent blocks, each with its own choice of method."""

    components: Components
    parts: list[tuple[Block, "Choice"]]

    @property
    def description(self) -> str:
        names = ", ".join(dict.fromkeys(choice.chosen.name for _, choice in self.parts))
        return f"solved {len(self.parts)} independent blocks apart, by {names}"


class Prices:
    """Prices estimates. A form's traits are found once, before the rewrites that only condition it."""

    def __init__(self) -> None:
        self._traits: dict[Form, dict[str, float]] = {}

    def __call__(self, method: Method, estimate: Estimate, reshaped: Form) -> Cost:
        if reshaped not in self._traits:
            self._traits[reshaped] = traits(reshaped)
        return priced(method.name, method.form, estimate, self._traits[reshaped])


class Candidate:
    """A method on the form as it would reshape it."""

    def __init__(
        self, kind: type[Method], rewritten: Rewritten, options: Options, workspace: Workspace, prices: Prices
    ) -> None:
        self.name, self.rewritten, self._price = kind.name, rewritten, partial(prices, reshaped=rewritten.form)
        self.method = kind(rewritten.form, options, workspace)
        is_barred = not self.method.takes_distributed and any(t.function.distributed for t in rewritten.form.terms)
        #: Whether it is only the time limit that stands in its way.
        self.is_late = False
        try:
            if options.split is not None and not options.split._gains <= set(kind.places):
                self.refusal: str | None = _HAS_NO_G if kind.places else _SPLITS_ITSELF
            else:
                self.refusal = _NEEDS_ROWS if is_barred else self.method.refusal()
        except OutOfTime as reason:
            budget.check()
            self.refusal, self.is_late = str(reason), True

    @cached_property
    def cost(self) -> Cost:
        return self._price(self.method, self.method.estimate())

    @cached_property
    def least_cost(self) -> Cost:
        """A lower bound, which takes no symbolic factorisation."""
        return self._price(self.method, self.method.least_estimate())

    def is_far_behind(self, other: "Candidate") -> bool:
        """Whether even the bound is so high that a better forecast is not worth its time."""
        return self.least_cost.expected > max(FAR_SECONDS, CLEAR_LEAD * other.cost.expected)

    @cached_property
    def prepared(self) -> Prepared:
        """The method, set up on its conditioned form."""
        options = self.method.options
        wanted = () if options.textbook or options.steps else self.method.conditioning
        wanted = () if wanted and self.method.is_self_scaling else wanted
        rewritten = self.rewritten.then(*(CONDITIONING[name] for name in wanted if name in CONDITIONING))
        if rewritten is not self.rewritten:
            method = type(self.method)(rewritten.form, options, self.method.workspace)
            if method.refusal() is None:
                return Prepared(method, rewritten, self._price(method, method.estimate()).estimate)
        return Prepared(self.method, self.rewritten, self.cost.estimate)


class Choice:
    """The method for a form, among those that the user allows, and the reason for it."""

    def __init__(
        self,
        form: Form,
        method: str | Sequence[str],
        options: Options,
        precedent: Decision | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        """A `precedent` is the `decision` for a form of the same structure."""
        self.form, self.options, self._asked = form, options, method
        self._automatic = isinstance(method, str) and method == "auto"
        asked = self._asked_for(method)
        self._kinds = METHODS | {kind.name: kind for kind in asked}
        self._allowed = [name for name, kind in self._kinds.items() if kind in asked]
        #: Whether another method may take over.
        self.has_alternatives = len(self._allowed) > 1 and not (options.textbook or options.steps)
        self._reshaped: dict[tuple[str, ...], Rewritten] = {(): Rewritten(form)}
        self._prices = Prices()
        self._candidates: dict[str, Candidate] = {}
        self._workspace, self._may_split = workspace or Workspace(), precedent is None or precedent.may_split
        if precedent and self.candidate(precedent.method).refusal is None:
            self.chosen, self.reason = self.candidate(precedent.method), precedent.reason
        else:
            self.chosen, self.reason = self._choose()
        if form.size > LARGE_SIZE:
            self._candidates = {self.chosen.name: self.chosen}
        if unknown := [name for name in options.steps if name not in self.chosen.method.step_names]:
            known = ", ".join(self.chosen.method.step_names) or "none"
            raise PlanningError(f"{self.chosen.name} has no step named {unknown[0]!r}. Its steps are: {known}.")

    def _asked_for(self, method: Any) -> list[type[Method]]:
        if not self._automatic:
            return [method_for(each, self.options.split) for each in listed(method) or [None]]
        if self.options.split is not None:
            return [CLASSICAL["pd3o" if self.options.split.h else "fista"]]
        offered = [each for each in (*CORE, *SPECIALISTS, *ENGINES) if not self._withheld(each)]
        return [each for each in offered if set(self.options.steps) <= set(each.step_names)] or offered

    def _withheld(self, method: type[Method]) -> str | None:
        """Why the automatic choice leaves a method out, whatever its cost."""
        if preferred := BASELINES.get(method):
            return f"is a baseline that runs only on request; the planner prefers {preferred.name}"
        if method in ENGINES and (self.options.watched or self.options.textbook):
            return "an engine cannot show its iterates"
        if method.name == "highs" and not self.form.is_piecewise_linear:
            return "the planner prefers an interior point method to its active set method for a quadratic objective"
        return None

    def candidate(self, name: str) -> Candidate:
        if name not in self._candidates:
            kind = self._kinds[name]
            # An exact projection serves every method that takes a prox.
            wanted = ("monotone",) * (kind not in DEPENDABLE) + kind.conditioning
            wanted = () if self.options.textbook or self.options.steps else wanted
            reshaped = self._reshape(tuple(each for each in wanted if each in RESHAPING))
            self._candidates[name] = Candidate(kind, reshaped, self.options, self._workspace, self._prices)
        return self._candidates[name]

    def _reshape(self, names: tuple[str, ...]) -> Rewritten:
        if names not in self._reshaped:
            self._reshaped[names] = self._reshape(names[:-1]).then(RESHAPING[names[-1]])
        return self._reshaped[names]

    def _among(self, kinds: Sequence[type[Method]]) -> list[Candidate]:
        return [self.candidate(each.name) for each in kinds if each.name in self._allowed]

    def _superseded(self, candidate: Candidate) -> str | None:
        """The method on offer that does the same work better, so that this one is only a successor."""
        if alias := candidate.method.alias:
            better = alias.name
        elif candidate.name == "condat_vu" and not candidate.method.form.indices("composed"):
            better = "proximal_gradient"
        elif candidate.name == "interior_point" and candidate.method.estimate().variant == "sparse":
            better = "piqp"  # It seldom needs the pivoting that ours falls back on, but has no supernodes.
            if better in self._allowed and self._is_clearly_quicker(candidate, self.candidate(better)):
                return None
        else:
            return None
        return better if better in self._allowed and self.candidate(better).refusal is None else None

    @staticmethod
    def _is_clearly_quicker(one: Candidate, other: Candidate) -> bool:
        return other.refusal is None and CLEAR_LEAD * one.cost.expected < other.cost.expected

    def _cheapest(self, candidates: Iterable[Candidate], below: float = math.inf) -> Candidate | None:
        """The one with the least expected cost, if that is below this many seconds."""
        best, able = None, (each for each in candidates if each.refusal is None)
        for candidate in sorted(able, key=lambda each: each.least_cost.expected):
            if candidate.least_cost.expected >= below:
                break
            if candidate.least_cost.estimate.per_iteration > budget.current().work_left:
                continue
            try:
                cost = candidate.cost
                if cost.expected < below and not (too_large(cost.estimate) or self._superseded(candidate)):
                    best, below = candidate, cost.expected
            except OutOfTime:
                budget.check()
        return best

    def _patience(self, default: Candidate) -> float:
        """The forecast up to which a core method keeps its class. Constraints are the class of EGADM alone."""
        form = self.form
        is_small = sum(term.operator.cost + term.function.size for term in form.terms) <= SMALL_DATA
        is_penalised = all(form.terms[index].function.full_domain for index in form.indices("composed"))
        return SMALL_SECONDS if is_small and (is_penalised or default.name == "egadm") else NOTICEABLE_SECONDS

    def _is_for_transforms(self, default: Candidate) -> bool:
        """Nested steps cost as much as ADMM's exact ones, and unlike those they grow in number with a blur's width."""
        if default.method.estimate().variant != "nested" or "admm" not in self._allowed:
            return False
        equations = Equations([term.operator for term in self.form.terms], self.form.size, uniform=True)
        return Spectral.propose(equations, math.inf) is not None and self.candidate("admm").refusal is None

    def _choose(self) -> tuple[Candidate, str]:
        only_core = all(self._kinds[name] in CORE for name in self._allowed)
        core = (self.candidate(each.name) for each in CORE if each.name in self._allowed and len(self._allowed) > 1)
        claims = ((each, each.method.default_for(only_core)) for each in core if each.refusal is None)
        default, structure = next((claim for claim in claims if claim[1]), (None, None))
        if default and (self.options.textbook or not self.options.repeated):
            if not self.options.textbook and self._is_for_transforms(default):
                return self.candidate("admm"), "one fast transform makes all the maps diagonal, so its solves are exact"
            rival = None
            if not self.options.textbook and default.cost.seconds > self._patience(default):
                others = map(self.candidate, self._allowed)
                rival = self._cheapest(others, default.cost.expected / CLEAR_LEAD)
            if rival is None:
                return default, f"the problem has {structure}"
            return rival, f"it is forecast to be clearly quicker than {default.name}, the default for this class"
        if self._automatic and not (self.options.textbook or self.options.repeated):
            if quick := self._cheapest(self._among(QUICK), max(NOTICEABLE_SECONDS / 2, least_seconds(self.form))):
                return quick, "the nonsmooth part has an exact prox, and it is forecast to finish at once"
            if dependable := self._cheapest(self._among(DEPENDABLE), NEGLIGIBLE_SECONDS):
                return dependable, "it is forecast to finish at once"
        candidates = [self.candidate(name) for name in self._allowed]
        able = [each for each in candidates if each.refusal is None]
        if not able:
            if late := next((each for each in candidates if each.is_late), None):
                raise OutOfTime(late.refusal)
            reasons = "; ".join(f"{each.name} does not apply: {_clause(each.refusal)}" for each in candidates)
            raise PlanningError(
                reasons + (". " if self._automatic else '. Use method="auto" to let the planner choose.')
            )
        if len(able) == 1:
            if reason := too_large(able[0].cost.estimate):
                raise PlanningError(f"{able[0].name} does not apply: {_clause(reason)}.")
            if self._automatic and self.options.split:
                return able[0], "it fits the split that was given"
            return able[0], "it was asked for" if len(candidates) == 1 else "no other method on offer applies"
        if self.options.textbook:
            # A textbook run is for watching a splitting method, so take the plainest that applies.
            plain = ("proximal_gradient", "ppg", "admm")
            for candidate in (each for name in plain for each in able if each.name == name):
                return candidate, "it is the plainest splitting method that applies"
        return self._cheapest(able) or able[0], "it is forecast to be the quickest of the methods that apply"

    @cached_property
    def prepared(self) -> Prepared:
        return self.chosen.prepared

    @cached_property
    def split(self) -> Split | None:
        """The form's independent blocks, if solving them apart is forecast to be clearly quicker."""
        options, whole = self.options, self.chosen.cost.expected
        if not (self._automatic and self._may_split) or options.textbook or options.steps or options.watched:
            return None
        self._may_split = False
        if (components := components_worth_finding(self.form, whole)) is None:
            return None
        parts, total = [], 0.0
        for block in independent_blocks(components):
            choice = Choice(block.form, "auto", options)
            parts.append((block, choice))
            if (total := total + choice.chosen.cost.expected) > whole / CLEAR_LEAD:
                return None
        self._may_split = bool(parts)
        return Split(components, parts) if parts else None

    def split_for(self, method: str) -> Split | None:
        """The same blocks whatever they cost, for a method that has failed on the whole."""
        if (components := Components.of(self.form)) is None:
            return None
        try:
            parts = [(block, self.moved(block.form, method)) for block in independent_blocks(components)]
        except PlanningError:
            return None
        return Split(components, parts) if parts else None

    @property
    def decision(self) -> Decision:
        return Decision(self.chosen.name, self.reason, self._may_split)

    def constants(self) -> dict[str, float]:
        """The chosen method's own constants, and for those that it has no use for, its form's."""
        form, known = self.prepared.method.form, dict(self.prepared.method.constants())
        if "lipschitz" not in known:
            known["lipschitz"] = SmoothPart(form, form.indices("smooth")).lipschitz
        if "operator_norm" not in known:
            known["operator_norm"] = ComposedPart(form, form.indices("composed")).operator.norm
        return {name: float(value) for name, value in known.items()}

    def moved(self, form: Form, preferred: str) -> "Choice":
        """The choice among the same methods for an equivalent form. It keeps `preferred`, unless that refuses."""
        return Choice(form, self._asked, self.options, Decision(preferred, self.reason))

    def rejected(self) -> dict[str, str]:
        return {name: self._why_not(name) for name in METHODS if name != self.chosen.name}

    def rival(self) -> tuple[str, str] | None:
        """The best of the others that the automatic choice would weigh, with the reason against it."""
        kinds = (each for each in (*CORE, *SPECIALISTS, *ENGINES) if not self._withheld(each))
        others = (self.candidate(each.name) for each in kinds if each.name != self.chosen.name)
        able = [each for each in others if each.refusal is None and not each.method.alias]
        nearest = min(able, key=lambda each: self._successors_cost(each).expected, default=None)
        if nearest is not None and nearest.name not in self._allowed:
            return nearest.name, f"was not asked for (forecast: {self._successors_cost(nearest)})"
        return None if nearest is None else (nearest.name, self._why_not(nearest.name))

    def _why_not(self, name: str) -> str:
        candidate = self.candidate(name)
        if candidate.refusal is not None:
            return _clause(candidate.refusal)
        if self._automatic and (withheld := self._withheld(METHODS[name])):
            return f"it applies, but {withheld}"
        if name not in self._allowed:
            return "it applies, but was not asked for"
        if candidate.is_far_behind(self.chosen):
            return f"it applies, but is expected to cost more (forecast: {candidate.least_cost}, at the least)"
        if reason := too_large(candidate.cost.estimate):
            return _clause(reason)
        forecast = f"forecast: {candidate.cost}"
        if better := self._superseded(candidate):
            relation = "would run as" if candidate.method.alias else "does the same work as"
            return f"it applies, but {relation} {better}, which the planner prefers ({forecast})"
        if candidate.cost.expected < self.chosen.cost.expected:
            return (
                f"it applies, but would save too little to overrule the preference for {self.chosen.name} ({forecast})"
            )
        return f"it applies, but is expected to cost more ({forecast})"

    def _penalty(self, successor: type[Method]) -> float:
        if successor not in DEPENDABLE:
            return SPLITTING_PENALTY
        return INTERIOR_PENALTY if {successor, type(self.chosen.method)} <= set(INTERIOR) else 1.0

    def successors(self) -> list[Successor]:
        """Those that can take over a stalled run, the most promising first. A method that the user forced has none."""
        if self.options.textbook or self.options.steps:
            return []
        names = (name for name in self._allowed if METHODS[name] in SUCCESSORS or not self._automatic)
        able = [each for each in map(self.candidate, names) if each.name != self.chosen.name and each.refusal is None]
        costs = {each: self._successors_cost(each) for each in able}
        able = [each for each in able if not too_large(costs[each].estimate)]
        able.sort(key=lambda each: costs[each].expected * self._penalty(type(each.method)))
        return [
            Successor(costs[each].estimate, type(each.method) in DEPENDABLE, partial(getattr, each, "prepared"))
            for each in able
        ]

    def _successors_cost(self, candidate: Candidate) -> Cost:
        if not candidate.is_far_behind(self.chosen):
            return candidate.cost
        least = candidate.least_cost
        return replace(least, estimate=replace(least.estimate, per_iteration=UNTRACED * least.estimate.per_iteration))


def _clause(sentence: str | None) -> str:
    text = (sentence or "").rstrip(".")
    return text[:1].lower() + text[1:] if text[1:2].islower() else text
