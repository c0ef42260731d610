"""The primal-dual method of Condat and Vũ."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import count
from typing import ClassVar

from compose.arrays import dot
from compose.backends.base import Estimate, Iterate, Method, Step
from compose.backends.penalty import typical
from compose.backends.saddle import DiagonalSteps, Saddle
from compose.backends.stacked import finite, without_prox
from compose.canonical.form import Point

#: A restart comes when the residual has fallen to SUFFICIENT of its first value, or to NECESSARY and then risen,
#: or when the cycle is LONGEST of the whole run (Applegate et al. 2021).
SUFFICIENT, NECESSARY, LONGEST = 0.2, 0.8, 0.36
MARGIN = 1.01


class CondatVu(Method):
    """min h(z) + P(Mz - b), as Pong's (44), with primal step `beta`, dual step 1/`tau` and relaxation `gamma`.

    The accelerated form keeps the prox terms on the primal side, and restarts Halpern's iteration (Lu and Yang 2024).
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
        return self._saddle.estimate(1, 5000 if self._plain else 1500)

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
        found = ["diagonal steps", "an adaptive primal-dual balance for each term", "Halpern's iteration, restarted"]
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
        steps = DiagonalSteps(saddle)
        backtracks = self._backtracks
        relaxation = 1.5 if h else 2.0
        factor, iteration = 1.0, 0
        new_z, new_y = start.x, split.stacked_dual(start)
        while finite(new_z, new_y):
            z, y = anchor_z, anchor_y = new_z, new_y
            beta, sigma = steps.current(factor, MARGIN)
            first = last = math.inf
            steepest = 0.0
            for k in count(1):
                arguments = h.arguments(z)
                value, slopes = h.evaluate(arguments)
                forward = z - beta * (h.pull_back(slopes) + split.operator.adjoint(y))
                trial = g.prox(forward, beta)
                move_z = trial - z
                if backtracks and (allowed := dot(steps.curvature * move_z, move_z) / 2):
                    seen = h.excess(arguments, value, slopes, h.arguments(trial)) / allowed
                    if not seen <= factor * (1 + 1e-6):
                        factor = min(2 * seen, 100 * factor) if math.isfinite(seen) else 100 * factor
                        if factor == math.inf:
                            return
                        break
                    steepest = max(steepest, seen)
                new_z = trial
                new_y = split.prox_conjugate(y + sigma * split.argument(new_z + move_z), sigma)
                iteration += 1
                yield Iterate(partial(saddle.point, new_z, forward, beta, new_y), {"z": new_z, "y": new_y})
                move_y = new_y - y
                if k == 1 or k % 4 == 0:
                    residual = math.sqrt(dot(move_z / beta, move_z) + dot(move_y / sigma, move_y))
                    first = residual if k == 1 else first
                    turned = NECESSARY * first >= residual > last
                    if not residual > SUFFICIENT * first or turned or k >= max(4, LONGEST * iteration):
                        steps.rebalance(new_z - anchor_z, new_y - anchor_y)
                        factor = min(factor, max(2 * steepest, factor / 100)) if steepest else factor
                        break
                    last = residual
                weight = k / (k + 1)
                z = weight * (z + relaxation * move_z) + (1 - weight) * anchor_z
                y = weight * (y + relaxation * move_y) + (1 - weight) * anchor_y
