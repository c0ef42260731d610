"""Tseng's alternating minimisation algorithm."""

from collections.abc import Iterator, Sequence
from functools import partial

from compose.arrays import Array, length
from compose.backends.accelerated.fista import ProximalStep, fista
from compose.backends.base import Iterate, Step
from compose.backends.families.alternating_minimisation import AlternatingMethod

#: The z-step starts from the last z, so this many steps solve it closely enough not to slow the outer iteration.
INNER_STEPS = 50
#: It ends early at a move of this share of z, which is rounding error.
LEAST_INNER_MOVE = 1e-14


class AMA(AlternatingMethod):
    """min f(x) + g(z) subject to Ax + Bz = b, with f strongly convex.

    The z-step is one prox if BᵀB is a multiple of the identity. Otherwise it is `inner_steps` steps of FISTA from
    the last z.
    """

    name = "ama"
    title = "Alternating minimisation algorithm"
    citation = (
        "P. Tseng, Applications of a splitting algorithm to decomposition in convex programming and variational "
        "inequalities, SIAM J. Control Optim. 29 (1991)"
    )
    assumptions = (
        "A strongly convex block, tied linearly to a second block; or, through the Fenchel dual, a smooth part with "
        "a Lipschitz gradient."
    )
    step_names = ("c", "inner_steps")
    recurrence = (
        r"x^{+} = \arg\min_{u}\; f(u) - \langle p, Au \rangle",
        r"z^{+} = \arg\min_{v}\; g(v) - \langle p, Bv \rangle + \frac{c}{2} \Vert Ax^{+} + Bv - b \Vert^2",
        r"p^{+} = p + c\,(b - Ax^{+} - Bz^{+})",
    )

    def published_steps(self) -> dict[str, Step]:
        steps = {"c": self.multiplier_step("c", 2, "0 < c < 2μ/‖A‖²")}
        if not self.split.isotropy or self.split.L2:
            steps["inner_steps"] = self.step("inner_steps", INNER_STEPS, "fixed", "at least 1", lambda n: n >= 1)
        return steps

    def alternate(self, x: Array, z: Array, p: Array) -> Iterator[Iterate]:
        split, steps = self.split, self.published_steps()
        c = steps["c"].value
        inner_steps = max(1, int(steps["inner_steps"].value)) if "inner_steps" in steps else 1
        step = 1 / (c * split.squared_norm_B + split.L2 or 1.0)
        while True:
            x = split.x_step(p, x, 0.0)
            shortfall = split.b - split.A.apply(x)
            z, forward = self._z_step(z, p + c * shortfall, c, step, inner_steps)
            p = p + c * (shortfall - split.B.apply(z))
            yield Iterate(partial(split.point, x, z, p, forward, step), {"x": x, "z": z, "p": p})

    def _z_step(self, z: Array, pull: Array, c: float, step: float, inner_steps: int) -> tuple[Array, Array]:
        """FISTA on g(z) - <pull, Bz> + c‖Bz‖²/2: the last point, and the point whose prox it is."""
        split, moved = self.split, True

        def descend(base: Array, _: Sequence[Array]) -> ProximalStep:
            nonlocal moved
            forward = base + step * (split.B.adjoint(pull - c * split.B.apply(base)) - split.gradient_h2(base))
            new = split.prox_g(forward, step)
            moved = length(new - base) > LEAST_INNER_MOVE * length(new)
            return ProximalStep(new, forward, step)

        last = next(new for k, new in enumerate(fista(descend, z), 1) if k == inner_steps or not moved)
        return last.x, last.forward
