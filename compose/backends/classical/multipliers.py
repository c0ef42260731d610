"""min f(x) subject to Kx = b, for a quadratic f, by steps on the multiplier."""

import numpy as np

from compose.backends.base import Step
from compose.backends.classical.adapter import Classical, Iterates
from compose.backends.splits.pieces import Pieces
from compose.functions import Box


def dual_ascent(split: Pieces, dual_step: float) -> Iterates:
    y = np.zeros(split.h.size)
    while True:
        x = split.argmin(y)
        y = split.h.conjugate.prox(y + dual_step * (split.K @ x), dual_step)  # y + s(Kx - b)
        yield {"x": x, "y": y}


def method_of_multipliers(split: Pieces, dual_step: float) -> Iterates:
    y = np.zeros(split.h.size)
    b = split.h.prox(y, 1.0)  # h is the indicator of the one point b.
    while True:
        x = split.argmin(y - dual_step * b, penalty=dual_step)
        y = split.h.conjugate.prox(y + dual_step * (split.K @ x), dual_step)  # y + s(Kx - b)
        yield {"x": x, "y": y}


class OnEquations(Classical):
    step_names, lacks = ("dual_step",), "g"

    def arranged(self, split: Pieces) -> Pieces:
        return split._moved(split._at("g"), "h")

    def refusal(self) -> str | None:
        for index, term in enumerate(self.form.terms):
            is_equation = isinstance(term.function, Box) and term.function.is_equation
            if not (term.function.quadratic if index in self.split.f._indices else is_equation):
                return f"it needs a quadratic f and linear equations in h, and {self.split._words([index])} is neither"
        return super().refusal()


class DualAscent(OnEquations):
    name, title, generator = "dual_ascent", "Dual ascent", dual_ascent
    citation = "Uzawa (1958)"
    assumptions = "A strongly convex quadratic f, and linear equations."
    reduces = "gradient descent on the dual problem; it is ama with no second block"
    recurrence = (r"x^{+} = \arg\min_u\; f(u) + \langle y, Ku\rangle", r"y^{+} = y + s\,(Kx^{+} - b)")

    def refusal(self) -> str | None:
        return super().refusal() or (None if self.split.f.strong_convexity else "f is not strongly convex")

    def constants(self) -> dict[str, float]:
        return {**super().constants(), "strong_convexity": self.split.f.strong_convexity}

    def steps(self) -> dict[str, Step]:
        unit = self.split.f.strong_convexity / (self.split.K.norm**2 or 1.0)
        return {"dual_step": self.step("dual_step", unit, "μ/‖K‖²", "0 < dual_step < 2μ/‖K‖²", lambda s: s < 2 * unit)}


class MethodOfMultipliers(OnEquations):
    name, title, generator = "method_of_multipliers", "Method of multipliers", method_of_multipliers
    citation = "Hestenes (1969); Powell (1969)"
    assumptions = "A quadratic f, and linear equations."
    reduces = "proximal_point on the dual problem; it is admm with no second block"
    recurrence = (
        r"x^{+} = \arg\min_u\; f(u) + \langle y, Ku\rangle + \tfrac{s}{2}\|Ku - b\|^2",
        r"y^{+} = y + s\,(Kx^{+} - b)",
    )

    def steps(self) -> dict[str, Step]:
        return {"dual_step": self.step("dual_step", 1.0, "1", "dual_step > 0", lambda s: True)}
