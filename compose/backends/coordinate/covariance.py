"""Sparse inverse covariance, by block coordinate ascent on the dual (Banerjee et al. 2008; Friedman et al. 2008)."""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial

import numpy as np

from compose import budget
from compose.arrays import EPSILON, Array, dot
from compose.atoms import NegLogDet
from compose.atoms.spectral import log_det
from compose.backends.base import Estimate, Iterate
from compose.backends.coordinate.penalty import PenaltyTerms, Unsupported
from compose.backends.splits.parts import assemble
from compose.canonical.form import Form, Point
from compose.canonical.rewrites.base import sums
from compose.functions import PSDCone
from compose.kernels.covariance import sweep_columns
from compose.operators import CALL_COST, Operator
from compose.operators.base import like_ratio
from compose.operators.matrices import spread
from compose.operators.solves.decompositions import inverse

#: The work (about a second) after which a sweep pauses, so that the solve loop hears from the method.
MOST_WORK = 4e9
#: Below this order other methods finish long before Numba has loaded, which takes about this much work.
LEAST_ORDER, LOADING_WORK = 64, 2e9
#: The forecast: the share of the entries that are not zero, and the number of sweeps.
USUAL_DENSITY, USUAL_SWEEPS = 0.15, 8
#: The gap is computed once a sweep gains less than this many times the gap that would pass.
NEAR = 30.0
#: A gap of this many times `tol` is worth a test, which has room for nearly ten.
PASSING_GAP = 7.0
#: Entries that mirror each other may differ by this share of the largest, which is rounding.
ASYMMETRY = 1e-13


def has_log_det(form: Form) -> bool:
    return any(sums(term.function, NegLogDet) for term in form.terms)


