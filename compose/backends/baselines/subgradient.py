"""The projected subgradient method."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import count, pairwise

import numpy as np

from compose.arrays import EPSILON, Array, dot, length
from compose.backends.accelerated.penalties import typical_entry
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.splits.parts import Duals, Part, ProxPart, assemble
from compose.backends.splits.stack import finite
from compose.backends.splitting import Accelerated, SplittingMethod
from compose.canonical.form import Form, Point
from compose.operators import CALL_COST

#: The steps of the first stage, which together cross the data's scale, and the growth from stage to stage.
FIRST_STAGE, STAGE_GROWTH = 20, 1.2
#: The step doubles after a stage whose ends lie this share of its path apart, and may halve if they lie this few steps.
STRAIGHT, CIRCLING = 0.7, 3
#: A forecast: the error falls as 1/√k.
ITERATIONS = 1e6


class Objective:
    """f by its subgradients, and C by its projection."""

    def __init__(self, form: Form) -> None:
        self.form = form

    @cached_property
    def sets(self) -> ProxPart:
        """The terms with a domain."""
        form = self.form
        return ProxPart(form, [i for i in form.indices("prox") if not form.terms[i].function.full_domain])

    @cached_property
    def radius(self) -> float:
        return typical_entry(self.form) * math.sqrt(self.form.size)

    def slope(self, x: Array) -> tuple[Array, Duals]:
        """A subgradient of the objective, and each term's part in it."""
        slope, duals = self.form.linear, {}
        for index, term in enumerate(self.form.terms):
            if not term.function.indicator:
                duals[index] = term.function.subgradient(term.function.nearest(term.argument(x)))
                slope = slope + term.operator.adjoint(duals[index])
        return slope, duals

    def project(self, v: Array) -> Array:
        x = v.copy() if self.sets else v
        for term, select in zip(self.sets.terms, self.sets.selections, strict=True):
            x[select.key] = (term.function.nearest(term.argument(v)) - term.shift) / select.weights
        return x

    def move(self, x: Array, slope: Array, duals: Duals, step: float) -> tuple[Array, Duals]:
        """The next point, and the duals with the normals of the projection added."""
        forward = x - step * slope
        x = self.project(forward)
        normals = self.sets.duals((forward - x) / step) if self.sets else {}
        return x, duals | {index: duals.get(index, 0.0) + normal for index, normal in normals.items()}

    def point(self, x: Array, sums: Duals, weight: float) -> Point:
        duals = {i: total / weight for i, total in sums.items() if self.form.kinds[i] != "smooth"}
        return assemble(self.form, x, duals)


class Subgradient(SplittingMethod):
    """min f(x) over a set C with a projection, by steps `step`/√k along a subgradient.

    The accelerated form runs in stages of growing length, each with steps of one length, which halves whenever
    the stages' means stop making headway. It reports the averages of a stage's points and subgradients.
    Setting `step` runs the plain iteration, as `textbook=True` does.
    """

    name = "subgradient"
    title = "Projected subgradient method"
    citation = "Shor (1985)"
    assumptions = "Every term has a subgradient everywhere, and the constraints have one projection between them."
    step_names = ("step",)
    conditioning = ("eliminate", "affine_set", "centre", "scale")
    recurrence = (
        r"g \in \partial f(x)",
        r"x \leftarrow \Pi_C\left(x - \frac{t}{\sqrt{k}}\, g\right)",
    )

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.form)

    def refusal(self) -> str | None:
        for term, kind in zip(self.form.terms, self.form.kinds, strict=True):
            function = term.function
            if function.smooth and not function.full_domain:
                return f"The term with {function.name} has no bounded subgradient at the edge of its domain."
            if kind == "composed" and not function.full_domain:
                return (
                    f"The constraint ({function.name}) involves a linear map or overlaps another: it has no projection."
                )
        return None if self.options.steps.get("step", 1.0) > 0 else "The step must be positive."

    def accelerate(self) -> Accelerated:
        return StagedSubgradient(self.objective)

    def published_estimate(self) -> Estimate:
        return self.accelerate().estimate()

    def published_steps(self) -> dict[str, Step]:
        slope = length(self.objective.slope(self.objective.project(np.zeros(self.form.size)))[0]) or 1.0
        smooth = [term for term in self.form.terms if term.function.quadratic]
        curvature = sum(term.function.lipschitz * term.operator.norm**2 for term in smooth)
        default = min(self.objective.radius / slope, 1 / curvature if curvature else math.inf)
        formula = "min(R/‖g₀‖, 1/L), with R the scale of the data and L the curvature of the quadratic terms"
        return {"step": self.step("step", default, formula, "step > 0", lambda t: t > 0)}

    def published(self, start: Point) -> Iterator[Iterate]:
        first = self.published_steps()["step"].value
        x = self.objective.project(start.x)
        sums: Duals = {}
        for k in count(1):
            g, duals = self.objective.slope(x)
            x, duals = self.objective.move(x, g, duals, first / math.sqrt(k))
            # Weights that grow with k let the average of the subgradients forget the start.
            sums = {index: sums.get(index, 0.0) + k * dual for index, dual in duals.items()}
            yield Iterate(partial(self.objective.point, x, sums, k * (k + 1) / 2), {"x": x, "g": g})
            if not finite(x):
                return


