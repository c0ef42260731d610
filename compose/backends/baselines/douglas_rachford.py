"""Douglas-Rachford splitting."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from compose.backends.base import Alias, Estimate, Iterate, Step
from compose.backends.families.adaptive_admm import AdaptiveADMM, point_of
from compose.backends.splits.admm_blocks import EXACT_SOLVE, ADMMBlocks
from compose.backends.splits.stack import finite, without_prox
from compose.backends.splitting import SplittingMethod
from compose.canonical.form import Point

#: A forecast for a step that nobody has tuned.
PUBLISHED_ITERATIONS = 2000


class DouglasRachford(SplittingMethod):
    """min f(x) + g(x), through the prox of each.

    With more terms, or linear maps, x is the stack of the terms' arguments and f their separable sum. Then g ties the
    arguments to one variable, and its prox averages the copies (the product space) or projects on the maps' graph.
    That makes it ADMM in other variables, so the two share their accelerated form.
    """

    name = "douglas_rachford"
    title = "Douglas-Rachford splitting"
    citation = "Douglas and Rachford (1956); Lions and Mercier (1979)"
    assumptions = "Every term has a prox or a gradient."
    step_names, accelerated_step_names = ("step", "relaxation"), ("step",)
    conditioning = ("eliminate", "affine_set", "scale", "scale_rows")
    recurrence = (
        r"x \leftarrow \mathrm{prox}_{tf}(z)",
        r"y \leftarrow \mathrm{prox}_{tg}(2x - z)",
        r"z \leftarrow z + \rho\,(y - x)",
    )

    @cached_property
    def blocks(self) -> ADMMBlocks:
        return ADMMBlocks(self.form, equilibrate=False, always_split=True)

    def refusal(self) -> str | None:
        if not self.options.steps.get("step", 1.0) > 0:
            return "The step must be positive, or the proxes do not exist."
        return without_prox(self.form, range(len(self.form.terms)))

    @property
    def alias(self) -> Alias | None:
        return Alias("admm", "ADMM is Douglas-Rachford splitting in other variables") if self.accelerated else None

    def accelerate(self) -> AdaptiveADMM:
        step = self.options.steps.get("step")
        return AdaptiveADMM(self.form, self.options.tol, 1 / step if step else None, state_name="z")

    def published_estimate(self) -> Estimate:
        return Estimate(self.blocks.factor_cost, self.blocks.iteration_cost, PUBLISHED_ITERATIONS)

    def steps(self) -> dict[str, Step]:
        if not isinstance(self.accelerated, AdaptiveADMM):
            return self.published_steps()
        formula = "size of argument / size of dual, for each term, then adapted"
        return {"step": self.step("step", 1 / self.accelerated.typical_penalty, formula, "step > 0", lambda t: t > 0)}

    def published_steps(self) -> dict[str, Step]:
        return {
            "step": self.step("step", 1.0, "1", "step > 0", lambda t: t > 0),
            "relaxation": self.step("relaxation", 1.0, "1", "0 < relaxation < 2", lambda rho: 0 < rho < 2),
        }

    def published(self, start: Point) -> Iterator[Iterate]:
        t, relaxation = (step.value for step in self.published_steps().values())
        f, kept = self.blocks.parts(accuracy=None)
        minimise = self.blocks.minimiser(np.full(len(f.terms), 1 / t), kept)
        variable = start.x
        z = f.argument(variable) + t * f.stacked_dual(start)
        while finite(z):
            x = f.prox(z, t)
            variable, kept_duals = minimise(f.operator.adjoint(2 * x - z - f.offset) / t, variable, EXACT_SOLVE)
            y = f.argument(variable)
            point = partial(point_of, f, variable, z, x, 1 / t, kept_duals)
            z = z + relaxation * (y - x)
            yield Iterate(point, {"x": x, "y": y, "z": z})
