"""The least change to the duals that cancels their residual.

It is a Newton step seen from the dual side, so ill-conditioning cannot hide behind a small residual: the change is
then large, and so is the gap.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpocon, dpotrs

from compose.arrays import Array, Weights, compact, dot, length
from compose.canonical.form import Form
from compose.certificate.dual import Absorbers, Dual
from compose.certificate.tolerances import ILL_CONDITIONED, RANK_CUT
from compose.operators import NormalSystem, Operator, Select, as_operator, chain, transpose
from compose.operators.base import AFFORDABLE_ENTRIES, CALL_COST
from compose.operators.matrices import to_dense

#: How much more readily a dual moves at a kink than on a curved term, and how much less on a flat piece.
KINK_WEIGHT = 1e4
#: Rows times columns squared, up to which QR is used, since it does not square the condition number. Sparse data has
#: a cheaper factorisation, and dense data is where columns are nearly collinear.
MOST_QR_WORK, MOST_SPARSE_QR_WORK = 2e8, 4e6
#: The largest dense Hessian that stands for itself rather than being replaced by its diagonal.
MOST_HESSIAN_ROWS = 200
#: The most conjugate gradient steps after a factorisation. A few go to each nearly flat direction.
FLAT_STEPS = 30


class Repair:
    """Cancels the residual in the coordinates `free` and along the columns of `flats`.

    A term's dual moves by -W·A·z, where W is its entry in `weights`: a number, a diagonal or a small matrix.
    """

    def __init__(self, form: Form, weights: dict[int, Weights], free: Array, flats: Array | None = None) -> None:
        self.form, self.weights, self.free = form, weights, free
        self.flats = np.zeros((form.size, 0)) if flats is None else flats
        self._rows = sum(form.terms[index].function.size for index in weights)
        self._unknowns = free.size + self.flats.shape[1]
        self._work = self._rows * self._unknowns * min(self._rows, self._unknowns)
        entries = sum(form.terms[index].operator.entries for index in weights)
        most = MOST_QR_WORK if 4 * entries >= self._rows * self._unknowns else MOST_SPARSE_QR_WORK
        self.is_dense = bool(self.flats.size) or (self._work <= most and self._rows * self._unknowns < 4e6)
        #: False once QR has found columns that are neither clearly dependent nor clearly independent.
        self.has_clear_rank = True
        #: True once it has left out directions that are dependent to RANK_CUT.
        self.is_singular = False

    @cached_property
    def _operators(self) -> list[Operator]:
        return [self._restricted(self.form.terms[index].operator) for index in self.weights]

    @cached_property
    def _diagonals(self) -> list[Weights]:
        return [np.diagonal(each) if np.ndim(each) == 2 else each for each in self.weights.values()]

    @cached_property
    def _system(self) -> NormalSystem:
        return NormalSystem(self._operators, self.free.size, not any(map(np.ndim, self.weights.values()))).for_one_use()

    def _restricted(self, operator: Operator) -> Operator:
        if self.free.size == self.form.size:
            return operator
        # A large projector is no quicker than its matrix, but that would take hundreds of copies of the unknowns.
        is_bulky = operator.is_structured and operator.entries > max(AFFORDABLE_ENTRIES / 4, 4 * sum(operator.shape))
        if operator.entries <= 2 * operator.cost and not is_bulky:
            return as_operator(operator.columns(self.free))
        return chain(operator, transpose(Select(self.free, 1.0, self.form.size)))

    @property
    def cost(self) -> float:
        if self.is_dense:
            return 100 * CALL_COST + 2 * self._work
        return 100 * CALL_COST + self._system.factor_cost + 3 * self._system.solve_cost

    def is_within(self, effort: float) -> bool:
        """Asking a system for its cost may write its matrices out, so that is not done in vain."""
        if not self.is_dense and any(map(np.ndim, self.weights.values())):
            share = self.free.size / self.form.size
            entries = sum(self.form.terms[index].operator.entries for index in self.weights)
            if effort < 100 * share * entries < math.inf:
                return False
        return self.cost <= effort

    @property
    def known_cost(self) -> float:
        """The cost if it has been worked out, and else zero."""
        return self.cost if self.is_dense or "_system" in vars(self) else 0.0

    @property
    def is_exact(self) -> bool:
        return self.is_dense or self._system.exact

    @cached_property
    def _solve(self) -> Callable[..., Array]:
        if not self.is_dense:
            return self._system.factor(self._diagonals, 0.0)
        blocks = [np.zeros((1, self._unknowns))]
        for index, weight in self.weights.items():
            operator = self.form.terms[index].operator
            block = to_dense(operator.columns(self.free)) if self.free.size else np.zeros((operator.shape[0], 0))
            if self.flats.size:
                block = np.hstack([block, operator.apply_many(self.flats)])
            blocks.append(_root_times(weight, block))
        stacked = np.vstack(blocks)
        lengths = np.sqrt(np.einsum("ij,ij->j", stacked, stacked))
        lengths[lengths == 0] = 1.0
        stacked /= lengths
        if not np.isfinite(stacked).all():
            return np.zeros_like
        if len(stacked) > self._unknowns:
            stacked = np.asarray(np.linalg.qr(stacked, mode="r"))
            if np.diagonal(stacked).all() and dpocon(stacked, 1.0)[0] > ILL_CONDITIONED**-2:
                return lambda residual: dpotrs(stacked, residual / lengths)[0] / lengths
        _, values, basis = np.linalg.svd(stacked, full_matrices=False)
        kept = values > RANK_CUT * values[0]
        self.is_singular = not kept.all()
        self.has_clear_rank = kept.all() or values[0] <= ILL_CONDITIONED * values[kept].min(initial=np.inf)
        basis, squares = basis[kept] / lengths, values[kept] ** 2
        return lambda residual: (basis @ residual / squares) @ basis

    def _to_rounding(self, dual: Dual) -> Array:
        """Solve AᵀWA·z = r until what is left of r is rounding, which finds directions down to that slope.

        A factor of AᵀWA resolves only the root of that, so it serves to precondition conjugate gradients.
        """
        scales, left = dual.primal.sizes.columns[self.free], dual.residual[self.free]
        noise = dual.noise(self.free)
        if not self.is_exact:
            size = length(left / scales)
            return self._solve(left, None, noise / size) if size > noise else np.zeros(left.size)
        z, direction, fall = np.zeros(left.size), np.zeros(left.size), math.inf
        for _ in range(FLAT_STEPS):
            if not length(left / scales) > noise:
                break
            fall, before = dot(left, step := self._solve(left)), fall
            direction = step + fall / before * direction
            images = [each.apply(direction) for each in self._operators]
            weighed = [weight * image for weight, image in zip(self._diagonals, images, strict=True)]
            if not (curvature := sum(map(dot, images, weighed))) > 0:
                break
            z += fall / curvature * direction
            left = left - fall / curvature * sum(a.adjoint(w) for a, w in zip(self._operators, weighed, strict=True))
        return z

    def direction(self, dual: Dual, to_rounding: bool = False) -> Array:
        """z, which is minus the Newton step."""
        if not self._unknowns or not self.weights:
            return np.zeros(self.form.size)
        if to_rounding and not self.is_dense:
            solution = self._to_rounding(dual)
        else:
            solution = self._solve(np.concatenate([dual.residual[self.free], dual.residual @ self.flats]))
        z = self.flats @ solution[self.free.size :]
        z[self.free] += solution[: self.free.size]
        return z if math.isfinite(dot(z, z)) else np.zeros(self.form.size)

    def applied(self, dual: Dual, z: Array, travelled: Array) -> Dual:
        """The duals after the change z, which brings all changes so far to `travelled`.

        A smooth term that couples its entries takes its gradient at the new point, whose conjugate needs no formula.
        """
        new, conjugates = {}, {}
        for index, weight in self.weights.items():
            term = self.form.terms[index]
            if term.function.smooth and term.function.full_domain and not term.function.separable:
                move = -term.operator.apply(travelled)
                new[index], conjugates[index] = term.function.moved_dual(dual.primal.arguments[index], move)
            else:
                move = term.operator.apply(z)
                new[index] = dual.ys[index] - (weight @ move if np.ndim(weight) == 2 else weight * move)
        return dual.changed(new, conjugates)


def _root_times(weight: Weights, block: Array) -> Array:
    if np.ndim(weight) < 2:
        return np.sqrt(np.reshape(weight, (-1, 1))) * block
    scale = np.sqrt(np.maximum(np.diagonal(weight), 0.0))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(weight / scale / scale[:, None])
    return (vectors * np.sqrt(values * (values > 1e-14 * values[-1]))).T * scale @ block


def curvature_weight(dual: Dual, index: int) -> Weights:
    function, u = dual.form.terms[index].function, dual.primal.arguments[index]
    if not function.has_hessian:
        return uniform_weight(dual, index)
    if function.separable or function.size > MOST_HESSIAN_ROWS:
        weight = function.curvature(u)
    else:
        weight = function.hessian(u)
        weight = weight if weight.ndim == 1 else to_dense(weight)
    weight = np.where(np.isfinite(weight), weight, 0.0)
    return compact(weight) if weight.ndim == 1 else weight


def uniform_weight(dual: Dual, index: int) -> float:
    """The size of a term's dual over the size of its argument."""
    reach = length(dual.primal.arguments[index]) + 1e-3 * length(dual.primal.typical(index))
    return length(dual.ys[index]) / reach if reach else 1.0


