"""The gradient-based alternating direction method."""

from collections.abc import Iterator
from functools import partial

from compose.arrays import Array
from compose.backends.base import Iterate
from compose.backends.families.gradient_adm import GradientADM


class GADM(GradientADM):
    """ADMM with one gradient step on the augmented Lagrangian in place of the minimisation over y.

    Its authors give no range for the step, so it takes EGADM's.
    """

    name = "gadm"
    title = "Gradient-based alternating direction method"
    recurrence = (
        r"x^{+} = \mathrm{prox}_{f/\tau}\left(x + A^{\top}(\lambda - \gamma\,(Ax + By - b))/\tau\right)",
        r"y^{+} = \Pi_Y\left(y - \gamma\,(\nabla g(y) - B^{\top}(\lambda - \gamma\,(Ax^{+} + By - b)))\right)",
        r"\lambda^{+} = \lambda - \gamma\,(Ax^{+} + By^{+} - b)",
    )
    corrects = False

    def alternate(self, x: Array, y: Array, lam: Array) -> Iterator[Iterate]:
        A, B, b = self.blocks.other_operator, self.blocks.main_operator, self.blocks.target
        gamma, tau = (step.value for step in self.published_steps().values())
        Ax, By = A.apply(x), B.apply(y)
        while True:
            x, subgradient = self.x_step(x, lam - gamma * (Ax + By - b), tau)
            Ax = A.apply(x)
            y, normal = self.y_step(y, y, lam - gamma * (Ax + By - b), gamma)
            By = B.apply(y)
            lam = lam - gamma * (Ax + By - b)
            yield Iterate(partial(self.point, x, subgradient, y, normal, lam), {"x": x, "y": y, "lam": lam})
