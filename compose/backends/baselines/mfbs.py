"""Tseng's modified forward-backward splitting, on the saddle problem."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import count
from typing import ClassVar

from compose.backends.base import Estimate, Iterate, Method, Step
from compose.backends.splits.primal_dual import DiagonalSteps, PairMixer, Saddle
from compose.backends.splits.stack import finite, lipschitz_split, without_prox
from compose.canonical.form import Point


class MFBS(Method):
    """min h(z) + P(Mz - b), as Pong's (6): a forward-backward step to (u, v), then a second forward step.

    The step is `sigma` over the Lipschitz constant of the saddle operator. The accelerated form keeps the prox terms on
    the primal side and takes diagonal steps; it adapts their balance unless `sigma` is set.
    """

    name = "mfbs"
    title = "Modified forward-backward splitting"
    citation = "Tseng (2000)"
    assumptions = "Every term has a gradient, or a prox once its linear map is set aside."
    step_names = ("sigma",)
    conditioning = ("eliminate", "centre", "scale", "scale_rows")
    recurrence: ClassVar[tuple[str, ...]] = (
        r"t = 2\sigma / \left(L + \sqrt{L^2 + 4\|M\|^2}\right)",
        r"u = z - t\,(\nabla h(z) + M^{\top} y), \quad v = \mathrm{prox}_{tP^*}\left(y + t\,(Mz - b)\right)",
        r"y^+ = v + t\,M(u - z)",
        r"z^+ = u - t\,(\nabla h(u) + M^{\top} v - \nabla h(z) - M^{\top} y)",
    )

    @cached_property
    def _saddle(self) -> Saddle:
        if self.options.textbook:
            return Saddle.stacked(self.form)
        return Saddle(self.form, lipschitz_split(self.form)[0], self.form.indices("prox"), 0.01 * self.options.tol)

    def refusal(self) -> str | None:
        if not self.options.steps.get("sigma", 1.0) > 0:
            return "The step sigma must be positive."
        return without_prox(self.form, range(len(self.form.terms)))

    def estimate(self) -> Estimate:
        return self._saddle.estimate(2, 8000 if self.options.textbook else 700)

    def constants(self) -> dict[str, float]:
        return self._saddle.constants()

    def steps(self) -> dict[str, Step]:
        return {"sigma": self.step("sigma", 0.95, "0.95", "0 < sigma < 1", lambda sigma: 0 < sigma < 1)}

    def techniques(self) -> list[str]:
        if self.options.textbook:
            return []
        found = ["diagonal steps", *self._mixer().techniques()]
        if "sigma" not in self.options.steps:
            found.append("an adaptive primal-dual balance for each term")
        return [*found, "prox terms stay on the primal side"] if self._saddle.primal else found

    def iterate(self, start: Point) -> Iterator[Iterate]:
        return self._textbook(start) if self.options.textbook else self._accelerated(start)

    def _textbook(self, start: Point) -> Iterator[Iterate]:
        saddle = self._saddle
        h, split, operator = saddle.smooth, saddle.split, saddle.split.operator
        t = self.steps()["sigma"].value / ((h.lipschitz + math.hypot(h.lipschitz, 2 * operator.norm)) / 2 or 1.0)
        z, y = start.x, split.stacked_dual(start)
        while finite(z, y):
            slope = h.gradient(z) + operator.adjoint(y)
            ascent = y + t * split.argument(z)
            u, v = z - t * slope, split.prox_conjugate(ascent, t)
            y = v + t * operator.apply(u - z)
            z = u - t * (h.gradient(u) + operator.adjoint(v) - slope)
            point = partial(saddle.settled_point, u, v, ascent, t, self.options.tol)
            yield Iterate(point, {"z": z, "y": y, "u": u, "v": v})

    def _accelerated(self, start: Point) -> Iterator[Iterate]:
        saddle = self._saddle
        h, split, operator = saddle.smooth, saddle.split, saddle.split.operator
        sigma = self.steps()["sigma"].value
        # In the metric of these steps the saddle operator has Lipschitz constant 1.
        steps = DiagonalSteps(saddle)
        t, s = (sigma * step for step in steps.current())
        z, y = marked_z, marked_y = start.x, split.stacked_dual(start)
        mixer = self._mixer()
        mixer.restart(t, s)
        for iteration in count(1):
            slope = h.gradient(z) + operator.adjoint(y)
            forward = z - t * slope
            u, v = saddle.primal.prox(forward, t), split.prox_conjugate(y + s * split.argument(z), s)
            new = u - t * (h.gradient(u) + operator.adjoint(v) - slope), v + s * operator.apply(u - z)
            yield Iterate(partial(saddle.point, u, forward, t, v), {"z": new[0], "y": new[1], "u": u, "v": v})
            if not finite(*new):
                return
            changed = False
            if "sigma" not in self.options.steps and not mixer.rejected and steps.due(iteration):
                changed = steps.rebalance(u - marked_z, v - marked_y)
                marked_z, marked_y = u, v
            if changed:
                t, s = (sigma * step for step in steps.current())
                mixer.restart(t, s)
            z, y = new if changed else mixer.mix((z, y), new)

    def _mixer(self) -> PairMixer:
        return PairMixer(self._saddle, self.estimate().per_iteration)
