"""The value, gradient, prox and conjugate of one function of the form, in closed form where there is one."""

from typing import TYPE_CHECKING, Any

import numpy as np

from compose import atoms, functions
from compose.report.maths.symbols import SQUARED_NORM, ZERO, Formula, call, inner, number, product, tex, vector, words

if TYPE_CHECKING:
    from compose.report.maths.sheet import Sheet

SOFT, CLIP = r"\operatorname{soft}\left(%s,\, %s\right)", r"\operatorname{clip}\left(%s,\, %s,\, %s\right)"
SHRINK, BALL = r"\operatorname{shrink}\left(%s,\, %s\right)", r"\operatorname{ball}\left(%s,\, %s\right)"
SVT, SIGMOID = r"\operatorname{svt}\left(%s,\, %s\right)", r"\operatorname{sigmoid}\left(%s\right)"
MAXIMUM, MINIMUM = r"\max\left(%s,\, %s\right)", r"\min\left(%s,\, %s\right)"
SIGN, EXP, SOFTMAX = r"\operatorname{sign}\left(%s\right)", r"\exp\left(%s\right)", r"\operatorname{softmax}(%s)"
NEGENTROPY = r"\operatorname{negent}\left(%s\right)"
PROX, PROJECTION = r"\operatorname{prox}_{%s}\left(%s\right)", r"\Pi_{%s}\left(%s\right)"

#: The notation that a page explains if it uses it.
GLOSSARY = {
    SOFT: r"\operatorname{soft}(v, s) = \operatorname{sign}(v)\max(|v| - s, 0)" + words(", the soft threshold"),
    CLIP: r"\operatorname{clip}(v, l, u) = \min(\max(v, l), u)" + words(", the projection on a box"),
    SHRINK: r"\operatorname{shrink}(v, s) = \max(1 - s/\Vert v\Vert_2, 0)\,v" + words(", for each group"),
    BALL: r"\operatorname{ball}(v, s) = \min(1, s/\Vert v\Vert_2)\,v" + words(", the projection, for each group"),
    SVT: r"\operatorname{svt}(V, s)" + words(": the soft threshold by ") + "s" + words(" of the singular values"),
    NEGENTROPY: r"\operatorname{negent}(v) = \sum\nolimits_i v_i\log v_i + (1 - v_i)\log(1 - v_i)",
    SIGMOID: r"\operatorname{sigmoid}(u) = 1/(1 + e^{-u})",
}


class Calculus:
    """For any function: what has no closed form is written with the function's own name, φ."""

    def __init__(self, function: Any, label: int, sheet: "Sheet") -> None:
        self.function, self.label, self.sheet = function, label, sheet

    @property
    def _name(self) -> Formula:
        name, u = rf"\varphi_{{{self.label}}}", vector("u")
        self.sheet.explain(f"{name}(u) = {tex(self.value(u))}")
        return vector(name)

    def value(self, u: Formula) -> Formula:
        return call(self.function.latex.replace("%%", "%"), u)

    def gradient(self, u: Formula) -> Formula:
        """A subgradient, where there is no gradient."""
        return call(r"\nabla %s\left(%s\right)" if self.function.smooth else r"%s'\left(%s\right)", self._name, u)

    def prox(self, v: Formula, step: Formula) -> Formula:
        return self.projection(v) if self.function.indicator else call(PROX, step * self._name, v)

    def projection(self, v: Formula) -> Formula:
        return call(PROJECTION, call(r"\operatorname{dom} %s", self._name), v)

    def prox_conjugate(self, v: Formula, step: Formula) -> Formula:
        """By Moreau's identity."""
        v = self.sheet.named(v)
        return v - step * self.prox(v / step, 1 / step)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        """Its value, and the condition under which that holds."""
        return call(r"%s^{*}(%s)", self._name, y), ""


class Bounds(Calculus):
    def _end(self, letter: str, values: Any, meaning: str) -> Formula | None:
        return self.sheet.entries(f"{letter}_{{{self.label}}}", values, meaning) if np.isfinite(values).any() else None

    @property
    def _ends(self) -> tuple[Formula | None, Formula | None]:
        box = self.function
        if box.is_equation:
            return (self._end("e", box.lower, "right-hand sides"),) * 2
        return self._end(r"\ell", box.lower, "lower bounds"), self._end("r", box.upper, "upper bounds")

    def value(self, u: Formula) -> Formula:
        low, high = self._ends
        if low is not None and high is not None and low != high:
            return call(r"\delta\left(%s \le %s \le %s\right)", low, u, high)
        relation, end = (r"\ge", low) if high is None else (r"\le", high) if low is None else ("=", low)
        return ZERO if end is None else call(rf"\delta\left(%s {relation} %s\right)", u, end)

    def projection(self, v: Formula) -> Formula:
        low, high = self._ends
        if low is None or high is None:
            return v if low is high else call(MAXIMUM, v, low) if high is None else call(MINIMUM, v, high)
        return low if low == high else call(CLIP, v, low, high)

    def prox_conjugate(self, v: Formula, step: Formula) -> Formula:
        low, high = self._ends
        if (low is None) == (high is None):
            return v - step * low if low is not None and low == high else super().prox_conjugate(v, step)
        return call(MINIMUM, v - step * low, 0) if high is None else call(MAXIMUM, v - step * high, 0)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        def total(end: Formula, part: Formula) -> Formula:
            return end * call(r"\mathbf{1}^{\top}%s", part) if end.is_Number else inner(end, part)

        low, high = self._ends
        if low is None:
            return (ZERO, f"{tex(y)} = 0") if high is None else (total(high, y), rf"{tex(y)} \ge 0")
        if high is None or low == high:
            return total(low, y), rf"{tex(y)} \le 0" * (high is None)
        return total(low, call(MINIMUM, y, 0)) + total(high, call(MAXIMUM, y, 0)), ""


