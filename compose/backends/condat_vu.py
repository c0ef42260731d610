"""The primal-dual method of Condat and Vũ."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import ClassVar

from compose.arrays import dot
from compose.backends.accelerated.penalties import typical
from compose.backends.base import Estimate, Iterate, Method, Step
from compose.backends.splits.primal_dual import DiagonalSteps, PairMixer, Saddle
from compose.backends.splits.stack import finite, without_prox
from compose.canonical.form import Point

MARGIN = 1.01


class CondatVu(Method):
    """min h(z) + P(Mz - b), as Pong's (44), with primal step `beta`, dual step 1/`tau` and relaxation `gamma`.

    The accelerated form keeps the prox terms on the primal side, adapts diagonal steps and extrapolates.
    Setting a step runs the plain iteration, as `textbook=True` does.
    """

    name = "condat_vu"
    title = "Condat-Vũ primal-dual splitting"
    citation = "Condat (2013); Vũ (2013)"
    assumptions = "Every term has a gradient, or a prox once its linear map is set aside."
    step_names = ("beta", "tau", "gamma")
    conditioning = ("eliminate", "centre", "scale", "scale_rows")
    recurrence: ClassVar[tuple[str, ...]] = (
        r"\bar z = z - \beta\,(\nabla h(z) + M^{\top} y)",
        r"\bar y = \mathrm{prox}_{P^*/\tau}\left(y + (M(2\bar z - z) - b)/\tau\right)",
        r"(z, y) \leftarrow \gamma\,(\bar z, \bar y) + (1 - \gamma)\,(z, y)",
    )

    @cached_property
    def _plain(self) -> bool:
        return self.options.textbook or bool(self.options.steps)

    @cached_property
    def _saddle(self) -> Saddle:
        if self._plain:
            return Saddle.stacked(self.form)
        return Saddle(self.form, self.form.indices("smooth"), self.form.indices("prox"), 0.01 * self.options.tol)

    def refusal(self) -> str | None:
        if not all(self.options.steps.get(name, 1.0) > 0 for name in ("beta", "tau")):
            return "The steps beta and tau must be positive."
        return without_prox(self.form, range(len(self.form.terms)))

    def estimate(self) -> Estimate:
        iterations = 5000 if self._plain or self.form.is_piecewise_linear else 600
        return self._saddle.estimate(1, iterations)

    def constants(self) -> dict[str, float]:
        return self._saddle.constants()

    def steps(self) -> dict[str, Step]:
        if not self._plain:
            primal, dual = DiagonalSteps(self._saddle).current(margin=MARGIN)
            return {
                "beta": Step(typical(primal), "1/(L + Σ‖Mⱼ‖²/tauⱼ) on each block, then adapted"),
                "tau": Step(1 / typical(dual), "size of argument / size of dual, for each term, then adapted"),
            }
        given = self.options.steps
        lipschitz, norm = self._saddle.smooth.lipschitz, self._saddle.split.operator.norm
        if "tau" in given and "beta" not in given:
            default, formula = 1 / (lipschitz + MARGIN * norm**2 / given["tau"] or 1.0), "1/(L + 1.01‖M‖²/tau)"
        else:
            default, formula = 1 / (lipschitz + MARGIN * norm or 1.0), "1/(L + 1.01‖M‖)"
        beta = given.get("beta", default)
        room = 1 / beta - lipschitz / 2
        tau = given.get("tau", (MARGIN * norm**2 / (room - min(room, lipschitz) / 2) if room > 0 else norm) or 1.0)
        slack = 1 / beta - norm**2 / tau
        holds = slack >= lipschitz / 2 * (1 - 1e-12)
        condition = "1/beta - ‖M‖²/tau ≥ L/2"
        limit = 2 - lipschitz / (2 * slack) if slack > 0 else 2.0
        gammas = "0 < gamma < 2 - (L/2)/(1/beta - ‖M‖²/tau)"
        return {
            "beta": self.step("beta", beta, formula, condition, lambda _: holds),
            "tau": self.step("tau", tau, "1.01‖M‖²/max(1/beta - L, 1/(2 beta) - L/4)", condition, lambda _: holds),
            "gamma": self.step("gamma", 1.0, "1", gammas, lambda gamma: 0 < gamma < limit),
        }

    def techniques(self) -> list[str]:
        if self._plain:
            return []
        found = ["diagonal steps", "an adaptive primal-dual balance for each term", "over-relaxation"]
        found += self._mixer().techniques()
        if self._saddle.primal:
            found.append("prox terms stay on the primal side")
        if self._backtracks:
            found.append("backtracking on the smooth part's curvature")
        return found

    @property
    def _backtracks(self) -> bool:
        return not all(term.function.quadratic for term in self._saddle.smooth.terms)

    def iterate(self, start: Point) -> Iterator[Iterate]:
        return self._textbook(start) if self._plain else self._accelerated(start)

    def _textbook(self, start: Point) -> Iterator[Iterate]:
        beta, tau, gamma = (step.value for step in self.steps().values())
        saddle = self._saddle
        h, split = saddle.smooth, saddle.split
        z, y = start.x, split.stacked_dual(start)
        while finite(z, y):
            new_z = z - beta * (h.gradient(z) + split.operator.adjoint(y))
            ascent = y + split.argument(2 * new_z - z) / tau
            new_y = split.prox_conjugate(ascent, 1 / tau)
            z, y = gamma * new_z + (1 - gamma) * z, gamma * new_y + (1 - gamma) * y
            point = partial(saddle.settled_point, z, new_y, ascent, 1 / tau, self.options.tol)
            yield Iterate(point, {"z": z, "y": y})

    def _accelerated(self, start: Point) -> Iterator[Iterate]:
        saddle = self._saddle
        h, g, split = saddle.smooth, saddle.primal, saddle.split
        steps, mixer = DiagonalSteps(saddle), self._mixer()
        backtracks = self._backtracks
        # The limits are 2 without a smooth part, and 1.5 with these steps.
        relaxation = 1.4 if h else 1.9
        factor, iteration = 1.0, 0
        new_z, new_y = marked_z, marked_y = start.x, split.stacked_dual(start)
        while True:
            z, y = new_z, new_y
            beta, sigma = steps.current(factor, MARGIN)
            mixer.restart(beta, sigma)
            steepest = 0.0
            while True:
                arguments = h.arguments(z)
                value, slopes = h.evaluate(arguments)
                forward = z - beta * (h.pull_back(slopes) + split.operator.adjoint(y))
                trial = g.prox(forward, beta)
                move = trial - z
                if backtracks and (allowed := dot(steps.curvature * move, move) / 2):
                    seen = h.excess(arguments, value, slopes, h.arguments(trial)) / allowed
                    if not seen <= factor * (1 + 1e-6):
                        factor = min(2 * seen, 100 * factor) if math.isfinite(seen) else 100 * factor
                        if factor == math.inf:
                            return
                        break
                    steepest = max(steepest, seen)
                new_z, new_y = trial, split.prox_conjugate(y + sigma * split.argument(trial + move), sigma)
                iteration += 1
                yield Iterate(partial(saddle.point, new_z, forward, beta, new_y), {"z": new_z, "y": new_y})
                if iteration % 8 == 0 and not finite(new_z, new_y):
                    return
                if not mixer.rejected and steps.due(iteration):
                    changed = steps.rebalance(new_z - marked_z, new_y - marked_y)
                    marked_z, marked_y = new_z, new_y
                    if 0 < 3 * steepest < factor:
                        factor, changed = max(2 * steepest, factor / 100), True
                    if changed:
                        break
                    steepest = 0.0
                z, y = mixer.mix((z, y), (z + relaxation * move, y + relaxation * (new_y - y)))

    def _mixer(self) -> PairMixer:
        return PairMixer(self._saddle, self.estimate().per_iteration)
