"""The methods that work on the model's own variable, each written out on a sheet."""

import math
from collections.abc import Mapping
from typing import Any

from compose.backends.splits.parts import ComposedPart, Part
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
    product,
    solved,
    tex,
    transposed,
    vector,
    words,
)

Steps = Mapping[str, Formula]
x, y, z, u, lam = map(vector, ("x", "y", "z", "u", r"\lambda"))
MINIMISE, MAXIMISE = r"\underset{%s}{\text{minimise}}\quad ", r"\underset{%s}{\text{maximise}}\quad "
SUBJECT_TO = r"\quad\text{subject to}\quad "


class Map:
    """A matrix under its name in a paper."""

    def __init__(self, matrix: Formula) -> None:
        self.matrix = matrix

    def __call__(self, operand: Formula) -> Formula:
        return product(self.matrix, operand)

    def T(self, operand: Formula) -> Formula:
        return product(transposed(self.matrix), operand)


def composed(sheet: Sheet, part: ComposedPart, name: str = "P") -> tuple[Sum, Map, Formula]:
    """Define P, M and b, where the terms add up to P(Mz - b)."""
    P = Sum.stacked(sheet, part)
    sheet.define(f"{name}(u)", P.value(u))
    M = sheet.matrix("M", part.operator, "the terms' maps, stacked" * (len(part.terms) > 1))
    b = sheet.constant("b", -part.offset)
    pieces = trivial(M=product(M, IDENTITY), b=b)
    if len(part.terms) > 1 and not M.is_Number:
        rows = [tex(product(P.matrix(term), IDENTITY)) for term in part.terms]
        pieces.insert(0, r"M = \begin{bmatrix}" + r" \\ ".join(rows) + r"\end{bmatrix}")
    sheet.split.append(r",\qquad ".join(pieces))
    return P, Map(M), b


def trivial(**pieces: Formula) -> list[str]:
    """Those of a paper's symbols that stand for something else here, such as 0 or I."""
    return [f"{name} = {tex(formula)}" for name, formula in pieces.items() if tex(formula) != name]


def _smooth_and_prox(sheet: Sheet, method: Any) -> tuple[Sum, Sum]:
    form = method.form
    f = Sum.of(sheet, Part(form, form.indices("smooth")), linear=True)
    g = Sum.of(sheet, Part(form, form.indices("prox", "composed")))
    sheet.split.append(MINIMISE % "x" + "f(x) + g(x)")
    sheet.define("f(x)", f.value(x))
    sheet.define("g(x)", g.value(x))
    sheet.locate("x")
    sheet.dual = MAXIMISE % "y" + "-f^{*}(-y) - g^{*}(y)"
    return f, g


def proximal_gradient(sheet: Sheet, method: Any, steps: Steps) -> None:
    f, g = _smooth_and_prox(sheet, method)
    sheet.assign("x^{+}", g.prox(x - steps["step"] * f.gradient(x), steps["step"]))


def coordinate_descent(sheet: Sheet, method: Any, steps: Steps) -> None:
    if method.covariance:
        sheet.split.append(MINIMISE % "x" + "f(x)" + words(", where x holds the entries of a matrix ") + "X")
        sheet.define("f(x)", Sum(sheet, method.form.terms, method.form.linear).value(x))
        sheet.locate("x")
        sheet.lines += method.covariance.recurrence
        sheet.explain("W" + words(": the dual variable, which tends to the inverse of ") + "X")
        sheet.explain(words("box: the linear cost of each entry, plus the slopes of its penalty"))
        return
    f, _ = _smooth_and_prox(sheet, method)
    sheet.assign(r"\nabla f(x)", f.gradient(x))
    sheet.lines += method.recurrence
    sheet.explain("t" + words(": found by a line search"))


def interior_point(sheet: Sheet, method: Any, steps: Steps) -> None:
    sheet.split.append(MINIMISE % "x" + "f(x)" + words(", with each nonsmooth term written as membership of a cone"))
    sheet.define("f(x)", Sum(sheet, method.form.terms, method.form.linear).value(x))
    sheet.locate("x")
    sheet.lines += method.recurrence
    sheet.explain("P" + words(": the Hessian of the smooth terms; ") + "M" + words(": the maps into the cones"))
    sheet.explain("s, z" + words(": the cones' slacks and multipliers; ") + "D" + words(": their scaling"))
    sheet.explain(r"r_{\sigma\mu}" + words(": the residual of the optimality conditions, relaxed by ") + r"\sigma\mu")


