"""What EGADM and GADM share: the split into a prox block and a smooth block, the steps and the x-step."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from compose.arrays import Array
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.preconditioned_adm import PreconditionedADM, least_work
from compose.backends.splits.two_block import TwoBlocks, is_equation, isotropy, norm_of, until_overflow, unusable
from compose.backends.splitting import AT_LIMIT, UNACCELERATED, SplittingMethod
from compose.canonical.form import Point


class GradientADM(SplittingMethod):
    """min f(x) + g(y) subject to Ax + By = b and y ∈ Y, where f has a prox and ∇g is Lipschitz.

    y is the coordinates that a smooth or a composed term touches. x is the others, and a copy x = My for each
    nonsmooth term on y.
    """

    citation = (
        "T. Lin, S. Ma and S. Zhang, An extragradient-based alternating direction method for convex minimization, "
        "Found. Comput. Math. 17 (2017)"
    )
    assumptions = "A block with a prox and a block with a Lipschitz gradient, tied by a linear equation."
    step_names = ("gamma", "tau")
    conditioning = ("scale",)
    #: Whether a second gradient step corrects the first.
    corrects: ClassVar[bool]

    @abstractmethod
    def alternate(self, x: Array, y: Array, lam: Array) -> Iterator[Iterate]:
        """The published iteration, from these values of the paper's variables."""

    @cached_property
    def blocks(self) -> TwoBlocks:
        form = self.form
        in_y = np.zeros(form.size, dtype=bool)
        for term, kind in zip(form.terms, form.kinds, strict=True):
            if kind == "smooth" or (kind == "composed" and not is_equation(term)):
                in_y |= term.operator.support()
        functions = [term.function for term in form.terms]
        kept = [i for i in form.indices("smooth") if functions[i].quadratic or functions[i].lipschitz < math.inf]
        if self.textbook:
            sets = [index for index in form.indices("prox") if functions[index].indicator]
            kept += [index for index in sets if not form.terms[index].operator.support()[~in_y].any()]
        else:
            # The accelerated form gives x a step for each term, so a coordinate with no term of its own goes to y.
            supports = [form.terms[index].operator.support() for index in form.indices("prox")]
            in_y = ~np.logical_or.reduce([np.zeros_like(in_y), *(each for each in supports if not in_y[each].any())])
        return TwoBlocks(form, in_y, kept, sign=1.0)

    def accelerate(self) -> PreconditionedADM:
        return PreconditionedADM(self.blocks, self.corrects, self.options.tol)

    def refusal(self) -> str | None:
        if reason := unusable(self.form):
            return reason
        is_stuck = not all(term.function.has_prox for term in self.form.terms) and self.blocks.other.smooth
        return "a smooth term has no prox and no Lipschitz gradient" if is_stuck else None

    def least_estimate(self) -> Estimate:
        """Without the blocks, which take several passes over the variables to lay out."""
        return least_work(self.form, self.corrects, self.options.tol)

    def published_estimate(self) -> Estimate:
        estimate = self.accelerate().estimate()
        return replace(estimate, iterations=UNACCELERATED * estimate.iterations)

    def constants(self) -> dict[str, float]:
        return {"lipschitz": self.blocks.main.smooth.lipschitz, "operator_norm": norm_of(self.blocks.main_operator)}

    def published_steps(self) -> dict[str, Step]:
        A, L, norm_B = self.blocks.other_operator, *self.constants().values()
        limit = 0.5 / (math.sqrt(max(2 * L**2 + norm_B**2, 2 * norm_B**2)) or 0.5)
        formula = "1/(2√max(2L² + ‖B‖², 2‖B‖²))"
        gamma = self.step("gamma", limit, formula, f"0 < γ ≤ {formula}", lambda g: 0 < g <= limit * (1 + AT_LIMIT))
        if beta := isotropy(A):
            # The x-step is exact without a proximal term.
            least = gamma.value * beta
            tau = self.step("tau", least, "γ‖A‖²", "τ ≥ γ‖A‖²", lambda tau: tau >= least * (1 - AT_LIMIT))
        else:
            least = gamma.value * norm_of(A) ** 2
            tau = self.step("tau", 1.01 * least or gamma.value, "1.01γ‖A‖²", "τ > γ‖A‖²", lambda tau: tau > least)
        return {"gamma": gamma, "tau": tau}

    def published(self, start: Point) -> Iterator[Iterate]:
        y, x = self.blocks.vectors(start, self.options.textbook)
        return until_overflow(self.alternate(x, y, self.blocks.multiplier(start)))

    def x_step(self, x: Array, pull: Array, tau: float) -> tuple[Array, Array]:
        """prox_{f/τ}(x + Aᵀpull/τ), and the subgradient of f that it finds."""
        block = self.blocks.other
        forward = x + (self.blocks.other_operator.adjoint(pull) - block.form.linear) / tau
        x = block.nonsmooth.prox(forward, 1 / tau)
        return x, tau * (forward - x)

    def y_step(self, y: Array, at: Array, lam: Array, gamma: float) -> tuple[Array, Array]:
        """Π_Y(y - γ(∇g(at) - Bᵀλ)), and the normal to Y that it finds."""
        block = self.blocks.main
        forward = y - gamma * (block.smooth.gradient(at) - self.blocks.main_operator.adjoint(lam))
        y = block.nonsmooth.prox(forward, gamma)
        return y, (forward - y) / gamma

    def point(self, x: Array, subgradient: Array, y: Array, normal: Array, lam: Array) -> Point:
        return self.blocks.point(y, x, lam, self.blocks.main.nonsmooth.duals(normal), subgradient)
