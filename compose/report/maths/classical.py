"""The methods on f(x) + g(x) + h(Kx), each written out on a sheet."""

from collections.abc import Callable
from typing import Any

from compose.backends.classical import forward_backward, multipliers, primal_dual, three_operator
from compose.backends.splits.pieces import Direct
from compose.backends.splits.total import Total
from compose.report.maths.primal import MAXIMISE, MINIMISE, Map, Steps, lam, trivial, u, x, y, z
from compose.report.maths.sheet import Sheet, Sum
from compose.report.maths.symbols import IDENTITY, ZERO, Formula, call, product, solved, tex, vector, words

NEXT_A, MOMENTUM = r"\frac{1 + \sqrt{1 + 4%s^2}}{2}", r"\frac{%s - 1}{%s}\left(%s\right)"
#: The prox of a sum whose quadratics weigh its entries unevenly.
WHOLE_PROX = r"\operatorname{prox}_{%s\,%s}\left(%s\right)"


class Written:
    """A split on a sheet, with the formulas of its pieces."""

    def __init__(self, sheet: Sheet, split: Any) -> None:
        self.sheet, self.split = sheet, split
        is_direct = isinstance(split.h, Direct)
        parts = {"f(x)": split.f, "g(x)": split.g, "h(x)" if is_direct else "h(Kx)": split.h}
        sheet.split.append(MINIMISE % "x" + (" + ".join(name for name, piece in parts.items() if piece) or "0"))
        for name, piece in parts.items():
            if piece and isinstance(piece, Direct):
                sheet.define(name, self._sum(piece._total).value(x))
        sheet.locate("x")
        self.f = self._sum(split.f._total)
        if is_direct or not split.h:
            self.P, self.K, self.b = Sum(sheet, []), Map(ZERO), ZERO
        else:
            self.P, self.b = Sum.stacked(sheet, split._stack), sheet.constant("b", -split._stack.offset)
            self.K = Map(sheet.matrix("K", split._stack.operator, "the maps of h, stacked"))
            sheet.define("h(u)", self.P.value(u - self.b))
            sheet.split += trivial(K=self.K(IDENTITY))
        if split.h:
            pull = "y" if is_direct else r"K^{\top}y"
            sheet.dual = MAXIMISE % "y" + rf"-(f + g)^{{*}}(-{pull}) - h^{{*}}(y)"

    def _sum(self, total: Total) -> Sum:
        return Sum(self.sheet, total.form.terms, total.form.linear)

    def prox(self, letter: str, v: Formula, t: Formula) -> Formula:
        total = getattr(self.split, letter)._total
        parts = total.arrangement
        squares, others = Sum(self.sheet, parts.squares.terms, total.form.linear), Sum.of(self.sheet, parts.others)
        if not squares.terms:
            return others.prox(v - t * squares.linear, t)
        curvature, pull = IDENTITY + t * squares.hessian(), v - t * squares.gradient(ZERO)
        factor, rest = curvature.as_coeff_Mul()
        if rest == IDENTITY:
            return others.prox(pull / factor, t / factor)
        if others.terms or any(symbol.is_commutative for symbol in curvature.free_symbols):
            return call(WHOLE_PROX, t, vector(letter), v)
        return solved(curvature, pull)

    def ascent(self, v: Formula, s: Formula) -> Formula:
        """The prox of sh* at y + sKv."""
        return self.P.prox_conjugate(y + s * (self.K(v) - self.b), s)


def ista(sheet: Sheet, split: Written, steps: Steps) -> None:
    sheet.assign("x^{+}", split.prox("g", x - steps["step"] * split.f.gradient(x), steps["step"]))


def fista(sheet: Sheet, split: Written, steps: Steps) -> None:
    v, a, t = vector("v"), vector("a"), steps["step"]
    new_x = sheet.assign("x^{+}", split.prox("g", v - t * split.f.gradient(v), t))
    new_a = sheet.assign("a^{+}", call(NEXT_A, a))
    sheet.assign("v^{+}", new_x + call(MOMENTUM, a, new_a, new_x - x))
    sheet.explain("a" + words(" starts at 1"))


