"""Pong's proximal-proximal gradient method."""

from collections.abc import Iterator
from functools import partial

from compose.backends.base import Alias, Estimate, Iterate, Step
from compose.backends.families.primal_dual import SLOW_ITERATIONS, SaddleMethod
from compose.backends.families.primal_fista import PrimalFISTA, local_step
from compose.backends.splits.stack import finite, without_prox
from compose.backends.splitting import AT_LIMIT, Accelerated
from compose.canonical.form import Point


class PPG(SaddleMethod):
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

    @property
    def alias(self) -> Alias | None:
        is_unsplit = self.accelerated and not self.saddle.split
        return Alias("proximal_gradient", "no term is composed, so there is no dual step") if is_unsplit else None

    def accelerate(self) -> Accelerated:
        return self.fused or PrimalFISTA(self.saddle, self.options.tol, ("z", "y"))

    def published_estimate(self) -> Estimate:
        return self.saddle.estimate(2, SLOW_ITERATIONS)

    def published_steps(self) -> dict[str, Step]:
        smooth, squared_norm = self.saddle.smooth, self.saddle.split.operator.norm**2
        if smooth.has_lipschitz:
            L, formula = smooth.lipschitz, "1/L"
        else:
            L, formula = 1 / local_step(smooth, self.form.origin().x), "1/(local curvature), then backtracking"
        beta = self.step("beta", 1 / (L or 1.0), formula, "0 < β < 2/L", lambda beta: beta > 0 and beta * L < 2)
        least = beta.value * squared_norm
        tau = self.step("tau", least or beta.value, "β‖M‖²", "τ ≥ β‖M‖²", lambda tau: tau >= least * (1 - AT_LIMIT))
        limit = 1 + min(0.5, 1 / (beta.value * L) - 0.5 if beta.value * L else 0.5)
        gamma = self.step("gamma", 1.0, "1", "0 < γ < 1 + min(1/2, 1/(βL) - 1/2)", lambda gamma: 0 < gamma < limit)
        return {"beta": beta, "tau": tau, "gamma": gamma}

    def published(self, start: Point) -> Iterator[Iterate]:
        beta, tau, gamma = (step.value for step in self.published_steps().values())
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
