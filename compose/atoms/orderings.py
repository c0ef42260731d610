"""Functions of a row's entries in sorted order, and the smooth maximum."""

from collections.abc import Hashable, Iterator

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights
from compose.atoms.base import DOMAIN_SLACK, ConvexAtom, register
from compose.atoms.cones import ConeBuilder, Forms, concatenate
from compose.atoms.expansions import Expansion, by_rank
from compose.atoms.norms import magnitude_bounds
from compose.atoms.roots import TINY, row_dots, solve_increasing
from compose.atoms.sublinear import Norm, Sublinear, project_simplex, row_numbers, scale_to_total, water_levels
from compose.errors import DataError
from compose.kernels.rows import pool_rows


def _descending(U: Array) -> Array:
    return np.sort(U, axis=1)[:, ::-1]


def _unsorted(order: Array, ranked: Array) -> Array:
    entries = np.empty(order.shape)
    np.put_along_axis(entries, order, ranked, axis=1)
    return entries


def _weights_by_rank(U: Array, weights: Array) -> Array:
    return _unsorted(np.argsort(-U, axis=1), weights[None])


def _split_by_rank(V: Array, weights: Array, steps: Weights) -> tuple[Array, Array]:
    """The prox of Σ weightsᵢ·(the i-th largest entry), and `V` less that."""
    order = np.argsort(-V, axis=1)
    ranked = np.ascontiguousarray(np.take_along_axis(V, order, axis=1))
    fits, rests = pool_rows.sized(V.size)(ranked, weights, np.full(len(V), np.ravel(steps), dtype=float))
    return _unsorted(order, fits), _unsorted(order, rests)


def _on_simplex(Y: Array) -> Array:
    return (Y.min(axis=1) >= -DOMAIN_SLACK) & (np.abs(Y.sum(axis=1) - 1) <= DOMAIN_SLACK)


def _sum_largest_graph(builder: ConeBuilder, U: Forms, count: float) -> Forms:
    if count >= U.shape[1]:
        return U.sum(axis=1)
    cuts, excess = builder.variable(U.shape[0]), builder.variable(*U.shape)
    builder.nonneg(concatenate([excess, excess + cuts.reshape(-1, 1) - U]))
    return count * cuts + excess.sum(axis=1)


def _comparisons(width: int) -> Iterator[tuple[Array, Array]]:
    """The rounds of Batcher's merge exchange, each a set of disjoint pairs of positions to put in order."""
    bits = [1 << power for power in reversed(range((width - 1).bit_length()))]
    for bit in bits:
        for distance, wanted in [(bit, 0)] + [(higher - bit, bit) for higher in bits if higher > bit]:
            first = np.flatnonzero(np.arange(width - distance) & bit == wanted)
            yield first, first + distance


def _majorant(builder: ConeBuilder, U: Forms) -> Forms:
    """Descending rows that majorise those of `U`, from a sorting network whose maxima are only upper bounds."""
    rows, width = U.shape
    wires, count, gates = np.arange(width), width, []
    for first, second in _comparisons(width):
        outputs = count + np.arange(2 * first.size).reshape(2, -1)
        gates.append(np.vstack([wires[first], wires[second], outputs]))
        wires[first], wires[second] = outputs
        count += outputs.size
    carried = concatenate([U, builder.variable(rows, count - width)], axis=1)
    left, right, larger, smaller = (carried[:, wire] for wire in np.hstack(gates))
    ranked = carried[:, wires]
    builder.zero(larger + smaller - left - right)
    builder.nonneg(concatenate([larger - left, larger - right, ranked[:, :-1] - ranked[:, 1:]], axis=1))
    return ranked


@register
class Max(Sublinear):
    name = "max"
    latex = r"\max\left(%s\right)"
    formula = "max uᵢ"
    prox_formula = "cap at a level found by sorting"
    polyhedral = True
    entry_cost = 60.0

    def monotonicity(self, sign: int) -> int:
        return 1

    def values(self, U: Array) -> Array:
        return U.max(axis=1)

    def subgradient(self, U: Array) -> Array:
        largest = np.equal(U, U.max(axis=1, keepdims=True))
        return largest / np.maximum(largest.sum(axis=1, keepdims=True), 1)

    def prox(self, V: Array, steps: Weights) -> Array:
        return np.minimum(V, water_levels(V, steps))

    def project_dual(self, V: Array, radii: Weights) -> Array:
        return project_simplex(V, radii)

    def in_dual(self, Y: Array) -> Array:
        return _on_simplex(Y)

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        Y = Y / weights
        return scale_to_total(self, Y, Y.sum(axis=1))

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        return np.minimum(V, levels[:, None])

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        heights = water_levels(V, -levels[:, None], 1.0)
        return np.minimum(V, heights), heights[:, 0]

    def expansion(self, U: Array) -> Expansion:
        return by_rank(U, np.eye(1, U.shape[1])[0])

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(U.shape[0], 1)
        builder.nonneg(bounds - U)
        return bounds.reshape(-1)


