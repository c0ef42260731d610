"""min f(x) + g(x), by a gradient step on f and a prox of g."""

import math

import numpy as np

from compose.backends.base import Step
from compose.backends.classical.adapter import Classical, Iterates
from compose.backends.splits.pieces import LINEAR, Pieces
from compose.backends.splitting import AT_LIMIT


def ista(split: Pieces, step: float) -> Iterates:
    f, g = split.f, split.g
    x = np.zeros(split.size)
    while True:
        x = g.prox(x - step * f.gradient(x), step)
        yield {"x": x}


def fista(split: Pieces, step: float) -> Iterates:
    f, g = split.f, split.g
    x = v = np.zeros(split.size)
    a = 1.0
    while True:
        new_x = g.prox(v - step * f.gradient(v), step)
        new_a = (1 + math.sqrt(1 + 4 * a**2)) / 2
        v = new_x + (a - 1) / new_a * (new_x - x)
        x, a = new_x, new_a
        yield {"x": x, "v": v, "a": a}


def proximal_point(split: Pieces, step: float) -> Iterates:
    x = np.zeros(split.size)
    while True:
        x = split.g.prox(x, step)
        yield {"x": x}


class ISTA(Classical):
    name, title, generator = "ista", "Forward-backward splitting", ista
    citation = "Lions and Mercier (1979); Daubechies, Defrise and De Mol (2004)"
    assumptions = "f has a Lipschitz gradient and g has a prox. There is no h."
    reduces = "gradient descent with no g, and proximal_point with no f"
    step_names, lacks = ("step",), "h"
    recurrence = (r"x^{+} = \mathrm{prox}_{tg}\left(x - t\nabla f(x)\right)",)

    def steps(self) -> dict[str, Step]:
        return {"step": self.gradient_step()}


class FISTA(Classical):
    name, title, generator = "fista", "Fast iterative shrinkage-thresholding", fista
    citation = "Beck and Teboulle (2009)"
    assumptions = ISTA.assumptions
    reduces = "ista if a is held at 1, and Nesterov's accelerated gradient method with no g"
    step_names, lacks = ("step",), "h"
    recurrence = (
        r"x^{+} = \mathrm{prox}_{tg}\left(v - t\nabla f(v)\right)",
        r"a^{+} = (1 + \sqrt{1 + 4a^2})/2",
        r"v^{+} = x^{+} + (a - 1)(x^{+} - x)/a^{+}",
    )

    def steps(self) -> dict[str, Step]:
        L = self.split.f.lipschitz
        return {"step": self.step("step", 1 / (L or 1.0), "1/L", "0 < step ≤ 1/L", lambda t: t * L <= 1 + AT_LIMIT)}


class ProximalPoint(Classical):
    name, title, generator = "proximal_point", "Proximal point method", proximal_point
    citation = "Martinet (1970); Rockafellar (1976)"
    assumptions = "The whole objective has a prox."
    reduces = "gradient descent on the Moreau envelope; on the dual problem it is method_of_multipliers"
    step_names, lacks = ("step",), "fh"
    recurrence = (r"x^{+} = \mathrm{prox}_{tg}(x)",)

    def arranged(self, split: Pieces) -> Pieces:
        return split._moved([LINEAR, *split._at("f", "h")], "g")

    def steps(self) -> dict[str, Step]:
        return {"step": self.step("step", 1.0, "1", "step > 0", lambda t: True)}
