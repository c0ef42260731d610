"""The homogeneous embedding of a cone programme with a quadratic objective (Andersen and Ye, 1999).

    Px + Aᵀz + qτ = 0,    Ax + s - bτ = 0,    κ + <q, x> + <b, z> + xᵀPx/τ = 0

At a solution either τ > 0 and (x, s, z)/τ is optimal, or κ > 0 and x or z is a ray.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, dot
from compose.backends.interior_point.conic import Programme
from compose.backends.interior_point.kkt import ConeSystem
from compose.backends.interior_point.path import (
    EXACT,
    FALLBACK_ERROR,
    LEAST_SIZE,
    LEAST_VALUE,
    MODEL_ALLOWANCE,
    MOST_STEPS,
    SHORT_STEP,
    SHORTENING,
)
from compose.backends.interior_point.refinement import refined
from compose.backends.interior_point.symmetric import reach

#: Steps in which μ must halve.
HALVING_STEPS = 15
#: Below this error only the error counts as progress, and it must halve within three steps.
NEARLY_SOLVED = 1e-7
#: The shares of the KKT error to which the predictor and the corrector are refined, and up to which one is usable.
PREDICTOR_SHARE, CORRECTOR_SHARE, SOUND_SHARE = 0.03, 1e-4, 0.1
#: How far towards the boundary the predictor and the corrector go.
PREDICTOR_REACH, CORRECTOR_REACH = 0.9999, 0.99
#: While a step that leaves the neighbourhood of the path is still this long, it is shortened more gently.
GENTLE_ABOVE, GENTLE_SHORTENING = 0.3, 0.85
#: The regularisation follows the ratio of x to z only this far.
MOST_IMBALANCE = 1e6
#: Below this τ, x/τ and its square may overflow.
LEAST_TAU = 1e-60


@dataclass(frozen=True)
class EmbeddedPoint:
    programme: Programme
    x: Array
    z: Array
    s: Array
    tau: float
    kappa: float

    @cached_property
    def model(self) -> tuple[Matrix, Array, float]:
        """P, q and the constant, with the smooth terms' quadratic models at x/τ."""
        P, q, constant = self.programme.P, self.programme.q, self.programme.constant
        for columns, curve in self.programme.curves:
            u = self.x[columns] / self.tau
            slope, hessian = curve.gradient(u), curve.hessian(u)
            block = sp.coo_array(sp.diags_array(hessian) if hessian.ndim == 1 else hessian)
            P = P + sp.csr_array((block.data, (columns[block.row], columns[block.col])), shape=P.shape)
            q = q + np.bincount(columns, slope - block @ u, q.size)
            constant += curve.value(u) - dot(u, slope - block @ u / 2)
        return P, q, constant

    @cached_property
    def _bent(self) -> Array:
        return self.model[0] @ self.x

    @cached_property
    def residual(self) -> Array:
        """That of the first equation, then that of the second."""
        programme = self.programme
        dual = self._bent + programme.At @ self.z + self.model[1] * self.tau
        return np.concatenate([dual, programme.A @ self.x + self.s - programme.b * self.tau])

    @cached_property
    def gap(self) -> float:
        return dot(self.s, self.z) + self.tau * self.kappa

    @cached_property
    def _means(self) -> tuple[float, ...]:
        return tuple(float(np.abs(v).sum()) / max(v.size, 1) + LEAST_SIZE * self.tau for v in (self.x, self.z))

    @property
    def balance(self) -> float:
        return min(max(self._means[0] / self._means[1], 1 / MOST_IMBALANCE), MOST_IMBALANCE)

    @cached_property
    def weights(self) -> Array:
        floors = self._means[0], self._means[1] * self.programme.tightness
        return np.concatenate([np.abs(self.x) + floors[0], np.abs(self.z) + floors[1]])

    @cached_property
    def kkt_error(self) -> float:
        """<s, z> + τκ + <weights, |residual|>."""
        return self.gap + dot(self.weights, np.abs(self.residual))

    @cached_property
    def error(self) -> float:
        """About how far the objective at x/τ may be from the optimum, relatively."""
        value = dot(self.x, self.model[1] + self._bent / (2 * self.tau)) / self.tau + self.model[2]
        return self.kkt_error / self.tau / self.tau / (abs(value) + LEAST_VALUE)

    def moved(self, direction: "Direction", step: float) -> "EmbeddedPoint":
        x, z, s = self.x + step * direction.x, self.z + step * direction.z, self.s + step * direction.s
        return EmbeddedPoint(
            self.programme, x, z, s, self.tau + step * direction.tau, self.kappa + step * direction.kappa
        )