class Semidefinite(Calculus):
    def projection(self, v: Formula) -> Formula:
        self.sheet.explain(r"\Pi_{\succeq 0}" + words(" sets the negative eigenvalues of the symmetric part to zero"))
        return call(r"\Pi_{\succeq 0}\left(%s\right)", v)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        return ZERO, rf"{tex(y)} = {tex(y)}^{{\top}} \preceq 0"


class Sublevel(Calculus):
    @property
    def _level(self) -> Formula:
        return self.sheet.entries(f"r_{{{self.label}}}", self.function.levels, "levels")

    @property
    def _is_ball(self) -> bool:
        return type(self.function.atom) is atoms.Norm2 and self.function.rows == 1

    def value(self, u: Formula) -> Formula:
        template, row = self.function.atom.latex, u if self.function.rows == 1 else call("%b_i", u)
        return call(rf"\delta\left({template} \le %s\right)", *[row] * template.count("%s"), self._level)

    def projection(self, v: Formula) -> Formula:
        return call(BALL, v, self._level) if self._is_ball else super().projection(v)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        return (self._level * call(r"\Vert %s\Vert_2", y), "") if self._is_ball else super().conjugate(y)


class Weighted(Calculus):
    """Σ weightᵢ·atom(rowᵢ), for an atom without formulas of its own here."""

    #: The whole sum under one weight, if it has a notation.
    total: str | None = None

    @property
    def weight(self) -> Formula:
        return self.sheet.entries(f"w_{{{self.label}}}", self.function.weights, "weights")

    def value(self, u: Formula) -> Formula:
        weight, template = self.weight, self.function.atom.latex.replace("%%", "%")
        if self.total and weight.is_Number:
            return weight * call(self.total, u)
        if template.startswith("-"):
            template = rf"\left({template}\right)"
        slots = template.count("%s")
        if self.function.rows == 1:
            return weight * call(template, *[u] * slots)
        rows = [call("%b_i", u)] * slots
        if weight.is_Number:
            return weight * call(r"\sum\nolimits_i " + template, *rows)
        return call(r"\sum\nolimits_i (%s)_i\," + template, weight, *rows)

    def prox(self, v: Formula, step: Formula) -> Formula:
        formula, how = super().prox(v, step), self.function.atom.prox_formula
        if how != "none":
            self.sheet.explain(rf"\operatorname{{prox}}_{{t{tex(self._name)}}}(v)" + words(f", weights aside: {how}"))
        return formula


class Squares(Weighted):
    total = SQUARED_NORM

    def gradient(self, u: Formula) -> Formula:
        return 2 * self.weight * u

    def prox(self, v: Formula, step: Formula) -> Formula:
        return v / (1 + 2 * step * self.weight)

    def prox_conjugate(self, v: Formula, step: Formula) -> Formula:
        return 2 * self.weight / (2 * self.weight + step) * v

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        weight = self.weight
        return call(SQUARED_NORM, y) / (4 * weight) if weight.is_Number else inner(y, y / weight) / 4, ""


class QuadraticForm(Weighted):
    @property
    def _matrix(self) -> Formula:
        return self.sheet.datum(f"Q_{{{self.label}}}", self.function.atom.matrix, "the matrix of a quadratic form")

    def value(self, u: Formula) -> Formula:
        return self.weight * inner(u, product(self._matrix, u))

    def gradient(self, u: Formula) -> Formula:
        return 2 * self.weight * product(self._matrix, u)

    def prox(self, v: Formula, step: Formula) -> Formula:
        return product(call(r"\left(I + %s\right)^{-1}", 2 * step * self.weight * self._matrix), v)


class Absolute(Weighted):
    total = r"{\left\Vert %s\right\Vert _1}"

    def gradient(self, u: Formula) -> Formula:
        return self.weight * call(SIGN, u)

    def prox(self, v: Formula, step: Formula) -> Formula:
        return call(SOFT, v, step * self.weight)

    def prox_conjugate(self, v: Formula, step: Formula) -> Formula:
        return call(CLIP, v, -self.weight, self.weight)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        size = rf"\Vert {tex(y)}\Vert_\infty" if self.weight.is_Number else f"|{tex(y)}|"
        return ZERO, rf"{size} \le {tex(self.weight)}"


