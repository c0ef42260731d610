"""min f(x) + h₁(x) + g(z) + h₂(z) subject to Ax + Bz = b: a form, or its Fenchel dual, as the AMA family sees it."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.backends.splits.parts import ComposedPart, SmoothPart, assemble
from compose.backends.splits.strongly_convex import Cover
from compose.backends.splits.two_block import TwoBlocks, is_equation, isotropy, norm_of
from compose.canonical.form import Form, Point
from compose.operators import Operator, identity, transpose


class AMAProblem(ABC):
    """The pieces of the problem under the names of Bitterlich, Boţ, Csetnek and Wanka."""

    A: Operator
    B: Operator
    b: Array
    #: The strong convexity of f, and the Lipschitz constants of ∇h₁ and ∇h₂.
    mu: float
    L1: float = 0.0
    L2: float = 0.0
    #: The least eigenvalue of the matrix that `metric` multiplies; 0 if no theorem covers a metric.
    metric_unit: float = 1.0

    @cached_property
    def isotropy(self) -> float | None:
        return isotropy(self.B)

    @cached_property
    def squared_norm_B(self) -> float:
        return self.isotropy or norm_of(self.B) ** 2

    @cached_property
    def step_unit(self) -> float:
        """μ/‖A‖², the yardstick of the multiplier's step; infinite where every step will do."""
        return self.mu / norm_of(self.A) ** 2 if norm_of(self.A) else math.inf

    @abstractmethod
    def x_step(self, p: Array, x: Array, metric: float) -> Array:
        """argmin f(u) - <p, Au> + <∇h₁(x), u> + ½‖u - x‖² in the metric."""

    @abstractmethod
    def prox_g(self, v: Array, step: float) -> Array: ...

    @abstractmethod
    def gradient_h2(self, z: Array) -> Array: ...

    @abstractmethod
    def start(self, point: Point, textbook: bool) -> tuple[Array, Array, Array]:
        """x, z and p at a point of the form."""

    @abstractmethod
    def point(self, x: Array, z: Array, p: Array, forward: Array, step: float) -> Point:
        """The form's point, where z is the prox of g at `forward` with this step."""

    @abstractmethod
    def constants(self) -> dict[str, float]: ...


class PrimalProblem(AMAProblem):
    """x is the cover's coordinates; z is the others, and a slack for each term that fits neither block."""

    def __init__(self, form: Form, cover: Cover, with_h1: bool) -> None:
        def on_x(index: int) -> bool:
            term = form.terms[index]
            return term.function.lipschitz < math.inf and not term.operator.support()[~cover.mask].any()

        h1 = [i for i in form.indices("smooth") if with_h1 and i not in cover.indices and on_x(i)]
        # Beside the user's own equation a prox term on x is part of f; without one it is the g of the split.
        folded = cover.foldable(form) if any(is_equation(form.terms[i]) for i in form.indices("composed")) else []
        self.blocks = TwoBlocks(form, cover.mask, cover.indices + folded + h1, sign=-1.0)
        main = self.blocks.main
        self.f = cover.kind(main.form, main.positions(cover.indices), main.positions(folded))
        self.h1 = SmoothPart(Form(main.form.terms, np.zeros(main.size)), main.positions(h1))
        self.h2 = self.blocks.other.smooth

    def prepare(self) -> "PrimalProblem":
        """Compute what costs more than a refusal may: the operators and the constants."""
        self.A, self.B, self.b = self.blocks.main_operator, self.blocks.other_operator, self.blocks.target
        self.mu, self.L1, self.L2 = self.f.modulus, self.h1.lipschitz, self.h2.lipschitz
        self.metric_unit = self.mu if self.f.hessian_metric else 1.0
        return self

    def x_step(self, p: Array, x: Array, metric: float) -> Array:
        slope = self.A.adjoint(p) - self.h1.gradient(x) if self.h1 else self.A.adjoint(p)
        return self.f.anchored(slope, metric, x) if metric else self.f.minimiser(slope)

    def prox_g(self, v: Array, step: float) -> Array:
        return self.blocks.other.nonsmooth.prox(v, step)

    def gradient_h2(self, z: Array) -> Array:
        return self.h2.gradient(z)

    def start(self, point: Point, textbook: bool) -> tuple[Array, Array, Array]:
        return *self.blocks.vectors(point, textbook), self.blocks.multiplier(point)

    def point(self, x: Array, z: Array, p: Array, forward: Array, step: float) -> Point:
        duals = self.f.duals(self.A.adjoint(p) - self.h1.gradient(x), x)
        return self.blocks.point(x, z, p, duals, (forward - z) / step)

    def constants(self) -> dict[str, float]:
        smooth = {"lipschitz": max(self.L1, self.L2)} if self.h1 or self.h2 else {}
        return {**smooth, "strong_convexity": self.mu, "operator_norm": norm_of(self.A)}


class FenchelDual(AMAProblem):
    """The dual of min h(p) + P(Mp + offset): min h*(x) + P*(z) - <offset, z> subject to x + Mᵀz = 0.

    h* is strongly convex because h is smooth, and the multiplier p is the user's variable.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        self.h = SmoothPart(form, form.indices("smooth"))
        self.P = ComposedPart(form, form.indices("prox", "composed"))
        self.A, self.B, self.b = identity(form.size), transpose(self.P.operator), np.zeros(form.size)
        self.mu = 1 / self.h.lipschitz if self.h.lipschitz else math.inf
        # A metric counts multiples of the Hessian of h*, which is constant only for a quadratic.
        self.metric_unit = self.mu if all(term.function.quadratic for term in self.h.terms) else 0.0

    def x_step(self, p: Array, x: Array, metric: float) -> Array:
        gradient = self.h.gradient(p)
        return (gradient + metric * x) / (1 + metric) if metric else gradient

    def prox_g(self, v: Array, step: float) -> Array:
        return self.P.prox_conjugate(v, step)

    def gradient_h2(self, z: Array) -> Array:
        return -self.P.offset

    def start(self, point: Point, textbook: bool) -> tuple[Array, Array, Array]:
        z = self.P.stacked_dual(point)
        return -self.B.apply(z), z, point.x

    def point(self, x: Array, z: Array, p: Array, forward: Array, step: float) -> Point:
        return assemble(self.form, p, self.P.duals(z))

    def constants(self) -> dict[str, float]:
        return {"lipschitz": self.h.lipschitz, "operator_norm": norm_of(self.B)}
