"""The proximal alternating minimisation algorithm."""

from collections.abc import Iterator
from functools import partial

from compose.arrays import Array
from compose.backends.base import Iterate, Step
from compose.backends.families.alternating_minimisation import AlternatingMethod
from compose.backends.splitting import AT_LIMIT


class ProximalAMA(AlternatingMethod):
    """min f(x) + h₁(x) + g(z) + h₂(z) subject to Ax + Bz = b, with f strongly convex.

    `metric` is M₁: a multiple of the identity if f is separable, and of f's Hessian if it is not. `theta` relaxes
    the multiplier's step. For variable steps and metrics, `c` and `metric` fall geometrically to `c_limit` and
    `metric_limit`, the distance shrinking by the factor `decay` at each iteration; 1/σ falls by ‖B‖² times as much
    as c, so that M₂ = I/σ - cBᵀB never grows.

    On the Fenchel dual p is the model's variable, and c, 1/σ and θ are PPG's β, τ and γ.
    """

    name = "proximal_ama"
    title = "Proximal alternating minimisation algorithm"
    citation = (
        "S. Bitterlich, R. I. Boţ, E. R. Csetnek and G. Wanka, The proximal alternating minimization algorithm for "
        "two-block separable convex optimization problems with linear constraints, J. Optim. Theory Appl. 182 (2019)"
    )
    assumptions = (
        "A strongly convex block, tied linearly to terms with a prox or a Lipschitz gradient; or, through the "
        "Fenchel dual, a smooth part with a Lipschitz gradient."
    )
    step_names = ("c", "sigma", "metric", "theta", "c_limit", "metric_limit", "decay")
    recurrence = (
        r"x^{+} = \arg\min_{u}\; f(u) - \langle p, Au \rangle + \langle \nabla h_1(x), u \rangle"
        r" + \frac{1}{2} \Vert u - x \Vert_{M_1}^2",
        r"z^{+} = \mathrm{prox}_{\sigma g}\left(z - \sigma \nabla h_2(z)"
        r" + \sigma B^{\top}(p + c\,(b - Ax^{+} - Bz))\right)",
        r"p^{+} = p + \theta c\,(b - Ax^{+} - Bz^{+})",
    )
    linearises = True

    def default_for(self, even_unsplit: bool) -> str | None:
        form = self.form
        smooth = [form.terms[index] for index in form.indices("smooth")]
        if not (smooth and (even_unsplit or form.indices("composed"))) or any(t.selection is None for t in smooth):
            return None
        if self.cover.complete and self.cover.indices == form.indices("smooth"):
            return "a strongly convex block with a cheap conjugate gradient"
        return None

    def published_steps(self) -> dict[str, Step]:
        split = self.split
        c = self.multiplier_step("c", 2, "0 < c < 2μ/‖A‖²")
        steps = {"c": c, "sigma": self._sigma(c.value), "metric": self._metric(), "theta": self._theta(c.value)}
        if self.options.steps.keys() & {"c_limit", "metric_limit", "decay"}:
            metric = steps["metric"].value
            steps["c_limit"] = self.step("c_limit", c.value, "c", "0 < c_limit ≤ c", lambda v: 0 < v <= c.value)
            steps["metric_limit"] = self.step(
                "metric_limit",
                metric,
                "metric",
                "L₁/2 ⪯ M₁, and metric_limit ≤ metric",
                lambda limit: limit <= metric and limit * split.metric_unit >= split.L1 / 2,
            )
            steps["decay"] = self.step("decay", 0.99, "0.99", "0 ≤ decay ≤ 1", lambda decay: 0 <= decay <= 1)
        return steps

    def _sigma(self, c: float) -> Step:
        split = self.split
        # M₂ may vanish if B is injective; otherwise it must be positive definite.
        margin, formula = (1.0, "1/(c‖B‖² + L₂)") if split.isotropy else (1.001, "1/(1.001c‖B‖² + L₂)")
        least = (c * split.squared_norm_B + split.L2 / 2) * (1 - AT_LIMIT)
        default = 1 / (margin * c * split.squared_norm_B + split.L2 or 1.0)
        return self.step(
            "sigma", default, formula, "1/σ - c‖B‖² ≥ L₂/2", lambda sigma: 0 < sigma * least <= 1 or not least
        )

    def _metric(self) -> Step:
        split = self.split
        default = split.L1 / split.metric_unit if split.L1 else 0.0

        def valid(metric: float) -> bool:
            return metric * split.metric_unit >= split.L1 / 2 and (split.metric_unit > 0 or metric == 0)

        return self.step("metric", default, "the least with M₁ ⪰ L₁", "M₁ ⪰ L₁/2", valid)

    def _theta(self, c: float) -> Step:
        """Pong's theorem allows over-relaxation when there are no smooth terms and M₁ = 0."""
        split = self.split
        if split.L1 or split.L2 or self.options.steps.get("metric") or c <= 0:
            return self.step("theta", 1.0, "1", "θ = 1", lambda theta: theta == 1)
        limit = 1 + min(c, 2 * split.step_unit - c) / (2 * c)
        valid_range = "0 < θ < 1 + min(c, 2μ/‖A‖² - c)/(2c)"
        return self.step("theta", 1.0, "1", valid_range, lambda theta: 0 < theta < limit)

    def _schedule(self) -> Iterator[tuple[float, float, float, float]]:
        """c, σ, the metric and θ of each iteration."""
        steps = {name: step.value for name, step in self.published_steps().items()}
        c, sigma, metric, decay = steps["c"], steps["sigma"], steps["metric"], steps.get("decay", 1.0)
        while True:
            yield c, sigma, metric, steps["theta"]
            fall = (1 - decay) * (c - steps.get("c_limit", c))
            c, sigma = c - fall, sigma / (1 - sigma * fall * self.split.squared_norm_B or 1.0)
            metric -= (1 - decay) * (metric - steps.get("metric_limit", metric))

    def alternate(self, x: Array, z: Array, p: Array) -> Iterator[Iterate]:
        split = self.split
        A, B, b = split.A, split.B, split.b
        Bz = B.apply(z)
        for c, sigma, metric, theta in self._schedule():
            x = split.x_step(p, x, metric)
            shortfall = b - A.apply(x)
            forward = z + sigma * (B.adjoint(p + c * (shortfall - Bz)) - split.gradient_h2(z))
            z = split.prox_g(forward, sigma)
            Bz = B.apply(z)
            p = p + theta * c * (shortfall - Bz)
            yield Iterate(partial(split.point, x, z, p, forward, sigma), {"x": x, "z": z, "p": p})
