"""Pong's proximal-proximal gradient method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from compose.backends.accelerated.fista import accelerated_strides, local_step
from compose.backends.base import Estimate, Iterate, Method, Step
from compose.backends.families.inexact_prox import TYPICAL_STEPS, dual_prox_for
from compose.backends.proximal_gradient import ProximalGradient
from compose.backends.splits.primal_dual import Saddle
from compose.backends.splits.stack import finite, without_prox
from compose.canonical.form import Point


class PPG(Method):
    """min h(z) + P(Mz - b), with ∇h Lipschitz.

    An iteration is one dual step on the proximal gradient subproblem. The accelerated form takes several, keeps the
    prox terms on the primal side, and adds momentum. Setting a step runs the plain iteration, as `textbook=True` does.
    """

    name = "ppg"
    title = "Proximal-proximal gradient"
    citation = "T. K. Pong, The proximal-proximal gradient algorithm (2013)"
    assumptions = "A smooth part, and terms that have a prox once their linear maps are set aside."
    step_names = ("beta", "tau", "gamma")
    conditioning = ("eliminate", "centre", "gram", "scale")
    takes_distributed = True
    recurrence = (
        r"y^{+} = \mathrm{prox}_{P^*/\tau}"
        r"\left(y + \left(M(z - \beta\,(\nabla h(z) + M^{\top}y)) - b\right)/\tau\right)",
        r"z^{+} = z - \gamma\beta\,(\nabla h(z) + M^{\top}y^{+})",
    )

    @property
    def _as_published(self) -> bool:
        return self.options.textbook or bool(self.options.steps)

    @cached_property
    def saddle(self) -> Saddle:
        if self._as_published:
            return Saddle.stacked(self.form)
        return Saddle(self.form, self.form.indices("smooth"), self.form.indices("prox"), 0.01 * self.options.tol)

    @property
    def _outer(self) -> ProximalGradient:
        """What the accelerated form comes to where no term is composed."""
        return ProximalGradient(self.form, self.options)

    def refusal(self) -> str | None:
        if not self.saddle.smooth:
            return "no term is smooth" + " with a Lipschitz gradient" * bool(self.form.indices("smooth"))
        return without_prox(self.form, self.saddle.split.indices)

    def default_for(self, even_unsplit: bool) -> str | None:
        composed = self.saddle.split.terms
        if self.form.indices("composed") and all(term.function.full_domain for term in composed):
            return "a smooth part and a penalty composed with a general linear map"
        is_unsplit = not self.form.indices("composed")
        return "a smooth part, and a nonsmooth one with a prox" if even_unsplit and is_unsplit else None

    def estimate(self) -> Estimate:
        if self._as_published:
            return self.saddle.estimate(2, 5000)
        outer = self._outer.estimate()
        dual_steps = TYPICAL_STEPS if self.saddle.split else 1
        work = outer.per_iteration + dual_steps * dual_prox_for(self.saddle).step_cost(self.saddle)
        return Estimate(outer.setup + 30 * self.saddle.split.operator_cost, work, outer.iterations)

    def constants(self) -> dict[str, float]:
        return self.saddle.constants()

    def steps(self) -> dict[str, Step]:
        smooth, squared_norm = self.saddle.smooth, self.saddle.split.operator.norm**2
        if smooth.has_lipschitz:
            L, formula = smooth.lipschitz, "1/L" if self._as_published else "1/L is proven; the run adapts it"
        else:
            L, formula = 1 / local_step(smooth, self.form.origin().x), "1/(local curvature), then backtracking"
        beta = self.step("beta", 1 / (L or 1.0), formula, "0 < β < 2/L", lambda beta: beta > 0 and beta * L < 2)
        least = beta.value * squared_norm
        tau = self.step("tau", least or beta.value, "β‖M‖²", "τ ≥ β‖M‖²", lambda tau: tau >= least * (1 - 1e-9))
        limit = 1 + min(0.5, 1 / (beta.value * L) - 0.5 if beta.value * L else 0.5)
        gamma = self.step("gamma", 1.0, "1", "0 < γ < 1 + min(1/2, 1/(βL) - 1/2)", lambda gamma: 0 < gamma < limit)
        return {"beta": beta, "tau": tau, "gamma": gamma}

    def techniques(self) -> list[str]:
        if self._as_published:
            return []
        found = ["momentum with restart", "a step that backtracks and grows"]
        found += ["several warm, diagonally scaled dual steps for each gradient"] * bool(self.saddle.split)
        return found + ["prox terms stay on the primal side"] * bool(self.saddle.primal)

    def iterate(self, start: Point) -> Iterator[Iterate]:
        if self._as_published:
            return self._published(start)
        if self.saddle.split:
            return self._accelerated(start)
        return (replace(state, names={"z": state.names["x"], "y": np.zeros(0)}) for state in self._outer.iterate(start))

    def _published(self, start: Point) -> Iterator[Iterate]:
        beta, tau, gamma = (step.value for step in self.steps().values())
        h, P = self.saddle.smooth, self.saddle.split
        z, y = start.x, P.stacked_dual(start)
        pull = P.operator.adjoint(y)
        while finite(z, y):
            gradient = h.gradient(z)
            ascent = y + P.argument(z - beta * (gradient + pull)) / tau
            y = P.prox_conjugate(ascent, 1 / tau)
            pull = P.operator.adjoint(y)
            z = z - gamma * beta * (gradient + pull)
            yield Iterate(partial(self.saddle.settled_point, z, y, ascent, 1 / tau, self.options.tol), {"z": z, "y": y})

    def _accelerated(self, start: Point) -> Iterator[Iterate]:
        inner = dual_prox_for(self.saddle)(self.saddle, self.saddle.split.stacked_dual(start))
        share = TYPICAL_STEPS * inner.step_cost(self.saddle) / self.estimate().per_iteration
        for k, stride in enumerate(accelerated_strides(self.saddle.smooth, inner.prox, start.x, inner.growth)):
            point = partial(self.saddle.point, stride.x, inner.forward, stride.step, inner.y)
            effort = 1 + share * max(inner.steps / TYPICAL_STEPS - 1, 0.0)
            yield Iterate(point, {"z": stride.x, "y": inner.y}, stride.test_now(k, self.options.tol), effort)