@dataclass(frozen=True)
class Direction:
    x: Array
    z: Array
    s: Array
    tau: float
    kappa: float


class _Newton:
    """The Newton equations at one state.

    A direction is sought as θ times the state itself, with θ = dτ/τ, plus a rest. The system for θ then has the
    residuals on its right instead of q and b, so it stays accurate as they vanish.
    """

    def __init__(self, system: ConeSystem, at: EmbeddedPoint) -> None:
        self.system, self.at, self.size = system, at, at.x.size
        for cone, part in at.programme.parts:
            cone.rescale(at.s[part], at.z[part])
        self._column, self._row = -at.residual, at.residual.copy()
        self._column[self.size :] += 2 * at.s
        self._row[self.size :] *= -1
        self._weights = np.append(at.weights, 1.0)
        # A matrix cone's rows are eliminated exactly. Its H is so ill-conditioned that their residual is only noise.
        self._weights[system.kept_rows : -1] = 0.0
        self.system.factor(self.at.model[0], self.at.balance)
        self._response = self.system.solve(self._column)
        #: The last unknowns that were multiplied by the matrix, and A times their x.
        self._moved = self._row, self._row
        self._pivot = self.at.gap - dot(self._row, self._response)

    def _solve(self, right: Array) -> Array:
        """The last entries are those of θ and of the third equation."""
        rest, unknowns = self.system.solve(right[:-1]), np.empty(right.size)
        unknowns[-1] = theta = (right[-1] + dot(self._row, rest)) / self._pivot
        np.multiply(theta, self._response, out=unknowns[:-1])
        unknowns[:-1] += rest
        self._solves += 1
        return unknowns

    def _multiply(self, unknowns: Array) -> Array:
        rest, theta = unknowns[:-1], unknowns[-1]
        image, self._moved = np.empty(unknowns.size), (unknowns, self.at.programme.A @ rest[: self.size])
        np.multiply(-theta, self._column, out=image[:-1])
        self.system.add_product(image[:-1], rest, self._moved[1])
        image[-1] = theta * self.at.gap - dot(self._row, rest)
        return image

    def direction(self, share: float, offset: Array, last_offset: float, accuracy: float | None) -> Direction:
        """The direction that removes this share of the residuals, with ds + H dz = -offset. None checks no accuracy."""
        at, size, programme = self.at, self.size, self.at.programme
        right, self._solves = np.empty(at.residual.size + 1), 0
        np.multiply(-share, at.residual, out=right[:-1])
        right[size:-1] += offset
        right[-1] = share * at.gap - last_offset - dot(at.z, offset)
        if accuracy is None:
            unknowns = self._solve(right)
        else:
            unknowns, residual = refined(self._solve, self._multiply, right, self._weights, accuracy * at.kkt_error)
            self.is_sound = residual <= SOUND_SHARE * at.kkt_error
            self.system.is_accurate = self.is_sound and self._solves == 1
        rest, theta = unknowns[:-1], unknowns[-1]
        dz = rest[size:] + theta * at.z
        ds = theta * at.s - (share + theta) * at.residual[size:]
        ds -= self._moved[1] if self._moved[0] is unknowns else programme.A @ rest[:size]
        ds[: programme.equations] = 0.0
        # Tiny slacks are known best from complementarity. In the other cones H is too ill-conditioned for that.
        plain = slice(programme.equations, programme.polyhedral_rows)
        ds[plain] = -offset[plain] - at.s[plain] / at.z[plain] * dz[plain]
        return Direction(rest[:size] + theta * at.x, dz, ds, theta * at.tau, -last_offset / at.tau - theta * at.kappa)