@register
class SumLargest(Sublinear):
    name = "sum_largest"
    formula = "the sum of the k largest entries; a fractional k takes that share of the next"
    prox_formula = "sort, then isotonic regression"
    polyhedral = True
    entry_cost = 150.0

    def __init__(self, k: float) -> None:
        if not 0 < k < np.inf:
            raise DataError(f"sum_largest needs a positive number of entries, but k is {k}.")
        self.k = float(k)
        self.latex = rf"\operatorname{{sum\_largest}}_{{{k:g}}}\left(%s\right)"

    @property
    def parameters(self) -> Hashable:
        return self.k

    def _weights(self, U: Array) -> Array:
        return np.clip(self.k - np.arange(U.shape[1]), 0.0, 1.0)

    def monotonicity(self, sign: int) -> int:
        return 1

    def values(self, U: Array) -> Array:
        counted = int(np.ceil(self.k))
        return _descending(U)[:, :counted] @ self._weights(U)[:counted]

    def subgradient(self, U: Array) -> Array:
        return _weights_by_rank(U, self._weights(U))

    def prox(self, V: Array, steps: Weights) -> Array:
        return _split_by_rank(V, self._weights(V), steps)[0]

    def project_dual(self, V: Array, radii: Weights) -> Array:
        return np.clip(_split_by_rank(V, self._weights(V), radii)[1], 0.0, radii)

    def in_dual(self, Y: Array) -> Array:
        return _on_simplex(Y / min(self.k, Y.shape[1])) & (Y.max(axis=1) <= 1 + DOMAIN_SLACK)

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        Y = Y / weights
        return scale_to_total(self, Y, Y.sum(axis=1) / min(self.k, Y.shape[1]))

    def expansion(self, U: Array) -> Expansion:
        return by_rank(U, self._weights(U))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        return _sum_largest_graph(builder, U, self.k)


@register
class SortedL1(Norm):
    name = "sorted_l1"
    latex = r"\sum_i w_i \left|%s\right|_{(i)}"
    formula = "Σ wᵢ·(the i-th largest |u|), for nonincreasing w ≥ 0"
    prox_formula = "sort, then isotonic regression"
    polyhedral = True
    entry_cost = 150.0

    def __init__(self, weights: Array) -> None:
        self.weights = np.array(weights, dtype=float).ravel()
        if not (np.isfinite(self.weights).all() and (np.diff(self.weights, append=0.0) <= 0).all()):
            raise DataError("The weights of sorted_l1 must be finite, nonnegative and nonincreasing.")

    @property
    def parameters(self) -> Hashable:
        return self.weights.tobytes()

    def values(self, U: Array) -> Array:
        return _descending(np.abs(U)) @ self.weights

    def dual_norms(self, Y: Array) -> Array:
        if not self.weights[0]:
            return np.where(Y.any(axis=1), np.inf, 0.0)
        return (np.cumsum(_descending(np.abs(Y)), axis=1) / np.cumsum(self.weights)).max(axis=1)

    def subgradient(self, U: Array) -> Array:
        return np.sign(U) * _weights_by_rank(np.abs(U), self.weights)

    def prox(self, V: Array, steps: Weights) -> Array:
        return np.sign(V) * np.maximum(_split_by_rank(np.abs(V), self.weights, steps)[0], 0.0)

    def project_dual(self, V: Array, radii: Weights) -> Array:
        sizes = np.abs(V)
        return np.sign(V) * np.minimum(_split_by_rank(sizes, self.weights, radii)[1], sizes)

    def expansion(self, U: Array) -> Expansion:
        return by_rank(U, self.weights, absolute=True)

    def setting_derivative(self, U: Array, change: Array) -> tuple[Array, Array]:
        return _descending(np.abs(U)) @ change, np.sign(U) * _weights_by_rank(np.abs(U), change)

    def setting_gradient(self, U: Array, weights: Array, moves: Array, like: Array) -> Array:
        entries = weights[:, None] * np.abs(U) + moves * np.sign(U)
        return np.take_along_axis(entries, np.argsort(-np.abs(U), axis=1), axis=1).sum(axis=0)

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        rows, width = U.shape
        sizes = magnitude_bounds(builder, U, width)
        drops = -np.diff(self.weights, append=0.0)
        if np.count_nonzero(drops) > width.bit_length() ** 2 / 4 + 1:  # The network is then the smaller.
            return (_majorant(builder, sizes) * self.weights).sum(axis=1)
        parts = (drops[i] * _sum_largest_graph(builder, sizes, float(i + 1)) for i in np.flatnonzero(drops))
        return sum(parts, Forms.of(np.zeros(rows)))


