"""Formulas over vectors as SymPy trees, and their LaTeX.

Vectors do not commute, which keeps SymPy from multiplying brackets out; it still folds numbers and drops zeros.
"""

import re
from typing import Any

import sympy
from sympy.core.symbol import Str
from sympy.printing.latex import LatexPrinter

from compose.expressions import latex_text

Formula = Any
ZERO = sympy.S.Zero


class Datum(sympy.Symbol):
    """A vector of the model's data. In a sum it is written after the iterates."""


class Call(sympy.Expr):
    """A LaTeX template with one `%s` for each operand, or `%b` where a sum needs brackets."""

    is_commutative = False

    @property
    def template(self) -> str:
        return self.args[0].name


class Product(sympy.Expr):
    """A matrix, then what it is applied to."""

    is_commutative = False


class Cases(sympy.Expr):
    """A vector given stretch by stretch: pairs of a formula and the name of its entries."""

    is_commutative = False


def vector(name: str) -> Formula:
    """A symbol whose name is its LaTeX."""
    return sympy.Symbol(name, commutative=False)


IDENTITY = vector("I")


def number(value: float) -> Formula:
    return sympy.Integer(int(value)) if abs(value) < 1e4 and value == int(value) else sympy.Float(float(value))


def call(template: str, *operands: Any) -> Formula:
    return Call(Str(template), *map(sympy.sympify, operands))


def product(matrix: Formula, operand: Formula) -> Formula:
    """A matrix that is a number stands for that multiple of the identity."""
    if matrix.is_Number or operand == 0:
        return matrix * operand
    factor, rest = operand.as_coeff_Mul()
    return factor * (matrix if rest == IDENTITY else Product(matrix, rest))


TRANSPOSE, INNER, SQUARED_NORM = r"%s^{\top}", r"\langle %s,\, %s\rangle", r"{\left\Vert %s\right\Vert _2^2}"
INVERSE = r"%b^{-1}"


def transposed(matrix: Formula) -> Formula:
    return matrix if matrix.is_Number else call(TRANSPOSE, matrix)


def inner(left: Formula, right: Formula) -> Formula:
    if left == 0 or right == 0:
        return ZERO
    (a, left), (b, right) = left.as_coeff_Mul(), right.as_coeff_Mul()
    return a * b * call(INNER, left, right)


def solved(matrix: Formula, right_side: Formula) -> Formula:
    factor, rest = matrix.as_coeff_Mul()
    return right_side / factor if rest == IDENTITY else product(call(INVERSE, matrix), right_side)


def argmin(unknown: Formula, objective: Formula) -> Formula:
    return call(r"\underset{%s}{\arg\min}\left\{%s\right\}", unknown, objective)


def _summands(formula: Formula) -> list[Formula]:
    """The terms of a sum, with the brackets opened that only a sign stands before."""
    factor, rest = formula.as_coeff_Mul()
    if rest.is_Add and abs(abs(factor) - 1) < 1e-12:
        return [each for term in rest.args for each in _summands(factor * term)]
    return [formula]


class _Printer(LatexPrinter):
    def _print_Symbol(self, symbol: Formula) -> str:
        return symbol.name

    def _print_Float(self, value: Formula) -> str:
        mantissa, _, exponent = f"{float(value):.4g}".partition("e")
        return rf"{mantissa}{{\times}}10^{{{int(exponent)}}}" if exponent else mantissa

    def _bracketed(self, formula: Formula) -> str:
        return rf"\left({self._print(formula)}\right)" if len(_summands(formula)) > 1 else self._print(formula)

    def _print_Add(self, total: Formula) -> str:
        def place(term: Formula) -> tuple[bool, int, list[int], str]:
            factor, rest = term.as_coeff_Mul()
            kind = 3 if rest == 1 else 2 if isinstance(rest, Datum) else 0 if rest.is_Symbol else 1
            text = self._print(rest)
            # Subscripts number the terms and the entries, so they give the model's own order.
            return bool(factor < 0), kind, [int(n) for n in re.findall(r"_\{(\d+)", text)], text

        first, *others = map(self._print, sorted(_summands(total), key=place))
        return first + "".join(f" - {text[1:]}" if text.startswith("-") else f" + {text}" for text in others)

    def _print_Mul(self, term: Formula) -> str:
        factor, rest = term.as_coeff_Mul()
        if len(_summands(term)) > 1:
            return self._print_Add(term)
        size = self._print(sympy.Float(abs(factor)))
        parts = [size] * (size != "1") + [self._bracketed(each) for each in sympy.Mul.make_args(rest)]
        return "-" * bool(factor < 0) + r"\,".join(parts)

    def _print_Pow(self, power: Formula) -> str:
        return f"{{{self._bracketed(power.base)}}}^{{{self._print(power.exp)}}}"

    def _print_Product(self, applied: Formula) -> str:
        return " ".join(map(self._bracketed, applied.args))

    def _print_Call(self, node: Formula) -> str:
        operands = iter(node.args[1:])

        def operand(slot: re.Match[str]) -> str:
            formula = next(operands)
            simple = slot[0] == "%s" or formula.is_Atom and not formula.could_extract_minus_sign()
            return self._print(formula) if simple else rf"\left({self._print(formula)}\right)"

        return re.sub(r"(?<!\\)%[sb]", operand, node.template)

    def _print_Cases(self, cases: Formula) -> str:
        rows = r" \\ ".join(f"{self._print(formula)} & {where.name}" for formula, where in cases.args)
        return rf"\begin{{cases}} {rows} \end{{cases}}"


def tex(formula: Formula) -> str:
    return _Printer().doprint(formula)


_SIGNS = {"ᵀ": r"{}^{\top}", "²": "{}^2", "‖": r"\Vert ", "·": r"\cdot ", "√": r"\surd ", "⁻¹": "{}^{-1}"}
_SIGNS |= {"λ": r"\lambda ", "μ": r"\mu ", "ᵢ": "{}_i", "≤": r"\le ", "≥": r"\ge "}


def words(text: str) -> str:
    """Prose inside a formula. TeX and MathJax disagree on escapes within \\text, so those stay outside it."""
    parts = re.findall(r"([A-Za-z0-9 ,.:;()'/=+-]+)|(⁻¹|.)", re.sub(r"(?<=\d)x(?=\d)", " by ", text))
    return "".join(rf"\text{{{plain}}}" if plain else _SIGNS.get(other) or latex_text(other) for plain, other in parts)
