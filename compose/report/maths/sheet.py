"""The working of one plan: names for its data, sums of its terms, and the lines written so far."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy.core.symbol import Str

from compose.arrays import Array
from compose.backends.splits.parts import ComposedPart, Part
from compose.canonical.form import Term
from compose.functions import Function
from compose.operators import Operator, Select
from compose.report.maths.calculus import Calculus, calculus_for
from compose.report.maths.symbols import (
    IDENTITY,
    ZERO,
    Cases,
    Datum,
    Formula,
    call,
    inner,
    number,
    product,
    tex,
    transposed,
    vector,
    words,
)

#: Some entries of a vector. The second operand names them.
PICK = r"%b_{%s}"


class Sheet:
    def __init__(self, variables: Mapping[str, range]) -> None:
        """`variables` has the LaTeX of the model's variables, and their places in the form's vector."""
        self._variables = variables
        #: What each symbol of the data stands for.
        self.data: dict[Formula, Any] = {}
        self.split: list[str] = []
        #: The dual problem under the names of the split.
        self.dual = ""
        #: The iteration: assignments, and lines that are LaTeX already.
        self.lines: list[tuple[Formula, Formula] | str] = []
        self.notes: dict[str, None] = {}
        self._calculi: dict[int, Calculus] = {}
        self._symbols: dict[int, tuple[Any, Formula]] = {}
        self._helpers = 0

    def explain(self, note: str) -> None:
        self.notes[note] = None

    def define(self, name: str, formula: Formula) -> None:
        self.split.append(f"{name} = {tex(formula)}")

    def locate(self, name: str, coordinates: Any = None, copies: bool = False) -> None:
        """Say which of the model's variables a paper's vector holds, if it has these of the form's coordinates."""
        held, count = [], 0
        for variable, block in self._variables.items():
            if inside := len(block) if coordinates is None else int(np.isin(coordinates, block).sum()):
                place = f" (entries {count + 1}:{count + inside})" if inside > 1 else f" (entry {count + 1})"
                held.append((words("part of ") * (inside < len(block)) + variable, words(place)))
                count += inside
        parts = [variable + place * (len(held) + copies > 1) for variable, place in held]
        contents = [words("the model's ") + r",\ ".join(parts)] * bool(held) + [words("copies of arguments")] * copies
        if self._variables and contents:
            self.explain(name + words(" holds ") + words(", then ").join(contents))

    def assign(self, name: str, formula: Formula) -> Formula:
        self.lines.append((vector(name), formula))
        return vector(name)

    def named(self, formula: Formula) -> Formula:
        """A formula that is about to be used twice gets a line of its own."""
        if formula.is_Atom or getattr(formula, "template", None) == PICK:
            return formula
        self._helpers += 1
        return self.assign("s" + "'" * (self._helpers - 1), formula)

    def calculus(self, function: Function) -> Calculus:
        if id(function) not in self._calculi:
            self._calculi[id(function)] = calculus_for(function)(function, len(self._calculi) + 1, self)
        return self._calculi[id(function)]

    def datum(self, name: str, value: Any, meaning: str, commutative: bool = False) -> Formula:
        symbol = Datum(name, commutative=commutative)
        self.data[symbol] = value
        self.explain(name + words(f": {meaning}"))
        return symbol

    def entries(self, name: str, values: Any, meaning: str) -> Formula:
        """A number if the values are all one, else a symbol that acts entry by entry."""
        if np.min(values) == np.max(values):
            return number(np.min(values))
        return self.datum(name, values, f"{np.size(values)} {meaning}, taken entry by entry", commutative=True)

    def constant(self, name: str, values: Array | None) -> Formula:
        if values is None or not values.any():
            return ZERO
        if values.size > 1 and np.ptp(values) == 0:
            ones = Datum(r"\mathbf{1}", commutative=False)
            self.data[ones] = 1.0
            return number(values[0]) * ones
        if values.size == 1:
            return number(values[0])
        for symbol, known in self.data.items():
            if symbol.name[0] == name[0] and not symbol.is_commutative and np.array_equal(known, values):
                return symbol
        return self.datum(name, values, f"a vector of {values.size} entries")

    def matrix(self, name: str, operator: Operator, kind: str = "") -> Formula:
        """A number for a multiple of the identity. An operator keeps the first name that it is given."""
        select = operator.selection() if all(operator.shape) else None
        if not all(operator.shape) or not operator.entries:
            return ZERO
        if select is not None and select.is_diagonal and not np.ndim(select.weights):
            return number(float(select.weights))
        if id(operator) not in self._symbols:
            rows, columns = operator.shape
            if select is not None and select.is_contiguous:
                scaled = "scales" if np.any(select.weights != 1) else "picks"
                kind = kind or f"{scaled} the entries {select.index[0] + 1}:{select.index[-1] + 1}"
            kind = kind or operator.describe().removesuffix(f" {rows}x{columns}")
            self._symbols[id(operator)] = operator, self.datum(name, operator, f"{rows}x{columns}, {kind}")
        return self._symbols[id(operator)][1]

    def where(self, select: Select) -> Formula:
        """The name of the entries that a selection reads, counted from 1."""
        index = select.index
        if select.is_contiguous:
            symbol = vector(f"{index[0] + 1}" + f":{index[-1] + 1}" * (index.size > 1))
            self.data[symbol] = index
            return symbol
        for symbol, known in self.data.items():
            if symbol.name[0] == "J" and np.array_equal(known, index):
                return symbol
        count = sum(symbol.name[0] == "J" for symbol in self.data)
        return self.datum(f"J_{{{count + 1}}}", index, f"a list of {index.size} of the entries")