class CovarianceSelection:
    """min -weight · log det X + <linear, x> + penalty, where x holds X's entries and every kink or bound is at zero.

    The dual maximises log det W over a box. Raises `Unsupported` for any other form.
    """

    recurrence = (
        r"\beta \leftarrow \arg\min_\beta \tfrac12 \beta^\top W_{-j,-j}\, \beta"
        r" - \min_{w \in \text{box}_j} \langle w, \beta \rangle \quad \text{for each column } j",
        r"W_{-j,j} \leftarrow W_{-j,-j}\, \beta",
        r"X_{jj} \leftarrow 1 / (W_{jj} - \langle W_{-j,j}, \beta \rangle),\qquad X_{-j,j} \leftarrow -X_{jj}\, \beta",
    )

    def __init__(self, form: Form) -> None:
        self.form = form
        self._at, *others = (i for i, term in enumerate(form.terms) if sums(term.function, NegLogDet))
        term = form.terms[self._at]
        function, select = term.function, term.operator.selection()
        assert sums(function, NegLogDet)
        if others or function.rows > 1 or not function.smooth or select is None or term.offset is not None:
            raise Unsupported("It takes only one log det, of a matrix variable itself.")
        self.n, self._weight, self._select = math.isqrt(function.size), float(np.max(function.weights)), select
        self._counts = np.bincount(select.index, minlength=form.size)
        index, self._scales = self._square(select.index), self._square(spread(select.weights, function.size))
        is_triangle = 2 * form.size == function.size + self.n and np.array_equal(index, index.T)
        is_plain = self._scales.min() > 0 and np.array_equal(self._scales, self._scales.T)
        if not (self._counts.all() and is_plain and (is_triangle or form.size == function.size)):
            raise Unsupported("The variables are not just the entries of the matrix in log det.")
        #: The cones that only repeat the domain of log det.
        self._idle = [
            i
            for i, other in enumerate(form.terms)
            if isinstance(other.function, PSDCone) and other.offset is None and self._is_matrix(other.operator)
        ]
        self._penalties = PenaltyTerms(form, [i for i in range(len(form.terms)) if i not in (self._at, *self._idle)])
        self._lower, self._upper = self._box()

    def _square(self, flat: Array) -> Array:
        return flat.reshape(self.n, self.n)

    def _is_matrix(self, operator: Operator) -> bool:
        return (like_ratio(operator, self._select) or 0.0) > 0

    def _box(self) -> tuple[Array, Array]:
        """The diagonal of X is positive, so that of W is fixed."""
        penalty, index = self._penalties.total, self._select.index
        breaks = np.append(penalty.lower, penalty.upper) if penalty.is_bounded else np.zeros(0)
        if penalty.labels is not None or penalty.kink.any() or breaks[np.isfinite(breaks)].any():
            raise Unsupported(
                "Beside log det, every penalty must be on single entries, with its kink or bound at zero."
            )
        units = self._weight * self._scales * self._square(self._counts[index])
        slopes = penalty.slopes(np.zeros(self.form.size))
        lower, upper = (self._square((self.form.linear + slope)[index]) / units for slope in slopes)
        np.fill_diagonal(lower, upper.diagonal())
        if not (upper.diagonal().min() > 0 and upper.diagonal().max() < np.inf):
            raise Unsupported("A diagonal entry has no positive cost, or is bounded by zero.")
        if self.form.size < index.size:
            return lower, upper
        rounding = ASYMMETRY * upper.diagonal().max()
        if not all(np.allclose(side, side.T, rtol=0, atol=rounding) for side in (lower, upper)):
            raise Unsupported("The matrix in log det is not a symmetric variable, and its costs are not symmetric.")
        return np.minimum(lower, lower.T), np.maximum(upper, upper.T)

    def _inside(self, W: Array) -> Array:
        return np.minimum(np.maximum(W, self._lower), self._upper)

    @cached_property
    def _sample(self) -> Array:
        """The point of the box that is nearest to the sample covariance."""
        index = self._select.index
        S = self._square((self.form.linear / self._counts)[index]) / (self._weight * self._scales)
        return self._inside((S + S.T) / 2)

    def _definite_near(self, aim: Array) -> tuple[Array, float] | None:
        """A definite point of the box, and its log det: the nearest to `aim`, or else one on the way there from S."""
        W = self._inside(aim)
        if math.isfinite(value := log_det(W)):
            return W, value
        way = aim - self._sample
        np.fill_diagonal(way, 0.0)
        moving = way != 0
        share = float(((W - self._sample)[moving] / way[moving]).min(initial=1.0))
        W = self._inside(self._sample + share * way)
        return (W, value) if math.isfinite(value := log_det(W)) else None

    @cached_property
    def _cold(self) -> tuple[Array, float] | None:
        return self._definite_near(np.diag(self._upper.diagonal()))

    def refusal(self) -> str | None:
        return None if self._cold else "It finds no definite covariance matrix to start from."

    def estimate(self) -> Estimate:
        n, active = self.n, USUAL_DENSITY * self.n
        sweep = n * (n * (active + 20) + 8 * active * (active + 20)) + 20 * CALL_COST
        setup = n**3 / 4 + LOADING_WORK * (n < LEAST_ORDER)
        return Estimate.of_parts("log det", setup, {"step": sweep}, USUAL_SWEEPS, 0.0)

    def _start(self, start: Point) -> tuple[Array, float, Array, Array]:
        assert self._cold is not None
        X, dual = self._square(self._select.apply(start.x)), start.duals[self._at]
        if X.any() and math.isfinite(log_det(X := (X + X.T) / 2)):
            aim = inverse(X) if dual is None else self._square(dual) / -self._weight
            if warm := self._definite_near((aim + aim.T) / 2):
                return *warm, np.eye(self.n) - X / X.diagonal()[:, None], X.diagonal().copy()
        W, value = self._cold
        return W.copy(), value, np.zeros_like(W), 1 / W.diagonal()

    def iterate(self, start: Point, tol: float) -> Iterator[Iterate]:
        W, value, regressions, precisions = self._start(start)
        usual = self.estimate().per_iteration
        column, gain, sweeps = 0, 0.0, 0
        while column or not sweeps or gain > EPSILON:
            budget.check()
            most = max(min(MOST_WORK, budget.current().work_left), 0.0)
            more, work, following = sweep_columns(W, self._lower, self._upper, regressions, precisions, column, most)
            gain, column, sweeps = more + gain * bool(column), following, sweeps + (not following)
            pair = cache(partial(self._pair, W, regressions, precisions))
            value, may_pass = value + more, False
            if not column and not gain > NEAR * self._room(value, tol):
                _, _, gap, value = pair()
                may_pass = gap <= self._room(value, tol)
            test_now = may_pass or (False if column or sweeps < 2 * USUAL_SWEEPS else None)
            yield Iterate(partial(self._point, pair), {"W": W}, test_now, work / usual)

    def _room(self, value: float, tol: float) -> float:
        """The gap that would pass, over the weight."""
        level = value + self.n
        return PASSING_GAP * tol * min(abs(level), abs(level + self.form.constant / self._weight))

    def _pair(self, W: Array, regressions: Array, precisions: Array) -> tuple[Array, Array, float, float]:
        """x and a W in the box, their gap over the weight, and log det W. Both err only to second order."""
        X = regressions * (-0.5 * precisions)[:, None]
        X = X + X.T
        np.fill_diagonal(X, precisions)
        tight = np.where(X > 0, self._upper, np.where(X < 0, self._lower, self._inside(W)))
        primal, dual = log_det(X), log_det(tight)
        # Far from the solution, the columns do not yet make up definite matrices.
        if not math.isfinite(primal + dual):
            return self._coordinates(X if math.isfinite(primal) else np.diag(precisions)), W, math.inf, log_det(W)
        return self._coordinates(X), tight, dot(X.ravel(), tight.ravel()) - self.n - primal - dual, dual

    def _coordinates(self, X: Array) -> Array:
        x = np.empty(self.form.size)
        x[self._select.index] = (X / self._scales).ravel() + 0.0
        return x

    def _point(self, pair: Callable[[], tuple[Array, Array, float, float]]) -> Point:
        x, W, _, _ = pair()
        dual = -self._weight * W.ravel()
        idle = {index: np.zeros(dual.size) for index in self._idle}
        shares = self._penalties.duals(x, self.form.linear + self._select.adjoint(dual))
        return assemble(self.form, x, {self._at: dual}, idle, shares)
