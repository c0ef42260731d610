"""Tseng's modified forward-backward splitting, on the saddle problem."""

import math
from collections.abc import Iterator
from functools import partial

from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.primal_dual import PreconditionedMFBS, SaddleMethod
from compose.backends.splits.stack import finite, lipschitz_split, without_prox
from compose.canonical.form import Point

#: A forecast: its step is shorter than those of PPG and Condat-Vũ.
PUBLISHED_ITERATIONS = 8000


class MFBS(SaddleMethod):
    """min h(z) + P(Mz - b), as Pong's (6): a forward-backward step to (u, v), then a second forward step.

    The step is `sigma` over the Lipschitz constant of the saddle M. The accelerated form keeps the prox terms on
    the primal side and takes diagonal steps; it adapts their balance unless `sigma` is set.
    """

    name = "mfbs"
    title = "Modified forward-backward splitting"
    citation = "Tseng (2000)"
    assumptions = "Every term has a gradient, or a prox once its linear map is set aside."
    step_names = accelerated_step_names = ("sigma",)
    conditioning = ("eliminate", "centre", "scale", "scale_rows")
    recurrence = (
        r"t = 2\sigma / \left(L + \sqrt{L^2 + 4\|M\|^2}\right)",
        r"u = z - t\,(\nabla h(z) + M^{\top} y), \quad v = \mathrm{prox}_{tP^*}\left(y + t\,(Mz - b)\right)",
        r"y^+ = v + t\,M(u - z)",
        r"z^+ = u - t\,(\nabla h(u) + M^{\top} v - \nabla h(z) - M^{\top} y)",
    )

    def smooth_terms(self) -> list[int]:
        return lipschitz_split(self.form)[0]

    def refusal(self) -> str | None:
        if not self.options.steps.get("sigma", 1.0) > 0:
            return "The step sigma must be positive."
        return without_prox(self.form, range(len(self.form.terms)))

    def accelerate(self) -> PreconditionedMFBS:
        return PreconditionedMFBS(self.saddle, self.published_steps()["sigma"], adapts=not self.options.steps)

    def published_estimate(self) -> Estimate:
        return self.saddle.estimate(2, PUBLISHED_ITERATIONS)

    def published_steps(self) -> dict[str, Step]:
        return {"sigma": self.step("sigma", 0.95, "0.95", "0 < sigma < 1", lambda sigma: 0 < sigma < 1)}

    def published(self, start: Point) -> Iterator[Iterate]:
        h, P, M = self.saddle.smooth, self.saddle.split, self.saddle.split.operator
        t = self.published_steps()["sigma"].value / ((h.lipschitz + math.hypot(h.lipschitz, 2 * M.norm)) / 2 or 1.0)
        z, y = start.x, P.stacked_dual(start)
        while finite(z, y):
            slope = h.gradient(z) + M.adjoint(y)
            ascent = y + t * P.argument(z)
            u, v = z - t * slope, P.prox_conjugate(ascent, t)
            y = v + t * M.apply(u - z)
            z = u - t * (h.gradient(u) + M.adjoint(v) - slope)
            point = partial(self.saddle.settled_point, u, v, ascent, t, self.options.tol)
            yield Iterate(point, {"z": z, "y": y, "u": u, "v": v})
