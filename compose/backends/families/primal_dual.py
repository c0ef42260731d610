"""What the methods for the saddle problem share, and the accelerated forms of Condat-Vũ and of MFBS."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import count

from compose.arrays import Array, dot
from compose.backends.accelerated.anderson import Anderson, affordable_memory
from compose.backends.accelerated.backtracking import backtrack
from compose.backends.accelerated.diagonal_steps import DiagonalSteps, Pair
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.fused_primal_dual import FusedPrimalDual
from compose.backends.splits.equilibration import typical
from compose.backends.splits.primal_dual import Saddle
from compose.backends.splits.stack import FINITE_PERIOD, finite
from compose.backends.splitting import PROX_ACCURACY, Accelerated, SplittingMethod
from compose.canonical.form import Point

#: Condat and Vũ's inequality for the steps must be strict.
MARGIN = 1.01
#: Just inside its limits for the relaxation: 1.5 with a smooth part and these steps, and 2 without.
SMOOTH_RELAXATION, RELAXATION = 1.4, 1.9
#: Forecasts, from well-conditioned problems. A piecewise linear one has no curvature to help.
CONDAT_VU_ITERATIONS, MFBS_ITERATIONS, SLOW_ITERATIONS = 600, 700, 5000


class SaddleMethod(SplittingMethod):
    """min h(z) + P(Mz - b). An accelerated form keeps the prox terms out of P, in a primal prox g."""

    @cached_property
    def saddle(self) -> Saddle:
        if self.textbook:
            return Saddle.stacked(self.form)
        return Saddle(self.form, self.smooth_terms(), self.form.indices("prox"), PROX_ACCURACY * self.options.tol)

    @cached_property
    def fused(self) -> FusedPrimalDual | None:
        """The accelerated form on a large grid."""
        return FusedPrimalDual.of(self.form, self.options.tol, ("z", "y"))

    def smooth_terms(self) -> list[int]:
        """The accelerated form's h."""
        return self.form.indices("smooth")

    def constants(self) -> dict[str, float]:
        return {"lipschitz": self.saddle.smooth.lipschitz, "operator_norm": self.saddle.split.operator.norm}


class PreconditionedPrimalDual(Accelerated):
    """A primal-dual iteration with diagonal steps and Anderson acceleration."""

    def __init__(self, saddle: Saddle, adapts: bool = True) -> None:
        self.saddle, self.adapts = saddle, adapts

    @cached_property
    def memory(self) -> int:
        return affordable_memory(self.saddle.form.size + self.saddle.split.size, self.estimate().per_iteration)

    def techniques(self) -> list[str]:
        found = ["diagonal steps", *["an adaptive primal-dual balance for each term"] * self.adapts]
        found += Anderson(self.memory).techniques()
        return found + ["prox terms stay on the primal side"] * bool(self.saddle.primal)


class PreconditionedCondatVu(PreconditionedPrimalDual):
    @cached_property
    def _backtracks(self) -> bool:
        return not all(term.function.quadratic for term in self.saddle.smooth.terms)

    def estimate(self) -> Estimate:
        is_slow = self.saddle.form.is_piecewise_linear
        return self.saddle.estimate(1, SLOW_ITERATIONS if is_slow else CONDAT_VU_ITERATIONS)

    def techniques(self) -> list[str]:
        found = [*super().techniques(), "over-relaxation"]
        return found + ["backtracking on the smooth part's curvature"] * self._backtracks

    def _steps_from(self, start: Point) -> tuple[DiagonalSteps, Pair]:
        pair = start.x, self.saddle.split.stacked_dual(start)
        return DiagonalSteps(self.saddle, pair, self.memory, MARGIN), pair

    def steps(self) -> dict[str, Step]:
        steps, _ = self._steps_from(self.saddle.form.origin())
        return {
            "beta": Step(typical(steps.primal), "1/(L + Σ‖Mⱼ‖²/tauⱼ) on each block, then adapted"),
            "tau": Step(1 / typical(steps.dual), "size of argument / size of dual, for each term, then adapted"),
        }

    def iterate(self, start: Point) -> Iterator[Iterate]:
        h, g, P = self.saddle.smooth, self.saddle.primal, self.saddle.split
        steps, (z, y) = self._steps_from(start)
        new_z, new_y, relaxation = z, y, SMOOTH_RELAXATION if h else RELAXATION

        def attempt(share: float) -> tuple[tuple[Array, Array, Array, float], float]:
            """The primal step, with the curvature of h taken 1/share times as large as so far."""
            nonlocal z, y
            if share < 1:
                z, y, steps.curvature_factor = new_z, new_y, factor / share
                steps.restart()
            arguments = h.arguments(z)
            value, slopes = h.evaluate(arguments)
            forward = z - steps.primal * (h.pull_back(slopes) + P.operator.adjoint(y))
            trial = g.prox(forward, steps.primal)
            move = trial - z
            allowed = dot(steps.curvature * move, move) / 2 if self._backtracks else 0.0
            seen = h.excess(arguments, value, slopes, h.arguments(trial)) / allowed if allowed else 0.0
            return (forward, trial, move, seen), seen / steps.curvature_factor

        for iteration in count(1):
            factor = steps.curvature_factor
            if (found := backtrack(attempt, 1.0, margin=0.5)) is None:
                return
            forward, new_z, move, seen = found
            steps.steepest = max(steps.steepest, seen)
            new_y = P.prox_conjugate(y + steps.dual * P.argument(new_z + move), steps.dual)
            yield Iterate(partial(self.saddle.point, new_z, forward, steps.primal, new_y), {"z": new_z, "y": new_y})
            if iteration % FINITE_PERIOD == 0 and not finite(new_z, new_y):
                return
            if steps.review(iteration, (new_z, new_y)):
                z, y = new_z, new_y
            else:
                z, y = steps.extrapolated((z, y), (z + relaxation * move, y + relaxation * (new_y - y)))


class PreconditionedMFBS(PreconditionedPrimalDual):
    """In the metric of the diagonal steps the saddle operator has Lipschitz constant 1."""

    def __init__(self, saddle: Saddle, sigma: Step, adapts: bool) -> None:
        super().__init__(saddle, adapts)
        self._sigma = sigma

    def estimate(self) -> Estimate:
        return self.saddle.estimate(2, MFBS_ITERATIONS)

    def steps(self) -> dict[str, Step]:
        return {"sigma": self._sigma}

    def iterate(self, start: Point) -> Iterator[Iterate]:
        saddle, sigma = self.saddle, self._sigma.value
        h, P, M = saddle.smooth, saddle.split, saddle.split.operator
        z, y = start.x, P.stacked_dual(start)
        steps = DiagonalSteps(saddle, (z, y), self.memory, adapts=self.adapts)
        for iteration in count(1):
            t, s = sigma * steps.primal, sigma * steps.dual
            slope = h.gradient(z) + M.adjoint(y)
            forward = z - t * slope
            u, v = saddle.primal.prox(forward, t), P.prox_conjugate(y + s * P.argument(z), s)
            new = u - t * (h.gradient(u) + M.adjoint(v) - slope), v + s * M.apply(u - z)
            yield Iterate(partial(saddle.point, u, forward, t, v), {"z": new[0], "y": new[1], "u": u, "v": v})
            if not finite(*new):
                return
            z, y = new if steps.review(iteration, (u, v)) else steps.extrapolated((z, y), new)