@register
class LogSumExp(ConvexAtom):
    name = "log_sum_exp"
    latex = r"\log\sum\exp\left(%s\right)"
    formula = "log Σ exp uᵢ"
    gradient_formula = "softmax(u)"
    prox_formula = "Newton's method on the normaliser"
    constants = "Lipschitz 1/2"
    smooth = has_hessian = has_hidden_terms = True
    entry_cost = 2000.0

    @property
    def lipschitz(self) -> float:
        return 0.5

    def monotonicity(self, sign: int) -> int:
        return 1

    def values(self, U: Array) -> Array:
        return self.values_and_gradient(U)[0]

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        return np.ones(len(U))  # The sum's relative error is an absolute one in its logarithm.

    def gradient(self, U: Array) -> Array:
        return self.values_and_gradient(U)[1]

    def values_and_gradient(self, U: Array) -> tuple[Array, Array]:
        top = U.max(axis=1)
        shares = np.exp(U - top[:, None])
        totals = shares.sum(axis=1)
        shares /= totals[:, None]
        return top + np.log(totals), shares

    def curvature(self, U: Array) -> Array:
        shares = self.gradient(U)
        return shares * (1.0 - shares)

    def hessian(self, U: Array, weights: Weights) -> Matrix:
        rows, width = U.shape
        shares = self.gradient(U)
        blocks = (weights * shares)[:, :, None] * (np.eye(width) - shares[:, None, :])
        return blocks[0] if rows == 1 else sp.bsr_array((blocks, np.arange(rows), np.arange(rows + 1))).tocsr()

    def _gradient_at_prox(self, V: Array, steps: Weights) -> Array:
        """The moves z = v - u solve z + log z = v + c, which is Wright's ω, with the c that makes Σz the step."""
        from scipy.special import wrightomega

        below = V - V.max(axis=1, keepdims=True)

        def excess(shifts: Array, rows: Array, totals: Weights) -> tuple[Array, Array, Array]:
            moves = wrightomega(below[rows] + shifts[:, None])
            slopes = (moves / (1 + moves)).sum(axis=1)
            return moves.sum(axis=1) - totals, slopes, 4 * (totals + slopes * np.abs(shifts))

        start = np.log(steps) - water_levels(below, steps)
        moves = wrightomega(below + solve_increasing(excess, -np.inf, np.inf, start, row_numbers(V), steps))
        return moves / moves.sum(axis=1, keepdims=True)

    def prox(self, V: Array, steps: Weights) -> Array:
        return V - steps * self._gradient_at_prox(V, steps)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return weights * self._gradient_at_prox(V / steps, weights / steps)

    def conjugates(self, Y: Array) -> Array:
        return np.where(_on_simplex(Y), row_dots(np.maximum(Y, 0.0), np.log(np.maximum(Y, TINY))), np.inf)

    def nearest_dual(self, Y: Array) -> Array:
        return project_simplex(Y, 1.0)

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        Y = Y / weights
        return scale_to_total(self, Y, Y.sum(axis=1))

    def expansion(self, U: Array) -> Expansion:
        return Expansion(self.gradient(U), np.ones(U.shape))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds, shares = builder.variable(U.shape[0], 1), builder.variable(*U.shape)
        builder.exponential(U - bounds, 1.0, shares)
        builder.nonneg(1.0 - shares.sum(axis=1))
        return bounds.reshape(-1)
