"""The alternating direction method of multipliers: exact, linearised and inexact."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from compose import budget
from compose.arrays import Array
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.adaptive_admm import PIECEWISE_LINEAR, SOLVE_ITERATIONS, AdaptiveADMM, point_of
from compose.backends.splits.admm_blocks import EXACT_SOLVE, ADMMBlocks
from compose.backends.splits.parts import Duals, ProxPart, SmoothPart
from compose.backends.splits.stack import ProxStack, finite, lipschitz_split, without_prox
from compose.backends.splitting import SplittingMethod
from compose.canonical.form import Point
from compose.operators import CALL_COST

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
#: Forecasts for a penalty that nobody has tuned.
EXACT_ITERATIONS, LINEARISED_ITERATIONS = 1000, 3000

#: (y, λ - ρ(x - offset)) -> (the next y, the duals of the prox terms in g).
BlockStep = Callable[[Array, Array], tuple[Array, Callable[[], Duals]]]


class ADMM(SplittingMethod):
    """min P(x) + g(y) subject to x = My - b, in the order and under the names of Lin, Ma and Zhang's (5.7).

    Steps:
        `rho`: the penalty. Left alone, the accelerated form adapts one for each term.
        `theta`: the relaxation of the multiplier's step.
        `gradient_steps`: 0 minimises over y exactly, 1 is linearised ADMM, and more is inexact ADMM, with that many
            (proximal) gradient steps on the augmented Lagrangian.
        `step`: the length of those steps. Setting it alone chooses the linearised form.

    Setting any but `rho` runs the plain iteration, as `textbook=True` does.
    """

    name = "admm"
    title = "Alternating direction method of multipliers"
    citation = "Glowinski and Marrocco (1975); Gabay and Mercier (1976)"
    assumptions = "Every term has a prox or a gradient."
    step_names = ("rho", "theta", "gradient_steps", "step")
    accelerated_step_names = ("rho",)
    conditioning = ("eliminate", "affine_set", "scale", "scale_rows")
    recurrence = (
        r"x \leftarrow \mathrm{prox}_{P/\rho}\left(My - b + \lambda/\rho\right)",
        r"y \leftarrow \mathrm{argmin}_y\; g(y) + \langle \lambda, My \rangle + \frac{\rho}{2}\|x - My + b\|^2",
        r"\lambda \leftarrow \lambda - \theta\rho\,(x - My + b)",
    )

    @cached_property
    def _gradient_steps(self) -> int:
        return max(0, round(self.options.steps.get("gradient_steps", "step" in self.options.steps)))

    @cached_property
    def blocks(self) -> ADMMBlocks:
        return ADMMBlocks(self.form, equilibrate=False, always_split=True)

    @cached_property
    def linearised(self) -> tuple[SmoothPart, ProxPart, ProxStack]:
        """g's smooth terms and prox terms, and P. Prox terms stay in g unless P would then be empty."""
        smooth, rest = lipschitz_split(self.form)
        kept = self.form.indices("prox") if len(self.form.indices("prox")) < len(rest) else []
        split = [i for i in rest if i not in kept]
        return SmoothPart(self.form, smooth), ProxPart(self.form, kept), ProxStack(self.form, split)

    def refusal(self) -> str | None:
        if not self.options.steps.get("rho", 1.0) > 0:
            return "The penalty rho must be positive, or the subproblems have no minimum."
        return without_prox(self.form, range(len(self.form.terms)))

    def accelerate(self) -> AdaptiveADMM:
        return AdaptiveADMM(self.form, self.options.tol, self.options.steps.get("rho"))

    def least_estimate(self) -> Estimate:
        """Without the linear solve, whose forecast orders a factor."""
        terms = self.form.terms
        is_direct = all(term.function.quadratic for term in terms) or all(term.selection for term in terms)
        if not self.accelerated or is_direct:
            return self.estimate()
        work = sum(2 * term.operator.cost + term.function.prox_cost + 30.0 * term.function.size for term in terms)
        return Estimate(0.0, work, SOLVE_ITERATIONS * (PIECEWISE_LINEAR if self.form.is_piecewise_linear else 1))

    def published_estimate(self) -> Estimate:
        if not self._gradient_steps:
            return Estimate(self.blocks.factor_cost, self.blocks.iteration_cost, EXACT_ITERATIONS)
        smooth, kept, split = self.linearised
        products = smooth.operator_cost + split.operator_cost
        inner = products + smooth.gradient_cost + kept.prox_cost + 6 * CALL_COST
        return Estimate(30 * products, self._gradient_steps * inner + split.prox_cost, LINEARISED_ITERATIONS)

    def constants(self) -> dict[str, float]:
        if not self._gradient_steps:
            return {}
        smooth, _, split = self.linearised
        return {"lipschitz": smooth.lipschitz, "operator_norm": split.operator.norm}

    def steps(self) -> dict[str, Step]:
        if not isinstance(self.accelerated, AdaptiveADMM):
            return self.published_steps()
        formula = "size of dual / size of argument, for each term, then adapted"
        return {"rho": self.step("rho", self.accelerated.typical_penalty, formula, "rho > 0", lambda rho: rho > 0)}

    def published_steps(self) -> dict[str, Step]:
        steps = {
            "rho": self.step("rho", 1.0, "1", "rho > 0", lambda rho: rho > 0),
            "theta": self.step("theta", 1.0, "1", "0 < theta < (1 + √5)/2", lambda theta: 0 < theta < GOLDEN_RATIO),
        }
        if self._gradient_steps:
            smooth, _, split = self.linearised
            longest = 1 / (smooth.lipschitz + steps["rho"].value * split.operator.norm**2 or 1.0)
            formula = "1/(L + rho‖M‖²)"
            steps["gradient_steps"] = self.step(
                "gradient_steps", 1, "1", "it is a whole number", lambda k: k == round(k)
            )
            steps["step"] = self.step("step", longest, formula, f"0 < step ≤ {formula}", lambda t: 0 < t <= longest)
        return steps

    def published(self, start: Point) -> Iterator[Iterate]:
        steps = self.published_steps()
        rho, theta = steps["rho"].value, steps["theta"].value
        split, y_step = self._descent(rho, steps["step"].value) if self._gradient_steps else self._exact(rho)
        y, multiplier = start.x, split.stacked_dual(start)
        image = split.argument(y)
        while finite(y, multiplier):
            v = image + multiplier / rho
            x = split.prox(v, 1 / rho)
            y, kept_duals = y_step(y, multiplier - rho * (x - split.offset))
            image = split.argument(y)
            multiplier = multiplier - theta * rho * (x - image)
            yield Iterate(partial(point_of, split, y, v, x, rho, kept_duals), {"x": x, "y": y, "lambda": multiplier})

    def _exact(self, rho: float) -> tuple[ProxStack, BlockStep]:
        split, kept = self.blocks.parts(accuracy=None)
        minimise = self.blocks.minimiser(np.full(len(split.terms), rho), kept)
        return split, lambda y, force: minimise(-split.operator.adjoint(force), y, EXACT_SOLVE)

    def _descent(self, rho: float, step: float) -> tuple[ProxStack, BlockStep]:
        smooth, kept, split = self.linearised

        def descend(y: Array, force: Array) -> tuple[Array, Callable[[], Duals]]:
            forward = y
            for _ in range(self._gradient_steps):
                budget.check()
                if finite(y):
                    slope = smooth.gradient(y) + split.operator.adjoint(force + rho * split.operator.apply(y))
                    forward = y - step * slope
                    y = kept.prox(forward, step)
            return y, lambda: kept.duals((forward - y) / step)

        return split, descend
