"""The plan, as users see it."""

from dataclasses import dataclass
from functools import cached_property

from compose.backends.base import Method, Step
from compose.backends.classical.adapter import Classical, OnSplit
from compose.canonical.form import Kind
from compose.canonical.model import Compiled, Model
from compose.expressions import Expression, short
from compose.interrupts import whole_imports
from compose.planner import Choice
from compose.report.notebook import Latex, as_html
from compose.report.split import Split
from compose.report.wording import in_users_words

_KINDS: tuple[Kind, ...] = ("smooth", "prox", "composed")
#: The most rows that a list takes in the explanation, and in the full one.
BRIEF_ROWS, FULL_ROWS = 4, 20


@dataclass(frozen=True, eq=False)
class PlannedTerm:
    """A summand of the objective as it was typed, and the part that it plays."""

    expression: Expression
    sign: int
    kind: Kind

    @property
    def text(self) -> str:
        return "-" * (self.sign < 0) + short(self.expression)

    def __repr__(self) -> str:
        return f"<{self.kind}: {self.text}>"


class Plan:
    """How a problem will be solved. Constants and steps are computed when they are first read.

    They describe the problem that the method is given, after the rewrites; with `textbook=True`, the user's own.
    """

    def __init__(self, model: Model, compiled: Compiled, choice: Choice) -> None:
        self._model, self._compiled, self._choice = model, compiled, choice
        self.method: str = choice.chosen.name
        #: Why this method.
        self.reason: str = choice.reason

    @property
    def _method(self) -> Method:
        return self._choice.prepared.method

    @cached_property
    def _kinds(self) -> dict[int, Kind]:
        """For each summand and constraint, the hardest kind among the terms that it became."""
        form, kinds = self._compiled.regrouped.form, {}
        for kind, place in zip(_KINDS, "fgh", strict=True):
            indices = (
                getattr(self._method.split, place)._indices if isinstance(self._method, OnSplit) else form.indices(kind)
            )
            kinds.update({source: kind for index in indices for source in form.terms[index].sources})
        return kinds

    @cached_property
    def terms(self) -> list[PlannedTerm]:
        summands = enumerate(self._model.summands)
        return [PlannedTerm(node, sign, self._kinds.get(index, "smooth")) for index, (node, sign) in summands]

    @property
    def _reformulations(self) -> tuple[str, ...]:
        return self._compiled.regrouped.descriptions + self._choice.prepared.rewritten.descriptions

    @cached_property
    def rewrites(self) -> list[str]:
        if split := self._choice.split:
            return [*self._compiled.regrouped.descriptions, split.description]
        return [*map(self._worded, self._reformulations), *self._method.techniques()]

    def _worded(self, text: str) -> str:
        return in_users_words(text, self._model, self._compiled)

    @cached_property
    def rejected(self) -> dict[str, str]:
        return {name: self._worded(reason) for name, reason in self._choice.rejected().items()}

    @cached_property
    def _constants(self) -> dict[str, float]:
        return self._choice.constants()

    @property
    def lipschitz(self) -> float:
        """Of the smooth part's gradient; infinite if there is no global constant."""
        return self._constants["lipschitz"]

    @property
    def operator_norm(self) -> float:
        """‖M‖ of the stacked composed map; 0 if there is none."""
        return self._constants["operator_norm"]

    @property
    def strong_convexity(self) -> float:
        """The modulus that the method relies on; 0 if it relies on none."""
        return self._constants.get("strong_convexity", 0.0)

    @cached_property
    def _steps(self) -> dict[str, Step]:
        return self._method.steps()

    @property
    def steps(self) -> dict[str, float]:
        return {name: float(step.value) for name, step in self._steps.items()}

    def _sections(self, full: bool = False) -> dict[str, list[tuple[str, str]]]:
        """The explanation, as headings with rows of a label and a text."""
        method, most = self._method, FULL_ROWS if full else BRIEF_ROWS
        constraints = enumerate(dict.fromkeys(self._model.constraints), len(self.terms))
        split = method.split if isinstance(method, OnSplit) else None
        constants = [
            ("L", self.lipschitz, "the Lipschitz constant of the smooth part's gradient"),
            ("‖K‖" if split else "‖M‖", self.operator_norm, "the operator norm of the composed map"),
            ("μ", self.strong_convexity, "the modulus of strong convexity"),
        ]
        sections = {
            "Terms": _abridged([(term.kind, term.text) for term in self.terms], most),
            "Constraints": _abridged([(self._kinds.get(at, "prox"), short(each)) for at, each in constraints], most),
            "Split": split._rows() if isinstance(split, Split) else [],
            "Method": [
                (self.method, method.title),
                ("because", self.reason),
                *([("runs as", f"{alias.name}: {alias.reason}")] if (alias := method.alias) else []),
                *([("reduces to", method.reduces)] if isinstance(method, Classical) else []),
                *[("forecast", str(self._choice.chosen.cost))] * (split is None),
                *[("assumes", method.assumptions), ("source", method.citation)] * full,
            ],
            "Rewrites": _abridged([("-", each) for each in self.rewrites], len(self.rewrites) if full else most),
            "Constants": [(name, f"{value:.6g}, {meaning}") for name, value, meaning in constants if value],
            "Steps": [(name, _step_text(step)) for name, step in self._steps.items()],
        }
        if split:
            del sections["Terms"], sections["Constraints"]
        if full:
            sections["Passed over"] = list(self.rejected.items())
        elif rival := self._choice.rival():
            sections["Rival"] = [(rival[0], self._worded(rival[1]).removeprefix("it applies, but "))]
        return {heading: rows for heading, rows in sections.items() if rows}

    def explain(self, full: bool = False) -> str:
        """One screen. `full` abridges nothing, and adds the assumptions, the source and every rejected method."""
        return as_text(self._sections(full))

    def latex(self) -> str:
        """The model, its split, the dual problem, and the iteration with this model's own pieces filled in.

        It is one `aligned` environment for display mode, without the dollars. A notebook typesets it.
        """
        with whole_imports():
            from compose.report.maths import typeset

        return Latex(typeset(self._model, self._compiled.lowered.layout, self._method, self._reformulations))

    def __repr__(self) -> str:
        return self.explain()

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def _repr_latex_(self) -> str:
        return Latex(self.latex())._repr_latex_()


def as_text(sections: dict[str, list[tuple[str, str]]]) -> str:
    """The headings stand in the margin, so that they take no lines."""
    lines, margin = [], max(map(len, sections))
    for heading, rows in sections.items():
        width = max(len(label) for label, _ in rows)
        lines += [f"{heading * (not at):<{margin}}  {label:<{width}}  {text}" for at, (label, text) in enumerate(rows)]
    return "\n".join(lines)


def _abridged(rows: list[tuple[str, str]], most: int) -> list[tuple[str, str]]:
    rest = f"and {len(rows) - most + 1} more" + ", in explain(full=True)" * (most == BRIEF_ROWS)
    return rows if len(rows) <= most else [*rows[: most - 1], ("...", rest)]


def _step_text(step: Step) -> str:
    theorem = f"; {'valid if' if step.in_range else 'OUTSIDE the range'} {step.valid_range}" * bool(step.valid_range)
    return f"{step.value:.6g}  ({step.formula}{theorem})"
