"""The page: the model, its split, the dual problem, the iteration, and what the symbols mean."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from compose.backends.base import Method
from compose.backends.classical.adapter import Classical, OnSplit
from compose.canonical.form import Form
from compose.canonical.layout import Layout
from compose.canonical.model import Model
from compose.errors import PlanningError
from compose.expressions import latex
from compose.planner.registry import ENGINES
from compose.report.maths import blocks, classical, primal
from compose.report.maths.calculus import GLOSSARY
from compose.report.maths.primal import MAXIMISE, SUBJECT_TO, Steps
from compose.report.maths.sheet import Sheet, Sum
from compose.report.maths.symbols import ZERO, Formula, inner, number, product, tex, transposed, vector, words
from compose.report.notebook import model_lines

#: With more terms than this, the iteration is shown under the paper's names alone.
MOST_TERMS = 8

WRITERS: dict[str, Callable[[Sheet, Any, Steps], None]] = {
    "proximal_gradient": primal.proximal_gradient,
    "coordinate_descent": primal.coordinate_descent,
    "interior_point": primal.interior_point,
    **{engine.name: primal.engine for engine in ENGINES},
    "subgradient": primal.subgradient,
    "ppg": primal.ppg,
    "condat_vu": primal.condat_vu,
    "mfbs": primal.mfbs,
    "admm": primal.admm,
    "douglas_rachford": primal.douglas_rachford,
    "proximal_ama": blocks.proximal_ama,
    "ama": blocks.ama,
    "dual_proximal_gradient": blocks.dual_proximal_gradient,
    "egadm": blocks.gradient_adm,
    "gadm": blocks.gradient_adm,
}
#: Their writers follow the accelerated form's split too. The others' show the published form.
_OWN_SPLIT = ("proximal_gradient", "coordinate_descent", "interior_point", "ppg", "condat_vu", "mfbs")
_GREEK = ("beta", "gamma", "rho", "sigma", "tau", "theta")
_CONSTANTS = {"lipschitz": "L", "strong_convexity": r"\mu"}


def plain_form(method: Method) -> Method:
    """The method whose iteration is written out."""
    if method.options.textbook or method.name in _OWN_SPLIT:
        return method
    published = type(method)(method.form, replace(method.options, textbook=True))
    if reason := published.refusal():
        raise PlanningError(reason)
    return published


def worked(method: Method, variables: Mapping[str, range]) -> Sheet:
    sheet = Sheet(variables)
    # Number the terms in the order of the model, whatever the order of the split.
    for term in method.form.terms:
        sheet.calculus(term.function)
    writer = classical.on_split if isinstance(method, OnSplit) else WRITERS[method.name]
    writer(sheet, method, {name: number(step.value) for name, step in method.steps().items()})
    return sheet


def dual_by_terms(sheet: Sheet, form: Form) -> tuple[Formula, Formula, list[str]]:
    """The Fenchel dual, with a multiplier for each term: its objective, what must vanish, and other conditions."""
    whole = Sum(sheet, form.terms, form.linear)
    objective, balance, conditions = number(form.constant), whole.linear, []
    for term in form.terms:
        calculus = sheet.calculus(term.function)
        nu = vector(rf"\nu_{{{calculus.label}}}")
        conjugate, condition = calculus.conjugate(nu)
        objective -= conjugate + inner(whole.shift(term), nu)
        balance += product(transposed(whole.matrix(term)), nu)
        conditions += [condition] * bool(condition)
    return objective, balance, conditions


def _dual_lines(objective: Formula, balance: Formula, conditions: list[str]) -> list[str]:
    constraints = r",\qquad ".join([f"{tex(balance)} = 0"] * (balance != ZERO) + conditions)
    return [MAXIMISE % r"\nu" + tex(objective), (SUBJECT_TO.removeprefix(r"\quad") + constraints) * bool(constraints)]


def _numbers(method: Method) -> list[str]:
    shown = []
    for name, step in method.steps().items():
        symbol = "\\" + name if name in _GREEK else name if len(name) == 1 else words(name.replace("_", " "))
        shown.append(f"{symbol} = {tex(number(step.value))}" + words(" (outside the theorem)") * (not step.in_range))
    constants = method.constants()
    shown += [
        f"{symbol} = {tex(number(constants[name]))}"
        for name, symbol in _CONSTANTS.items()
        if 0 < constants.get(name, 0) < math.inf
    ]
    return [r",\qquad ".join(shown)]


def _prose(lead: str, phrases: Sequence[str]) -> list[str]:
    return [words(line) for line in textwrap.wrap(f"{lead} {'; '.join(phrases)}.", 95)] if phrases else []


def _filled_in(method: Method, variables: Mapping[str, range]) -> tuple[list[str], list[str], list[str], list[str]]:
    """The split, the dual, the iteration and the notes."""
    sheet = worked(method, variables)
    dual = [sheet.dual, words("or, with a multiplier for each term,") * bool(sheet.dual)]
    dual += _dual_lines(*dual_by_terms(sheet, method.form))
    lines = [line if isinstance(line, str) else f"{tex(line[0])} = {tex(line[1])}" for line in sheet.lines]
    page = "".join([*sheet.split, *dual, *lines, *sheet.notes])
    glossary = [meaning for template, meaning in GLOSSARY.items() if template.partition(r"\left")[0] in page]
    if r"\delta" in page:
        glossary.append(r"\delta" + words(": 0 where its condition holds, and infinite elsewhere"))
    return sheet.split, dual, [*lines, *_numbers(method)], [*sheet.notes, *glossary]


def typeset(model: Model, layout: Layout, method: Method, rewrites: Sequence[str]) -> str:
    """LaTeX for display mode, without the dollars. It needs amsmath, or MathJax."""
    # A rewrite that eliminates variables leaves the rest in other places.
    placed = layout.size == method.form.size and len(layout.blocks) <= MOST_TERMS
    variables = {latex(leaf): block for leaf, block in layout.blocks.items()} if placed else {}
    try:
        if len(method.form.terms) > MOST_TERMS:
            raise PlanningError(f"there are {len(method.form.terms)} terms")
        split, dual, iteration, notes = _filled_in(plain_form(method), variables)
    except PlanningError as reason:
        split, dual, notes = _prose("Not written out:", [str(reason).rstrip(".")]), [], []
        iteration = [*getattr(method, "recurrence", ()), *_numbers(method)]
    techniques = [] if method.options.textbook else method.techniques()
    negated = ["the objective is negated"] * (model.objective.sign < 0)
    sections = {
        "Model": model_lines(model.objective, model.constraints),
        "Split": [*_prose("After these rewrites:", [*negated, *rewrites]), *split],
        "Dual problem": dual,
        f"Iteration: {method.title}": [
            *iteration,
            *_prose("Beyond this plain iteration:", techniques),
            *_prose("It reduces to", [method.reduces.replace("_", " ")] if isinstance(method, Classical) else []),
        ],
        "Notation": notes,
    }
    rows = []
    for heading, lines in sections.items():
        if kept := [rf"&\quad {line}" for line in lines if line]:
            title = "&" + words(heading.replace("ũ", "u")).replace(r"\text", r"\textbf")
            rows.append(" \\\\\n".join([title, *kept]))
    return "\\begin{aligned}\n" + " \\\\[1.2ex]\n".join(rows) + "\n\\end{aligned}"
