"""The proximal gradient method on the dual problem."""

from collections.abc import Iterator
from functools import partial

from compose.arrays import Array
from compose.backends.base import Iterate, Step
from compose.backends.families.alternating_minimisation import NOT_STRONGLY_CONVEX, AlternatingMethod
from compose.backends.splits.two_block import isotropy
from compose.backends.splitting import AT_LIMIT


class DualProximalGradient(AlternatingMethod):
    """min f(x) + h(Ax), with f strongly convex.

    Offsets, equations and variables that an equation determines are all part of h(u) = min g(z) over Bz = b - u,
    whose prox is that of g as long as BᵀB is a multiple of the identity.
    """

    name = "dual_proximal_gradient"
    title = "Dual proximal gradient method"
    citation = (
        "A. Beck and M. Teboulle, A fast dual proximal gradient algorithm for convex minimization and applications, "
        "Oper. Res. Lett. 42 (2014)"
    )
    assumptions = "A strongly convex part in every variable, and terms with a prox composed with linear maps."
    step_names = ("step",)
    recurrence = (
        r"x^{+} = \arg\min_{u}\; f(u) - \langle y, Au \rangle",
        r"y^{+} = y - t\,Ax^{+} + t\,\mathrm{prox}_{h/t}\left(Ax^{+} - y/t\right)",
    )
    runs_on_dual = False

    def refusal(self) -> str | None:
        if (reason := super().refusal()) or self._dual_fista:
            return reason
        assert self._primal is not None
        if self._primal.h2:
            return NOT_STRONGLY_CONVEX if not self.cover.complete else "a smooth term outside f has no prox"
        return None if isotropy(self._primal.blocks.other_operator) else NOT_STRONGLY_CONVEX

    def published_steps(self) -> dict[str, Step]:
        return {"step": self.multiplier_step("step", 1 + AT_LIMIT, "0 < step ≤ μ/‖A‖²")}

    def alternate(self, x: Array, z: Array, p: Array) -> Iterator[Iterate]:
        split, t, y = self.split, self.published_steps()["step"].value, p
        A, B, b, beta = split.A, split.B, split.b, split.squared_norm_B
        linear = split.gradient_h2(z)
        while True:
            x = split.x_step(y, x, 0.0)
            Ax = A.apply(x)
            forward = (B.adjoint(b - (Ax - y / t)) - linear / t) / beta
            z = split.prox_g(forward, 1 / (t * beta))
            prox_h = b - B.apply(z)
            y = y - t * Ax + t * prox_h
            yield Iterate(partial(split.point, x, z, y, forward, 1 / (t * beta)), {"x": x, "y": y})
