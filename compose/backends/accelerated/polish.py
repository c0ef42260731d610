"""Newton's method on the active set, once a splitting method has all but found it.

It suits smooth losses and linear equations beside piecewise linear penalties and bounds. A first-order method leaves
an error in the duals that is the root of the objective's, so its proof takes twice the iterations that its answer does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from itertools import count

import numpy as np

from compose import budget
from compose.arrays import EPSILON, Array, compact, dot, length
from compose.backends.accelerated.anderson import LEAST_MEMORY, Anderson
from compose.backends.accelerated.faces import AT_REST, Face, has_faces
from compose.backends.base import Estimate, Iterate
from compose.backends.splits.parts import Part, ProxPart, assemble
from compose.backends.splits.two_block import Block, is_equation
from compose.canonical.form import Form, Point, Term
from compose.functions import Box
from compose.operators import CALL_COST, Operator, as_operator
from compose.operators.matrices import evened, spread, to_dense, weigh
from compose.operators.solves.base import Solve
from compose.operators.solves.factorisations import cholesky_solver

#: A face has settled once no more than this share of its groups have changed since the last look.
SETTLED_SHARE = 0.25
#: A face that is going to settle has mostly done so within this many iterations.
IN_SIGHT = 30
#: The next attempt waits until the run has cost this many times those that failed, and once its own forecast.
FAILURE_WEIGHT = 3.0
#: The faces, and the steps on each, that an attempt is expected to take.
TYPICAL_FACES, TYPICAL_STEPS = 2, 5
#: The weight of the equations beside the curvature: each step gains this factor on them.
STIFFNESS = 1e6
#: Newton decrements beside the losses: after the first a face can be judged, and the second leaves only rounding.
ROUGH, EXACT = 1e-7, 1e-22
#: An old Hessian serves while each step shrinks the decrement to this share.
SLOWEST = 0.1

#: A solve on the free coordinates, how they answer each group's step, and a solve on the groups.
System = tuple[Solve, Array, Solve]


class Polisher:
    """Minimises over one face after another, with the equations as an augmented Lagrangian."""

    def __init__(self, form: Form) -> None:
        self.form, self._prox = form, ProxPart(form, form.indices("prox"))
        self._curved = Part(form, form.indices("smooth", "composed"))
        is_free = np.ones(form.size, dtype=bool)
        for select in self._prox.selections:
            is_free[select.key] = False
        self._free = Block(form, is_free, [])
        self._rows = sum(term.function.size for term in self._curved.terms)
        #: The work of all attempts so far.
        self.work = 0.0
        #: What the last look found.
        self.is_affordable = False
        self._last_leaders: Array | None = None
        # For each curved term: its dual, and its rows' weights in the Hessian.
        self._ys: list[Array] = []
        self._weights: list[Array] = []

    @staticmethod
    def suits(form: Form) -> bool:
        def fits(term: Term, kind: str) -> bool:
            if kind == "smooth":
                return term.function.separable and term.function.has_hessian and not term.function.distributed
            return has_faces(term.function) if kind == "prox" else is_equation(term)

        return "smooth" in form.kinds and all(map(fits, form.terms, form.kinds))

    @cached_property
    def _free_maps(self) -> list[Operator]:
        return [self._free.columns(term.operator) for term in self._curved.terms]

    @property
    def look_cost(self) -> float:
        return self._prox.prox_cost + 60 * (CALL_COST + self.form.size)

    def forecast(self, face: Face) -> float:
        """The work of an attempt from this face; infinite if its Hessian must be singular, or is too large."""
        unknowns = face.size + self._free.size
        if unknowns > self._rows or 24 * self._rows * max(unknowns, face.width) > budget.memory_budget():
            return math.inf
        return self._free_cost + TYPICAL_FACES * (self._face_cost(face) + TYPICAL_STEPS * self._step_cost(face))

    @property
    def _free_cost(self) -> float:
        size = self._free.size
        return 100 * CALL_COST + size * (self._rows * (10 + size / 12) + size * (20 + size / 16))

    def _face_cost(self, face: Face) -> float:
        passes = self._curved.operator_cost * (1 + 3 * face.width / self.form.size)
        solving = face.size * (self._rows + self._free.size + face.size) * (20 + (face.size + self._free.size) / 6)
        return 1000 * CALL_COST + self.look_cost + passes + solving

    def _step_cost(self, face: Face) -> float:
        return 100 * CALL_COST + self._rows * (200 + 2 * (face.size + self._free.size)) + 2 * self._free.size**2

    def face_of(self, point: Point) -> Face:
        return Face(self._prox, point.x, -self._prox.subgradient(point))

    def look(self, point: Point, run_work: float) -> Point | None:
        """The polished point, if the face has settled, the run has cost enough, and the attempt succeeds."""
        face, last = self.face_of(point), self._last_leaders
        self._last_leaders, forecast = face.leaders, self.forecast(face)
        self.is_affordable = (
            FAILURE_WEIGHT * self.work + forecast <= run_work and forecast <= budget.current().work_left
        )
        if not self.is_affordable or last is None:
            return None
        is_settled = np.setxor1d(face.leaders, last, assume_unique=True).size <= SETTLED_SHARE * face.size
        return self.polished(point, face, self.work + 2 * forecast) if is_settled else None

    def polished(self, point: Point, face: Face, most_work: float) -> Point | None:
        """A point that meets the optimality conditions to rounding, unless `work` reaches `most_work` first."""
        terms, given = self._curved.terms, (point.duals[index] for index in self._curved.indices)
        self._ys = [np.zeros(t.function.size) if y is None else y for t, y in zip(terms, given, strict=True)]
        self._weights = []
        steps, decrement = self._newton(face, most_work), math.inf
        # A face is judged early only where the steps that would finish it cost more than judging it.
        aim = ROUGH if TYPICAL_STEPS * self._step_cost(face) > self.look_cost + self._curved.operator_cost else EXACT
        while found := next((each for each in steps if each[1] <= (EXACT if decrement <= aim else aim)), None):
            x, decrement = found
            gradient = sum((t.operator.adjoint(y) for t, y in zip(terms, self._ys, strict=True)), self.form.linear)
            face = Face(self._prox, x, gradient)
            if length(face.x - x) > AT_REST * length(x):
                steps, decrement = self._newton(face, most_work), math.inf
            elif decrement <= EXACT:
                duals = dict(zip(self._curved.indices, self._ys, strict=True))
                return assemble(self.form, face.x, duals, self._prox.duals(-gradient))
        return None

    def _newton(self, face: Face, most_work: float) -> Iterator[tuple[Array, float]]:
        """The steps within one face, each with its decrement beside the losses. They end if they overflow."""
        terms, free, limits = self._curved.terms, self._free.coordinates, face.limits()
        maps = [as_operator(term.operator.apply_sparse(face.basis)) for term in terms]
        free_costs, face_costs = self.form.linear[free], face.basis.T @ (self.form.linear + face.slope)
        x, arguments, last = face.x, [term.argument(face.x) for term in terms], math.inf
        system = self._system(face, maps, arguments, not self._weights or self._free_cost < self._face_cost(face))
        anderson = Anderson(LEAST_MEMORY)
        for step in count():
            if not system or self.work >= most_work:
                return
            budget.check()
            self.work += self._step_cost(face)
            pulls = list(map(_pull, terms, arguments, self._ys, self._weights))
            free_slope = sum((each.adjoint(y) for each, y in zip(self._free_maps, pulls, strict=True)), free_costs)
            face_slope = sum((each.adjoint(y) for each, y in zip(maps, pulls, strict=True)), face_costs)
            solve_free, through, solve_face = system
            face_step = limits.take(solve_face(free_slope @ through - face_slope), solve_face)
            if face_step is None:
                return
            free_step = -solve_free(free_slope) - through @ face_step
            x = x + face.basis @ face_step
            x[free] += free_step
            moves = [a.apply(free_step) + b.apply(face_step) for a, b in zip(self._free_maps, maps, strict=True)]
            turns, arguments = list(map(np.multiply, self._weights, moves)), list(map(np.add, arguments, moves))
            self._ys = list(map(np.add, pulls, turns))
            gross = sum(dot(np.abs(y), np.abs(u)) for y, u in zip(self._ys, arguments, strict=True))
            # Equations that cannot be met on this face leave x at rest, and only their multipliers run off.
            unmet = sum(map(_penalty, terms, arguments, self._weights))
            decrement = (sum(map(dot, turns, moves)) + unmet) / (gross or 1.0)
            if not decrement < math.inf:
                return
            # The first step is mostly the equations', which are all but met after it.
            is_slow, is_second = decrement > SLOWEST * last, step == 1
            yield x, 0.0 if is_slow and decrement < EPSILON else decrement
            system, last = self._system(face, maps, arguments, True) if is_slow else system, decrement
            if is_slow or limits.has_changed or is_second:
                anderson.reset()
            # With one Hessian and one set of limits, the steps are a linear iteration, which extrapolation speeds up.
            parts = [x, limits.rooms, *arguments, *self._ys]
            residual = np.concatenate([np.sqrt(w) * move for w, move in zip(self._weights, moves, strict=True)])
            anderson.observe(np.concatenate(parts), residual, dot(residual, residual))
            if (mixed := anderson.extrapolate()) is not None:
                x, limits.rooms, *rest = np.split(mixed, np.cumsum([part.size for part in parts[:-1]]))
                arguments, self._ys = rest[: len(terms)], rest[len(terms) :]

    def _system(self, face: Face, maps: list[Operator], arguments: list[Array], renew: bool) -> System | None:
        """By the Schur complement on the face, so that the free coordinates' factor serves one face after another."""
        self.work += self._face_cost(face) + renew * self._free_cost
        if renew:
            self._weights = self._curvatures(arguments)
        own, cross = np.zeros((face.size, face.size)), np.zeros((self._free.size, face.size))
        for free_map, face_map, weights in zip(self._free_maps, maps, self._weights, strict=True):
            if face_map.entries:
                own += to_dense(face_map.gram(weights))
                cross += free_map.adjoint_many(weigh(weights, to_dense(face_map.matrix())))
        try:
            if renew:
                grams = (
                    to_dense(each.gram(compact(w))) for each, w in zip(self._free_maps, self._weights, strict=True)
                )
                self._solve_free = cholesky_solver(reduce(np.add, grams) if self._free.size else np.zeros((0, 0)))
            through = self._solve_free(cross)
            return self._solve_free, through, cholesky_solver(own - cross.T @ through)
        except np.linalg.LinAlgError:
            return None

    def _curvatures(self, arguments: list[Array]) -> list[Array]:
        """Each row's weight in the Hessian. The equations' rows weigh alike, and far more than the others."""
        terms = self._curved.terms
        found = [
            np.zeros(0) if is_equation(t) else t.function.curvature(u) for t, u in zip(terms, arguments, strict=True)
        ]
        if any(map(is_equation, terms)):
            squares = [term.operator.row_squares() for term in terms]
            typical = sum(dot(w, each) for w, each in zip(found, squares, strict=True) if w.size) / self._rows
            stiff = (spread(evened(STIFFNESS * typical / np.where(u > 0, u, np.inf)), u.size) for u in squares)
            found = [w if w.size else weights for w, weights in zip(found, stiff, strict=True)]
        return found