class Sum:
    """<q, x> + Σ φ(Kx - d) over some terms, as a function of one vector."""

    def __init__(self, sheet: Sheet, terms: Sequence[Term], linear: Array | None = None) -> None:
        self.sheet, self.terms = sheet, terms
        count = sum(symbol.name[0] == "q" for symbol in sheet.data)
        self.linear = sheet.constant("q" + "'" * count, linear)

    @classmethod
    def of(cls, sheet: Sheet, *parts: Part, linear: bool = False) -> "Sum":
        terms = [term for part in parts for term in part.terms]
        return cls(sheet, terms, parts[0].form.linear if linear else None)

    @classmethod
    def stacked(cls, sheet: Sheet, part: ComposedPart) -> "Sum":
        """P, as a function of the stacked arguments."""
        stretches = [Select(range(rows.start, rows.stop), 1.0, part.size) for rows in part.slices]
        return cls(sheet, [Term(term.function, rows) for term, rows in zip(part.terms, stretches, strict=True)])

    def matrix(self, term: Term) -> Formula:
        label = self.sheet.calculus(term.function).label
        name = f"K_{{{label}}}"
        # A block of the variables sees a term's map through other columns than the whole model does.
        while any(s.name == name and known is not term.operator for s, known in self.sheet.data.items()):
            name = name.replace("}", "'}")
        return self.sheet.matrix(name, term.operator)

    def shift(self, term: Term) -> Formula:
        label = self.sheet.calculus(term.function).label
        return self.sheet.constant(f"d_{{{label}}}", None if term.offset is None else -term.offset)

    def _picked(self, select: Select, x: Formula) -> Formula:
        return x if select.is_diagonal or x == 0 else call(PICK, x, self.sheet.where(select))

    def _factor(self, term: Term, select: Select) -> Formula:
        return self.sheet.entries(f"a_{{{self.sheet.calculus(term.function).label}}}", select.weights, "factors")

    def _argument(self, term: Term, x: Formula) -> Formula:
        if term.selection is None or (term.function.smooth and not term.selection.is_diagonal):
            return product(self.matrix(term), x) - self.shift(term)
        return self._factor(term, term.selection) * self._picked(term.selection, x) - self.shift(term)

    def value(self, x: Formula) -> Formula:
        values = (self.sheet.calculus(term.function).value(self._argument(term, x)) for term in self.terms)
        return sum(values, inner(self.linear, x))

    def _pulled_back(self, term: Term, argument: Formula) -> Formula:
        return product(transposed(self.matrix(term)), self.sheet.calculus(term.function).gradient(argument))

    def gradient(self, x: Formula) -> Formula:
        arguments = [product(self.matrix(term), x) - self.shift(term) for term in self.terms]
        return sum(map(self._pulled_back, self.terms, arguments), self.linear)

    def hessian(self) -> Formula:
        """Of a quadratic."""
        return sum((self._pulled_back(term, product(self.matrix(term), IDENTITY)) for term in self.terms), ZERO)

    def _each(self, v: Formula, move: Callable[[Calculus, Formula, Formula], Formula]) -> Formula:
        """Apply move(function, its argument, its factor squared) on the entries of each term."""
        selections = [term.selection or term.operator.selection() for term in self.terms]
        whole = len(self.terms) == 1 and selections[0] is not None and selections[0].is_diagonal
        v = v if whole or not self.terms else self.sheet.named(v)
        cases = []
        for term, select in zip(self.terms, selections, strict=True):
            assert select is not None
            factor, shift = self._factor(term, select), self.shift(term)
            moved = move(self.sheet.calculus(term.function), factor * self._picked(select, v) - shift, factor**2)
            if whole:
                return (moved + shift) / factor
            cases.append(sympy.Tuple((moved + shift) / factor, Str(words("on ") + self.sheet.where(select).name)))
        if self.terms and sum(term.function.size for term in self.terms) < self.terms[0].operator.shape[1]:
            cases.append(sympy.Tuple(v, Str(words("elsewhere"))))
        return Cases(*cases) if cases else v

    def prox(self, v: Formula, step: Formula) -> Formula:
        return self._each(v - step * self.linear, lambda function, u, square: function.prox(u, step * square))

    def prox_conjugate(self, v: Formula, step: Formula) -> Formula:
        """Of a `stacked` sum."""
        return self._each(v, lambda function, u, _: function.prox_conjugate(u, step))

    def projection(self, v: Formula) -> Formula:
        return self._each(v, lambda function, u, _: function.projection(u))
