"""The primal-dual method of Condat and Vũ."""

from collections.abc import Iterator
from functools import partial

from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.primal_dual import MARGIN, SLOW_ITERATIONS, PreconditionedCondatVu, SaddleMethod
from compose.backends.splits.stack import finite, without_prox
from compose.backends.splitting import AT_LIMIT, Accelerated
from compose.canonical.form import Point


class CondatVu(SaddleMethod):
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
    recurrence = (
        r"\bar z = z - \beta\,(\nabla h(z) + M^{\top} y)",
        r"\bar y = \mathrm{prox}_{P^*/\tau}\left(y + (M(2\bar z - z) - b)/\tau\right)",
        r"(z, y) \leftarrow \gamma\,(\bar z, \bar y) + (1 - \gamma)\,(z, y)",
    )

    def refusal(self) -> str | None:
        if not all(self.options.steps.get(name, 1.0) > 0 for name in ("beta", "tau")):
            return "The steps beta and tau must be positive."
        return without_prox(self.form, range(len(self.form.terms)))

    def accelerate(self) -> Accelerated:
        return self.fused or PreconditionedCondatVu(self.saddle)

    def published_estimate(self) -> Estimate:
        return self.saddle.estimate(1, SLOW_ITERATIONS)

    def published_steps(self) -> dict[str, Step]:
        given = self.options.steps
        lipschitz, norm = self.saddle.smooth.lipschitz, self.saddle.split.operator.norm
        if "tau" in given and "beta" not in given:
            default, formula = 1 / (lipschitz + MARGIN * norm**2 / given["tau"] or 1.0), "1/(L + 1.01‖M‖²/tau)"
        else:
            default, formula = 1 / (lipschitz + MARGIN * norm or 1.0), "1/(L + 1.01‖M‖)"
        beta = given.get("beta", default)
        room = 1 / beta - lipschitz / 2
        tau = given.get("tau", (MARGIN * norm**2 / (room - min(room, lipschitz) / 2) if room > 0 else norm) or 1.0)
        slack = 1 / beta - norm**2 / tau
        holds = slack >= lipschitz / 2 * (1 - AT_LIMIT)
        condition = "1/beta - ‖M‖²/tau ≥ L/2"
        limit = 2 - lipschitz / (2 * slack) if slack > 0 else 2.0
        gammas = "0 < gamma < 2 - (L/2)/(1/beta - ‖M‖²/tau)"
        return {
            "beta": self.step("beta", beta, formula, condition, lambda _: holds),
            "tau": self.step("tau", tau, "1.01‖M‖²/max(1/beta - L, 1/(2 beta) - L/4)", condition, lambda _: holds),
            "gamma": self.step("gamma", 1.0, "1", gammas, lambda gamma: 0 < gamma < limit),
        }

    def published(self, start: Point) -> Iterator[Iterate]:
        beta, tau, gamma = (step.value for step in self.published_steps().values())
        h, P = self.saddle.smooth, self.saddle.split
        z, y = start.x, P.stacked_dual(start)
        while finite(z, y):
            new_z = z - beta * (h.gradient(z) + P.operator.adjoint(y))
            ascent = y + P.argument(2 * new_z - z) / tau
            new_y = P.prox_conjugate(ascent, 1 / tau)
            z, y = gamma * new_z + (1 - gamma) * z, gamma * new_y + (1 - gamma) * y
            point = partial(self.saddle.settled_point, z, new_y, ascent, 1 / tau, self.options.tol)
            yield Iterate(point, {"z": z, "y": y})