def _longest(at: EmbeddedPoint, move: Direction) -> float:
    own = reach(np.array([at.tau, at.kappa]), np.array([move.tau, move.kappa]))
    return min([own, *(cone.reach(move.s[part], move.z[part]) for cone, part in at.programme.parts)])


def _admissible(at: EmbeddedPoint, move: Direction, step: float, degree: int, centrality: float) -> float:
    """Shorten a step until it stays near the central path of the nonsymmetric cones, and the smooth models hold."""
    cones = [(cone, part) for cone, part in at.programme.parts if not cone.symmetric]
    if not cones and not at.programme.curves:
        return step
    for _ in range(40):
        trial = at.moved(move, step)
        allowance = MODEL_ALLOWANCE * step * at.gap / at.tau**2
        if all(cone.admits(trial.s[p], trial.z[p], centrality * trial.gap / degree) for cone, p in cones) and all(
            curve.model_holds(at.x[part] / at.tau, trial.x[part] / trial.tau - at.x[part] / at.tau, allowance)
            for part, curve in at.programme.curves
        ):
            return step
        step *= GENTLE_SHORTENING if step > GENTLE_ABOVE else SHORTENING
    return 0.0


def _advance(system: ConeSystem, at: EmbeddedPoint, degree: int) -> EmbeddedPoint:
    newton, parts = _Newton(system, at), at.programme.parts
    predicted = newton.direction(1.0, at.s, at.tau * at.kappa, None if system.is_accurate else PREDICTOR_SHARE)
    reached = _admissible(at, predicted, min(1.0, PREDICTOR_REACH * _longest(at, predicted)), degree, 0.0)
    best, sigma = (0.0, predicted), (1 - reached) ** 3
    # If the corrected step is short, try one without the correction, and then one that only centres.
    for centring, trust in ((sigma, min(1.0, reached / SHORT_STEP)), (max(sigma, 0.5), 0.0), (1.0, 0.0)):
        target, offset = centring * at.gap / degree, np.zeros(at.s.size)
        for cone, part in parts:
            offset[part] = cone.offset(trust * predicted.s[part], predicted.z[part], target)
        last_offset = at.tau * at.kappa + trust * predicted.tau * predicted.kappa - target
        move = newton.direction(1 - centring, offset, last_offset, CORRECTOR_SHARE)
        if not newton.is_sound and at.error > FALLBACK_ERROR and system.fall_back():
            return _advance(system, at, degree)
        step = _admissible(at, move, min(1.0, CORRECTOR_REACH * _longest(at, move)), degree, 1.0)
        best = max(best, (step, move), key=lambda pair: pair[0])
        if step > SHORT_STEP:
            break
    return at.moved(best[1], best[0])


def _start(programme: Programme) -> EmbeddedPoint:
    s = np.concatenate([np.zeros(programme.equations), *(cone.centre() for cone in programme.cones)])
    x, z, plain = np.zeros(programme.q.size), s.copy(), slice(programme.equations, programme.polyhedral_rows)
    s[plain] = np.maximum(1.0, programme.b[plain])
    z[plain] = 1 / s[plain]
    for columns, curve in programme.curves:
        x[columns] = curve.start(x[columns])
    return EmbeddedPoint(programme, x, z, s, 1.0, 1.0)


def embed(programme: Programme, most_pivoting: float) -> Iterator[EmbeddedPoint]:
    """The iterates, for as long as they make progress."""
    system, at = ConeSystem(programme, most_pivoting), _start(programme)
    degree = 1 + sum(cone.degree for cone in programme.cones)
    record, least, idle = np.inf, np.inf, 0
    for _ in range(MOST_STEPS):
        try:
            at = _advance(system, at, degree)
        except np.linalg.LinAlgError:
            return
        if not (np.isfinite(at.kkt_error) and at.tau > LEAST_TAU):
            return
        yield at
        # Near a solution only the error counts; elsewhere a falling μ may be leading to a ray.
        progress = at.error < 0.5 * least or (least > NEARLY_SOLVED and at.gap < 0.5 * record)
        record, least, idle = (at.gap, min(least, at.error), 0) if progress else (record, least, idle + 1)
        if at.error < EXACT or idle > (3 if least < NEARLY_SOLVED else HALVING_STEPS):
            return
