"""What the methods for a strongly convex block share: the choice of split, and the accelerated form."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from compose.arrays import Array
from compose.backends.base import Alias, Estimate, Iterate, Step
from compose.backends.families.dual_fista import DualFISTA
from compose.backends.families.dual_fista_grid import dual_fista_for
from compose.backends.families.fused_primal_dual import FusedPrimalDual
from compose.backends.ppg import PPG
from compose.backends.splits.ama_problem import AMAProblem, FenchelDual, PrimalProblem
from compose.backends.splits.parts import Part, SmoothPart
from compose.backends.splits.strongly_convex import Cover, DiagonalQuadratic, find_cover
from compose.backends.splits.two_block import is_equation, until_overflow, unusable
from compose.backends.splitting import SplittingMethod
from compose.canonical.form import Point
from compose.errors import PlanningError
from compose.operators import CALL_COST

NOT_STRONGLY_CONVEX = "the objective has no strongly convex part with a cheap conjugate gradient in every variable"
ON_DUAL = "runs on the Fenchel dual, which is strongly convex because the smooth part is smooth"


class AlternatingMethod(SplittingMethod):
    """Runs the published iteration if it is asked for or a step is set, and otherwise FISTA on the dual.

    Where the problem is not strongly convex, the dual is: the method then runs on that, where its accelerated form
    is PPG's.
    """

    #: Whether the published iteration takes gradient steps on smooth terms beside f.
    linearises: ClassVar[bool] = False
    runs_on_dual: ClassVar[bool] = True

    @abstractmethod
    def alternate(self, x: Array, z: Array, p: Array) -> Iterator[Iterate]:
        """The published iteration, from these values of the paper's variables."""

    @cached_property
    def _has_equation(self) -> bool:
        return any(is_equation(self.form.terms[index]) for index in self.form.indices("composed"))

    @cached_property
    def cover(self) -> Cover:
        form, within = self.form, np.ones(self.form.size, dtype=bool)
        gather = not (self.linearises and self.textbook)
        if self.textbook and self._has_equation and len(form.blocks) > 1:
            # The user wrote Ax + Bz = b: x is the first variable that is strongly convex.
            for block in form.blocks:
                alone = np.zeros(form.size, dtype=bool)
                alone[block.start : block.stop] = True
                cover = find_cover(form, alone, gather, not self.runs_on_dual)
                if self.runs_on_dual and np.array_equal(cover.mask, alone):
                    return cover
        return find_cover(form, within, gather, not self.runs_on_dual)

    @cached_property
    def _primal(self) -> PrimalProblem | None:
        """The split of the problem itself, if it has a strongly convex block."""
        partial_will_do = self._has_equation or not self.runs_on_dual or not self._dual_applies
        if self.cover.complete or (self.cover.mask.any() and partial_will_do):
            return PrimalProblem(self.form, self.cover, self.linearises)
        return None

    @cached_property
    def _dual_applies(self) -> bool:
        smooth = SmoothPart(self.form, self.form.indices("smooth"))
        return self.runs_on_dual and bool(smooth) and smooth.has_lipschitz

    @cached_property
    def split(self) -> AMAProblem:
        if self._primal is not None and not self._primal.f.singular:
            return self._primal.prepare()
        if not self._dual_applies:
            raise PlanningError(
                f"{self.name} needs a strongly convex objective, and this one's quadratic is singular. "
                'Add a small multiple of sum_squares, or use method="auto".'
            )
        return FenchelDual(self.form)

    @cached_property
    def _dual_fista(self) -> DualFISTA | None:
        """The accelerated form, as far as it can be told to apply without a factorisation."""
        if self.textbook or not self.cover.complete:
            return None
        dual = dual_fista_for(self.form, self.cover, self.options.tol)
        smooth_left = any(self.form.kinds[index] == "smooth" for index in dual.composed.indices)
        return None if not dual.composed.has_prox or (smooth_left and self._ppg) else dual

    @cached_property
    def _ppg(self) -> PPG | None:
        if self.textbook or not self.runs_on_dual:
            return None
        ppg = PPG(self.form, self.options)
        return None if ppg.refusal() else ppg

    @cached_property
    def _fused(self) -> FusedPrimalDual | None:
        """On a large grid. Plain denoising has a loop of its own, whose steps take half the time."""
        if type(self._dual_fista) is not DualFISTA or self.cover.kind is not DiagonalQuadratic:
            return None
        return FusedPrimalDual.of(self.form, self.options.tol, ("x", "y"))

    def accelerate(self) -> FusedPrimalDual | DualFISTA | PPG | None:
        if self._fused:
            return self._fused
        return self._dual_fista if self._dual_fista and self._dual_fista.dual else self._ppg

    def refusal(self) -> str | None:
        if reason := unusable(self.form):
            return reason
        if self._ppg or self._dual_fista:
            return None
        if self._primal is None:
            no_dual = ", nor a smooth part with a Lipschitz gradient to make the dual so" * self.runs_on_dual
            return None if self._dual_applies else NOT_STRONGLY_CONVEX + no_dual
        return None if self._primal.h2.has_lipschitz else "a smooth term has no prox and no Lipschitz gradient"

    @property
    def alias(self) -> Alias | None:
        if self._ppg and not self._dual_fista:
            return Alias("ppg", "on the Fenchel dual, proximal AMA is PPG")
        is_baseline = self._dual_fista and not self.linearises
        return Alias("proximal_ama", "both accelerate to FISTA on the dual") if is_baseline else None

    def estimate(self) -> Estimate:
        """Without the factorisation that would show a quadratic to be singular."""
        if self._fused:
            return self._fused.estimate()
        if self._dual_fista or not self._ppg:
            return self._dual_fista.estimate() if self._dual_fista else self.published_estimate()
        return self._ppg.estimate()

    def published_estimate(self) -> Estimate:
        everything = Part(self.form, range(len(self.form.terms)))
        work = 2 * everything.operator_cost + everything.prox_cost + 20 * (CALL_COST + self.form.size)
        return Estimate(30 * work, work, 10 / math.sqrt(self.options.tol))

    def constants(self) -> dict[str, float]:
        if self._fused and self._dual_fista:
            return self._dual_fista.constants()
        running = self.accelerated if isinstance(self.accelerated, DualFISTA | PPG) else self.split
        return running.constants()

    def steps(self) -> dict[str, Step]:
        if isinstance(self.accelerated, DualFISTA):
            return {self.step_names[0]: self.accelerated.first_step()}
        return super().steps()

    def techniques(self) -> list[str]:
        on_dual = isinstance(self.accelerated or self.split, PPG | FenchelDual)
        return [ON_DUAL + ", as PPG" * bool(self.accelerated)] * on_dual + super().techniques()

    def published(self, start: Point) -> Iterator[Iterate]:
        return until_overflow(self.alternate(*self.split.start(start, self.options.textbook)))

    def multiplier_step(self, name: str, limit: float, valid_range: str) -> Step:
        """μ/‖A‖² unless the user has set the step, which is valid below `limit` times that."""
        unit = self.split.step_unit
        default, formula = (unit, "μ/‖A‖²") if unit < math.inf else (1.0, "any step will do")
        return self.step(name, default, formula, valid_range, lambda step: 0 < step < limit * unit)
