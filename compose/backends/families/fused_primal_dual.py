"""The accelerated form of PPG, proximal AMA and Condat-Vũ on large grids: relaxed primal-dual steps, compiled."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np

from compose.backends.base import Estimate, Iterate
from compose.backends.families.dual_fista import difficulty_of
from compose.backends.families.fused_runs import DEPTH, ROUNDS, NestedRun, PlainRun
from compose.backends.splits.fused import FUSED_FROM, FusedPart, is_fusable, step_cost
from compose.backends.splits.parts import Part
from compose.backends.splits.strongly_convex import DiagonalQuadratic, is_diagonal
from compose.backends.splitting import PROX_ACCURACY, Accelerated, LazyNames
from compose.canonical.form import Form, Point, Term
from compose.operators import CALL_COST, split_diagonal, vstack
from compose.operators.algebra import blocks_of
from compose.operators.explicit import Dense, Sparse

#: The rounds of fused steps cost about as much as the products, but have this many steps at the least and at the most.
ROUND_STEPS = (8, 12)
#: The forecasts are these multiples of the fourth root of 1/tol: with fused terms alone, and with others.
PLAIN_ITERATIONS, NESTED_ITERATIONS = 2.5, 12.0
#: They hold up to this difficulty, which is that of a picture with a side of 256.
USUAL_DIFFICULTY = 12.0
#: How many times as many a piecewise linear problem takes.
PIECEWISE_LINEAR = 3.0
#: A projector's columns are alike. A sparse matrix is data if one squared length is this many times the median.
COLUMN_SPREAD = 100.0


def _holds_data(term: Term) -> bool:
    """A table of data needs its columns centred and scaled, which would break up the runs of the other maps."""
    cores = [split_diagonal(block)[1] for _, block in blocks_of(term.operator)]
    if any(isinstance(core, Dense) for core in cores):
        return True
    squares = term.operator.column_squares() if any(isinstance(core, Sparse) for core in cores) else np.zeros(1)
    return bool(squares.any() and squares.max() > COLUMN_SPREAD * np.median(squares[squares > 0]))


class FusedPrimalDual(Accelerated):
    """min q(x) + g(x) + P(Mx + offset) + Σ fᵢ(Aᵢx + aᵢ), with q a diagonal quadratic and P's terms fusable.

    With no fᵢ it is the method of Chambolle and Pock, relaxed. Otherwise that method runs on the fᵢ, smooth or not, and
    a fixed number of warm, fused dual steps stands for the prox of the rest.
    """

    is_self_scaling = True

    def __init__(self, form: Form, tol: float, names: tuple[str, str], fused: list[int]) -> None:
        self.form, self.tol, self.names, self.fused = form, tol, names, fused
        self.quadratic = DiagonalQuadratic(form, [i for i in form.indices("smooth") if is_diagonal(form.terms[i])])
        held = {*fused, *self.quadratic.smooth.indices}
        self.outer = Part(form, [index for index in form.indices("smooth", "composed") if index not in held])

    @classmethod
    def of(cls, form: Form, tol: float, names: tuple[str, str]) -> "FusedPrimalDual | None":
        """If the form suits it. `names` are those of the primal and the dual variable in the method's paper."""
        if form.size < FUSED_FROM or any(term.function.distributed for term in form.terms):
            return None
        composed = [form.terms[index] for index in form.indices("composed")]
        if not any(t.function.full_domain and t.operator.entries > t.function.size and is_fusable(t) for t in composed):
            return None
        mapped = [i for i in form.indices("smooth", "composed") if not is_diagonal(form.terms[i])]
        method = cls(form, tol, names, [index for index in mapped if is_fusable(form.terms[index])])
        return method if method.outer.has_prox and not any(map(_holds_data, method.outer.terms)) else None

    @cached_property
    def _outer_cost(self) -> float:
        lines = sum(term.function.size + self.form.size for term in self.outer.terms)
        return self.outer.operator_cost + self.outer.prox_cost + 20.0 * lines + 20 * CALL_COST

    @cached_property
    def round_steps(self) -> int:
        return int(np.clip(self._outer_cost / (ROUNDS * step_cost(self.form, self.fused)), *ROUND_STEPS))

    def estimate(self) -> Estimate:
        return self._estimate

    @cached_property
    def _estimate(self) -> Estimate:
        form, primal = self.form, Part(self.form, self.form.indices("prox"))
        step = step_cost(form, self.fused) + (0.0 if FusedPart.clips(primal) else primal.prox_cost + 20.0 * form.size)
        work = self._outer_cost + (ROUNDS * self.round_steps + 1) * step if self.outer else DEPTH * step
        difficulty = difficulty_of(vstack([form.terms[index].operator for index in self.fused])) / USUAL_DIFFICULTY
        iterations = (NESTED_ITERATIONS if self.outer else PLAIN_ITERATIONS) * self.tol**-0.25 * max(difficulty, 1.0)
        iterations *= PIECEWISE_LINEAR if form.is_piecewise_linear else 1.0
        setup = 100 * sum(form.terms[index].operator.entries for index in self.fused) + 5 * self.outer.operator_cost
        return Estimate.of_parts("nested" if self.outer else "fused", setup, {"step": work}, iterations, 0.0)

    def techniques(self) -> list[str]:
        steps = ROUNDS * self.round_steps if self.outer else DEPTH
        found = [f"an iteration has {steps} primal-dual steps, in compiled passes over the grid"]
        found += ["the other terms are dualised, and take one product an iteration"] * bool(self.outer)
        return [*found, "over-relaxation", "an adaptive primal-dual balance for each term"]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        parts = self.quadratic, self.fused, start, PROX_ACCURACY * self.tol
        run = NestedRun(*parts, self.outer, self.round_steps) if self.outer else PlainRun(*parts)
        names = LazyNames(**dict(zip(self.names, (lambda: run.point().x, run.stacked_dual), strict=True)))
        for iteration in count(1):
            run.advance(iteration)
            yield Iterate(run.point, names)
            if run.penalties.due(iteration) and not run.review():
                return