def engine(sheet: Sheet, method: Any, steps: Steps) -> None:
    sheet.split.append(MINIMISE % "x" + "f(x)" + words(", written as a cone programme for a compiled solver"))
    sheet.define("f(x)", Sum(sheet, method.form.terms, method.form.linear).value(x))
    sheet.locate("x")
    sheet.lines.append(words("The engine runs its own iteration, and its answer is tested like any other."))


def subgradient(sheet: Sheet, method: Any, steps: Steps) -> None:
    form = method.form
    f = Sum(sheet, [term for term in form.terms if not term.function.indicator], form.linear)
    sets = Sum(sheet, [term for term in form.terms if not term.function.full_domain])
    sheet.split.append(MINIMISE % "x" + "f(x)" + (SUBJECT_TO + r"x \in C") * bool(sets.terms))
    sheet.define("f(x)", f.value(x))
    if indicators := [term for term in sets.terms if term.function.indicator]:
        sheet.define(r"\delta_C(x)", Sum(sheet, indicators).value(x))
    sheet.locate("x")
    g = sheet.assign("g", slope := f.gradient(x))
    sheet.assign("x^{+}", sets.projection(x - call(r"\frac{%s}{\sqrt{k}}\,%s", steps["step"], g)))
    sheet.explain("k" + words(": the number of the iteration"))
    if "'" in tex(slope):
        sheet.explain(r"\varphi'" + words(": a subgradient"))


def _saddle(sheet: Sheet, saddle: Any) -> tuple[Sum, Sum, Sum, Map, Formula]:
    """h, g, P, M and b. Only an accelerated form keeps terms in g."""
    h, g = Sum.of(sheet, saddle.smooth, linear=True), Sum.of(sheet, saddle.primal)
    sheet.split.append(MINIMISE % "z" + "h(z)" + " + g(z)" * bool(g.terms) + " + P(Mz - b)")
    sheet.define("h(z)", h.value(z))
    sheet.locate("z")
    if g.terms:
        sheet.define("g(z)", g.value(z))
    conjugate = "(h + g)^{*}" if g.terms else "h^{*}"
    sheet.dual = MAXIMISE % "y" + rf"-{conjugate}(-M^{{\top}}y) - P^{{*}}(y) - \langle b, y\rangle"
    return h, g, *composed(sheet, saddle.split)


def ppg(sheet: Sheet, method: Any, steps: Steps) -> None:
    h, g, P, M, b = _saddle(sheet, method.saddle)
    beta, tau = steps["beta"], steps["tau"]
    slope = sheet.assign(r"\nabla h(z)", h.gradient(z))
    new_y = ZERO
    if P.terms:
        trial = sheet.assign(r"\tilde z", g.prox(z - beta * (slope + M.T(y)), beta))
        new_y = sheet.assign("y^{+}", P.prox_conjugate(y + (M(trial) - b) / tau, 1 / tau))
    sheet.assign("z^{+}", g.prox(z - steps["gamma"] * beta * (slope + M.T(new_y)), beta))


def condat_vu(sheet: Sheet, method: Any, steps: Steps) -> None:
    h, g, P, M, b = _saddle(sheet, method.saddle)
    beta, tau, gamma = steps["beta"], steps["tau"], steps.get("gamma", 1)
    names = ("z^{+}", "y^{+}") if gamma == 1 else (r"\bar z", r"\bar y")
    new_z = sheet.assign(names[0], g.prox(z - beta * (h.gradient(z) + M.T(y)), beta))
    new_y = sheet.assign(names[1], P.prox_conjugate(y + (M(2 * new_z - z) - b) / tau, 1 / tau))
    if gamma != 1:
        sheet.assign("z^{+}", gamma * new_z + (1 - gamma) * z)
        sheet.assign("y^{+}", gamma * new_y + (1 - gamma) * y)


