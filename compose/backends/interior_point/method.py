"""The interior point method, as the planner and the solve loop see it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Literal

import numpy as np

from compose import budget
from compose.arrays import Array
from compose.backends.base import Estimate, Iterate
from compose.backends.interior_point.conic import Conic, as_saddle
from compose.backends.interior_point.dual import Dual, has_smaller_dual
from compose.backends.interior_point.embedding import embed
from compose.backends.interior_point.factorising import FactorisingMethod
from compose.backends.interior_point.forecast import Fill
from compose.backends.interior_point.newton import KKTSystem
from compose.backends.interior_point.path import EXACT, Position, follow
from compose.backends.interior_point.piecewise import Piecewise
from compose.backends.interior_point.polish import polish, reached_ends
from compose.backends.interior_point.settled import MOST_KEPT, Narrowed, Settling
from compose.backends.interior_point.work import conic_estimate, piecewise_plans
from compose.canonical.form import Point

#: The method's own measure of error is on the high side, so a point is worth testing at this multiple of `tol`.
TESTED_ERROR = 3.0
#: A piecewise run that ends below this error leaves nothing for the conic one to gain.
FINISHED_ERROR = 1e-10
#: Above this error the rows at their kinks cannot be told from the others, and a polish is wasted.
POLISHED_ERROR = 1e-8
#: Steps that cost less than this (about 25 ms) can be spent more freely on an exact answer.
CHEAP_STEP = 1e8
#: After a polish that failed, the error must fall by this factor before the next.
POLISH_SPACING = 1e-2
#: For a cheap step and for a dear one: how many passing iterates may wait for a polish, and its rounds.
CHEAP_POLISH, DEAR_POLISH = (12, 3), (4, 2)
#: Once τ is this far below κ, the embedding is heading for a ray.
RAY_RATIO = 1e-3
#: A check of the rows that are left out takes a product with all of them, and is made once in so many steps.
CHECK_SPACING = 3
#: A factorisation with pivoting that costs less than this (about 5 s) is tried however short the run has been.
CHEAP_PIVOTING = 2e10

_VERDICTS: tuple[Literal["infeasible", "unbounded"], ...] = ("infeasible", "unbounded")
Reader = Callable[[Array, Array], Point]


class _Run:
    """Turns positions into iterates: says which to test, has them polished, and remembers the best."""

    def __init__(self, tol: float, cheap: bool) -> None:
        self.error: float = math.inf
        self.best: Callable[[], Point] | None = None
        self._tested_error, self._next_polish = TESTED_ERROR * tol, POLISHED_ERROR
        self._waits, self._rounds = CHEAP_POLISH if cheap else DEAR_POLISH

    def offer(self, point: Callable[[], Point], x: Array, y: Array, error: float, test_now: bool = True) -> Iterate:
        if error < self.error:
            self.error, self.best = error, point
        return Iterate(point, {"x": x, "y": y}, test_now and error <= self._tested_error)

    def polished(self, system: KKTSystem, read: Reader, before: Position | None, at: Position) -> Iterator[Iterate]:
        """The position, and then the steps of its polish if one is due."""

        def offer(position: Position, test_now: bool) -> Iterate:
            return self.offer(partial(read, position.x, position.y), position.x, position.y, position.error, test_now)

        best = at
        if before is not None and at.slacks.size and at.error <= self._next_polish:
            self._next_polish = POLISH_SPACING * at.error
            for candidate in polish(system, at, reached_ends(before, at), self._rounds):
                yield offer(at, False)
                if candidate.error <= max(at.error, 10 * EXACT):
                    best, self._waits, self._next_polish = candidate, 0, 0.0
                    break
        self._waits -= at.error <= self._tested_error
        yield offer(best, self._waits < 0 or not at.slacks.size)


class InteriorPoint(FactorisingMethod):
    """Newton's method along the central path.

    Piecewise linear-quadratic and separable smooth terms keep no slacks, so a step is one structured solve. Other
    models, and those that turn out to have no solution, go through the homogeneous embedding of their cones.
    """

    name = "interior_point"
    title = "Primal-dual interior point method"
    citation = "Mehrotra (1992); Andersen and Ye (1999); Dahl and Andersen (2022)"
    assumptions = "Every term has a description by cones or a Hessian, and the Newton system can be factored."
    recurrence: ClassVar[tuple[str, ...]] = (
        r"\begin{bmatrix} P & M^\top \\ M & -D \end{bmatrix} \begin{bmatrix} \Delta x \\ \Delta y \end{bmatrix}"
        r" = -r_{\sigma\mu}(x, y)",
        r"(x, y) \leftarrow (x, y) + \alpha\,(\Delta x, \Delta y)",
        r"\mu \leftarrow \langle s, z \rangle / \nu",
    )

    @property
    def _most_pivoting(self) -> float:
        """Every later step would pivot too, so a successor is the better hope if one costs more than a whole run."""
        return max(self.estimate().total, CHEAP_PIVOTING) if self.has_successor else math.inf

    @cached_property
    def _piecewise(self) -> tuple[Piecewise, KKTSystem]:
        with np.errstate(all="ignore"):
            piecewise = Piecewise(self.form)
        plans = piecewise_plans(self.forecast, self.forecast.fill)
        return piecewise, KKTSystem(piecewise.saddle, min(plans, key=lambda name: plans[name].total))

    def refusal(self) -> str | None:
        for term in self.form.terms:
            function = term.function
            if not (function.has_graph or function.has_hessian):
                return f"{function.name} has neither a description by cones nor a second derivative."
        return super().refusal()

    def estimate_with(self, fill: Fill) -> Estimate:
        if self.forecast.is_piecewise:
            return min(piecewise_plans(self.forecast, fill).values(), key=lambda plan: plan.total)
        return conic_estimate(self.forecast, fill)

    def techniques(self) -> list[str]:
        if self.forecast.is_piecewise:
            return [f"eliminated the slacks, so that each Newton step is {self._piecewise[1].description}"]
        return ["embedded the model's cones in a homogeneous one, whose Newton system is factored whole"]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        """A point near the boundary is a bad start for following the central path, so `start` is not used."""
        self.require_start()
        for state in self._follow_path():
            yield state
            budget.require("A Newton step", self.estimate().per_iteration)

    def _follow_path(self) -> Iterator[Iterate]:
        run = _Run(self.options.tol, self.estimate().per_iteration < CHEAP_STEP)
        if self.forecast.is_piecewise:
            (piecewise, system), before = self._piecewise, None
            settling, system.most_pivoting = Settling(system.saddle), self._most_pivoting
            for at in follow(system):
                yield from run.polished(system, piecewise.point, before, at)
                if at.error > POLISHED_ERROR and (narrowed := settling.narrowed(before, at)):
                    yield from self._on_fewer_rows(narrowed, piecewise.point)
                before = at
        if run.error > FINISHED_ERROR and self._affords_cones():
            yield from self._through_cones(run)
        if run.best is not None:
            yield Iterate(run.best, test_now=True)

    def _on_fewer_rows(self, narrowed: Narrowed, read: Reader) -> Iterator[Iterate]:
        """Its errors hold only if the guess does, so it keeps its own record of them."""
        run, before = _Run(self.options.tol, MOST_KEPT * self.estimate().per_iteration < CHEAP_STEP), narrowed.start
        system = KKTSystem(before.saddle, "dense")
        for step, at in enumerate(follow(system, before)):
            if step % CHECK_SPACING == 0 and narrowed.is_belied(at):
                return
            for state in run.polished(system, lambda x, y: read(x, narrowed.widened(y)), before, at):
                yield replace(state, names={**state.names, "y": narrowed.widened(state.names["y"])})
            before = at
        if run.best is not None:
            yield Iterate(run.best, test_now=run.error <= TESTED_ERROR * self.options.tol)

    def _affords_cones(self) -> bool:
        conic = conic_estimate(self.forecast, self.forecast.fill)
        return budget.fits(conic.memory) and conic.setup + conic.per_iteration <= budget.current().work_left

    def _through_cones(self, run: _Run) -> Iterator[Iterate]:
        primal = Conic(self.form)
        conic = Dual(primal) if has_smaller_dual(primal.programme) else primal
        programme, before = conic.programme, None
        is_plain = programme.polyhedral_rows == programme.b.size and not programme.curves
        system = KKTSystem(as_saddle(programme), "sparse", self._most_pivoting) if is_plain else None
        for state in embed(programme, self._most_pivoting):
            x, z = state.x / state.tau, state.z / state.tau
            if state.tau <= RAY_RATIO * state.kappa:
                ray, gains = partial(conic.ray, state.x, state.z), (programme.b @ state.z, programme.q @ state.x)
                # The dual's contradiction is the primal's direction, and the other way round.
                for verdict, gain in zip(_VERDICTS, gains if conic is primal else gains[::-1], strict=True):
                    if gain < 0:
                        yield Iterate(ray, test_now=False, verdict=verdict)
            if system is None:
                yield run.offer(partial(conic.point, x, z), x, z, state.error)
                continue
            at = Position(system.saddle, x, z, z[programme.equations :], state.s[programme.equations :] / state.tau)
            yield from run.polished(system, conic.point, before, at)
            before = at
