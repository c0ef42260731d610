"""The proximal gradient method."""

from collections.abc import Iterator
from functools import cached_property, partial

from compose.arrays import Array, dot
from compose.backends.accelerated.fista import accelerated_strides, local_step
from compose.backends.base import Estimate, Iterate, Method, Step
from compose.backends.splits.parts import ProxPart, SmoothPart, assemble
from compose.backends.splits.stack import finite
from compose.canonical.form import Point
from compose.operators import CALL_COST


class ProximalGradient(Method):
    """min f(x) + g(x). With no g it is gradient descent, and with no f the proximal point method.

    Setting `step` runs the plain iteration, as `textbook=True` does.
    """

    name = "proximal_gradient"
    title = "Proximal gradient"
    citation = "Lions and Mercier (1979); accelerated by Beck and Teboulle (2009)"
    assumptions = "A smooth part, and nonsmooth terms whose sum has a prox."
    step_names = ("step",)
    conditioning = ("eliminate", "affine_set", "centre", "gram", "scale")
    takes_distributed = True
    recurrence = (r"x^{+} = \mathrm{prox}_{tg}\left(x - t\nabla f(x)\right)",)

    @property
    def _as_published(self) -> bool:
        return self.options.textbook or bool(self.options.steps)

    @cached_property
    def smooth(self) -> SmoothPart:
        return SmoothPart(self.form, self.form.indices("smooth"))

    def refusal(self) -> str | None:
        for index in self.form.indices("composed"):
            term = self.form.terms[index]
            if term.selection is None:
                return f"{term.function.name} is composed with a linear map, so its prox has no closed form"
            return f"{term.function.name} shares its variables with another nonsmooth term, and their sum has no prox"
        return None

    def estimate(self) -> Estimate:
        nonsmooth = ProxPart(self.form, self.form.indices("prox"))
        sweeps = 20 * (CALL_COST + self.form.size)
        work = self.smooth.operator_cost + self.smooth.gradient_cost + nonsmooth.prox_cost + sweeps
        # A map or a coupled function brings in a condition number that nothing cheap can foresee.
        plain = all(
            term.function.separable and term.operator.entries <= term.function.size for term in self.smooth.terms
        )
        iterations = 30 if plain else 200
        return Estimate(5 * work, work, iterations * (30 if self._as_published else 1))

    def constants(self) -> dict[str, float]:
        return {"lipschitz": self.smooth.lipschitz}

    def steps(self) -> dict[str, Step]:
        L = self.smooth.lipschitz
        if not self.smooth.has_lipschitz:
            first = local_step(self.smooth, self.form.origin().x)
            return {"step": self.step("step", first, "1/(local curvature), then backtracking", "", lambda t: False)}
        formula = "1/L" if self._as_published else "1/L is proven; the run follows the local curvature"
        return {"step": self.step("step", 1 / (L or 1.0), formula, "0 < step < 2/L", lambda t: t > 0 and t * L < 2)}

    def techniques(self) -> list[str]:
        return [] if self._as_published else ["momentum with restart", "a step that backtracks and grows"]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        return self._published(start.x) if self._as_published else self._accelerated(start.x)

    def _published(self, x: Array) -> Iterator[Iterate]:
        f, g = self.smooth, ProxPart(self.form, self.form.indices("prox"))
        step = self.steps()["step"].value
        backtracks = not f.has_lipschitz and not self.options.steps
        while finite(x):
            arguments = f.arguments(x)
            value, slopes = f.evaluate(arguments)
            gradient = f.pull_back(slopes)
            while True:
                forward = x - step * gradient
                new = g.prox(forward, step)
                excess = f.excess(arguments, value, slopes, f.arguments(new)) if backtracks else 0.0
                if not backtracks or 2 * step * excess <= dot(new - x, new - x):
                    break
                if not (step := step / 2):
                    return
            x = new
            yield Iterate(partial(self._point, g, x, forward, step), {"x": x})

    def _accelerated(self, x: Array) -> Iterator[Iterate]:
        g = ProxPart(self.form, self.form.indices("prox"), 0.01 * self.options.tol)
        for k, stride in enumerate(accelerated_strides(self.smooth, lambda v, t, _: g.prox(v, t), x)):
            point = partial(self._point, g, stride.x, stride.forward, stride.step)
            yield Iterate(point, {"x": stride.x}, stride.test_now(k, self.options.tol))

    def _point(self, g: ProxPart, x: Array, forward: Array, step: float) -> Point:
        return assemble(self.form, x, g.duals((forward - x) / step))