def proximal_point(sheet: Sheet, split: Written, steps: Steps) -> None:
    sheet.assign("x^{+}", split.prox("g", x, steps["step"]))


def davis_yin(sheet: Sheet, split: Written, steps: Steps, second: str = "w^{+}") -> None:
    t = steps["step"]
    new_x = sheet.assign("x^{+}", split.prox("g", z, t))
    new_w = sheet.assign(second, split.prox("h", 2 * new_x - z - t * split.f.gradient(new_x), t))
    sheet.assign("z^{+}", z + steps.get("relaxation", 2) * (new_w - new_x))


def douglas_rachford(sheet: Sheet, split: Written, steps: Steps) -> None:
    davis_yin(sheet, split, steps, "y^{+}")


def admm(sheet: Sheet, split: Written, steps: Steps) -> None:
    rho = steps["rho"]
    new_x = sheet.assign("x^{+}", split.prox("g", y + lam / rho, 1 / rho))
    new_y = sheet.assign("y^{+}", split.prox("h", new_x - lam / rho, 1 / rho))
    sheet.assign(r"\lambda^{+}", lam - steps["theta"] * rho * (new_x - new_y))


def chambolle_pock(sheet: Sheet, split: Written, steps: Steps) -> None:
    t, s, rho = steps["step"], steps["dual_step"], steps["relaxation"]
    names = ("x^{+}", "y^{+}") if rho == 1 else (r"\bar x", r"\bar y")
    new_x = sheet.assign(names[0], split.prox("g", x - t * split.K.T(y), t))
    new_y = sheet.assign(names[1], split.ascent(2 * new_x - x, s))
    if rho != 1:
        sheet.assign("x^{+}", x + rho * (new_x - x))
        sheet.assign("y^{+}", y + rho * (new_y - y))


def pd3o(sheet: Sheet, split: Written, steps: Steps) -> None:
    t, s = steps["step"], steps["dual_step"]
    new_x = sheet.assign("x^{+}", split.prox("g", z, t))
    slope = sheet.assign(r"\nabla f(x^{+})", split.f.gradient(new_x))
    new_y = sheet.assign("y^{+}", split.ascent(2 * new_x - z - t * (slope + split.K.T(y)), s))
    sheet.assign("z^{+}", new_x - t * (slope + split.K.T(new_y)))


def dual_ascent(sheet: Sheet, split: Written, steps: Steps, penalty: Formula = ZERO) -> None:
    K, s = split.K, steps["dual_step"]
    b = sheet.constant("e", split.split._stack.prox(split.split._stack.offset, 1.0) - split.split._stack.offset)
    curvature = split.f.hessian() + penalty * K.T(K(IDENTITY))
    new_x = sheet.assign("x^{+}", solved(curvature, K.T(penalty * b - y) - split.f.gradient(ZERO)))
    sheet.assign("y^{+}", y + s * (product(K.matrix, new_x) - b))
    sheet.explain(words("the equations are ") + f"{tex(K(x))} = {tex(b)}")


def method_of_multipliers(sheet: Sheet, split: Written, steps: Steps) -> None:
    dual_ascent(sheet, split, steps, steps["dual_step"])


def own(sheet: Sheet, split: Written, steps: Steps) -> None:
    sheet.lines.append(words("Its iteration is in your own code."))


_WRITERS: dict[Callable[..., Any], Callable[[Sheet, Written, Steps], None]] = {
    forward_backward.ista: ista,
    forward_backward.fista: fista,
    forward_backward.proximal_point: proximal_point,
    three_operator.davis_yin: davis_yin,
    three_operator.douglas_rachford: douglas_rachford,
    three_operator.peaceman_rachford: douglas_rachford,
    three_operator.admm: admm,
    primal_dual.chambolle_pock: chambolle_pock,
    primal_dual.pd3o: pd3o,
    multipliers.dual_ascent: dual_ascent,
    multipliers.method_of_multipliers: method_of_multipliers,
}


def on_split(sheet: Sheet, method: Any, steps: Steps) -> None:
    writer = next((each for generator, each in _WRITERS.items() if generator is type(method).generator), own)
    writer(sheet, Written(sheet, method.split), steps)