class StagedSubgradient(Accelerated):
    def __init__(self, objective: Objective) -> None:
        self.objective, self.form = objective, objective.form

    def estimate(self) -> Estimate:
        whole = Part(self.form, range(len(self.form.terms)))
        return Estimate(100 * CALL_COST, whole.operator_cost + whole.prox_cost + 20.0 * self.form.size, ITERATIONS)

    def techniques(self) -> list[str]:
        return ["normalised steps, halved in stages", "averaged points and subgradients"]

    def _averaged(self, total: Array, sums: Duals, weight: float) -> Point:
        """A stage's mean point, moved by one prox step on to the kinks that it hovers around."""
        point = self.objective.point(self.objective.project(total / weight), sums, weight)
        kinked = ProxPart(self.form, self.form.indices("prox"))
        forward = point.x + weight * kinked.subgradient(point)
        x = kinked.prox(forward, weight)
        return replace(point, x=x) if self.form.objective(x) <= self.form.objective(point.x) else point

    def iterate(self, start: Point) -> Iterator[Iterate]:
        x = self.objective.project(start.x)
        distance, stage = self.objective.radius / FIRST_STAGE, float(FIRST_STAGE)
        means: list[Point] = []
        while finite(x):
            began, total, weight, travelled = x, np.zeros(x.size), 0.0, 0.0
            sums: Duals = {}
            for remaining in reversed(range(int(stage))):
                g, duals = self.objective.slope(x)
                if not (steepness := length(g)):
                    normals = self.objective.sets.duals(np.zeros(x.size))
                    yield Iterate(
                        partial(self.objective.point, x, normals | duals, 1.0), {"x": x, "g": g}, test_now=True
                    )
                    return
                step = distance / steepness
                total, weight = total + step * x, weight + step
                old, (x, duals) = x, self.objective.move(x, g, duals, step)
                travelled += length(x - old)
                sums = {index: sums.get(index, 0.0) + step * dual for index, dual in duals.items()}
                if not remaining:
                    means = [*means[-2:], self._averaged(total, sums, weight)]
                point = partial(replace, means[-1]) if means else partial(self.objective.point, x, sums, weight)
                yield Iterate(point, {"x": x, "g": g}, test_now=not remaining)
            progress = length(x - began)
            if progress > STRAIGHT * travelled > 0:
                distance *= 2
            elif progress < CIRCLING * distance and not _under_way(means):
                distance /= 2
            if distance < EPSILON / 20 * length(x):
                return
            stage *= STAGE_GROWTH


def _under_way(means: list[Point]) -> bool:
    """Whether the last two moves from mean to mean point the same way, the second not much the shorter."""
    if len(means) < 3:
        return False
    first, second = (later.x - earlier.x for earlier, later in pairwise(means))
    return dot(first, second) > 0.5 * length(first) * max(length(second), 0.3 * length(first))