def _pull(term: Term, u: Array, y: Array, weights: Array) -> Array:
    """The gradient of a loss, or of an equation's augmented Lagrangian."""
    function = term.function
    return y + weights * (u - function.upper) if isinstance(function, Box) else function.gradient(u)


def _penalty(term: Term, u: Array, weights: Array) -> float:
    function = term.function
    return dot(weights, (u - function.upper) ** 2) if isinstance(function, Box) else 0.0


def with_polish(
    form: Form, estimate: Estimate, iterate: Callable[[Point], Iterator[Iterate]], start: Point
) -> Iterator[Iterate]:
    """A method's iterates, and a polished point as soon as there is one. The method then goes on from that.

    An attempt that fails is thrown away, and none begins that would cost more than the run has.
    """
    polisher = Polisher(form)
    spacing = max(math.ceil(4 * polisher.look_cost / estimate.per_iteration), 2)
    work, next_look = estimate.setup, 2 * spacing
    for done, state in enumerate(iterate(start), 1):
        # While an attempt is in sight, a test would only repair duals that are about to be exact.
        is_in_sight = done <= IN_SIGHT and polisher.is_affordable and not polisher.work
        yield replace(state, test_now=False) if is_in_sight and state.test_now is None else state
        work += state.effort * estimate.per_iteration
        if done < next_look:
            continue
        next_look, before = done + max(spacing, done // 4), polisher.work
        if found := polisher.look(state.point(), work):
            effort = (polisher.work - before) / estimate.per_iteration
            yield replace(state, point=lambda: found, test_now=True, effort=effort)  # noqa: B023
            yield from iterate(found)
            return