def mfbs(sheet: Sheet, method: Any, steps: Steps) -> None:
    h, g, P, M, b = _saddle(sheet, method.saddle)
    L, norm = method.saddle.smooth.lipschitz, method.saddle.split.operator.norm
    t = steps["sigma"] / number((L + math.hypot(L, 2 * norm)) / 2 or 1.0)
    slope = sheet.assign("r", h.gradient(z) + M.T(y))
    sheet.assign("u", g.prox(z - t * slope, t))
    v = sheet.assign("v", P.prox_conjugate(y + t * (M(z) - b), t))
    sheet.assign("y^{+}", v + t * M(u - z))
    sheet.assign("z^{+}", u - t * (h.gradient(u) + M.T(v) - slope))


def _exact_step(smooth: Sum, kept: Sum, M: Map, target: Formula, rho: Formula) -> Formula:
    """argmin g(u) + ρ‖Mu - target‖²/2."""
    curvature = smooth.hessian() + rho * M.T(M(IDENTITY))
    pull = rho * M.T(target) - smooth.gradient(ZERO)
    factor, rest = curvature.as_coeff_Mul()
    if rest == IDENTITY:
        return kept.prox(pull / factor, 1 / factor)
    if kept.terms or any(symbol.is_commutative for symbol in curvature.free_symbols):
        return argmin(u, call("g(%s)", u) + rho / 2 * call(SQUARED_NORM, M(u) - target))
    return solved(curvature, pull)


def _second_block(sheet: Sheet, method: Any, name: str) -> tuple[Sum, Sum, ComposedPart]:
    """The smooth and the prox terms of g, and the terms that are split off."""
    if method.options.steps.get("gradient_steps", method.name == "admm" and "step" in method.options.steps):
        smooth, kept, split = method.linearised
    else:
        split, kept = method.blocks.parts(accuracy=None)
        smooth = Part(method.form, sorted({*range(len(method.form.terms))} - {*split.indices, *kept.indices}))
    sums = Sum.of(sheet, smooth, linear=True), Sum.of(sheet, kept)
    sheet.define(f"g({name})", sum(each.value(vector(name)) for each in sums))
    sheet.locate(name)
    return *sums, split


def admm(sheet: Sheet, method: Any, steps: Steps) -> None:
    sheet.split.append(MINIMISE % "x,\\,y" + "P(x) + g(y)" + SUBJECT_TO + "x = My - b")
    smooth, kept, split = _second_block(sheet, method, "y")
    P, M, b = composed(sheet, split)
    sheet.dual = MAXIMISE % r"\lambda" + r"-g^{*}(-M^{\top}\lambda) - P^{*}(\lambda) - \langle b, \lambda\rangle"
    rho = steps["rho"]
    new_x = sheet.assign("x^{+}", P.prox(M(y) - b + lam / rho, 1 / rho))
    if "step" in steps:
        slope = smooth.gradient(y) + M.T(lam - rho * (new_x - M(y) + b))
        new_y = sheet.assign("y^{+}", kept.prox(y - steps["step"] * slope, steps["step"]))
        if steps["gradient_steps"] > 1:
            sheet.lines.append(words(f"(that step on y is taken {steps['gradient_steps']} times)"))
    else:
        new_y = sheet.assign("y^{+}", _exact_step(smooth, kept, M, new_x + b - lam / rho, rho))
    sheet.assign(r"\lambda^{+}", lam - steps["theta"] * rho * (new_x - M(new_y) + b))


def douglas_rachford(sheet: Sheet, method: Any, steps: Steps) -> None:
    sheet.split.append(MINIMISE % "x,\\,u" + "f(x) + g(u)" + SUBJECT_TO + "x = Mu - b")
    smooth, kept, split = _second_block(sheet, method, "u")
    f, M, b = composed(sheet, split, "f")
    sheet.dual = MAXIMISE % "v" + r"-g^{*}(-M^{\top}v) - f^{*}(v) - " + tex(inner(vector("b"), vector("v")))
    t = steps["step"]
    new_x = sheet.assign("x^{+}", f.prox(z, t))
    second = _exact_step(smooth, kept, M, 2 * new_x - z + b, 1 / t)
    new_y = sheet.assign("y^{+}", second if M.matrix == 1 and b == 0 else M(sheet.assign("u^{+}", second)) - b)
    sheet.assign("z^{+}", z + steps["relaxation"] * (new_y - new_x))
