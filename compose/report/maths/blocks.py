"""The methods for two blocks and an equation, each written out on a sheet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from compose.backends.splits.ama_problem import FenchelDual
from compose.backends.splits.strongly_convex import DiagonalQuadratic, FullQuadratic
from compose.report.maths.primal import MAXIMISE, MINIMISE, SUBJECT_TO, Map, Steps, composed, lam, trivial, u, x, y, z
from compose.report.maths.sheet import Sheet, Sum
from compose.report.maths.symbols import (
    IDENTITY,
    SQUARED_NORM,
    ZERO,
    Formula,
    argmin,
    call,
    inner,
    number,
    solved,
    vector,
    words,
)

p = vector("p")


def _equation(sheet: Sheet, A: Any, B: Any, b: Any) -> tuple[Map, Map, Formula]:
    left, right, target = Map(sheet.matrix("A", A)), Map(sheet.matrix("B", B)), sheet.constant("b", b)
    sheet.split.append(r",\qquad ".join(trivial(A=left(IDENTITY), B=right(IDENTITY), b=target)))
    return left, right, target


def _locate(sheet: Sheet, blocks: Any, main: str, other: str) -> None:
    sheet.locate(main, blocks.main.coordinates)
    sheet.locate(other, blocks.other.coordinates, copies=bool(blocks.other.slacked))


@dataclass(frozen=True)
class Pieces:
    """What an alternating method needs. `x_step` takes the multiplier and the metric."""

    A: Map
    B: Map
    b: Formula
    x_step: Callable[[Formula, Formula], Formula]
    prox_g: Callable[[Formula, Formula], Formula]
    gradient_h2: Formula


def _on_dual(sheet: Sheet, split: Any) -> Pieces:
    h = Sum.of(sheet, split.h, linear=True)
    sheet.split.append(MINIMISE % "p" + "h(p) + P(Mp - b)" + words(", by way of its dual"))
    sheet.define("h(p)", h.value(p))
    sheet.locate("p")
    P, M, b = composed(sheet, split.P)
    objective = r"h^{*}(x) + P^{*}(z) + \langle b, z\rangle"
    sheet.dual = MINIMISE % r"x,\,z" + objective + SUBJECT_TO + r"x + M^{\top}z = 0"

    class Adjoint(Map):
        __call__, T = Map.T, Map.__call__

    def x_step(p: Formula, metric: Formula) -> Formula:
        return (h.gradient(p) + metric * x) / (1 + metric)

    return Pieces(Map(number(1)), Adjoint(M.matrix), ZERO, x_step, P.prox_conjugate, b)


def _pieces(sheet: Sheet, split: Any, multiplier: str = "p") -> Pieces:
    if isinstance(split, FenchelDual):
        return _on_dual(sheet, split)
    f, folded = Sum.of(sheet, split.f.smooth, linear=True), Sum.of(sheet, split.f.folded)
    h1, g = Sum.of(sheet, split.h1), Sum.of(sheet, split.blocks.other.nonsmooth)
    h2 = Sum.of(sheet, split.h2, linear=True)
    parts = {"f(x)": f.value(x) + folded.value(x), "h_1(x)": h1.value(x), "g(z)": g.value(z), "h_2(z)": h2.value(z)}
    parts = {name: value for name, value in parts.items() if value != 0 or name == "g(z)"}
    sheet.split.append(MINIMISE % r"x,\,z" + " + ".join(parts) + SUBJECT_TO + "Ax + Bz = b")
    for name, value in parts.items():
        sheet.define(name, value)
    _locate(sheet, split.blocks, "x", "z")
    A, B, b = _equation(sheet, split.A, split.B, split.b)
    first, second = "(f + h_1)" if "h_1(x)" in parts else "f", "(g + h_2)" if "h_2(z)" in parts else "g"
    dual = rf"\langle b, p\rangle - {first}^{{*}}(A^{{\top}}p) - {second}^{{*}}(B^{{\top}}p)"
    sheet.dual = MAXIMISE % multiplier + dual.replace(" p", f" {multiplier}").replace("}p", "}" + multiplier)

    def x_step(p: Formula, metric: Formula) -> Formula:
        slope = A.T(p) - h1.gradient(x)
        if type(split.f) is DiagonalQuadratic:
            curvature = sheet.entries("D", split.f.diagonal, "second derivatives of f") + metric
            return folded.prox((slope - f.gradient(ZERO) + metric * x) / curvature, 1 / curvature)
        if type(split.f) is FullQuadratic:
            hessian = f.hessian()
            if any(symbol.is_commutative for symbol in hessian.free_symbols):
                hessian = vector(r"(\nabla^2 f)")
            return (solved(hessian, slope - f.gradient(ZERO)) + metric * x) / (1 + metric)
        return argmin(u, call("f(%s)", u) - inner(slope, u) + metric / 2 * call(SQUARED_NORM, u - x))

    return Pieces(A, B, b, x_step, g.prox, h2.gradient(z))


def _alternate(sheet: Sheet, it: Pieces, c: Formula, sigma: Formula, metric: Formula, theta: Formula) -> None:
    new_x = sheet.assign("x^{+}", it.x_step(p, metric))
    if it.B.matrix.is_Number and abs(sigma * c * it.B.matrix**2 - 1) < 1e-12:
        # The old z cancels.
        forward = sigma * it.B.T(p) + it.B.T(it.b - it.A(new_x)) / it.B.matrix**2 - sigma * it.gradient_h2
    else:
        forward = z + sigma * (it.B.T(p + c * (it.b - it.A(new_x) - it.B(z))) - it.gradient_h2)
    new_z = sheet.assign("z^{+}", it.prox_g(forward, sigma))
    sheet.assign("p^{+}", p + theta * c * (it.b - it.A(new_x) - it.B(new_z)))


def proximal_ama(sheet: Sheet, method: Any, steps: Steps) -> None:
    _alternate(sheet, _pieces(sheet, method.split), steps["c"], steps["sigma"], steps["metric"], steps["theta"])
    if "decay" in steps:
        sheet.lines.append(words("(in the first iteration; the steps then move towards their limits)"))


def ama(sheet: Sheet, method: Any, steps: Steps) -> None:
    it, c = _pieces(sheet, method.split), steps["c"]
    if "inner_steps" not in steps:
        _alternate(sheet, it, c, 1 / (c * number(method.split.squared_norm_B) or 1), ZERO, 1)
        return
    new_x = sheet.assign("x^{+}", it.x_step(p, ZERO))
    if isinstance(method.split, FenchelDual):
        cost = call("P^{*}(%s)", u) + inner(it.gradient_h2, u)
    else:
        cost = call("g(%s)", u) + (call("h_2(%s)", u) if it.gradient_h2 != 0 else ZERO)
    penalty = c / 2 * call(SQUARED_NORM, it.A(new_x) + it.B(u) - it.b)
    new_z = sheet.assign("z^{+}", argmin(u, cost - inner(p, it.B(u)) + penalty))
    sheet.assign("p^{+}", p + c * (it.b - it.A(new_x) - it.B(new_z)))
    sheet.lines.append(words(f"(the minimisation over z is {steps['inner_steps']} steps of FISTA)"))


def dual_proximal_gradient(sheet: Sheet, method: Any, steps: Steps) -> None:
    it, t, beta = _pieces(sheet, method.split, "y"), steps["step"], number(method.split.squared_norm_B)
    new_x = sheet.assign("x^{+}", it.x_step(y, ZERO))
    forward = (it.B.T(it.b - it.A(new_x) + y / t) - it.gradient_h2 / t) / beta
    new_z = sheet.assign("z^{+}", it.prox_g(forward, 1 / (t * beta)))
    sheet.assign("y^{+}", y + t * (it.b - it.A(new_x) - it.B(new_z)))


def gradient_adm(sheet: Sheet, method: Any, steps: Steps) -> None:
    blocks, gamma, tau = method.blocks, steps["gamma"], steps["tau"]
    g, Y = Sum.of(sheet, blocks.main.smooth, linear=True), Sum.of(sheet, blocks.main.nonsmooth)
    f = Sum.of(sheet, blocks.other.nonsmooth, linear=True)
    constraints = "Ax + By = b" + r",\ y \in Y" * bool(Y.terms)
    sheet.split.append(MINIMISE % r"x,\,y" + "f(x) + g(y)" + SUBJECT_TO + constraints)
    sheet.define("f(x)", f.value(x))
    sheet.define("g(y)", g.value(y))
    if Y.terms:
        sheet.define(r"\delta_Y(y)", Y.value(y))
    _locate(sheet, blocks, "y", "x")
    A, B, b = _equation(sheet, blocks.other_operator, blocks.main_operator, blocks.target)
    second = r"(g + \delta_Y)" if Y.terms else "g"
    dual = rf"\langle b, \lambda\rangle - f^{{*}}(A^{{\top}}\lambda) - {second}^{{*}}(B^{{\top}}\lambda)"
    sheet.dual = MAXIMISE % r"\lambda" + dual

    if A.matrix.is_Number and abs(gamma * A.matrix**2 / tau - 1) < 1e-12:
        # The old x cancels.
        forward = A.T(lam) / tau + A.T(b - B(y)) / A.matrix**2
    else:
        forward = x + A.T(lam - gamma * (A(x) + B(y) - b)) / tau
    new_x = sheet.assign("x^{+}", f.prox(forward, 1 / tau))

    def y_step(name: str, at: Formula, multiplier: Formula) -> Formula:
        return sheet.assign(name, Y.projection(y - gamma * (g.gradient(at) - B.T(multiplier))))

    def multiplier_step(name: str, at: Formula) -> Formula:
        return sheet.assign(name, lam - gamma * (A(new_x) + B(at) - b))

    if method.corrects:
        y_bar = y_step(r"\bar y", y, lam)
        y_step("y^{+}", y_bar, multiplier_step(r"\bar\lambda", y))
        multiplier_step(r"\lambda^{+}", y_bar)
    else:
        multiplier_step(r"\lambda^{+}", y_step("y^{+}", y, multiplier_step(r"\bar\lambda", y)))