def _term_sizes(dual: Dual) -> float:
    return (dual.primal.plain or dual.primal).term_sizes(dual.ys) or 1.0


def kinks(dual: Dual, index: int, term_sizes: float) -> tuple[Array, Array]:
    """For a separable term, the entries whose dual can move while the argument stays; and each entry's weight."""
    function, u, y = dual.form.terms[index].function, dual.primal.arguments[index], dual.ys[index]
    size = dual.primal.typical(index) + np.abs(u)
    size = np.where(size > 0, size, size.max() or 1.0)
    steps = size**2 * u.size / term_sizes
    centre, nudge = u + steps * y, 1e-4 * size
    above, below = function.prox(centre + nudge, steps), function.prox(centre - nudge, steps)
    # With no multipliers yet, a bound that is met exactly may still need one.
    at_kink = above - below <= (1e-3 if y.any() else 1.1) * nudge
    return at_kink, np.where(at_kink, KINK_WEIGHT, 1 / KINK_WEIGHT) * function.counted / steps


def free_repair(dual: Dual, absorbers: Absorbers) -> Repair:
    """For the few directions, such as an intercept, that no absorber covers."""
    form = dual.form
    weights = {
        index: _weight(dual, index)
        for index, term in enumerate(form.terms)
        if dual.primal.sizes.selections[index] is None or term.operator.support()[absorbers.free].any()
    }
    return Repair(form, weights, absorbers.free, absorbers.flats)


def _weight(dual: Dual, index: int) -> Weights:
    function = dual.form.terms[index].function
    if function.smooth:
        return curvature_weight(dual, index)
    if function.separable and function.has_prox:
        return kinks(dual, index, _term_sizes(dual))[1]
    return uniform_weight(dual, index) * function.counted


def full_repairs(dual: Dual, absorbers: Absorbers) -> list[Repair]:
    """For all coordinates: first with a weight for each entry, then with one a term, which keeps fast solves."""
    form, term_sizes = dual.form, _term_sizes(dual)
    tight = np.ones(form.size, dtype=bool)
    weights = {}
    for index, term in enumerate(form.terms):
        function = term.function
        if function.smooth or not (function.separable and function.has_prox):
            weights[index] = _weight(dual, index)
            continue
        at_kink, weights[index] = kinks(dual, index, term_sizes)
        for member in absorbers.members:
            if member.index == index and member.select.injective:
                tight[member.select.index[at_kink & (member.shares[member.select.key] > 0)]] = False
    uniform = {
        index: weight if not np.ndim(weight) else uniform_weight(dual, index) for index, weight in weights.items()
    }
    return [Repair(form, weights, np.flatnonzero(tight)), Repair(form, uniform, np.arange(form.size))]
