"""The extragradient-based alternating direction method."""

from collections.abc import Iterator
from functools import partial
from itertools import count

from compose.arrays import Array
from compose.backends.base import Iterate
from compose.backends.families.gradient_adm import GradientADM
from compose.backends.splits.two_block import is_equation


class EGADM(GradientADM):
    """A prox step on x, then an extragradient step on y and the multiplier together.

    The O(1/N) rate is that of the averages `x_mean`, `y_mean` and `lam_mean`, of x, ȳ and λ̄.
    """

    name = "egadm"
    title = "Extragradient-based alternating direction method"
    recurrence = (
        r"x^{+} = \mathrm{prox}_{f/\tau}\left(x + A^{\top}(\lambda - \gamma\,(Ax + By - b))/\tau\right)",
        r"\bar{y} = \Pi_Y\left(y - \gamma\,(\nabla g(y) - B^{\top}\lambda)\right)",
        r"\bar{\lambda} = \lambda - \gamma\,(Ax^{+} + By - b)",
        r"y^{+} = \Pi_Y\left(y - \gamma\,(\nabla g(\bar{y}) - B^{\top}\bar{\lambda})\right)",
        r"\lambda^{+} = \lambda - \gamma\,(Ax^{+} + B\bar{y} - b)",
    )
    corrects = True

    def default_for(self, even_unsplit: bool) -> str | None:
        form, composed = self.form, self.form.indices("composed")
        if not composed or not all(is_equation(form.terms[index]) for index in composed):
            return None
        x, y = self.blocks.other, self.blocks.main
        if not x.own or x.slacked or not y.own:
            return None
        if all(term.selection is not None and term.function.strong_convexity > 0 for term in y.smooth.terms):
            return None
        return "a prox block and a smooth block tied by a linear equation, with no strong convexity"

    def alternate(self, x: Array, y: Array, lam: Array) -> Iterator[Iterate]:
        A, B, b = self.blocks.other_operator, self.blocks.main_operator, self.blocks.target
        gamma, tau = (step.value for step in self.published_steps().values())
        Ax, means = A.apply(x), {"x_mean": x, "y_mean": y, "lam_mean": lam}
        for k in count(1):
            By = B.apply(y)
            x, subgradient = self.x_step(x, lam - gamma * (Ax + By - b), tau)
            Ax = A.apply(x)
            y_bar, _ = self.y_step(y, y, lam, gamma)
            lam_bar = lam - gamma * (Ax + By - b)
            y, normal = self.y_step(y, y_bar, lam_bar, gamma)
            lam = lam - gamma * (Ax + B.apply(y_bar) - b)
            newest = zip(means.items(), (x, y_bar, lam_bar), strict=True)
            means = {name: mean + (value - mean) / k for (name, mean), value in newest}
            names = {"x": x, "y": y, "lam": lam, "y_bar": y_bar, "lam_bar": lam_bar, **means}
            yield Iterate(partial(self.point, x, subgradient, y, normal, lam), names)
