"""The two blocks of ADMM and Douglas-Rachford: which terms are split off, and the exact minimisation over the rest."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights
from compose.backends.splits.equilibration import gram_scale, row_weights
from compose.backends.splits.parts import SAME_CURVATURE, Duals, Part, ProxPart
from compose.backends.splits.stack import ProxStack
from compose.canonical.form import Form, Term
from compose.operators import CALL_COST, NormalSystem, chain, diagonal
from compose.operators.solves.system import kept_system

#: The weight of ‖x - x_old‖², relative to the system. It lets x run off along a ray that no term resists.
DAMPING = 1e-10
#: Conjugate gradient steps in a typical warm solve.
WARM_CG_STEPS = 8
#: Up to this many variables every solve costs about the same, and a forecast need not look for the best.
FEW_COLUMNS = 64
#: The tolerance of an iterative solve that stands for the exact one of a published iteration.
EXACT_SOLVE = 1e-12

#: (Mᵀ(penalty · target), the last x, the tolerance of an iterative solve) -> (x, the duals of the kept terms).
Minimiser = Callable[[Array, Array, float], tuple[Array, Callable[[], Duals]]]


def diagonal_hessian(term: Term) -> Weights | None:
    """The Hessian of a weighted sum of squares, as one number if it is constant; None for any other function."""
    if not (term.function.quadratic and term.function.separable):
        return None
    return term.function.curvature_bound


class ADMMBlocks:
    """min g(x) + P(Mx + offset). g holds the linear term and the sums of squares, and P the terms that are split off.

    Where g + ‖Mx‖² has a diagonal Hessian, g also keeps the prox terms, and minimising it is a prox.
    """

    def __init__(self, form: Form, equilibrate: bool, always_split: bool = False) -> None:
        """`always_split`: leave P something to hold, even if g could take every term."""
        self.form = form
        self._equilibrate = equilibrate
        hessians = {i: diagonal_hessian(form.terms[i]) for i in form.indices("smooth")}
        self._hessians = {i: hessian for i, hessian in hessians.items() if hessian is not None}
        self._candidates = form.indices("prox")
        taken = {*self._hessians, *self._candidates}
        self._others = [i for i in range(len(form.terms)) if i not in taken]
        self.is_diagonal = all(form.terms[i].operator.selection() is not None for i in [*self._hessians, *self._others])
        may_keep = self.is_diagonal and bool(self._others or not always_split)
        self.kept = [i for i in self._candidates if may_keep and self._can_keep(form.terms[i])]
        self.split = sorted({*self._others, *self._candidates} - {*self.kept})

    def _can_keep(self, term: Term) -> bool:
        """Whether the diagonal gives a prox term a finite step, constant on its groups, whatever the penalties."""
        assert term.selection is not None
        key, squares = term.selection.key, np.square(term.selection.weights)
        shares = [self._diagonals[i][key] / squares for i in [*self._hessians, *self._others]]
        if not np.all(sum(shares) > 0):
            return False
        pool = term.function.pool
        return term.function.separable or all(np.allclose(pool(s), s, rtol=SAME_CURVATURE, atol=0) for s in shares)

    @cached_property
    def _weights(self) -> dict[int, Weights]:
        """The fixed weights on the rows of each term; a penalty multiplies those of a term that is split off."""
        terms = self.form.terms
        return {i: row_weights(terms[i]) if self._equilibrate else 1.0 for i in range(len(terms))} | self._hessians

    @cached_property
    def _diagonals(self) -> dict[int, Array]:
        return {i: self.form.terms[i].operator.column_squares(w) for i, w in self._weights.items()}

    @property
    def row_weights(self) -> list[Weights]:
        return [self._weights[i] for i in self.split]

    @cached_property
    def gram_scales(self) -> Array:
        return np.array([gram_scale(self.form.terms[i], self._weights[i]) for i in self.split])

    @cached_property
    def quadratic_scale(self) -> float:
        return sum(gram_scale(self.form.terms[i], hessian) for i, hessian in self._hessians.items())

    @cached_property
    def _unweighted_system(self) -> NormalSystem:
        """What forecasts go by, since the row weights take a pass over the data."""
        operators = [self.form.terms[i].operator for i in [*self._hessians, *self.split]]
        return kept_system(operators, self.form.size, not any(map(np.ndim, self._hessians.values())))

    @cached_property
    def system(self) -> NormalSystem:
        """The row weights go into the operators, so that a change of penalty reuses their Gram matrices."""
        if not any(np.ndim(self._weights[i]) for i in [*self._hessians, *self.split]):
            return self._unweighted_system
        operators = []
        for i in [*self._hessians, *self.split]:
            operator, weights = self.form.terms[i].operator, self._weights[i]
            operators.append(chain(diagonal(np.sqrt(weights)), operator) if np.ndim(weights) else operator)
        return kept_system(operators, self.form.size, True)

    @property
    def kind(self) -> str:
        return "diagonal" if self.is_diagonal else self.system.kind

    @property
    def exact(self) -> bool:
        return self.is_diagonal or self.system.exact

    @property
    def factor_cost(self) -> float:
        size = self.form.size
        if self.is_diagonal:
            return 4.0 * size
        if size <= FEW_COLUMNS:
            return 30 * CALL_COST + size * sum(term.operator.cost for term in self.form.terms) / 30
        return self._unweighted_system.factor_cost

    @cached_property
    def iteration_cost(self) -> float:
        split = Part(self.form, self.split)
        if self.is_diagonal:
            solve = Part(self.form, self.kept).prox_cost + 4.0 * self.form.size
        elif self.form.size <= FEW_COLUMNS:
            solve = 4 * CALL_COST
        elif self._unweighted_system.exact:
            solve = self._unweighted_system.solve_cost
        else:
            solve = WARM_CG_STEPS * (Part(self.form, [*self._hessians]).operator_cost + split.operator_cost)
        rows = sum(term.function.size for term in split.terms)
        return solve + split.operator_cost + split.prox_cost + 24.0 * rows + 12 * CALL_COST

    @cached_property
    def _constant_pull(self) -> Array:
        """Minus the gradient of the linear term and the sums of squares at the origin."""
        pull = -self.form.linear
        for i, hessian in self._hessians.items():
            if (term := self.form.terms[i]).offset is not None:
                pull = pull - term.operator.adjoint(hessian * term.offset)
        return pull

    def parts(self, accuracy: float | None, move_share: float = 0.0) -> tuple[ProxStack, ProxPart]:
        """The split and the kept terms, for one run."""
        return ProxStack(self.form, self.split, accuracy, move_share), ProxPart(
            self.form, self.kept, accuracy, move_share
        )

    def minimiser(self, penalties: Array, kept: ProxPart) -> Minimiser:
        """Prepare argmin g(x) + ½‖Mx - target‖², the norm weighted by the penalties."""
        return self._divide(penalties, kept) if self.is_diagonal else self._solve(penalties)

    def _divide(self, penalties: Array, kept: ProxPart) -> Minimiser:
        total = sum((self._diagonals[i] for i in self._hessians), np.zeros(self.form.size))
        total = sum((rho * self._diagonals[i] for rho, i in zip(penalties, self.split, strict=True)), total)
        loose = np.flatnonzero(total == 0)
        total[loose] = total.max(initial=0.0) or 1.0
        step: Weights = 1 / float(total[0]) if total.size and np.ptp(total) <= 1e-14 * total[0] else 1 / total

        def minimise(pull: Array, x: Array, _: float) -> tuple[Array, Callable[[], Duals]]:
            centre = self._constant_pull + pull
            centre *= step
            centre[loose] += x[loose]
            new = kept.prox(centre, step)
            return new, lambda: kept.duals((centre - new) / step)

        return minimise

    def _solve(self, penalties: Array) -> Minimiser:
        def scalar(weights: Weights) -> float:
            return 1.0 if isinstance(weights, np.ndarray) else weights

        weights: list[Weights] = [*map(scalar, self._hessians.values()), *map(float, penalties)]
        damping = DAMPING * self._least_scale(penalties) if self._may_drift else 0.0
        solve = self.system.factor(weights, damping)

        def minimise(pull: Array, x: Array, tol: float) -> tuple[Array, Callable[[], Duals]]:
            rhs = self._constant_pull + pull
            return solve(rhs + damping * x if damping else rhs, x, tol), dict

        return minimise

    def _least_scale(self, penalties: Array) -> float:
        return min(float((penalties * self.gram_scales).min(initial=math.inf)), self.quadratic_scale or math.inf)

    @cached_property
    def _may_drift(self) -> bool:
        """Whether the linear term may have a part in the system's null space."""
        held = np.zeros(self.form.size, dtype=bool)
        for i in self._candidates:
            if (select := self.form.terms[i].selection) is not None:
                held[select.key] = True
        return bool(self.form.linear.any()) and not held.all()
