"""Douglas-Rachford splitting."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from compose.backends.base import Estimate, Iterate, Method, Step
from compose.backends.families.adaptive_admm import Reflections, point_of
from compose.backends.splits.admm_blocks import Blocks
from compose.backends.splits.stack import finite, without_prox
from compose.canonical.form import Point


class DouglasRachford(Method):
    """min f(x) + g(x), through the prox of each.

    With more terms, or linear maps, x is the stack of the terms' arguments and f their separable sum. Then g ties the
    arguments to one variable, and its prox averages the copies (the product space) or projects on the maps' graph.
    That makes it ADMM in other variables, so the two share their accelerated form.
    """

    name = "douglas_rachford"
    title = "Douglas-Rachford splitting"
    citation = "Douglas and Rachford (1956); Lions and Mercier (1979)"
    assumptions = "Every term has a prox or a gradient."
    step_names = ("step",)
    conditioning = ("eliminate", "affine_set", "scale", "scale_rows")
    recurrence: ClassVar[tuple[str, ...]] = (
        r"x \leftarrow \mathrm{prox}_{tf}(z)",
        r"y \leftarrow \mathrm{prox}_{tg}(2x - z)",
        r"z \leftarrow z + y - x",
    )

    @cached_property
    def _engine(self) -> Reflections:
        step = self.options.steps.get("step")
        return Reflections(self.form, self.options.tol, 1 / step if step else None)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.form, equilibrate=False, always_split=True)

    def refusal(self) -> str | None:
        if not self.options.steps.get("step", 1.0) > 0:
            return "The step must be positive, or the proxes do not exist."
        return without_prox(self.form, range(len(self.form.terms)))

    def estimate(self) -> Estimate:
        if self.options.textbook:
            return Estimate(self._blocks.factor_cost, self._blocks.iteration_cost, 2000)
        # ADMM does the same work, and is the name that users expect.
        estimate = self._engine.estimate()
        return replace(estimate, iterations=2 * estimate.iterations)

    def steps(self) -> dict[str, Step]:
        if self.options.textbook:
            default, formula = 1.0, "1"
        else:
            default = 1 / self._engine.typical_penalty
            formula = "size of argument / size of dual, for each term, then adapted"
        return {"step": self.step("step", default, formula, "step > 0", lambda t: t > 0)}

    def techniques(self) -> list[str]:
        return [] if self.options.textbook else self._engine.techniques()

    def iterate(self, start: Point) -> Iterator[Iterate]:
        if self.options.textbook:
            yield from self._textbook(start)
            return
        for state in self._engine.run(start):
            yield Iterate(state.point, {"x": state.z, "y": state.x, "z": state.v})

    def _textbook(self, start: Point) -> Iterator[Iterate]:
        t = self.steps()["step"].value
        f, kept = self._blocks.parts(accuracy=None)
        minimise = self._blocks.minimiser(np.full(len(f.terms), 1 / t), kept)
        variable = start.x
        z = f.argument(variable) + t * f.stacked_dual(start)
        while finite(z):
            x = f.prox(z, t)
            variable, kept_duals = minimise(f.operator.adjoint(2 * x - z - f.offset) / t, variable, 1e-12)
            y = f.argument(variable)
            point = partial(point_of, f, variable, z, x, 1 / t, kept_duals)
            z = z + y - x
            yield Iterate(point, {"x": x, "y": y, "z": z})
