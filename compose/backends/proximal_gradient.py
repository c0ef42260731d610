"""The proximal gradient method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

from compose.arrays import Array, dot
from compose.backends.accelerated.backtracking import HALVING, backtrack
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.primal_fista import PrimalFISTA, local_step
from compose.backends.splits.parts import ProxPart, SmoothPart, assemble
from compose.backends.splits.primal_dual import Saddle
from compose.backends.splits.stack import finite
from compose.backends.splitting import PROX_ACCURACY, UNACCELERATED, SplittingMethod
from compose.canonical.form import Point


class ProximalGradient(SplittingMethod):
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

    def accelerate(self) -> PrimalFISTA:
        saddle = Saddle(self.form, self.smooth.indices, self.form.indices("prox"), PROX_ACCURACY * self.options.tol)
        return PrimalFISTA(saddle, self.options.tol, ("x",))

    def published_estimate(self) -> Estimate:
        estimate = self.accelerate().estimate()
        return replace(estimate, iterations=UNACCELERATED * estimate.iterations)

    def constants(self) -> dict[str, float]:
        return {"lipschitz": self.smooth.lipschitz}

    def published_steps(self) -> dict[str, Step]:
        L = self.smooth.lipschitz
        if not self.smooth.has_lipschitz:
            first = local_step(self.smooth, self.form.origin().x)
            return {"step": self.step("step", first, "1/(local curvature), then backtracking", "", lambda t: False)}
        return {"step": self.step("step", 1 / (L or 1.0), "1/L", "0 < step < 2/L", lambda t: t > 0 and t * L < 2)}

    def published(self, start: Point) -> Iterator[Iterate]:
        f, g = self.smooth, ProxPart(self.form, self.form.indices("prox"))
        x, t = start.x, self.published_steps()["step"].value
        while finite(x):
            gradient = f.gradient(x)
            if not (f.has_lipschitz or self.options.steps or (t := self._searched(g, x, gradient, t))):
                return
            forward = x - t * gradient
            x = g.prox(forward, t)
            yield Iterate(partial(self._point, g, x, forward, t), {"x": x})

    def _searched(self, g: ProxPart, x: Array, gradient: Array, first: float) -> float:
        """The first of the halved steps for which the descent lemma holds; 0 if there is none."""
        f, arguments = self.smooth, self.smooth.arguments(x)
        value, slopes = f.evaluate(arguments)

        def attempt(t: float) -> tuple[float, float]:
            new = g.prox(x - t * gradient, t)
            return t, 2 * t * f.excess(arguments, value, slopes, f.arguments(new)) / (dot(new - x, new - x) or 1.0)

        return backtrack(attempt, first, HALVING) or 0.0

    def _point(self, g: ProxPart, x: Array, forward: Array, step: float) -> Point:
        return assemble(self.form, x, g.duals((forward - x) / step))