class TwoSlopes(Weighted):
    @property
    def _slopes(self) -> list[Formula]:
        return [number(slope) * self.weight for slope in self.function.atom.slopes]

    def value(self, u: Formula) -> Formula:
        return call(r"\sum\nolimits_i \max\left(%s,\, %s\right)_i", *(slope * u for slope in self._slopes))

    def prox(self, v: Formula, step: Formula) -> Formula:
        v = self.sheet.named(v)
        return v - call(CLIP, v, *(step * slope for slope in self._slopes))

    def prox_conjugate(self, v: Formula, step: Formula) -> Formula:
        return call(CLIP, v, *self._slopes)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        low, high = map(tex, self._slopes)
        return ZERO, rf"{low} \le {tex(y)} \le {high}"


class Euclidean(Weighted):
    def prox(self, v: Formula, step: Formula) -> Formula:
        return call(SHRINK, v, step * self.weight)

    def prox_conjugate(self, v: Formula, step: Formula) -> Formula:
        return call(BALL, v, self.weight)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        each = words(" for each group") * (self.function.rows > 1)
        return ZERO, rf"\Vert {tex(y)}\Vert_2 \le {tex(self.weight)}{each}"


class Nuclear(Weighted):
    def prox(self, v: Formula, step: Formula) -> Formula:
        return call(SVT, v, step * self.weight)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        return ZERO, rf"\sigma_{{\max}}({tex(y)}) \le {tex(self.weight)}"


class Huber(Weighted):
    @property
    def _threshold(self) -> Formula:
        return number(self.function.atom.M)

    def gradient(self, u: Formula) -> Formula:
        return 2 * self.weight * call(CLIP, u, -self._threshold, self._threshold)

    def prox(self, v: Formula, step: Formula) -> Formula:
        v = self.sheet.named(v)
        return v - step * self.gradient(v / (1 + 2 * step * self.weight))

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        squares, _ = Squares(self.function, self.label, self.sheet).conjugate(y)
        return squares, rf"|{tex(y)}| \le {tex(2 * self._threshold * self.weight)}"


class Logistic(Weighted):
    def gradient(self, u: Formula) -> Formula:
        return self.weight * call(SIGMOID, u)

    def conjugate(self, y: Formula) -> tuple[Formula, str]:
        if not self.weight.is_Number:
            return super().conjugate(y)
        return self.weight * call(NEGENTROPY, y / self.weight), rf"0 \le {tex(y)} \le {tex(self.weight)}"


def _with_gradient(template: str) -> type[Calculus]:
    class Differentiable(Weighted):
        def gradient(self, u: Formula) -> Formula:
            return self.weight * call(template, u)

    return Differentiable


_BY_ATOM: dict[type, type[Calculus]] = {
    atoms.Square: Squares,
    atoms.SumSquares: Squares,
    atoms.QuadForm: QuadraticForm,
    atoms.Abs: Absolute,
    atoms.Norm1: Absolute,
    atoms.Pinball: TwoSlopes,
    atoms.Norm2: Euclidean,
    atoms.NuclearNorm: Nuclear,
    atoms.Huber: Huber,
    atoms.Softplus: Logistic,
    atoms.Exp: _with_gradient(EXP),
    atoms.LogSumExp: _with_gradient(SOFTMAX),
}


class Variation(Calculus):
    def value(self, u: Formula) -> Formula:
        weight = self.sheet.entries(f"w_{{{self.label}}}", self.function.weights, "weights")
        if weight.is_Number:
            return weight * call(r"\sum\nolimits_i \left|%b_{i+1} - %b_i\right|", u, u)
        return call(r"\sum\nolimits_i (%s)_i \left|%b_{i+1} - %b_i\right|", weight, u, u)


class InTurn(Calculus):
    """A sum whose prox is its parts' proxes, one after another."""

    @property
    def _parts(self) -> list[Calculus]:
        return [self.sheet.calculus(part) for part in self.function.parts]

    def value(self, u: Formula) -> Formula:
        return sum(part.value(u) for part in self._parts)

    def prox(self, v: Formula, step: Formula) -> Formula:
        for part in self._parts:
            v = part.prox(v, step)
        return v


_BY_FUNCTION: dict[type, type[Calculus]] = {
    functions.Box: Bounds,
    functions.Sublevel: Sublevel,
    functions.PSDCone: Semidefinite,
    functions.TotalVariation: Variation,
    functions.Merged: InTurn,
}


def calculus_for(function: functions.Function) -> type[Calculus]:
    if type(function) is functions.WeightedSum and not function.indicator:
        return _BY_ATOM.get(type(function.atom), Weighted)
    return _BY_FUNCTION.get(type(function), Calculus)
