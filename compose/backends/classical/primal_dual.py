"""min f(x) + g(x) + h(Kx), by a prox of h's conjugate and products with K."""

import numpy as np

from compose.backends.base import Step
from compose.backends.classical.adapter import Classical, Iterates, with_lipschitz_f
from compose.backends.splits.pieces import LINEAR, Pieces
from compose.backends.splitting import AT_LIMIT


def chambolle_pock(split: Pieces, step: float, dual_step: float, relaxation: float) -> Iterates:
    g, h, K = split.g, split.h, split.K
    x, y = np.zeros(split.size), np.zeros(h.size)
    while True:
        new_x = g.prox(x - step * (K.T @ y), step)
        new_y = h.conjugate.prox(y + dual_step * (K @ (2 * new_x - x)), dual_step)
        x, y = x + relaxation * (new_x - x), y + relaxation * (new_y - y)
        yield {"x": x, "y": y}


def pd3o(split: Pieces, step: float, dual_step: float) -> Iterates:
    f, g, h, K = split.f, split.g, split.h, split.K
    z, y, pull = np.zeros(split.size), np.zeros(h.size), np.zeros(split.size)
    while True:
        x = g.prox(z, step)
        forward = x - step * f.gradient(x)
        y = h.conjugate.prox(y + dual_step * (K @ (x - z + forward - step * pull)), dual_step)
        pull = K.T @ y
        z = forward - step * pull
        yield {"x": x, "y": y, "z": z}


class PrimalDual(Classical):
    def dual_step(self, step: float) -> Step:
        product = step * self.split.K.norm**2
        default, condition = 1 / (product or 1.0), "step·dual_step·‖K‖² ≤ 1"
        return self.step("dual_step", default, "1/(step·‖K‖²)", condition, lambda s: s * product <= 1 + AT_LIMIT)

    @property
    def balanced_step(self) -> float:
        """The primal step that equals the dual one, or suits the one that the user has set."""
        norm = self.split.K.norm or 1.0
        return 1 / (self.options.steps.get("dual_step", 1 / norm) * norm**2)


class ChambollePock(PrimalDual):
    name, title, generator = "chambolle_pock", "Primal-dual hybrid gradient", chambolle_pock
    citation = "Chambolle and Pock (2011); relaxed by He and Yuan (2012)"
    assumptions = "g and h have proxes. There is no f: smooth terms move to g if they can, else to h."
    reduces = "douglas_rachford with K = I and dual_step = 1/step"
    step_names, lacks = ("step", "dual_step", "relaxation"), "f"
    recurrence = (
        r"\bar x = \mathrm{prox}_{tg}(x - tK^{\top}y)",
        r"\bar y = \mathrm{prox}_{sh^*}\left(y + sK(2\bar x - x)\right)",
        r"(x^{+}, y^{+}) = (x, y) + \rho\,(\bar x - x, \bar y - y)",
    )

    def arranged(self, split: Pieces) -> Pieces:
        split = split._moved([LINEAR], "g")
        for index in split._at("f"):
            moved = split._moved([index], "g")
            split = moved if moved.g._total.has_exact_prox else split._moved([index], "h")
        return split

    def steps(self) -> dict[str, Step]:
        formula = "1/(dual_step·‖K‖²)" if "dual_step" in self.options.steps else "1/‖K‖"
        step = self.step("step", self.balanced_step, formula, "step > 0", lambda t: True)
        relaxation = self.step("relaxation", 1.0, "1", "0 < relaxation < 2", lambda rho: rho < 2)
        return {"step": step, "dual_step": self.dual_step(step.value), "relaxation": relaxation}


class PD3O(PrimalDual):
    name, title, generator = "pd3o", "Primal-dual three-operator splitting", pd3o
    citation = "Yan (2018)"
    assumptions = "f has a Lipschitz gradient, and g and h have proxes."
    reduces = "chambolle_pock with no f, papc with no g, and davis_yin with K = I and dual_step = 1/step"
    step_names = ("step", "dual_step")
    recurrence = (
        r"x^{+} = \mathrm{prox}_{tg}(z)",
        r"y^{+} = \mathrm{prox}_{sh^*}\left(y - tsKK^{\top}y + sK(2x^{+} - z - t\nabla f(x^{+}))\right)",
        r"z^{+} = x^{+} - t\nabla f(x^{+}) - tK^{\top}y^{+}",
    )

    def arranged(self, split: Pieces) -> Pieces:
        return with_lipschitz_f(split)

    def steps(self) -> dict[str, Step]:
        step = self.gradient_step(self.balanced_step)
        return {"step": step, "dual_step": self.dual_step(step.value)}


class PAPC(PD3O):
    name, title = "papc", "Proximal alternating predictor-corrector"
    citation = "Loris and Verhoeven (2011); Chen, Huang and Zhang (2013); Drori, Sabach and Teboulle (2015)"
    assumptions = "f has a Lipschitz gradient and h has a prox. There is no g: its terms move to h."
    reduces = "ista with K = I and dual_step = 1/step; it is ppg with gamma = 1"
    lacks = "g"

    def arranged(self, split: Pieces) -> Pieces:
        return with_lipschitz_f(split)._moved(split._at("g"), "h")
